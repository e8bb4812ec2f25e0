"""This module finds squared distances of wide points by matrix products: |x|² − 2 x·c + |c|²."""

from typing import NamedTuple

import numpy as np

from capclust._problem.costs import FLOAT32_NORMS
from capclust._solve.points import Points
from capclust._support.arrays import Array, squared_norms

# Twice the rounding error of float32, for each term of a product and a few more.
FLOAT32_ERROR, EXTRA_TERMS = 2.4e-7, 8


class CenteredProducts(NamedTuple):
    """The centres c as seen from their mean `origin`, where less of the sum cancels.

    `doubled` (k, d) is −2c, in the precision of the products. `norms` (k,) is |c|².
    """

    origin: Array
    doubled: Array
    norms: Array

    @classmethod
    def of(cls, centers: Array, points_dtype: np.dtype, allow_float32: bool) -> "CenteredProducts":
        origin = centers.mean(axis=0).astype(points_dtype)
        norms = squared_norms(centers - origin)
        least, most = FLOAT32_NORMS
        precision = np.float32 if allow_float32 and least < norms.max() < most else np.float64
        return cls(origin, (-2 * (centers - origin)).astype(precision), norms)

    def center_points(self, points: Points, rows: slice) -> tuple[Array, Array]:
        """Return the points as seen from the origin, in the precision of the products, and their
        norms².
        """
        x = points.take_as_float32(rows) if self.doubled.dtype == np.float32 else points.x[rows]
        block = np.subtract(x, self.origin, dtype=np.promote_types(x.dtype, self.doubled.dtype))
        block = block.astype(self.doubled.dtype, copy=False)
        return block, squared_norms(block).astype(np.float64)

    def bound_error(self, norms: Array) -> Array | float:
        """Return a bound on the rounding of those points' squared distances, where it matters."""
        if self.doubled.dtype != np.float32:
            return 0.0
        return FLOAT32_ERROR * (len(self.origin) + EXTRA_TERMS) * (norms + self.norms.max())
