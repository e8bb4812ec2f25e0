"""This module has what an exchange pass returns, as a small weighted problem for the solver."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from capclust._engine.tally import Tally
from capclust._labelling.bands import Bands
from capclust._problem.pricing import Margins, Pricing
from capclust._problem.rows import Rows
from capclust._solve.order import sort_spatially
from capclust._solve.points import Points
from capclust._support.arrays import Array

# A pool whose row has less than this share of the border margin as its margin is one of tied rows.
TIED_SHARE = 1e-6


class MarginRange(NamedTuple):
    """The margins of each group's rows lie from `least` to `least` + `width`."""

    least: Array
    width: Array


def compute_margins(pricing: Pricing, points: Points) -> Margins:
    """Run `Pricing.compute_margins` on all the driver's cores."""

    def place(rows: slice, x: Array) -> Margins:
        return pricing.compute_margins(x, points.weight[rows], points.demand[rows])

    parts = points.map_blocks(place)
    return Margins(*map(np.concatenate, zip(*parts, strict=True)))


@dataclass(frozen=True, eq=False)
class Groups:
    """A pass's groups, each as one of its rows with the weight and demand of all `counts` of them.

    A `is_identical` group holds only identical rows. `placement` is that of the row, in `bands`.
    """

    bands: Bands
    keys: Array
    points: Points
    counts: Array
    is_identical: Array
    placement: Margins

    @classmethod
    def of(cls, tally: Tally, bands: Bands) -> "Groups":
        space, rows = bands.space, Rows.unpack(tally.sample)
        x = space.embed(rows.x)
        order = sort_spatially(x.__getitem__, x.shape)
        rows, x = rows[order], x[order]
        counts, weight, demand, checksums = tally.sums[order].T
        own_demand = bands.measure.round_amounts(rows).demand
        is_identical = (checksums == counts * rows.short_hash) & (demand == counts * own_demand)
        demand = np.where(is_identical, counts * rows.demand, demand)
        # The group moves at its row's own ratio of weight to demand.
        has_demand = rows.demand > 0
        weight = np.where(
            has_demand, rows.weight * (demand / np.where(has_demand, rows.demand, 1)), weight
        )
        return cls(
            bands=bands,
            keys=tally.keys[order],
            points=Points(x, weight, demand, space),
            counts=counts.astype(np.int64),
            is_identical=is_identical,
            placement=compute_margins(bands.pricing, Points(x, rows.weight, rows.demand, space)),
        )

    @property
    def distinct(self) -> Array:
        """At most how many different rows each group holds."""
        return np.where(self.is_identical, 1, self.counts)

    def bound_margins(self) -> MarginRange:
        bands, (cluster, _, margin) = self.bands, self.placement
        band = bands.find_band(cluster, margin)
        border_margin, growth = bands.border_margin[cluster], bands.growth[cluster]
        least = np.where(band < 0, 0, border_margin * growth**band)
        width = np.where(
            band < 0, border_margin, least * np.where(band < bands.count, growth - 1, 1)
        )
        known = self.is_identical | (margin < TIED_SHARE * border_margin)
        return MarginRange(np.where(known, margin, least), np.where(known, 0, width))
