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
# Far centres are skipped for runs of this many points, each within one of the length before.
RUNS = 64 * TILE, 8 * TILE, TILE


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
    # Row 0 lists all clusters, and each later row those in reach of the present run of one length.
    in_reach, listed = np.empty((len(RUNS) + 1, k), np.int32), np.full(len(RUNS) + 1, k)
    for j in range(k):
        in_reach[0, j] = in_reach[-1, j] = j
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
        for level, length in enumerate(RUNS):
            if k >= LEAST_PER_ORTHANT << d and first % length == 0:
                run, offered = slice(first, first + length), in_reach[level, : listed[level]]
                run_rates = Rates(rates.rate[run], rates.has_demand[run])
                is_kept = _mark_in_reach(
                    x[run], run_rates, centers, prices, cost_function, len(top), offered
                )
                listed[level + 1] = 0
                for at, j in enumerate(offered):
                    in_reach[level + 1, listed[level + 1]] = j
                    listed[level + 1] += is_kept[at]
        for j in in_reach[-1, : listed[-1]]:
            value[:] = 0.0
            for axis in range(d):
                coordinate = centers[j, axis]
                for i in range(count):
                    value[i] += (tile[axis, i] - coordinate) ** 2
            _add_price(value, rate, has_demand, prices[j], cost_function)
            _enter(top, value, count, j, mask)
        _read_ranking(top, mask, first, count, ranks)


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
    """Rank from `products` (k, n), which are −2 × centre · point, and are overwritten."""
    k, n = products.shape
    mask = make_tag_mask(k)
    top = np.full((ranks.sink.shape[1] + 1, n), np.inf)
    for j in range(k):
        value = products[j]
        for i in range(n):
            value[i] += norms[i] + center_norms[j]
        _add_price(value, rates.rate, rates.has_demand, prices[j], cost_function)
        _enter(top, value, n, j, mask)
    _read_ranking(top, mask, 0, n, ranks)


@vector_kernel
def _add_price(
    value: Array, rate: Array, has_demand: Array, price: float, cost_function: CostFunction
) -> None:
    """Turn squared distances to one centre into cost + price, per unit of mass."""
    # `compute_cost` has branches that SIMD cannot follow, so the common powers go round it.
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
def _read_ranking(top: Array, mask: int, first: int, count: int, ranks: Ranks) -> None:
    sink, unlisted = ranks
    for i in range(count):
        for place in range(sink.shape[1]):
            sink[first + i, place] = get_tag(top[place, i], mask)
        unlisted[first + i] = top[-1, i]


@kernel
def _mark_in_reach(
    x: Array,
    rates: Rates,
    centers: Array,
    prices: Array,
    cost_function: CostFunction,
    places: int,
    clusters: Array,
) -> Array:
    """Mark those `clusters` that can be among the `places` cheapest in the box of these points."""
    d = centers.shape[1]
    low, high = np.full(d, np.inf), np.full(d, -np.inf)
    for axis in range(d):
        for i in range(len(x)):
            low[axis], high[axis] = min(low[axis], x[i, axis]), max(high[axis], x[i, axis])
    is_kept, at_best = np.zeros(len(clusters), np.bool_), np.empty(len(clusters))
    for pays in (True, False):  # points without demand pay no price, and so need other clusters
        least_rate, most_rate = np.inf, -np.inf
        for i in range(len(x)):
            if rates.has_demand[i] == pays:
                least_rate = min(least_rate, rates.rate[i])
                most_rate = max(most_rate, rates.rate[i])
        if least_rate > most_rate:
            continue
        least_at_worst = np.full(places, np.inf)  # ascending
        for at, j in enumerate(clusters):
            near = far = 0.0
            for axis in range(d):
                below, above = low[axis] - centers[j, axis], centers[j, axis] - high[axis]
                near += max(below, above, 0.0) ** 2
                far += min(below, above) ** 2
            at_best[at] = least_rate * compute_cost(near, cost_function) + prices[j] * pays
            if at_best[at] < least_at_worst[-1]:
                offered = most_rate * compute_cost(far, cost_function) + prices[j] * pays
                for place in range(places):
                    held = least_at_worst[place]
                    least_at_worst[place], offered = min(held, offered), max(held, offered)
        for at in range(len(clusters)):
            is_kept[at] |= at_best[at] <= least_at_worst[-1]
    return is_kept
