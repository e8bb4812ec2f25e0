"""This module defines the residual graph, contracted to the clusters.

Edge a→b stands for all points that send flow to a and have an arc to b. It keeps their *moves* in a
heap, keyed by the cost of going to b less that of staying. Its length is the cheapest move's key.
Prices are left out of the keys, so the heaps stay in order as prices change.

A move whose point has since left a is stale. It is dropped only when it comes to the top.
"""

from typing import NamedTuple

import numpy as np

from capclust._solve.jit import inlined, kernel
from capclust._solve.transport.arcs import ArcLists
from capclust._solve.transport.heaps import CHILD, ENTERS, LEAVES, NONE, POINT, SIBLING, link, pop
from capclust._support.arrays import Array

# The columns of `edges`. NEXT is the following edge of the same TAIL, and ROOT its heap of moves.
TAIL, HEAD, NEXT, ROOT = range(4)
# The entries of `used`.
MOVES, EDGES = range(2)
# Room for this many more moves spares small problems from rebuilding the graph.
SPARE_MOVES = 4096
# An odd multiplier scatters neighbouring pairs over the table.
_SCATTER = 0x9E3779B1


class Residual(NamedTuple):
    """`edge_keys` are lower bounds on the edges' lengths: the top move may be stale.

    `table` finds an edge by its ends, with open addressing. `first_edge` begins each node's list.
    One path adds at most `reserve` moves.
    """

    moves: Array
    keys: Array
    edges: Array
    edge_keys: Array
    table: Array
    first_edge: Array
    used: Array
    reserve: int


@kernel
def build_residual(arcs: ArcLists, has_demand: Array, k: int) -> Residual:
    start = arcs.start
    carrying, owner = _list_carrying_arcs(arcs, has_demand, k)
    needed = widest = 0
    for i in owner:
        needed += start[i + 1] - start[i]
        widest = max(widest, start[i + 1] - start[i])
    reserve = widest * (k + 1)  # a path moves at most one point into each node
    room = 2 * (needed + reserve) + SPARE_MOVES
    most_edges = min(room, k * k)
    slots = 2
    while slots < 2 * most_edges:
        slots *= 2
    graph = Residual(
        moves=np.empty((room, SIBLING + 1), np.int32),
        keys=np.empty(room),
        edges=np.empty((most_edges, ROOT + 1), np.int32),
        edge_keys=np.empty(most_edges),
        table=np.full(slots, NONE, np.int32),
        first_edge=np.full(k + 1, NONE, np.int32),
        used=np.zeros(2, np.int64),
        reserve=reserve,
    )
    add_moves(graph, arcs, owner, carrying)
    return graph


@kernel
def add_moves(graph: Residual, arcs: ArcLists, points: Array, carrying: Array) -> None:
    """Let each of the points move from its arc in `carrying` to any other."""
    moves, keys, edges, edge_keys, table, first_edge, used, _ = graph
    start, sink, cost, _ = arcs
    k, last_slot = len(first_edge) - 1, len(table) - 1

    def find_edge(a: int, b: int) -> int:
        slot = (np.int64(a) * k + b) * _SCATTER & last_slot
        edge = table[slot]
        while edge != NONE and (edges[edge, TAIL] != a or edges[edge, HEAD] != b):
            slot = (slot + 1) & last_slot
            edge = table[slot]
        if edge == NONE:
            edge = table[slot] = used[EDGES]
            used[EDGES] += 1
            edges[edge, TAIL], edges[edge, HEAD], edges[edge, ROOT] = a, b, NONE
            edges[edge, NEXT] = first_edge[a]
            first_edge[a] = edge
        return edge

    for turn in range(len(points)):
        point, leaves = points[turn], carrying[turn]
        for enters in range(start[point], start[point + 1]):
            if enters == leaves:
                continue
            move = used[MOVES]
            used[MOVES] += 1
            keys[move] = cost[enters] - cost[leaves]
            moves[move, POINT], moves[move, LEAVES], moves[move, ENTERS] = point, leaves, enters
            moves[move, CHILD] = NONE
            edge = find_edge(sink[leaves], sink[enters])
            root = move if edges[edge, ROOT] == NONE else link(moves, keys, edges[edge, ROOT], move)
            edges[edge, ROOT], edge_keys[edge] = root, keys[root]


@inlined
def is_full(graph: Residual) -> bool:
    """Return whether the next path might not fit. A new graph has none of the stale moves."""
    return bool(graph.used[MOVES] + graph.reserve > len(graph.keys))


@inlined
def drop_stale_moves(moves: Array, keys: Array, flow: Array, root: int) -> int:
    """Return the root of a heap once its stale moves are dropped."""
    while root != NONE and flow[moves[root, LEAVES]] == 0:
        root = pop(moves, keys, root)
    return root


@kernel
def _list_carrying_arcs(arcs: ArcLists, has_demand: Array, k: int) -> tuple[Array, Array]:
    """Return the arcs that carry demand, and their points.

    Sorted by cluster, for the cache's sake.
    """
    start, sink, _, flow = arcs
    offset = np.zeros(k + 1, np.int64)
    for i in range(len(has_demand)):
        for arc in range(start[i], start[i + 1]):
            offset[sink[arc] + 1] += has_demand[i] and flow[arc] > 0
    offset = np.cumsum(offset)
    carrying, owner = np.empty(offset[k], np.int32), np.empty(offset[k], np.int32)
    for i in range(len(has_demand)):
        for arc in range(start[i], start[i + 1]):
            if has_demand[i] and flow[arc] > 0:
                at = offset[sink[arc]]
                carrying[at], owner[at] = arc, i
                offset[sink[arc]] += 1
    return carrying, owner
