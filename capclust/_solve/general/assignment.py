"""The assignment problem of a plan at fixed centres.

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
from capclust._support.arrays import Array, spans
from capclust._support.threads import in_threads

R = TypeVar("R")

# A table of costs is kept up to this size, and otherwise made again a block at a time.
MOST_KEPT, BLOCK_VALUES = 1 << 25, 1 << 18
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
        return self.items.size_in_rows(self.capacities.resources.units)

    def scale_of(self, cost: float) -> float:
        """Return the amount that tolerances are shares of: the cost, unless charges swamp it."""
        return min(cost, self._largest_scale)

    @cached_property
    def _largest_scale(self) -> float:
        if self.cost_model.unserved_cost == np.inf and not self.cost_model.move_cost:
            return np.inf
        some = self.items[:: len(self.items) // PROBE + 1]
        nearest = self.cost_model.travel(some).min(axis=1)
        mean = np.average(
            np.where(nearest < self.cost_model.penalty, nearest, 0), weights=some.count
        )
        return float(SWAMPED * mean * self.items.count.sum()) or np.inf

    def costs(self, index: Array | slice) -> Array:
        """Some rows of `CostModel.table`. They must not be changed."""
        return self.cost_model.table(self.items[index]) if self._kept is None else self._kept[index]

    def priced(self, index: Array | slice, prices: Array) -> Array:
        values = self._light[index].charges(prices)
        return np.add(values, self.costs(index), out=values)

    def blockwise(self, work: Callable[[slice], R]) -> list[R]:
        return list(
            in_threads(work, list(spans(len(self.items), self.cost_model.k + 1, BLOCK_VALUES)))
        )

    def read(self, prices: Array) -> DualSolution:
        self._kept  # noqa: B018 (made here, and not by each thread)
        parts = self.blockwise(lambda rows: Ranking.of(self.priced(rows, prices)))
        ranking = Ranking(*map(np.concatenate, zip(*parts, strict=True)))
        sizes = self.items.sizes(ranking.best, self.capacities.shape)
        priced = float(ranking.least @ self.items.count)
        cost = max(priced - float((sizes * prices).sum()), 0.0)
        return DualSolution(
            prices, ranking, sizes, cost, priced - self.capacities.compute_dual_term(prices)
        )

    def sizes(self, flow: Flow) -> Array:
        return (
            self._light[flow.item].counted(flow.amount).sizes(flow.cluster, self.capacities.shape)
        )

    def arc_costs(self, flow: Flow) -> Array:
        """The cost of one row on each arc."""
        if self._kept is not None:
            return self._kept[flow.item, flow.cluster]
        parts = [
            np.take_along_axis(self.costs(flow.item[arcs]), flow.cluster[arcs, None], 1)[:, 0]
            for arcs in spans(len(flow.item), self.cost_model.k + 1, BLOCK_VALUES)
        ]
        return np.concatenate(parts)

    def cost(self, flow: Flow) -> float:
        return float(self.arc_costs(flow) @ flow.amount)

    @cached_property
    def _kept(self) -> Array | None:
        if len(self.items) * (self.cost_model.k + 1) > MOST_KEPT:
            return None
        return np.concatenate(self.blockwise(lambda rows: self.cost_model.table(self.items[rows])))

    @cached_property
    def _light(self) -> Items:
        """The items without their features, which are dear to index."""
        return replace(self.items, x=np.empty((len(self.items), 0)))
