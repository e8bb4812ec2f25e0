"""This module partitions a few rows optimally, by dynamic programming over their subsets.

A subset of n rows is a number below 2^n, whose bit i says whether it holds row i.
"""

from typing import NamedTuple

import numpy as np

from capclust._solve.jit import kernel
from capclust._support.arrays import Array
from capclust._support.watch import check_interrupt


class SubsetPartition(NamedTuple):
    """Cluster j gets the candidate with the index `chosen[j]`."""

    cost: float
    chosen: Array


def list_subsets(rows: int) -> Array:
    """Return a mask (2^n, n) of the rows that each subset holds."""
    return np.arange(1 << rows)[:, None] >> np.arange(rows) & 1 == 1


def partition_optimally(candidates: Array, costs: Array, left_out: Array) -> SubsetPartition | None:
    """Give each cluster one of the `candidates` (c,), so that no two share a row.

    `costs` (k, c) are those of each candidate as each cluster, and `left_out` (2^n,) that of each
    set of rows that no cluster takes. Return None if every partition costs infinitely much.
    """
    least, choices = np.ascontiguousarray(left_out), []
    for cost in costs:
        check_interrupt()
        least, choice = _add_cluster(least, candidates.astype(np.int64), cost.copy())
        choices.append(choice)
    if np.isinf(least[-1]):
        return None
    chosen, remaining = np.empty(len(costs), np.intp), len(least) - 1
    for cluster in reversed(range(len(costs))):
        chosen[cluster] = choices[cluster][remaining]
        remaining ^= candidates[chosen[cluster]]
    return SubsetPartition(float(least[-1]), chosen)


@kernel
def _add_cluster(least: Array, candidates: Array, cost: Array) -> tuple[Array, Array]:
    """Return each subset's least cost with one more cluster, and the candidate which that takes."""
    better, choice = np.full(len(least), np.inf), np.zeros(len(least), np.int64)
    for at in range(len(candidates)):
        others = rest = (len(least) - 1) ^ candidates[at]
        while cost[at] < np.inf:  # `rest` runs through all subsets of the other rows
            union = rest | candidates[at]
            if least[rest] + cost[at] < better[union]:
                better[union], choice[union] = least[rest] + cost[at], at
            if rest == 0:
                break
            rest = (rest - 1) & others
    return better, choice
