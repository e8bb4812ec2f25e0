"""Bringing connected clusters near their limits, where many rows must travel a long way.

A min-cost flow on the graph of clusters says how much of one demand each border should pass. That
much is then *poured* across it, the cheapest rows first. Annealing mends what is left.
"""

import heapq
from collections import Counter
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

from capclust._problem.limits import Limits
from capclust._solve.connected.branches import Edges, branch, fronts_for
from capclust._solve.connected.graph import Graph
from capclust._solve.connected.region import Region
from capclust._solve.flow import Flow
from capclust._solve.general.assignment import AssignmentProblem
from capclust._solve.general.instance import Instance
from capclust._solve.general.solver import Placement
from capclust._solve.jit import kernel
from capclust._support.arrays import Array, spans
from capclust._support.watch import checkpoint, report

# A round takes at most this share of a cluster across one border, so that centres can follow.
MOST_SHARE = 0.25
# It ends after so many rounds in a row that leave more than this share of the least miss so far.
PATIENCE, GAIN = 8, 0.98
# A border passes these shares of a cluster at these costs, which spreads a large flow over several.
SHARES, TOLLS = (0.02, 0.1, np.inf), (1, 3, 9)
# A border that has passed less than half of its flow becomes this much dearer.
BLOCKED = 10
# Tolls stay within this factor of the usual one, which the linear programme can resolve.
TOLL_RANGE = 1e3


class _Transfer(NamedTuple):
    giver: int
    taker: int
    amount: float


def rebalance_borders(
    instance: Instance, graph: Graph, placement: Placement, labels: Array
) -> tuple[Placement, Array]:
    """The centres and labels that came nearest to the limits of the most missed demand."""
    items, k, choice = instance.items, instance.k, placement.choice
    capacities, m = (
        instance.capacities(choice.asked(placement.locations)).inward(),
        items.demands.shape[1],
    )
    misses = capacities.missed(items.sizes(labels, capacities.shape))
    resource = int(misses[:, :m].sum(axis=0).argmax())
    demand, limits = items.demands[:, resource].copy(), capacities.limits(resource)
    aims = limits if instance.resources.demands[resource].equal_demands else _inside(limits, demand)

    best, least, failures, blocked = (placement, labels), np.inf, 0, Counter[tuple[int, int]]()
    while failures < PATIENCE:
        sizes = np.bincount(labels, demand, k + 1)[:k]
        missed = limits.violation(sizes).sum()
        failures = 0 if missed < GAIN * least else failures + 1
        if missed < least:
            best, least = (placement, labels), missed
        if not missed:
            break
        report(
            f"connecting, {missed / capacities.resources.units[resource]:.3g} rows out of limits"
        )
        labels, task = labels.copy(), placement.task(instance, lenient=True)
        borders = graph.of_clusters(labels, k)
        pairs = zip(borders.tail.tolist(), borders.head.tolist(), strict=True)
        tolls = _tolls(task, graph, labels) * [BLOCKED ** min(blocked[pair], 3) for pair in pairs]
        for giver, taker, amount in _transfers(borders, tolls, sizes, aims):
            checkpoint()
            rows, pair = np.flatnonzero(labels == giver), np.sort([giver, taker])
            region = Region(
                instance,
                graph,
                choice,
                capacities,
                placement.prices,
                placement.locations,
                pair,
                rows,
            )
            moved = rows[_across(region, labels, taker, demand[rows], amount)]
            labels[moved] = taker
            is_short = demand[moved].sum() < amount / 2 and amount >= demand[rows].mean()
            blocked[giver, taker] += int(is_short)
        placement = placement._replace(
            locations=choice.recentered(placement.locations, task, Flow.whole(items, labels))
        )
    return best


def _inside(limits: Limits, demand: Array) -> Limits:
    """Whole rows miss an amount by about one of them, so we aim that far within the limits."""
    margin = np.minimum(2 * demand.mean(), (limits.high - limits.low) / 2)
    return Limits(limits.low + margin * (limits.low > 0), limits.high - margin)


