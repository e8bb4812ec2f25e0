"""This module repairs broken limits by the best exchange of up to 12 rows between two clusters.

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
# The budget is BASE_PAIRS + PAIRS_PER_CLUSTER × k. A pair takes about ten microseconds.
PAIRS_PER_CLUSTER, BASE_PAIRS = 300, 50_000
# An exchange must leave less than this share of the violation, or steps could grow ever smaller.
MOST_REMAINING_VIOLATION = 0.9
_END = -1


class _RepairProblem(NamedTuple):
    x: Array
    weight: Array
    demand: Array
    centers: Array
    limits: PaddedLimits
    cost_function: CostFunction


class _Clusters(NamedTuple):
    """Each cluster has a `size`, and a linked list: `head[cluster]`, then `successor[point]`."""

    size: Array
    head: Array
    successor: Array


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
    budget = BASE_PAIRS + PAIRS_PER_CLUSTER * limits.k
    while budget > 0:
        sizes = compute_sizes(relaxed, labels)
        violations = limits.measure_violation(sizes)
        broken = np.argsort(-violations, kind="stable")[: np.count_nonzero(violations)]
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
        _push(clusters, i, labels[i])
    movable, best_movable = np.empty(2 * MOVABLE, np.int64), np.empty(2 * MOVABLE, np.int64)
    squared_distances, changes = np.empty(k), 0
    for a in broken:
        if budget <= 0 or _measure_cluster_violation(problem, a, sizes[a]) == 0:
            continue
        for b in range(k):
            squared_distances[b] = squared_distance(centers, a, centers, b)
        best_unit_cost, best_mask, partner = np.inf, 0, _END
        for rank, b in enumerate(np.argsort(squared_distances)):
            if rank > NEIGHBOURS and partner != _END:
                break
            if b == a:
                continue
            budget -= 1
            unit_cost, mask = _find_best_exchange(problem, clusters, a, b, movable)
            if unit_cost < best_unit_cost:
                best_unit_cost, best_mask, partner = unit_cost, mask, b
                movable, best_movable = best_movable, movable
        if partner != _END:
            _exchange(problem, clusters, labels, a, partner, best_movable, best_mask)
            changes += 1
    return changes, budget


@kernel
def _find_best_exchange(
    problem: _RepairProblem, clusters: _Clusters, a: int, b: int, movable: Array
) -> tuple[float, int]:
    """Return the best exchange's cost per unit of violation removed, and its bit mask.

    The mask has a bit for each point of `movable` that changes sides.
    """
    move_costs, size_changes = np.empty(2 * MOVABLE), np.empty(2 * MOVABLE)
    from_a = _list_movable(problem, clusters, a, b, movable, move_costs, 0)
    count = _list_movable(problem, clusters, b, a, movable, move_costs, from_a)
    for at in range(count):
        size_changes[at] = problem.demand[movable[at]] * (-1 if at < from_a else 1)
    size_a, size_b = clusters.size[a], clusters.size[b]
    before = _measure_cluster_violation(problem, a, size_a)
    before += _measure_cluster_violation(problem, b, size_b)
    best_unit_cost, best_mask = np.inf, 0
    mask, cost, size_change_of_a = 0, 0.0, 0.0
    for step in range(1, 1 << count):  # in a Gray code, each step flips one bit
        at = 0
        while not step >> at & 1:
            at += 1
        mask ^= 1 << at
        sign = 1 if mask >> at & 1 else -1
        cost += sign * move_costs[at]
        size_change_of_a += sign * size_changes[at]
        after = _measure_cluster_violation(problem, a, size_a + size_change_of_a)
        after += _measure_cluster_violation(problem, b, size_b - size_change_of_a)
        if after < MOST_REMAINING_VIOLATION * before and cost < best_unit_cost * (before - after):
            best_unit_cost, best_mask = cost / (before - after), mask
    return best_unit_cost, best_mask


@kernel
def _list_movable(
    problem: _RepairProblem,
    clusters: _Clusters,
    a: int,
    b: int,
    movable: Array,
    move_costs: Array,
    start: int,
) -> int:
    """List the points that are cheapest to move from a to b, from `start` on.

    Return the list's end.
    """
    x, centers, cost_function = problem.x, problem.centers, problem.cost_function
    end, i = start, clusters.head[a]
    while i != _END:
        there = compute_cost_between(x, i, centers, b, cost_function)
        here = compute_cost_between(x, i, centers, a, cost_function)
        cost = problem.weight[i] * (there - here)
        if end < start + MOVABLE:
            movable[end], move_costs[end] = i, cost
            end += 1
        else:
            costliest = start + np.argmax(move_costs[start:end])
            if cost < move_costs[costliest]:
                movable[costliest], move_costs[costliest] = i, cost
        i = clusters.successor[i]
    return end


@kernel
def _exchange(
    problem: _RepairProblem,
    clusters: _Clusters,
    labels: Array,
    a: int,
    b: int,
    movable: Array,
    mask: int,
) -> None:
    for at in range(len(movable)):
        if mask >> at & 1:
            i = movable[at]
            clusters.size[labels[i]] -= problem.demand[i]
            labels[i] = a + b - labels[i]
            clusters.size[labels[i]] += problem.demand[i]
    heads = clusters.head[a], clusters.head[b]
    clusters.head[a] = clusters.head[b] = _END
    for i in heads:
        while i != _END:
            successor = clusters.successor[i]
            _push(clusters, i, labels[i])
            i = successor


@inlined
def _push(clusters: _Clusters, i: int, cluster: int) -> None:
    clusters.successor[i] = clusters.head[cluster]
    clusters.head[cluster] = i


@inlined
def _measure_cluster_violation(problem: _RepairProblem, cluster: int, size: float) -> float:
    return measure_violation(size, problem.limits.low[cluster], problem.limits.high[cluster])
