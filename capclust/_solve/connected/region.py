"""Annealing some neighbouring clusters of a connected plan, whose centres follow their rows."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from capclust._problem.items import NONE, Items
from capclust._problem.quotas import Quotas
from capclust._solve.connected.flips import flips
from capclust._solve.connected.graph import Graph
from capclust._solve.plans.annealing import BARRED, anneal
from capclust._solve.plans.brief import Brief, Placing
from capclust._solve.plans.free import FreeCenters
from capclust._solve.plans.puzzles import least_columns, padded, puzzle_of
from capclust._solve.plans.sites import Sites
from capclust._solve.plans.task import Flow, Task
from capclust._support.arrays import Array, dense

# Up to so many rows, a centre may go to any of them. In a larger region of medoids or sites, each
# cluster is offered those nearest to its centre: about so many in all, and at least so many each.
FEW_ROWS, SITES, LEAST_SITES = 150, 120, 3


class Shape(NamedTuple):
    """Connected `labels` (n,), each row's `cost`, and the clusters' `spots`."""

    labels: Array
    spots: Array
    cost: Array


class Schedule(NamedTuple):
    """The `heats` and the first `fines` are in units of a usual margin between two clusters."""

    heats: Array
    fines: Array | float
    repair_sweeps: int
    seed: int


@dataclass(frozen=True, eq=False)
class Region:
    """The ascending `clusters` and their `rows`. Labels here count those clusters from 0.

    `spots` and `prices` are those of the whole plan.
    """

    brief: Brief
    graph: Graph
    placing: Placing
    quotas: Quotas
    prices: Array
    spots: Array
    clusters: Array
    rows: Array

    @cached_property
    def numbers(self) -> Array:
        """The plan's number for each label here, the last being that of the unserved."""
        return np.append(self.clusters, self.brief.k)

    @cached_property
    def items(self) -> Items:
        items, count = self.brief.items[self.rows], len(self.clusters)

        def renumbered(homes: Array) -> Array:
            at = np.searchsorted(self.clusters, homes).clip(max=count - 1)
            return np.where(self.clusters[at] == homes, at, np.where(homes > NONE, count + 1, NONE))

        return replace(items, previous=renumbered(items.previous), pinned=renumbered(items.pinned))

    def task(self, spots: Array) -> Task:
        tariff = self.brief.tariff(self.placing.centers(spots), lenient=True)
        return Task(self.items, tariff, self.quotas.of_clusters(self.numbers))

    def annealed(self, labels: Array, schedule: Schedule, needed: bool) -> Shape:
        """The best met that fits, or else the last. No time limit stops a `needed` run."""
        items, task, count = self.items, self.task(self.spots[self.clusters]), len(self.clusters)
        offered, owner, suited = self._offered(labels)
        travel = task.tariff.at(self.placing.centers(offered)).travel(items)
        served = np.flatnonzero(labels < count)
        way = travel[served, labels[served]]
        way = way[way < task.tariff.penalty]
        # Margins shrink against costs as a cluster's width in rows grows.
        unit = (
            float(way.mean() if way.any() else travel.mean() or 1.0) * (count / len(items)) ** 0.5
        )

        prices = self.prices[self.numbers] / unit
        cost = task.tariff.homes(items) / unit + items.charges(prices)
        puzzle = puzzle_of(items, cost, np.empty((0, 0)), task.quotas, prices)
        puzzle = puzzle._replace(travel=padded(travel / unit), unsuited=np.where(suited, 0, BARRED))
        run = anneal(
            puzzle,
            labels,
            np.arange(count + 1) % count,
            schedule.heats,
            schedule.fines,
            schedule.seed,
            needed,
            sweeper=partial(flips, self.graph.among(self.rows).edges, owner),
            repair_sweeps=schedule.repair_sweeps,
        )
        labels, sites = (run.best, run.best_sites) if run.fits else (run.labels, run.sites)
        return self.shape(labels, offered[sites[:-1]])

    def shape(self, labels: Array, spots: Array) -> Shape:
        """Free centres go to the middle of their rows."""
        flow = Flow.whole(self.items, labels)
        if isinstance(self.placing, FreeCenters):
            placing = replace(self.placing, fixed=spots[self.clusters < self.placing.locked])
            spots = placing.recentered(spots, self.task(spots), flow)
        return Shape(labels, spots, self.task(spots).arc_costs(flow))

    def _offered(self, labels: Array) -> tuple[Array, Array, Array]:
        """Spots, the present ones first; the row that owns each; and which suit each cluster."""
        placing, own, count = self.placing, self.spots[self.clusters], len(self.clusters)
        is_locked = self.clusters < placing.locked
        if not isinstance(placing, Sites):
            has_few = len(self.rows) <= FEW_ROWS and not is_locked.all()
            offered = np.vstack([own, dense(self.items.x)]) if has_few else own
            suited = np.ones((count + 1, len(offered)), np.bool_)
        else:
            offered = np.append(own, self._other_sites(placing, labels))
            suited = placing.kinds[offered] == placing.kinds[np.append(own, own[0]), None]
        owner = np.full(len(offered), NONE)
        if isinstance(placing, Sites) and self.brief.options.medoids:
            row = offered - placing.locked  # the sites are the fixed centres, and then the rows
            at = np.searchsorted(self.rows, row).clip(max=len(self.rows) - 1)
            owner = np.where(self.rows[at] == row, at, NONE)
        suited[:count][is_locked] = False
        return offered, owner, suited

    def _other_sites(self, sites: Sites, labels: Array) -> Array:
        brief, count = self.brief, len(self.clusters)
        free = sites.locked + self.rows if brief.options.medoids else np.arange(len(sites.places))
        free = np.setdiff1d(free, self.spots)
        if len(free) <= FEW_ROWS:
            return free
        tariff = brief.tariff(sites.places[free], lenient=True)
        if tariff.is_table:
            apart = np.zeros((count + 1, len(free)))
            np.add.at(apart, labels, tariff.travel(self.items))
        else:
            apart = tariff.distances(sites.places[self.spots[self.clusters]])
        return free[np.unique(least_columns(apart[:count], max(SITES // count, LEAST_SITES)))]
