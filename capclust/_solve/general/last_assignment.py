"""OR-Tools solves the last relaxation: by min-cost flow for one resource, and by GLOP for several.

At nearly optimal prices only the rows close to a border can gain by moving. So OR-Tools gets those
rows with their few cheapest arcs, and all other rows stay where they are.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from capclust._solve.flow import Flow
from capclust._solve.general.programs import LEAST_UNIT, build_matrix, build_usage_matrix
from capclust._solve.general.relaxation import ROUNDING, Relaxation
from capclust._solve.or_tools import (
    LastSolver,
    LinearProgram,
    Transportation,
    solve_linear_program,
    solve_min_cost_flow,
)
from capclust._support.arrays import Array, sum_by_pair

# OR-Tools gets so many items for each cluster and resource, and at least LEAST_ITEMS.
ITEMS_PER_LIMIT, LEAST_ITEMS = 8, 1000
# Each item has its arcs in use, and so many of its cheapest.
WIDTH = 4
# OR-Tools' solution is taken unless it costs this share more than ours, which keeps the limits only
# to about that precision.
TOLERANCE = 1e-6


class _BorderArcs(NamedTuple):
    """Arcs with the `amount` of rows now on each. `source` numbers their items from 0."""

    source: Array
    item: Array
    cluster: Array
    reduced_cost: Array
    amount: Array


def solve_last_relaxation(native: Relaxation, solver: LastSolver) -> Relaxation:
    """Return OR-Tools' solution of the same problem if that is wanted, or else the `native` one."""
    if not solver.wants_ortools or native.shortfall or not native.assignment.size_in_rows.any():
        return native
    assignment, arcs = native.assignment, _list_border_arcs(native)
    solve = _solve_as_flow if assignment.capacities.shape[1] == 1 else _solve_as_linear_program
    if (amount := solve(native, arcs)) is None:
        solver.record(False)
        return native
    amount = amount * (amount > ROUNDING * assignment.items.count[arcs.item])
    stays = ~np.isin(native.flow.item, arcs.item)
    parts = zip(native.flow, (arcs.item, arcs.cluster, amount), strict=True)
    flow = Flow.of(*(np.append(old[stays], new) for old, new in parts))
    cost = assignment.compute_cost(flow)
    solver.record(has_succeeded := cost <= assignment.compute_cost(native.flow) * (1 + TOLERANCE))
    return replace(native, flow=flow, cost=cost) if has_succeeded else native


def _list_border_arcs(native: Relaxation) -> _BorderArcs:
    assignment, flow, ranking = native.assignment, native.flow, native.dual.ranking
    movable = np.flatnonzero(assignment.size_in_rows > 0)
    margin = ranking.gap[movable] / assignment.size_in_rows[movable]
    count = max(LEAST_ITEMS, ITEMS_PER_LIMIT * native.prices.size)
    nearest = movable[np.argsort(margin, kind="stable")[:count]]
    displaced = flow.item[flow.cluster != ranking.best[flow.item]]
    index = np.union1d(nearest, np.intersect1d(displaced, movable))

    cheapest, values = assignment.list_cheapest(index, native.prices, WIDTH)
    row, place = np.nonzero(values < np.inf)
    used = np.flatnonzero(np.isin(flow.item, index))
    item, cluster, amount = sum_by_pair(
        np.append(index[row], flow.item[used]),
        np.append(cheapest[row, place], flow.cluster[used]),
        np.append(np.zeros(len(row)), flow.amount[used]),
    )
    reduced = (
        assignment.compute_priced_arc_costs(item, cluster, native.prices) - ranking.least[item]
    )
    return _BorderArcs(np.searchsorted(index, item), item, cluster, reduced, amount)


def _solve_as_flow(native: Relaxation, arcs: _BorderArcs) -> Array | None:
    """Return the rows on each arc. What flows is their demand."""
    assignment, demand = native.assignment, native.assignment.items.demands[arcs.item, 0]
    sizes = assignment.compute_sizes(native.flow)[:, 0]
    problem = Transportation(
        source=arcs.source,
        sink=arcs.cluster,
        reduced_cost=arcs.reduced_cost / demand,
        flow=arcs.amount * demand,
        prices=native.prices[:, 0],
        may_grow=assignment.capacities.high[:, 0] - sizes,
        may_shrink=sizes - assignment.capacities.low[:, 0],
    )
    flow = solve_min_cost_flow(problem)
    return None if flow is None else flow / demand


def _solve_as_linear_program(native: Relaxation, arcs: _BorderArcs) -> Array | None:
    """Return the rows on each arc. Sizes are counted in usual rows, and costs in usual costs."""
    assignment, capacities, count = native.assignment, native.assignment.capacities, len(arcs.item)
    usage = build_usage_matrix(assignment.items, arcs.item, arcs.cluster, capacities)
    sizes, units = assignment.compute_sizes(native.flow), capacities.resources.units
    # The present flow must be feasible, although it keeps the limits only up to rounding.
    may_shrink = np.where(capacities.low > 0, sizes - capacities.low, np.inf).clip(0) / units
    may_grow, used = (capacities.high - sizes).clip(0) / units, usage @ arcs.amount
    supplies = np.bincount(arcs.source, arcs.amount)
    leaving = build_matrix(np.ones(count), arcs.source, np.arange(count), (len(supplies), count))

    cost = arcs.reduced_cost - assignment.items[arcs.item].compute_payment_in(
        native.prices, arcs.cluster
    )
    unit = max(np.median(np.abs(cost)), LEAST_UNIT * np.abs(cost).max()) or 1.0
    program = LinearProgram(
        cost=cost / unit,
        low=np.zeros(count),
        high=np.full(count, np.inf),
        matrix=sparse.vstack([leaving, usage]),
        row_low=np.append(supplies, used - may_shrink.ravel()),
        row_high=np.append(supplies, used + may_grow.ravel()),
    )
    solution = solve_linear_program(program)
    return None if solution is None else solution.x
