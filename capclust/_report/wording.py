"""This module says what the numbers of a summary mean, in a planner's words.

Everything here is plain text.
"""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

from .clusters import list_open_clusters
from .formats import (
    format_amount,
    format_count,
    format_data_size,
    format_name,
    format_number,
    format_percent,
    format_span,
)
from .status import SizeStatus

_MOST_NAMES, _MOST_BREACHES = 12, 4
_HOW_TO_ENFORCE = (
    "These labels follow the prices alone. To enforce the limits, run `fit` without --approximate "
    "or `assign` with --exact, or set exact=True in Spark ML."
)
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


def name_cluster(summary: Mapping[str, Any], cluster: int) -> str:
    names = summary.get("names")
    return format_name(names[cluster]) if names and names[cluster] else f"cluster {cluster}"


def name_size_column(summary: Mapping[str, Any]) -> str:
    """Return the quoted name of the column whose sum is a cluster's size; empty if rows are
    counted.
    """
    column = summary["demand"] or summary["weight"]
    return f"“{format_name(column)}”" if column else ""


def give_verdict(summary: Mapping[str, Any], all_sizes: list[SizeStatus]) -> Verdict:
    """Say whether the limits hold. `all_sizes` are those of every demand and category."""
    limits, is_broken = all_sizes[0], not summary["limits_hold"] and not summary["estimated"]
    in_use = limits.sizes[list_open_clusters(summary)]
    column, sizes = name_size_column(summary), format_span(in_use.min(), in_use.max())
    measure = f", measured in {column}" if column else " row" if sizes == "1" else " rows"
    detail = f"{'The size is' if summary['k'] == 1 else 'Sizes are'} {sizes}{measure}. "
    if len(all_sizes) > 1:
        detail = "" if is_broken else "Every demand and category keeps its own limits."
    elif limits.unlimited and is_broken:
        detail = ""
    elif limits.unlimited:
        return Verdict("good", "No size limits were set", detail.strip())
    elif limits.shared:
        detail += f"Allowed: {limits.describe_limits(0)}."
    else:
        detail += "Each cluster has its own limits."

    if is_broken:
        breaches = [text for one in all_sizes for text in _describe_breaches(one)]
        headline = "The size limits do not hold" if breaches else "The limits do not hold"
        breaches += describe_other_violations(summary)
        if len(breaches) > _MOST_BREACHES:
            breaches[_MOST_BREACHES:] = ["Further limits are broken too."]
        advice = "" if summary["exact"] or summary.get("given_labels") else _HOW_TO_ENFORCE
        text = " ".join(filter(None, [*breaches, detail, advice]))
        return Verdict("bad", headline, text)
    if summary["estimated"]:
        detail += " Sizes and costs are estimates from a sketch; the real rows were not counted."
        return Verdict("unsure", "The size limits hold, by estimate", detail)
    return Verdict("good", "The size limits hold", detail)


def _describe_breaches(limits: SizeStatus) -> list[str]:
    subject = f" for “{limits.name}”" if limits.name else ""
    sides = {
        "over the maximum": int(limits.over.sum()),
        "under the minimum": int(limits.under.sum()),
    }
    return [f"{_count_clusters(n)} {side}{subject}." for side, n in sides.items() if n]


def describe_other_violations(summary: Mapping[str, Any]) -> list[str]:
    """Return a sentence for each kind of broken limit that is not about a size."""
    by_kind = defaultdict(list)
    for violation in summary.get("violations", ()):
        by_kind[violation["kind"]].append(violation.get("rows", violation["value"]))
    findings = {
        "max_distance": "beyond the maximum distance",
        "no_travel_cost": "at a centre without a travel cost",
        "unserved": "without a cluster, although none may stay out",
        "pinned": "not in the pinned cluster",
    }
    sentences = [
        f"{format_count(rows, 'row')} {'is' if rows == 1 else 'are'} {finding}."
        for kind, finding in findings.items()
        if (rows := round(sum(by_kind[kind])))
    ]
    levels = {one["level"] for one in summary.get("violations", ()) if "level" in one}
    sentences += [f"The sizes on level {level} miss the tolerance." for level in sorted(levels)]
    if split := len(by_kind["connected"]):
        sentences.append(f"{_count_clusters(split)} in several pieces.")
    if split := round(sum(by_kind["together"])):
        sentences.append(
            f"Rows that must stay together are apart, for {format_count(split, 'value')}."
        )
    if outside := len(by_kind["center_outside"]):
        sentences.append(f"{_count_clusters(outside)} without the row at the centre.")
    return sentences


