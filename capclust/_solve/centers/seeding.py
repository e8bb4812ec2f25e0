"""This module chooses first centres: by k-means++ for loose limits, and by bisection for tight
ones.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from capclust._problem.costs import Costs
from capclust._solve.centers.means import compute_centers
from capclust._solve.distances import CostFunction, compute_cost_between
from capclust._solve.jit import kernel, vector_kernel
from capclust._solve.points import Points
from capclust._solve.transport.candidates import list_nearest_arcs, make_label_arcs
from capclust._support.arrays import Array, split_rows, to_dense
from capclust._support.watch import check_interrupt

# Beyond this many points × clusters, k-means++ takes seconds even with one draw for each seed.
GREEDY_UP_TO = 1 << 26
# So many coordinates are read between two checks for an interrupt.
VALUES_PER_CALL = 1 << 23
# Each point counts for this share of the mean demand more, so that no piece has none.
TOKEN_DEMAND = 1e-6
# The random directions from which the cuts start. A few steps of power iteration turn each towards
# the piece's principal axis, but stop short of it, so that starts differ.
DIRECTIONS, POWER_STEPS = 64, 2
# For the same reason, a cut gives one side between these shares of the clusters.
LEAST_SIDE, SIDE_RANGE = 0.35, 0.3
# Seeds that move to points keep this share of their distance, so that no two coincide.
KEPT_OFFSET = 1e-3

# A seed that joins given ones is the best of so many. A point's weight grows with this power of its
# cluster's load.
NEW_SEED_TRIALS, CROWDING = 16, 2

_Seeding = Callable[[Points, int, np.random.Generator], Array]


def seed_by_kmeans_plus_plus(points: Points, k: int, rng: np.random.Generator) -> Costs:
    """Run greedy k-means++ for any power: each seed is the best of a few drawn by cost."""
    return _run_seeding(_draw_spread_centers, points, k, rng)


def seed_by_bisection(points: Points, sizes: Array, rng: np.random.Generator) -> Costs:
    """Return the means of pieces in proportion to `sizes`, cut by recursive bisection along long
    axes.
    """
    return _run_seeding(partial(_find_balanced_centers, sizes), points, len(sizes), rng)


def change_seed_count(costs: Costs, points: Points, k: int, rng: np.random.Generator) -> Costs:
    """Return the first k seeds, or all of them and then new ones where they are most needed.

    New ones are drawn as by k-means++, with more weight on the points of crowded clusters.
    """
    if costs.k >= k:
        return costs.with_centers(costs.centers[:k])
    nearest = list_nearest_arcs(points, costs).sink
    load = np.bincount(nearest, points.mass, costs.k)
    weight = points.weight * (load / load.mean())[nearest] ** CROWDING
    if points.is_sparse:
        seeds = rng.choice(len(points), k - costs.k, p=weight / weight.sum())
    else:
        x, draws = to_dense(points.x), rng.random((k - costs.k, NEW_SEED_TRIALS))
        cost = weight * costs.compute_costs_to(x, nearest)
        seeds, _ = _draw_more_seeds(x, weight, cost, draws, CostFunction.of(points.space))
    return costs.with_centers(np.vstack([costs.centers, to_dense(points.x[seeds])]))


def move_seeds_to_points(costs: Costs, points: Points) -> Costs:
    """Move each seed almost onto its nearest point.

    The mean of a piece that spans a gap lies in empty space. There it would make arcs across the
    gap look cheap, and Lloyd's iteration would keep them. From a point, shorter ones win.
    """
    from scipy.spatial import KDTree

    x = to_dense(points.x)
    nearest = x[KDTree(x, balanced_tree=False).query(costs.centers)[1]]
    return costs.with_centers(
        costs.space.project(nearest + KEPT_OFFSET * (costs.centers - nearest))
    )


def _run_seeding(method: _Seeding, points: Points, k: int, rng: np.random.Generator) -> Costs:
    space = points.space
    if not points.is_sparse:
        return Costs(space, method(points, k, rng))
    from capclust._solve.sparse import hash_columns

    # Seed in a few dimensions, and take the means of the rows that each seed attracts.
    narrow = replace(points, x=hash_columns(points.x))
    labels = list_nearest_arcs(narrow, Costs(space, method(narrow, k, rng))).sink
    anywhere = Costs(space, to_dense(points.x[rng.integers(len(points), size=k)]))
    return Costs(
        space,
        compute_centers(points, make_label_arcs(points, anywhere, labels), anywhere.centers, 1),
    )


def _draw_spread_centers(points: Points, k: int, rng: np.random.Generator) -> Array:
    # As many draws as Arthur and Vassilvitskii, and scikit-learn, take.
    trials = 1 if len(points) * k > GREEDY_UP_TO else 2 + int(np.log(k))
    x = to_dense(points.x)
    draws, cost_function = rng.random((k, trials)), CostFunction.of(points.space)
    seeds, cost = np.zeros(k, np.int64), np.full(len(x), np.inf)
    for some in split_rows(k, trials * x.size, VALUES_PER_CALL):
        check_interrupt()
        seeds[some], cost = _draw_more_seeds(x, points.weight, cost, draws[some], cost_function)
    return x[seeds]


def _find_balanced_centers(sizes: Array, points: Points, k: int, rng: np.random.Generator) -> Array:
    x = to_dense(points.x)
    demand = points.demand + (points.total or 1.0) / len(points) * TOKEN_DEMAND
    directions = rng.standard_normal((min(k, DIRECTIONS), points.width))
    ends = np.append(0.0, np.cumsum(sizes + TOKEN_DEMAND * (sizes.mean() or 1.0)))
    return points.space.project(_bisect(x, demand, ends, directions, rng.random(k)))


@vector_kernel
def _draw_more_seeds(
    x: Array, weight: Array, cost: Array, draws: Array, cost_function: CostFunction
) -> tuple[Array, Array]:
    """Return more seeds, and each point's `cost` at its nearest seed, which is infinite at
    first.
    """
    n, (k, trials) = len(x), draws.shape
    seeds = np.zeros(k, np.int64)
    trial_cost, best_cost = np.empty(n), np.empty(n)
    for j in range(k):
        running = np.cumsum(weight if cost[0] == np.inf else cost)
        least = np.inf
        for trial in range(1 if cost[0] == np.inf else trials):
            seed = min(np.searchsorted(running, draws[j, trial] * running[-1]), n - 1)
            if running[-1] == 0:  # every point lies on a seed already
                seed = int(draws[j, trial] * n)
            total = 0.0
            for i in range(n):
                trial_cost[i] = min(
                    cost[i], weight[i] * compute_cost_between(x, i, x, seed, cost_function)
                )
                total += trial_cost[i]
            if total < least or trial == 0:
                least, seeds[j] = total, seed
                best_cost, trial_cost = trial_cost, best_cost
        cost, best_cost = best_cost, cost
    return seeds, cost


@kernel
def _bisect(x: Array, demand: Array, ends: Array, directions: Array, draws: Array) -> Array:
    """Return the pieces' means (k, d).

    A piece is a range of `order`, for a range of clusters. `ends` add up their sizes.
    """
    k, d = len(draws), x.shape[1]
    means, order = np.empty((k, d)), np.arange(len(x))
    pieces = [(0, len(x), 0, k)]
    while pieces:
        first, last, low, high = pieces.pop()
        members, count = order[first:last], high - low
        mean, total = _compute_mean(x, demand, members)
        if count == 1 or len(members) == 1:
            for j in range(low, high):
                for axis in range(d):
                    means[j, axis] = mean[axis]
            continue

        _sort_along_axis(x, demand, members, mean, directions[(low + high) % len(directions)])
        share = LEAST_SIDE + SIDE_RANGE * draws[(low + high) // 2]
        middle = low + min(max(round(count * share), 1), count - 1)
        wanted = (ends[middle] - ends[low]) / (ends[high] - ends[low]) * total
        cut, before = 1, demand[members[0]]
        while cut < len(members) - 1 and before + demand[members[cut]] / 2 < wanted:
            before += demand[members[cut]]
            cut += 1
        # A heavy point may have taken the cut far from where it was wanted.
        reached = ends[low] + before / total * (ends[high] - ends[low])
        while middle + 1 < high and ends[middle] + ends[middle + 1] < 2 * reached:
            middle += 1
        while middle - 1 > low and ends[middle - 1] + ends[middle] > 2 * reached:
            middle -= 1
        pieces.append((first, first + cut, low, middle))
        pieces.append((first + cut, last, middle, high))
    return means


@kernel
def _compute_mean(x: Array, demand: Array, members: Array) -> tuple[Array, float]:
    """Return the members' mean and total demand.

    Adding offsets from one member keeps the digits that matter.
    """
    mean, total = np.zeros(x.shape[1]), 0.0
    for i in members:
        total += demand[i]
        for axis in range(len(mean)):
            mean[axis] += demand[i] * (x[i, axis] - x[members[0], axis])
    for axis in range(len(mean)):
        mean[axis] = x[members[0], axis] + mean[axis] / total
    return mean, total


@kernel
def _sort_along_axis(x: Array, demand: Array, members: Array, mean: Array, start: Array) -> None:
    d = len(mean)
    direction, along = start.copy(), np.empty(len(members))
    for _ in range(POWER_STEPS + 1):
        turned = np.zeros(d)
        for at, i in enumerate(members):
            length = 0.0
            for axis in range(d):
                length += (x[i, axis] - mean[axis]) * direction[axis]
            along[at] = length
            for axis in range(d):
                turned[axis] += (x[i, axis] - mean[axis]) * length * demand[i]
        size = max(turned.max(), -turned.min(), 1e-300)
        for axis in range(d):
            direction[axis] = turned[axis] / size
    unsorted = members.copy()
    for at, rank in enumerate(np.argsort(along)):
        members[at] = unsorted[rank]
