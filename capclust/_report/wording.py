"""What the numbers of a summary mean, in a planner's words. Everything here is plain text."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from .formats import amount, count, data_size, name, number, percent, span
from .standings import Standings

_MOST_NAMES = 12
_ENGINES = {"local": "one machine", "spark": "Spark", "memory": "one machine, in memory"}
_METRICS = {
    "euclidean": "straight line",
    "haversine": "great circle, in km",
    "cosine": "cosine",
    "precomputed": "given travel costs",
}


class Finding(NamedTuple):
    title: str
    figure: str
    detail: str


class Verdict(NamedTuple):
    tone: str  # a CSS class: good, unsure or bad
    headline: str
    detail: str


def size_column(summary: Mapping[str, Any]) -> str:
    """The quoted name of the column whose sum is a cluster's size; empty if rows are counted."""
    column = summary["demand"] or summary["weight"]
    return f"“{name(column)}”" if column else ""


def verdict(summary: Mapping[str, Any], limits: Standings) -> Verdict:
    column, sizes = size_column(summary), span(limits.sizes.min(), limits.sizes.max())
    measure = f", measured in {column}" if column else " row" if sizes == "1" else " rows"
    detail = f"{'The size is' if summary['k'] == 1 else 'Sizes are'} {sizes}{measure}. "
    if first_of_several(summary):
        if summary["limits_hold"]:
            return Verdict(
                "good", "The size limits hold", "Every demand and category keeps its own limits."
            )
    elif limits.unlimited:
        return Verdict("good", "No size limits were set", detail.strip())
    if limits.shared:
        detail += f"Allowed: {limits.allowed(0)}."
    else:
        detail += "Each cluster has its own limits."

    if summary["estimated"]:
        detail += " Sizes and costs are estimates from a sketch; the real rows were not counted."
    if not summary["limits_hold"] and not summary["estimated"]:
        for side, out in (("under the minimum", limits.under), ("over the maximum", limits.over)):
            if n := int(out.sum()):
                detail = f"{count(n, 'cluster')} {'is' if n == 1 else 'are'} {side}. {detail}"
        if not summary["exact"]:
            detail += " Run without --approximate to enforce the limits."
        return Verdict("bad", "The size limits do not hold", detail)
    if summary["estimated"]:
        return Verdict("unsure", "The size limits hold, by estimate", detail)
    return Verdict("good", "The size limits hold", detail)


def balance(summary: Mapping[str, Any]) -> Finding:
    """What the limits add to the cost of sending every row to its nearest centre."""
    cost, nearest = summary["cost"], summary["nearest_cost"]
    title = "Cost of balance"
    baseline = "sending every row to its nearest centre, whatever the sizes"
    if cost <= nearest * (1 + 1e-9):
        return Finding(title, "none", f"The cost is no higher than that of {baseline}.")
    extra = percent(cost / nearest - 1) if nearest else amount(cost)
    return Finding(title, f"{extra} more", f"Compared with {baseline}.")


def gap(summary: Mapping[str, Any]) -> Finding:
    title, share = "Assignment", summary["assignment_gap"]
    if share is None:
        return Finding(title, "not proven", "A cheaper assignment to these centres may exist.")
    subject = "assignment to these centres that keeps the limits"
    if share <= 1e-12:
        return Finding(title, "optimal", f"This is proven to be the best {subject}.")
    if summary.get("connected"):
        subject += ", even one in pieces"
    bound = percent(share, round_up=True)
    return Finding(title, f"within {bound}", f"Of the cost of the best {subject}.")


def length(summary: Mapping[str, Any], distance: float, digits: int = 4) -> str:
    """In kilometres, where the units are known."""
    scale = summary.get("km_per_unit")
    return f"{number(distance * scale, digits)} km" if scale else number(distance, digits)