def _count_clusters(n: int) -> str:
    return f"{format_count(n, 'cluster')} {'is' if n == 1 else 'are'}"


def get_travel_costs(summary: Mapping[str, Any]) -> tuple[float, float]:
    """Return the cost without charges, and what it would be at the nearest centres.

    The summary of an estimator that an earlier release pickled has only the whole costs.
    """
    return (
        summary.get("travel_cost", summary["cost"]),
        summary.get("nearest_travel_cost", summary["nearest_cost"]),
    )


def is_minimax(summary: Mapping[str, Any]) -> bool:
    return bool(summary["power"] == "inf")


def get_power(summary: Mapping[str, Any]) -> float:
    """Return the power of the distances that the travel cost adds up."""
    return 1.0 if is_minimax(summary) else float(summary["power"])


def describe_cost_measure(summary: Mapping[str, Any]) -> str:
    """Say what the travel cost adds up."""
    power = get_power(summary)
    measure = {1.0: "distance", 2.0: "squared distance"}
    return measure.get(power, f"distance to the power {format_number(power)}")


def describe_balance(summary: Mapping[str, Any]) -> Finding:
    """Return what the limits add to the travel of sending every row to its nearest centre."""
    (cost, nearest), title = get_travel_costs(summary), "Cost of balance"
    rows = "served row" if summary.get("unserved_rows") else "row"
    baseline = f"sending every {rows} to its nearest centre, whatever the sizes"
    if cost <= nearest * (1 + 1e-9):
        return Finding(title, "none", f"Rows travel no farther than by {baseline}.")
    extra = format_percent(cost / nearest - 1) if nearest else format_amount(cost)
    detail = f"In total {describe_cost_measure(summary)}, compared with {baseline}."
    return Finding(title, f"{extra} more", detail)


def describe_gap(summary: Mapping[str, Any]) -> Finding:
    title, share = "Assignment", summary["assignment_gap"]
    if share is None:
        return Finding(title, "not proven", "A cheaper assignment to these centres may exist.")
    subject = "assignment to these centres that keeps the limits"
    if summary.get("bound_covers_sites"):
        title, subject = "Choice of sites", "plan at any of the sites that keeps the limits"
    if share <= 1e-12:
        return Finding(title, "optimal", f"This is proven to be the best {subject}.")
    if summary.get("connected"):
        subject += ", even one in pieces"
    bound = format_percent(share, rounding=1)
    return Finding(title, f"within {bound}", f"Of the cost of the best {subject}.")


def format_length(summary: Mapping[str, Any], distance: float, digits: int = 4) -> str:
    """Format a distance, in kilometres where the units are known."""
    scale = summary.get("km_per_unit")
    return (
        f"{format_number(distance * scale, digits)} km"
        if scale
        else format_number(distance, digits)
    )


def describe_distances(summary: Mapping[str, Any]) -> list[Finding]:
    """Describe the distances. An estimator that an earlier release pickled has none."""
    if not (rows := summary.get("row_counts")) or not sum(rows):
        return []
    mean = sum(n * one for n, one in zip(rows, summary["mean_distances"], strict=True)) / sum(rows)
    how = "From a row to its centre"
    how += ", in standard deviations" * (summary["scale"] is not None)
    how += ", by estimate." if summary["estimated"] else "."
    radius = summary["max_distance"]
    allowed = "" if radius is None else f" Allowed: {format_length(summary, radius)}."
    return [
        Finding("Mean distance", format_length(summary, mean), f"{how} Lower is tighter."),
        Finding(
            "Largest distance",
            format_length(summary, max(summary["largest_distances"])),
            how + allowed,
        ),
    ]


def describe_typical_distance(summary: Mapping[str, Any]) -> str:
    """Return what the distance is that stands for a cost."""
    power, weight = get_power(summary), summary["weight"]
    mean = {1.0: "mean", 2.0: "root mean square"}.get(
        power, f"mean at power {format_number(power)}"
    )
    weighted = f", weighted by “{format_name(weight)}”" if weight else ""
    rows = "served rows" if summary.get("unserved_rows") else "rows"
    charges = " Charges are left out." if has_charges(summary) else ""
    return f"The {mean} of the {rows}' distances to their centres{weighted}.{charges}"


def has_charges(summary: Mapping[str, Any]) -> bool:
    return any(summary.get(f"{kind}_charges") for kind in ("move", "unserved", "opening"))


