"""The solver's door: centres for a coreset, and centres with whole labels for all rows."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from capclust._problem.limits import Limits, Totals, check_enough_rows
from capclust._problem.options import Options
from capclust._solve.centers.lloyd import recentered
from capclust._solve.centers.polish import polish
from capclust._solve.centers.search import find_centers
from capclust._solve.centers.seeding import seeds
from capclust._solve.effort import EFFORTS
from capclust._solve.packing.rounding import TINY, check_packable, pack
from capclust._solve.packing.shares import Shares, bundled, rounded
from capclust._solve.points import Points
from capclust._solve.transport.arcs import labelled
from capclust._solve.transport.assignment import Assignment, solve_assignment
from capclust._solve.transport.basis import basic
from capclust._solve.transport.prices import decisive_prices
from capclust._solve.transport.samples import assign_from_scratch
from capclust._support.arrays import Array, Matrix, dense
from capclust._support.errors import InfeasibleError
from capclust._support.hashing import hash_rows


@dataclass(frozen=True, eq=False)
class Solution:
    """Whole labels with their cost, prices that reproduce them, and the split optimum below."""

    relaxed: Assignment
    prices: Array
    shares: Shares
    cost: float

    @property
    def centers(self) -> Array:
        return self.relaxed.centers

    @cached_property
    def lower_bound(self) -> float:
        return min(self.relaxed.lower_bound, self.cost)


def solve_coreset(points: Points, limits: Limits, rows: int, options: Options) -> Assignment:
    """Centres for a coreset of so many `rows`, and an assignment that splits below k points."""
    points = points.in_order()[0]
    found = basic(_relaxed(points, limits, rows, options, np.random.default_rng(options.seed)))
    if options.centers is not None or options.medoids:
        return found
    return basic(solve_assignment(points, recentered(found), limits, found.prices, 1e-9))


def solve_rows(
    points: Points, counts: Array, totals: Totals, asked: Limits, options: Options
) -> Solution:
    """Centres and whole labels, where each point is `counts` identical rows and these are all."""
    if options.centers is None:
        check_enough_rows(totals.rows, asked.k)
    rng, (points, order) = np.random.default_rng(options.seed), points.in_order()
    counts, limits = counts[order], asked.inward(totals.grain)
    if not totals.equal_demands:
        check_packable(points, counts, limits)
    free, divisible = options.centers is None, np.ones(len(points), np.bool_)
    whole = partial(
        make_whole,
        counts=counts,
        divisible=divisible,
        totals=totals,
        options=options,
        rng=rng,
        move_centers=free,
    )
    best = whole(_relaxed(points, limits, 0, options, rng))
    if free and options.init is None and not totals.equal_demands and totals.rows * asked.k <= TINY:
        # Split rows lead every start to the same centres, but whole ones may suit others better.
        for turn in range(3 * min(EFFORTS[options.effort].starts, 32)):
            centers = seeds(points, asked.k, rng, balanced=not options.medoids and turn % 2 == 0)
            with suppress(InfeasibleError):
                other = whole(
                    solve_assignment(points, centers, limits, np.zeros(asked.k)), quick=True
                )
                if other.cost < best.cost * (1 - 1e-9):
                    again = whole(solve_assignment(points, other.centers, limits, other.prices))
                    best = min(other, again, key=lambda solution: solution.cost)
    return replace(best, shares=best.shares.renumbered(order))


def make_whole(
    relaxed: Assignment,
    counts: Array,
    divisible: Array,
    totals: Totals,
    options: Options,
    rng: np.random.Generator,
    move_centers: bool = False,
    quick: bool = False,
) -> Solution:
    """Whole rows within the limits. Only `divisible` groups, of identical rows, may be divided."""
    if totals.equal_demands:
        shares, cost = rounded(relaxed, counts), relaxed.cost
    else:
        # A small problem needs fewer steps.
        steps = 0 if quick else EFFORTS[options.effort].anneal_work * min(totals.rows / 150, 1) ** 2
        parts, group, count = bundled(relaxed, counts, divisible)
        complete = bool((count[parts.points.priced] == 1).all())
        labels = pack(basic(parts), steps, rng, complete, quick)
        if move_centers:
            centers, labels = polish(parts, labels, steps, rng, options.medoids)
            relaxed = solve_assignment(relaxed.points, centers, relaxed.limits, relaxed.prices)
        shares = Shares.of(group, labels, count)
        cost = labelled(parts.points, relaxed.centers, labels).total_cost
    return Solution(relaxed, decisive_prices(relaxed), shares, cost)


def centers_in_input_units(centers: Array, points: Points, x: Matrix, options: Options) -> Array:
    """Fixed centres and medoids come back to the last bit. `x` holds the rows behind `points`."""
    if options.centers is not None:
        return options.centers
    if not options.medoids:
        return points.space.restore(centers)
    keys = np.concatenate(points.blockwise(lambda _, block: hash_rows(block)))
    order = np.argsort(keys, kind="stable")
    return dense(x[order[np.searchsorted(keys, hash_rows(centers), sorter=order)]])


def _relaxed(
    points: Points, limits: Limits, rows: int, options: Options, rng: np.random.Generator
) -> Assignment:
    if options.centers is not None:
        return assign_from_scratch(points, dense(points.space.embed(options.centers)), limits)
    init = None if options.init is None else points.space.embed(options.init)
    return find_centers(
        points, limits, EFFORTS[options.effort].for_rows(rows), rng, options.medoids, init
    )
