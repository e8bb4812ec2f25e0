"""OR-Tools' min-cost flow solves the last assignment, on each point's few cheapest arcs."""

from dataclasses import replace

import numpy as np

from capclust._solve.or_tools import LastSolver, Transportation, solve_min_cost_flow
from capclust._solve.transport.assignment import FINE, WIDTH, Assignment, solve_assignment
from capclust._solve.transport.candidates import list_cheapest_arcs, recost_used_arcs


def solve_last_assignment(native: Assignment, solver: LastSolver) -> Assignment:
    """Return OR-Tools' solution of the same problem if that is wanted, or else the `native` one.

    OR-Tools gives no duals, so the prices stay ours. They prove that no other arc could save more.
    """
    points, costs, limits, prices = native.points, native.costs, native.limits, native.prices
    if not solver.wants_ortools or not points.has_demand.any():
        return native
    proposed = list_cheapest_arcs(points, costs, prices, WIDTH).arcs
    arcs = recost_used_arcs(points, costs, native.arcs).add_arcs(np.arange(len(points)), proposed)
    # A point without demand counts against no limit, and stays at its nearest centre.
    free, sizes = np.flatnonzero(points.has_demand[arcs.point]), native.sizes
    problem = Transportation(
        source=arcs.point[free],
        sink=arcs.sink[free],
        reduced_cost=arcs.compute_reduced_costs(points, prices)[free],
        flow=arcs.flow[free],
        prices=prices,
        may_grow=limits.high - sizes,
        may_shrink=sizes - limits.low,
    )
    flow = solve_min_cost_flow(problem)
    if flow is not None and np.array_equal(flow, problem.flow):
        solver.record(True)
        return native
    if flow is not None:
        arcs.flow[free] = flow
    has_succeeded = flow is not None and arcs.total_cost <= native.cost * (1 + FINE)
    solver.record(has_succeeded)
    if not has_succeeded:
        return native
    if arcs.total_cost < native.cost * (1 - FINE):  # ours stopped early, so its prices are rough
        exact = solve_assignment(points, costs, limits, prices)
        return replace(exact, arcs=arcs, iterations=native.iterations)
    return replace(native, arcs=arcs)
