"""This module defines a problem instance with k fixed, and the two ways to choose its centres."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from capclust._problem.bounds import Bounds
from capclust._problem.capacities import Capacities, Resources, build_capacities
from capclust._problem.cost_model import CostModel
from capclust._problem.items import Items
from capclust._problem.metric import Space
from capclust._problem.problem import Problem
from capclust._problem.rows import NONE
from capclust._solve.effort import Effort, get_effort
from capclust._solve.flow import Flow
from capclust._solve.general.assignment import AssignmentProblem
from capclust._solve.general.relaxation import Relaxation
from capclust._solve.or_tools import LastSolver
from capclust._support.arrays import Array, find_largest_finite

# A row out of reach costs this many times what a row within reach can.
PENALTY = 1e3
# Limits that nobody asked for are better widened than searched for long.
BRIEF_MILP_WORK = 0.2


class Proposal(NamedTuple):
    """A set of sites, with the prices and the `merit` of its relaxation, as in `Trial`."""

    locations: Array
    prices: Array
    merit: tuple[float, float]


@dataclass(frozen=True, eq=False)
class Instance:
    """One problem instance with k and the limits fixed.

    Attributes:
        items: All rows, or a sample if it `is_sample`.
        bounds: The limits of this attempt. Where the problem states none, these are explicit.
        name_row: What tells a user which row is meant, given its position.
        radius_margin: Centres that are sought on a sample aim at a radius that is smaller by this
            share, since the other rows will need some room.
        room: What other rows have left, if the items are to fill that in place of the `bounds`.
        proposals: Sets of sites to start from, the best first. Only those of k sites count.
    """

    items: Items
    space: Space
    resources: Resources
    problem: Problem
    k: int
    bounds: Bounds
    name_row: Callable[[int], str | None]
    rng: np.random.Generator
    solver: LastSolver
    is_sample: bool = False
    radius_margin: float = 0.0
    room: Capacities | None = None
    proposals: tuple[Proposal, ...] = ()

    @property
    def effort(self) -> Effort:
        effort = get_effort(self.problem)
        if self.proposals:  # several sets of sites share the work
            effort = replace(
                effort, milp_work=max(effort.milp_work / 5, min(effort.milp_work, 1.5))
            )
        return (
            replace(effort, milp_work=BRIEF_MILP_WORK) if self.problem.bounds.is_empty else effort
        )

    def with_sample(self, items: Items) -> "Instance":
        return self if items is self.items else replace(self, items=items, is_sample=True)

    def build_cost_model(self, centers: Array, soft_radius: bool = False) -> CostModel:
        strict = CostModel.of(self.space, centers, **self.problem.cost_settings)
        if not (soft_radius and strict.may_forbid):
            return strict
        radius = strict.max_distance * (1 - self.radius_margin * self.is_sample)
        return replace(strict, max_distance=radius, penalty=self._penalty)

    def build_capacities(self, bounds: Bounds) -> Capacities:
        """Return the limits for all rows, as the user would state them."""
        if self.room is not None:
            return self.room
        return build_capacities(bounds, self.resources, self.k)

    def build_capacities_at(self, choice: "CenterChoice", locations: Array) -> Capacities:
        """Return the limits of clusters at these locations, rounded to sizes that rows can make."""
        return self.build_capacities(choice.get_bounds(locations)).round_inward()

    @property
    def has_warm_start(self) -> bool:
        """Whether there are centres to start from, or rows with a previous cluster."""
        return self.problem.init is not None or bool((self.items.previous > NONE).any())

    def build_assignment(
        self, choice: "CenterChoice", locations: Array, soft_radius: bool
    ) -> AssignmentProblem:
        capacities = self.build_capacities_at(choice, locations)
        if self.is_sample:
            capacities = capacities.scale_to_sample(self._totals)
        cost_model = self.build_cost_model(choice.get_centers(locations), soft_radius)
        if (cluster_of_site := choice.map_sites(locations)) is None:
            return AssignmentProblem(self.items, cost_model, capacities)
        cost_model = replace(cost_model, cluster_of_site=cluster_of_site)
        return AssignmentProblem(self.items.follow_sites(cluster_of_site), cost_model, capacities)

    @cached_property
    def _totals(self) -> Array:
        return self.items.compute_sizes(
            np.zeros(len(self.items), np.intp), (1, len(self.resources.names))
        )[0]

    @cached_property
    def _penalty(self) -> float:
        problem, x = self.problem, self.items.x
        farthest = problem.max_distance
        if farthest is None:  # travel costs
            farthest = find_largest_finite(x)
        most = farthest**self.space.power + float(problem.charges.to_array().sum())
        weight = self.items.weight
        usual = (most or 1.0) * max(float(weight.mean()), float(weight.max()) / 10, 1e-150)
        opening = 0.0 if problem.opening_costs is None else float(problem.opening_costs.max())
        return PENALTY * max(usual, opening * (problem.sites is not None))


class Trial(NamedTuple):
    """`locations` are centres (k, d), or the numbers (k,) of sites with this `opening` cost."""

    locations: Array
    relaxed: Relaxation
    opening: float = 0.0

    @property
    def merit(self) -> tuple[float, float]:
        return self.relaxed.shortfall, self.relaxed.cost + self.opening


class CenterChoice(Protocol):
    """Centres that are free, or chosen among sites. The first `locked` never move."""

    @property
    def locked(self) -> int: ...

    def get_centers(self, locations: Array) -> Array:
        """Return the embedded centres (k, d) at these locations."""

    def get_bounds(self, locations: Array) -> Bounds:
        """Return the limits of the clusters at these locations."""

    def compute_opening_cost(self, locations: Array) -> float:
        """Return the part of the opening costs that depends on these locations."""

    def map_sites(self, locations: Array) -> Array | None:
        """Return the cluster at each site, if rows refer to sites."""

    def compute_travel_to(self, locations: Array, items: Items, cost_model: CostModel) -> Array:
        """Return the costs (n, locations) that depend on where a row's centre is."""

    def make_starts(self, instance: Instance) -> Iterable[Array]: ...

    def recenter(self, locations: Array, assignment: AssignmentProblem, flow: Flow) -> Array:
        """Return the locations that suit this flow at least as well."""

    def move_to_row(self, locations: Array, cluster: int, row: Items, instance: Instance) -> Array:
        """Return the locations, with that of one cluster moved to or near a row."""
