"""This module solves the transportation problem on given arcs, by successive shortest paths.

Every point starts on its cheapest arc at the given prices. That is optimal but for the limits.
Excess then travels to a deficit along a shortest path in the residual graph, which Dijkstra's
algorithm finds on reduced costs, and prices rise so that every point stays on a cheapest arc. Good
prices leave little to do. `balance.py` explains excess and the slack node, `residual.py` the edges.
"""

from typing import NamedTuple

import numpy as np

from capclust._problem.limits import Limits
from capclust._solve.jit import inlined, kernel
from capclust._solve.points import Points
from capclust._solve.transport.arcs import ArcLists, Arcs
from capclust._solve.transport.balance import (
    TIE,
    Balance,
    FiniteLimits,
    compute_balance,
    get_least_deficit,
    get_slack_room,
    send_slack,
)
from capclust._solve.transport.heaps import ENTERS, LEAVES, NONE, POINT, sift_down, sift_up
from capclust._solve.transport.residual import (
    HEAD,
    NEXT,
    ROOT,
    Residual,
    add_moves,
    build_residual,
    drop_stale_moves,
    is_full,
)
from capclust._support.arrays import Array
from capclust._support.watch import check_interrupt

# How `_send_excess` ends: no excess can move; the graph must be built anew; or it has reached so
# many nodes, which takes about a tenth of a second.
DONE, FULL, PAUSED = range(3)
NODES_PER_CALL = 1 << 19
# In place of a source: a search from all nodes with excess at once.
EVERYWHERE = -2
# That is tried once searches from one source reach this share of the nodes, and at least so many.
BROAD_SHARE, LEAST_BROAD = 1 / 16, 48
# The last search counts for this share of what we take searches to reach. A node of a broad search
# counts for so many, since it also disturbs the prices.
RECENT, BROAD_PENALTY = 1 / 8, 2


class _Tree(NamedTuple):
    """Dijkstra's work space. A node is reached from `parent` by `move`, or by NONE on a slack edge.

    `heap` holds the nodes that wait, and `place` says where. `reached` lists all that have a
    `distance`, so that a search costs nothing for the others.
    """

    distance: Array
    parent: Array
    move: Array
    heap: Array
    place: Array
    reached: Array


class _Path(NamedTuple):
    """In each step from `tail` to `head`, a `point` changes arcs. On a slack edge it is NONE."""

    tail: Array
    head: Array
    point: Array
    leaves: Array
    enters: Array


def route(arcs: Arcs, points: Points, limits: Limits, prices: Array) -> Array:
    """Make the arcs' flow and `prices` (k + 1,) optimal, in place.

    Returns a mask (k,) of the clusters that are *stuck*: their excess has no way out on these arcs.
    """
    finite_limits, lists, k = FiniteLimits.of(limits, points.total), arcs.lists, limits.k
    stuck = np.zeros(k + 1, np.bool_)
    while True:
        sizes = _assign_to_cheapest(lists, points.mass, points.has_demand, prices)
        balance = compute_balance(sizes, finite_limits, prices, points.total)
        if balance.excess.max() <= balance.tiny:
            return stuck[:-1]
        graph, outcome = build_residual(lists, points.has_demand, k), PAUSED
        while outcome == PAUSED:
            check_interrupt()
            outcome = _send_excess(lists, graph, finite_limits, balance, prices, stuck)
        if outcome == DONE:
            return stuck[:-1]


@kernel
def _assign_to_cheapest(arcs: ArcLists, mass: Array, has_demand: Array, prices: Array) -> Array:
    """Put all mass on cheapest arcs, leaving what already is on one. Returns the sizes (k,)."""
    start, sink, cost, flow = arcs
    sizes = np.zeros(len(prices) - 1)
    for i in range(len(mass)):
        best, least = start[i], np.inf
        for arc in range(start[i], start[i + 1]):
            value = cost[arc] + prices[sink[arc]] * has_demand[i]
            if value < least:
                best, least = arc, value
        loose = mass[i]
        for arc in range(start[i], start[i + 1]):
            if flow[arc] > 0:
                price = prices[sink[arc]] * has_demand[i]
                if arc == best or cost[arc] + price - least > TIE * (cost[arc] + abs(price)):
                    flow[arc] = 0.0
                loose -= flow[arc]
                sizes[sink[arc]] += flow[arc] * has_demand[i]
        if loose > TIE * mass[i]:
            flow[best] = loose
            sizes[sink[best]] += loose * has_demand[i]
    return sizes


