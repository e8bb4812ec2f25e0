"""This module searches among connected labels: first for feasible ones, and then for cheaper ones.

It is a search by regions (`local_search/regions.py`), whose moves keep each cluster in one piece.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count

import numpy as np

from capclust._problem.capacities import Capacities
from capclust._solve.connected.graph import Graph
from capclust._solve.connected.region import Partition, Region
from capclust._solve.general.instance import CenterChoice, Instance
from capclust._solve.general.relaxation import FINE
from capclust._solve.local_search.regions import (
    RegionJob,
    RoundCycle,
    draw_seed,
    find_changed_components,
    run_round,
)
from capclust._support.arrays import Array
from capclust._support.watch import checkpoint, out_of_time, report

# A region's size is counted in clusters.
ROUNDS = RoundCycle((4, 24, 3, 8, 5), (0.5, 2.0, 0.15, 6.0, 1.0, 0.3, 3.0), (1.0, 0.3, 3.0))
LAST_TEMPERATURE = 0.02
# A region has at least so many rows, and its rows times its clusters are at most so many.
LEAST_ROWS, MOST_COSTS = 30, 1 << 22
# A round has up to SWEEPS, but leaves enough of the budget for so many rounds.
SWEEPS, LEAST_SWEEPS, LEAST_ROUNDS = 2000, 60, 8
# A run that has met nothing that fits goes on for half as long again, and at least this.
LEAST_REPAIR = 200
# Work is counted in rows swept. Setting a region up takes this much, and this for each cost.
REGION_WORK, COST_WORK = 50_000, 1
# A round that drains broken limits has so many sweeps. Its fines begin here, and grow by this
# factor, up to a limit, after each round that mends less than this share of what is broken.
DRAIN_SWEEPS, DRAIN_PENALTY, DRAIN_GROWTH, MOST_DRAIN_PENALTY, GOOD_DRAIN = 80, 1.0, 2, 64, 0.2


@dataclass(frozen=True, eq=False)
class Search:
    """`now` is changed in place. `prices` are those without the need to be connected."""

    instance: Instance
    graph: Graph
    choice: CenterChoice
    capacities: Capacities
    prices: Array
    now: Partition
    rng: np.random.Generator

    @classmethod
    def begun(
        cls,
        instance: Instance,
        graph: Graph,
        choice: CenterChoice,
        prices: Array,
        now: Partition,
        seed: int,
    ) -> "Search":
        capacities = instance.capacities(choice.asked(now.locations)).inward()
        own = Partition(*(part.copy() for part in now))
        return cls(instance, graph, choice, capacities, prices, own, np.random.default_rng(seed))

    @property
    def sizes(self) -> Array:
        return self.instance.items.sizes(self.now.labels, self.capacities.shape)

    @property
    def merit(self) -> tuple[float, float]:
        """By how many usual rows the limits and the radius are missed; and the cost."""
        missed = self._missed(self.capacities, self.sizes, self.now.labels, self.now.cost)
        return float(missed.sum()), float(self.now.cost.sum())

    def run(self, steps: float, needed_steps: float) -> "Search":
        """For so much work once labels fit. It gives up after `needed_steps` that gain little."""
        work, to_beat, penalty, turns = 0.0, np.inf, DRAIN_PENALTY, count()
        sweeps = int(np.clip(steps / (LEAST_ROUNDS * len(self.graph)), LEAST_SWEEPS, SWEEPS))
        while True:
            checkpoint()
            missed, cost = self.merit
            if missed < to_beat:
                work, to_beat = 0.0, missed / 2
            if work >= (needed_steps if missed else steps):
                return self
            if not missed and (not cost or out_of_time()):
                return self
            report(f"connecting, {missed:.3g} rows out of limits" if missed else f"cost {cost:.6g}")
            if missed and penalty <= MOST_DRAIN_PENALTY:
                # Only a whole row can mend a part of one.
                work += self._drain(penalty / min(missed, 1))
                if self.merit[0] > (1 - GOOD_DRAIN) * missed:
                    penalty *= DRAIN_GROWTH
            else:
                work += self._anneal(next(turns), sweeps, only_broken=bool(missed))
                penalty = MOST_DRAIN_PENALTY / DRAIN_GROWTH

    def _drain(self, penalty: float) -> float:
        """A cold round in which an excess or a deficit is fined the more, the farther its cure is.

        So it flows there, where it would otherwise wander at random.
        """
        capacities, sizes, k = self.capacities, self.sizes, self.instance.k
        borders, hops = self.graph.of_clusters(self.now.labels, k), np.zeros((2, *capacities.shape))
        rooms = (capacities.high - sizes) / capacities.resources.units
        spares = (sizes - capacities.low) / capacities.resources.units
        for side, slack in enumerate((rooms[:k], spares[:k])):
            for resource in np.flatnonzero((slack < 0).any(axis=0)):
                enough = min(1.0, slack[:, resource].max() / 2)
                cures = np.flatnonzero(slack[:, resource] >= enough)
                hops[side, :k, resource] = borders.nearest(cures)[0]
        penalties = penalty * (1 + np.nan_to_num(hops, posinf=0))
        temperatures = np.full(DRAIN_SWEEPS, LAST_TEMPERATURE)
        jobs = [
            RegionJob(region, temperatures, penalties[:, region.numbers], draw_seed(self.rng))
            for region in list(self._regions(k, only_broken=True))
        ]
        return self._run_round(jobs, repair_sweeps=0)

    def _anneal(self, number: int, sweeps: int, only_broken: bool) -> float:
        """Run an ordinary round, and return its work."""
        size, first, penalty = ROUNDS.get_round(number)
        first *= (sweeps / SWEEPS) ** 0.5  # a short run has no time to recover from much heat
        temperatures = np.geomspace(first, min(first, LAST_TEMPERATURE), sweeps)
        regions = list(self._regions(size, only_broken))
        jobs = [RegionJob(region, temperatures, penalty, draw_seed(self.rng)) for region in regions]
        return self._run_round(jobs, max(sweeps // 2, LEAST_REPAIR))

    def _run_round(self, jobs: list[RegionJob[Region]], repair_sweeps: int) -> float:
        is_infeasible = bool(self.merit[0])

        def anneal(job: RegionJob[Region]) -> Partition:
            labels = np.searchsorted(job.region.numbers, self.now.labels[job.region.rows])
            return job.region.anneal(labels, job, repair_sweeps, is_infeasible)

        run_round(jobs, anneal, self._adopt)
        work = float(REGION_WORK)
        for job in jobs:
            sweeps = len(job.temperatures) + COST_WORK * len(job.region.clusters)
            work += REGION_WORK + len(job.region.rows) * sweeps
        return work

    def _regions(self, size: int, only_broken: bool) -> Iterator[Region]:
        """Each grows from a random cluster over its neighbours. Unserved rows go to the nearest."""
        labels, k = self.now.labels, self.instance.k
        turf = labels
        if (labels == k).any():
            turf = np.append(labels, k)[self.graph.nearest(np.flatnonzero(labels < k))[1]]
        borders, rows = self.graph.of_clusters(turf, k), np.bincount(turf, minlength=k + 1)
        is_broken = self._missed(self.capacities, self.sizes, labels, self.now.cost)[:k] > 0
        is_left, order = np.ones(k, np.bool_), self.rng.permutation(k)
        for first in order[np.argsort(~is_broken[order], kind="stable")]:
            if not is_left[first] or (only_broken and not is_broken[first]):
                continue
            clusters, front, total = list[int](), [first], 0
            is_left[first] = False
            while front and (len(clusters) < size or total < LEAST_ROWS):
                if len(clusters) > 1 and (total + rows[front[0]]) * len(clusters) > MOST_COSTS:
                    break
                clusters.append(last := front.pop(0))
                total += rows[last]
                near = borders.head[borders.start[last] : borders.start[last + 1]]
                # An empty cluster borders on none, so it joins the largest that is left.
                near = near if rows[last] else np.argsort(-rows[:k] * is_left, kind="stable")[:1]
                near = self.rng.permutation(near[is_left[near]])
                is_left[near] = False
                front += near.tolist()
            is_left[front] = True
            is_in = np.isin(turf, clusters) | ((turf == k) & (len(clusters) == k))
            if is_in.any():
                given = self.instance, self.graph, self.choice, self.capacities, self.prices
                yield Region(*given, self.now.locations, np.sort(clusters), np.flatnonzero(is_in))

    def _missed(self, capacities: Capacities, sizes: Array, labels: Array, cost: Array) -> Array:
        """For each cluster: the usual rows outside its limits, and its rows out of reach."""
        penalty = self.instance.cost_model(np.empty((0, 1)), lenient=True).penalty
        out_of_reach = np.bincount(labels, cost >= penalty, len(sizes))
        return capacities.missed(sizes).sum(axis=1) + out_of_reach

    def _adopt(self, region: Region, found: Partition) -> None:
        """Adopt each component of changed clusters that is nearer to feasible, or else cheaper."""
        now, rows, unserved = self.now, region.rows, len(region.clusters)
        old = np.searchsorted(region.numbers, now.labels[rows])
        capacities = self.capacities.of_clusters(region.numbers)
        of_cluster, of_row = find_changed_components(old, found.labels, unserved)

        def add_up_violations(labels: Array, cost: Array) -> Array:
            sizes = region.items.sizes(labels, capacities.shape)
            return np.bincount(of_cluster, self._missed(capacities, sizes, labels, cost))

        before = add_up_violations(old, now.cost[rows])
        after = add_up_violations(found.labels, found.cost)
        extra_cost = np.bincount(of_row, found.cost - now.cost[rows], len(before))
        # An equal violation is adopted too, since an excess must be able to move on.
        is_cheaper = (after == 0) & (extra_cost < 0)
        for component in np.flatnonzero(
            np.where(before > 0, after <= before * (1 + FINE), is_cheaper)
        ):
            locations, is_in = now.locations.copy(), of_cluster[:unserved] == component
            locations[region.clusters[is_in]] = found.locations[is_in]
            shares_a_site = locations.ndim == 1 and len(np.unique(locations)) < len(locations)
            if shares_a_site:
                continue
            changed = of_row == component
            now.locations[:] = locations
            now.labels[rows[changed]] = region.numbers[found.labels[changed]]
            now.cost[rows[changed]] = found.cost[changed]


def evaluate_partition(
    instance: Instance, graph: Graph, choice: CenterChoice, locations: Array, labels: Array
) -> Partition:
    """These labels with their costs."""
    capacities, everything = instance.capacities(choice.asked(locations)), np.arange(instance.k)
    whole = Region(
        instance,
        graph,
        choice,
        capacities,
        np.zeros(capacities.shape),
        locations,
        everything,
        np.arange(len(graph)),
    )
    return whole.shape(labels, locations)
