"""This module orders points so that neighbours in the list are neighbours in space.

Runs of such points can skip most centres, and every m-th of them is a well-spread sample.
"""

from collections.abc import Callable

import numpy as np

from capclust._solve.jit import kernel
from capclust._support.arrays import Array, Matrix, split_rows, to_dense
from capclust._support.threads import map_in_threads

# Wider rows are ordered by a projection on this many axes. Each gets at most MOST_BITS of a key.
AXES, MOST_BITS = 8, 16
# So many rows tell the middle and the spread well enough.
PROBE = 512
# Longer rows than this are taken to be sparse, when blocks of them are sized.
LONG_ROW = 1024
GOLDEN = (5**0.5 - 1) / 2


def sort_spatially(rows_of: Callable[[slice], Matrix], shape: tuple[int, ...]) -> Array:
    """Return the rows' indices along a Z-order curve."""
    n, d = shape
    if d > AXES:
        projection = np.random.default_rng(0).standard_normal((d, AXES))
        projection = projection.astype(rows_of(slice(1)).dtype)
        blocks = list(split_rows(n, min(d, LONG_ROW)))
        x = to_dense(
            np.vstack(list(map_in_threads(lambda rows: rows_of(rows) @ projection, blocks)))
        )
    else:
        x = to_dense(rows_of(slice(n)))
    probe = x[:: n // PROBE + 1]
    middle = np.median(probe, axis=0)
    spread = 2 * np.median(np.abs(probe - middle).max(axis=1)) or 1.0
    # Each key carries its row's index below it, since sorting values is quicker than `argsort`.
    index_bits = n.bit_length()
    keys = _compute_z_keys(x, middle, spread, min((63 - index_bits) // x.shape[1], MOST_BITS))
    return np.sort(keys << index_bits | np.arange(n)) & (1 << index_bits) - 1


def draw_evenly(n: int, offset: float) -> Array:
    """Return uniform numbers, of which those below any rate are evenly spaced along the list."""
    steps = np.arange(n) * GOLDEN + offset
    return steps - np.floor(steps)


@kernel
def _compute_z_keys(x: Array, middle: Array, spread: float, bits: int) -> Array:
    n, d = x.shape
    apart = np.zeros(1 << bits, np.int64)  # a number's bits, d places apart
    for value in range(1, 1 << bits):
        apart[value] = apart[value >> 1] << d | value & 1
    keys = np.zeros(n, np.int64)
    for i in range(n):
        for axis in range(d):
            # Squashing the tails keeps remote rows from taking all the resolution.
            offset = x[i, axis] - middle[axis]
            place = (offset / (abs(offset) + spread) + 1) * (1 << bits - 1)
            keys[i] |= apart[min(int(place), (1 << bits) - 1)] << axis
    return keys
