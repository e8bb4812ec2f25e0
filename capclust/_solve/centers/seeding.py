"""First centres. Spread seeds suit loose limits, and balanced cuts suit tight ones."""

from dataclasses import replace

import numpy as np

from capclust._solve.centers.means import centers_of
from capclust._solve.jit import kernel, vector_kernel
from capclust._solve.points import Points
from capclust._solve.transport.arcs import cost_of, labelled, squared_distance
from capclust._solve.transport.candidates import cheapest
from capclust._support.arrays import Array, dense


def seeds(points: Points, k: int, rng: np.random.Generator, balanced: bool) -> Array:
    method = _balanced_seeds if balanced else _spread_seeds
    if not points.is_sparse:
        return method(points, k, rng)
    from capclust._solve.sparse import folded

    # Seed in a few dimensions, and take the means of the rows that each seed attracts.
    narrow = replace(points, x=folded(points.x))
    labels = cheapest(narrow, method(narrow, k, rng), np.zeros(k), 1)[0].sink
    somewhere = dense(points.x[rng.integers(len(points), size=k)])
    return centers_of(points, labelled(points, somewhere, labels), somewhere, 1)


def _spread_seeds(points: Points, k: int, rng: np.random.Generator) -> Array:
    """Greedy k-means++ for any power: each seed is the best of a few drawn by cost."""
    trials = 1 if len(points) * k > 1 << 26 else 2 + int(np.log(k))
    x, space = dense(points.x), points.space
    return x[_spread(x, points.weight, rng.random((k, trials)), float(space.power), space.globe)]


def _balanced_seeds(points: Points, k: int, rng: np.random.Generator) -> Array:
    """The means of k pieces of equal demand, cut by halving along a long axis."""
    x = dense(points.x)
    demand = points.demand + (points.total or 1.0) / len(points) * 1e-6
    means = _halve(x, demand, k, rng.standard_normal((min(k, 64), x.shape[1])), rng.random(k))
    return points.space.project(means)


@vector_kernel
def _spread(x: Array, weight: Array, draws: Array, power: float, globe: float) -> Array:
    n, (k, trials) = len(x), draws.shape
    seeds, cost = np.zeros(k, np.int64), np.full(n, np.inf)
    trial_cost, best_cost = np.empty(n), np.empty(n)
    for j in range(k):
        running = np.cumsum(weight if j == 0 else cost)
        least = np.inf
        for trial in range(1 if j == 0 else trials):
            seed = min(np.searchsorted(running, draws[j, trial] * running[-1]), n - 1)
            if running[-1] == 0:
                seed = int(draws[j, trial] * n)
            total = 0.0
            for i in range(n):
                trial_cost[i] = min(
                    cost[i], weight[i] * cost_of(squared_distance(x, i, x, seed), power, globe)
                )
                total += trial_cost[i]
            if total < least or trial == 0:
                least, seeds[j] = total, seed
                best_cost, trial_cost = trial_cost, best_cost
        cost, best_cost = best_cost, cost
    return seeds


@kernel
def _halve(x: Array, demand: Array, k: int, directions: Array, draws: Array) -> Array:
    d = x.shape[1]
    means, order, along = np.empty((k, d)), np.arange(len(x)), np.empty(len(x))
    pieces = [(0, len(x), 0, k)]
    while pieces:
        first, last, low, high = pieces.pop()
        mean, total = np.zeros(d), 0.0
        for i in order[first:last]:
            total += demand[i]
            for axis in range(d):
                mean[axis] += demand[i] * (x[i, axis] - x[order[first], axis])
        for axis in range(d):
            mean[axis] = x[order[first], axis] + mean[axis] / total
        if high - low == 1 or last - first == 1:
            for j in range(low, high):
                for axis in range(d):
                    means[j, axis] = mean[axis]
            continue

        # Two steps of power iteration stop short of the principal axis, so that starts differ.
        direction = directions[(low + high) % len(directions)].copy()
        for _ in range(3):
            turned = np.zeros(d)
            for at in range(first, last):
                i, length = order[at], 0.0
                for axis in range(d):
                    length += (x[i, axis] - mean[axis]) * direction[axis]
                along[at] = length
                for axis in range(d):
                    turned[axis] += (x[i, axis] - mean[axis]) * length * demand[i]
            size = max(turned.max(), -turned.min(), 1e-300)
            for axis in range(d):
                direction[axis] = turned[axis] / size
        unsorted, ranks = order[first:last].copy(), np.argsort(along[first:last])
        for at in range(last - first):
            order[first + at] = unsorted[ranks[at]]

        count = high - low
        wanted = max(1, round(count * (0.35 + 0.3 * draws[(low + high) // 2]))) / count * total
        cut, before = first + 1, demand[order[first]]
        while cut < last - 1 and before + demand[order[cut]] / 2 < wanted:
            before += demand[order[cut]]
            cut += 1
        middle = low + min(max(round(count * before / total), 1), count - 1)
        pieces.append((first, cut, low, middle))
        pieces.append((cut, last, middle, high))
    return means
