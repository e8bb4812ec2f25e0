"""This is the method of successive shortest paths for wide points, on all arcs at once.

In many dimensions a point is about as near to dozens of centres, and one across empty space is on
no candidate list, so the lists would have to be widened round after round. Here every pair of
clusters has an edge. Its length is only a lower bound, and is made exact once a path needs it.
"""

from typing import NamedTuple

import numpy as np

from capclust._compat.numba_internals import smaller
from capclust._problem.costs import Costs
from capclust._problem.limits import Limits
from capclust._solve.distances import CostFunction
from capclust._solve.jit import kernel, vector_kernel
from capclust._solve.points import Points
from capclust._solve.transport.arcs import Arcs
from capclust._solve.transport.balance import (
    Balance,
    FiniteLimits,
    compute_balance,
    get_least_deficit,
    get_slack_room,
    send_slack,
)
from capclust._solve.transport.heaps import NONE
from capclust._solve.transport.queues import (
    ArcGeometry,
    Queues,
    Shipments,
    compute_arc_costs,
    find_cheapest_move,
    link_members,
    move,
    offer,
)
from capclust._solve.transport.screening import Screening
from capclust._solve.transport.tags import HUGE_COST, SHORT_MASK, add_tag, find_least, get_tag
from capclust._support.arrays import Array
from capclust._support.watch import check_interrupt

# The numbers of clusters that this serves. With fewer, candidate lists soon hold every arc. With
# more, k × k tables cost too much; and every node's number must fit in a tag.
CLUSTER_COUNTS = range(32, min(1024, SHORT_MASK) + 1)
# Together the queues have room for about two moves of each point, within these depths.
SHALLOWEST, DEEPEST = 4, 128
# A move that costs less than this share of the mean cost is returned as a tie.
NEARLY_FREE = 1e-9
# In edges searched and coordinates read: about a tenth of a second.
WORK_PER_CALL = 1 << 27


class _PathForest(NamedTuple):
    """Shortest paths from all nodes with excess. Each edge into a node was `assumed` so long."""

    parent: Array
    assumed: Array


class _ShipmentPath(NamedTuple):
    """In each step a `shipment` goes to the node `head`. On a slack edge it is NONE."""

    head: Array
    shipment: Array


