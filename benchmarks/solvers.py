"""This measures OR-Tools: what it adds to a job, and its solvers against HiGHS.

The linear and integer programs are recorded from real fits, and then given to each solver. A time
includes building the solver's model, as a fit would have to.
"""

import logging
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from scipy import optimize

from benchmarks import datasets
from benchmarks.compare import blobs, loads
from benchmarks.contenders import run_fit, spark_session
from benchmarks.harness import Table, arguments, timed, verdict
from capclust import CapacitatedKMeans, InfeasibleError
from capclust._backends import flow
from capclust._labelling.general import rounds
from capclust._solve import or_tools
from capclust._solve.or_tools import LinearProgram

# Each solver gets so many of a fit's programs, and at most so many seconds for one.
MOST_PROGRAMS, MOST_SECONDS = 12, 2
LP_SOLVERS = {
    "GLOP, dual": ("glop", or_tools.GLOP_SETTINGS),
    "GLOP, primal": ("glop", ""),
    "PDLP": ("pdlp", f"termination_criteria {{ time_sec_limit: {MOST_SECONDS} }}"),
}
MILP_SOLVERS = {
    "CP-SAT": ("sat", f"{or_tools.CP_SAT_SETTINGS} max_time_in_seconds: {MOST_SECONDS}"),
    "SCIP": ("scip", f"limits/time = {MOST_SECONDS}"),
}


def list_fits() -> dict[str, tuple[bool, Callable[[], Any]]]:
    """Return fits by name, each with whether its integer programs or its linear ones count.

    They have fewer than `box_step.LEAST_FOR_INTERIOR_POINT` limits, since OR-Tools does not get the
    linear programs of a fit with more.
    """
    x, rng = blobs(20_000, 2), np.random.default_rng(0)
    two = np.column_stack([loads(len(x)), rng.random(len(x))])

    def fit_large(k: int, **columns: Any) -> None:
        CapacitatedKMeans(k, tolerance=0.02, effort="low").fit(x, **columns)

    def fit_small(n: int, k: int, tolerance: float, **options: Any) -> None:
        for rows in np.arange(6 * n).reshape(6, n):
            with suppress(InfeasibleError):
                CapacitatedKMeans(k, tolerance=tolerance, **options).fit(x[rows], demand=two[rows])

    return {
        "prices, two demands, k=20": (False, partial(fit_large, 20, demand=two)),
        "prices, two demands, k=45": (False, partial(fit_large, 45, demand=two)),
        "prices, a demand and three categories": (
            False,
            partial(fit_large, 20, demand=two[:, 0], strata=rng.integers(3, size=len(x))),
        ),
        "whole rows": (True, partial(fit_small, 40, 4, 0.05)),
        "whole rows, narrow limits": (
            True,
            partial(fit_small, 60, 12, 0.02, fixed_centers=x[-12:]),
        ),
        "whole rows and sites": (True, partial(fit_small, 40, 4, 0.05, sites=x[-8:])),
    }


def solve_with_highs(program: LinearProgram, is_integer: bool) -> float:
    """Return the cost of the best solution found, or infinity."""
    found = optimize.milp(
        program.cost,
        integrality=np.full(len(program.cost), is_integer),
        bounds=optimize.Bounds(program.low, program.high),
        constraints=optimize.LinearConstraint(program.matrix, program.row_low, program.row_high),
        options={"time_limit": MOST_SECONDS, "mip_rel_gap": 1e-9, "presolve": False},
    )
    return np.inf if found.x is None else found.fun


def solve_with_or_tools(
    name: str, settings: str, program: LinearProgram, is_integer: bool
) -> float:
    solver = or_tools.run_solver(program, name, settings, is_integer)
    return solver.objective_value() if solver.has_solution() else np.inf


def compare_with_highs() -> None:
    table = Table(
        "OR-Tools' time over that of HiGHS, and how many of its answers are better or worse"
    )
    for name, (is_integer, fit) in list_fits().items():
        with patch.object(or_tools, "run_solver", wraps=or_tools.run_solver) as recorder:
            fit()
        calls = [call.args for call in recorder.call_args_list]
        programs = [program for program, solver, *_ in calls if (solver == "sat") == is_integer]
        assert programs, f"The fit '{name}' gave OR-Tools no program to solve."
        programs = programs[:: -(-len(programs) // MOST_PROGRAMS)]

        def run(solve: Callable[..., float], given: Any = (programs, is_integer)) -> np.ndarray:
            return np.transpose([timed(partial(solve, one, given[1])) for one in given[0]])

        seconds, theirs = run(solve_with_highs)
        row = {"programs": name, "count": len(programs), "HiGHS, s": round(seconds.sum(), 2)}
        for title, solver in (MILP_SOLVERS if is_integer else LP_SOLVERS).items():
            took, ours = run(partial(solve_with_or_tools, *solver))
            differs = ~np.isclose(ours, theirs, rtol=1e-5, atol=1e-5)
            better, worse = (differs & (ours < theirs)).sum(), (differs & (ours > theirs)).sum()
            row[title] = f"{took.sum() / seconds.sum():.2f}; {better} better, {worse} worse"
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
