"""Nested samples that grow fourfold. Each hands its centres and prices to the next."""

from collections.abc import Iterator

import numpy as np

from capclust._problem.limits import Limits
from capclust._solve.points import Points
from capclust._solve.transport.arcs import labelled
from capclust._solve.transport.assignment import Assignment, solve_assignment
from capclust._support.arrays import Array

FIRST_PER_CLUSTER = 25
GROWTH = 4


def growing_samples(
    points: Points, limits: Limits, rng: np.random.Generator
) -> Iterator[tuple[Points, Limits]]:
    """Ever larger samples with their share of the limits, and last the points themselves."""
    n, size = len(points), max(FIRST_PER_CLUSTER * limits.k, 400)
    if 2 * size < n:
        claim, offset = _claims(points), rng.random()
        while 2 * size < n:
            sample = points.sample(claim, size, offset)[1]
            yield sample, limits.scaled(sample.total / (points.total or 1.0)).outward(1)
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


def _claims(points: Points) -> Array:
    """Each point's claim on a sample: its share of the demand, the weight or the remoteness."""
    probe = points.x[:: len(points) // 256 + 1]
    middle = points.space.project(np.array(probe.mean(axis=0), np.float64).reshape(1, -1))
    cost = labelled(points, middle, np.zeros(len(points))).cost * points.mass
    demand, weight, cost = (
        values / (values.sum() or 1.0) for values in (points.demand, points.weight, cost)
    )
    return np.maximum(np.maximum(demand, weight), cost / 4)  # only the truly remote stand out
