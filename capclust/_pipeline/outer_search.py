"""The outer search chooses what the user left open: k, or the limits on unequal demands.

A backend only ever gets one k and explicit limits.
"""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from capclust._backends.base import Backend
from capclust._coreset.dataset import Dataset
from capclust._pipeline.room_left import check_room
from capclust._problem.bounds import Bounds
from capclust._problem.capacities import Resources, build_capacities, check_counts, naming_demand
from capclust._problem.infeasibility import UnreachableError
from capclust._problem.limits import (
    DEFAULT_TOLERANCE,
    ROUNDING,
    Limits,
    Totals,
    check_enough_rows,
    check_largest_demand,
    compute_even_limits,
    format_number,
)
from capclust._problem.problem import MAX_CLUSTERS, Problem, check_cluster_count
from capclust._problem.rows import NONE
from capclust._solve.packing.number_partitioning import partition_evenly
from capclust._solve.transport.assignment import FINE
from capclust._support.arrays import Array
from capclust._support.errors import InfeasibleError, InputError
from capclust._support.progress import log
from capclust._support.watch import allowing_failure, is_out_of_time

R = TypeVar("R")

# A failed attempt is costly, so a large k grows by K_STEP of itself at a time. While a radius is
# not met, it grows by RADIUS_STEP, and is then narrowed by bisection.
K_STEP, RADIUS_STEP = 0.02, 0.25
# After a failure, the next attempt gets this share of the time that is left.
SHARE_OF_TIME = 1 / 3
# After one that ran out of time, k changes by at least this share of itself.
LATE_STEP = 0.15
# Beyond this many rows, the smallest count as divisible, and fill whatever room is left.
MOST_PACKED = 200_000


def search(backend: Backend[R]) -> R:
    """Return the backend's attempt for the stated problem, or else the tightest that succeeds."""
    problem, dataset = backend.problem, backend.dataset

    def attempt(k: int, bounds: Bounds) -> R:
        _check_counts(problem, bounds, dataset.resources, k)
        if problem.centers is None and problem.sites is None:
            check_enough_rows(dataset.totals.rows + problem.locked_count, k)
        return backend.attempt(k, bounds)

    if problem.k is None or problem.k_may_change:
        return _search_over_k(backend, lambda k: attempt(k, problem.bounds))
    if (pin := _get_highest_pin(problem, dataset)) >= problem.k:
        raise InputError(
            f"A row is pinned to cluster {pin}, but the {problem.k} clusters are numbered from 0. "
            "Raise k, or change the pin."
        )
    if problem.bounds.is_empty:
        return _search_over_limits(problem, dataset, problem.k, attempt)
    return attempt(problem.k, problem.bounds)


def find_first_k(problem: Problem, resources: Resources) -> int:
    """Return k, or else the first to try. Raise an error if counting shows that none can fit."""
    if problem.k is not None and not problem.k_may_change:
        if not problem.bounds.is_empty:
            _check_counts(problem, problem.bounds, resources, problem.k)
        return problem.k
    if (
        problem.unserved_cost is None
    ):  # no number of clusters makes room for a row that is too large
        for demand, totals in enumerate(resources.demands):
            with naming_demand(resources, demand):
                maxima = problem.bounds.maxima[:, demand]
                check_largest_demand(Limits(np.zeros(len(maxima)), maxima), totals)
    fewest, most = count_clusters(problem, resources)
    return check_cluster_count(_choose_range_of_k(problem, fewest, most)[0])


def _choose_range_of_k(problem: Problem, fewest: int, most: int) -> tuple[int, int]:
    """Return the first k to try, and the last."""
    if problem.k is None:
        return (most, fewest) if problem.wants_most_clusters else (fewest, most)
    first = min(max(problem.k, fewest), most)
    has_ceiling = problem.max_distance is not None or problem.bounds.has_maximum
    needs_more = has_ceiling and problem.unserved_cost is None and first >= problem.k
    return first, most if needs_more else fewest


def _get_highest_pin(problem: Problem, dataset: Dataset) -> int:
    """Return the highest cluster that a row is pinned to. A pin to a site makes that required."""
    return NONE if problem.follows_sites else dataset.census.highest_pin


def make_even_bounds(problem: Problem, dataset: Dataset, k: int) -> Bounds:
    """Return the limits that apply if none are stated: sizes as even as whole rows allow."""
    columns, occupied, demands = [], problem.bounds.occupied, _list_totals(problem, dataset)
    if problem.has_site_bounds:  # these are shares, whose targets depend on the choice of sites
        tolerances = [0.0 if totals.equal_demands else DEFAULT_TOLERANCE for totals in demands]
        return problem.bounds._replace(tolerance=np.array(tolerances))
    for demand, totals in enumerate(demands):
        if totals.equal_demands or problem.bounds.shares is not None:
            tolerance = 0.0 if totals.equal_demands else DEFAULT_TOLERANCE
            limits = problem.bounds.compute_tolerated_limits(tolerance, k, totals)
        else:
            limits = _find_reachable_limits(k, totals, dataset.list_large_demands(demand))
            if occupied is not None:
                limits = Limits(limits.low, limits.high.clip(occupied.sizes[:-1, demand].max()))
        columns.append((limits.low * (problem.unserved_cost is None), limits.high))
    low, high = np.transpose(columns, (1, 2, 0))
    if (low == low[0]).all() and (high == high[0]).all():
        low, high = low[:1], high[:1]
    return Bounds(low, high, np.full(len(columns), np.nan), occupied=occupied)


