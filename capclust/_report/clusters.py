"""This module builds the table of clusters, for clusters.csv and territories.geojson."""

import json
from collections.abc import Mapping
from typing import Any

from capclust._problem.options import PRECOMPUTED
from capclust._support.arrays import Array
from capclust._tables.gis.geometry import import_shapely
from capclust._tables.roles import LABEL, find_spare_name


def build_cluster_table(summary: Mapping[str, Any]) -> dict[str, list[Any]]:
    """Return the columns, by name. Those of the centre are named as the features are."""
    scale = summary["km_per_unit"]
    sizes = {"rows": summary["row_counts"], "size": summary["sizes"]}
    limits = {"min_size": summary["min_sizes"], "max_size": summary["max_sizes"]}
    distances = {
        f"{kind}_distance{'_km' * bool(scale)}": [
            one * (scale or 1) if rows else None
            for one, rows in zip(summary[f"{kind}_distances"], summary["row_counts"], strict=True)
        ]
        for kind in ("mean", "largest")
    }
    named = {LABEL: list(range(summary["k"]))}
    if summary["names"]:
        named["name"] = summary["names"]
    centre, resources = dict[str, list[Any]](), dict[str, list[Any]]()
    taken = {*named, *sizes, *limits, *distances}

    def claim_name(name: str) -> str:
        taken.add(
            (name := find_spare_name(name, [*taken]) if name.lower() in taken else name).lower()
        )
        return name

    if summary["metric"] == PRECOMPUTED:
        centre["site"] = summary["center_indices"]
    else:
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
    return named | centre | sizes | limits | resources | distances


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
