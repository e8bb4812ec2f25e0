"""This module defines the engine for a snapshot of Parquet files.

Its runner decides where the work happens.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import pyarrow as pa

from capclust._engine.base import Engine
from capclust._engine.file_work import (
    BatchWork,
    CountNames,
    DivideRows,
    LabelBatch,
    RecountLabels,
    RunPass,
    SumColumns,
)
from capclust._engine.join_work import FeatureKeys, IdKeys, KeyedValues, KeyMaker
from capclust._engine.passes import CheckedPass, LabelTotals, RowChecksum
from capclust._engine.shuffle import Divider, Jobs, Parcels
from capclust._engine.tally import Summary
from capclust._engine.texts import read_texts
from capclust._problem.evaluation import Evaluation, Evaluator
from capclust._problem.labeller import Labeller
from capclust._problem.roles import Roles
from capclust._problem.rows import Rows
from capclust._storage.store import Store
from capclust._support.arrays import Array
from capclust._support.arrow import is_numeric
from capclust._support.errors import ChangedInputError, InputError
from capclust._support.ids import spell_ids
from capclust._support.names import find_column
from capclust._support.progress import Progress
from capclust._tables.batches import (
    DEMAND,
    ID,
    KEY,
    OPERATION,
    POSITION,
    WEIGHT,
    RowReader,
    choose_batch_rows,
    classify_type,
    get_column,
    measure_vector,
    rebatch,
)
from capclust._tables.converted import ConvertedFile, locate_row
from capclust._tables.gis.crs import is_geographic
from capclust._tables.gis.geometry import Geometry
from capclust._tables.joined import JoinedColumn
from capclust._tables.labels import LabelFormat
from capclust._tables.metadata import find_index_columns
from capclust._tables.own_columns import OwnColumns
from capclust._tables.roles import (
    LABEL,
    NUMBER,
    ON_REQUEST,
    OTHER,
    VECTOR,
    map_column_paths,
    resolve_roles,
)
from capclust._tables.snapshot import Snapshot, take_snapshot
from capclust._tables.sources import find_source

# The driver looks through so many values for a bad row, to say where it is.
SEARCHED_VALUES = 4_000_000


@dataclass(frozen=True)
class ColumnScan:
    """Some columns of a snapshot, in which a row makes at least `width` numbers.

    If the work on them `is_light`, the driver may do it in less time than a job takes to start.
    """

    store: Store
    snapshot: Snapshot
    names: list[str]
    width: int
    is_light: bool = False

    @property
    def batch_rows(self) -> int:
        return choose_batch_rows(max(self.width, len(self.names)))

    def iterate_batches(self) -> Iterator[pa.RecordBatch]:
        """Return all rows, in order, read by this process."""
        rows = self.batch_rows
        return rebatch(self.snapshot.read(self.store, self.names, rows), rows)


class JoinSide(NamedTuple):
    """Some rows, and what turns each batch of them into keys and values."""

    scan: ColumnScan
    to_keyed_values: KeyedValues


class WrittenLabels(NamedTuple):
    """The evaluation made while writing, and the sizes (k,) read back from the written files."""

    evaluation: Evaluation | None
    sizes: Array


class Runner(Protocol):
    name: str
    # Whether it tells `Progress` of each batch.
    counts_rows: bool

    def map(self, job: str, scan: ColumnScan, work: BatchWork) -> Summary:
        """Return the merged findings of all batches."""

    def write(
        self, scan: ColumnScan, labelling: LabelBatch, store: Store, folder: str
    ) -> LabelTotals:
        """Add files of the labelled rows to `folder`."""

    def join(
        self, rows: JoinSide, earlier: Sequence[JoinSide], store: Store, folder: str
    ) -> JoinedColumn:
        """Store in `folder` the earlier value of each key. The values of `rows` are positions."""

    def shuffle(self, name: str, scan: ColumnScan, divide: Divider, jobs: Jobs) -> Iterator[Any]:
        """Yield the result of each bucket's job, in any order."""


