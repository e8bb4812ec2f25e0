"""This module finds groups of centres that lie close together, with empty space round them.

The points of such a group list only its own clusters, and no other point lists those. If it
holds too much or too little, its prices must move together, and far, which tuning cannot see. A
small problem with one centre for each group tells how far.
"""

from dataclasses import replace

import numpy as np

from capclust._problem.costs import Costs
from capclust._problem.limits import Limits
from capclust._solve.graphs import find_components
from capclust._solve.points import Points
from capclust._solve.transport.balance import normalize_prices
from capclust._solve.transport.candidates import (
    compute_squared_lengths,
    list_nearest_arcs,
    make_label_arcs,
)
from capclust._solve.transport.pairwise import route_pairwise
from capclust._solve.transport.screening import screen
from capclust._solve.transport.wide.shortlists import Shortlists, make_shortlists
from capclust._solve.transport.wide.tuning import TunedPrices
from capclust._support.arrays import Array, squared_norms

# Two centres are on one group if they are within this share of their points' usual distance.
CLOSE = 0.42
# Groups lie far apart if the gaps between them are so many times that distance, as so many points
# tell it, and the largest has less than this share of the centres.
FAR, PROBE, MOST_TOGETHER = 2, 256, 0.9
# Tuning leaves a group off by about this many points times the root of its clusters. Prices move
# if, beyond that, this share of the demand is on the wrong groups.
NOISE, WORTHWHILE = 2, 1e-3
# The small problem has about so many points for each group, and tables of the groups squared.
PER_GROUP, MOST_GROUPS = 200, 1500
# With more than this share of the real problem's arcs, it pays only across empty space.
SMALL = 0.9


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


def balance_center_groups(
    points: Points, costs: Costs, limits: Limits, shortlists: Shortlists, tuning: TunedPrices
) -> Array | None:
    """Return prices at which each group holds about the right amount, or None if it does so
    already.

    The small problem asks only for the change of sizes that the real one needs, which cancels most
    of the difference between the two.
    """
    group, prices = group_centers(points, costs, shortlists), tuning.prices
    if group.max() == 1:  # `screen` needs three, so one cluster counts as a group of its own
        group[np.argmax(group == np.bincount(group).argmax())] = 2
    clusters = np.bincount(group)
    count, own = len(clusters), group[tuning.labels]
    sizes = np.bincount(own, points.demand, count)
    merged = Limits(np.bincount(group, limits.low), np.bincount(group, limits.high))
    noise = NOISE * np.sqrt(clusters) * points.total / len(points)
    misplaced = np.maximum(merged.measure_violation(sizes) - noise, 0)[clusters > 1].sum()
    if misplaced < WORTHWHILE * points.total or not 1 < count <= MOST_GROUPS:
        return None
    size = min(len(points), PER_GROUP * count)
    is_small = size * count <= SMALL * len(points) * costs.k
    if not (is_small or are_far_apart(points, costs)):
        return None

    middles = np.zeros((count, points.width))
    np.add.at(middles, group, costs.centers / clusters[group, None])
    coarse = costs.with_centers(costs.space.project(middles))
    index, sample = points.sample(points.demand / points.total, size, offset=0.5)
    # At these prices, a group is as cheap for its points as its clusters are.
    home = own[index]
    gain = (
        make_label_arcs(sample, costs, tuning.labels[index]).cost
        - make_label_arcs(sample, coarse, home).cost
    )
    members = np.maximum(np.bincount(home, minlength=count), 1)
    start = np.bincount(group, prices) / clusters + np.bincount(home, gain, count) / members
    start = merged.clip_prices(start)
    sample = replace(sample, x=sample.take_as_float32(slice(None)))
    screening = screen(sample, coarse, start)
    drawn = np.bincount(screening.best, sample.demand, count)
    potentials = np.append(start, 0.0)
    route_pairwise(sample, coarse, screening, merged.shift_to_sample(sizes, drawn), potentials)
    return limits.clip_prices(prices + (normalize_prices(potentials, merged) - start)[group])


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
