"""This module places centres that may lie anywhere, except for the first few, which are fixed."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from capclust._problem.bounds import Bounds
from capclust._problem.cost_model import CostModel
from capclust._problem.items import Items
from capclust._problem.limits import Limits
from capclust._problem.rows import NONE
from capclust._solve.centers.means import compute_centers
from capclust._solve.centers.search import find_centers
from capclust._solve.effort import get_effort
from capclust._solve.flow import Flow
from capclust._solve.general.assignment import AssignmentProblem
from capclust._solve.general.instance import Instance
from capclust._solve.points import Points
from capclust._solve.transport.arcs import Arcs
from capclust._support.arrays import Array, squared_norms, to_dense

WEISZFELD_STEPS = 8
# A centre is pulled towards its farthest row up to so many times. The first pulls bring that row
# within reach, by a margin that grows. Later ones shrink, and so approach the least enclosing ball.
PULLS, FULL_PULLS, FIRST_MARGIN, LAST_MARGIN = 40, 12, 1e-6, 1e-2


@dataclass(frozen=True, eq=False)
class FreeCenters:
    """The `fixed` (f, d) ones come first. The search starts from `init`, if that is given.

    `plain` are the centres of the problem without its conditions, if those are known.
    """

    fixed: Array
    bounds: Bounds
    init: Array | None
    plain: Array | None = None

    @property
    def locked(self) -> int:
        return len(self.fixed)

    def get_centers(self, locations: Array) -> Array:
        return locations

    def get_bounds(self, locations: Array) -> Bounds:
        return self.bounds

    def compute_opening_cost(self, locations: Array) -> float:
        return 0.0

    def map_sites(self, locations: Array) -> None:
        return None

    def compute_travel_to(self, locations: Array, items: Items, cost_model: CostModel) -> Array:
        return cost_model.with_centers(locations).compute_travel(items)

    def make_starts(self, instance: Instance) -> Iterator[Array]:
        anchors = self._find_anchors(instance)
        is_anchored = not np.isnan(anchors).any()
        if is_anchored and (instance.has_warm_start or self.locked == instance.k):
            yield anchors
            return
        plain = (
            solve_without_conditions(instance, self.bounds)[0] if self.plain is None else self.plain
        )
        if not instance.has_warm_start and (instance.items.pinned >= self.locked).any():
            # A few pins tell which cluster lies where, but may be far from its middle.
            yield np.vstack([self.fixed, _renumber_by_anchors(plain, anchors)[self.locked :]])
        yield _insert_anchors(plain, anchors)
        if is_anchored:
            return
        has_radius = instance.problem.max_distance is not None
        for number in range(max(instance.effort.general_starts - 1, has_radius)):
            yield _seed_other_centers(instance, anchors, farthest=has_radius and number % 2 == 0)

    def recenter(self, locations: Array, assignment: AssignmentProblem, flow: Flow) -> Array:
        served, k = flow.cluster < len(locations), len(locations)
        if self.locked == k or not served.any():
            return locations
        item, cluster, amount = (column[served] for column in flow)
        x, n = to_dense(assignment.items.x[item]), len(item)
        points = Points(x, assignment.items.weight[item], np.ones(n), assignment.cost_model.space)
        arcs = Arcs(np.arange(n + 1), cluster.astype(np.int32), np.zeros(n), amount)
        centers = compute_centers(points, arcs, locations, WEISZFELD_STEPS).copy()
        if assignment.cost_model.chord < np.inf:
            centers = _pull_within_reach(x, cluster, centers, locations, assignment)
        centers[: self.locked] = self.fixed
        return centers

    def move_to_row(self, locations: Array, cluster: int, row: Items, instance: Instance) -> Array:
        moved = locations.copy()
        moved[cluster] = row.x[0]
        return moved

    def _find_anchors(self, instance: Instance) -> Array:
        """Return where clusters must be or have been: (k, d), with NaN for the others."""
        items, k = instance.items, instance.k
        anchor_cluster = items.anchor_cluster
        anchored = np.flatnonzero((anchor_cluster > NONE) & (anchor_cluster < k))
        anchors, rows = (
            np.zeros((k, items.x.shape[1])),
            np.bincount(anchor_cluster[anchored], minlength=k),
        )
        np.add.at(
            anchors,
            anchor_cluster[anchored],
            items.x[anchored] / rows[anchor_cluster[anchored], None],
        )
        anchors = instance.space.project(anchors)
        anchors[rows == 0] = np.nan
        if self.init is not None:
            anchors[: len(self.init)] = self.init[:k]
        anchors[: self.locked] = self.fixed
        return anchors


class PlainSolution(NamedTuple):
    """The `prices` (k + 1, M) are those of the blended demand, shared out among its parts."""

    centers: Array
    prices: Array
    cost: float


def solve_without_conditions(instance: Instance, bounds: Bounds) -> PlainSolution:
    """Solve the plain problem. Its demand blends the limited ones."""
    items, k, capacities = instance.items, instance.k, instance.build_capacities(bounds)
    prices = np.zeros(capacities.shape)
    if len(items) <= k:
        return PlainSolution(np.resize(items.x, (k, items.x.shape[1])), prices, 0.0)
    m = items.demands.shape[1]
    totals, low, high = (
        instance.resources.totals[:m],
        capacities.low[:-1, :m],
        capacities.high[:-1, :m],
    )
    limited = (totals > 0) & ((low > 0) | (high < totals)).any(axis=0)
    demand, limits = items.count, Limits(np.zeros(k), np.full(k, np.inf))
    if limited.any() and items.demands[:, limited].any():
        demand = items.count * (items.demands[:, limited] / totals[limited]).sum(axis=1)
        # Whole demands route faster, and equal ones fastest.
        is_equal = np.ptp(demand) == 0
        demand = (
            np.ones(len(items)) if is_equal else np.ceil(demand * (4 * len(items) / demand.sum()))
        )
        low, high = (
            np.minimum(side[:, limited] / totals[limited], 1).mean(axis=1) for side in (low, high)
        )
        shares = Limits(
            low / max(low.sum(), 1), np.maximum(high, 1e-9) / min(high.sum() or 1e-9 * k, 1)
        )
        limits = shares.scale(demand.sum()).round_outward(1)
    points = Points(
        to_dense(items.x), items.weight * items.count, demand, instance.space
    ).sort_spatially()[0]
    effort = get_effort(instance.problem).scale_to_problem(len(items), k, points.width)
    found = find_centers(points, limits, effort, instance.rng)
    if limited.any() and (own := (items.count @ items.demands)[limited]).all():
        prices[:-1, np.flatnonzero(limited)] = found.prices[:, None] * demand.sum() / own / len(own)
    return PlainSolution(found.centers, prices, found.cost)


def _insert_anchors(centers: Array, anchors: Array) -> Array:
    """Return the centres, with each anchor in the place of the one nearest to it."""
    return np.where(np.isnan(anchors), _renumber_by_anchors(centers, anchors), anchors)


def _renumber_by_anchors(centers: Array, anchors: Array) -> Array:
    """Return the centres in an order that gives each anchor's number to a centre near it."""
    from scipy.optimize import linear_sum_assignment
    from scipy.spatial.distance import cdist

    given, found = ~np.isnan(anchors[:, 0]), np.empty_like(anchors)
    matched = linear_sum_assignment(cdist(anchors[given], centers, "sqeuclidean"))[1]
    found[given], found[~given] = centers[matched], np.delete(centers, matched, axis=0)
    return found


