"""Improving the sites and whole labels of a plan together, one region of clusters at a time.

As in `centers/regrouping.py`, a region is annealed, and its cheaper patches are kept.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple

import numpy as np

from capclust._problem.capacities import Capacities
from capclust._solve.general.annealing import BARRED, anneal
from capclust._solve.general.instance import Instance
from capclust._solve.general.relaxation import FINE
from capclust._solve.general.sites import Sites
from capclust._solve.general.subproblems import build_subproblem, least_columns, padded
from capclust._solve.graphs import components
from capclust._support.arrays import Array
from capclust._support.threads import in_threads
from capclust._support.watch import out_of_time, report

# Beyond so many rows to a cluster, the search with split rows does as well.
MOST_PER_CLUSTER, MOST_ROWS = 200, 10_000
# The rounds take turns with these: the rows of a region, its first temperature, and its least fine.
REGION_ROWS, FIRST_TEMPERATURES, PENALTIES = (
    (100, 250, 160),
    (0.6, 0.3, 0.45, 1.0),
    (6, 3, 6, 2, 12),
)
LEAST_CLUSTERS, SWEEPS, LAST_TEMPERATURE, NEIGHBOURS = 6, 3000, 0.03, 20
# A region offers each of its rows so many sites, and MOST_SITES in all.
SITES_PER_ROW, MOST_SITES = 3, 320
# A small problem needs no more than so many rounds for each 1e7 steps of the budget.
ROUNDS_PER_STEP = 2 / 1e7


class _SiteJob(NamedTuple):
    clusters: Array
    temperature: float
    penalty: float
    seed: int


class _Annealed(NamedTuple):
    """The `labels` of some `rows`, and the `locations` of some `clusters`."""

    rows: Array
    labels: Array
    clusters: Array
    locations: Array


def reoptimize_sites_by_region(
    instance: Instance, sites: Sites, locations: Array, labels: Array
) -> tuple[Array, Array]:
    """Spots and labels that fit as these do, and cost no more. Each item must be one row."""
    items, k, steps = instance.items, instance.k, instance.effort.site_steps
    if len(items) > min(MOST_PER_CLUSTER * k, MOST_ROWS) or k in (
        1,
        sites.locked,
        len(sites.places),
    ):
        return locations, labels
    cost_model = instance.cost_model(sites.centers(locations), lenient=True)
    plan = _SiteSearch(
        instance,
        sites,
        capacities=instance.capacities(sites.asked(locations)).inward(),
        travel=sites.travel(items, cost_model),
        reassignment_costs=cost_model.reassignment_costs(items),
        locations=locations.copy(),
        labels=labels.copy(),
    )
    rounds = min(steps / (SWEEPS * len(items)), steps * ROUNDS_PER_STEP)
    for turn in count():
        if turn >= rounds or out_of_time():
            break
        rows = max(REGION_ROWS[turn % len(REGION_ROWS)], LEAST_CLUSTERS * len(items) // k)
        temperature, penalty = (
            FIRST_TEMPERATURES[turn % len(FIRST_TEMPERATURES)],
            PENALTIES[turn % len(PENALTIES)],
        )
        jobs = [
            _SiteJob(one, temperature, penalty, int(instance.rng.integers(1, 2**63)))
            for one in plan.regions(rows)
        ]
        for found in list(in_threads(plan.annealed, jobs)):
            if found is not None:
                plan.adopt(found)
        report(f"regrouping, {(turn + 1) / rounds:.0%} done")
    return plan.locations, plan.labels


@dataclass(frozen=True, eq=False)
class _SiteSearch:
    """A row costs its `travel` (n, s) to its cluster's site, plus `reassignment_costs` (n, k + 1)."""

    instance: Instance
    sites: Sites
    capacities: Capacities
    travel: Array
    reassignment_costs: Array
    locations: Array
    labels: Array

    def costs(self, rows: Array, labels: Array, locations: Array) -> Array:
        way = self.travel[rows, np.append(locations, 0)[labels]]
        return self.reassignment_costs[rows, labels] + way * (labels < len(locations))

    def regions(self, most: int) -> Iterator[Array]:
        """Each is the clusters whose rows are nearest to a random one's site."""
        k = len(self.locations)
        rows = np.bincount(self.labels, minlength=k + 1)[:k]
        left = self.instance.rng.permutation(k)
        while len(left) > 1:
            extra = np.bincount(self.labels, self.travel[:, self.locations[left[0]]], k + 1)[:k]
            left = left[np.argsort((extra / np.maximum(rows, 1))[left], kind="stable")]
            size = max(int(np.searchsorted(np.cumsum(rows[left]), most)), LEAST_CLUSTERS)
            yield np.sort(left[:size])
            left = self.instance.rng.permutation(left[size:])

    def annealed(self, job: _SiteJob) -> _Annealed | None:
        k, locations = len(self.locations), self.locations
        clusters = np.append(job.clusters, k)
        nearest = self.travel[:, locations].argmin(axis=1)
        rows = np.flatnonzero(
            np.isin(np.where(self.labels == k, nearest, self.labels), job.clusters)
        )
        cost = self.costs(rows, self.labels[rows], locations)
        if len(rows) < 2 or not cost.any():
            return None
        way = self.travel[rows, np.append(locations, 0)[self.labels[rows]]][self.labels[rows] < k]
        unit = float(way[way > 0].mean() if way.any() else cost.mean())
        travel = self.travel[rows]
        offered = self._offered(travel, job.clusters)
        travel = travel[:, offered] / unit

        # Two rows are neighbours if one is near to the other's nearest site.
        apart = (
            travel[:, travel.argmin(axis=1)]
            / np.maximum(self.instance.items.weight[rows], 1e-150)[:, None]
        )
        np.fill_diagonal(apart, np.inf)
        near = len(clusters) + least_columns(apart, min(NEIGHBOURS, len(rows) - 1))
        capacities = self.capacities.of_clusters(clusters)
        kinds, own = (
            self.sites.kinds,
            np.append(locations[job.clusters], locations[job.clusters[0]]),
        )
        suited = kinds[offered] == kinds[own, None]
        suited &= (clusters >= self.sites.locked)[:, None] | (offered == own[:, None])
        charges = self.reassignment_costs[np.ix_(rows, clusters)] / unit
        subproblem = build_subproblem(
            self.instance.items[rows], charges, near, capacities, np.zeros(capacities.shape)
        )
        subproblem = subproblem._replace(
            travel=padded(travel), unsuited=np.where(suited, 0, BARRED), has_site=clusters < k
        )
        start = np.searchsorted(clusters, self.labels[rows]), np.searchsorted(offered, own)
        temperatures = np.geomspace(job.temperature, LAST_TEMPERATURE, SWEEPS)
        run = anneal(subproblem, *start, temperatures, float(job.penalty), job.seed, needed=False)
        if not run.fits:
            return None
        return _Annealed(rows, clusters[run.best], job.clusters, offered[run.best_sites[:-1]])

    def adopt(self, found: _Annealed) -> None:
        """Take over each patch of changed clusters that is cheaper, unless its sites are taken."""
        k, old, locations = len(self.locations), self.labels[found.rows], self.locations.copy()
        locations[found.clusters] = found.locations
        before = self.costs(found.rows, old, self.locations)
        changes = self.costs(found.rows, found.labels, locations) - before
        # Unserved rows tie no clusters together, and a site that changes hands ties two.
        one, other = (
            np.where(old == k, found.labels, old),
            np.where(found.labels == k, old, found.labels),
        )
        giver, taker = np.nonzero(self.locations[found.clusters, None] == found.locations)
        ends = np.append(one, found.clusters[giver]), np.append(other, found.clusters[taker])
        patch = components(*ends, k + 1)
        least = FINE * before.mean()
        for number in np.flatnonzero(np.bincount(patch[one], changes) <= least):
            trial = np.where(patch[:k] == number, locations, self.locations)
            if len(np.unique(trial)) == k:
                rows = patch[one] == number
                self.locations[:], self.labels[found.rows[rows]] = trial, found.labels[rows]

    def _offered(self, travel: Array, clusters: Array) -> Array:
        """The sites that a region may use, ascending."""
        travel[:, np.delete(self.locations, clusters)] = np.inf
        ranked = least_columns(travel, max(SITES_PER_ROW, MOST_SITES // len(travel))).T.ravel()
        ranked = ranked[np.sort(np.unique(ranked, return_index=True)[1])]
        ranked = ranked[~np.isin(ranked, np.delete(self.locations, clusters))]
        return np.union1d(ranked[: min(MOST_SITES, len(travel) * 5 // 4)], self.locations[clusters])
