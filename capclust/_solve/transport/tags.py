"""This module defines floats that carry an index in their lowest bits, so that a minimum tells
where it came from.

A search for the least value is then a chain of `min` with no branch, which SIMD can run.
"""

import numpy as np

from capclust._compat.numba_internals import smaller
from capclust._solve.jit import inlined
from capclust._support.arrays import Array

# The mask for `find_least`. Its 11 bits blur a value by 2e-13 of itself.
SHORT_MASK = (1 << 11) - 1
# A cost or price beyond all real ones. Infinity with a tag would be NaN.
HUGE_COST = 1e300


@inlined
def make_tag_mask(count: int) -> int:
    """Return a mask with room for the tags below `count`."""
    mask = 1
    while mask < count:
        mask = 2 * mask + 1
    return mask


@inlined
def add_tag(value: float, tag: int, mask: int) -> float:
    return np.int64(np.float64(value).view(np.int64) & ~mask | tag).view(np.float64)


@inlined
def get_tag(value: float, mask: int) -> int:
    return int(np.float64(value).view(np.int64) & mask)


@inlined
def find_least(values: Array) -> int:
    """Return `argmin` of at most SHORT_MASK + 1 finite values."""
    least = np.inf
    for at in range(len(values)):
        least = smaller(least, add_tag(values[at], at, SHORT_MASK))
    return get_tag(least, SHORT_MASK)
