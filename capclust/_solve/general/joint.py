"""This module anneals whole labels and centres together, where the conditions bind hard.

The search with split rows does not see that clusters of few rows are hard to fill. This one starts
from labels that may break limits or leave rows out of reach. It is a search by regions
(`local_search/regions.py`), which first repairs them and then lowers the cost. A row that stays out
of reach counts for ever more, as in Morris's breakout method.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from capclust._problem.capacities import Capacities
from capclust._problem.cost_model import CostModel
from capclust._problem.items import Items
from capclust._solve.flow import Flow
from capclust._solve.general.annealing import FORBIDDEN, Subproblem, anneal
from capclust._solve.general.assignment import AssignmentProblem
from capclust._solve.general.free import FreeCenters
from capclust._solve.general.instance import CenterChoice, Instance
from capclust._solve.general.sites import Sites
from capclust._solve.general.subproblems import (
    MOST_SITES,
    NEIGHBOURS,
    RegionResult,
    build_subproblem,
    find_least_columns,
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
    mark_improvements,
    run_round,
)
from capclust._solve.local_search.schedule import USUAL_RATES, PenaltyRates
from capclust._support.arrays import Array, to_dense
from capclust._support.watch import is_out_of_time, must_give_up, report_status

# A region's size is counted in clusters. Those that choose among sites have at most MOST_ROWS.
ROUNDS = RoundCycle((40, 8, 16), (0.5, 0.25, 1.0, 0.35), (0.3, 1.0, 0.1, 3.0, 0.6))
LAST_TEMPERATURE, MOST_ROWS = 0.03, 400
SWEEPS, LEAST_SWEEPS, REPAIR_SWEEPS = 3000, 300, 600
# Where the limits add the share HOT_GAIN to the cost, every few rounds one is hot and long. Its
# penalties stay fixed, since rising ones would freeze the labels before the clusters have formed.
HOT_GAIN, HOT_EVERY, HOT_LENGTH, HOT_SIZE = 0.04, 4, 6, 64
HOT_TEMPERATURES, HOT_PENALTY, FIXED_RATES = (5.0, 0.4), 4.0, PenaltyRates(1.0, 1.0)
# The search has at least so many rounds. Each that saves the share GOOD_GAIN earns so many more.
LEAST_ROUNDS, GOOD_GAIN, EARNED_ROUNDS = 4, 0.004, 3
# A repair has so many rounds after it has last come nearer to its end.
REPAIR_PATIENCE = 10
# A row out of reach costs so many usual trips more than any within reach, times its importance.
# That grows by IMPORTANCE_STEP with each round in which the row stays out.
REACH_PENALTY, IMPORTANCE_STEP = 3.0, 1.0
# A row is this far from one whose site it cannot reach, less so much for each site that both reach.
UNREACHED, SHARED_SITE = 1e200, 1e195


@dataclass(eq=False)
class JointSearch:
    """`labels` (n,) have k for an unserved row. Each item must be one row."""

    instance: Instance
    choice: CenterChoice
    locations: Array
    labels: Array

    def __post_init__(self) -> None:
        self.locations, self.labels = self.locations.copy(), self.labels.copy()
        self._importance, self._number = np.ones(len(self.labels)), 0
        self._refresh()

    @property
    def is_feasible(self) -> bool:
        return not self._violations.any()

    def repair(self) -> bool:
        """Search for labels that keep all conditions, and return whether they were found."""
        patience = max(round(REPAIR_PATIENCE * self.instance.effort.joint_patience), 2)
        least, left = np.inf, patience
        while not self.is_feasible and left and not must_give_up():
            missed = self._violations.sum()
            least, left = (missed, patience) if missed < 0.8 * least else (least, left - 1)
            report_status(f"repairing, {missed:.3g} rows out of limits")
            self._run_round()
            self._importance += IMPORTANCE_STEP * (self._costs >= self._cost_model.penalty)
            self._refresh()
        return self.is_feasible

    def improve(self) -> None:
        """Lower the cost of feasible labels."""
        left = LEAST_ROUNDS * self.instance.effort.joint_patience
        while left >= 1 and not is_out_of_time():
            before = self._costs.sum()
            report_status(f"improving regions, cost {before:.6g}")
            self._run_round()
            left -= 1
            if self._costs.sum() < before * (1 - GOOD_GAIN):
                left = max(left, EARNED_ROUNDS * self.instance.effort.joint_patience)

    def _refresh(self) -> None:
        whole = self.instance.build_assignment(self.choice, self.locations, soft_radius=True)
        self._assignment = whole
        self._capacities, self._cost_model = whole.capacities, whole.cost_model
        self._costs = whole.get_arc_costs(Flow.from_labels(whole.items, self.labels))
        rows = np.arange(len(self.labels))
        self._violations = self._measure_violations(
            whole.capacities, rows, self.labels, self._costs
        )

    def _run_round(self) -> None:
        size, temperature, penalty = ROUNDS.get_round(self._number)
        rng, steps = self.instance.rng, self.instance.effort.joint_steps
        is_hot = self._number % HOT_EVERY == (not self.is_feasible) and self._suits_hot_round()
        self._number += 1
        regions = list(self._choose_regions(HOT_SIZE if is_hot else size))
        rows = sum(np.isin(self.labels, region).sum() for region in regions)
        sweeps = int(np.clip(steps / max(rows, 1), LEAST_SWEEPS, SWEEPS))
        temperatures = np.geomspace(temperature, LAST_TEMPERATURE, sweeps)
        if is_hot:
            first, last = HOT_TEMPERATURES
            hot = np.geomspace(first, last, HOT_LENGTH * max(sweeps, min(SWEEPS, 10 * rows)))
            cold = np.geomspace(last, LAST_TEMPERATURE, LEAST_SWEEPS)
            temperatures, penalty = np.append(hot, cold), HOT_PENALTY
        jobs = [RegionJob(region, temperatures, penalty, draw_seed(rng)) for region in regions]
        run_round(jobs, partial(self._anneal, FIXED_RATES if is_hot else USUAL_RATES), self._adopt)
        self._refresh()

    def _suits_hot_round(self) -> bool:
        is_thorough = self.instance.effort.joint_patience >= 1
        if not is_thorough or self._uses_sites(np.arange(self.instance.k)):
            return False
        cheapest = self._assignment.evaluate_dual(np.zeros(self._capacities.shape)).cost
        return bool(self._costs.sum() > (1 + HOT_GAIN) * cheapest) or not self.is_feasible

    def _choose_regions(self, size: int) -> Iterator[Array]:
        """Yield regions around random clusters, or only around broken ones if there are such."""
        k, apart = self.instance.k, self._measure_separation()
        rows = np.bincount(self.labels, minlength=k + 1)[:k]
        is_wanted = self._violations[:k] > 0 if self._violations[:k].any() else np.ones(k, np.bool_)
        left = self.instance.rng.permutation(k)
        while is_wanted[left].any() and len(left) >= min(2, k):
            first = left[is_wanted[left]][0]
            left = left[np.lexsort((apart[first, left], left != first))]
            count = size
            if self._uses_sites(left[:size]):
                count = min(size, max(int(np.searchsorted(np.cumsum(rows[left]), MOST_ROWS)), 4))
            yield np.sort(left[:count])
            left = self.instance.rng.permutation(left[count:])

    def _measure_separation(self) -> Array:
        """Return how far apart (k, k) the clusters are. With travel costs, that is in steps."""
        model, k = self._cost_model, self.instance.k
        if not model.is_table:
            return model.compute_distances(model.centers)
        from scipy.sparse import csgraph

        assert isinstance(self.choice, Sites)
        near = find_least_columns(self.choice.compute_travel(self.instance.items, model), 3)
        uses = np.zeros((k + 1, len(self.choice.places)))
        np.add.at(uses, (self.labels[:, None], near), 1)
        shared = uses[:k] @ uses[:k].T
        return np.asarray(csgraph.shortest_path((shared > 0) * (1 + 1 / (1 + shared))))

    def _uses_sites(self, clusters: Array) -> bool:
        """Return whether centres move among candidates, and not to the means of their rows."""
        is_out = self._costs[np.isin(self.labels, clusters)] >= self._cost_model.penalty
        return isinstance(self.choice, Sites) or bool(is_out.any())

    def _anneal(self, rates: PenaltyRates, job: RegionJob[Array]) -> RegionResult | None:
        k, clusters = self.instance.k, np.append(job.region, self.instance.k)
        owner = self.labels.copy()
        if len(out := np.flatnonzero(owner == k)):
            owner[out] = self._cost_model.compute_travel(self.instance.items[out]).argmin(axis=1)
        rows = np.flatnonzero(np.isin(owner, job.region))
        if len(rows) < 2:
            return None
        items, labels = self.instance.items[rows], np.searchsorted(clusters, self.labels[rows])
        own, is_broken = self.locations[job.region], bool(self._violations[clusters].any())
        travel = self.choice.compute_travel_to(own, items, self._cost_model)
        nearest = travel.min(axis=1)
        usual = nearest[(nearest > 0) & (nearest < self._cost_model.penalty)]
        unit = float(usual.mean()) if len(usual) else 1.0
        capacities = self._capacities.select_clusters(clusters)
        charges = self._cost_model.compute_reassignment_costs(items)[:, clusters] / unit
        subproblem = build_subproblem(
            items, charges, np.empty((0, 0)), capacities, np.zeros(capacities.shape)
        )
        offered = own
        if self._uses_sites(job.region):
            subproblem, offered = self._offer_sites(subproblem, job.region, rows, unit)
        else:
            subproblem = self._follow_means(subproblem, job.region, items, travel / unit)
        sites = np.arange(len(clusters)) % len(own)
        given = subproblem, labels, sites, job.temperatures, job.penalties, job.seed
        run = anneal(
            *given, must_find_feasible=is_broken, repair_sweeps=REPAIR_SWEEPS, usual_rates=rates
        )
        if not (run.fits or is_broken):
            return None
        labels, sites = (run.best, run.best_sites) if run.fits else (run.labels, run.sites)
        return RegionResult(rows, labels, offered[sites[:-1]])

    def _follow_means(
        self, subproblem: Subproblem, region: Array, items: Items, travel: Array
    ) -> Subproblem:
        """Return the subproblem in which free centres are means, in units of a usual square."""
        from scipy.spatial import KDTree

        x, is_free = to_dense(items.x), np.append(region >= self.choice.locked, False)
        offsets = x - x.mean(axis=0)
        weight = items.weight / (items.weight.mean() or 1.0)
        nearest = self.locations[region][travel.argmin(axis=1)]
        usual = float(weight @ np.square(x - nearest).sum(axis=1)) / len(x) or 1.0
        moments = weight[:, None] * np.column_stack([offsets / usual**0.5, np.ones(len(x))])
        squares = weight * np.square(offsets).sum(axis=1) / usual
        fixed = np.pad(travel, ((0, 0), (0, 1)))
        near = KDTree(x).query(x, min(NEIGHBOURS + 1, len(x)))[1][:, 1:]
        return subproblem._replace(
            cost=pad_table(subproblem.cost[:-1] + np.where(is_free, squares[:, None], fixed)),
            has_site=is_free,
            near=np.ascontiguousarray(len(is_free) + near, np.int64),
            moments=pad_table(moments),
        )

    def _offer_sites(
        self, subproblem: Subproblem, region: Array, rows: Array, unit: float
    ) -> tuple[Subproblem, Array]:
        """Return the subproblem in which centres choose among locations, the present ones first."""
        choice, items, own = self.choice, self.instance.items[rows], self.locations[region]
        if isinstance(choice, Sites):
            free = np.setdiff1d(np.arange(len(choice.places)), self.locations)
            if len(free):
                travel = choice.compute_travel_to(free, items, self._cost_model)
                free = free[rank_candidate_sites(travel, self._cost_model.penalty)[:MOST_SITES]]
            offered = np.append(own, free)
            suited = choice.kinds[offered] == choice.kinds[np.append(own, own[0]), None]
        else:
            offered = np.vstack([own, _list_places_between(to_dense(items.x), self._cost_model)])
            suited = np.ones((len(own) + 1, len(offered)), np.bool_)
        is_locked = np.append(region < choice.locked, False)
        suited[is_locked] = np.eye(len(own) + 1, len(offered), dtype=np.bool_)[is_locked]

        travel = choice.compute_travel_to(offered, items, self._cost_model)
        is_out, travel = travel >= self._cost_model.penalty, travel / unit
        apart = measure_row_separation(travel, items.weight)
        if self._cost_model.is_table:  # without a cost, rows are near if the same sites reach them
            shared_sites = (~is_out * 1.0) @ ~is_out.T
            beyond_all = UNREACHED - SHARED_SITE * shared_sites
            apart = np.where(is_out[:, travel.argmin(axis=1)], beyond_all, apart)
        near = list_near_rows(apart)
        if not self.is_feasible:
            longest = travel.max(axis=1, where=~is_out, initial=0)
            penalties = longest + REACH_PENALTY * self._importance[rows]
            travel = np.where(is_out, penalties[:, None], travel)
        subproblem = subproblem._replace(
            travel=pad_table(travel),
            unsuited=np.where(suited, 0, FORBIDDEN),
            has_site=np.arange(len(own) + 1) < len(own),
            near=np.ascontiguousarray(len(own) + 1 + near, np.int64),
        )
        return subproblem, offered

    def _adopt(self, region: Array, found: RegionResult) -> None:
        """Adopt each component of changed clusters that is nearer to feasible, or else cheaper."""
        rows, clusters, count = found.rows, np.append(region, self.instance.k), len(region)
        old = np.searchsorted(clusters, self.labels[rows])
        capacities = self._capacities.select_clusters(clusters)
        locations, costs = self._evaluate(region, found, capacities)
        tied = None
        if locations.ndim == 1:  # a site that changes hands ties two clusters together
            giver, taker = np.nonzero(self.locations[region, None] == locations)
            tied = giver, taker
        of_cluster, of_row = find_changed_components(old, found.labels, count, tied)
        before, after = (
            np.bincount(of_cluster, self._measure_violations(capacities, rows, *state))
            for state in ((old, self._costs[rows]), (found.labels, costs))
        )
        extra = np.bincount(of_row, costs - self._costs[rows], len(before))
        is_better = mark_improvements(before, after, extra)
        for component in np.flatnonzero(is_better):
            trial, is_in = self.locations.copy(), of_cluster[:count] == component
            trial[region[is_in]] = locations[is_in]
            if trial.ndim > 1 or len(np.unique(trial)) == len(trial):
                changed = of_row == component
                self.locations[:] = trial
                self.labels[rows[changed]] = clusters[found.labels[changed]]
                self._costs[rows[changed]] = costs[changed]

    def _evaluate(
        self, region: Array, found: RegionResult, capacities: Capacities
    ) -> tuple[Array, Array]:
        """Return a region's locations, with free ones at their best, and the costs of its rows."""
        items, locations = self.instance.items[found.rows], found.locations
        labels, is_served = found.labels, found.labels < len(region)
        if isinstance(self.choice, FreeCenters):
            own = replace(self.choice, fixed=locations[region < self.choice.locked])
            assignment = AssignmentProblem(items, self._cost_model, capacities)
            locations = own.recenter(locations, assignment, Flow.from_labels(items, labels))
        rows, clusters = np.arange(len(items)), np.append(region, self.instance.k)
        travel = self.choice.compute_travel_to(locations, items, self._cost_model)
        charges = self._cost_model.compute_reassignment_costs(items)[rows, clusters[labels]]
        return locations, charges + np.where(is_served, travel[rows, labels * is_served], 0)

    def _measure_violations(
        self, capacities: Capacities, rows: Array, labels: Array, costs: Array
    ) -> Array:
        """Return, for each cluster, the usual rows beyond its limits, and those out of reach."""
        sizes = self.instance.items[rows].compute_sizes(labels, capacities.shape)
        is_out = costs >= self._cost_model.penalty
        out_of_reach = np.bincount(labels, is_out * self._importance[rows], len(sizes))
        return np.asarray(capacities.measure_violation_in_rows(sizes).sum(axis=1) + out_of_reach)


def _list_places_between(x: Array, cost_model: CostModel) -> Array:
    """Return up to MOST_SITES places for a centre: midpoints of rows that one could just reach."""
    apart = cost_model.with_centers(x).compute_distances(x)
    one, other = np.nonzero(np.triu(apart <= 2 * cost_model.max_distance))
    kept = np.linspace(0, len(one) - 1, min(len(one), MOST_SITES)).astype(np.intp)
    return cost_model.space.project((x[one[kept]] + x[other[kept]]) / 2)
