"""One reading of wide points: where each is cheapest, and what leaving a cluster costs at least.

Matrix products in float32 bound all costs from below. Only those that matter are made exact.
"""

from typing import NamedTuple

import numpy as np

from capclust._solve.jit import place_of_least, smaller, vector_kernel
from capclust._solve.points import Points
from capclust._solve.transport.arcs import NEVER, cost_of, squared_distance
from capclust._support.arrays import Array, spans, squared_norms
from capclust._support.threads import in_threads

RIVALS = 2
BLOCK_VALUES, TASK_VALUES = 1 << 17, 1 << 21


class Homes(NamedTuple):
    """Each point's cheapest `cluster` and then its rivals, with their `cost` per unit of mass.

    Both are (n, 1 + RIVALS). `nearest` (n,) is the least cost if there were no prices.
    """

    cluster: Array
    cost: Array
    nearest: Array


def find_homes(points: Points, centers: Array, prices: Array) -> tuple[Homes, Array]:
    """Also returns floors (k, k): no move from a to b but a rival's costs less than floor[a, b]."""
    n, (k, d), x = len(points), centers.shape, points.x
    homes = Homes(np.empty((n, 1 + RIVALS), np.int32), np.empty((n, 1 + RIVALS)), np.empty(n))
    origin = centers.mean(axis=0).astype(x.dtype)
    center_norms = squared_norms(centers - origin)
    precision = np.float32 if 1e-20 < center_norms.max() < 1e20 else np.float64
    doubled: Array = np.ascontiguousarray(-2 * (centers - origin).T, precision)
    # Rounding errors add up like a random walk. This leaves room for several times their size.
    sure = 1 - 2 * float(np.finfo(precision if x.dtype == np.float64 else np.float32).eps) * (
        d**0.5 + 2
    )
    rate, priced, power = points.rate, points.priced, float(points.space.power)

    def read(task: slice) -> Array:
        floors = np.full((k, k), np.inf)
        for span in spans(task.stop - task.start, max(k, d), BLOCK_VALUES):
            rows = slice(task.start + span.start, task.start + span.stop)
            block: Array = np.empty(x[rows].shape, precision)
            norms = _shift(x[rows], origin, block)
            squared = block @ doubled, sure * norms, sure * center_norms
            found = Homes(*(column[rows] for column in homes))
            _place(
                x[rows], centers, *squared, rate[rows], priced[rows], prices, power, found, floors
            )
        return floors

    floors = np.full((k, k), np.inf)
    for part in in_threads(read, list(spans(n, max(k, d), TASK_VALUES))):
        np.minimum(floors, part, out=floors)
    return homes, floors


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
def _place(
    x: Array,
    centers: Array,
    products: Array,
    norms: Array,
    center_norms: Array,
    rate: Array,
    priced: Array,
    prices: Array,
    power: float,
    homes: Homes,
    floors: Array,
) -> None:
    (cluster, cost, nearest), k = homes, len(centers)
    least, value = np.empty(k), np.empty(k)
    for i in range(len(x)):
        pays, scale, norm = 1.0 * priced[i], rate[i], norms[i]
        if products.itemsize == 4 and norm > 1e50:  # the products may have overflowed
            least[:] = 0.0
        elif power == 2:
            for j in range(k):
                least[j] = scale * (products[i, j] + norm + center_norms[j])
        else:
            for j in range(k):
                least[j] = scale * cost_of(products[i, j] + norm + center_norms[j], power, 0.0)
        for j in range(k):
            value[j] = least[j] + pays * prices[j]

        # Costs are made exact from the cheapest up, until the home is certain.
        lowest = np.inf
        for turn in range(k):
            j = place_of_least(value)
            if turn > RIVALS and value[j] >= lowest:
                break
            least[j] = scale * cost_of(squared_distance(x, i, centers, j), power, 0.0)
            value[j] = NEVER
            if least[j] + pays * prices[j] < lowest:
                lowest = least[j] + pays * prices[j]
                cluster[i, 0], j = j, cluster[i, 0]
            if 0 < turn <= RIVALS:
                cluster[i, turn] = j

        j, home = place_of_least(least), cluster[i, 0]
        nearest[i] = least[j]
        if value[j] < NEVER:
            nearest[i] = scale * cost_of(squared_distance(x, i, centers, j), power, 0.0)
        for place in range(1 + RIVALS):
            cost[i, place], least[cluster[i, place]] = least[cluster[i, place]], np.inf
        here = cost[i, 0]
        for j in range(k if priced[i] else 0):
            floors[home, j] = smaller(floors[home, j], least[j] - here)
