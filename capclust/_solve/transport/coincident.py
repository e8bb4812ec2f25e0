"""Centres that coincide are one cluster to the flow, with the sum of their limits.

Many identical rows fill many clusters at one place. Kept apart, those tie in every candidate list,
and every pair of them has an edge.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from capclust._problem.costs import Costs
from capclust._problem.limits import Limits
from capclust._solve.jit import kernel
from capclust._solve.transport.arcs import ArcLists, Arcs
from capclust._solve.transport.balance import TIE, FiniteLimits
from capclust._support.arrays import Array

# Fewer repeated centres than this do no harm.
LEAST_REPEATS = 8


@dataclass(frozen=True, eq=False)
class CoincidentCenters:
    """Cluster j lies at place `of_cluster[j]`, and cluster `first[p]` is the first at place p."""

    first: Array
    of_cluster: Array

    @classmethod
    def of(cls, costs: Costs) -> "CoincidentCenters | None":
        """Group the centres that coincide. Return None if nearly all differ."""
        if np.count_nonzero(np.diff(np.sort(costs.centers[:, 0])) == 0) < LEAST_REPEATS:
            return None
        _, first, location = np.unique(
            costs.centers, axis=0, return_index=True, return_inverse=True
        )
        return cls(first, location.ravel()) if len(first) + LEAST_REPEATS <= costs.k else None

    def merge_limits(self, limits: Limits) -> Limits:
        return Limits(*(np.bincount(self.of_cluster, each) for each in (limits.low, limits.high)))

    def split_arcs(self, arcs: Arcs, has_demand: Array, limits: Limits) -> Arcs:
        """Return arcs to places as arcs to their clusters, which are filled one after another."""
        order = np.argsort(self.of_cluster, kind="stable")
        turns = _Turns(order, np.append(0, np.cumsum(np.bincount(self.of_cluster))))
        sizes = np.bincount(arcs.sink, arcs.flow * has_demand[arcs.point], len(self.first))
        return Arcs(
            *_split_arcs(arcs.lists, has_demand, turns, sizes, FiniteLimits.of(limits, sizes.sum()))
        )


class _Turns(NamedTuple):
    """The clusters at place p are those of `order` from `start[p]` up to `start[p + 1]`."""

    order: Array
    start: Array


@kernel
def _split_arcs(
    arcs: ArcLists, has_demand: Array, turns: _Turns, sizes: Array, finite_limits: FiniteLimits
) -> tuple[Array, ...]:
    order, (low, high) = turns.order, finite_limits
    # Every cluster is due its minimum, and the first ones at a place take what is above that.
    due = low.copy()
    for location in range(len(sizes)):
        clusters, above = order[turns.start[location] : turns.start[location + 1]], sizes[location]
        for j in clusters:
            above -= low[j]
        for j in clusters:
            due[j] += min(max(above, 0.0), high[j] - low[j])
            above -= due[j] - low[j]

    room, used = len(arcs.sink) + len(order), 0
    start, turn = np.zeros_like(arcs.start), turns.start.copy()
    sink, cost, flow = np.empty(room, np.int32), np.empty(room), np.empty(room)
    for i in range(len(has_demand)):
        for arc in range(arcs.start[i], arcs.start[i + 1]):
            location, left = arcs.sink[arc], arcs.flow[arc]
            last, tiny = turns.start[location + 1] - 1, TIE * sizes[location]
            while (
                has_demand[i] and turn[location] < last and left > due[order[turn[location]]] + tiny
            ):
                j = order[turn[location]]
                if due[j] > tiny:
                    sink[used], cost[used], flow[used] = j, arcs.cost[arc], due[j]
                    used += 1
                    left -= due[j]
                turn[location] += 1
            sink[used], cost[used], flow[used] = order[turn[location]], arcs.cost[arc], left
            due[sink[used]] -= left * has_demand[i]
            used += 1
        start[i + 1] = used
    return start, sink[:used], cost[:used], flow[:used]
