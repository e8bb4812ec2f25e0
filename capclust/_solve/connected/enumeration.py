"""The best connected clusters of a few rows, by dynamic programming over their subsets."""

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
from capclust._support.arrays import Array, dense

# Each subset that may be a cluster is tried against all subsets, and no more than so many times.
MOST_ROWS, MOST_STEPS = 16, 3e8
# Sites are costed for all subsets at once, up to so many pairs.
MOST_PAIRS = 1 << 24
# Free centres take so many rounds of Weiszfeld's steps.
ROUNDS = 12


class Best(NamedTuple):
    """No `labels` means that none fit. It is `certain` if no other centres could do better."""

    labels: Array | None
    locations: Array
    certain: bool


def best_of_few(
    instance: Instance, graph: Graph, choice: CenterChoice, locations: Array
) -> Best | None:
    """None if the rows are too many, or if two clusters would want the same site."""
    items, n, k = instance.items, len(graph), instance.k
    if n > MOST_ROWS:
        return None
    subsets, holds = np.arange(1 << n), list_subsets(n)
    capacities = instance.capacities(choice.asked(locations)).inward()
    own = holds[_are_connected(graph, subsets)]
    sizes = own @ items.sizes(np.arange(n), (n, capacities.shape[1]))
    fits = np.array(
        [~capacities.of_clusters(np.array([j])).violation(sizes).any(axis=1) for j in range(k)]
    )
    own, fits = own[fits.any(axis=0)], fits[:, fits.any(axis=0)]
    places = len(choice.places) if isinstance(choice, Sites) else 1
    if fits.sum() * len(subsets) > MOST_STEPS or len(own) * places > MOST_PAIRS:
        return None

    cost_model = instance.cost_model(choice.centers(locations))
    charges, travel = cost_model.reassignment_costs(items), cost_model.travel(items)
    costs, locked = _added(own, travel).T, choice.locked
    has_free_centers = k > locked and len(own) > 0
    if has_free_centers:
        least_travel, best_locations = _at_best(instance, choice, locations, own)
        costs[locked:] = least_travel[locked:]
    costs = np.where(fits, costs + _added(own, charges[:, :k]).T, np.inf)
    best = partition_optimally(
        own @ (1 << np.arange(n)), costs, _added(holds, charges[:, k:])[:, 0]
    )

    may_bar = isinstance(choice, FreeCenters) and has_free_centers and cost_model.may_bar
    certain = not (may_bar or instance.problem.has_site_bounds)
    if best is None:
        return Best(None, locations, certain)
    labels, locations = np.full(n, k), locations.copy()
    for j, chosen in enumerate(best.chosen):
        labels[own[chosen]] = j
        if j >= locked and own[chosen].any():
            locations[j] = best_locations[j][chosen]
    if locations.ndim == 1 and len(np.unique(locations)) < k:
        return None
    return Best(labels, locations, certain)


def _are_connected(graph: Graph, subsets: Array) -> Array:
    near = np.bincount(graph.tail, 1 << graph.head, len(graph)).astype(np.int64)
    reached = subsets & -subsets
    for _ in range(len(graph)):
        for row in range(len(graph)):
            reached |= (reached >> row & 1) * near[row] & subsets
    return reached == subsets


def _added(holds: Array, costs: Array) -> Array:
    """(subsets, columns): the sums of `costs` (n, columns), which may be infinite."""
    is_barred = np.isinf(costs)
    return np.where(holds @ (is_barred * 1.0) > 0, np.inf, holds @ np.where(is_barred, 0, costs))


def _at_best(
    instance: Instance, choice: CenterChoice, locations: Array, own: Array
) -> tuple[list[Array], list[Array]]:
    """For each cluster: the travel of each of these subsets at its best spot, and that spot."""
    items, cost_model = instance.items, instance.cost_model(choice.centers(locations))
    if not isinstance(choice, Sites):
        travel, centers = _at_free_centers(instance, items, own)
        return [travel] * instance.k, [centers] * instance.k
    table = _added(own, choice.travel(items, cost_model))
    table[:, choice.required] = np.inf
    if instance.problem.medoids:
        table[:, choice.locked :][~own & own.any(axis=1, keepdims=True)] = np.inf
    suited = [np.where(choice.kinds == choice.kinds[spot], table, np.inf) for spot in locations]
    return [one.min(axis=1) for one in suited], [one.argmin(axis=1) for one in suited]


def _at_free_centers(instance: Instance, items: Items, own: Array) -> tuple[Array, Array]:
    subset, row = np.nonzero(own)
    flow, x = Flow(row, subset, np.ones(len(row))), dense(items.x)
    centers = instance.space.project(own @ x / np.maximum(own.sum(axis=1, keepdims=True), 1))
    choice = FreeCenters(centers[:0], instance.bounds, None)
    task = AssignmentProblem(
        items, instance.cost_model(centers), instance.capacities(choice.limits)
    )
    for _ in range(1 if instance.space.quadratic else ROUNDS):
        centers = choice.recentered(centers, task, flow)
    travel = task.cost_model.at(centers).travel(items)
    return np.bincount(subset, travel[row, subset], len(own)), centers
