"""Improving the sites and whole labels of a plan together, one region of clusters at a time.

As in `centers/regrouping.py`, a region is annealed, and its cheaper patches are kept.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple

import numpy as np

from capclust._problem.quotas import Quotas
from capclust._solve.graphs import components
from capclust._solve.plans.annealing import BARRED, anneal
from capclust._solve.plans.brief import Brief
from capclust._solve.plans.puzzles import least_columns, padded, puzzle_of
from capclust._solve.plans.relaxation import FINE
from capclust._solve.plans.sites import Sites
from capclust._support.arrays import Array
from capclust._support.threads import in_threads
from capclust._support.watch import out_of_time, report

# Beyond so many rows to a cluster, the search with split rows does as well.
MOST_PER_CLUSTER, MOST_ROWS = 200, 10_000
# The rounds take turns with these: the rows of a region, its first temperature, and its least fine.
REGION_ROWS, FIRST_HEATS, FINES = (100, 250, 160), (0.6, 0.3, 0.45, 1.0), (6, 3, 6, 2, 12)
LEAST_CLUSTERS, SWEEPS, LAST_HEAT, NEIGHBOURS = 6, 3000, 0.03, 20
# A region offers each of its rows so many sites, and MOST_SITES in all.
SITES_PER_ROW, MOST_SITES = 3, 320
# A small problem needs no more than so many rounds for each 1e7 steps of the budget.
ROUNDS_PER_STEP = 2 / 1e7


class _Job(NamedTuple):
    clusters: Array
    heat: float
    fine: float
    seed: int


class _Annealed(NamedTuple):
    """The `labels` of some `rows`, and the `spots` of some `clusters`."""

    rows: Array
    labels: Array
    clusters: Array
    spots: Array


def regrouped(brief: Brief, sites: Sites, spots: Array, labels: Array) -> tuple[Array, Array]:
    """Spots and labels that fit as these do, and cost no more. Each item must be one row."""
    items, k, steps = brief.items, brief.k, brief.budget.region_steps
    if len(items) > min(MOST_PER_CLUSTER * k, MOST_ROWS) or k in (
        1,
        sites.locked,
        len(sites.places),
    ):
        return spots, labels
    tariff = brief.tariff(sites.centers(spots), lenient=True)
    plan = _Plan(
        brief,
        sites,
        quotas=brief.quotas(sites.asked(spots)).inward(),
        travel=sites.travel(items, tariff),
        homes=tariff.homes(items),
        spots=spots.copy(),
        labels=labels.copy(),
    )
    rounds = min(steps / (SWEEPS * len(items)), steps * ROUNDS_PER_STEP)
    for turn in count():
        if turn >= rounds or out_of_time():
            break
        rows = max(REGION_ROWS[turn % len(REGION_ROWS)], LEAST_CLUSTERS * len(items) // k)
        heat, fine = FIRST_HEATS[turn % len(FIRST_HEATS)], FINES[turn % len(FINES)]
        jobs = [
            _Job(one, heat, fine, int(brief.rng.integers(1, 2**63))) for one in plan.regions(rows)
        ]
        for found in list(in_threads(plan.annealed, jobs)):
            if found is not None:
                plan.adopt(found)
        report(f"regrouping, {(turn + 1) / rounds:.0%} done")
    return plan.spots, plan.labels


@dataclass(frozen=True, eq=False)
class _Plan:
    """A row costs its `travel` (n, s) to its cluster's site, plus `homes` (n, k + 1)."""

    brief: Brief
    sites: Sites
    quotas: Quotas
    travel: Array
    homes: Array
    spots: Array
    labels: Array

    def costs(self, rows: Array, labels: Array, spots: Array) -> Array:
        way = self.travel[rows, np.append(spots, 0)[labels]]
        return self.homes[rows, labels] + way * (labels < len(spots))

    def regions(self, most: int) -> Iterator[Array]:
        """Each is the clusters whose rows are nearest to a random one's site."""
        k = len(self.spots)
        rows = np.bincount(self.labels, minlength=k + 1)[:k]
        left = self.brief.rng.permutation(k)
        while len(left) > 1:
            extra = np.bincount(self.labels, self.travel[:, self.spots[left[0]]], k + 1)[:k]
            left = left[np.argsort((extra / np.maximum(rows, 1))[left], kind="stable")]
            size = max(int(np.searchsorted(np.cumsum(rows[left]), most)), LEAST_CLUSTERS)
            yield np.sort(left[:size])
            left = self.brief.rng.permutation(left[size:])

    def annealed(self, job: _Job) -> _Annealed | None:
        k, spots = len(self.spots), self.spots
        clusters = np.append(job.clusters, k)
        nearest = self.travel[:, spots].argmin(axis=1)
        rows = np.flatnonzero(
            np.isin(np.where(self.labels == k, nearest, self.labels), job.clusters)
        )
        cost = self.costs(rows, self.labels[rows], spots)
        if len(rows) < 2 or not cost.any():
            return None
        way = self.travel[rows, np.append(spots, 0)[self.labels[rows]]][self.labels[rows] < k]
        unit = float(way[way > 0].mean() if way.any() else cost.mean())
        travel = self.travel[rows]
        offered = self._offered(travel, job.clusters)
        travel = travel[:, offered] / unit

        # Two rows are neighbours if one is near to the other's nearest site.
        apart = (
            travel[:, travel.argmin(axis=1)]
            / np.maximum(self.brief.items.weight[rows], 1e-150)[:, None]
        )
        np.fill_diagonal(apart, np.inf)
        near = len(clusters) + least_columns(apart, min(NEIGHBOURS, len(rows) - 1))
        quotas = self.quotas.of_clusters(clusters)
        kinds, own = self.sites.kinds, np.append(spots[job.clusters], spots[job.clusters[0]])
        suited = kinds[offered] == kinds[own, None]
        suited &= (clusters >= self.sites.locked)[:, None] | (offered == own[:, None])
        homes = self.homes[np.ix_(rows, clusters)] / unit
        puzzle = puzzle_of(self.brief.items[rows], homes, near, quotas, np.zeros(quotas.shape))
        puzzle = puzzle._replace(
            travel=padded(travel), unsuited=np.where(suited, 0, BARRED), has_site=clusters < k
        )
        start = np.searchsorted(clusters, self.labels[rows]), np.searchsorted(offered, own)
        heats = np.geomspace(job.heat, LAST_HEAT, SWEEPS)
        run = anneal(puzzle, *start, heats, float(job.fine), job.seed, needed=False)
        if not run.fits:
            return None
        return _Annealed(rows, clusters[run.best], job.clusters, offered[run.best_sites[:-1]])

    def adopt(self, found: _Annealed) -> None:
        """Take over each patch of changed clusters that is cheaper, unless its sites are taken."""
        k, old, spots = len(self.spots), self.labels[found.rows], self.spots.copy()
        spots[found.clusters] = found.spots
        before = self.costs(found.rows, old, self.spots)
        changes = self.costs(found.rows, found.labels, spots) - before
        # Unserved rows tie no clusters together, and a site that changes hands ties two.
        one, other = (
            np.where(old == k, found.labels, old),
            np.where(found.labels == k, old, found.labels),
        )
        giver, taker = np.nonzero(self.spots[found.clusters, None] == found.spots)
        ends = np.append(one, found.clusters[giver]), np.append(other, found.clusters[taker])
        patch = components(*ends, k + 1)
        least = FINE * before.mean()
        for number in np.flatnonzero(np.bincount(patch[one], changes) <= least):
            trial = np.where(patch[:k] == number, spots, self.spots)
            if len(np.unique(trial)) == k:
                rows = patch[one] == number
                self.spots[:], self.labels[found.rows[rows]] = trial, found.labels[rows]

    def _offered(self, travel: Array, clusters: Array) -> Array:
        """The sites that a region may use, ascending."""
        travel[:, np.delete(self.spots, clusters)] = np.inf
        ranked = least_columns(travel, max(SITES_PER_ROW, MOST_SITES // len(travel))).T.ravel()
        ranked = ranked[np.sort(np.unique(ranked, return_index=True)[1])]
        ranked = ranked[~np.isin(ranked, np.delete(self.spots, clusters))]
        return np.union1d(ranked[: min(MOST_SITES, len(travel) * 5 // 4)], self.spots[clusters])
