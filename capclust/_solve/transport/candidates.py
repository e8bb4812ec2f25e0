"""This module computes what given arcs cost, and which arcs are the cheapest.

A point's *candidate list* is its few cheapest clusters at the present prices. With a bound on all
the others, it spares us an n × k matrix.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from capclust._problem.costs import Costs, Rates
from capclust._problem.memory import WIDE
from capclust._solve.distances import CostFunction, compute_cost_between, squared_distance
from capclust._solve.jit import vector_kernel
from capclust._solve.points import Points
from capclust._solve.transport.arcs import Arcs
from capclust._solve.transport.products import CenteredProducts
from capclust._solve.transport.ranking import TILE, Ranks, rank_by_loop, rank_products
from capclust._support.arrays import Array, split_rows, squared_norms
from capclust._support.threads import map_in_threads

# A block of products of this many numbers stays in the cache. A thread takes several at a time.
BLOCK_VALUES, BLOCKS_PER_TASK = 1 << 17, 8
# `rank_by_loop` skips far centres, so a point costs it no more than about this many distances.
MOST_MEASURED = 128
# Points are taken out to be measured if they are fewer than this share of all.
FEW = 1 / 8


class Candidates(NamedTuple):
    """Empty arcs, and for each point the least cost + price among the clusters left out."""

    arcs: Arcs
    unlisted: Array


def list_cheapest_arcs(
    points: Points, costs: Costs, prices: Array, width: int, rough: bool = False
) -> Candidates:
    """Return each point's `width` cheapest arcs, the cheapest first.

    A price of HUGE_COST keeps a cluster out of the lists, as long as `width` others remain.
    `rough` allows float32, which may rank near ties wrongly; the bound allows for that.
    """
    ranks = Ranks(np.empty((len(points), min(width, costs.k)), np.int32), np.empty(len(points)))
    if points.is_sparse:
        _rank_sparse(points, costs, prices, ranks)
    elif points.width >= WIDE:
        _rank_wide(points, costs, prices, ranks, rough)
    else:
        _rank_narrow(points, costs, prices, ranks)
    return Candidates(make_arcs_to(points, costs, ranks.sink), ranks.unlisted)


def list_nearest_arcs(points: Points, costs: Costs, rough: bool = False) -> Arcs:
    """Return each point's one cheapest arc if there were no prices."""
    return list_cheapest_arcs(points, costs, np.zeros(costs.k), 1, rough).arcs


def make_arcs_to(points: Points, costs: Costs, sink: Array) -> Arcs:
    """Return empty arcs from each point to its sinks, (n, width)."""
    n, width = sink.shape
    if points.is_sparse:
        squared = compute_squared_lengths(
            points, costs.centers, np.arange(n).repeat(width), sink.ravel()
        )
        cost = costs.space.to_cost(squared) * points.rate.repeat(width)
    else:
        cost, cost_function = np.empty((n, width)), CostFunction.of(costs.space)

        def fill(rows: slice, x: Array) -> None:
            _fill_costs(x, costs.centers, points.rate[rows], cost_function, sink[rows], cost[rows])

        points.map_blocks(fill)
    return Arcs(np.arange(0, n * width + 1, width), sink.ravel(), cost.ravel(), np.zeros(n * width))


def tabulate_costs(points: Points, costs: Costs) -> Array:
    """Return the cost (n, k) of each whole point in each cluster, for a small problem."""
    sink = np.tile(np.arange(costs.k, dtype=np.int32), (len(points), 1))
    return make_arcs_to(points, costs, sink).cost.reshape(sink.shape) * points.mass[:, None]


def make_arcs_between(
    points: Points, costs: Costs, point: Array, sink: Array
) -> tuple[Array, Arcs]:
    """Return empty arcs from each `point` (ascending) to its `sink`, as `Arcs.add_arcs` takes
    them.
    """
    start = np.append(np.flatnonzero(np.diff(point, prepend=-1)), len(point))
    index = point[start[:-1]]
    if len(index) < FEW * len(points):
        points, point = points.take(index), np.arange(len(index)).repeat(np.diff(start))
    cost = costs.space.to_cost(compute_squared_lengths(points, costs.centers, point, sink))
    return index, Arcs(start, sink, cost * points.rate[point], np.zeros(len(sink)))


