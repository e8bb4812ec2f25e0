"""This module decides whether OR-Tools solves the last assignment.

`auto` asks for it in a batch job, wherever it adds under 5% to the job. Both times are estimated
from the problem's size and never from a clock, so that results repeat.
"""

from capclust._problem.problem import Problem
from capclust._solve.or_tools import ORTOOLS, LastSolver

MOST_ADDED = 0.05
# OR-Tools takes about so many seconds to load, for each point, and for each term of the product
# that proposes its arcs.
LOADING, PER_POINT, PER_TERM = 0.03, 6e-6, 2e-10
# A job takes at least about so many seconds to start on each engine, and so many for each point of
# its coreset, for each row and for each value.
STARTING = {"local": 0.7, "spark": 8.0}
JOB_PER_POINT, JOB_PER_ROW, JOB_PER_VALUE = 2e-5, 1e-6, 3e-8


def is_flow_cheap(engine_name: str, rows: int, points: int, k: int, width: int) -> bool:
    """Return whether OR-Tools' min-cost flow on so many points adds little to a job."""
    if engine_name not in STARTING:
        return False
    added = LOADING + points * (PER_POINT + PER_TERM * k * width)
    work = points * JOB_PER_POINT + rows * (JOB_PER_ROW + JOB_PER_VALUE * width)
    return added < MOST_ADDED * (STARTING[engine_name] + work)


def choose_last_solver(problem: Problem, is_cheap: bool) -> LastSolver:
    return LastSolver(problem.solver == ORTOOLS or (problem.solver == "auto" and is_cheap))
