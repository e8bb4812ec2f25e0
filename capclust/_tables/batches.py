"""This module reads rows from Arrow batches."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pyarrow as pa

from capclust._problem.cluster_columns import PROVISIONAL, ClusterReader
from capclust._problem.group_keys import GroupColumn
from capclust._problem.roles import (
    GROUP_ROLE,
    LABEL_ROLE,
    MORE_DEMAND,
    PINNED_ROLE,
    PREVIOUS_ROLE,
    STRATUM_ROLE,
    TOGETHER_ROLE,
)
from capclust._problem.rows import NONE, Rows, SideColumns
from capclust._support.arrays import Array, split_rows
from capclust._support.arrow import is_list, to_floats, to_integers, to_integers_or, unwrap
from capclust._support.ids import encode_categories, make_keys
from capclust._tables.gis.geometry import Geometry
from capclust._tables.roles import NUMBER, ON_REQUEST, OTHER, VECTOR

# A column, and the fields of structs on the way down from it.
ColumnPath: TypeAlias = tuple[str, ...]

# The names under which engines hand over the columns that are not features.
WEIGHT, DEMAND, ID, POSITION, OPERATION = "weight", "demand", "id", "position", "operation"
# An id that takes the place of the features.
KEY = "key"
# A vector of Spark ML, as it is stored.
VECTOR_FIELDS = ["type", "size", "indices", "values"]
OPERATIONS = {
    **dict.fromkeys(["1", "+1", "1.0", "+", "insert", "update_postimage"], 1),
    **dict.fromkeys(["-1", "−1", "-1.0", "-", "delete", "update_preimage"], -1),
}


def choose_batch_rows(width: int) -> int:
    """Return how many rows to handle at once: enough to spread NumPy's overhead, in a few
    megabytes.
    """
    return max(16, min(1 << 17, (1 << 21) // width))


def rebatch(batches: Iterable[pa.RecordBatch], rows: int) -> Iterator[pa.RecordBatch]:
    """Yield the same rows in batches of between `rows` / 2 and 1.5 × `rows`, but for the last."""
    pending, count = [], 0
    for batch in batches:
        for first in range(0, batch.num_rows, rows):
            pending.append(batch.slice(first, rows))
            count += pending[-1].num_rows
            if 2 * count >= rows:
                yield from pa.Table.from_batches(pending).combine_chunks().to_batches()
                pending, count = [], 0
    if pending:
        yield from pa.Table.from_batches(pending).combine_chunks().to_batches()


@dataclass(frozen=True)
class RowReader:
    """`paths` has the columns for x0, x1, … or for KEY, and for any of the other roles.

    `absent` is the value of what a sparse vector leaves out. With a `geometry`, x0 is that.
    `blank_is_null` says that the file could not tell an empty group key from null.
    """

    paths: dict[str, ColumnPath]
    width: int
    absent: float = 0.0
    geometry: Geometry | None = None
    clusters: ClusterReader = PROVISIONAL
    blank_is_null: bool = False

    @property
    def names(self) -> list[str]:
        """The top-level columns that it needs."""
        return list(dict.fromkeys(path[0] for path in self.paths.values()))

    def read(self, batch: pa.RecordBatch) -> Rows:
        columns = {role: get_column(batch, path) for role, path in self.paths.items()}
        rows = _read_rows(columns, self.width, self.absent, self.geometry, self.clusters)
        keys = [column for role, column in columns.items() if role.startswith(GROUP_ROLE)]
        return replace(rows, group=GroupColumn.read(keys, self.blank_is_null)) if keys else rows


def get_column(batch: pa.RecordBatch, path: ColumnPath) -> pa.Array:
    column = batch.column(path[0])
    for name in path[1:]:
        column = column.flatten()[column.type.get_field_index(name)]
    return unwrap(column)


def _read_rows(
    columns: Mapping[str, pa.Array],
    width: int,
    absent: float,
    geometry: Geometry | None,
    clusters: ClusterReader,
) -> Rows:
    first = columns.get("x0")
    if first is None:
        x = make_keys(columns[KEY])[:, None]
    elif geometry is not None:
        x = geometry.read_points(first)
    elif classify_type(first.type) == VECTOR:
        x = _read_vectors(first, width, absent)
    else:
        x = np.empty((len(first), width))
        features = [to_floats(columns[f"x{j}"]) for j in range(width)]
        for span in split_rows(len(x), 1, 4096):  # a block at a time stays in the cache
            x[span] = np.array([feature[span] for feature in features]).T
    weight = to_floats(columns[WEIGHT]) if WEIGHT in columns else np.ones(len(x))
    return Rows(
        x,
        weight,
        to_floats(columns[DEMAND]) if DEMAND in columns else weight,
        columns.get(ID),
        to_integers(columns[POSITION]) if POSITION in columns else None,
        _read_signs(columns[OPERATION]) if OPERATION in columns else None,
        read_side_columns(columns, len(x), clusters),
    )


def read_side_columns(
    columns: Mapping[str, pa.Array], rows: int, clusters: ClusterReader
) -> SideColumns | None:
    """Return the side columns among these columns by role, or None if there are none."""
    more = [to_floats(column) for role, column in columns.items() if role.startswith(MORE_DEMAND)]
    roles = {PREVIOUS_ROLE, PINNED_ROLE, LABEL_ROLE, STRATUM_ROLE, TOGETHER_ROLE}
    if not more and not columns.keys() & roles:
        return None
    none = np.full(rows, float(NONE))
    previous, pinned, label = clusters.read(columns, rows)
    codes, categories = (
        encode_categories(columns[STRATUM_ROLE]) if STRATUM_ROLE in columns else (none, None)
    )
    return SideColumns(
        more_demands=np.column_stack([np.empty((rows, 0)), *more]),
        previous=previous,
        pinned=pinned,
        label=label,
        stratum=codes,
        together=_encode_links(columns[TOGETHER_ROLE]) if TOGETHER_ROLE in columns else none,
        categories=categories,
    )


def _encode_links(values: pa.Array) -> Array:
    """Return a code for each value, and NONE for null, for −1 and for an empty text."""
    keys, blanks = make_keys(values), make_keys(pa.array(["", str(NONE)]))
    return np.where(np.isnan(keys) | np.isin(keys, blanks), NONE, keys)


def classify_type(kind: pa.DataType) -> str:
    types = pa.types
    if types.is_dictionary(kind):
        return classify_type(kind.value_type)
    if types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind):
        return NUMBER
    if isinstance(kind, pa.BaseExtensionType):  # a tensor is a vector, but a period no number
        return VECTOR if classify_type(kind.storage_type) == VECTOR else OTHER
    if is_list(kind):
        return VECTOR if classify_type(kind.value_type) == NUMBER else OTHER
    if types.is_struct(kind) and [field.name for field in kind] == VECTOR_FIELDS:
        return VECTOR
    return ON_REQUEST if types.is_boolean(kind) else OTHER


def measure_vector(vector: object) -> int:
    """Return the length of a list, or of a Spark ML vector in its stored form."""
    if isinstance(vector, Mapping):
        return vector["size"] if vector["type"] == 0 else len(vector["values"])
    return len(vector)  # type: ignore[arg-type]


def _read_vectors(column: pa.Array, width: int, absent: float) -> Array:
    """Return lists, or dense and sparse vectors, as (n, width).

    A null or a wrong length becomes NaN.
    """
    indices, sparse = None, np.zeros(len(column), np.bool_)
    if pa.types.is_struct(column.type):
        kind, size, indices, column = column.flatten()
        sparse = to_floats(kind) == 0
    lengths, values = _measure_lists(column), to_floats(column.flatten())
    if not sparse.any() and (lengths == width).all():
        return values.reshape(-1, width)
    row = np.repeat(np.arange(len(column)), lengths)
    place = np.arange(len(row)) - np.repeat(np.cumsum(lengths) - lengths, lengths)
    if indices is not None:
        place[sparse[row]] = to_floats(indices.flatten())[
            np.repeat(sparse, _measure_lists(indices))
        ]
        lengths = np.where(sparse, to_floats(size), lengths)
    x, fits = np.full((len(column), width), absent), lengths == width
    x[row[fits[row]], place[fits[row]]] = values[fits[row]]
    x[~fits] = np.nan
    return x


def _measure_lists(lists: pa.Array) -> Array:
    import pyarrow.compute as pc

    return to_integers_or(pc.list_value_length(lists), 0)


def _read_signs(column: pa.Array) -> Array:
    """Return +1 for an insert, −1 for a delete, and 0 for anything else."""
    coded = column.cast(pa.string()).dictionary_encode(null_encoding="encode")
    signs = [OPERATIONS.get(str(word).strip().lower(), 0) for word in coded.dictionary.to_pylist()]
    return np.array(signs, np.int64)[to_floats(coded.indices).astype(np.intp)]
