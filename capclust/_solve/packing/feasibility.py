"""This module decides whether whole labels fit the limits, and what they cost."""

from typing import NamedTuple

import numpy as np

from capclust._problem.limits import ROUNDING, Limits
from capclust._solve.jit import inlined
from capclust._solve.transport.assignment import Assignment
from capclust._solve.transport.candidates import make_label_arcs
from capclust._support.arrays import Array


class PaddedLimits(NamedTuple):
    """The limits for kernels. They allow half the rounding that `Limits.hold` does."""

    low: Array
    high: Array

    @classmethod
    def of(cls, limits: Limits) -> "PaddedLimits":
        return cls(limits.low * (1 - ROUNDING / 2), limits.high * (1 + ROUNDING / 2))


@inlined
def measure_violation(size: float, low: float, high: float) -> float:
    return max(size - high, low - size, 0.0)


def compute_sizes(problem: Assignment, labels: Array) -> Array:
    return np.bincount(labels, problem.points.demand, problem.limits.k)


def find_worst_violation(problem: Assignment, labels: Array) -> float:
    return float(problem.limits.measure_violation(compute_sizes(problem, labels)).max())


def fits(problem: Assignment, labels: Array) -> bool:
    return not find_worst_violation(problem, labels)


def compute_label_cost(problem: Assignment, labels: Array) -> float:
    return make_label_arcs(problem.points, problem.costs, labels).total_cost
