"""This module finds the best connected clusters of a few rows, by dynamic programming over their
subsets.
"""

from typing import NamedTuple

import numpy as np

from capclust._problem.items import Items
from capclust._solve.connected.graph import Graph
from capclust._solve.flow import Flow
from capclust._solve.general.assignment import AssignmentProblem
from capclust._solve.general.free import FreeCenters
from capclust._solve.general.instance import CenterChoice, Instance
from capclust._solve.general.sites import Sites
from capclust._solve.subsets import list_subsets, partition_optimally
from capclust._support.arrays import Array, to_dense

# Each subset that may be a cluster is tried against all subsets, and no more than so many times.
MOST_ROWS, MOST_STEPS = 16, 3e8
# Sites are costed for all subsets at once, up to so many pairs.
MOST_PAIRS = 1 << 24
# Free centres take so many rounds of Weiszfeld's steps.
ROUNDS = 12


class EnumerationResult(NamedTuple):
    """No `labels` means that none fit. It `is_proven` if no other centres could do better."""

    labels: Array | None
    locations: Array
    is_proven: bool


def enumerate_partitions(
    instance: Instance, graph: Graph, choice: CenterChoice, locations: Array
) -> EnumerationResult | None:
    """Return the optimum, or None if the rows are too many or two clusters want the same site."""
    items, n, k = instance.items, len(graph), instance.k
    if n > MOST_ROWS:
        return None
    subsets, holds = np.arange(1 << n), list_subsets(n)
    capacities = instance.build_capacities_at(choice, locations)
    own = holds[_are_connected(graph, subsets)]
    sizes = own @ items.compute_sizes(np.arange(n), (n, capacities.shape[1]))
    fits = np.array(
        [
            ~capacities.select_clusters(np.array([j])).measure_violation(sizes).any(axis=1)
            for j in range(k)
        ]
    )
    own, fits = own[fits.any(axis=0)], fits[:, fits.any(axis=0)]
    places = len(choice.places) if isinstance(choice, Sites) else 1
    if fits.sum() * len(subsets) > MOST_STEPS or len(own) * places > MOST_PAIRS:
        return None

    cost_model = instance.build_cost_model(choice.get_centers(locations))
    charges = cost_model.compute_reassignment_costs(items)
    travel = choice.compute_travel_to(locations, items, cost_model)
    costs, locked = _sum_over_subsets(own, travel).T, choice.locked
    has_free_centers = k > locked and len(own) > 0
    if has_free_centers:
        least_travel, best_locations = _find_best_locations(instance, choice, locations, own)
        costs[locked:] = least_travel[locked:]
    costs = np.where(fits, costs + _sum_over_subsets(own, charges[:, :k]).T, np.inf)
    best = partition_optimally(
        own @ (1 << np.arange(n)), costs, _sum_over_subsets(holds, charges[:, k:])[:, 0]
    )

    may_forbid = isinstance(choice, FreeCenters) and has_free_centers and cost_model.may_forbid
    is_proven = not (may_forbid or instance.problem.has_site_bounds)
    if best is None:
        return EnumerationResult(None, locations, is_proven)
    labels, locations = np.full(n, k), locations.copy()
    # An empty cluster stays where it is, unless another site costs less to open.
    has_cheaper_sites = isinstance(choice, Sites) and np.ptp(choice.opening) > 0
    for j, chosen in enumerate(best.chosen):
        labels[own[chosen]] = j
        if j >= locked and (own[chosen].any() or has_cheaper_sites):
            locations[j] = best_locations[j][chosen]
    if locations.ndim == 1 and len(np.unique(locations)) < k:
        return None
    return EnumerationResult(labels, locations, is_proven)


def _are_connected(graph: Graph, subsets: Array) -> Array:
    near = np.bincount(graph.tail, 1 << graph.head, len(graph)).astype(np.int64)
    reached = subsets & -subsets
    for _ in range(len(graph)):
        for row in range(len(graph)):
            reached |= (reached >> row & 1) * near[row] & subsets
    return reached == subsets


def _sum_over_subsets(holds: Array, costs: Array) -> Array:
    """Return each subset's sums (subsets, c) of `costs` (n, c), which may be infinite."""
    is_forbidden = np.isinf(costs)
    return np.where(
        holds @ (is_forbidden * 1.0) > 0, np.inf, holds @ np.where(is_forbidden, 0, costs)
    )


def _find_best_locations(
    instance: Instance, choice: CenterChoice, locations: Array, own: Array
) -> tuple[list[Array], list[Array]]:
    """Return, for each cluster, each subset's travel and opening cost at its best location, and
    that location.
    """
    items, cost_model = instance.items, instance.build_cost_model(choice.get_centers(locations))
    if not isinstance(choice, Sites):
        travel, centers = _find_free_centers(instance, items, own)
        return [travel] * instance.k, [centers] * instance.k
    table = _sum_over_subsets(own, choice.compute_travel(items, cost_model)) + choice.opening
    table[:, choice.required] = np.inf
    if instance.problem.medoids:
        table[:, choice.locked :][~own & own.any(axis=1, keepdims=True)] = np.inf
    kinds = choice.kinds_of_limits
    suited = [np.where(kinds == kinds[location], table, np.inf) for location in locations]
    return [one.min(axis=1) for one in suited], [one.argmin(axis=1) for one in suited]


def _find_free_centers(instance: Instance, items: Items, own: Array) -> tuple[Array, Array]:
    subset, row = np.nonzero(own)
    flow, x = Flow(row, subset, np.ones(len(row))), to_dense(items.x)
    centers = instance.space.project(own @ x / np.maximum(own.sum(axis=1, keepdims=True), 1))
    choice = FreeCenters(centers[:0], instance.bounds, None)
    assignment = AssignmentProblem(
        items, instance.build_cost_model(centers), instance.build_capacities(choice.bounds)
    )
    for _ in range(1 if instance.space.quadratic else ROUNDS):
        centers = choice.recenter(centers, assignment, flow)
    travel = assignment.cost_model.with_centers(centers).compute_travel(items)
    return np.bincount(subset, travel[row, subset], len(own)), centers
