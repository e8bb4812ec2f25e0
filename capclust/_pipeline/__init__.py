"""Every interface runs this one pipeline.

    Problem ─► presolve ─► choose a backend ─► outer search ─► Solution ─► evaluate ─► Result

`solve.py` goes from a problem to a solution, and `evaluate.py` from there to a result. A stored
model (`stored_models.py`) and labels that the user gives (`given_labels.py`) make solutions too.
"""

from capclust._engine.base import Engine
from capclust._pipeline.evaluate import evaluate_solution
from capclust._pipeline.result import Result
from capclust._pipeline.solve import solve_problem
from capclust._problem.problem import Problem


def fit(engine: Engine, problem: Problem) -> Result:
    """Cluster the engine's rows and evaluate the labels, without writing them."""
    return evaluate_solution(solve_problem(engine, problem))
