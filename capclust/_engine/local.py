"""The engine for local Parquet files: Arrow batches on threads, a few at a time."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from capclust._arrays import Array
from capclust._engine.base import Engine, Written
from capclust._engine.passes import TOTALS, Checked, Labeller, label_rows
from capclust._hashing import mix
from capclust._progress import Progress
from capclust._rows import LARGEST, Rows
from capclust._tables.batches import (
    DEMAND,
    OPERATION,
    TICKET,
    WEIGHT,
    batch_rows,
    kind_of,
    numbers,
    read_rows,
    regrouped,
    to_arrow,
    width_of,
)
from capclust._tables.parquet import ParquetFiles
from capclust._tables.roles import LABEL, VECTOR, Roles, column_paths, renamed_labels
from capclust._tally import Summary, merge
from capclust._threads import in_threads

FILE_BYTES = 1 << 29


class LocalEngine(Engine):
    name = "local"

    def __init__(
        self,
        files: ParquetFiles,
        roles: Roles,
        metric: str,
        skip_bad_rows: bool,
        progress: Progress,
    ) -> None:
        self._files, self._paths = files, column_paths(files.schema, _describe)
        kinds = {name: kind for name, (_, kind) in self._paths.items()}
        roles = roles.resolve(kinds, metric)
        features = roles.features or ()
        self._sources = {f"x{j}": name for j, name in enumerate(features)}
        for role, name in ((WEIGHT, roles.weight), (DEMAND, roles.demand), (OPERATION, roles.op)):
            if name is not None:
                self._sources[role] = name
        width = self._vector_width(features[0]) if kinds[features[0]] == VECTOR else len(features)
        super().__init__(roles, kinds, width, metric, skip_bad_rows, progress)

    def rows(self) -> Iterator[Rows]:
        """All rows, in order, usable or not."""
        return (self._rows(*item, False) for item in self._batches(list(self._sources.values())))

    def _expected_rows(self) -> int:
        return self._files.rows

    def _count(self) -> tuple[int, float, float]:
        weight = self._files.rows if self.roles.weight is None else self._sum(self.roles.weight)
        return (
            self._files.rows,
            weight,
            weight if self.roles.demand is None else self._sum(self.roles.demand),
        )

    def _scan(self, name: str, work: Checked, tickets: bool) -> Summary:
        needed = [*self._sources.values(), *([self.roles.id] if tickets and self.roles.id else [])]
        summary = merge(
            in_threads(lambda item: work(self._rows(*item, tickets)), self._batches(needed))
        )
        self.bytes_collected += sum(tally.nbytes for tally in summary.values())
        return summary

    def _write(self, labeller: Labeller, k: int, folder: str, tickets: bool) -> Written:
        renamed = renamed_labels(self._files.schema.names)
        fields = [
            field.with_name(renamed.get(field.name, field.name)) for field in self._files.schema
        ]
        schema = pa.schema([*fields, pa.field(LABEL, pa.int32())])

        def label(item: tuple[pa.RecordBatch, int]) -> tuple[pa.RecordBatch, Array, int]:
            labels, terms, marks = label_rows(labeller, self._rows(*item, tickets), self.metric)
            columns = [*item[0].columns, to_arrow(labels, labels < 0)]
            return (
                pa.RecordBatch.from_arrays(columns, schema=schema),
                terms.sum(axis=1),
                int(marks.sum()),
            )

        totals, fingerprint, paths = np.zeros(len(TOTALS)), 0, list[Path]()
        Path(folder).mkdir()
        results = in_threads(label, self._batches(None))
        # Trying a dictionary on measurements costs more than the rest of writing them.
        coded = [field.name for field in schema if not pa.types.is_floating(field.type)]
        result = next(results, None)
        while result is not None:
            paths.append(Path(folder, f"part-{len(paths):05d}.parquet"))
            with pq.ParquetWriter(
                paths[-1], schema, use_dictionary=coded, **self._files.write_options
            ) as writer:
                while result is not None and paths[-1].stat().st_size < FILE_BYTES:
                    writer.write_batch(result[0])
                    totals, fingerprint = totals + result[1], fingerprint + result[2]
                    result = next(results, None)
        return Written(*self._read_back(paths, k, renamed), totals, fingerprint)

    def _read_back(
        self, paths: list[Path], k: int, renamed: dict[str, str]
    ) -> tuple[int, int, Array]:
        demand = self.roles.demand or self.roles.weight
        top, *inner = self._paths[demand][0] if demand else (LABEL,)
        top = renamed.get(top, top) if demand else top
        rows, labelled, sizes = 0, 0, np.zeros(k)
        for batch in ParquetFiles(paths).batches(list({LABEL, top}), 1 << 20):
            labels = numbers(batch.column(LABEL))
            good = ~np.isnan(labels)
            amounts = numbers(_column(batch, (top, *inner)))[good] if demand else None
            rows, labelled = rows + len(labels), labelled + int(good.sum())
            sizes += np.bincount(labels[good].astype(np.intp), amounts, k)
        return rows, labelled, sizes

    def _batches(self, names: list[str] | None) -> Iterator[tuple[pa.RecordBatch, int]]:
        """Batches of these columns, or of all, each with the position of its first row."""
        tops = (
            None
            if names is None
            else list(dict.fromkeys(self._paths[name][0][0] for name in names))
        )
        rows, position = batch_rows(max(self.width, len(tops or self._files.schema))), 0
        for batch in regrouped(self._files.batches(tops, rows), rows):
            yield batch, position
            self.progress.done = position = position + batch.num_rows

    def _rows(self, batch: pa.RecordBatch, position: int, tickets: bool) -> Rows:
        columns = {
            role: _column(batch, self._paths[name][0]) for role, name in self._sources.items()
        }
        if tickets and self.roles.id is not None:
            columns[TICKET] = _column(batch, self._paths[self.roles.id][0])
        rows = read_rows(columns, self.width)
        if tickets and rows.ticket is None:
            return Rows(
                rows.x, rows.weight, rows.demand, mix(position + np.arange(len(rows))), rows.sign
            )
        return rows

    def _values(self, name: str, rows: int) -> Iterator[pa.Array]:
        path = self._paths[name][0]
        return (_column(batch, path) for batch in self._files.batches([path[0]], rows))

    def _sum(self, name: str) -> float:
        parts = map(numbers, self._values(name, 1 << 20))
        return sum(float(part[(part >= 0) & (part < LARGEST)].sum()) for part in parts)

    def _vector_width(self, name: str) -> int:
        vectors = (vector.as_py() for column in self._values(name, 256) for vector in column)
        return next((width_of(vector) for vector in vectors if vector), 1)


def _describe(field: pa.Field) -> tuple[str, Iterable[pa.Field]]:
    kind = kind_of(field.type)
    return kind, field.type if pa.types.is_struct(field.type) and kind != VECTOR else ()


def _column(batch: pa.RecordBatch, path: tuple[str, ...]) -> pa.Array:
    column = batch.column(path[0])
    for name in path[1:]:
        column = column.flatten()[column.type.get_field_index(name)]
    return column