def distances(summary: Mapping[str, Any]) -> list[Finding]:
    """An estimator that an earlier release pickled has none."""
    if not (rows := summary.get("row_counts")) or not sum(rows):
        return []
    mean = sum(n * one for n, one in zip(rows, summary["mean_distances"], strict=True)) / sum(rows)
    how = "From a row to its centre"
    how += ", in standard deviations" * (summary["scale"] is not None)
    how += ", by estimate." if summary["estimated"] else "."
    radius = summary["max_distance"]
    allowed = "" if radius is None else f" Allowed: {length(summary, radius)}."
    return [
        Finding("Mean distance", length(summary, mean), f"{how} Lower is tighter."),
        Finding(
            "Largest distance", length(summary, max(summary["largest_distances"])), how + allowed
        ),
    ]


def typical_distance(summary: Mapping[str, Any]) -> str:
    """What the distance is that stands for a cost."""
    power, weight = summary["power"], summary["weight"]
    mean = {1: "mean", 2: "root mean square"}.get(power, f"mean at power {number(power)}")
    weighted = f", weighted by “{name(weight)}”" if weight else ""
    is_charged = summary.get("unserved_rows") or summary.get("moved_rows")
    charges = ", with the charges for rows that were left out or moved" if is_charged else ""
    return f"The {mean} of the rows' distances to their centres{weighted}{charges}."


def of_plan(summary: Mapping[str, Any]) -> list[Finding]:
    """The rows that were left out or moved, as far as the run has them."""
    found = []
    for title, rows, detail in (
        ("Rows left out", summary.get("unserved_rows") or None, "They have no cluster."),
        ("Rows moved", summary.get("moved_rows"), "They have left their previous cluster."),
    ):
        if rows is not None:
            share = f"{percent(rows / summary['rows'])} of all. {detail}" if rows else "None."
            found.append(Finding(title, f"{rows:,}", share))
    return found


def first_of_several(summary: Mapping[str, Any]) -> str:
    """The name of the first demand if other sizes have limits too; otherwise empty."""
    demands = summary.get("demands") or []
    return name(demands[0]["name"]) if len(demands) > 1 or summary.get("strata") else ""


def binding(limits: Standings, demand: str = "") -> str:
    if demand:
        text = binding(limits)
        return f"For “{demand}”, {text[0].lower()}{text[1:]}"
    sides = {"maximum": int((limits.prices > 0).sum()), "minimum": int((limits.prices < 0).sum())}
    parts = [f"the {side} binds in {count(n, 'cluster')}" for side, n in sides.items() if n]
    if not parts:
        return "No limit binds: more room in any one cluster would save nothing."
    return " and ".join(parts).capitalize() + "."


def facts(summary: Mapping[str, Any]) -> dict[str, str]:
    """The settings and counts of the run. Those that do not apply are left out."""
    features, moved = summary["features"], summary["moved"]
    columns = ", ".join(name(feature) for feature in features[:_MOST_NAMES])
    if len(features) > _MOST_NAMES:
        columns += f" and {len(features) - _MOST_NAMES:,} more"
    scaled = "" if summary["scale"] is None else ", on standardized columns"
    method = {1: "k-median", 2: "k-means"}.get(summary["power"])
    found = {
        "Rows": f"{summary['rows']:,}",
        "Bad rows skipped": summary["skipped_rows"] and f"{summary['skipped_rows']:,}",
        "Columns": columns,
        "Weight": summary["weight"] and name(summary["weight"]),
        "Demand": summary["demand"] and name(summary["demand"]),
        "Distance": _METRICS[summary["metric"]] + scaled,
        "Method": method or f"distance to the power {number(summary['power'])}",
        "Coordinates": summary["crs"] and name(summary["crs"]),
        "Cost": f"{amount(summary['cost'])}, as in summary.json",
        "Labels": not summary["exact"] and "by prices alone, so limits are not enforced",
        "Centres moved": moved
        and f"{length(summary, moved['mean'], 3)} on average since the previous model, "
        f"{length(summary, moved['max'], 3)} at most",
        "Coreset": summary["coreset_size"] and count(summary["coreset_size"], "weighted point"),
        "Ran on": _ENGINES.get(summary["engine"], summary["engine"]),
        "Passes over the data": summary["scans"] and f"{summary['scans']:,}",
        "Data collected": summary["bytes_collected"] and data_size(summary["bytes_collected"]),
    }
    return {title: text for title, text in found.items() if text}
