"""The engine for arrays in memory."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TypeVar

import numpy as np

from capclust._engine.base import Engine
from capclust._engine.passes import Checked
from capclust._engine.tally import Summary, merge
from capclust._problem.rows import Rows
from capclust._support.arrays import Array, Matrix, dense, spans
from capclust._support.progress import Progress
from capclust._support.threads import in_threads
from capclust._tables.batches import batch_rows
from capclust._tables.roles import Roles

R = TypeVar("R")


class ArrayEngine(Engine):
    name = "memory"

    def __init__(
        self,
        x: Matrix,
        weight: Array,
        demand: Array,
        metric: str,
        names: tuple[str, ...] | None = None,
        extra: Array | None = None,
        categories: dict[float, bytes] | None = None,
    ) -> None:
        super().__init__(Roles(names), (), x.shape[1], metric, False, Progress())
        self.x, self.weight, self.demand = x, weight, demand
        self.rows = Rows(x, weight, demand, extra=extra, categories=categories)

    def map(self, work: Callable[[Rows], R], identified: bool = False) -> Iterator[R]:
        """`work` on each batch of rows, in order."""
        batches = list(spans(len(self.weight), 1, batch_rows(self.width)))

        def rows(span: slice) -> Rows:
            position = np.arange(span.start, span.stop) if identified else None
            some = self.rows[span]
            x = some.x if self.absent and not isinstance(some.x, np.ndarray) else dense(some.x)
            return replace(some, x=x, position=position)

        return in_threads(lambda span: work(rows(span)), batches)

    @property
    def names_rows(self) -> bool:
        return True

    def describe_row(self, position: int, row_id: str) -> str:
        return f"X[{position}]"

    def _bad_rows_fix(self) -> str:
        return "Mend or drop such rows."

    def _count(self) -> tuple[int, float, float]:
        return len(self.weight), self.weight.sum(), self.demand.sum()

    def _scan(self, name: str, work: Checked, identified: bool) -> Summary:
        return merge(self.map(work, identified))
