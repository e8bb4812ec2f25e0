"""*Islands* are the connected components of the graph. No cluster can lie on two."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from capclust._problem.limits import ROUNDING, format_number
from capclust._solve.connected.graph import Graph
from capclust._solve.general.infeasibility import SHOWN_ROWS, OutOfReachError, describe_item
from capclust._solve.general.instance import Instance
from capclust._solve.graphs import find_components
from capclust._solve.transport.arcs import mark_lowest_of_each
from capclust._support.arrays import Array
from capclust._support.errors import InfeasibleError
from capclust._support.option_names import spell_option


class Islands(NamedTuple):
    """Each row's `island`; and for each island, the `fewest` and `most` clusters it may hold."""

    island: Array
    fewest: Array
    most: Array


def find_islands(instance: Instance, graph: Graph) -> Islands:
    """Return the islands. Raise an error if counting shows that k clusters cannot cover them."""
    island = find_components(graph.tail, graph.head, len(graph))
    count, problem, k = island.max() + 1, instance.problem, instance.k
    sizes = np.column_stack([np.bincount(island, one) for one in instance.items.demands.T])
    fewest, most = np.ones(count), np.full(count, np.inf)
    if count > 1 and not problem.has_site_bounds:
        capacities, m = instance.build_capacities(instance.bounds).round_inward(), sizes.shape[1]
        least, largest = capacities.low[:-1, :m].min(axis=0), capacities.high[:-1, :m].max(axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            fewest = np.fmax.reduce(np.ceil(sizes / largest * (1 - ROUNDING)), axis=1, initial=1)
            most = np.fmin.reduce(np.floor(sizes / least * (1 + ROUNDING)), axis=1, initial=np.inf)
    if problem.unserved_cost is not None:
        fewest = np.zeros(count)
    misfits = np.flatnonzero(fewest > most)
    if len(misfits) or not fewest.sum() <= k <= most.sum():
        advice = _advise_on_islands(instance, is_k_too_large=not len(misfits) and k > most.sum())
        raise _make_islands_error(instance, island, sizes[:, 0], advice, bool(len(misfits)))
    return Islands(island, fewest, most)


def _advise_on_islands(instance: Instance, is_k_too_large: bool) -> str:
    """Return what the user can do, given whether k is more than the islands can hold."""
    fixes = [
        "Use --link-islands (link_islands=True) to join each to its nearest neighbour",
        "add the missing pairs",
    ]
    if is_k_too_large:
        fixes.append("lower k or the minimum size")
    elif instance.problem.unserved_cost is None:
        fixes.append(f"set {spell_option('unserved_cost')} to let rows stay out")
    return f"{', '.join(fixes[:-1])}, or {fixes[-1]}."


def _make_islands_error(
    instance: Instance, island: Array, sizes: Array, advice: str, is_final: bool
) -> InfeasibleError:
    rows, first = np.bincount(island), np.unique(island, return_index=True)[1]
    others = np.argsort(-rows, kind="stable")[1:]

    def describe(at: int) -> str:
        more = "alone" if rows[at] == 1 else f"with {rows[at] - 1:,} more"
        size = "" if sizes[at] == rows[at] else f", of size {format_number(sizes[at])}"
        return f"{describe_item(instance, instance.items, first[at])} {more}{size}"

    error = OutOfReachError(
        f"The rows lie on {len(rows):,} islands with no neighbours between them, which cannot be "
        f"cut into {instance.k} connected clusters within the limits. Beside the largest, of "
        f"{rows.max():,} rows, there {'is' if len(others) == 1 else 'are'}: "
        f"{'; '.join(map(describe, others[:SHOWN_ROWS]))}"
        f"{f'; and {len(others) - SHOWN_ROWS:,} more' * (len(others) > SHOWN_ROWS)}. {advice}",
        proven=True,
    )
    error.is_final = is_final and not instance.problem.bounds.is_empty
    return error


def link_islands(pairs: Array, x: Array) -> Array:
    """Return the shortest pairs (links, 2) that make one island of all, by Borůvka's algorithm."""
    found = np.empty((0, 2), np.int64)
    while True:
        edges = np.vstack([pairs, found])
        if not (island := find_components(edges[:, 0], edges[:, 1], len(x))).any():
            return found
        distance, other = _find_nearest_elsewhere(x, island)
        row = np.flatnonzero(mark_lowest_of_each(island, distance, 1))
        row = row[island[row] != np.bincount(island).argmax()]
        ends = np.sort(np.column_stack([row, other[row]]), axis=1)
        found = np.unique(np.vstack([found, ends]), axis=0)


def _find_nearest_elsewhere(x: Array, island: Array) -> tuple[Array, Array]:
    """Return the distance from each row off the largest island to the nearest on another, and that
    row.

    The numbers of two islands differ in some bit, so a search across each bit covers all pairs.
    """
    distance, other = np.full(len(x), np.inf), np.zeros(len(x), np.int64)
    is_off = island != np.bincount(island).argmax()
    for bit in range(int(island.max()).bit_length()):
        for side in (0, 1):
            is_here = island >> bit & 1 == side
            here, there = np.flatnonzero(is_here & is_off), np.flatnonzero(~is_here)
            if len(here):
                apart, nearest = KDTree(x[there]).query(x[here])
                nearer = apart < distance[here]
                distance[here[nearer]], other[here[nearer]] = apart[nearer], there[nearest[nearer]]
    return distance, other
