"""This module gathers what the page shows beyond the summary, from the result of a command."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from capclust._pipeline import Result
from capclust._problem.options import PRECOMPUTED
from capclust._support.arrays import Array

from . import detail_tables
from .background import Tiles
from .drawing import Overlay
from .formats import format_name
from .page import Extras, render_page
from .reasons import Explanations, explain_rows
from .sample import label_sample
from .savings import find_savings
from .shown_rows import ShownRows, choose_shown_rows
from .wording import name_cluster

# Figures in the page's data keep so many digits.
DIGITS = 6


def build_report(
    result: Result, summary: Mapping[str, Any], outlines: Array | None, tiles: Tiles | None
) -> str:
    """Return report.html. `outlines` (k,) are Shapely's polygons, in the order of the features."""
    shown, closed = choose_shown_rows(result), detail_tables.find_closed_sites(result)
    flows, tables, rows = detail_tables.list_flows(result, summary, shown), [], None
    if len(shown.labels) and not result.is_estimate:
        explained, titles = explain_rows(result, summary, shown), _name_rows(shown)
        tables = detail_tables.tabulate_notable_rows(result, summary, shown, titles, explained)
        rows = _describe_rows(result, summary, shown, titles, explained)
    tables = [*detail_tables.tabulate_flows(flows), *tables, *([closed.table] if closed else [])]
    has_coordinates = result.model.space.metric != PRECOMPUTED
    overlay = Overlay(
        demands=shown.rows.demand,
        is_moved=detail_tables.mark_moved(result, shown),
        flows=[(one.source, one.target, one.rows) for one in flows],
        sites=closed.x if closed else None,
        site_names=closed.names if closed else [],
    )
    extras = Extras(
        outlines=outlines,
        savings=find_savings(summary, result.model, label_sample(result)),
        overlay=overlay if has_coordinates else Overlay(),
        rows=rows,
        tables=tables,
        crs=result.engine.crs if result.model.space.scale is None else None,
        tiles=tiles,
    )
    if not has_coordinates:
        return render_page(summary, np.empty((0, 1)), np.empty(0, np.intp), extras)
    return render_page(summary, shown.rows.x, shown.labels, extras)


def _name_rows(shown: ShownRows) -> list[str]:
    """Return what the page calls each row: its name, or else its id, or else its number."""
    count, positions = len(shown.labels), shown.positions
    numbers = (
        ["A row"] * count if positions is None else [f"Row {at + 1}" for at in positions.tolist()]
    )
    choices = zip(shown.names or [""] * count, shown.ids or [""] * count, numbers, strict=True)
    return [format_name(name or own_id or number) for name, own_id, number in choices]


def _describe_rows(
    result: Result,
    summary: Mapping[str, Any],
    shown: ShownRows,
    titles: list[str],
    explained: Explanations,
) -> dict[str, Any]:
    """Return the data of `templates/finder.js`. It has only columns that the user has named."""
    roles, scale = result.engine.roles, summary["km_per_unit"] or 1
    clusters = np.unique(np.append(shown.labels, explained.nearest))
    demands = zip(roles.demands, shown.rows.demands.T, strict=False)
    return {
        "titles": titles if shown.positions is not None else None,
        "idColumn": roles.id and format_name(roles.id),
        "ids": list(map(format_name, shown.ids)) if shown.ids and shown.names else None,
        "labels": shown.labels.tolist(),
        "demands": [[format_name(name), _shorten(values, 12)] for name, values in demands],
        "distances": _shorten(explained.distances * scale),
        "nearest": explained.nearest.tolist(),
        "least": _shorten(explained.least * scale),
        "reasons": explained.reasons.tolist(),
        "sentences": explained.sentences,
        "unit": " km" * bool(summary["km_per_unit"]),
        "clusters": {at: name_cluster(summary, at) for at in clusters[clusters >= 0].tolist()},
    }


def _shorten(values: Array, digits: int = DIGITS) -> list[float | None]:
    """Return numbers for JSON with few digits, and None for those that are not finite."""
    short = (float(f"{value:.{digits}g}") for value in values.tolist())
    return [(int(one) if one.is_integer() else one) if abs(one) < 1e300 else None for one in short]
