"""This module defines the passes that build a coreset. They run next to the rows."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from capclust._coreset.heavy_cells import Parts
from capclust._engine.tally import Entries, Findings, Tally
from capclust._problem.rows import Rows
from capclust._support.arrays import Array, round_to_grid
from capclust._support.hashing import mix, to_uniform

# Each of the two rows of the count-min sketch has 2^this buckets.
REPEAT_BITS = 15
# Rows with neither weight nor demand share this much, so that each has some chance to be drawn.
TOKEN_SHARE = 1e-6
# NumPy reduces rows of about this length far faster than short ones.
LONG_ROW = 512
# Marks the key of a stratum of identical rows, which is a hash. Other keys are small numbers.
_CERTAINTY_STRATUM = np.uint64(1 << 63)


class Amounts(NamedTuple):
    rows: Array
    weight: Array
    demand: Array


@dataclass(frozen=True, eq=False)
class ImportanceMeasure:
    """How much of the data a row is, by weight and demand and by how often it is repeated.

    `repeats` is a count-min sketch (2, 2^REPEAT_BITS) less its background, or None.
    """

    rows: int
    weight: float
    demand: float
    seed: int
    repeats: Array | None = None

    def compute_share(self, weight: Array, demand: Array, count: Array | float = 1.0) -> Array:
        """Return the mean of the shares of weight and of demand: about 1 over all rows, and never
        0.
        """
        pairs = (weight, self.weight), (demand, self.demand)
        shares = [values / total for values, total in pairs if total]
        token = np.full(len(weight), TOKEN_SHARE / self.rows) * count
        return sum(shares) / max(len(shares), 1) + token

    def compute_importance(self, rows: Rows) -> Array:
        """Return what rows are sampled in proportion to: each one's share together with its
        copies'.

        Copies hash alike, so they are drawn all together or not at all.
        """
        share = self.compute_share(rows.weight, rows.demand)
        if self.repeats is None:
            return share
        first, second = _hash_to_buckets(rows)
        return share * np.minimum(self.repeats[0][first], self.repeats[1][second])

    def draw_sampling_keys(self, rows: Rows, importance: Array, salt: int) -> Array:
        """Return the keys of Efraimidis and Spirakis: the least of any rows is a weighted draw."""
        return -np.log(to_uniform(mix(rows.key, self.seed + salt))) / importance

    def round_amounts(self, rows: Rows) -> Amounts:
        """Return each row's amounts, rounded so that their sums do not depend on their order."""
        weight = round_to_grid(rows.weight, 2 * self.weight)
        demand = round_to_grid(rows.demand, 2 * self.demand)
        return Amounts(np.ones(len(rows)), weight, demand)


class Box(NamedTuple):
    """The extremes of the features and of the demand. As a tally, all are the least of a key."""

    low: Array
    high: Array
    least_demand: float
    most_demand: float

    @classmethod
    def of(cls, tally: Tally) -> "Box":
        least, most = tally.rank.reshape(2, -1) * [[1], [-1]]
        return cls(least[:-1], most[:-1], least[-1], most[-1])

    def tally(self) -> Tally:
        ranks = np.concatenate([self.low, [self.least_demand], -self.high, [-self.most_demand]])
        return Tally.from_minima(ranks)


@dataclass(frozen=True, eq=False)
class SurveyPass:
    """Totals, the bounding box, and a hashed subsample of about `size` rows (Algorithm 3)."""

    measure: ImportanceMeasure
    size: float

    def compute_chance(self, rows: Rows) -> Array:
        return np.minimum(self.size * self.measure.compute_importance(rows), 1.0)

    def __call__(self, rows: Rows) -> Findings:
        kept = rows[to_uniform(mix(rows.key, self.measure.seed)) < self.compute_chance(rows)]
        totals = [column.sum() for column in self.measure.round_amounts(rows)]
        fractional = (rows.demand != np.rint(rows.demand)).sum()
        box = Box(*_find_extremes(rows.x), rows.demand.min(), rows.demand.max())
        counts = [np.bincount(each, minlength=1 << REPEAT_BITS) for each in _hash_to_buckets(rows)]
        return {
            "pilot": Tally.of(kept.key, np.ones((len(kept), 1)), sample=kept.pack),
            "totals": Tally.from_sums(
                np.array([*totals, fractional, rows.fills_without_weight.sum()])
            ),
            "box": box.tally(),
            "repeats": Tally.from_sums(np.concatenate(counts)),
        }


class Strata(NamedTuple):
    """A *run* is the grid order from one of the `cuts` to the next.

    Where the pilot was too thin to cut finer, a run is divided at random into several `pieces`.
    """

    cuts: Array
    pieces: Array


@dataclass(frozen=True, eq=False)
class SamplePass:
    """One row of each stratum, with the stratum's exact totals (Algorithm 2).

    A row whose importance passes `certainty_threshold` is a stratum by itself. Moments are taken
    about `origin`, if there is one, for standardizing.
    """

    measure: ImportanceMeasure
    parts: Parts
    strata: Strata
    certainty_threshold: float
    origin: Array | None

    def __call__(self, rows: Rows) -> Findings:
        cuts, pieces = self.strata
        importance = self.measure.compute_importance(rows)
        run = _find_runs(cuts, self.parts.compute_positions(rows.x))
        piece = (rows.key >> np.uint64(8)).view(np.int64) % pieces[run]
        stratum = (run + len(cuts) * piece).view(np.uint64)
        keys = np.where(
            importance >= self.certainty_threshold, rows.key | _CERTAINTY_STRATUM, stratum
        )
        clock = self.measure.draw_sampling_keys(rows, importance, salt=1)
        strata = Entries(keys, self.measure.round_amounts(rows), clock, rows.pack)
        if self.origin is None:
            return {"strata": strata}
        return {"strata": strata, "moments": tally_moments(rows.x, self.origin)}


@dataclass(frozen=True, eq=False)
class MomentsPass:
    """This pass takes only the moments, for standardizing where no coreset is drawn."""

    origin: Array

    def __call__(self, rows: Rows) -> Findings:
        return {"moments": tally_moments(rows.x, self.origin)}


def tally_moments(x: Array, origin: Array) -> Tally:
    """Return the sum of each feature about the origin, and then that of its square."""
    apart = np.ascontiguousarray((x - origin).T)
    return Tally.from_sums(np.concatenate([apart.sum(axis=1), np.square(apart).sum(axis=1)]))


def _find_runs(cuts: Array, positions: Array) -> Array:
    """Return the last cut at or before each position.

    Sorted positions are found three times as fast.
    """
    order, run = np.argsort(positions), np.empty(len(positions), np.intp)
    run[order] = np.searchsorted(cuts, positions[order], "right") - 1
    return run


def _hash_to_buckets(rows: Rows) -> tuple[Array, Array]:
    key, mask = rows.key.view(np.int64), (1 << REPEAT_BITS) - 1
    return key & mask, key >> REPEAT_BITS & mask


def _find_extremes(x: Array) -> tuple[Array, Array]:
    """Return the least and greatest value of each column, by way of several rows side by side."""
    n, d = x.shape
    fold = max(1, min(LONG_ROW // d, n))
    whole = n - n % fold
    wide = x[:whole].reshape(-1, fold * d)
    few = np.vstack([wide.min(axis=0).reshape(-1, d), wide.max(axis=0).reshape(-1, d), x[whole:]])
    return few.min(axis=0), few.max(axis=0)
