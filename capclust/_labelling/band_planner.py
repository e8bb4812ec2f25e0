"""This module lays out the bands for the next pass, within a budget of groups."""

from dataclasses import dataclass

import numpy as np

from capclust._coreset.passes import ImportanceMeasure
from capclust._labelling.bands import Bands
from capclust._labelling.groups import Groups, compute_margins
from capclust._problem.memory import DRIVER_VALUES
from capclust._problem.pricing import Pricing
from capclust._solve.points import Points
from capclust._support.arrays import Array

# A pass should return this many groups for each coreset point or for each cluster, whichever is
# more. That is about what the driver solves in the time of a pass. Memory may allow fewer, down to
# the second pair.
WANTED_PER_POINT, WANTED_PER_CLUSTER, MOST_GROUPS = 12, 2000, 1 << 20
LEAST_PER_POINT, LEAST_PER_CLUSTER = 2, 16
# A large coreset asks for no more groups than these, which take the driver about 2 GB.
MOST_FOR_POINTS = 3_200_000

# A cluster's first border margin is this share of its mean margin; and with CROWDED times
# more rows than the budget, that might hold too many, so they go in pools.
FIRST_BORDER, CROWDED = 1 / 256, 8
# Later border margins are found by bisection, between these powers of two of the mean margin.
BORDER_POWERS, BISECTIONS = (-40.0, 2.0), 10
# A margin below this share of the mean margin is a tie, which no border margin can thin out.
TIED_SHARE = 1e-9
# The bands reach out to this many mean margins, and at least double the border margin.
REACH, LEAST_RANGE = 4, 2
# The bands' share of the budget is divided by at most MOST_NEIGHBOURS directions, since a cluster
# seldom has more boundaries that matter, and gives between these counts of bands.
MOST_NEIGHBOURS, LEAST_BANDS, MOST_BANDS = 24, 32, 160
# Among many clusters each neighbour gets bands of its own, if there is room for FEWEST_BANDS. So
# many directions seldom put two neighbours together.
FEWEST_BANDS, ALL_DIRECTIONS = 3, 31
# Bands are coarse if the clusters would need so many times the groups that a pass may return.
COARSE = 1.5
# This share of their border rows is then given out evenly, and the rest by a power of the margins.
EVEN_SHARE, NEED_POWER = 0.5, 0.5
# Random pools get this fraction of a cluster's room.
POOL_FRACTION = 8


