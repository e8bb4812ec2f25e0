"""This module finds whole labels for a small problem whose clusters are nearly full, as a set
partitioning.

Annealing seldom finds the few ways in which such rows fit well. With a multiplier on each row in
place of "exactly one cluster", each cluster is a knapsack by itself, and that Lagrangian relaxation
is far tighter than the one with split rows. We list the fillings, or *columns*, of least reduced
cost in it, and CP-SAT chooses one for each cluster.
"""

from typing import NamedTuple

import numpy as np

from capclust._solve.jit import kernel
from capclust._solve.packing.feasibility import PaddedLimits, compute_label_cost
from capclust._solve.transport.assignment import Assignment
from capclust._solve.transport.candidates import tabulate_costs
from capclust._support.arrays import Array
from capclust._support.watch import is_out_of_time

# Beyond so many rows, or rows to a cluster, too many columns are nearly as good as the best.
MOST_ROWS, MOST_PER_CLUSTER = 250, 8
# A knapsack counts in whole units, of which the largest cluster holds at most so many.
MOST_UNITS = 400
# Subgradient steps. Each is this share of the last, and keeps this much of its direction.
STEPS, STEP_DECAY, MOMENTUM = 1000, 0.994, 0.7
# Columns are listed up to a reduced cost that is found by so many bisections.
BISECTIONS = 14


class _Knapsacks(NamedTuple):
    """Row i takes `units[i]`, and cluster j holds from `low[j]` to `high[j]` of them."""

    units: Array
    low: Array
    high: Array


def solve_set_partitioning(problem: Assignment, labels: Array, count: int) -> Array:
    """Return labels that fit and cost no more than these, from about `count` columns."""
    points, limits = problem.points, problem.limits
    n, k = len(points), limits.k
    if n > MOST_PER_CLUSTER * k:
        return labels
    cost = np.ascontiguousarray(tabulate_costs(points, problem.costs).T)
    knapsacks, to_beat = _build_knapsacks(problem), compute_label_cost(problem, labels)
    start = problem.arcs.compute_potentials(points, problem.prices) * points.mass
    multipliers, bound = _optimize_multipliers(cost, knapsacks, start, to_beat)
    if not -np.inf < bound < to_beat or is_out_of_time():
        return labels

    values = cost - multipliers
    least = _solve_knapsacks(values, knapsacks)
    cluster, holds = np.empty(count, np.int64), np.empty((count, n), np.bool_)

    def count_columns(reduced_cost: float) -> int:
        return _list_columns(values, knapsacks, least, reduced_cost, cluster, holds)

    low, high = 0.0, to_beat - bound
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if count_columns(middle) < count else (low, middle)
    found = count_columns(low)
    # The present clusters come first, as the solution to start from.
    cluster = np.append(np.arange(k), cluster[:found])
    holds = np.vstack([labels == np.arange(k)[:, None], holds[:found]])
    sizes, (least_size, most_size) = holds @ points.demand, PaddedLimits.of(limits)
    fitting = (sizes >= least_size[cluster]) & (sizes <= most_size[cluster])
    fitting[:k] = True
    cluster, holds = cluster[fitting], holds[fitting]

    from capclust._solve.packing.cpsat import choose_columns  # slow to import, and seldom needed

    chosen = choose_columns(
        cluster, holds, (holds * values[cluster]).sum(axis=1) - least[cluster, 0, 0]
    )
    better = cluster[chosen][holds[chosen].argmax(axis=0)].astype(labels.dtype)
    return better if compute_label_cost(problem, better) < to_beat else labels


def _build_knapsacks(problem: Assignment) -> _Knapsacks:
    """Return the problem in whole units.

    That is only approximate unless demands are small whole numbers.
    """
    demand, limits = problem.points.demand, problem.limits
    total = problem.points.total
    high = np.minimum(limits.high, total - limits.low.sum() + limits.low)
    is_whole = (demand == np.rint(demand)).all() and high.max() <= MOST_UNITS
    unit = 1.0 if is_whole else high.max() / MOST_UNITS
    rounded = (np.rint(demand / unit), np.floor(limits.low / unit), np.ceil(high / unit))
    return _Knapsacks(*(values.astype(np.int64) for values in rounded))


def _optimize_multipliers(
    cost: Array, knapsacks: _Knapsacks, multipliers: Array, to_beat: float
) -> tuple[Array, float]:
    """Run Polyak's subgradient method. Return the best multipliers (n,) met, and their bound."""
    best, highest, direction = multipliers, -np.inf, np.zeros(len(multipliers))
    for step in range(STEPS):
        values = cost - multipliers
        least = _solve_knapsacks(values, knapsacks)
        bound = float(multipliers.sum() + least[:, 0, 0].sum())
        if bound == np.inf or is_out_of_time():
            break
        if bound > highest:
            best, highest = multipliers, bound
        direction = MOMENTUM * direction + 1 - _count_times_taken(values, knapsacks, least)
        length = STEP_DECAY**step * max(to_beat - bound, 0) / max(float(direction @ direction), 1)
        multipliers = multipliers + length * direction
    return best, highest


@kernel
def _solve_knapsacks(values: Array, knapsacks: _Knapsacks) -> Array:
    """Return a table whose [j, i, u] is the least that rows from i on add to cluster j, once u
    units are taken.
    """
    (k, n), (units, low, high) = values.shape, knapsacks
    least = np.empty((k, n + 1, high.max() + 1))
    for j in range(k):
        for taken in range(high[j] + 1):
            least[j, n, taken] = 0.0 if taken >= low[j] else np.inf
        for i in range(n - 1, -1, -1):
            later, now, value = least[j, i + 1], least[j, i], values[j, i]
            for taken in range(high[j] + 1):
                now[taken] = later[taken]
            further = later[units[i] :]
            for taken in range(high[j] + 1 - units[i]):
                now[taken] = min(now[taken], value + further[taken])
    return least


@kernel
def _count_times_taken(values: Array, knapsacks: _Knapsacks, least: Array) -> Array:
    """Return how many of the clusters' best fillings hold each row."""
    k, n = values.shape
    times = np.zeros(n)
    for j in range(k):
        taken = 0
        for i in range(n):
            if least[j, i, taken] < least[j, i + 1, taken]:
                times[i] += 1
                taken += knapsacks.units[i]
    return times


@kernel
def _list_columns(
    values: Array, knapsacks: _Knapsacks, least: Array, most: float, cluster: Array, holds: Array
) -> int:
    """Fill `cluster` and `holds` with columns of reduced cost up to `most`. Returns how many."""
    (k, n), (units, _, high) = values.shape, knapsacks
    count, inside = 0, np.zeros(n, np.bool_)
    for j in range(k):
        # Depth first: the next row, whether the last one is in, and the units and value so far.
        pending = [(0, False, 0, 0.0)]
        while pending:
            i, is_in, taken, value = pending.pop()
            if taken > high[j] or value + least[j, i, taken] > least[j, 0, 0] + most:
                continue
            if i:
                inside[i - 1] = is_in
            if i < n:
                pending.append((i + 1, False, taken, value))
                pending.append((i + 1, True, taken + units[i], value + values[j, i]))
                continue
            if count == len(cluster):
                return count
            cluster[count] = j
            for row in range(n):
                holds[count, row] = inside[row]
            count += 1
    return count
