"""This is the general assignment problem at fixed centres.

minimise   Σ flow[i, j] × cost[i, j]
subject to Σ_j flow[i, j] = count[i],   low[j, r] ≤ Σ_i flow[i, j] × use[i, r] ≤ high[j, r]
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from capclust._problem.capacities import Capacities
from capclust._problem.cost_model import CostModel, Ranking
from capclust._problem.items import Items
from capclust._solve.flow import Flow
from capclust._support.arrays import Array, split_rows
from capclust._support.threads import map_in_threads

R = TypeVar("R")

# A table of costs is kept up to this size, and otherwise made again a block at a time.
MOST_CACHED, BLOCK_VALUES = 1 << 25, 1 << 18
# Charges swamp a cost that is this many times the travel to nearest centres, judged on PROBE rows.
SWAMPED, PROBE = 10, 256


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
        some = self.items[:: len(self.items) // PROBE + 1]
        nearest = self.cost_model.compute_travel(some).min(axis=1)
        mean = np.average(
            np.where(nearest < self.cost_model.penalty, nearest, 0), weights=some.count
        )
        return float(SWAMPED * mean * self.items.count.sum()) or np.inf

    def get_costs(self, index: Array | slice) -> Array:
        """Return some rows of `CostModel.compute_table`. They must not be changed."""
        # A table is worth keeping once all of it is needed.
        is_worthwhile = isinstance(index, slice) or "_cached_table" in vars(self)
        if is_worthwhile and (table := self._cached_table) is not None:
            return table[index]
        return self.cost_model.compute_table(self.items[index])

    def compute_priced_costs(self, index: Array | slice, prices: Array) -> Array:
        values = self._featureless_items[index].compute_payments(prices)
        return np.add(values, self.get_costs(index), out=values)

    def map_blocks(self, work: Callable[[slice], R]) -> list[R]:
        return list(
            map_in_threads(
                work, list(split_rows(len(self.items), self.cost_model.k + 1, BLOCK_VALUES))
            )
        )

    def evaluate_dual(self, prices: Array) -> DualSolution:
        self._cached_table  # noqa: B018 (made here, and not by each thread)
        parts = self.map_blocks(lambda rows: Ranking.of(self.compute_priced_costs(rows, prices)))
        ranking = Ranking(*map(np.concatenate, zip(*parts, strict=True)))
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
        if len(self.items) * (self.cost_model.k + 1) > MOST_CACHED:
            return None
        return np.concatenate(
            self.map_blocks(lambda rows: self.cost_model.compute_table(self.items[rows]))
        )

    @cached_property
    def _featureless_items(self) -> Items:
        """The items without their features, which are costly to index."""
        return replace(self.items, x=np.empty((len(self.items), 0)))
