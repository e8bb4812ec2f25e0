"""This module decides how many starts to make, and with which kind of seeds."""

from itertools import takewhile

import numpy as np

from capclust._problem.costs import Costs
from capclust._problem.limits import Limits
from capclust._problem.pruning import suits_pruning
from capclust._solve.centers.lloyd import Start
from capclust._solve.centers.seeding import (
    GREEDY_UP_TO,
    move_seeds_to_points,
    seed_by_bisection,
    seed_by_kmeans_plus_plus,
)
from capclust._solve.effort import Effort, estimate_work
from capclust._solve.transport.candidates import list_nearest_arcs
from capclust._solve.transport.samples import SampleLevel
from capclust._support.arrays import Array, to_dense
from capclust._support.watch import is_out_of_time

# What a start on the first sample takes, for budgeting.
TYPICAL_ITERATIONS = 15
# Limits are tight if maxima add up to less than this share of all demand, or the minima to more.
TIGHT_MAXIMA, TIGHT_MINIMA = 1.5, 0.7
# Spread seeds find natural clusters, but under tight limits they are slow to balance. There they
# make one start in SPREAD_EVERY; under loose limits, all but one in BALANCED_EVERY.
SPREAD_EVERY, BALANCED_EVERY = 8, 3
# If more than this share of the demand would have to leave its nearest seed, some seeds move to
# where it is, in up to so many rounds. Sending it across many clusters is what takes longest.
MOST_VIOLATION, MOVING_ROUNDS = 0.05, 8
# The more clusters, the longer that way. So seeds also move if it would fill so many of them.
MOST_VIOLATION_IN_CLUSTERS = 10
# With fewer clusters than this no way is long, and seeds that stay spread find other optima.
LEAST_TO_MOVE = 32
# If this share is then still misplaced, balanced seeds take over: in the first start, which may be
# the only one. From so many clusters on, they do so in any start that stays above MOST_VIOLATION.
HOPELESS_VIOLATION, MANY_CLUSTERS = 0.15, 128


def count_starts(level: SampleLevel, effort: Effort) -> int:
    points, limits = level
    afforded = 1 + int(effort.start_work / estimate_work(points, limits.k) / TYPICAL_ITERATIONS)
    return 1 if limits.k == 1 else min(effort.starts, afforded)


def make_starts(level: SampleLevel, numbers: range, rng: np.random.Generator) -> list[Start]:
    """Return the starts with these numbers, which decide their kind. Start 0 is always made."""
    in_time = takewhile(lambda number: not (number and is_out_of_time()), numbers)
    return [
        Start(_choose_seeds(level, number, rng), np.zeros(level.limits.k)) for number in in_time
    ]


def _choose_seeds(level: SampleLevel, number: int, rng: np.random.Generator) -> Costs:
    points, limits = level
    k, total = limits.k, points.total
    tight = limits.high.sum() <= TIGHT_MAXIMA * total or limits.low.sum() >= TIGHT_MINIMA * total
    if tight:
        spread = number % SPREAD_EVERY == 0 and len(points) * k < GREEDY_UP_TO
    else:
        spread = (number + 1) % BALANCED_EVERY != 0
    if spread:
        costs = seed_by_kmeans_plus_plus(points, k, rng)
        if k >= LEAST_TO_MOVE or number == 0:
            costs = _move_seeds_to_fit(level, costs, rng)
        most = MOST_VIOLATION if k >= MANY_CLUSTERS else np.inf if number else HOPELESS_VIOLATION
        if _measure_violation(limits, _compute_nearest_sizes(level, costs)) <= most * total:
            return costs if limits.alike else _match_limits(level, costs)
    # Which centre should have which limits is part of the search, so each start guesses.
    order = np.arange(k) if limits.alike else rng.permutation(k)
    costs = seed_by_bisection(points, limits.share_out(total)[order], rng)
    if suits_pruning(costs):  # that is, many clusters in a few dimensions
        costs = move_seeds_to_points(costs, points)
    return costs.select_clusters(order.argsort())


def _measure_violation(limits: Limits, sizes: Array) -> float:
    """Return the demand that cannot stay where it is, even if the largest size gets the largest
    limits.
    """
    ranked = np.sort(sizes)
    under, over = np.sort(limits.low) - ranked, ranked - np.sort(limits.high)
    return float(max(under.clip(0).sum(), over.clip(0).sum()))


def _compute_nearest_sizes(level: SampleLevel, costs: Costs) -> Array:
    return np.bincount(list_nearest_arcs(level.points, costs).sink, level.points.demand, costs.k)


def _move_seeds_to_fit(level: SampleLevel, costs: Costs, rng: np.random.Generator) -> Costs:
    """Move seeds that attract too little, or least, into the clusters that have most to give."""
    points, limits = level
    mean = points.total / limits.k
    harmless = min(MOST_VIOLATION * points.total, MOST_VIOLATION_IN_CLUSTERS * mean)
    for _ in range(MOVING_ROUNDS):
        labels = list_nearest_arcs(points, costs, rough=True).sink
        sizes = np.bincount(labels, points.demand, limits.k)
        by_size = np.argsort(sizes, kind="stable")
        violation = _measure_violation(limits, sizes)
        # Half of those that it would take, since neighbours of a seed that leaves gain its points.
        movers = by_size[: int(violation / mean / 2) if violation > harmless else 0]
        spare = np.maximum(1 - mean / np.maximum(sizes, mean), 0)[labels] * points.demand
        if not len(movers) or np.count_nonzero(spare) < len(movers):
            break
        centers = costs.centers.copy()
        centers[movers] = to_dense(
            points.x[rng.choice(len(points), len(movers), False, spare / spare.sum())]
        )
        costs = costs.with_centers(centers)
    return costs


def _match_limits(level: SampleLevel, costs: Costs) -> Costs:
    """Give the roomiest limits to the centres that most demand is nearest to."""
    points, limits = level
    by_size = np.argsort(_compute_nearest_sizes(level, costs), kind="stable")
    by_room = np.argsort(limits.low + np.minimum(limits.high, points.total), kind="stable")
    return costs.select_clusters(by_size[np.argsort(by_room)])
