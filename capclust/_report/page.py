"""This module fills the HTML templates.

Users' text reaches them unescaped, and they escape all of it.
"""

import base64
import hashlib
from collections.abc import Mapping, Sequence
from functools import cache
from importlib.resources import files
from itertools import islice
from typing import Any, NamedTuple

import jinja2
import numpy as np

from capclust._problem.limits import ROUNDING
from capclust._problem.options import PRECOMPUTED

from . import formats, hierarchy, marks, towns, wording
from .background import Tiles, describe_background
from .clusters import list_open_clusters
from .colours import DARK_PALETTE, PALETTE, pick_colours
from .drawing import Overlay, build_map_data
from .projection import project
from .savings import Saving
from .status import SizeStatus, describe_cluster, list_categories, list_demands, order_by_violation
from .tables import Cell, PageTable

_MOST_LISTED = 2000  # table rows; more would make the page slow to open
_MOST_DEMANDS = 6  # that get columns in the table of clusters, and charts
_MAP_SCRIPTS = "view.js", "scene.js", "tiles.js", "map.js"
# A title, the bar's length in percent, and the value as text.
_Bar = tuple[str, float, str]


class Extras(NamedTuple):
    """What the page shows beyond the summary and the dots.

    Attributes:
        outlines: (k,), Shapely's polygons, in the order of the features.
        savings: What easing some limits would save.
        rows: The data by which rows are found and explained.
        tables: Those of what the plan has left.
        crs: The coordinate system of the features, if it is known.
    """

    outlines: np.ndarray | None = None
    savings: Sequence[Saving] = ()
    overlay: Overlay = Overlay()
    rows: Mapping[str, Any] | None = None
    tables: Sequence[PageTable] = ()
    crs: str | None = None
    tiles: Tiles | None = None


def render_page(
    summary: Mapping[str, Any], points: np.ndarray, labels: np.ndarray, extras: Extras | None = None
) -> str:
    """Return the report: one HTML file that needs no network.

    Args:
        summary: the content of summary.json.
        points: (m, d) sample of the rows, in the input's units. May be empty.
        labels: (m,) their clusters, or −1 for an unserved row.
    """
    extras, groups = extras or Extras(), summary.get("groups")
    view, k, seconds = project(summary, points, labels), summary["k"], summary["seconds"]
    colours = pick_colours(view.place(view.centers), groups and groups["of_cluster"])
    demands, categories = list_demands(summary), list_categories(summary)
    has_map, is_few = summary["metric"] != PRECOMPUTED, k <= marks.MOST_NUMBERED
    order = range(k) if is_few else order_by_violation(demands + categories)
    open_clusters = list_open_clusters(summary)
    listed = list(islice(filter(set(open_clusters).__contains__, order), _MOST_LISTED))
    shown, crs = demands[:_MOST_DEMANDS], extras.crs if has_map else None
    near = towns.name_nearest_towns(np.array(summary["centers"])[listed], crs)
    clusters = _build_table_rows(summary, demands, categories, colours, listed, near)
    drawing, background = None, describe_background(extras.tiles, view, crs)
    if has_map:
        drawing = build_map_data(summary, view, colours, extras.outlines, extras.overlay)
        captions = {at: row["name"] or row["town"] for at, row in clusters.items()}
        drawing |= {"background": background, "captions": captions}
    scripts = [*(_MAP_SCRIPTS if has_map else ()), *["finder.js"] * bool(extras.rows), "page.js"]
    scripts = list(map(_read_asset, scripts))
    return load_template("page.html").render(
        _build_overview(summary),
        version=summary["version"],
        palettes=list(zip(PALETTE, DARK_PALETTE, strict=True)),
        view=view,
        map=drawing,
        tile_origin=extras.tiles.origin if background and extras.tiles else None,
        rows=extras.rows,
        search=_describe_search(extras.rows, summary),
        scripts=scripts,
        script_hashes=" ".join(map(_hash_source, scripts)),
        km=", km" if summary["km_per_unit"] else "",
        has_names=bool(summary.get("names")),
        town_credit=towns.ATTRIBUTION if near and any(near) else "",
        has_shapes=bool(summary.get("pieces")),
        places=hierarchy.name_cluster_columns(summary),
        tables=[*extras.tables, *hierarchy.list_hierarchy_tables(summary, _MOST_LISTED)],
        demands=shown,
        hidden_demands=len(demands) - len(shown),
        resources=[_tabulate_resources(demands + categories)] if demands[0].name else [],
        sample=_describe_sample(len(view.points), summary),
        charts=[] if is_few else [(one, marks.build_size_chart(one)) for one in shown],
        column=wording.name_size_column(summary),
        clusters=clusters,
        all_clusters=len(open_clusters),
        savings=_build_saving_bars(summary, extras.savings),
        is_sample=len(view.points) < summary["rows"] - summary["skipped_rows"],
        costs=_build_cost_bars(summary),
        typical=wording.describe_typical_distance(summary),
        stages=[(t, bar, formats.format_duration(value)) for t, bar, value in _scale_bars(seconds)],
        elapsed=formats.format_duration(sum(seconds.values())),
        facts=wording.list_facts(summary),
    )


