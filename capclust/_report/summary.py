"""This module turns a result into the fields of summary.json, from which all output is made."""

from collections.abc import Callable
from typing import Any

import numpy as np

from capclust._pipeline.result import SUMMARIZED_FIGURES, Addition, Result
from capclust._problem.group_keys import split_key
from capclust._problem.levels import sum_by_level
from capclust._problem.model import Model
from capclust._problem.rows import NONE
from capclust._report.shapes import Shapes, prepare_shapes
from capclust._storage.model_file import to_json_numbers
from capclust._support.arrays import Array, squared_norms
from capclust._support.version import __version__
from capclust._tables.gis.crs import get_crs_title, get_km_per_unit


def summarize(result: Result) -> dict[str, Any]:
    return prepare_summary(result)()


def prepare_summary(result: Result) -> Callable[[], dict[str, Any]]:
    """Return a function that gives the summary. It does not keep the result or its input alive."""
    rows, measure_shapes = result.capacities.resources.rows, prepare_shapes(result)
    fields = {
        "rows": result.seen.rows if result.seen else rows,
        "skipped_rows": result.seen.rows - rows if result.seen else 0,
        "k": result.model.k,
        "built_on": None,
        "added": result.addition and _describe_addition(result.addition),
        **_describe_costs(result),
        **_describe_limits(result),
        **_describe_clusters(result),
        **_describe_shapes(None),  # this keeps their place in the order of the fields
        "levels": _describe_levels(result),
        **_describe_groups(result),
        "notes": list(result.engine.progress.notes),
        **_describe_input(result),
        **_describe_run(result),
    }
    return lambda: fields | _describe_shapes(measure_shapes())


def _describe_shapes(shapes: Shapes | None) -> dict[str, Any]:
    return {
        "pieces": shapes and shapes.pieces.tolist(),
        "compactness": shapes and to_json_numbers(shapes.compactness),
    }


def _describe_addition(addition: Addition) -> dict[str, Any]:
    rows, sizes, cost, gap = addition
    return {"rows": rows, "sizes": sizes.tolist(), "cost": cost, "assignment_gap": gap}


def _describe_costs(result: Result) -> dict[str, Any]:
    model, totals, cost = result.model, result.evaluation.totals, result.cost
    problem = result.problem
    return {
        "cost": cost,
        "nearest_cost": result.cheapest_cost,
        "travel_cost": totals.travel,
        "nearest_travel_cost": min(result.evaluation.references.nearest_travel, totals.travel),
        "move_charges": (model.charges.move_cost or 0.0) * totals.moved_weight,
        "unserved_charges": (model.unserved_cost or 0.0) * totals.unserved_weight,
        "opening_charges": result.opening_charges,
        "lower_bound": result.lower_bound,
        "bound_covers_sites": problem.opening_costs is not None
        and problem.sites is not None
        and not result.has_given_labels,
        "assignment_gap": result.assignment_gap,
    }


def _describe_limits(result: Result) -> dict[str, Any]:
    capacities, evaluation, problem = result.capacities, result.evaluation, result.problem
    resources = [
        {
            "name": name,
            "total": float(capacities.resources.totals[at]),
            "sizes": evaluation.sizes[:-1, at].tolist(),
            "min_sizes": capacities.low[:-1, at].tolist(),
            "max_sizes": [None if np.isinf(x) else x for x in capacities.high[:-1, at].tolist()],
            "prices": result.model.prices[:, at].tolist(),
        }
        for at, name in enumerate(capacities.resources.names)
    ]
    first, demands = resources[0], problem.bounds.demands
    for entry, code in zip(resources[demands:], capacities.resources.codes.tolist(), strict=True):
        entry["code"] = code
    knows_moves = problem.roles.previous or result.addition
    are_whole = capacities.resources.demands[0].whole_demands and not result.is_estimate
    is_split = any(violation["kind"] == "connected" for violation in result.violations)
    return {
        "limits_hold": None if result.is_estimate else not result.violations,
        "violations": result.violations,
        "exact": result.clustering.is_exact,
        "estimated": result.is_estimate,
        "given_labels": result.has_given_labels,
        "sizes": [round(size) if are_whole else size for size in first["sizes"]],
        "min_sizes": first["min_sizes"],
        "max_sizes": first["max_sizes"],
        "prices": first["prices"],
        "shares": None if result.model.groups else to_json_numbers(result.model.bounds.shares),
        "demands": resources[:demands],
        "strata": sorted(resources[demands:], key=lambda one: str(one["name"])) or None,
        "max_distance": problem.max_distance,
        "connected": problem.is_connected and not is_split,
        "unserved_rows": round(evaluation.rows[-1]),
        "unserved_weight": evaluation.totals.unserved_weight,
        "moved_rows": round(evaluation.totals.moved_rows) if knows_moves else None,
    }


