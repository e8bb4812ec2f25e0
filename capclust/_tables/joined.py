"""A joined column gives each row of a snapshot a number that its own files do not hold.

It is stored beside the run's other work, in Parquet files of positions and values. Each file has
rows of one block of positions, so a task reads only the files for its own rows.
"""

import secrets
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from capclust._storage.store import LocalStore, Store
from capclust._support.arrays import Array
from capclust._support.arrow import to_arrow, to_integers

BLOCK_ROWS = 1 << 18
BLOCK, POSITION, VALUE = "block", "position", "value"
# This block has the rows that matched several different values. They get none.
AMBIGUOUS = -1
ABSENT = np.iinfo(np.int32).min


class BlockFile(NamedTuple):
    block: int
    path: str
    rows: int


@dataclass(frozen=True, eq=False)
class JoinedColumn:
    """The column has a value for the `matched` rows, and none for the `ambiguous` ones."""

    store: Store
    folder: str
    paths: dict[int, tuple[str, ...]]
    matched: int
    ambiguous: int

    @classmethod
    def of(cls, store: Store, folder: str, files: Iterable[BlockFile]) -> "JoinedColumn":
        paths, matched, ambiguous = dict[int, tuple[str, ...]](), 0, 0
        for block, path, rows in files:
            if block == AMBIGUOUS:
                ambiguous += rows
            else:
                paths[block], matched = (*paths.get(block, ()), path), matched + rows
        # A column without files needs no store, and the local one can be sent to any executor.
        return cls(store if paths else LocalStore(), folder, paths, matched, ambiguous)

    def take(self, positions: Array) -> pa.Array:
        """Return the values at these positions, with null where there is none."""
        values, blocks = np.empty(len(positions), np.int32), positions // BLOCK_ROWS
        for block in np.unique(blocks).tolist():
            stored = _read_block(self.store, self.paths.get(block, ()))
            values[blocks == block] = stored[positions[blocks == block] % BLOCK_ROWS]
        return to_arrow(values, values == ABSENT)


def write_block(
    store: Store, folder: str, block: int, positions: Array, values: Array
) -> BlockFile:
    path, sink = f"{folder}/{block}-{secrets.token_hex(8)}.parquet", pa.BufferOutputStream()
    table = pa.table({POSITION: to_arrow(positions), VALUE: to_arrow(values.astype(np.int32))})
    pq.write_table(table, sink, use_dictionary=[VALUE])
    store.write(path, sink.getvalue().to_pybytes())
    return BlockFile(block, path, len(table))


def decode_block(contents: Iterable[bytes]) -> Array:
    """Return the values (BLOCK_ROWS,) in the files of one block, with ABSENT for the rest."""
    values = np.full(BLOCK_ROWS, ABSENT, np.int32)
    for content in contents:
        for batch in pq.ParquetFile(pa.BufferReader(content)).iter_batches(BLOCK_ROWS):
            values[to_integers(batch[POSITION]) % BLOCK_ROWS] = to_integers(batch[VALUE])
    return values


@lru_cache(maxsize=4)
def _read_block(store: Store, paths: tuple[str, ...]) -> Array:
    return decode_block(map(store.read, paths))
