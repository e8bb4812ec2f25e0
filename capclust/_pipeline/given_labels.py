"""This module makes a solution of labels that the user gives, so that they can be evaluated."""

from dataclasses import replace

import numpy as np

from capclust._backends.base import Clustering, compare_held_labels
from capclust._engine.base import Engine
from capclust._pipeline.best_centers import find_best_centers
from capclust._pipeline.outer_search import make_even_bounds
from capclust._pipeline.presolve import presolve
from capclust._pipeline.result import Solution
from capclust._pipeline.solve import make_solution
from capclust._pipeline.stored_models import make_price_labeller
from capclust._problem.labeller import ColumnLabeller
from capclust._problem.options import SETTINGS
from capclust._problem.problem import Problem, check_cluster_count
from capclust._problem.rows import NONE
from capclust._support.errors import InputError
from capclust._support.option_names import spell_option
from capclust._support.progress import log


def adopt_labels(engine: Engine, problem: Problem) -> Solution:
    """Return the solution whose labels are those of the engine's label column.

    Unless the problem has centres, each cluster gets its best one. No assignment is solved, so all
    prices are 0.
    """
    if problem.levels:
        raise InputError(
            f"Labels are evaluated one level at a time, so {spell_option('levels')} is not taken. "
            "Give the labels of the level that is to be judged."
        )
    _warn_of_search_settings(problem)
    presolved = presolve(engine, problem, reduces=False)
    problem, dataset = presolved.problem, presolved.dataset
    k = _count_clusters(problem, dataset.census.highest_label)
    problem.check_centers(k)
    # As in a fit, sizes are free where a radius or a cost decides k. Otherwise they are even.
    if problem.k is not None or (problem.max_distance is None and not problem.wants_cheapest_k):
        problem = replace(problem, k=k)
    space, bounds = dataset.measure_space(problem), problem.bounds
    if bounds.is_empty and problem.k is not None:
        bounds = make_even_bounds(problem, dataset, k)
    if problem.centers is not None:
        centers, site_numbers = problem.centers, None
    else:
        centers, site_numbers, bounds = find_best_centers(dataset, problem, space, k, bounds)

    prices = np.zeros((k, len(presolved.resources.names)))
    clustering = Clustering(
        space=space,
        centers=centers,
        prices=prices,
        bounds=bounds,
        labeller=ColumnLabeller(),
        is_exact=False,
        sample_size=len(dataset.rows),
        site_numbers=site_numbers,
    )
    solution = make_solution(replace(presolved, problem=problem), clustering)
    by_prices = make_price_labeller(solution.model)
    labeller = ColumnLabeller(by_prices)
    if dataset.is_held:
        labels = dataset.rows.given_labels
        references = compare_held_labels(engine, by_prices, labels)
        clustering = replace(clustering, labels=labels, references=references)
    return replace(solution, clustering=clustering, labeller=labeller, has_given_labels=True)


def _count_clusters(problem: Problem, highest_label: int) -> int:
    if problem.k is None and highest_label == NONE:
        raise InputError(
            "No row has a label. Labels are the names of clusters, or their numbers from 0."
        )
    if problem.k is not None and highest_label >= problem.k:
        raise InputError(
            f"A row has the label {highest_label}, but the {problem.k} clusters are numbered from "
            "0. Change the labels, or give as many clusters, centres and limits as they need."
        )
    return problem.k or check_cluster_count(max(highest_label + 1, problem.locked_count))


def _warn_of_search_settings(problem: Problem) -> None:
    """Name the settings that are accepted only so that those of a fit can be passed on."""
    names = [
        option.key
        for option in SETTINGS
        if option.guides_search and getattr(problem, option.key) != option.default
    ]
    for name in names + ["init"] * (problem.init is not None):
        log.warning("%s is not used, since the labels are given.", spell_option(name))
