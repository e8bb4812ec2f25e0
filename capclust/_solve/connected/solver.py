"""This module solves for connected clusters, in these steps.

    the best split rows, connected or not ─► pieces joined ─► limits repaired ─► cheaper borders

Whether any such labels exist is NP-hard, so this may fail. The bound is that of rows which need not
be connected.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from capclust._problem.costs import Costs
from capclust._problem.limits import Limits
from capclust._problem.rows import NONE
from capclust._solve.connected.enumeration import enumerate_partitions
from capclust._solve.connected.graph import Graph
from capclust._solve.connected.homes import link_home_rows, pin_home_rows
from capclust._solve.connected.islands import find_islands
from capclust._solve.connected.joining import connect_labels
from capclust._solve.connected.rebalancing import rebalance_borders
from capclust._solve.connected.region import Partition
from capclust._solve.connected.search import ConnectedSearch, evaluate_partition
from capclust._solve.connected.weightless import reassign_weightless
from capclust._solve.flow import Flow
from capclust._solve.general import infeasibility
from capclust._solve.general.free import FreeCenters
from capclust._solve.general.instance import Instance
from capclust._solve.general.last_assignment import solve_last_relaxation
from capclust._solve.general.relaxation import relax
from capclust._solve.general.sites import Sites
from capclust._solve.general.solver import (
    GeneralSolution,
    Placement,
    relax_with_hard_radius,
    search_and_finish,
)
from capclust._solve.points import Points
from capclust._solve.solver import solve_relaxation
from capclust._solve.transport.arcs import mark_lowest_of_each
from capclust._solve.transport.last_assignment import solve_last_assignment
from capclust._solve.transport.prices import break_price_ties
from capclust._solve.transport.samples import assign_from_scratch
from capclust._support.arrays import Array, squared_norms, to_dense
from capclust._support.errors import InfeasibleError
from capclust._support.threads import map_in_threads, run_interruptibly

# Up to so many rows, where a search soon settles for good, several share the budget.
FEW_ROWS = 400
# The budget is for at least so many rows. Fewer get a share that falls with their square.
ROWS_FOR_ALL_STEPS = 80
# Beyond so many rows it grows with them, up to so many times.
MANY_ROWS, MOST_EXTRA = 30_000, 3
# Where a row has fewer neighbours than this, as in a tree, a sweep tries few flips. It gets so many
# times the budget.
SPARSE_DEGREE, SPARSE_EXTRA = 2.6, 4
# With the most clusters that can be filled there is little left to gain, so the search gets only
# this share of the budget.
MOST_REGIONS_SHARE = 0.25
# Whatever the effort, so much work goes into finding labels that fit.
NEEDED_STEPS = 3e8
# Clusters of up to so many rows start from known labels. Larger ones get better shapes otherwise.
SMALL_CLUSTER = 20


def solve_connected(graph: Graph, instance: Instance, known: Array | None) -> GeneralSolution:
    """Return connected clusters. The items must be all rows, each a node of the `graph`.

    For max-p, `known` are labels that keep the limits already, whatever their shapes.
    """
    if known is None:
        return _solve_from_split_rows(graph, instance, is_max_p=False)
    if len(graph) > SMALL_CLUSTER * instance.k:
        with suppress(InfeasibleError):
            return _solve_from_split_rows(graph, instance, is_max_p=True)
    labels, k = np.where(known == NONE, instance.k, known), instance.k
    first_rows = np.unique(labels, return_index=True)[1][:k]
    x, prices = to_dense(instance.items.x), np.zeros((k + 1, len(instance.resources.names)))
    placement = Placement(FreeCenters(x[:0], instance.bounds, None), x[first_rows], prices)
    return run_interruptibly(
        partial(
            _improve_labels, graph, instance, placement, labels, is_max_p=True, is_restricted=False
        )
    )


def _solve_from_split_rows(graph: Graph, instance: Instance, is_max_p: bool) -> GeneralSolution:
    """Return connected clusters. For max-p the search is short, since other labels are known."""
    islands = find_islands(instance, graph)
    placement, labels = _solve_unconnected(instance)
    is_restricted = False
    if instance.problem.centers_inside:
        is_restricted = instance.problem.sites is not None and placement.choice.locked < instance.k
        instance, placement = pin_home_rows(instance, placement)
        labels = link_home_rows(instance, graph, labels)

    def finish() -> GeneralSolution:
        anchored, start = rebalance_borders(
            instance,
            graph,
            placement,
            connect_labels(instance, graph, islands, labels, is_restricted),
        )
        return _improve_labels(graph, instance, anchored, start, is_max_p, is_restricted)

    return run_interruptibly(finish)


def _improve_labels(
    graph: Graph,
    instance: Instance,
    placement: Placement,
    labels: Array,
    is_max_p: bool,
    is_restricted: bool,
) -> GeneralSolution:
    if instance.problem.medoids:
        placement = _move_to_medoids(instance, placement, labels)
    found = _search_partitions(instance, graph, placement, labels, is_max_p, is_restricted)
    if not instance.items.weight.all():
        found = reassign_weightless(instance, graph, placement.choice, found)
    if not _is_connected(graph, found.labels, instance.k):
        raise RuntimeError("A cluster is in pieces. This is a bug in capclust; please report it.")
    repriced = _reprice(instance, placement._replace(locations=found.locations))
    return GeneralSolution(repriced, Flow.from_labels(instance.items, found.labels))


def _search_partitions(
    instance: Instance,
    graph: Graph,
    placement: Placement,
    labels: Array,
    is_max_p: bool,
    is_restricted: bool,
) -> Partition:
    """Return the best labels found. If the sites are `restricted`, a failure proves nothing."""
    choice, effort, n = placement.choice, instance.effort, len(graph)
    exact = enumerate_partitions(instance, graph, choice, placement.locations)
    locations, is_certain = placement.locations, exact is not None and exact.is_proven
    if exact is not None and exact.labels is not None:
        labels, locations = exact.labels, exact.locations
        if is_certain:
            return evaluate_partition(instance, graph, choice, locations, labels)

    start = evaluate_partition(instance, graph, choice, locations, labels)
    count = effort.chains if n <= FEW_ROWS else 1
    share = min(n / ROWS_FOR_ALL_STEPS, 1) ** 2 / count
    steps = share * effort.flip_steps * np.clip(n / MANY_ROWS, 1, MOST_EXTRA)
    if is_max_p:
        steps *= MOST_REGIONS_SHARE
    elif len(graph.head) < SPARSE_DEGREE * n and n > FEW_ROWS:
        steps *= SPARSE_EXTRA
    searches = [
        ConnectedSearch.begin(instance, graph, choice, placement.prices, start, int(seed))
        for seed in instance.rng.integers(2**63, size=count)
    ]
    needed_steps = steps if is_max_p else max(steps, share * NEEDED_STEPS)
    run = partial(ConnectedSearch.run, steps=steps, needed_steps=needed_steps)
    best = min(map_in_threads(run, searches), key=lambda search: search.merit)
    if best.merit[0]:
        raise _make_failure(instance, best, is_certain and not is_restricted)
    return best.current


def _make_failure(instance: Instance, best: ConnectedSearch, proven: bool) -> InfeasibleError:
    labels, locations, _ = best.current
    bounds = best.choice.get_bounds(locations)
    assignment = instance.build_assignment(best.choice, locations, soft_radius=False)
    lost = np.isinf(assignment.get_arc_costs(Flow.from_labels(instance.items, labels)))
    if lost.any():
        return infeasibility.make_connected_reach_error(instance, instance.items[lost], proven)
    return infeasibility.make_limits_error(
        instance, instance.build_capacities(bounds), best.sizes, proven
    )


def _is_connected(graph: Graph, labels: Array, k: int) -> bool:
    served = labels < k
    return len(np.unique(graph.find_pieces(labels)[served])) == len(np.unique(labels[served]))


def _is_flow(instance: Instance) -> bool:
    """Return whether the problem is a flow but for connectivity. That solver is far quicker."""
    plain = replace(instance.problem, neighbours=None, link_islands=False, centers_inside=False)
    return plain.is_flow


def _build_points(instance: Instance) -> tuple[Points, Array]:
    items = instance.items
    return Points(
        to_dense(items.x), items.weight, items.demands[:, 0].copy(), instance.space
    ).sort_spatially()


def _build_limits(instance: Instance) -> Limits:
    return instance.build_capacities(instance.bounds).round_inward().get_limits(0)


def _solve_unconnected(instance: Instance) -> tuple[Placement, Array]:
    """Return centres and prices for split rows, and the cluster that takes most of each."""
    labels, bounds = np.empty(len(instance.items), np.int64), instance.bounds
    if not _is_flow(instance):

        def finish(placement: Placement) -> Placement:
            relaxed = run_interruptibly(lambda: relax_with_hard_radius(instance, placement))
            order = np.argsort(relaxed.flow.amount, kind="stable")
            labels[relaxed.flow.item[order]] = relaxed.flow.cluster[order]
            if instance.problem.medoids:  # they are free until the labels are connected
                centers = placement.choice.get_centers(placement.locations)
                free = FreeCenters(centers[: placement.choice.locked], bounds, None)
                return Placement(free, centers, relaxed.prices)
            return placement._replace(prices=relaxed.prices)

        return search_and_finish(instance, finish), labels

    (points, order), limits = (
        run_interruptibly(partial(_build_points, instance)),
        _build_limits(instance),
    )
    totals, problem = instance.resources.demands[0], instance.problem
    found = run_interruptibly(
        partial(solve_relaxation, points, limits, totals, problem, instance.rng)
    )
    labels[order] = run_interruptibly(lambda: found.labels)
    choice = FreeCenters(found.centers[: instance.k * (problem.centers is not None)], bounds, None)
    return Placement(choice, found.centers, np.append(found.prices, 0)[:, None]), labels


def _move_to_medoids(instance: Instance, placement: Placement, labels: Array) -> Placement:
    """Make every row a site, and put each medoid on its cluster's row that is nearest to the
    centre.
    """
    x, k, locked = to_dense(instance.items.x), instance.k, placement.choice.locked
    centers = placement.choice.get_centers(placement.locations)
    nearest = np.flatnonzero(mark_lowest_of_each(labels, squared_norms(x - centers[labels % k]), 1))
    rows = np.full(k + 1, -1)
    rows[labels[nearest]] = nearest
    rows = rows[locked:k]
    rows[rows < 0] = np.setdiff1d(np.arange(len(x)), rows)[: (rows < 0).sum()]
    sites = Sites(np.vstack([centers[:locked], x]), np.arange(locked), instance.bounds, False)
    return Placement(sites, np.append(np.arange(locked), locked + rows), placement.prices)


def _reprice(instance: Instance, placement: Placement) -> Placement:
    """Return the placement with the prices of its own centres."""
    if not _is_flow(instance):
        relaxed = relax(placement.build_assignment(instance), placement.prices)
        return placement._replace(prices=solve_last_relaxation(relaxed, instance.solver).prices)
    costs = Costs(instance.space, placement.choice.get_centers(placement.locations))
    split = assign_from_scratch(_build_points(instance)[0], costs, _build_limits(instance))
    prices = break_price_ties(solve_last_assignment(split, instance.solver))
    return placement._replace(prices=np.append(prices, 0)[:, None])
