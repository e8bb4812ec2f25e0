"""This module finds centres from several starts on a small sample, of which fewer go on to larger
ones.
"""

from dataclasses import replace

import numpy as np

from capclust._problem.costs import Costs
from capclust._problem.limits import Limits
from capclust._solve.centers.lloyd import Start, StoppingRule, recenter, run_lloyd
from capclust._solve.centers.partitions import find_index_centers
from capclust._solve.centers.perturbation import perturb
from capclust._solve.centers.relocation import relocate
from capclust._solve.centers.starts import count_starts, make_starts
from capclust._solve.effort import Effort, estimate_work
from capclust._solve.points import Points
from capclust._solve.transport.assignment import FINE, Assignment, is_index_sized
from capclust._solve.transport.samples import (
    FIRST_PER_CLUSTER,
    GROWTH,
    SampleLevel,
    iterate_samples,
)
from capclust._support.threads import map_in_threads
from capclust._support.watch import is_out_of_time, report_status

# Relocation runs on the first sample with this many points to a cluster. On fewer, it fits noise.
RELOCATE_AT = 90
# Perturbation pays where a point's own pull matters: up to so many points to a cluster and feature.
PERTURB_UP_TO, LEAST_PERTURBATIONS = 30, 8
# Given centres skip samples with fewer points to a cluster, whose noise would carry them away.
LEAST_FOR_INIT = 1000
# Below this many points × clusters, threads only queue for the interpreter.
LEAST_FOR_THREADS = 50_000
# Rounding centres to medoids may reorder the best few solutions.
MEDOID_FINALISTS, ON_MEDOIDS = 4, StoppingRule(20, 1e-6)

# A sample of m points to a cluster gets BASE_ITERATIONS / m^ITERATION_DECAY iterations: some 60 for
# the first, and a third as many for each next, which starts closer to its optimum. They halve at
# HALVING_WIDTH features, where each costs more. Cheap samples get as many more as the effort's work
# affords.
BASE_ITERATIONS, ITERATION_DECAY, HALVING_WIDTH, MOST_ITERATIONS = 1000, 0.85, 16, 300
# Gains below NOISE / m of the cost only fit the sample, and those below LEAST_GAIN do not pay.
NOISE, LEAST_GAIN = 0.02, 1e-4
# The last descent runs to convergence if the effort affords this many iterations.
CONVERGING = 20

# Local optima may be alike from so many features and points to a cluster. The FIRST_STARTS tell
# whether they are, if the effort affords at least FEWEST_TO_JUDGE.
FLAT_WIDTH, FLAT_PER_CLUSTER, FIRST_STARTS, FEWEST_TO_JUDGE = 8, 200, 6, 4
# A descent then gets the usual work for every so many features, up to MOST_WORK times that.
WIDTH_PER_WORK, MOST_WORK = 12, 3


