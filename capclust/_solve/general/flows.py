"""This module solves the general assignment where it is a min-cost flow.

With one resource it always is. A radius, pins and charges only change the costs of arcs, or remove
them, and the unserved rows go to one more cluster, which has no limits. With strata it is if all
rows have the same demand. So the flow backend's column generation serves, with other arcs.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from capclust._problem.capacities import Resources
from capclust._problem.items import Items
from capclust._problem.limits import Limits
from capclust._solve.flow import Flow
from capclust._solve.general.assignment import AssignmentProblem, DualSolution
from capclust._solve.general.networks import ClusterNetwork, StrataNetwork
from capclust._solve.transport.balance import TIE
from capclust._solve.transport.basis import cancel_cycles
from capclust._solve.transport.column_generation import WIDTH, generate_columns
from capclust._support.arrays import Array


class FlowOptimum(NamedTuple):
    """The cheapest `flow`, its `cost`, and the `dual` solution that proves it.

    The gaps in that solution's ranking are to the next of the few clusters that a row had arcs to.
    """

    flow: Flow
    dual: DualSolution
    cost: float


def is_flow(items: Items, resources: Resources) -> bool:
    if len(resources.codes):
        return len(resources.demands) == 1 and bool(0 < items.demands.max() == items.demands.min())
    return len(resources.demands) == 1


def solve_as_flow(
    assignment: AssignmentProblem,
    prices: Array,
    tolerance: float,
    roughly: bool,
    earlier: Flow | None,
) -> FlowOptimum | None:
    """Return the optimum, or None if a row may join no cluster or the limits cannot hold.

    With `roughly`, sizes may be off by one item. `earlier` is as for `relax`.
    """
    if not len(assignment.items) or (network := _build_network(assignment, roughly)) is None:
        return None
    limits, start = network.limits, network.limits.clip_prices(network.to_sink_prices(prices))
    candidates = network.list_cheapest(np.arange(len(network.points)), start, WIDTH)
    if not np.diff(candidates.arcs.start).all():
        return None

    # Charges can dwarf the travel, of which the tolerance is then to be a share.
    least = candidates.arcs.compute_potentials(network.points, np.zeros(limits.k))
    least_cost = float(least @ network.points.mass)
    tolerance *= assignment.compute_tolerance_base(least_cost) / least_cost if least_cost else 1
    list_earlier = None if earlier is None else partial(network.list_arcs_of, earlier)
    found = generate_columns(
        network, limits, candidates, np.append(start, 0.0), tolerance, list_earlier
    )
    arcs = cancel_cycles(found.arcs)
    sizes = np.bincount(arcs.sink, arcs.flow * network.points.has_demand[arcs.point], limits.k)
    if limits.measure_violation(sizes).max() > TIE * limits.k * network.points.total:
        return None
    flow, ranking, prices = network.read_solution(arcs, found.prices)
    clipped = assignment.capacities.clip_prices(prices)
    if not np.array_equal(clipped, prices):  # a sink has limits even where its category has none
        return FlowOptimum(flow, assignment.evaluate_dual(clipped), arcs.total_cost)
    dual = assignment.summarize_ranking(ranking, prices)
    return FlowOptimum(flow, dual._replace(bound=dual.bound - found.gap), arcs.total_cost)


def _build_network(
    assignment: AssignmentProblem, roughly: bool
) -> ClusterNetwork | StrataNetwork | None:
    """Return the flow problem, or None if some limits contradict each other."""
    items, capacities = assignment.items, assignment.capacities
    if (capacities.low > capacities.high).any():
        return None
    limits = [
        Limits(low, high) for low, high in zip(capacities.low.T, capacities.high.T, strict=True)
    ]
    if roughly and np.ptp(demand := items.demands[:, 0] * items.count) <= TIE * demand[0]:
        # Whole items take far fewer paths.
        limits = [limits[0].round_outward(demand[0])] + [
            one.round_outward(items.count[0]) for one in limits[1:]
        ]
    network = ClusterNetwork.of(items, assignment.cost_model, limits[0])
    return StrataNetwork.of(network, limits[1:]) if limits[1:] else network
