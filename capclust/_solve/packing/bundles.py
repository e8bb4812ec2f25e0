"""This module goes from a split assignment of groups of rows to whole rows."""

import numpy as np

from capclust._solve.flow import Flow
from capclust._solve.transport.assignment import FINE, Assignment, solve_assignment
from capclust._support.arrays import Array

# This many rows of a group are packed one by one, and bundles then grow by a row after every so
# many more. So a huge group makes few points, which can still add up to any count.
SINGLES = 16
# A bundle of several rows is at most this share of a cluster's mean size, or it might fit nowhere.
LARGEST_BUNDLE = 1 / 8


def round_to_rows(relaxed: Assignment, counts: Array) -> Flow:
    """Return the rows on each arc, where all have the same demand and the flow is therefore
    whole.
    """
    arcs = relaxed.arcs
    used = np.flatnonzero(arcs.flow > 0)
    group = arcs.point[used]
    rows = np.rint(arcs.flow[used] * (counts / relaxed.points.mass)[group])
    return Flow.of(group, arcs.sink[used], rows.astype(np.int64))


def bundle_rows(
    relaxed: Assignment, counts: Array, divisible: Array
) -> tuple[Assignment, Array, Array]:
    """Return the same problem on bundles of rows that stay together; and each one's group and
    count.
    """
    points = relaxed.points
    most = LARGEST_BUNDLE * points.total / relaxed.limits.k * counts / points.mass
    group, count = _cut_into_bundles(
        counts, divisible & points.has_demand, most.clip(1, counts).astype(np.int64)
    )
    if len(group) > len(points):
        bundles = points.take(group, count / counts[group])
        relaxed = solve_assignment(bundles, relaxed.costs, relaxed.limits, relaxed.prices, FINE)
    return relaxed, group, count


def _cut_into_bundles(counts: Array, divisible: Array, most: Array) -> tuple[Array, Array]:
    """Cut each divisible group into single rows, then bundles of up to `most`. Sorted by group."""
    groups, sizes = [np.flatnonzero(~divisible)], [counts[~divisible]]
    index, left, taken = np.flatnonzero(divisible), counts[divisible], 0
    while len(index):
        size = np.minimum(1 + taken // SINGLES, most[index])
        groups.append(index)
        sizes.append(np.minimum(left, size))
        index, left = index[left > size], (left - size)[left > size]
        taken += int(size.max())
    group = np.concatenate(groups)
    order = np.argsort(group, kind="stable")
    return group[order], np.concatenate(sizes)[order]
