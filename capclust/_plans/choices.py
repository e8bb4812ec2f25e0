"""Choosing what a plan leaves open: the number of clusters, or the limits on unequal demands."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from capclust._problem.limits import EVEN, check_enough_rows
from capclust._problem.quotas import check_counts, cluster_counts
from capclust._solve.limit_search import K_STEP, first_k_that_fits
from capclust._solve.plans.brief import Brief
from capclust._solve.plans.refusals import StrandedError, lonely_rows
from capclust._solve.plans.relaxation import FINE
from capclust._support.errors import InfeasibleError, InputError
from capclust._support.progress import Progress

R = TypeVar("R")

# While a radius is not met, k grows by this share. It is then narrowed by bisection.
RADIUS_STEP = 0.25


def within_limits(
    brief: Brief, pinned: int, attempt: Callable[[Brief], R], progress: Progress
) -> tuple[Brief, R]:
    """Run `attempt` as asked, or else as tightly as it succeeds. All pins are below `pinned`."""
    conditions = brief.conditions
    if conditions.k is None:
        return _with_derived_k(brief, pinned, attempt)
    if pinned > conditions.k:
        raise InputError(
            f"A row is pinned to cluster {pinned - 1}, but the {conditions.k} clusters are "
            "numbered from 0. Raise k, or change the pin."
        )
    brief = replace(brief, k=conditions.k)
    uneven = [one for one in brief.resources.demands if not one.equal_demands and one.demand]
    if not (conditions.asked.is_open and uneven):
        return brief, _checked(brief, attempt)

    most = 2 * len(uneven) * max(one.most_demand * brief.k / one.demand for one in uneven)
    while True:
        try:
            result = _checked(brief, attempt)
            break
        except InfeasibleError as error:
            if isinstance(error, StrandedError) or brief.widened > most:
                raise
            brief = replace(brief, widened=2 * brief.widened + EVEN)
    _note_widening(brief, progress)
    return brief, result


def _note_widening(brief: Brief, progress: Progress) -> None:
    """Say which default limits are wider than EVEN: after a failure, or to hold a large row."""
    resources, quotas = brief.resources, brief.quotas(brief.conditions.asked)
    may_stay_out = brief.conditions.unserved_cost is not None  # then there is no minimum anyway
    for demand, totals in enumerate(resources.demands):
        limits, mean = quotas.limits(demand), totals.demand / brief.k
        low, high = limits.low[0], limits.high[0]
        room = max(0.0 if may_stay_out else mean - low, high - mean)
        if not totals.equal_demands and room > EVEN * mean * (1 + FINE):
            progress.note(
                f"No way was found to bring all sizes{resources.called(demand)} within {EVEN:.0%} "
                f"of their mean, {mean:.6g}, since rows are never split. The limits were widened "
                f"to {low:.6g} and {high:.6g}."
            )


def _checked(brief: Brief, attempt: Callable[[Brief], R]) -> R:
    conditions = brief.conditions
    may_stay_out = conditions.unserved_cost is not None
    if brief.options.centers is None and conditions.sites is None:
        check_enough_rows(brief.resources.rows + conditions.locked, brief.k)
    if not conditions.by_site:
        check_counts(brief.quotas(conditions.asked), may_stay_out)
    elif conditions.fixed_centers is None:  # as if the largest sites were also the least demanding
        asked = conditions.asked
        low, high = np.nan_to_num(asked.low), np.where(np.isnan(asked.high), np.inf, asked.high)
        low, high = np.sort(low, axis=0)[: brief.k], np.sort(high, axis=0)[-brief.k :]
        check_counts(brief.quotas(asked._replace(low=low, high=high)), may_stay_out)
    return attempt(brief)


def _with_derived_k(brief: Brief, pinned: int, attempt: Callable[[Brief], R]) -> tuple[Brief, R]:
    """The fewest clusters that fit; or the most, if a minimum size is all that is asked."""
    conditions = brief.conditions
    fewest, most = cluster_counts(conditions.asked, brief.resources)
    fixed = conditions.fixed_count
    most = min(
        most, fixed + (brief.resources.rows if conditions.sites is None else len(conditions.sites))
    )
    fewest, tariff = (
        max(min(fewest, int(most)), conditions.locked, pinned, 1),
        brief.tariff(np.empty((0, 1))),
    )
    has_radius = conditions.max_distance is not None and conditions.unserved_cost is None
    if has_radius and not tariff.is_table:
        fewest = max(fewest, len(lonely_rows(brief.items, tariff.chord, int(most))))
    most = max(int(most), fewest)

    def sized(k: int) -> tuple[Brief, R]:
        with_k = replace(brief, k=k)
        return with_k, _checked(with_k, attempt)

    wants_most = conditions.max_distance is None and np.isnan(conditions.asked.high).all()
    first, last = (most, fewest) if wants_most else (fewest, most)
    step = RADIUS_STEP if has_radius else K_STEP
    try:
        return first_k_that_fits(first, last, sized, step, _is_final)
    except InfeasibleError as error:
        if not _is_final(error) and fewest < most:
            error.proven = False  # not for every k
        raise


def _is_final(error: InfeasibleError) -> bool:
    return isinstance(error, StrandedError) and error.is_final
