"""`Space.cost`, for kernels. Every kernel that measures a cost does it through these."""

from typing import NamedTuple

import numpy as np

from capclust._problem.metric import Space
from capclust._solve.jit import inlined
from capclust._support.arrays import Array


class CostLaw(NamedTuple):
    """Cost is distance^`power`: along a sphere of radius `globe`, or straight if that is 0."""

    power: float
    globe: float

    @classmethod
    def of(cls, space: Space) -> "CostLaw":
        return cls(float(space.power), space.globe)


@inlined
def squared_distance(a: Array, i: int, b: Array, j: int) -> float:
    total = 0.0
    for axis in range(a.shape[1]):
        total += (a[i, axis] - b[j, axis]) ** 2
    return total


@inlined
def cost_of(squared: float, law: CostLaw) -> float:
    power, globe = law
    if power == 2 and globe == 0:
        return squared
    distance = np.sqrt(max(squared, 0.0))
    if globe > 0:
        distance = 2 * globe * np.arcsin(min(distance / (2 * globe), 1.0))
    if power == 1:
        return distance
    if power == 2:
        return distance * distance
    return distance * distance * distance if power == 3 else distance**power


@inlined
def cost_between(a: Array, i: int, b: Array, j: int, law: CostLaw) -> float:
    """The cost between row i of `a` and row j of `b`."""
    return cost_of(squared_distance(a, i, b, j), law)
