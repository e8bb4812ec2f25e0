"""This module places new rows into the room that each group of an earlier result has left."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from capclust._engine.base import Engine
from capclust._engine.passes import RowChecksum
from capclust._pipeline.additions import EarlierRows, include_earlier_rows, place_new_rows
from capclust._pipeline.evaluate import evaluate_solution
from capclust._pipeline.groups.results import ClusterFigures, GroupResults
from capclust._pipeline.groups.run import GroupRun
from capclust._pipeline.groups.stored_models import solve_known_groups
from capclust._pipeline.result import (
    SUMMARIZED_FIGURES,
    Addition,
    GroupFigures,
    Result,
    SkippedGroup,
    compute_gap,
)
from capclust._problem.group_keys import join_keys
from capclust._problem.group_models import get_groups, list_resources, pack_groups, select_group
from capclust._problem.model import Model
from capclust._support.arrays import Array
from capclust._support.errors import InputError


def add_by_group(engine: Engine, earlier: EarlierRows, settings: Mapping[str, Any]) -> Result:
    """Return the result of the earlier rows and the engine's, whose labeller is for the latter."""
    model, summary = earlier.model, earlier.summary
    before = _read_results(model, summary)
    names = {code: entry["name"] for code, entry in earlier.categories.items()}

    def make_solver(group: int) -> Callable[[Engine], Result]:
        own = select_group(model, group)
        rows = EarlierRows(own, _summarize_group(before, group, own, names))
        return partial(_add_to_group, rows, settings)

    run = GroupRun(engine)
    if run.census.categories is not None:  # the new rows may lack some of the earlier categories
        run.census.categories.update({code: name.encode() for code, name in names.items()})
    whole = solve_known_groups(run, model, make_solver, before, settings)
    assert whole.groups is not None
    assert engine.seen is not None
    rows, costs = engine.seen.rows, whole.groups.figures.added_cost
    cost = float(costs.max() if whole.problem.is_minimax else costs.sum())
    bound = None if whole.lower_bound is None else whole.lower_bound - (whole.cost - cost)
    addition = Addition(rows, whole.groups.added_sizes, cost, compute_gap(cost, bound))
    seen = RowChecksum(rows + summary["rows"], whole.capacities.resources.rows)
    details = whole.groups._replace(skipped=_add_skipped_groups(summary, whole.groups.skipped))
    return replace(whole, addition=addition, seen=seen, groups=details)


def _add_skipped_groups(summary: Mapping[str, Any], new: list[SkippedGroup]) -> list[SkippedGroup]:
    """Return the groups that have rows without a cluster, from earlier runs or from this one."""
    entries = summary["skipped_groups"]
    keys = join_keys([list(one["group"].values()) for one in entries])
    skipped = {
        key: SkippedGroup(key, one["rows"], InputError(one["reason"]))
        for key, one in zip(keys, entries, strict=True)
    }
    for one in new:
        earlier_rows = skipped[one.key].rows if one.key in skipped else 0
        skipped[one.key] = one._replace(rows=one.rows + earlier_rows)
    return list(skipped.values())


def _add_to_group(earlier: EarlierRows, settings: Mapping[str, Any], engine: Engine) -> Result:
    added = evaluate_solution(place_new_rows(engine, earlier.model, earlier.bounds, **settings))
    return include_earlier_rows(added, earlier)


def _read_results(model: Model, summary: Mapping[str, Any]) -> GroupResults:
    """Return the results that a summary describes, as they are if no row is added."""
    groups, stored = get_groups(model), summary["groups"]
    entries = [*summary["demands"], *sorted(summary["strata"] or (), key=lambda one: one["code"])]

    def read(field: str) -> Array:
        return np.array([entry[field] for entry in entries], float).T[groups.clusters]

    rows, means, largest = (
        np.array(summary[field], float)[groups.clusters]
        for field in ("row_counts", "mean_distances", "largest_distances")
    )
    sizes = read("sizes")
    figures = GroupFigures(**{name: np.array(stored[name], float) for name in SUMMARIZED_FIGURES})
    figures = figures._replace(
        lower_bound=figures.cost if summary["limits_hold"] else np.nan,
        moved_rows=0,
        is_inexact=not summary["limits_hold"],
        has_fractions=bool((sizes[:, 0] % 1).any()),
    )
    return GroupResults(
        model=pack_groups(model, np.arange(len(groups))),
        low=read("min_sizes"),
        high=np.nan_to_num(read("max_sizes"), nan=np.inf),
        sizes=sizes,
        totals=np.array(stored["totals"], float),
        by_cluster=np.column_stack(ClusterFigures(rows, 0 * rows, rows * means, largest, 0 * rows)),
        by_group=np.column_stack(np.broadcast_arrays(*figures)).astype(float),
        violations=_split_violations(model, summary["violations"]),
    )


def _split_violations(model: Model, violations: list[dict[str, Any]]) -> list[list[dict[str, Any]]]:
    groups, by_group = get_groups(model), defaultdict(list)
    for violation, key in zip(
        violations, join_keys([one["group"] for one in violations]), strict=True
    ):
        group, cluster = groups.index[key], violation["cluster"]
        local = None if cluster is None else groups.get_clusters(group).tolist().index(cluster)
        by_group[group].append(violation | {"cluster": local})
    return [by_group.get(group, []) for group in range(len(groups))]


def _summarize_group(
    results: GroupResults,
    group: int,
    model: Model,
    category_names: Mapping[float, str],
) -> dict[str, Any]:
    """Return as much of one group's summary as `EarlierRows` reads. `model` is that group's."""
    clusters, m = get_groups(results.model).get_clusters(group), model.bounds.demands
    codes = model.category_codes.tolist()
    entries = [
        {
            "total": results.totals[group, column],
            "sizes": results.sizes[clusters, column],
            "min_sizes": results.low[clusters, column],
            "max_sizes": np.where(np.isinf(high := results.high[clusters, column]), np.nan, high),
        }
        for column in list_resources(m, model.category_codes, results.model.category_codes)
    ]
    for entry, code in zip(entries[m:], codes, strict=True):
        entry |= {"code": code, "name": category_names[code]}
    figures = GroupFigures(*results.by_group[group].tolist())
    if not figures.rows:  # `assign` had no rows to scale this group's limits to
        for entry, low, high in zip(entries, model.bounds.low.T, model.bounds.high.T, strict=False):
            entry |= {"min_sizes": np.resize(low, model.k), "max_sizes": np.resize(high, model.k)}
    by_cluster = ClusterFigures(*results.by_cluster[clusters].T)
    return figures._asdict() | {
        "rows": round(figures.rows),
        "demands": entries[:m],
        "strata": entries[m:],
        "row_counts": by_cluster.rows,
        "mean_distances": by_cluster.total_distance / np.maximum(by_cluster.rows, 1),
        "largest_distances": by_cluster.largest_distance,
        "move_charges": figures.moved_weight * (model.charges.move_cost or 0.0),
        "limits_hold": not results.violations[group],
        "violations": results.violations[group],
    }
