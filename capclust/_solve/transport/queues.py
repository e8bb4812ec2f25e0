"""For each pair of clusters, the few points that are cheapest to move from one to the other.

A queue that runs dry is filled again from its cluster's members, so all n × k arcs are within
reach and none has to be stored.
"""

from typing import NamedTuple

import numpy as np

from capclust._solve.jit import inlined, kernel, prefetch, vector_kernel
from capclust._solve.transport.arcs import cost_of, squared_distance
from capclust._solve.transport.heaps import NONE
from capclust._support.arrays import Array


class Problem(NamedTuple):
    x: Array
    centers: Array
    rate: Array
    power: float


class Parcels(NamedTuple):
    """A parcel is what one point sends to one cluster. The first `used[0]` of them exist."""

    point: Array
    cluster: Array
    amount: Array
    cost: Array
    sibling: Array  # a ring of one point's parcels
    following: Array  # a list of one cluster's parcels, which begins at `first`
    first: Array
    used: Array


class Queues(NamedTuple):
    """Queue [a, b] holds `length` parcels, dearest first by `key`. Some may since have left a.

    A move that is not queued costs at least `floor`, and any move at least `bound`. `reads[0]`
    counts the members that were read to fill queues.
    """

    parcel: Array
    key: Array
    length: Array
    floor: Array
    bound: Array
    reads: Array


@kernel
def member_lists(cluster: Array, priced: Array, k: int) -> tuple[Array, Array]:
    """`following` and `first`. A point that pays no price never moves."""
    following, first = np.empty(len(cluster), np.int32), np.full(k, NONE, np.int32)
    for parcel in range(len(cluster) - 1, -1, -1):
        if priced[parcel]:
            following[parcel], first[cluster[parcel]] = first[cluster[parcel]], parcel
    return following, first


@vector_kernel
def costs_of(problem: Problem, point: Array, sink: Array) -> Array:
    x, centers, rate, power = problem
    costs, address, stride = np.empty(len(point)), np.int64(x.ctypes.data), x.strides[0]
    for at in range(len(point)):
        i, ahead = point[at], point[min(at + 4, len(point) - 1)]
        for line in range(0, stride * (ahead != i), 64):
            prefetch(address + ahead * stride + line)
        costs[at] = rate[i] * cost_of(squared_distance(x, i, centers, sink[at]), power, 0.0)
    return costs


@kernel
def offer(queues: Queues, parcel: Array, cluster: Array, sink: Array, key: Array) -> None:
    """Queue those moves of each `parcel` from `cluster` to `sink` that are below their floors."""
    parcels, keys, length, floor, bound, _ = queues
    for at in range(len(key)):
        a, b = cluster[at], sink[at]
        if a != b and key[at] < floor[a, b]:
            length[a, b], floor[a, b] = _insert(
                parcels[a, b], keys[a, b], length[a, b], floor[a, b], parcel[at], key[at]
            )
            bound[a, b] = min(bound[a, b], key[at])


@inlined
def _insert(
    parcels: Array, keys: Array, length: int, floor: float, parcel: int, key: float
) -> tuple[int, float]:
    """Enter a move in one queue, which sheds its dearest if full. Returns its length and floor."""
    if length < len(keys):
        at, length = length, length + 1
        while at and keys[at - 1] < key:
            parcels[at], keys[at] = parcels[at - 1], keys[at - 1]
            at -= 1
    elif key < keys[0]:
        at, floor = 0, keys[0]
        while at + 1 < length and keys[at + 1] > key:
            parcels[at], keys[at] = parcels[at + 1], keys[at + 1]
            at += 1
    else:
        return length, key
    parcels[at], keys[at] = parcel, key
    return length, floor


@kernel
def cheapest_move(problem: Problem, parcels: Parcels, queues: Queues, a: int, b: int) -> int:
    """The parcel that is cheapest to move from a to b, or NONE. Makes their `bound` exact."""
    length, amount = queues.length, parcels.amount
    while length[a, b] and amount[queues.parcel[a, b, length[a, b] - 1]] == 0:
        length[a, b] -= 1
    if not length[a, b] and queues.floor[a, b] < np.inf:
        members = _members(parcels.following, parcels.first[a], amount)
        sink = np.full_like(members, b)
        key = costs_of(problem, parcels.point[members], sink) - parcels.cost[members]
        queues.floor[a, b] = np.inf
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
    problem: Problem, parcels: Parcels, queues: Queues, source: int, b: int, amount: float
) -> None:
    """Send some of a parcel to cluster b, from where it may move on."""
    i, parcel = parcels.point[source], parcels.sibling[source]
    sink = np.arange(len(parcels.first)).astype(np.int32)
    cost = costs_of(problem, np.full_like(sink, i), sink)
    while parcel != source and parcels.cluster[parcel] != b:
        parcel = parcels.sibling[parcel]
    if parcel == source:
        parcel = parcels.used[0]
        parcels.used[0] += 1
        parcels.point[parcel], parcels.cluster[parcel], parcels.cost[parcel] = i, b, cost[b]
        parcels.sibling[parcel], parcels.sibling[source] = parcels.sibling[source], parcel
        parcels.following[parcel], parcels.first[b] = parcels.first[b], parcel
    if parcels.amount[parcel] == 0:
        offer(queues, np.full_like(sink, parcel), np.full_like(sink, b), sink, cost - cost[b])
    parcels.amount[parcel] += amount
    parcels.amount[source] -= amount
