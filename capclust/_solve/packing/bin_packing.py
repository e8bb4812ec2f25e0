"""This module packs by demand alone, as a last resort and in order to prove a failure."""

import heapq

import numpy as np

from capclust._problem.infeasibility import list_limit_changes, make_infeasibility_error
from capclust._problem.limits import Limits
from capclust._support.arrays import Array

# Best fit reads all clusters for each point, so it is tried up to this many points × clusters.
MOST_FOR_BEST_FIT = 1 << 28
# Counting is tried for clusters that could hold up to this many of the large rows.
MOST_PER_CLUSTER = 8
# So that rounding never makes a row look larger than its share of the maximum.
SAFETY = 1 + 1e-9


def pack_worst_fit(demand: Array, limits: Limits) -> Array:
    """Give each point, largest first, to the cluster that is furthest below its fair size."""
    return pack_largest_first(demand, -limits.share_out(demand.sum()))


def pack_largest_first(demand: Array, start: Array) -> Array:
    """Give each point, largest first, to the emptiest cluster. Sizes begin at `start`."""
    labels = np.zeros(len(demand), np.int32)
    emptiest = sorted((size, j) for j, size in enumerate(start.tolist()))
    order = np.argsort(-demand, kind="stable")
    for i, amount in zip(order.tolist(), demand[order].tolist(), strict=True):
        size, cluster = emptiest[0]
        labels[i] = cluster
        heapq.heapreplace(emptiest, (size + amount, cluster))
    return labels


def pack_best_fit(demand: Array, limits: Limits) -> Array:
    """Give each point, largest first, to the fullest cluster that has room for it."""
    labels = np.zeros(len(demand), np.int32)
    room = np.minimum(limits.high, demand.sum())
    for i in np.argsort(-demand, kind="stable"):
        fits = room >= demand[i]
        labels[i] = np.argmin(np.where(fits, room, np.inf)) if fits.any() else np.argmax(room)
        room[labels[i]] -= demand[i]
    return labels


def check_packable(demand: Array, counts: Array, limits: Limits) -> None:
    """Raise if there are too many large rows: a cluster holds at most q above 1 / (q + 1) of it.

    There are `counts` rows of each `demand`.
    """
    shares = demand / (limits.high.max() * SAFETY or 1.0)
    for q in range(1, MOST_PER_CLUSTER + 1):
        # This is a dual feasible function of Fekete and Schepers.
        if counts @ np.maximum(np.ceil((q + 1) * shares) - 1, 0) > q * limits.k:
            rows = np.repeat(demand, counts)
            sizes = np.bincount(pack_worst_fit(rows, limits), rows, limits.k)
            raise make_infeasibility_error(limits.k, list_limit_changes(limits, sizes), proven=True)
