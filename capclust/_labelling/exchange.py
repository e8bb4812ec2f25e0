"""The exchange counts the rows in bands, moves bands between clusters, and narrows the bands.

Each pass returns groups with exact totals and one row each. They are a small weighted problem
for the solver, whose prices are far better than the last ones. Once only single rows move, the
answer is optimal. With equal demands, stopping earlier still keeps the limits, since any group can
be divided. Otherwise only groups of identical rows can, so packing may need another pass, or fail.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from capclust._coreset.build import Survey
from capclust._engine.base import Engine
from capclust._engine.tally import Summary
from capclust._labelling.band_planner import BandPlanner
from capclust._labelling.bands import Bands, CenterStep, ExchangePass, RowGroups
from capclust._labelling.groups import Groups
from capclust._labelling.labeller import FlowLabeller
from capclust._labelling.ties import build_overrides
from capclust._problem.costs import Costs
from capclust._problem.limits import Limits
from capclust._problem.memory import WIDE
from capclust._problem.pricing import Pricing
from capclust._problem.problem import Problem
from capclust._solve.flow import Flow
from capclust._solve.packing.bundles import round_to_rows
from capclust._solve.transport.assignment import COARSE, Assignment, solve_assignment
from capclust._solve.transport.basis import make_basic
from capclust._solve.transport.samples import SampleLevel, round_demands
from capclust._solve.whole_rows import Packer
from capclust._support.arrays import Array
from capclust._support.errors import InfeasibleError
from capclust._support.progress import log
from capclust._support.threads import run_interruptibly

R = TypeVar("R")

# Passes end when the loss from pooling rows is estimated at this share of the cost, or less.
# Where there are too many clusters to give each its due of groups, it grows as the square of the
# bands' width, up to the second share.
GOOD_ENOUGH, GOOD_ENOUGH_FOR_MANY = 1e-6, 1e-3
# The groups are solved to this share of the loss that is allowed.
SOLVING_SHARE = 1e-3
# After the centres move, prices only lay out the next bands, so a tenth of GOOD_ENOUGH will do.
PLANNING_TOLERANCE = 1e-7
# Keeping pooled groups whole may use up this share of the loss that is allowed.
UNDIVIDED_SHARE = 1 / 4
# The survey and the coreset have drawn their rows with the salts below this.
FIRST_SALT = 2
# No cluster's radius is taken for less than this share of the data's extent.
LEAST_RADIUS = 1e-6


def count_passes(rows: int) -> int:
    """Return the most passes.

    Each pass narrows the bands about a hundredfold. Three more allow for bad luck.
    """
    return 3 + math.ceil(math.log10(max(rows, 10)) / 2)


def find_exchange_labeller(
    engine: Engine, solved: Assignment, survey: Survey, coreset_size: int, problem: Problem
) -> FlowLabeller:
    """Return a labelling of all rows within the limits, starting from the coreset's solution."""
    planner = BandPlanner.for_coreset(survey.measure, coreset_size, solved.limits.k, engine.width)
    exchange = _Exchange(engine, survey, solved.limits, problem, planner)
    bands = planner.plan_first(Pricing(solved.costs, solved.prices), solved.points)
    salts = list(range(FIRST_SALT, FIRST_SALT + count_passes(survey.totals.rows)))
    if problem.centers is None and not problem.medoids:
        # The first pass is hardly ever the last, so it may as well improve the centres.
        bands = exchange.move_centers(bands, salts.pop(0), solved)
    return exchange.narrow_bands(bands, salts)


def build_pilot_labeller(
    engine: Engine, pricing: Pricing, survey: Survey, flow: Flow
) -> FlowLabeller:
    """Return the labelling for an input whose distinct rows were all solved on the driver."""
    rows, bands = survey.pilot, Bands.for_single_rows(pricing, survey.measure)
    located = bands.locate(rows, pricing.costs.space.embed(rows.x))
    return FlowLabeller(pricing, build_overrides(engine, bands, located, flow))


class _FinalGroups(NamedTuple):
    pricing: Pricing
    groups: Groups
    flow: Flow