def describe_charged_rows(summary: Mapping[str, Any]) -> list[Finding]:
    """Return the rows that were left out or moved, as far as the run has them."""
    found = []
    for title, kind, detail in (
        ("Rows left out", "unserved", "They have no cluster."),
        ("Rows moved", "move", "They have left their previous cluster."),
    ):
        rows = summary.get("moved_rows") if kind == "move" else summary.get("unserved_rows") or None
        if charges := summary.get(f"{kind}_charges"):
            detail += f" Their charges of {format_amount(charges)} are added to the cost."
        if rows is not None:
            share = (
                f"{format_percent(rows / summary['rows'])} of all. {detail}" if rows else "None."
            )
            found.append(Finding(title, f"{rows:,}", share))
    return found


def describe_opening(summary: Mapping[str, Any]) -> list[Finding]:
    if not (charges := summary.get("opening_charges")):
        return []
    share = format_percent(charges / summary["cost"])
    return [Finding("Opening costs", format_amount(charges), f"They are {share} of the cost.")]


def describe_pieces(summary: Mapping[str, Any]) -> list[Finding]:
    if not (pieces := summary.get("pieces")):
        return []
    split = sum(count > 1 for count in pieces)
    detail = f"{_count_clusters(split)} in several." if split else "Each cluster is in one piece."
    return [Finding("Pieces on the map", f"{sum(pieces):,}", detail)]


def describe_clusters_at_limits(limits: SizeStatus) -> str:
    """Say how many clusters are at a limit of one demand, or so near that no mean row fits."""
    is_fixed = limits.is_at_maximum & limits.is_at_minimum
    sides = {
        "at a fixed size": is_fixed,
        "at or near the maximum": limits.is_at_maximum & ~is_fixed,
        "at or near the minimum": limits.is_at_minimum & ~is_fixed,
        "outside the limits": limits.broken,
    }
    parts = [f"{_count_clusters(int(at.sum()))} {side}" for side, at in sides.items() if at.any()]
    return f"{', and '.join(parts)}." if parts else "No cluster is at a limit."


def describe_clusters_at_any_limit(demands: list[SizeStatus]) -> str:
    return " ".join(
        f"For “{one.name}”: {describe_clusters_at_limits(one)}"
        if one.name
        else describe_clusters_at_limits(one)
        for one in demands
    )


def list_facts(summary: Mapping[str, Any]) -> dict[str, str]:
    """Return the settings and counts of the run. Those that do not apply are left out."""
    features, moved = summary["features"], summary["moved"]
    columns = ", ".join(format_name(feature) for feature in features[:_MOST_NAMES])
    if len(features) > _MOST_NAMES:
        columns += f" and {len(features) - _MOST_NAMES:,} more"
    scaled = "" if summary["scale"] is None else ", on standardized columns"
    method = {1: "k-median", 2: "k-means", "inf": "k-center"}.get(summary["power"])
    total = "largest distance" if is_minimax(summary) else f"total {describe_cost_measure(summary)}"
    found = {
        "Rows": f"{summary['rows']:,}",
        "Rows skipped": summary["skipped_rows"] and f"{summary['skipped_rows']:,}",
        "Columns": columns,
        "Weight": summary["weight"] and format_name(summary["weight"]),
        "Demand": summary["demand"] and format_name(summary["demand"]),
        "Distance": _METRICS[summary["metric"]] + scaled,
        "Method": method or f"distance to the power {format_number(summary['power'])}",
        "Coordinates": summary["crs"] and format_name(summary["crs"]),
        "Cost": f"{format_amount(summary['cost'])}, as in summary.json: the {total}"
        + ", plus charges" * has_charges(summary),
        "Of which travel": has_charges(summary) and format_amount(summary["travel_cost"]),
        "Labels": "as they were given"
        if summary.get("given_labels")
        else not summary["exact"] and "by prices alone, so limits are not enforced",
        "Centres moved": moved
        and f"{format_length(summary, moved['mean'], 3)} on average since the previous model, "
        f"{format_length(summary, moved['max'], 3)} at most",
        "Coreset": summary["coreset_size"]
        and format_count(summary["coreset_size"], "weighted point"),
        "Ran on": _ENGINES.get(summary["engine"], summary["engine"]),
        "Passes over the data": summary["scans"] and f"{summary['scans']:,}",
        "Data collected": summary["bytes_collected"]
        and format_data_size(summary["bytes_collected"]),
    }
    return {title: text for title, text in found.items() if text}