def _list_totals(problem: Problem, dataset: Dataset) -> list[Totals]:
    """Return the totals of each demand, with any rows that the clusters hold already."""
    demands = enumerate(dataset.resources.demands)
    return [problem.bounds.add_earlier_rows(demand, totals) for demand, totals in demands]


def _check_counts(problem: Problem, bounds: Bounds, resources: Resources, k: int) -> None:
    if bounds.occupied is not None:
        check_room(bounds, resources, k, problem.unserved_cost is not None)
    if problem.has_site_bounds:
        if problem.fixed_count or bounds.shares is not None:
            return
        # No choice of sites does better than if the largest were also the least demanding.
        low, high = np.sort(bounds.minima, axis=0)[:k], np.sort(bounds.maxima, axis=0)[-k:]
        bounds = bounds._replace(low=low, high=high)
    check_counts(build_capacities(bounds, resources, k), problem.unserved_cost is not None)


def count_clusters(problem: Problem, resources: Resources) -> tuple[int, int]:
    """Return the fewest clusters that the maxima might allow, and the most that the minima do."""
    bounds, fewest = problem.bounds, 1
    places = resources.rows if problem.sites is None else len(problem.sites)
    most = available = problem.fixed_count + places
    for demand, totals in enumerate(resources.demands):
        room = Limits(bounds.minima[:, demand], bounds.maxima[:, demand]).round_inward(
            totals.granularity
        )
        if room.high.max() > 0:
            fewest = max(fewest, math.ceil(totals.demand / room.high.max() * (1 - ROUNDING)))
        if room.low.min() > 0:
            least = max(room.low.min(), totals.least_demand)
            most = min(most, math.floor(totals.demand / least * (1 + ROUNDING)))
    # Where rows may stay out, fewer clusters than the maxima ask for will do.
    fewest = min(fewest, available if problem.unserved_cost is None else most)
    if (problem.k is not None or problem.wants_cheapest_k) and problem.unserved_cost is not None:
        fewest = 1
    fewest = max(fewest, problem.locked_count, 1)
    return fewest, max(most, fewest)


def _search_over_k(backend: Backend[R], attempt: Callable[[int], R]) -> R:
    """Return the attempt that fits with the fewest clusters, the most, or the nearest to k."""
    problem, dataset = backend.problem, backend.dataset
    fewest, most = count_clusters(problem, dataset.resources)
    if problem.wants_most_clusters:
        most = min(most, _count_fillable_clusters(problem.bounds, dataset))
        most = backend.count_reachable_clusters(most)
    fewest = max(
        fewest, _get_highest_pin(problem, dataset) + 1, backend.count_needed_clusters(most)
    )
    most = max(most, fewest)
    if problem.wants_cheapest_k:
        found = _try_ranked_counts(backend, attempt, fewest, most)
        if found is not None:
            return found
    first, last = _choose_range_of_k(problem, fewest, most)
    has_radius = problem.max_distance is not None and problem.unserved_cost is None
    try:
        return _find_nearest_k(first, last, attempt, RADIUS_STEP if has_radius else K_STEP)
    except InfeasibleError as error:
        if not _is_final(error) and fewest < most:
            error.proven = False  # not every k was tried
        raise


def _try_ranked_counts(
    backend: Backend[R], attempt: Callable[[int], R], fewest: int, most: int
) -> R | None:
    """Return the cheapest attempt among sites that cost to open, if any succeeds."""
    best, least = None, np.inf
    for k, estimate in backend.rank_cluster_counts(fewest, most):
        if best is not None and (estimate >= least * (1 - FINE) or is_out_of_time()):
            break
        try:
            with allowing_failure():
                found = attempt(k)
        except InfeasibleError as error:
            if _is_final(error):
                raise
            continue
        if (total := backend.compute_total(found)) < least:
            best, least = found, total
    return best


def _count_fillable_clusters(bounds: Bounds, dataset: Dataset) -> int:
    """Return a bound on k by this: what a row has beyond the minimum fills no other cluster."""
    counts = [MAX_CLUSTERS]
    for demand, totals in enumerate(dataset.resources.demands):
        if least := float(bounds.minima[:, demand].min()):
            wasted = np.maximum(dataset.list_large_demands(demand) - least, 0).sum()
            counts.append(int((totals.demand - wasted) / least * (1 + FINE)))
    return min(counts)


def _find_nearest_k(first: int, last: int, attempt: Callable[[int], R], step: float) -> R:
    """Return the result for the k nearest to `first`, to within K_STEP, or raise the last error.

    k moves towards `last` by the share `step` until an attempt succeeds. Bisection then narrows it.
    """
    k, failed, found = _find_any_k(first, last, attempt, step)
    with allowing_failure():
        while abs(k - failed) > 1 + int(K_STEP * max(k, failed)) and not is_out_of_time():
            middle = (k + failed) // 2
            try:
                k, found = middle, attempt(middle)
            except InfeasibleError:
                failed = middle
    return found