@dataclass(frozen=True, eq=False)
class _Exchange:
    engine: Engine
    survey: Survey
    limits: Limits
    problem: Problem
    planner: BandPlanner

    def move_centers(self, bands: Bands, salt: int, solved: Assignment) -> Bands:
        """Make one pass, move the centres by a step on all rows, and return the next bands."""
        extent = solved.costs.space.bound_extent(self.survey.low, self.survey.high)
        step = CenterStep(
            bands.pricing, bands.measure.weight, _estimate_radii(solved, extent), extent
        )
        # Coarse groups would give hardly better prices than the coreset does.
        if self.planner.is_coarse and solved.points.width < WIDE and solved.points.total:
            found = self.engine.scan("exchange", step)
            return self._run_on_driver(partial(self._plan_from_coreset, solved, found))
        found = self.engine.scan("exchange", ExchangePass(bands, salt, step))
        return self._run_on_driver(partial(self._plan_after_step, bands, step, found))

    def narrow_bands(self, bands: Bands, salts: list[int]) -> FlowLabeller:
        """Narrow the bands, a pass for each salt, until pooling costs next to nothing."""
        rng = np.random.default_rng(self.problem.seed)
        for salt in salts:
            found = self.engine.scan("exchange", ExchangePass(bands, salt))
            outcome = self._run_on_driver(
                partial(self._evaluate_pass, bands, found, rng, salt == salts[-1])
            )
            if isinstance(outcome, _FinalGroups):
                return self._build_labeller(*outcome)
            bands = outcome
            del found  # with many clusters, two passes' groups are too much for the driver
        raise AssertionError("The last pass settles, or raises.")

    def _run_on_driver(self, work: Callable[[], R]) -> R:
        """Run what is solved between two passes."""
        with self.engine.progress.stage("prices"):
            return run_interruptibly(work)

    @property
    def _allowed_loss(self) -> float:
        return min(GOOD_ENOUGH * self.planner.coarseness**2, GOOD_ENOUGH_FOR_MANY)

    def _plan_from_coreset(self, solved: Assignment, found: Summary) -> Bands:
        costs = _step_centers(solved.costs, found["step"].sums.reshape(self.limits.k, -1))
        points, limits = round_demands(SampleLevel(solved.points, self.limits))
        prices = solve_assignment(points, costs, limits, solved.prices, COARSE).prices
        prices = self.limits.clip_prices(prices)
        return self.planner.plan_first(Pricing(costs, prices), solved.points)

    def _plan_after_step(self, bands: Bands, step: CenterStep, found: Summary) -> Bands:
        groups = Groups.of(found["groups"], bands)
        assignment = self._assign(groups)
        sums = found["step"].sums.reshape(self.limits.k, -1)
        costs = _step_centers(assignment.costs, sums + _sum_moves(step, groups, assignment))
        prices = solve_assignment(
            groups.points, costs, self.limits, assignment.prices, PLANNING_TOLERANCE
        ).prices
        # The boundaries have turned, so the rows of a band no longer share a margin. We guess
        # that they now spread over as much as they were far from the boundary.
        least, width = groups.bound_margins()
        wider = np.maximum(width, groups.placement.margin.clip(0, least + width))
        return self.planner.plan_next(
            Pricing(costs, prices), groups, np.where(groups.is_identical, 0, wider)
        )

    def _evaluate_pass(
        self, bands: Bands, found: Summary, rng: np.random.Generator, is_last: bool
    ) -> _FinalGroups | Bands:
        """Return the labelling that a pass has led to, or else the bands for the next."""
        groups = Groups.of(found["groups"], bands)
        assignment = self._assign(groups)
        pricing = Pricing(assignment.costs, assignment.prices)
        loss = _estimate_pooling_loss(groups, assignment)
        log.debug("%d groups; pooling may cost %.2g", len(groups.keys), loss)
        is_done = is_last or loss <= self._allowed_loss
        if is_done and (flow := self._make_whole(assignment, groups, rng, is_last)):
            return _FinalGroups(pricing, groups, flow)
        return self.planner.plan_next(pricing, groups, groups.bound_margins().width)

    def _assign(self, groups: Groups) -> Assignment:
        pricing, tolerance = groups.bands.pricing, SOLVING_SHARE * self._allowed_loss
        return solve_assignment(
            groups.points, pricing.costs, self.limits, pricing.prices, tolerance
        )

    def _make_whole(
        self, assignment: Assignment, groups: Groups, rng: np.random.Generator, is_last: bool
    ) -> Flow | None:
        """Return whole rows, or None if narrower bands might yet fit what these do not."""
        totals = self.survey.totals
        if totals.equal_demands and (
            flow := _assign_undivided(assignment, groups, self._allowed_loss)
        ):
            return flow
        packer = Packer(groups.counts, groups.is_identical, totals, self.problem, rng)
        try:
            return packer.make_whole(make_basic(assignment)).flow
        except InfeasibleError as error:
            if is_last or error.proven or groups.is_identical.all():
                raise
            return None

    def _build_labeller(self, pricing: Pricing, groups: Groups, flow: Flow) -> FlowLabeller:
        bands, (cluster, _, margin) = groups.bands, groups.placement
        moves = build_overrides(self.engine, bands, RowGroups(cluster, groups.keys), flow)
        moved = np.isin(groups.keys, moves.groups)
        return FlowLabeller(
            pricing, replace(moves, ceiling=bands.bound_margins(cluster[moved], margin[moved]))
        )


