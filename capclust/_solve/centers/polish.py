"""This module improves centres and whole labels together, where rows differ in demand.

The centres that suit split rows are not quite those that suit whole ones.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from capclust._problem.costs import Costs
from capclust._solve.centers.means import move_centers
from capclust._solve.packing.annealing import PackingSettings, anneal
from capclust._solve.packing.feasibility import fits
from capclust._solve.points import Points
from capclust._solve.transport.assignment import Assignment
from capclust._solve.transport.candidates import make_label_arcs
from capclust._support.arrays import Array
from capclust._support.watch import is_out_of_time

# Labels and centres take up to ROUNDS turns, while one gains LEAST_GAIN of the cost. The labels are
# nearly right already, so each round has only a share of the steps.
ROUNDS, LEAST_GAIN, ROUND_STEP_SHARE = 3, 1e-5, 1 / 8
# These centres may be the last, so Weiszfeld's method should converge.
WEISZFELD_STEPS = 50


class LabelledCenters(NamedTuple):
    cost: float
    costs: Costs
    labels: Array

    @classmethod
    def of(cls, points: Points, costs: Costs, labels: Array) -> "LabelledCenters":
        """Return these centres and labels, with what they cost."""
        return cls(make_label_arcs(points, costs, labels).total_cost, costs, labels)


def polish(
    relaxed: Assignment, labels: Array, steps: float, rng: np.random.Generator, medoids: bool
) -> LabelledCenters:
    """Return centres and labels that keep the limits, and cost no more than the given ones."""
    best = center_labels(relaxed.points, relaxed.costs, labels, medoids)
    for _ in range(ROUNDS):
        if is_out_of_time():
            break
        before, problem = best.cost, replace(relaxed, costs=best.costs)
        labels = anneal(problem, best.labels, steps * ROUND_STEP_SHARE, rng, PackingSettings())
        if fits(relaxed, labels):
            found = center_labels(relaxed.points, best.costs, labels, medoids)
            best = min(best, found, key=lambda one: one.cost)
        if best.cost > before * (1 - LEAST_GAIN):
            break
    return best


def center_labels(points: Points, costs: Costs, labels: Array, medoids: bool) -> LabelledCenters:
    """Return these labels, with the centres moved to suit them."""
    costs = move_centers(
        points, make_label_arcs(points, costs, labels), costs, WEISZFELD_STEPS, medoids
    )
    return LabelledCenters.of(points, costs, labels)
