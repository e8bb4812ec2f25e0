"""After a failure, this module looks for wider limits that work, so that the advice is sound.

Counting and distances only say what is needed at the least. Whole rows and other conditions may
need more, which only a solution can show.
"""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from capclust._pipeline.result import Result
from capclust._pipeline.trials import Trials
from capclust._problem.bounds import Bounds
from capclust._problem.capacities import build_capacities
from capclust._problem.infeasibility import SearchError, UnreachableError
from capclust._problem.limits import DEFAULT_TOLERANCE, format_number
from capclust._support.errors import CapclustError, InfeasibleError
from capclust._support.option_names import spell_option
from capclust._support.watch import allowing_failure, is_out_of_time

# Limits are tried on up to so many rows, in up to so many trials at low effort.
MOST_ROWS, MOST_TRIALS = 20_000, 10
# A radius first grows by this share, which then doubles. Advice has so many significant digits.
RADIUS_STEP, DIGITS = 0.04, 4


def correct_advice(error: InfeasibleError, trials: Trials) -> None:
    """Replace the limits that the error's message guesses at by some that a trial has kept."""
    problem, resources = trials.problem, trials.dataset.resources
    is_sure = problem.is_flow and resources.demands[0].equal_demands
    is_costly = resources.rows > MOST_ROWS or problem.is_one_of_many or trials.dataset.sketched
    guess = error._guess
    # With free centres and a radius, a rerun may miss a plan that only just fits the advice.
    needs_slack = not error.proven and problem.centers is None and problem.max_distance is not None
    # Shares take a tolerance, and no sizes.
    if isinstance(error, SearchError) and (needs_slack or problem.bounds.shares is not None):
        guess = guess or error.size_advice
    if not guess or is_sure or is_costly or problem.bounds.occupied is not None:
        return
    power = 1.0 if problem.is_minimax else problem.power
    quick = replace(trials, problem=replace(problem, effort="low", power=power, levels=None))
    with suppress(CapclustError), quick.sharing_time(), allowing_failure():
        if (found := _find_working_limits(quick)) is None:
            return
        advice = " and ".join(_list_changes(quick, found, needs_slack))
        if advice and "k to" in guess and (k := _find_working_k(quick)):
            advice += f", or set k to {k:,}"
        advice = advice or f"set {spell_option('effort')} to low, by which a plan was found"
        if guess[0].isupper():
            advice = advice[0].upper() + advice[1:]
        error.args = (str(error).replace(guess, advice),)


def _find_working_limits(trials: Trials) -> Result | None:
    """Return the first result that succeeds, as the radius or the sizes are eased in turn."""
    problem, size_step, radius_step = trials.problem, 0.0, RADIUS_STEP
    radius = problem.max_distance
    for _ in range(MOST_TRIALS):
        bounds = _widen_bounds(trials, size_step)
        try:
            return trials.run(bounds=bounds, max_distance=radius).result
        except InfeasibleError as error:
            is_about_reach = isinstance(error, UnreachableError)
        if is_out_of_time():
            break
        # A radius that barely reaches all rows leaves them no choice, so it grows with the sizes.
        if radius is not None and (is_about_reach or radius != problem.max_distance):
            radius, radius_step = (radius or 1.0) * (1 + radius_step), 2 * radius_step
        if radius is None or not is_about_reach:
            size_step = 2 * size_step + DEFAULT_TOLERANCE
    return None


def _widen_bounds(trials: Trials, share: float) -> Bounds:
    """Return limits that counting allows, with this share of the mean size as further room."""
    bounds, k = trials.problem.bounds, trials.problem.k
    if bounds.is_empty:
        return bounds
    low, high, tolerance = bounds.low.copy(), bounds.high.copy(), bounds.tolerance.copy()
    for demand, totals in enumerate(trials.dataset.resources.demands):
        mean = totals.demand / (k or totals.rows)
        tolerance[demand] = np.maximum(tolerance[demand], totals.most_demand / (mean or 1) - 1)
        own_low, own_high = low[:, demand], high[:, demand]
        own_high += np.nan_to_num(np.maximum(mean - np.mean(own_high), 0)) * bool(k)
        own_high += np.nan_to_num(np.maximum(totals.most_demand - own_high.max(), 0))
        own_low -= np.nan_to_num(np.maximum(np.mean(own_low) - mean, 0)) * bool(k)
        room = share * (mean if k else totals.most_demand)
        low[:, demand], high[:, demand] = np.maximum(own_low - room, 0), own_high + room
        if totals.granularity and not share:
            high[:, demand] = np.ceil(own_high / totals.granularity) * totals.granularity
            low[:, demand] = np.floor(low[:, demand] / totals.granularity) * totals.granularity
    return bounds._replace(low=low, high=high, tolerance=tolerance + share, made_for=None)


def _list_changes(trials: Trials, found: Result, needs_slack: bool) -> list[str]:
    """Return the changes to the stated limits after which this result would keep them.

    With `needs_slack`, the advised maximum is the one that the trial had, not its largest size.
    """
    problem, resources, k = trials.problem, trials.dataset.resources, found.model.k
    bounds, changes = problem.bounds, []
    if problem.has_site_bounds and found.model.site_numbers is not None:
        bounds = problem.select_site_bounds(found.model.site_numbers[problem.fixed_count :])
    stated = build_capacities(bounds, resources, k)
    for demand, totals in enumerate(resources.demands):
        limits, sizes = stated.get_limits(demand), found.evaluation.sizes[:-1, demand]
        subject, over, under = resources.describe(demand), sizes - limits.high, limits.low - sizes
        if limits.hold(sizes):
            continue
        if not np.isnan(bounds.tolerance[demand]):
            reached = np.abs(sizes / bounds.compute_targets(k, totals.demand) - 1).max()
            changes.append(
                f"raise {spell_option('tolerance')} to {_round_off(reached, 1)}{subject}"
            )
            continue
        is_shared = len(bounds.low) == 1
        if over.max() > 0 and is_shared:
            most = found.capacities.get_limits(demand).high if needs_slack else sizes
            changes.append(f"raise the maximum to {_round_off(most.max(), 1)}{subject}")
        elif over.max() > 0:
            changes.append(f"raise each maximum by {_round_off(over.max(), 1)}{subject}")
        if under.max() > 0 and is_shared:
            changes.append(f"lower the minimum to {_round_off(sizes.min(), -1)}{subject}")
        elif under.max() > 0:
            changes.append(f"lower each minimum by {_round_off(under.max(), 1)}{subject}")
    farthest = float(found.evaluation.largest_distance.max())
    if problem.max_distance is not None and farthest > problem.max_distance:
        changes.append(f"raise {spell_option('max_distance')} to {_round_off(farthest, 1)}")
    return changes


def _find_working_k(trials: Trials) -> int | None:
    problem = trials.problem
    if problem.centers is not None or len(problem.bounds.low) > 1 or problem.bounds.is_empty:
        return None
    with suppress(CapclustError):
        return trials.run(k_may_change=True).result.model.k
    return None


def _round_off(value: float, direction: int) -> str:
    """Return a number with few digits, which is rounded up if `direction` is 1, or else down."""
    if float(value).is_integer():
        return format_number(value)
    unit = 10.0 ** (math.floor(math.log10(value)) + 1 - DIGITS)
    return format_number(direction * math.ceil(direction * value / unit) * unit)
