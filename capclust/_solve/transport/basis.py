"""This module makes a solution basic, so that at most k − 1 points are split."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from capclust._solve.transport.arcs import Arcs
from capclust._solve.transport.assignment import Assignment


def make_basic(assignment: Assignment) -> Assignment:
    """Return an assignment as cheap or cheaper, with at most k − 1 split points."""
    return replace(assignment, arcs=cancel_cycles(assignment.arcs))


def cancel_cycles(arcs: Arcs) -> Arcs:
    """Return a flow as cheap or cheaper, in which the split points and clusters form a forest.

    The arcs of split points join the forest one by one. Where one closes a cycle, flow is pushed
    round that, the cheaper way, until some arc of it is empty.
    """
    flow, forest = arcs.flow.copy(), _Forest()
    split = np.bincount(arcs.point, flow > 0) > 1
    for arc in np.flatnonzero((flow > 0) & split[arcs.point]).tolist():
        # Clusters are the nodes from 0 up, and points the nodes from −1 down.
        point, cluster = -1 - int(arcs.point[arc]), int(arcs.sink[arc])
        forest.make_root(point)
        path = forest.list_path_to_root(cluster)
        if path[-1] == point:
            cycle = np.array([arc] + [forest.get_arc_above(below) for below, _ in pairwise(path)])
            sign = np.resize([1.0, -1.0], len(cycle))
            if sign @ arcs.cost[cycle] > 0:
                sign = -sign
            flow[cycle] += sign * flow[cycle[sign < 0]].min()
            for node in path[:-1]:
                if flow[forest.get_arc_above(node)] == 0:
                    del forest.links[node]
        if flow[arc] > 0:
            forest.links[point] = cluster, arc
    return replace(arcs, flow=flow)


class _Forest:
    def __init__(self) -> None:
        # For each node but the roots: its parent, and the arc between them.
        self.links: dict[int, tuple[int, int]] = {}

    def get_arc_above(self, node: int) -> int:
        return self.links[node][1]

    def list_path_to_root(self, node: int) -> list[int]:
        path = [node]
        while path[-1] in self.links:
            path.append(self.links[path[-1]][0])
        return path

    def make_root(self, node: int) -> None:
        """Turn round the links between a node and its root."""
        link = self.links.pop(node, None)
        while link is not None:
            parent, arc = link
            link = self.links.get(parent)
            self.links[parent] = node, arc
            node = parent
