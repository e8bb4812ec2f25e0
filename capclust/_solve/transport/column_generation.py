"""This module routes on short candidate lists, and adds arcs until no other can lower the cost."""

import math
from collections.abc import Callable
from itertools import count
from typing import NamedTuple, Protocol

import numpy as np

from capclust._problem.costs import Costs
from capclust._problem.limits import Limits
from capclust._problem.memory import WIDE
from capclust._solve.points import Points
from capclust._solve.transport.arcs import Arcs, mark_lowest_of_each
from capclust._solve.transport.balance import normalize_prices
from capclust._solve.transport.candidates import Candidates, list_cheapest_arcs
from capclust._solve.transport.overflow import raise_overflowing_prices
from capclust._solve.transport.shortest_paths import route
from capclust._solve.transport.tags import HUGE_COST
from capclust._support.arrays import Array

# The length of a candidate list. In a few dimensions a point seldom borders on more clusters.
WIDTH = 4
# A round adds no more arcs than this, unless that leaves fewer than WIDTH to a point. That
# rises after every ROUNDS_PER_RISE rounds, and lists double in length every other round.
MOST_NEW_ARCS, ROUNDS_PER_RISE = 1 << 23, 16
# For want of a few arcs, the price of a remote cluster can fall so low that very many points would
# rather be in it. Each of those points would then have to be sent back along a path of its own. So
# from this many clusters on, a round adds only the best few arcs into each cluster.
MANY_CLUSTERS = 256
# That cap is at first this share of the points of a mean cluster, and grows by a factor each round.
FIRST_CAP, CAP_GROWTH = 0.5, 1.5


class ArcSource(Protocol):
    """This knows what all arcs cost, and lists the few that are asked for."""

    @property
    def points(self) -> Points: ...

    def list_cheapest(self, index: Array, prices: Array, width: int) -> Candidates:
        """Return about `width` arcs for each of the points `index`, its cheapest among them.

        A point has no arc to a cluster that it may not join.
        """


class DistanceArcs(NamedTuple):
    """Every point may join every cluster, at the cost of its distance."""

    points: Points
    costs: Costs

    def list_cheapest(self, index: Array, prices: Array, width: int) -> Candidates:
        return list_cheapest_arcs(self.points.take(index), self.costs, prices, width)


class GeneratedFlow(NamedTuple):
    """`gap` is what the arcs that were left out could still save at these `prices` (k,)."""

    arcs: Arcs
    prices: Array
    gap: float


def may_diverge(points: Points, k: int) -> bool:
    """Return whether prices that are found on short lists alone may be far from the true ones."""
    return k >= MANY_CLUSTERS and points.width < WIDE


def generate_columns(
    source: ArcSource,
    limits: Limits,
    candidates: Candidates,
    prices: Array,
    tolerance: float,
    list_earlier: Callable[[], Arcs] | None = None,
) -> GeneratedFlow:
    """Solve from the `prices` (k + 1,), until what can be saved is below `tolerance` × cost.

    `list_earlier` returns arcs that once carried a flow within the limits. If the limits cannot
    hold on any arcs, the flow that is returned breaks them.
    """
    (arcs, unlisted), points, k = candidates, source.points, limits.k
    has_many = may_diverge(points, k)
    stuck = np.full(k, has_many)  # among so many clusters, some nearly always get stuck
    for number in count():
        if stuck.any() and list_earlier is not None:
            arcs = arcs.add_arcs(np.arange(len(points)), list_earlier())
            list_earlier = None
        before = prices.copy()
        if has_many:
            raise_overflowing_prices(arcs, points, limits.high, prices)
        stuck = route(arcs, points, limits, prices)
        # Every cluster's price has risen by at least this, so the bound on unlisted arcs has too.
        unlisted += (prices - before)[:k].min() * points.has_demand
        if stuck.any() and list_earlier is not None:
            continue
        least = arcs.compute_potentials(points, prices)
        this_round = _Round(source, prices[:k], least, number)
        if stuck.any() and (wider := this_round.add_exits(arcs, stuck)):
            arcs = wider
            continue
        index = np.flatnonzero(least > unlisted)
        gap = float((least - unlisted)[index] @ points.mass[index])
        if gap <= tolerance * arcs.total_cost:
            break
        width = this_round.choose_width(len(index))
        extra, unlisted[index] = source.list_cheapest(index, prices[:k], width)
        best = np.minimum.reduceat(this_round.add_prices(index, extra), extra.start[:-1])
        gap = float(np.maximum(least[index] - best, 0) @ points.mass[index])
        if gap <= tolerance * arcs.total_cost:
            break
        wider = this_round.add_best_arcs(arcs, index, extra)
        if this_round.is_capped:
            unlisted[index] = best  # any of their arcs may have been left out
        elif len(wider.sink) == len(arcs.sink):  # the rest is rounding
            gap = 0.0
            break
        arcs = wider
    return GeneratedFlow(arcs, normalize_prices(prices, limits), gap)