def render_summary(summary: Mapping[str, Any]) -> str:
    """Return an HTML fragment for a notebook.

    It inherits the theme's colours and styles nothing else.
    """
    return load_template("summary.html").render(_build_overview(summary))


def _build_overview(summary: Mapping[str, Any]) -> dict[str, Any]:
    noun = "connected cluster" if summary.get("connected") else "cluster"
    rows, clusters = (
        formats.format_count(summary["rows"], "row"),
        formats.format_count(len(list_open_clusters(summary)), noun),
    )
    skipped, demands = summary["skipped_rows"], list_demands(summary)
    kind = "row" if summary.get("skipped_groups") else "bad row"
    aside = f" ({formats.format_count(skipped, kind)} skipped)" if skipped else ""
    if groups := summary.get("groups"):
        clusters += f" of {formats.format_count(len(groups['k']), 'group')}"
    return {
        "title": f"{rows} in {clusters}{aside}",
        "verdict": wording.give_verdict(summary, demands + list_categories(summary)),
        "findings": [
            *wording.describe_distances(summary),
            wording.describe_balance(summary),
            wording.describe_gap(summary),
            *wording.describe_opening(summary),
            *wording.describe_pieces(summary),
            *wording.describe_charged_rows(summary),
        ],
        "notes": summary.get("notes", []),
        "at_limits": wording.describe_clusters_at_any_limit(demands),
    }


def _build_table_rows(
    summary: Mapping[str, Any],
    demands: list[SizeStatus],
    categories: list[SizeStatus],
    colours: np.ndarray,
    listed: Sequence[int],
    near: list[str] | None,
) -> dict[int, dict[str, Any]]:
    """Return what the table says of each listed cluster. A number comes to sort by and to read."""
    names, scale = summary.get("names"), summary["km_per_unit"] or 1
    distances = [np.multiply(summary[f"{kind}_distances"], scale) for kind in ("mean", "largest")]
    # A cluster of one row lies a rounding error away from its centre.
    distances = [np.where(one > ROUNDING * distances[1].max(), one, 0.0) for one in distances]
    shown = [(one, marks.build_size_bars(one)) for one in demands[:_MOST_DEMANDS]]
    is_broken = np.any([one.broken for one in demands + categories], axis=0)

    def describe_limits(limits: SizeStatus, i: int) -> Cell:
        value = limits.high[i] if np.isfinite(limits.high[i]) else limits.low[i]
        return Cell(limits.describe_limits(i), value)

    shapes = [summary[field] for field in ("pieces", "compactness") if summary.get("pieces")]
    return {
        i: {
            "name": formats.format_name(names[i] or "") if names else "",
            "town": town,
            "places": hierarchy.locate_cluster(summary, i),
            "colour": colours[i],
            "sizes": [
                (one, Cell.of(one.sizes[i]), describe_limits(one, i), bars[i].tolist())
                for one, bars in shown
            ],
            "figures": [
                *(Cell.of(one[i]) for one in distances),
                *(Cell.of(one[i] and round(one[i], 2)) for one in shapes),
            ],
            "standing": describe_cluster(demands, categories if is_broken[i] else [], i),
            "broken": is_broken[i],
        }
        for i, town in zip(listed, near or [""] * len(listed), strict=True)
    }


