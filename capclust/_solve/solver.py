"""The solver's door: centres for a coreset, and centres with whole labels for all rows.

centers/    searches for centres, with points free to split    ┐ each asks transport/ for the
packing/    makes the rows whole                                ┘ best flow to fixed centres
"""

from dataclasses import replace

import numpy as np

from capclust._problem.costs import Costs
from capclust._problem.limits import Limits, Totals
from capclust._problem.options import Options
from capclust._solve.centers import line
from capclust._solve.centers.lloyd import recentered
from capclust._solve.centers.piles import set_aside
from capclust._solve.centers.search import find_centers
from capclust._solve.effort import effort_of
from capclust._solve.packing.blind import check_packable
from capclust._solve.packing.shares import Shares, rounded
from capclust._solve.points import Points
from capclust._solve.transport.assignment import FINE, Assignment, solve_assignment
from capclust._solve.transport.basis import basic
from capclust._solve.transport.candidates import nearest
from capclust._solve.transport.samples import assign_from_scratch
from capclust._solve.whole import Packer, Solution
from capclust._support.arrays import Array, Matrix, dense
from capclust._support.errors import InfeasibleError
from capclust._support.hashing import hash_rows


def solve_coreset(points: Points, totals: Totals, asked: Limits, options: Options) -> Solution:
    """Centres for a coreset, and an assignment that splits fewer than k of its points."""
    points, _ = points.in_order()
    limits = asked.inward(totals.grain)
    found = basic(
        split_solution(points, limits, totals, options, np.random.default_rng(options.seed))
    )
    if options.centers is None and not options.medoids:
        found = basic(solve_assignment(points, recentered(found), limits, found.prices, FINE))
    return Solution(found, found.cost)


def solve_rows(
    points: Points, counts: Array, totals: Totals, asked: Limits, options: Options
) -> Solution:
    """Centres and whole labels, where each point is `counts` identical rows and these are all."""
    points, order = points.in_order()
    counts = counts[order]
    limits = asked.inward(totals.grain)
    if not totals.equal_demands:
        check_packable(points.demand / counts, counts, limits)
    rng, is_free = np.random.default_rng(options.seed), options.centers is None
    if (on_line := _optimum_on_line(points, counts, totals, limits, options)) is not None:
        relaxed = assign_from_scratch(points, on_line, limits)
        best = Solution(relaxed, relaxed.cost, rounded(relaxed, counts))
    else:
        packer = Packer(counts, np.ones(len(points), np.bool_), totals, options, rng, is_free)
        best = packer.whole(split_solution(points, limits, totals, options, rng))
    shares = best.shares
    assert shares is not None
    if not points.weight.all():
        shares = _reassign_weightless(best.relaxed, shares, counts, options, rng)
    return replace(best, shares=shares.renumbered(order))


def _reassign_weightless(
    relaxed: Assignment, shares: Shares, counts: Array, options: Options, rng: np.random.Generator
) -> Shares:
    """Give the rows of weight 0, which cost nothing anywhere, the nearest room that is left."""
    points, limits = relaxed.points, relaxed.limits
    demand, own = points.demand / counts, np.flatnonzero(points.weight == 0)
    stays = points.weight[shares.group] > 0
    taken = np.bincount(shares.cluster, stays * shares.count * demand[shares.group], limits.k)
    weighted = replace(points.take(own), weight=counts[own] * 1.0)
    totals = Totals.of(np.ones(counts[own].sum()), demand[own].repeat(counts[own]))
    found = Shares(np.arange(len(own)), nearest(weighted, relaxed.costs).sink, counts[own])
    room = limits.less(taken)
    if not room.hold(np.bincount(found.cluster, weighted.demand, limits.k)):
        packer = Packer(counts[own], np.ones(len(own), np.bool_), totals, options, rng)
        try:
            split = assign_from_scratch(weighted, relaxed.costs, room.inward(totals.grain))
            found = packer.whole(split).shares or found
        except InfeasibleError:  # the first packing was not found again, so it must stand
            is_idle = ~stays & (demand[shares.group] == 0)
            cluster = found.cluster[np.searchsorted(own, shares.group).clip(max=len(own) - 1)]
            return Shares.of(shares.group, np.where(is_idle, cluster, shares.cluster), shares.count)
    return Shares.of(
        np.append(shares.group[stays], own[found.group]),
        np.append(shares.cluster[stays], found.cluster),
        np.append(shares.count[stays], found.count),
    )


def centers_in_input_units(centers: Array, points: Points, x: Matrix, options: Options) -> Array:
    """Fixed centres and medoids come back to the last bit. `x` holds the rows behind `points`."""
    if options.centers is not None:
        return options.centers
    if not options.medoids:
        return points.space.restore(centers)
    keys = np.concatenate(points.blockwise(lambda _, block: hash_rows(block)))
    order = np.argsort(keys, kind="stable")
    return dense(x[order[np.searchsorted(keys, hash_rows(centers), sorter=order)]])


def is_for_line(width: int, totals: Totals, options: Options) -> bool:
    """Whether `line.py` may find the optimum, as far as that is known before the limits are."""
    is_free = options.given_centers is None
    return width == 1 and options.metric == "euclidean" and totals.equal_demands and is_free


def _optimum_on_line(
    points: Points, counts: Array, totals: Totals, limits: Limits, options: Options
) -> Costs | None:
    weights = points.weight / counts
    alike = limits.alike and np.ptp(weights) <= FINE * weights[0]
    if not (alike and is_for_line(points.width, totals, options)):
        return None
    x = np.sort(dense(points.x)[:, 0].repeat(counts))
    least, most = (round(min(size[0] / totals.grain, len(x))) for size in (limits.low, limits.high))
    found = line.centers_on_line(x, limits.k, max(least, 1), most, options.power, options.medoids)
    return None if found is None else Costs(points.space, found[:, None])


def split_solution(
    points: Points, limits: Limits, totals: Totals, options: Options, rng: np.random.Generator
) -> Assignment:
    """Centres, with points free to split. The points must be in order."""
    space, given = points.space, options.given_centers
    costs = None if given is None else Costs(space, dense(space.embed(given)))
    if costs is not None and options.centers is not None:
        return assign_from_scratch(points, costs, limits)
    effort = effort_of(options).for_problem(totals.rows, limits.k, points.width)
    if costs is None and (piles := set_aside(points, limits, totals.grain)):
        found = find_centers(piles.rest, piles.limits, effort, rng, options.medoids)
        return piles.restored(found, points, limits)
    return find_centers(points, limits, effort, rng, options.medoids, init=costs)
