"""The passes of a plan, and its labellers. They run next to the rows."""

from dataclasses import dataclass, replace

import numpy as np

from capclust._coreset.passes import Measure, moments
from capclust._engine.naming import encode_ids
from capclust._engine.passes import Labelled, Terms
from capclust._engine.tally import Findings, Summary, Tally
from capclust._labelling.bands import Located
from capclust._labelling.rule import Moves
from capclust._problem.border import Border
from capclust._problem.items import NONE, Items
from capclust._problem.metric import Space
from capclust._problem.quotas import Resources
from capclust._problem.rows import PINNED, PREVIOUS, STRATUM, Rows
from capclust._problem.tariff import Ranking, Tariff
from capclust._support.arrays import IN_CACHE, Array, on_grid, round_bits, spans
from capclust._support.hashing import hash_rows, mix, uniform

# So many bytes of a category's name are kept.
NAME_BYTES = 80
# Of the rows out of reach, the farthest in each of so many random buckets is kept.
STRANDED_BUCKETS = 4096
# Of each cluster's pinned rows, one from each of so many random buckets is kept.
PIN_BUCKETS = np.uint64(32)
# Chances keep so few bits that engines, whose products round differently, agree on them.
CHANCE_BITS = 16


@dataclass(frozen=True, eq=False)
class CensusPass:
    """The totals of every demand and category, some pins, and moments about any `origin`."""

    origin: Array | None = None

    def __call__(self, rows: Rows) -> Summary:
        demands = rows.demand[:, None]
        extra = np.full((len(rows), -PREVIOUS), float(NONE)) if rows.extra is None else rows.extra
        demands = np.ascontiguousarray(np.hstack([demands, extra[:, :PREVIOUS]]).T)
        least = np.concatenate(
            [demands.min(axis=1), -demands.max(axis=1), [-extra[:, PINNED].max()]]
        )
        sums = [demands.sum(axis=1), (demands != np.rint(demands)).sum(axis=1)]
        found = {
            "demands": Tally.total(np.concatenate(sums)),
            "least": Tally.of(np.arange(len(least)), np.empty((len(least), 0)), least),
        }
        if rows.categories is not None:
            codes, counts = np.unique(extra[:, STRATUM], return_counts=True)
            texts = [rows.categories[code][:NAME_BYTES].ljust(NAME_BYTES, b"\0") for code in codes]
            names = np.frombuffer(b"".join(texts), np.uint8).reshape(-1, NAME_BYTES).astype(float)
            keys = codes.astype(np.uint64)
            found["strata"] = Tally.of(keys, counts[:, None] * 1.0, sample=names.__getitem__)
        if len(pinned := np.flatnonzero(extra[:, PINNED] > NONE)):
            key = rows.key[pinned]
            keys = extra[pinned, PINNED].astype(np.uint64) * PIN_BUCKETS + key % PIN_BUCKETS
            no_sums = np.empty((len(pinned), 0))
            found["pins"] = Tally.of(keys, no_sums, uniform(key), lambda at: rows.pack(pinned[at]))
        if self.origin is not None:
            found["moments"] = moments(rows.x, self.origin)
        return found


@dataclass(frozen=True, eq=False)
class PriceRule:
    """A row belongs where its cost plus its charges at `prices` (k + 1, M) is least.

    Identical rows make a group. `codes` are those of the categories.
    """

    tariff: Tariff
    prices: Array
    codes: Array

    @property
    def space(self) -> Space:
        return self.tariff.space

    def items(self, rows: Rows) -> Items:
        return Items.of(rows, self.space, self.codes)

    def blocks(self, items: Items) -> list[Items]:
        return [items[rows] for rows in spans(len(items), self.tariff.k + 1, 2 * IN_CACHE)]

    def ranking(self, items: Items) -> Ranking:
        parts = [
            Ranking.of(self.tariff.table(block) + block.charges(self.prices))
            for block in self.blocks(items)
        ]
        return Ranking(*map(np.concatenate, zip(*parts, strict=True)))

    def clusters(self, rows: Rows) -> Array:
        """A row with no cluster that it may join is unserved."""
        best, least, _ = self.ranking(self.items(rows))
        return np.where(np.isinf(least), self.tariff.k, best)

    def break_ties(self, items: Items) -> Array:
        """Return clusters for rows of weight 0: the best at weight 1, of those that charge least.

        Serving such a row costs nothing, so it is left out only if that is strictly cheaper.
        """
        clusters = []
        for block in self.blocks(replace(items, weight=np.ones(len(items)))):
            table = self.tariff.table(block)
            charges = np.where(table < np.inf, block.charges(self.prices), np.inf)
            table[charges > charges.min(axis=1, keepdims=True)] = np.inf
            served = table[:, :-1]
            clusters.append(
                np.where(served.min(axis=1) < np.inf, served.argmin(axis=1), self.tariff.k)
            )
        return np.concatenate(clusters)

    def locate(self, rows: Rows, x: Array) -> Located:
        return Located(self.clusters(rows), rows.key)


