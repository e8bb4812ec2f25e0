"""This module finds whole labels for a small problem by CP-SAT, which can also prove that none
exist.
"""

from typing import Any, NamedTuple

import numpy as np
from ortools.sat.python import cp_model

from capclust._problem.costs import Costs
from capclust._problem.limits import Limits
from capclust._solve.packing.feasibility import compute_sizes
from capclust._solve.points import Points
from capclust._solve.transport.assignment import Assignment
from capclust._solve.transport.candidates import tabulate_costs
from capclust._support.arrays import Array
from capclust._support.threads import run_stoppably
from capclust._support.watch import count_seconds_to_give_up

# CP-SAT's deterministic time: a count of work, about a second each.
WORK = 2.0
# In that time it seldom finds anything for more points × clusters than this.
MOST_VARIABLES = 6000
# A larger problem is repaired in up to REGIONS regions, of REGION_SIZE clusters each.
REGIONS, REGION_SIZE = 8, 8
# Costs and demands become integers up to these, which leaves room for their sums in 64 bits.
COST_SCALE, DEMAND_SCALE = 2**36, 2**48


class CpSatResult(NamedTuple):
    """The best labels found, or else the given ones; and whether it is proven that none fit."""

    labels: Array
    impossible: bool


def improve_with_cp_sat(problem: Assignment, labels: Array) -> CpSatResult:
    """Solve the whole problem if it is small, or else the region round each broken limit."""
    points, costs, limits = problem.points, problem.costs, problem.limits
    if len(points) * limits.k <= MOST_VARIABLES:
        return _solve(points, costs, limits, labels)
    labels = labels.copy()
    for _ in range(REGIONS):
        sizes = compute_sizes(problem, labels)
        if limits.hold(sizes):
            break
        region = np.sort(
            costs.find_neighbours(int(np.argmax(limits.measure_violation(sizes))), REGION_SIZE)
        )
        members = np.flatnonzero(np.isin(labels, region))
        members = members[:: len(members) * len(region) // MOST_VARIABLES + 1]
        fixed = (sizes - np.bincount(labels[members], points.demand[members], limits.k))[region]
        room = Limits(limits.low[region] - fixed, limits.high[region] - fixed)
        hint = np.searchsorted(region, labels[members])
        solved = _solve(points.take(members), costs.select_clusters(region), room, hint).labels
        if solved is hint:
            break
        labels[members] = region[solved]
    return CpSatResult(labels, impossible=False)


def _solve(points: Points, costs: Costs, limits: Limits, hint: Array) -> CpSatResult:
    n, k = len(points), limits.k
    cost = tabulate_costs(points, costs)
    cost -= cost.min(axis=1, keepdims=True)
    whole_costs = np.rint(cost / (cost.max() or 1.0) * COST_SCALE).astype(np.int64)

    whole = (points.demand == np.rint(points.demand)).all() and points.total < DEMAND_SCALE
    scale = 1.0 if whole else DEMAND_SCALE / points.total
    # Limits give way by more than rounding can take, so that a proof holds for the true demands.
    give = 0 if whole else n
    demands = np.rint(points.demand * scale).astype(np.int64).tolist()
    low = np.ceil(np.maximum(limits.low * scale - give, 0))
    high = np.floor(np.minimum(limits.high, points.total) * scale + give)

    model = cp_model.CpModel()
    takes = [[model.new_bool_var("") for _ in range(k)] for _ in range(n)]
    for row, label in zip(takes, hint, strict=True):
        model.add_exactly_one(row)
        model.add_hint(row[label], 1)
    for j in range(k):
        size = cp_model.LinearExpr.weighted_sum([row[j] for row in takes], demands)
        model.add_linear_constraint(size, int(low[j]), int(high[j]))
    variables = [variable for row in takes for variable in row]
    model.minimize(cp_model.LinearExpr.weighted_sum(variables, whole_costs.ravel().tolist()))

    solver, status = _run(model)
    if status not in (cp_model.OPTIMAL, cp_model.FEASIBLE):
        return CpSatResult(hint, impossible=status == cp_model.INFEASIBLE)
    taken = np.array([[solver.value(variable) for variable in row] for row in takes])
    return CpSatResult(taken.argmax(axis=1), impossible=False)


def choose_columns(cluster: Array, holds: Array, cost: Array) -> Array:
    """Return a mask of cheap columns, one for each `cluster`, that together hold every row once.

    `holds` is (columns, rows). The first column of each cluster comes first, and those will do.
    """
    model, k = cp_model.CpModel(), int(cluster.max()) + 1
    chosen = [model.new_bool_var("") for _ in cluster]
    for members in (*holds.T, *(cluster == np.arange(k)[:, None])):
        model.add_exactly_one(chosen[column] for column in np.flatnonzero(members))
    for column, variable in enumerate(chosen):
        model.add_hint(variable, int(column < k))
    whole_costs = np.rint(cost / (cost.max() or 1.0) * COST_SCALE).astype(np.int64)
    model.minimize(cp_model.LinearExpr.weighted_sum(chosen, whole_costs.tolist()))
    # Here the linear relaxation does the work, and presolving only takes time.
    solver, status = _run(model, linearization_level=2, cp_model_presolve=False)
    if status not in (cp_model.OPTIMAL, cp_model.FEASIBLE):
        return np.arange(len(cluster)) < k
    return np.array([solver.boolean_value(variable) for variable in chosen])


def _run(model: cp_model.CpModel, **settings: int) -> tuple[cp_model.CpSolver, Any]:
    solver = cp_model.CpSolver()
    usual = {"num_workers": 1, "max_deterministic_time": WORK, "catch_sigint_signal": False}
    usual["max_time_in_seconds"] = count_seconds_to_give_up()
    for name, value in (usual | settings).items():
        setattr(solver.parameters, name, value)
    return solver, run_stoppably(lambda: solver.solve(model), solver.stop_search)
