"""This module improves the sites and the whole labels together.

It is a search by regions (`local_search/regions.py`), in which each cluster follows its best site.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from capclust._problem.capacities import Capacities
from capclust._solve.general.annealing import FORBIDDEN, anneal
from capclust._solve.general.instance import Instance
from capclust._solve.general.relaxation import FINE
from capclust._solve.general.sites import Sites
from capclust._solve.general.subproblems import (
    MOST_SITES,
    RegionResult,
    build_subproblem,
    list_near_rows,
    measure_row_separation,
    pad_table,
    rank_candidate_sites,
)
from capclust._solve.local_search.regions import (
    RegionJob,
    RoundCycle,
    draw_seed,
    find_changed_components,
    run_round,
)
from capclust._support.arrays import Array
from capclust._support.watch import is_out_of_time, report_status

# Beyond so many rows to a cluster, the search with split rows does as well.
MOST_PER_CLUSTER, MOST_ROWS = 200, 10_000
# A region's size is counted in rows.
ROUNDS = RoundCycle((100, 250, 160), (0.6, 0.3, 0.45, 1.0), (6, 3, 6, 2, 12))
LEAST_CLUSTERS, SWEEPS, LAST_TEMPERATURE = 6, 3000, 0.03
# A small problem needs no more than so many rounds for each 1e7 steps of the budget.
ROUNDS_PER_STEP = 2 / 1e7


def reoptimize_sites_by_region(
    instance: Instance, sites: Sites, locations: Array, labels: Array
) -> tuple[Array, Array]:
    """Return feasible locations (k,) and labels (n,) that cost no more.

    Each item must be one row.
    """
    items, k, steps = instance.items, instance.k, instance.effort.site_steps
    closed = np.setdiff1d(np.arange(len(sites.places)), locations)
    has_choice = (
        k > 1 and np.isin(sites.kinds[locations[sites.locked :]], sites.kinds[closed]).any()
    )
    if len(items) > min(MOST_PER_CLUSTER * k, MOST_ROWS) or not has_choice:
        return locations, labels
    cost_model = instance.build_cost_model(sites.get_centers(locations), soft_radius=True)
    search = _SiteSearch(
        instance,
        sites,
        capacities=instance.build_capacities_at(sites, locations),
        travel=sites.compute_travel(items, cost_model),
        reassignment_costs=cost_model.compute_reassignment_costs(items),
        locations=locations.copy(),
        labels=labels.copy(),
    )
    rounds = math.ceil(min(steps / (SWEEPS * len(items)), steps * ROUNDS_PER_STEP))
    for number in range(rounds):
        if is_out_of_time():
            break
        size, temperature, penalty = ROUNDS.get_round(number)
        regions = search.choose_regions(max(size, LEAST_CLUSTERS * len(items) // k))
        temperatures = np.geomspace(temperature, LAST_TEMPERATURE, SWEEPS)
        jobs = [RegionJob(one, temperatures, penalty, draw_seed(instance.rng)) for one in regions]
        run_round(jobs, search.anneal, search.adopt)
        report_status(f"improving regions, {(number + 1) / rounds:.0%} done")
    return search.locations, search.labels


@dataclass(frozen=True, eq=False)
class _SiteSearch:
    """A row costs its `travel` (n, s) to its cluster's site, plus its `reassignment_costs`."""

    instance: Instance
    sites: Sites
    capacities: Capacities
    travel: Array
    reassignment_costs: Array
    locations: Array
    labels: Array

    def get_costs(self, rows: Array, labels: Array, locations: Array) -> Array:
        way = self.travel[rows, np.append(locations, 0)[labels]]
        return self.reassignment_costs[rows, labels] + way * (labels < len(locations))

    def choose_regions(self, most: int) -> Iterator[Array]:
        """Yield regions, each of the clusters whose rows are nearest to a random cluster's site."""
        k = len(self.locations)
        rows = np.bincount(self.labels, minlength=k + 1)[:k]
        left = self.instance.rng.permutation(k)
        while len(left) > 1:
            extra = np.bincount(self.labels, self.travel[:, self.locations[left[0]]], k + 1)[:k]
            left = left[np.argsort((extra / np.maximum(rows, 1))[left], kind="stable")]
            size = max(int(np.searchsorted(np.cumsum(rows[left]), most)), LEAST_CLUSTERS)
            yield np.sort(left[:size])
            left = self.instance.rng.permutation(left[size:])

    def anneal(self, job: RegionJob[Array]) -> RegionResult | None:
        """Anneal the clusters of a region, with the unserved rows that are nearest to them."""
        k, locations = len(self.locations), self.locations
        clusters = np.append(job.region, k)
        nearest = self.travel[:, locations].argmin(axis=1)
        rows = np.flatnonzero(np.isin(np.where(self.labels == k, nearest, self.labels), job.region))
        cost = self.get_costs(rows, self.labels[rows], locations)
        if len(rows) < 2 or not cost.any():
            return None
        way = self.travel[rows, np.append(locations, 0)[self.labels[rows]]][self.labels[rows] < k]
        unit = float(way[way > 0].mean() if way.any() else cost.mean())
        travel = self.travel[rows]
        offered = self._list_candidate_sites(travel, job.region)
        travel = travel[:, offered] / unit

        apart = measure_row_separation(travel, self.instance.items.weight[rows])
        near = len(clusters) + list_near_rows(apart)
        capacities = self.capacities.select_clusters(clusters)
        kinds = self.sites.kinds
        own = np.append(locations[job.region], locations[job.region[0]])
        suited = kinds[offered] == kinds[own, None]
        suited &= (clusters >= self.sites.locked)[:, None] | (offered == own[:, None])
        charges = self.reassignment_costs[np.ix_(rows, clusters)] / unit
        subproblem = build_subproblem(
            self.instance.items[rows], charges, near, capacities, np.zeros(capacities.shape)
        )
        subproblem = subproblem._replace(
            travel=pad_table(travel), unsuited=np.where(suited, 0, FORBIDDEN), has_site=clusters < k
        )
        labels, sites = np.searchsorted(clusters, self.labels[rows]), np.searchsorted(offered, own)
        run = anneal(
            subproblem,
            labels,
            sites,
            job.temperatures,
            job.penalties,
            job.seed,
            must_find_feasible=False,
        )
        if not run.fits:
            return None
        return RegionResult(rows, clusters[run.best], offered[run.best_sites[:-1]])

    def adopt(self, clusters: Array, found: RegionResult) -> None:
        """Adopt each component of changed clusters that is cheaper, unless its sites are taken."""
        k, old, locations = len(self.locations), self.labels[found.rows], self.locations.copy()
        locations[clusters] = found.locations
        before = self.get_costs(found.rows, old, self.locations)
        changes = self.get_costs(found.rows, found.labels, locations) - before
        # A site that changes hands ties two clusters together.
        giver, taker = np.nonzero(self.locations[clusters, None] == found.locations)
        tied = clusters[giver], clusters[taker]
        of_cluster, of_row = find_changed_components(old, found.labels, k, tied)
        for component in np.flatnonzero(np.bincount(of_row, changes) <= FINE * before.mean()):
            trial = np.where(of_cluster[:k] == component, locations, self.locations)
            if len(np.unique(trial)) == k:
                rows = of_row == component
                self.locations[:], self.labels[found.rows[rows]] = trial, found.labels[rows]

    def _list_candidate_sites(self, travel: Array, clusters: Array) -> Array:
        """Return the sites that a region may use, ascending."""
        travel[:, np.delete(self.locations, clusters)] = np.inf
        ranked = rank_candidate_sites(travel)
        ranked = ranked[~np.isin(ranked, np.delete(self.locations, clusters))]
        return np.union1d(ranked[: min(MOST_SITES, len(travel) * 5 // 4)], self.locations[clusters])
