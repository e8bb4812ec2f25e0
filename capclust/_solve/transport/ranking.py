"""This module defines kernels that rank the clusters by cost + price, for a tile of points at a
time.
"""

from typing import NamedTuple

import numpy as np

from capclust._compat.numba_internals import smaller
from capclust._problem.costs import Rates
from capclust._solve.distances import CostFunction, compute_arc_length, compute_cost
from capclust._solve.jit import inlined, kernel, vector_kernel
from capclust._solve.transport.tags import add_tag, get_tag, make_tag_mask
from capclust._support.arrays import Array

# Enough points for SIMD, and few enough that in spatial order they lie close together.
TILE = 128
# Skipping far centres pays from this many centres to each of the 2^d orthants round a tile.
LEAST_PER_ORTHANT = 4


class Ranks(NamedTuple):
    """What the kernels fill: the best clusters (n, width), and the value (n,) of the next."""

    sink: Array
    unlisted: Array

    def take(self, rows: slice) -> "Ranks":
        return Ranks(self.sink[rows], self.unlisted[rows])


@vector_kernel
def rank_by_loop(
    x: Array, centers: Array, rates: Rates, prices: Array, cost_function: CostFunction, ranks: Ranks
) -> None:
    (n, d), k = x.shape, len(centers)
    mask = make_tag_mask(k)
    tile, value = np.empty((d, TILE)), np.empty(TILE)
    top = np.empty((ranks.sink.shape[1] + 1, TILE))
    in_reach = np.ones(k, np.bool_)
    for first in range(0, n, TILE):
        count = min(TILE, n - first)
        rate, has_demand = (
            rates.rate[first : first + count],
            rates.has_demand[first : first + count],
        )
        for i in range(count):
            for axis in range(d):
                tile[axis, i] = x[first + i, axis]
        top[:] = np.inf
        skipped = np.inf
        if k >= LEAST_PER_ORTHANT << d:
            skipped = _mark_in_reach(
                tile, rate, has_demand, centers, prices, cost_function, len(top), in_reach
            )
        for j in range(k):
            if in_reach[j]:
                value[:] = 0.0
                for axis in range(d):
                    coordinate = centers[j, axis]
                    for i in range(count):
                        value[i] += (tile[axis, i] - coordinate) ** 2
                _add_price(value, rate, has_demand, prices[j], cost_function)
                _enter(top, value, count, j, mask)
        _read_ranking(top, mask, first, count, skipped, ranks)


@vector_kernel
def rank_products(
    products: Array,
    center_norms: Array,
    norms: Array,
    rates: Rates,
    prices: Array,
    cost_function: CostFunction,
    ranks: Ranks,
) -> None:
    """Rank from `products` (k, n), which are −2 × centre · point, and are spoiled."""
    k, n = products.shape
    mask = make_tag_mask(k)
    top = np.full((ranks.sink.shape[1] + 1, n), np.inf)
    for j in range(k):
        value = products[j]
        for i in range(n):
            value[i] += norms[i] + center_norms[j]
        _add_price(value, rates.rate, rates.has_demand, prices[j], cost_function)
        _enter(top, value, n, j, mask)
    _read_ranking(top, mask, 0, n, np.inf, ranks)


@vector_kernel
def _add_price(
    value: Array, rate: Array, has_demand: Array, price: float, cost_function: CostFunction
) -> None:
    """Turn squared distances to one centre into cost + price, per unit of mass."""
    # `compute_cost` has branches that SIMD cannot follow, so the common laws go round it.
    if cost_function.power == 1 and cost_function.globe == 0:
        for i in range(len(rate)):
            value[i] = np.sqrt(max(value[i], 0.0))
    elif cost_function.power == 3 and cost_function.globe == 0:
        for i in range(len(rate)):
            value[i] *= np.sqrt(max(value[i], 0.0))
    elif cost_function.globe > 0 and cost_function.power in (1, 2):
        for i in range(len(rate)):
            distance = compute_arc_length(value[i], cost_function.globe)
            value[i] = distance if cost_function.power == 1 else distance * distance
    elif cost_function.power != 2 or cost_function.globe > 0:
        for i in range(len(rate)):
            value[i] = compute_cost(value[i], cost_function)
    for i in range(len(rate)):
        value[i] = value[i] * rate[i] + price * has_demand[i]


@vector_kernel
def _enter(top: Array, value: Array, count: int, j: int, mask: int) -> None:
    """Enter cluster j in the rankings `top` of `count` points, by a step of insertion sort."""
    for i in range(count):
        value[i] = add_tag(value[i], j, mask)
    for place in range(len(top)):
        for i in range(count):
            held, offered = top[place, i], value[i]
            top[place, i] = smaller(held, offered)
            value[i] = max(held, offered)


@inlined
def _read_ranking(
    top: Array, mask: int, first: int, count: int, skipped: float, ranks: Ranks
) -> None:
    sink, unlisted = ranks
    for i in range(count):
        for place in range(sink.shape[1]):
            sink[first + i, place] = get_tag(top[place, i], mask)
        unlisted[first + i] = min(top[-1, i], skipped)


@kernel
def _mark_in_reach(
    tile: Array,
    rate: Array,
    has_demand: Array,
    centers: Array,
    prices: Array,
    cost_function: CostFunction,
    places: int,
    in_reach: Array,
) -> float:
    """Mark the clusters that can be among the `places` cheapest anywhere in a tile's box.

    Returns a lower bound on the value of the others.
    """
    k, d = centers.shape
    low, high = np.empty(d), np.empty(d)
    for axis in range(d):
        low[axis], high[axis] = tile[axis, : len(rate)].min(), tile[axis, : len(rate)].max()
    least_rate, most_rate = rate.min(), rate.max()
    some_pay_nothing = not has_demand.all()
    at_best = np.empty(k)
    least_at_worst = np.full(places, np.inf)  # ascending
    for j in range(k):
        near = far = 0.0
        for axis in range(d):
            below, above = low[axis] - centers[j, axis], centers[j, axis] - high[axis]
            near += max(below, above, 0.0) ** 2
            far += min(below, above) ** 2
        least_price = most_price = prices[j]
        if some_pay_nothing:
            least_price, most_price = min(least_price, 0.0), max(most_price, 0.0)
        at_best[j] = least_rate * compute_cost(near, cost_function) + least_price
        if at_best[j] < least_at_worst[-1]:
            offered = most_rate * compute_cost(far, cost_function) + most_price
            for place in range(places):
                held = least_at_worst[place]
                least_at_worst[place], offered = min(held, offered), max(held, offered)
    for j in range(k):
        in_reach[j] = at_best[j] <= least_at_worst[-1]
    return least_at_worst[-1]
