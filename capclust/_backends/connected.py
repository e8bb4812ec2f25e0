"""The connected backend keeps each cluster in one piece. The driver must hold all rows."""

from functools import partial

import numpy as np

from capclust._backends.general import GeneralBackend
from capclust._coreset.dataset import Dataset
from capclust._labelling.general.labeller import PriceRule
from capclust._problem.limits import ROUNDING
from capclust._problem.model import CONNECTED
from capclust._problem.problem import Problem
from capclust._problem.rows import NONE
from capclust._solve.connected.graph import Graph
from capclust._solve.connected.max_p import find_most_regions
from capclust._solve.connected.solver import solve_connected
from capclust._solve.general.instance import Instance
from capclust._solve.general.solver import GeneralSolution, Placement
from capclust._support.arrays import Array
from capclust._support.threads import run_interruptibly


class ConnectedBackend(GeneralBackend):
    name = CONNECTED

    def __init__(self, dataset: Dataset, problem: Problem, k: int) -> None:
        super().__init__(dataset, problem, k)
        pairs = problem.neighbours
        assert pairs is not None and dataset.is_held
        self._graph = Graph.of(pairs[:, 0], pairs[:, 1], len(dataset.rows))
        self._regions: Array | None = None

    @staticmethod
    def supports(problem: Problem) -> bool:
        return problem.neighbours is not None

    def count_reachable_clusters(self, most: int) -> int:
        """Grow as many regions as can be found, if only their sizes constrain them."""
        problem, instance, minima = self.problem, self._instance, self.problem.bounds.minima[0]
        has_places = problem.sites is not None or problem.fixed_count
        has_columns = problem.roles.pinned or problem.roles.stratum
        if has_places or has_columns or not np.isnan(problem.bounds.tolerance).all():
            return most
        parts = instance.items.demands[:, minima > 0] / (minima[minima > 0] * (1 - ROUNDING / 4))
        given = self._graph, parts, most, instance.effort.flip_steps / 8, instance.rng
        with self.engine.progress.stage("solve"):
            labels = run_interruptibly(partial(find_most_regions, *given))
        if labels.max() == NONE or (labels.min() == NONE and problem.unserved_cost is None):
            return most  # the search will say which islands are too small
        self._regions = labels
        return int(labels.max()) + 1

    def _solve_held(self, instance: Instance) -> GeneralSolution:
        has_regions = self._regions is not None and self._regions.max() + 1 == instance.k
        return solve_connected(self._graph, instance, self._regions if has_regions else None)

    def _reassign_weightless(
        self, instance: Instance, placement: Placement, rule: PriceRule, clusters: Array
    ) -> Array:
        """Change nothing, since the solver has placed those rows with the graph in view."""
        return clusters


BACKEND = ConnectedBackend
