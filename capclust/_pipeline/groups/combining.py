"""This module turns the results of all groups into one result, with one model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from capclust._backends.base import Clustering
from capclust._coreset.census import Census, name_category, name_demands
from capclust._coreset.dataset import Dataset
from capclust._engine.arrays import ArrayEngine
from capclust._engine.base import Engine
from capclust._engine.passes import RowChecksum
from capclust._pipeline.groups.census import GroupCensus
from capclust._pipeline.groups.numbering import NO_NUMBERS, choose_numbers
from capclust._pipeline.groups.results import ClusterFigures, GroupResults
from capclust._pipeline.result import GroupDetails, GroupFigures, Result, SkippedGroup
from capclust._problem.capacities import Capacities, Resources
from capclust._problem.evaluation import Evaluation, ReferenceCosts, RowTotals
from capclust._problem.group_keys import split_key
from capclust._problem.group_models import get_groups, number_clusters
from capclust._problem.labeller import Labeller
from capclust._problem.limits import Totals
from capclust._problem.model import Model
from capclust._problem.problem import Problem
from capclust._problem.rows import Rows
from capclust._support.arrays import Array, spread

_LARGEST_IF_MINIMAX = "cost", "nearest_cost", "lower_bound"


class Labels(NamedTuple):
    """The `labeller` of the input, and a sample of its `rows`; or all rows, with their `labels`."""

    labeller: Labeller
    rows: Rows
    labels: Array | None = None


def number_model(packed: Model, former: Mapping[str, Array], earlier: Model | None) -> Model:
    """Return the model with its final numbers. Groups keep those that they had, on all levels."""
    groups = get_groups(packed)
    before = [NO_NUMBERS] * len(groups)
    if earlier is not None:
        own, index = get_groups(earlier), get_groups(earlier).index
        before = [
            own.get_clusters(index[key]) if key in index else NO_NUMBERS for key in groups.keys
        ]
    wanted = [former.get(key, one) for key, one in zip(groups.keys, before, strict=True)]
    numbers = choose_numbers(wanted, groups.counts)
    if packed.ancestors is None:
        return number_clusters(packed, numbers, None)

    known = None if earlier is None else earlier.ancestors
    has_same_levels = known is not None and known.shape[1] == packed.ancestors.shape[1]
    columns = []
    for level, local in enumerate(packed.ancestors.T):
        counts = np.maximum.reduceat(local, groups.starts) + 1
        wanted = [NO_NUMBERS] * len(groups)
        if known is not None and has_same_levels:
            wanted = [np.unique(known[clusters, level]) for clusters in before]
        starts = np.repeat(np.cumsum(counts) - counts, groups.counts)
        columns.append(choose_numbers(wanted, counts)[starts + local])
    return number_clusters(packed, numbers, np.column_stack(columns))


def build_result(
    engine: Engine,
    problem: Problem,
    results: GroupResults,
    model: Model,
    labelled: Labels,
    skipped: list[SkippedGroup],
    census: GroupCensus,
) -> Result:
    """Return the result whose figures are the sums of all groups'."""
    figures = GroupFigures(*results.by_group.T)
    total = GroupFigures(*results.by_group.sum(axis=0).tolist())
    if problem.is_minimax:
        largest = {name: getattr(figures, name).max() for name in _LARGEST_IF_MINIMAX}
        total = total._replace(**largest)
    resources = _add_up_resources(engine, results, total, census)
    numbers, k = get_groups(model).clusters, model.k + 1
    by_cluster = ClusterFigures(*spread(results.by_cluster, numbers, k, 0.0).T)
    counts = np.full(len(labelled.rows), resources.rows / max(len(labelled.rows), 1))
    held = engine if isinstance(engine, ArrayEngine) else None
    clustering = Clustering(
        space=model.space,
        centers=model.centers,
        prices=model.prices,
        bounds=model.bounds,
        labeller=labelled.labeller,
        is_exact=not total.is_inexact,
        sample_size=round(total.sample_size),
        labels=labelled.labels,
        iterations=round(total.iterations),
        solver=" and ".join(sorted(results.solvers)) or None,
    )
    return Result(
        engine=engine,
        problem=replace(problem, init=None),
        model=model,
        capacities=Capacities(
            spread(results.low, numbers, k, 0.0),
            spread(results.high, numbers, k, np.inf),
            resources,
        ),
        labeller=labelled.labeller,
        dataset=Dataset(engine, Census(resources), labelled.rows, counts),
        clustering=clustering,
        seen=RowChecksum(len(held.rows), len(held.rows)) if held else engine.seen,
        held=held,
        has_given_labels=engine.roles.label is not None,
        evaluation=_build_evaluation(results, total, by_cluster, numbers),
        violations=_list_violations(results, model),
        cost=total.cost,
        cheapest_cost=total.nearest_cost,
        lower_bound=None if np.isnan(total.lower_bound) else total.lower_bound,
        opening_charges=total.opening_charges,
        groups=GroupDetails(figures, results.totals, skipped, by_cluster.added_sizes[:-1]),
    )


def _add_up_resources(
    engine: Engine, results: GroupResults, total: GroupFigures, census: GroupCensus
) -> Resources:
    codes, texts = results.model.category_codes, census.categories or {}
    demands, counts = np.split(results.totals.sum(axis=0), [results.model.bounds.demands])
    rows, are_whole = round(total.rows), not total.has_fractions
    return Resources(
        demands=tuple(
            Totals(rows, total.total_weight, one, 0.0, 0.0, are_whole) for one in demands
        ),
        codes=codes,
        counts=counts,
        names=(*name_demands(engine.roles), *(name_category(texts.get(one, b"")) for one in codes)),
    )


def _build_evaluation(
    results: GroupResults, total: GroupFigures, by_cluster: ClusterFigures, numbers: Array
) -> Evaluation:
    """Return the evaluation of the clusters, of which the last has the unserved rows."""
    sizes = spread(results.sizes, numbers, len(by_cluster.rows), 0.0)
    sizes[-1] = (results.totals.sum(axis=0) - sizes.sum(axis=0)).clip(0)
    by_cluster.rows[-1] = total.unserved_rows
    moves = total.moved_weight, total.moved_rows
    return Evaluation(
        sizes=sizes,
        rows=by_cluster.rows,
        rows_out_of_reach=by_cluster.rows_out_of_reach,
        total_distance=by_cluster.total_distance,
        largest_distance=by_cluster.largest_distance,
        totals=RowTotals(total.travel_cost, total.unserved_weight, *moves, 0, 0),
        references=ReferenceCosts(nearest_travel=total.nearest_travel_cost),
    )


def _list_violations(results: GroupResults, model: Model) -> list[dict[str, Any]]:
    groups, found = get_groups(model), []
    for group, own in enumerate(results.violations):
        for violation in own:
            local = violation["cluster"]
            cluster = None if local is None else int(groups.get_clusters(group)[local])
            found.append(violation | {"cluster": cluster, "group": split_key(groups.keys[group])})
    return found
