"""This module goes from a problem to a solution, by way of presolve, a backend and the search."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from capclust._advice.notes import (
    note_changed_k,
    note_missing_move_cost,
    note_numbers_among_sites,
    note_time_limit,
    note_weightless_rows,
)
from capclust._advice.strays import warn_of_strays
from capclust._backends.base import Backend, Clustering, choose_backend
from capclust._coreset.build import DrawnCoreset, draw_coreset
from capclust._coreset.dataset import Dataset, choose_coreset_size
from capclust._coreset.sample import Sample
from capclust._engine.arrays import ArrayEngine
from capclust._engine.base import Engine
from capclust._pipeline.count_search import choose_cheapest_k
from capclust._pipeline.levels import needs_nesting, nest_clusters, restate_for_levels
from capclust._pipeline.numbering import renumber_by_site
from capclust._pipeline.outer_search import find_first_k, search
from capclust._pipeline.presolve import Presolved, is_radius_idle, presolve
from capclust._pipeline.radius_search import minimize_radius
from capclust._pipeline.result import Solution, build_model
from capclust._pipeline.site_bound import add_bound_over_sites
from capclust._pipeline.together import keep_together
from capclust._pipeline.trials import Trials
from capclust._pipeline.working_limits import correct_advice
from capclust._problem.capacities import build_capacities
from capclust._problem.metric import Space
from capclust._problem.problem import Problem
from capclust._problem.rows import NONE
from capclust._support.errors import InfeasibleError
from capclust._support.progress import Progress
from capclust._support.watch import start_clock, watching


def solve_problem(engine: Engine, problem: Problem) -> Solution:
    """Find centres, and a labeller for the engine's rows."""
    problem.check_k_is_derivable()
    return solve_presolved(presolve(engine, problem))


def solve_sketch(engine: Engine, coreset: Sample, problem: Problem) -> Solution:
    """Find centres and prices for the coreset that a sketch decodes to."""
    dataset = Dataset.from_sketch(engine, coreset)
    return solve_presolved(Presolved(engine, problem, dataset.resources, problem, dataset))


def make_coreset(engine: Engine, problem: Problem) -> DrawnCoreset:
    """Return only the coreset of streamed rows, which takes two passes."""
    problem.check_k_is_derivable()
    problem.check_suits_coreset()
    dataset = presolve(engine, problem).dataset
    assert dataset.survey is not None
    k = find_first_k(problem, dataset.resources)
    size, space = (
        choose_coreset_size(engine, problem.coreset_size, k),
        Space(problem.metric, problem.power),
    )
    return draw_coreset(engine, dataset.survey, space, problem.standardize, k, size)


def solve_presolved(presolved: Presolved) -> Solution:
    notes = presolved.engine.progress.notes
    with watching():
        clustering = _find_clustering(presolved)
        if needs_nesting(presolved.problem):
            presolved, clustering = nest_clusters(presolved, clustering, solve_problem)
            if (tighter := restate_for_levels(presolved, clustering)) is not None:
                clustering = _find_clustering(tighter)
                notes[:] = dict.fromkeys(notes)
    return make_solution(presolved, clustering)


def _find_clustering(presolved: Presolved) -> Clustering:
    """Solve the reduced problem, and return a clustering with prices for the stated one."""
    problem, reduced, dataset = presolved.problem, presolved.reduced, presolved.dataset
    try:
        clustering = _solve_reduced(reduced, dataset, may_warn=True)
    except InfeasibleError as error:
        correct_advice(error, Trials(reduced, dataset, _solve_variant))
        raise
    has_dropped_radius = reduced.max_distance != problem.max_distance
    if has_dropped_radius and not is_radius_idle(
        problem, dataset, clustering.space, clustering.centers
    ):
        # Presolve had only an estimate of the scale, or a centre has left the box of the rows.
        reduced = replace(reduced, max_distance=problem.max_distance)
        clustering = _solve_reduced(reduced, dataset)
    if reduced.opening_costs is not None and reduced.sites is not None:
        clustering = add_bound_over_sites(reduced, dataset, clustering)
    _note_side_columns(problem, dataset, clustering)
    _note_changed_k(problem, len(clustering.centers), dataset.engine.progress)
    clustering = renumber_by_site(reduced, clustering)
    return replace(clustering, prices=presolved.restore_prices(clustering.prices))


