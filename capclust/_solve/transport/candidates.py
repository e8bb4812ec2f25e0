"""For each point, a few good centres at the current prices, and a bound on all the others.

This is what spares us an n × k matrix.
"""

import numpy as np

from capclust._solve.points import WIDE, Points
from capclust._solve.transport.arcs import Arcs, arcs_to
from capclust._solve.transport.ranking import TILE, rank_by_loop, rank_products
from capclust._support.arrays import Array, spans, squared_norms
from capclust._support.threads import in_threads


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
