"""Centres of a plan that are chosen among sites."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from capclust._problem.conditions import Asked
from capclust._problem.items import NONE, Items
from capclust._problem.tariff import Tariff
from capclust._solve.plans.brief import Brief
from capclust._solve.plans.swaps import swapped
from capclust._solve.plans.task import BLOCK_VALUES, Flow, Task
from capclust._support.arrays import Array, spans

# A centre that moves to a row takes one of the so many closed sites nearest to it.
NEAREST = 4


@dataclass(frozen=True, eq=False)
class Sites:
    """`places` (s, d) are embedded. The `required` numbers of them are the first clusters.

    `limits` has a row for each place if it is `by_site`. `init` are centres to start near.
    """

    places: Array
    required: Array
    limits: Asked
    by_site: bool
    init: Array | None = None

    @property
    def locked(self) -> int:
        return len(self.required)

    @cached_property
    def kinds(self) -> Array:
        """(s,): sites of one kind have the same limits."""
        if not self.by_site:
            return np.zeros(len(self.places), np.intp)
        limits = np.nan_to_num(np.hstack([self.limits.low, self.limits.high]), nan=-1)
        return np.unique(limits, axis=0, return_inverse=True)[1].ravel()

    def centers(self, spots: Array) -> Array:
        return self.places[spots]

    def asked(self, spots: Array) -> Asked:
        return self.limits.of_sites(spots) if self.by_site else self.limits

    def travel(self, items: Items, tariff: Tariff) -> Array:
        """(n, s)."""
        tariff, blocks = tariff.at(self.places), spans(len(items), len(self.places), BLOCK_VALUES)
        return np.concatenate([tariff.travel(items[rows]) for rows in blocks])

    def starts(self, brief: Brief) -> list[Array]:
        items, rng, tariff = brief.items, brief.rng, brief.tariff(self.places, lenient=True)
        travel = self.travel(items, tariff)
        if tariff.unserved_cost < np.inf:
            np.minimum(travel, tariff.unserved_cost * items.weight[:, None], out=travel)
        travel = np.ascontiguousarray(travel.T * items.count)
        anchors = self._anchors(brief, travel)
        is_held = anchors > NONE

        def start(work: float, first: Array | None = None) -> Array:
            others = rng.permutation(np.setdiff1d(np.arange(len(self.places)), anchors))
            held = anchors[is_held]
            chosen = np.append(
                held, others[: (~is_held).sum()] if first is None else first[~is_held]
            )
            spots = anchors.copy()
            spots[~is_held] = swapped(travel, chosen, len(held), work, rng)[len(held) :]
            return spots

        found = [start(0) for _ in range(1 if is_held.all() else brief.budget.starts)]
        best = min(found, key=lambda spots: travel[spots].min(axis=0).sum())
        task = brief.task(self.centers(best), self.asked(best), lenient=True)
        if task.quotas.hold(task.read(np.zeros(task.quotas.shape)).sizes):  # limits may not matter
            found.insert(0, start(brief.budget.swap_work, best))
        return [self._with_room(spots, brief) for spots in found]

    def recentered(self, spots: Array, task: Task, flow: Flow) -> Array:
        """Each cluster in turn takes the best free site of its kind."""
        from scipy import sparse

        k, moved = len(spots), spots.copy()
        if k in (self.locked, len(self.places)):
            return spots
        shares = sparse.csc_matrix(
            (flow.amount, (flow.cluster, flow.item)), (k + 1, len(task.items))
        )
        blocks = spans(len(task.items), len(self.places), 8 * BLOCK_VALUES)
        totals = sum(
            shares[:, rows] @ self.travel(task.items[rows], task.tariff) for rows in blocks
        )
        for j in range(self.locked, k):
            cost = np.where(self.kinds == self.kinds[moved[j]], np.asarray(totals)[j], np.inf)
            own, cost[moved] = cost[moved[j]], np.inf
            if cost.min() < own:
                moved[j] = cost.argmin()
        return moved

    def towards(self, spots: Array, cluster: int, row: Items, brief: Brief) -> Array:
        closed, moved = np.setdiff1d(np.arange(len(self.places)), spots), spots.copy()
        if len(closed):
            distances = brief.tariff(self.places[closed]).distances(row.x)[0]
            moved[cluster] = brief.rng.choice(
                closed[np.argsort(distances, kind="stable")[:NEAREST]]
            )
        return moved

    def _anchors(self, brief: Brief, travel: Array) -> Array:
        """(k,): the sites that are required, or best for a cluster's own rows; otherwise NONE."""
        items, anchors = brief.items, np.full(brief.k, NONE)
        anchors[: self.locked] = self.required
        home = items.home
        for j in range(self.locked, brief.k):
            if self.init is not None:
                cost = brief.tariff(self.places).distances(self.init[j : j + 1])[0]
            elif (home == j).any():
                cost = travel[:, home == j].sum(axis=1)
            else:
                continue
            cost[anchors[anchors > NONE]] = np.inf
            anchors[j] = cost.argmin()
        return anchors

    def _with_room(self, spots: Array, brief: Brief) -> Array:
        """Exchange small sites for large ones, while those chosen cannot hold the rows."""
        if not self.by_site or brief.conditions.unserved_cost is not None:
            return spots
        totals = brief.resources.totals[: self.limits.high.shape[1]]
        shares = np.fmin(self.limits.high / np.where(totals > 0, totals, np.nan), 1)
        spots = spots.copy()
        for _ in range(brief.k - self.locked):
            closed = np.setdiff1d(np.arange(len(self.places)), spots)
            room = shares[:, shares[spots].sum(axis=0).argmin()]
            smallest = self.locked + room[spots[self.locked :]].argmin()
            if room[spots].sum() >= 1 or room[closed].max(initial=0) <= room[spots[smallest]]:
                break
            spots[smallest] = closed[room[closed].argmax()]
        return spots
