"""This module defines array types, and a way to read any matrix in dense blocks of bounded size."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
# A NumPy array or a SciPy CSR matrix. SciPy is not imported: executors do not have it.
Matrix: TypeAlias = Any

BLOCK_VALUES = 1 << 21
# Blocks of this many numbers stay in the cache.
IN_CACHE = 1 << 16


def to_dense(x: Matrix) -> Array:
    """Return `x` as writable, contiguous float64, so that each kernel compiles for one type
    only.
    """
    x = np.ascontiguousarray(x if isinstance(x, np.ndarray) else x.toarray(), np.float64)
    return x if x.flags.writeable else x.copy()


def split_rows(rows: int, width: int, values: int = BLOCK_VALUES) -> Iterator[slice]:
    """Yield consecutive ranges of rows that hold about `values` numbers each."""
    step = max(1, values // max(1, width))
    for first in range(0, rows, step):
        yield slice(first, min(first + step, rows))


def squared_norms(x: Array) -> Array:
    return np.einsum("ij,ij->i", x, x)


def round_to_grid(values: Array, total: float | Array) -> Array:
    """Round so finely that sums up to `total` are exact, and so do not depend on their order."""
    step = np.ldexp(1.0, np.maximum(np.frexp(total)[1] - 52, -1074))
    return np.rint(values / step) * step


def round_bits(values: Any, bits: int) -> Array:
    """Keep the leading `bits` bits, which hides the noise of summing in another order."""
    mantissa, exponent = np.frexp(values)
    return np.ldexp(np.rint(np.ldexp(mantissa, bits)), exponent - bits)


def sum_by_pair(one: Array, other: Array, amount: Array) -> tuple[Array, Array, Array]:
    """Return the distinct pairs of these numbers, ascending, and the total amount of each."""
    width = int(other.max()) + 1
    pairs = one.astype(np.int64) * width + other
    if (pairs[1:] > pairs[:-1]).all():
        return one, other, amount
    pairs, index = np.unique(pairs, return_inverse=True)
    return pairs // width, pairs % width, np.bincount(index, amount)


def compute_deviations(x: Matrix, counts: Array) -> Array:
    """Return the standard deviations, if each row stands for `counts` rows; 1 for a constant
    column.
    """
    blocks, first = list(split_rows(*x.shape)), to_dense(x[:1])
    mean = first + sum(counts[rows] @ (to_dense(x[rows]) - first) for rows in blocks) / counts.sum()
    squares = sum(counts[rows] @ np.square(to_dense(x[rows]) - mean) for rows in blocks)
    return np.sqrt(np.where(squares > 0, squares / counts.sum(), 1.0))


def split_by(numbers: Array) -> Iterator[tuple[int, Array]]:
    """Yield each distinct number in ascending order, with the indices at which it occurs."""
    order = np.argsort(numbers, kind="stable")
    distinct, starts = np.unique(numbers[order], return_index=True)
    return zip(distinct.tolist(), np.split(order, starts[1:]), strict=False)


def find_in_sorted(keys: Array, wanted: Array) -> Array:
    """Return the index of each wanted value among the ascending `keys`, or −1 if it is absent."""
    if not len(keys):
        return np.full(len(wanted), -1)
    at = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
    return np.where(keys[at] == wanted, at, -1)


def expand_ranges(starts: Array, lengths: Array) -> Array:
    """Return the numbers of all these ranges, one range after the other."""
    ends = np.cumsum(lengths)
    return np.arange(lengths.sum()) + np.repeat(starts - (ends - lengths), lengths)


def find_largest_finite(x: Matrix) -> float:
    """Return the largest finite value that a matrix stores, or 0 if that is more."""
    values = x if isinstance(x, np.ndarray) else x.data
    return float(values.max(where=values < np.inf, initial=0))


def spread(values: Array, numbers: Array, count: int, blank: float | None) -> Array:
    """Return `count` rows, with the values at these numbers and the blank at all others."""
    rows = np.full((count, *values.shape[1:]), blank, values.dtype)
    rows[numbers] = values
    return rows
