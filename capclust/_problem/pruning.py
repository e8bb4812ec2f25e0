"""This module finds the few clusters that can be cheapest for a row, among very many.

A batch of rows is divided as a k-d tree. On the way down, a cluster is dropped from a node if its
least possible cost + price in the node's box exceeds what two others cost at most. Only the
clusters that reach a leaf are measured for its rows. This runs on executors too.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from capclust._problem.costs import Costs, Rates
from capclust._support.arrays import IN_CACHE, Array

# Pruning beats a matrix product from this many clusters in a plane, and from GROWTH_PER_AXIS times
# as many with each further axis, up to MOST_AXES. Other costs than the squared distance are slower
# to compute, so that it pays from SLOW_COST times fewer.
LEAST_CLUSTERS, GROWTH_PER_AXIS, MOST_AXES, SLOW_COST = 256, 2, 6, 2
# A node has this many children. A leaf has at least as many rows as fall to one cluster, within
# LEAF_ROWS.
FAN_OUT, LEAF_ROWS = 4, (4, 24)
# If the rows' rates differ, so many levels at the top divide them by rate.
RATE_LEVELS = 2
# Lower bounds give way by this share, since they are rounded differently from the costs.
ROUNDING = 1e-12


class Shortlisted(NamedTuple):
    """Some leaves' `rows` (l, m), the `clusters` (l, c) that remain, and the `values` (l, m, c).

    The clusters ascend. A shorter list is filled up with infinite values.
    """

    rows: Array
    clusters: Array
    values: Array


class _Boxes(NamedTuple):
    """One level's nodes span from `low` to `high` (d + 1, nodes). The last axis is the rate."""

    low: Array
    high: Array


class _Lists(NamedTuple):
    """Each of the `nodes` has its `counts` of the `clusters`, one list after the other."""

    nodes: Array
    counts: Array
    clusters: Array

    def halve(self) -> tuple["_Lists", "_Lists"]:
        middle = len(self.nodes) // 2
        cut = self.counts[:middle].sum()
        return (
            _Lists(self.nodes[:middle], self.counts[:middle], self.clusters[:cut]),
            _Lists(self.nodes[middle:], self.counts[middle:], self.clusters[cut:]),
        )


def suits_pruning(costs: Costs) -> bool:
    """Return whether pruning is quicker than measuring all clusters. The rows have no say in it."""
    space, (k, d) = costs.space, costs.centers.shape
    axes = max(d - (space.metric != "euclidean"), 2)  # a sphere has one axis less than its space
    least = LEAST_CLUSTERS * GROWTH_PER_AXIS ** (min(axes, MOST_AXES) - 2)
    return axes <= MOST_AXES and k * (1 if space.quadratic else SLOW_COST) >= least


