"""This module fills the page of a comparison. The template escapes all users' text."""

from collections.abc import Mapping
from typing import Any

from . import formats
from .page import load_template

# A table lists so many clusters or moves. The CSV files have all.
MOST_LISTED = 500


def render_comparison(comparison: Mapping[str, Any]) -> str:
    """Return one HTML file that needs no network, given the fields of a comparison's summary."""
    results = comparison["results"]
    figures = dict.fromkeys(
        name for one in results for name in one if name not in ("result", "path")
    )
    return load_template("comparison.html").render(
        titles=[one["result"] for one in results],
        figures={
            _make_heading(name): [_format(one.get(name)) for one in results] for name in figures
        },
        changes=[_describe_change(change) for change in comparison["changes"]],
        notes=comparison["notes"],
        version=comparison["version"],
    )


def _describe_change(change: Mapping[str, Any]) -> dict[str, Any]:
    clusters, moves = change["clusters"], change["moves"]
    columns = [name.removesuffix("_before") for name in clusters[0] if name.endswith("_before")][2:]
    sizes = list(change["moved_sizes"])
    largest = max((move["rows"] for move in moves), default=1)
    return {
        **{key: change[key] for key in ("before", "after", "joined_by", "matched_by")},
        "findings": {
            "Rows that moved": _format(change["moved_rows"]),
            **{
                f"Their {name.removeprefix('size_')}": _format(value)
                for name, value in change["moved_sizes"].items()
            },
            "New rows": _format(change["new_rows"]),
            "Rows that are gone": _format(change["removed_rows"]),
        },
        "headings": list(map(_make_heading, columns)),
        "clusters": [
            {
                "before": _name_cluster(one["cluster_before"], one["name_before"], "(opened)"),
                "after": _name_cluster(one["cluster_after"], one["name_after"], "(closed)"),
                "pairs": [
                    (_format(one[f"{name}_before"]), _format(one[f"{name}_after"]))
                    for name in columns
                ],
            }
            for one in clusters[:MOST_LISTED]
        ],
        "size_headings": list(map(_make_heading, sizes)),
        "moves": [
            {
                "source": _name_cluster(
                    move["from_cluster"],
                    move["from_name"],
                    "(new)" if move["kind"] == "new" else "(no cluster)",
                ),
                "target": _name_cluster(
                    move["to_cluster"],
                    move["to_name"],
                    "(gone)" if move["kind"] == "removed" else "(no cluster)",
                ),
                "bar": round(100 * move["rows"] / largest, 1),
                "values": [_format(move.get(name)) for name in ("rows", *sizes)],
            }
            for move in moves[:MOST_LISTED]
        ],
        "all_clusters": len(clusters),
        "all_moves": len(moves),
    }


def _name_cluster(number: int | None, name: str | None, otherwise: str) -> str:
    return (
        otherwise
        if number is None
        else f"{formats.format_name(name)} ({number})"
        if name
        else str(number)
    )


def _make_heading(column: str) -> str:
    """Return a column's name as words. That of a demand keeps the user's spelling."""
    start, is_size, demand = column.partition("size_")
    if is_size:
        return f"{start.replace('_', ' ')}size in ".capitalize() + demand
    words = {
        "k": "clusters",
        "smallest_rows": "fewest rows in a cluster",
        "largest_rows": "most rows in a cluster",
    }
    return words.get(column, column.replace("_km", ", km").replace("_", " ")).capitalize()


def _format(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "–" if value is None else formats.format_number(value)
