"""A plan to be solved for a given k, and what the search of its centres asks of either kind."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from capclust._problem.conditions import Asked, Conditions
from capclust._problem.items import Items
from capclust._problem.metric import Space
from capclust._problem.options import Options
from capclust._problem.quotas import Quotas, Resources, quotas_of
from capclust._problem.tariff import Tariff
from capclust._solve.plans.budgets import BUDGETS, Budget
from capclust._solve.plans.relaxation import Relaxed
from capclust._solve.plans.task import Flow, Task
from capclust._support.arrays import Array

# A row out of reach costs this many times what a row within reach can.
PENALTY = 1e3


@dataclass(frozen=True, eq=False)
class Brief:
    """The `items` are all rows, or else a sample. `name_row` tells a user which row is meant.

    Open limits are `widened` by this share. Centres that are sought on a sample aim at a radius
    that is smaller by the share `caution`, since other rows will need some room. Where the items
    are to fill the `room` that others have left, that takes the place of the stated limits.
    """

    items: Items
    space: Space
    resources: Resources
    options: Options
    conditions: Conditions
    name_row: Callable[[int], str | None]
    rng: np.random.Generator
    k: int = 1
    is_sample: bool = False
    widened: float = 0.0
    caution: float = 0.0
    room: Quotas | None = None

    @property
    def budget(self) -> Budget:
        budget = BUDGETS[self.options.effort]
        # Limits that nobody asked for are better widened than wrestled with.
        return budget._replace(nodes=1) if self.conditions.asked.is_open else budget

    def on_sample(self, items: Items) -> "Brief":
        return self if items is self.items else replace(self, items=items, is_sample=True)

    def tariff(self, centers: Array, lenient: bool = False) -> Tariff:
        strict = Tariff.of(self.space, centers, self.conditions)
        if not (lenient and strict.may_bar):
            return strict
        radius = strict.max_distance * (1 - self.caution * self.is_sample)
        return replace(strict, max_distance=radius, penalty=self._penalty)

    def quotas(self, asked: Asked) -> Quotas:
        """For all rows, as the user would state them."""
        if self.room is not None:
            return self.room
        return quotas_of(self.conditions, asked, self.resources, self.k, self.widened)

    def task(self, centers: Array, asked: Asked, lenient: bool) -> Task:
        quotas = self.quotas(asked).inward()
        if self.is_sample:
            quotas = quotas.for_sample(self._totals)
        return Task(self.items, self.tariff(centers, lenient), quotas)

    @cached_property
    def _totals(self) -> Array:
        return self.items.sizes(np.zeros(len(self.items), np.intp), (1, len(self.resources.names)))[
            0
        ]

    @cached_property
    def _penalty(self) -> float:
        conditions, x = self.conditions, self.items.x
        farthest = conditions.max_distance
        if farthest is None:  # travel costs
            costs = x if isinstance(x, np.ndarray) else x.data
            farthest = float(costs.max(where=costs < np.inf, initial=0))
        most = (
            farthest**self.space.power
            + (conditions.move_cost or 0)
            + (conditions.unserved_cost or 0)
        )
        weight = self.items.weight
        return PENALTY * (most or 1.0) * max(float(weight.mean()), float(weight.max()) / 10, 1e-150)


class Trial(NamedTuple):
    """`spots` are centres (k, d), or the numbers (k,) of sites."""

    spots: Array
    relaxed: Relaxed

    @property
    def merit(self) -> tuple[float, float]:
        return self.relaxed.shortfall, self.relaxed.cost


class Placing(Protocol):
    """Centres that are free, or chosen among sites. The first `locked` never move."""

    @property
    def locked(self) -> int: ...

    def centers(self, spots: Array) -> Array:
        """Embedded."""

    def asked(self, spots: Array) -> Asked:
        """The limits of the clusters at these spots."""

    def starts(self, brief: Brief) -> list[Array]: ...

    def recentered(self, spots: Array, task: Task, flow: Flow) -> Array:
        """Spots that suit this flow at least as well."""

    def towards(self, spots: Array, cluster: int, row: Items, brief: Brief) -> Array:
        """The spots, with that of one cluster moved to or near a row."""
