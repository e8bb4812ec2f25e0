"""This module says what the solver is given in place of the input."""

from dataclasses import dataclass

from capclust._problem.limits import Totals
from capclust._problem.metric import Space
from capclust._problem.rows import Rows
from capclust._solve.points import Points
from capclust._support.arrays import Array, Matrix


@dataclass(frozen=True, eq=False)
class Sample:
    """A coreset: rows that each carry the weight and demand of `counts` rows of the input.

    Attributes:
        x: the rows in the input's units.
        points: the same rows embedded, with what they carry.
        totals: of the whole input.
        whole: whether each stands only for identical rows, and nothing was left out.
    """

    x: Matrix
    points: Points
    counts: Array
    totals: Totals
    whole: bool

    @property
    def space(self) -> Space:
        return self.points.space

    @property
    def size(self) -> int:
        return len(self.points)

    @property
    def rows(self) -> Rows:
        return Rows(self.x, self.points.weight, self.points.demand)


def build_points(rows: Rows, space: Space) -> Points:
    return Points(space.embed(rows.x), rows.weight, rows.demand, space)
