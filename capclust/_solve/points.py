"""The solver's input: weighted points with demands."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from capclust._problem.metric import Space
from capclust._solve.embedded import Embedded
from capclust._solve.order import even_draws, spatial_order
from capclust._support.arrays import Array, Matrix, dense, spans
from capclust._support.threads import in_threads

R = TypeVar("R")

# Sparse inputs and float32 samples up to this many values are converted once, not at every reading.
# Wide rows are read as float32 anyway, so converting many of them would only take memory.
SMALL, SMALL_IF_WIDE = 1 << 23, 1 << 20
# From this dimension on, a matrix product finds distances faster than a loop.
WIDE = 24
# A thread's task holds about this many numbers, and a point counts for at least LEAST_WORK of them.
TASK_VALUES, LEAST_WORK = 1 << 20, 16


@dataclass(frozen=True, eq=False)
class Points:
    """Embedded points `x` (n, d), with a weight and a demand each.

    In the flow, a point's supply is its `mass`, and its arcs cost its `rate` times what `Costs`
    says. It pays a cluster's price if it is `priced`.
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
        return not isinstance(self.x, np.ndarray | Embedded)

    def roughly(self, rows: Array | slice) -> Matrix:
        """Some of `x`, for which float32 will do."""
        return self.x.roughly(rows) if isinstance(self.x, Embedded) else self.x[rows]

    @cached_property
    def priced(self) -> Array:
        """Points without demand pay no price: they go to the nearest centre."""
        return self.demand > 0

    @cached_property
    def mass(self) -> Array:
        """What flows from each point: its demand, or a token 1 that counts against no limit."""
        return np.where(self.priced, self.demand, 1.0)

    @cached_property
    def rate(self) -> Array:
        """Weight per unit of mass."""
        return self.weight / self.mass

    @cached_property
    def total(self) -> float:
        return float(self.demand.sum())

    def take(self, index: Array, factor: Array | float = 1.0) -> "Points":
        """Some of the points, each standing for `factor` like it."""
        if self.is_sparse:
            x = self.x[index]
        elif len(index) * self.width <= (SMALL if self.width < WIDE else SMALL_IF_WIDE):
            x = dense(
                self.x.take(index, axis=0) if isinstance(self.x, np.ndarray) else self.x[index]
            )
        elif isinstance(self.x, Embedded):
            x = replace(self.x, rows=_taken_in_threads(self.x.rows, index))
        else:
            x = _taken_in_threads(self.x, index)
        rank = None if self.rank is None else self.rank[index].argsort().argsort()
        return Points(x, self.weight[index] * factor, self.demand[index] * factor, self.space, rank)

    def in_order(self) -> tuple["Points", Array]:
        """The points in spatial order, and their former indices. Wide rows are too dear to move."""
        order, index = spatial_order(self.roughly, self.x.shape), np.arange(len(self))
        if self.width < WIDE:
            return self.take(order), order
        rank = np.empty_like(order)
        rank[order] = index
        return replace(self, rank=rank), index

    def sample(self, importance: Array, size: int, offset: float) -> tuple[Array, "Points"]:
        """Indices, and a well-spread sample that takes each with chance `size` × `importance`.

        `importance` is at least each point's share of the demand. Samples of one `offset` are
        nested. Demands become whole numbers that add up to about `size`, since a flow of odd
        fractions takes many times as many paths. Weights shrink alike, so prices carry over.
        """
        draws = even_draws(len(self), offset)
        if self.rank is not None:
            draws = draws[self.rank]
        index = np.flatnonzero(draws < size * importance)
        unit = (self.total or 1.0) / size
        stands_for = np.maximum(1 / (size * importance[index]), 1)
        # Rounding by the same draws keeps the expected demand. `abs` turns −0 into 0.
        demand = np.abs(np.ceil(self.demand[index] / unit - draws[index]))
        return index, replace(self.take(index, stands_for / unit), demand=demand)

    def blockwise(self, work: Callable[[slice, Array], R], effort: int = 0) -> list[R]:
        """`work(rows, their dense x)` over all points. `effort` is its cost per point."""
        return list(self.lazily(work, effort))

    def lazily(self, work: Callable[[slice, Array], R], effort: int = 0) -> Iterable[R]:
        """The same, for results that are too large to hold all at once.

        Wide rows of float32 stay so, since converting them would take as long as the work.
        """
        x = self.x
        stays = isinstance(x, np.ndarray) and x.flags.writeable and self.width >= WIDE
        block = np.ascontiguousarray if stays else dense
        per_point = max(self.width + effort, LEAST_WORK)
        if len(self) * per_point <= TASK_VALUES:
            return [work(slice(0, len(self)), block(x))]
        blocks = list(spans(len(self), per_point, TASK_VALUES))
        return in_threads(lambda rows: work(rows, block(x[rows])), blocks)


def _taken_in_threads(x: Array, index: Array) -> Array:
    taken = np.empty((len(index), x.shape[1]), x.dtype)
    # Any other mode than "raise" spares NumPy a buffer.
    list(in_threads(lambda at: x.take(index[at], 0, taken[at], "clip"), spans(*taken.shape)))
    return taken