def _find_any_k(
    first: int, last: int, attempt: Callable[[int], R], step: float
) -> tuple[int, int, R]:
    """Return the first k that succeeds, the one that failed before it, and the result.

    Each attempt that runs out of time doubles the step, so that there soon is a valid result.
    """
    k = failed = first
    while k != last:
        # The first attempt often succeeds, so it may take all the time.
        with allowing_failure(1 if k == first else SHARE_OF_TIME):
            try:
                return k, failed, attempt(k)
            except InfeasibleError as error:
                if _is_final(error):
                    raise
                log.info("The rows were not fitted into %d clusters; trying another number", k)
            if is_out_of_time():
                step = max(2 * step, LATE_STEP)
        stride = min(1 + int(step * k), abs(last - k))
        failed, k = k, k + (stride if last > k else -stride)
    return k, failed, attempt(k)


def _is_final(error: InfeasibleError) -> bool:
    return isinstance(error, UnreachableError) and error.is_final


def _search_over_limits(
    problem: Problem, dataset: Dataset, k: int, attempt: Callable[[int, Bounds], R]
) -> R:
    """Return the first attempt that succeeds, as even limits widen by 1%, 3%, 7% and so on."""
    demands = _list_totals(problem, dataset)
    uneven = [one for one in demands if not one.equal_demands and one.demand]
    # Within one largest row of the mean for each demand, a greedy packing always succeeds.
    stated = problem.bounds
    parts = np.ones(1) / k if stated.shares is None else stated.compute_targets(k, 1.0)
    largest = max((one.most_demand / one.demand for one in uneven), default=0)
    enough = 2 * len(uneven) * largest / parts.min()
    if uneven and stated.occupied is not None:  # earlier rows may be far less even
        enough += 1
    is_uneven = np.array([one in uneven for one in demands])
    targets = parts[:, None] * [one.demand for one in demands] * is_uneven
    even, widening = make_even_bounds(problem, dataset, k), 0.0
    while True:
        if problem.has_site_bounds:
            bounds = even._replace(tolerance=even.tolerance + widening * is_uneven)
        else:
            room = widening * targets
            bounds = even._replace(low=np.maximum(even.low - room, 0), high=even.high + room)
        try:
            found = attempt(k, bounds)
            break
        except InfeasibleError as error:
            if isinstance(error, UnreachableError) or widening >= enough:
                raise
            widening = 2 * widening + DEFAULT_TOLERANCE
    if stated.shares is None:
        _note_wide_limits(problem, dataset, k, bounds)
    elif widening:
        dataset.engine.progress.note(
            f"No way was found to bring all sizes within {DEFAULT_TOLERANCE:.0%} of their shares, "
            "since rows are never split. The limits were widened to "
            f"{DEFAULT_TOLERANCE + widening:.0%}."
        )
    return found


def _note_wide_limits(problem: Problem, dataset: Dataset, k: int, bounds: Bounds) -> None:
    """Say which default limits were widened, after a failure or to hold a large row."""
    resources = dataset.resources
    for demand, totals in enumerate(_list_totals(problem, dataset)):
        low, high, mean = bounds.low[0, demand], bounds.high[0, demand], totals.demand / k
        # Where rows may stay out, there is no minimum anyway.
        room = max(mean - low if problem.unserved_cost is None else 0.0, high - mean)
        if not totals.equal_demands and room > DEFAULT_TOLERANCE * mean * (1 + FINE):
            dataset.engine.progress.note(
                f"No way was found to bring all sizes{resources.describe(demand)} within "
                f"{DEFAULT_TOLERANCE:.0%} of their mean, {mean:.6g}, since rows are never split "
                f"and the largest has demand {format_number(totals.most_demand)}. The limits were "
                "widened to "
                f"{low:.6g} and {high:.6g}."
            )


def _find_reachable_limits(k: int, totals: Totals, demands: Array) -> Limits:
    """Return the default limits, widened on each side until some partition keeps them.

    `demands` are those of all rows, or at least of the large ones.
    """
    if totals.most_demand <= DEFAULT_TOLERANCE * totals.demand / k or not demands.any():
        return compute_even_limits(totals, k, [totals.most_demand])
    ranked = np.sort(demands[demands > 0])[::-1][:MOST_PACKED]
    wanted = compute_even_limits(totals, k, ranked)
    divisible_demand = totals.demand - ranked.sum()
    if divisible_demand > FINE * totals.demand:
        sizes = np.bincount(partition_evenly(ranked, Limits(np.zeros(k), wanted.high)), ranked, k)
        levels = (np.cumsum(np.sort(sizes)) + divisible_demand) / np.arange(1, k + 1)
        sizes = np.maximum(sizes, levels.min())
    else:
        sizes = np.bincount(partition_evenly(ranked, wanted), ranked, k)
    return Limits(np.minimum(wanted.low, sizes.min()), np.maximum(wanted.high, sizes.max()))
