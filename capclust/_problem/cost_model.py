"""`CostModel` gives the cost of a row in each cluster under all conditions.

There is one column more than there are centres. That last cluster takes the unserved rows.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from capclust._problem.charges import Charges
from capclust._problem.costs import Costs
from capclust._problem.items import Items
from capclust._problem.metric import Space, enclose
from capclust._problem.options import PRECOMPUTED
from capclust._problem.rows import NONE, Rows
from capclust._support.arrays import Array, Matrix, squared_norms

# A squared distance from a product is off by less than ROUNDING of the squared norms. One below
# TINY of them is computed again, since a root would magnify its error.
ROUNDING, TINY = 1e-12, 1e-6
# The penalty for a row out of reach grows with its distance, up to so many times.
MOST_PENALTIES = 100


class Ranking(NamedTuple):
    """For each row: its `best` cluster, the `least` value, and the `gap` to the next."""

    best: Array
    least: Array
    gap: Array

    @classmethod
    def of(cls, values: Array, clusters: Array) -> "Ranking":
        """Rank a table of values, whose columns are those of these `clusters`."""
        rows, best = np.arange(len(values)), values.argmin(axis=1)
        least = values[rows, best]
        values[rows, best] = np.inf
        second = values[rows, values.argmin(axis=1)]
        values[rows, best] = least
        return cls(clusters[best], least, second - np.where(np.isinf(least), 0, least))


@dataclass(frozen=True, eq=False)
class CostModel:
    """`centers` are embedded, or for travel costs are numbers of columns, as (k, 1).

    With a finite `penalty`, a row may go out of reach for at least that. It guides the centres.
    `cluster_of_site` is set if rows refer to sites, and not to clusters.
    """

    space: Space
    centers: Array
    max_distance: float = np.inf
    unserved_cost: float = np.inf
    move_cost: float = 0.0
    penalty: float = np.inf
    cluster_of_site: Array | None = None

    @classmethod
    def of(
        cls,
        space: Space,
        centers: Array,
        max_distance: float | None = None,
        unserved_cost: float | None = None,
        move_cost: float | None = None,
    ) -> "CostModel":
        """Make a cost model from the settings as a problem has them, with None for absent ones."""
        radius, unserved = (np.inf if one is None else one for one in (max_distance, unserved_cost))
        return cls(space, centers, radius, unserved, Charges.of(None, move_cost).move_cost or 0.0)

    @property
    def k(self) -> int:
        return len(self.centers)

    @property
    def is_table(self) -> bool:
        return self.space.metric == PRECOMPUTED

    @property
    def may_forbid(self) -> bool:
        """Whether a centre may be out of a row's reach."""
        return self.is_table or self.max_distance < np.inf

    @property
    def chord(self) -> float:
        """`max_distance` as a straight line between embedded rows."""
        globe = self.space.globe
        if not globe or self.max_distance >= np.pi * globe:
            return np.inf if globe else self.max_distance
        return float(2 * globe * np.sin(self.max_distance / (2 * globe)))

    def with_centers(self, centers: Array) -> "CostModel":
        return replace(self, centers=centers)

    def build_items(self, rows: Rows, categories: Array) -> Items:
        return Items.of(rows, self.space, categories, self.cluster_of_site)

    def compute_table(self, items: Items, clusters: Array | None = None) -> Array:
        """Return the cost of one row of each item, with the shape (n, k + 1).

        It is infinite where that is forbidden. `clusters`, which must end in k, are the columns to
        compute, if not all are.
        """
        return self.add_charges(items, self.compute_travel(items, clusters), clusters)

    def add_charges(self, items: Items, travel: Array, clusters: Array | None = None) -> Array:
        """Return the table of items whose `travel` is at hand."""
        table = np.empty((len(items), travel.shape[1] + 1))
        table[:, :-1], table[:, -1] = travel, self._charge_unserved(items.weight)
        clusters = np.arange(self.k + 1) if clusters is None else clusters
        return self._charge_leaving(table, items, np.arange(len(items))[:, None], clusters)

    def compute_reassignment_costs(self, items: Items) -> Array:
        """Return the part (n, k + 1) of the table that does not depend on where the centres are."""
        table = self.add_charges(items, np.zeros((len(items), self.k)))
        leaves_site = (items.previous_site > NONE) & (items.previous == NONE)
        table[:, -1] += self.move_cost * items.weight * leaves_site
        return table

    def compute_travel(self, items: Items, clusters: Array | None = None) -> Array:
        """Return the part (n, k) of the table that depends on where the centres are."""
        chosen = slice(None) if clusters is None else clusters[:-1]
        if self.is_table:
            lengths = _take_columns(items.x, self.centers[chosen, 0].astype(np.intp))
        else:
            lengths = self._compute_squared(items.x, chosen)
        return self.to_travel(lengths, items.weight[:, None])

    def compute_arc_costs(self, items: Items, item: Array, cluster: Array) -> Array:
        """Return the entries of the table for each `item` and `cluster`, without making it."""
        weight, x = items.weight[item], items.x
        x = x.take(item, axis=0) if isinstance(x, np.ndarray) else x[item]
        measure = self.measure_distance_to if self.is_table else self.measure_squared_to
        cost = self.to_travel(measure(x, np.minimum(cluster, self.k - 1)), weight)
        unserved = np.flatnonzero(cluster == self.k)
        cost[unserved] = self._charge_unserved(weight[unserved])
        return self._charge_leaving(cost, items, item, cluster)

    def bound_travel(self, items: Items) -> Array:
        """Return an upper bound (n,) on the travel to any centre in reach. Rows must be places."""
        low, high = self._box
        squared = squared_norms(np.maximum(items.x - low, high - items.x))
        return self.space.to_cost(np.minimum(squared, self.chord**2)) * items.weight

    def to_travel(self, lengths: Array, weight: Array) -> Array:
        """Return the cost of trips, whose `lengths` may be overwritten.

        Those are entries of a table of travel costs, or else squared straight lines.
        """
        if self.is_table:
            is_forbidden = lengths > min(self.max_distance, np.finfo(float).max)
            return self._weigh_and_forbid(lengths**self.space.power, is_forbidden, weight)
        is_forbidden = lengths > self.chord**2 if self.may_forbid else np.zeros(1, np.bool_)
        return self._weigh_and_forbid(self.space.to_cost(lengths), is_forbidden, weight)

    def _weigh_and_forbid(self, cost: Array, is_forbidden: Array, weight: Array) -> Array:
        """Turn the costs per unit of weight into those of whole rows, in place."""
        penalties: Array | float = np.inf
        if self.penalty < np.inf and is_forbidden.any():
            edge = self.max_distance**self.space.power if 0 < self.max_distance < np.inf else 1.0
            penalties = self.penalty * np.clip(cost / edge, 1, MOST_PENALTIES)
        if (weight != 1).any():
            with np.errstate(invalid="ignore"):
                cost *= weight
        if is_forbidden.any():
            np.copyto(cost, penalties, where=is_forbidden)
        return cost

    def _charge_unserved(self, weight: Array) -> Array | float:
        return np.inf if self.unserved_cost == np.inf else self.unserved_cost * weight

    def _charge_leaving(self, cost: Array, items: Items, item: Array, cluster: Array) -> Array:
        """Add in place what it costs to leave a previous cluster, and forbid leaving a pinned one.

        `item` and `cluster` broadcast to the shape of `cost`.
        """
        if not items.has_numbered_clusters:
            return cost
        previous, pinned = items.previous[item], items.pinned[item]
        cluster = np.where(cluster < self.k, cluster, NONE)
        if self.move_cost and (previous > NONE).any():
            cost += self.move_cost * items.weight[item] * (previous > NONE) * (previous != cluster)
        if (pinned > NONE).any():
            np.copyto(cost, np.inf, where=(pinned > NONE) & (pinned != cluster))
        return cost

    def compute_distances(self, x: Matrix) -> Array:
        """Return the distance (n, k) from each row to each centre."""
        if self.is_table:
            return _take_columns(x, self.centers[:, 0].astype(np.intp))
        return self.space.to_distance(self._compute_squared(x))

    def measure_distance_to(self, x: Matrix, labels: Array) -> Array:
        """Return the distance (n,) from each row to the centre that `labels` gives it."""
        if self.is_table:
            return _look_up(x, self.centers[labels, 0].astype(np.intp))
        return self.space.to_distance(self.measure_squared_to(x, labels))

    def measure_squared_to(self, x: Matrix, labels: Array) -> Array:
        """Return the same as a squared straight line. The rows may be a CSR matrix."""
        if isinstance(x, np.ndarray):
            return Costs(self.space, self.centers).measure_squared_to(x, labels)
        row = np.repeat(np.arange(len(labels)), np.diff(x.indptr))
        terms = x.data * (x.data - 2 * self.centers[labels[row], x.indices])
        return (np.bincount(row, terms, len(labels)) + squared_norms(self.centers)[labels]).clip(0)

    def _compute_squared(self, x: Array, chosen: Array | slice = slice(None)) -> Array:
        """Return the squared distances to the `chosen` centres.

        They come from a matrix product, and are computed directly where rounding could matter.
        """
        places = self.centers[chosen]
        rows, centers = x - self._origin, places - self._origin
        norms, center_norms = squared_norms(rows), squared_norms(centers)
        left = np.column_stack([rows, norms, np.ones(len(rows))])
        squared = left @ np.vstack([-2 * centers.T, np.ones(len(places)), center_norms])
        size = norms.max(initial=0) + center_norms.max()
        unsure = squared < TINY * size
        if (edge := self.chord**2) < np.inf:
            unsure |= (squared > edge - ROUNDING * size) ^ (squared > edge + ROUNDING * size)
        row, center = np.divmod(np.flatnonzero(unsure), len(places))
        squared[row, center] = squared_norms(x[row] - places[center])
        return squared

    @cached_property
    def _origin(self) -> Array:
        return self.centers.mean(axis=0)

    @cached_property
    def _box(self) -> Array:
        return enclose(self.centers)


def _take_columns(x: Matrix, columns: Array) -> Array:
    """Return some columns of travel costs, with infinity for what a sparse matrix lacks."""
    if isinstance(x, np.ndarray):
        return x.take(columns, axis=1).astype(np.float64, copy=False)
    distinct, place = np.unique(columns, return_inverse=True)
    target = np.full(x.shape[1], len(distinct))
    target[distinct] = np.arange(len(distinct))
    found = np.full((x.shape[0], len(distinct) + 1), np.inf)
    found[np.repeat(np.arange(x.shape[0]), np.diff(x.indptr)), target[x.indices]] = x.data
    return found[:, place]


def _look_up(x: Matrix, column: Array) -> Array:
    """Return each row's travel cost in its own `column`, which is infinite if it is absent."""
    if isinstance(x, np.ndarray):
        return x[np.arange(len(column)), column].astype(np.float64, copy=False)
    row, costs = np.repeat(np.arange(len(column)), np.diff(x.indptr)), np.full(len(column), np.inf)
    is_wanted = x.indices == column[row]
    costs[row[is_wanted]] = x.data[is_wanted]
    return costs
