"""An objective that no backend has is reached by solving simpler problems, which are its trials."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

from capclust._advice.notes import note_time_limit
from capclust._backends.base import Clustering
from capclust._coreset.dataset import Dataset
from capclust._pipeline.evaluate import evaluate_solution
from capclust._pipeline.result import Result, Solution
from capclust._problem.problem import Problem
from capclust._support.progress import collecting_warnings
from capclust._support.watch import start_clock

# This solves a variant of a problem that has been presolved, with any outer search that it needs.
VariantSolver: TypeAlias = Callable[[Problem, Dataset], Solution]


class TrialResult(NamedTuple):
    """A result, and the notes that its search has left."""

    result: Result
    notes: list[str]


@dataclass(frozen=True, eq=False)
class Trials:
    """This solves variants of a problem. Only the one that is kept passes its notes on."""

    problem: Problem
    dataset: Dataset
    solve: VariantSolver

    @contextmanager
    def sharing_time(self) -> Iterator[None]:
        """Give all trials within this block the problem's time limit together."""
        watch = start_clock(limit := self.problem.time_limit)
        yield
        if watch.cut_short and limit is not None:
            note_time_limit(limit, self.dataset.engine.progress)

    def run(self, dataset: Dataset | None = None, **changes: Any) -> TrialResult:
        """Solve the problem with these changes, on its own rows or on others."""
        dataset = dataset or self.dataset
        notes = dataset.engine.progress.notes
        first = len(notes)
        try:
            with collecting_warnings():
                solution = self.solve(replace(self.problem, time_limit=None, **changes), dataset)
                own = notes[first:]
                return TrialResult(evaluate_solution(solution), own)
        finally:
            del notes[first:]

    def keep(self, trial: TrialResult) -> Clustering:
        for text in trial.notes:
            self.dataset.engine.progress.note(text)
        return trial.result.clustering

    def settle_limits(self, trial: TrialResult) -> dict[str, Any]:
        """Return the changes that hold later trials to the k and the limits that this one found."""
        found, bounds = trial.result.clustering.bounds, self.problem.bounds
        if self.problem.has_site_bounds:
            bounds = bounds._replace(tolerance=found.tolerance)
        elif bounds.is_empty:
            bounds = found.free_if_empty()
        return {"k": trial.result.model.k, "k_may_change": False, "bounds": bounds}
