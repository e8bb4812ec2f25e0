"""Moving centres to the middle of what is assigned to them."""

import numpy as np

from capclust._solve.jit import kernel, vector_kernel
from capclust._solve.points import SMALL, Points
from capclust._solve.transport.arcs import Arcs, cost_of, squared_distance, squared_lengths
from capclust._support.arrays import Array, dense, squared_norms

# A medoid is chosen among this many points next to the free centre.
MEDOID_TRIALS = 24


def step(points: Points, arcs: Arcs, centers: Array) -> Array:
    """The move from each centre to its mean, or for other powers one Weiszfeld step.

    A point that lies on its centre holds it back by its weight (Vardi and Zhang), which is
    what lets a geometric median stay on a point, or leave one.
    """
    space, (k, d) = points.space, centers.shape
    resting: Array
    if space.quadratic:
        pull, resting = arcs.flow, np.zeros(k)
    else:
        used = np.flatnonzero(arcs.flow > 0)
        squared = squared_lengths(points, centers, arcs.point[used], arcs.sink[used])
        pull = np.zeros_like(arcs.flow)
        pull[used] = arcs.flow[used] * space.pull(squared)
        on_top = used[squared == 0]
        resting = np.bincount(
            arcs.sink[on_top], arcs.flow[on_top] * points.rate[arcs.point[on_top]], k
        )

    def add_up(rows: slice, x: Array) -> Array:
        return _pulls(x, centers, points.rate[rows], arcs.start[rows.start :], arcs.sink, pull)

    if points.is_sparse:
        from capclust._solve.sparse import weighted_sums

        amount = pull * points.rate[arcs.point]
        strength: Array = np.bincount(arcs.sink, amount, k)[:, None]
        force = weighted_sums(points.x, arcs.point, arcs.sink, amount, k) - strength * centers
    else:
        sums = sum(points.blockwise(add_up), np.zeros((k, d + 1)))
        force, strength = sums[:, :d], sums[:, d:]
    if space.power == 1:
        size = np.sqrt(squared_norms(force))
        force = force * (np.maximum(size - resting, 0) / np.where(size > 0, size, 1))[:, None]
    return space.stride * force / np.where(strength > 0, strength, 1)


def centers_of(points: Points, arcs: Arcs, centers: Array, steps: int) -> Array:
    """The best centres for a fixed flow: at once for power 2, otherwise by up to `steps` steps."""
    for _ in range(1 if points.space.quadratic else steps):
        moved = points.space.project(centers + step(points, arcs, centers))
        if np.array_equal(moved, centers):
            break
        centers = moved
    return centers


def medoids_of(points: Points, arcs: Arcs, centers: Array) -> Array:
    """For each cluster, the index of the best of the points that lie nearest its free centre."""
    free, space = centers_of(points, arcs, centers, 3), points.space
    used = np.flatnonzero(arcs.flow > 0)
    used = used[np.argsort(arcs.sink[used], kind="stable")]
    bounds = np.searchsorted(arcs.sink[used], np.arange(len(centers) + 1))
    members = arcs.point[used]
    weight = arcs.flow[used] * points.rate[members]
    chosen, taken = np.full(len(centers), -1), np.zeros(len(points), np.bool_)
    for j in np.flatnonzero(np.diff(bounds)):
        # A huge cluster is judged by an even sample of its members.
        stride = (bounds[j + 1] - bounds[j]) // max(SMALL // centers.shape[1], 64) + 1
        span = slice(bounds[j], bounds[j + 1], stride)
        x = dense(points.x[members[span]])
        best = _medoid(
            x,
            weight[span].copy(),
            taken[members[span]],
            free[j : j + 1],
            centers[j : j + 1],
            float(space.power),
            space.globe,
        )
        chosen[j] = members[span][best]
        taken[chosen[j]] = True
    empty = np.flatnonzero(chosen < 0)
    chosen[empty] = np.resize(np.argsort(taken, kind="stable"), len(empty))
    return chosen


@kernel
def _pulls(x: Array, centers: Array, rate: Array, start: Array, sink: Array, pull: Array) -> Array:
    """Per cluster: Σ pull × (point − centre), then Σ pull."""
    k, d = centers.shape
    sums = np.zeros((k, d + 1))
    for i in range(len(x)):
        for arc in range(start[i], start[i + 1]):
            if pull[arc] > 0:
                j, amount = sink[arc], pull[arc] * rate[i]
                for axis in range(d):
                    sums[j, axis] += amount * (x[i, axis] - centers[j, axis])
                sums[j, d] += amount
    return sums


@vector_kernel
def _medoid(
    x: Array, weight: Array, taken: Array, free: Array, current: Array, power: float, globe: float
) -> int:
    apart = np.empty(len(x))
    for i in range(len(x)):
        apart[i] = (
            -1.0 if squared_distance(x, i, current, 0) == 0 else squared_distance(x, i, free, 0)
        )
    best, least = -1, np.inf
    for _ in range(min(MEDOID_TRIALS, len(x))):
        trial = int(np.argmin(apart))
        apart[trial] = np.inf
        if taken[trial] and best >= 0:
            continue
        cost = 0.0
        for i in range(len(x)):
            cost += weight[i] * cost_of(squared_distance(x, i, x, trial), power, globe)
        if cost < least or taken[best]:
            best, least = trial, cost
    return best
