"""This module measures labels. Every figure that a user sees comes from an `Evaluation`.

It knows nothing of how the labels were found. The evaluations of batches add up, so the same code
serves arrays in memory and the executors that write the labels.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from capclust._problem.cost_model import CostModel
from capclust._problem.items import Items
from capclust._problem.model import Model
from capclust._problem.rows import NONE, Rows
from capclust._support.arrays import Array

# A distance may pass the radius by this share, since two ways to compute it round differently.
RADIUS_ROUNDING = 1e-12


class ReferenceCosts(NamedTuple):
    """Sums over rows of what other labels would cost. They need every centre, so labellers add
    them.

    Attributes:
        priced: The cost of each row's cheapest cluster with its prices included. The dual bound
            follows from this.
        floor: A lower bound that needs no prices, or 0.
        cheapest: The cost of each row's cheapest cluster, whatever the limits.
        unserved_anyway, moved_anyway: The weight that would then be unserved, and be moved.
        nearest_travel: The travel from each served row to its nearest centre.
        farthest_travel: At least the travel from each row to the farthest centre that it may join.
    """

    priced: float = 0.0
    floor: float = 0.0
    cheapest: float = 0.0
    unserved_anyway: float = 0.0
    moved_anyway: float = 0.0
    nearest_travel: float = 0.0
    farthest_travel: float = 0.0

    @classmethod
    def without_charges(cls, priced: float, nearest: float) -> "ReferenceCosts":
        return cls(priced=priced, cheapest=nearest, nearest_travel=nearest)


class RowTotals(NamedTuple):
    """Sums over all labelled rows.

    Attributes:
        travel: The weight × distance^power of the served rows.
        unserved_weight: The weight of the rows without a cluster.
        moved_weight, moved_rows: Those of the rows that have left their previous cluster.
        displaced_rows: The rows whose previous cluster is none of the k.
        unpinned_rows: The rows that are not in the cluster that they are pinned to.
    """

    travel: float
    unserved_weight: float
    moved_weight: float
    moved_rows: float
    displaced_rows: float
    unpinned_rows: float


@dataclass(frozen=True, eq=False)
class Evaluation:
    """What some labels amount to. The unserved rows count as one more cluster, the last.

    Attributes:
        sizes: (k + 1, M), each cluster's size in each resource.
        rows: (k + 1,), its number of rows.
        rows_out_of_reach: (k + 1,), those beyond the radius or without a travel cost.
        total_distance, largest_distance: (k + 1,), from its rows to its centre, without weights.
    """

    sizes: Array
    rows: Array
    rows_out_of_reach: Array
    total_distance: Array
    largest_distance: Array
    totals: RowTotals
    references: ReferenceCosts

    def __add__(self, other: "Evaluation") -> "Evaluation":
        (sums, largest), (other_sums, other_largest) = self.pack(), other.pack()
        return Evaluation.unpack(sums + other_sums, np.maximum(largest, other_largest))

    def pack(self) -> tuple[Array, Array]:
        """Return all values that merge by addition as one vector, and the largest distances."""
        by_cluster = self.rows, self.rows_out_of_reach, self.total_distance, self.sizes.T.ravel()
        return np.concatenate([self.totals, self.references, *by_cluster]), self.largest_distance

    @classmethod
    def unpack(cls, sums: Array, largest: Array) -> "Evaluation":
        ends = np.cumsum([len(RowTotals._fields), len(ReferenceCosts._fields)])
        totals, references, by_cluster = np.split(sums, ends)
        table = by_cluster.reshape(-1, len(largest))
        rows, out_of_reach, total_distance = table[:3]
        scalars = RowTotals(*totals.tolist()), ReferenceCosts(*references.tolist())
        return cls(table[3:].T, rows, out_of_reach, total_distance, largest, *scalars)


@dataclass(frozen=True, eq=False)
class Evaluator:
    """This measures labels against a model's centres. It is sent to the executors."""

    cost_model: CostModel
    category_codes: Array

    @classmethod
    def of(cls, model: Model) -> "Evaluator":
        return cls(model.cost_model, model.category_codes)

    def evaluate(self, rows: Rows, labels: Array, references: ReferenceCosts) -> Evaluation:
        """Return the evaluation of a batch. An unserved row has the label NONE."""
        items = self.cost_model.build_items(rows, self.category_codes)
        return self.evaluate_items(items, labels, references)

    def evaluate_items(self, items: Items, labels: Array, references: ReferenceCosts) -> Evaluation:
        """Return the same for embedded rows, each of which counts `items.count` times."""
        k, count, is_served = self.cost_model.k, items.count, labels > NONE
        clusters = np.where(is_served, labels, k)
        distance, travel, is_out_of_reach = self._measure(items, labels * is_served, is_served)
        largest = np.zeros(k + 1)
        np.maximum.at(largest, clusters, distance)

        weight = items.weight * count
        has_moved = (items.previous > NONE) & (items.previous != labels)
        totals = RowTotals(
            travel=float((weight * travel).sum()),
            unserved_weight=float(weight[~is_served].sum()),
            moved_weight=float(weight[has_moved].sum()),
            moved_rows=float(count[has_moved].sum()),
            displaced_rows=float(count[items.previous >= k].sum()),
            unpinned_rows=float(count[(items.pinned > NONE) & (items.pinned != labels)].sum()),
        )
        resources = items.demands.shape[1] + len(self.category_codes)
        return Evaluation(
            sizes=items.compute_sizes(clusters, (k + 1, resources)),
            rows=np.bincount(clusters, count, k + 1),
            rows_out_of_reach=np.bincount(clusters[is_out_of_reach], count[is_out_of_reach], k + 1),
            total_distance=np.bincount(clusters, count * distance, k + 1),
            largest_distance=largest,
            totals=totals,
            references=references,
        )

    def _measure(self, items: Items, labels: Array, is_served: Array) -> tuple[Array, Array, Array]:
        """Return each row's distance, its distance^power, and whether it is out of reach.

        A row that is unserved or has no travel cost counts with the distance 0.
        """
        model, space = self.cost_model, self.cost_model.space
        if model.is_table:
            distance = np.where(is_served, model.measure_distance_to(items.x, labels), 0.0)
            is_out_of_reach = np.isinf(distance) | (distance > model.max_distance)
            distance[np.isinf(distance)] = 0.0
            return distance, distance**space.power, is_out_of_reach
        squared = model.measure_squared_to(items.x, labels) * is_served
        distance = space.to_distance(squared)
        travel = squared if space.quadratic else distance**space.power
        return distance, travel, squared > (model.chord * (1 + RADIUS_ROUNDING)) ** 2
