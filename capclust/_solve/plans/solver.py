"""The door of the plans' solver: centres from a sample, and whole labels for rows that it holds."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from capclust._problem.conditions import PRECOMPUTED, Asked
from capclust._problem.items import NONE
from capclust._solve.plans import refusals
from capclust._solve.plans.branching import best_sites
from capclust._solve.plans.brief import Brief, Placing, Trial
from capclust._solve.plans.free import FreeCenters
from capclust._solve.plans.puzzles import least_columns
from capclust._solve.plans.regions import regrouped
from capclust._solve.plans.relaxation import FINE, ROUGH, Relaxed, relax
from capclust._solve.plans.rounding import MOST_ARCS, Whole, judged, made_whole
from capclust._solve.plans.search import descend, joined, sampled, search
from capclust._solve.plans.sites import Sites
from capclust._solve.plans.task import MOST_KEPT, Flow, Task
from capclust._support.arrays import Array, dense
from capclust._support.errors import InfeasibleError
from capclust._support.progress import Progress
from capclust._support.threads import aside
from capclust._support.watch import out_of_time

R = TypeVar("R")

# Centres are sought on so many items for each cluster, and at least LEAST_SAMPLE. Free ones then
# have a few rounds on a sample that is LARGER times that.
PER_CLUSTER, LEAST_SAMPLE, LARGER, LARGER_ROUNDS = 40, 4000, 10, 4
# Rows that the centres fail to reach join the sample up to so many times.
MOST_SEARCHES = 12
# The `caution` of the first search on a sample, and of those after the limits have failed.
CAUTIONS = 0.02, 0.07, 0.15
# Medoids are chosen among all rows up to this many, or else among those nearest to free centres.
MOST_MEDOIDS, MEDOIDS_PER_CLUSTER = 2000, 8
# Up to so many items, centres and whole labels take turns, so many times.
FEW_ITEMS, TURNS = 20_000, 4


class Placed(NamedTuple):
    """Centres, and prices to start from."""

    placing: Placing
    spots: Array
    prices: Array

    def task(self, brief: Brief, lenient: bool = False) -> Task:
        return brief.task(self.placing.centers(self.spots), self.placing.asked(self.spots), lenient)

    def is_certain(self, brief: Brief) -> bool:
        """Whether what is impossible at these centres is so at all others."""
        placing = self.placing
        if brief.k == placing.locked:
            return True
        if (
            isinstance(placing, Sites)
            and brief.k == len(placing.places)
            and not brief.items.has_homes
        ):
            return placing.by_site or len(placing.limits.low) == 1
        may_bar = brief.tariff(placing.centers(self.spots)).may_bar
        return not may_bar and not (isinstance(placing, Sites) and placing.by_site)


class Solved(NamedTuple):
    placed: Placed
    flow: Flow


def placed_and_finished(
    brief: Brief, finish: Callable[[Placed], R], progress: Progress | None = None
) -> R:
    """Find centres, and `finish` with them on all rows. If that strands some, find better ones."""
    refusals.check_scatter(brief, brief.items)
    placing = aside(lambda: _placing(brief))
    size = max(PER_CLUSTER * brief.k, LEAST_SAMPLE)
    if isinstance(placing, Sites):
        size = min(LARGER * size // 2, max(MOST_KEPT // len(placing.places), LEAST_SAMPLE // 4))
    samples = [sampled(brief.items, brief.resources.units, size, brief.rng)]
    if isinstance(placing, FreeCenters) and samples[0] is not brief.items:
        samples.append(sampled(brief.items, brief.resources.units, LARGER * size, brief.rng))

    # Where rows may stay out, a smaller radius would only leave out more of them.
    has_radius = (
        brief.conditions.max_distance is not None and brief.conditions.unserved_cost is None
    )
    has_seen_all = samples[0] is brief.items and not brief.is_sample
    may_retry = has_radius and not has_seen_all and brief.k > placing.locked
    has_limits = brief.conditions.k is not None or not brief.conditions.asked.is_open
    cautions = list(CAUTIONS) if may_retry and has_limits else [0.0]
    if samples[-1] is brief.items and not brief.is_sample:  # the last rounds see all rows
        cautions[0] = 0.0

    def best(start: Array | None) -> Trial:
        first, *larger = map(replace(brief, caution=cautions[0]).on_sample, samples)
        trial = search(first, placing, start)
        for other in larger:
            trial = descend(other, placing, trial.spots, trial.relaxed.prices, LARGER_ROUNDS)[0]
        return trial

    trial: Trial | None = None
    for searches_left in reversed(range(MOST_SEARCHES)):
        start = None if trial is None else trial.spots
        with progress.stage("solve") if progress else nullcontext():
            trial = aside(partial(best, start))
        placed = Placed(placing, trial.spots, trial.relaxed.prices)
        try:
            return finish(placed)
        except refusals.StrandedError as error:
            # Another search helps only with rows that the last one has not seen.
            is_hopeless = start is not None and _strands(brief.on_sample(samples[0]), placed)
            if error.proven or has_seen_all or is_hopeless or not searches_left:
                raise
            assert error.witnesses is not None
            samples = [joined(sample, error.witnesses) for sample in samples]
            refusals.check_scatter(brief, joined(error.witnesses, samples[0]))
        except InfeasibleError as error:
            if error.proven or len(cautions) == 1 or not searches_left:
                raise
            del cautions[0]
    raise AssertionError("The last search returns, or raises.")


def _strands(brief: Brief, placed: Placed) -> bool:
    return bool(np.isinf(placed.task(brief).costs(slice(None)).min(axis=1)).any())


def solve_all(brief: Brief) -> Solved:
    """For items that are all rows."""
    return placed_and_finished(brief, lambda placed: aside(lambda: _finished(brief, placed)))


def strictly(brief: Brief, placed: Placed, roughly: bool = False) -> Relaxed:
    """The split assignment that keeps the radius. Raises if that strands a row."""
    relaxed = relax(placed.task(brief), placed.prices, ROUGH if roughly else FINE, roughly)
    if len(relaxed.stranded):
        rows, tariff = brief.items[relaxed.stranded], relaxed.task.tariff
        if isinstance(sites := placed.placing, Sites) and not brief.options.medoids:
            free, everywhere = (
                replace(rows, pinned=np.full(len(rows), NONE)),
                tariff.at(sites.places),
            )
            if len(lost := np.flatnonzero(np.isinf(sites.travel(free, tariff).min(axis=1)))):
                error = refusals.stranded(brief, free[lost], everywhere, proven=True)
                error.is_final = True
                raise error
        raise refusals.stranded(brief, rows, tariff, placed.is_certain(brief))
    return relaxed


def _placing(brief: Brief) -> Placing:
    conditions, options, space, items = brief.conditions, brief.options, brief.space, brief.items
    is_table = space.metric == PRECOMPUTED
    given = conditions.fixed_centers if options.centers is None else options.centers
    fixed = np.empty((0, 1 if is_table else items.x.shape[1])) if given is None else given
    fixed, asked = dense(space.embed(fixed)), conditions.asked
    init = None if options.init is None else dense(space.embed(options.init))
    free = FreeCenters(fixed, asked, init)
    if conditions.sites is None:
        if not options.medoids:
            return free
        places, required = _medoid_places(brief, free), np.zeros(0, np.intp)
    else:
        places = dense(space.embed(conditions.sites))
        required = np.flatnonzero([] if conditions.required is None else conditions.required)
        if len(places) == brief.k and not len(fixed) and not len(required):
            required = np.arange(brief.k)
    if conditions.by_site:
        own = conditions.fixed_limits or Asked.of(None, None, None, conditions.demands)
        low = np.vstack([own.low.repeat(len(fixed), axis=0), asked.low])
        high = np.vstack([own.high.repeat(len(fixed), axis=0), asked.high])
        asked = asked._replace(low=low, high=high)
    required = np.append(np.arange(len(fixed)), len(fixed) + required)
    return Sites(np.vstack([fixed, places]), required, asked, conditions.by_site, init)


def _medoid_places(brief: Brief, free: FreeCenters) -> Array:
    x = brief.items.x
    if len(x) > MOST_MEDOIDS:
        size = max(PER_CLUSTER * brief.k, LEAST_SAMPLE)
        sample = sampled(brief.items, brief.resources.units, size, brief.rng)
        centers = search(brief.on_sample(sample), free).spots
        count = max(MEDOIDS_PER_CLUSTER, MOST_MEDOIDS // (2 * brief.k))
        near = [least_columns(brief.tariff(one[None]).distances(x).T, count) for one in centers]
        spread = brief.rng.choice(len(x), min(len(x), max(brief.k, MOST_MEDOIDS // 4)), False)
        x = x[np.union1d(np.concatenate(near), spread)]
    elif not brief.is_sample:  # each of several identical rows may be a medoid
        copies = np.minimum(brief.items.count, min(brief.k, MOST_MEDOIDS // len(x)))
        x = x.repeat(copies.astype(np.intp), axis=0)
    return dense(x) if len(x) >= brief.k else np.resize(x, (brief.k, x.shape[1]))


def _finished(brief: Brief, placed: Placed) -> Solved:
    found = _attempt(brief, placed)
    is_proven = isinstance(found, InfeasibleError) and found.proven
    if isinstance(sites := placed.placing, Sites) and brief.k > sites.locked and not is_proven:
        found = _by_branching(brief, sites, found)
    if isinstance(found, InfeasibleError):
        raise found
    polished = _polished(brief, found)
    if polished is found:
        return found
    polished = _repriced(brief, polished)
    return _better(brief, polished, _attempt(brief, polished.placed))


def _attempt(brief: Brief, placed: Placed) -> Solved | InfeasibleError:
    """Whole labels at these centres, or else why not."""
    try:
        relaxed = strictly(brief, placed)
    except refusals.StrandedError as error:
        return error
    whole = made_whole(relaxed, brief.budget, brief.rng)
    if whole.fits:
        return Solved(placed._replace(prices=relaxed.prices), whole.flow)
    quotas, sizes = brief.quotas(placed.placing.asked(placed.spots)), relaxed.task.sizes(whole.flow)
    return refusals.out_of_limits(brief, quotas, sizes, whole.proven and placed.is_certain(brief))


def _repriced(brief: Brief, found: Solved) -> Solved:
    """With the prices of its own centres, which prove its gap."""
    prices = relax(found.placed.task(brief), found.placed.prices).prices
    return Solved(found.placed._replace(prices=prices), found.flow)


def _judged(brief: Brief, found: Solved) -> Whole:
    return judged(found.placed.task(brief), found.flow)


def _better(brief: Brief, found: Solved, other: Solved | InfeasibleError) -> Solved:
    """`found` fits."""
    if isinstance(other, InfeasibleError) or not (whole := _judged(brief, other)).fits:
        return found
    return other if whole.cost < _judged(brief, found).cost else found


def _polished(brief: Brief, found: Solved) -> Solved:
    """The centres that suit split rows are not quite those that suit whole ones."""
    placing, items = found.placed.placing, brief.items
    if len(items) > FEW_ITEMS or brief.k == placing.locked:
        return found
    if isinstance(placing, Sites) and (items.count == 1).all():
        if items.has_homes or _may_gain(brief, found):
            spots, labels = regrouped(brief, placing, found.placed.spots, found.flow.cluster)
            other = Solved(found.placed._replace(spots=spots), Flow.whole(items, labels))
            found = _better(brief, found, other)
        return found
    for turn in range(TURNS):
        task = found.placed.task(brief, lenient=True)
        moved = found.placed._replace(
            spots=placing.recentered(found.placed.spots, task, found.flow)
        )
        before, found = found, _better(brief, found, Solved(moved, found.flow))
        if found is before or turn == TURNS - 1 or out_of_time():
            break
        before, found = found, _better(brief, found, _attempt(brief, found.placed))
        if found is before:
            break
    return found


def _may_gain(brief: Brief, found: Solved) -> bool:
    """Whether the limits keep any row from its cheapest cluster."""
    task = found.placed.task(brief)
    return task.cost(found.flow) > task.read(np.zeros(task.quotas.shape)).cost * (1 + FINE)


def _by_branching(
    brief: Brief, sites: Sites, found: Solved | InfeasibleError
) -> Solved | InfeasibleError:
    """The optimum if the problem is small, or a proof that there is none."""
    has_failed = isinstance(found, InfeasibleError)
    exact = best_sites(brief, sites, MOST_ARCS if has_failed else brief.budget.exact_arcs)
    if isinstance(found, InfeasibleError) and exact.impossible:
        return refusals.now_proven(found)
    if exact.flow is None or exact.chosen is None:
        return found
    prices = np.zeros((brief.k + 1, len(brief.resources.names)))
    other = Solved(Placed(sites, exact.chosen, prices), exact.flow)
    if not _judged(brief, other).fits:
        return found
    best = other if isinstance(found, InfeasibleError) else _better(brief, found, other)
    return _repriced(brief, other) if best is other else best
