"""This module finds groups of centres that lie close together, with empty space round them.

The points of such a group list only its own clusters, and no other point lists those. If it
holds too much or too little, its prices must move together, and far, which tuning cannot see. So
the search gives each group as many centres as it fills, or keeps to exact flows.
"""

import numpy as np

from capclust._problem.costs import Costs
from capclust._solve.graphs import find_components
from capclust._solve.points import Points
from capclust._solve.transport.candidates import (
    compute_squared_lengths,
    list_nearest_arcs,
)
from capclust._solve.transport.wide.shortlists import Shortlists, make_shortlists
from capclust._support.arrays import Array, squared_norms

# Two centres are on one group if they are within this share of their points' usual distance.
CLOSE = 0.42
# Groups lie far apart if the gaps between them are so many times that distance, as so many points
# tell it, and the largest has less than this share of the centres.
FAR, PROBE, MOST_TOGETHER = 2, 256, 0.9


def are_far_apart(points: Points, costs: Costs) -> bool:
    """Return whether the centres fall into groups with so much room between that tuning fails."""
    probe = points.take(np.arange(0, len(points), len(points) // PROBE + 1))
    usual = np.median(
        compute_squared_lengths(
            probe,
            costs.centers,
            np.arange(len(probe)),
            list_nearest_arcs(probe, costs, rough=True).sink,
        )
    )
    centers = costs.centers - costs.centers.mean(axis=0)
    norms = squared_norms(centers)
    one, other = np.nonzero(norms[:, None] + norms - 2 * centers @ centers.T <= FAR**2 * usual)
    groups = find_components(one, other, costs.k)
    return bool(np.bincount(groups).max() < MOST_TOGETHER * costs.k)


def group_centers(points: Points, costs: Costs, candidates: Shortlists) -> Array:
    """Return the number of each cluster's group."""
    k, best, ones = costs.k, candidates.lists.sink[:, 0], np.ones(costs.k)
    weight = np.bincount(best, points.weight, k)
    usual = np.bincount(best, candidates.lists.nearest * points.mass, k) / np.where(
        weight > 0, weight, 1
    )
    lists = make_shortlists(
        Points(costs.centers, ones, ones, costs.space), costs, np.zeros(k)
    ).lists
    most = CLOSE**costs.space.power * np.minimum(usual[:, None], usual[lists.sink])
    cluster, place = np.nonzero(lists.cost <= most)
    return find_components(cluster, lists.sink[cluster, place], k)
