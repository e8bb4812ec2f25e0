"""Successive shortest paths for wide points, on all arcs at once.

In many dimensions a point is about as near to dozens of centres, and one across empty space is on
no candidate list, so the lists would have to be widened round after round. Here every pair of
clusters has an edge. Its length is only a lower bound, and is made exact once a path needs it.
"""

from typing import NamedTuple

import numpy as np

from capclust._compat.numba_internals import smaller
from capclust._problem.costs import Costs
from capclust._problem.limits import Limits
from capclust._solve.distances import CostLaw
from capclust._solve.jit import kernel, vector_kernel
from capclust._solve.points import Points
from capclust._solve.transport.arcs import Arcs
from capclust._solve.transport.balance import (
    Balance,
    FiniteLimits,
    balance_of,
    least_deficit,
    send_slack,
    slack_room,
)
from capclust._solve.transport.heaps import NONE
from capclust._solve.transport.queues import (
    Geometry,
    Parcels,
    Queues,
    cheapest_move,
    costs_of,
    member_lists,
    move,
    offer,
)
from capclust._solve.transport.screening import Screening
from capclust._solve.transport.tags import NEVER, SHORT_MASK, place_of_least, tag_of, tagged
from capclust._support.arrays import Array
from capclust._support.watch import checkpoint

# The numbers of clusters that this serves. With fewer, candidate lists soon hold every arc. With
# more, k × k tables cost too much; and every node's number must fit in a tag.
CLUSTER_COUNTS = range(32, min(1024, SHORT_MASK) + 1)
# Together the queues have room for about two moves of each point, within these depths.
SHALLOWEST, DEEPEST = 4, 128
# A move that costs less than this share of the mean cost is returned as a tie.
NEARLY_FREE = 1e-9
# In edges searched and coordinates read: about a tenth of a second.
WORK_PER_CALL = 1 << 27


class _Forest(NamedTuple):
    """Shortest paths from all nodes with excess. Each edge into a node was `assumed` so long."""

    parent: Array
    assumed: Array


class _Path(NamedTuple):
    """In each step a `parcel` goes to the node `head`. On a slack edge it is NONE."""

    head: Array
    parcel: Array


