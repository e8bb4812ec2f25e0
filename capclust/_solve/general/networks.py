"""These are the flow problems of the general backend. Each is an `ArcSource`."""

from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from capclust._problem.blocks import BLOCK_VALUES
from capclust._problem.cost_model import CostModel, Ranking
from capclust._problem.costs import Costs
from capclust._problem.items import Items
from capclust._problem.limits import Limits
from capclust._problem.memory import WIDE
from capclust._problem.rows import NONE
from capclust._solve.flow import Flow
from capclust._solve.general.subproblems import find_least_columns
from capclust._solve.order import sort_spatially
from capclust._solve.points import Points
from capclust._solve.transport.arcs import Arcs
from capclust._solve.transport.balance import TIE
from capclust._solve.transport.candidates import Candidates, list_cheapest_arcs
from capclust._support.arrays import Array, split_rows


class NetworkSolution(NamedTuple):
    """A network's solution, in the terms of the general assignment. `prices` are (k + 1, M)."""

    flow: Flow
    ranking: Ranking
    prices: Array


@dataclass(frozen=True, eq=False)
class ClusterNetwork:
    """Each item is a point, and each cluster a sink. Cluster k takes the unserved rows.

    Point i is the item `order[i]`, so that neighbours in space are neighbours in the list.
    """

    items: Items
    order: Array
    cost_model: CostModel
    limits: Limits

    @classmethod
    def of(cls, items: Items, cost_model: CostModel, limits: Limits) -> "ClusterNetwork":
        is_narrow = not cost_model.is_table and items.x.shape[1] < WIDE
        order = (
            sort_spatially(items.x.__getitem__, items.x.shape)
            if is_narrow
            else np.arange(len(items))
        )
        return cls(items, order, cost_model, limits)

    @cached_property
    def points(self) -> Points:
        items, order = self.items, self.order
        weight, demand = items.weight * items.count, items.demands[:, 0] * items.count
        return Points(items.x[order], weight[order], demand[order], self.cost_model.space)

    def to_sink_prices(self, prices: Array) -> Array:
        return prices[:, 0]

    def list_cheapest(self, index: Array, prices: Array, width: int) -> Candidates:
        """List by distance first, and look at all clusters only where that proves nothing."""
        width = min(width, self.cost_model.k)
        if self.cost_model.is_table:
            sink, unlisted = self._search_all_clusters(index, prices, width)
            return Candidates(_keep_allowed(sink, self._compute_costs(index, sink)), unlisted)
        sink, unlisted = self._search_by_distance(index, prices, width)
        cost = self._compute_costs(index, sink)
        values = cost + prices[sink] * self.points.has_demand[index, None]
        if len(unsure := np.flatnonzero(reduce(np.minimum, values.T) > unlisted)):
            sink[unsure, :width], unlisted[unsure] = self._search_all_clusters(
                index[unsure], prices, width
            )
            cost[unsure] = self._compute_costs(index[unsure], sink[unsure])
        return Candidates(_keep_allowed(sink, cost), unlisted)

    def list_arcs_of(self, flow: Flow) -> Arcs:
        """Return those arcs of a flow that are allowed, empty and at the present costs."""
        point, cluster, _ = flow.renumber_items(self._places)
        cost = self._compute_costs(point, cluster[:, None]).ravel()
        point, cluster, cost = (column[cost < np.inf] for column in (point, cluster, cost))
        start = np.searchsorted(point, np.arange(len(self.points) + 1))
        return Arcs(start, cluster.astype(np.int32), cost, np.zeros(len(cost)))

    def read_solution(self, arcs: Arcs, prices: Array) -> NetworkSolution:
        flow = self.read_flow(arcs, arcs.sink)
        return NetworkSolution(flow, self.read_ranking(arcs, prices, arcs.sink), prices[:, None])

    def read_flow(self, arcs: Arcs, cluster: Array) -> Flow:
        """Return the flow of rows, given each arc's `cluster`."""
        used = np.flatnonzero(arcs.flow > 0)
        item = self.order[arcs.point[used]]
        amount = arcs.flow[used] / self.points.mass[arcs.point[used]] * self.items.count[item]
        return Flow.of(item, cluster[used].astype(np.intp), amount)

    def read_ranking(self, arcs: Arcs, prices: Array, cluster: Array) -> Ranking:
        """Rank the listed clusters by what one row of each item pays in them."""
        points, firsts = self.points, arcs.start[:-1]
        reduced = arcs.compute_reduced_costs(points, prices)
        tight = np.flatnonzero(reduced <= np.minimum.reduceat(reduced, firsts)[arcs.point])
        best = tight[np.searchsorted(tight, firsts)]
        reduced[best] = np.inf
        least = arcs.compute_potentials(points, prices) / self._rows_per_mass
        gap = np.minimum.reduceat(reduced, firsts) / self._rows_per_mass
        return Ranking(
            *(column[self._places] for column in (cluster[best].astype(np.intp), least, gap))
        )

    def _search_by_distance(self, index: Array, prices: Array, width: int) -> tuple[Array, Array]:
        """Return clusters (n, width or more), and a bound on the cost + price of all others.

        Conditions only add to the cost of distance. So those that are cheapest without them are
        listed, with the row's own cluster and that of the unserved.
        """
        model, items, points = self.cost_model, self.items, self.points.take(index)
        arcs, unlisted = list_cheapest_arcs(
            points, Costs(model.space, model.centers), prices[:-1], width
        )
        columns = [arcs.sink.reshape(len(index), width)]
        if model.unserved_cost < np.inf:
            columns.append(np.full((len(index), 1), model.k, np.int32))
        if items.has_numbered_clusters:
            own = items.anchor_cluster[self.order[index]]
            columns.append(np.where(own < model.k, own, NONE).astype(np.int32)[:, None])
            unlisted += model.move_cost * points.rate * (own > NONE)
            unlisted[items.pinned[self.order[index]] > NONE] = np.inf
        return np.hstack(columns), unlisted

    def _search_all_clusters(self, index: Array, prices: Array, width: int) -> tuple[Array, Array]:
        """Return the cheapest clusters (n, width), and the cost + price of the next."""
        sink, unlisted = np.empty((len(index), width), np.int32), np.empty(len(index))
        for rows in split_rows(len(index), len(prices), BLOCK_VALUES):
            some = index[rows]
            values = self.cost_model.compute_table(self.items[self.order[some]])
            values *= self._rows_per_mass[some, None]
            values += self.points.has_demand[some, None] * prices
            sink[rows] = find_least_columns(values, width)
            np.put_along_axis(values, sink[rows], np.inf, axis=1)
            unlisted[rows] = values.min(axis=1)
        return sink, unlisted

    def _compute_costs(self, index: Array, sink: Array) -> Array:
        """Return the costs (n, m) of arcs to these clusters: infinite for NONE and for repeats."""
        item = self.order[index].repeat(sink.shape[1])
        cost = self.cost_model.compute_arc_costs(self.items, item, sink.ravel().clip(0))
        cost = cost.reshape(sink.shape) * self._rows_per_mass[index, None]
        for place in range(max(sink.shape[1] - 2, 0), sink.shape[1]):  # only these can be either
            for other in (NONE, *sink.T[:place]):
                cost[sink[:, place] == other, place] = np.inf
        return cost

    @cached_property
    def _rows_per_mass(self) -> Array:
        return self.items.count[self.order] / self.points.mass

    @cached_property
    def _places(self) -> Array:
        """Each item's point."""
        places = np.empty_like(self.order)
        places[self.order] = np.arange(len(places))
        return places


