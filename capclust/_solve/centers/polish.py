"""Improving centres and whole labels together, where rows differ in demand.

The centres that suit split rows are not quite those that suit whole ones.
"""

from itertools import pairwise

import numpy as np

from capclust._solve.centers.means import centers_of, medoids_of
from capclust._solve.packing.anneal import anneal
from capclust._solve.packing.rounding import holds
from capclust._solve.points import SMALL
from capclust._solve.transport.arcs import labelled
from capclust._solve.transport.assignment import Assignment
from capclust._support.arrays import Array, dense

ROUNDS = 3
# Annealed medoids wander, so the arcs are listed anew this many times as the heat falls.
EPOCHS = 24
FIRST_HEAT, LAST_HEAT = 0.15, 0.007


def polish(
    relaxed: Assignment, labels: Array, steps: float, rng: np.random.Generator, medoids: bool
) -> tuple[Array, Array]:
    """Centres and labels that keep the limits, and cost no more than the given ones."""
    points, limits, centers = relaxed.points, relaxed.limits, relaxed.centers
    best = labelled(points, centers, labels).total_cost, centers, labels

    def consider(centers: Array, labels: Array) -> None:
        nonlocal best
        if holds(points, limits, labels):
            arcs = labelled(points, centers, labels)
            if medoids:
                centers = dense(points.x[medoids_of(points, arcs, centers)])
            else:
                centers = centers_of(points, arcs, centers, 50)
            cost = labelled(points, centers, labels).total_cost
            best = (cost, centers, labels) if cost < best[0] else best

    consider(centers, labels)
    if medoids and 1000 * len(points) < steps and len(points) * points.x.shape[1] <= SMALL:
        heats = np.geomspace(FIRST_HEAT, LAST_HEAT, EPOCHS + 1)
        # Which optimum a few points freeze into is largely luck, so they get a second chance.
        for heat in list(pairwise(heats)) * (2 if len(points) < 500 else 1):
            labels, centers = anneal(
                points,
                centers,
                limits,
                relaxed.prices,
                labels,
                steps * 1.5 / EPOCHS,
                rng,
                6,
                heat,
                True,
            )
            consider(centers, labels)
    for _ in range(ROUNDS):
        before = best[0]
        consider(
            best[1], anneal(points, best[1], limits, relaxed.prices, best[2], steps / 8, rng)[0]
        )
        if best[0] > before * (1 - 1e-5):
            break
    return best[1], best[2]