def route_pairwise(
    points: Points, costs: Costs, screening: Screening, limits: Limits, prices: Array
) -> Arcs | None:
    """Return the optimal flow, from a screening at `prices` (k + 1,), which become its duals in
    place.

    The arcs are those with flow, and those that tie with them. Returns None if queues keep
    running dry, as they do where a cluster must shed many points that all tie.
    """
    geometry = ArcGeometry(points.x, costs.centers, points.rate, CostFunction.of(costs.space))
    shipments, queues = _build_shipments_and_queues(points, screening)
    finite_limits = FiniteLimits.of(limits, points.total)
    sizes = np.bincount(screening.best, points.demand, costs.k)
    balance = compute_balance(sizes, finite_limits, prices, points.total)
    # After this many, we have spent what it costs to compute every arc.
    most_reads = len(points) * costs.k
    done = False
    while not done:
        check_interrupt()
        if queues.reads[0] > most_reads:
            return None
        # An eighth more, and enough for a few paths, each of which may add k shipments.
        if shipments.used[0] + costs.k > len(shipments.point):
            shipments = shipments.with_room(len(shipments.point) // 8 + 4 * costs.k)
        done = _send_excess(geometry, shipments, queues, finite_limits, balance, prices, most_reads)

    used = np.flatnonzero(shipments.amount > 0)
    tied, sink = _find_ties(queues, prices[:-1], NEARLY_FREE * screening.lists.cost[:, 0].mean())
    return Arcs.of(
        point=shipments.point[np.append(used, tied)],
        sink=np.append(shipments.cluster[used], sink),
        cost=np.append(
            shipments.cost[used], compute_arc_costs(geometry, shipments.point[tied], sink)
        ),
        flow=np.pad(shipments.amount[used], (0, len(tied))),
    )


def _build_shipments_and_queues(points: Points, screening: Screening) -> tuple[Shipments, Queues]:
    """Return each point as one shipment in its best cluster, queued for its runners-up."""
    n, k, shortlists = len(points), len(screening.unlisted), screening.lists
    # With each cluster's shipments side by side, its list and its queues are read in one sweep.
    point = np.argsort(screening.best.astype(np.int16), kind="stable")
    cluster, *runners_up = shortlists.cluster.take(point, axis=0).T.copy()
    cost, *their_costs = shortlists.cost.take(point, axis=0).T.copy()
    number, has_demand = np.arange(n, dtype=np.int32), points.has_demand[point]
    following, first = link_members(cluster, has_demand, k)
    shipments = Shipments(
        point=point.astype(np.int32),
        cluster=cluster,
        amount=points.mass[point],
        cost=cost,
        sibling=number,
        following=following,
        first=first,
        used=np.array([n]),
    )
    shape = k, k, min(max(2 * n // k**2, SHALLOWEST), DEEPEST)
    queues = Queues(
        shipment=np.empty(shape, np.int32),
        key=np.empty(shape),
        length=np.zeros((k, k), np.int32),
        unqueued=screening.unlisted,
        bound=np.pad(screening.unlisted, (0, 1)),
        reads=np.zeros(1, np.int64),
    )
    for runner_up, there in zip(runners_up, their_costs, strict=True):
        offer(queues, number, cluster, runner_up, np.where(has_demand, there - cost, np.inf))
    return shipments, queues


def _find_ties(queues: Queues, prices: Array, near: float) -> tuple[Array, Array]:
    """Return the queued shipments, and their sinks, whose reduced costs are at most `near`."""
    most_key = near + prices[:, None] - prices
    a, b = np.nonzero(queues.bound[:-1, :-1] <= most_key)
    queued = np.arange(queues.key.shape[2]) < queues.length[a, b, None]
    pair, place = np.nonzero(queued & (queues.key[a, b] <= most_key[a, b, None]))
    return queues.shipment[a[pair], b[pair], place], b[pair].astype(np.int32)


@kernel
def _send_excess(
    geometry: ArcGeometry,
    shipments: Shipments,
    queues: Queues,
    finite_limits: FiniteLimits,
    balance: Balance,
    prices: Array,
    most_reads: int,
) -> bool:
    """Send excess until none can move (True), or until room, reads or this call's share
    of the work run out (False).
    """
    excess, target, bound = balance.excess, balance.target, queues.bound
    slack, least = len(target), get_least_deficit(balance)
    path = _ShipmentPath(np.empty(slack + 1, np.int64), np.empty(slack + 1, np.int64))
    work, first_read, first_shipment = 0, queues.reads[0], shipments.used[0]
    while excess.max() > balance.tiny:
        measured = queues.reads[0] - first_read + (shipments.used[0] - first_shipment) * slack
        if work + measured * geometry.x.shape[1] > WORK_PER_CALL:
            return False
        work += slack * slack
        for j in range(slack):
            for a, b in ((j, slack), (slack, j)):
                has_room = (
                    get_slack_room(target, finite_limits.low, finite_limits.high, a, b) > least
                )
                bound[a, b] = 0.0 if has_room else np.inf
        forest, deficits = _search(bound, prices, excess, balance.tiny, least)
        if not len(deficits):
            break
        # One forest serves many paths: all whose edges prove as short as it assumed.
        for deficit in deficits:
            if shipments.used[0] + slack > len(shipments.point) or queues.reads[0] > most_reads:
                return False
            source = _find_root(deficit, forest.parent, forest.assumed, bound)
            if source != NONE and min(excess[source], -excess[deficit]) > 0:
                _augment(
                    source,
                    deficit,
                    forest,
                    path,
                    geometry,
                    shipments,
                    queues,
                    finite_limits,
                    balance,
                )
    return True


@vector_kernel
def _search(
    bound: Array, prices: Array, excess: Array, tiny: float, least: float
) -> tuple[_PathForest, Array]:
    """Run Dijkstra's algorithm on the complete graph, from all excess above `tiny` at once.

    It raises prices until a free path leads to each node that lacks more than `least`, and also
    returns those nodes, nearest first.
    """
    nodes = len(prices)
    parent, distance = np.full(nodes, NONE), np.full(nodes, np.inf)
    # A node waits with its distance so far, tagged with its parent. Once it is settled, an
    # infinite potential closes every edge into it, which spares the inner loop a branch.
    waiting, potential = np.full(nodes, HUGE_COST), prices.copy()
    wanted = 0
    for a in range(nodes):
        wanted += excess[a] < -least
        if excess[a] > tiny:
            waiting[a], potential[a] = 0.0, np.inf
    deficits = np.empty(wanted, np.int64)
    found, farthest = 0, 0.0
    while found < wanted:
        a = find_least(waiting)
        if waiting[a] >= HUGE_COST / 2:
            break
        here = distance[a] = add_tag(waiting[a], 0, SHORT_MASK)
        parent[a] = NONE if excess[a] > tiny else get_tag(waiting[a], SHORT_MASK)
        waiting[a], potential[a] = HUGE_COST, np.inf
        if excess[a] < -least:
            deficits[found], farthest = a, here
            found += 1
        base = here - prices[a]
        for b in range(nodes):
            length = smaller(max(base + bound[a, b] + potential[b], here), HUGE_COST)
            waiting[b] = smaller(waiting[b], add_tag(length, a, SHORT_MASK))
    assumed = np.empty(nodes)
    for b in range(nodes):
        prices[b] += max(farthest - distance[b], 0.0)
        assumed[b] = bound[parent[b], b]
    return _PathForest(parent, assumed), deficits[:found]


@kernel
def _find_root(node: int, parent: Array, assumed: Array, bound: Array) -> int:
    """Return where the path to a node begins; NONE if one of its edges is known to have grown."""
    while parent[node] != NONE:
        if bound[parent[node], node] > assumed[node]:
            return NONE
        node = parent[node]
    return node


@kernel
def _augment(
    source: int,
    deficit: int,
    forest: _PathForest,
    path: _ShipmentPath,
    geometry: ArcGeometry,
    shipments: Shipments,
    queues: Queues,
    finite_limits: FiniteLimits,
    balance: Balance,
) -> None:
    """Make the path's edges exact, and send along it if none proves longer than was assumed."""
    excess, target, point = balance.excess, balance.target, shipments.point
    slack = len(target)
    amount = min(excess[source], -excess[deficit])
    steps, b, later = 0, deficit, NONE
    while b != source:
        a, shipment = forest.parent[b], NONE
        if a == slack or b == slack:
            amount = min(
                amount, get_slack_room(target, finite_limits.low, finite_limits.high, a, b)
            )
        else:
            shipment = find_cheapest_move(geometry, shipments, queues, a, b)
            if queues.bound[a, b] > forest.assumed[b]:
                return
        if amount <= 0:
            return
        # A point that would enter a cluster and leave it again need only move once.
        if shipment == NONE or later == NONE or point[shipment] != point[later]:
            path.head[steps] = b
            steps += 1
        path.shipment[steps - 1] = later = shipment
        b = a
    for shipment in path.shipment[:steps]:
        if shipment != NONE:
            amount = min(amount, shipments.amount[shipment])

    excess[source] -= amount
    excess[deficit] += amount
    for step in range(steps):
        b = path.head[step]
        if path.shipment[step] == NONE:
            send_slack(target, forest.parent[b], b, amount)
        else:
            move(geometry, shipments, queues, path.shipment[step], b, amount)
