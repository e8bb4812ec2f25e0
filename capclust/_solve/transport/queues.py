"""This module queues, for each pair of clusters, the few points that are cheapest to move between
them.

This is the residual graph of `pairwise.py`. A queue that runs dry is filled again from its
cluster's members, so all n × k arcs are within reach and none has to be stored.
"""

from typing import NamedTuple

import numpy as np

from capclust._compat.numba_internals import prefetch
from capclust._solve.distances import CostFunction, compute_cost_between
from capclust._solve.jit import inlined, kernel, vector_kernel
from capclust._solve.transport.heaps import NONE
from capclust._support.arrays import Array

# Members lie scattered in memory, so the point this many places on is fetched ahead.
LOOK_AHEAD, CACHE_LINE = 4, 64


class ArcGeometry(NamedTuple):
    """What it takes to compute the cost of any arc."""

    x: Array
    centers: Array
    rate: Array
    cost_function: CostFunction


class Shipments(NamedTuple):
    """A *shipment* is an arc that has carried flow: what one point sends to one cluster.

    The first `used[0]` of them exist.
    """

    point: Array
    cluster: Array
    amount: Array
    cost: Array
    sibling: Array  # a ring of one point's shipments
    following: Array  # a list of one cluster's shipments, which begins at `first`
    first: Array
    used: Array

    def with_room(self, more: int) -> "Shipments":
        by_shipment = [field for field in self._fields if field not in ("first", "used")]
        return self._replace(
            **{name: np.pad(getattr(self, name), (0, more)) for name in by_shipment}
        )


class Queues(NamedTuple):
    """Queue [a, b] holds `length` shipments, costliest first by `key`. Some may since have left a.

    A move that is not queued costs at least `unqueued`, and any move at least `bound`, which also
    has a row and a column for the slack node. `reads[0]` counts the members read to fill queues.
    """

    shipment: Array
    key: Array
    length: Array
    unqueued: Array
    bound: Array
    reads: Array


@kernel
def link_members(cluster: Array, has_demand: Array, k: int) -> tuple[Array, Array]:
    """Return the lists `following` and `first`.

    They omit points without demand, which never move.
    """
    following, first = np.empty(len(cluster), np.int32), np.full(k, NONE, np.int32)
    for shipment in range(len(cluster) - 1, -1, -1):
        if has_demand[shipment]:
            following[shipment] = first[cluster[shipment]]
            first[cluster[shipment]] = shipment
    return following, first


@vector_kernel
def compute_arc_costs(geometry: ArcGeometry, point: Array, sink: Array) -> Array:
    x, centers, rate, cost_function = geometry
    costs = np.empty(len(point))
    address, stride = np.int64(x.ctypes.data), x.strides[0]
    for at in range(len(point)):
        i, ahead = point[at], point[min(at + LOOK_AHEAD, len(point) - 1)]
        if ahead != i:
            for line in range(0, stride, CACHE_LINE):
                prefetch(address + ahead * stride + line)
        costs[at] = rate[i] * compute_cost_between(x, i, centers, sink[at], cost_function)
    return costs


@kernel
def offer(queues: Queues, shipment: Array, cluster: Array, sink: Array, key: Array) -> None:
    """Queue the moves of each `shipment` from `cluster` to `sink`, if no unqueued one is
    cheaper.
    """
    shipments, keys, length, unqueued, bound, _ = queues
    for at in range(len(key)):
        a, b = cluster[at], sink[at]
        if a != b and key[at] < unqueued[a, b]:
            length[a, b], unqueued[a, b] = _insert(
                shipments[a, b], keys[a, b], length[a, b], unqueued[a, b], shipment[at], key[at]
            )
            bound[a, b] = min(bound[a, b], key[at])


@inlined
def _insert(
    shipments: Array, keys: Array, length: int, unqueued: float, shipment: int, key: float
) -> tuple[int, float]:
    """Enter a move in one queue, which sheds its costliest if full.

    Returns `length`, `unqueued`.
    """
    if length < len(keys):
        at = length
        length += 1
        while at and keys[at - 1] < key:
            shipments[at], keys[at] = shipments[at - 1], keys[at - 1]
            at -= 1
    elif key < keys[0]:
        at, unqueued = 0, keys[0]
        while at + 1 < length and keys[at + 1] > key:
            shipments[at], keys[at] = shipments[at + 1], keys[at + 1]
            at += 1
    else:
        return length, key
    shipments[at], keys[at] = shipment, key
    return length, unqueued


@kernel
def find_cheapest_move(
    geometry: ArcGeometry, shipments: Shipments, queues: Queues, a: int, b: int
) -> int:
    """Return the shipment that is cheapest to move from a to b, or NONE. Make their `bound`
    exact.
    """
    length, amount = queues.length, shipments.amount
    while length[a, b] and amount[queues.shipment[a, b, length[a, b] - 1]] == 0:
        length[a, b] -= 1
    if not length[a, b] and queues.unqueued[a, b] < np.inf:
        members = _list_members(shipments.following, shipments.first[a], amount)
        sink = np.full_like(members, b)
        key = compute_arc_costs(geometry, shipments.point[members], sink) - shipments.cost[members]
        queues.unqueued[a, b] = np.inf
        queues.reads[0] += len(members)
        offer(queues, members, np.full_like(members, a), sink, key)
    if not length[a, b]:
        queues.bound[a, b] = np.inf
        return NONE
    queues.bound[a, b] = queues.key[a, b, length[a, b] - 1]
    return queues.shipment[a, b, length[a, b] - 1]


@kernel
def _list_members(following: Array, shipment: int, amount: Array) -> Array:
    members = []
    while shipment != NONE:
        if amount[shipment] > 0:
            members.append(shipment)
        shipment = following[shipment]
    return np.array(members)


@kernel
def move(
    geometry: ArcGeometry, shipments: Shipments, queues: Queues, source: int, b: int, amount: float
) -> None:
    """Send some of the shipment `source` to cluster b, from where it may move on."""
    i = shipments.point[source]
    sink = np.arange(len(shipments.first)).astype(np.int32)
    cost = compute_arc_costs(geometry, np.full_like(sink, i), sink)
    shipment = shipments.sibling[source]
    while shipment != source and shipments.cluster[shipment] != b:
        shipment = shipments.sibling[shipment]
    if shipment == source:  # the point has never been in b
        shipment = shipments.used[0]
        shipments.used[0] += 1
        shipments.point[shipment], shipments.cluster[shipment], shipments.cost[shipment] = (
            i,
            b,
            cost[b],
        )
        shipments.sibling[shipment] = shipments.sibling[source]
        shipments.sibling[source] = shipment
        shipments.following[shipment] = shipments.first[b]
        shipments.first[b] = shipment
    if shipments.amount[shipment] == 0:
        offer(queues, np.full_like(sink, shipment), np.full_like(sink, b), sink, cost - cost[b])
    shipments.amount[shipment] += amount
    shipments.amount[source] -= amount