class _Round(NamedTuple):
    """This adds the arcs of one round. At its `prices`, the points have the potentials `least`."""

    source: ArcSource
    prices: Array
    least: Array
    number: int

    @property
    def points(self) -> Points:
        return self.source.points

    @property
    def capped_rounds(self) -> int:
        """The number of rounds before the cap on a cluster's new arcs would pass all points."""
        k = len(self.prices)
        return math.ceil(math.log(k / FIRST_CAP, CAP_GROWTH)) if may_diverge(self.points, k) else 0

    @property
    def is_capped(self) -> bool:
        return self.number < self.capped_rounds

    def add_prices(self, index: Array, extra: Arcs) -> Array:
        """Return the cost + price of each arc of `extra`, which lists the points `index`."""
        return extra.cost + self.prices[extra.sink] * self.points.has_demand[index][extra.point]

    def add_exits(self, arcs: Arcs, stuck: Array) -> Arcs | None:
        """Add arcs out of the clusters whose excess is stuck. Return None if all are listed."""
        points, others = self.points, int((~stuck).sum())
        carried = arcs.point[stuck[arcs.sink] & (arcs.flow > 0)]
        index = np.flatnonzero(np.bincount(carried[points.has_demand[carried]]))
        if not len(index) or not others:
            return None
        width = min(self.choose_width(len(index)), others)
        prices = np.where(stuck, HUGE_COST, self.prices)
        exits = self.source.list_cheapest(index, prices, width).arcs
        if stuck[exits.sink].all():
            return None
        wider = self.add_best_arcs(arcs, index, exits)
        has_more = width < others or self.is_capped
        return wider if len(wider.sink) > len(arcs.sink) or has_more else None

    def add_best_arcs(self, arcs: Arcs, index: Array, extra: Arcs) -> Arcs:
        """Add the arcs of `extra`, which lists the points `index`, up to each cluster's cap."""
        if not self.is_capped:
            return arcs.add_arcs(index, extra)
        point = index[extra.point]
        reduced = self.add_prices(index, extra) - self.least[point]
        cap = math.ceil(FIRST_CAP * len(self.points) / len(self.prices) * CAP_GROWTH**self.number)
        chosen = np.flatnonzero(mark_lowest_of_each(extra.sink, reduced, cap))
        point = point[chosen]
        start = np.append(np.flatnonzero(np.diff(point, prepend=-1)), len(point))
        best = Arcs(start, extra.sink[chosen], extra.cost[chosen], extra.flow[chosen])
        return arcs.add_arcs(point[start[:-1]], best)

    def choose_width(self, points: int) -> int:
        """Return the length of new lists.

        It grows with the rounds, so that hard cases end in few.
        """
        rounds = max(self.number - self.capped_rounds, 0)
        affordable = MOST_NEW_ARCS * (1 + rounds // ROUNDS_PER_RISE) // points
        return max(WIDTH, min(WIDTH << rounds // 2, affordable))