def _tabulate_resources(all_sizes: list[SizeStatus]) -> PageTable:
    rows = [
        [
            Cell(one.name),
            Cell(wording.describe_clusters_at_limits(one)),
            Cell(formats.format_span(one.sizes.min(), one.sizes.max()), one.sizes.max()),
            Cell(one.describe_limits(0) if one.shared else "by cluster", one.low[0]),
        ]
        for one in all_sizes
    ]
    headings = ["Name", "Status", "Sizes", "Allowed"]
    return PageTable("resources", "Each demand and category", headings, 2, rows)


def _describe_search(rows: Mapping[str, Any] | None, summary: Mapping[str, Any]) -> str:
    """Say which rows the search knows."""
    if rows is None or rows["titles"] is None:
        return "This page cannot find single rows, since it holds no ids of so large an input."
    held, usable = len(rows["labels"]), summary["rows"] - summary["skipped_rows"]
    if held >= usable:
        return ""
    if summary.get("added"):
        return f"This page holds {held:,} of the rows that were added last."
    return f"This page holds {held:,} of the {usable:,} rows. Look for the others in labels/."


def _build_saving_bars(summary: Mapping[str, Any], savings: Sequence[Saving]) -> list[_Bar]:
    titles = {
        f"{_start_sentence(wording.name_cluster(summary, one.cluster))}: "
        f"{'raise the maximum' if one.is_maximum else 'lower the minimum'} "
        f"by {formats.format_number(one.step)}": one.cost / summary["cost"]
        for one in savings
    }
    return [
        (title, bar, formats.format_percent(value, rounding=-1))
        for title, bar, value in _scale_bars(titles)
    ]


def _start_sentence(text: str) -> str:
    return text.capitalize() if text.startswith("cluster ") else text


def _build_cost_bars(summary: Mapping[str, Any]) -> list[_Bar]:
    """Return the costs as typical distances. A bound that includes charges is none."""
    cost, nearest = wording.get_travel_costs(summary)
    is_travel = not wording.has_charges(summary) and not summary.get("unserved_rows")
    is_travel = is_travel and not wording.is_minimax(summary)
    costs = {
        "Every row to its nearest centre, ignoring the limits": nearest,
        "Proven floor for these centres and limits": summary["lower_bound"] if is_travel else None,
        "This result": cost,
    }
    weight, root = (
        summary["total_weight"] - summary.get("unserved_weight", 0),
        1 / wording.get_power(summary),
    )
    typical = {title: value and (value / weight) ** root for title, value in costs.items()}
    return [
        (title, bar, wording.format_length(summary, value, 5))
        for title, bar, value in _scale_bars(typical)
    ]


def _describe_sample(points: int, summary: Mapping[str, Any]) -> str:
    if not points:
        return "Only the centres are shown."
    if summary.get("added"):
        return "The dots are only rows that were added last, coloured by cluster."
    if points >= (usable := summary["rows"] - summary["skipped_rows"]):
        return "Each dot is a row, coloured by its cluster."
    sample = formats.format_count(points, "row")
    return f"A sample of {sample} of the {usable:,} is drawn, coloured by cluster."


def _scale_bars(values: Mapping[str, float | None]) -> list[tuple[str, float, float]]:
    """Return each known value with its title and its percentage of the largest."""
    known = {title: value for title, value in values.items() if value is not None}
    largest = max(known.values(), default=0) or 1
    return [(title, round(100 * max(v, 0) / largest, 1), v) for title, v in known.items()]


def _read_asset(name: str) -> str:
    return files(__package__).joinpath("templates").joinpath(name).read_text("utf-8")


def _hash_source(script: str) -> str:
    """Return the hash by which the page's security policy lets this very script run."""
    return f"'sha256-{base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()}'"


@cache
def load_template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        optimized=False,  # each template is rendered about once, so compiling is the cost
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return environment.get_template(name)