def find_centers(
    points: Points,
    limits: Limits,
    effort: Effort,
    rng: np.random.Generator,
    medoids: bool = False,
    init: Costs | None = None,
) -> Assignment:
    """Return centres of low capacitated cost, and the best split assignment of all points to them.

    From `init` there is one start and no relocation, so that each cluster keeps its number.
    """
    k = limits.k
    if is_index_sized(points, k) and (
        best := find_index_centers(points, limits, effort, rng, init)
    ):
        return _move_to_medoids(best) if medoids else best
    *samples, whole = iterate_samples(points, limits, rng)
    if init is not None:
        samples = [level for level in samples if len(level.points) >= LEAST_FOR_INIT * k]

    starts = [] if init is None else [Start(init, np.zeros(k))]
    may_relocate = init is None and k > 1
    for level in (*samples, whole):
        report_status(
            f"{len(starts) or 'first'} starts on {len(level.points):,} of {len(points):,} points"
        )
        if starts:
            found = _descend_from_each(level, starts, effort, is_last=level is whole)
        else:
            found, effort = _descend_from_seeds(level, whole, effort, rng)
        if level is whole and not found[0].cost and not medoids:
            return found[0]
        is_contested = len(found) > 1
        is_large = level is whole or len(level.points) >= RELOCATE_AT * k
        if may_relocate and effort.relocation_work and is_large:
            best = _move_to_medoids(found[0]) if medoids else found[0]
            found = [relocate(best, effort, rng, medoids)]
            may_relocate = False
        if level is not whole:
            # So each level costs about the same.
            survivors = found[: 1 if is_out_of_time() else -(-len(found) // GROWTH)]
            starts = [Start(recenter(one), one.prices) for one in survivors]

    if is_contested:  # the winner has had only its share of the work
        winner = Start(found[0].costs, found[0].prices)
        found[:1] = _descend_from_each(whole, [winner], effort, is_last=True)
    iterations = int(min(effort.perturbations, effort.perturbation_work / estimate_work(points, k)))
    few = len(points) <= PERTURB_UP_TO * k * points.width
    if init is None and not medoids and few and k > 1 and iterations >= LEAST_PERTURBATIONS:
        report_status("perturbing the labels")
        return perturb(found[0], iterations, rng)
    if medoids:
        return min(map(_move_to_medoids, found[:MEDOID_FINALISTS]), key=lambda one: one.cost)
    return found[0]


def _descend_from_seeds(
    level: SampleLevel, whole: SampleLevel, effort: Effort, rng: np.random.Generator
) -> tuple[list[Assignment], Effort]:
    """Return the results of the starts, cheapest first, and the effort for the rest of the search.

    Large clusters in many dimensions often have local optima of nearly the same cost. If the first
    few starts say so, the work is better spent on descending further than on looking for others.
    """
    count, (points, limits) = count_starts(level, effort), whole

    def descend(numbers: range) -> list[Assignment]:
        starts = make_starts(level, numbers, rng)
        return _descend_from_each(level, starts, effort, level is whole, count)

    may_be_flat = points.width >= FLAT_WIDTH and len(points) >= FLAT_PER_CLUSTER * limits.k
    if not may_be_flat or count < FEWEST_TO_JUDGE:
        return descend(range(count)), effort
    found = descend(range(min(count, FIRST_STARTS)))
    costs = [one.cost for one in found]
    if np.std(costs) < effort.flat_spread * np.mean(costs):
        more_work = effort.level_work * np.clip(points.width / WIDTH_PER_WORK, 1, MOST_WORK)
        return found, replace(effort, relocation_work=0, perturbations=0, level_work=more_work)
    return sorted(found + descend(range(FIRST_STARTS, count)), key=lambda one: one.cost), effort


def _descend_from_each(
    level: SampleLevel, starts: list[Start], effort: Effort, is_last: bool, rivals: int = 0
) -> list[Assignment]:
    """Return the results, cheapest first. The work is shared among `rivals`, or else the starts."""
    (points, limits), rivals = level, rivals or len(starts)
    per_cluster = max(len(points) / limits.k, FIRST_PER_CLUSTER)
    due = (
        effort.patience
        * BASE_ITERATIONS
        / per_cluster**ITERATION_DECAY
        / (1 + points.width / HALVING_WIDTH)
    )
    afforded = effort.level_work / estimate_work(points, limits.k) / rivals
    tolerance = max(NOISE / per_cluster, LEAST_GAIN) / effort.patience
    if is_last and rivals == 1 and afforded > CONVERGING:
        tolerance = FINE
    stop = StoppingRule(int(min(max(due, afforded), MOST_ITERATIONS)), tolerance)

    def run(start: Start) -> Assignment | None:
        is_spare = start is not starts[0]
        return None if is_spare and is_out_of_time() else run_lloyd(points, limits, start, stop)

    threaded = len(points) * limits.k >= LEAST_FOR_THREADS
    found = map_in_threads(run, starts) if threaded else map(run, starts)
    return sorted(filter(None, found), key=lambda one: one.cost)


def _move_to_medoids(assignment: Assignment) -> Assignment:
    """Return the nearby solution whose centres are points."""
    start = Start(recenter(assignment, medoids=True), assignment.prices)
    return run_lloyd(assignment.points, assignment.limits, start, ON_MEDOIDS, medoids=True)
