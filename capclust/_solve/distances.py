"""This is `Space.to_cost` for kernels.

Only the hottest loops write out the common powers themselves.
"""

import math
from typing import NamedTuple

import numpy as np

from capclust._problem.metric import Space
from capclust._solve.jit import inlined
from capclust._support.arrays import Array

# Taylor's series of arcsin(s) / s in s², last term first. Up to a half, it is exact to rounding.
_ARCSINE = np.array([math.comb(2 * n, n) / 4**n / (2 * n + 1) for n in reversed(range(23))])


class CostFunction(NamedTuple):
    """Cost is distance^`power`: along a sphere of radius `globe`, or straight if that is 0."""

    power: float
    globe: float

    @classmethod
    def of(cls, space: Space) -> "CostFunction":
        return cls(float(space.power), space.globe)


@inlined
def squared_distance(a: Array, i: int, b: Array, j: int) -> float:
    total = 0.0
    for axis in range(a.shape[1]):
        total += (a[i, axis] - b[j, axis]) ** 2
    return total


@inlined
def compute_cost(squared: float, cost_function: CostFunction) -> float:
    power, globe = cost_function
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
def compute_arc_length(squared: float, globe: float) -> float:
    """Return `compute_cost` at power 1, in a form that is slower for one value but runs in SIMD."""
    sine = min(np.sqrt(max(squared, 0.0)) / (2 * globe), 1.0)
    # arcsin s = π/2 − 2 arcsin √((1 − s) / 2) keeps the argument below a half.
    small = sine if sine <= 0.5 else np.sqrt((1 - sine) / 2)
    series = 0.0
    for term in range(len(_ARCSINE)):
        series = series * (small * small) + _ARCSINE[term]
    return 2 * globe * (small * series if sine <= 0.5 else np.pi / 2 - 2 * small * series)


@inlined
def compute_cost_between(a: Array, i: int, b: Array, j: int, cost_function: CostFunction) -> float:
    """Return the cost between row i of `a` and row j of `b`."""
    return compute_cost(squared_distance(a, i, b, j), cost_function)
