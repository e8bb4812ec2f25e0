"""This module finds a nearly optimal flow of wide points, in a few scans of them.

Tuned prices leave a point or two for each cluster to move. Shortest paths then run on the few arcs
that are nearly tight, at their exact costs, and a scan shows which arcs were missing. For want
of one arc, prices can diverge so far that most points would rather be elsewhere. Going on from
there would take very many paths, so the flow then starts again from the tuned prices, with the
best of the missing arcs. This is column generation with a stabilising centre.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from capclust._problem.costs import Costs
from capclust._problem.limits import Limits
from capclust._solve.jit import kernel
from capclust._solve.points import Points
from capclust._solve.transport.arcs import Arcs, mark_lowest_of_each
from capclust._solve.transport.candidates import Candidates, make_arcs_between
from capclust._solve.transport.shortest_paths import route
from capclust._solve.transport.wide.shortlists import Lists, Shortlists, make_shortlists
from capclust._solve.transport.wide.tuning import TunedPrices, tune_prices
from capclust._support.arrays import Array

# Prices are tuned on a new scan, up to so many, while this share of the demand is unsettled.
UNSETTLED, MOST_TUNINGS = 0.02, 10
# An arc is nearly tight within so many bands.
TIGHT_BANDS = 1.5
# Prices have diverged if more than this share of the points, and so many to a cluster, would
# rather be elsewhere.
DIVERGED_SHARE, DIVERGED_PER_CLUSTER = 0.01, 3
# A flow that starts again has at least so many more arcs into and out of each cluster. At most it
# has this share of a cluster's points, doubled for each start.
LEAST_NEW_ARCS, NEW_ARCS_SHARE = 16, 1 / 16
# Points are read again, up to so many times, while the lists prove nothing for this share of them.
MOST_SCANS, MOST_UNPROVEN_SHARE = 20, 0.1


class WideFlow(NamedTuple):
    """`potentials` (k + 1,) are the duals of the flow on the `candidates`, which may be stuck."""

    candidates: Candidates
    potentials: Array
    nearest_cost: float


def route_wide_points(
    points: Points, costs: Costs, limits: Limits, prices: Array, tolerance: float
) -> WideFlow:
    flow = _RoutingState.from_tight_arcs(points, costs, limits, prices)
    for _ in range(MOST_SCANS):
        stuck = flow.route_on_lists()
        if stuck.any():
            flow.add_exits(stuck)
            continue
        if flow.is_proven(tolerance, MOST_UNPROVEN_SHARE):
            break
        flow.list_again()
        if flow.is_proven(tolerance, 0):
            break
        flow.restart_if_diverged()
    candidates = Candidates(flow.arcs, flow.bound_unlisted())
    return WideFlow(candidates, flow.potentials, float(flow.shortlists.lists.nearest @ points.mass))


def _tune_until_settled(
    points: Points, costs: Costs, limits: Limits, prices: Array
) -> tuple[Shortlists, TunedPrices]:
    bands = None
    for _ in range(MOST_TUNINGS):
        shortlists = None  # two sets of lists would be the peak of memory
        shortlists = make_shortlists(points, costs, prices)
        found = tune_prices(points, shortlists, limits, bands)
        prices, bands = found.prices, found.bands
        if found.unsettled <= UNSETTLED:
            break
    assert shortlists
    return shortlists, found


@dataclass
class _RoutingState:
    """`start` are the tuned prices, and an arc is nearly tight within `near` (k,)."""

    points: Points
    costs: Costs
    limits: Limits
    shortlists: Shortlists
    start: Array
    near: Array
    arcs: Arcs
    potentials: Array
    restarts: int = 0

    @classmethod
    def from_tight_arcs(
        cls, points: Points, costs: Costs, limits: Limits, prices: Array
    ) -> "_RoutingState":
        shortlists, tuning = _tune_until_settled(points, costs, limits, prices)
        start, near = tuning.prices, TIGHT_BANDS * tuning.bands
        none = np.zeros(len(points) + 1, np.int64), np.zeros(0, np.int32)
        wanted = _find_missing_arcs(shortlists.lists, *none, points.has_demand, start, near).tight
        arcs = _make_listed_arcs(points, costs, shortlists.lists, wanted)[1]
        return cls(points, costs, limits, shortlists, start, near, arcs, np.append(start, 0.0))

    @property
    def prices(self) -> Array:
        return self.potentials[:-1]

    def route_on_lists(self) -> Array:
        """Route, and add listed arcs while a few points lack some. Returns the stuck clusters."""
        while not (stuck := route(self.arcs, self.points, self.limits, self.potentials)).any():
            wanted, bound = self._find_missing()
            lacking = np.count_nonzero(
                bound < self.arcs.compute_potentials(self.points, self.prices)
            )
            if not lacking:
                break
            self.arcs = self.arcs.add_arcs(
                *_make_listed_arcs(self.points, self.costs, self.shortlists.lists, wanted)
            )
        return stuck

    def add_exits(self, stuck: Array) -> None:
        """Start again, with the cheapest arcs from the stuck clusters to the others."""
        points, arcs, start, others = self.points, self.arcs, self.start, np.flatnonzero(~stuck)
        if not len(others):
            return
        own = arcs.find_largest()
        point = np.flatnonzero(stuck[arcs.sink[own]] & points.has_demand)
        if not len(point):
            return
        is_few = 2 * len(point) < len(points)  # or else a copy of them would be too large
        costs, rows = self.costs.select_clusters(others), slice(None) if is_few else point
        lists = make_shortlists(
            points.take(point) if is_few else points, costs, start[others], 1
        ).lists
        own, sink = own[point], others[lists.sink[rows, 0]].astype(np.int32)
        extra = lists.cost[rows, 0] + start[sink] - arcs.cost[own] - start[arcs.sink[own]]
        self._restart(point, arcs.sink[own], sink, extra)

    def list_again(self) -> None:
        del self.shortlists  # two sets of lists would be the peak of memory
        self.shortlists = make_shortlists(self.points, self.costs, self.prices)

    def restart_if_diverged(self) -> None:
        lists, arcs, prices = self.shortlists.lists, self.arcs, self.prices
        best = lists.cost[:, 0] + prices[lists.sink[:, 0]] * self.points.has_demand
        extra = best - arcs.compute_potentials(self.points, prices)
        point = np.flatnonzero(extra < -lists.error)
        if len(point) > max(
            DIVERGED_PER_CLUSTER * self.limits.k, DIVERGED_SHARE * len(self.points)
        ):
            own = arcs.sink[arcs.find_largest()[point]]
            self._restart(point, own, lists.sink[point, 0], extra[point])

    def bound_unlisted(self) -> Array:
        """Return a bound on the cost + price of all arcs that the flow lacks, with the shape
        (n,).
        """
        beyond_lists = self.shortlists.bound_unlisted(self.prices, self.points.has_demand)
        return np.minimum(self._find_missing().bound, beyond_lists)

    def is_proven(self, tolerance: float, share: float) -> bool:
        """Return whether the flow is optimal within the tolerance, or but for this share of the
        points.
        """
        least = self.arcs.compute_potentials(self.points, self.prices)
        doubt = np.maximum(least - self.bound_unlisted(), 0) * self.points.mass
        is_near = doubt.sum() <= tolerance * self.arcs.total_cost
        return bool(is_near or np.count_nonzero(doubt) <= share * len(doubt))

    def _restart(self, point: Array, own: Array, sink: Array, extra: Array) -> None:
        self.restarts += 1
        usual = max(LEAST_NEW_ARCS, int(NEW_ARCS_SHARE * len(self.points) / self.limits.k))
        # Every cluster at either end gets some, and those at the end with few clusters many.
        new = mark_lowest_of_each(sink, extra, usual << self.restarts)
        new &= mark_lowest_of_each(own, extra, usual << self.restarts)
        for end in (own, sink):
            new |= mark_lowest_of_each(end, extra, LEAST_NEW_ARCS)
        self.arcs = self.arcs.add_arcs(
            *make_arcs_between(self.points, self.costs, point[new], sink[new])
        )
        self.potentials = np.append(self.start, 0.0)

    def _find_missing(self) -> "_MissingArcs":
        arcs, has_demand = self.arcs, self.points.has_demand
        return _find_missing_arcs(
            self.shortlists.lists, arcs.start, arcs.sink, has_demand, self.prices, self.near
        )


def _make_listed_arcs(
    points: Points, costs: Costs, lists: Lists, wanted: Array
) -> tuple[Array, Arcs]:
    at = np.flatnonzero(wanted)
    return make_arcs_between(points, costs, at // wanted.shape[1], lists.sink.ravel()[at])


class _MissingArcs(NamedTuple):
    """Of the listed arcs that the flow lacks: a mask of those nearly tight, and a bound on all."""

    tight: Array
    bound: Array


@kernel
def _find_missing_arcs(
    lists: Lists, start: Array, sink: Array, has_demand: Array, prices: Array, near: Array
) -> _MissingArcs:
    n, width = lists.sink.shape
    tight, bound = np.zeros((n, width), np.bool_), np.full(n, np.inf)
    listed, cost, error, values = lists.sink, lists.cost, lists.error, np.empty(width)
    for i in range(n):
        best = 0
        for place in range(width):
            values[place] = cost[i, place] + has_demand[i] * prices[listed[i, place]]
            best = place if values[place] < values[best] else best
        for place in range(width):
            j, is_missing = listed[i, place], True
            for arc in range(start[i], start[i + 1]):
                is_missing &= sink[arc] != j
            if is_missing:
                margin = 2 * error[i] + has_demand[i] * min(near[listed[i, best]], near[j])
                tight[i, place] = values[place] <= values[best] + margin
                bound[i] = min(bound[i], values[place] - error[i])
    return _MissingArcs(tight, bound)
