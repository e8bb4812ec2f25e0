"""This module gives each natural group of wide points as many centres as its demand fills.

Lloyd's iteration cannot carry a centre across empty space. A group with too few must send points
far away instead, which costs more than all else that a start decides.
"""

from typing import NamedTuple

import numpy as np

from capclust._problem.costs import Costs
from capclust._solve.centers.lloyd import WEISZFELD_STEPS, Start
from capclust._solve.centers.means import compute_centers
from capclust._solve.centers.seeding import seed_by_bisection
from capclust._solve.points import Points
from capclust._solve.transport.arcs import Arcs
from capclust._solve.transport.wide.shortlists import make_shortlists
from capclust._support.arrays import Array, to_dense
from capclust._support.watch import check_interrupt

# Seeds come from groups of about so many clusters, which plain k-means finds in so many rounds.
GROUP_SIZE, GROUP_ROUNDS = 4, 4


class _Allocation(NamedTuple):
    """For each group of points: its fair number of clusters, and its members."""

    center_counts: Array
    members: list[Array]

    @classmethod
    def of(cls, points: Points, group: Array, groups: int, k: int) -> "_Allocation":
        due = np.bincount(group, points.demand, groups)
        due *= k / due.sum()
        center_counts = due.astype(np.int64)
        center_counts[
            np.argsort(center_counts - due, kind="stable")[: k - center_counts.sum()]
        ] += 1
        ends = np.cumsum(np.bincount(group, minlength=groups))
        return cls(center_counts, np.split(np.argsort(group, kind="stable"), ends[:-1]))

    def seed_centers(self, points: Points, groups: Array, rng: np.random.Generator) -> Array:
        """Return the means of equal pieces of these groups."""
        found = []
        for group in groups[self.center_counts[groups] > 0]:
            check_interrupt()
            shares = np.ones(self.center_counts[group])
            found.append(seed_by_bisection(points.take(self.members[group]), shares, rng).centers)
        return np.vstack(found)


def seed_by_groups(points: Points, k: int, rng: np.random.Generator) -> Costs:
    """Seed each natural group by itself, since cuts through all points would slice every group."""
    count = k // GROUP_SIZE
    groups = Costs(points.space, to_dense(points.x[np.sort(rng.choice(len(points), count, False))]))
    for _ in range(GROUP_ROUNDS):
        labels = make_shortlists(points, groups, np.zeros(count), width=1).lists.sink.ravel()
        groups = move_to_means(points, groups, labels)
    allocation = _Allocation.of(points, labels, count, k)
    return groups.with_centers(allocation.seed_centers(points, np.arange(count), rng))


def reallocate_centers(
    points: Points, start: Start, labels: Array, center_groups: Array, rng: np.random.Generator
) -> Start:
    """Return the start, with new seeds for each group whose centres are too few or too many."""
    have, (costs, prices) = np.bincount(center_groups), start
    allocation = _Allocation.of(points, center_groups[labels], len(have), costs.k)
    changed = np.flatnonzero(allocation.center_counts != have)
    if not len(changed):
        return start
    slots, centers, new_prices = (
        np.isin(center_groups, changed),
        costs.centers.copy(),
        prices.copy(),
    )
    centers[slots] = allocation.seed_centers(points, changed, rng)
    mean_prices = np.bincount(center_groups, prices) / have
    new_prices[slots] = mean_prices[changed].repeat(allocation.center_counts[changed])
    return Start(costs.with_centers(centers), new_prices)


def move_to_means(points: Points, costs: Costs, labels: Array) -> Costs:
    n = len(points)
    arcs = Arcs(np.arange(n + 1), labels, np.zeros(n), points.mass)
    return costs.with_centers(compute_centers(points, arcs, costs.centers, WEISZFELD_STEPS))