@kernel
def _send_excess(
    arcs: ArcLists,
    graph: Residual,
    finite_limits: FiniteLimits,
    balance: Balance,
    prices: Array,
    stuck: Array,
) -> int:
    """Send excess along paths, from one cluster at a time while deficits are near.

    A search from the slack node visits nearly every cluster. So no such path passes through it: it
    takes in all that reaches it. A *broad* search starts from all excess at once, and serves its
    paths to all deficits. One comes whenever it promises more paths for its work, and last for what
    the slack node has taken in.
    """
    nodes = len(prices)
    tree = _Tree(
        distance=np.full(nodes, np.inf),
        parent=np.empty(nodes, np.int32),
        move=np.empty(nodes, np.int32),
        heap=np.empty(nodes, np.int32),
        place=np.empty(nodes, np.int32),
        reached=np.empty(nodes, np.int32),
    )
    columns = np.empty((5, nodes), np.int32)
    path = _Path(columns[0], columns[1], columns[2], columns[3], columns[4])
    # Taking one path from each source in turn keeps prices from swinging.
    excess, slack, least = balance.excess, nodes - 1, get_least_deficit(balance)
    sources = np.nonzero(excess[:slack] > balance.tiny)[0]
    waiting, turn, work = len(sources), 0, 0
    # The nodes that were lately reached for each path, by either kind of search.
    narrow, broad = 0.0, max(BROAD_SHARE * nodes, LEAST_BROAD)
    while True:
        source = slack
        if waiting:
            turn = (turn + 1) % waiting
            source = sources[turn]
        if excess[source] <= balance.tiny or stuck[source]:
            if not waiting:
                return DONE
            waiting -= 1
            sources[turn] = sources[waiting]
            continue
        if work > NODES_PER_CALL:
            return PAUSED
        is_broad = source == slack or narrow > broad
        start = EVERYWHERE if is_broad else source
        farthest, count = _search(
            start, arcs.flow, graph, finite_limits, balance, prices, stuck, tree
        )
        _close_search(farthest, tree.reached[:count], tree.distance, prices, stuck)
        work, paths = work + count, 0
        for at in range(0 if farthest == NONE else count if is_broad else 1):
            end = tree.reached[at] if is_broad else farthest
            if not is_broad or excess[end] < -least:
                if is_full(graph):
                    return FULL
                steps = _trace(end, graph.moves, tree, path)
                paths += _augment(path, steps, arcs, graph, finite_limits, balance)
        if is_broad:
            broad = BROAD_PENALTY * count / max(paths, 1)
        else:
            narrow += (count - narrow) * RECENT


