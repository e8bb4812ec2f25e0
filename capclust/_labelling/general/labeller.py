"""The general backend labels a row by its whole table of costs. This runs next to the rows."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from capclust._labelling.bands import RowGroups
from capclust._labelling.labeller import Overrides
from capclust._problem.cost_model import CostModel, Ranking
from capclust._problem.evaluation import ReferenceCosts
from capclust._problem.items import Items
from capclust._problem.metric import Space
from capclust._problem.rows import NONE, Rows
from capclust._support.arrays import IN_CACHE, Array, split_rows


@dataclass(frozen=True, eq=False)
class PriceRule:
    """A row belongs where its cost plus its charges at `prices` (k + 1, M) is least.

    Identical rows make a group. `codes` are those of the categories.
    """

    cost_model: CostModel
    prices: Array
    codes: Array

    @property
    def space(self) -> Space:
        return self.cost_model.space

    def build_items(self, rows: Rows) -> Items:
        return Items.of(rows, self.space, self.codes)

    def split_into_blocks(self, items: Items) -> list[Items]:
        return [items[rows] for rows in split_rows(len(items), self.cost_model.k + 1, 2 * IN_CACHE)]

    def rank(self, items: Items) -> Ranking:
        parts = [
            Ranking.of(self.cost_model.compute_table(block) + block.compute_payments(self.prices))
            for block in self.split_into_blocks(items)
        ]
        return Ranking(*map(np.concatenate, zip(*parts, strict=True)))

    def find_clusters(self, rows: Rows) -> Array:
        """Return each row's cluster. A row that may join none gets k, and so is unserved."""
        best, least, _ = self.rank(self.build_items(rows))
        return np.where(np.isinf(least), self.cost_model.k, best)

    def break_ties(self, items: Items) -> Array:
        """Return clusters for rows of weight 0: the best at weight 1, of those that charge least.

        Serving such a row costs nothing, so it is left out only if that is strictly cheaper.
        """
        clusters, k = [], self.cost_model.k
        for block in self.split_into_blocks(replace(items, weight=np.ones(len(items)))):
            table = self.cost_model.compute_table(block)
            charges = np.where(table < np.inf, block.compute_payments(self.prices), np.inf)
            table[charges > charges.min(axis=1, keepdims=True)] = np.inf
            served = table[:, :-1]
            clusters.append(np.where(served.min(axis=1) < np.inf, served.argmin(axis=1), k))
        return np.concatenate(clusters)

    def locate(self, rows: Rows, x: Array) -> RowGroups:
        return RowGroups(self.find_clusters(rows), rows.key)


class _Alternatives(NamedTuple):
    """For each row: its cluster by the price rule, and the terms of its `ReferenceCosts`."""

    by_rule: Array
    least_priced: Array
    cheapest: Array
    least_cost: Array
    least_travel: Array
    most_travel: Array


@dataclass(frozen=True, eq=False)
class GeneralLabeller:
    """This applies the price `rule`, except to the groups that the `overrides` send elsewhere.

    Attributes:
        final_prices: (k + 1, M), the best prices known, which prove the bound.
        weightless: The labeller of the rows that `view_weightless_rows` shows, if there is one.
    """

    rule: PriceRule
    final_prices: Array
    overrides: Overrides[PriceRule] | None = None
    weightless: "GeneralLabeller | None" = None

    @classmethod
    def from_rule(cls, rule: PriceRule) -> "GeneralLabeller":
        return cls(rule, rule.prices)

    @property
    def breaks_ties(self) -> bool:
        divides = self.overrides is not None and self.overrides.divides
        return divides or (self.weightless is not None and self.weightless.breaks_ties)

    def label(self, rows: Rows) -> Array:
        return self._to_labels(self.find_clusters(rows))

    def label_and_compare(self, rows: Rows) -> tuple[Array, ReferenceCosts]:
        items = self.rule.build_items(rows)
        alternatives = self._list_alternatives(items)
        labels = self._to_labels(self.find_clusters(rows, alternatives.by_rule))
        return labels, self._add_up(items, labels, alternatives)

    def compare(self, rows: Rows, labels: Array) -> ReferenceCosts:
        items = self.rule.build_items(rows)
        return self._add_up(items, labels, self._list_alternatives(items))

    def find_clusters(self, rows: Rows, by_rule: Array | None = None) -> Array:
        """Return each row's cluster, with k for an unserved row. `by_rule` spares a table."""
        clusters = self.rule.find_clusters(rows) if by_rule is None else by_rule.copy()
        if self.overrides is not None:
            clusters = self.overrides.apply(RowGroups(clusters, rows.key), rows)
        if rows.weight.all():
            return clusters
        fills, is_tied = rows.fills_without_weight, rows.weight == 0
        if self.overrides is not None:  # the limits count on these rows being where they are
            is_tied &= ~fills
        if is_tied.any():
            clusters[is_tied] = self.rule.break_ties(self.rule.build_items(rows[is_tied]))
        if self.weightless is not None and fills.any():
            clusters[fills] = self.weightless.find_clusters(rows[fills].with_unit_weights())
        return clusters

    def _to_labels(self, clusters: Array) -> Array:
        return np.where(clusters < self.rule.cost_model.k, clusters, NONE)

    def _list_alternatives(self, items: Items) -> _Alternatives:
        parts = map(self._list_block_alternatives, self.rule.split_into_blocks(items))
        return _Alternatives(*map(np.concatenate, zip(*parts, strict=True)))

    def _list_block_alternatives(self, items: Items) -> _Alternatives:
        cost_model, rows = self.rule.cost_model, np.arange(len(items))
        travel = cost_model.compute_travel(items)
        table = cost_model.add_charges(items, travel)
        best, cheapest = (
            (table + items.compute_payments(self.rule.prices)).argmin(1),
            table.argmin(1),
        )
        priced = table + items.compute_payments(self.final_prices)
        # Taking the value at `argmin` is quicker than `min` along short rows.
        return _Alternatives(
            by_rule=np.where(np.isinf(table[rows, best]), cost_model.k, best),
            least_priced=priced[rows, priced.argmin(axis=1)],
            cheapest=cheapest,
            least_cost=table[rows, cheapest],
            least_travel=travel[rows, travel.argmin(axis=1)],
            most_travel=travel.max(axis=1, where=travel < np.inf, initial=0),
        )

    def _add_up(self, items: Items, labels: Array, found: _Alternatives) -> ReferenceCosts:
        """Return the sums over the rows. A row that may join no cluster adds nothing."""
        can_join, cheapest = found.least_cost < np.inf, self._to_labels(found.cheapest)
        is_moved = (items.previous > NONE) & (items.previous != cheapest)
        is_served = (labels > NONE) & (found.least_travel < np.inf)
        least_cost = float(found.least_cost[can_join].sum())
        return ReferenceCosts(
            priced=float(found.least_priced[can_join].sum()),
            floor=least_cost,
            cheapest=least_cost,
            unserved_anyway=float(items.weight[can_join & (cheapest == NONE)].sum()),
            moved_anyway=float(items.weight[can_join & is_moved].sum()),
            nearest_travel=float(found.least_travel[is_served].sum()),
            farthest_travel=float(found.most_travel.sum()),
        )
