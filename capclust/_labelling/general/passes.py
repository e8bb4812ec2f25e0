"""These passes serve the general backend. They run next to the rows."""

from dataclasses import dataclass, replace

import numpy as np

from capclust._coreset.passes import ImportanceMeasure
from capclust._engine.tally import Findings, Tally
from capclust._engine.texts import encode_ids
from capclust._labelling.general.labeller import GeneralLabeller, PriceRule
from capclust._problem.border import BorderSampler
from capclust._problem.capacities import Resources
from capclust._problem.items import Items
from capclust._problem.metric import Space
from capclust._problem.rows import NONE, Rows
from capclust._support.arrays import Array, round_bits, round_to_grid
from capclust._support.hashing import hash_rows, mix, to_uniform

# Of the rows out of reach, the farthest in each of so many random buckets is kept.
OUT_OF_REACH_BUCKETS = 4096
# Chances keep so few bits that engines, whose products round differently, agree on them.
CHANCE_BITS = 16


@dataclass(frozen=True, eq=False)
class BorderPass:
    """The rows that the `border` draws, each with its chance; and the sizes of all others."""

    rule: PriceRule
    border: BorderSampler
    measure: ImportanceMeasure
    resources: Resources
    salt: int

    def __call__(self, rows: Rows) -> Findings:
        items, measure = self.rule.build_items(rows), self.measure
        ranking, size_in_rows = (
            self.rule.rank(items),
            items.measure_size_in_rows(self.resources.units),
        )
        copies = measure.compute_importance(rows) / measure.compute_share(rows.weight, rows.demand)
        chance = round_bits(self.border.compute_chance(ranking, size_in_rows, copies), CHANCE_BITS)
        is_drawn = to_uniform(mix(rows.key, measure.seed + self.salt)) < chance
        drawn = np.flatnonzero(is_drawn)
        totals = self.resources.totals[: items.demands.shape[1]]
        others = replace(
            items, demands=round_to_grid(items.demands, 2 * totals), count=~is_drawn * 1.0
        )

        def sample(at: Array) -> Array:
            return np.column_stack([rows.pack(drawn[at]), chance[drawn[at]]])

        found = {
            "border": Tally.of(rows.key[drawn], np.ones((len(drawn), 1)), sample=sample),
            "others": Tally.from_sums(others.compute_sizes(ranking.best, self.rule.prices.shape)),
        }
        if len(lost := np.flatnonzero(np.isinf(ranking.least))):
            keys, ones = rows.key[lost] % np.uint64(OUT_OF_REACH_BUCKETS), np.ones((len(lost), 1))
            farther = -round_bits(
                self.rule.cost_model.compute_distances(items.x[lost]).min(axis=1), 40
            )
            found["out_of_reach"] = Tally.of(keys, ones, farther, lambda at: rows.pack(lost[at]))
        return found


@dataclass(frozen=True, eq=False)
class LookupPass:
    """Finds the position and id of a row for each of some `keys` of `hash_features_and_pins`."""

    space: Space
    keys: Array

    def __call__(self, rows: Rows) -> Findings:
        keys = hash_features_and_pins(Items.of(rows, self.space, np.zeros(0)))
        is_wanted = np.isin(keys, self.keys)
        found, count = rows[is_wanted], int(is_wanted.sum())
        position = np.zeros(count) if found.position is None else found.position * 1.0
        ones = np.ones((count, 1))
        return {"rows": Tally.of(keys[is_wanted], ones, position, lambda at: encode_ids(found[at]))}


def hash_features_and_pins(items: Items) -> Array:
    """Return a hash of each row's features, and of whether it is pinned."""
    return hash_rows(items.x, (items.pinned > NONE) * 1.0)


@dataclass(frozen=True, eq=False)
class GeneralRoomPass:
    """This sums the clusters' sizes for the rows of weight 0, and apart from that for the rest."""

    labeller: GeneralLabeller
    resources: Resources

    def __call__(self, rows: Rows) -> Findings:
        items, clusters = self.labeller.rule.build_items(rows), self.labeller.find_clusters(rows)
        totals, fills = self.resources.totals[: items.demands.shape[1]], rows.fills_without_weight
        items = replace(items, demands=round_to_grid(items.demands, 2 * totals))
        shape = self.labeller.rule.prices.shape
        return {
            "taken": Tally.from_sums(
                items.with_counts(~fills * 1.0).compute_sizes(clusters, shape)
            ),
            "weightless": Tally.from_sums(
                items.with_counts(fills * 1.0).compute_sizes(clusters, shape)
            ),
        }
