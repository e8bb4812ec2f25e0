"""This module sets aside the clusters that one group of identical rows fills by itself.

Their centres are known, and a search that had them all to place would spend its time on ties.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from capclust._problem.limits import Limits
from capclust._solve.points import Points
from capclust._solve.transport.assignment import Assignment, solve_assignment
from capclust._solve.transport.coincident import LEAST_REPEATS
from capclust._support.arrays import Array, to_dense

# Each group of identical rows leaves this many clusters' worth to the search, to mix with its
# neighbours.
CLUSTERS_LEFT_TO_SEARCH = 2
BISECTIONS = 50


class DuplicateClusters(NamedTuple):
    """The last clusters are filled from the points `at`. The `rest` has the others' `limits`."""

    at: Array
    rest: Points
    limits: Limits

    def restore(self, found: Assignment, points: Points, limits: Limits) -> Assignment:
        """Return the assignment of all points, given one of the rest."""
        centers = np.vstack([found.centers, to_dense(points.x[self.at])])
        prices = np.append(
            found.prices, found.arcs.compute_potentials(self.rest, found.prices)[self.at]
        )
        return solve_assignment(points, found.costs.with_centers(centers), limits, prices)


def set_aside(points: Points, limits: Limits, granularity: float) -> DuplicateClusters | None:
    """Return the clusters that duplicates fill, or None if those are few or their limits differ."""
    demand, low, high = points.demand, limits.low[0], min(limits.high[0], points.total)
    if not limits.alike or demand.max() < (CLUSTERS_LEFT_TO_SEARCH + 1) * max(
        low, granularity, points.total / limits.k / 2
    ):
        return None
    size = _choose_cluster_size(
        demand, max(low, granularity, demand[demand > 0].min(initial=high)), high, limits.k
    )
    filled = np.maximum(demand // (size or np.inf) - CLUSTERS_LEFT_TO_SEARCH, 0).astype(np.int64)
    taken = np.rint(filled * size / granularity) * granularity if granularity else filled * size
    others, left = limits.k - int(filled.sum()), points.total - taken.sum()
    if filled.sum() < LEAST_REPEATS or others < 1 or not low * others <= left <= high * others:
        return None
    share = 1 - taken / points.mass
    return DuplicateClusters(
        at=np.repeat(np.arange(len(points)), filled),
        rest=replace(points, weight=points.weight * share, demand=demand - taken),
        limits=Limits(limits.low[:others], limits.high[:others]),
    )


def _choose_cluster_size(demand: Array, low: float, high: float, k: int) -> float:
    """Return the least size at which every other point still gets all the clusters that it can
    use.
    """
    small, large = min(low, high), high
    for _ in range(BISECTIONS):
        size = (small + large) / 2
        usable = np.minimum(np.ceil(demand / size), demand / (low or 1.0)).sum()
        small, large = (size, large) if usable > k else (small, size)
    return large
