"""This module defines the functions that Spark's executors run.

Importing them needs only NumPy and PyArrow.
"""

import json
import re
import secrets
import socket
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import chain, pairwise
from typing import Any, TypeAlias
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from capclust._engine.file_work import BatchWork, LabelBatch
from capclust._engine.passes import LabelTotals, label_rows
from capclust._engine.tally import Summary, from_piece, merge, shard
from capclust._problem.center_distances import DistanceMeasure
from capclust._problem.labeller import Labeller
from capclust._problem.rows import NONE
from capclust._storage.store import Store
from capclust._support.arrays import Array
from capclust._support.arrow import to_arrow, to_integers, to_integers_or
from capclust._support.errors import InputError
from capclust._tables.batches import RowReader, choose_batch_rows, rebatch
from capclust._tables.snapshot import DataFile, Snapshot

Batches: TypeAlias = Iterable[pa.RecordBatch]
# Turns what Spark hands a task into the batches that its work expects.
Feed: TypeAlias = Callable[[Batches], Batches]

PIECES = "shard int, name string, piece binary"
_PIECES = pa.schema([("shard", pa.int32()), ("name", pa.string()), ("piece", pa.binary())])
# The last byte of any Parquet file, which ends in "PAR1".
LINE_END = b"1"
_LINE_BYTES = 1 << 22


@dataclass(frozen=True)
class DirectFeed:
    """Reads files that the executors reach themselves, given the numbers of some of `parts` parts.

    Handing rows from Java to Python costs about as much as a pass's own work.
    """

    store: Store
    snapshot: Snapshot
    names: list[str]
    rows: int
    parts: int

    def __call__(self, numbers: Batches) -> Batches:
        wanted = {part for batch in numbers for part in batch.column(0).to_pylist()}
        groups, before = [], 0
        for group in self.snapshot.iterate_row_groups():
            if before * self.parts // self.snapshot.rows in wanted:
                groups.append(group)
            before += group.rows
        return self.snapshot.read(self.store, self.names, self.rows, groups)


@dataclass(frozen=True)
class JavaFeed:
    """Takes the columns `stored` as Spark read them from some of `files`.

    If they are `located`, each row's file and its index there follow as two more columns.
    """

    snapshot: Snapshot
    names: list[str]
    files: list[DataFile]
    stored: list[str]
    located: bool

    def __call__(self, batches: Batches) -> Batches:
        for batch in batches:
            values = pa.RecordBatch.from_arrays(batch.columns[: len(self.stored)], self.stored)
            if not self.located:
                yield self.snapshot.conform(
                    values, self.files[0], np.arange(len(batch)), self.names
                )
                continue
            uris, indexes = batch.columns[-2].dictionary_encode(), to_integers(batch.columns[-1])
            starts = np.flatnonzero(np.diff(to_integers(uris.indices), prepend=-1)).tolist()
            for start, end in pairwise([*starts, len(batch)]):
                file = self._by_path[unquote(_strip_host(uris[start].as_py()))]
                positions = file.first_row + indexes[start:end]
                yield self.snapshot.conform(values[start:end], file, positions, self.names)

    @cached_property
    def _by_path(self) -> dict[str, DataFile]:
        return {_strip_host(file.path): file for file in self.files}


def _strip_host(uri: str) -> str:
    return re.sub(r"^[\w+.-]+:(//[^/]*)?", "", uri)


@dataclass(frozen=True)
class MapTask:
    """Does `work` on one partition, and combines its summaries before any shuffle."""

    work: BatchWork
    rows: int
    feed: Feed = iter

    def __call__(self, batches: Batches) -> Iterator[pa.RecordBatch]:
        return _as_pieces(merge(map(self.work, rebatch(self.feed(batches), self.rows))))


def reduce_task(batches: Batches) -> Iterator[pa.RecordBatch]:
    """Merge the pieces of some shards."""
    pieces = (
        piece
        for batch in batches
        for piece in zip(batch["name"].to_pylist(), batch["piece"].to_pylist(), strict=True)
    )
    return _as_pieces(merge(from_piece(*piece) for piece in pieces))


def _as_pieces(summary: Summary) -> Iterator[pa.RecordBatch]:
    for piece in shard(summary):
        yield pa.record_batch([[value] for value in piece], schema=_PIECES)


