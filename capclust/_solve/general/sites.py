"""This module places centres that are chosen among sites."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from capclust._problem.blocks import BLOCK_VALUES
from capclust._problem.bounds import Bounds
from capclust._problem.cost_model import CostModel
from capclust._problem.items import Items, map_sites
from capclust._problem.rows import NONE
from capclust._problem.site_duals import compute_site_travel
from capclust._solve.flow import Flow
from capclust._solve.general.assignment import AssignmentProblem
from capclust._solve.general.instance import Instance
from capclust._solve.general.swaps import search_swaps
from capclust._support.arrays import Array, split_rows

# A centre that moves to a row takes one of the so many closed sites nearest to it.
NEAREST = 4


@dataclass(frozen=True, eq=False)
class Sites:
    """`places` (s, d) are embedded. The `required` numbers of them are the first clusters.

    `bounds` has a row for each place if it is `by_site`. `init` are centres to start near. If rows
    refer to sites, they do so by the `numbers` (s,), and leaving a site is then charged as travel.
    `opening_costs` are (s,).
    """

    places: Array
    required: Array
    bounds: Bounds
    by_site: bool
    init: Array | None = None
    numbers: Array | None = None
    opening_costs: Array | None = None

    @property
    def locked(self) -> int:
        return len(self.required)

    @property
    def opening(self) -> Array:
        return np.zeros(len(self.places)) if self.opening_costs is None else self.opening_costs

    @cached_property
    def kinds(self) -> Array:
        """(s,): sites of one kind have the same limits and the same opening cost."""
        return _number_rows(np.column_stack([self.kinds_of_limits, self.opening]))

    @cached_property
    def kinds_of_limits(self) -> Array:
        if not self.by_site:
            return np.zeros(len(self.places), np.intp)
        low, high, shares = self.bounds.low, self.bounds.high, self.bounds.shares
        limits = np.column_stack([low, high, *([] if shares is None else [shares])])
        return _number_rows(np.nan_to_num(limits, nan=-1))

    def compute_opening_cost(self, locations: Array) -> float:
        return float(self.opening[locations].sum())

    def get_centers(self, locations: Array) -> Array:
        return self.places[locations]

    def get_bounds(self, locations: Array) -> Bounds:
        return self.bounds.select_rows(locations) if self.by_site else self.bounds

    def map_sites(self, locations: Array) -> Array | None:
        return None if self.numbers is None else map_sites(self.numbers[locations])

    def compute_travel(self, items: Items, cost_model: CostModel) -> Array:
        """Return the travel cost (n, s) from each item to each site."""
        return self.compute_travel_to(np.arange(len(self.places)), items, cost_model)

    def compute_travel_to(self, locations: Array, items: Items, cost_model: CostModel) -> Array:
        cost_model = cost_model.with_centers(self.places[locations])
        blocks = split_rows(len(items), len(locations), BLOCK_VALUES)
        numbers = None if self.numbers is None else self.numbers[locations]
        return np.concatenate(
            [compute_site_travel(items[at], cost_model, numbers) for at in blocks]
        )

    def make_starts(self, instance: Instance) -> list[Array]:
        proposed = [one.locations for one in instance.proposals if len(one.locations) == instance.k]
        return proposed[:1] + self._search_without_limits(instance)

    def _search_without_limits(self, instance: Instance) -> list[Array]:
        items, rng, cost_model = (
            instance.items,
            instance.rng,
            instance.build_cost_model(self.places, soft_radius=True),
        )
        travel = self.compute_travel(items, cost_model)
        if cost_model.unserved_cost < np.inf:
            np.minimum(travel, cost_model.unserved_cost * items.weight[:, None], out=travel)
        travel = np.ascontiguousarray(travel.T * items.count)
        former = self._find_former_sites(instance)
        anchors = self._find_anchors(instance, travel, self.init if former is None else None)
        is_held = anchors > NONE

        def start(work: float, first: Array | None = None) -> Array:
            others = rng.permutation(np.setdiff1d(np.arange(len(self.places)), anchors))
            held = anchors[is_held]
            chosen = np.append(
                held, others[: (~is_held).sum()] if first is None else first[~is_held]
            )
            locations = anchors.copy()
            chosen = search_swaps(travel, self.opening, chosen, len(held), work, rng)
            locations[~is_held] = chosen[len(held) :]
            return locations

        found = [start(0) for _ in range(1 if is_held.all() else instance.effort.general_starts)]
        if former is not None:
            found[:0] = former, start(0, former)
        best = min(found, key=lambda at: travel[at].min(axis=0).sum() + self.opening[at].sum())
        assignment = instance.build_assignment(self, best, soft_radius=True)
        if assignment.capacities.hold(
            assignment.evaluate_dual(np.zeros(assignment.capacities.shape)).sizes
        ):  # limits may not matter
            found.insert(0, start(instance.effort.swap_work, best))
        return [self._ensure_room(locations, instance) for locations in found]

    def recenter(self, locations: Array, assignment: AssignmentProblem, flow: Flow) -> Array:
        """Give each cluster in turn the best free site that has the same limits."""
        from scipy import sparse

        k, moved = len(locations), locations.copy()
        if k in (self.locked, len(self.places)):
            return locations
        shares = sparse.csc_matrix(
            (flow.amount, (flow.cluster, flow.item)), (k + 1, len(assignment.items))
        )
        blocks = split_rows(len(assignment.items), len(self.places), 8 * BLOCK_VALUES)
        totals = sum(
            shares[:, rows] @ self.compute_travel(assignment.items[rows], assignment.cost_model)
            for rows in blocks
        )
        for j in range(self.locked, k):
            is_alike = self.kinds_of_limits == self.kinds_of_limits[moved[j]]
            cost = np.where(is_alike, np.asarray(totals)[j] + self.opening, np.inf)
            own, cost[moved] = cost[moved[j]], np.inf
            if cost.min() < own:
                moved[j] = cost.argmin()
        return moved

    def move_to_row(self, locations: Array, cluster: int, row: Items, instance: Instance) -> Array:
        closed, moved = np.setdiff1d(np.arange(len(self.places)), locations), locations.copy()
        if len(closed):
            distances = instance.build_cost_model(self.places[closed]).compute_distances(row.x)[0]
            moved[cluster] = instance.rng.choice(
                closed[np.argsort(distances, kind="stable")[:NEAREST]]
            )
        return moved

    def _find_former_sites(self, instance: Instance) -> Array | None:
        """Return the locations (k,) that had the most weight, if rows bring their former sites."""
        items = instance.items
        is_known = (items.previous_site > NONE) & (items.previous_site < len(self.places))
        if self.numbers is None or not is_known.any():
            return None
        weight = (items.weight * items.count)[is_known]
        weight = np.bincount(items.previous_site[is_known], weight, len(self.places))
        ranked = np.argsort(-weight[self.numbers], kind="stable")
        chosen = ranked[~np.isin(ranked, self.required)][: instance.k - self.locked]
        if (places := instance.problem.former_places) is not None:
            # Limits may go by a cluster's number, so the sites start in their former order.
            chosen = chosen[
                np.argsort(
                    map_sites(places[places < len(self.places)]).take(
                        self.numbers[chosen], mode="clip"
                    ),
                    kind="stable",
                )
            ]
        return np.append(self.required, chosen)

    def _find_anchors(self, instance: Instance, travel: Array, init: Array | None) -> Array:
        """Return each cluster's site (k,) if that is required or best for its own rows, or NONE."""
        items, anchors = instance.items, np.full(instance.k, NONE)
        anchors[: self.locked] = self.required
        anchor_cluster = items.anchor_cluster
        for j in range(self.locked, instance.k):
            if init is not None and j < len(init):
                cost = instance.build_cost_model(self.places).compute_distances(init[j : j + 1])[0]
            elif (anchor_cluster == j).any():
                cost = travel[:, anchor_cluster == j].sum(axis=1)
            else:
                continue
            cost[anchors[anchors > NONE]] = np.inf
            anchors[j] = cost.argmin()
        return anchors

    def _ensure_room(self, locations: Array, instance: Instance) -> Array:
        """Exchange small sites for large ones, while those chosen cannot hold the rows."""
        if not self.by_site or instance.problem.unserved_cost is not None:
            return locations
        totals = instance.resources.totals[: self.bounds.high.shape[1]]
        shares = np.fmin(self.bounds.high / np.where(totals > 0, totals, np.nan), 1)
        locations = locations.copy()
        for _ in range(instance.k - self.locked):
            closed = np.setdiff1d(np.arange(len(self.places)), locations)
            room = shares[:, shares[locations].sum(axis=0).argmin()]
            smallest = self.locked + room[locations[self.locked :]].argmin()
            if (
                room[locations].sum() >= 1
                or room[closed].max(initial=0) <= room[locations[smallest]]
            ):
                break
            locations[smallest] = closed[room[closed].argmax()]
        return locations


def _number_rows(table: Array) -> Array:
    """Return a number for each row, which is equal for equal rows."""
    return np.unique(table, axis=0, return_inverse=True)[1].ravel()
