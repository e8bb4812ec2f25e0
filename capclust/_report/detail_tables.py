"""This module finds what a plan has left: unserved rows, moved rows, and sites not chosen."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from capclust._pipeline import Result
from capclust._problem.items import find_clusters
from capclust._problem.options import PRECOMPUTED
from capclust._problem.rows import NONE
from capclust._support.arrays import Array

from .formats import format_name
from .reasons import Explanations
from .shown_rows import ShownRows, find_previous_clusters
from .tables import Cell, PageTable, describe_left_out
from .wording import name_cluster

MOST_LISTED, MOST_SITES_DRAWN = 200, 5000


class RowMoves(NamedTuple):
    """So many `rows` went from a `source` to a `target`. Each is a cluster or NONE, with a name."""

    source: int
    target: int
    source_name: str
    target_name: str
    rows: int


class ClosedSites(NamedTuple):
    """The places `x` and the `names` of the sites that were not chosen, and their `table`."""

    x: Array
    names: list[str]
    table: PageTable


def list_flows(result: Result, summary: Mapping[str, Any], shown: ShownRows) -> list[RowMoves]:
    """Return the flows, the largest first."""
    model, flows = result.model, []
    for (before, label), rows in shown.moves.most_common() if shown.moves else ():
        source, sites = before, model.cluster_of_site
        if sites is not None:
            source = int(find_clusters(np.array([before]), sites)[0])
        target = name_cluster(summary, label) if label > NONE else "left out"
        flows.append(
            RowMoves(
                source if source < model.k else NONE,
                label,
                _name_source(result, summary, before),
                target,
                rows,
            )
        )
    return flows


def _name_source(result: Result, summary: Mapping[str, Any], before: int) -> str:
    """Name the cluster or the site that is meant by a value of the previous column."""
    problem = result.problem
    if result.model.cluster_of_site is None:
        return name_cluster(summary, before) if before < result.model.k else "a closed cluster"
    if problem.sites is None or before >= problem.fixed_count + len(problem.sites):
        return "a closed site"
    if before < len(problem.names) and (name := problem.names[before]):
        return format_name(name)
    site = before - problem.fixed_count
    return f"site {site}" if site >= 0 else name_cluster(summary, before)


def tabulate_flows(flows: list[RowMoves]) -> list[PageTable]:
    rows = [
        [Cell(one.source_name), Cell(one.target_name), Cell.of(one.rows)]
        for one in flows[:MOST_LISTED]
    ]
    left_out = describe_left_out(len(rows), len(flows), "`capclust compare` lists all")
    table = PageTable(
        "flows", "Who moved from where to where", ["From", "To", "Rows"], 2, rows, left_out
    )
    return [table] if rows else []


def tabulate_notable_rows(
    result: Result,
    summary: Mapping[str, Any],
    shown: ShownRows,
    titles: list[str],
    explained: Explanations,
) -> list[PageTable]:
    """Return the tables of the rows that were left out and that moved, the largest first."""
    rows, labels, tables = shown.rows, shown.labels, []
    demands = [format_name(name) for name in result.engine.roles.demands][: rows.demands.shape[1]]
    scale, unit = summary["km_per_unit"] or 1, ", km" * bool(summary["km_per_unit"])

    def add_table(key: str, title: str, headings: list[str], is_listed: Array, total: int) -> None:
        listed = np.flatnonzero(is_listed)
        listed = listed[np.argsort(-rows.demand[listed], kind="stable")][:MOST_LISTED].tolist()
        if not (listed and total):
            return
        is_moved = key == "moved"
        cells = [
            [
                Cell(titles[at]),
                *describe(at, is_moved),
                *map(Cell.of, rows.demands[at, : len(demands)]),
            ]
            for at in listed
        ]
        left_out = describe_left_out(len(listed), total, "labels/ has all")
        texts = 3 if is_moved else 2
        tables.append(
            PageTable(key, title, ["Row", *headings, *demands], texts, cells, left_out, listed)
        )

    def describe(at: int, is_moved: bool) -> list[Cell]:
        if is_moved:
            source = _name_source(result, summary, int(rows.side_or_empty.previous[at]))
            return [
                Cell(source),
                Cell(name_cluster(summary, labels[at]) if labels[at] > NONE else "left out"),
            ]
        nearest = explained.nearest[at]
        name = name_cluster(summary, nearest) if nearest > NONE else ""
        return [Cell(name), Cell.of(explained.least[at] * scale)]

    headings = ["Nearest centre", f"Distance{unit}"]
    add_table("unserved", "Rows left out", headings, labels == NONE, summary["unserved_rows"])
    if shown.moves:
        add_table(
            "moved",
            "Rows that moved",
            ["From", "To"],
            mark_moved(result, shown),
            shown.moves.total(),
        )
    return tables


def mark_moved(result: Result, shown: ShownRows) -> Array:
    previous = find_previous_clusters(result, shown.rows)
    return np.asarray((previous > NONE) & (previous != shown.labels) & bool(shown.moves))


def find_closed_sites(result: Result) -> ClosedSites | None:
    problem, model = result.problem, result.model
    if (sites := problem.sites) is None:
        return None
    if model.groups is None and model.site_numbers is not None:
        closed = np.setdiff1d(np.arange(len(sites)), model.site_numbers)
    else:  # each group numbers its own sites
        chosen = set(map(tuple, model.centers.tolist()))
        closed = np.flatnonzero([tuple(site) not in chosen for site in sites.tolist()])
    if not len(closed):
        return None
    places, given = problem.fixed_count + closed, problem.names
    names = [format_name(given[at] or "") if at < len(given) else "" for at in places.tolist()]
    names = [name or f"site {at}" for name, at in zip(names, closed.tolist(), strict=True)]
    columns = dict[str, Array]()
    if model.space.metric != PRECOMPUTED and sites.shape[1] == 2:
        columns |= dict(
            zip(map(format_name, result.engine.feature_names), sites[closed].T, strict=True)
        )
    if problem.has_site_bounds and not np.isnan(problem.bounds.high[:, 0]).all():
        columns["Maximum size"] = problem.bounds.high[closed, 0]
    if problem.opening_costs is not None:
        columns["Opening cost"] = problem.list_opening_costs(places)
    rows = [
        [Cell(name), *(Cell.of(column[at]) for column in columns.values())]
        for at, name in enumerate(names[:MOST_LISTED])
    ]
    left_out = describe_left_out(len(rows), len(closed), "the others are in your table of sites")
    table = PageTable("sites", "Sites that were not chosen", ["Site", *columns], 1, rows, left_out)
    return ClosedSites(sites[closed][:MOST_SITES_DRAWN], names[:MOST_SITES_DRAWN], table)
