"""Whole labels for points of unequal demand. This is NP-hard, so several ways are tried in turn."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from capclust._problem.infeasibility import list_limit_changes, make_infeasibility_error
from capclust._problem.limits import Limits
from capclust._solve.packing.annealing import PackingSettings, anneal
from capclust._solve.packing.bin_packing import MOST_FOR_BEST_FIT, best_fit, worst_fit
from capclust._solve.packing.evening import evened
from capclust._solve.packing.fitting import cost_of_labels, fits, sizes_of, worst_violation
from capclust._solve.packing.pair_repair import repair_by_pairs
from capclust._solve.transport.assignment import FINE, Assignment, solve_assignment
from capclust._solve.transport.basis import basic
from capclust._support.arrays import Array

# Each dive rounds the largest third of the split points, so after DIVES hardly any are left.
DIVES, DIVE_PARTS, DIVE_TOLERANCE = 12, 3, 1e-6
# Up to this many points × clusters, CP-SAT is quick enough to run even when the labels fit.
TINY = 200
# Ever wider and hotter, and so ever less local.
ATTEMPTS = PackingSettings(5, 0.3), PackingSettings(12, 1.0), PackingSettings(32, 3.0)
# Blind labels lie far from good ones, so their lists are made anew for each of a few short runs.
BLIND_RUNS, BLIND_STEP_SHARE, BLIND_SETTINGS = 8, 1 / 4, PackingSettings(12)


def pack(relaxed: Assignment, steps: float, rng: np.random.Generator, complete: bool) -> Array:
    """Labels within the limits, at a cost near that of the split assignment `relaxed`.

    `complete` says that each point is one row, so that a proof about them is one about the data.
    """

    def merit(labels: Array) -> tuple[float, float]:
        return worst_violation(relaxed, labels), cost_of_labels(relaxed, labels)

    best, prices = _dive(relaxed)
    if fits(relaxed, best) and cost_of_labels(relaxed, best) <= relaxed.cost * (1 + FINE):
        return best
    for attempt in _attempts(replace(relaxed, prices=prices), best, steps, rng):
        best = min(best, attempt, key=merit)
        if fits(relaxed, best):
            break

    found, impossible = [best], False
    if not fits(relaxed, best) or len(relaxed.points) * relaxed.limits.k <= TINY:
        from capclust._solve.packing.cpsat import improved  # slow to import, and seldom needed

        solved, impossible = improved(relaxed, best)
        found.append(solved)
    result = min(found, key=merit)
    if not fits(relaxed, result):
        changes = list_limit_changes(relaxed.limits, sizes_of(relaxed, best))
        raise make_infeasibility_error(relaxed.limits.k, changes, proven=impossible and complete)
    return result


def _dive(relaxed: Assignment) -> tuple[Array, Array]:
    """Round the largest split points, let the other points make up for it, and repeat.

    Returns labels that may break the limits, and the last prices.
    """
    points = relaxed.points
    low, high = relaxed.limits.low.copy(), relaxed.limits.high.copy()
    labels, current = relaxed.labels, relaxed
    free = np.arange(len(points))
    for _ in range(DIVES):
        arcs, demand = current.with_choices(), current.points.demand
        split = np.flatnonzero(np.bincount(arcs.point, arcs.flow > 0) > 1)
        split = split[np.argsort(-demand[split], kind="stable")]
        split = split[: -(-len(split) // DIVE_PARTS)]
        for i in split:
            own = np.arange(arcs.start[i], arcs.start[i + 1])
            has_room = high[arcs.sink[own]] >= demand[i]
            cluster = arcs.sink[own[np.lexsort((arcs.flow[own], has_room))[-1]]]
            labels[free[i]] = cluster
            low[cluster] = max(low[cluster] - demand[i], 0)
            high[cluster] -= demand[i]
        free = np.delete(free, split)
        solvable = high.min() >= 0 and low.sum() <= points.demand[free].sum() <= high.sum()
        if not len(split) or not len(free) or not solvable:
            break
        rest, room = points.take(free), Limits(low.copy(), high.copy())
        current = basic(solve_assignment(rest, relaxed.costs, room, current.prices, DIVE_TOLERANCE))
        labels[free] = current.labels
    return labels, current.prices


def _attempts(
    relaxed: Assignment, labels: Array, steps: float, rng: np.random.Generator
) -> Iterator[Array]:
    """Ever less local ways to mend the labels."""
    for settings in ATTEMPTS:
        labels = anneal(relaxed, labels, steps, rng, settings)
        yield labels
        labels = repair_by_pairs(relaxed, labels)
        yield labels
    for blind in _blind_labels(relaxed):
        if fits(relaxed, blind):
            for _ in range(BLIND_RUNS):
                blind = anneal(relaxed, blind, steps * BLIND_STEP_SHARE, rng, BLIND_SETTINGS)
        yield blind


def _blind_labels(relaxed: Assignment) -> Iterator[Array]:
    demand, limits = relaxed.points.demand, relaxed.limits
    labels = worst_fit(demand, limits)
    yield evened(demand, limits) if limits.alike and not fits(relaxed, labels) else labels
    if len(demand) * limits.k < MOST_FOR_BEST_FIT:
        yield best_fit(demand, limits)
