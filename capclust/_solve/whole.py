"""From a split assignment to whole rows: when to pack, to polish and to regroup."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from capclust._problem.limits import Totals
from capclust._problem.problem import Problem
from capclust._solve.centers import enumeration
from capclust._solve.centers.polish import LabelledCenters, centered, polish
from capclust._solve.centers.regions import LEAST_SWEEPS, reoptimize_regions
from capclust._solve.effort import FEW_ROWS, effort_of
from capclust._solve.flow import Flow
from capclust._solve.packing.fitting import cost_of_labels, fits
from capclust._solve.packing.rounding import pack
from capclust._solve.packing.set_partitioning import MOST_ROWS, repartitioned
from capclust._solve.packing.shares import bundled, rounded
from capclust._solve.points import Points
from capclust._solve.transport.assignment import FINE, Assignment, solve_assignment
from capclust._solve.transport.basis import basic
from capclust._solve.transport.candidates import labelled, nearest
from capclust._support.arrays import Array

# Beyond so many rows to a cluster, the search with split rows does as well as regrouping. With
# equal demands and free centres it does from FEW_ROWS on, but a small problem is cheap to try.
MOST_PER_CLUSTER, MOST_PER_MEDOID, SMALL_PROBLEM = 32, 200, 300
# Whole labels within this share of the bound leave nothing that regrouping should look for.
NEAR_BOUND = 1e-3
# If they cost this many times the bound, clusters are nearly full, and runs differ far more.
NEARLY_FULL, NEARLY_FULL_FACTOR = 1.05, 6
# Up to TIGHT times the bound, labels are near enough to the best. Free centres and exact packings
# take turns while they gain more than that.
TIGHT, REPARTITIONS = 1.01, 3


@dataclass(frozen=True, eq=False)
class FlowSolution:
    """The best split assignment to some centres; and whole `shares`, if the points were all rows.

    `cost` is that of the shares if there are any.
    """

    relaxed: Assignment
    cost: float
    shares: Flow | None = None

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

    def whole(self, relaxed: Assignment) -> FlowSolution:
        """Raises `InfeasibleError` if the rows were not fitted within the limits."""
        if self.totals.equal_demands:
            relaxed = self._regrouped_equal(relaxed) if self.move_centers else relaxed
            return FlowSolution(relaxed, relaxed.cost, rounded(relaxed, self.counts))
        steps = effort_of(self.problem).steps_for(self.totals.rows)
        parts, group, count = bundled(relaxed, self.counts, self.divisible)
        complete = bool((count[parts.points.priced] == 1).all())
        labels = pack(basic(parts), steps, self.rng, complete)
        if self.move_centers:
            found = polish(parts, labels, steps, self.rng, self.problem.medoids)
        else:
            found = LabelledCenters(cost_of_labels(parts, labels), parts.costs, labels)
        if self.move_centers or found.cost > parts.cost * (1 + NEAR_BOUND):
            found = self._repartitioned(parts, self._regrouped(parts, found))
        if self.move_centers:
            found = _with_idle_rows_nearest(parts.points, found)
            relaxed = solve_assignment(relaxed.points, found.costs, relaxed.limits, relaxed.prices)
        return FlowSolution(relaxed, found.cost, Flow.of(group, found.labels, count))

    def _repartitioned(self, parts: Assignment, found: LabelledCenters) -> LabelledCenters:
        """Where clusters are nearly full, exact methods find packings that annealing misses."""
        count = effort_of(self.problem).columns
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
            labels = repartitioned(split, found.labels, count)
            if self.move_centers and labels is not found.labels:
                found = centered(parts.points, found.costs, labels, self.problem.medoids)
            else:
                found = LabelledCenters(cost_of_labels(split, labels), found.costs, labels)
            if before <= TIGHT * found.cost:
                break
        return found

    def _regrouped_equal(self, relaxed: Assignment) -> Assignment:
        if not self._may_regroup(relaxed.points, self.totals.rows, relaxed.limits.k):
            return relaxed
        parts = bundled(relaxed, self.counts, self.divisible)[0]
        if not fits(parts, parts.labels):  # a bundle of identical rows is divided
            return relaxed
        found = self._regrouped(parts, LabelledCenters(parts.cost, parts.costs, parts.labels))
        if found.cost >= relaxed.cost * (1 - FINE):
            return relaxed
        return solve_assignment(relaxed.points, found.costs, relaxed.limits, relaxed.prices)

    def _may_regroup(self, points: Points, rows: int, k: int) -> bool:
        """Centres to start from are not regrouped, since clusters would lose their numbers."""
        problem, fixed = self.problem, not self.move_centers
        if problem.init is not None and not fixed:
            return False
        if rows <= enumeration.MOST_ROWS:
            return not points.is_sparse
        affordable = rows * LEAST_SWEEPS <= effort_of(problem).regrouping_for(rows)
        most = MOST_PER_MEDOID if problem.medoids else MOST_PER_CLUSTER
        if self.totals.equal_demands and not problem.medoids and rows > SMALL_PROBLEM:
            most = FEW_ROWS
        return affordable and 1 < k <= rows <= most * k and not points.is_sparse

    def _regrouped(self, parts: Assignment, found: LabelledCenters) -> LabelledCenters:
        points, limits, medoids = parts.points, parts.limits, self.problem.medoids
        if not self._may_regroup(points, len(points), limits.k):
            return found
        if self.move_centers and len(points) <= enumeration.MOST_ROWS:
            return enumeration.optimum(points, limits, found.costs, medoids) or found
        factor = NEARLY_FULL_FACTOR if found.cost > NEARLY_FULL * parts.cost else 1
        steps = effort_of(self.problem).regrouping_for(len(points), factor)
        return reoptimize_regions(
            points, limits, found, medoids, not self.move_centers, steps, self.rng
        )


def _with_idle_rows_nearest(points: Points, found: LabelledCenters) -> LabelledCenters:
    """Rows without demand belong at their nearest centre, which may have changed."""
    if points.priced.all():
        return found
    labels = np.where(points.priced, found.labels, nearest(points, found.costs).sink)
    return LabelledCenters(labelled(points, found.costs, labels).total_cost, found.costs, labels)
