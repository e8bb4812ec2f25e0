"""This module finds the optimum for a dozen rows: the cost of every subset, and the best partition
into k of them.
"""

import numpy as np

from capclust._problem.costs import Costs
from capclust._problem.limits import Limits
from capclust._solve.centers.means import compute_centers
from capclust._solve.centers.polish import LabelledCenters
from capclust._solve.points import Points
from capclust._solve.subsets import list_subsets, partition_optimally
from capclust._solve.transport.candidates import make_label_arcs
from capclust._support.arrays import Array, to_dense

# n rows have 3^n pairs of a set and a subset. With this many, a cluster takes some milliseconds.
MOST_ROWS = 12
# Weiszfeld's method is slow near a row, so the rows themselves are tried too.
WEISZFELD_STEPS = 100


def find_optimum(
    points: Points, limits: Limits, costs: Costs, medoids: bool
) -> LabelledCenters | None:
    """Return the optimum, or None if the rows do not fit. An empty cluster keeps its centre."""
    holds = list_subsets(len(points))
    fits = (
        Limits(limits.low[:, None], limits.high[:, None]).measure_violation(holds @ points.demand)
        == 0
    )
    usable = np.flatnonzero(fits.any(axis=0))
    cost, centers = _find_best_centers(points, holds[usable], medoids)
    left_out = np.where(holds.any(axis=1), np.inf, 0.0)
    best = partition_optimally(usable, np.where(fits[:, usable], cost, np.inf), left_out)
    if best is None:
        return None
    members = holds[usable[best.chosen]]
    found = np.where(members.any(axis=1, keepdims=True), centers[best.chosen], costs.centers)
    labels = members.argmax(axis=0).astype(np.int32)
    return LabelledCenters(best.cost, costs.with_centers(found), labels)


def _find_best_centers(points: Points, holds: Array, medoids: bool) -> tuple[Array, Array]:
    """Return the least cost and the best centre of each subset, given a mask (subsets, n)."""
    x, space = to_dense(points.x), points.space
    at_rows = holds * points.weight @ Costs(space, x).compute_distances(x) ** space.power
    at_rows[~holds] = np.inf
    cost, centers = at_rows.min(axis=1), x[at_rows.argmin(axis=1)]
    cost[~holds.any(axis=1)] = 0.0
    subset, row = np.nonzero(holds)
    if medoids or not len(row):
        return cost, centers
    # All subsets at once, as the clusters of a larger problem.
    copies, means = points.take(row), holds @ x / np.maximum(holds.sum(axis=1), 1)[:, None]
    free = Costs(space, space.project(means))
    arcs = make_label_arcs(copies, free, subset)
    free = free.with_centers(compute_centers(copies, arcs, free.centers, WEISZFELD_STEPS))
    free_cost = np.bincount(
        subset, make_label_arcs(copies, free, subset).cost * copies.mass, len(holds)
    )
    return np.minimum(cost, free_cost), np.where((free_cost < cost)[:, None], free.centers, centers)
