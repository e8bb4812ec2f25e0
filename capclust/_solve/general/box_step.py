"""This module solves the linear program of one step of the boxstep method."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from capclust._problem.capacities import Capacities
from capclust._solve.general.assignment import AssignmentProblem, DualSolution
from capclust._solve.general.interior_point import GroupedProgram, solve_grouped_program
from capclust._solve.general.moves import CandidateMoves
from capclust._solve.general.programs import LEAST_UNIT, build_matrix, build_usage_matrix
from capclust._solve.or_tools import LinearProgram, solve_linear_program
from capclust._support.arrays import Array

# Slack below this many usual rows is rounding, and so is a price below this share of the costs.
NO_SLACK, NO_PRICE = 1e-6, 1e-11
# From so many limited sizes on, the interior-point method is quicker than the simplex method.
LEAST_FOR_INTERIOR_POINT = 100
# Its sizes may be off by so many usual rows, where only the prices are wanted.
ROUGH_RESIDUAL = 1e-2
# Its price lies at the edge of the box beyond this share of the radius. A move of less than
# TRACE rows is unused.
AT_EDGE, TRACE = 0.9, 1e-3


class BoxStep(NamedTuple):
    """The rows on each move, the new prices, and by how many usual rows the limits are missed.

    `predicted_bound` is the dual bound of those prices if the moves were all there are.
    """

    amount: Array
    prices: Array
    shortfall: float
    predicted_bound: float


def suits_interior_point(capacities: Capacities) -> bool:
    return len(capacities.limited) >= LEAST_FOR_INTERIOR_POINT


def solve_box_step(
    assignment: AssignmentProblem,
    now: DualSolution,
    moves: CandidateMoves,
    radius: float,
    gap: float,
    roughly: bool,
) -> BoxStep | None:
    """Return the best moves, if a limit may be broken at `radius` for a usual row.

    By duality that is the best change of prices within a box: the boxstep method of Marsten, Hogan
    and Blankenship. A large program may leave a duality `gap`, and with `roughly` its moves need
    not be a vertex. Return None if the LP solver fails.
    """
    box = _BoxProgram.of(assignment, now, moves, radius)
    found = None
    if suits_interior_point(assignment.capacities):
        found = box.solve_by_interior_point(gap, roughly)
    if found is None and (found := box.solve_by_simplex()) is None:
        return None
    capacities, prices = assignment.capacities, box.prices - found.duals
    new = np.zeros(capacities.shape)
    new.flat[capacities.limited] = np.where(np.abs(prices) > NO_PRICE * box.unit, prices, 0)
    return BoxStep(
        found.amount.clip(0),
        capacities.clip_prices(new / capacities.resources.units),
        found.shortfall * (found.shortfall > NO_SLACK),
        now.cost + found.cost,
    )


class _BoxSolution(NamedTuple):
    amount: Array
    duals: Array
    shortfall: float
    cost: float


@dataclass(frozen=True, eq=False)
class _BoxProgram:
    """The program of a box step. Its rows are the sizes that have limits, counted in usual rows.

    Its variables are the moves; each size's change within its limits; its excess; and its deficit.

    Attributes:
        change: (sizes, moves), what a row on each move adds to each size.
        room: (sizes, 2), the least and the most that each size may change.
    """

    moves: CandidateMoves
    change: Any
    room: Array
    prices: Array
    radius: float

    @classmethod
    def of(
        cls, assignment: AssignmentProblem, now: DualSolution, moves: CandidateMoves, radius: float
    ) -> "_BoxProgram":
        items, capacities = assignment.items, assignment.capacities
        limited, units = capacities.limited, capacities.resources.units
        change = build_usage_matrix(items, moves.item, moves.target, capacities)
        change -= build_usage_matrix(items, moves.item, now.ranking.best[moves.item], capacities)
        sides = np.where(capacities.low > 0, capacities.low, -np.inf), capacities.high
        room = np.column_stack([((side - now.sizes) / units).flat[limited] for side in sides])
        return cls(moves, change[limited], room, (now.prices * units).flat[limited], radius)

    @cached_property
    def cost(self) -> Array:
        breaking = np.full(2 * len(self.prices), self.radius)
        return np.concatenate([self.moves.cost, -self.prices, breaking])

    @cached_property
    def unit(self) -> float:
        """The unit in which the solvers count costs."""
        usual = np.median(self.moves.cost) if len(self.moves.cost) else self.radius
        return max(min(float(usual), self.radius), LEAST_UNIT * np.abs(self.cost).max())

    @property
    def balance(self) -> Any:
        one = sparse.identity(len(self.prices))
        return sparse.hstack([self.change, -one, -one, one], "csr")

    def solve_by_simplex(self) -> _BoxSolution | None:
        moves, count, sizes = self.moves, len(self.moves.item), len(self.prices)
        _, first, row = np.unique(moves.item, return_index=True, return_inverse=True)
        choice = build_matrix(np.ones(count), row, np.arange(count), (len(first), len(self.cost)))
        several = np.flatnonzero(np.bincount(row) > 1)
        slack = np.tile([0, np.inf], (2 * sizes, 1))
        least, most = np.vstack(
            [np.column_stack([np.zeros(count), moves.most]), self.room, slack]
        ).T
        program = LinearProgram(
            cost=self.cost / self.unit,
            low=least,
            high=most,
            matrix=sparse.vstack([self.balance, choice[several]]),
            row_low=np.append(np.zeros(sizes), np.full(len(several), -np.inf)),
            row_high=np.append(np.zeros(sizes), moves.most[first][several]),
        )
        if (found := solve_linear_program(program)) is None:
            return None
        shortfall = float(found.x[count + sizes :].sum())
        duals = found.duals[:sizes] * self.unit
        return _BoxSolution(found.x[:count], duals, shortfall, found.cost * self.unit)

    def solve_by_interior_point(self, gap: float, roughly: bool) -> _BoxSolution | None:
        moves, count = self.moves, len(self.moves.item)
        _, first, group = np.unique(moves.item, return_index=True, return_inverse=True)
        # The method needs finite bounds. No size can change by as much as `reach`.
        reach = abs(self.change) @ moves.most + 1
        low = np.where(
            np.isinf(self.room[:, 0]), np.minimum(self.room[:, 1], 0) - reach, self.room[:, 0]
        )
        high = np.where(np.isinf(self.room[:, 1]), np.maximum(low, 0) + reach, self.room[:, 1])
        most = np.concatenate([high - low, reach - high.clip(max=0), reach + low.clip(0)])
        free = np.flatnonzero(most > 0)
        kept = np.append(np.arange(count), count + free)
        program = GroupedProgram(
            cost=self.cost[kept] / self.unit,
            matrix=self.balance[:, kept],
            target=low,
            group=np.append(group, len(first) + np.arange(len(free))),
            most=np.append(moves.most[first], most[free]),
        )
        residual = ROUGH_RESIDUAL if roughly else NO_SLACK
        if (found := solve_grouped_program(program, gap / self.unit, residual)) is None:
            return None
        duals, amount = found.duals * self.unit, found.x[:count]
        # Inside the polytope every limit is broken a little. That counts only at the box's edge.
        change = self.change @ amount
        broken = np.abs(change - change.clip(low, high))
        shortfall = float(
            broken[(np.abs(duals) > AT_EDGE * self.radius) & (broken > ROUGH_RESIDUAL)].sum()
        )
        cost = float(program.cost @ found.x) * self.unit - self.prices @ low
        if not roughly and not shortfall:
            amount = self._move_to_vertex(amount, group)
        return _BoxSolution(amount, duals, shortfall, cost)

    def _move_to_vertex(self, amount: Array, group: Array) -> Array:
        """Return moves that split few items. `group` numbers the moves' items.

        Inside the polytope every move carries a trace, and rows that are tied are all split.
        """
        moves, trace = self.moves, TRACE * np.minimum(self.moves.most, 1)
        amount = amount * (amount > trace)
        leaving = np.bincount(group, amount)[group]
        amount = amount * np.where(
            leaving > moves.most - trace, moves.most / np.maximum(leaving, trace), 1
        )
        used = np.flatnonzero(amount)
        if np.count_nonzero((amount < moves.most - trace)[used]) <= 2 * len(self.prices):
            return amount
        smaller = replace(self, moves=moves.take(used), change=self.change[:, used])
        found = smaller.solve_by_simplex()
        if found is None or found.shortfall > ROUGH_RESIDUAL:
            return amount
        return np.bincount(used, found.amount, len(amount))