@dataclass(frozen=True, eq=False)
class BorderPass:
    """The rows that the `border` draws, each with its chance; and the sizes of all others."""

    rule: PriceRule
    border: Border
    measure: Measure
    resources: Resources
    salt: int

    def __call__(self, rows: Rows) -> Findings:
        items, measure = self.rule.items(rows), self.measure
        ranking, bulk = self.rule.ranking(items), items.bulk(self.resources.units)
        copies = measure.importance(rows) / measure.share(rows.weight, rows.demand)
        chance = round_bits(self.border.chance(ranking, bulk, copies), CHANCE_BITS)
        is_drawn = uniform(mix(rows.key, measure.seed + self.salt)) < chance
        drawn = np.flatnonzero(is_drawn)
        totals = self.resources.totals[: items.demands.shape[1]]
        others = replace(items, demands=on_grid(items.demands, 2 * totals), count=~is_drawn * 1.0)

        def sample(at: Array) -> Array:
            return np.column_stack([rows.pack(drawn[at]), chance[drawn[at]]])

        found = {
            "border": Tally.of(rows.key[drawn], np.ones((len(drawn), 1)), sample=sample),
            "others": Tally.total(others.sizes(ranking.best, self.rule.prices.shape)),
        }
        if len(lost := np.flatnonzero(np.isinf(ranking.least))):
            keys, ones = rows.key[lost] % np.uint64(STRANDED_BUCKETS), np.ones((len(lost), 1))
            farther = -round_bits(self.rule.tariff.distances(items.x[lost]).min(axis=1), 40)
            found["stranded"] = Tally.of(keys, ones, farther, lambda at: rows.pack(lost[at]))
        return found


@dataclass(frozen=True, eq=False)
class LookupPass:
    """Finds the position and the id of one row for each of some `keys` of `place_keys`."""

    space: Space
    keys: Array

    def __call__(self, rows: Rows) -> Findings:
        keys = place_keys(Items.of(rows, self.space, np.zeros(0)))
        is_wanted = np.isin(keys, self.keys)
        found, count = rows[is_wanted], int(is_wanted.sum())
        position = np.zeros(count) if found.position is None else found.position * 1.0
        ones = np.ones((count, 1))
        return {"rows": Tally.of(keys[is_wanted], ones, position, lambda at: encode_ids(found[at]))}


def place_keys(items: Items) -> Array:
    """Return a hash of all that decides which centres each row can reach."""
    return hash_rows(items.x, items.pinned * 1.0)


@dataclass(frozen=True, eq=False)
class PlanRule:
    """A labeller: the price rule, and the groups that go elsewhere. An unserved row gets NONE.

    The rule `weightless`, if there is one, labels the rows that `WeightlessEngine` shows.
    """

    prices: PriceRule
    moves: Moves[PriceRule] | None = None
    weightless: "PlanRule | None" = None

    @property
    def breaks_ties(self) -> bool:
        divides = self.moves is not None and self.moves.divides
        return divides or (self.weightless is not None and self.weightless.breaks_ties)

    def __call__(self, rows: Rows) -> Labelled:
        clusters = self.clusters(rows)
        return Labelled(np.where(clusters < self.prices.tariff.k, clusters, NONE), Terms())

    def clusters(self, rows: Rows, best: Array | None = None) -> Array:
        """Return k for an unserved row. `best` are the clusters by the price rule, if at hand."""
        clusters = self.prices.clusters(rows) if best is None else best.copy()
        if self.moves is not None:
            clusters = self.moves.applied(Located(clusters, rows.key), rows)
        if rows.weight.all():
            return clusters
        fills, is_tied = rows.fills_without_weight, rows.weight == 0
        if self.moves is not None:  # the limits count on these rows being where they are
            is_tied &= ~fills
        if is_tied.any():
            clusters[is_tied] = self.prices.break_ties(self.prices.items(rows[is_tied]))
        if self.weightless is not None and fills.any():
            clusters[fills] = self.weightless.clusters(rows[fills].with_unit_weights())
        return clusters

    labels_only = __call__


@dataclass(frozen=True, eq=False)
class HeldRule:
    """A labeller for rows that the driver has held: the `labels` of all, by their positions."""

    labels: Array
    breaks_ties = True

    def __call__(self, rows: Rows) -> Labelled:
        return Labelled(self.labels[rows.position], Terms())

    labels_only = __call__


@dataclass(frozen=True, eq=False)
class RoomPass:
    """The sizes that a rule gives the clusters without the rows of weight 0, and with them."""

    rule: PlanRule
    resources: Resources

    def __call__(self, rows: Rows) -> Findings:
        items, clusters = self.rule.prices.items(rows), self.rule.clusters(rows)
        totals, fills = self.resources.totals[: items.demands.shape[1]], rows.fills_without_weight
        items = replace(items, demands=on_grid(items.demands, 2 * totals))
        shape = self.rule.prices.prices.shape
        return {
            "taken": Tally.total(items.counted(~fills * 1.0).sizes(clusters, shape)),
            "weightless": Tally.total(items.counted(fills * 1.0).sizes(clusters, shape)),
        }
