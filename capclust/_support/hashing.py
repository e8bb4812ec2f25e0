"""This module defines seeded 64-bit hashes. Stored sketches depend on their exact values."""

import numpy as np
import pyarrow as pa

from capclust._support.arrays import Array, split_rows


def mix(keys: Array, salt: int = 0) -> Array:
    """Scramble integers one to one (the SplitMix64 finaliser), differently for each salt."""
    h = keys.astype(np.uint64) + np.uint64((salt + 1) * 0x9E3779B97F4A7C15 % 2**64)
    h ^= h >> np.uint64(30)
    h *= np.uint64(0xBF58476D1CE4E5B9)
    h ^= h >> np.uint64(27)
    h *= np.uint64(0x94D049BB133111EB)
    h ^= h >> np.uint64(31)
    return h


def make_multipliers(count: int, salt: int) -> Array:
    return mix(np.arange(count), salt) | np.uint64(1)


def to_uniform(keys: Array) -> Array:
    """Return hashes as floats strictly between 0 and 1."""
    return ((keys >> np.uint64(12)).view(np.int64) + 0.5) * 2.0**-52


def hash_rows(x: Array, *columns: Array) -> Array:
    """Return one hash per row of `x` (n, d) and its extra `columns`. Equal rows hash alike."""
    factors = make_multipliers(x.shape[1], 1)
    h = np.empty(len(x), np.uint64)
    for span in split_rows(len(x), x.shape[1], 1 << 15):
        h[span] = _fold_bits(x[span]) @ factors
    for column, factor in zip(columns, make_multipliers(len(columns), 2), strict=True):
        h += _fold_bits(column) * factor
    return mix(h)


def _fold_bits(values: Array) -> Array:
    # Adding zero turns -0.0 into 0.0. Round numbers differ only in their high bits, which a
    # product would push out of the word, so those are folded down.
    bits = np.add(values, 0.0, dtype=np.float64).view(np.uint64)
    bits ^= bits >> np.uint64(32)
    return bits


def hash_bytes(texts: pa.Array) -> Array:
    """Return one hash per value of a text or binary array."""
    texts = texts.cast(pa.large_binary())
    _, ends, data = texts.buffers()
    ends = np.frombuffer(ends, np.int64)[texts.offset : texts.offset + len(texts) + 1]
    text = np.frombuffer(data or b"", np.uint8)[ends[0] : ends[-1]]
    ends = ends - ends[0]
    position = np.arange(len(text)) - np.repeat(ends[:-1], np.diff(ends))
    running = np.concatenate([np.zeros(1, np.uint64), np.cumsum(mix(position * 256 + text))])
    return mix(np.diff(running[ends]))
