"""The transportation problem on all arcs at once, for wide points.

In many dimensions a point is about as near to dozens of centres, and one across empty space is on
no short list, so the lists of `transport` would have to be widened round after round. Here the
edge a→b is instead a bound on the cheapest move from a to b, made exact once a path needs it.

Node k is the hub of `transport`.
"""

import numpy as np

from capclust._solve.jit import kernel, place_of_least, smaller, tag_of, tagged, vector_kernel
from capclust._solve.points import Points
from capclust._solve.transport.arcs import NEVER, Arcs
from capclust._solve.transport.heaps import NONE
from capclust._solve.transport.queues import (
    Parcels,
    Problem,
    Queues,
    cheapest_move,
    costs_of,
    member_lists,
    move,
    offer,
)
from capclust._solve.transport.screening import Homes
from capclust._solve.transport.shortest_paths import TIE, hub_balance
from capclust._support.arrays import Array

# A move that costs less than this share of the mean cost is returned as a tie.
NEARLY_FREE = 1e-9


def route_all(
    points: Points,
    centers: Array,
    homes: Homes,
    floors: Array,
    low: Array,
    high: Array,
    prices: Array,
) -> Arcs | None:
    """The optimal flow, from the homes at `prices` (k + 1,), which become its duals in place.

    The arcs are those with flow, and those that tie with them. Returns None if queues keep
    running dry, as they do where a cluster must shed many points that all tie.
    """
    problem = Problem(points.x, centers, points.rate, float(points.space.power))
    parcels, queues = _begin(points, homes, floors)
    excess = np.append(np.bincount(homes.cluster[:, 0], points.demand, len(centers)), 0.0)
    held, done = hub_balance(excess, low, high, prices, points.total), False
    patience = len(points) * len(centers)
    while not done:
        if queues.reads[0] > patience:
            return None
        room = (0, len(parcels.point) // 8 + 4 * len(centers))
        parcels = Parcels._make([np.pad(column, room) for column in parcels[:-2]] + [*parcels[-2:]])
        done = _augment(
            problem, parcels, queues, low, high, prices, excess, held, TIE * points.total, patience
        )

    used = np.flatnonzero(parcels.amount > 0)
    tied, sink = _ties(queues, prices[:-1], NEARLY_FREE * homes.cost[:, 0].mean())
    return Arcs.of(
        parcels.point[np.append(used, tied)],
        np.append(parcels.cluster[used], sink),
        np.append(parcels.cost[used], costs_of(problem, parcels.point[tied], sink)),
        np.pad(parcels.amount[used], (0, len(tied))),
    )


def _begin(points: Points, homes: Homes, floors: Array) -> tuple[Parcels, Queues]:
    """Each point as one parcel at home, queued for its rivals."""
    n, k = len(points), len(floors)
    # With each cluster's parcels side by side, its list and its queues are read in one sweep.
    point = np.argsort(homes.cluster[:, 0].astype(np.int16), kind="stable")
    home, *rivals = homes.cluster.take(point, axis=0).T.copy()
    cost, *elsewhere = homes.cost.take(point, axis=0).T.copy()
    number, priced = np.arange(n, dtype=np.int32), points.priced[point]
    lists = number, *member_lists(home, priced, k)
    parcels = Parcels(point.astype(np.int32), home, points.mass[point], cost, *lists, np.array([n]))

    shape = k, k, min(max(2 * n // k**2, 4), 128)
    empty = np.empty(shape, np.int32), np.empty(shape), np.zeros((k, k), np.int32)
    queues = Queues(*empty, floors, np.pad(floors, (0, 1)), np.zeros(1, np.int64))
    for rival, there in zip(rivals, elsewhere, strict=True):
        offer(queues, number, home, rival, np.where(priced, there - cost, np.inf))
    return parcels, queues


def _ties(queues: Queues, prices: Array, near: float) -> tuple[Array, Array]:
    """The queued parcels, and their sinks, whose moves cost at most `near` at these prices."""
    tie = near + prices[:, None] - prices
    a, b = np.nonzero(queues.bound[:-1, :-1] <= tie)
    queued = np.arange(queues.key.shape[2]) < queues.length[a, b, None]
    pair, place = np.nonzero(queued & (queues.key[a, b] <= tie[a, b, None]))
    return queues.parcel[a[pair], b[pair], place], b[pair].astype(np.int32)


@kernel
def _augment(
    problem: Problem,
    parcels: Parcels,
    queues: Queues,
    low: Array,
    high: Array,
    prices: Array,
    excess: Array,
    held: Array,
    tiny: float,
    patience: int,
) -> bool:
    """Send overflow until none can move (True), or room or patience runs out (False)."""
    hub, bound, point = len(low), queues.bound, parcels.point
    least = tiny / (2 * hub + 2)
    heads, carried = np.empty(hub + 1, np.int64), np.empty(hub + 1, np.int64)
    assumed = np.empty(hub + 1)
    while excess.max() > tiny:
        for j in range(hub):
            bound[j, hub] = 0.0 if high[j] - held[j] > least else np.inf
            bound[hub, j] = 0.0 if held[j] - low[j] > least else np.inf
        came_from, targets = _shortest_paths(bound, prices, excess, tiny, least)
        if not len(targets):
            break
        for b in range(hub + 1):
            assumed[b] = bound[came_from[b], b]

        # One tree serves many paths: all whose edges prove as cheap as it assumed.
        for target in targets:
            if parcels.used[0] + hub > len(point) or queues.reads[0] > patience:
                return False
            source = target
            while came_from[source] != NONE and bound[came_from[source], source] <= assumed[source]:
                source = came_from[source]
            amount = min(excess[source], -excess[target]) if came_from[source] == NONE else 0.0
            b, steps, after = target, 0, NONE
            while b != source and amount > 0:
                a, parcel = came_from[b], NONE
                if a == hub or b == hub:
                    amount = min(amount, held[b] - low[b] if a == hub else high[a] - held[a])
                else:
                    parcel = cheapest_move(problem, parcels, queues, a, b)
                    amount = amount if bound[a, b] <= assumed[b] else 0.0
                # A point that enters a cluster and leaves it again need only move once.
                if parcel == NONE or after == NONE or point[parcel] != point[after]:
                    heads[steps], steps = b, steps + 1
                carried[steps - 1], after, b = parcel, parcel, a
            for parcel in carried[:steps]:
                amount = amount if parcel == NONE else min(amount, parcels.amount[parcel])
            if amount <= 0:
                continue
            excess[source] -= amount
            excess[target] += amount
            for step in range(steps):
                b = heads[step]
                if carried[step] != NONE:
                    move(problem, parcels, queues, carried[step], b, amount)
                elif b == hub:
                    held[came_from[b]] += amount
                else:
                    held[b] -= amount
    return True


@vector_kernel
def _shortest_paths(
    bound: Array, prices: Array, excess: Array, tiny: float, least: float
) -> tuple[Array, Array]:
    """Raise prices until a free path leads from an overflow above `tiny` to each deficit.

    Returns each node's predecessor, and the nodes that lack more than `least`, nearest first.
    """
    nodes = len(prices)
    came_from, distance = np.full(nodes, NONE), np.full(nodes, np.inf)
    # A node that is done has no way in. The others wait with a length, tagged with its last tail.
    toll, waiting, left = prices.copy(), np.full(nodes, NEVER), 0
    for a in range(nodes):
        left += excess[a] < -least
        if excess[a] > tiny:
            toll[a], waiting[a] = np.inf, 0.0
    targets, found, goal = np.empty(left, np.int64), 0, 0.0
    while found < left:
        a = place_of_least(waiting)
        if waiting[a] >= NEVER / 2:
            break
        here = distance[a] = tagged(waiting[a], 0)
        came_from[a] = NONE if excess[a] > tiny else tag_of(waiting[a])
        toll[a], waiting[a], base = np.inf, NEVER, here - prices[a]
        if excess[a] < -least:
            targets[found], goal = a, here
            found += 1
        for b in range(nodes):
            length = smaller(max(base + bound[a, b] + toll[b], here), NEVER)
            waiting[b] = smaller(waiting[b], tagged(length, a))
    for b in range(nodes):
        prices[b] += max(goal - distance[b], 0.0)
    return came_from, targets[:found]
