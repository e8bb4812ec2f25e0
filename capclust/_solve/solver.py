"""The solver's door: centres for a coreset, and centres with whole labels for all rows.

centers/    searches for centres, with points free to split    ┐ each asks transport/ for the
packing/    makes the rows whole                                ┘ best flow to fixed centres
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from capclust._problem.costs import Costs
from capclust._problem.limits import Limits, Totals
from capclust._problem.options import Options
from capclust._solve.centers.lloyd import recentered
from capclust._solve.centers.polish import polish
from capclust._solve.centers.search import find_centers
from capclust._solve.centers.seeding import balanced_seeds, spread_seeds
from capclust._solve.effort import Effort, effort_of
from capclust._solve.packing.blind import check_packable
from capclust._solve.packing.rounding import TINY, pack
from capclust._solve.packing.shares import Shares, bundled, rounded
from capclust._solve.points import Points
from capclust._solve.transport.assignment import FINE, Assignment, solve_assignment
from capclust._solve.transport.basis import basic
from capclust._solve.transport.candidates import labelled
from capclust._solve.transport.prices import decisive_prices
from capclust._solve.transport.samples import assign_from_scratch
from capclust._support.arrays import Array, Matrix, dense
from capclust._support.errors import InfeasibleError
from capclust._support.hashing import hash_rows

# A tiny problem is also packed from this many seedings for each start of its effort, up to a bound.
SEEDINGS_PER_START, MOST_SEEDINGS = 3, 96


@dataclass(frozen=True, eq=False)
class Solution:
    """The best split assignment to some centres; and whole `shares`, if the points were all rows.

    `cost` is that of the shares if there are any.
    """

    relaxed: Assignment
    cost: float
    shares: Shares | None = None

    @cached_property
    def lower_bound(self) -> float:
        return min(self.relaxed.lower_bound, self.cost)


@dataclass(frozen=True, eq=False)
class Packer:
    """Makes split assignments of some points whole.

    Each point is `counts` rows. It may be divided among clusters only if it is `divisible`, which
    says that those rows are identical. With `move_centers`, centres follow the whole labels.
    """

    counts: Array
    divisible: Array
    totals: Totals
    options: Options
    rng: np.random.Generator
    move_centers: bool = False

    def whole(self, relaxed: Assignment, quick: bool = False) -> Solution:
        """Raises `InfeasibleError` if the rows were not fitted within the limits."""
        if self.totals.equal_demands:
            return Solution(relaxed, relaxed.cost, rounded(relaxed, self.counts))
        steps = 0 if quick else effort_of(self.options).steps_for(self.totals.rows)
        parts, group, count = bundled(relaxed, self.counts, self.divisible)
        complete = bool((count[parts.points.priced] == 1).all())
        labels = pack(basic(parts), steps, self.rng, complete, quick)
        if self.move_centers:
            _, costs, labels = polish(parts, labels, steps, self.rng, self.options.medoids)
            relaxed = solve_assignment(relaxed.points, costs, relaxed.limits, relaxed.prices)
        cost = labelled(parts.points, relaxed.costs, labels).total_cost
        return Solution(relaxed, cost, Shares.of(group, labels, count))


def solve_coreset(points: Points, totals: Totals, asked: Limits, options: Options) -> Solution:
    """Centres for a coreset, and an assignment that splits fewer than k of its points."""
    points, _ = points.in_order()
    limits = asked.inward(totals.grain)
    effort = effort_of(options).for_coreset_of(totals.rows)
    found = basic(_relaxed(points, limits, effort, options, np.random.default_rng(options.seed)))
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
    packer = Packer(counts, np.ones(len(points), np.bool_), totals, options, rng, is_free)
    best = packer.whole(_relaxed(points, limits, effort_of(options), options, rng))
    if (
        options.given_centers is None
        and not totals.equal_demands
        and totals.rows * limits.k <= TINY
    ):
        best = _best_of_seedings(best, packer)
    assert best.shares is not None
    return replace(best, shares=best.shares.renumbered(order))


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
    points: Points, limits: Limits, effort: Effort, options: Options, rng: np.random.Generator
) -> Assignment:
    space, given = points.space, options.given_centers
    costs = None if given is None else Costs(space, dense(space.embed(given)))
    if costs is not None and options.centers is not None:
        return assign_from_scratch(points, costs, limits)
    return find_centers(points, limits, effort, rng, options.medoids, init=costs)


def _best_of_seedings(best: Solution, packer: Packer) -> Solution:
    """Split rows lead every start to the same centres, but whole ones may suit others better."""
    points, limits, options = best.relaxed.points, best.relaxed.limits, packer.options
    for turn in range(min(SEEDINGS_PER_START * effort_of(options).starts, MOST_SEEDINGS)):
        seeds = spread_seeds if options.medoids or turn % 2 else balanced_seeds
        costs = seeds(points, limits.k, packer.rng)
        with suppress(InfeasibleError):
            relaxed = solve_assignment(points, costs, limits, np.zeros(limits.k))
            quick = packer.whole(relaxed, quick=True)
            if quick.cost < best.cost * (1 - FINE):
                prices = decisive_prices(quick.relaxed)
                again = packer.whole(solve_assignment(points, quick.relaxed.costs, limits, prices))
                best = min(quick, again, key=lambda solution: solution.cost)
    return best
