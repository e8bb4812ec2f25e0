"""This module joins rows to earlier labels in this process, as a Grace hash join.

Both sides are first divided by key into files, so memory does not grow with the rows.
"""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pyarrow as pa

from capclust._engine.files import JoinSide
from capclust._engine.join_work import KEYED
from capclust._storage.store import Store
from capclust._support.arrays import Array, split_by
from capclust._support.arrow import to_arrow, to_integers
from capclust._support.hashing import hash_bytes
from capclust._support.threads import map_in_threads
from capclust._tables.joined import AMBIGUOUS, BLOCK_ROWS, BlockFile, JoinedColumn, write_block

# About so many rows of both sides are joined at a time.
BUCKET_ROWS = 2_000_000


def join_locally(
    rows: JoinSide, earlier: Sequence[JoinSide], store: Store, folder: str
) -> JoinedColumn:
    buckets = sum(side.scan.snapshot.rows for side in (rows, *earlier)) // BUCKET_ROWS + 1
    store.make_folder(folder)
    with tempfile.TemporaryDirectory(prefix="capclust-") as scratch:
        new = _divide_by_key([rows], [Path(scratch, f"new-{j}") for j in range(buckets)])
        old = _divide_by_key(earlier, [Path(scratch, f"old-{j}") for j in range(buckets)])
        files = [
            file
            for pair in zip(new, old, strict=True)
            for file in _write_blocks(store, folder, *_join_bucket(*map(_read_bucket, pair)))
        ]
    return JoinedColumn.of(store, folder, files)


def _divide_by_key(sides: Sequence[JoinSide], paths: list[Path]) -> list[Path]:
    with ExitStack() as stack:
        writers = [stack.enter_context(pa.ipc.new_stream(str(path), KEYED)) for path in paths]
        for scan, to_keyed_values in sides:
            for batch in map_in_threads(to_keyed_values, scan.iterate_batches()):
                bucket = (hash_bytes(batch["key"]) % np.uint64(len(paths))).astype(np.intp)
                for number, index in split_by(bucket):
                    writers[number].write_batch(batch.take(to_arrow(index)))
    return paths


def _read_bucket(path: Path) -> tuple[pa.Array, Array]:
    with pa.OSFile(str(path)) as file:
        table = pa.ipc.open_stream(file).read_all()
    keys = table["key"].cast(pa.large_binary()).combine_chunks()
    return keys, to_integers(table["value"].combine_chunks())


def _join_bucket(
    new: tuple[pa.Array, Array], old: tuple[pa.Array, Array]
) -> tuple[Array, Array, Array]:
    """Return the block, the position and the earlier value of each row that has a match."""
    (new_keys, positions), (old_keys, values) = new, old
    encoded = pa.concat_arrays([old_keys, new_keys]).dictionary_encode()
    old_codes, new_codes = np.split(to_integers(encoded.indices), [len(old_keys)])
    is_known, is_ambiguous = np.zeros((2, len(encoded.dictionary)), np.bool_)
    value_of = np.zeros(len(is_known), np.int64)
    is_known[old_codes], value_of[old_codes] = True, values
    is_ambiguous[old_codes[value_of[old_codes] != values]] = True
    positions, codes = positions[is_known[new_codes]], new_codes[is_known[new_codes]]
    blocks = np.where(is_ambiguous[codes], AMBIGUOUS, positions // BLOCK_ROWS)
    return blocks, positions, value_of[codes]


def _write_blocks(
    store: Store, folder: str, blocks: Array, positions: Array, values: Array
) -> Iterator[BlockFile]:
    for block, index in split_by(blocks):
        yield write_block(store, folder, block, positions[index], values[index])
