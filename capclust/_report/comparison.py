"""This module sets results side by side, given their summaries and the rows that moved."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from capclust._engine.move_work import ABSENT, Transitions
from capclust._problem.cluster_columns import make_name_keys
from capclust._problem.rows import NONE
from capclust._storage.publish import CLUSTERS, MOVES, RESULTS
from capclust._support.arrays import Array
from capclust._support.progress import Progress
from capclust._support.version import __version__

from .clusters import build_distance_columns, list_open_clusters

SummaryFields: TypeAlias = Mapping[str, Any]
TableRow: TypeAlias = dict[str, Any]

MOVE_COLUMNS = "kind", "from_cluster", "from_name", "to_cluster", "to_name", "rows"


class Step(NamedTuple):
    """The `flows` from one result to the next.

    The rows were `joined_by` a column, their position or their features. So many were `ambiguous`.
    """

    flows: Transitions
    joined_by: str
    ambiguous: int


def compare_results(
    summaries: Sequence[SummaryFields], steps: Sequence[Step], progress: Progress
) -> TableRow:
    """Return the fields of a comparison's summary.json. Each summary has a `title` and a `path`."""
    changes = [
        _describe_change(before, after, step, progress)
        for before, after, step in zip(summaries, summaries[1:], steps, strict=False)
    ]
    for key in ("metric", "power", "weight", "features"):
        if any(one[key] != summaries[0][key] for one in summaries):
            progress.note(f"The results differ in their {key}, so their costs cannot be compared.")
    results = list(map(_describe_result, summaries))
    return {"results": results, "changes": changes, "notes": progress.notes, "version": __version__}


def list_tables(comparison: SummaryFields) -> dict[str, dict[str, list[Any]]]:
    """Return the columns of each CSV file, by its name."""
    changes, counts = comparison["changes"], ("moved_rows", "new_rows", "removed_rows")
    since = [dict.fromkeys(counts), *({key: change[key] for key in counts} for change in changes)]
    results = [one | more for one, more in zip(comparison["results"], since, strict=True)]

    def gather(key: str) -> list[TableRow]:
        return [
            {"before": one["before"], "after": one["after"]} | record
            for one in changes
            for record in one[key]
        ]

    return {
        RESULTS: _to_columns(results),
        CLUSTERS: _to_columns(gather("clusters")),
        MOVES: _to_columns(gather("moves"), ("before", "after", *MOVE_COLUMNS)),
    }


def _to_columns(records: Sequence[TableRow], first: Sequence[str] = ()) -> dict[str, list[Any]]:
    names = dict.fromkeys([*first, *(name for record in records for name in record)])
    return {name: [record.get(name) for record in records] for name in names}


def name_size_columns(summary: SummaryFields) -> list[str]:
    """Return the column for each demand. A result that only counts rows has none."""
    has_demands = summary["demand"] or summary["weight"]
    return [f"size_{one['name']}" for one in summary["demands"]] if has_demands else []


def _list_cluster_figures(summary: SummaryFields) -> dict[str, list[Any]]:
    """Return what is known of each cluster, by column. The first release gave only the sizes."""
    unknown = [None] * summary["k"]
    sizes = dict(
        zip(name_size_columns(summary), (one["sizes"] for one in summary["demands"]), strict=False)
    )
    rows = summary.get("row_counts", unknown if sizes else summary["sizes"])
    named = {"cluster": list(range(summary["k"])), "name": summary["names"] or unknown}
    return named | {"rows": rows} | sizes | build_distance_columns(summary, rows)


def _describe_result(summary: SummaryFields) -> TableRow:
    clusters = list_open_clusters(summary)
    figures = {
        name: [column[at] for at in clusters]
        for name, column in _list_cluster_figures(summary).items()
    }
    record = {"result": summary["title"], "path": summary["path"], "k": len(clusters)}
    record |= {key: summary[key] for key in ("rows", "unserved_rows", "cost", "limits_hold")}
    for name, values in list(figures.items())[2:]:
        known = [
            (one, rows)
            for one, rows in zip(values, figures["rows"], strict=True)
            if one is not None
        ]
        if name.startswith("mean_distance"):
            record[name] = (
                sum(one * rows for one, rows in known) / sum(rows for _, rows in known)
                if known
                else None
            )
        elif name.startswith("largest_distance"):
            record[name] = max((one for one, _ in known), default=None)
        else:
            record[f"smallest_{name}"] = min((one for one, _ in known), default=None)
            record[f"largest_{name}"] = max((one for one, _ in known), default=None)
    return record


