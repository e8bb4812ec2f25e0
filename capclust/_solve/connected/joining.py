"""This module turns any labels into connected ones, whatever that does to the sizes.

Each cluster keeps its main piece, and these grow over the rest.
"""

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse import csgraph

from capclust._problem.infeasibility import NO_WAY, NOT_FOUND
from capclust._problem.rows import NONE
from capclust._solve.connected.graph import Graph
from capclust._solve.connected.islands import Islands
from capclust._solve.general.infeasibility import OutOfReachError, describe_item
from capclust._solve.general.instance import Instance
from capclust._support.arrays import Array
from capclust._support.option_names import spell_option
from capclust._support.watch import check_interrupt

# The clusters take their ways between pinned rows in up to so many orders.
PIN_ORDERS = 12
# On such a way, a step within the cluster is this much shorter than one through another.
OWN_STEP = 1e-3


def connect_labels(
    instance: Instance, graph: Graph, islands: Islands, labels: Array, is_restricted: bool
) -> Array:
    """Return labels up to k, which is that of the unserved rows. Those need not be connected."""
    k, is_pinned = instance.k, instance.items.pinned > NONE
    labels = connect_pins(instance, graph, labels, is_restricted)
    claim = np.where(is_pinned, len(labels), 1.0)  # a pinned row outweighs all others
    island = _allocate_islands(islands, labels, claim, k)
    at_home = np.append(island, NONE)[labels] == islands.island

    piece = graph.find_pieces(labels)
    strength = np.bincount(piece, claim)[piece] * (at_home | is_pinned) * (labels < k)
    order = np.lexsort((piece, -strength, labels))
    main = order[np.unique(labels[order], return_index=True)[1]]
    kept = np.where(np.isin(piece, piece[main[strength[main] > 0]]), labels, NONE)

    for cluster in np.setdiff1d(np.arange(k), kept):
        free = np.flatnonzero((islands.island == island[cluster]) & ~is_pinned)
        if len(free) and (kept[free] == NONE).any():
            kept[instance.rng.choice(free[kept[free] == NONE])] = cluster
        elif len(free) and not np.isin(islands.island[kept > NONE], island[cluster]).any():
            kept[instance.rng.choice(free)] = cluster

    served = np.flatnonzero((labels < k) | (kept > NONE))
    source = graph.take_subgraph(served).find_nearest(np.flatnonzero(kept[served] > NONE))[1]
    grown = np.full(len(labels), k)
    grown[served] = np.where(source > NONE, kept[served][source], k)
    return grown


def _allocate_islands(islands: Islands, labels: Array, claim: Array, k: int) -> Array:
    """Return each cluster's island (k,).

    An island gets as many as suit it, and those that it has most of.
    """
    count = len(islands.fewest)
    if count == 1:
        return np.zeros(k, np.intp)
    cells = np.bincount(labels * count + islands.island, claim, (k + 1) * count)
    overlap = cells.reshape(k + 1, count)[:k]
    due = (overlap / np.maximum(overlap.sum(axis=1, keepdims=True), 1)).sum(axis=0)
    clusters = islands.fewest.astype(np.intp)
    for _ in range(k - clusters.sum()):
        clusters[np.where(clusters < islands.most, due - clusters, -np.inf).argmax()] += 1
    places = np.repeat(np.arange(count), clusters)
    return places[linear_sum_assignment(overlap[:, places], maximize=True)[1]]


def connect_pins(
    instance: Instance, graph: Graph, labels: Array, is_restricted: bool = False
) -> Array:
    """Return labels in which the pinned rows of a cluster are in one piece.

    `is_restricted` says that the rows at the chosen sites are pinned too. A failure then proves
    nothing, since other sites might work.
    """
    pinned = instance.items.pinned
    labels = np.where(pinned > NONE, pinned, labels)
    for _ in range(PIN_ORDERS):
        tried, owner = labels.copy(), pinned.copy()
        while len(split := _find_split_pins(graph, tried, pinned)):
            check_interrupt()
            cluster, is_first = instance.rng.choice(split), np.array_equal(owner, pinned)
            pins = np.flatnonzero(pinned == cluster)
            way, lost = _find_steiner_tree(graph, pins, tried, owner, instance.rng)
            if len(lost):
                break
            tried[way] = owner[way] = cluster
        else:
            return tried
        if is_first:
            break
    one, other = (describe_item(instance, instance.items, at) for at in (pins[0], lost[0]))
    proven, inside = is_first and not is_restricted, spell_option("centers_inside")
    hint = f" With {inside}, the row at each chosen site is pinned too." * is_restricted
    error = OutOfReachError(
        f"{NO_WAY if proven else NOT_FOUND} to connect {one} and {other}, which are pinned to "
        f"cluster {cluster}, round the rows that are pinned to others. Unpin some, or add pairs of "
        f"neighbours.{hint}",
        proven,
    )
    error.is_final = not is_restricted
    raise error


def _find_split_pins(graph: Graph, labels: Array, pinned: Array) -> Array:
    """Return the clusters whose pinned rows are in several pieces."""
    rows = np.flatnonzero(pinned > NONE)
    if not len(rows):
        return rows
    first = np.unique(graph.find_pieces(labels)[rows], return_index=True)[1]
    return np.flatnonzero(np.bincount(pinned[rows[first]]) > 1)


def _find_steiner_tree(
    graph: Graph, pins: Array, labels: Array, owner: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return a mask of a tree through the pins that avoids what others own; and the pins that it
    lacks.
    """
    cluster = owner[pins[0]]
    step = np.where(labels == cluster, OWN_STEP, 1.0) * rng.uniform(1, 2, len(labels))
    step[(owner > NONE) & (owner != cluster)] = np.inf
    distance, before = csgraph.dijkstra(
        graph.to_matrix(step[graph.head]), indices=pins[0], return_predecessors=True
    )
    way, ends = np.zeros(len(labels), np.bool_), pins
    while len(ends):
        way[ends] = True
        ends = np.unique(before[ends][before[ends] >= 0])
        ends = ends[~way[ends]]
    return way, pins[np.isinf(distance[pins])]
