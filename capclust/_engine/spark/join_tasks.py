"""This module defines what Spark's executors run for a join. It needs only NumPy and PyArrow."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby

import numpy as np
import pyarrow as pa

from capclust._engine.join_work import KeyedValues
from capclust._engine.shuffle import pack_batch
from capclust._engine.spark.tasks import Batches, Feed
from capclust._storage.store import Store
from capclust._support.arrays import Array
from capclust._support.arrow import to_arrow, to_integers
from capclust._tables.joined import (
    ABSENT,
    BLOCK,
    BLOCK_ROWS,
    POSITION,
    VALUE,
    decode_block,
    write_block,
)

FILES = "block long, path string, rows long"
# A parcel is a file of a joined column, or else some rows of the input from the position `first`.
PARCELS = "block long, first long, content binary"
OF_JOINED_COLUMN = -1


@dataclass(frozen=True)
class KeyTask:
    """Turns one partition into keys and values."""

    to_keyed_values: KeyedValues
    feed: Feed

    def __call__(self, batches: Batches) -> Iterator[pa.RecordBatch]:
        return map(self.to_keyed_values, self.feed(batches))


@dataclass(frozen=True)
class WriteBlocksTask:
    """Writes the files of a joined column, given its rows in the order of their blocks."""

    store: Store
    folder: str

    def __call__(self, batches: Batches) -> Iterator[pa.RecordBatch]:
        runs = (run for batch in batches for run in _cut_by_block(batch, to_integers(batch[BLOCK])))
        for block, same in groupby(runs, lambda run: run[0]):
            table = pa.Table.from_batches([batch for _, batch in same])
            columns = (to_integers(table[name].combine_chunks()) for name in (POSITION, VALUE))
            file = write_block(self.store, self.folder, block, *columns)
            yield pa.record_batch([pa.array([value]) for value in file], list(file._fields))


@dataclass(frozen=True)
class PackTask:
    """Packs the rows of one partition into parcels, each of one block."""

    feed: Feed
    position: str

    def __call__(self, batches: Batches) -> Iterator[pa.RecordBatch]:
        for batch in self.feed(batches):
            for block, run in _cut_by_block(batch, to_integers(batch[self.position]) // BLOCK_ROWS):
                values = block, run[self.position][0].as_py(), pack_batch(run)
                yield pa.record_batch(
                    [pa.array([one]) for one in values], [BLOCK, "first", "content"]
                )


@dataclass(frozen=True)
class BlockFeed:
    """Unpacks parcels in order, and gives the columns `names`, of which one is the `joined`."""

    names: list[str]
    position: str
    joined: str

    def __call__(self, batches: Batches) -> Batches:
        parcels = (parcel for batch in batches for parcel in batch.to_pylist())
        for _, of_block in groupby(parcels, lambda parcel: parcel[BLOCK]):
            files, values = [], None
            for parcel in of_block:
                if parcel["first"] == OF_JOINED_COLUMN:
                    files.append(parcel["content"])
                    continue
                values = decode_block(files) if values is None else values
                batch = pa.ipc.open_stream(parcel["content"]).read_next_batch()
                own = values[to_integers(batch[self.position]) % BLOCK_ROWS]
                joined = to_arrow(own, own == ABSENT)
                columns = [joined if name == self.joined else batch[name] for name in self.names]
                yield pa.RecordBatch.from_arrays(columns, self.names)


def _cut_by_block(batch: pa.RecordBatch, blocks: Array) -> Iterator[tuple[int, pa.RecordBatch]]:
    """Yield each run of rows that are in the same block."""
    ends = [*np.flatnonzero(np.diff(blocks)) + 1, len(batch)] if len(batch) else []
    for start, end in zip([0, *ends], ends, strict=False):
        yield int(blocks[start]), batch.slice(start, end - start)
