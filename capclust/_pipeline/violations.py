"""This module lists the stated limits that some labels break."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from capclust._labelling.together import SplitSetsPass
from capclust._pipeline.numbering import list_home_rows
from capclust._pipeline.result import Solution
from capclust._problem.capacities import Capacities
from capclust._problem.evaluation import Evaluation
from capclust._problem.labeller import LookupLabeller
from capclust._problem.levels import sum_by_level
from capclust._problem.problem import Problem
from capclust._problem.rows import NONE
from capclust._solve.graphs import count_pieces, find_pieces
from capclust._support.arrays import Array


def list_violations(solution: Solution, evaluation: Evaluation) -> list[dict[str, Any]]:
    """Return an entry for each broken limit, as summary.json has it.

    Each has a `kind`, the `cluster` or None, and the `limit` with the `value` that breaks it. One
    about a size also has the `name` of its demand or category, and on an upper level that `level`.
    """
    return [
        *_list_size_violations(solution.capacities, evaluation),
        *_list_level_violations(solution, evaluation),
        *_list_row_violations(solution.problem, evaluation),
        *_list_split_clusters(solution),
        *_list_split_sets(solution),
        *_list_centers_outside(solution),
    ]


def _describe(kind: str, cluster: Any, limit: Any, value: Any, **more: Any) -> dict[str, Any]:
    number = None if cluster is None else int(cluster)
    return {"kind": kind, "cluster": number, "limit": float(limit), "value": float(value), **more}


def _list_size_violations(
    capacities: Capacities, evaluation: Evaluation
) -> Iterator[dict[str, Any]]:
    for cluster, resource in np.argwhere(capacities.measure_violation(evaluation.sizes)):
        size, high = evaluation.sizes[cluster, resource], capacities.high[cluster, resource]
        kind = "max_size" if size > high else "min_size"
        limit = high if size > high else capacities.low[cluster, resource]
        yield _describe(kind, cluster, limit, size, name=capacities.resources.names[resource])


def _list_level_violations(solution: Solution, evaluation: Evaluation) -> Iterator[dict[str, Any]]:
    """Check any tolerance on each upper level, against the mean of that level."""
    ancestors, bounds = solution.model.ancestors, solution.problem.bounds._replace(ancestors=None)
    if ancestors is None or bounds.occupied is not None:  # new rows are checked with the others
        return
    resources = solution.capacities.resources
    for demand in np.flatnonzero(~np.isnan(bounds.tolerance)).tolist():
        totals, name = resources.demands[demand], resources.names[demand]
        for level, sizes in enumerate(sum_by_level(ancestors, evaluation.sizes[:-1, demand]), 1):
            limits = bounds.compute_whole_limits(demand, len(sizes), totals)
            for at in np.flatnonzero(limits.measure_violation(sizes)):
                is_over = sizes[at] > limits.high[at]
                kind, limit = ("max_size", limits.high) if is_over else ("min_size", limits.low)
                yield _describe(kind, None, limit[at], sizes[at], name=name, level=level)


def _list_row_violations(problem: Problem, evaluation: Evaluation) -> Iterator[dict[str, Any]]:
    radius = np.inf if problem.max_distance is None else problem.max_distance
    for cluster in np.flatnonzero(evaluation.rows_out_of_reach):
        rows, largest = evaluation.rows_out_of_reach[cluster], evaluation.largest_distance[cluster]
        if largest > radius:
            yield _describe("max_distance", cluster, radius, largest, rows=round(rows))
        else:
            yield _describe("no_travel_cost", cluster, 0, rows)
    if evaluation.rows[-1] and problem.unserved_cost is None:
        yield _describe("unserved", None, 0, evaluation.rows[-1])
    if evaluation.totals.unpinned_rows:
        yield _describe("pinned", None, 0, evaluation.totals.unpinned_rows)


def _list_split_clusters(solution: Solution) -> Iterator[dict[str, Any]]:
    if (pairs := solution.problem.neighbours) is None:
        return
    labels = solution.labels
    pieces = count_pieces(find_pieces(pairs, labels), labels, solution.model.k)
    for cluster in np.flatnonzero(pieces > 1):
        yield _describe("connected", cluster, 1, pieces[cluster])


def _list_split_sets(solution: Solution) -> Iterator[dict[str, Any]]:
    """Count the values of `together` whose rows are in several clusters, which takes a pass."""
    if not solution.problem.roles.together:
        return
    held = solution.held if solution.clustering.labels is not None else None
    work = SplitSetsPass(solution.labeller if held is None else LookupLabeller(solution.labels))
    found = (held or solution.engine).scan("check together", work, identified=True)
    if split := work.count_split_sets(found):
        yield _describe("together", None, 0, split)


def _list_centers_outside(solution: Solution) -> Iterator[dict[str, Any]]:
    if solution.problem.centers_inside and solution.problem.home_rows is not None:
        for cluster in find_centers_outside(solution)[0]:
            yield _describe("center_outside", cluster, 0, 1)


def find_centers_outside(solution: Solution) -> tuple[Array, int]:
    """Return the clusters that lack the row at their given centre, and how many are given."""
    problem = solution.problem
    assert problem.home_rows is not None
    homes = list_home_rows(problem, solution.clustering, problem.home_rows)
    given = np.flatnonzero(homes > NONE)
    return given[solution.labels[homes[given]] != given], len(given)
