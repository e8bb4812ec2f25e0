"""This module cuts the general backend's table of costs into blocks that fit in the cache.

With many clusters in a few dimensions, the rows are divided as a k-d tree, and a block leaves out
the clusters that cannot be among the cheapest for any row in its box. `pruning.py` does the same
for the flow backend, whose rows all pay the same prices. This runs on executors too.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from capclust._problem.cost_model import CostModel
from capclust._problem.costs import Costs
from capclust._problem.items import Items
from capclust._problem.pruning import suits_pruning
from capclust._problem.rows import NONE
from capclust._support.arrays import IN_CACHE, Array, split_rows

# A block has about so many costs.
BLOCK_VALUES = 2 * IN_CACHE
# Rows share a tree if their demands per unit of weight are within about this factor.
RATIO_FACTOR = 4
# Bounds give way by this share, since they are rounded differently from the costs.
ROUNDING = 1e-9


class Block(NamedTuple):
    """These `rows` need consider only these `clusters`. Both ascend, and the last cluster is k."""

    rows: Array
    clusters: Array


def may_prune(cost_model: CostModel) -> bool:
    return not cost_model.is_table and suits_pruning(Costs(cost_model.space, cost_model.centers))


def split_into_blocks(
    items: Items,
    cost_model: CostModel,
    prices: Sequence[Array],
    places: int = 2,
    price_decreases: Array | None = None,
) -> Iterator[Block]:
    """Yield blocks that have each row once, with its `places` cheapest clusters.

    That holds at each of the `prices` (k + 1, M). Without any prices, no cluster is left out. A
    cluster is also kept if it would be among them after `price_decreases` of its prices alone.
    """
    rows, k = np.arange(len(items)), cost_model.k
    if prices and may_prune(cost_model) and len(items) * k > BLOCK_VALUES:
        yield from _Pruner(items, cost_model, prices, places, price_decreases).split(
            rows[items.weight > 0]
        )
        rows = rows[items.weight == 0]  # their distances decide nothing
    for some in split_rows(len(rows), k + 1, BLOCK_VALUES):
        yield Block(rows[some], np.arange(k + 1))


def join_blocks(blocks: Sequence[Block], parts: Iterable[Sequence[Array]]) -> list[Array]:
    """Return the arrays that were computed for each block, joined in the order of the rows."""
    rows = np.concatenate([block.rows for block in blocks])
    places = np.empty_like(rows)
    places[rows] = np.arange(len(rows))
    return [np.concatenate(column)[places] for column in zip(*parts, strict=True)]


@dataclass(frozen=True, eq=False)
class _Pruner:
    """This compares clusters by what they cost a row for each unit of its weight."""

    items: Items
    cost_model: CostModel
    prices: Sequence[Array]
    places: int
    price_decreases: Array | None

    def split(self, rows: Array) -> Iterator[Block]:
        """Yield the blocks of these rows, whose weights must be above 0."""
        items, d = self.items, self.items.x.shape[1]
        weight, demands = items.weight[rows], items.demands[rows]
        # Each row's coordinates, and its demands and its one place in a category per unit of
        # weight.
        columns = np.vstack([items.x[rows].T, demands.T / weight, 1 / weight])
        ratio = (demands / np.maximum(items.demands.mean(axis=0), 1e-300)).sum(axis=1) / weight
        classes = np.rint(np.log(ratio + 1e-300) / np.log(RATIO_FACTOR))
        pending = [
            (rows[classes == one], columns[:, classes == one], np.arange(self.cost_model.k))
            for one in np.unique(classes)
        ]
        while pending:
            rows, columns, clusters = pending.pop()
            low, high = columns.min(axis=1), columns.max(axis=1)
            clusters = clusters[self._mark_in_reach(low, high, clusters)]
            if len(rows) == 1 or len(rows) * len(clusters) <= BLOCK_VALUES:
                yield self._make_block(rows, clusters)
                continue
            middle = len(rows) // 2
            order = np.argpartition(columns[np.argmax((high - low)[:d])], middle)
            for half in (order[:middle], order[middle:]):
                pending.append((rows[half], columns.take(half, axis=1), clusters))

    def _make_block(self, rows: Array, clusters: Array) -> Block:
        """Add the clusters that the rows come with, since leaving them costs more."""
        items, k = self.items, self.cost_model.k
        if items.has_numbered_clusters:
            own = np.append(items.previous[rows], items.pinned[rows])
            clusters = np.union1d(clusters, own[(own > NONE) & (own < k)])
        return Block(np.sort(rows), np.append(clusters, k))

    def _mark_in_reach(self, low: Array, high: Array, clusters: Array) -> Array:
        """Mark those `clusters` that can be among the cheapest in the box from `low` to `high`."""
        model, d = self.cost_model, self.items.x.shape[1]
        centers = model.centers.take(clusters, axis=0).T
        below, above = low[:d, None] - centers, centers - high[:d, None]
        near = np.square(np.maximum(below, above).clip(0)).sum(axis=0) * (1 - ROUNDING)
        far = np.square(np.minimum(below, above)).sum(axis=0) * (1 + ROUNDING)
        nearest = near.argmin()
        # Only the penalty for a row out of reach does not grow with the weight.
        least_travel = model.to_travel(near, 1 / low[-1:]) * low[-1]
        most_travel = model.to_travel(far, 1 / high[-1:]) * high[-1]

        if self.price_decreases is not None:
            least_travel -= self._bound_payments(
                self.price_decreases.take(clusters, axis=0), low[d:], high[d:]
            )[1]
        is_kept, place = np.zeros(len(clusters), np.bool_), self.places - 1
        for prices in self.prices:
            prices = prices.take(clusters, axis=0)
            least, most = self._bound_payments(prices - prices[nearest], low[d:], high[d:])
            to_beat = np.inf
            if place < len(clusters):
                to_beat = np.partition(most_travel + most, place)[place]
            rounding = ROUNDING * (abs(to_beat) + np.abs(prices[nearest]).max() * high[d:].sum())
            is_kept |= least_travel + least <= to_beat + rounding
        is_kept &= least_travel < np.inf
        is_kept[nearest] = True
        return is_kept

    def _bound_payments(self, prices: Array, low: Array, high: Array) -> tuple[Array, Array]:
        """Return the least and the most that a row pays in each cluster, per unit of its weight."""
        m = len(low) - 1
        lowest = highest = prices
        if prices.shape[1] > m:
            lowest = np.column_stack([prices[:, :m], prices[:, m:].min(axis=1)])
            highest = np.column_stack([prices[:, :m], prices[:, m:].max(axis=1)])
        else:
            low, high = low[:m], high[:m]
        least = np.maximum(lowest, 0) @ low + np.minimum(lowest, 0) @ high
        most = np.maximum(highest, 0) @ high + np.minimum(highest, 0) @ low
        return least, most
