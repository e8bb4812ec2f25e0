"""The transportation problem on given arcs, by shortest paths over the k clusters.

Every point starts on its cheapest arc at the given prices. Overflow then travels along shortest
paths, where the edge a→b is the point of a that is cheapest to move to b, and prices rise so that
every point stays on a cheapest arc. Good prices leave little to do.

Node k is a hub that stands for the room between a cluster's minimum and maximum: a cluster may
grow by sending to it, and shrink by receiving from it.
"""

import numpy as np

from capclust._solve.jit import kernel
from capclust._solve.transport.heaps import (
    CHILD,
    ENTERS,
    LEAVES,
    NONE,
    POINT,
    link,
    pop,
    sift_down,
    sift_up,
)
from capclust._support.arrays import Array

# An edge is a node of its tail's list.
TAIL, HEAD, NEXT, ROOT = range(4)
TIE = 1e-13


@kernel
def route(
    start: Array,
    sink: Array,
    cost: Array,
    flow: Array,
    mass: Array,
    priced: Array,
    low: Array,
    high: Array,
    prices: Array,
) -> Array:
    """Make `flow` and `prices` (k + 1,) optimal, in place.

    Returns a mask (k + 1,) of the nodes whose overflow has no way out on these arcs.
    """
    stuck = np.zeros(len(prices), np.bool_)
    total = 0.0
    for i in range(len(mass)):
        total += mass[i] * priced[i]
    while True:
        excess, held = _settle(start, sink, cost, flow, mass, priced, low, high, prices, total)
        if _augment(
            start, sink, cost, flow, priced, low, high, prices, excess, held, stuck, TIE * total
        ):
            return stuck


@kernel
def _settle(
    start: Array,
    sink: Array,
    cost: Array,
    flow: Array,
    mass: Array,
    priced: Array,
    low: Array,
    high: Array,
    prices: Array,
    total: float,
) -> tuple[Array, Array]:
    """Put all mass on cheapest arcs. Returns each node's overflow, and the size each aims at."""
    k = len(low)
    excess = np.zeros(k + 1)
    for i in range(len(mass)):
        best, least = start[i], np.inf
        for arc in range(start[i], start[i + 1]):
            value = cost[arc] + prices[sink[arc]] * priced[i]
            if value < least:
                best, least = arc, value
        loose = mass[i]
        for arc in range(start[i], start[i + 1]):
            if flow[arc] > 0:
                price = prices[sink[arc]] * priced[i]
                if arc == best or cost[arc] + price - least > TIE * (cost[arc] + abs(price)):
                    flow[arc] = 0.0
                loose -= flow[arc]
                excess[sink[arc]] += flow[arc] * priced[i]
        if loose > TIE * mass[i]:
            flow[best] = loose
            excess[sink[best]] += loose * priced[i]
    return excess, hub_balance(excess, low, high, prices, total)


@kernel
def hub_balance(excess: Array, low: Array, high: Array, prices: Array, total: float) -> Array:
    """The size that each cluster aims at. Turns `excess` (k + 1,) from sizes into overflow."""
    k = len(low)
    held = np.empty(k)
    for j in range(k):
        if abs(prices[j] - prices[k]) <= TIE * abs(prices[k]):
            held[j] = min(max(excess[j], low[j]), high[j])
        else:
            held[j] = high[j] if prices[j] > prices[k] else low[j]
        excess[j] -= held[j]
        excess[k] += held[j]
    excess[k] -= total
    return held


