"""This module finds whole labels for unequal demands. That is NP-hard, so it tries several ways."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from capclust._problem.infeasibility import list_limit_changes, make_infeasibility_error
from capclust._problem.limits import Limits
from capclust._solve.packing.annealing import PackingSettings, anneal
from capclust._solve.packing.bin_packing import MOST_FOR_BEST_FIT, pack_best_fit, pack_worst_fit
from capclust._solve.packing.feasibility import (
    compute_label_cost,
    compute_sizes,
    find_worst_violation,
    fits,
)
from capclust._solve.packing.number_partitioning import partition_evenly
from capclust._solve.packing.pair_repair import repair_by_pairs
from capclust._solve.transport.assignment import FINE, Assignment, solve_assignment
from capclust._solve.transport.basis import make_basic
from capclust._support.arrays import Array
from capclust._support.watch import is_out_of_time, must_give_up

# Each dive rounds the largest third of the split points, so after DIVES hardly any are left.
DIVES, DIVE_PARTS, DIVE_TOLERANCE = 12, 3, 1e-6
# Up to this many points × clusters, CP-SAT is quick enough to run even when the labels fit.
TINY = 200
# Ever wider and hotter, and so ever less local.
ATTEMPTS = PackingSettings(5, 0.3), PackingSettings(12, 1.0), PackingSettings(32, 3.0)
# Labels from bin packing lie far from good ones, so their lists are made anew for each of a few
# short runs.
BIN_PACKING_RUNS, BIN_PACKING_STEP_SHARE, BIN_PACKING_SETTINGS = 8, 1 / 4, PackingSettings(12)


def pack(relaxed: Assignment, steps: float, rng: np.random.Generator, complete: bool) -> Array:
    """Return labels within the limits, at a cost near that of the split assignment `relaxed`.

    `complete` says that each point is one row, so that a proof about them is one about the data.
    """

    def rank(labels: Array) -> tuple[float, float]:
        return find_worst_violation(relaxed, labels), compute_label_cost(relaxed, labels)

    best, prices = _dive(relaxed)
    if fits(relaxed, best) and compute_label_cost(relaxed, best) <= relaxed.cost * (1 + FINE):
        return best
    for attempt in _attempt_repairs(replace(relaxed, prices=prices), best, steps, rng):
        best = min(best, attempt, key=rank)
        if fits(relaxed, best):
            break

    found, impossible = [best], False
    is_tiny = len(relaxed.points) * relaxed.limits.k <= TINY
    if (is_tiny and not is_out_of_time()) or not (fits(relaxed, best) or must_give_up()):
        # This is slow to import, and seldom needed.
        from capclust._solve.packing.cpsat import improve_with_cp_sat

        solved, impossible = improve_with_cp_sat(relaxed, best)
        found.append(solved)
    result = min(found, key=rank)
    if not fits(relaxed, result):
        changes = list_limit_changes(relaxed.limits, compute_sizes(relaxed, best))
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
        arcs, demand = current.list_arcs_with_choices(), current.points.demand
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
        current = make_basic(
            solve_assignment(rest, relaxed.costs, room, current.prices, DIVE_TOLERANCE)
        )
        labels[free] = current.labels
    return labels, current.prices


def _attempt_repairs(
    relaxed: Assignment, labels: Array, steps: float, rng: np.random.Generator
) -> Iterator[Array]:
    """Yield the labels after each of several repairs, which are less and less local."""
    for settings in ATTEMPTS:
        labels = anneal(relaxed, labels, steps, rng, settings)
        yield labels
        labels = repair_by_pairs(relaxed, labels)
        yield labels
        if must_give_up():
            break
    for packed in _pack_by_demand(relaxed):
        if fits(relaxed, packed):
            for _ in range(BIN_PACKING_RUNS):
                packed = anneal(
                    relaxed, packed, steps * BIN_PACKING_STEP_SHARE, rng, BIN_PACKING_SETTINGS
                )
        yield packed


def _pack_by_demand(relaxed: Assignment) -> Iterator[Array]:
    demand, limits = relaxed.points.demand, relaxed.limits
    labels = pack_worst_fit(demand, limits)
    yield partition_evenly(demand, limits) if limits.alike and not fits(relaxed, labels) else labels
    if len(demand) * limits.k < MOST_FOR_BEST_FIT:
        yield pack_best_fit(demand, limits)
