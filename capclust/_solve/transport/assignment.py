"""This module solves the linear program of assigning points that may be split to fixed centres.

    minimise   Σ flow[i, j] × cost[i, j]
    subject to Σ_j flow[i, j] = demand[i],   low[j] ≤ Σ_i flow[i, j] ≤ high[j]

Costs are per unit of demand. With equal demands and limits that are multiples of them, no point is
split.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from capclust._problem.costs import Costs
from capclust._problem.limits import Limits
from capclust._problem.memory import WIDE
from capclust._solve.points import Points
from capclust._solve.transport.arcs import Arcs
from capclust._solve.transport.balance import normalize_prices
from capclust._solve.transport.candidates import (
    Candidates,
    list_cheapest_arcs,
    list_nearest_arcs,
    recost_used_arcs,
)
from capclust._solve.transport.coincident import CoincidentCenters
from capclust._solve.transport.column_generation import WIDTH, DistanceArcs, generate_columns
from capclust._solve.transport.pairwise import CLUSTER_COUNTS, route_pairwise
from capclust._solve.transport.screening import screen
from capclust._solve.transport.wide.center_groups import are_far_apart
from capclust._solve.transport.wide.routing import route_wide_points
from capclust._support.arrays import Array, to_dense

# Tolerances, as the share of the cost that may be left unsaved: nothing but rounding; nothing that
# a user could see; and enough for prices that will be improved anyway.
EXACT, FINE, COARSE = 1e-12, 1e-9, 1e-5
# `wide/` takes over from so many clusters, points to each, and terms of their product.
INDEX_CLUSTERS, INDEX_PER_CLUSTER, INDEX_PRODUCTS = 201, 8, 5e8

# Prices that are far off are first repaired on a sample, where one path does the work of THINNING.
# That needs at least LEAST_PER_CLUSTER points to a cluster, or the sample is all noise.
THINNING, LEAST_PER_CLUSTER = 6, 64
# It pays once the paths to go would cost more than the sample and a second scan of all points.
# All these costs are counted in paths. Solving the sample takes this many for each cluster.
SAMPLE_PATHS_PER_CLUSTER = 16
# Screening one point again costs this many.
SCREENING_PATHS = 1 / 64
# Listing one point's candidates again costs (LISTING_PATHS + d × LISTING_PATHS_PER_AXIS) / k.
LISTING_PATHS, LISTING_PATHS_PER_AXIS = 2, 1 / 32


@dataclass(frozen=True, eq=False)
class Assignment:
    """A solution. `prices` are its duals: above 0 a maximum binds, below 0 a minimum.

    Attributes:
        gap: what arcs that were left out could still save at these prices.
        known_nearest_cost: `nearest_cost`, if it was found on the way.
        iterations: the assignments solved on these points, up to this one.
    """

    points: Points
    costs: Costs
    limits: Limits
    arcs: Arcs
    prices: Array
    gap: float = 0.0
    known_nearest_cost: float | None = None
    iterations: int = 1

    @property
    def centers(self) -> Array:
        return self.costs.centers

    @cached_property
    def cost(self) -> float:
        return self.arcs.total_cost

    @property
    def labels(self) -> Array:
        """The cluster that takes most of each point."""
        return self.arcs.sink[self.arcs.find_largest()]

    @property
    def sizes(self) -> Array:
        arcs = self.arcs
        return np.bincount(arcs.sink, arcs.flow * self.points.has_demand[arcs.point], self.limits.k)

    @property
    def lower_bound(self) -> float:
        """No assignment within the limits, split or not, costs less."""
        least = self.arcs.compute_potentials(self.points, self.prices)
        priced_cost = float((least * self.points.mass).sum()) - self.gap
        return self.limits.compute_dual_bound(priced_cost, self.prices)

    @cached_property
    def nearest_cost(self) -> float:
        """The cost if every point went to its nearest centre."""
        if self.known_nearest_cost is not None:
            return self.known_nearest_cost
        return float(
            (list_nearest_arcs(self.points, self.costs, rough=True).cost * self.points.mass).sum()
        )

    def list_arcs_with_choices(self) -> Arcs:
        """Return the arcs, with a few to every point even if the solution needed no more than
        one.
        """
        n = len(self.points)
        if len(self.arcs.sink) >= n * min(WIDTH, self.limits.k):
            return self.arcs
        more = list_cheapest_arcs(self.points, self.costs, self.prices, WIDTH, rough=True).arcs
        return self.arcs.add_arcs(np.arange(n), more)


def is_index_sized(points: Points, k: int) -> bool:
    """Return whether scanning the points takes so long that `wide/` should spare every scan it
    can.
    """
    is_usual = not points.is_sparse and points.total > 0
    return is_usual and is_index_shape(len(points), points.width, k)


def is_index_shape(n: int, d: int, k: int) -> bool:
    has_many = k >= INDEX_CLUSTERS and n >= INDEX_PER_CLUSTER * k
    return has_many and d >= WIDE and n * k * d >= INDEX_PRODUCTS


def suits_pairwise(points: Points, costs: Costs, k: int) -> bool:
    """Return whether index-sized problems are better left to `pairwise.py`, which sees across any
    empty space.
    """
    return k in CLUSTER_COUNTS and are_far_apart(points, costs)


def solve_assignment(
    points: Points,
    costs: Costs,
    limits: Limits,
    prices: Array,
    tolerance: float = EXACT,
    earlier: Arcs | None = None,
) -> Assignment:
    """Solve from the given prices, until what can still be saved is below `tolerance` × cost.

    `earlier` is a flow of these points that keeps the limits, at any centres. Its arcs spare many
    rounds where a heavy point must be split among more clusters than a candidate list holds.
    """
    if (places := CoincidentCenters.of(costs)) is not None:
        merged = (
            costs.select_clusters(places.first),
            places.merge_limits(limits),
            prices[places.first],
        )
        found = solve_assignment(points, *merged, tolerance)
        arcs, prices = (
            places.split_arcs(found.arcs, points.has_demand, limits),
            found.prices[places.of_cluster],
        )
        return replace(found, costs=costs, limits=limits, arcs=arcs, prices=prices)
    prices = limits.clip_prices(prices)
    list_earlier = None if earlier is None else partial(recost_used_arcs, points, costs, earlier)
    if is_index_sized(points, limits.k) and not suits_pairwise(points, costs, limits.k):
        candidates, potentials, nearest_cost = route_wide_points(
            points, costs, limits, prices, tolerance
        )
        flow = generate_columns(
            DistanceArcs(points, costs), limits, candidates, potentials, tolerance, list_earlier
        )
        return Assignment(points, costs, limits, *flow, known_nearest_cost=nearest_cost)
    if points.width >= WIDE and limits.k in CLUSTER_COUNTS and not points.is_sparse:
        return _solve_by_pairs(points, costs, limits, prices, tolerance)
    return _solve_by_candidates(points, costs, limits, prices, tolerance, list_earlier)


def _solve_by_candidates(
    points: Points,
    costs: Costs,
    limits: Limits,
    prices: Array,
    tolerance: float,
    list_earlier: Callable[[], Arcs] | None = None,
) -> Assignment:
    k = limits.k
    arcs, unlisted = list_cheapest_arcs(points, costs, prices, WIDTH, rough=True)
    listing = len(points) * (LISTING_PATHS + LISTING_PATHS_PER_AXIS * points.width) / k
    break_even = max(SAMPLE_PATHS_PER_CLUSTER * k, listing)
    best = arcs.sink[arcs.start[:-1]]
    if (
        better := _improve_prices_on_sample(points, costs, limits, prices, best, break_even)
    ) is not None:
        prices = better
        arcs, unlisted = list_cheapest_arcs(points, costs, prices, WIDTH, rough=True)
    candidates, potentials = Candidates(arcs, unlisted), np.append(prices, 0.0)
    flow = generate_columns(
        DistanceArcs(points, costs), limits, candidates, potentials, tolerance, list_earlier
    )
    return Assignment(points, costs, limits, *flow)


def _solve_by_pairs(
    points: Points, costs: Costs, limits: Limits, prices: Array, tolerance: float
) -> Assignment:
    if not isinstance(points.x, np.ndarray):
        points = replace(points, x=to_dense(points.x))
    screening = screen(points, costs, prices)
    break_even = SAMPLE_PATHS_PER_CLUSTER * limits.k + SCREENING_PATHS * len(points)
    better = _improve_prices_on_sample(points, costs, limits, prices, screening.best, break_even)
    if better is not None:
        prices = better
        screening = screen(points, costs, prices)
    prices = np.append(prices, 0.0)
    arcs = route_pairwise(points, costs, screening, limits, prices)
    prices = normalize_prices(prices, limits)
    if arcs is None:
        return _solve_by_candidates(points, costs, limits, prices, tolerance)
    nearest_cost = float((screening.lists.nearest * points.mass).sum())
    return Assignment(points, costs, limits, arcs, prices, known_nearest_cost=nearest_cost)


def _improve_prices_on_sample(
    points: Points, costs: Costs, limits: Limits, prices: Array, best: Array, break_even: float
) -> Array | None:
    """Return better prices, if these leave more than `break_even` paths to go.

    `best` are their labels.

    The sample's limits ask for the change of sizes that all points need, which cancels most of its
    noise: a control variate.
    """
    n, k = len(points), limits.k
    if n < LEAST_PER_CLUSTER * k:
        return None
    sizes = np.bincount(best, points.demand, k)
    within = sizes.clip(limits.low, limits.high)
    targets = np.select([prices > 0, prices < 0], [limits.high, limits.low], within)
    paths = np.abs(targets - sizes).sum() / 2 * n / (points.total or 1.0)
    if paths < break_even:
        return None
    index, sample = points.sample(points.demand / points.total, n // THINNING, offset=0.5)
    wanted = limits.shift_to_sample(sizes, np.bincount(best[index], sample.demand, k))
    return solve_assignment(sample, costs, wanted, prices, COARSE).prices
