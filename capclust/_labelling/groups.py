"""What an exchange pass returns, as a small weighted problem for the solver."""

from dataclasses import dataclass

import numpy as np

from capclust._engine.tally import Tally
from capclust._labelling.bands import Bands
from capclust._problem.rows import Rows
from capclust._solve.order import spatial_order
from capclust._solve.points import Points
from capclust._support.arrays import Array


@dataclass(frozen=True, eq=False)
class Groups:
    """A pass's groups as points. A `pure` group holds only identical rows."""

    keys: Array
    points: Points
    counts: Array
    pure: Array
    home: Array
    rival: Array
    margin: Array

    @classmethod
    def of(cls, tally: Tally, bands: Bands) -> "Groups":
        pricing, rows = bands.pricing, Rows.unpack(tally.sample)
        x = pricing.space.embed(rows.x)
        order = spatial_order(x)
        rows, x, (counts, weight, demand, marks) = rows[order], x[order], tally.sums[order].T
        pure = (marks == counts * rows.mark) & (demand == counts * bands.measure.amounts(rows)[2])
        demand = np.where(pure, counts * rows.demand, demand)
        # The group moves at its row's own ratio of weight to demand.
        priced = rows.demand > 0
        weight = np.where(priced, rows.weight * (demand / np.where(priced, rows.demand, 1)), weight)
        points = Points(x, weight, demand, pricing.space)
        return cls(
            tally.keys[order],
            points,
            counts.astype(np.int64),
            pure,
            *pricing.margins(x, rows.weight, rows.demand),
        )

    def spread(self, bands: Bands) -> tuple[Array, Array]:
        """The least margin in each group, and the width of its band."""
        band = bands.band(self.home, self.margin)
        edge = bands.edge[self.home]
        growth = bands.growth[self.home]
        least = np.where(band < 0, 0, edge * growth**band)
        width = np.where(band < 0, edge, least * np.where(band < bands.count, growth - 1, 1))
        exact = self.pure | (self.margin < 1e-6 * edge)
        return np.where(exact, self.margin, least), np.where(exact, 0, width)
