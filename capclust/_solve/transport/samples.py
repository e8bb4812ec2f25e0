"""This module defines nested samples of growing size.

Each hands its centres and prices to the next.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from capclust._problem.costs import Costs
from capclust._problem.limits import Limits
from capclust._solve.points import Points
from capclust._solve.transport.assignment import EXACT, Assignment, solve_assignment
from capclust._solve.transport.candidates import make_label_arcs
from capclust._support.arrays import Array

# The first sample has about the fewest points that show a cluster's shape. Below LEAST_SIZE, a
# smaller one saves no time. Each later sample is GROWTH times as large, which halves its noise.
FIRST_PER_CLUSTER, LEAST_SIZE, GROWTH = 25, 400, 4
# A sample's prices need be no more exact than its noise.
SAMPLE_TOLERANCE = 1e-4
# A point counts as remote once it has this many times the mean cost to the middle of PROBE points.
REMOTE, PROBE = 4, 256
# A point is usual if its importance is at most this many times its share of the demand.
USUAL = 2


class SampleLevel(NamedTuple):
    """A sample, and its share of the limits."""

    points: Points
    limits: Limits


def iterate_samples(
    points: Points, limits: Limits, rng: np.random.Generator
) -> Iterator[SampleLevel]:
    """Yield ever larger samples, up to half of the points, and last the points themselves."""
    size = max(FIRST_PER_CLUSTER * limits.k, LEAST_SIZE)
    if 2 * size < len(points):
        importance, offset = _compute_importance(points), rng.random()
        while 2 * size < len(points):
            _, sample = points.sample(importance, size, offset)
            yield SampleLevel(
                sample, limits.scale(sample.total / (points.total or 1.0)).round_outward(1)
            )
            size *= GROWTH
    yield SampleLevel(points, limits)


def round_demands(level: SampleLevel) -> SampleLevel:
    """Return nearly the same points, with demands that are whole numbers and add up to about n.

    A flow of odd fractions takes many times as many paths. What rounding takes from a point goes to
    the next in spatial order, so that no region gains or loses more than one unit. Weights follow
    the demands, and prices therefore carry over.
    """
    points, limits = level
    unit = points.total / (limits.k * max(len(points) // limits.k, 1))
    demand = np.diff(np.rint(np.cumsum(points.demand) / unit), prepend=0.0)
    # A point that matters for its weight or its distance keeps its own weight.
    is_usual = _compute_importance(points) <= USUAL * points.demand / points.total
    weight = np.where(is_usual, points.rate * demand, points.weight / unit)
    rounded = replace(points, weight=weight, demand=demand)
    kept = np.flatnonzero((demand > 0) | (weight > 0))
    return SampleLevel(rounded.take(kept), limits.scale(1 / unit).round_outward(1))


def assign_from_scratch(points: Points, costs: Costs, limits: Limits) -> Assignment:
    """Return the best assignment to fixed centres, with prices found on samples first."""
    prices = np.zeros(limits.k)
    for level in iterate_samples(points, limits, np.random.default_rng(0)):
        tolerance = EXACT if level.points is points else SAMPLE_TOLERANCE
        assignment = solve_assignment(level.points, costs, level.limits, prices, tolerance)
        prices = assignment.prices
    return assignment


def _compute_importance(points: Points) -> Array:
    """Return each point's share of the demand or of the weight, or more if it is remote."""
    probe = points.x[:: len(points) // PROBE + 1]
    middle = points.space.project(np.array(probe.mean(axis=0), np.float64).reshape(1, -1))
    cost = (
        make_label_arcs(points, Costs(points.space, middle), np.zeros(len(points))).cost
        * points.mass
    )
    demand, weight, cost = (
        values / (values.sum() or 1.0) for values in (points.demand, points.weight, cost)
    )
    return np.maximum(np.maximum(demand, weight), cost / REMOTE)
