"""`Space.cost`, for kernels. Only the hottest loops write out the common powers themselves."""

import math
from typing import NamedTuple

import numpy as np

from capclust._problem.metric import Space
from capclust._solve.jit import inlined
from capclust._support.arrays import Array

# Taylor's series of arcsin(s) / s in s², last term first. Up to a half, it is exact to rounding.
_ARCSINE = np.array([math.comb(2 * n, n) / 4**n / (2 * n + 1) for n in reversed(range(23))])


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
def along_globe(squared: float, globe: float) -> float:
    """`cost_of` at power 1, in a form that is slower for one value but runs in SIMD."""
    sine = min(np.sqrt(max(squared, 0.0)) / (2 * globe), 1.0)
    # arcsin s = π/2 − 2 arcsin √((1 − s) / 2) keeps the argument below a half.
    small = sine if sine <= 0.5 else np.sqrt((1 - sine) / 2)
    series = 0.0
    for term in range(len(_ARCSINE)):
        series = series * (small * small) + _ARCSINE[term]
    return 2 * globe * (small * series if sine <= 0.5 else np.pi / 2 - 2 * small * series)


@inlined
def cost_between(a: Array, i: int, b: Array, j: int, law: CostLaw) -> float:
    """The cost between row i of `a` and row j of `b`."""
    return cost_of(squared_distance(a, i, b, j), law)