@kernel
def _search(
    source: int,
    flow: Array,
    graph: Residual,
    finite_limits: FiniteLimits,
    balance: Balance,
    prices: Array,
    stuck: Array,
    tree: _Tree,
) -> tuple[int, int]:
    """Run Dijkstra's algorithm to the nearest deficit or slack node, or from EVERYWHERE to all.

    Returns the farthest of them or NONE, and the count of nodes reached.
    """
    moves, keys, edges, edge_keys = graph.moves, graph.keys, graph.edges, graph.edge_keys
    distance, parent, came_by, heap, place, reached = tree
    excess, target, (low, high) = balance.excess, balance.target, finite_limits
    slack, least = len(target), get_least_deficit(balance)

    is_broad, waiting = source == EVERYWHERE, 0
    for root in range(0 if is_broad else source, slack + 1 if is_broad else source + 1):
        if excess[root] > balance.tiny and not stuck[root]:
            distance[root], parent[root], came_by[root], place[root] = 0.0, NONE, NONE, waiting
            heap[waiting] = reached[waiting] = root
            waiting += 1
    count, deficit, to_beat = waiting, NONE, np.inf

    def reach(node: int, length: float, tail: int, move: int) -> None:
        nonlocal waiting, count, deficit, to_beat
        if distance[node] == np.inf:
            reached[count], place[node] = node, NONE
            count += 1
        distance[node], parent[node], came_by[node] = length, tail, move
        if not is_broad and (node == slack or excess[node] < -least):
            deficit, to_beat = node, length
        else:
            if place[node] == NONE:
                place[node] = waiting
                waiting += 1
            sift_up(heap, place, distance, place[node], node)

    while waiting and distance[heap[0]] < to_beat:
        a = heap[0]
        waiting -= 1
        sift_down(heap, place, distance, waiting, heap[waiting])
        if is_broad and excess[a] < -least:
            deficit = a
        # An edge's reduced cost is key + prices[b] − prices[a]. Only rounding makes it negative.
        here = distance[a]
        base = here - prices[a]

        edge = graph.first_edge[a]
        while edge != NONE:
            b = edges[edge, HEAD]
            limit = min(distance[b], to_beat)
            if base + edge_keys[edge] + prices[b] < limit and here < limit and not stuck[b]:
                move = edges[edge, ROOT] = drop_stale_moves(moves, keys, flow, edges[edge, ROOT])
                edge_keys[edge] = np.inf if move == NONE else keys[move]
                length = max(base + edge_keys[edge] + prices[b], here)
                if length < limit:
                    reach(b, length, a, move)
            edge = edges[edge, NEXT]

        # The slack node has an edge to every cluster, and every cluster one to it.
        first, last = (0, slack) if a == slack else (slack, slack + 1)
        for b in range(first, last):
            length = max(base + prices[b], here)
            has_room = get_slack_room(target, low, high, a, b) > least
            if has_room and length < min(distance[b], to_beat) and not stuck[b]:
                reach(b, length, a, NONE)
    return deficit, count


@inlined
def _close_search(
    deficit: int, reached: Array, distance: Array, prices: Array, stuck: Array
) -> None:
    """Raise prices so that the path is free and no reduced cost is negative, and clear the tree.

    If no deficit was found, all that was reached is stuck.
    """
    length = 0.0 if deficit == NONE else distance[deficit]
    for node in reached:
        if deficit == NONE:
            stuck[node] = True
        elif distance[node] < length:
            prices[node] += length - distance[node]
        distance[node] = np.inf


@kernel
def _trace(deficit: int, moves: Array, tree: _Tree, path: _Path) -> int:
    """Fill `path` from the deficit back to its source, and return its number of steps."""
    parent, came_by = tree.parent, tree.move
    steps, b = 0, deficit
    while parent[b] != NONE:
        a, move = parent[b], came_by[b]
        point = NONE if move == NONE else moves[move, POINT]
        if point != NONE:
            path.enters[steps] = moves[move, ENTERS]
            # A point that would enter a cluster and leave it again need only change arcs once.
            while came_by[a] != NONE and moves[came_by[a], POINT] == point:
                a, move = parent[a], came_by[a]
            path.leaves[steps] = moves[move, LEAVES]
        path.tail[steps], path.head[steps], path.point[steps] = a, b, point
        steps += 1
        b = a
    return steps


@kernel
def _augment(
    path: _Path,
    steps: int,
    arcs: ArcLists,
    graph: Residual,
    finite_limits: FiniteLimits,
    balance: Balance,
) -> bool:
    """Send as much along the path as its narrowest step allows. Returns whether that is any."""
    tail, head, point, leaves, enters = path
    flow, excess, target = arcs.flow, balance.excess, balance.target
    source, deficit = tail[steps - 1], head[0]
    amount = excess[source] if deficit == len(target) else min(excess[source], -excess[deficit])
    for step in range(steps):
        if point[step] == NONE:
            amount = min(
                amount,
                get_slack_room(
                    target, finite_limits.low, finite_limits.high, tail[step], head[step]
                ),
            )
        else:
            amount = min(amount, flow[leaves[step]])

    if amount <= 0:  # an earlier path of the same tree has used up a step
        return False
    excess[source] -= amount
    excess[deficit] += amount
    for step in range(steps):
        if point[step] == NONE:
            send_slack(target, tail[step], head[step], amount)
            continue
        if flow[enters[step]] == 0:  # from its new cluster, the point may move on
            add_moves(graph, arcs, point[step : step + 1], enters[step : step + 1])
        flow[enters[step]] += amount
        flow[leaves[step]] -= amount
    return True
