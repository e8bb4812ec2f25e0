"""These passes measure reach, bound a choice of sites, and collect labelled rows.

They run next to the rows.
"""

from dataclasses import dataclass

import numpy as np

from capclust._engine.tally import Summary, Tally
from capclust._problem.cost_model import CostModel
from capclust._problem.labeller import Labeller
from capclust._problem.rows import Rows
from capclust._problem.site_duals import RowTerms, compute_site_travel
from capclust._support.arrays import Array, split_rows


@dataclass(frozen=True, eq=False)
class ReachPass:
    """This finds the largest distance from any row to its nearest centre."""

    cost_model: CostModel

    def __call__(self, rows: Rows) -> Summary:
        model = self.cost_model
        x, spans = model.build_items(rows, np.zeros(0)).x, split_rows(len(rows), model.k)
        nearest = np.concatenate([model.compute_distances(x[span]).min(axis=1) for span in spans])
        return {"reach": Tally.from_minima(-nearest.max(initial=0, where=nearest < np.inf)[None])}

    @staticmethod
    def read_result(found: Summary) -> float:
        return float(-found["reach"].rank[0])


@dataclass(frozen=True, eq=False)
class SiteBoundPass:
    """This adds up what the rows would pay each site, and last their duals (`site_duals.py`).

    Attributes:
        cost_model: Its centres are all s places.
        numbers: (s,), the numbers by which rows refer to those, if they do.
        coefficients: (s, 3), which give each row's dual.
        multipliers: (s, m), the price of each site's room.
    """

    cost_model: CostModel
    numbers: Array | None
    coefficients: Array
    multipliers: Array

    def __call__(self, rows: Rows) -> Summary:
        model, sums = self.cost_model, np.zeros(self.cost_model.k + 1)
        items = model.build_items(rows, np.zeros(0))
        for some in (items[span] for span in split_rows(len(rows), model.k)):
            travel = compute_site_travel(some, model, self.numbers)
            duals = RowTerms.by_nearest_site(some, model, travel).compute_duals(self.coefficients)
            surplus = duals[:, None] - travel - some.demands @ self.multipliers.T
            sums += np.append(np.maximum(surplus, 0).sum(axis=0), duals.sum())
        return {"sums": Tally.from_sums(sums)}


@dataclass(frozen=True, eq=False)
class CollectionPass:
    """This brings all rows to the driver, as their features and then their label.

    Identical rows with the same label come as one, whose sum is their demand.
    """

    labeller: Labeller

    def __call__(self, rows: Rows) -> Summary:
        labelled = np.column_stack([rows.x, self.labeller.label(rows)])
        keys = rows.key + labelled[:, -1].astype(np.int64).view(np.uint64)
        return {"rows": Tally.of(keys, rows.demand[:, None], sample=labelled.__getitem__)}