@dataclass(frozen=True)
class BandPlanner:
    """`budget` is the most groups that a pass should return. `alone` is as in `Bands`."""

    measure: ImportanceMeasure
    budget: int
    alone: float
    k: int

    @classmethod
    def for_coreset(
        cls, measure: ImportanceMeasure, coreset_size: int, k: int, d: int
    ) -> "BandPlanner":
        wanted = max(WANTED_PER_POINT * coreset_size, WANTED_PER_CLUSTER * k)
        least = max(min(LEAST_PER_POINT * coreset_size, MOST_FOR_POINTS), LEAST_PER_CLUSTER * k)
        budget = max(min(wanted, MOST_GROUPS, DRIVER_VALUES // d), least)
        return cls(measure, budget, alone=1 / coreset_size, k=k)

    @property
    def coarseness(self) -> float:
        """How many times more groups the clusters would need for the usual precision."""
        return max(WANTED_PER_CLUSTER * self.k / MOST_GROUPS, 1)

    @property
    def is_coarse(self) -> bool:
        return self.coarseness >= COARSE

    def plan_first(self, pricing: Pricing, coreset: Points) -> Bands:
        """Return bands from the coreset, whose margins say only each cluster's mean margin."""
        cluster, runner_up, margin = compute_margins(pricing, coreset)
        mean_margin = _compute_mean_margins(cluster, margin, coreset.demand, pricing.k)
        crowded = np.full(pricing.k, self.measure.rows > CROWDED * self.budget)
        # If the rows of a cluster spread evenly, this share of the mean margin fills half its room.
        share = self._share_out_border_rows(mean_margin) * pricing.k / self.measure.rows
        share = np.maximum(share * self.is_coarse, FIRST_BORDER)
        neighbours = _count_neighbours(cluster, runner_up, pricing.k)
        return self._lay_out_bands(pricing, share * mean_margin, mean_margin, crowded, neighbours)

    def plan_next(self, pricing: Pricing, groups: Groups, width: Array) -> Bands:
        """Return bands whose border margins leave as many rows apart as the budget allows.

        The rows of a group are taken to spread evenly over `width` about its new margin.
        """
        points, k = groups.points, pricing.k
        cluster, runner_up, margin = compute_margins(pricing, points)
        mean_margin = _compute_mean_margins(cluster, margin, points.demand, k)
        tied = (width == 0) & (margin < TIED_SHARE * mean_margin[cluster])
        crowded = np.bincount(cluster[tied], groups.distinct[tied], k) > self._groups_per_cluster
        distinct = np.where(tied & crowded[cluster], 0, groups.distinct)

        def count_rows_within(border_margin: Array) -> Array:
            border_margin = border_margin[cluster]
            covered = np.minimum(margin + width / 2, border_margin) - np.maximum(
                margin - width / 2, -border_margin
            )
            spread = np.maximum(covered, 0) / np.where(width > 0, width, 1)
            return np.bincount(
                cluster, distinct * np.where(width > 0, spread, margin < border_margin), k
            )

        low, high = (np.full(k, power) for power in BORDER_POWERS)
        room = self._share_out_border_rows(mean_margin)
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            fits = count_rows_within(mean_margin * 2**middle) <= room
            low, high = np.where(fits, middle, low), np.where(fits, high, middle)
        neighbours = _count_neighbours(cluster, runner_up, k)
        return self._lay_out_bands(pricing, mean_margin * 2**low, mean_margin, crowded, neighbours)

    @property
    def _groups_per_cluster(self) -> int:
        """This is half of a cluster's budget.

        One half is for its border rows, and one for its bands.
        """
        return self.budget // (2 * self.k)

    def _share_out_border_rows(self, mean_margin: Array) -> Array:
        """Return how many rows (k,) each cluster may keep apart.

        Where groups are scarce, they go mostly to the clusters of wide margins, such as those that
        span a sea. Pooling costs most there.
        """
        even = self._groups_per_cluster
        if not self.is_coarse:
            return np.full(self.k, even)
        need = mean_margin**NEED_POWER
        return even * (EVEN_SHARE + (1 - EVEN_SHARE) * need / need.mean())

    def _lay_out_bands(
        self,
        pricing: Pricing,
        border_margin: Array,
        mean_margin: Array,
        crowded: Array,
        neighbours: float,
    ) -> Bands:
        k = pricing.k
        room = self._groups_per_cluster
        count = int(
            np.clip(room // min(k, MOST_NEIGHBOURS), min(room // 2, LEAST_BANDS), MOST_BANDS)
        )
        # Most pairs of a band and a direction stay empty, so there may be twice as many.
        directions = max(1, min(k, 2 * room // count))
        if directions < ALL_DIRECTIONS and room >= FEWEST_BANDS * neighbours and self.is_coarse:
            # A group whose rows face different neighbours loses more than a wide band does.
            directions, count = ALL_DIRECTIONS, min(count, int(room / neighbours))
        return Bands(
            pricing,
            self.measure,
            border_margin=border_margin,
            pools=np.where(crowded, max(1, room // POOL_FRACTION), 0),
            count=count,
            growth=np.maximum(REACH * mean_margin / border_margin, LEAST_RANGE) ** (1 / count),
            directions=directions,
            alone=self.alone,
        )


def _count_neighbours(cluster: Array, runner_up: Array, k: int) -> float:
    """Return the mean number of clusters that a cluster borders on."""
    return max(len(np.unique(cluster * k + runner_up)) / k, 1)


def _compute_mean_margins(cluster: Array, margin: Array, demand: Array, k: int) -> Array:
    """Return the mean margin of each cluster, or of all where a cluster has none to speak of."""
    finite = np.isfinite(margin)
    cluster, demand = cluster[finite], demand[finite]
    amount = margin[finite] * demand
    overall = amount.sum() / (demand.sum() or 1.0) or 1.0
    mean_margin = np.bincount(cluster, amount, k) / np.maximum(
        np.bincount(cluster, demand, k), 1e-300
    )
    return np.where(mean_margin > TIED_SHARE * overall, mean_margin, overall)
