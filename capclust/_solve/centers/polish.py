"""Improving centres and whole labels together, where rows differ in demand.

The centres that suit split rows are not quite those that suit whole ones.
"""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from capclust._problem.costs import Costs
from capclust._solve.centers.means import centers_of, medoids_of
from capclust._solve.packing.anneal import Annealed, Schedule, anneal
from capclust._solve.packing.fitting import cost_of_labels, fits
from capclust._solve.points import SMALL
from capclust._solve.transport.assignment import Assignment
from capclust._solve.transport.candidates import labelled
from capclust._support.arrays import Array

# Labels and centres take up to ROUNDS turns, while one gains LEAST_GAIN of the cost. The labels are
# nearly right already, so each round has only a share of the steps.
ROUNDS, LEAST_GAIN, ROUND_STEP_SHARE = 3, 1e-5, 1 / 8
# These centres may be the last, so Weiszfeld's method should converge.
WEISZFELD_STEPS = 50
# Medoids are annealed along with the labels if each point can have this many steps. They wander,
# so the arcs are listed anew in each of EPOCHS as the heat falls. All these were tuned on
# capacitated p-median problems.
LEAST_STEPS_PER_POINT, EPOCHS, EPOCH_STEP_SHARE = 1000, 24, 1.5
EPOCH_WIDTH, FIRST_HEAT, LAST_HEAT = 6, 0.15, 0.007
# Which optimum fewer points than this freeze into is largely luck, so they get a second chance.
FEW_POINTS = 500


class Polished(NamedTuple):
    cost: float
    costs: Costs
    labels: Array


def polish(
    relaxed: Assignment, labels: Array, steps: float, rng: np.random.Generator, medoids: bool
) -> Polished:
    """Centres and labels that keep the limits, and cost no more than the given ones."""
    points = relaxed.points
    best = Polished(cost_of_labels(relaxed, labels), relaxed.costs, labels)

    def consider(found: Annealed) -> None:
        nonlocal best
        if fits(relaxed, found.labels):
            best = min(best, _centered(relaxed, found, medoids), key=lambda one: one.cost)

    current = Annealed(labels, relaxed.costs)
    consider(current)
    affordable = LEAST_STEPS_PER_POINT * len(points) < steps and len(points) * points.width <= SMALL
    if medoids and affordable:
        epochs = list(pairwise(np.geomspace(FIRST_HEAT, LAST_HEAT, EPOCHS + 1)))
        share = steps * EPOCH_STEP_SHARE / EPOCHS
        for heats in epochs * (2 if len(points) < FEW_POINTS else 1):
            problem, schedule = replace(relaxed, costs=current.costs), Schedule(EPOCH_WIDTH, *heats)
            current = anneal(problem, current.labels, share, rng, schedule, medoids=True)
            consider(current)
    for _ in range(ROUNDS):
        before = best.cost
        problem = replace(relaxed, costs=best.costs)
        consider(anneal(problem, best.labels, steps * ROUND_STEP_SHARE, rng, Schedule()))
        if best.cost > before * (1 - LEAST_GAIN):
            break
    return best


def _centered(relaxed: Assignment, found: Annealed, medoids: bool) -> Polished:
    points, (labels, costs) = relaxed.points, found
    arcs = labelled(points, costs, labels)
    if medoids:
        costs = costs.with_centers(medoids_of(points, arcs, costs.centers))
    else:
        costs = costs.with_centers(centers_of(points, arcs, costs.centers, WEISZFELD_STEPS))
    return Polished(labelled(points, costs, labels).total_cost, costs, labels)
