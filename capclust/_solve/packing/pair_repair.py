"""This module repairs broken limits by dividing two clusters' rows between them again, optimally.

With a few rows to a cluster and narrow limits, hardly any single move or swap fits. An exchange of
several rows does, and usually with a cluster nearby.
"""

from typing import NamedTuple

import numpy as np

from capclust._solve.distances import CostFunction, compute_cost_between, squared_distance
from capclust._solve.jit import inlined, kernel
from capclust._solve.packing.feasibility import PaddedLimits, compute_sizes, measure_violation
from capclust._solve.transport.assignment import Assignment
from capclust._support.arrays import Array, to_dense

# Of each cluster of a pair, this many points may change sides: those for which that is cheapest.
MOVABLE = 6
# This many of the nearest clusters are compared. Further ones count only if none of these helps.
NEIGHBOURS = 16
# Bounds the pairs tried, per cluster and in all. A pair takes about ten microseconds.
PAIRS_PER_CLUSTER, LEAST_PAIRS = 300, 50_000
# An exchange must leave less than this share of the violation, or steps could grow ever smaller.
MOST_LEFT = 0.9
_END = -1


class _RepairProblem(NamedTuple):
    x: Array
    weight: Array
    demand: Array
    centers: Array
    limits: PaddedLimits
    cost_function: CostFunction


class _Clusters(NamedTuple):
    """Each cluster's `size`, and its points as a list: `first`, and then `following` each."""

    size: Array
    first: Array
    following: Array


def repair_by_pairs(relaxed: Assignment, labels: Array) -> Array:
    """Return labels that break the limits less than these do, if that can be found."""
    points, limits = relaxed.points, relaxed.limits
    if points.is_sparse:
        return labels
    problem = _RepairProblem(
        x=to_dense(points.x),
        weight=points.weight,
        demand=points.demand,
        centers=relaxed.centers,
        limits=PaddedLimits.of(limits),
        cost_function=CostFunction.of(points.space),
    )
    labels = labels.astype(np.int64)
    budget = LEAST_PAIRS + PAIRS_PER_CLUSTER * limits.k
    while budget > 0:
        sizes = compute_sizes(relaxed, labels)
        outside = limits.measure_violation(sizes)
        broken = np.argsort(-outside, kind="stable")[: np.count_nonzero(outside)]
        changes, budget = _sweep(problem, labels, sizes, broken, budget)
        if not changes:
            break
    return labels.astype(np.int32)


@kernel
def _sweep(
    problem: _RepairProblem, labels: Array, sizes: Array, broken: Array, budget: int
) -> tuple[int, int]:
    """Give each broken cluster the exchange that removes violation at the least cost per unit."""
    centers, k = problem.centers, len(sizes)
    clusters = _Clusters(sizes, np.full(k, _END), np.empty(len(labels), np.int64))
    for i in range(len(labels)):
        _enter(clusters, i, labels[i])
    movable, best_movable = np.empty(2 * MOVABLE, np.int64), np.empty(2 * MOVABLE, np.int64)
    apart, changes = np.empty(k), 0
    for a in broken:
        if budget <= 0 or _measure_cluster_violation(problem, a, sizes[a]) == 0:
            continue
        for b in range(k):
            apart[b] = squared_distance(centers, a, centers, b)
        best_rate, best_way, partner = np.inf, 0, _END
        for turn, b in enumerate(np.argsort(apart)):
            if turn > NEIGHBOURS and partner != _END:
                break
            if b == a:
                continue
            budget -= 1
            rate, way = _find_best_exchange(problem, clusters, a, b, movable)
            if rate < best_rate:
                best_rate, best_way, partner = rate, way, b
                movable, best_movable = best_movable, movable
        if partner != _END:
            _exchange(problem, clusters, labels, a, partner, best_movable, best_way)
            changes += 1
    return changes, budget


@kernel
def _find_best_exchange(
    problem: _RepairProblem, clusters: _Clusters, a: int, b: int, movable: Array
) -> tuple[float, int]:
    """Return its cost per unit of violation removed, and a bit for each of `movable` that moves."""
    extra, shift = np.empty(2 * MOVABLE), np.empty(2 * MOVABLE)
    from_a = _list_movable(problem, clusters, a, b, movable, extra, 0)
    count = _list_movable(problem, clusters, b, a, movable, extra, from_a)
    for at in range(count):
        shift[at] = problem.demand[movable[at]] * (-1 if at < from_a else 1)
    size_a, size_b = clusters.size[a], clusters.size[b]
    before = _measure_cluster_violation(problem, a, size_a) + _measure_cluster_violation(
        problem, b, size_b
    )
    best_rate, best_way = np.inf, 0
    way, cost, gained = 0, 0.0, 0.0
    for step in range(1, 1 << count):  # in a Gray code, each step flips one bit
        at = 0
        while not step >> at & 1:
            at += 1
        way ^= 1 << at
        sign = 1 if way >> at & 1 else -1
        cost += sign * extra[at]
        gained += sign * shift[at]
        after = _measure_cluster_violation(
            problem, a, size_a + gained
        ) + _measure_cluster_violation(problem, b, size_b - gained)
        if after < MOST_LEFT * before and cost < best_rate * (before - after):
            best_rate, best_way = cost / (before - after), way
    return best_rate, best_way


@kernel
def _list_movable(
    problem: _RepairProblem,
    clusters: _Clusters,
    a: int,
    b: int,
    movable: Array,
    extra: Array,
    start: int,
) -> int:
    """List the points that are cheapest to move from a to b, from `start` on.

    Return the list's end.
    """
    x, centers, cost_function = problem.x, problem.centers, problem.cost_function
    end, i = start, clusters.first[a]
    while i != _END:
        there = compute_cost_between(x, i, centers, b, cost_function)
        here = compute_cost_between(x, i, centers, a, cost_function)
        cost = problem.weight[i] * (there - here)
        if end < start + MOVABLE:
            movable[end], extra[end] = i, cost
            end += 1
        else:
            costliest = start + np.argmax(extra[start:end])
            if cost < extra[costliest]:
                movable[costliest], extra[costliest] = i, cost
        i = clusters.following[i]
    return end


@kernel
def _exchange(
    problem: _RepairProblem,
    clusters: _Clusters,
    labels: Array,
    a: int,
    b: int,
    movable: Array,
    way: int,
) -> None:
    for at in range(len(movable)):
        if way >> at & 1:
            i = movable[at]
            clusters.size[labels[i]] -= problem.demand[i]
            labels[i] = a + b - labels[i]
            clusters.size[labels[i]] += problem.demand[i]
    heads = clusters.first[a], clusters.first[b]
    clusters.first[a] = clusters.first[b] = _END
    for i in heads:
        while i != _END:
            following = clusters.following[i]
            _enter(clusters, i, labels[i])
            i = following


@inlined
def _enter(clusters: _Clusters, i: int, cluster: int) -> None:
    clusters.following[i] = clusters.first[cluster]
    clusters.first[cluster] = i


@inlined
def _measure_cluster_violation(problem: _RepairProblem, cluster: int, size: float) -> float:
    return measure_violation(size, problem.limits.low[cluster], problem.limits.high[cluster])
