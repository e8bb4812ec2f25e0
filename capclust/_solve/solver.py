"""This is the flow solver.

It finds centres for a coreset, or centres and whole labels for all rows.

centers/    searches for centres, with points free to split    ┐ each asks transport/ for the
packing/    makes the rows whole                                ┘ best flow to fixed centres
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from capclust._problem.costs import Costs
from capclust._problem.limits import Limits, Totals
from capclust._problem.memory import WIDE
from capclust._problem.problem import Problem
from capclust._solve.centers import line
from capclust._solve.centers.duplicates import set_aside
from capclust._solve.centers.lloyd import recenter
from capclust._solve.centers.search import find_centers
from capclust._solve.centers.seeding import change_seed_count
from capclust._solve.effort import get_effort
from capclust._solve.flow import Flow
from capclust._solve.packing.bin_packing import check_packable
from capclust._solve.packing.bundles import round_to_rows
from capclust._solve.points import Points
from capclust._solve.transport.assignment import FINE, Assignment, solve_assignment
from capclust._solve.transport.basis import make_basic
from capclust._solve.transport.candidates import list_nearest_arcs
from capclust._solve.transport.samples import SampleLevel, assign_from_scratch, round_demands
from capclust._solve.whole_rows import FlowSolution, Packer
from capclust._support.arrays import Array, Matrix, to_dense
from capclust._support.errors import InfeasibleError
from capclust._support.hashing import hash_rows

# From this many clusters on, centres are sought on a coreset whose demands are rounded.
LEAST_FOR_WHOLE_DEMANDS = 256

# This is given the last split assignment, and may have another solver solve it.
Finish: TypeAlias = Callable[[Assignment], Assignment]


def solve_coreset(
    points: Points, totals: Totals, stated: Limits, problem: Problem, finish: Finish
) -> FlowSolution:
    """Return centres for a coreset, and an assignment that splits fewer than k of its points."""
    points, _ = points.sort_spatially()
    limits = stated.round_inward(totals.granularity)
    rng, is_free = np.random.default_rng(problem.seed), problem.centers is None
    if is_free and not problem.medoids:
        level = SampleLevel(points, limits)
        if limits.k >= LEAST_FOR_WHOLE_DEMANDS and points.width < WIDE and points.total:
            level = round_demands(level)
            totals = replace(totals, least_demand=1.0, most_demand=1.0)  # the new granularity
        found = make_basic(solve_relaxation(*level, totals, problem, rng))
        found = solve_assignment(points, recenter(found), limits, found.prices, FINE)
    else:
        found = solve_relaxation(points, limits, totals, problem, rng)
    found = finish(make_basic(found))
    return FlowSolution(found, found.cost)


def solve_rows(
    points: Points, counts: Array, totals: Totals, stated: Limits, problem: Problem, finish: Finish
) -> FlowSolution:
    """Return centres and whole labels, where each point is `counts` identical rows and these are
    all.
    """
    points, order = points.sort_spatially()
    counts = counts[order]
    limits = stated.round_inward(totals.granularity)
    if not totals.equal_demands:
        check_packable(points.demand / counts, counts, limits)
    rng, is_free = np.random.default_rng(problem.seed), problem.centers is None
    if (on_line := _find_optimum_on_line(points, counts, totals, limits, problem)) is not None:
        relaxed = assign_from_scratch(points, on_line, limits)
        best = FlowSolution(relaxed, relaxed.cost, round_to_rows(relaxed, counts))
    else:
        packer = Packer(counts, np.ones(len(points), np.bool_), totals, problem, rng, is_free)
        best = packer.make_whole(solve_relaxation(points, limits, totals, problem, rng))
    if (last := finish(best.relaxed)) is not best.relaxed:
        whole = FlowSolution(last, last.cost, round_to_rows(last, counts))
        best = whole if totals.equal_demands else replace(best, relaxed=last)
    flow = best.flow
    assert flow is not None
    if not points.weight.all():
        flow = _reassign_weightless(best.relaxed, flow, counts, problem, rng)
    return replace(best, flow=flow.renumber_items(order))


def _reassign_weightless(
    relaxed: Assignment, flow: Flow, counts: Array, problem: Problem, rng: np.random.Generator
) -> Flow:
    """Give the rows of weight 0, which cost nothing anywhere, the nearest room that is left."""
    points, limits = relaxed.points, relaxed.limits
    demand, own = points.demand / counts, np.flatnonzero(points.weight == 0)
    stays = points.weight[flow.item] > 0
    taken = np.bincount(flow.cluster, stays * flow.amount * demand[flow.item], limits.k)
    weighted = replace(points.take(own), weight=counts[own] * 1.0)
    totals = Totals.of(np.ones(counts[own].sum()), demand[own].repeat(counts[own]))
    found = Flow(np.arange(len(own)), list_nearest_arcs(weighted, relaxed.costs).sink, counts[own])
    room = limits.subtract(taken)
    if not room.hold(np.bincount(found.cluster, weighted.demand, limits.k)):
        packer = Packer(counts[own], np.ones(len(own), np.bool_), totals, problem, rng)
        try:
            split = assign_from_scratch(
                weighted, relaxed.costs, room.round_inward(totals.granularity)
            )
            whole = packer.make_whole(split).flow
            assert whole is not None
            found = whole
        except InfeasibleError:  # the first packing was not found again, so it must stand
            is_idle = ~stays & (demand[flow.item] == 0)
            cluster = found.cluster[np.searchsorted(own, flow.item).clip(max=len(own) - 1)]
            return Flow.of(flow.item, np.where(is_idle, cluster, flow.cluster), flow.amount)
    return Flow.of(
        np.append(flow.item[stays], own[found.item]),
        np.append(flow.cluster[stays], found.cluster),
        np.append(flow.amount[stays], found.amount),
    )


def restore_centers(centers: Array, points: Points, x: Matrix, problem: Problem) -> Array:
    """Return the centres in the input's units, given ones and medoids to the last bit.

    `x` has the points' rows.
    """
    if problem.centers is not None:
        return problem.centers
    if not problem.medoids:
        return points.space.restore(centers)
    keys = np.concatenate(points.map_blocks(lambda _, block: hash_rows(block)))
    order = np.argsort(keys, kind="stable")
    return to_dense(x[order[np.searchsorted(keys, hash_rows(centers), sorter=order)]])


def is_for_line(width: int, totals: Totals, problem: Problem) -> bool:
    """Return whether `line.py` may find the optimum, as far as that is known before the limits
    are.
    """
    is_free = problem.given_centers is None
    return width == 1 and problem.metric == "euclidean" and totals.equal_demands and is_free


def _find_optimum_on_line(
    points: Points, counts: Array, totals: Totals, limits: Limits, problem: Problem
) -> Costs | None:
    weights = points.weight / counts
    alike = limits.alike and np.ptp(weights) <= FINE * weights[0]
    if not (alike and is_for_line(points.width, totals, problem)):
        return None
    x = np.sort(to_dense(points.x)[:, 0].repeat(counts))
    least, most = (
        round(min(size[0] / totals.granularity, len(x))) for size in (limits.low, limits.high)
    )
    found = line.find_centers_on_line(
        x, limits.k, max(least, 1), most, problem.power, problem.medoids
    )
    return None if found is None else Costs(points.space, found[:, None])


def solve_relaxation(
    points: Points, limits: Limits, totals: Totals, problem: Problem, rng: np.random.Generator
) -> Assignment:
    """Return centres, with points free to split. The points must be in order."""
    space, given = points.space, problem.given_centers
    costs = None if given is None else Costs(space, to_dense(space.embed(given)))
    if costs is not None and problem.centers is not None:
        return assign_from_scratch(points, costs, limits)
    effort = get_effort(problem).scale_to_problem(totals.rows, limits.k, points.width)
    if costs is None and (duplicates := set_aside(points, limits, totals.granularity)):
        found = find_centers(duplicates.rest, duplicates.limits, effort, rng, problem.medoids)
        return duplicates.restore(found, points, limits)
    init = costs and change_seed_count(costs, points, limits.k, rng)
    return find_centers(points, limits, effort, rng, problem.medoids, init)