@dataclass(frozen=True, eq=False)
class RowTree:
    """A balanced k-d tree. The children of node i are the nodes from FAN_OUT × i on, a level down.

    Attributes:
        rows: (leaves, m), the rows of each leaf. A few occur twice, so that all leaves are full.
        columns: (d + 1, leaves, m), their coordinates and rates.
        levels: the boxes, from the root's to those of the leaves.
    """

    rows: Array
    columns: Array
    levels: list[_Boxes]

    @classmethod
    def of(cls, x: Array, rates: Rates, k: int) -> "RowTree":
        """Divide at least one row, into leaves that suit k clusters."""
        n, d = x.shape
        leaf_rows, depth = min(max(n // k, LEAF_ROWS[0]), LEAF_ROWS[1]), 0
        while leaf_rows * FAN_OUT ** (depth + 1) <= n:
            depth += 1
        leaves = FAN_OUT**depth
        rows = np.arange(-(-n // leaves) * leaves) % n
        columns = np.ascontiguousarray(x.T, np.float64).take(rows, axis=1)
        rate_levels = RATE_LEVELS if np.ptp(rates.rate) else 0
        for level in range(depth):
            nodes = columns.reshape(d, FAN_OUT**level, -1)
            if level < rate_levels:
                keys = rates.rate[rows].reshape(nodes.shape[1:])
            else:
                keys = nodes[np.ptp(nodes, axis=2).argmax(axis=0), np.arange(nodes.shape[1])]
            order = _sort_roughly(keys)
            rows, columns = rows.take(order), columns.take(order, axis=1)

        columns = np.vstack([columns, rates.rate[rows]]).reshape(d + 1, leaves, -1)
        levels = [_Boxes(columns.min(axis=2), columns.max(axis=2))]
        for _ in range(depth):
            low, high = (side.reshape(d + 1, -1, FAN_OUT) for side in levels[0])
            levels.insert(0, _Boxes(low.min(axis=2), high.max(axis=2)))
        return cls(rows.reshape(leaves, -1), columns, levels)

    def shortlist(self, costs: Costs, prices: Array, needs_second: bool) -> Iterator[Shortlisted]:
        """Yield rate × cost + price for all rows, in clusters that include each one's best.

        With `needs_second`, they include the second best too.
        """
        centers = np.ascontiguousarray(costs.centers.T)
        pending = [(0, _Lists(np.zeros(1, np.intp), np.full(1, costs.k), np.arange(costs.k)))]
        while pending:
            level, lists = pending.pop()
            if level == len(self.levels) - 1:
                yield from self._measure_leaves(lists, costs, centers, prices)
            elif len(lists.clusters) * FAN_OUT > IN_CACHE and len(lists.nodes) > 1:
                pending += [(level, half) for half in lists.halve()]
            else:
                boxes = self.levels[level + 1]
                pending.append(
                    (level + 1, _prune_children(lists, boxes, costs, centers, prices, needs_second))
                )

    def _measure_leaves(
        self, lists: _Lists, costs: Costs, centers: Array, prices: Array
    ) -> Iterator[Shortlisted]:
        starts = np.cumsum(lists.counts) - lists.counts
        waiting = np.argsort(-lists.counts, kind="stable")  # so that a block's lists are alike
        while len(waiting):
            places = np.arange(lists.counts[waiting[0]])
            room = max(IN_CACHE // (len(places) * self.rows.shape[1]), 1)
            some, waiting = waiting[:room], waiting[room:]
            leaves, counts = lists.nodes[some], lists.counts[some, None]
            clusters = lists.clusters[starts[some, None] + np.minimum(places, counts - 1)]
            *coordinates, rate = self.columns.take(leaves, axis=1)[..., None]
            squared = np.zeros((len(some), self.rows.shape[1], len(places)))
            for own, theirs in zip(coordinates, centers, strict=True):
                offsets = own - theirs.take(clusters)[:, None]
                squared += np.square(offsets, out=offsets)
            values = costs.space.to_cost(squared)
            if (rate != 1).any():
                values *= rate
            values += np.where(places < counts, prices.take(clusters), np.inf)[:, None]
            yield Shortlisted(self.rows[leaves], clusters, values)


def _sort_roughly(keys: Array) -> Array:
    """Return flat indices that sort each row of `keys`, to about seven digits of its range.

    Sorting integers that carry their index is several times quicker than `argsort`.
    """
    low, high = keys.min(axis=1, keepdims=True), keys.max(axis=1, keepdims=True)
    shares = (keys - low) / np.where(high > low, high - low, 1)
    packed = shares.astype(np.float32).view(np.int32).astype(np.int64)
    packed <<= 32
    packed |= np.arange(keys.size).reshape(keys.shape)
    packed.sort(axis=1)
    return packed.ravel() & 0xFFFFFFFF


def _prune_children(
    parents: _Lists, boxes: _Boxes, costs: Costs, centers: Array, prices: Array, needs_second: bool
) -> _Lists:
    """Return the children's lists. The tables here have a row for each child of a parent."""
    counts, clusters = parents.counts, parents.clusters
    children = FAN_OUT * parents.nodes + np.arange(FAN_OUT)[:, None]
    low, high = (side.take(children, axis=1) for side in boxes)
    near, far = np.zeros((2, FAN_OUT, len(clusters)))
    for axis, coordinates in enumerate(centers):
        own = coordinates.take(clusters)
        below, above = low[axis].repeat(counts, axis=1), high[axis].repeat(counts, axis=1)
        below -= own
        np.subtract(own, above, out=above)
        far += np.square(np.minimum(below, above))
        near += np.square(np.maximum(np.maximum(below, above, out=below), 0, out=below), out=below)
    at_best, at_worst = costs.space.to_cost(near), costs.space.to_cost(far)
    at_best *= (low[-1] * (1 - ROUNDING)).repeat(counts, axis=1)
    at_worst *= high[-1].repeat(counts, axis=1)
    price = prices.take(clusters)
    at_best += price
    at_worst += price

    starts = np.cumsum(counts) - counts
    if needs_second:
        # The best at a list's even places and the best at its odd places are two different
        # clusters, so the costlier of them bounds the second best. That is quicker than finding it.
        is_odd = np.arange(len(clusters)) % 2 == 1
        to_beat = np.maximum(
            np.minimum.reduceat(at_worst + np.where(is_odd, np.inf, 0), starts, axis=1),
            np.minimum.reduceat(at_worst + np.where(is_odd, 0, np.inf), starts, axis=1),
        )
    else:
        to_beat = np.minimum.reduceat(at_worst, starts, axis=1)
    kept = np.flatnonzero(~(at_best > to_beat.repeat(counts, axis=1)))  # an overflow drops nothing
    firsts = np.searchsorted(kept, (starts + len(clusters) * np.arange(FAN_OUT)[:, None]).ravel())
    remaining = np.tile(clusters, FAN_OUT).take(kept)
    return _Lists(children.ravel(), np.diff(firsts, append=len(kept)), remaining)