def _describe_change(
    before: SummaryFields, after: SummaryFields, step: Step, progress: Progress
) -> TableRow:
    flows = step.flows
    partner, matched_by = _match_clusters(before, after, flows)
    # A row without a cluster has stayed if it had none before.
    has_stayed = (
        np.append(np.where(partner > NONE, partner, ABSENT), NONE)[flows.before.clip(NONE)]
        == flows.after
    )
    kinds = np.select(
        [flows.before == ABSENT, has_stayed, flows.before == NONE],
        ["new", "stayed", "served"],
        "moved",
    )
    old, new = _list_cluster_figures(before), _list_cluster_figures(after)
    moves = [
        _describe_move(
            str(kinds[at]),
            int(flows.before[at]),
            int(flows.after[at]),
            int(flows.rows[at]),
            old,
            new,
        )
        | dict(zip(name_size_columns(after), flows.demands[at].tolist(), strict=False))
        for at in np.lexsort((-flows.rows, kinds != "moved"))
        if kinds[at] != "stayed"
    ]
    is_known = flows.before > ABSENT
    found = np.bincount(
        flows.before[is_known] % (before["k"] + 1), flows.rows[is_known], before["k"] + 1
    )
    counts = [*old["rows"], before["unserved_rows"] + before["skipped_rows"]]
    moves += [
        _describe_move(
            "removed", cluster if cluster < before["k"] else NONE, NONE, int(rows - left), old, new
        )
        for cluster, (rows, left) in enumerate(zip(counts, found, strict=True))
        if rows is not None and rows > left
    ]
    subject = f"{before['title']} and {after['title']}"
    if step.ambiguous:
        progress.note(
            f"{step.ambiguous:,} rows of {subject} cannot be told apart by their {step.joined_by}, "
            "so they count as gone and new. Give an --id that differs between rows."
        )
    elif not is_known.any():
        progress.note(f"{subject} have no row in common, judging by the {step.joined_by}.")
    return {
        "before": before["title"],
        "after": after["title"],
        "joined_by": step.joined_by,
        "matched_by": matched_by,
        "moved_rows": int(flows.rows[kinds == "moved"].sum()),
        "new_rows": int(flows.rows[kinds == "new"].sum()),
        "removed_rows": max(before["rows"] - int(found.sum()), 0),
        "moved_sizes": dict(
            zip(
                name_size_columns(after),
                flows.demands[kinds == "moved"].sum(axis=0).tolist(),
                strict=False,
            )
        ),
        "clusters": _pair_clusters(old, new, partner),
        "moves": moves,
    }


def _describe_move(
    kind: str, source: int, target: int, rows: int, old: SummaryFields, new: SummaryFields
) -> TableRow:
    ends = [
        (None, None) if cluster < 0 else (cluster, figures["name"][cluster])
        for cluster, figures in ((source, old), (target, new))
    ]
    return dict(zip(MOVE_COLUMNS, (kind, *ends[0], *ends[1], rows), strict=True))


def _pair_clusters(old: SummaryFields, new: SummaryFields, partner: Array) -> list[TableRow]:
    """Return a record for each earlier cluster and its `partner`, and then for each new cluster."""
    opened = np.setdiff1d(np.arange(len(new["cluster"])), partner).tolist()
    pairs = [*enumerate(partner.tolist()), *((NONE, cluster) for cluster in opened)]
    return [
        {
            f"{name}_{side}": figures[name][cluster] if cluster > NONE and name in figures else None
            for name in dict.fromkeys([*old, *new])
            for side, figures, cluster in zip(("before", "after"), (old, new), pair, strict=True)
        }
        for pair in pairs
    ]


def _match_clusters(
    before: SummaryFields, after: SummaryFields, flows: Transitions
) -> tuple[Array, str]:
    """Return the later cluster that each earlier one has become, or NONE, and how that was told.

    Where both results share names, two clusters that have different ones are never matched.
    """
    old, new = (_index_unique_names(one["names"] or ()) for one in (before, after))
    partner = np.full(before["k"], NONE)
    for name in old.keys() & new.keys():
        partner[old[name]] = new[name]
    is_open = (flows.before > NONE) & (flows.after > NONE)
    if has_names := bool((partner > NONE).any()):
        is_open &= (partner[flows.before.clip(0)] == NONE) & ~np.isin(flows.after, partner)
        is_open &= ~(
            np.isin(flows.before, list(old.values())) & np.isin(flows.after, list(new.values()))
        )
    if is_open.any():
        by_overlap = _match_by_overlap(
            Transitions(*(one[is_open] for one in flows)), before["k"], after["k"]
        )
        partner = np.maximum(partner, by_overlap)
    return partner, "name" if has_names else "overlap"


def _index_unique_names(names: Sequence[str | None]) -> dict[str, int]:
    keys = make_name_keys(names)
    counts = Counter(keys)
    return {key: cluster for cluster, key in enumerate(keys) if key and counts[key] == 1}


def _match_by_overlap(flows: Transitions, earlier: int, later: int) -> Array:
    """Return the matching (earlier,) under which the most rows stay. A tie keeps the number."""
    from scipy import sparse
    from scipy.sparse.csgraph import min_weight_full_bipartite_matching

    # Each earlier cluster has a column of its own, which stands for having no partner.
    weights = np.append(
        1 + flows.rows + (flows.before == flows.after) / (earlier + 1), np.ones(earlier)
    )
    own = np.arange(earlier)
    graph = sparse.csr_matrix(
        (weights, (np.append(flows.before, own), np.append(flows.after, later + own)))
    )
    partner = min_weight_full_bipartite_matching(graph, maximize=True)[1]
    return np.where(partner < later, partner, NONE)