def _describe_clusters(result: Result) -> dict[str, Any]:
    model, evaluation, init = result.model, result.evaluation, result.problem.init
    rows, indices = evaluation.rows[:-1], model.center_indices
    return {
        "row_counts": np.rint(rows).astype(int).tolist(),
        "mean_distances": (evaluation.total_distance[:-1] / np.where(rows > 0, rows, 1)).tolist(),
        "largest_distances": evaluation.largest_distance[:-1].tolist(),
        "centers": model.centers.tolist(),
        "moved": None if init is None else _describe_center_moves(model, init),
        "names": list(model.names) or None,
        "center_indices": None if indices is None else indices.tolist(),
    }


def _describe_levels(result: Result) -> list[dict[str, Any]] | None:
    """Describe each upper level, the top one first."""
    if (ancestors := result.model.ancestors) is None:
        return None
    sizes = sum_by_level(ancestors, result.evaluation.sizes[:-1, 0])
    return [
        {"k": len(own), "sizes": own.tolist(), "of_cluster": _list_numbers(column)}
        for own, column in zip(sizes, ancestors.T, strict=True)
    ]


def _describe_groups(result: Result) -> dict[str, Any]:
    groups, details, columns = result.model.groups, result.groups, result.model.roles.groups
    if groups is None or details is None:
        return {"groups": None, "skipped_groups": []}
    figures = {name: getattr(details.figures, name) for name in SUMMARIZED_FIGURES}
    described = {
        "columns": list(columns),
        "keys": list(map(split_key, groups.keys)),
        "k": groups.counts.tolist(),
        **{name: to_json_numbers(one) for name, one in figures.items()},
        **{
            name: one.round().astype(int).tolist()
            for name, one in figures.items()
            if "rows" in name
        },
        "totals": details.totals.tolist(),
        "of_cluster": _list_numbers(groups.list_owners(result.model.k)),
    }
    skipped = [
        {"group": dict(zip(columns, split_key(key), strict=True)), "rows": rows, "reason": str(why)}
        for key, rows, why in details.skipped
    ]
    return {"groups": described, "skipped_groups": skipped}


def _list_numbers(numbers: Array) -> list[int | None]:
    return [None if number == NONE else number for number in numbers.tolist()]


def _describe_input(result: Result) -> dict[str, Any]:
    engine, space = result.engine, result.model.space
    is_flat = space.metric == "euclidean" and space.scale is None
    return {
        "features": engine.feature_names,
        "weight": engine.roles.weight,
        "demand": engine.roles.demand,
        "total_weight": float(result.capacities.resources.demands[0].weight),
        "metric": space.metric,
        "crs": engine.crs and get_crs_title(engine.crs),
        "km_per_unit": 1.0 if space.globe else get_km_per_unit(engine.crs if is_flat else None),
        "power": space.power if result.model.minimax_radius is None else "inf",
        "scale": None if space.scale is None else space.scale.tolist(),
        "table_version": engine.table_version,
    }


def _describe_run(result: Result) -> dict[str, Any]:
    engine = result.engine
    return {
        "coreset_size": result.clustering.sample_size,
        "solver": result.clustering.solver,
        "engine": engine.name,
        "scans": engine.scans,
        "bytes_collected": engine.bytes_collected,
        "seconds": {stage: round(seconds, 4) for stage, seconds in engine.progress.seconds.items()},
        "version": __version__,
    }


def _describe_center_moves(model: Model, before: Array) -> dict[str, Any]:
    """Return how far the centres went: in kilometres on the globe, or else in the input's units.

    Clusters that were opened or closed are left out.
    """
    space, now, before = model.space, model.centers[: len(before)], before[: model.k]
    apart = now - before if space.metric == "euclidean" else space.embed(now) - space.embed(before)
    distance = space.to_distance(squared_norms(apart))
    return {
        "mean": float(distance.mean()),
        "max": float(distance.max()),
        "per_center": distance.tolist(),
    }
