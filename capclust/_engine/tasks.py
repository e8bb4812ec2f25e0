"""The functions that Spark's executors run. They need only NumPy and PyArrow."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from capclust._engine.passes import Checked, Labeller, label_rows
from capclust._errors import InputError
from capclust._rows import Rows
from capclust._tables.batches import batch_rows, read_rows, regrouped, to_arrow
from capclust._tally import Summary, from_piece, merge, shard

PIECES = "shard int, name string, piece binary"
_PIECES = pa.schema([("shard", pa.int32()), ("name", pa.string()), ("piece", pa.binary())])


@dataclass(frozen=True)
class MapTask:
    """Runs a pass over one partition, and combines its summaries before any shuffle."""

    work: Checked
    width: int

    def __call__(self, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        return as_pieces(merge(map(self.work, _rows(batches, self.width))))


def reduce_task(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Merges the pieces of some shards."""
    pieces = (
        piece
        for batch in batches
        for piece in zip(batch["name"].to_pylist(), batch["piece"].to_pylist(), strict=True)
    )
    return as_pieces(merge(from_piece(*piece) for piece in pieces))


@dataclass(frozen=True)
class LabelTask:
    """Labels the rows whose columns are `names`. The TOTALS and the marks go to `accumulator`."""

    labeller: Labeller
    names: list[str]
    width: int
    metric: str
    skip_bad_rows: bool
    accumulator: Any = None

    def __call__(self, *columns: pa.Array) -> pa.Array:
        parts = [np.zeros(0, np.int32)]
        for rows in _rows(pa.table(list(columns), self.names).to_batches(), self.width):
            labels, terms, marks = label_rows(self.labeller, rows, self.metric)
            parts.append(labels)
            if self.accumulator is not None:
                self.accumulator.add((*terms.sum(axis=1).tolist(), int(marks.sum())))
        labels = np.concatenate(parts)
        if not self.skip_bad_rows and (labels < 0).any():
            raise InputError(
                "A row has a null or invalid value. Mend it, or skip bad rows to give it no "
                "cluster."
            )
        return to_arrow(labels, labels < 0)


class SumTuples:
    """How Spark adds up that accumulator."""

    def zero(self, value: tuple[float, ...]) -> tuple[float, ...]:
        return (0,) * len(value)

    def addInPlace(self, left: tuple[float, ...], right: tuple[float, ...]) -> tuple[float, ...]:
        return tuple(a + b for a, b in zip(left, right, strict=True))


def _rows(batches: Iterable[pa.RecordBatch], width: int) -> Iterator[Rows]:
    for batch in regrouped(batches, batch_rows(width)):
        yield read_rows(dict(zip(batch.schema.names, batch.columns, strict=True)), width)


def as_pieces(summary: Summary) -> Iterator[pa.RecordBatch]:
    for piece in shard(summary):
        yield pa.record_batch([[value] for value in piece], schema=_PIECES)
