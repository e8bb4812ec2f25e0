"""The optimum for a dozen rows: the cost of every subset, and the best partition into k of them."""

import numpy as np

from capclust._problem.costs import Costs
from capclust._problem.limits import Limits
from capclust._solve.centers.means import centers_of
from capclust._solve.centers.polish import LabelledCenters
from capclust._solve.points import Points
from capclust._solve.transport.candidates import labelled
from capclust._support.arrays import Array, dense

# n rows have 3^n pairs of a set and a subset. With this many, a cluster takes some milliseconds.
MOST_ROWS = 12
# Weiszfeld's method is slow near a row, so the rows themselves are tried too.
WEISZFELD_STEPS = 100


def optimum(points: Points, limits: Limits, costs: Costs, medoids: bool) -> LabelledCenters | None:
    """None if the rows do not fit. Empty clusters keep their centres from `costs`."""
    n, k = len(points), limits.k
    holds = np.arange(1 << n)[:, None] >> np.arange(n) & 1
    sizes = holds @ points.demand
    fitting = [
        Limits(limits.low[j : j + 1], limits.high[j : j + 1]).violation(sizes) == 0
        for j in range(k)
    ]
    usable = np.flatnonzero(np.any(fitting, axis=0))
    cost, centers = np.full(1 << n, np.inf), np.zeros((1 << n, points.width))
    cost[usable], centers[usable] = _best_centers(points, holds[usable], medoids)

    sets, subsets = np.zeros(1, np.int64), np.zeros(1, np.int64)
    for row in 1 << np.arange(n):  # it is outside the set, in the set alone, or in both
        sets = np.concatenate([sets, sets | row, sets | row])
        subsets = np.concatenate([subsets, subsets, subsets | row])
    sets, subsets = sets[cost[subsets] < np.inf], subsets[cost[subsets] < np.inf]
    # least[j][s] is the cost of the rows s in the first j clusters.
    least = [np.append(0.0, np.full((1 << n) - 1, np.inf))]
    for fits in fitting:
        least.append(np.full(1 << n, np.inf))
        np.minimum.at(
            least[-1], sets, least[-2][sets ^ subsets] + np.where(fits, cost, np.inf)[subsets]
        )
    if least[-1][-1] == np.inf:
        return None

    labels, found, left = np.zeros(n, np.int32), costs.centers.copy(), (1 << n) - 1
    for j in reversed(range(k)):
        options = subsets[(sets == left) & fitting[j][subsets]]
        chosen = options[np.argmin(least[j][left ^ options] + cost[options])]
        if chosen:
            labels[holds[chosen] > 0], found[j] = j, centers[chosen]
        left ^= chosen
    return LabelledCenters(float(least[-1][-1]), costs.with_centers(found), labels)


def _best_centers(points: Points, holds: Array, medoids: bool) -> tuple[Array, Array]:
    """For each subset, given as a row of 0 and 1: its least cost, and the centre that has it."""
    x, space = dense(points.x), points.space
    at_rows = holds * points.weight @ Costs(space, x).distances(x) ** space.power
    at_rows[holds == 0] = np.inf
    cost, centers = at_rows.min(axis=1), x[at_rows.argmin(axis=1)]
    cost[~holds.any(axis=1)] = 0.0
    subset, row = np.nonzero(holds)
    if medoids or not len(row):
        return cost, centers
    # All subsets at once, as the clusters of a larger problem.
    copies, means = points.take(row), holds @ x / np.maximum(holds.sum(axis=1), 1)[:, None]
    free = Costs(space, space.project(means))
    arcs = labelled(copies, free, subset)
    free = free.with_centers(centers_of(copies, arcs, free.centers, WEISZFELD_STEPS))
    free_cost = np.bincount(subset, labelled(copies, free, subset).cost * copies.mass, len(holds))
    return np.minimum(cost, free_cost), np.where((free_cost < cost)[:, None], free.centers, centers)
