"""Groups of centres that lie close together, with empty space round them.

The points of such an *island* list only its own clusters, and no other point lists those. If it
holds too much or too little, its prices must move together, and far, which tuning cannot see. A
small problem with one centre for each island tells how far.
"""

from dataclasses import replace

import numpy as np

from capclust._problem.costs import Costs
from capclust._problem.limits import Limits
from capclust._solve.graphs import components
from capclust._solve.points import Points
from capclust._solve.transport.balance import relative_prices
from capclust._solve.transport.candidates import labelled, nearest, squared_lengths
from capclust._solve.transport.pairwise import route_pairwise
from capclust._solve.transport.screening import screen
from capclust._solve.transport.wide.shortlists import Shortlists, shortlists
from capclust._solve.transport.wide.tuning import Tuned
from capclust._support.arrays import Array, squared_norms

# Two centres are on one island if they are within this share of their points' usual distance.
CLOSE = 0.42
# Groups lie far apart if the gaps between them are so many times that distance, as so many points
# tell it, and the largest has less than this share of the centres.
FAR, PROBE, MOST_TOGETHER = 2, 256, 0.9
# Tuning leaves an island off by about this many points times the root of its clusters. Prices move
# if, beyond that, this share of the demand is on the wrong islands.
NOISE, WORTHWHILE = 2, 1e-3
# The small problem has about so many points for each island, and tables of the islands squared.
PER_ISLAND, MOST_ISLANDS = 200, 1500
# With more than this share of the real problem's arcs, it pays only across empty space.
SMALL = 0.9


def lie_far_apart(points: Points, costs: Costs) -> bool:
    """Whether the centres fall into groups with so much room between that tuning goes astray."""
    probe = points.take(np.arange(0, len(points), len(points) // PROBE + 1))
    usual = np.median(
        squared_lengths(
            probe, costs.centers, np.arange(len(probe)), nearest(probe, costs, rough=True).sink
        )
    )
    centers = costs.centers - costs.centers.mean(axis=0)
    norms = squared_norms(centers)
    one, other = np.nonzero(norms[:, None] + norms - 2 * centers @ centers.T <= FAR**2 * usual)
    groups = components(one, other, costs.k)
    return bool(np.bincount(groups).max() < MOST_TOGETHER * costs.k)


def levelled(
    points: Points, costs: Costs, limits: Limits, read: Shortlists, tuning: Tuned
) -> Array | None:
    """Prices at which each island holds about the right amount; None if it does so already.

    The small problem asks only for the change of sizes that the real one needs, which cancels most
    of the difference between the two.
    """
    islands, prices = islands_of(points, costs, read), tuning.prices
    if islands.max() == 1:  # `screen` needs three, so one cluster counts as an island of its own
        islands[np.argmax(islands == np.bincount(islands).argmax())] = 2
    clusters = np.bincount(islands)
    count, own = len(clusters), islands[tuning.labels]
    sizes = np.bincount(own, points.demand, count)
    merged = Limits(np.bincount(islands, limits.low), np.bincount(islands, limits.high))
    noise = NOISE * np.sqrt(clusters) * points.total / len(points)
    astray = np.maximum(merged.violation(sizes) - noise, 0)[clusters > 1].sum()
    if astray < WORTHWHILE * points.total or not 1 < count <= MOST_ISLANDS:
        return None
    size = min(len(points), PER_ISLAND * count)
    is_small = size * count <= SMALL * len(points) * costs.k
    if not (is_small or lie_far_apart(points, costs)):
        return None

    middles = np.zeros((count, points.width))
    np.add.at(middles, islands, costs.centers / clusters[islands, None])
    coarse = costs.with_centers(costs.space.project(middles))
    index, sample = points.sample(points.demand / points.total, size, offset=0.5)
    # At these prices, an island is as cheap for its points as its clusters are.
    home = own[index]
    gain = labelled(sample, costs, tuning.labels[index]).cost - labelled(sample, coarse, home).cost
    members = np.maximum(np.bincount(home, minlength=count), 1)
    start = np.bincount(islands, prices) / clusters + np.bincount(home, gain, count) / members
    start = merged.admissible(start)
    sample = replace(sample, x=sample.roughly(slice(None)))
    screening = screen(sample, coarse, start)
    drawn = np.bincount(screening.best, sample.demand, count)
    potentials = np.append(start, 0.0)
    route_pairwise(sample, coarse, screening, merged.for_sample(sizes, drawn), potentials)
    return limits.admissible(prices + (relative_prices(potentials, merged) - start)[islands])


def islands_of(points: Points, costs: Costs, read: Shortlists) -> Array:
    """The number of each cluster's island."""
    k, best, ones = costs.k, read.lists.sink[:, 0], np.ones(costs.k)
    weight = np.bincount(best, points.weight, k)
    usual = np.bincount(best, read.lists.nearest * points.mass, k) / np.where(weight > 0, weight, 1)
    lists = shortlists(Points(costs.centers, ones, ones, costs.space), costs, np.zeros(k)).lists
    most = CLOSE**costs.space.power * np.minimum(usual[:, None], usual[lists.sink])
    cluster, place = np.nonzero(lists.cost <= most)
    return components(cluster, lists.sink[cluster, place], k)
