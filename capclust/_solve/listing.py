"""For each point, a few good centres at the current prices, and a bound on all the others.

This is what spares us an n × k matrix.
"""

import numpy as np

from capclust._arrays import Array, spans, squared_norms
from capclust._solve.arcs import Arcs, arcs_to, squared_lengths
from capclust._solve.order import even_draws
from capclust._solve.points import WIDE, Points
from capclust._solve.ranking import TILE, rank_by_loop, rank_products
from capclust._threads import in_threads

NEVER = 1e300
# Bridges: points tried per cluster, one in how many is kept per pair, and pairs per cluster.
BRIDGE_TRIALS, BRIDGE_SHARE, BRIDGE_PAIRS = 768, 16, 24


def cheapest(
    points: Points, centers: Array, prices: Array, width: int, rough: bool = False
) -> tuple[Arcs, Array]:
    """Each point's `width` cheapest arcs, and the least cost + price among those left out.

    A price of NEVER keeps a centre out of the lists, as long as `width` others remain.
    `rough` allows float32, which may rank near ties wrongly; the bound allows for that.
    """
    n, (k, d) = len(points), centers.shape
    width = min(width, k)
    sink, rest = np.empty((n, width), np.int32), np.empty(n)
    law = float(points.space.power), points.space.globe

    def by_products(rows: slice, products: Array, norms: Array) -> None:
        given = points.rate[rows], points.priced[rows], prices, *law
        rank_products(products, center_norms, norms, *given, sink[rows], rest[rows])

    def by_blocks(rows: slice) -> None:
        block = np.subtract(
            points.x[rows], origin, dtype=np.promote_types(points.x.dtype, precision)
        ).astype(precision, copy=False)
        norms = squared_norms(block).astype(np.float64)
        by_products(rows, (doubled @ block.T).astype(np.float64, copy=False), norms)
        if precision == np.float32:
            rest[rows] -= 2.4e-7 * (d + 8) * points.rate[rows] * (norms + center_norms.max())

    def by_loop(rows: slice, x: Array) -> None:
        rank_by_loop(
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
        origin = centers.mean(axis=0).astype(points.x.dtype)
        center_norms = squared_norms(centers - origin)
        modest = rough and points.space.quadratic and 1e-20 < center_norms.max() < 1e20
        precision = np.float32 if modest else np.float64
        doubled = (-2 * (centers - origin)).astype(precision)
        blocks = list(spans(n, 1, max(TILE, (1 << 17) // max(k, d))))
        runs = [blocks[first : first + 8] for first in range(0, len(blocks), 8)]
        list(in_threads(lambda run: list(map(by_blocks, run)), runs))
    else:
        points.blockwise(by_loop, min(k, 128))
    return arcs_to(points, centers, sink), rest


def bridges(points: Points, centers: Array, prices: Array, home: Array) -> tuple[Array, Arcs]:
    """Arcs that join each cluster to many others, by the points that are cheapest to move there.

    Across empty space, no point has the far side among its cheapest centres. Without such arcs the
    flow makes long detours, and its prices are far off. Returns the points and their new arcs.
    """
    k = len(centers)
    index = np.flatnonzero(
        points.priced & (even_draws(len(points), 0.5) * len(points) < BRIDGE_TRIALS * k)
    )
    origin = np.zeros(centers.shape[1]) if points.is_sparse else centers.mean(axis=0)
    doubled, center_norms = -2 * (centers - origin), squared_norms(centers - origin)[:, None]

    def cheapest_to_leave(a: int) -> tuple[Array, Array]:
        """The points of cluster a that are cheapest to move to each other, and that cost."""
        members = index[home[index] == a][: 4 * BRIDGE_TRIALS]
        x = points.x[members] if points.is_sparse else points.x[members] - origin
        norms = (
            np.asarray(x.multiply(x).sum(axis=1)).ravel() if points.is_sparse else squared_norms(x)
        )
        values = points.space.cost(doubled @ x.T + norms + center_norms) * points.rate[members]
        values += prices[:, None] - (values[a] + prices[a])
        kept = 1 + len(members) // BRIDGE_SHARE
        return members[np.argpartition(values, kept - 1, axis=1)[:, :kept]], values.min(axis=1)

    homes, least = np.unique(home[index]).tolist(), np.full((k, k), np.inf)
    leavers, least[homes] = zip(*in_threads(cheapest_to_leave, homes), strict=True)
    near = np.zeros((k, k), np.bool_)
    for axis in (0, 1):
        near |= least.argsort(axis=axis).argsort(axis=axis) <= BRIDGE_PAIRS
    pairs = [
        (rows * k + np.arange(k)[:, None])[near[a]].ravel()
        for a, rows in zip(homes, leavers, strict=True)
    ]
    point, sink = np.divmod(np.sort(np.concatenate(pairs)), k)
    cost = points.rate[point] * points.space.cost(squared_lengths(points, centers, point, sink))
    index, first = np.unique(point, return_index=True)
    return index, Arcs(
        np.append(first, len(point)), sink.astype(np.int32), cost, np.zeros(len(point))
    )
