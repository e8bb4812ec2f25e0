"""The best assignment to fixed centres when points may be split: a linear programme.

    minimise   Σ flow[i, j] × cost[i, j]
    subject to Σ_j flow[i, j] = demand[i],   low[j] ≤ Σ_i flow[i, j] ≤ high[j]

With equal demands and limits that are multiples of them, no point is split.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import count

import numpy as np

from capclust._problem.limits import Limits
from capclust._solve.points import WIDE, Points
from capclust._solve.transport.arcs import NEVER, Arcs
from capclust._solve.transport.candidates import cheapest
from capclust._solve.transport.pairwise import route_all
from capclust._solve.transport.screening import find_homes
from capclust._solve.transport.shortest_paths import route
from capclust._support.arrays import Array

WIDTH = 4
# With this many points to a cluster, prices that are far off are first mended on a sample.
FAR_OFF = 64
# Wide points are solved by pairs of clusters. With fewer clusters than this, lists soon hold every
# arc; with more, k × k tables cost too much.
PAIRED = range(32, 1025)
# A round adds no more arcs than this, unless that leaves fewer than WIDTH to a point.
MOST_NEW_ARCS = 1 << 23


@dataclass(frozen=True, eq=False)
class Assignment:
    """A solution. `prices` are its duals: above 0 a maximum binds, below 0 a minimum."""

    points: Points
    centers: Array
    limits: Limits
    arcs: Arcs
    prices: Array
    unclaimed: float = 0.0  # what arcs that were left out could still save at these prices
    nearest: float | None = None  # `nearest_cost`, if it was found on the way
    iterations: int = 1  # the assignments solved on these points, up to this one

    @cached_property
    def cost(self) -> float:
        return self.arcs.total_cost

    @property
    def labels(self) -> Array:
        """The cluster that takes most of each point."""
        return self.arcs.sink[self.arcs.largest()]

    @property
    def sizes(self) -> Array:
        arcs = self.arcs
        return np.bincount(arcs.sink, arcs.flow * self.points.priced[arcs.point], self.limits.k)

    @property
    def lower_bound(self) -> float:
        """No assignment within the limits, split or not, costs less."""
        least = self.arcs.least(self.points, self.prices)
        return self.limits.bound(
            float((least * self.points.mass).sum()) - self.unclaimed, self.prices
        )

    @property
    def nearest_cost(self) -> float:
        """The cost if every point went to its nearest centre."""
        if self.nearest is not None:
            return self.nearest
        arcs = cheapest(self.points, self.centers, np.zeros(self.limits.k), 1, rough=True)[0]
        return float((arcs.cost * self.points.mass).sum())

    def with_choices(self) -> Arcs:
        """The arcs, with a few to every point even if the solution needed no more than one."""
        n = len(self.points)
        if len(self.arcs.sink) >= n * min(WIDTH, self.limits.k):
            return self.arcs
        more = cheapest(self.points, self.centers, self.prices, WIDTH, rough=True)[0]
        return self.arcs.joined(np.arange(n), more)


def solve_assignment(
    points: Points, centers: Array, limits: Limits, prices: Array, tolerance: float = 1e-12
) -> Assignment:
    """Solve from the given prices, until what can still be saved is below `tolerance` × cost."""
    prices = np.where(np.isinf(limits.high), np.minimum(prices, 0), prices)
    if centers.shape[1] >= WIDE and limits.k in PAIRED and not points.is_sparse:
        return _by_pairs(points, centers, limits, prices, tolerance)
    return _by_lists(points, centers, limits, prices, tolerance)


def route_on(arcs: Arcs, points: Points, limits: Limits, prices: Array) -> Array:
    """`transport.route` on these arcs. Returns a mask of the clusters whose overflow is stuck."""
    graph = arcs.start, arcs.sink, arcs.cost, arcs.flow
    return route(*graph, points.mass, points.priced, *_finite(limits, points), prices)[:-1]


def _by_pairs(
    points: Points, centers: Array, limits: Limits, prices: Array, tolerance: float
) -> Assignment:
    homes, floors = find_homes(points, centers, prices)
    worth = (FAR_OFF * limits.k + len(points) / 16) / 4
    better = _from_sample(points, centers, limits, prices, homes.cluster[:, 0], worth)
    if better is not None:
        prices, (homes, floors) = better, find_homes(points, centers, better)
    prices = np.append(prices, 0.0)
    arcs = route_all(points, centers, homes, floors, *_finite(limits, points), prices)
    if arcs is None:
        return _by_lists(points, centers, limits, _relative(prices, limits), tolerance)
    nearest = float((homes.nearest * points.mass).sum())
    return Assignment(points, centers, limits, arcs, _relative(prices, limits), nearest=nearest)


def _by_lists(
    points: Points, centers: Array, limits: Limits, prices: Array, tolerance: float
) -> Assignment:
    """Route on each point's few cheapest arcs, and add arcs until no other can lower the cost."""
    k, d = centers.shape
    arcs, rest = cheapest(points, centers, prices, WIDTH, rough=True)
    worth = max(FAR_OFF * k / 4, len(points) * (2 + d / 32) / k)
    better = _from_sample(points, centers, limits, prices, arcs.sink[arcs.start[:-1]], worth)
    if better is not None:
        prices, (arcs, rest) = better, cheapest(points, centers, better, WIDTH, rough=True)
    prices, unclaimed = np.append(prices, 0.0), 0.0

    for attempt in count():
        before = prices.copy()
        stuck = route_on(arcs, points, limits, prices)
        rest += (prices - before)[:k].min() * points.priced
        if stuck.any() and (
            wider := _with_exits(points, centers, arcs, prices[:k], stuck, attempt)
        ):
            arcs = wider
            continue
        least = arcs.least(points, prices)
        index = np.flatnonzero(least > rest)
        if not len(index):
            break
        suspects = points.take(index)
        extra, rest[index] = cheapest(suspects, centers, prices[:k], _width(attempt, len(index)))
        gain = np.maximum(least[index] - extra.least(suspects, prices), 0) * suspects.mass
        if gain.sum() <= tolerance * arcs.total_cost:
            unclaimed = float(gain.sum())
            break
        wider = arcs.joined(index, extra)
        if len(wider.sink) == len(arcs.sink):  # what is left is rounding
            break
        arcs = wider
    return Assignment(points, centers, limits, arcs, _relative(prices, limits), unclaimed)


