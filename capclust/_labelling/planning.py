"""Laying out the bands for the next pass, within a budget of groups."""

from dataclasses import dataclass

import numpy as np

from capclust._coreset.passes import Measure
from capclust._labelling.bands import Bands
from capclust._problem.pricing import Pricing
from capclust._problem.resources import DRIVER_VALUES
from capclust._solve.points import Points
from capclust._support.arrays import Array


@dataclass(frozen=True)
class Planner:
    """`budget` is the most groups that a pass should return."""

    measure: Measure
    budget: int
    alone: float

    @classmethod
    def sized(cls, measure: Measure, coreset_size: int, k: int, d: int) -> "Planner":
        budget = min(max(12 * coreset_size, 2000 * k), 1 << 20, DRIVER_VALUES // d)
        return cls(measure, max(budget, 2 * coreset_size, 16 * k), 1 / coreset_size)

    def first(self, pricing: Pricing, coreset: Points) -> Bands:
        """Bands from the coreset, whose margins say only how wide each cluster is."""
        home, _, margin = pricing.margins(coreset.x, coreset.weight, coreset.demand)
        k = len(pricing.prices)
        depth = _depth(home, margin, coreset.demand, k)
        return self._bands(
            pricing, depth / 256, depth, np.full(k, self.measure.rows > 8 * self.budget)
        )

    def next(self, pricing: Pricing, groups: Points, distinct: Array, blur: Array) -> Bands:
        """Bands whose edges leave as many rows apart as the budget allows.

        The `distinct` rows of a group are taken to spread evenly over `blur` about its margin.
        """
        home, _, margin = pricing.margins(groups.x, groups.weight, groups.demand)
        k = len(pricing.prices)
        depth, room = _depth(home, margin, groups.demand, k), self._room(k)
        tied = (blur == 0) & (margin < 1e-9 * depth[home])
        crowded = np.bincount(home[tied], distinct[tied], k) > room
        distinct = np.where(tied & crowded[home], 0, distinct)

        low, high = np.full(k, -40.0), np.full(k, 2.0)
        for _ in range(10):  # bisection on the logarithm of each edge
            middle = (low + high) / 2
            edge = (depth * 2**middle)[home]
            covered = np.minimum(margin + blur / 2, edge) - np.maximum(margin - blur / 2, -edge)
            share = np.where(
                blur > 0, np.maximum(covered, 0) / np.where(blur > 0, blur, 1), margin < edge
            )
            fits = np.bincount(home, distinct * share, k) <= room
            low, high = np.where(fits, middle, low), np.where(fits, high, middle)
        return self._bands(pricing, depth * 2**low, depth, crowded)

    def _room(self, k: int) -> int:
        """Half of each cluster's groups are for the rows at its walls, and half for its bands."""
        return self.budget // (2 * k)

    def _bands(self, pricing: Pricing, edge: Array, depth: Array, crowded: Array) -> Bands:
        k = len(edge)
        room = self._room(k)
        count = int(np.clip(room // min(k, 24), min(room // 2, 32), 160))
        growth = np.maximum(4 * depth / edge, 2) ** (1 / count)
        pools = np.where(crowded, max(1, room // 8), 0)
        return Bands(
            pricing,
            self.measure,
            edge,
            growth,
            pools,
            count,
            max(1, min(k, 2 * room // count)),
            self.alone,
        )


def _depth(home: Array, margin: Array, demand: Array, k: int) -> Array:
    """The mean margin of each cluster, or of all where a cluster has none to speak of."""
    finite = np.isfinite(margin)
    home, amount, demand = home[finite], margin[finite] * demand[finite], demand[finite]
    overall = amount.sum() / (demand.sum() or 1.0) or 1.0
    depth = np.bincount(home, amount, k) / np.maximum(np.bincount(home, demand, k), 1e-300)
    return np.where(depth > 1e-9 * overall, depth, overall)
