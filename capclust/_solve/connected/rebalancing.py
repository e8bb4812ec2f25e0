"""This module brings connected clusters near their limits, where many rows must travel a long way.

A min-cost flow on the graph of clusters says how much of one demand each border should pass. That
much then crosses it, the cheapest rows first. Annealing repairs what is left.
"""

import heapq
from collections import Counter
from typing import NamedTuple

import numpy as np
from scipy import sparse

from capclust._problem.limits import Limits
from capclust._solve.connected.branches import Edges, find_branch, make_frontiers
from capclust._solve.connected.graph import Graph
from capclust._solve.connected.region import Region
from capclust._solve.flow import Flow
from capclust._solve.general.assignment import AssignmentProblem
from capclust._solve.general.instance import Instance
from capclust._solve.general.solver import Placement
from capclust._solve.jit import kernel
from capclust._solve.or_tools import LinearProgram, solve_linear_program
from capclust._support.arrays import Array, split_rows
from capclust._support.watch import check_interrupt, report_status

# A round takes at most this share of a cluster across one border, so that centres can follow.
MOST_SHARE = 0.25
# It ends after so many rounds in a row that leave more than this share of the least miss so far.
PATIENCE, GAIN = 8, 0.98
# A border passes these shares of a cluster at these costs, which spreads a large flow over several.
SHARES, STEP_COSTS = (0.02, 0.1, np.inf), (1, 3, 9)
# A border that has passed less than half of its flow becomes this much costlier.
BLOCKED = 10
# Border costs stay within this factor of the usual one, which the linear program can resolve.
COST_RANGE = 1e3


class _Transfer(NamedTuple):
    giver: int
    taker: int
    amount: float


def rebalance_borders(
    instance: Instance, graph: Graph, placement: Placement, labels: Array
) -> tuple[Placement, Array]:
    """Return the centres and labels that came nearest to the limits of the most missed demand."""
    items, k, choice = instance.items, instance.k, placement.choice
    capacities, m = (
        instance.build_capacities_at(choice, placement.locations),
        items.demands.shape[1],
    )
    misses = capacities.measure_violation_in_rows(items.compute_sizes(labels, capacities.shape))
    resource = int(misses[:, :m].sum(axis=0).argmax())
    demand, limits = items.demands[:, resource].copy(), capacities.get_limits(resource)
    aims = (
        limits
        if instance.resources.demands[resource].equal_demands
        else _shrink_limits(limits, demand)
    )

    best, least, failures, blocked = (placement, labels), np.inf, 0, Counter[tuple[int, int]]()
    while failures < PATIENCE:
        sizes = np.bincount(labels, demand, k + 1)[:k]
        missed = limits.measure_violation(sizes).sum()
        failures = 0 if missed < GAIN * least else failures + 1
        if missed < least:
            best, least = (placement, labels), missed
        if not missed:
            break
        report_status(
            f"connecting, {missed / capacities.resources.units[resource]:.3g} rows out of limits"
        )
        labels, assignment = labels.copy(), placement.build_assignment(instance, soft_radius=True)
        borders = graph.contract_clusters(labels, k)
        pairs = zip(borders.tail.tolist(), borders.head.tolist(), strict=True)
        border_costs = _compute_border_costs(assignment, graph, labels) * [
            BLOCKED ** min(blocked[pair], 3) for pair in pairs
        ]
        for giver, taker, amount in _plan_transfers(borders, border_costs, sizes, aims):
            check_interrupt()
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
            moved = rows[_choose_crossing_rows(region, labels, taker, demand[rows], amount)]
            labels[moved] = taker
            is_short = demand[moved].sum() < amount / 2 and amount >= demand[rows].mean()
            blocked[giver, taker] += int(is_short)
        placement = placement._replace(
            locations=choice.recenter(
                placement.locations, assignment, Flow.from_labels(items, labels)
            )
        )
    return best


def _shrink_limits(limits: Limits, demand: Array) -> Limits:
    """Return limits that are narrower by about a row, since whole rows miss an amount by that
    much.
    """
    margin = np.minimum(2 * demand.mean(), (limits.high - limits.low) / 2)
    return Limits(limits.low + margin * (limits.low > 0), limits.high - margin)