def _tolls(task: AssignmentProblem, graph: Graph, labels: Array) -> Array:
    """For each arc between clusters, what its giver's nearest row would cost at its taker.

    A ferry is a short way in hops, and a dear one by this. The usual toll is 1.
    """
    k, giver, taker = task.cost_model.k, labels[graph.tail], labels[graph.head]
    arcs = np.flatnonzero((giver != taker) & (giver < k) & (taker < k))
    pairs, pair = np.unique(giver[arcs] * k + taker[arcs], return_inverse=True)
    distance = np.full(len(pairs), np.inf)
    for some in spans(len(arcs), k if task.cost_model.is_table else task.items.x.shape[1]):
        x = task.items.x[graph.tail[arcs[some]]]
        np.minimum.at(distance, pair[some], task.cost_model.distance_to(x, taker[arcs[some]]))
    usual = distance[(distance > 0) & (distance < np.inf)]
    tolls = (distance / (np.median(usual) if len(usual) else 1)) ** task.cost_model.space.power
    return tolls.clip(1 / TOLL_RANGE, TOLL_RANGE)


def _transfers(borders: Graph, toll: Array, sizes: Array, aims: Limits) -> list[_Transfer]:
    """What cannot be met is missed at a cost above that of any way."""
    k, giver, taker = len(sizes), borders.tail, borders.head
    if not len(giver):
        return []
    arcs, unit = np.arange(len(giver)), sizes.mean() or 1.0
    places = np.append(taker, giver).astype(np.int32), np.tile(arcs, 2).astype(np.int32)
    gain = sparse.csr_matrix((np.repeat([1.0, -1.0], len(arcs)), places), (k, len(arcs)))
    one = sparse.identity(k)
    costs = [
        *(toll * each for each in TOLLS),
        np.zeros(k),
        np.full(2 * k, k * TOLLS[-1] * toll.max()),
    ]
    most = [np.ceil(share * np.maximum(sizes[giver], 1)) for share in SHARES]
    low = np.concatenate([np.zeros(len(SHARES) * len(arcs)), aims.low - sizes, np.zeros(2 * k)])
    high = np.concatenate([*most, aims.high - sizes, np.full(2 * k, np.inf)])
    # The variables: each part of each flow; each size's change; its excess; and its deficit.
    found = optimize.linprog(
        np.concatenate(costs),
        A_eq=sparse.hstack([*[gain] * len(SHARES), -one, -one, one], "csc"),
        b_eq=np.zeros(k),
        bounds=np.column_stack([low, high]) / unit,
        method="highs-ds",
    )
    if not found.success:
        return []
    flow = unit * found.x[: len(SHARES) * len(arcs)].reshape(len(SHARES), -1).sum(axis=0)
    flow /= max((flow / np.maximum(sizes[giver], unit)).max() / MOST_SHARE, 1)
    used = np.flatnonzero(flow > 1e-9 * unit)
    return [*map(_Transfer, giver[used].tolist(), taker[used].tolist(), flow[used].tolist())]


def _across(region: Region, labels: Array, taker: int, demand: Array, amount: float) -> Array:
    """A mask of those of the region's rows, which are one cluster, that go to the taker."""
    table = region.task(region.locations[region.clusters]).costs(slice(None))
    there = int(region.clusters[1] == taker)
    extra = (table[:, there] - table[:, 1 - there]) / np.maximum(demand, 1e-3 * demand.mean() or 1)
    tail, head = region.graph.arcs_from(region.rows)
    own = region.graph.among(region.rows)
    shore = np.unique(tail[labels[head] == taker])
    return _pour(own.edges, shore, extra, demand, amount) == 1


@kernel
def _pour(edges: Edges, shore: Array, extra: Array, demand: Array, amount: float) -> Array:
    """1 for the rows that go. The taker spreads from the `shore`, and leaves at least one."""
    start, head = edges
    n = len(extra)
    label, staying = np.zeros(n, np.int64), n
    fronts, searches = fronts_for(n), 0
    heap = [(extra[i], i) for i in shore]
    heapq.heapify(heap)
    while heap and amount > 0:
        dearness, i = heapq.heappop(heap)
        if label[i] or dearness == np.inf:
            continue
        searches += 1
        moved, size = branch(edges, label, i, -1, fronts, searches), 0.0
        for at in range(moved):
            size += demand[fronts.queue[at]] if extra[fronts.queue[at]] < np.inf else np.inf
        if not 0 < moved < staying or size >= 2 * amount - 1e-9 * size:
            continue
        amount, staying = amount - size, staying - moved
        for at in range(moved):
            row = fronts.queue[at]
            label[row] = 1
            for arc in range(start[row], start[row + 1]):
                if not label[head[arc]]:
                    heapq.heappush(heap, (extra[head[arc]], head[arc]))
    return label
