"""This outer search minimises the largest distance, which is capacitated k-center.

It bisects the radius. Each trial minimises the sum of the distances within one radius. Trials at
high effort are slow, so they gallop from where a bisection at low effort has ended.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from capclust._backends.base import Clustering
from capclust._labelling.objective_passes import ReachPass
from capclust._pipeline.trials import TrialResult, Trials
from capclust._problem.cost_model import CostModel
from capclust._problem.evaluation import RADIUS_ROUNDING
from capclust._problem.metric import Space
from capclust._solve.effort import get_effort
from capclust._support.arrays import Array, to_dense
from capclust._support.errors import InfeasibleError
from capclust._support.progress import log
from capclust._support.watch import allowing_failure, is_out_of_time

# The radius is one of the distances from a row to a place. Up to so many of those are listed.
MOST_DISTANCES = 1 << 22
# However narrow the interval is, the search goes on while it has no more of them than this.
FEW_DISTANCES = 64


def minimize_radius(trials: Trials) -> Clustering:
    is_high = trials.problem.effort == "high"
    with trials.sharing_time():
        search = _RadiusSearch(trials, "low" if is_high else trials.problem.effort)
        search.bisect()
        if is_high:
            search.gallop()
    slack = max(search.reached - search.proven, 0.0)
    return replace(trials.keep(search.best), radius=search.reached, proven_slack=slack)


class _RadiusSearch:
    """This narrows the interval between a radius that has `failed` and the one that is `reached`.

    Attributes:
        proven: No solution has a smaller radius than this.
        impossible: This is the largest radius that is proven to fail.
        distances: These are the only radii that a solution can have, if they are known.
    """

    def __init__(self, trials: Trials, effort: str) -> None:
        self.trials, self.effort = trials, effort
        self.best = trials.run(power=1.0, effort=effort)
        self.settled = trials.settle_limits(self.best)
        self.proven = self.impossible = 0.0
        self.distances: Array | None = None
        if (
            places := _build_candidate_costs(trials, self.best.result.clustering.space)
        ) is not None:
            self.proven, self.distances = _measure_places(trials, places)
            self.impossible = self.proven * (1 - 2 * RADIUS_ROUNDING) - np.finfo(float).tiny
        self.failed = self.impossible

    @property
    def reached(self) -> float:
        return float(self.best.result.evaluation.largest_distance.max())

    def bisect(self) -> None:
        while (radius := self._choose_radius(np.inf)) is not None and not is_out_of_time():
            self._try_radius(radius)

    def gallop(self) -> None:
        """Search again with the stated effort, in steps that double for as long as they succeed."""
        self.effort, self.failed = self.trials.problem.effort, self.impossible
        first, steps = self.best, 1
        while (radius := self._choose_radius(steps)) is not None and not is_out_of_time():
            self._try_radius(radius)
            steps *= 2
        if self.best is first and self.reached and not is_out_of_time():
            # The sum within that radius has had only the low effort so far.
            with suppress(InfeasibleError):
                other = self._solve_within(self.reached * (1 + RADIUS_ROUNDING))
                self.best = min(first, other, key=lambda trial: trial.result.cost)

    def _try_radius(self, radius: float) -> None:
        log.info("The largest distance is %.6g; trying %.6g", self.reached, radius)
        try:
            self.best = self._solve_within(radius)
        except InfeasibleError as error:
            self.failed, distances = radius, self.distances
            if error.proven:
                self.impossible = radius
                self.proven = radius if distances is None else distances[distances > radius][0]

    def _solve_within(self, radius: float) -> TrialResult:
        with allowing_failure():
            changes = {"power": 1.0, "max_distance": radius, "effort": self.effort}
            return self.trials.run(None, **changes, **self.settled)

    def _choose_radius(self, most_steps: float) -> float | None:
        """Return the middle of the interval, or None if the search is over.

        It is at most so many steps below the radius reached. A step is the effort's precision, or
        else the way to the next of the known distances.
        """
        failed, reached, distances = self.failed, self.reached, self.distances
        step = (
            get_effort(replace(self.trials.problem, effort=self.effort)).radius_precision * reached
        )
        is_narrow = failed >= reached - step
        if distances is None:
            return None if is_narrow else max((failed + reached) / 2, reached - most_steps * step)
        left = distances[(distances > failed) & (distances < reached * (1 - 4 * RADIUS_ROUNDING))]
        if not len(left) or (is_narrow and len(left) > FEW_DISTANCES):
            return None
        return float(left[int(max(len(left) // 2, len(left) - most_steps))]) * (1 + RADIUS_ROUNDING)


def _build_candidate_costs(trials: Trials, space: Space) -> CostModel | None:
    """Return a cost model with every place that a centre may take, unless centres are free."""
    problem, dataset = trials.problem, trials.dataset
    if problem.centers is not None or problem.sites is not None:
        given = [problem.centers, problem.fixed_centers, problem.sites]
    elif problem.medoids and dataset.is_held and len(dataset.rows) ** 2 <= MOST_DISTANCES:
        given = [problem.fixed_centers, to_dense(dataset.rows.x)]
    else:
        return None
    return CostModel.of(space, space.embed(np.vstack([one for one in given if one is not None])))


def _measure_places(trials: Trials, places: CostModel) -> tuple[float, Array | None]:
    """Return the least radius that reaches every row, and if they are few all greater distances."""
    dataset = trials.dataset
    reach = ReachPass.read_result(dataset.engine.scan("reach", ReachPass(places)))
    has_all_rows = dataset.survey is None or dataset.survey.complete
    if not has_all_rows or len(dataset.rows) * places.k > MOST_DISTANCES:
        return reach, None
    rows = dataset.rows if places.is_table else replace(dataset.rows, x=to_dense(dataset.rows.x))
    distances = places.compute_distances(places.build_items(rows, np.zeros(0)).x)
    return reach, np.unique(distances[distances >= reach * (1 - RADIUS_ROUNDING)])
