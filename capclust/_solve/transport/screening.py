"""This module finds where each wide point is cheapest, and what leaving a cluster costs at least.

Matrix products in float32 bound all costs from below. Only those that matter are made exact.
"""

from typing import NamedTuple

import numpy as np

from capclust._compat.numba_internals import smaller
from capclust._problem.costs import Costs, Rates
from capclust._solve.distances import CostFunction, compute_cost, compute_cost_between
from capclust._solve.jit import vector_kernel
from capclust._solve.points import Points
from capclust._solve.transport.products import CenteredProducts
from capclust._solve.transport.tags import HUGE_COST, SHORT_MASK, find_least
from capclust._support.arrays import Array, split_rows
from capclust._support.threads import map_in_threads

# Each point's next best clusters are queued at once. Deeper lists are no faster.
RUNNERS_UP = 2
# A block stays in the cache, and a task is worth its own k × k table.
BLOCK_VALUES, TASK_VALUES = 1 << 17, 1 << 21
# Beyond this squared norm, a point's products in float32 may have overflowed.
OVERFLOWING = 1e50


class BestClusters(NamedTuple):
    """Each point's cheapest `cluster` and then its runners-up, with their `cost` per unit of mass.

    Both are (n, 1 + RUNNERS_UP). `nearest` (n,) is the least cost if there were no prices.
    """

    cluster: Array
    cost: Array
    nearest: Array


class Screening(NamedTuple):
    """No move from a to b costs less than `unlisted[a, b]`, but for those on the shortlists."""

    lists: BestClusters
    unlisted: Array

    @property
    def best(self) -> Array:
        return self.lists.cluster[:, 0]


class _LowerBounds(NamedTuple):
    """A squared distance is at least products[i, j] + norms[i] + center_norms[j]."""

    products: Array
    norms: Array
    center_norms: Array


def screen(points: Points, costs: Costs, prices: Array) -> Screening:
    x, n, k, d = points.x, len(points), costs.k, points.width
    assert RUNNERS_UP < k <= SHORT_MASK + 1, "the kernel would pass the ends of its arrays"
    shape = n, 1 + RUNNERS_UP
    lists = BestClusters(np.empty(shape, np.int32), np.empty(shape), np.empty(n))
    frame = CenteredProducts.of(costs.centers, x.dtype, allow_float32=True)
    doubled = np.ascontiguousarray(frame.doubled.T)
    # Rounding errors add up like a random walk. This leaves room for several times their size.
    rounding = float(max(np.finfo(doubled.dtype).eps, np.finfo(x.dtype).eps))
    shrink = 1 - 2 * rounding * (d**0.5 + 2)
    cost_function, rates = CostFunction.of(costs.space), Rates(points.rate, points.has_demand)

    def screen_task(task: slice) -> Array:
        unlisted = np.full((k, k), np.inf)
        for span in split_rows(task.stop - task.start, max(k, d), BLOCK_VALUES):
            rows = slice(task.start + span.start, task.start + span.stop)
            block: Array = np.empty(x[rows].shape, doubled.dtype)
            norms = _shift(x[rows], frame.origin, block)
            bounds = _LowerBounds(block @ doubled, shrink * norms, shrink * frame.norms)
            found = Screening(BestClusters(*(column[rows] for column in lists)), unlisted)
            _screen_block(
                x[rows],
                costs.centers,
                bounds,
                rates.take(rows),
                prices,
                cost_function,
                found,
            )
        return unlisted

    unlisted = np.full((k, k), np.inf)
    for part in map_in_threads(screen_task, list(split_rows(n, max(k, d), TASK_VALUES))):
        np.minimum(unlisted, part, out=unlisted)
    return Screening(lists, unlisted)


@vector_kernel
def _shift(x: Array, origin: Array, block: Array) -> Array:
    """Fill `block` with the points as seen from the origin. Returns their squared norms."""
    norms = np.empty(len(x))
    for i in range(len(x)):
        total = 0.0
        for axis in range(len(origin)):
            block[i, axis] = x[i, axis] - origin[axis]
            total += np.float64(block[i, axis]) ** 2
        norms[i] = total
    return norms


@vector_kernel
def _screen_block(
    x: Array,
    centers: Array,
    bounds: _LowerBounds,
    rates: Rates,
    prices: Array,
    cost_function: CostFunction,
    found: Screening,
) -> None:
    products, norms, center_norms = bounds
    (cluster, listed_cost, nearest), unlisted = found
    k = len(centers)
    # Wide points lie on no globe, and knowing so allows SIMD.
    cost_function = CostFunction(cost_function.power, 0.0)
    # For the point in hand: a bound on each cost, or that cost once it is exact; and the bound
    # with its price, or HUGE_COST once it is exact.
    cost, value = np.empty(k), np.empty(k)

    def bound_costs(i: int, rate: float, pays: float) -> None:
        norm = norms[i]
        if products.itemsize == 4 and norm > OVERFLOWING:
            cost[:] = 0.0
        elif cost_function.power == 2:  # without the branches of `compute_cost`, this runs in SIMD
            for j in range(k):
                cost[j] = rate * (products[i, j] + norm + center_norms[j])
        else:
            for j in range(k):
                cost[j] = rate * compute_cost(
                    products[i, j] + norm + center_norms[j], cost_function
                )
        for j in range(k):
            value[j] = cost[j] + pays * prices[j]

    def fill_shortlist(i: int, rate: float, pays: float) -> None:
        """Make costs exact from the lowest bound up, until the best cluster is certain."""
        lowest = np.inf
        for turn in range(k):
            j = find_least(value)
            if turn > RUNNERS_UP and value[j] >= lowest:
                break
            cost[j] = rate * compute_cost_between(x, i, centers, j, cost_function)
            value[j] = HUGE_COST
            if cost[j] + pays * prices[j] < lowest:
                lowest = cost[j] + pays * prices[j]
                cluster[i, 0], j = j, cluster[i, 0]  # the former best becomes a runner-up
            if 0 < turn <= RUNNERS_UP:
                cluster[i, turn] = j

    for i in range(len(x)):
        rate, pays = rates.rate[i], 1.0 * rates.has_demand[i]
        bound_costs(i, rate, pays)
        fill_shortlist(i, rate, pays)
        j = find_least(cost)
        nearest[i] = (
            cost[j]
            if value[j] == HUGE_COST
            else rate * compute_cost_between(x, i, centers, j, cost_function)
        )
        for place in range(1 + RUNNERS_UP):
            listed_cost[i, place] = cost[cluster[i, place]]
            cost[cluster[i, place]] = np.inf
        best, staying = cluster[i, 0], listed_cost[i, 0]
        if pays:
            for j in range(k):
                unlisted[best, j] = smaller(unlisted[best, j], cost[j] - staying)
