"""This is Lloyd's iteration with noise that pushes points out of their clusters, less and less.

In a cluster of m points, each has drawn the centre towards itself, and so looks cheaper there by
about 2 / m. In many dimensions that holds Lloyd's iteration fast, far from a good optimum. Charging
each point for it, at random and at first many times over, lets all of them move at once.
"""

from dataclasses import replace

import numpy as np

from capclust._solve.centers.lloyd import Start, StoppingRule, run_lloyd
from capclust._solve.centers.means import compute_centers
from capclust._solve.transport.assignment import COARSE, Assignment
from capclust._solve.transport.balance import normalize_prices
from capclust._solve.transport.candidates import list_cheapest_arcs, recost_used_arcs
from capclust._solve.transport.column_generation import WIDTH, may_diverge
from capclust._solve.transport.shortest_paths import route
from capclust._support.watch import is_out_of_time

# The first charge is this many times the true one, but at most so much of a point's cost.
FIRST_FACTOR, MOST_CHARGE = 24, 3
# The one long run leaves a few points misplaced, which short and gentle ones may set right.
ITERATIONS_PER_GENTLE_RUN, GENTLE_ITERATIONS, GENTLE_FACTOR = 20, 4, 4
FINAL_DESCENT = StoppingRule(10, COARSE)


def perturb(best: Assignment, iterations: int, rng: np.random.Generator) -> Assignment:
    """Return the cheapest of the given assignment, and those in which the runs end."""
    per_cluster = len(best.points) / best.limits.k
    best = _run(best, iterations, max(1.0, min(FIRST_FACTOR, MOST_CHARGE * per_cluster / 2)), rng)
    for first in rng.uniform(1, GENTLE_FACTOR, iterations // ITERATIONS_PER_GENTLE_RUN):
        best = _run(best, GENTLE_ITERATIONS, first, rng)
    return best


def _run(best: Assignment, iterations: int, first: float, rng: np.random.Generator) -> Assignment:
    points, limits, k = best.points, best.limits, best.limits.k
    arcs, costs, prices = best.arcs, best.costs, best.prices
    for factor in np.linspace(first, 1, iterations):
        if is_out_of_time():
            return best
        costs = costs.with_centers(compute_centers(points, arcs, costs.centers, 1))
        # The arcs in use keep the limits, so these short lists always have a solution.
        listed = list_cheapest_arcs(points, costs, prices, WIDTH, rough=True).arcs
        arcs = recost_used_arcs(points, costs, arcs).add_arcs(np.arange(len(points)), listed)
        weight = arcs.flow * points.rate[arcs.point]
        share = weight / np.maximum(np.bincount(arcs.sink, weight, k), 1e-300)[arcs.sink]
        charge = np.minimum(2 * factor * share, MOST_CHARGE) * rng.uniform(0, 2, len(share))
        arcs, potentials = replace(arcs, cost=arcs.cost * (1 + charge)), np.append(prices, 0.0)
        route(arcs, points, limits, potentials)
        if not may_diverge(points, k):  # or else the first prices serve throughout
            prices = normalize_prices(potentials, limits)
    costs = costs.with_centers(compute_centers(points, arcs, costs.centers, 1))
    return min(
        best, run_lloyd(points, limits, Start(costs, prices), FINAL_DESCENT), key=lambda a: a.cost
    )
