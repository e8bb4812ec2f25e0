"""This module carries texts in a tally, whose samples all have one width.

Ids and the names of categories are cut to that width. Any other text travels in chunks. The sample
of each has the text's hash, the chunk's offset, and then its bytes, six to a number.
"""

from itertools import pairwise

import numpy as np
import pyarrow as pa

from capclust._engine.tally import Tally
from capclust._problem.rows import Rows, SideColumns
from capclust._support.arrays import Array, expand_ranges
from capclust._support.hashing import hash_bytes, mix
from capclust._support.ids import spell_ids

BYTES_PER_NUMBER, NUMBERS_PER_CHUNK = 6, 4
CHUNK_BYTES = BYTES_PER_NUMBER * NUMBERS_PER_CHUNK
# No text in UTF-8 has this byte.
PADDING = 0xFF
# So many bytes of a category's name and of an id are kept.
NAME_BYTES, ID_BYTES = 80, 40
_PLACES = 256 ** np.arange(BYTES_PER_NUMBER)


def tally_texts(texts: pa.Array, counts: Array) -> Tally:
    """Return a tally of distinct texts, each of which so many rows have."""
    texts = texts.cast(pa.large_binary())
    _, offsets, data = texts.buffers()
    ends = np.frombuffer(offsets, np.int64)[texts.offset : texts.offset + len(texts) + 1]
    lengths = np.diff(ends)
    chunks = lengths // CHUNK_BYTES + 1
    content = np.full(chunks.sum() * CHUNK_BYTES, PADDING, np.uint8)
    places = expand_ranges((np.cumsum(chunks) - chunks) * CHUNK_BYTES, lengths)
    content[places] = np.frombuffer(data or b"", np.uint8)[ends[0] : ends[-1]]
    numbers = content.reshape(-1, NUMBERS_PER_CHUNK, BYTES_PER_NUMBER) @ _PLACES

    hashes = np.repeat(hash_bytes(texts) >> np.uint64(11), chunks)
    offset = expand_ranges(np.zeros_like(chunks), chunks)
    samples = np.column_stack([hashes.astype(float), offset, numbers])
    keys, sums = mix(hashes) + offset.astype(np.uint64), np.repeat(counts, chunks)[:, None] * 1.0
    return Tally.of(keys, sums, sample=samples.__getitem__)


def read_texts(tally: Tally | None) -> dict[str, int]:
    """Return the number of rows that have each text of a tally."""
    if tally is None:
        return {}
    order = np.lexsort((tally.sample[:, 1], tally.sample[:, 0]))
    samples = tally.sample[order]
    content = (samples[:, 2:, None].astype(np.int64) // _PLACES % 256).astype(np.uint8).tobytes()
    firsts = np.flatnonzero(samples[:, 1] == 0)
    ends = (np.append(firsts, len(samples)) * CHUNK_BYTES).tolist()
    return {
        content[start:end].rstrip(bytes([PADDING])).decode(): round(rows)
        for (start, end), rows in zip(pairwise(ends), tally.sums[order[firsts], 0], strict=True)
    }


def count_categories(side: SideColumns, categories: dict[float, bytes]) -> Tally:
    """Return a tally of each category's rows, whose sample is the bytes of its name."""
    codes, counts = np.unique(side.stratum, return_counts=True)
    names = _encode_texts([categories[code] for code in codes], NAME_BYTES)
    return Tally.of(codes.astype(np.uint64), counts[:, None] * 1.0, sample=names.__getitem__)


def read_categories(tally: Tally) -> dict[float, bytes]:
    """Return the name of each category in such a tally, by its code."""
    names = map(_decode_text, tally.sample)
    return dict(zip(tally.keys.astype(float).tolist(), names, strict=True))


def encode_ids(rows: Rows) -> Array:
    """Return the text of each row's id as (n, ID_BYTES) numbers, so that a message can name it."""
    if rows.ids is None:
        return np.zeros((len(rows), ID_BYTES))
    texts = spell_ids(rows.ids).cast(pa.large_binary()).to_pylist()
    return _encode_texts([text or b"" for text in texts], ID_BYTES)


def decode_id(codes: Array) -> str:
    """Return the text of one row of `encode_ids`, which is empty if there was no id."""
    return _decode_text(codes).decode(errors="replace")


def _encode_texts(texts: list[bytes], width: int) -> Array:
    padded = b"".join(text[:width].ljust(width, b"\0") for text in texts)
    return np.frombuffer(padded, np.uint8).reshape(-1, width).astype(float)


def _decode_text(codes: Array) -> bytes:
    return bytes(codes.astype(np.uint8)).rstrip(b"\0")
