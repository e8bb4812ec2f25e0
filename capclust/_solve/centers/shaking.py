"""Lloyd's iteration with points that are pushed out of their clusters, less and less.

In a cluster of m points, each has drawn the centre towards itself, and so looks cheaper there by
about 2 / m. In many dimensions that holds Lloyd's iteration fast, far from a good optimum. Charging
each point for it, at random and at first many times over, lets all of them move at once.
"""

from dataclasses import replace

import numpy as np

from capclust._solve.centers.lloyd import Start, Stop, descend
from capclust._solve.centers.means import centers_of
from capclust._solve.transport.assignment import COARSE, WIDTH, Assignment
from capclust._solve.transport.balance import relative_prices
from capclust._solve.transport.candidates import cheapest, in_use
from capclust._solve.transport.shortest_paths import route
from capclust._support.watch import out_of_time

# The first charge is this many times the true one, but at most so much of a point's cost.
FIRST_FACTOR, MOST_CHARGE = 24, 3
AFTER = Stop(10, COARSE)


def shaken(best: Assignment, iterations: int, rng: np.random.Generator) -> Assignment:
    """The assignment that this ends in, or the given one if that is cheaper."""
    points, limits, k = best.points, best.limits, best.limits.k
    arcs, costs, prices = best.arcs, best.costs, best.prices
    first = max(1.0, min(FIRST_FACTOR, MOST_CHARGE * len(points) / k / 2))
    for factor in np.linspace(first, 1, iterations):
        if out_of_time():
            return best
        costs = costs.with_centers(centers_of(points, arcs, costs.centers, 1))
        # The arcs in use keep the limits, so these short lists always have a solution.
        listed = cheapest(points, costs, prices, WIDTH, rough=True).arcs
        arcs = in_use(points, costs, arcs).joined(np.arange(len(points)), listed)
        weight = arcs.flow * points.rate[arcs.point]
        share = weight / np.maximum(np.bincount(arcs.sink, weight, k), 1e-300)[arcs.sink]
        charge = np.minimum(2 * factor * share, MOST_CHARGE) * rng.uniform(0, 2, len(share))
        arcs, potentials = replace(arcs, cost=arcs.cost * (1 + charge)), np.append(prices, 0.0)
        route(arcs, points, limits, potentials)
        prices = relative_prices(potentials, limits)
    costs = costs.with_centers(centers_of(points, arcs, costs.centers, 1))
    return min(best, descend(points, limits, Start(costs, prices), AFTER), key=lambda a: a.cost)