def _finite(limits: Limits, points: Points) -> tuple[Array, Array]:
    """Minima and maxima. A finite maximum keeps the hub's balance finite; this one never binds."""
    return limits.low, np.minimum(limits.high, 2 * points.total + 1)


def _from_sample(
    points: Points, centers: Array, limits: Limits, prices: Array, home: Array, worth: float
) -> Array | None:
    """Better prices, if these leave more than `worth` paths to go: on a sample, one does several.

    The sample's limits ask for the change of sizes that all points need, which cancels most of its
    noise.
    """
    n, k = len(points), limits.k
    if n < FAR_OFF * k:
        return None
    sizes = np.bincount(home, points.demand, k)
    aims = np.where(
        prices > 0,
        limits.high,
        np.where(prices < 0, limits.low, sizes.clip(limits.low, limits.high)),
    )
    paths = np.abs(aims - sizes).sum() / 2 * n / (points.total or 1.0)
    if paths < worth:
        return None
    index, sample = points.sample(points.demand / points.total, n // 6, 0.5)
    drawn, factor = np.bincount(home[index], sample.demand, k), sample.total / points.total
    low, high = (
        np.maximum(drawn + (limit - sizes) * factor, 0) for limit in (limits.low, limits.high)
    )
    low *= min(1.0, sample.total / (low.sum() or 1.0))
    return solve_assignment(sample, centers, Limits(low, high).outward(1), prices, 1e-5).prices


def _with_exits(
    points: Points, centers: Array, arcs: Arcs, prices: Array, stuck: Array, attempt: int
) -> Arcs | None:
    """More arcs, out of the clusters whose overflow is stuck; None if all are listed already."""
    carried = arcs.point[stuck[arcs.sink] & (arcs.flow > 0)]
    index = np.flatnonzero(np.bincount(carried[points.priced[carried]]))
    others = int((~stuck).sum())
    if not len(index) or not others:
        return None
    width = min(_width(attempt, len(index)), others)
    wider = arcs.joined(
        index, cheapest(points.take(index), centers, np.where(stuck, NEVER, prices), width)[0]
    )
    return wider if len(wider.sink) > len(arcs.sink) or width < others else None


def _width(attempt: int, points: int) -> int:
    """Lists widen as rounds go by, so that hard cases end in few rounds."""
    return max(
        WIDTH, min(WIDTH << min(attempt // 2, 20), MOST_NEW_ARCS * (1 + attempt // 16) // points)
    )


def _relative(prices: Array, limits: Limits) -> Array:
    """Prices counted from the hub's, or from their median where fixed sizes leave that open."""
    if (limits.low == limits.high).all():
        return prices[:-1] - np.median(prices[:-1])
    relative = prices[:-1] - prices[-1]
    relative[np.abs(relative) <= 1e-12 * abs(prices[-1])] = 0.0
    return np.where(np.isinf(limits.high), np.minimum(relative, 0), relative)