@dataclass(frozen=True)
class WriteTask:
    """Labels one partition, writes it into `folder`, and returns the paths and its totals as JSON.

    Each attempt takes names of its own. Spark hands on the answer of just one.
    """

    labelling: LabelBatch
    rows: int
    feed: Feed
    store: Store
    folder: str

    def __call__(self, batches: Batches) -> Iterator[pa.RecordBatch]:
        totals, paths = list[LabelTotals](), []
        labelled = _label_batches(
            self.labelling, rebatch(self.feed(batches), self.rows), totals.append
        )
        for first in labelled:
            paths.append(f"{self.folder}/{secrets.token_hex(8)}")
            self.labelling.format.write(chain([first], labelled), self.store, paths[-1])
        answer = json.dumps([paths, reduce(LabelTotals.merge, totals, LabelTotals()).to_json()])
        yield pa.record_batch([pa.array([answer])], ["answer"])


@dataclass(frozen=True)
class ProbeTask:
    """Tries to see a file that the driver wrote, and to write beside it. It returns any failure."""

    store: Store
    path: str

    def __call__(self, batches: Batches) -> Iterator[pa.RecordBatch]:
        list(batches)
        try:
            self.store.read(self.path)
            self.store.write(f"{self.path}-{secrets.token_hex(8)}", b"")
        except OSError as error:
            yield pa.record_batch([pa.array([f"{socket.gethostname()}: {error}"])], ["failure"])


def _label_batches(
    labelling: LabelBatch, batches: Batches, note: Callable[[LabelTotals], object]
) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        labelled, label_totals = labelling(batch)
        note(label_totals)
        yield labelled


@dataclass(frozen=True)
class LinesTask:
    """Labels one partition, and returns it as the bytes of a Parquet file, cut into "lines".

    Spark's own Parquet writer would change types and drop metadata. Its text writer puts any bytes
    on any file system, and is safe when tasks are retried. It adds LINE_END after each line, so
    we cut the file where it has that byte anyway.
    """

    labelling: LabelBatch
    rows: int
    feed: Feed
    accumulator: Any

    def __call__(self, batches: Batches) -> Iterator[pa.RecordBatch]:
        batches = rebatch(self.feed(batches), self.rows)
        labelled = _label_batches(self.labelling, batches, self.accumulator.add)
        if (first := next(labelled, None)) is None:
            return
        rest = b""
        for content in self.labelling.format.encode(chain([first], labelled)):
            for start in range(0, len(content), _LINE_BYTES):
                line, end, rest = (rest + content[start : start + _LINE_BYTES]).rpartition(LINE_END)
                if end:
                    yield pa.record_batch([pa.array([line], pa.binary())], ["line"])


class SumLabelTotals:
    """How Spark adds up that accumulator."""

    def zero(self, value: LabelTotals) -> LabelTotals:
        return LabelTotals()

    def addInPlace(self, left: LabelTotals, right: LabelTotals) -> LabelTotals:
        return left.merge(right)


@dataclass(frozen=True)
class LabelTask:
    """Labels the rows of a frame, given the columns of `reader` in its order."""

    labeller: Labeller
    reader: RowReader
    metric: str
    skip_bad_rows: bool

    def __call__(self, *columns: pa.Array) -> pa.Array:
        batches = pa.table(list(columns), self.reader.names).to_batches()
        parts = [
            label_rows(self.labeller, None, self.reader.read(batch), self.metric)
            for batch in rebatch(batches, choose_batch_rows(self.reader.width))
        ]
        labels = np.concatenate([np.zeros(0, np.int32), *(own for own, _ in parts)])
        unserved = sum(label_totals.unserved for _, label_totals in parts)
        if not self.skip_bad_rows and (labels < 0).sum() > unserved:
            raise InputError(
                "A row has a null or invalid value. Mend it, or skip bad rows to give it no "
                "cluster."
            )
        return to_arrow(labels, labels < 0)


@dataclass(frozen=True)
class DistanceTask:
    """Measures the rows of a frame, given their labels and then the columns of `reader`."""

    measure: DistanceMeasure
    reader: RowReader

    def __call__(self, labels: pa.Array, *columns: pa.Array) -> pa.Array:
        rows = self.reader.read(pa.record_batch(list(columns), self.reader.names))
        distances = self.measure(rows, _read_labels(labels))
        return to_arrow(distances, np.isnan(distances))


@dataclass(frozen=True, eq=False)
class LevelTask:
    """Looks up the clusters of one upper level, which has these `numbers` (k,) for the labels."""

    numbers: Array

    def __call__(self, labels: pa.Array) -> pa.Array:
        own = _read_labels(labels)
        return to_arrow(self.numbers[own].astype(np.int32), own == NONE)


def _read_labels(labels: pa.Array) -> Array:
    return to_integers_or(labels, NONE)
