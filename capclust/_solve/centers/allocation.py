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

    pieces: Array
    members: list[Array]

    @classmethod
    def of(cls, points: Points, group: Array, groups: int, k: int) -> "_Allocation":
        due = np.bincount(group, points.demand, groups)
        due *= k / due.sum()
        pieces = due.astype(np.int64)
        pieces[np.argsort(pieces - due, kind="stable")[: k - pieces.sum()]] += 1
        ends = np.cumsum(np.bincount(group, minlength=groups))
        return cls(pieces, np.split(np.argsort(group, kind="stable"), ends[:-1]))

    def seed_centers(self, points: Points, groups: Array, rng: np.random.Generator) -> Array:
        """Return the means of equal pieces of these groups."""
        found = []
        for group in groups[self.pieces[groups] > 0]:
            check_interrupt()
            shares = np.ones(self.pieces[group])
            found.append(seed_by_bisection(points.take(self.members[group]), shares, rng).centers)
        return np.vstack(found)


def seed_by_groups(points: Points, k: int, rng: np.random.Generator) -> Costs:
    """Seed each natural group by itself, since cuts through all points would slice every group."""
    count = k // GROUP_SIZE
    groups = Costs(points.space, to_dense(points.x[np.sort(rng.choice(len(points), count, False))]))
    for _ in range(GROUP_ROUNDS):
        labels = make_shortlists(points, groups, np.zeros(count), width=1).lists.sink.ravel()
        groups = move_to_means(points, groups, labels)
    allotment = _Allocation.of(points, labels, count, k)
    return groups.with_centers(allotment.seed_centers(points, np.arange(count), rng))


def reallocate_centers(
    points: Points, start: Start, labels: Array, islands: Array, rng: np.random.Generator
) -> Start:
    """Return each group whose number of centres does not fit its points is cut anew."""
    have, (costs, prices) = np.bincount(islands), start
    allotment = _Allocation.of(points, islands[labels], len(have), costs.k)
    changed = np.flatnonzero(allotment.pieces != have)
    if not len(changed):
        return start
    slots, centers, new_prices = np.isin(islands, changed), costs.centers.copy(), prices.copy()
    centers[slots] = allotment.seed_centers(points, changed, rng)
    mean_prices = np.bincount(islands, prices) / have
    new_prices[slots] = mean_prices[changed].repeat(allotment.pieces[changed])
    return Start(costs.with_centers(centers), new_prices)


def move_to_means(points: Points, costs: Costs, labels: Array) -> Costs:
    n = len(points)
    arcs = Arcs(np.arange(n + 1), labels, np.zeros(n), points.mass)
    return costs.with_centers(compute_centers(points, arcs, costs.centers, WEISZFELD_STEPS))
