"""Nested samples that grow fourfold. Each hands its centres and prices to the next."""

from collections.abc import Iterator

import numpy as np

from capclust._arrays import Array
from capclust._limits import Limits
from capclust._solve.arcs import labelled
from capclust._solve.assignment import Assignment, solve_assignment
from capclust._solve.points import Points

FIRST_PER_CLUSTER = 25
GROWTH = 4


def growing_samples(
    points: Points, limits: Limits, rng: np.random.Generator
) -> Iterator[tuple[Points, Limits]]:
    """Ever larger samples with their share of the limits, and last the points themselves."""
    n, size = len(points), max(FIRST_PER_CLUSTER * limits.k, 400)
    if 2 * size < n:
        importance, draws = _importance(points), rng.random(n)
        while 2 * size < n:
            # Chances are powers of two, so that equal demands stay multiples of one another:
            # a flow of odd fractions takes many more paths.
            chance = np.minimum(importance * 2.0 ** np.round(np.log2(size / n)), 1.0)
            index = np.flatnonzero(draws < chance)
            sample = points.take(index, 1 / chance[index])
            if sample.total > 0 or points.total == 0:
                yield sample, _share(limits, sample, points)
            size *= GROWTH
    yield points, limits


def assign_from_scratch(points: Points, centers: Array, limits: Limits) -> Assignment:
    """The best assignment to fixed centres, with prices found on samples first."""
    prices = np.zeros(limits.k)
    for sample, share in growing_samples(points, limits, np.random.default_rng(0)):
        assignment = solve_assignment(
            sample, centers, share, prices, 1e-12 if sample is points else 1e-4
        )
        prices = assignment.prices
    return assignment


def _importance(points: Points) -> Array:
    """Each point's claim on a sample, relative to the mean: by demand, weight or remoteness."""
    probe = points.x[:: len(points) // 256 + 1]
    middle = points.space.project(np.array(probe.mean(axis=0), np.float64).reshape(1, -1))
    cost = labelled(points, middle, np.zeros(len(points))).cost * points.mass
    claims = [values / (values.mean() or 1.0) for values in (points.demand, points.weight, cost)]
    claims[2] /= 4  # only truly remote points are to stand out
    claim = np.maximum(np.maximum(claims[0], claims[1]), np.maximum(claims[2], 1 / 8))
    return np.ldexp(0.5, np.frexp(claim * 1.4)[1])


def _share(limits: Limits, sample: Points, points: Points) -> Limits:
    return limits.scaled(sample.total / points.total) if points.total else limits
