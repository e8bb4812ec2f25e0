"""This is Lloyd's iteration under size limits.

Each assignment starts from the last one's prices.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from capclust._problem.costs import Costs
from capclust._problem.limits import Limits
from capclust._solve.centers.means import move_centers
from capclust._solve.points import Points
from capclust._solve.transport.assignment import EXACT, Assignment, solve_assignment
from capclust._support.arrays import Array, to_dense
from capclust._support.watch import is_out_of_time

# Over-relaxation: going this far past the mean roughly halves the iterations. It needs a few
# iterations to pay, and stops paying once one gains less than LEAST_OVERSHOOT_GAIN of the cost.
OVERSHOOT, LEAST_OVERSHOOT_ITERATIONS, LEAST_OVERSHOOT_GAIN = 1.7, 4, 1e-5
# An assignment may be inexact by this share of the gain at which we stop.
ASSIGNMENT_SHARE = 1 / 4
# The next assignment moves the medians anyway, so Weiszfeld's method need not converge.
WEISZFELD_STEPS = 2


class Start(NamedTuple):
    costs: Costs
    prices: Array


class StoppingRule(NamedTuple):
    """After so many `iterations`, or when one lowers the cost by less than `tolerance` of it."""

    iterations: int
    tolerance: float


def run_lloyd(
    points: Points, limits: Limits, start: Start, stop: StoppingRule, medoids: bool = False
) -> Assignment:
    """Return the cheapest assignment met."""
    inexact = max(stop.tolerance * ASSIGNMENT_SHARE, EXACT)
    best = solve_assignment(points, start.costs, limits, start.prices, inexact)
    solved = 1
    overshoots = not medoids and stop.iterations >= LEAST_OVERSHOOT_ITERATIONS
    while solved <= stop.iterations and not is_out_of_time():
        centers = recenter(best, medoids).centers
        if np.array_equal(_reseed_empty_clusters(best, centers.copy()), best.centers):
            break
        # The last step goes to the means themselves.
        overshoots = overshoots and solved < stop.iterations
        if overshoots:
            centers = points.space.project(best.centers + OVERSHOOT * (centers - best.centers))
        costs = best.costs.with_centers(_reseed_empty_clusters(best, centers))
        trial = solve_assignment(points, costs, limits, best.prices, inexact, best.arcs)
        solved += 1
        gain = best.cost - trial.cost
        if gain > 0:
            best = trial
        if gain > max(stop.tolerance, LEAST_OVERSHOOT_GAIN * overshoots) * best.cost:
            continue
        # An overshooting step that fails, or gains too little for so fine a tolerance, proves
        # nothing.
        if not overshoots or (gain > 0 and stop.tolerance >= LEAST_OVERSHOOT_GAIN):
            break
        overshoots = False
    return replace(best, iterations=solved)


def recenter(assignment: Assignment, medoids: bool = False) -> Costs:
    """Return the costs from the best centres for an assignment's flow."""
    points, arcs = assignment.points, assignment.arcs
    return move_centers(points, arcs, assignment.costs, WEISZFELD_STEPS, medoids)


def _reseed_empty_clusters(assignment: Assignment, centers: Array) -> Array:
    """Move the centres of empty clusters to the costliest points."""
    arcs, points = assignment.arcs, assignment.points
    if assignment.limits.low.all():
        return centers
    empty = np.flatnonzero(np.bincount(arcs.sink, arcs.flow, len(centers)) == 0)[: len(points)]
    if len(empty):
        cost = np.add.reduceat(arcs.flow * arcs.cost, arcs.start[:-1])
        centers[empty] = to_dense(points.x[np.argsort(-cost, kind="stable")[: len(empty)]])
    return centers
