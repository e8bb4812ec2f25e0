"""This module finds exact labels for more rows than the driver holds, under any conditions.

Each pass labels the rows by prices, and returns a sample that is dense at the borders, with the
exact sizes of all other rows. Weighted by its chances, the sample gives far better prices. Once its
own rows are enough to repair the sizes at next to no loss, the driver labels those, and all others
keep the price rule.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from capclust._coreset.build import Survey
from capclust._engine.base import Engine
from capclust._engine.tally import Summary
from capclust._labelling.bands import RowGroups
from capclust._labelling.general.labeller import GeneralLabeller, PriceRule
from capclust._labelling.general.passes import BorderPass
from capclust._labelling.ties import build_overrides
from capclust._problem.border import BorderSampler
from capclust._problem.capacities import Capacities
from capclust._problem.items import Items
from capclust._problem.memory import DRIVER_VALUES
from capclust._problem.rows import NONE, Rows
from capclust._solve.flow import Flow
from capclust._solve.general import infeasibility
from capclust._solve.general.assignment import AssignmentProblem, DualSolution
from capclust._solve.general.instance import Instance
from capclust._solve.general.last_assignment import solve_last_relaxation
from capclust._solve.general.relaxation import FINE, Relaxation, relax
from capclust._solve.general.rounding import round_relaxation
from capclust._solve.general.solver import Placement, relax_with_hard_radius
from capclust._support.arrays import Array
from capclust._support.progress import log
from capclust._support.threads import run_interruptibly

# A pass returns about so many rows for each point that a coreset would have, or for each limit.
PER_POINT, PER_LIMIT = 6, 100
# Passes end when the gap is estimated within the effort's. A row that moves needlessly is worse
# than its cost says, so with a `move_cost` the gap is at most this.
GAP_FOR_MOVES = 1e-6
# The weighted sample and the driver's own rows are solved to these shares of the gap.
PRICE_SHARE, OWN_SHARE = 1 / 100, 1 / 5
# These are the exponents of the `BorderSampler` in the first pass, and in later ones.
FIRST_EXPONENT, LATER_EXPONENT = 1.0, 1.4
# The driver's rows are tried once the sizes need no more than this share of them to move.
FEW_MOVING = 1 / 8
# So many passes may fail to fit the limits, each with twice the rows of the last. A small
# sample may have missed the only rows that link two clusters, so the doubling starts from ENOUGH.
MOST_FAILURES, ENOUGH = 2, 10_000
# Where two clusters are as near as this share of the cost, rounding might choose between them.
TIE = 1e-9


class _BorderSample(NamedTuple):
    """Distinct rows, each as often in the input as its `copies`, and drawn with this `chance`."""

    assignment: AssignmentProblem
    copies: Array
    chance: Array


class _BorderRows(NamedTuple):
    """What one pass found. `other_sizes` (k + 1, M) are those of all rows that it did not draw."""

    rows: Rows
    items: Items
    chance: Array
    other_sizes: Array

    @property
    def unseen(self) -> Array:
        """For each drawn row, the number of other rows that it stands for."""
        return self.items.count / self.chance - self.items.count


class _Step(NamedTuple):
    """The outcome of a pass. It has a `flow` of the drawn rows once that keeps the limits."""

    sample: _BorderSample | None
    prices: Array
    flow: Flow | None = None
    has_failed: bool = False


def find_exact_labeller(
    engine: Engine, survey: Survey, size: int, instance: Instance, placement: Placement
) -> GeneralLabeller:
    """Return a labeller that keeps all limits at the placed centres.

    The instance's items must be the survey's pilot. `size` is that of a coreset.
    """
    with engine.progress.stage("prices"):
        start = run_interruptibly(partial(relax_with_hard_radius, instance, placement, True))
    rule = PriceRule(start.assignment.cost_model, start.prices, instance.resources.codes)
    if instance.problem.approximate:
        return GeneralLabeller.from_rule(rule)

    rounds = _Rounds(instance, placement, start.assignment.compute_tolerance_base(start.cost))
    sample, failures = _BorderSample(start.assignment, survey.copies, survey.chance), 0
    wanted = max(min(PER_POINT * size, DRIVER_VALUES // engine.width), PER_LIMIT * rule.prices.size)
    last = 3 + math.ceil(math.log10(survey.totals.rows))
    for salt in range(1, last + 1):
        count = max(wanted, ENOUGH) << failures if failures else wanted
        exponent = FIRST_EXPONENT if salt == 1 else LATER_EXPONENT
        sampler = run_interruptibly(partial(_fit_sampler, sample, rule.prices, count, exponent))
        work = BorderPass(rule, sampler, survey.measure, instance.resources, salt)
        border = rounds.read_pass(rule, engine.scan("exchange", work), engine.width)
        is_last = salt == last or failures == MOST_FAILURES
        with engine.progress.stage("prices"):
            step = run_interruptibly(partial(rounds.take_step, rule, border, is_last))
        if step.flow is not None:
            labeller = build_labeller(engine, rule, border.rows, border.items, step.flow)
            return replace(labeller, final_prices=step.prices)
        sample, failures = step.sample or sample, failures + step.has_failed
        rule = replace(rule, prices=step.prices)
    raise AssertionError("The last pass settles, or raises.")


def build_labeller(
    engine: Engine, rule: PriceRule, rows: Rows, items: Items, flow: Flow
) -> GeneralLabeller:
    """Return a labeller that sends these distinct rows as the flow does, and others by the rule."""
    if not len(rows):
        return GeneralLabeller.from_rule(rule)
    best, least, gap = rule.rank(items)
    is_tied = gap <= TIE * (np.abs(least) + np.abs(least).mean())
    whole = Flow.of(flow.item, flow.cluster, np.rint(flow.amount).astype(np.int64))
    located = RowGroups(np.where(is_tied, NONE, best), rows.key)
    return GeneralLabeller(rule, rule.prices, build_overrides(engine, rule, located, whole))


def _fit_sampler(sample: _BorderSample, prices: Array, size: int, exponent: float) -> BorderSampler:
    assignment, copies, chance = sample
    ranking, clusters = assignment.evaluate_dual(prices).ranking, len(prices)
    return BorderSampler.fit(
        ranking, assignment.size_in_rows, copies, 1 / chance, clusters, size, exponent
    )


@dataclass(frozen=True, eq=False)
class _Rounds:
    """This does the driver's work between two passes.

    `cost` is about that of all rows, or less if charges swamp it.
    """

    instance: Instance
    placement: Placement
    cost: float

    def read_pass(self, rule: PriceRule, found: Summary, width: int) -> _BorderRows:
        """Unpack what a pass found. Raise an error if it met rows that no cluster may take."""
        instance = self.instance
        if (lost := found.get("out_of_reach")) is not None:
            items, count = rule.build_items(Rows.unpack(lost.sample, width)), lost.sums.sum()
            is_proven = self.placement.is_certain(instance)
            raise infeasibility.make_out_of_reach_error(
                instance, items, rule.cost_model, is_proven, count
            )
        sizes, granularities = (
            found["others"].totals.reshape(rule.prices.shape),
            instance.resources.granularities,
        )
        steps = np.where(np.array(granularities) > 0, granularities, np.nan)
        sizes = np.where(np.isnan(steps), sizes, np.rint(sizes / steps) * steps)
        drawn = found["border"]
        rows, chance = Rows.unpack(drawn.sample[:, :-1], width), drawn.sample[:, -1]
        return _BorderRows(
            rows, rule.build_items(rows).with_counts(drawn.sums[:, 0]), chance, sizes
        )

    def take_step(self, rule: PriceRule, border: _BorderRows, is_last: bool) -> _Step:
        """Improve the prices, and label the drawn rows if that is good enough or `is_last`."""
        if not len(border.items):
            return self._step_without_rows(rule, border, is_last)
        room = self._capacities.round_inward().subtract(border.other_sizes)
        own = AssignmentProblem(border.items, rule.cost_model, room)
        best = own.evaluate_dual(rule.prices).ranking.best
        step, moving = self._improve_prices(rule, border, best)
        log.debug("%d rows at the borders; %.0f must move", len(border.items), moving)
        needs_many = moving > FEW_MOVING * border.items.count.sum() and border.unseen.any()
        if not is_last and (step.has_failed or needs_many):
            return step
        return self._label_drawn_rows(own, border, best, step, is_last)

    def _step_without_rows(self, rule: PriceRule, border: _BorderRows, is_last: bool) -> _Step:
        """Handle a pass in which no row had a choice, or whose sample was too thin to find one."""
        if self._capacities.round_inward().hold(border.other_sizes):
            return _Step(None, rule.prices * 0, Flow.from_labels(border.items, border.items.pinned))
        if is_last:
            raise infeasibility.make_limits_error(
                self.instance, self._capacities, border.other_sizes, False
            )
        return _Step(None, rule.prices, has_failed=True)

    def _improve_prices(
        self, rule: PriceRule, border: _BorderRows, best: Array
    ) -> tuple[_Step, float]:
        """Solve the weighted sample. Return its prices, and how many rows they would move."""
        capacities, items = self._capacities.round_inward(), border.items
        represented = items.with_counts(border.unseen).compute_sizes(best, capacities.shape)
        room = capacities.subtract(border.other_sizes - represented)
        assignment = AssignmentProblem(
            items.with_counts(items.count / border.chance), rule.cost_model, room
        )
        weighted = relax(assignment, rule.prices, PRICE_SHARE * self._gap, roughly=True)
        prices = rule.prices if weighted.shortfall else capacities.clip_prices(weighted.prices)
        sample, flow = _BorderSample(assignment, items.count, border.chance), weighted.flow
        moving = float(flow.amount @ (flow.cluster != best[flow.item]))
        return _Step(sample, prices, has_failed=weighted.shortfall > 0), moving

    def _label_drawn_rows(
        self, own: AssignmentProblem, border: _BorderRows, best: Array, step: _Step, is_last: bool
    ) -> _Step:
        """Try to keep the limits by moving only the drawn rows."""
        instance, unseen = self.instance, border.unseen
        now = own.evaluate_dual(step.prices) if unseen.any() else None
        own_cost = np.inf if now is None else own.compute_tolerance_base(now.cost)
        tolerance = max(OWN_SHARE * self._gap * self.cost / (own_cost or 1.0), FINE)
        relaxed = relax(own, step.prices, tolerance)
        if not is_last and now is not None and self._is_wasteful(relaxed, now, best, unseen):
            return step
        relaxed = solve_last_relaxation(relaxed, instance.solver)
        whole = round_relaxation(relaxed, instance.effort, instance.rng)
        if whole.fits:
            return step._replace(flow=whole.flow)
        if is_last:
            sizes = border.other_sizes + own.compute_sizes(whole.flow)
            raise infeasibility.make_limits_error(instance, self._capacities, sizes, proven=False)
        return step._replace(has_failed=True)

    def _is_wasteful(
        self, relaxed: Relaxation, now: DualSolution, best: Array, unseen: Array
    ) -> bool:
        """Return whether the gap would be large, in the drawn rows or in those they stand for."""
        if relaxed.shortfall:
            return True
        left = np.flatnonzero(now.ranking.best != best)
        staying = relaxed.assignment.compute_priced_arc_costs(left, best[left], now.prices)
        gap = relaxed.cost - now.bound + (staying - now.ranking.least[left]) @ unseen[left]
        log.debug("the gap may be %.2g", gap / (self.cost or 1.0))
        return bool(gap > self._gap * self.cost)

    @property
    def _capacities(self) -> Capacities:
        return self.instance.build_capacities(self.placement.bounds)

    @property
    def _gap(self) -> float:
        gap = self.instance.effort.streamed_gap
        return min(gap, GAP_FOR_MOVES) if self.instance.problem.move_cost else gap
