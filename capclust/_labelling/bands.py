"""Grouping rows by how near they lie to a wall of their cluster. This runs next to the rows.

Rows at a wall stay apart, and those further in are pooled in ever wider bands. The groups are
few however many rows there are, and moving groups is enough to meet any size limits.
"""

from dataclasses import dataclass

import numpy as np

from capclust._coreset.passes import Measure
from capclust._engine.tally import Entries, Findings, Tally
from capclust._problem.pricing import Pricing
from capclust._problem.rows import Rows
from capclust._support.arrays import Array, on_grid
from capclust._support.hashing import mix

_APART = np.uint64(1 << 63)


@dataclass(frozen=True, eq=False)
class Bands:
    """Which group each row is in. `edge`, `growth` and `pools` have one entry per cluster.

    A row of margin below `edge` is grouped only with identical rows, or, if `pools` is above 0,
    in one of that many random pools. Beyond it lie `count` bands towards each of `directions`
    neighbours, each `growth` times as far out as the last. A row whose claim passes `alone` is
    never pooled.
    """

    pricing: Pricing
    measure: Measure
    edge: Array
    growth: Array
    pools: Array
    count: int
    directions: int
    alone: float

    @classmethod
    def of_single_rows(cls, pricing: Pricing, measure: Measure) -> "Bands":
        k = len(pricing.prices)
        return cls(pricing, measure, np.ones(k), np.full(k, 2.0), np.zeros(k, np.int64), 1, 1, 0.0)

    def band(self, home: Array, margin: Array) -> Array:
        """From 0 to `count`, the last of which is open-ended; −1 below the edge."""
        with np.errstate(divide="ignore", over="ignore"):
            steps = np.log(margin / self.edge[home]) / np.log(self.growth)[home]
        return np.floor(np.clip(steps, -1, self.count)).astype(np.int64)

    def ceiling(self, home: Array, margin: Array) -> Array:
        """For each cluster, a margin above those of all rows in the same bands as these."""
        band, ceiling = self.band(home, 1.001 * margin), np.zeros(len(self.edge))
        top = self.edge[home] * self.growth[home] ** (band + 1)
        np.maximum.at(ceiling, home, np.where(band < self.count, 1.001 * top, np.inf))
        return ceiling

    def locate(self, rows: Rows, x: Array, claim: Array) -> tuple[Array, Array]:
        """Each row's cluster by the price rule, and its group. `x` is embedded."""
        home, rival, margin = self.pricing.margins(x, rows.weight, rows.demand)
        k, band = len(self.edge), self.band(home, margin)
        group = ((band + 1) * self.directions + rival % self.directions) * k + home
        near = np.flatnonzero((band < 0) | (claim >= self.alone))
        key, pools = rows.key[near], np.where(claim[near] >= self.alone, 0, self.pools[home[near]])
        pool = (key >> np.uint64(8)).view(np.int64) % np.maximum(pools, 1)
        pooled = ((self.count + 2) * self.directions + pool) * k + home[near]
        group = group.view(np.uint64)
        group[near] = np.where(
            pools > 0, pooled.view(np.uint64), mix(key + home[near].view(np.uint64)) | _APART
        )
        return home, group


@dataclass(frozen=True, eq=False)
class ExchangePass:
    """For each group: its rows, weight, demand and fingerprint, and one of its rows.

    If `radius` (of each cluster) is given, it also adds up how the rows pull on their centres.
    `extent` bounds the distance from any row to any centre.
    """

    bands: Bands
    salt: int
    radius: Array | None
    extent: float

    def __call__(self, rows: Rows) -> Findings:
        pricing, measure = self.bands.pricing, self.bands.measure
        x, claim = pricing.space.embed(rows.x), measure.claim(rows)
        home, group = self.bands.locate(rows, x, claim)
        sums = [*measure.amounts(rows), rows.mark.astype(np.float64)]
        groups = Entries(group, sums, measure.clock(rows, claim, self.salt), rows.pack)
        if self.radius is None:
            return {"groups": groups}
        return {"groups": groups, "pulls": Tally.total(self.pulls(x, rows.weight, home))}

    def pulls(self, x: Array, weight: Array, cluster: Array) -> Array:
        """(k, d + 1): Σ pull × (row − centre) and Σ pull, for one Weiszfeld step."""
        assert self.radius is not None
        pricing, nearest = self.bands.pricing, (1e-3 * self.radius) ** 2
        space, k = pricing.space, len(nearest)
        ends = space.pull(np.append(nearest, self.extent**2))
        if not space.quadratic:
            weight = weight * space.pull(
                np.maximum(pricing.squared_to(x, cluster), nearest[cluster])
            )
        total = 2 * self.bands.measure.weight
        forces = (
            on_grid((values - centers.take(cluster)) * weight, total * ends[-1] * self.extent)
            for values, centers in zip(x.T, pricing.centers.T, strict=True)
        )
        sums = [np.bincount(cluster, force, k) for force in forces]
        return np.column_stack(
            [*sums, np.bincount(cluster, on_grid(weight, total * ends.max()), k)]
        )
