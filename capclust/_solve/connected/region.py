"""This module anneals some neighbouring connected clusters, whose centres follow their rows."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from capclust._problem.capacities import Capacities
from capclust._problem.items import Items
from capclust._problem.rows import NONE
from capclust._solve.connected.flips import sweep_borders
from capclust._solve.connected.graph import Graph
from capclust._solve.flow import Flow
from capclust._solve.general.annealing import FORBIDDEN, anneal
from capclust._solve.general.assignment import AssignmentProblem
from capclust._solve.general.free import FreeCenters
from capclust._solve.general.instance import CenterChoice, Instance
from capclust._solve.general.sites import Sites
from capclust._solve.general.subproblems import build_subproblem, find_least_columns, pad_table
from capclust._solve.local_search.regions import RegionJob
from capclust._support.arrays import Array, to_dense

# Up to so many rows, a centre may go to any of them. In a larger region of medoids or sites, each
# cluster is offered those nearest to its centre: about so many in all, and at least so many each.
FEW_ROWS, SITES, LEAST_SITES = 150, 120, 3


class Partition(NamedTuple):
    """Connected `labels` (n,), each row's `cost`, and the clusters' `locations`."""

    labels: Array
    locations: Array
    cost: Array


@dataclass(frozen=True, eq=False)
class Region:
    """The ascending `clusters` and their `rows`. Labels here count those clusters from 0.

    `locations` and `prices` are those of the whole problem.
    """

    instance: Instance
    graph: Graph
    choice: CenterChoice
    capacities: Capacities
    prices: Array
    locations: Array
    clusters: Array
    rows: Array

    @cached_property
    def numbers(self) -> Array:
        """The problem's number for each label here, the last being that of the unserved."""
        return np.append(self.clusters, self.instance.k)

    @cached_property
    def items(self) -> Items:
        items, count = self.instance.items[self.rows], len(self.clusters)

        def renumber(clusters: Array) -> Array:
            at = np.searchsorted(self.clusters, clusters).clip(max=count - 1)
            return np.where(
                self.clusters[at] == clusters, at, np.where(clusters > NONE, count + 1, NONE)
            )

        return replace(items, previous=renumber(items.previous), pinned=renumber(items.pinned))

    def build_assignment(self, locations: Array) -> AssignmentProblem:
        cost_model = self.instance.build_cost_model(
            self.choice.get_centers(locations), soft_radius=True
        )
        cluster_of_site = self.choice.map_sites(locations)
        items = self.items if cluster_of_site is None else self.items.follow_sites(cluster_of_site)
        return AssignmentProblem(items, cost_model, self.capacities.select_clusters(self.numbers))

    def anneal(
        self, labels: Array, job: RegionJob["Region"], repair_sweeps: int, must_find_feasible: bool
    ) -> Partition:
        """Return the best feasible labels that a run has met, or else its last.

        The job's temperatures and penalties are in units of a usual margin between two clusters.
        """
        items, count = self.items, len(self.clusters)
        assignment = self.build_assignment(self.locations[self.clusters])
        offered, owner, suited = self._list_candidates(labels)
        travel = self.choice.compute_travel_to(offered, items, assignment.cost_model)
        served = np.flatnonzero(labels < count)
        way = travel[served, labels[served]]
        way = way[way < assignment.cost_model.penalty]
        # Margins shrink against costs as a cluster's width in rows grows.
        unit = (
            float(way.mean() if way.any() else travel.mean() or 1.0) * (count / len(items)) ** 0.5
        )

        prices = self.prices[self.numbers] / unit
        cost = assignment.cost_model.compute_reassignment_costs(
            items
        ) / unit + items.compute_payments(prices)
        subproblem = build_subproblem(items, cost, np.empty((0, 0)), assignment.capacities, prices)
        subproblem = subproblem._replace(
            travel=pad_table(travel / unit), unsuited=np.where(suited, 0, FORBIDDEN)
        )
        run = anneal(
            subproblem,
            labels,
            np.arange(count + 1) % count,
            job.temperatures,
            job.penalties,
            job.seed,
            must_find_feasible,
            sweep=partial(sweep_borders, self.graph.take_subgraph(self.rows).edges, owner),
            repair_sweeps=repair_sweeps,
        )
        labels, sites = (run.best, run.best_sites) if run.fits else (run.labels, run.sites)
        return self.center_and_evaluate(labels, offered[sites[:-1]])

    def center_and_evaluate(self, labels: Array, locations: Array) -> Partition:
        """Return the labels with their costs, after moving free centres to the middle of their
        rows.
        """
        flow = Flow.from_labels(self.items, labels)
        if isinstance(self.choice, FreeCenters):
            choice = replace(self.choice, fixed=locations[self.clusters < self.choice.locked])
            locations = choice.recenter(locations, self.build_assignment(locations), flow)
        return Partition(labels, locations, self.build_assignment(locations).get_arc_costs(flow))

    def _list_candidates(self, labels: Array) -> tuple[Array, Array, Array]:
        """Return the candidate locations, the present ones first; each one's own row; and which
        suit each cluster.
        """
        choice, own, count = self.choice, self.locations[self.clusters], len(self.clusters)
        is_locked = self.clusters < choice.locked
        if not isinstance(choice, Sites):
            has_few = len(self.rows) <= FEW_ROWS and not is_locked.all()
            offered = np.vstack([own, to_dense(self.items.x)]) if has_few else own
            suited = np.ones((count + 1, len(offered)), np.bool_)
        else:
            offered = np.append(own, self._list_other_sites(choice, labels))
            suited = choice.kinds[offered] == choice.kinds[np.append(own, own[0]), None]
        owner = np.full(len(offered), NONE)
        if isinstance(choice, Sites) and self.instance.problem.medoids:
            row = offered - choice.locked  # the sites are the fixed centres, and then the rows
            at = np.searchsorted(self.rows, row).clip(max=len(self.rows) - 1)
            owner = np.where(self.rows[at] == row, at, NONE)
        suited[:count][is_locked] = False
        return offered, owner, suited

    def _list_other_sites(self, sites: Sites, labels: Array) -> Array:
        instance, count = self.instance, len(self.clusters)
        free = (
            sites.locked + self.rows if instance.problem.medoids else np.arange(len(sites.places))
        )
        free = np.setdiff1d(free, self.locations)
        if len(free) <= FEW_ROWS:
            return free
        cost_model = instance.build_cost_model(sites.places[free], soft_radius=True)
        if cost_model.is_table:
            apart = np.zeros((count + 1, len(free)))
            np.add.at(apart, labels, cost_model.compute_travel(self.items))
        else:
            apart = cost_model.compute_distances(sites.places[self.locations[self.clusters]])
        return free[np.unique(find_least_columns(apart[:count], max(SITES // count, LEAST_SITES)))]
