"""Kernels that rank the centres for a tile of points at a time.

Each fills `sink` (n, width) with the best centres, and `rest` with the value of the next.
"""

import numpy as np

from capclust._solve.jit import inlined, kernel, smaller, vector_kernel
from capclust._solve.transport.arcs import cost_of
from capclust._support.arrays import Array

TILE = 128


@vector_kernel
def _price(
    value: Array, rate: Array, priced: Array, price: float, power: float, globe: float
) -> None:
    """Turn squared distances to one centre into cost + price, per unit of mass."""
    if power == 1 and globe == 0:
        for i in range(len(rate)):
            value[i] = np.sqrt(max(value[i], 0.0))
    elif power != 2 or globe > 0:
        for i in range(len(rate)):
            value[i] = cost_of(value[i], power, globe)
    for i in range(len(rate)):
        value[i] = value[i] * rate[i] + price * priced[i]


@vector_kernel
def _offer(top: Array, value: Array, count: int, j: int, mask: int) -> None:
    """Enter centre j in the rankings `top` of `count` points.

    The centre's number rides in the lowest bits of the value, so that a ranking is a chain of
    min and max with no branch.
    """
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
def rank_by_loop(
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
                _price(value, rates, pays, prices[j], power, globe)
                _offer(top, value, last - first, j, mask)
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
def rank_products(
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
    """Rank from `products` (k, n), which are −2 × centre · point, and are spoiled."""
    k, n = products.shape
    mask, top = _index_mask(k), np.full((sink.shape[1] + 1, n), np.inf)
    for j in range(k):
        value = products[j]
        for i in range(n):
            value[i] += norms[i] + center_norms[j]
        _price(value, rate, priced, prices[j], power, globe)
        _offer(top, value, n, j, mask)
    _read_ranking(top, mask, 0, n, sink, rest)
