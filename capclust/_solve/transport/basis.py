"""The final flow: OR-Tools on the arcs that the prices leave open, with at most k − 1 splits."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from ortools.graph.python.min_cost_flow import SimpleMinCostFlow

from capclust._solve.transport.arcs import Arcs
from capclust._solve.transport.assignment import Assignment
from capclust._support.arrays import Array

# An arc is open if taking it costs at most this share of the mean cost.
OPEN = 1e-4
# Amounts become integers of this many bits, and costs of at most that many.
AMOUNT_BITS, COST_BITS = 50, 48


def basic(assignment: Assignment) -> Assignment:
    """An assignment as cheap or cheaper, in which the split points and clusters form a forest."""
    arcs, points = assignment.arcs, assignment.points
    reduced = arcs.reduced(points, assignment.prices)
    is_open = (arcs.flow > 0) | (reduced <= OPEN * assignment.cost / points.mass.sum())
    choices = np.bincount(arcs.point, is_open, len(points))
    free = np.flatnonzero(is_open & ((choices > 1) & points.priced)[arcs.point])
    flow = arcs.flow.copy()
    if len(free):
        flow[free] = _min_cost_flow(assignment, free)
    _untangle(arcs, flow)
    return replace(assignment, arcs=replace(arcs, flow=flow))


def _min_cost_flow(assignment: Assignment, free: Array) -> Array:
    """New flows for the arcs `free`. OR-Tools takes integers, so amounts and costs are scaled."""
    arcs, limits, k = assignment.arcs, assignment.limits, assignment.limits.k
    unit = np.ldexp(1.0, np.frexp(assignment.points.total)[1] - AMOUNT_BITS)
    amount = np.rint(arcs.flow[free] / unit)
    point, sink = np.unique(arcs.point[free], return_inverse=True)[1], arcs.sink[free]
    supply, load, sizes = np.bincount(point, amount), np.bincount(sink, amount, k), assignment.sizes
    # The present flow stays feasible however the limits round.
    least = load - np.floor(np.clip((sizes - limits.low) / unit, 0, load))
    most = load + np.floor(np.clip((limits.high - sizes) / unit, 0, amount.sum()))

    cheapest = np.full(len(supply), np.inf)
    np.minimum.at(cheapest, point, arcs.cost[free])
    cost = arcs.cost[free] - cheapest[point]
    nodes = len(supply) + k + 1
    # OR-Tools multiplies costs by the number of nodes, and may add that many of them up.
    cost = np.rint(cost / (cost.max() or 1.0) * min(2.0**COST_BITS, 2.0**60 / nodes**2))

    solver = SimpleMinCostFlow()
    clusters = len(supply) + np.arange(k)
    used = solver.add_arcs_with_capacity_and_unit_cost(
        np.concatenate([point, clusters]).astype(np.int32),
        np.concatenate([clusters[sink], np.full(k, nodes - 1)]).astype(np.int32),
        np.concatenate([supply[point], most - least]).astype(np.int64),
        np.concatenate([cost, np.zeros(k)]).astype(np.int64),
    )
    supplies = np.concatenate([supply, -least, [least.sum() - supply.sum()]])
    solver.set_nodes_supplies(np.arange(nodes, dtype=np.int32), supplies.astype(np.int64))
    if solver.solve() != solver.OPTIMAL:
        return arcs.flow[free]
    # Its total cost may have overflowed, and rounded costs may mislead it: compare in floats.
    flow = solver.flows(used[: len(free)]) * unit
    if (np.bincount(point, flow) == 0).any() or (flow - amount * unit) @ arcs.cost[free] > 0:
        return arcs.flow[free]
    return flow


def _untangle(arcs: Arcs, flow: Array) -> None:
    """Push flow round each cycle of split points, the cheaper way, until one arc is empty."""
    split = np.bincount(arcs.point, flow > 0) > 1
    # Clusters are the nodes from 0 up, and points the nodes from −1 down.
    parent: dict[int, tuple[int, int]] = {}  # node: its parent, and the arc between them

    def make_root(node: int) -> None:
        link = parent.pop(node, None)
        while link is not None:
            above, arc = link
            link, parent[above], node = parent.get(above), (node, arc), above

    for arc in np.flatnonzero((flow > 0) & split[arcs.point]).tolist():
        point, cluster = -1 - int(arcs.point[arc]), int(arcs.sink[arc])
        make_root(point)
        path = [cluster]
        while path[-1] in parent:
            path.append(parent[path[-1]][0])
        if path[-1] == point:
            cycle = np.array([arc] + [parent[below][1] for below, _ in pairwise(path)])
            sign = np.resize([1.0, -1.0], len(cycle))
            sign *= -1 if sign @ arcs.cost[cycle] > 0 else 1
            flow[cycle] += sign * flow[cycle[sign < 0]].min()
            for node in path[:-1]:
                if flow[parent[node][1]] == 0:
                    del parent[node]
        if flow[arc] > 0:
            parent[point] = cluster, arc
