"""This module builds the table of clusters, for clusters.csv and territories.geojson."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

from capclust._problem.options import PRECOMPUTED
from capclust._support.arrays import Array
from capclust._tables.gis.geometry import import_shapely
from capclust._tables.roles import LABEL, LEVEL, find_spare_name


def build_cluster_table(summary: Mapping[str, Any]) -> dict[str, list[Any]]:
    """Return the columns, by name. Those of the centre are named as the features are."""
    sizes = {"rows": summary["row_counts"], "size": summary["sizes"]}
    limits = {"min_size": summary["min_sizes"], "max_size": summary["max_sizes"]}
    distances = build_distance_columns(summary, summary["row_counts"])
    if summary.get("pieces"):
        distances |= {"pieces": summary["pieces"], "compactness": summary["compactness"]}
    named = {LABEL: list(range(summary["k"]))}
    if summary["names"]:
        named["name"] = summary["names"]
    for number, level in enumerate(summary["levels"] or (), 1):
        named[f"{LEVEL}{number}"] = level["of_cluster"]
    centre, resources = dict[str, list[Any]](), dict[str, list[Any]]()
    if summary["metric"] == PRECOMPUTED:
        centre["site"] = summary["center_indices"]
    taken = {*named, *centre, *sizes, *limits, *distances}

    def claim_name(name: str) -> str:
        taken.add(
            (name := find_spare_name(name, [*taken]) if name.lower() in taken else name).lower()
        )
        return name

    if groups := summary["groups"]:
        keys = [groups["keys"][at or 0] for at in groups["of_cluster"]]
        values = zip(groups["columns"], zip(*keys, strict=True), strict=True)
        named |= {claim_name(name): list(column) for name, column in values}
    if not centre:
        columns = zip(summary["features"], zip(*summary["centers"], strict=True), strict=True)
        centre = {claim_name(name): list(values) for name, values in columns}
    demands = summary["demands"] or []
    for prefix, listed in (("size", demands * (len(demands) > 1)), ("rows", summary["strata"])):
        resources |= {claim_name(f"{prefix}_{one['name']}"): one["sizes"] for one in listed or ()}
    for one in demands[1:]:  # the first has the plain names, as `--centers` reads them
        limits |= {
            claim_name(f"{side}_size_{one['name']}"): one[f"{side}_sizes"]
            for side in ("min", "max")
        }
    table, clusters = (
        named | centre | sizes | limits | resources | distances,
        list_open_clusters(summary),
    )
    return {name: [column[at] for at in clusters] for name, column in table.items()}


def build_distance_columns(summary: Mapping[str, Any], rows: Sequence[Any]) -> dict[str, list[Any]]:
    """Return each cluster's mean and largest distance, or None if it has no `rows`.

    The summaries of the first release have no distances.
    """
    scale, unknown = summary["km_per_unit"], [None] * summary["k"]
    return {
        f"{kind}_distance{'_km' * bool(scale)}": [
            one * (scale or 1) if count and one is not None else None
            for one, count in zip(summary.get(f"{kind}_distances", unknown), rows, strict=True)
        ]
        for kind in ("mean", "largest")
    }


def list_open_clusters(summary: Mapping[str, Any]) -> Sequence[int]:
    """Return all clusters but those that no group has any more."""
    if not (groups := summary.get("groups")):
        return range(summary["k"])
    return [cluster for cluster, group in enumerate(groups["of_cluster"]) if group is not None]


def format_territories(table: dict[str, list[Any]], outlines: Array) -> str:
    """Return a feature of GeoJSON for each cluster, a line each.

    An empty cluster has no geometry.
    """
    features = (
        '{"type": "Feature", "properties": '
        f"{json.dumps(dict(zip(table, values, strict=True)), allow_nan=False)}, "
        f'"geometry": {shape or "null"}}}'
        for shape, *values in zip(
            import_shapely().to_geojson(outlines), *table.values(), strict=True
        )
    )
    return '{"type": "FeatureCollection", "features": [\n' + ",\n".join(features) + "\n]}\n"
