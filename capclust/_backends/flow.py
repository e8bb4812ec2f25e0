"""The flow backend solves problems with one demand and no condition, as the paper does.

    rows ─► heavy cells ─► coreset ─► centres and prices ─► exchange ─► labels

For rows in memory the coreset is the whole input, so the solver's own labels are the answer. For a
sketch the coreset is all that is left, so there are no labels.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from capclust._advice.room import advise_on_room
from capclust._backends.base import Backend, Clustering
from capclust._backends.solver_choice import choose_last_solver, is_flow_cheap
from capclust._coreset.build import DrawnCoreset, draw_coreset, take_survey
from capclust._coreset.dataset import Dataset, choose_coreset_size
from capclust._coreset.in_memory import AllRows, take_all
from capclust._coreset.sample import Sample
from capclust._engine.arrays import ArrayEngine
from capclust._engine.base import Engine
from capclust._engine.views import view_weightless_rows
from capclust._labelling.exchange import build_pilot_labeller, find_exchange_labeller
from capclust._labelling.labeller import FlowLabeller, RoomPass
from capclust._problem.bounds import Bounds
from capclust._problem.evaluation import ReferenceCosts
from capclust._problem.items import Items
from capclust._problem.limits import Limits, Totals, check_feasible
from capclust._problem.metric import Space
from capclust._problem.model import FLOW, Model
from capclust._problem.pricing import Pricing
from capclust._problem.problem import Problem
from capclust._problem.rows import Rows
from capclust._solve.or_tools import LastSolver
from capclust._solve.solver import (
    Finish,
    is_for_line,
    restore_centers,
    solve_coreset,
    solve_rows,
)
from capclust._solve.transport.assignment import EXACT, Assignment, solve_assignment
from capclust._solve.transport.basis import make_basic
from capclust._solve.transport.last_assignment import solve_last_assignment
from capclust._solve.transport.prices import break_price_ties
from capclust._solve.whole_rows import FlowSolution
from capclust._support.arrays import Array
from capclust._support.errors import InfeasibleError
from capclust._support.threads import run_interruptibly
from capclust._support.watch import get_watch

# So many rows of one column take the driver about 500 MB.
MOST_IN_ONE_COLUMN = 1_000_000


class _FlowAttempt(NamedTuple):
    bounds: Bounds
    limits: Limits
    solution: FlowSolution
    labeller: FlowLabeller
    solver: str


class FlowBackend(Backend[_FlowAttempt]):
    name = FLOW

    def __init__(self, dataset: Dataset, problem: Problem, k: int) -> None:
        super().__init__(dataset, problem, k)
        self._coreset = coreset = dataset.sketched or self._make_coreset(k)
        self.space, self.sample, self.counts = coreset.space, coreset.x, coreset.counts

    @staticmethod
    def supports(problem: Problem) -> bool:
        return problem.is_flow

    @staticmethod
    def make_price_labeller(model: Model) -> FlowLabeller:
        return FlowLabeller(model.pricing)

    def attempt(self, k: int, bounds: Bounds) -> _FlowAttempt:
        limits = bounds.compute_limits(0, k, self.dataset.totals)
        solver = choose_last_solver(self.problem, self._is_ortools_cheap(self.engine.name, k))
        with self.engine.progress.stage("solve"):
            solution = _solve(
                self._coreset, limits, self.problem, partial(self._solve_last, solver)
            )
        labeller = _find_labeller(self.engine, self._coreset, solution, self.problem)
        return _FlowAttempt(bounds, limits, solution, labeller, solver.name)

    def finish(self, attempt: _FlowAttempt) -> Clustering:
        coreset, problem, solution = self._coreset, self.problem, attempt.solution
        if not get_watch().cut_short:
            progress = self.engine.progress
            advise_on_room(solution, coreset.totals, problem, self._solve_quickly, progress)
        is_exact = self.dataset.sketched is None and not problem.approximate
        labeller, pricing = attempt.labeller, attempt.labeller.pricing
        if is_exact and isinstance(coreset, DrawnCoreset) and not coreset.whole:
            labeller = self._reassign_weightless(coreset, labeller, attempt.limits)
        clustering = Clustering(
            space=self.space,
            centers=restore_centers(pricing.costs.centers, coreset.points, coreset.x, problem),
            prices=pricing.prices[:, None],
            bounds=attempt.bounds,
            labeller=labeller,
            is_exact=is_exact,
            sample_size=coreset.size,
            iterations=solution.relaxed.iterations,
            solver=attempt.solver,
        )
        if isinstance(coreset, DrawnCoreset):
            return clustering
        references = run_interruptibly(partial(_find_references, solution, pricing.prices))
        if isinstance(coreset, AllRows):
            assert solution.flow is not None
            labels = coreset.to_labels(solution.flow)
            return replace(clustering, labels=labels, references=references)
        estimate = _split_into_items(solution.relaxed, coreset.totals)
        return replace(clustering, estimate=estimate, references=references)

    def _make_coreset(self, k: int) -> Sample:
        dataset, problem, survey = self.dataset, self.problem, self.dataset.survey
        if survey is None:
            return take_all(dataset.rows, dataset.totals, dataset.estimate_space(problem), k)
        size = choose_coreset_size(self.engine, problem.coreset_size, k)
        if self._may_hold_whole_column():
            size = MOST_IN_ONE_COLUMN
            survey = survey if survey.complete else take_survey(self.engine, size, problem.seed)
        space = dataset.stored_space or Space(problem.metric, problem.power)
        return draw_coreset(self.engine, survey, space, problem.standardize, k, size)

    def _may_hold_whole_column(self) -> bool:
        """Return whether the rows are one column, which is cut optimally if the driver holds it."""
        problem, totals = self.problem, self.dataset.totals
        is_plain = not (problem.roles.demands or problem.coreset_size) and problem.power in (1, 2)
        is_line = is_plain and is_for_line(self.engine.width, totals, problem)
        return is_line and totals.rows <= MOST_IN_ONE_COLUMN

    def _is_ortools_cheap(self, engine_name: str, k: int) -> bool:
        coreset = self._coreset
        return is_flow_cheap(engine_name, coreset.totals.rows, coreset.size, k, self.engine.width)

    def _solve_last(self, solver: LastSolver, native: Assignment) -> Assignment:
        k = native.limits.k
        if self.engine.name != ArrayEngine.name and self._is_ortools_cheap("spark", k):
            # One engine may use OR-Tools where the other does not. From an exact basic solution
            # both solvers give the same flow, so the labels do not depend on the engine.
            if native.gap > EXACT * native.cost:
                native = solve_assignment(native.points, native.costs, native.limits, native.prices)
            native = make_basic(native)
        return solve_last_assignment(native, solver)

    def _solve_quickly(self, k: int) -> FlowSolution:
        limits = self.problem.bounds.compute_limits(0, k, self.dataset.totals)
        check_feasible(limits, self.dataset.totals)
        return _solve(self._coreset, limits, replace(self.problem, effort="low"))

    def _reassign_weightless(
        self, coreset: DrawnCoreset, labeller: FlowLabeller, limits: Limits
    ) -> FlowLabeller:
        """Return the labeller, with the rows of weight 0 sent to the nearest room that is left."""
        engine, k, size = self.engine, limits.k, coreset.budget
        if not (count := coreset.survey.weightless):
            return labeller
        work = RoomPass(labeller, coreset.totals.demand)
        *taken, demand = engine.scan("room", work, labeller.breaks_ties)["sizes"].totals
        view = view_weightless_rows(engine, count, demand)
        survey = take_survey(view, size, self.problem.seed)
        own = draw_coreset(view, survey, self.space, False, k, size)
        centers = self.space.restore(labeller.pricing.costs.centers)
        problem = replace(self.problem, k=k, centers=centers, init=None, medoids=False)
        try:
            with engine.progress.stage("solve"):
                solution = _solve(own, limits.subtract(np.array(taken)), problem)
            return replace(labeller, weightless=_find_labeller(view, own, solution, problem))
        except InfeasibleError:  # the first packing was not found again, so it must stand
            return labeller


BACKEND = FlowBackend


def _solve(
    coreset: Sample, limits: Limits, problem: Problem, finish: Finish = lambda native: native
) -> FlowSolution:
    arguments = coreset.totals, limits, problem, finish
    if coreset.whole:
        counts = coreset.counts.astype(np.int64)
        return run_interruptibly(partial(solve_rows, coreset.points, counts, *arguments))
    return run_interruptibly(partial(solve_coreset, coreset.points, *arguments))


def _find_labeller(
    engine: Engine, coreset: Sample, solution: FlowSolution, problem: Problem
) -> FlowLabeller:
    """Return the labeller of streamed rows, or else the price rule.

    This may raise `InfeasibleError`, since only now are the rows of a large input made whole.
    """
    relaxed = solution.relaxed
    if isinstance(coreset, DrawnCoreset) and not coreset.whole:
        if problem.approximate:
            return FlowLabeller(Pricing(relaxed.costs, relaxed.prices))
        return find_exchange_labeller(engine, relaxed, coreset.survey, coreset.budget, problem)
    pricing = Pricing(relaxed.costs, run_interruptibly(partial(break_price_ties, relaxed)))
    if not isinstance(coreset, DrawnCoreset) or problem.approximate:
        return FlowLabeller(pricing)
    assert solution.flow is not None
    return build_pilot_labeller(engine, pricing, coreset.survey, solution.flow)


def _find_references(solution: FlowSolution, prices: Array) -> ReferenceCosts:
    """Return the reference costs, which the solver has found on its way."""
    relaxed = solution.relaxed
    priced = solution.lower_bound - relaxed.limits.compute_dual_bound(0.0, prices)
    return ReferenceCosts.without_charges(priced, relaxed.nearest_cost)


def _split_into_items(relaxed: Assignment, totals: Totals) -> tuple[Items, Array]:
    """Return an item for each arc in use, and its label. A point's weight tells its rows."""
    arcs, points = relaxed.arcs, relaxed.points
    used = np.flatnonzero(arcs.flow > 0)
    point = arcs.point[used]
    rows = np.maximum(points.weight[point] * (totals.rows / totals.weight), 1e-9)
    one_row = Rows(points.x[point], points.weight[point] / rows, points.demand[point] / rows)
    items = Items.of(one_row, Space(), np.zeros(0))  # the points are embedded already
    return items.with_counts(rows * arcs.flow[used] / points.mass[point]), arcs.sink[used]
