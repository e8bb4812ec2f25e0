"""The assignment problem of a plan at fixed centres.

minimise   Σ flow[i, j] × cost[i, j]
subject to Σ_j flow[i, j] = count[i],   low[j, r] ≤ Σ_i flow[i, j] × use[i, r] ≤ high[j, r]
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from capclust._problem.items import Items
from capclust._problem.quotas import Quotas
from capclust._problem.tariff import Ranking, Tariff
from capclust._support.arrays import Array, added_by_pair, spans
from capclust._support.threads import in_threads

R = TypeVar("R")

# A table of costs is kept up to this size, and otherwise made again a block at a time.
MOST_KEPT, BLOCK_VALUES = 1 << 25, 1 << 18
# Charges swamp a cost that is this many times the travel to nearest centres, judged on PROBE rows.
SWAMPED, PROBE = 10, 256


class Flow(NamedTuple):
    """So many rows of an `item` go to a `cluster`. Sorted by item."""

    item: Array
    cluster: Array
    amount: Array

    @classmethod
    def of(cls, item: Array, cluster: Array, amount: Array) -> "Flow":
        """From arcs in any order. Those alike are added, and empty ones are dropped."""
        item, cluster, amount = added_by_pair(item, cluster, amount)
        return cls(item[amount > 0], cluster[amount > 0], amount[amount > 0])

    @classmethod
    def whole(cls, items: Items, labels: Array) -> "Flow":
        return cls(np.arange(len(items)), labels, items.count)

    def rounded(self) -> "Flow":
        """Whole rows, as many of each item as before."""
        amount = np.diff(np.rint(np.cumsum(self.amount)), prepend=0)
        return Flow(self.item[amount > 0], self.cluster[amount > 0], amount[amount > 0])


class Reading(NamedTuple):
    """Every row in its cheapest cluster at these `prices`: the `sizes`, `cost` and dual `bound`."""

    prices: Array
    ranking: Ranking
    sizes: Array
    cost: float
    bound: float


@dataclass(frozen=True, eq=False)
class Task:
    items: Items
    tariff: Tariff
    quotas: Quotas

    @cached_property
    def bulk(self) -> Array:
        return self.items.bulk(self.quotas.resources.units)

    def scale_of(self, cost: float) -> float:
        """Return the amount that tolerances are shares of: the cost, unless charges swamp it."""
        return min(cost, self._largest_scale)

    @cached_property
    def _largest_scale(self) -> float:
        if self.tariff.unserved_cost == np.inf and not self.tariff.move_cost:
            return np.inf
        some = self.items[:: len(self.items) // PROBE + 1]
        nearest = self.tariff.travel(some).min(axis=1)
        mean = np.average(np.where(nearest < self.tariff.penalty, nearest, 0), weights=some.count)
        return float(SWAMPED * mean * self.items.count.sum()) or np.inf

    def costs(self, index: Array | slice) -> Array:
        """Some rows of `Tariff.table`. They must not be changed."""
        return self.tariff.table(self.items[index]) if self._kept is None else self._kept[index]

    def priced(self, index: Array | slice, prices: Array) -> Array:
        values = self._light[index].charges(prices)
        return np.add(values, self.costs(index), out=values)

    def blockwise(self, work: Callable[[slice], R]) -> list[R]:
        return list(in_threads(work, list(spans(len(self.items), self.tariff.k + 1, BLOCK_VALUES))))

    def read(self, prices: Array) -> Reading:
        self._kept  # noqa: B018 (made here, and not by each thread)
        parts = self.blockwise(lambda rows: Ranking.of(self.priced(rows, prices)))
        ranking = Ranking(*map(np.concatenate, zip(*parts, strict=True)))
        sizes = self.items.sizes(ranking.best, self.quotas.shape)
        priced = float(ranking.least @ self.items.count)
        cost = max(priced - float((sizes * prices).sum()), 0.0)
        return Reading(prices, ranking, sizes, cost, priced - self.quotas.worth(prices))

    def sizes(self, flow: Flow) -> Array:
        return self._light[flow.item].counted(flow.amount).sizes(flow.cluster, self.quotas.shape)

    def arc_costs(self, flow: Flow) -> Array:
        """The cost of one row on each arc."""
        if self._kept is not None:
            return self._kept[flow.item, flow.cluster]
        parts = [
            np.take_along_axis(self.costs(flow.item[arcs]), flow.cluster[arcs, None], 1)[:, 0]
            for arcs in spans(len(flow.item), self.tariff.k + 1, BLOCK_VALUES)
        ]
        return np.concatenate(parts)

    def cost(self, flow: Flow) -> float:
        return float(self.arc_costs(flow) @ flow.amount)

    @cached_property
    def _kept(self) -> Array | None:
        if len(self.items) * (self.tariff.k + 1) > MOST_KEPT:
            return None
        return np.concatenate(self.blockwise(lambda rows: self.tariff.table(self.items[rows])))

    @cached_property
    def _light(self) -> Items:
        """The items without their features, which are dear to index."""
        return replace(self.items, x=np.empty((len(self.items), 0)))
