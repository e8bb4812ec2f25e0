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
from capclust._solve.local_search.regions import (
    RegionJob,
    RoundCycle,
    draw_seed,
    find_changed_components,
    mark_improvements,
    run_round,
)
from capclust._support.arrays import Array
from capclust._support.watch import check_interrupt, is_out_of_time, must_give_up, report_status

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
# A round that pushes violations towards room has so many sweeps. Its penalties begin here, and grow
# by this factor, up to a limit, after each round that repairs less than this share of what is
# broken.
PUSH_SWEEPS, PUSH_PENALTY, PUSH_GROWTH, MOST_PUSH_PENALTY, GOOD_PUSH = 80, 1.0, 2, 64, 0.2


@dataclass(frozen=True, eq=False)
class ConnectedSearch:
    """`current` is changed in place. `prices` are those without the need to be connected."""

    instance: Instance
    graph: Graph
    choice: CenterChoice
    capacities: Capacities
    prices: Array
    current: Partition
    rng: np.random.Generator

    @classmethod
    def begin(
        cls,
        instance: Instance,
        graph: Graph,
        choice: CenterChoice,
        prices: Array,
        now: Partition,
        seed: int,
    ) -> "ConnectedSearch":
        capacities = instance.build_capacities_at(choice, now.locations)
        own = Partition(*(part.copy() for part in now))
        return cls(instance, graph, choice, capacities, prices, own, np.random.default_rng(seed))

    @property
    def sizes(self) -> Array:
        return self.instance.items.compute_sizes(self.current.labels, self.capacities.shape)

    @property
    def merit(self) -> tuple[float, float]:
        """By how many usual rows the limits and the radius are missed; and the cost."""
        missed = self._measure_violations(
            self.capacities, self.sizes, self.current.labels, self.current.cost
        )
        return float(missed.sum()), float(self.current.cost.sum())

    def run(self, steps: float, needed_steps: float) -> "ConnectedSearch":
        """Search for `steps` of work once the labels are feasible.

        Give up after `needed_steps` that gain little.
        """
        work, to_beat, penalty, turns = 0.0, np.inf, PUSH_PENALTY, count()
        sweeps = int(np.clip(steps / (LEAST_ROUNDS * len(self.graph)), LEAST_SWEEPS, SWEEPS))
        while True:
            check_interrupt()
            missed, cost = self.merit
            if missed < to_beat:
                work, to_beat = 0.0, missed / 2
            if work >= (needed_steps if missed else steps) or must_give_up():
                return self
            if not missed and (not cost or is_out_of_time()):
                return self
            report_status(
                f"connecting, {missed:.3g} rows out of limits" if missed else f"cost {cost:.6g}"
            )
            if missed and penalty <= MOST_PUSH_PENALTY:
                # Only a whole row can repair a part of one.
                work += self._push_violations(penalty / min(missed, 1))
                if self.merit[0] > (1 - GOOD_PUSH) * missed:
                    penalty *= PUSH_GROWTH
            else:
                work += self._anneal(next(turns), sweeps, only_broken=bool(missed))
                penalty = MOST_PUSH_PENALTY / PUSH_GROWTH

    def _push_violations(self, penalty: float) -> float:
        """Run a cold round in which a violation's penalty grows with its distance from a cluster
        with room.

        So it flows there, where it would otherwise wander at random.
        """
        capacities, sizes, k = self.capacities, self.sizes, self.instance.k
        borders, hops = (
            self.graph.contract_clusters(self.current.labels, k),
            np.zeros((2, *capacities.shape)),
        )
        rooms = (capacities.high - sizes) / capacities.resources.units
        spares = (sizes - capacities.low) / capacities.resources.units
        for side, slack in enumerate((rooms[:k], spares[:k])):
            for resource in np.flatnonzero((slack < 0).any(axis=0)):
                enough = min(1.0, slack[:, resource].max() / 2)
                targets = np.flatnonzero(slack[:, resource] >= enough)
                hops[side, :k, resource] = borders.find_nearest(targets)[0]
        penalties = penalty * (1 + np.nan_to_num(hops, posinf=0))
        temperatures = np.full(PUSH_SWEEPS, LAST_TEMPERATURE)
        jobs = [
            RegionJob(region, temperatures, penalties[:, region.numbers], draw_seed(self.rng))
            for region in list(self._grow_regions(k, only_broken=True))
        ]
        return self._run_round(jobs, repair_sweeps=0)

    def _anneal(self, number: int, sweeps: int, only_broken: bool) -> float:
        """Run an ordinary round, and return its work."""
        size, first, penalty = ROUNDS.get_round(number)
        first *= (sweeps / SWEEPS) ** 0.5  # a short run has no time to recover from much heat
        temperatures = np.geomspace(first, min(first, LAST_TEMPERATURE), sweeps)
        regions = list(self._grow_regions(size, only_broken))
        jobs = [RegionJob(region, temperatures, penalty, draw_seed(self.rng)) for region in regions]
        return self._run_round(jobs, max(sweeps // 2, LEAST_REPAIR))

    def _run_round(self, jobs: list[RegionJob[Region]], repair_sweeps: int) -> float:
        is_infeasible = bool(self.merit[0])

        def anneal(job: RegionJob[Region]) -> Partition:
            labels = np.searchsorted(job.region.numbers, self.current.labels[job.region.rows])
            return job.region.anneal(labels, job, repair_sweeps, is_infeasible)

        run_round(jobs, anneal, self._adopt)
        work = float(REGION_WORK)
        for job in jobs:
            sweeps = len(job.temperatures) + COST_WORK * len(job.region.clusters)
            work += REGION_WORK + len(job.region.rows) * sweeps
        return work

    def _grow_regions(self, size: int, only_broken: bool) -> Iterator[Region]:
        """Grow regions from random clusters over their neighbours.

        An unserved row joins the nearest.
        """
        labels, k = self.current.labels, self.instance.k
        owner = labels
        if (labels == k).any():
            owner = np.append(labels, k)[self.graph.find_nearest(np.flatnonzero(labels < k))[1]]
        borders, rows = self.graph.contract_clusters(owner, k), np.bincount(owner, minlength=k + 1)
        is_broken = (
            self._measure_violations(self.capacities, self.sizes, labels, self.current.cost)[:k] > 0
        )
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
            is_in = np.isin(owner, clusters) | ((owner == k) & (len(clusters) == k))
            if is_in.any():
                given = self.instance, self.graph, self.choice, self.capacities, self.prices
                yield Region(
                    *given, self.current.locations, np.sort(clusters), np.flatnonzero(is_in)
                )

    def _measure_violations(
        self, capacities: Capacities, sizes: Array, labels: Array, cost: Array
    ) -> Array:
        """Return, for each cluster, the usual rows outside its limits, and its rows out of
        reach.
        """
        penalty = self.instance.build_cost_model(np.empty((0, 1)), soft_radius=True).penalty
        out_of_reach = np.bincount(labels, cost >= penalty, len(sizes))
        return capacities.measure_violation_in_rows(sizes).sum(axis=1) + out_of_reach

    def _adopt(self, region: Region, found: Partition) -> None:
        """Adopt each component of changed clusters that is nearer to feasible, or else cheaper."""
        now, rows, unserved = self.current, region.rows, len(region.clusters)
        old = np.searchsorted(region.numbers, now.labels[rows])
        capacities = self.capacities.select_clusters(region.numbers)
        of_cluster, of_row = find_changed_components(old, found.labels, unserved)

        def add_up_violations(labels: Array, cost: Array) -> Array:
            sizes = region.items.compute_sizes(labels, capacities.shape)
            return np.bincount(
                of_cluster, self._measure_violations(capacities, sizes, labels, cost)
            )

        before = add_up_violations(old, now.cost[rows])
        after = add_up_violations(found.labels, found.cost)
        extra_cost = np.bincount(of_row, found.cost - now.cost[rows], len(before))
        for component in np.flatnonzero(mark_improvements(before, after, extra_cost)):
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
    """Return these labels with their costs."""
    capacities, everything = (
        instance.build_capacities(choice.get_bounds(locations)),
        np.arange(instance.k),
    )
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
    return whole.center_and_evaluate(labels, locations)
