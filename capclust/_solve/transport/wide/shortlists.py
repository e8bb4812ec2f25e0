"""This module lists each wide point's few cheapest clusters, at estimated costs.

A scan is a matrix product, in float32 where that will do, and little more.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from capclust._compat.numba_internals import smaller
from capclust._problem.costs import Costs, Rates
from capclust._solve.distances import CostFunction, compute_cost
from capclust._solve.jit import vector_kernel
from capclust._solve.points import Points
from capclust._solve.transport.candidates import make_arcs_to
from capclust._solve.transport.products import CenteredProducts
from capclust._solve.transport.tags import HUGE_COST, add_tag, get_tag, make_tag_mask
from capclust._support.arrays import Array, split_rows
from capclust._support.threads import map_in_threads

# A block of products stays in the cache, but has enough rows for BLAS. A task is several blocks.
BLOCK_VALUES, LEAST_HEIGHT, TASK_VALUES, LEAST_BLOCKS = 1 << 17, 256, 1 << 21, 4
# The length of a list. With very many points to a cluster, prices move little, and a shorter one
# will do.
LONG, SHORT, MANY_PER_CLUSTER = 8, 4, 1000
# The least of a row is found among the minima of so many interleaved lanes.
LANES = 32
# `most_fall` is the median over so many probes, each of up to so many points for each cluster.
PROBES, PROBE_PER_CLUSTER = 5, 4


class _Block(NamedTuple):
    """Points from `first` on. A squared distance is products[i, j] + norms[i] + center_norms[j]."""

    products: Array
    norms: Array
    center_norms: Array
    rates: Rates
    cost_function: CostFunction
    first: int


class Lists(NamedTuple):
    """By point: its `sink`s (n, width), the cheapest first, and their `cost` per unit of mass.

    Attributes:
        unlisted: no other cluster has a lower cost + price.
        error: no cost is off by more.
        nearest: the least cost in any cluster.
    """

    sink: Array
    cost: Array
    unlisted: Array
    error: Array
    nearest: Array

    def take(self, rows: slice) -> "Lists":
        return Lists(*(column[rows] for column in self))


@dataclass(frozen=True, eq=False)
class Shortlists:
    """Lists that were made at these `prices`.

    A cluster whose price fell by its `most_fall` would draw points that do not list it: about a
    quarter as many as it has.
    """

    lists: Lists
    prices: Array
    most_fall: Array

    def bound_unlisted(self, prices: Array, has_demand: Array) -> Array:
        """Return a lower bound (n,) on the cost + price of any unlisted cluster, at these other
        prices.
        """
        return self.lists.unlisted - self.lists.error + (prices - self.prices).min() * has_demand


def make_shortlists(points: Points, costs: Costs, prices: Array, width: int = 0) -> Shortlists:
    n, k = len(points), costs.k
    shape = n, min(width or (SHORT if n >= MANY_PER_CLUSTER * k else LONG), k)
    lists = Lists(np.empty(shape, np.int32), np.empty(shape), *(np.empty(n) for _ in range(3)))
    frame = CenteredProducts.of(costs.centers, points.x.dtype, costs.space.quadratic)
    doubled, cost_function = np.ascontiguousarray(frame.doubled.T), CostFunction.of(costs.space)
    rates, height = Rates(points.rate, points.has_demand), max(LEAST_HEIGHT, BLOCK_VALUES // k)
    stride = max(n // (PROBES * PROBE_PER_CLUSTER * k), 1)

    def scan(task: slice) -> Array:
        probes, buffer = np.full((PROBES, k), HUGE_COST), np.empty((height, k), doubled.dtype)
        for first in range(task.start, task.stop, height):
            rows = slice(first, min(first + height, task.stop))
            x, norms = frame.center_points(points, rows)
            products = np.matmul(x, doubled, buffer[: len(x)])
            block = _Block(products, norms, frame.norms, rates.take(rows), cost_function, first)
            _select(block, prices, lists.take(rows), probes, stride)
            lists.error[rows] = frame.bound_error(norms) * rates.rate[rows]
        return probes

    probes = np.full((PROBES, k), HUGE_COST)
    tasks = list(split_rows(n, 1, height * max(LEAST_BLOCKS, TASK_VALUES // (height * k))))
    for found in map_in_threads(scan, tasks):
        np.minimum(probes, found, out=probes)
    return Shortlists(lists, prices.copy(), np.median(probes, axis=0))


def recost_shortlists(points: Points, costs: Costs, prices: Array, old: Shortlists) -> Shortlists:
    """Return the same lists for centres that have moved a little, which takes no scan.

    Each point is taken to lead its unlisted clusters by as much as before, so they prove nothing.
    """
    lists = old.lists
    cost = make_arcs_to(points, costs, lists.sink).cost.reshape(lists.sink.shape)
    lead = lists.unlisted - lists.cost[:, 0] - old.prices[lists.sink[:, 0]] * points.has_demand
    order = np.argsort(cost + prices[lists.sink] * points.has_demand[:, None], axis=1)
    sink, cost = (np.take_along_axis(table, order, axis=1) for table in (lists.sink, cost))
    unlisted = cost[:, 0] + prices[sink[:, 0]] * points.has_demand + lead
    lists = lists._replace(sink=sink, cost=cost, unlisted=unlisted)
    return Shortlists(lists, prices.copy(), old.most_fall)


@vector_kernel
def _select(block: _Block, prices: Array, lists: Lists, probes: Array, stride: int) -> None:
    """Fill the lists. `probes` get the least reduced costs of some points' unlisted arcs."""
    products, norms, center_norms, (rates, has_demand), (power, _), first = block
    sink, cost, unlisted, _, nearest = lists
    (n, width), k = sink.shape, len(prices)
    # Wide points lie on no globe, and knowing so allows SIMD.
    cost_function = CostFunction(power, 0.0)
    mask, turns = make_tag_mask(k), -(-k // LANES)
    # For the point in hand: cost + price, tagged with the cluster; HUGE_COST once that is listed.
    value, lanes = np.full(turns * LANES, HUGE_COST), np.empty(LANES)
    for i in range(n):
        rate, pays, norm, least = rates[i], 1.0 * has_demand[i], norms[i], HUGE_COST
        if power == 2:  # without the branches of `compute_cost`, this runs in SIMD
            for j in range(k):
                plain = rate * (products[i, j] + norm + center_norms[j])
                value[j], least = add_tag(plain + pays * prices[j], j, mask), smaller(least, plain)
        else:
            for j in range(k):
                plain = rate * compute_cost(products[i, j] + norm + center_norms[j], cost_function)
                value[j], least = add_tag(plain + pays * prices[j], j, mask), smaller(least, plain)
        nearest[i] = max(least, 0.0)

        for lane in range(LANES):
            lanes[lane] = value[lane]
        for turn in range(1, turns):
            for lane in range(LANES):  # an unsigned index spares a test for negative ones
                lanes[lane] = smaller(lanes[lane], value[np.uint64(turn * LANES + lane)])
        for place in range(width + 1):
            least = HUGE_COST
            for lane in range(LANES):
                least = smaller(least, lanes[lane])
            unlisted[i] = least
            if place < width:
                j = sink[i, place] = get_tag(least, mask)
                cost[i, place], value[j] = least - pays * prices[j], HUGE_COST
                least = HUGE_COST
                for turn in range(turns):
                    least = smaller(least, value[np.uint64(turn * LANES + j % LANES)])
                lanes[j % LANES] = least

        number, off_stride = divmod(first + i, stride)
        if pays and not off_stride:
            best, probe = cost[i, 0] + prices[sink[i, 0]], number % PROBES
            for j in range(k):
                probes[probe, j] = smaller(probes[probe, j], value[j] - best)
