"""This module finds out which groups the rows are in, and which clusters they bring."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from capclust._engine.arrays import ArrayEngine
from capclust._engine.base import ROUGH_TOTAL_BITS, Engine, RoughTotals
from capclust._engine.group_work import count_groups, read_cluster_counts
from capclust._engine.texts import read_categories, read_texts
from capclust._pipeline.identities import DistinctValues
from capclust._problem.cluster_columns import ClusterReader, is_cluster_number
from capclust._problem.group_keys import hash_keys, order_keys
from capclust._support.arrays import Array, find_in_sorted, round_bits, split_by
from capclust._support.errors import EmptyInputError


class Group(NamedTuple):
    """A group, with the hash of its key as its `code`, and the `totals` of its usable rows."""

    key: str
    code: np.uint64
    totals: RoughTotals


class ClusterCounts(NamedTuple):
    """The ascending `codes` in one column of one group, and the `rows` that have each."""

    codes: Array
    rows: Array


NO_CLUSTERS = ClusterCounts(np.zeros(0, np.int64), np.zeros(0))


@dataclass(frozen=True, eq=False)
class GroupCensus:
    """The `groups` are in the order of their keys.

    Attributes:
        clusters: For each role of a column that refers to clusters, what each group has in it.
        names: The name for each code, by the role of each such column that holds words. In the
            others, a number is its own code.
        categories: The name of each category, by its code, if there are strata.
    """

    groups: list[Group]
    clusters: dict[str, list[ClusterCounts]]
    names: dict[str, list[str]]
    categories: dict[float, bytes] | None


def take_group_census(engine: Engine) -> GroupCensus:
    """Return the census. From now on, the engine reads the names of clusters as their codes."""
    names = _encode_names(engine)
    if isinstance(engine, ArrayEngine):
        found = count_groups(engine.rows)
    else:
        found = engine.scan("groups", count_groups)
    if "keys" not in found:
        raise EmptyInputError(has_rows=bool(engine.rough_totals.rows))
    keys = list(read_texts(found["keys"]))
    keys = [keys[at] for at in order_keys(keys)]
    codes, totals = hash_keys(keys), found["totals"]
    sums = totals.sums[find_in_sorted(totals.keys, codes)]
    sums[:, 1:] = round_bits(sums[:, 1:], ROUGH_TOTAL_BITS)
    groups = [
        Group(key, code, RoughTotals(round(rows), weight, demand))
        for key, code, (rows, weight, demand) in zip(keys, codes, sums.tolist(), strict=True)
    ]
    clusters = {
        role: _split_counts(codes, *read_cluster_counts(found.get(role)))
        for role in engine.roles.cluster_columns
    }
    categories = read_categories(found["strata"]) if "strata" in found else None
    return GroupCensus(groups, clusters, names, categories)


def _encode_names(engine: Engine) -> dict[str, list[str]]:
    """Return the names in each column that has words, and make the engine read their places."""
    if not engine.roles.cluster_columns:
        return {}
    words = {}
    for role in engine.roles.cluster_columns:
        if not engine.holds_numbers(role):
            texts = DistinctValues(engine.count_names(role)).text
            if not all(map(is_cluster_number, texts)):
                words[role] = texts
    codes = {role: {key: at for at, key in enumerate(texts)} for role, texts in words.items()}
    engine.use_cluster_reader(ClusterReader(codes))
    return {role: list(texts.values()) for role, texts in words.items()}


def _split_counts(codes: Array, groups: Array, clusters: Array, rows: Array) -> list[ClusterCounts]:
    order = np.argsort(clusters, kind="stable")
    counts = {
        code: ClusterCounts(clusters[order[index]], rows[order[index]])
        for code, index in split_by(groups[order])
    }
    return [counts.get(code, NO_CLUSTERS) for code in codes.tolist()]
