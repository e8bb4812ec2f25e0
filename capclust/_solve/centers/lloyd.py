"""Lloyd's iteration under size limits: assign, move the centres, keep the prices."""

from dataclasses import replace

import numpy as np

from capclust._problem.limits import Limits
from capclust._solve.centers.means import centers_of, medoids_of
from capclust._solve.points import Points
from capclust._solve.transport.assignment import Assignment, solve_assignment
from capclust._support.arrays import Array, dense

# Going past the mean roughly halves the iterations. A step that overshoots is taken back.
OVERSHOOT = 1.7


def descend(
    points: Points,
    limits: Limits,
    centers: Array,
    prices: Array,
    iterations: int,
    tolerance: float,
    medoids: bool = False,
) -> Assignment:
    """Move the centres up to `iterations` times, or until cost falls by less than `tolerance`.

    Returns the cheapest assignment met.
    """
    slack = max(tolerance / 4, 1e-12)
    best, solved = solve_assignment(points, centers, limits, prices, slack), 1
    bold = not medoids and iterations > 3
    while solved <= iterations:
        moved = recentered(best, medoids)
        if np.array_equal(moved, best.centers):
            break
        leap = bold and solved < iterations
        if leap:
            moved = points.space.project(best.centers + OVERSHOOT * (moved - best.centers))
        trial = solve_assignment(points, _revived(best, moved), limits, best.prices, slack)
        solved += 1
        gain = best.cost - trial.cost
        if gain > 0:
            best = trial
        if gain <= max(tolerance, 1e-5 * leap) * best.cost:
            if not leap or (gain > 0 and tolerance >= 1e-5):
                break
            bold = False
    return replace(best, iterations=solved)


def recentered(assignment: Assignment, medoids: bool = False) -> Array:
    """The best centres for an assignment's flow."""
    points, arcs = assignment.points, assignment.arcs
    if medoids:
        return dense(points.x[medoids_of(points, arcs, assignment.centers)])
    return centers_of(points, arcs, assignment.centers, 2)


def _revived(assignment: Assignment, centers: Array) -> Array:
    """Move the centres of empty clusters to the costliest points."""
    arcs, points = assignment.arcs, assignment.points
    if assignment.limits.low.all():
        return centers
    empty = np.flatnonzero(np.bincount(arcs.sink, arcs.flow, len(centers)) == 0)[: len(points)]
    if len(empty):
        cost = np.add.reduceat(arcs.flow * arcs.cost, arcs.start[:-1])
        centers[empty] = dense(points.x[np.argsort(-cost, kind="stable")[: len(empty)]])
    return centers