class FileEngine(Engine):
    def __init__(
        self,
        runner: Runner,
        store: Store,
        snapshot: Snapshot,
        roles: Roles,
        metric: str,
        skip_bad_rows: bool,
        progress: Progress,
        geometry: Geometry | None = None,
        crs: str | None = None,
    ) -> None:
        """The table's `geometry` may be its one feature. `crs` is that of the features."""
        self.geometry = geometry
        # The user's own files, if the snapshot was converted from them.
        self.converted: Sequence[ConvertedFile] = ()
        self.name, self.snapshot, self._runner, self._store = runner.name, snapshot, runner, store
        columns = map_column_paths(snapshot.schema, _describe)
        self._paths = {name: path for name, (path, _) in columns.items()}
        indexes = find_index_columns(snapshot)
        kinds = {
            name: ON_REQUEST if kind == NUMBER and name in indexes else kind
            for name, (_, kind) in columns.items()
        }
        if geometry is not None:
            kinds[geometry.name] = OTHER if roles.features is None else VECTOR
        roles = resolve_roles(roles, kinds, metric)
        features = roles.features or ()
        self.is_by_geometry = geometry is not None and features == (geometry.name,)
        width = 2 if self.is_by_geometry else max(len(features), 1)
        if not self.is_by_geometry and any(kinds[name] == VECTOR for name in features):
            width = self._measure_vector_width(features[0])
        super().__init__(roles, kinds, width, metric, skip_bad_rows, progress)
        self.table_version = snapshot.version
        if crs is not None and width != 2:
            raise InputError(f"A coordinate system is for two features, not {width}. Name them.")
        self.crs = crs or self.crs

    @property
    def feature_names(self) -> list[str]:
        if not self.is_by_geometry:
            return super().feature_names
        return ["latitude", "longitude"] if is_geographic(self.crs) else ["x", "y"]

    @property
    def id_type(self) -> pa.DataType:
        return self._get_type(self.roles.id or "")

    def holds_numbers(self, role: str) -> bool:
        return is_numeric(self._get_type(self.roles.side_columns[role]))

    def count_names(self, role: str) -> dict[str, int]:
        path = self._paths[self.roles.side_columns[role]]
        with self.progress.stage("names"):
            found = self._runner.map("names", self._make_scan([path[0]], 1), CountNames(path))
        return read_texts(found.get("names"))

    def shuffle(self, name: str, divide: Callable[[Rows], Parcels], jobs: Jobs) -> Iterator[Any]:
        reader, self.scans = self._make_reader(identified=True), self.scans + 1
        work = DivideRows(reader, self.metric, divide)
        return self._runner.shuffle(name, self._make_scan(reader.names), work, jobs)

    def iterate_rows(self, identified: bool = False) -> Iterator[Rows]:
        """Return all rows, in order, usable or not. `identified` asks for ids and positions."""
        reader = self._make_reader(identified)
        return map(reader.read, self._make_scan(reader.names).iterate_batches())

    def read_features(self, batch: pa.RecordBatch) -> Array:
        return self._make_reader(identified=False).read(batch).x

    def iterate_batches(self, names: list[str], rows: int) -> Iterator[pa.RecordBatch]:
        """Return some top-level columns of all rows, in order."""
        return self.snapshot.read(self._store, names, rows)

    def iterate_column(self, name: str) -> Iterator[pa.Array]:
        """Return one column of all rows, in order and in parts."""
        path = self._paths[name]
        return (
            get_column(batch, path)
            for batch in self.iterate_batches([path[0]], choose_batch_rows(1))
        )

    def make_join_side(
        self, key: str | None, value: str, escapes_formulas: bool = False
    ) -> JoinSide:
        """Return the rows for a join by the column `key`, or by the features if that is None.

        `Snapshot.position` may be the key or the value.
        """
        make_keys: KeyMaker
        if key is None:
            reader = self._make_reader(identified=False)
            make_keys, names = FeatureKeys(reader), reader.names
        else:
            paths = self._paths | {self.snapshot.position: (self.snapshot.position,)}
            path = paths[find_column(key, list(paths))]
            make_keys, names = IdKeys(path, escapes_formulas), [path[0]]
        scan = self._make_scan(list(dict.fromkeys([*names, value])))
        return JoinSide(scan, KeyedValues(make_keys, value))

    def attach_previous(self, joined: JoinedColumn) -> None:
        """Take each row's previous cluster from a joined column."""
        self.snapshot, self.seen = replace(self.snapshot, joined=joined), None
        name = self.snapshot.joined_name
        self._paths[name] = (name,)
        self.roles = replace(self.roles, previous=name, is_previous_joined=True)

    def map_batches(
        self, name: str, work: Callable[[RowReader], BatchWork], every_column: bool
    ) -> Summary:
        """Do the work that is made of this engine's reader, on the batches as they are stored."""
        reader = self._make_reader(identified=True)
        names = list(dict.fromkeys([*reader.names, *self.snapshot.schema.names * every_column]))
        with self.progress.stage(name):
            return self._runner.map(name, self._make_scan(names), work(reader))

    def open_labels(self, store: Store, folder: str, runner: Runner) -> "FileEngine":
        """Return an engine over what `write` wrote, whose rows bring their labels."""
        snapshot = take_snapshot(find_source(store, folder))
        pairs = zip(self.snapshot.schema.names, snapshot.schema.names, strict=False)
        roles = Roles(
            self.roles.features or (), id=self.roles.id, label=LABEL, is_keyed=self.roles.is_keyed
        ).rename_columns({old: new for old, new in pairs if old != new})
        return FileEngine(
            runner, store, snapshot, roles, "euclidean", True, Progress(), self.geometry, self.crs
        )

    def write(
        self,
        k: int,
        own_columns: OwnColumns,
        store: Store,
        folder: str,
        labeller: Labeller,
        evaluator: Evaluator | None,
    ) -> WrittenLabels:
        """Write every row with its cluster as Parquet, and count what is then in the files."""
        identified = labeller.breaks_ties
        renamed = own_columns.rename_clashing_columns(self.snapshot.schema.names)
        demand = None
        if name := self.roles.demand or self.roles.weight:
            top, *inner = self._paths[name]
            demand = (renamed.get(top, top), *inner)

        with self.progress.stage("labels", self._count_expected_rows()):
            store.make_folder(folder)
            label_totals, reader = LabelTotals(), self._make_reader(identified)
            for part in self.snapshot.split_by_schema():
                names = list(dict.fromkeys([*part.schema.names, *reader.names]))
                form = LabelFormat.of(part, renamed, own_columns.fields)
                labelling = LabelBatch(reader, labeller, evaluator, self.metric, own_columns, form)
                scan = ColumnScan(self._store, part, names, self.width)
                label_totals = label_totals.merge(
                    self._runner.write(scan, labelling, store, folder)
                )
            files = take_snapshot(find_source(store, folder))
            back = ColumnScan(store, files, [LABEL, *(demand or ())[:1]], 1, is_light=True)
            counted = self._runner.map("count labels", back, RecountLabels(k, demand))
        self.scans += 1
        rows, labelled = counted["rows"].totals.tolist()
        labelled += label_totals.unserved
        self._compare(RowChecksum(rows, labelled, label_totals.fingerprint))
        return WrittenLabels(label_totals.evaluation, counted["sizes"].totals)

    @property
    def names_rows(self) -> bool:
        return True

    def describe_row(self, position: int, row_id: str) -> str:
        place, line = self.snapshot.name_row(position), None
        if self.converted:
            place, line = locate_row(self.converted, position)
        name = ", ".join(filter(None, [place, super().describe_row(position, row_id)]))
        return f"{name} ({line})" if line else name

    def name_row(self, position: int, row_id: str | None = None) -> str:
        roles = self.roles
        if row_id is None:
            row_id = self._look_up_text(roles.id, position)
        place = self.describe_row(position, row_id)
        name = "" if roles.row_name == roles.id else self._look_up_text(roles.row_name, position)
        return f"{name!r} on {place}" if name else place

    def _look_up_text(self, column: str | None, position: int) -> str:
        """Return one cell as text, which is empty if there is no such column."""
        if column is None:
            return ""
        path, groups = self._paths[column], self.snapshot.iterate_row_groups()
        group = next(one for one in groups if position < one.first_row + one.rows)
        offset = position - group.first_row
        for batch in self.snapshot.read(self._store, [path[0]], choose_batch_rows(1), [group]):
            if offset < len(batch):
                cell = get_column(batch.slice(offset, 1), path)
                text = spell_ids(cell).cast(pa.large_binary())[0]
                return str((text.as_py() or b"").decode(errors="replace"))
            offset -= len(batch)
        return ""

    def _advise_on_bad_rows(self) -> str:
        """Add the place of the first bad row, unless the driver would take long to find it."""
        fix, start = super()._advise_on_bad_rows(), 0
        for rows in (
            self.iterate_rows() if self.snapshot.rows * self.width <= SEARCHED_VALUES else ()
        ):
            if (usable := rows.find_usable(self.metric)) is not None and not usable.all():
                return f"The first bad one is {self.name_row(start + int(usable.argmin()))}. {fix}"
            start += len(rows)
        return fix

    def _count_expected_rows(self) -> int | None:
        return self.snapshot.rows if self._runner.counts_rows else None

    def _compare(self, seen: RowChecksum) -> None:
        if seen.rows != self.snapshot.rows:
            raise ChangedInputError(
                f"Its files list {self.snapshot.rows:,} rows, not {seen.rows:,}."
            )
        super()._compare(seen)

    def _count(self) -> tuple[int, float, float]:
        rows, roles = self.snapshot.rows, self.roles
        names = [name for name in (roles.weight, roles.demand) if name is not None]
        sums = dict.fromkeys(names, 0.0)
        if names and rows:
            paths = [self._paths[name] for name in names]
            scan = self._make_scan(list(dict.fromkeys(path[0] for path in paths)), width=1)
            found = self._runner.map("count", scan, SumColumns(paths))
            sums = dict(zip(names, found["sums"].totals.tolist(), strict=True))
        weight = rows if roles.weight is None else sums[roles.weight]
        return rows, weight, weight if roles.demand is None else sums[roles.demand]

    def _scan(self, name: str, work: CheckedPass, identified: bool) -> Summary:
        reader = self._make_reader(identified)
        summary = self._runner.map(name, self._make_scan(reader.names), RunPass(reader, work))
        self.bytes_collected += sum(tally.nbytes for tally in summary.values())
        return summary

    def _make_reader(self, identified: bool) -> RowReader:
        roles = self.roles
        names: dict[str, str | None] = {
            f"x{j}": name for j, name in enumerate(roles.features or ())
        }
        names |= {
            WEIGHT: roles.weight,
            DEMAND: roles.demand,
            OPERATION: roles.op,
            **roles.side_columns,
            **roles.group_columns,
        }
        names[KEY] = roles.id if roles.is_keyed else None
        names[ID] = roles.id if identified else None
        paths = {role: self._paths[name] for role, name in names.items() if name is not None}
        if identified:
            paths[POSITION] = (self.snapshot.position,)
        geometry = self.geometry if self.is_by_geometry else None
        is_converted = bool(self.converted)
        return RowReader(paths, self.width, self.absent, geometry, self.clusters, is_converted)

    def _get_type(self, name: str) -> pa.DataType:
        top, *inner = self._paths[name]
        empty = pa.record_batch([pa.nulls(0, self.snapshot.get_type(top))], [top])
        return get_column(empty, (top, *inner)).type

    def _make_scan(self, names: list[str], width: int | None = None) -> ColumnScan:
        return ColumnScan(self._store, self.snapshot, names, width or self.width)

    def _measure_vector_width(self, name: str) -> int:
        path = self._paths[name]
        batches = self.iterate_batches([path[0]], 256)
        vectors = (vector.as_py() for batch in batches for vector in get_column(batch, path))
        return next((measure_vector(vector) for vector in vectors if vector), 1)


def _describe(field: pa.Field) -> tuple[str, Iterable[pa.Field]]:
    kind = classify_type(field.type)
    return kind, field.type if pa.types.is_struct(field.type) and kind != VECTOR else ()
