"""This module defines a coreset as users get it."""

from collections.abc import Iterator
from dataclasses import dataclass

from capclust._support.arrays import Array


@dataclass(frozen=True, eq=False)
class Coreset:
    """Rows of the input that stand for all of it. Unpacks as `points, weights`.

    Attributes:
        points: (m, d), in the input's units.
        weights: (m,), which add up to the input's total weight.
        demands: (m,), which add up to its total demand.
    """

    points: Array
    weights: Array
    demands: Array

    def __iter__(self) -> Iterator[Array]:
        return iter((self.points, self.weights))
