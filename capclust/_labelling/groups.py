"""What an exchange pass returns, as a small weighted problem for the solver."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from capclust._engine.tally import Tally
from capclust._labelling.bands import Bands
from capclust._problem.pricing import Margins, Pricing
from capclust._problem.rows import Rows
from capclust._solve.order import spatial_order
from capclust._solve.points import Points
from capclust._support.arrays import Array

# A pool whose row has less than this share of the edge as its margin is one of tied rows.
TIED_SHARE = 1e-6


class MarginRange(NamedTuple):
    """The margins of each group's rows lie from `least` to `least` + `width`."""

    least: Array
    width: Array


def placed(pricing: Pricing, points: Points) -> Margins:
    """`Pricing.place`, on all the driver's cores."""

    def place(rows: slice, x: Array) -> Margins:
        return pricing.place(x, points.weight[rows], points.demand[rows])

    parts = points.blockwise(place)
    return Margins(*map(np.concatenate, zip(*parts, strict=True)))


@dataclass(frozen=True, eq=False)
class Groups:
    """A pass's groups, each as one of its rows with the weight and demand of all `counts` of them.

    A `pure` group holds only identical rows. `placement` is that of the row, in `bands`.
    """

    bands: Bands
    keys: Array
    points: Points
    counts: Array
    pure: Array
    placement: Margins

    @classmethod
    def of(cls, tally: Tally, bands: Bands) -> "Groups":
        space, rows = bands.space, Rows.unpack(tally.sample)
        x = space.embed(rows.x)
        order = spatial_order(x.__getitem__, x.shape)
        rows, x = rows[order], x[order]
        counts, weight, demand, marks = tally.sums[order].T
        own_demand = bands.measure.amounts(rows).demand
        pure = (marks == counts * rows.short_hash) & (demand == counts * own_demand)
        demand = np.where(pure, counts * rows.demand, demand)
        # The group moves at its row's own ratio of weight to demand.
        priced = rows.demand > 0
        weight = np.where(priced, rows.weight * (demand / np.where(priced, rows.demand, 1)), weight)
        return cls(
            bands=bands,
            keys=tally.keys[order],
            points=Points(x, weight, demand, space),
            counts=counts.astype(np.int64),
            pure=pure,
            placement=placed(bands.pricing, Points(x, rows.weight, rows.demand, space)),
        )

    @property
    def distinct(self) -> Array:
        """At most how many different rows each group holds."""
        return np.where(self.pure, 1, self.counts)

    def margin_range(self) -> MarginRange:
        bands, (cluster, _, margin) = self.bands, self.placement
        band = bands.band(cluster, margin)
        edge, growth = bands.edge[cluster], bands.growth[cluster]
        least = np.where(band < 0, 0, edge * growth**band)
        width = np.where(band < 0, edge, least * np.where(band < bands.count, growth - 1, 1))
        known = self.pure | (margin < TIED_SHARE * edge)
        return MarginRange(np.where(known, margin, least), np.where(known, 0, width))
