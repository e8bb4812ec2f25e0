"""Finding centres: several starts on a small sample, thinned out as the sample grows."""

from functools import partial

import numpy as np

from capclust._problem.limits import Limits
from capclust._solve.centers.lloyd import descend, recentered
from capclust._solve.centers.relocation import relocate
from capclust._solve.centers.seeding import seeds
from capclust._solve.effort import Effort, work_of
from capclust._solve.points import Points
from capclust._solve.transport.assignment import Assignment
from capclust._solve.transport.candidates import cheapest
from capclust._solve.transport.samples import growing_samples
from capclust._support.arrays import Array
from capclust._support.threads import in_threads

Start = tuple[Array, Array]  # centres and prices

TYPICAL_ITERATIONS = 15
# Relocation runs on the first sample with this many points to a cluster.
RELOCATE_AT = 600


def find_centers(
    points: Points,
    limits: Limits,
    effort: Effort,
    rng: np.random.Generator,
    medoids: bool = False,
    init: Array | None = None,
) -> Assignment:
    """Centres of low capacitated cost, and the best split assignment of all points to them.

    From `init` there is one start and no relocation, so that each cluster keeps its number.
    """
    k = limits.k
    starts: list[Start] = [] if init is None else [(init, np.zeros(k))]
    levels = list(growing_samples(points, limits, rng))
    if init is not None:
        # The noise of a small sample would carry the centres away from where they were.
        levels = [level for level in levels[:-1] if len(level[0]) >= 1000 * k] + levels[-1:]
    relocating = init is None and effort.relocation_work > 0 and k > 1
    for sample, share in levels:
        if not starts:
            starts = _starts(sample, share, effort, rng)
        run = partial(_run, sample, share, effort, len(starts), sample is points)
        # On a small sample, threads only queue for the interpreter.
        mapped = in_threads if len(sample) * k >= 50_000 else map
        found = sorted(mapped(run, starts), key=lambda assignment: assignment.cost)
        if relocating and (sample is points or len(sample) >= RELOCATE_AT * k):
            best = _on_rows(found[0]) if medoids else found[0]
            found, relocating = [relocate(best, effort.relocation_work, rng, medoids)], False
        if sample is not points:
            starts = [(recentered(one), one.prices) for one in found[: -(-len(found) // 4)]]
    if len(starts) > 1:
        found[0] = _run(points, limits, effort, 1, True, (found[0].centers, found[0].prices))
    if medoids:
        return min((_on_rows(one) for one in found[:4]), key=lambda assignment: assignment.cost)
    return found[0]


def _run(
    sample: Points, limits: Limits, effort: Effort, rivals: int, last: bool, start: Start
) -> Assignment:
    per_cluster, work = len(sample) / limits.k, work_of(sample, limits.k)
    # Larger samples start closer to their optimum, and each step there gains less.
    due = effort.patience * 1000 / max(per_cluster, 25) ** 0.85 / (1 + sample.x.shape[1] / 16)
    afforded = effort.level_work / work / rivals
    iterations = int(min(max(due, afforded), 300))
    tolerance = (
        1e-9
        if last and rivals == 1 and afforded > 20
        else max(0.02 / max(per_cluster, 25), 1e-4) / effort.patience
    )
    return descend(sample, limits, *start, iterations, tolerance)


def _on_rows(assignment: Assignment) -> Assignment:
    """The nearby solution whose centres are points."""
    centers = recentered(assignment, medoids=True)
    return descend(
        assignment.points, assignment.limits, centers, assignment.prices, 20, 1e-6, medoids=True
    )


def _starts(
    sample: Points, limits: Limits, effort: Effort, rng: np.random.Generator
) -> list[Start]:
    k = limits.k
    count = int(effort.start_work / work_of(sample, k) / TYPICAL_ITERATIONS)
    count = 1 if k == 1 else max(1, min(effort.starts, count + 1))
    tight = limits.high.sum() <= 1.5 * sample.total or limits.low.sum() >= 0.7 * sample.total
    starts = []
    for number in range(count):
        # Spread seeds find natural clusters, but under tight limits they are slow to balance.
        spread = number % 8 == 0 and len(sample) * k < 1 << 26 if tight else number % 3 < 2
        centers = seeds(sample, k, rng, balanced=not spread)
        if tight and spread and number == 0 and _misfit(sample, centers, limits) > 0.15:
            centers = seeds(sample, k, rng, balanced=True)
        if not limits.alike:
            centers = (
                _matched(sample, centers, limits) if number % 2 == 0 else rng.permutation(centers)
            )
        starts.append((centers, np.zeros(k)))
    return starts


def _natural_sizes(sample: Points, centers: Array) -> Array:
    nearest = cheapest(sample, centers, np.zeros(len(centers)), 1)[0].sink
    return np.bincount(nearest, sample.demand, len(centers))


def _misfit(sample: Points, centers: Array, limits: Limits) -> float:
    """About the share of the demand that cannot stay with its nearest centre."""
    sizes = _natural_sizes(sample, _matched(sample, centers, limits))
    return float(limits.violation(sizes).sum() / 2 / (sample.total or 1.0))


def _matched(sample: Points, centers: Array, limits: Limits) -> Array:
    """Give the roomiest limits to the centres that most demand is nearest to."""
    by_size = np.argsort(_natural_sizes(sample, centers), kind="stable")
    by_room = np.argsort(limits.low + np.minimum(limits.high, sample.total), kind="stable")
    return centers[by_size[np.argsort(by_room)]]
