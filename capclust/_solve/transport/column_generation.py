"""This module routes on short candidate lists, and adds arcs until no other can lower the cost."""

import math
from collections.abc import Callable
from itertools import count
from typing import NamedTuple, Protocol

import numpy as np

from capclust._problem.costs import Costs
from capclust._problem.limits import Limits
from capclust._solve.points import WIDE, Points
from capclust._solve.transport.arcs import Arcs, mark_lowest_of_each
from capclust._solve.transport.balance import normalize_prices
from capclust._solve.transport.candidates import Candidates, list_cheapest_arcs
from capclust._solve.transport.shortest_paths import route
from capclust._solve.transport.tags import NEVER
from capclust._support.arrays import Array

# The length of a candidate list. In a few dimensions a point seldom borders on more clusters.
WIDTH = 4
# A round adds no more arcs than this, unless that leaves fewer than WIDTH to a point. The cap
# rises after every ROUNDS_PER_CAP rounds, and lists double in length every other round.
MOST_NEW_ARCS, ROUNDS_PER_CAP = 1 << 23, 16
# For want of a few arcs, the price of a remote cluster can fall so low that a whole continent would
# rather be in it. Each of those points would then have to be sent back along a path of its own. So
# from this many clusters on, a round adds only the best arcs into each cluster.
LEAST_TO_RATION = 256
# They are at first so many times the points of a mean cluster, and grow by a factor with each
# round.
FIRST_RATION, RATION_GROWTH = 2, 1.5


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
    return k >= LEAST_TO_RATION and points.width < WIDE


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
    (arcs, unlisted), points, k, gap = candidates, source.points, limits.k, 0.0
    is_rationed = may_diverge(points, k)
    stuck = np.full(k, is_rationed)  # among so many clusters, some nearly always get stuck
    unrationed_rounds = 0
    for round_number in count():
        if stuck.any() and list_earlier is not None:
            arcs = arcs.add_arcs(np.arange(len(points)), list_earlier())
            list_earlier = None
        before = prices.copy()
        stuck = route(arcs, points, limits, prices)
        # Every cluster's price has risen by at least this, so the bound on unlisted arcs has too.
        unlisted += (prices - before)[:k].min() * points.has_demand
        if stuck.any() and list_earlier is not None:
            unrationed_rounds += 1
            continue
        least = arcs.compute_potentials(points, prices)
        ration = _choose_ration(round_number, len(points), k) if is_rationed else len(points)
        this_round = _Round(source, prices[:k], least, unrationed_rounds, ration)
        unrationed_rounds += ration >= len(points)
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
        if ration < len(points):
            unlisted[index] = best  # any of their arcs may be left out
        wider = this_round.add_best_arcs(arcs, index, extra)
        if len(wider.sink) == len(arcs.sink) and ration >= len(points):  # the rest is rounding
            gap = 0.0
            break
        arcs = wider
    return GeneratedFlow(arcs, normalize_prices(prices, limits), gap)


class _Round(NamedTuple):
    """At these `prices`, the points have the potentials `least`.

    A cluster gets `ration` new arcs. `number` counts the rounds before in which it got all.
    """

    source: ArcSource
    prices: Array
    least: Array
    number: int
    ration: int

    @property
    def points(self) -> Points:
        return self.source.points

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
        prices = np.where(stuck, NEVER, self.prices)
        exits = self.source.list_cheapest(index, prices, width).arcs
        if stuck[exits.sink].all():
            return None
        wider = self.add_best_arcs(arcs, index, exits)
        has_more = width < others or self.ration < len(points)
        return wider if len(wider.sink) > len(arcs.sink) or has_more else None

    def add_best_arcs(self, arcs: Arcs, index: Array, extra: Arcs) -> Arcs:
        """Add each cluster's ration of `extra`, which lists the points `index`."""
        if self.ration >= len(self.points):
            return arcs.add_arcs(index, extra)
        point = index[extra.point]
        reduced = self.add_prices(index, extra) - self.least[point]
        chosen = np.flatnonzero(mark_lowest_of_each(extra.sink, reduced, self.ration))
        point = point[chosen]
        start = np.append(np.flatnonzero(np.diff(point, prepend=-1)), len(point))
        rationed = Arcs(start, extra.sink[chosen], extra.cost[chosen], extra.flow[chosen])
        return arcs.add_arcs(point[start[:-1]], rationed)

    def choose_width(self, points: int) -> int:
        """Return the length of new lists.

        It grows with the rounds, so that hard cases end in few.
        """
        affordable = MOST_NEW_ARCS * (1 + self.number // ROUNDS_PER_CAP) // points
        return max(WIDTH, min(WIDTH << self.number // 2, affordable))


def _choose_ration(round_number: int, points: int, k: int) -> int:
    growth = RATION_GROWTH ** min(round_number, math.log(k, RATION_GROWTH))
    return math.ceil(FIRST_RATION * points / k * growth)
