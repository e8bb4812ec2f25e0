"""Laying out the bands for the next pass, within a budget of groups."""

from dataclasses import dataclass

import numpy as np

from capclust._coreset.passes import Measure
from capclust._labelling.bands import Bands
from capclust._labelling.groups import Groups, placed
from capclust._problem.memory import DRIVER_VALUES
from capclust._problem.pricing import Pricing
from capclust._solve.points import Points
from capclust._support.arrays import Array

# A pass should return this many groups for each coreset point or for each cluster, whichever is
# more. That is about what the driver solves in the time of a pass. Memory may allow fewer, down to
# the second pair.
WANTED_PER_POINT, WANTED_PER_CLUSTER, MOST_GROUPS = 12, 2000, 1 << 20
LEAST_PER_POINT, LEAST_PER_CLUSTER = 2, 16

# A cluster's *depth* is its mean margin. The first edge is this share of it; and with CROWDED times
# more rows than the budget, that might hold too many, so they go in pools.
FIRST_EDGE, CROWDED = 1 / 256, 8
# Later edges are found by bisection, between these powers of two of the depth.
EDGE_POWERS, BISECTIONS = (-40.0, 2.0), 10
# A margin below this share of the depth is a tie, which no edge can thin out.
TIED_DEPTH = 1e-9
# The bands reach out to this many depths, and at least double the edge.
REACH, LEAST_RANGE = 4, 2
# The bands' share of the budget is divided by at most MOST_NEIGHBOURS directions, since a cluster
# seldom has more boundaries that matter, and gives between these counts of bands.
MOST_NEIGHBOURS, LEAST_BANDS, MOST_BANDS = 24, 32, 160
# Random pools get this fraction of a cluster's room.
POOL_FRACTION = 8


@dataclass(frozen=True)
class Planner:
    """`budget` is the most groups that a pass should return. `alone` is as in `Bands`."""

    measure: Measure
    budget: int
    alone: float

    @classmethod
    def sized(cls, measure: Measure, coreset_size: int, k: int, d: int) -> "Planner":
        wanted = max(WANTED_PER_POINT * coreset_size, WANTED_PER_CLUSTER * k)
        least = max(LEAST_PER_POINT * coreset_size, LEAST_PER_CLUSTER * k)
        budget = max(min(wanted, MOST_GROUPS, DRIVER_VALUES // d), least)
        return cls(measure, budget, alone=1 / coreset_size)

    def first(self, pricing: Pricing, coreset: Points) -> Bands:
        """Bands from the coreset, whose margins say only how deep each cluster is."""
        cluster, _, margin = placed(pricing, coreset)
        depth = _depth(cluster, margin, coreset.demand, pricing.k)
        crowded = np.full(pricing.k, self.measure.rows > CROWDED * self.budget)
        return self._bands(pricing, FIRST_EDGE * depth, depth, crowded)

    def next(self, pricing: Pricing, groups: Groups, width: Array) -> Bands:
        """Bands whose edges leave as many rows apart as the budget allows.

        The rows of a group are taken to spread evenly over `width` about its new margin.
        """
        points, k = groups.points, pricing.k
        cluster, _, margin = placed(pricing, points)
        depth = _depth(cluster, margin, points.demand, k)
        tied = (width == 0) & (margin < TIED_DEPTH * depth[cluster])
        crowded = np.bincount(cluster[tied], groups.distinct[tied], k) > self._room(k)
        distinct = np.where(tied & crowded[cluster], 0, groups.distinct)

        def rows_within(edge: Array) -> Array:
            edge = edge[cluster]
            covered = np.minimum(margin + width / 2, edge) - np.maximum(margin - width / 2, -edge)
            spread = np.maximum(covered, 0) / np.where(width > 0, width, 1)
            return np.bincount(cluster, distinct * np.where(width > 0, spread, margin < edge), k)

        low, high = (np.full(k, power) for power in EDGE_POWERS)
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            fits = rows_within(depth * 2**middle) <= self._room(k)
            low, high = np.where(fits, middle, low), np.where(fits, high, middle)
        return self._bands(pricing, depth * 2**low, depth, crowded)

    def _room(self, k: int) -> int:
        """Half of each cluster's groups are for rows within its edge, and half for its bands."""
        return self.budget // (2 * k)

    def _bands(self, pricing: Pricing, edge: Array, depth: Array, crowded: Array) -> Bands:
        k = pricing.k
        room = self._room(k)
        count = int(
            np.clip(room // min(k, MOST_NEIGHBOURS), min(room // 2, LEAST_BANDS), MOST_BANDS)
        )
        return Bands(
            pricing,
            self.measure,
            edge=edge,
            pools=np.where(crowded, max(1, room // POOL_FRACTION), 0),
            count=count,
            growth=np.maximum(REACH * depth / edge, LEAST_RANGE) ** (1 / count),
            # Most pairs of a band and a direction stay empty, so there may be twice as many.
            directions=max(1, min(k, 2 * room // count)),
            alone=self.alone,
        )


def _depth(cluster: Array, margin: Array, demand: Array, k: int) -> Array:
    """The mean margin of each cluster, or of all where a cluster has none to speak of."""
    finite = np.isfinite(margin)
    cluster, demand = cluster[finite], demand[finite]
    amount = margin[finite] * demand
    overall = amount.sum() / (demand.sum() or 1.0) or 1.0
    depth = np.bincount(cluster, amount, k) / np.maximum(np.bincount(cluster, demand, k), 1e-300)
    return np.where(depth > TIED_DEPTH * overall, depth, overall)
