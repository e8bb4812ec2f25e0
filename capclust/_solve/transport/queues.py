"""For each pair of clusters, the few points that are cheapest to move from one to the other.

This is the residual graph of `pairwise.py`. A queue that runs dry is filled again from its
cluster's members, so all n × k arcs are within reach and none has to be stored.
"""

from typing import NamedTuple

import numpy as np

from capclust._compat.numba_internals import prefetch
from capclust._solve.distances import CostLaw, cost_between
from capclust._solve.jit import inlined, kernel, vector_kernel
from capclust._solve.transport.heaps import NONE
from capclust._support.arrays import Array

# Members lie scattered in memory, so the point this many places on is fetched ahead.
LOOK_AHEAD, CACHE_LINE = 4, 64


class Geometry(NamedTuple):
    """What it takes to compute the cost of any arc."""

    x: Array
    centers: Array
    rate: Array
    law: CostLaw


class Parcels(NamedTuple):
    """A *parcel* is an arc that has carried flow: what one point sends to one cluster.

    The first `used[0]` of them exist.
    """

    point: Array
    cluster: Array
    amount: Array
    cost: Array
    sibling: Array  # a ring of one point's parcels
    following: Array  # a list of one cluster's parcels, which begins at `first`
    first: Array
    used: Array

    def with_room(self, more: int) -> "Parcels":
        by_parcel = [field for field in self._fields if field not in ("first", "used")]
        return self._replace(**{name: np.pad(getattr(self, name), (0, more)) for name in by_parcel})


class Queues(NamedTuple):
    """Queue [a, b] holds `length` parcels, dearest first by `key`. Some may since have left a.

    A move that is not queued costs at least `unqueued`, and any move at least `bound`, which also
    has a row and a column for the slack node. `reads[0]` counts the members read to fill queues.
    """

    parcel: Array
    key: Array
    length: Array
    unqueued: Array
    bound: Array
    reads: Array


@kernel
def member_lists(cluster: Array, priced: Array, k: int) -> tuple[Array, Array]:
    """`following` and `first`. A point that pays no price never moves."""
    following, first = np.empty(len(cluster), np.int32), np.full(k, NONE, np.int32)
    for parcel in range(len(cluster) - 1, -1, -1):
        if priced[parcel]:
            following[parcel] = first[cluster[parcel]]
            first[cluster[parcel]] = parcel
    return following, first


@vector_kernel
def costs_of(geometry: Geometry, point: Array, sink: Array) -> Array:
    x, centers, rate, law = geometry
    costs = np.empty(len(point))
    address, stride = np.int64(x.ctypes.data), x.strides[0]
    for at in range(len(point)):
        i, ahead = point[at], point[min(at + LOOK_AHEAD, len(point) - 1)]
        if ahead != i:
            for line in range(0, stride, CACHE_LINE):
                prefetch(address + ahead * stride + line)
        costs[at] = rate[i] * cost_between(x, i, centers, sink[at], law)
    return costs


@kernel
def offer(queues: Queues, parcel: Array, cluster: Array, sink: Array, key: Array) -> None:
    """Queue the moves of each `parcel` from `cluster` to `sink`, if no unqueued one is cheaper."""
    parcels, keys, length, unqueued, bound, _ = queues
    for at in range(len(key)):
        a, b = cluster[at], sink[at]
        if a != b and key[at] < unqueued[a, b]:
            length[a, b], unqueued[a, b] = _insert(
                parcels[a, b], keys[a, b], length[a, b], unqueued[a, b], parcel[at], key[at]
            )
            bound[a, b] = min(bound[a, b], key[at])


@inlined
def _insert(
    parcels: Array, keys: Array, length: int, unqueued: float, parcel: int, key: float
) -> tuple[int, float]:
    """Enter a move in one queue, which sheds its dearest if full. Returns `length`, `unqueued`."""
    if length < len(keys):
        at = length
        length += 1
        while at and keys[at - 1] < key:
            parcels[at], keys[at] = parcels[at - 1], keys[at - 1]
            at -= 1
    elif key < keys[0]:
        at, unqueued = 0, keys[0]
        while at + 1 < length and keys[at + 1] > key:
            parcels[at], keys[at] = parcels[at + 1], keys[at + 1]
            at += 1
    else:
        return length, key
    parcels[at], keys[at] = parcel, key
    return length, unqueued


@kernel
def cheapest_move(geometry: Geometry, parcels: Parcels, queues: Queues, a: int, b: int) -> int:
    """The parcel that is cheapest to move from a to b, or NONE. Makes their `bound` exact."""
    length, amount = queues.length, parcels.amount
    while length[a, b] and amount[queues.parcel[a, b, length[a, b] - 1]] == 0:
        length[a, b] -= 1
    if not length[a, b] and queues.unqueued[a, b] < np.inf:
        members = _members(parcels.following, parcels.first[a], amount)
        sink = np.full_like(members, b)
        key = costs_of(geometry, parcels.point[members], sink) - parcels.cost[members]
        queues.unqueued[a, b] = np.inf
        queues.reads[0] += len(members)
        offer(queues, members, np.full_like(members, a), sink, key)
    if not length[a, b]:
        queues.bound[a, b] = np.inf
        return NONE
    queues.bound[a, b] = queues.key[a, b, length[a, b] - 1]
    return queues.parcel[a, b, length[a, b] - 1]


@kernel
def _members(following: Array, parcel: int, amount: Array) -> Array:
    members = []
    while parcel != NONE:
        if amount[parcel] > 0:
            members.append(parcel)
        parcel = following[parcel]
    return np.array(members)


@kernel
def move(
    geometry: Geometry, parcels: Parcels, queues: Queues, source: int, b: int, amount: float
) -> None:
    """Send some of the parcel `source` to cluster b, from where it may move on."""
    i = parcels.point[source]
    sink = np.arange(len(parcels.first)).astype(np.int32)
    cost = costs_of(geometry, np.full_like(sink, i), sink)
    parcel = parcels.sibling[source]
    while parcel != source and parcels.cluster[parcel] != b:
        parcel = parcels.sibling[parcel]
    if parcel == source:  # the point has never been in b
        parcel = parcels.used[0]
        parcels.used[0] += 1
        parcels.point[parcel], parcels.cluster[parcel], parcels.cost[parcel] = i, b, cost[b]
        parcels.sibling[parcel] = parcels.sibling[source]
        parcels.sibling[source] = parcel
        parcels.following[parcel] = parcels.first[b]
        parcels.first[b] = parcel
    if parcels.amount[parcel] == 0:
        offer(queues, np.full_like(sink, parcel), np.full_like(sink, b), sink, cost - cost[b])
    parcels.amount[parcel] += amount
    parcels.amount[source] -= amount