def _seed_other_centers(instance: Instance, anchors: Array, farthest: bool) -> Array:
    """Return the other centres by k-means++, or each on the row that is farthest from all
    before.
    """
    items, found, rng = instance.items, anchors.copy(), instance.rng
    squared = np.full(len(items), np.inf)
    for j in np.argsort(np.isnan(anchors[:, 0]), kind="stable"):
        if np.isnan(found[j, 0]):
            importance = (
                squared
                if np.isinf(squared[0]) or farthest
                else squared * items.weight * items.count
            )
            if not 0 < importance.sum() < np.inf:
                importance = np.ones(len(items))
            chosen = (
                importance.argmax()
                if farthest and np.ptp(importance)
                else rng.choice(len(items), p=importance / importance.sum())
            )
            found[j] = items.x[chosen]
        np.minimum(squared, squared_norms(items.x - found[j]), out=squared)
    return found


def _pull_within_reach(
    x: Array, cluster: Array, wanted: Array, before: Array, assignment: AssignmentProblem
) -> Array:
    """Return centres near those wanted that reach all their rows; or else that come nearest to
    it.
    """
    reach, centers = assignment.cost_model.chord, wanted.copy()
    best, least = before.copy(), _find_farthest_rows(x, cluster, before)[0]
    margins = np.geomspace(FIRST_MARGIN, LAST_MARGIN, FULL_PULLS)
    is_done = np.zeros(len(centers), np.bool_)
    for pull in range(PULLS):
        distance, row = _find_farthest_rows(x, cluster, centers)
        better = ~is_done & ((distance <= reach) | (distance < least))
        best[better], least[better] = centers[better], distance[better]
        is_done |= distance <= reach
        if is_done.all():
            break
        out = np.flatnonzero(~is_done)
        if pull < FULL_PULLS:
            share = 1 - reach * (1 - margins[pull]) / distance[out, None]
        else:
            share = np.full((len(out), 1), 1 / (pull - FULL_PULLS + 3))
        centers[out] = assignment.cost_model.space.project(
            centers[out] + share * (x[row[out]] - centers[out])
        )
        x, cluster = x[~is_done[cluster]], cluster[~is_done[cluster]]
    return best


def _find_farthest_rows(x: Array, cluster: Array, centers: Array) -> tuple[Array, Array]:
    """Return, for each cluster, the distance of its farthest row, and that row."""
    squared = squared_norms(x - centers[cluster])
    most, row = np.zeros(len(centers)), np.zeros(len(centers), np.intp)
    np.maximum.at(most, cluster, squared)
    farthest = np.flatnonzero(squared == most[cluster])
    row[cluster[farthest]] = farthest
    return np.sqrt(most), row
