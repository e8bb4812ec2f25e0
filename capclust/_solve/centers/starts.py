"""How many starts to make, and of which kind of seeds."""

import numpy as np

from capclust._problem.costs import Costs
from capclust._solve.centers.lloyd import Start
from capclust._solve.centers.seeding import GREEDY_UP_TO, balanced_seeds, spread_seeds
from capclust._solve.effort import Effort, work_of
from capclust._solve.transport.candidates import nearest
from capclust._solve.transport.samples import Level
from capclust._support.arrays import Array

# What a start on the first sample takes, for budgeting.
TYPICAL_ITERATIONS = 15
# Limits are tight if maxima add up to less than this share of all demand, or the minima to more.
TIGHT_MAXIMA, TIGHT_MINIMA = 1.5, 0.7
# Spread seeds find natural clusters, but under tight limits they are slow to balance. There they
# make one start in SPREAD_EVERY; under loose limits, all but one in BALANCED_EVERY.
SPREAD_EVERY, BALANCED_EVERY = 8, 3
# The first start may be the only one. It drops spread seeds if this share of the demand must move.
MOST_MISFIT = 0.15


def first_starts(level: Level, effort: Effort, rng: np.random.Generator) -> list[Start]:
    points, limits = level
    k = limits.k
    afforded = 1 + int(effort.start_work / work_of(points, k) / TYPICAL_ITERATIONS)
    count = 1 if k == 1 else min(effort.starts, afforded)
    return [Start(_seeded(level, number, rng), np.zeros(k)) for number in range(count)]


def _seeded(level: Level, number: int, rng: np.random.Generator) -> Costs:
    points, limits = level
    k, total = limits.k, points.total
    tight = limits.high.sum() <= TIGHT_MAXIMA * total or limits.low.sum() >= TIGHT_MINIMA * total
    if tight:
        spread = number % SPREAD_EVERY == 0 and len(points) * k < GREEDY_UP_TO
    else:
        spread = (number + 1) % BALANCED_EVERY != 0
    costs = spread_seeds(points, k, rng) if spread else balanced_seeds(points, k, rng)
    if tight and spread and number == 0 and _misfit(level, costs) > MOST_MISFIT:
        costs = balanced_seeds(points, k, rng)
    if limits.alike:
        return costs
    # Which centre should have which limits is part of the search: every other start guesses.
    return _matched(level, costs) if number % 2 == 0 else costs.of_clusters(rng.permutation(k))


def _natural_sizes(level: Level, costs: Costs) -> Array:
    return np.bincount(nearest(level.points, costs).sink, level.points.demand, costs.k)


def _misfit(level: Level, costs: Costs) -> float:
    """About the share of the demand that cannot stay with its nearest centre."""
    sizes = _natural_sizes(level, _matched(level, costs))
    return float(level.limits.violation(sizes).sum() / 2 / (level.points.total or 1.0))


def _matched(level: Level, costs: Costs) -> Costs:
    """Give the roomiest limits to the centres that most demand is nearest to."""
    points, limits = level
    by_size = np.argsort(_natural_sizes(level, costs), kind="stable")
    by_room = np.argsort(limits.low + np.minimum(limits.high, points.total), kind="stable")
    return costs.of_clusters(by_size[np.argsort(by_room)])
