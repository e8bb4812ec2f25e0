"""This module defines arcs from points to clusters: their costs, and the flow on them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from capclust._solve.jit import kernel
from capclust._solve.points import Points
from capclust._support.arrays import Array, to_dense


class ArcLists(NamedTuple):
    """The fields of `Arcs`, as kernels take them."""

    start: Array
    sink: Array
    cost: Array
    flow: Array


@dataclass(frozen=True, eq=False)
class Arcs:
    """The arcs of point i are those from start[i] up to start[i + 1], as in a CSR matrix.

    Each leads to the cluster `sink`, at a `cost` per unit of the point's mass.
    """

    start: Array
    sink: Array
    cost: Array
    flow: Array

    @classmethod
    def of(cls, point: Array, sink: Array, cost: Array, flow: Array) -> "Arcs":
        """Make lists from arcs in any order, at least one to a point.

        Of two alike, the first is kept.
        """
        # A stable sort by point. Sorting values that carry their index is the quickest way.
        bits = len(point).bit_length()
        order = np.sort(point.astype(np.int64) << bits | np.arange(len(point))) & (1 << bits) - 1
        pairs = point[order].astype(np.int64) * (int(sink.max()) + 1) + sink[order]
        order = order[np.unique(pairs, return_index=True)[1]]
        start = np.append(0, np.cumsum(np.bincount(point[order])))
        return cls(start, sink[order], cost[order], flow[order])

    @property
    def lists(self) -> ArcLists:
        return ArcLists(self.start, self.sink, self.cost, self.flow)

    @cached_property
    def point(self) -> Array:
        """The point at which each arc begins."""
        return np.repeat(np.arange(len(self.start) - 1), np.diff(self.start))

    @property
    def total_cost(self) -> float:
        return float(np.einsum("i,i->", self.flow, self.cost))

    def find_largest(self) -> Array:
        """Return, for each point, the arc that carries most of it."""
        return _find_largest(self.lists)

    def compute_potentials(self, points: Points, prices: Array) -> Array:
        """Return, for each point, its least cost + price per unit of mass: its potential."""
        return _compute_potentials(self.lists, points.has_demand, prices)

    def compute_reduced_costs(self, points: Points, prices: Array) -> Array:
        """Return each arc's reduced cost: how much costlier it is than its point's cheapest."""
        value = self.cost + prices[self.sink] * points.has_demand[self.point]
        return value - self.compute_potentials(points, prices)[self.point]

    def add_arcs(self, index: Array, extra: "Arcs") -> "Arcs":
        """Return these arcs, and those of `extra` that are new.

        It lists the points `index`, ascending.
        """
        k = int(max(self.sink.max(), extra.sink.max())) + 1
        return Arcs(*_join(self.lists, index, extra.lists, k))


def mark_lowest_of_each(group: Array, values: Array, count: int) -> Array:
    """Return a mask of the `count` lowest values of each group. The first of equal ones count."""
    return _mark_lowest(group.astype(np.int64), to_dense(values), int(count))


@kernel
def _mark_lowest(group: Array, values: Array, count: int) -> Array:
    mask = np.ones(len(group), np.bool_)
    if not len(group):
        return mask
    filled = np.zeros(group.max() + 2, np.int64)
    for own in group:
        filled[own + 1] += 1
    filled, members = np.cumsum(filled), np.empty(len(group), np.int64)
    for i, own in enumerate(group):
        members[filled[own]] = i
        filled[own] += 1
    first = 0
    for end in filled:
        if end - first > count:
            own_members = members[first:end]
            own_values = values[own_members]
            cutoff = np.partition(own_values, count)[count]
            ties_left = count - np.count_nonzero(own_values < cutoff)
            for i in own_members:
                ties_left -= values[i] == cutoff
                mask[i] = values[i] < cutoff or (values[i] == cutoff and ties_left >= 0)
        first = end
    return mask


@kernel
def _find_largest(arcs: ArcLists) -> Array:
    start, flow = arcs.start, arcs.flow
    best = start[:-1].copy()
    for i in range(len(best)):
        for arc in range(start[i] + 1, start[i + 1]):
            if flow[arc] > flow[best[i]]:
                best[i] = arc
    return best


@kernel
def _compute_potentials(arcs: ArcLists, has_demand: Array, prices: Array) -> Array:
    start, sink, cost, _ = arcs
    least = np.empty(len(has_demand))
    for i in range(len(has_demand)):
        value = np.inf
        for arc in range(start[i], start[i + 1]):
            value = min(value, cost[arc] + prices[sink[arc]] * has_demand[i])
        least[i] = value
    return least


@kernel
def _join(old: ArcLists, index: Array, extra: ArcLists, k: int) -> tuple[Array, ...]:
    room = len(old.sink) + len(extra.sink)
    start = np.zeros_like(old.start)
    sink, cost, flow = np.empty(room, np.int32), np.empty(room), np.zeros(room)
    last_listed_by = np.full(k, -1)
    used = turn = 0
    for i in range(len(start) - 1):
        for arc in range(old.start[i], old.start[i + 1]):
            sink[used], cost[used], flow[used] = old.sink[arc], old.cost[arc], old.flow[arc]
            last_listed_by[old.sink[arc]] = i
            used += 1
        if turn < len(index) and index[turn] == i:
            for arc in range(extra.start[turn], extra.start[turn + 1]):
                if last_listed_by[extra.sink[arc]] != i:
                    sink[used], cost[used] = extra.sink[arc], extra.cost[arc]
                    used += 1
            turn += 1
        start[i + 1] = used
    return start, sink[:used], cost[:used], flow[:used]
