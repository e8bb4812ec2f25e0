"""Centres for wide points in hundreds or thousands of clusters, as an index of vectors needs.

Here one reading of the points takes longer than all else, and one start is as good as another. So
there is a single run of Lloyd's iteration, on growing samples, at one reading a round. Its sizes
are only about right (`transport/wide/tuning.py`), and just the last assignment is exact.
"""

from typing import NamedTuple

import numpy as np

from capclust._problem.costs import Costs
from capclust._problem.limits import Limits
from capclust._solve.centers.allotting import allotted_seeds, means, reallotted
from capclust._solve.centers.lloyd import OVERSHOOT, Start, recentered
from capclust._solve.effort import Effort
from capclust._solve.points import Points
from capclust._solve.transport.assignment import Assignment, is_for_pairs, solve_assignment
from capclust._solve.transport.candidates import labelled
from capclust._solve.transport.samples import Level, growing_samples
from capclust._solve.transport.wide.islands import islands_of
from capclust._solve.transport.wide.shortlists import shortlists
from capclust._solve.transport.wide.tuning import tuned
from capclust._support.arrays import Array, squared_norms
from capclust._support.watch import out_of_time, report

# The mean of m points adds about 1 / m to the cost. So the rounds are shared among the samples with
# fewer points to a cluster than this, and the first larger one gets a single round.
ENOUGH_PER_CLUSTER = 1000
# A sample of up to this share of the points is so cheap beside them that it gets twice the rounds.
CHEAP_SHARE = 1 / 8
# If exact sizes cost this much more than the last round's did, the centres do not suit them yet.
SURPRISE, LEAST_GAIN = 0.05, 1e-3
# Some points gain by any move of their centre. Up to this share of a usual cost, that is harmless.
USUAL_GAIN = 0.5
# Centres are allotted anew, once on each sample, if islands hold so many of them on average.
# One that holds more than this share is no natural group, and cutting it would undo the rounds.
PER_ISLAND, LARGEST_ISLAND = 2, 1 / 8


class _Round(NamedTuple):
    """Centres and prices for the next round, and this one's cost for each unit of weight.

    Centres were last allotted to islands on a sample of `allotted_on` points.
    """

    start: Start
    bands: Array | None = None
    mean_cost: float = np.inf
    allotted_on: int = 0


def partition(
    points: Points, limits: Limits, effort: Effort, rng: np.random.Generator, init: Costs | None
) -> Assignment | None:
    """None if the points lie in groups so far apart that only exact rounds suit them."""
    k, levels = limits.k, []
    for level in growing_samples(points, limits, rng):
        levels.append(level)
        if len(level.points) >= ENOUGH_PER_CLUSTER * k:
            break
    if init is not None:  # the noise of a small sample would carry them away
        levels = levels[-1:]
    last = _Round(Start(init or allotted_seeds(levels[0].points, k, rng), np.zeros(k)))
    if is_for_pairs(points, last.start.costs, k):
        return None
    shared = sum(len(level.points) < ENOUGH_PER_CLUSTER * k for level in levels)
    for number in range(len(levels)):
        level = levels.pop(0)  # its sample is not held beyond its rounds
        rounds = (effort.partition_rounds + shared - 1 - number) // shared if number < shared else 1
        if number < shared and len(level.points) <= CHEAP_SHARE * len(points):
            rounds *= 2
        for turn in range(max(rounds, 1)):
            if not out_of_time():
                report(f"round {turn + 1} on {len(level.points):,} of {len(points):,} points")
                last = _round(level, last, turn, rounds, rng)
    del level
    report("exact sizes")
    costs, prices = last.start
    found = solve_assignment(points, costs, limits, prices, effort.partition_gap)
    expected = last.mean_cost * points.weight.sum()
    for _ in range(effort.exact_rounds if found.cost > (1 + SURPRISE) * expected else 0):
        if out_of_time():
            break
        moved, own = recentered(found), found.arcs.cost[found.arcs.largest()]
        prices = found.prices + _surcharges(points, found.labels, own, found.costs, moved)
        before, found = found.cost, solve_assignment(points, moved, limits, prices)
        if found.cost > (1 - LEAST_GAIN) * before:
            break
    return found


def _round(level: Level, last: _Round, turn: int, rounds: int, rng: np.random.Generator) -> _Round:
    (points, limits), (costs, prices) = level, last.start
    read = shortlists(points, costs, limits.admissible(prices))
    found = tuned(points, read, limits, last.bands)
    place = (read.lists.sink == found.labels[:, None]).argmax(axis=1)
    own = read.lists.cost[np.arange(len(points)), place]
    mean_cost, moved = own @ points.mass / points.weight.sum(), means(points, costs, found.labels)
    if 0 < turn < rounds - 1:
        step = OVERSHOOT * (moved.centers - costs.centers)
        moved = costs.with_centers(costs.space.project(costs.centers + step))
    if last.allotted_on < len(points):
        islands = islands_of(points, costs, read)
        sizes = np.bincount(islands)
        if sizes.mean() > PER_ISLAND and sizes.max() <= LARGEST_ISLAND * limits.k:
            start = reallotted(points, Start(moved, found.prices), found.labels, islands, rng)
            return _Round(start, found.bands, mean_cost, len(points))
    prices = found.prices + _surcharges(points, found.labels, own, costs, moved)
    return _Round(Start(moved, prices), found.bands, mean_cost, last.allotted_on)


def _surcharges(points: Points, labels: Array, own: Array, before: Costs, after: Costs) -> Array:
    """What to add to the prices of centres that have come much nearer to many points.

    At its old price, such a centre would fill every shortlist, and the lists would show no way out.
    Those points may be all, if it went towards their middle; or a blob from which it has a few.
    """
    middle = before.centers.mean(axis=0)
    old, new = (one.space.cost(squared_norms(one.centers - middle)) for one in (before, after))
    to_all = (old - new - np.median(old - new)) * points.weight.sum() / points.mass.sum()
    to_few = np.zeros(before.k)
    np.maximum.at(to_few, labels, own - labelled(points, after, labels).cost)
    return np.maximum(np.maximum(to_all, to_few - USUAL_GAIN * np.median(own)), 0)