def make_solution(presolved: Presolved, clustering: Clustering) -> Solution:
    """Return a clustering of the reduced problem as a solution of the stated one."""
    engine, problem, resources = presolved.engine, presolved.problem, presolved.resources
    # Where the clustering's own bounds say more than the stated ones, no demand has been dropped.
    has_own_bounds = problem.bounds.is_empty or problem.has_site_bounds
    bounds = clustering.bounds if has_own_bounds else problem.bounds
    return Solution(
        engine=engine,
        problem=problem,
        model=build_model(problem, clustering, resources, engine.width),
        capacities=build_capacities(bounds, resources, len(clustering.centers)),
        labeller=presolved.columns.apply_to_labeller(clustering.labeller),
        dataset=presolved.dataset,
        clustering=clustering,
        seen=engine.seen,
        held=engine if isinstance(engine, ArrayEngine) else None,
    )


def _solve_reduced(problem: Problem, dataset: Dataset, may_warn: bool = False) -> Clustering:
    """Hand the problem to a backend, or else to the search that turns it into simpler ones."""
    seeks_strays = may_warn and problem.centers is None and dataset.sketched is None
    if (solve_by_trials := _choose_search(problem)) is not None:
        if seeks_strays:
            space = dataset.estimate_space(problem)
            warn_of_strays(dataset.engine, space, dataset.rows.x, dataset.counts)
        return solve_by_trials(Trials(problem, dataset, _solve_variant))
    backend = choose_backend(problem)(dataset, problem, find_first_k(problem, dataset.resources))
    if seeks_strays:  # the backend's sample may be a coreset, which misses fewer far rows
        warn_of_strays(dataset.engine, backend.space, backend.sample, backend.counts)
    return _run_backend(backend)


def _choose_search(problem: Problem) -> Callable[[Trials], Clustering] | None:
    """Return the search over simpler problems that this one needs, if no backend solves it."""
    if problem.is_minimax:
        return minimize_radius
    if problem.roles.together:
        return keep_together
    return choose_cheapest_k if problem.wants_cheapest_k and problem.sites is None else None


def _solve_variant(problem: Problem, dataset: Dataset) -> Solution:
    presolved = Presolved(dataset.engine, problem, dataset.resources, problem, dataset)
    return make_solution(presolved, _solve_reduced(problem, dataset))


def _run_backend(backend: Backend[Any]) -> Clustering:
    time_limit = backend.problem.time_limit
    watch = start_clock(time_limit)
    try:
        attempt = search(backend)
    except InfeasibleError as error:
        backend.explain(error)
        raise
    if watch.cut_short and time_limit is not None:
        note_time_limit(time_limit, backend.engine.progress)
    return backend.finish(attempt)


def _note_side_columns(problem: Problem, dataset: Dataset, clustering: Clustering) -> None:
    progress, prices = dataset.engine.progress, clustering.prices
    # If every choice has the same price, a row of weight 0 simply goes to its nearest centre.
    has_prices = prices.any() if problem.unserved_cost is not None else np.ptp(prices, axis=0).any()
    if clustering.is_exact and has_prices and (count := dataset.count_weightless_rows()):
        note_weightless_rows(count, progress)
    census = dataset.census
    has_previous = census.highest_previous > NONE
    if has_previous and problem.move_cost is None and not problem.roles.is_previous_joined:
        note_missing_move_cost(progress)
    if problem.sites is not None and not problem.follows_sites:
        places = problem.fixed_count + len(problem.sites)
        has_choice = problem.locked_count < len(clustering.centers) < places
        if has_choice and (has_previous or census.highest_pin > NONE):
            note_numbers_among_sites("previous" if has_previous else "pinned", progress)


def _note_changed_k(problem: Problem, k: int, progress: Progress) -> None:
    former = problem.init if problem.former_places is None else problem.former_places
    if former is not None and len(former) not in (0, k):
        note_changed_k(len(former), k, problem.follows_sites, progress)
