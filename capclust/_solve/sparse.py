"""This module measures sparse rows that are too many or too wide to densify."""

import numpy as np
from scipy import sparse

from capclust._solve.jit import kernel
from capclust._support.arrays import Array, Matrix, squared_norms
from capclust._support.hashing import mix

# Hashing into this many columns keeps distances to about 5%, which is enough for seeding.
HASHED_WIDTH = 512


def compute_row_norms(x: Matrix) -> Array:
    return np.asarray(x.multiply(x).sum(axis=1)).ravel()


def compute_squared_lengths(x: Matrix, centers: Array, point: Array, sink: Array) -> Array:
    """Return the squared distance from each `point` to its `sink`."""
    return _measure_arcs(x.indptr, x.indices, x.data, centers, squared_norms(centers), point, sink)


def compute_weighted_sums(x: Matrix, point: Array, sink: Array, amount: Array, k: int) -> Array:
    """Return for each sink, Σ amount × point, with the shape (k, d)."""
    return (sparse.csr_array((amount, (sink, point)), (k, x.shape[0])) @ x).toarray()


def hash_columns(x: Matrix) -> Array:
    """Return rows with their columns hashed into a few, which keeps distances on average."""
    d = x.shape[1]
    keys = mix(np.arange(d)).view(np.int64)
    fold = sparse.csr_array((np.sign(keys), (np.arange(d), keys % HASHED_WIDTH)), (d, HASHED_WIDTH))
    return (x @ fold).toarray()


@kernel
def _measure_arcs(
    start: Array,
    column: Array,
    value: Array,
    centers: Array,
    norms: Array,
    point: Array,
    sink: Array,
) -> Array:
    squared = np.empty(len(point))
    for arc in range(len(point)):
        total = norms[sink[arc]]
        for at in range(start[point[arc]], start[point[arc] + 1]):
            total += value[at] * (value[at] - 2 * centers[sink[arc], column[at]])
        squared[arc] = max(total, 0.0)
    return squared
