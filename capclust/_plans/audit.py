"""The last pass of a plan, which adds up what its labels amount to. It runs next to the rows."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from capclust._engine.passes import Spread, Terms
from capclust._engine.tally import Findings, Summary, Tally
from capclust._plans.passes import PlanRule, PriceRule
from capclust._problem.items import NONE, Items
from capclust._problem.rows import Rows
from capclust._support.arrays import IN_CACHE, Array


class Travel(NamedTuple):
    """Sums of weight × distance^power.

    Attributes:
        cost: from each served row to its own centre.
        nearest: from each served row to its nearest centre.
        farthest: from every row to the farthest centre that it may join.
    """

    cost: float
    nearest: float
    farthest: float


class Charged(NamedTuple):
    """The weight of the rows that pay for being left out, and of those that pay for a move."""

    unserved: float
    moved: float


class Audit(NamedTuple):
    """What some labels amount to. `terms` has the priced cost at the final prices.

    Attributes:
        sizes: (k + 1, M).
        spread: of k + 1 clusters.
        charged: with these labels.
        charged_anyway: if each row took its cheapest cluster, whatever the limits.
        moved: the rows that have left their previous cluster.
        displaced: the rows whose previous cluster is none of the k.
    """

    terms: Terms
    sizes: Array
    spread: Spread
    travel: Travel
    charged: Charged
    charged_anyway: Charged
    moved: int
    displaced: int

    @classmethod
    def of(cls, found: Summary) -> "Audit":
        terms, travel, charged, anyway, rows = (
            found[name].totals.tolist() for name in ("terms", "travel", "charged", "anyway", "rows")
        )
        spread = Spread.tallied(found["clusters"])
        sizes = found["sizes"].totals.reshape(len(spread.rows), -1)
        weights = Charged(*charged), Charged(*anyway)
        return cls(Terms(*terms), sizes, spread, Travel(*travel), *weights, *rows)


class _Options(NamedTuple):
    """For each row: its cluster by the price rule and without prices, and their costs."""

    best: Array
    best_cost: Array
    least_priced: Array
    cheapest: Array
    least_cost: Array
    least_travel: Array
    most_travel: Array

    @classmethod
    def of(cls, rule: PriceRule, final: Array, items: Items) -> "_Options":
        travel, rows = rule.tariff.travel(items), np.arange(len(items))
        table = rule.tariff.with_charges(items, travel)
        best, cheapest = (table + items.charges(rule.prices)).argmin(axis=1), table.argmin(axis=1)
        priced = table + items.charges(final)
        return cls(
            best,
            table[rows, best],
            priced[rows, priced.argmin(axis=1)],
            cheapest,
            table[rows, cheapest],
            travel[rows, travel.argmin(axis=1)],
            travel.max(axis=1, where=travel < np.inf, initial=0),
        )


def audit_items(
    rule: PriceRule, final: Array, items: Items, relabel: Callable[[Array], Array]
) -> Summary:
    """Tally an `Audit` at the `final` prices. `relabel` changes the rule's labels."""
    tariff, k = rule.tariff, rule.tariff.k
    parts = [_Options.of(rule, final, block) for block in rule.blocks(items)]
    options = _Options(*map(np.concatenate, zip(*parts, strict=True)))
    cost = options.best_cost
    clusters = relabel(np.where(np.isinf(cost), k, options.best))
    changed = np.flatnonzero(clusters != options.best)
    for rows in np.array_split(changed, len(changed) * (k + 1) // IN_CACHE + 1):
        cost[rows] = tariff.table(items[rows])[np.arange(len(rows)), clusters[rows]]

    def has_moved(labels: Array) -> Array:
        return (items.previous > NONE) & ((items.previous != labels) | (labels == k))

    def charged(labels: Array) -> Tally:
        return Tally.total(np.array([labels == k, has_moved(labels)]) @ (items.weight * has_cost))

    has_cost, is_served = cost < np.inf, clusters < k
    distance = np.where(is_served, tariff.distance_to(items.x, clusters * is_served), 0)
    terms = np.array([cost, options.least_priced, options.least_cost]).sum(axis=1, where=has_cost)
    travel = Travel(
        float(items.weight @ distance**tariff.space.power),
        options.least_travel[is_served].sum(),
        options.most_travel.sum(),
    )
    return {
        "terms": Tally.total(terms),
        "sizes": Tally.total(items.sizes(clusters, rule.prices.shape)),
        "clusters": Spread.of(clusters, distance, k + 1).tally,
        "travel": Tally.total(np.array(travel)),
        "charged": charged(clusters),
        "anyway": charged(options.cheapest),
        "rows": Tally.total(np.array([has_moved(clusters).sum(), (items.previous >= k).sum()])),
    }


@dataclass(frozen=True, eq=False)
class AuditPass:
    labeller: PlanRule
    final: Array

    def __call__(self, rows: Rows) -> Findings:
        rule = self.labeller.prices
        relabel = partial(self.labeller.clusters, rows)
        return audit_items(rule, self.final, rule.items(rows), relabel)
