"""This is the general assignment problem at fixed centres.

minimise   Σ flow[i, j] × cost[i, j]
subject to Σ_j flow[i, j] = count[i],   low[j, r] ≤ Σ_i flow[i, j] × use[i, r] ≤ high[j, r]
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from capclust._problem.blocks import Block, join_blocks, may_prune, split_into_blocks
from capclust._problem.capacities import Capacities
from capclust._problem.cost_model import CostModel, Ranking
from capclust._problem.items import Items
from capclust._solve.flow import Flow
from capclust._solve.general.subproblems import find_least_columns
from capclust._support.arrays import Array
from capclust._support.threads import map_in_threads

# A table of costs is kept up to this size, and otherwise made again a block at a time.
MOST_CACHED = 1 << 25
# Charges dominate a cost of this many times the travel to nearest centres, judged on so many rows.
MOST_TRAVEL_MULTIPLE, SAMPLE_ROWS = 10, 256


class DualSolution(NamedTuple):
    """Every row in its cheapest cluster at these `prices`: the `sizes`, `cost` and dual `bound`."""

    prices: Array
    ranking: Ranking
    sizes: Array
    cost: float
    bound: float


@dataclass(frozen=True, eq=False)
class AssignmentProblem:
    items: Items
    cost_model: CostModel
    capacities: Capacities

    @cached_property
    def size_in_rows(self) -> Array:
        return self.items.measure_size_in_rows(self.capacities.resources.units)

    def compute_tolerance_base(self, cost: float) -> float:
        """Return the amount that tolerances are shares of: the cost, unless charges swamp it."""
        return min(cost, self._largest_scale)

    @cached_property
    def _largest_scale(self) -> float:
        if self.cost_model.unserved_cost == np.inf and not self.cost_model.move_cost:
            return np.inf
        some = self.items[:: len(self.items) // SAMPLE_ROWS + 1]
        nearest = self.cost_model.compute_travel(some).min(axis=1)
        mean = np.average(
            np.where(nearest < self.cost_model.penalty, nearest, 0), weights=some.count
        )
        return float(MOST_TRAVEL_MULTIPLE * mean * self.items.count.sum()) or np.inf

    def get_table(self) -> Array:
        """Return all of `CostModel.compute_table`, for a small problem. It must not be changed."""
        table = self._cached_table
        return self.cost_model.compute_table(self.items) if table is None else table

    def compute_priced_costs(self, index: Array, prices: Array, clusters: Array) -> Array:
        """Return the costs of some items in some `clusters`, with what they pay there."""
        values = self._featureless_items[index].compute_payments(prices[clusters])
        if (table := vars(self).get("_cached_table")) is not None and len(clusters) == len(prices):
            return np.add(values, table.take(index, axis=0), out=values)
        return np.add(
            values, self.cost_model.compute_table(self.items[index], clusters), out=values
        )

    def compute_priced_arc_costs(self, item: Array, cluster: Array, prices: Array) -> Array:
        payments = self._featureless_items[item].compute_payment_in(prices, cluster)
        return self.cost_model.compute_arc_costs(self.items, item, cluster) + payments

    def split_into_blocks(
        self, index: Array, prices: Array, places: int, falls: Array | None = None
    ) -> list[Block]:
        """Return blocks with the `places` cheapest clusters. Their rows are places in `index`."""
        return list(split_into_blocks(self.items[index], self.cost_model, [prices], places, falls))

    def list_cheapest(self, index: Array, prices: Array, width: int) -> tuple[Array, Array]:
        """Return the `width` cheapest clusters of some items, and their priced costs.

        A list that is too short is filled up with cluster k, at an infinite cost.
        """
        width = min(width, len(prices))

        def list_block(block: Block) -> tuple[Array, Array]:
            values = self.compute_priced_costs(index[block.rows], prices, block.clusters)
            missing = max(width - len(block.clusters), 0)
            values = np.pad(values, ((0, 0), (0, missing)), constant_values=np.inf)
            columns = find_least_columns(values, width)
            return block.clusters.take(columns, mode="clip"), np.take_along_axis(values, columns, 1)

        blocks = self.split_into_blocks(index, prices, width)
        clusters, values = join_blocks(blocks, map_in_threads(list_block, blocks))
        return clusters, values

    def evaluate_dual(self, prices: Array) -> DualSolution:
        def rank_block(block: Block) -> Ranking:
            values = self.compute_priced_costs(block.rows, prices, block.clusters)
            return Ranking.of(values, block.clusters)

        self._cached_table  # noqa: B018 (it is worth making once all of it is needed)
        blocks = list(split_into_blocks(self.items, self.cost_model, [prices]))
        ranking = Ranking(*join_blocks(blocks, map_in_threads(rank_block, blocks)))
        return self.summarize_ranking(ranking, prices)

    def summarize_ranking(self, ranking: Ranking, prices: Array) -> DualSolution:
        sizes = self.items.compute_sizes(ranking.best, self.capacities.shape)
        priced = float(ranking.least @ self.items.count)
        cost = max(priced - float((sizes * prices).sum()), 0.0)
        return DualSolution(
            prices, ranking, sizes, cost, priced - self.capacities.compute_dual_term(prices)
        )

    def compute_sizes(self, flow: Flow) -> Array:
        return (
            self._featureless_items[flow.item]
            .with_counts(flow.amount)
            .compute_sizes(flow.cluster, self.capacities.shape)
        )

    def get_arc_costs(self, flow: Flow) -> Array:
        """Return the cost of one row on each arc."""
        return self.cost_model.compute_arc_costs(self.items, flow.item, flow.cluster)

    def compute_cost(self, flow: Flow) -> float:
        return float(self.get_arc_costs(flow) @ flow.amount)

    @cached_property
    def _cached_table(self) -> Array | None:
        items, model = self.items, self.cost_model
        if len(items) * (model.k + 1) > MOST_CACHED or may_prune(model):
            return None
        blocks = list(split_into_blocks(items, model, []))
        parts = map_in_threads(lambda block: model.compute_table(items[block.rows]), blocks)
        return np.concatenate(list(parts))

    @cached_property
    def _featureless_items(self) -> Items:
        """The items without their features, which are costly to index."""
        return replace(self.items, x=np.empty((len(self.items), 0)))
