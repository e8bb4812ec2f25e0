"""This module moves centres to the middle of what is assigned to them: means, medians or
medoids.
"""

import numpy as np

from capclust._problem.costs import Costs
from capclust._solve.distances import CostFunction, compute_cost_between, squared_distance
from capclust._solve.jit import kernel, vector_kernel
from capclust._solve.points import SMALL, Points
from capclust._solve.transport.arcs import Arcs
from capclust._solve.transport.candidates import compute_squared_lengths
from capclust._support.arrays import Array, squared_norms, to_dense

# A medoid is chosen among this many points, those nearest to where STEPS take the free centre.
MEDOID_TRIALS, MEDOID_STEPS = 24, 3
# A cluster too large to densify is judged by an even sample, of at least this many members.
LEAST_MEMBERS = 64


def compute_centers(points: Points, arcs: Arcs, centers: Array, steps: int) -> Array:
    """Return the best centres for a fixed flow: at once for power 2, otherwise by up to `steps`
    steps.
    """
    for _ in range(1 if points.space.quadratic else steps):
        moved = points.space.project(centers + _compute_step(points, arcs, centers))
        if np.array_equal(moved, centers):
            break
        centers = moved
    return centers


def move_centers(points: Points, arcs: Arcs, costs: Costs, steps: int, medoids: bool) -> Costs:
    """Return the costs at the best centres for a fixed flow, which are points if they are
    `medoids`.
    """
    if medoids:
        return costs.with_centers(choose_medoids(points, arcs, costs.centers))
    return costs.with_centers(compute_centers(points, arcs, costs.centers, steps))


def choose_medoids(points: Points, arcs: Arcs, centers: Array) -> Array:
    """Return, for each cluster, the best of the points that lie nearest its free centre."""
    free = compute_centers(points, arcs, centers, MEDOID_STEPS)
    used = np.flatnonzero(arcs.flow > 0)
    used = used[np.argsort(arcs.sink[used], kind="stable")]
    bounds = np.searchsorted(arcs.sink[used], np.arange(len(centers) + 1))
    members = arcs.point[used]
    weight = arcs.flow[used] * points.rate[members]
    cost_function, most = CostFunction.of(points.space), max(SMALL // points.width, LEAST_MEMBERS)
    chosen, taken = np.full(len(centers), -1), np.zeros(len(points), np.bool_)
    for j in np.flatnonzero(np.diff(bounds)):
        some = slice(bounds[j], bounds[j + 1], (bounds[j + 1] - bounds[j]) // most + 1)
        index = members[some]
        ends = np.array([free[j], centers[j]])
        chosen[j] = index[
            _choose_medoid(
                to_dense(points.x[index]), weight[some].copy(), taken[index], ends, cost_function
            )
        ]
        taken[chosen[j]] = True
    empty = np.flatnonzero(chosen < 0)
    chosen[empty] = np.resize(np.argsort(taken, kind="stable"), len(empty))
    return to_dense(points.x[chosen])


def _compute_step(points: Points, arcs: Arcs, centers: Array) -> Array:
    """Return the move from each centre to its mean, or for other powers one step of Weiszfeld's
    method.

    That is a move to a weighted mean, Σ w (point − centre) / Σ w. A point that lies on its centre
    holds it back by its weight (Vardi and Zhang), which lets a median stay on a point, or leave it.
    """
    space, k = points.space, len(centers)
    weights, resting = arcs.flow, np.zeros(k)
    if not space.quadratic:
        used = np.flatnonzero(arcs.flow > 0)
        squared = compute_squared_lengths(points, centers, arcs.point[used], arcs.sink[used])
        weights = np.zeros_like(arcs.flow)
        weights[used] = arcs.flow[used] * space.to_weiszfeld_weight(squared)
        on_top = used[squared == 0]
        resting += np.bincount(
            arcs.sink[on_top], arcs.flow[on_top] * points.rate[arcs.point[on_top]], k
        )

    offsets, totals = _sum_weighted_offsets(points, arcs, centers, weights)
    if space.power == 1:
        length = np.sqrt(squared_norms(offsets))
        share = np.maximum(length - resting, 0) / np.where(length > 0, length, 1)
        offsets = offsets * share[:, None]
    return space.step_size * offsets / np.where(totals > 0, totals, 1)[:, None]


def _sum_weighted_offsets(
    points: Points, arcs: Arcs, centers: Array, weights: Array
) -> tuple[Array, Array]:
    """Return, for each cluster, Σ w (point − centre) and Σ w, where w is an arc's weight times its
    rate.
    """
    k, d = centers.shape
    if points.is_sparse:
        from capclust._solve.sparse import compute_weighted_sums

        amount = weights * points.rate[arcs.point]
        totals = np.bincount(arcs.sink, amount, k)
        sums = compute_weighted_sums(points.x, arcs.point, arcs.sink, amount, k)
        return sums - totals[:, None] * centers, totals

    def add_up(rows: slice, x: Array) -> Array:
        return _add_up(x, centers, points.rate[rows], arcs.start[rows.start :], arcs.sink, weights)

    both = sum(points.iterate_blocks(add_up), np.zeros((k, d + 1)))
    return both[:, :d], both[:, d]


@kernel
def _add_up(
    x: Array, centers: Array, rate: Array, start: Array, sink: Array, weights: Array
) -> Array:
    k, d = centers.shape
    sums = np.zeros((k, d + 1))
    for i in range(len(x)):
        for arc in range(start[i], start[i + 1]):
            if weights[arc] > 0:
                j, amount = sink[arc], weights[arc] * rate[i]
                for axis in range(d):
                    sums[j, axis] += amount * (x[i, axis] - centers[j, axis])
                sums[j, d] += amount
    return sums


@vector_kernel
def _choose_medoid(
    x: Array, weight: Array, taken: Array, ends: Array, cost_function: CostFunction
) -> int:
    """Return the index of a cluster's medoid.

    `ends` are the free centre and the present one. A point that is `taken` is a last resort.
    """
    apart = np.empty(len(x))
    for i in range(len(x)):
        is_present = squared_distance(x, i, ends, 1) == 0  # it goes first, so cost never rises
        apart[i] = -1.0 if is_present else squared_distance(x, i, ends, 0)
    best, least = -1, np.inf
    for _ in range(min(MEDOID_TRIALS, len(x))):
        trial = int(np.argmin(apart))
        apart[trial] = np.inf
        if taken[trial] and best >= 0:
            continue
        cost = 0.0
        for i in range(len(x)):
            cost += weight[i] * compute_cost_between(x, i, x, trial, cost_function)
        if cost < least or taken[best]:
            best, least = trial, cost
    return best