@dataclass(frozen=True, eq=False)
class StrataNetwork:
    """Each cluster has a sink for each of the S categories, and one more for its whole size.

    A category's sink must take exactly its maximum. What the rows leave of that comes from a
    *spare* point, whose supply is the room between the minimum and the maximum. The rest of that
    supply is the room that the rows have used, and goes to the sink for the cluster's size.

    Sink s × (k + 1) + j is for category s in cluster j, and s = S is for the size. The spare points
    follow the items' points, and `spare` has their categories' sinks.
    """

    plain: ClusterNetwork
    limits: Limits
    points: Points
    spare: Array

    @classmethod
    def of(cls, plain: ClusterNetwork, categories: list[Limits]) -> "StrataNetwork | None":
        """Return the network, or None if the minima pass a maximum. `categories` count rows."""
        items, rows = plain.items, plain.points
        most = np.bincount(items.stratum, items.count, len(categories))[:, None]
        low = items.demands[0, 0] * np.array([one.low for one in categories])
        high = np.maximum(
            items.demands[0, 0] * np.minimum([one.high for one in categories], most), low
        )
        rounding = TIE * rows.total
        if (low.sum(axis=0) > plain.limits.high + rounding).any():
            return None
        size_low, size_high = (
            (side - low.sum(axis=0)).clip(0) for side in (plain.limits.low, plain.limits.high)
        )
        room = (high - low).ravel()
        spare = np.flatnonzero(room > 0)
        # Column generation asks only for the width of the points' places.
        places = np.broadcast_to(0.0, (len(rows) + len(spare), rows.width))
        points = Points(
            places,
            np.append(rows.weight, np.zeros(len(spare))),
            np.append(rows.demand, room[spare]),
            rows.space,
        )
        return cls(
            plain, Limits(np.append(high, size_low), np.append(high, size_high)), points, spare
        )

    def to_sink_prices(self, prices: Array) -> Array:
        by_category = prices[:, 1:].T / self.plain.items.demands[0, 0] + prices[:, 0]
        return np.append(by_category, prices[:, 0])

    def list_cheapest(self, index: Array, prices: Array, width: int) -> Candidates:
        own, unlisted = index[index < len(self._stratum)], np.full(len(index), np.inf)
        order = np.argsort(self._stratum[own], kind="stable")
        strata, starts = np.unique(self._stratum[own[order]], return_index=True)
        parts = []
        for stratum, members in zip(strata, np.split(order, starts[1:]), strict=False):
            first = int(stratum) * self._clusters
            arcs, unlisted[members] = self.plain.list_cheapest(
                own[members], prices[first : first + self._clusters], width
            )
            parts.append((members[arcs.point], arcs.sink + first, arcs.cost))
        point = np.arange(len(own), len(index)).repeat(2)
        parts.append((point, self._list_spare_sinks(index[len(own) :]), np.zeros(len(point))))
        point, sink, cost = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(point, kind="stable")
        start = np.append(0, np.cumsum(np.bincount(point, minlength=len(index))))
        return Candidates(Arcs(start, sink[order], cost[order], np.zeros(len(sink))), unlisted)

    def list_arcs_of(self, flow: Flow) -> Arcs:
        arcs = self.plain.list_arcs_of(flow)
        sink = arcs.sink + (self._stratum[arcs.point] * self._clusters).astype(np.int32)
        start = np.pad(arcs.start, (0, len(self.spare)), "edge")
        return Arcs(start, sink, arcs.cost, arcs.flow)

    def read_solution(self, arcs: Arcs, prices: Array) -> NetworkSolution:
        start = arcs.start[: len(self._stratum) + 1]
        own = Arcs(start, *(column[: start[-1]] for column in (arcs.sink, arcs.cost, arcs.flow)))
        cluster = own.sink % self._clusters
        *by_category, by_size = prices.reshape(-1, self._clusters)
        by_category = (np.array(by_category) - by_size) * self.plain.items.demands[0, 0]
        return NetworkSolution(
            self.plain.read_flow(own, cluster),
            self.plain.read_ranking(own, prices, cluster),
            np.column_stack([by_size, by_category.T]),
        )

    def _list_spare_sinks(self, index: Array) -> Array:
        """Return the two sinks of each of these spare points."""
        sink = self.spare[index - len(self._stratum)]
        size_sink = self.limits.k - self._clusters + sink % self._clusters
        return np.column_stack([sink, size_sink]).ravel().astype(np.int32)

    @property
    def _clusters(self) -> int:
        return self.plain.limits.k

    @cached_property
    def _stratum(self) -> Array:
        return self.plain.items.stratum[self.plain.order]


def _keep_allowed(sink: Array, cost: Array) -> Arcs:
    """Return the arcs of finite cost, from tables with a row for each point."""
    allowed = np.flatnonzero(cost < np.inf)
    start = np.append(0, np.cumsum(np.bincount(allowed // sink.shape[1], minlength=len(sink))))
    return Arcs(start, sink.ravel()[allowed], cost.ravel()[allowed], np.zeros(len(allowed)))
