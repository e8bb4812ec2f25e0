"""The distances within clusters, for rows that no pass labels."""

import numpy as np

from capclust._engine.passes import Spread
from capclust._problem.limits import Totals
from capclust._solve.points import Points
from capclust._solve.transport.assignment import Assignment
from capclust._solve.transport.candidates import squared_lengths
from capclust._solve.whole import Solution


def spread_of(points: Points, solution: Solution) -> Spread:
    """For the points that the solution's shares divide."""
    relaxed, shares, space = solution.relaxed, solution.shares, points.space
    assert shares is not None
    is_in_order = relaxed.points.x is points.x and points.rate.all()
    if is_in_order and np.array_equal(relaxed.labels, shares.cluster):  # this spares a reading
        distance = (relaxed.arcs.cost[relaxed.arcs.largest()] / points.rate) ** (1 / space.power)
    else:
        squared = squared_lengths(points, relaxed.centers, shares.group, shares.cluster)
        distance = space.distance(squared)
    return Spread.of(shares.cluster, distance, relaxed.limits.k, shares.count)


def estimated_spread(relaxed: Assignment, totals: Totals) -> Spread:
    """For a sketch's coreset, whose weights are taken to tell the rows."""
    arcs, points = relaxed.arcs, relaxed.points
    used = np.flatnonzero(arcs.flow > 0)
    point, cluster = arcs.point[used], arcs.sink[used]
    distance = points.space.distance(squared_lengths(points, relaxed.centers, point, cluster))
    rows = arcs.flow[used] * points.rate[point] * (totals.rows / totals.weight)
    return Spread.of(cluster, distance, relaxed.limits.k, rows)
