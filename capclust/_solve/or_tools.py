"""This module calls OR-Tools: its min-cost flow, GLOP for linear programs, and CP-SAT for integer
ones.

Our own flow drives the search for the centres, since it restarts cheaply from the last prices.
OR-Tools can then solve the last assignment on the arcs that those prices propose. It is imported
only when it is needed.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from capclust._support.arrays import Array
from capclust._support.progress import log
from capclust._support.threads import run_stoppably
from capclust._support.watch import count_seconds_to_give_up

NATIVE, ORTOOLS = "native", "ortools"
# Fractional flows become integers that add up to about this.
FLOW_SCALE = 2.0**50
# Costs become integers up to COST_SCALE. The solver multiplies them by the number of nodes, and
# that product must stay well within 64 bits.
COST_SCALE, COST_RANGE = 2.0**36, 2.0**58
# Our programs are nearly dual feasible from the start, and presolving them only takes time. Callers
# check the solutions themselves, so an imprecise one is of use too.
GLOP_SETTINGS = "use_dual_simplex: true use_preprocessing: false change_status_to_imprecise: false"
# One worker makes results repeat. An integer may count more rows than the default bound allows.
CP_SAT_SETTINGS = (
    "num_workers: 1 catch_sigint_signal: false linearization_level: 2 mip_max_bound: 1e12 "
    "absolute_gap_limit: 0 relative_gap_limit: 1e-9"
)


@dataclass
class LastSolver:
    """Whether OR-Tools is to solve the last assignment, and the name of the solver that did."""

    wants_ortools: bool = False
    name: str = NATIVE

    def record(self, has_succeeded: bool) -> None:
        """Note the outcome of a call to OR-Tools. After a failure, our own solution stands."""
        self.name = ORTOOLS if has_succeeded else NATIVE
        if not has_succeeded:
            log.warning(
                "OR-Tools did not solve the last assignment, so the native solver's stands."
            )


class Transportation(NamedTuple):
    """A transportation problem, given by a feasible flow and the room that it leaves.

    Attributes:
        source, sink: (arcs,), the ends of each arc. Both are numbered from 0.
        reduced_cost: (arcs,), each arc's cost plus its sink's price, less any number per source.
        flow: (arcs,), a flow that uses up all supplies and keeps the limits.
        prices, may_grow, may_shrink: (k,), each sink's price and its distances to its limits.
    """

    source: Array
    sink: Array
    reduced_cost: Array
    flow: Array
    prices: Array
    may_grow: Array
    may_shrink: Array


def solve_min_cost_flow(problem: Transportation) -> Array | None:
    """Return the optimal flow (arcs,), or None if OR-Tools fails.

    Of several optimal flows it returns the one nearest to the given flow, so that the labels do not
    depend on the solver. Any prices give the same problem, but good ones keep more digits of it.
    """
    from ortools.graph.python.min_cost_flow import SimpleMinCostFlow

    source, sink, reduced_cost, flow, prices, may_grow, may_shrink = problem
    k, total = len(prices), float(flow.sum())
    rooms = np.concatenate([may_grow, may_shrink]).clip(0, total)
    is_whole = total < FLOW_SCALE and not (flow % 1).any() and not (rooms % 1).any()
    scale = 1.0 if is_whole else 2.0 ** np.floor(np.log2(FLOW_SCALE / total))
    units = np.rint(flow * scale).astype(np.int64)

    # The nodes are the sinks, one slack node through which their sizes change, and the sources.
    tail, sinks, slack = k + 1 + source, np.arange(k), np.full(k, k)
    supplies = np.zeros(tail.max() + 1, np.int64)
    np.add.at(supplies, tail, units)
    np.subtract.at(supplies, sink, units)
    costs = np.concatenate([reduced_cost, -prices, prices])
    unit = (np.abs(costs).max() or 1.0) / min(COST_SCALE, COST_RANGE / len(supplies))
    is_new = np.append(units == 0, np.ones(2 * k, np.bool_))

    solver = SimpleMinCostFlow()
    arcs = solver.add_arcs_with_capacity_and_unit_cost(
        np.concatenate([tail, sinks, slack]).astype(np.int32),
        np.concatenate([sink, slack, sinks]).astype(np.int32),
        np.append(supplies[tail], np.floor(rooms * scale).astype(np.int64)),
        np.rint(costs / unit).astype(np.int64) + is_new,
    )
    solver.set_nodes_supplies(np.arange(len(supplies), dtype=np.int32), supplies)
    if solver.solve() != solver.OPTIMAL:
        return None
    found = solver.flows(arcs[: len(flow)])
    return np.where(found == units, flow, found / scale)


class LinearProgram(NamedTuple):
    """Minimise `cost` · x, where `low` ≤ x ≤ `high` and `row_low` ≤ `matrix` x ≤ `row_high`."""

    cost: Array
    low: Array
    high: Array
    matrix: Any
    row_low: Array
    row_high: Array


class LinearSolution(NamedTuple):
    """An optimal `x`, its `cost`, and the `duals` of the rows: the cost's slopes in their
    bounds.
    """

    x: Array
    cost: float
    duals: Array


class IntegerOutcome(NamedTuple):
    """This has the best `x` that was found, if any, and says whether none can exist."""

    x: Array | None
    is_infeasible: bool


def solve_linear_program(program: LinearProgram) -> LinearSolution | None:
    """Return an optimal basic solution, or None if GLOP finds none."""
    solver = run_solver(program, "glop", GLOP_SETTINGS)
    if solver.status().name != "OPTIMAL":
        return None
    return LinearSolution(solver.variable_values(), solver.objective_value(), solver.dual_values())


def solve_integer_program(program: LinearProgram, work: float) -> IntegerOutcome:
    """Solve for whole numbers. `work` is CP-SAT's deterministic time, in about seconds."""
    settings = f"{CP_SAT_SETTINGS} max_deterministic_time: {work}"
    settings += f" max_time_in_seconds: {count_seconds_to_give_up()}"
    solver = run_solver(program, "sat", settings, is_integer=True)
    if not solver.has_solution():
        return IntegerOutcome(None, solver.status().name == "INFEASIBLE")
    return IntegerOutcome(np.rint(solver.variable_values()), False)


def run_solver(program: LinearProgram, name: str, settings: str, is_integer: bool = False) -> Any:
    """Return OR-Tools' solver of this name, after it has run on the program."""
    from ortools.linear_solver.python import model_builder_helper as helper

    model: Any = helper.ModelBuilderHelper()  # its stubs have the wrong types for arrays
    cost, low, high, matrix, row_low, row_high = program
    model.fill_model_from_sparse_data(low, high, cost, row_low, row_high, matrix.tocsr())
    for variable in range(len(cost) if is_integer else 0):
        model.set_var_integrality(variable, True)
    solver = helper.ModelSolverHelper(name)
    solver.set_solver_specific_parameters(settings)
    run_stoppably(lambda: solver.solve(model), solver.interrupt_solve)
    return solver
