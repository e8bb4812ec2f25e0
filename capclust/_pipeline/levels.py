"""This module gathers the clusters of the lowest level into those of the levels above.

It clusters their centres from the top down, with equally many in each cluster. `_problem/levels.py`
says why the limits then hold on every level.
"""

from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

import numpy as np

from capclust._backends.base import Clustering
from capclust._engine.arrays import ArrayEngine
from capclust._pipeline.numbering import convert_sites_to_places, renumber
from capclust._pipeline.presolve import Presolved
from capclust._pipeline.result import Solver
from capclust._problem.bounds import Bounds
from capclust._problem.problem import Problem
from capclust._problem.roles import Roles
from capclust._problem.rows import NONE, Rows
from capclust._support.arrays import Array, split_by
from capclust._support.errors import InfeasibleError, InputError
from capclust._support.progress import Progress, QuietProgress


def needs_nesting(problem: Problem) -> bool:
    return problem.bounds.ancestors is not None and not problem.bounds.ancestors.shape[1]


def nest_clusters(
    presolved: Presolved, clustering: Clustering, solve: Solver
) -> tuple[Presolved, Clustering]:
    """Return the problems with the clusters' ancestors, and the clustering that they are for.

    Clusters whose numbers mean nothing to the user are renumbered in the order of their ancestors.
    """
    problem = presolved.problem
    ancestors = _find_ancestors(problem, clustering, solve, presolved.engine.progress)
    places = problem.given_centers, problem.sites, problem.fixed_centers
    has_identities = problem.names or problem.roles.cluster_columns or len(problem.bounds.low) > 1
    if not has_identities and all(one is None for one in places):
        order = np.lexsort(ancestors.T[::-1])
        clustering, ancestors = renumber(problem, clustering, np.argsort(order)), ancestors[order]
    problem, reduced = (
        replace(one, bounds=one.bounds._replace(ancestors=ancestors))
        for one in (problem, presolved.reduced)
    )
    return replace(presolved, problem=problem, reduced=reduced), clustering


def restate_for_levels(nested: Presolved, clustering: Clustering) -> Presolved | None:
    """Return what to solve again, from these centres, if the levels have tightened some limits."""
    problem, k = nested.reduced, len(clustering.centers)
    bounds, is_tighter = problem.bounds, False
    for demand, totals in enumerate(nested.dataset.resources.demands):
        is_even = bounds.is_empty and totals.equal_demands
        if not np.isnan(tolerance := 0.0 if is_even else bounds.tolerance[demand]):
            is_tighter |= not bounds.compute_tolerated_limits(tolerance, k, totals).alike
    if not is_tighter:
        return None
    start = {"init": clustering.centers if problem.centers is None else None}
    if problem.follows_sites and clustering.site_numbers is not None:
        start["former_places"] = convert_sites_to_places(problem, clustering.site_numbers)
    return replace(nested, reduced=replace(problem, **start))  # type: ignore[arg-type]


def _find_ancestors(
    problem: Problem, clustering: Clustering, solve: Solver, progress: Progress
) -> Array:
    assert problem.levels is not None
    x, pairs = clustering.space.embed(clustering.centers), _list_borders(problem, clustering)
    parent, columns, is_split = np.zeros(len(x), np.intp), [], False
    for above, count in pairwise((1, *problem.levels[:-1])):
        share, column = count // above, np.empty(len(x), np.intp)
        for number, members in split_by(parent):
            labels, is_connected = _divide_centers(x, members, pairs, share, problem, solve)
            column[members], is_split = number * share + labels, is_split or not is_connected
        columns.append(parent := column)
    if is_split:
        progress.note(
            "The clusters of the lowest level are connected, but no way was found to keep each "
            "cluster of the upper levels in one piece too. Other numbers of clusters may allow it."
        )
    return np.column_stack(columns)


def _divide_centers(
    x: Array, members: Array, pairs: Array | None, k: int, whole: Problem, solve: Solver
) -> tuple[Array, bool]:
    """Return labels for some centres, equally many of each, and whether they respect the pairs."""
    ones = np.ones(len(members))
    engine = ArrayEngine(Rows(x[members], ones, ones), Roles(), "euclidean", QuietProgress())
    problem = Problem(
        k=k,
        bounds=Bounds.parse(),
        roles=engine.roles,
        effort=whole.effort,
        seed=whole.seed,
        is_one_of_many=whole.is_one_of_many,
    )
    if pairs is not None:
        inner = np.searchsorted(members, pairs[np.isin(pairs, members).all(axis=1)])
        with suppress(InfeasibleError, InputError):
            return solve(engine, replace(problem, neighbours=inner)).labels, True
    return solve(engine, problem).labels, pairs is None


def _list_borders(problem: Problem, clustering: Clustering) -> Array | None:
    """Return the pairs of clusters that have neighbouring rows, if those are known."""
    if problem.neighbours is None or clustering.labels is None:
        return None
    pairs = np.unique(clustering.labels[problem.neighbours], axis=0)
    return np.asarray(pairs[(pairs[:, 0] != pairs[:, 1]) & (pairs > NONE).all(axis=1)], np.int64)