def _compute_border_costs(assignment: AssignmentProblem, graph: Graph, labels: Array) -> Array:
    """Return, for each arc between clusters, what its giver's nearest row would cost at its taker.

    Adjacent clusters may lie far apart, as across a ferry. The usual cost is 1.
    """
    k, giver, taker = assignment.cost_model.k, labels[graph.tail], labels[graph.head]
    arcs = np.flatnonzero((giver != taker) & (giver < k) & (taker < k))
    pairs, pair = np.unique(giver[arcs] * k + taker[arcs], return_inverse=True)
    distance = np.full(len(pairs), np.inf)
    for some in split_rows(
        len(arcs), k if assignment.cost_model.is_table else assignment.items.x.shape[1]
    ):
        x = assignment.items.x[graph.tail[arcs[some]]]
        np.minimum.at(
            distance, pair[some], assignment.cost_model.measure_distance_to(x, taker[arcs[some]])
        )
    usual = distance[(distance > 0) & (distance < np.inf)]
    costs = (
        distance / (np.median(usual) if len(usual) else 1)
    ) ** assignment.cost_model.space.power
    return costs.clip(1 / COST_RANGE, COST_RANGE)


def _plan_transfers(
    borders: Graph, border_costs: Array, sizes: Array, aims: Limits
) -> list[_Transfer]:
    """Return what each border should pass. A limit that cannot be met is missed at a high cost."""
    k, giver, taker = len(sizes), borders.tail, borders.head
    if not len(giver):
        return []
    arcs, unit = np.arange(len(giver)), sizes.mean() or 1.0
    places = np.append(taker, giver).astype(np.int32), np.tile(arcs, 2).astype(np.int32)
    gain = sparse.csr_matrix((np.repeat([1.0, -1.0], len(arcs)), places), (k, len(arcs)))
    one = sparse.identity(k)
    costs = [
        *(border_costs * each for each in STEP_COSTS),
        np.zeros(k),
        np.full(2 * k, k * STEP_COSTS[-1] * border_costs.max()),
    ]
    most = [np.ceil(share * np.maximum(sizes[giver], 1)) for share in SHARES]
    low = np.concatenate([np.zeros(len(SHARES) * len(arcs)), aims.low - sizes, np.zeros(2 * k)])
    high = np.concatenate([*most, aims.high - sizes, np.full(2 * k, np.inf)])
    # The variables: each part of each flow; each size's change; its excess; and its deficit.
    matrix, zero = sparse.hstack([*[gain] * len(SHARES), -one, -one, one]), np.zeros(k)
    program = LinearProgram(np.concatenate(costs), low / unit, high / unit, matrix, zero, zero)
    if (found := solve_linear_program(program)) is None:
        return []
    flow = unit * found.x[: len(SHARES) * len(arcs)].reshape(len(SHARES), -1).sum(axis=0)
    flow /= max((flow / np.maximum(sizes[giver], unit)).max() / MOST_SHARE, 1)
    used = np.flatnonzero(flow > 1e-9 * unit)
    return [*map(_Transfer, giver[used].tolist(), taker[used].tolist(), flow[used].tolist())]


def _choose_crossing_rows(
    region: Region, labels: Array, taker: int, demand: Array, amount: float
) -> Array:
    """Return a mask of those of the region's rows, which are one cluster, that go to the taker."""
    table = region.build_assignment(region.locations[region.clusters]).get_table()
    there = int(region.clusters[1] == taker)
    extra = (table[:, there] - table[:, 1 - there]) / np.maximum(demand, 1e-3 * demand.mean() or 1)
    tail, head = region.graph.list_arcs_from(region.rows)
    own = region.graph.take_subgraph(region.rows)
    border = np.unique(tail[labels[head] == taker])
    return _grow_across_border(own.edges, border, extra, demand, amount) == 1


@kernel
def _grow_across_border(
    edges: Edges, border: Array, extra: Array, demand: Array, amount: float
) -> Array:
    """Return 1 for the rows that go.

    The taker spreads from the `border`, and leaves at least one row.
    """
    start, head = edges
    n = len(extra)
    label, staying = np.zeros(n, np.int64), n
    fronts, searches = make_frontiers(n), 0
    heap = [(extra[i], i) for i in border]
    heapq.heapify(heap)
    while heap and amount > 0:
        extra_cost, i = heapq.heappop(heap)
        if label[i] or extra_cost == np.inf:
            continue
        searches += 1
        moved, size = find_branch(edges, label, i, -1, fronts, searches), 0.0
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
