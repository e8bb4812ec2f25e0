"""Choosing what the user left open: the number of clusters, or the limits for unequal demands."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from capclust._problem.limits import EVEN, Limits, Request, Totals, even_limits, number
from capclust._solve.packing.evening import evened
from capclust._solve.transport.assignment import FINE
from capclust._support.arrays import Array
from capclust._support.errors import InfeasibleError
from capclust._support.progress import Progress, log

R = TypeVar("R")

# Beyond this many rows, the smallest are taken for a fluid that fills whatever room is left.
MOST_ROWS = 200_000
# A failed attempt is dear, so a large k grows by this share at a time.
K_STEP = 0.02


def within_limits(
    request: Request,
    totals: Totals,
    demands: Array,
    attempt: Callable[[Limits], R],
    progress: Progress,
) -> R:
    """Run `attempt` on the limits asked for, or else on the tightest at which it succeeds.

    `demands` are those of all rows, or at least of the large ones.
    """
    if request.is_open and not totals.equal_demands:
        return _as_even_as_possible(request.least_k(totals), totals, demands, attempt, progress)
    k = request.least_k(totals)
    if request.wants_most:  # what a row has beyond the minimum fills no other cluster
        least = float(np.max(request.min_size or 0))
        useful = totals.demand - np.maximum(demands - least, 0).sum()
        k = max(1, min(k, int(useful / least * (1 + FINE))))
    last = k if request.k is not None else 1 if request.wants_most else max(k, totals.rows)
    return first_k_that_fits(k, last, lambda k: attempt(request.limits(totals, k)))


def first_k_that_fits(
    first: int,
    last: int,
    attempt: Callable[[int], R],
    step: float = K_STEP,
    is_final: Callable[[InfeasibleError], bool] = lambda _: False,
) -> R:
    """The result for the k nearest to `first`, to within K_STEP. Else the last error.

    k moves by the share `step` until an attempt succeeds, and is then narrowed by bisection. The
    search ends at `last`, or at an error that `is_final`.
    """
    k = failed = first
    while True:
        try:
            found = attempt(k)
            break
        except InfeasibleError as error:
            if k == last or is_final(error):
                raise
            log.info("The rows were not fitted into %d clusters; trying another number", k)
        stride = min(1 + int(step * k), abs(last - k))
        failed, k = k, k + (stride if last > k else -stride)
    while abs(k - failed) > 1 + int(K_STEP * max(k, failed)):
        middle = (k + failed) // 2
        try:
            k, found = middle, attempt(middle)
        except InfeasibleError:
            failed = middle
    return found


def _as_even_as_possible(
    k: int, totals: Totals, demands: Array, attempt: Callable[[Limits], R], progress: Progress
) -> R:
    mean, limits = totals.demand / k, _reachable(k, totals, demands)
    extra = EVEN * mean
    while True:
        try:
            result = attempt(limits)
            break
        except InfeasibleError:
            # Within the largest demand of the mean, taking the largest row first always works.
            if extra > 2 * totals.most_demand:
                raise
            limits = Limits(np.maximum(limits.low - extra, 0), limits.high + extra)
            extra *= 2
    low, high = limits.low[0], limits.high[0]
    if max(mean - low, high - mean) > EVEN * mean * (1 + FINE):
        progress.note(
            f"No way was found to bring all sizes within {EVEN:.0%} of their mean, {mean:.6g}, "
            f"since rows are never split and the largest has demand {number(totals.most_demand)}. "
            f"The limits were widened to {low:.6g} and {high:.6g}."
        )
    return result


def _reachable(k: int, totals: Totals, demands: Array) -> Limits:
    """Limits of EVEN about the mean, widened on each side until some partition keeps them."""
    if totals.most_demand <= EVEN * totals.demand / k:
        return even_limits(totals, k, [totals.most_demand])
    ranked = np.sort(demands[demands > 0])[::-1][:MOST_ROWS]
    wanted = even_limits(totals, k, ranked)
    fluid = totals.demand - ranked.sum()
    if fluid > FINE * totals.demand:
        sizes = np.bincount(evened(ranked, Limits(np.zeros(k), wanted.high)), ranked, k)
        levels = (np.cumsum(np.sort(sizes)) + fluid) / np.arange(1, k + 1)
        sizes = np.maximum(sizes, levels.min())
    else:
        sizes = np.bincount(evened(ranked, wanted), ranked, k)
    return Limits(np.minimum(wanted.low, sizes.min()), np.maximum(wanted.high, sizes.max()))
