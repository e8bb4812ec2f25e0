"""This module groups rows by their margin. This runs next to the rows.

Rows at a boundary stay apart. Those further in are *pooled*, in *bands* of margin that grow ever
wider. The groups are few however many rows there are, and moving groups can meet any size limits.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from capclust._coreset.passes import ImportanceMeasure
from capclust._engine.tally import Entries, Findings, Tally
from capclust._problem.metric import Space
from capclust._problem.pricing import Pricing
from capclust._problem.rows import Rows
from capclust._support.arrays import Array, round_to_grid
from capclust._support.hashing import mix

# Marks the key of a group of identical rows, which is a hash. Other keys are small numbers.
_APART = np.uint64(1 << 63)
# A factor on margins that covers their rounding, and the jitter of their scales.
SAFETY = 1.001
# In a Weiszfeld step, a row is no nearer to its centre than this share of the usual distance.
LEAST_DISTANCE = 1e-3


class RowGroups(NamedTuple):
    """Each row's cluster by the price rule, and the key of its group."""

    cluster: Array
    group: Array


@dataclass(frozen=True, eq=False)
class Bands:
    """Which group each row is in.

    Attributes:
        border_margin: (k,). A row of smaller margin is grouped only with identical rows.
        pools: (k,). If above 0, so many rows lie within the border margin that they go in that many
            random pools instead.
        count: the bands beyond the border margin, but for one more that is open-ended.
        growth: (k,). Each band begins this many times as far out as the one before.
        directions: each band is divided by the rows' runners-up, modulo this.
        alone: a row of greater importance is never pooled.
    """

    pricing: Pricing
    measure: ImportanceMeasure
    border_margin: Array
    pools: Array
    count: int
    growth: Array
    directions: int
    alone: float

    @classmethod
    def for_single_rows(cls, pricing: Pricing, measure: ImportanceMeasure) -> "Bands":
        """Return bands in which no row is pooled."""
        k = pricing.k
        return cls(
            pricing,
            measure,
            border_margin=np.ones(k),
            pools=np.zeros(k, np.int64),
            count=1,
            growth=np.full(k, 2.0),
            directions=1,
            alone=0.0,
        )

    @property
    def space(self) -> Space:
        return self.pricing.costs.space

    def find_band(self, cluster: Array, margin: Array) -> Array:
        """Return each row's band from 0 to `count`, or −1 if it is within the border margin."""
        with np.errstate(divide="ignore", over="ignore"):
            steps = np.log(margin / self.border_margin[cluster]) / np.log(self.growth)[cluster]
        return np.floor(np.clip(steps, -1, self.count)).astype(np.int64)

    def bound_margins(self, cluster: Array, margin: Array) -> Array:
        """Return, for each cluster, a margin above those of all rows in the same bands as these."""
        band = self.find_band(cluster, SAFETY * margin)
        top = self.border_margin[cluster] * self.growth[cluster] ** (band + 1)
        ceiling = np.zeros(self.pricing.k)
        np.maximum.at(ceiling, cluster, np.where(band < self.count, SAFETY * top, np.inf))
        return ceiling

    def locate(self, rows: Rows, x: Array, importance: Array | None = None) -> RowGroups:
        """Return the clusters and groups of the rows, which embedded are `x`."""
        if importance is None:
            importance = self.measure.compute_importance(rows)
        k = self.pricing.k
        cluster, runner_up, margin = self.pricing.compute_margins(x, rows.weight, rows.demand)
        band = self.find_band(cluster, margin)
        # A key is a number in mixed radix: the band, from 0 within the border margin; direction;
        # cluster.
        direction = runner_up % self.directions
        group = (((band + 1) * self.directions + direction) * k + cluster).view(np.uint64)

        near = np.flatnonzero((band < 0) | (importance >= self.alone))
        key, own = rows.key[near], cluster[near]
        pools = np.where(importance[near] >= self.alone, 0, self.pools[own])
        pool = (key >> np.uint64(8)).view(np.int64) % np.maximum(pools, 1)
        pooled = ((self.count + 2) * self.directions + pool) * k + own  # after the last band
        apart = mix(key + own.view(np.uint64)) | _APART
        group[near] = np.where(pools > 0, pooled.view(np.uint64), apart)
        return RowGroups(cluster, group)


@dataclass(frozen=True, eq=False)
class CenterStep:
    """The sums of one Weiszfeld step on all rows, which for k-means is the move to the means.

    `radius` (k,) is the usual distance from each centre to its rows, and `extent` bounds them all.
    """

    pricing: Pricing
    total_weight: float
    radius: Array
    extent: float

    def __call__(self, rows: Rows) -> Findings:
        """Serve as a pass of its own, in which the price rule labels the rows."""
        x = self.pricing.costs.space.embed(rows.x)
        cluster = self.pricing.label(x, rows.weight, rows.demand)
        return {"step": Tally.from_sums(self.compute_sums(x, rows.weight, cluster))}

    def compute_sums(self, x: Array, weight: Array, cluster: Array) -> Array:
        """Return the sums (k, d + 1): Σ w (row − centre), and then Σ w."""
        costs, k = self.pricing.costs, self.pricing.k
        least_squared = (LEAST_DISTANCE * self.radius) ** 2
        extremes = costs.space.to_weiszfeld_weight(np.append(least_squared, self.extent**2))
        if not costs.space.quadratic:
            squared = np.maximum(costs.measure_squared_to(x, cluster), least_squared[cluster])
            weight = weight * costs.space.to_weiszfeld_weight(squared)
        # Bounds on the sums put all terms on one grid, where their order cannot matter.
        total = 2 * self.total_weight
        most_offset, most_weight = total * extremes[-1] * self.extent, total * extremes.max()
        offsets = (
            round_to_grid((values - centers.take(cluster)) * weight, most_offset)
            for values, centers in zip(x.T, costs.centers.T, strict=True)
        )
        columns = [np.bincount(cluster, offset, k) for offset in offsets]
        return np.column_stack(
            [*columns, np.bincount(cluster, round_to_grid(weight, most_weight), k)]
        )


@dataclass(frozen=True, eq=False)
class ExchangePass:
    """For each group: its rows, weight, demand and fingerprint, and one of its rows.

    Another `salt` draws another row.
    """

    bands: Bands
    salt: int
    step: CenterStep | None = None

    def __call__(self, rows: Rows) -> Findings:
        measure = self.bands.measure
        x = self.bands.space.embed(rows.x)
        importance = measure.compute_importance(rows)
        cluster, group = self.bands.locate(rows, x, importance)
        sums = [*measure.round_amounts(rows), rows.short_hash.astype(np.float64)]
        groups = Entries(
            group, sums, measure.draw_sampling_keys(rows, importance, self.salt), rows.pack
        )
        if self.step is None:
            return {"groups": groups}
        return {
            "groups": groups,
            "step": Tally.from_sums(self.step.compute_sums(x, rows.weight, cluster)),
        }
