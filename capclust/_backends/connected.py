"""The connected backend keeps each cluster in one piece. The driver must hold all rows."""

from capclust._backends.general import GeneralBackend
from capclust._coreset.dataset import Dataset
from capclust._labelling.general.labeller import PriceRule
from capclust._problem.model import CONNECTED
from capclust._problem.problem import Problem
from capclust._solve.connected.graph import Graph
from capclust._solve.connected.solver import solve_connected
from capclust._solve.general.instance import Instance
from capclust._solve.general.solver import GeneralSolution, Placement
from capclust._support.arrays import Array


class ConnectedBackend(GeneralBackend):
    name = CONNECTED

    def __init__(self, dataset: Dataset, problem: Problem, k: int) -> None:
        super().__init__(dataset, problem, k)
        pairs = problem.neighbours
        assert pairs is not None and dataset.is_held
        self._graph = Graph.of(pairs[:, 0], pairs[:, 1], len(dataset.rows))

    @staticmethod
    def supports(problem: Problem) -> bool:
        return problem.neighbours is not None

    def _solve_held(self, instance: Instance) -> GeneralSolution:
        return solve_connected(self._graph, instance)

    def _reassign_weightless(
        self, instance: Instance, placement: Placement, rule: PriceRule, clusters: Array
    ) -> Array:
        """Change nothing, since the solver has placed those rows with the graph in view."""
        return clusters


BACKEND = ConnectedBackend