def make_label_arcs(points: Points, costs: Costs, labels: Array) -> Arcs:
    """Return one arc to a point, which carries all of it."""
    arcs = make_arcs_to(points, costs, labels.astype(np.int32)[:, None])
    return replace(arcs, flow=points.mass.copy())


def recost_used_arcs(points: Points, costs: Costs, arcs: Arcs) -> Arcs:
    """Return those of the arcs that carry flow, at these costs."""
    used = np.flatnonzero(arcs.flow > 0)
    point, sink = arcs.point[used], arcs.sink[used]
    cost = costs.space.to_cost(compute_squared_lengths(points, costs.centers, point, sink))
    start = np.searchsorted(point, np.arange(len(points) + 1))
    return Arcs(start, sink, cost * points.rate[point], arcs.flow[used])


def compute_squared_lengths(points: Points, centers: Array, point: Array, sink: Array) -> Array:
    """Return the squared straight-line distance from each `point` (ascending) to its `sink`."""
    if points.is_sparse:
        from capclust._solve import sparse

        return sparse.compute_squared_lengths(points.x, centers, point, sink)
    squared = np.empty(len(point))

    def measure(rows: slice, x: Array) -> None:
        arcs = slice(*np.searchsorted(point, [rows.start, rows.stop]))
        _measure_arcs(x, rows.start, centers, point[arcs], sink[arcs], squared[arcs])

    points.map_blocks(measure)
    return squared


def _get_rates(points: Points, rows: slice) -> Rates:
    return Rates(points.rate[rows], points.has_demand[rows])


def _rank_narrow(points: Points, costs: Costs, prices: Array, ranks: Ranks) -> None:
    cost_function = CostFunction.of(costs.space)

    def rank(rows: slice, x: Array) -> None:
        rank_by_loop(
            x, costs.centers, _get_rates(points, rows), prices, cost_function, ranks.take(rows)
        )

    points.map_blocks(rank, min(costs.k, MOST_MEASURED))


def _rank_wide(points: Points, costs: Costs, prices: Array, ranks: Ranks, rough: bool) -> None:
    cost_function, x = CostFunction.of(costs.space), points.x
    frame = CenteredProducts.of(costs.centers, x.dtype, rough and costs.space.quadratic)

    def rank(rows: slice) -> None:
        block, norms = frame.center_points(points, rows)
        products = (frame.doubled @ block.T).astype(np.float64, copy=False)
        rates = _get_rates(points, rows)
        rank_products(products, frame.norms, norms, rates, prices, cost_function, ranks.take(rows))
        ranks.unlisted[rows] -= frame.bound_error(norms) * rates.rate

    blocks = list(split_rows(len(points), 1, max(TILE, BLOCK_VALUES // max(costs.k, points.width))))
    tasks = [blocks[at : at + BLOCKS_PER_TASK] for at in range(0, len(blocks), BLOCKS_PER_TASK)]
    list(map_in_threads(lambda task: list(map(rank, task)), tasks))


def _rank_sparse(points: Points, costs: Costs, prices: Array, ranks: Ranks) -> None:
    from capclust._solve.sparse import compute_row_norms

    cost_function = CostFunction.of(costs.space)
    doubled = np.ascontiguousarray(-2 * costs.centers.T)
    center_norms = squared_norms(costs.centers)
    for rows in split_rows(len(points), costs.k):
        products = np.ascontiguousarray((points.x[rows] @ doubled).T)
        norms, rates = compute_row_norms(points.x[rows]), _get_rates(points, rows)
        rank_products(products, center_norms, norms, rates, prices, cost_function, ranks.take(rows))


@vector_kernel
def _fill_costs(
    x: Array, centers: Array, rate: Array, cost_function: CostFunction, sink: Array, cost: Array
) -> None:
    for i in range(len(x)):
        for place in range(sink.shape[1]):
            cost[i, place] = rate[i] * compute_cost_between(
                x, i, centers, sink[i, place], cost_function
            )


@vector_kernel
def _measure_arcs(
    x: Array, first: int, centers: Array, point: Array, sink: Array, squared: Array
) -> None:
    for arc in range(len(point)):
        squared[arc] = squared_distance(x, point[arc] - first, centers, sink[arc])
