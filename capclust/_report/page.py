"""Fill the HTML templates. Users' text reaches them unescaped, and they escape all of it."""

import base64
import hashlib
import math
from collections.abc import Mapping
from functools import cache
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np

from capclust._problem.conditions import PRECOMPUTED

from . import formats, marks, wording
from .colours import PALETTE, pick_colours
from .drawing import map_data
from .projection import project
from .standings import Standings

_MOST_LISTED = 2000  # table rows; more would make the page slow to open
_MOST_PRICES = 10
_MOST_COLUMNS = 6  # of sizes, in the table of clusters


def render_page(
    summary: Mapping[str, Any],
    points: np.ndarray,
    labels: np.ndarray,
    outlines: np.ndarray | None = None,
) -> str:
    """The report: one HTML file that needs no network.

    Args:
        summary: the content of summary.json.
        points: (m, d) sample of the rows, in the input's units. May be empty.
        labels: (m,) their clusters.
        outlines: (k,) Shapely's polygons, in the order of the features.
    """
    view, limits = project(summary, points, labels), Standings(summary)
    colours = pick_colours(view.place(view.centers))
    k, cost, seconds = summary["k"], summary["cost"], summary["seconds"]
    few = k <= marks.MOST_NUMBERED
    bars, dearest = marks.size_bars(limits), limits.by_price()[:_MOST_PRICES]

    names = summary.get("names")
    listed = [*(summary.get("demands") or ()), *(summary.get("strata") or ())]
    resources = [(formats.name(one["name"]), Standings(one)) for one in listed]
    scale = summary["km_per_unit"] or 1
    distances = [np.multiply(summary[f"{kind}_distances"], scale) for kind in ("mean", "largest")]
    columns = [*(one.sizes for _, one in resources[1:_MOST_COLUMNS]), *distances]

    def cluster(i: int) -> dict[str, Any]:
        return {
            "name": formats.name(names[i] or "") if names else "",
            "figures": [(f"{one[i]:.10g}", formats.number(one[i])) for one in columns],
            "colour": colours[i],
            "size": (f"{limits.sizes[i]:.15g}", formats.number(limits.sizes[i])),
            "allowed": limits.allowed(i),
            "standing": limits.standing(i),
            "broken": limits.broken[i],
            "bar": bars[i].tolist(),
        }

    urgent = limits.by_urgency()[:_MOST_LISTED]
    # One more unit of a large size saves too little to show.
    eased = 10 ** math.floor(math.log10(max(limits.sizes.mean() / 100, 1)))
    savings = {
        f"Cluster {i}: {'raise the maximum' if price > 0 else 'lower the minimum'}": abs(price)
        for i, price in zip(dearest, limits.prices[dearest], strict=True)
    }
    costs = {
        "Every row to its nearest centre, ignoring the limits": summary["nearest_cost"],
        "Proven floor for these centres and limits": summary["lower_bound"],
        "This result": cost,
    }
    weight, root = summary["total_weight"], 1 / summary["power"]
    typical = {title: value and (value / weight) ** root for title, value in costs.items()}
    has_map = summary["metric"] != PRECOMPUTED
    scripts = [_asset(name) for name in ("leaflet/leaflet.js", "map.js")[not has_map :]]
    return _template("page.html").render(
        _overview(summary, limits),
        version=summary["version"],
        palette=PALETTE,
        view=view,
        map=map_data(summary, view, colours, outlines) if has_map else None,
        scripts=scripts,
        script_hashes=" ".join(map(_hash_source, scripts)),
        map_style=_asset("leaflet/leaflet.css") if has_map else "",
        km=", km" if summary["km_per_unit"] else "",
        has_names=bool(names),
        resources=[_resource(*one) for one in resources] if len(resources) > 1 else [],
        other_columns=[title for title, _ in resources[1:_MOST_COLUMNS]],
        sample=_sample_note(len(view.points), summary),
        chart=None if few else marks.size_chart(limits),
        shared=limits.shared,
        allowed=limits.allowed(0),
        column=wording.size_column(summary),
        clusters={i: cluster(i) for i in (range(k) if few else urgent)},
        complete=k <= _MOST_LISTED,
        savings=[
            (t, bar, formats.percent(eased * value / (cost or 1)))
            for t, bar, value in _bars(savings)
        ],
        eased=eased,
        more_prices=np.count_nonzero(limits.prices) > _MOST_PRICES,
        costs=[(t, bar, wording.length(summary, value, 5)) for t, bar, value in _bars(typical)],
        typical=wording.typical_distance(summary),
        stages=[(t, bar, formats.duration(value)) for t, bar, value in _bars(seconds)],
        elapsed=formats.duration(sum(seconds.values())),
        facts=wording.facts(summary),
    )


def render_summary(summary: Mapping[str, Any]) -> str:
    """An HTML fragment for a notebook. It inherits the theme's colours and styles nothing else."""
    return _template("summary.html").render(_overview(summary, Standings(summary)))


def _overview(summary: Mapping[str, Any], limits: Standings) -> dict[str, Any]:
    noun = "connected cluster" if summary.get("connected") else "cluster"
    rows, clusters = formats.count(summary["rows"], "row"), formats.count(summary["k"], noun)
    skipped = summary["skipped_rows"]
    aside = f" ({formats.count(skipped, 'bad row')} skipped)" if skipped else ""
    return {
        "title": f"{rows} in {clusters}{aside}",
        "verdict": wording.verdict(summary, limits),
        "findings": [
            *wording.distances(summary),
            wording.balance(summary),
            wording.gap(summary),
            *wording.of_plan(summary),
        ],
        "notes": summary.get("notes", []),
        "binding": wording.binding(limits, wording.first_of_several(summary)),
    }


def _resource(title: str, limits: Standings) -> tuple[str, str, str, str]:
    """A line for one demand or category: its name, its sizes, their limits, and how they stand."""
    allowed = limits.allowed(0) if limits.shared else "by cluster"
    broken = formats.count(int(limits.broken.sum()), "cluster")
    standing = f"Broken in {broken}." if limits.broken.any() else wording.binding(limits)
    return title, formats.span(limits.sizes.min(), limits.sizes.max()), allowed, standing


def _sample_note(points: int, summary: Mapping[str, Any]) -> str:
    if not points:
        return "Only the centres are shown."
    if points >= summary["rows"]:
        return "Each dot is a row, coloured by its cluster."
    return f"A sample of {formats.count(points, 'row')}, coloured by cluster."


def _bars(values: Mapping[str, float | None]) -> list[tuple[str, float, float]]:
    """Each known value with its title and its percentage of the largest."""
    known = {title: value for title, value in values.items() if value is not None}
    largest = max(known.values(), default=0) or 1
    return [(title, round(100 * max(v, 0) / largest, 1), v) for title, v in known.items()]


def _asset(name: str) -> str:
    return files(__package__).joinpath("templates").joinpath(name).read_text("utf-8")


def _hash_source(script: str) -> str:
    """The page's security policy lets only these very scripts run."""
    return f"'sha256-{base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()}'"


@cache
def _template(name: str) -> jinja2.Template:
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
