"""The solver's door: centres for a coreset, and centres with whole labels for all rows.

centers/    searches for centres, with points free to split    ┐ each asks transport/ for the
packing/    makes the rows whole                                ┘ best flow to fixed centres
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from capclust._problem.costs import Costs
from capclust._problem.limits import Limits, Totals
from capclust._problem.problem import Problem
from capclust._solve.centers import line
from capclust._solve.centers.duplicates import set_aside
from capclust._solve.centers.lloyd import recentered
from capclust._solve.centers.search import find_centers
from capclust._solve.effort import effort_of
from capclust._solve.flow import Flow
from capclust._solve.packing.bin_packing import check_packable
from capclust._solve.packing.shares import rounded
from capclust._solve.points import Points
from capclust._solve.transport.assignment import FINE, Assignment, solve_assignment
from capclust._solve.transport.basis import basic
from capclust._solve.transport.candidates import nearest
from capclust._solve.transport.samples import assign_from_scratch
from capclust._solve.whole import FlowSolution, Packer
from capclust._support.arrays import Array, Matrix, dense
from capclust._support.errors import InfeasibleError
from capclust._support.hashing import hash_rows

# This is given the last split assignment, and may have another solver solve it.
Finish: TypeAlias = Callable[[Assignment], Assignment]


def solve_coreset(
    points: Points, totals: Totals, asked: Limits, problem: Problem, finish: Finish
) -> FlowSolution:
    """Centres for a coreset, and an assignment that splits fewer than k of its points."""
    points, _ = points.in_order()
    limits = asked.inward(totals.grain)
    found = basic(
        split_solution(points, limits, totals, problem, np.random.default_rng(problem.seed))
    )
    if problem.centers is None and not problem.medoids:
        found = basic(solve_assignment(points, recentered(found), limits, found.prices, FINE))
    found = finish(found)
    return FlowSolution(found, found.cost)


def solve_rows(
    points: Points, counts: Array, totals: Totals, asked: Limits, problem: Problem, finish: Finish
) -> FlowSolution:
    """Centres and whole labels, where each point is `counts` identical rows and these are all."""
    points, order = points.in_order()
    counts = counts[order]
    limits = asked.inward(totals.grain)
    if not totals.equal_demands:
        check_packable(points.demand / counts, counts, limits)
    rng, is_free = np.random.default_rng(problem.seed), problem.centers is None
    if (on_line := _optimum_on_line(points, counts, totals, limits, problem)) is not None:
        relaxed = assign_from_scratch(points, on_line, limits)
        best = FlowSolution(relaxed, relaxed.cost, rounded(relaxed, counts))
    else:
        packer = Packer(counts, np.ones(len(points), np.bool_), totals, problem, rng, is_free)
        best = packer.whole(split_solution(points, limits, totals, problem, rng))
    if (last := finish(best.relaxed)) is not best.relaxed:
        whole = FlowSolution(last, last.cost, rounded(last, counts))
        best = whole if totals.equal_demands else replace(best, relaxed=last)
    shares = best.shares
    assert shares is not None
    if not points.weight.all():
        shares = _reassign_weightless(best.relaxed, shares, counts, problem, rng)
    return replace(best, shares=shares.renumber_items(order))


def _reassign_weightless(
    relaxed: Assignment, shares: Flow, counts: Array, problem: Problem, rng: np.random.Generator
) -> Flow:
    """Give the rows of weight 0, which cost nothing anywhere, the nearest room that is left."""
    points, limits = relaxed.points, relaxed.limits
    demand, own = points.demand / counts, np.flatnonzero(points.weight == 0)
    stays = points.weight[shares.item] > 0
    taken = np.bincount(shares.cluster, stays * shares.amount * demand[shares.item], limits.k)
    weighted = replace(points.take(own), weight=counts[own] * 1.0)
    totals = Totals.of(np.ones(counts[own].sum()), demand[own].repeat(counts[own]))
    found = Flow(np.arange(len(own)), nearest(weighted, relaxed.costs).sink, counts[own])
    room = limits.less(taken)
    if not room.hold(np.bincount(found.cluster, weighted.demand, limits.k)):
        packer = Packer(counts[own], np.ones(len(own), np.bool_), totals, problem, rng)
        try:
            split = assign_from_scratch(weighted, relaxed.costs, room.inward(totals.grain))
            found = packer.whole(split).shares or found
        except InfeasibleError:  # the first packing was not found again, so it must stand
            is_idle = ~stays & (demand[shares.item] == 0)
            cluster = found.cluster[np.searchsorted(own, shares.item).clip(max=len(own) - 1)]
            return Flow.of(shares.item, np.where(is_idle, cluster, shares.cluster), shares.amount)
    return Flow.of(
        np.append(shares.item[stays], own[found.item]),
        np.append(shares.cluster[stays], found.cluster),
        np.append(shares.amount[stays], found.amount),
    )


def centers_in_input_units(centers: Array, points: Points, x: Matrix, problem: Problem) -> Array:
    """Fixed centres and medoids come back to the last bit. `x` holds the rows behind `points`."""
    if problem.centers is not None:
        return problem.centers
    if not problem.medoids:
        return points.space.restore(centers)
    keys = np.concatenate(points.blockwise(lambda _, block: hash_rows(block)))
    order = np.argsort(keys, kind="stable")
    return dense(x[order[np.searchsorted(keys, hash_rows(centers), sorter=order)]])


def is_for_line(width: int, totals: Totals, problem: Problem) -> bool:
    """Whether `line.py` may find the optimum, as far as that is known before the limits are."""
    is_free = problem.given_centers is None
    return width == 1 and problem.metric == "euclidean" and totals.equal_demands and is_free


def _optimum_on_line(
    points: Points, counts: Array, totals: Totals, limits: Limits, problem: Problem
) -> Costs | None:
    weights = points.weight / counts
    alike = limits.alike and np.ptp(weights) <= FINE * weights[0]
    if not (alike and is_for_line(points.width, totals, problem)):
        return None
    x = np.sort(dense(points.x)[:, 0].repeat(counts))
    least, most = (round(min(size[0] / totals.grain, len(x))) for size in (limits.low, limits.high))
    found = line.centers_on_line(x, limits.k, max(least, 1), most, problem.power, problem.medoids)
    return None if found is None else Costs(points.space, found[:, None])


def split_solution(
    points: Points, limits: Limits, totals: Totals, problem: Problem, rng: np.random.Generator
) -> Assignment:
    """Centres, with points free to split. The points must be in order."""
    space, given = points.space, problem.given_centers
    costs = None if given is None else Costs(space, dense(space.embed(given)))
    if costs is not None and problem.centers is not None:
        return assign_from_scratch(points, costs, limits)
    effort = effort_of(problem).for_problem(totals.rows, limits.k, points.width)
    if costs is None and (piles := set_aside(points, limits, totals.grain)):
        found = find_centers(piles.rest, piles.limits, effort, rng, problem.medoids)
        return piles.restored(found, points, limits)
    return find_centers(points, limits, effort, rng, problem.medoids, init=costs)
