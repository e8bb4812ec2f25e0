"""Squared distances of wide points by matrix products: |x|² − 2 x·c + |c|²."""

from typing import NamedTuple

import numpy as np

from capclust._problem.costs import FLOAT32_NORMS
from capclust._support.arrays import Array, squared_norms


class ProductFrame(NamedTuple):
    """The centres c as seen from their mean `origin`, where less of the sum cancels.

    `doubled` (k, d) is −2c, in the precision of the products. `norms` (k,) is |c|².
    """

    origin: Array
    doubled: Array
    norms: Array

    @classmethod
    def of(cls, centers: Array, points_dtype: np.dtype, allow_float32: bool) -> "ProductFrame":
        origin = centers.mean(axis=0).astype(points_dtype)
        norms = squared_norms(centers - origin)
        least, most = FLOAT32_NORMS
        precision = np.float32 if allow_float32 and least < norms.max() < most else np.float64
        return cls(origin, (-2 * (centers - origin)).astype(precision), norms)
