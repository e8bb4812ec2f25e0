"""This module defines the solver's input: weighted points with demands."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from capclust._problem.memory import WIDE
from capclust._problem.metric import Space
from capclust._solve.embedded import EmbeddedRows
from capclust._solve.order import draw_evenly, sort_spatially
from capclust._support.arrays import Array, Matrix, split_rows, to_dense
from capclust._support.threads import map_in_threads

R = TypeVar("R")

# Sparse inputs and float32 samples up to this many values are converted once, not at every scan.
# Wide rows are read as float32 anyway, so converting many of them would only take memory.
SMALL, SMALL_IF_WIDE = 1 << 23, 1 << 20
# A thread's task holds about this many numbers, and a point counts for at least LEAST_WORK of them.
TASK_VALUES, LEAST_WORK = 1 << 20, 16


@dataclass(frozen=True, eq=False)
class Points:
    """Embedded points `x` (n, d), with a weight and a demand each.

    In the flow, a point's supply is its `mass`, and its arcs cost its `rate` times what `Costs`
    says. It pays a cluster's price only if it has demand.
    """

    x: Matrix
    weight: Array
    demand: Array
    space: Space
    rank: Array | None = None  # each point's place in spatial order, unless they are in it

    def __len__(self) -> int:
        return len(self.weight)

    @property
    def width(self) -> int:
        return int(self.x.shape[1])

    @property
    def is_sparse(self) -> bool:
        return not isinstance(self.x, np.ndarray | EmbeddedRows)

    def take_as_float32(self, rows: Array | slice) -> Matrix:
        """Return some of `x`, for which float32 will do."""
        return self.x.take_as_float32(rows) if isinstance(self.x, EmbeddedRows) else self.x[rows]

    @cached_property
    def has_demand(self) -> Array:
        """Points without demand pay no price: they go to the nearest centre."""
        return self.demand > 0

    @cached_property
    def mass(self) -> Array:
        """What flows from each point: its demand, or a token 1 that counts against no limit."""
        return np.where(self.has_demand, self.demand, 1.0)

    @cached_property
    def rate(self) -> Array:
        """Weight per unit of mass."""
        return self.weight / self.mass

    @cached_property
    def total(self) -> float:
        return float(self.demand.sum())

    def take(self, index: Array, factor: Array | float = 1.0) -> "Points":
        """Return some of the points, each standing for `factor` like it."""
        if self.is_sparse:
            x = self.x[index]
        elif len(index) * self.width <= (SMALL if self.width < WIDE else SMALL_IF_WIDE):
            x = to_dense(
                self.x.take(index, axis=0) if isinstance(self.x, np.ndarray) else self.x[index]
            )
        elif isinstance(self.x, EmbeddedRows):
            x = replace(self.x, rows=_take_in_threads(self.x.rows, index))
        else:
            x = _take_in_threads(self.x, index)
        rank = None if self.rank is None else self.rank[index].argsort().argsort()
        return Points(x, self.weight[index] * factor, self.demand[index] * factor, self.space, rank)

    def sort_spatially(self) -> tuple["Points", Array]:
        """Return the points in spatial order, and their former indices.

        Wide rows are too costly to move.
        """
        order, index = sort_spatially(self.take_as_float32, self.x.shape), np.arange(len(self))
        if self.width < WIDE:
            return self.take(order), order
        rank = np.empty_like(order)
        rank[order] = index
        return replace(self, rank=rank), index

    def sample(self, importance: Array, size: int, offset: float) -> tuple[Array, "Points"]:
        """Return indices, and a well-spread sample that takes each with chance `size` ×
        `importance`.

        `importance` is at least each point's share of the demand. Samples of one `offset` are
        nested. Demands become whole numbers that add up to about `size`, since a flow of odd
        fractions takes many times as many paths. Weights shrink alike, so prices carry over.
        """
        draws = draw_evenly(len(self), offset)
        if self.rank is not None:
            draws = draws[self.rank]
        index = np.flatnonzero(draws < size * importance)
        unit = (self.total or 1.0) / size
        stands_for = np.maximum(1 / (size * importance[index]), 1)
        # Rounding by the same draws keeps the expected demand. `abs` turns −0 into 0.
        demand = np.abs(np.ceil(self.demand[index] / unit - draws[index]))
        return index, replace(self.take(index, stands_for / unit), demand=demand)

    def map_blocks(self, work: Callable[[slice, Array], R], effort: int = 0) -> list[R]:
        """Return `work(rows, their dense x)` for all blocks of points.

        `effort` is its cost per point.
        """
        return list(self.iterate_blocks(work, effort))

    def iterate_blocks(self, work: Callable[[slice, Array], R], effort: int = 0) -> Iterable[R]:
        """Do as `map_blocks` does, for results that are too large to hold all at once.

        Wide rows of float32 stay so, since converting them would take as long as the work.
        """
        x = self.x
        stays = isinstance(x, np.ndarray) and x.flags.writeable and self.width >= WIDE
        block = np.ascontiguousarray if stays else to_dense
        per_point = max(self.width + effort, LEAST_WORK)
        if len(self) * per_point <= TASK_VALUES:
            return [work(slice(0, len(self)), block(x))]
        blocks = list(split_rows(len(self), per_point, TASK_VALUES))
        return map_in_threads(lambda rows: work(rows, block(x[rows])), blocks)


def _take_in_threads(x: Array, index: Array) -> Array:
    taken = np.empty((len(index), x.shape[1]), x.dtype)
    # Any other mode than "raise" spares NumPy a buffer.
    list(
        map_in_threads(lambda at: x.take(index[at], 0, taken[at], "clip"), split_rows(*taken.shape))
    )
    return taken
