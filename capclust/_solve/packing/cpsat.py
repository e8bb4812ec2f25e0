"""Whole labels for a small problem by CP-SAT, which can also prove that none exist."""

import numpy as np
from ortools.sat.python import cp_model

from capclust._problem.limits import Limits
from capclust._solve.points import Points
from capclust._solve.transport.candidates import cheapest
from capclust._support.arrays import Array

# CP-SAT's deterministic time: a count of work, about a second each.
WORK = 2.0


def solve_exactly(
    points: Points, centers: Array, limits: Limits, hint: Array
) -> tuple[Array | None, bool]:
    """The best labels found, if any; and whether it is proven that there are none."""
    n, k = len(points), limits.k
    arcs = cheapest(points, centers, np.zeros(k), k)[0]
    cost = np.empty((n, k))
    cost[arcs.point, arcs.sink] = arcs.cost * points.mass[arcs.point]
    cost -= cost.min(axis=1, keepdims=True)
    costs = np.rint(cost / (cost.max() or 1.0) * 2**36).astype(np.int64)

    whole = (points.demand == np.rint(points.demand)).all() and points.total < 2**48
    scale = 1.0 if whole else 2**48 / points.total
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
    model.minimize(
        cp_model.LinearExpr.weighted_sum([v for row in takes for v in row], costs.ravel().tolist())
    )

    solver = cp_model.CpSolver()
    solver.parameters.num_workers = 1
    solver.parameters.max_deterministic_time = WORK
    solver.parameters.catch_sigint_signal = False
    status = solver.solve(model)
    if status not in (cp_model.OPTIMAL, cp_model.FEASIBLE):
        return None, status == cp_model.INFEASIBLE
    return np.array([[solver.value(v) for v in row] for row in takes]).argmax(axis=1), False