def route_pairwise(
    points: Points, costs: Costs, screening: Screening, limits: Limits, prices: Array
) -> Arcs | None:
    """The optimal flow, from a screening at `prices` (k + 1,), which become its duals in place.

    The arcs are those with flow, and those that tie with them. Returns None if queues keep
    running dry, as they do where a cluster must shed many points that all tie.
    """
    geometry = Geometry(points.x, costs.centers, points.rate, CostLaw.of(costs.space))
    parcels, queues = _begin(points, screening)
    bounds = FiniteLimits.of(limits, points.total)
    sizes = np.bincount(screening.best, points.demand, costs.k)
    balance = balance_of(sizes, bounds, prices, points.total)
    # After this many, we have spent what it costs to compute every arc.
    most_reads = len(points) * costs.k
    done = False
    while not done:
        checkpoint()
        if queues.reads[0] > most_reads:
            return None
        # An eighth more, and enough for a few paths, each of which may add k parcels.
        if parcels.used[0] + costs.k > len(parcels.point):
            parcels = parcels.with_room(len(parcels.point) // 8 + 4 * costs.k)
        done = _drain(geometry, parcels, queues, bounds, balance, prices, most_reads)

    used = np.flatnonzero(parcels.amount > 0)
    tied, sink = _ties(queues, prices[:-1], NEARLY_FREE * screening.shortlists.cost[:, 0].mean())
    return Arcs.of(
        point=parcels.point[np.append(used, tied)],
        sink=np.append(parcels.cluster[used], sink),
        cost=np.append(parcels.cost[used], costs_of(geometry, parcels.point[tied], sink)),
        flow=np.pad(parcels.amount[used], (0, len(tied))),
    )


def _begin(points: Points, screening: Screening) -> tuple[Parcels, Queues]:
    """Each point as one parcel in its best cluster, queued for its runners-up."""
    n, k, shortlists = len(points), len(screening.unlisted), screening.shortlists
    # With each cluster's parcels side by side, its list and its queues are read in one sweep.
    point = np.argsort(screening.best.astype(np.int16), kind="stable")
    cluster, *runners_up = shortlists.cluster.take(point, axis=0).T.copy()
    cost, *their_costs = shortlists.cost.take(point, axis=0).T.copy()
    number, priced = np.arange(n, dtype=np.int32), points.priced[point]
    following, first = member_lists(cluster, priced, k)
    parcels = Parcels(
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
        parcel=np.empty(shape, np.int32),
        key=np.empty(shape),
        length=np.zeros((k, k), np.int32),
        unqueued=screening.unlisted,
        bound=np.pad(screening.unlisted, (0, 1)),
        reads=np.zeros(1, np.int64),
    )
    for runner_up, there in zip(runners_up, their_costs, strict=True):
        offer(queues, number, cluster, runner_up, np.where(priced, there - cost, np.inf))
    return parcels, queues


def _ties(queues: Queues, prices: Array, near: float) -> tuple[Array, Array]:
    """The queued parcels, and their sinks, whose reduced costs are at most `near`."""
    most_key = near + prices[:, None] - prices
    a, b = np.nonzero(queues.bound[:-1, :-1] <= most_key)
    queued = np.arange(queues.key.shape[2]) < queues.length[a, b, None]
    pair, place = np.nonzero(queued & (queues.key[a, b] <= most_key[a, b, None]))
    return queues.parcel[a[pair], b[pair], place], b[pair].astype(np.int32)


@kernel
def _drain(
    geometry: Geometry,
    parcels: Parcels,
    queues: Queues,
    bounds: FiniteLimits,
    balance: Balance,
    prices: Array,
    most_reads: int,
) -> bool:
    """Send excess until none can move (True), or until room, reads or this call's share
    of the work run out (False).
    """
    excess, target, bound = balance.excess, balance.target, queues.bound
    slack, least = len(target), least_deficit(balance)
    path = _Path(np.empty(slack + 1, np.int64), np.empty(slack + 1, np.int64))
    work, first_read, first_parcel = 0, queues.reads[0], parcels.used[0]
    while excess.max() > balance.tiny:
        measured = queues.reads[0] - first_read + (parcels.used[0] - first_parcel) * slack
        if work + measured * geometry.x.shape[1] > WORK_PER_CALL:
            return False
        work += slack * slack
        for j in range(slack):
            for a, b in ((j, slack), (slack, j)):
                has_room = slack_room(target, bounds.low, bounds.high, a, b) > least
                bound[a, b] = 0.0 if has_room else np.inf
        forest, deficits = _search(bound, prices, excess, balance.tiny, least)
        if not len(deficits):
            break
        # One forest serves many paths: all whose edges prove as short as it assumed.
        for deficit in deficits:
            if parcels.used[0] + slack > len(parcels.point) or queues.reads[0] > most_reads:
                return False
            source = _root_of(deficit, forest.parent, forest.assumed, bound)
            if source != NONE and min(excess[source], -excess[deficit]) > 0:
                _augment(source, deficit, forest, path, geometry, parcels, queues, bounds, balance)
    return True


@vector_kernel
def _search(
    bound: Array, prices: Array, excess: Array, tiny: float, least: float
) -> tuple[_Forest, Array]:
    """Dijkstra's algorithm on the complete graph, from all excess above `tiny` at once.

    It raises prices until a free path leads to each node that lacks more than `least`, and also
    returns those nodes, nearest first.
    """
    nodes = len(prices)
    parent, distance = np.full(nodes, NONE), np.full(nodes, np.inf)
    # A node waits with its distance so far, tagged with its parent. Once it is settled, an
    # infinite potential closes every edge into it, which spares the inner loop a branch.
    waiting, potential = np.full(nodes, NEVER), prices.copy()
    wanted = 0
    for a in range(nodes):
        wanted += excess[a] < -least
        if excess[a] > tiny:
            waiting[a], potential[a] = 0.0, np.inf
    deficits = np.empty(wanted, np.int64)
    found, farthest = 0, 0.0
    while found < wanted:
        a = place_of_least(waiting)
        if waiting[a] >= NEVER / 2:
            break
        here = distance[a] = tagged(waiting[a], 0, SHORT_MASK)
        parent[a] = NONE if excess[a] > tiny else tag_of(waiting[a], SHORT_MASK)
        waiting[a], potential[a] = NEVER, np.inf
        if excess[a] < -least:
            deficits[found], farthest = a, here
            found += 1
        base = here - prices[a]
        for b in range(nodes):
            length = smaller(max(base + bound[a, b] + potential[b], here), NEVER)
            waiting[b] = smaller(waiting[b], tagged(length, a, SHORT_MASK))
    assumed = np.empty(nodes)
    for b in range(nodes):
        prices[b] += max(farthest - distance[b], 0.0)
        assumed[b] = bound[parent[b], b]
    return _Forest(parent, assumed), deficits[:found]


@kernel
def _root_of(node: int, parent: Array, assumed: Array, bound: Array) -> int:
    """Where the path to a node begins; NONE if one of its edges is known to have grown."""
    while parent[node] != NONE:
        if bound[parent[node], node] > assumed[node]:
            return NONE
        node = parent[node]
    return node


@kernel
def _augment(
    source: int,
    deficit: int,
    forest: _Forest,
    path: _Path,
    geometry: Geometry,
    parcels: Parcels,
    queues: Queues,
    bounds: FiniteLimits,
    balance: Balance,
) -> None:
    """Make the path's edges exact, and send along it if none proves longer than was assumed."""
    excess, target, point = balance.excess, balance.target, parcels.point
    slack = len(target)
    amount = min(excess[source], -excess[deficit])
    steps, b, later = 0, deficit, NONE
    while b != source:
        a, parcel = forest.parent[b], NONE
        if a == slack or b == slack:
            amount = min(amount, slack_room(target, bounds.low, bounds.high, a, b))
        else:
            parcel = cheapest_move(geometry, parcels, queues, a, b)
            if queues.bound[a, b] > forest.assumed[b]:
                return
        if amount <= 0:
            return
        # A point that would enter a cluster and leave it again need only move once.
        if parcel == NONE or later == NONE or point[parcel] != point[later]:
            path.head[steps] = b
            steps += 1
        path.parcel[steps - 1] = later = parcel
        b = a
    for parcel in path.parcel[:steps]:
        if parcel != NONE:
            amount = min(amount, parcels.amount[parcel])

    excess[source] -= amount
    excess[deficit] += amount
    for step in range(steps):
        b = path.head[step]
        if path.parcel[step] == NONE:
            send_slack(target, forest.parent[b], b, amount)
        else:
            move(geometry, parcels, queues, path.parcel[step], b, amount)