def _assign_undivided(assignment: Assignment, groups: Groups, allowed_loss: float) -> Flow | None:
    """Return a flow that divides no pooled group, which saves a pass, or None if it costs too much.

    Each pooled group goes where most of it went, and single rows make up the difference.
    """
    points, limits, arcs = groups.points, assignment.limits, assignment.arcs
    single, pooled = np.flatnonzero(groups.is_identical), np.flatnonzero(~groups.is_identical)
    if not len(single) or not len(pooled):
        return None
    largest = arcs.find_largest()[pooled]
    taken = np.bincount(arcs.sink[largest], points.demand[pooled], limits.k)
    room = Limits(np.maximum(limits.low - taken, 0), limits.high - taken)
    singles = points.take(single)
    if room.high.min() < 0 or not room.low.sum() <= singles.total <= room.high.sum():
        return None
    rest = solve_assignment(
        singles, assignment.costs, room, assignment.prices, SOLVING_SHARE * allowed_loss
    )
    cost = rest.cost + arcs.cost[largest] @ points.mass[pooled]
    log.debug("keeping groups whole costs %.2g", cost / (assignment.cost or 1.0) - 1)
    if cost > assignment.cost * (1 + UNDIVIDED_SHARE * allowed_loss):
        return None
    flow = round_to_rows(make_basic(rest), groups.counts[single])
    return Flow.of(
        item=np.append(pooled, single[flow.item]),
        cluster=np.append(arcs.sink[largest], flow.cluster),
        amount=np.append(groups.counts[pooled], flow.amount),
    )


def _estimate_pooling_loss(groups: Groups, assignment: Assignment) -> float:
    """Return an estimate, as a share of the cost, of what is lost by moving pooled rows
    together.
    """
    old, arcs = groups.bands.pricing, assignment.arcs
    cluster, runner_up, margin = groups.placement
    change = assignment.prices - old.prices

    # Where prices moved by more than a band's least margin, some of its rows should have crossed.
    pooled = np.flatnonzero(~groups.is_identical & groups.points.has_demand & np.isfinite(margin))
    own, other = cluster[pooled], runner_up[pooled]
    least_reduced = groups.bound_margins().least[pooled] / old.get_margin_scale(own, other)
    missed = (
        np.maximum(change[own] - change[other] - least_reduced, 0) @ groups.points.demand[pooled]
    )

    # A group that goes to a third cluster does so on the word of one row. Its other rows may lose
    # about as much as the change of prices that drew it there.
    elsewhere = (arcs.sink != cluster[arcs.point]) & (arcs.sink != runner_up[arcs.point])
    third = np.flatnonzero((arcs.flow > 0) & elsewhere & ~groups.is_identical[arcs.point])
    guessed = arcs.flow[third] @ np.abs(
        change[cluster[arcs.point[third]]] - change[arcs.sink[third]]
    )
    return float(missed + guessed) / (assignment.cost or 1.0)


def _sum_moves(step: CenterStep, groups: Groups, assignment: Assignment) -> Array:
    """Return how the sums of a step change, since some groups leave their clusters."""
    arcs, points, cluster = assignment.arcs, groups.points, groups.placement.cluster
    moved = np.flatnonzero((arcs.flow > 0) & (arcs.sink != cluster[arcs.point]))
    point = arcs.point[moved]
    x, weight = points.x[point], arcs.flow[moved] * points.rate[point]
    return step.compute_sums(x, weight, arcs.sink[moved]) - step.compute_sums(
        x, weight, cluster[point]
    )


def _step_centers(costs: Costs, sums: Array) -> Costs:
    """Return the centres after the step that has these `sums`."""
    offsets, totals = sums[:, :-1], sums[:, -1:]
    shift = costs.space.step_size * offsets / np.where(totals > 0, totals, np.inf)
    return costs.with_centers(costs.space.project(costs.centers + shift))


def _estimate_radii(solved: Assignment, extent: float) -> Array:
    """Return a typical distance from each centre to its rows."""
    arcs, points, k = solved.arcs, solved.points, solved.limits.k
    weight = np.bincount(arcs.sink, arcs.flow * points.rate[arcs.point], k)
    mean = np.bincount(arcs.sink, arcs.flow * arcs.cost, k) / np.where(weight > 0, weight, 1)
    return np.maximum(mean ** (1 / points.space.power), LEAST_RADIUS * extent)
