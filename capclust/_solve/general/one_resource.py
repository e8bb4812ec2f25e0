"""With one resource the general assignment is a min-cost flow, which this module solves.

A radius, pins and charges only change the costs of arcs, or remove them. The unserved rows go to
one more cluster, which has no limits. So the flow backend's column generation serves, with other
candidate lists.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from capclust._problem.cost_model import CostModel, Ranking
from capclust._problem.costs import Costs
from capclust._problem.items import Items
from capclust._problem.limits import Limits
from capclust._problem.rows import NONE
from capclust._solve.flow import Flow
from capclust._solve.general.assignment import BLOCK_VALUES, AssignmentProblem, DualSolution
from capclust._solve.general.subproblems import find_least_columns
from capclust._solve.order import sort_spatially
from capclust._solve.points import WIDE, Points
from capclust._solve.transport.arcs import Arcs
from capclust._solve.transport.balance import TIE
from capclust._solve.transport.basis import cancel_cycles
from capclust._solve.transport.candidates import Candidates, list_cheapest_arcs
from capclust._solve.transport.column_generation import WIDTH, generate_columns
from capclust._support.arrays import Array, split_rows


class FlowOptimum(NamedTuple):
    """The `dual` has true least values. Its gaps are to the next arc that was listed."""

    flow: Flow
    dual: DualSolution
    cost: float


def solve_as_flow(
    assignment: AssignmentProblem,
    prices: Array,
    tolerance: float,
    roughly: bool,
    earlier: Flow | None,
) -> FlowOptimum | None:
    """Return the optimum, or None if a row may join no cluster or the limits cannot hold.

    With `roughly`, sizes may be off by one item. `earlier` is as for `relax`.
    """
    items, capacities = assignment.items, assignment.capacities
    limits = Limits(capacities.low[:, 0], capacities.high[:, 0])
    if (limits.low > limits.high).any() or not len(items):
        return None
    order = np.arange(len(items))
    if not assignment.cost_model.is_table and items.x.shape[1] < WIDE:
        order = sort_spatially(items.x.__getitem__, items.x.shape)
    source, start = _ConditionalArcs(items[order], assignment.cost_model), prices[:, 0]
    if roughly and np.ptp(demand := source.points.demand) <= TIE * demand[0]:
        limits = limits.round_outward(demand[0])  # whole items take far fewer paths
    start = limits.clip_prices(start)
    candidates = source.list_cheapest(np.arange(len(items)), start, WIDTH)
    if not np.diff(candidates.arcs.start).all():
        return None

    # Charges can dwarf the travel, of which the tolerance is then to be a share.
    least = candidates.arcs.compute_potentials(source.points, np.zeros(limits.k))
    least_cost = float(least @ source.points.mass)
    tolerance *= assignment.compute_tolerance_base(least_cost) / least_cost if least_cost else 1
    places = np.argsort(order)
    list_earlier = (
        None if earlier is None else lambda: source.list_arcs_of(earlier.renumber_items(places))
    )
    found = generate_columns(
        source, limits, candidates, np.append(start, 0.0), tolerance, list_earlier
    )
    arcs = cancel_cycles(found.arcs)
    used = np.flatnonzero(arcs.flow > 0)
    point = arcs.point[used]
    amount = arcs.flow[used] / source.points.mass[point] * source.items.count[point]
    flow = Flow.of(order[point], arcs.sink[used].astype(np.intp), amount)
    violation = limits.measure_violation(assignment.compute_sizes(flow)[:, 0])
    if violation.max() > TIE * limits.k * source.points.total:
        return None

    ranking = Ranking(*(column[places] for column in source.rank(arcs, found.prices)))
    dual = assignment.summarize_ranking(ranking, found.prices[:, None])
    return FlowOptimum(flow, dual._replace(bound=dual.bound - found.gap), arcs.total_cost)


@dataclass(frozen=True, eq=False)
class _ConditionalArcs:
    """This is the `ArcSource` for a `CostModel`. Cluster k takes the unserved rows."""

    items: Items
    cost_model: CostModel

    @cached_property
    def points(self) -> Points:
        items = self.items
        weight, demand = items.weight * items.count, items.demands[:, 0] * items.count
        return Points(items.x, weight, demand, self.cost_model.space)

    def list_cheapest(self, index: Array, prices: Array, width: int) -> Candidates:
        """List by distance first, and look at all clusters only where that proves nothing."""
        width = min(width, self.cost_model.k)
        if self.cost_model.is_table:
            sink, unlisted = self._search_all_clusters(index, prices, width)
            return Candidates(self._make_arcs(index, sink), unlisted)
        sink, unlisted = self._search_by_distance(index, prices, width)
        arcs = self._make_arcs(index, sink)
        points = replace(self.points, demand=self.points.demand[index])
        if len(unsure := np.flatnonzero(arcs.compute_potentials(points, prices) > unlisted)):
            sink[unsure, :width], unlisted[unsure] = self._search_all_clusters(
                index[unsure], prices, width
            )
            arcs = self._make_arcs(index, sink)
        return Candidates(arcs, unlisted)

    def list_arcs_of(self, flow: Flow) -> Arcs:
        """Return those arcs of a flow that are allowed, empty and at the present costs."""
        return self._cost_arcs(np.arange(len(self.items)), flow.item, flow.cluster.astype(np.int32))

    def rank(self, arcs: Arcs, prices: Array) -> Ranking:
        """Rank the listed clusters by what one row of each item pays in them."""
        points, firsts = self.points, arcs.start[:-1]
        reduced = arcs.compute_reduced_costs(points, prices)
        tight = np.flatnonzero(reduced <= np.minimum.reduceat(reduced, firsts)[arcs.point])
        best = tight[np.searchsorted(tight, firsts)]
        reduced[best] = np.inf
        per_row = points.mass / self.items.count
        least = arcs.compute_potentials(points, prices) * per_row
        gap = np.minimum.reduceat(reduced, firsts) * per_row
        return Ranking(arcs.sink[best].astype(np.intp), least, gap)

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
            own = items.anchor_cluster[index]
            columns.append(np.where(own < model.k, own, NONE).astype(np.int32)[:, None])
            unlisted += model.move_cost * points.rate * (own > NONE)
            unlisted[items.pinned[index] > NONE] = np.inf
        return np.hstack(columns), unlisted

    def _search_all_clusters(self, index: Array, prices: Array, width: int) -> tuple[Array, Array]:
        """Return the cheapest clusters (n, width), and the cost + price of the next."""
        sink, unlisted = np.empty((len(index), width), np.int32), np.empty(len(index))
        for rows in split_rows(len(index), len(prices), BLOCK_VALUES):
            some = index[rows]
            values = self.cost_model.compute_table(self.items[some])
            values *= self._rows_per_mass[some, None]
            values += self.points.has_demand[some, None] * prices
            sink[rows] = find_least_columns(values, width)
            np.put_along_axis(values, sink[rows], np.inf, axis=1)
            unlisted[rows] = values.min(axis=1)
        return sink, unlisted

    def _make_arcs(self, index: Array, sink: Array) -> Arcs:
        """Return the arcs to these clusters (n, m), without NONE, repeats and forbidden ones."""
        is_new = sink > NONE
        for place in range(max(sink.shape[1] - 2, 0), sink.shape[1]):  # only these can repeat
            for before in range(place):
                is_new[:, place] &= sink[:, place] != sink[:, before]
        listed = np.flatnonzero(is_new)
        return self._cost_arcs(index, listed // sink.shape[1], sink.ravel()[listed])

    def _cost_arcs(self, index: Array, point: Array, cluster: Array) -> Arcs:
        """Return the allowed arcs from each `point`, an ascending place in `index`, to its
        cluster.
        """
        item = index[point]
        cost = self.cost_model.compute_arc_costs(self.items, item, cluster)
        cost *= self._rows_per_mass[item]
        allowed = np.flatnonzero(cost < np.inf)
        start = np.append(0, np.cumsum(np.bincount(point[allowed], minlength=len(index))))
        return Arcs(start, cluster[allowed], cost[allowed], np.zeros(len(allowed)))

    @cached_property
    def _rows_per_mass(self) -> Array:
        return self.items.count / self.points.mass