@kernel
def _augment(
    start: Array,
    sink: Array,
    cost: Array,
    flow: Array,
    priced: Array,
    low: Array,
    high: Array,
    prices: Array,
    excess: Array,
    held: Array,
    stuck: Array,
    tiny: float,
) -> bool:
    """Send overflow until none can move (True), or until stale moves fill the heaps (False)."""
    hub = len(low)
    if excess.max() <= tiny:
        return True
    needed = widest = 0
    for i in range(len(priced)):
        widest = max(widest, start[i + 1] - start[i])
        for arc in range(start[i], start[i + 1]):
            needed += (start[i + 1] - start[i]) * (flow[arc] > 0)
    reserve = widest * (hub + 1)  # what one path can add
    room = 2 * needed + 2 * reserve + 4096
    moves, keys = np.empty((room, 5), np.int32), np.empty(room)
    most_edges = min(room, hub * hub)
    edges, edge_keys = np.empty((most_edges, 4), np.int32), np.empty(most_edges)
    slots = 2
    while slots < 2 * most_edges:
        slots *= 2
    table, first_edge = np.full(slots, NONE, np.int32), np.full(hub + 1, NONE, np.int32)
    used = np.zeros(2, np.int64)

    def offer_moves(point: int, leaves: int) -> None:
        a = sink[leaves]
        for enters in range(start[point], start[point + 1]):
            if enters == leaves:
                continue
            b, move = sink[enters], used[0]
            used[0] += 1
            keys[move] = cost[enters] - cost[leaves]
            moves[move, POINT], moves[move, LEAVES], moves[move, ENTERS] = point, leaves, enters
            moves[move, CHILD] = NONE
            slot = (a * hub + b) * 0x9E3779B1 & (slots - 1)
            edge = table[slot]
            while edge != NONE and (edges[edge, TAIL] != a or edges[edge, HEAD] != b):
                slot = (slot + 1) & (slots - 1)
                edge = table[slot]
            if edge == NONE:
                edge = table[slot] = used[1]
                used[1] += 1
                edges[edge, TAIL], edges[edge, HEAD], edges[edge, ROOT] = a, b, NONE
                edges[edge, NEXT], first_edge[a] = first_edge[a], edge
            if edges[edge, ROOT] != NONE:
                move = link(moves, keys, edges[edge, ROOT], move)
            edges[edge, ROOT], edge_keys[edge] = move, keys[move]

    # Taking the clusters in turn keeps each one's edges together in memory.
    carrying, owner = _arcs_by_cluster(start, sink, flow, priced, hub)
    for turn in range(len(carrying)):
        offer_moves(owner[turn], carrying[turn])

    distance, place = np.full(hub + 1, np.inf), np.empty(hub + 1, np.int32)
    queue, touched = np.empty(hub + 1, np.int32), np.empty(hub + 1, np.int32)
    came_from, came_by = np.empty(hub + 1, np.int32), np.empty(hub + 1, np.int32)
    sizes = np.zeros(3, np.int64)  # of the queue, of `touched`; and the nearest node with a deficit
    short = -tiny / (2 * hub + 2)

    def reach(node: int, length: float, tail: int, move: int) -> None:
        if distance[node] == np.inf:
            touched[sizes[1]], place[node] = node, NONE
            sizes[1] += 1
        distance[node], came_from[node], came_by[node] = length, tail, move
        if excess[node] < short:
            sizes[2] = node
        else:
            if place[node] == NONE:
                place[node] = sizes[0]
                sizes[0] += 1
            sift_up(queue, place, distance, place[node], node)

    # Taking one path from each source in turn keeps prices from swinging.
    sources = np.nonzero(excess > tiny)[0]
    waiting = len(sources)
    turn = 0
    while waiting:
        turn = (turn + 1) % waiting
        source = sources[turn]
        if excess[source] <= tiny or stuck[source]:
            waiting -= 1
            sources[turn] = sources[waiting]
            continue
        if used[0] + reserve > room:
            return False

        sizes[0], sizes[1], sizes[2] = 0, 0, NONE
        reach(source, 0.0, NONE, NONE)
        goal = np.inf
        while sizes[0] and distance[queue[0]] < goal:
            a = queue[0]
            sizes[0] -= 1
            sift_down(queue, place, distance, sizes[0], queue[sizes[0]])
            here = distance[a]
            base = here - prices[a]
            edge = first_edge[a]
            while edge != NONE:
                b = edges[edge, HEAD]
                limit = min(distance[b], goal)
                if base + edge_keys[edge] + prices[b] < limit and here < limit and not stuck[b]:
                    move = edges[edge, ROOT]
                    while move != NONE and flow[moves[move, LEAVES]] == 0:
                        move = pop(moves, keys, move)
                    edges[edge, ROOT] = move
                    edge_keys[edge] = np.inf if move == NONE else keys[move]
                    length = max(base + edge_keys[edge] + prices[b], here)
                    if length < limit:
                        reach(b, length, a, move)
                        goal = length if sizes[2] == b else goal
                edge = edges[edge, NEXT]
            for b in range(0 if a == hub else hub, hub if a == hub else hub + 1):
                spare = held[b] - low[b] if a == hub else high[a] - held[a]
                length = max(base + prices[b], here)
                if spare > -short and length < min(distance[b], goal) and not stuck[b]:
                    reach(b, length, a, NONE)
                    goal = length if sizes[2] == b else goal

        target = sizes[2]
        for at in range(sizes[1]):
            node = touched[at]
            if target == NONE:
                stuck[node] = True
            elif distance[node] < goal:
                prices[node] += goal - distance[node]
            distance[node] = np.inf
        if target == NONE:
            continue

        amount, b = min(excess[source], -excess[target]), target
        while b != source:
            a, move = came_from[b], came_by[b]
            if move == NONE:
                amount = min(amount, held[b] - low[b] if a == hub else high[a] - held[a])
            else:
                # A point that enters a cluster and leaves it again need only change arcs once.
                while (
                    a != source
                    and came_by[a] != NONE
                    and moves[came_by[a], POINT] == moves[move, POINT]
                ):
                    move, a = came_by[a], came_from[a]
                amount = min(amount, flow[moves[move, LEAVES]])
            b = a
        excess[source] -= amount
        excess[target] += amount
        b = target
        while b != source:
            a, move = came_from[b], came_by[b]
            if move != NONE:
                point, enters = moves[move, POINT], moves[move, ENTERS]
                while a != source and came_by[a] != NONE and moves[came_by[a], POINT] == point:
                    move, a = came_by[a], came_from[a]
                if flow[enters] == 0:
                    offer_moves(point, enters)
                flow[enters] += amount
                flow[moves[move, LEAVES]] -= amount
            elif a == hub:
                held[b] -= amount
            else:
                held[a] += amount
            b = a
    return True


@kernel
def _arcs_by_cluster(
    start: Array, sink: Array, flow: Array, priced: Array, k: int
) -> tuple[Array, Array]:
    """The arcs that carry demand, and their points, sorted by cluster."""
    offset = np.zeros(k + 1, np.int64)
    for i in range(len(priced)):
        for arc in range(start[i], start[i + 1]):
            offset[sink[arc] + 1] += priced[i] and flow[arc] > 0
    offset = np.cumsum(offset)
    arcs, points = np.empty(offset[k], np.int32), np.empty(offset[k], np.int32)
    for i in range(len(priced)):
        for arc in range(start[i], start[i + 1]):
            if priced[i] and flow[arc] > 0:
                arcs[offset[sink[arc]]], points[offset[sink[arc]]] = arc, i
                offset[sink[arc]] += 1
    return arcs, points
