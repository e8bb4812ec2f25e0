"""This module raises the prices of clusters that would take far more than their maximum.

If a centre in a sparse region moves a little, it may undercut all clusters of a dense city nearby.
Shortest paths would send those points back one at a time, and raise and lower the city's prices on
the way. One step of coordinate ascent on the dual sends them all back at once.
"""

import numpy as np

from capclust._solve.jit import kernel
from capclust._solve.points import Points
from capclust._solve.transport.arcs import ArcLists, Arcs
from capclust._support.arrays import Array

# A cluster overflows at this many times its maximum. Raising its price may make others overflow,
# so there are up to so many steps.
OVERFLOW, MOST_STEPS = 1.5, 8


def raise_overflowing_prices(arcs: Arcs, points: Points, high: Array, prices: Array) -> None:
    """Raise `prices` in place, until each cluster that overflows draws about its maximum."""
    lists, demand = arcs.lists, points.demand
    for _ in range(MOST_STEPS):
        overflows = _compute_cheapest_sizes(lists, demand, prices)[: len(high)] > OVERFLOW * high
        if not overflows.any():
            return
        sink, lead, amount = _list_leading_arcs(lists, demand, prices, overflows)
        order = np.lexsort((-lead, sink))
        sink, lead, drawn = sink[order], lead[order], np.cumsum(amount[order])
        drawn -= np.append(0, drawn)[np.searchsorted(sink, sink)]
        surplus = np.flatnonzero(drawn > high[sink])
        if not len(surplus):
            return
        clusters, first = np.unique(sink[surplus], return_index=True)
        prices[clusters] += lead[surplus[first]]


@kernel
def _compute_cheapest_sizes(arcs: ArcLists, demand: Array, prices: Array) -> Array:
    start, sink, cost, _ = arcs
    sizes = np.zeros(len(prices))
    for i in range(len(demand)):
        best, least = sink[start[i]], np.inf
        for arc in range(start[i], start[i + 1]):
            if cost[arc] + prices[sink[arc]] < least:
                best, least = sink[arc], cost[arc] + prices[sink[arc]]
        sizes[best] += demand[i]
    return sizes


@kernel
def _list_leading_arcs(
    arcs: ArcLists, demand: Array, prices: Array, overflows: Array
) -> tuple[Array, Array, Array]:
    """Return the arcs into overflowing clusters that beat their point's best arc into any other.

    For each, that is its cluster, its lead, and its point's demand.
    """
    start, sink, cost, _ = arcs
    found, lead, amount = np.empty(len(sink), np.int32), np.empty(len(sink)), np.empty(len(sink))
    count = 0
    for i in range(len(demand)):
        to_beat = np.inf
        for arc in range(start[i], start[i + 1]):
            if not overflows[sink[arc]]:
                to_beat = min(to_beat, cost[arc] + prices[sink[arc]])
        for arc in range(start[i], start[i + 1]):
            value = cost[arc] + prices[sink[arc]]
            if demand[i] > 0 and value < to_beat < np.inf:
                found[count], lead[count], amount[count] = sink[arc], to_beat - value, demand[i]
                count += 1
    return found[:count], lead[:count], amount[:count]
