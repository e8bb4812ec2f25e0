"""Exact labels of a plan, for more rows than the driver holds.

Each pass labels the rows by prices, and returns a sample that is dense at the borders, with the
exact sizes of all other rows. Weighted by its chances, the sample gives far better prices. Once its
own rows are enough to mend the sizes at next to no loss, the driver labels those, and all others
keep the price rule.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from capclust._coreset.build import Survey
from capclust._engine.base import Engine
from capclust._engine.tally import Summary
from capclust._labelling.bands import Located
from capclust._labelling.ties import moves_for
from capclust._plans.passes import BorderPass, PlanRule, PriceRule
from capclust._problem.border import Border
from capclust._problem.items import NONE, Items
from capclust._problem.resources import DRIVER_VALUES
from capclust._problem.rows import Rows
from capclust._solve.packing.shares import Shares
from capclust._solve.plans import refusals
from capclust._solve.plans.brief import Brief
from capclust._solve.plans.relaxation import FINE, Relaxed, relax
from capclust._solve.plans.rounding import made_whole
from capclust._solve.plans.solver import Placed, strictly
from capclust._solve.plans.task import Flow, Reading, Task
from capclust._support.arrays import Array
from capclust._support.progress import log
from capclust._support.threads import aside

# A pass returns about so many rows for each point that a coreset would have, or for each limit.
PER_POINT, PER_LIMIT = 6, 100
# Passes end when the gap is estimated within the budget's. A row that moves needlessly is worse
# than its cost says, so with a `move_cost` the gap is at most this.
GAP_FOR_MOVES = 1e-6
# The weighted sample and the driver's own rows are solved to these shares of the gap.
PRICE_SHARE, OWN_SHARE = 1 / 100, 1 / 5
# That of the `Border` in the first pass, and in later ones.
STEEPNESS = 1.0, 1.4
# The driver's rows are tried once the sizes need no more than this share of them to move.
FEW_MOVING = 1 / 8
# So many passes may fail to fit the limits, each with twice the rows of the last. A small
# sample may have missed the only rows that link two clusters, so the doubling starts from ENOUGH.
MOST_FAILURES, ENOUGH = 2, 10_000
# Where two clusters are as near as this share of the cost, rounding might choose between them.
TIE = 1e-9


class Finished(NamedTuple):
    """`placed` has the final prices."""

    placed: Placed
    rule: PlanRule


class _Sample(NamedTuple):
    """Distinct rows, each as often in the input as its `copies`, and drawn with this `chance`."""

    task: Task
    copies: Array
    chance: Array


class _Labelled(NamedTuple):
    rows: Rows
    items: Items
    flow: Flow


def exact_labels(
    engine: Engine, survey: Survey, size: int, brief: Brief, placed: Placed
) -> Finished:
    """The brief's items are the survey's pilot. `size` is that of a coreset."""
    with engine.progress.stage("prices"):
        start = aside(partial(strictly, brief, placed, roughly=True))
    tariff, prices, codes = start.task.tariff, start.prices, brief.resources.codes
    if brief.options.approximate:
        return Finished(placed._replace(prices=prices), PlanRule(PriceRule(tariff, prices, codes)))

    rounds = _Rounds(brief, placed, start.task.scale_of(start.cost))
    sample, failures = _Sample(start.task, survey.copies, survey.chance), 0
    wanted = max(min(PER_POINT * size, DRIVER_VALUES // engine.width), PER_LIMIT * prices.size)
    last = 3 + math.ceil(math.log10(survey.totals.rows))
    for salt in range(1, last + 1):
        rule = PriceRule(tariff, prices, codes)
        drawn = max(wanted, ENOUGH) << failures if failures else wanted
        border = aside(partial(_border, sample, prices, drawn, STEEPNESS[salt > 1]))
        work = BorderPass(rule, border, survey.measure, brief.resources, salt)
        found, is_last = engine.scan("exchange", work), salt == last or failures == MOST_FAILURES
        with engine.progress.stage("prices"):
            step = aside(partial(rounds.step, rule, found, engine.width, is_last))
        if step.labelled is not None:
            return Finished(
                placed._replace(prices=step.prices), rule_for(engine, rule, *step.labelled)
            )
        sample, prices, failures = step.sample or sample, step.prices, failures + step.has_failed
    raise AssertionError("The last pass settles, or raises.")


def rule_for(engine: Engine, rule: PriceRule, rows: Rows, items: Items, flow: Flow) -> PlanRule:
    """The labeller that sends these distinct rows as the flow does, and others by the prices."""
    if not len(rows):
        return PlanRule(rule)
    best, least, gap = rule.ranking(items)
    is_tied = gap <= TIE * (np.abs(least) + np.abs(least).mean())
    shares = Shares.of(flow.item, flow.cluster, np.rint(flow.amount))
    located = Located(np.where(is_tied, NONE, best), rows.key)
    return PlanRule(rule, moves_for(engine, rule, located, shares))


def _border(sample: _Sample, prices: Array, size: int, steepness: float) -> Border:
    task, copies, chance = sample
    return Border.fitted(
        task.read(prices).ranking, task.bulk, copies, 1 / chance, len(prices), size, steepness
    )


class _Step(NamedTuple):
    sample: _Sample | None
    prices: Array
    labelled: _Labelled | None = None
    has_failed: bool = False


@dataclass(frozen=True, eq=False)
class _Rounds:
    """`cost` is about that of all rows, or less if charges swamp it."""

    brief: Brief
    placed: Placed
    cost: float

    def step(self, rule: PriceRule, found: Summary, width: int, is_last: bool) -> _Step:
        """All that the driver does between two passes."""
        brief = self.brief
        if (lost := found.get("stranded")) is not None:
            items, count = rule.items(Rows.unpack(lost.sample, width)), lost.sums.sum()
            raise refusals.stranded(brief, items, rule.tariff, self.placed.is_certain(brief), count)
        asked = brief.quotas(self.placed.placing.asked(self.placed.spots))
        quotas, drawn = asked.inward(), found["border"]
        others, grains = (
            found["others"].totals.reshape(quotas.shape),
            np.array(brief.resources.grains),
        )
        others = np.where(grains > 0, np.rint(others / (grains + (grains == 0))) * grains, others)
        rows, copies, chance = (
            Rows.unpack(drawn.sample[:, :-1], width),
            drawn.sums[:, 0],
            drawn.sample[:, -1],
        )
        items = rule.items(rows).counted(copies)
        if not len(items):  # no row has a choice, or the sample was too thin to find one
            if not quotas.hold(others):
                if not is_last:
                    return _Step(None, rule.prices, has_failed=True)
                raise refusals.out_of_limits(brief, asked, others, proven=False)
            return _Step(
                None, rule.prices * 0, _Labelled(rows, items, Flow.whole(items, items.pinned))
            )

        own = Task(items, rule.tariff, quotas.less(others))
        best, unseen = own.read(rule.prices).ranking.best, copies / chance - copies
        room = quotas.less(others - items.counted(unseen).sizes(best, quotas.shape))
        weighted = relax(
            Task(items.counted(copies / chance), rule.tariff, room),
            rule.prices,
            PRICE_SHARE * self._gap,
            roughly=True,
        )
        prices = rule.prices if weighted.shortfall else quotas.admissible(weighted.prices)
        step = _Step(_Sample(weighted.task, copies, chance), prices, None, weighted.shortfall > 0)
        moving = weighted.flow.amount @ (weighted.flow.cluster != best[weighted.flow.item])
        log.debug("%d rows at the borders; %.0f must move", len(items), moving)
        if not is_last and (
            step.has_failed or (moving > FEW_MOVING * copies.sum() and unseen.any())
        ):
            return step

        now = own.read(prices) if unseen.any() else None
        own_cost = np.inf if now is None else own.scale_of(now.cost)
        relaxed = relax(
            own, prices, max(OWN_SHARE * self._gap * self.cost / (own_cost or 1.0), FINE)
        )
        if not is_last and now is not None and self._is_wasteful(relaxed, now, best, unseen):
            return step
        whole = made_whole(relaxed, brief.budget, brief.rng)
        if whole.fits:
            return step._replace(labelled=_Labelled(rows, items, whole.flow))
        if is_last:
            raise refusals.out_of_limits(brief, asked, others + own.sizes(whole.flow), proven=False)
        return step._replace(has_failed=True)

    def _is_wasteful(self, relaxed: Relaxed, now: Reading, best: Array, unseen: Array) -> bool:
        """Whether the gap would be large: in the driver's rows, or in those that they stand for."""
        if relaxed.shortfall:
            return True
        left = np.flatnonzero(now.ranking.best != best)
        staying = relaxed.task.priced(left, now.prices)[np.arange(len(left)), best[left]]
        gap = relaxed.cost - now.bound + (staying - now.ranking.least[left]) @ unseen[left]
        log.debug("the gap may be %.2g", gap / (self.cost or 1.0))
        return bool(gap > self._gap * self.cost)

    @property
    def _gap(self) -> float:
        gap = self.brief.budget.gap
        return min(gap, GAP_FOR_MOVES) if self.brief.conditions.move_cost else gap
