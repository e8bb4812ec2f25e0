"""Arcs from points to centres: their costs, and the flow on them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from capclust._solve.jit import inlined, kernel, vector_kernel
from capclust._solve.points import Points
from capclust._support.arrays import Array

# A cost or price beyond all real ones, which unlike infinity can carry a tag.
NEVER = 1e300


@dataclass(frozen=True, eq=False)
class Arcs:
    """The arcs of point i are those from start[i] up to start[i + 1]."""

    start: Array
    sink: Array
    cost: Array  # per unit of the point's mass
    flow: Array

    @classmethod
    def of(cls, point: Array, sink: Array, cost: Array, flow: Array) -> "Arcs":
        """From arcs in any order, at least one to a point. Of two alike, the first is kept."""
        bits = len(point).bit_length()
        order = np.sort(point.astype(np.int64) << bits | np.arange(len(point))) & (1 << bits) - 1
        pairs = point[order].astype(np.int64) * (int(sink.max()) + 1) + sink[order]
        order = order[np.unique(pairs, return_index=True)[1]]  # quick, being nearly sorted
        start = np.append(0, np.cumsum(np.bincount(point[order])))
        return cls(start, sink[order], cost[order], flow[order])

    @cached_property
    def point(self) -> Array:
        return np.repeat(np.arange(len(self.start) - 1), np.diff(self.start))

    @property
    def total_cost(self) -> float:
        return float(np.einsum("i,i->", self.flow, self.cost))

    def largest(self) -> Array:
        """For each point, the arc that carries most of it."""
        return _largest(self.start, self.flow)

    def least(self, points: Points, prices: Array) -> Array:
        """For each point, its least cost + price per unit of mass."""
        return _least(self.start, self.sink, self.cost, points.priced, prices)

    def reduced(self, points: Points, prices: Array) -> Array:
        """For each arc, how much dearer than its point's cheapest it is, per unit of mass."""
        value = self.cost + prices[self.sink] * points.priced[self.point]
        return value - self.least(points, prices)[self.point]

    def joined(self, index: Array, extra: "Arcs") -> "Arcs":
        """These arcs, and those of `extra` that are new. It lists the points `index`, ascending."""
        k = int(max(self.sink.max(), extra.sink.max())) + 1
        old = (self.start, self.sink, self.cost, self.flow)
        new = (extra.start, extra.sink, extra.cost)
        return Arcs(*_join(*old, index, *new, k))


def labelled(points: Points, centers: Array, labels: Array) -> Arcs:
    """One arc to a point, which carries all of it."""
    return replace(
        arcs_to(points, centers, labels.astype(np.int32)[:, None]), flow=points.mass.copy()
    )


def squared_lengths(points: Points, centers: Array, point: Array, sink: Array) -> Array:
    """The squared straight-line distance from each `point` (ascending) to its `sink`."""
    if points.is_sparse:
        from capclust._solve import sparse

        return sparse.squared_lengths(points.x, centers, point, sink)
    squared = np.empty(len(point))

    def measure(rows: slice, x: Array) -> None:
        arcs = slice(*np.searchsorted(point, [rows.start, rows.stop]))
        _squared_lengths(x, rows.start, centers, point[arcs], sink[arcs], squared[arcs])

    points.blockwise(measure)
    return squared


def arcs_to(points: Points, centers: Array, sink: Array) -> Arcs:
    """Empty arcs from each point to its sinks, (n, width)."""
    (n, width), space = sink.shape, points.space
    if points.is_sparse:
        squared = squared_lengths(points, centers, np.arange(n).repeat(width), sink.ravel())
        cost = space.cost(squared) * points.rate.repeat(width)
    else:
        cost, law = np.empty((n, width)), (float(space.power), space.globe)
        points.blockwise(
            lambda rows, x: _fill_costs(x, centers, points.rate[rows], *law, sink[rows], cost[rows])
        )
    return Arcs(np.arange(0, n * width + 1, width), sink.ravel(), cost.ravel(), np.zeros(n * width))


@inlined
def cost_of(squared: float, power: float, globe: float) -> float:
    """`Space.cost` for kernels."""
    if power == 2 and globe == 0:
        return squared
    distance = np.sqrt(max(squared, 0.0))
    if globe > 0:
        distance = 2 * globe * np.arcsin(min(distance / (2 * globe), 1.0))
    if power == 1:
        return distance
    return distance * distance if power == 2 else distance**power


@inlined
def squared_distance(a: Array, i: int, b: Array, j: int) -> float:
    total = 0.0
    for axis in range(a.shape[1]):
        total += (a[i, axis] - b[j, axis]) ** 2
    return total


@vector_kernel
def _fill_costs(
    x: Array, centers: Array, rate: Array, power: float, globe: float, sink: Array, cost: Array
) -> None:
    for i in range(len(x)):
        for place in range(sink.shape[1]):
            squared = squared_distance(x, i, centers, sink[i, place])
            cost[i, place] = rate[i] * cost_of(squared, power, globe)


@vector_kernel
def _squared_lengths(
    x: Array, first: int, centers: Array, point: Array, sink: Array, squared: Array
) -> None:
    for arc in range(len(point)):
        squared[arc] = squared_distance(x, point[arc] - first, centers, sink[arc])


@kernel
def _largest(start: Array, flow: Array) -> Array:
    best = start[:-1].copy()
    for i in range(len(best)):
        for arc in range(start[i] + 1, start[i + 1]):
            if flow[arc] > flow[best[i]]:
                best[i] = arc
    return best


@kernel
def _least(start: Array, sink: Array, cost: Array, priced: Array, prices: Array) -> Array:
    least = np.empty(len(priced))
    for i in range(len(priced)):
        value = np.inf
        for arc in range(start[i], start[i + 1]):
            value = min(value, cost[arc] + prices[sink[arc]] * priced[i])
        least[i] = value
    return least


@kernel
def _join(
    start: Array,
    sink: Array,
    cost: Array,
    flow: Array,
    index: Array,
    extra_start: Array,
    extra_sink: Array,
    extra_cost: Array,
    k: int,
) -> tuple[Array, Array, Array, Array]:
    room = len(sink) + len(extra_sink)
    starts = np.zeros_like(start)
    sinks = np.empty(room, np.int32)
    costs = np.empty(room)
    flows = np.zeros(room)
    listed_by = np.full(k, -1)
    used = turn = 0
    for i in range(len(start) - 1):
        for arc in range(start[i], start[i + 1]):
            sinks[used], costs[used], flows[used] = sink[arc], cost[arc], flow[arc]
            listed_by[sink[arc]] = i
            used += 1
        if turn < len(index) and index[turn] == i:
            for arc in range(extra_start[turn], extra_start[turn + 1]):
                if listed_by[extra_sink[arc]] != i:
                    sinks[used], costs[used] = extra_sink[arc], extra_cost[arc]
                    used += 1
            turn += 1
        starts[i + 1] = used
    return starts, sinks[:used], costs[:used], flows[:used]
