"""Arcs: for each point, the few centres that are cheapest at the current prices.

Keeping these, and a bound on all the others, is what spares us an n × k matrix.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from capclust._arrays import Array, spans, squared_norms
from capclust._solve.jit import inlined, kernel, smaller, vector_kernel
from capclust._solve.points import WIDE, Points

TILE = 128
NEVER = 1e300


@dataclass(frozen=True, eq=False)
class Arcs:
    """The arcs of point i are those from start[i] up to start[i + 1]."""

    start: Array
    sink: Array
    cost: Array  # per unit of the point's mass
    flow: Array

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
        old, new = (
            (self.start, self.sink, self.cost, self.flow),
            (extra.start, extra.sink, extra.cost),
        )
        return Arcs(*_join(*old, index, *new, k))


def cheapest(points: Points, centers: Array, prices: Array, width: int) -> tuple[Arcs, Array]:
    """Each point's `width` cheapest arcs, and the least cost + price among those left out.

    A price of NEVER keeps a centre out of the lists, as long as `width` others remain.
    """
    n, (k, d) = len(points), centers.shape
    width = min(width, k)
    sink, rest = np.empty((n, width), np.int32), np.empty(n)
    law = float(points.space.power), points.space.globe

    def by_products(rows: slice, products: Array, norms: Array) -> None:
        given = points.rate[rows], points.priced[rows], prices, *law
        _rank_products(products, center_norms, norms, *given, sink[rows], rest[rows])

    def by_blocks(rows: slice, x: Array) -> None:
        for span in spans(len(x), 1, max(TILE, (1 << 17) // max(k, d))):
            block = x[span] - origin
            by_products(
                slice(rows.start + span.start, rows.start + span.stop),
                doubled @ block.T,
                squared_norms(block),
            )

    def by_loop(rows: slice, x: Array) -> None:
        _rank_by_loop(
            x, centers, points.rate[rows], points.priced[rows], prices, *law, sink[rows], rest[rows]
        )

    if points.is_sparse:
        from capclust._solve.sparse import row_norms

        doubled, center_norms = np.ascontiguousarray(-2 * centers.T), squared_norms(centers)
        for rows in spans(n, k):
            by_products(
                rows, np.ascontiguousarray((points.x[rows] @ doubled).T), row_norms(points.x[rows])
            )
    elif d >= WIDE:
        origin = centers.mean(axis=0)
        doubled, center_norms = -2 * (centers - origin), squared_norms(centers - origin)
        points.blockwise(by_blocks, min(k, 128))
    else:
        points.blockwise(by_loop, min(k, 128))
    return _arcs_to(points, centers, sink), rest


def labelled(points: Points, centers: Array, labels: Array) -> Arcs:
    """One arc to a point, which carries all of it."""
    return replace(
        _arcs_to(points, centers, labels.astype(np.int32)[:, None]), flow=points.mass.copy()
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


def _arcs_to(points: Points, centers: Array, sink: Array) -> Arcs:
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
def _offer(
    top: Array,
    value: Array,
    rate: Array,
    priced: Array,
    price: float,
    power: float,
    globe: float,
    j: int,
    mask: int,
) -> None:
    """Enter centre j, at squared distances `value`, in the rankings `top` of a tile of points.

    The centre's number rides in the lowest bits of the value, so that a ranking is a chain of
    min and max with no branch.
    """
    count = len(rate)
    if power == 1 and globe == 0:
        for i in range(count):
            value[i] = np.sqrt(max(value[i], 0.0))
    elif power != 2 or globe > 0:
        for i in range(count):
            value[i] = cost_of(value[i], power, globe)
    for i in range(count):
        value[i] = value[i] * rate[i] + price * priced[i]
    bits = value.view(np.int64)
    for i in range(count):
        bits[i] = bits[i] & ~mask | j
    for place in range(len(top)):
        for i in range(count):
            held, offered = top[place, i], value[i]
            top[place, i] = smaller(held, offered)
            value[i] = max(held, offered)


@inlined
def _read_ranking(top: Array, mask: int, first: int, last: int, sink: Array, rest: Array) -> None:
    bits = top.view(np.int64)
    for i in range(last - first):
        for place in range(sink.shape[1]):
            sink[first + i, place] = bits[place, i] & mask
        rest[first + i] = top[-1, i]


@inlined
def _index_mask(k: int) -> int:
    mask = 1
    while mask < k:
        mask = 2 * mask + 1
    return mask


@vector_kernel
def _rank_by_loop(
    x: Array,
    centers: Array,
    rate: Array,
    priced: Array,
    prices: Array,
    power: float,
    globe: float,
    sink: Array,
    rest: Array,
) -> None:
    (n, d), k = x.shape, len(centers)
    mask = _index_mask(k)
    top, value, tile = np.empty((sink.shape[1] + 1, TILE)), np.empty(TILE), np.empty((d, TILE))
    within = np.ones(k, np.bool_)
    for first in range(0, n, TILE):
        last = min(first + TILE, n)
        rates, pays = rate[first:last], priced[first:last]
        for i in range(last - first):
            for axis in range(d):
                tile[axis, i] = x[first + i, axis]
        top[:] = np.inf
        beyond = np.inf
        if k >= 4 << d:  # with fewer centres or more axes, too few are out of reach
            beyond = _within_reach(
                tile, rates, pays, centers, prices, power, globe, len(top), within
            )
        for j in range(k):
            if within[j]:
                value[:] = 0.0
                for axis in range(d):
                    coordinate = centers[j, axis]
                    for i in range(last - first):
                        value[i] += (tile[axis, i] - coordinate) ** 2
                _offer(top, value, rates, pays, prices[j], power, globe, j, mask)
        _read_ranking(top, mask, first, last, sink, rest)
        for i in range(first, last):
            rest[i] = min(rest[i], beyond)


@kernel
def _within_reach(
    tile: Array,
    rate: Array,
    priced: Array,
    centers: Array,
    prices: Array,
    power: float,
    globe: float,
    places: int,
    within: Array,
) -> float:
    """Mark the centres that can be among the `places` cheapest anywhere in a tile's box.

    This pays when the points come in spatial order. Returns a bound on the unmarked centres.
    """
    k, d = centers.shape
    low, high = np.empty(d), np.empty(d)
    for axis in range(d):
        low[axis], high[axis] = tile[axis, : len(rate)].min(), tile[axis, : len(rate)].max()
    least_rate, most_rate, some_free = rate.min(), rate.max(), not priced.all()
    at_best, at_worst = np.empty(k), np.full(places, np.inf)
    for j in range(k):
        near = far = 0.0
        for axis in range(d):
            below, above = low[axis] - centers[j, axis], centers[j, axis] - high[axis]
            near += max(below, above, 0.0) ** 2
            far += min(below, above) ** 2
        least_price, most_price = prices[j], prices[j]
        if some_free:
            least_price, most_price = min(least_price, 0.0), max(most_price, 0.0)
        at_best[j] = least_rate * cost_of(near, power, globe) + least_price
        if at_best[j] < at_worst[-1]:
            worst = most_rate * cost_of(far, power, globe) + most_price
            for place in range(places):
                at_worst[place], worst = min(at_worst[place], worst), max(at_worst[place], worst)
    for j in range(k):
        within[j] = at_best[j] <= at_worst[-1]
    return at_worst[-1]


@vector_kernel
def _rank_products(
    products: Array,
    center_norms: Array,
    norms: Array,
    rate: Array,
    priced: Array,
    prices: Array,
    power: float,
    globe: float,
    sink: Array,
    rest: Array,
) -> None:
    k, n = products.shape
    mask = _index_mask(k)
    top, value = np.full((sink.shape[1] + 1, n), np.inf), np.empty(n)
    for j in range(k):
        for i in range(n):
            value[i] = products[j, i] + norms[i] + center_norms[j]
        _offer(top, value, rate, priced, prices[j], power, globe, j, mask)
    _read_ranking(top, mask, 0, n, sink, rest)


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
    starts, sinks, costs, flows = (
        np.zeros_like(start),
        np.empty(room, np.int32),
        np.empty(room),
        np.zeros(room),
    )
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
