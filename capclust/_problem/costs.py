"""`Costs` gives the cost of a row in a cluster for the flow backend and its price rule.

That is distance^power to the cluster's centre. Everything here is NumPy, for executors. The
solver's compiled forms of the same questions are in `_solve/transport/candidates.py`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from capclust._problem.metric import Space
from capclust._support.arrays import IN_CACHE, Array, split_rows, squared_norms

# A block has enough rows to keep BLAS busy, even where fewer would fill the cache: more, the wider.
LEAST_HEIGHT, HEIGHT_PER_AXIS, BLAS_HEIGHT = 64, 8, 512
# NumPy is slow along rows shorter than this, so narrower blocks are stored by columns.
NARROW = 16
# Squared norms in this range leave float32 room for products and sums.
FLOAT32_NORMS = 1e-20, 1e20


class Rates(NamedTuple):
    """How rows pay: their weight per unit of demand, and whether they have any demand to price."""

    rate: Array
    has_demand: Array

    @classmethod
    def of(cls, weight: Array, demand: Array) -> "Rates":
        has_demand = demand > 0
        return cls(
            np.divide(weight, demand, out=np.ones(len(weight)), where=has_demand), has_demand
        )

    def take(self, index: Array | slice) -> "Rates":
        return Rates(self.rate[index], self.has_demand[index])


class Estimates(NamedTuple):
    """For some `rows`: rate × cost + price in each cluster, up to a constant for each row.

    `norms` is what `Costs.bound_rounding_error` needs to know of those rows.
    """

    rows: slice
    values: Array
    norms: Array


@dataclass(frozen=True, eq=False)
class Costs:
    """Costs are per unit of weight. `centers` (k, d), like all rows `x` here, are embedded."""

    space: Space
    centers: Array

    def __reduce__(self) -> tuple[type, tuple[Space, Array]]:
        """Send a task only the fields, and not the tables cached from them."""
        return Costs, (self.space, self.centers)

    @property
    def k(self) -> int:
        return len(self.centers)

    def with_centers(self, centers: Array) -> "Costs":
        return Costs(self.space, centers)

    def select_clusters(self, clusters: Array) -> "Costs":
        """Return the costs of only these clusters, which are numbered anew from 0."""
        return self.with_centers(self.centers[clusters])

    def compute_costs_to(self, x: Array, labels: Array) -> Array:
        """Return the cost of each row in the cluster given for it, with the shape (n,)."""
        return self.space.to_cost(self.measure_squared_to(x, labels))

    def measure_squared_to(self, x: Array, labels: Array) -> Array:
        squared = np.empty(len(x))
        for rows in split_rows(len(x), x.shape[1], IN_CACHE):
            squared[rows] = squared_norms(x[rows] - self.centers.take(labels[rows], axis=0))
        return squared

    def compute_distances(self, x: Array) -> Array:
        """Return the distance (n, k) from each row to each centre."""
        return self.space.to_distance(self._compute_squared(x))

    def find_neighbours(self, cluster: int, count: int) -> Array:
        """Return the clusters with which this one most easily trades rows, nearest first."""
        apart = squared_norms(self.centers - self.centers[cluster])
        return np.argsort(apart, kind="stable")[:count]

    def compute_priced(self, x: Array, rates: Rates, prices: Array) -> Array:
        """Return rate × cost + price, computed directly, with the shape (n, k)."""
        return self._add_prices(self._compute_squared(x), rates, prices)

    @cached_property
    def precisions(self) -> list[type]:
        """The float types that `estimate_priced` may use, the quickest first."""
        norms, (least, most) = self._centered.norms, FLOAT32_NORMS
        modest = norms.min(initial=1, where=norms > 0) > least and norms.max() < most
        return [np.float32, np.float64] if modest and self.space.power <= 2 else [np.float64]

    def estimate_priced(
        self,
        x: Array,
        rates: Rates,
        prices: Array,
        precision: type,
        nearest: Array | None = None,
    ) -> Iterator[Estimates]:
        """Estimate `compute_priced` by matrix products, a block at a time.

        That is many times faster.

        `nearest` (n,), if given, is filled with the centres that seem nearest.
        """
        (k, d), centered = self.centers.shape, self._centered
        # In plain k-means, one product gives it all: rows get a last coordinate of 1 for that.
        plain = self.space.quadratic and bool(rates.has_demand.all() and (rates.rate == 1).all())
        folded = plain and nearest is None
        matrix: Array = np.vstack([-2 * centered.centers.T, centered.norms + prices * folded])
        matrix = matrix.astype(precision)
        height = max(LEAST_HEIGHT, 2 * IN_CACHE // k, min(BLAS_HEIGHT, HEIGHT_PER_AXIS * d))
        order: Literal["C", "F"] = "F" if d < NARROW else "C"
        buffer: Array = np.ones((min(height, len(x)), d + 1), precision, order)
        for rows in split_rows(len(x), 1, height):
            block = buffer[: rows.stop - rows.start]
            norms = squared_norms(np.subtract(x[rows], centered.origin, block[:, :d], order=order))
            values = block @ matrix
            if nearest is not None:
                nearest[rows] = values.argmin(axis=1)
            if not plain:
                values += norms[:, None]
                values = self._add_prices(values, rates.take(rows), prices)
            elif not folded:
                values += prices.astype(precision)
            yield Estimates(rows, values, norms)

    def bound_rounding_error(self, norms: Array, labels: Array, precision: type) -> Array:
        """Return a bound (n,) on the rounding error of each row's estimated cost in its cluster.

        It holds for any cluster that is as cheap too.
        """
        power, d = self.space.power, self.centers.shape[1]
        # A sum of d products and a few more terms; below power 2, the root magnifies its error.
        relative = (float(np.finfo(precision).eps) * (d + 4)) ** min(1, power / 2) * power
        return self.space.to_cost(2 * (norms + self._centered.norms[labels])) * relative

    @cached_property
    def _centered(self) -> "_CenteredCenters":
        origin = np.median(self.centers, axis=0)
        centers = self.centers - origin
        return _CenteredCenters(origin, centers, squared_norms(centers))

    def _add_prices(self, squared: Array, rates: Rates, prices: Array) -> Array:
        values = self.space.to_cost(squared)
        values *= rates.rate.astype(squared.dtype)[:, None]
        payers = True if rates.has_demand.all() else rates.has_demand[:, None]
        return np.add(values, prices.astype(squared.dtype), out=values, where=payers)

    def _compute_squared(self, x: Array) -> Array:
        k, d = self.centers.shape
        squared = np.empty((len(x), k))
        for rows in split_rows(len(x), k * d, IN_CACHE):
            apart = (x[rows, None, :] - self.centers).reshape(-1, d)
            squared[rows] = squared_norms(apart).reshape(-1, k)
        return squared


class _CenteredCenters(NamedTuple):
    """The centres as seen from an origin among them, which keeps products small."""

    origin: Array
    centers: Array
    norms: Array
