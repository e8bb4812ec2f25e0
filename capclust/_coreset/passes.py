"""The two maps that build a coreset. They run next to the rows."""

from dataclasses import dataclass

import numpy as np

from capclust._coreset.heavy_cells import Parts
from capclust._engine.tally import Entries, Findings, Tally
from capclust._problem.rows import Rows
from capclust._support.arrays import Array, on_grid
from capclust._support.hashing import mix, uniform

REPEAT_BITS = 15
_ALONE = np.uint64(1 << 63)


@dataclass(frozen=True, eq=False)
class Measure:
    """How much of the data a row is, by weight and demand and by how often it is repeated.

    `repeats` is a count-min sketch (2, 2^REPEAT_BITS) less its background, or None.
    """

    rows: int
    weight: float
    demand: float
    seed: int
    repeats: Array | None = None

    def share(self, weight: Array, demand: Array, count: Array | float = 1.0) -> Array:
        """About 1 over all rows, and never 0."""
        parts = [
            values / total
            for values, total in ((weight, self.weight), (demand, self.demand))
            if total
        ]
        return sum(parts) / max(len(parts), 1) + np.full(len(weight), 1e-6 / self.rows) * count

    def copies(self, rows: Rows) -> Array | float:
        """An estimate of the number of rows identical to each."""
        if self.repeats is None:
            return 1.0
        first, second = _repeat_buckets(rows)
        return np.minimum(self.repeats[0][first], self.repeats[1][second])

    def claim(self, rows: Rows) -> Array:
        """The share of each row together with its copies, which hash alike."""
        return self.share(rows.weight, rows.demand) * self.copies(rows)

    def clock(self, rows: Rows, claim: Array, salt: int) -> Array:
        """Exponential clocks: of any rows, the first to ring is drawn in proportion to claim."""
        return -np.log(uniform(mix(rows.key, self.seed + salt))) / claim

    def amounts(self, rows: Rows) -> tuple[Array, Array, Array]:
        """One, weight and demand by row, in a form whose sums do not depend on their order."""
        weight, demand = (
            on_grid(rows.weight, 2 * self.weight),
            on_grid(rows.demand, 2 * self.demand),
        )
        return np.ones(len(rows)), weight, demand


@dataclass(frozen=True, eq=False)
class SurveyPass:
    """Totals, the bounding box, and a hashed subsample of about `size` rows (Algorithm 3)."""

    measure: Measure
    size: float

    def chance(self, rows: Rows) -> Array:
        return np.minimum(self.size * self.measure.claim(rows), 1.0)

    def __call__(self, rows: Rows) -> Findings:
        kept = rows[uniform(mix(rows.key, self.measure.seed)) < self.chance(rows)]
        totals = [
            *(column.sum() for column in self.measure.amounts(rows)),
            (rows.demand != np.rint(rows.demand)).sum(),
        ]
        low, high = _extremes(rows.x)
        least = np.concatenate([low, [rows.demand.min()], -high, [-rows.demand.max()]])
        counts = [
            np.bincount(bucket, minlength=1 << REPEAT_BITS) for bucket in _repeat_buckets(rows)
        ]
        return {
            "pilot": Tally.of(kept.key, np.ones((len(kept), 1)), sample=kept.pack),
            "totals": Tally.total(np.array(totals)),
            "box": Tally.of(np.arange(len(least)), np.empty((len(least), 0)), least),
            "repeats": Tally.total(np.concatenate(counts)),
        }


@dataclass(frozen=True, eq=False)
class SamplePass:
    """One row of each stratum, with the stratum's exact totals (Algorithm 2).

    A stratum is a run of the grid order from one of the `cuts` to the next, divided at random into
    `salts` where the subsample was too thin to cut finer. A row whose claim passes `alone` is a
    stratum by itself. Moments are taken about `origin`, if there is one, for standardizing.
    """

    measure: Measure
    parts: Parts
    cuts: Array
    salts: Array
    alone: float
    origin: Array | None

    def __call__(self, rows: Rows) -> Findings:
        claim = self.measure.claim(rows)
        run = _runs(self.cuts, self.parts.positions(rows.x))
        salt = (rows.key >> np.uint64(8)).view(np.int64) % self.salts[run]
        keys = np.where(
            claim >= self.alone, rows.key | _ALONE, (run + len(self.cuts) * salt).view(np.uint64)
        )
        clock = self.measure.clock(rows, claim, 1)
        strata = Entries(keys, self.measure.amounts(rows), clock, rows.pack)
        if self.origin is None:
            return {"strata": strata}
        apart = np.ascontiguousarray((rows.x - self.origin).T)
        moments = np.concatenate([apart.sum(axis=1), np.square(apart).sum(axis=1)])
        return {"strata": strata, "moments": Tally.total(moments)}


def _runs(cuts: Array, positions: Array) -> Array:
    """The last cut at or before each position. Sorted positions are found three times as fast."""
    order, run = np.argsort(positions), np.empty(len(positions), np.intp)
    run[order] = np.searchsorted(cuts, positions[order], "right") - 1
    return run


def _repeat_buckets(rows: Rows) -> tuple[Array, Array]:
    key, mask = rows.key.view(np.int64), (1 << REPEAT_BITS) - 1
    return key & mask, key >> REPEAT_BITS & mask


def _extremes(x: Array) -> tuple[Array, Array]:
    """The least and greatest value of each column. NumPy reduces long rows far faster."""
    n, d = x.shape
    fold = max(1, min(512 // d, n))
    whole = n - n % fold
    wide = x[:whole].reshape(-1, fold * d)
    few = np.vstack([wide.min(axis=0).reshape(-1, d), wide.max(axis=0).reshape(-1, d), x[whole:]])
    return few.min(axis=0), few.max(axis=0)
