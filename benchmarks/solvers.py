"""This measures OR-Tools: what it adds to a job, and its solvers against HiGHS.

The linear and integer programs are recorded from real fits, and then given to each solver. A time
includes building the solver's model, as a fit would have to.
"""

import logging
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from ortools.linear_solver.python import model_builder_helper as helper
from scipy import optimize, sparse

from benchmarks import datasets
from benchmarks.compare import blobs, grid_graph, loads
from benchmarks.contenders import run_fit, spark_session
from benchmarks.harness import Table, arguments, timed, verdict
from capclust import CapacitatedKMeans
from capclust._backends import flow
from capclust._labelling.general import rounds
from capclust._solve.or_tools import LinearProgram

# Each solver gets so many of a fit's programs, and at most so many seconds for one.
MOST_PROGRAMS, MOST_SECONDS = 40, 3
LP_SOLVERS = {
    "GLOP": ("glop", ""),
    "GLOP, dual": ("glop", "use_dual_simplex: true use_preprocessing: false"),
    "PDLP": ("pdlp", ""),
}
MILP_SOLVERS = {"SCIP": ("scip", ""), "CP-SAT": ("sat", "num_workers: 1")}


def list_fits() -> dict[str, tuple[str, Callable[[], Any]]]:
    """Return fits by name, each with the function of SciPy whose calls are to be recorded."""
    x, rng = blobs(20_000, 2), np.random.default_rng(0)
    two = np.column_stack([loads(len(x)), rng.random(len(x))])
    grid, graph = grid_graph(100)
    small = partial(CapacitatedKMeans, 4, tolerance=0.05)

    def fit_small(**options: Any) -> None:
        for at in range(0, 240, 40):
            small(**options).fit(x[at : at + 40], demand=two[at : at + 40])

    def fit(k: int, **columns: Any) -> tuple[str, Callable[[], Any]]:
        return "linprog", partial(CapacitatedKMeans(k, tolerance=0.02).fit, x, **columns)

    connected = CapacitatedKMeans(100, tolerance=0.02, connectivity=graph, effort="low")
    return {
        "prices, two demands, k=20": fit(20, demand=two),
        "prices, two demands, k=100": fit(100, demand=two),
        "prices, ten categories, k=20": fit(20, strata=rng.integers(10, size=len(x))),
        "borders of connected clusters": (
            "linprog",
            lambda: connected.fit(grid, demand=two[:10_000, 0]),
        ),
        "whole rows": ("milp", fit_small),
        "whole rows and sites": ("milp", partial(fit_small, sites=x[-8:])),
    }


def to_program(cost: np.ndarray, given: dict[str, Any]) -> LinearProgram:
    """Return the arguments of SciPy's `linprog` or `milp` in the form that OR-Tools takes."""
    if "constraints" in given:
        blocks = [(one.A, one.lb, one.ub) for one in given["constraints"]]
        low, high = given["bounds"].lb, given["bounds"].ub
    else:
        blocks = [(given["A_eq"], given["b_eq"], given["b_eq"])]
        if "A_ub" in given:
            blocks.append((given["A_ub"], np.full(len(given["b_ub"]), -np.inf), given["b_ub"]))
        low, high = given["bounds"].T
    matrices, row_low, row_high = zip(*blocks, strict=True)
    matrix = sparse.csr_matrix(sparse.vstack(matrices))
    return LinearProgram(cost, low, high, matrix, np.concatenate(row_low), np.concatenate(row_high))


def solve_with_or_tools(
    program: LinearProgram, is_integer: bool, name: str, settings: str
) -> float:
    """Return the cost of the best solution found, or infinity."""
    model, solver = helper.ModelBuilderHelper(), helper.ModelSolverHelper(name)
    cost, low, high, matrix, row_low, row_high = program
    model.fill_model_from_sparse_data(low, high, cost, row_low, row_high, matrix)
    for variable in range(len(cost) * is_integer):
        model.set_var_integrality(variable, True)
    solver.set_solver_specific_parameters(settings)
    solver.set_time_limit_in_seconds(MOST_SECONDS)
    solver.solve(model)
    return solver.objective_value() if solver.has_solution() else np.inf


def compare_with_highs() -> None:
    table = Table("OR-Tools' time over that of HiGHS, and how often its answer is worse")
    for name, (function, fit) in list_fits().items():
        with patch.object(optimize, function, wraps=getattr(optimize, function)) as recorder:
            fit()
        calls = recorder.call_args_list[:: -(-recorder.call_count // MOST_PROGRAMS)]
        highs = [timed(partial(getattr(optimize, function), *args, **more)) for args, more in calls]
        seconds = sum(took for took, _ in highs)
        least = np.array([np.inf if found.x is None else found.fun for _, found in highs])
        programs = [to_program(args[0], more) for args, more in calls]
        row = {"programs": name, "count": len(calls), "HiGHS, s": round(seconds, 2)}
        for title, solver in (MILP_SOLVERS if function == "milp" else LP_SOLVERS).items():
            solve = partial(
                solve_with_or_tools,
                is_integer=function == "milp",
                name=solver[0],
                settings=solver[1],
            )
            took, costs = np.transpose([timed(partial(solve, one)) for one in programs])
            worse = int((costs > least + 1e-5 * (1 + np.abs(least))).sum())
            row[title] = f"{took.sum() / seconds:.2f}, {worse} worse"
        table.add(row)


def measure_added_time(work: Path) -> None:
    """Time the calls of OR-Tools within a job. The difference of two jobs would be mostly noise."""
    table, spark = Table("what `auto` adds to the batch job"), spark_session("local[*]")
    x = datasets.mixture(2_000_000, 4)
    demands = {"a": loads(len(x)), "b": loads(len(x))[::-1]}
    cases = [(20_000, 20, ""), (2_000_000, 64, ""), (2_000_000, 400, "")]
    for rows, k, flags in [*cases, (2_000_000, 20, "--demand a,b --tolerance 0.02")]:
        columns = {name: column[:rows] for name, column in demands.items()}
        source = datasets.write_table(x[:rows], work / "solvers.parquet", **columns)
        for engine in ("local", "spark"):
            spent = []

            def clock(function: Callable[..., Any], *args: Any, spent: list[float] = spent) -> Any:
                took, found = timed(partial(function, *args))
                spent.append(took)
                return found

            for_flow = partial(clock, flow.solve_last_assignment)
            for_general = partial(clock, rounds.solve_last_relaxation)
            with (
                patch.object(flow, "solve_last_assignment", for_flow),
                patch.object(rounds, "solve_last_relaxation", for_general),
            ):
                usual = "--features", "x0,x1,x2,x3", "--k", k, "--engine", engine, *flags.split()
                seconds, summary = run_fit(source, work / "labels", *usual)
            row = {"rows": rows, "k": k, "demands": 1 + bool(flags), "engine": engine}
            row |= {"solver": summary["solver"], "seconds": round(seconds, 1)}
            table.add(row | {"added, %": round(100 * sum(spent) / (seconds - sum(spent)), 1)})
    spark.stop()
    verdict("most added, %", max(row["added, %"] for row in table.rows), at_most=5)


def main() -> None:
    args = arguments(__doc__, only={"choices": ["highs", "added"]})
    logging.disable(logging.WARNING)
    if args.only != "added":
        compare_with_highs()
    if args.only != "highs":
        measure_added_time(args.work)


if __name__ == "__main__":
    main()
