"""This module finds centres for wide points in hundreds or thousands of clusters, as an index of
vectors needs.

Here one scan of the points takes longer than all else, and one start is as good as another. So
there is a single run of Lloyd's iteration, on growing samples, at one scan for a few rounds. Its
sizes are only about right (`transport/wide/tuning.py`), and just the last assignment is exact.
"""

from typing import NamedTuple

import numpy as np

from capclust._problem.costs import Costs
from capclust._problem.limits import Limits
from capclust._solve.centers.allocation import move_to_means, reallocate_centers, seed_by_groups
from capclust._solve.centers.lloyd import OVERSHOOT, Start, recenter
from capclust._solve.effort import Effort
from capclust._solve.points import Points
from capclust._solve.transport.assignment import Assignment, solve_assignment, suits_pairwise
from capclust._solve.transport.candidates import make_label_arcs
from capclust._solve.transport.samples import SampleLevel, iterate_samples
from capclust._solve.transport.wide.center_groups import group_centers
from capclust._solve.transport.wide.routing import UNSETTLED
from capclust._solve.transport.wide.shortlists import Shortlists, make_shortlists, recost_shortlists
from capclust._solve.transport.wide.tuning import tune_prices
from capclust._support.arrays import Array, squared_norms
from capclust._support.watch import is_out_of_time, report_status

# The mean of m points adds about 1 / m to the cost. So the rounds are shared among the samples with
# fewer points to a cluster than this, and the first larger one gets a single round.
ENOUGH_PER_CLUSTER = 1000
# A sample of up to this share of the points is so cheap beside them that it gets twice the rounds.
CHEAP_SHARE = 1 / 8
# A scan's lists serve so many rounds, while the prices find all that they need in them.
ROUNDS_PER_SCAN = 3
# If exact sizes cost this much more than the last round's did, the centres do not suit them yet.
MOST_EXACT_COST_RISE, LEAST_GAIN = 0.05, 1e-3
# Some points gain by any move of their centre. Up to this share of a usual cost, that is harmless.
USUAL_GAIN = 0.5
# Centres are allocated anew, once on each sample, if groups of centres hold so many of them on
# average. One that holds more than this share is no natural group, and cutting it would undo the
# rounds.
PER_GROUP, LARGEST_GROUP = 2, 1 / 8


class _RoundResult(NamedTuple):
    """Centres and prices for the next round, and this one's cost for each unit of weight.

    Centres were last allocated to groups on a sample of `allocated_on` points. The next round costs
    these `lists` again, or else scans the points.
    """

    start: Start
    bands: Array | None = None
    mean_cost: float = np.inf
    allocated_on: int = 0
    lists: Shortlists | None = None


def find_index_centers(
    points: Points, limits: Limits, effort: Effort, rng: np.random.Generator, init: Costs | None
) -> Assignment | None:
    """Return the solution, or None if the points lie in groups so far apart that it would be
    poor.
    """
    k, levels = limits.k, []
    for level in iterate_samples(points, limits, rng):
        levels.append(level)
        if len(level.points) >= ENOUGH_PER_CLUSTER * k:
            break
    if init is not None:  # the noise of a small sample would carry them away
        levels = levels[-1:]
    last = _RoundResult(Start(init or seed_by_groups(levels[0].points, k, rng), np.zeros(k)))
    if suits_pairwise(points, last.start.costs, k):
        return None
    shared = sum(len(level.points) < ENOUGH_PER_CLUSTER * k for level in levels)
    for number in range(len(levels)):
        level = levels.pop(0)  # its sample is not held beyond its rounds
        rounds = (effort.partition_rounds + shared - 1 - number) // shared if number < shared else 1
        if number < shared and len(level.points) <= CHEAP_SHARE * len(points):
            rounds *= 2
        for turn in range(max(rounds, 1)):
            if not is_out_of_time():
                report_status(
                    f"round {turn + 1} on {len(level.points):,} of {len(points):,} points"
                )
                last = _run_round(level, last, turn, rounds, rng)
    del level
    report_status("exact sizes")
    costs, prices = last.start
    found = solve_assignment(points, costs, limits, prices, effort.partition_gap)
    expected = last.mean_cost * points.weight.sum()
    for _ in range(
        effort.exact_rounds if found.cost > (1 + MOST_EXACT_COST_RISE) * expected else 0
    ):
        if is_out_of_time():
            break
        moved, own = recenter(found), found.arcs.cost[found.arcs.find_largest()]
        prices = found.prices + _compute_surcharges(points, found.labels, own, found.costs, moved)
        before, found = found.cost, solve_assignment(points, moved, limits, prices)
        if found.cost > (1 - LEAST_GAIN) * before:
            break
    return found


def _run_round(
    level: SampleLevel, last: _RoundResult, turn: int, rounds: int, rng: np.random.Generator
) -> _RoundResult:
    (points, limits), (costs, prices) = level, last.start
    if last.lists is None:
        lists = make_shortlists(points, costs, limits.clip_prices(prices))
    else:
        lists = recost_shortlists(points, costs, limits.clip_prices(prices), last.lists)
    found = tune_prices(points, lists, limits, last.bands)
    place = (lists.lists.sink == found.labels[:, None]).argmax(axis=1)
    own = lists.lists.cost[np.arange(len(points)), place]
    mean_cost, moved = (
        own @ points.mass / points.weight.sum(),
        move_to_means(points, costs, found.labels),
    )
    if 0 < turn < rounds - 1:
        step = OVERSHOOT * (moved.centers - costs.centers)
        moved = costs.with_centers(costs.space.project(costs.centers + step))
    if last.allocated_on < len(points):
        groups = group_centers(points, costs, lists)
        sizes = np.bincount(groups)
        if sizes.mean() > PER_GROUP and sizes.max() <= LARGEST_GROUP * limits.k:
            start = reallocate_centers(
                points, Start(moved, found.prices), found.labels, groups, rng
            )
            return _RoundResult(start, found.bands, mean_cost, len(points))
    prices = found.prices + _compute_surcharges(points, found.labels, own, costs, moved)
    is_scan_due = (
        (turn + 1) % ROUNDS_PER_SCAN == 0 or turn + 1 >= rounds or found.unsettled > UNSETTLED
    )
    return _RoundResult(
        Start(moved, prices),
        found.bands,
        mean_cost,
        last.allocated_on,
        None if is_scan_due else lists,
    )


def _compute_surcharges(
    points: Points, labels: Array, own: Array, before: Costs, after: Costs
) -> Array:
    """Return what to add to the prices of centres that have come much nearer to many points.

    At its old price, such a centre would fill every shortlist, and the lists would show no way out.
    Those points may be all, if it went towards their middle; or a blob from which it has a few.
    """
    middle = before.centers.mean(axis=0)
    old, new = (one.space.to_cost(squared_norms(one.centers - middle)) for one in (before, after))
    to_all = (old - new - np.median(old - new)) * points.weight.sum() / points.mass.sum()
    to_few = np.zeros(before.k)
    np.maximum.at(to_few, labels, own - make_label_arcs(points, after, labels).cost)
    return np.maximum(np.maximum(to_all, to_few - USUAL_GAIN * np.median(own)), 0)
