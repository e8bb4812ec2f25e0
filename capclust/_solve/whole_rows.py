"""This module makes a split assignment whole.

It decides when to pack, polish and search by regions.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from capclust._problem.costs import Costs
from capclust._problem.limits import Totals
from capclust._problem.problem import Problem
from capclust._solve.centers import enumeration
from capclust._solve.centers.polish import LabelledCenters, center_labels, polish
from capclust._solve.centers.regions import LEAST_SWEEPS, reoptimize_regions
from capclust._solve.effort import FEW_ROWS, get_effort
from capclust._solve.flow import Flow
from capclust._solve.packing.bundles import bundle_rows, round_to_rows
from capclust._solve.packing.feasibility import fits
from capclust._solve.packing.rounding import pack
from capclust._solve.packing.set_partitioning import MOST_ROWS, solve_set_partitioning
from capclust._solve.points import Points
from capclust._solve.transport.assignment import FINE, Assignment, solve_assignment
from capclust._solve.transport.basis import make_basic
from capclust._solve.transport.candidates import list_nearest_arcs
from capclust._support.arrays import Array

# Beyond so many rows to a cluster, the search with split rows does as well as that by regions. With
# equal demands and free centres it does from FEW_ROWS on, but a small problem is cheap to try.
MOST_PER_CLUSTER, MOST_PER_MEDOID, SMALL_PROBLEM = 32, 200, 300
# Whole labels within this share of the bound leave nothing that a search by regions should look
# for.
NEAR_BOUND = 1e-3
# If they cost this many times the bound, clusters are nearly full, and runs differ far more.
NEARLY_FULL, NEARLY_FULL_FACTOR = 1.05, 6
# Up to TIGHT times the bound, labels are near enough to the best. Free centres and exact packings
# take turns while they gain more than that.
TIGHT, REPARTITIONS = 1.01, 3


@dataclass(frozen=True, eq=False)
class FlowSolution:
    """The best split assignment to some centres; and a `flow` of whole rows, if the points were all
    rows.

    `cost` is that of the whole rows if there are such.
    """

    relaxed: Assignment
    cost: float
    flow: Flow | None = None

    @cached_property
    def lower_bound(self) -> float:
        return min(self.relaxed.lower_bound, self.cost)


@dataclass(frozen=True, eq=False)
class Packer:
    """Makes split assignments of some points whole.

    Each point is `counts` rows. It may be divided among clusters only if it is `divisible`, which
    says that those rows are identical. With `move_centers`, centres follow the whole labels.
    """

    counts: Array
    divisible: Array
    totals: Totals
    problem: Problem
    rng: np.random.Generator
    move_centers: bool = False

    def make_whole(self, relaxed: Assignment) -> FlowSolution:
        """Return whole rows within the limits, or raise `InfeasibleError`."""
        if self.totals.equal_demands:
            relaxed = self._improve_equal_rows(relaxed) if self.move_centers else relaxed
            return FlowSolution(relaxed, relaxed.cost, round_to_rows(relaxed, self.counts))
        steps = get_effort(self.problem).count_packing_steps(self.totals.rows)
        parts, group, count = bundle_rows(relaxed, self.counts, self.divisible)
        complete = bool((count[parts.points.has_demand] == 1).all())
        labels = pack(make_basic(parts), steps, self.rng, complete)
        if self.move_centers:
            found = polish(parts, labels, steps, self.rng, self.problem.medoids)
        else:
            found = LabelledCenters.of(parts.points, parts.costs, labels)
        if self.move_centers or found.cost > parts.cost * (1 + NEAR_BOUND):
            found = self._repartition(parts, self._improve_by_regions(parts, found))
        if self.move_centers:
            found = _assign_demandless_rows(parts.points, found)
            relaxed = _reassign(relaxed, found.costs)
        return FlowSolution(relaxed, found.cost, Flow.of(group, found.labels, count))

    def _repartition(self, parts: Assignment, found: LabelledCenters) -> LabelledCenters:
        """Try set partitioning, which finds packings of nearly full clusters that annealing
        misses.
        """
        count = get_effort(self.problem).columns
        if (
            not count
            or not enumeration.MOST_ROWS * self.move_centers < len(parts.points) <= MOST_ROWS
        ):
            return found
        for _ in range(REPARTITIONS if self.move_centers else 1):
            before = found.cost
            split = solve_assignment(parts.points, found.costs, parts.limits, parts.prices)
            if before <= TIGHT * split.cost:
                break
            labels = solve_set_partitioning(split, found.labels, count)
            if self.move_centers and labels is not found.labels:
                found = center_labels(parts.points, found.costs, labels, self.problem.medoids)
            else:
                found = LabelledCenters.of(parts.points, found.costs, labels)
            if before <= TIGHT * found.cost:
                break
        return found

    def _improve_equal_rows(self, relaxed: Assignment) -> Assignment:
        if not self._may_search_regions(relaxed.points, self.totals.rows, relaxed.limits.k):
            return relaxed
        parts = bundle_rows(relaxed, self.counts, self.divisible)[0]
        if not fits(parts, parts.labels):  # a bundle of identical rows is divided
            return relaxed
        found = self._improve_by_regions(
            parts, LabelledCenters(parts.cost, parts.costs, parts.labels)
        )
        if found.cost >= relaxed.cost * (1 - FINE):
            return relaxed
        return _reassign(relaxed, found.costs)

    def _may_search_regions(self, points: Points, rows: int, k: int) -> bool:
        """Return whether to search by regions.

        From given centres we do not, since that renumbers clusters.
        """
        problem, fixed = self.problem, not self.move_centers
        if problem.init is not None and not fixed:
            return False
        if rows <= enumeration.MOST_ROWS:
            return not points.is_sparse
        affordable = rows * LEAST_SWEEPS <= get_effort(problem).count_region_steps(rows)
        most = MOST_PER_MEDOID if problem.medoids else MOST_PER_CLUSTER
        is_cheap_to_try = rows <= SMALL_PROBLEM and not problem.is_one_of_many
        if self.totals.equal_demands and not problem.medoids and not is_cheap_to_try:
            most = FEW_ROWS
        return affordable and 1 < k <= rows <= most * k and not points.is_sparse

    def _improve_by_regions(self, parts: Assignment, found: LabelledCenters) -> LabelledCenters:
        points, limits, medoids = parts.points, parts.limits, self.problem.medoids
        if not self._may_search_regions(points, len(points), limits.k):
            return found
        if self.move_centers and len(points) <= enumeration.MOST_ROWS:
            return enumeration.find_optimum(points, limits, found.costs, medoids) or found
        factor = NEARLY_FULL_FACTOR if found.cost > NEARLY_FULL * parts.cost else 1
        steps = get_effort(self.problem).count_region_steps(len(points), factor)
        return reoptimize_regions(
            points, limits, found, medoids, not self.move_centers, steps, self.rng
        )


def _reassign(relaxed: Assignment, costs: Costs) -> Assignment:
    """Return the split assignment to other centres, which counts as one more iteration."""
    found = solve_assignment(relaxed.points, costs, relaxed.limits, relaxed.prices)
    return replace(found, iterations=relaxed.iterations + 1)


def _assign_demandless_rows(points: Points, found: LabelledCenters) -> LabelledCenters:
    """Send the rows without demand to their nearest centre, which may have changed."""
    if points.has_demand.all():
        return found
    labels = np.where(points.has_demand, found.labels, list_nearest_arcs(points, found.costs).sink)
    return LabelledCenters.of(points, found.costs, labels)
