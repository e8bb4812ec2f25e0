"""This module makes clusters even in size, whatever the distances: multiway number partitioning."""

from itertools import pairwise

import numpy as np

from capclust._problem.limits import Limits
from capclust._solve.packing.bin_packing import pack_largest_first
from capclust._support.arrays import Array

# Two or three clusters are divided again by trying this many ways, and a tiny problem by all.
WAYS, ALL_WAYS = 1 << 12, 1 << 19
# A cluster is stuck once none of this many others can even it out.
PARTNERS = 24
# Bounds the time at a few seconds. It matters only for thousands of clusters of a few rows each.
MOST_TRIES = 40_000
# A new division must lower the variance by this share, and by more than rounding could.
LEAST_GAIN, ROUNDING = 1e-3, 1e-9


def partition_evenly(demand: Array, limits: Limits) -> Array:
    """Return labels under which sizes are nearly equal. It stops early once the `limits` hold.

    The steps do not depend on the limits, so any that one call reaches, another finds again.
    """
    order, k = np.argsort(-demand, kind="stable"), limits.k
    ranked = demand[order]
    members: list[list[int]] = [[] for _ in range(k)]
    for row, cluster in enumerate(pack_largest_first(ranked, np.zeros(k)).tolist()):
        members[cluster].append(row)
    sizes = np.array([ranked[rows].sum() for rows in members])
    if not limits.hold(sizes) and (len(demand) - 1) * np.log(k) <= np.log(ALL_WAYS):
        every = _enumerate_sizes(ranked[1:], np.append(ranked[0], np.zeros(k - 1)))
        labels = np.append(
            0, _decode_labels(int(np.ptp(every, axis=0).argmin()), k, len(demand) - 1)
        )
        return labels[np.argsort(order)].astype(np.int32)

    tries = 0
    while not limits.hold(sizes) and tries < MOST_TRIES:
        # A row that is alone in its cluster cannot make that any smaller.
        ranking = np.argsort(sizes, kind="stable").tolist()
        while len(ranking) > 1 and len(members[ranking[-1]]) == 1:
            ranking.pop()
        improved = False
        for side in (ranking, ranking[::-1]):
            for group in _list_groups(side):
                tries += 1
                if _divide_again(ranked, members, sizes, group):
                    improved = True
                    break
        if not improved:
            break
    labels = np.empty(len(demand), np.int32)
    for cluster, rows in enumerate(members):
        labels[order[rows]] = cluster
    return labels


def _list_groups(ranking: list[int]) -> list[list[int]]:
    """Return the first cluster with others, from the opposite end on: in pairs, and then in
    threes.
    """
    first, others = ranking[0], ranking[:0:-1]
    others = others[:: -(-len(others) // PARTNERS) or 1]
    return [[first, other] for other in others] + [[first, *pair] for pair in pairwise(others)]


def _divide_again(ranked: Array, members: list[list[int]], sizes: Array, group: list[int]) -> bool:
    """Deal some rows of these clusters out again, if that makes their sizes more alike."""
    most = int(np.log(WAYS) / np.log(len(group)) + ROUNDING)
    rows = sorted(row for cluster in group for row in members[cluster])
    if len(rows) > most:  # some of each cluster, from large to small
        rows = [row for j in group for row in _take_evenly(sorted(members[j]), most // len(group))]
    staying = [[row for row in members[cluster] if row not in rows] for cluster in group]
    every = _enumerate_sizes(ranked[rows], np.array([ranked[kept].sum() for kept in staying]))
    mean = sizes[group].mean()
    unevenness = np.square(every - mean).sum(axis=0)
    best = int(unevenness.argmin())
    to_beat = np.square(sizes[group] - mean).sum() * (1 - LEAST_GAIN) - (ROUNDING * mean) ** 2
    if unevenness[best] >= to_beat:
        return False
    for row, place in zip(rows, _decode_labels(best, len(group), len(rows)), strict=True):
        staying[place].append(row)
    for cluster, kept in zip(group, staying, strict=True):
        members[cluster] = kept
    sizes[group] = every[:, best]
    return True


def _take_evenly(rows: list[int], count: int) -> list[int]:
    if len(rows) <= count:
        return rows
    return [rows[at] for at in np.linspace(0, len(rows) - 1, count).round().astype(int)]


def _enumerate_sizes(demand: Array, start: Array) -> Array:
    """Return the sizes of q clusters, for each way to add m rows to them, with the shape (q,
    q^m).
    """
    sizes, identity = start[:, None], np.eye(len(start))
    for amount in demand:
        sizes = (sizes[:, None, :] + amount * identity[:, :, None]).reshape(len(start), -1)
    return sizes


def _decode_labels(number: int, clusters: int, rows: int) -> Array:
    """Return the cluster of each row, in this column of `_enumerate_sizes`."""
    return number // clusters ** np.arange(rows) % clusters
