"""The best assignment of a plan when rows may be split, and its prices.

With several resources this is no flow, and far too large for the simplex method. But at good prices
only rows near a border are in doubt. So each step draws those, with a few others that stand for the
rest, and solves a small programme for the change that the true sizes need. Its prices are kept if
they raise the dual bound on all rows. The sample closes in on the border until it is exact.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from capclust._problem.border import Border
from capclust._solve.plans.programmes import Moves, boxed_step
from capclust._solve.plans.task import Flow, Reading, Task
from capclust._support.arrays import Array
from capclust._support.hashing import mix, uniform
from capclust._support.watch import checkpoint

# Tolerances, as shares of the cost: nothing that a user could see, and enough to move centres by.
FINE, ROUGH = 1e-9, 2e-4
# A step draws so many items for each limit, and at least LEAST_DRAWN, with up to WIDTH moves each.
DRAWN_PER_LIMIT, LEAST_DRAWN, WIDTH = 8, 600, 3
# The box grows by this factor while it binds, up to MOST_GROWTH times in all.
GROWTH, MOST_GROWTH, MOST_STEPS = 4, 1e14, 120
# After so many steps in a row that miss the limits, we look for a proof that they cannot hold.
SUSPICIOUS = 3
# Amounts that differ by this share are equal.
ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Relaxed:
    """`reading` is at the best prices found.

    If the limits are missed, by `shortfall` usual rows, it may be `proven` that they must be. That
    is infinite if some rows have no cluster that they may join.
    """

    task: Task
    flow: Flow
    reading: Reading
    cost: float
    shortfall: float = 0.0
    proven: bool = False

    @property
    def prices(self) -> Array:
        """Prices to go on from. Those of an infeasible problem have run away."""
        return self.reading.prices * (not self.shortfall)

    @property
    def stranded(self) -> Array:
        return np.flatnonzero(np.isinf(self.reading.ranking.least))


class _Drawn(NamedTuple):
    """`complete` says that no move is missing which prices in the box could make worthwhile."""

    moves: Moves
    complete: bool


def relax(task: Task, prices: Array, tolerance: float = FINE) -> Relaxed:
    """Above FINE, the flow may keep the limits only about as well as it is optimal."""
    items, quotas = task.items, task.quotas
    with np.errstate(invalid="ignore"):
        now = task.read(quotas.admissible(prices))
    found = Relaxed(task, Flow.whole(items, now.ranking.best), now, now.cost)
    if len(found.stranded):
        return Relaxed(task, found.flow, now, np.inf, np.inf, proven=True)
    if quotas.hold(now.sizes) and now.cost - now.bound <= tolerance * now.cost:
        return found
    found = Relaxed(task, found.flow, now, now.cost, _shortfall(task, now.sizes))

    limits = int(((quotas.low > 0) | (quotas.high < np.inf)).sum())
    size, width = max(LEAST_DRAWN, DRAWN_PER_LIMIT * limits), WIDTH
    radius = first_radius = _usual_margin(task, now)
    misses = 0
    for turn in range(MOST_STEPS):
        checkpoint()
        moves, complete = _drawn(task, now, size, width, radius, turn)
        if (step := boxed_step(task, now, moves, radius)) is None:
            radius /= GROWTH
            continue
        after = task.read(step.prices)
        has_risen = after.bound > now.bound
        best = after if has_risen else now
        flow, is_real = _moved(task, now, moves, step.amount)
        cost = _cost_after(task, now, moves, step.amount)
        if step.shortfall:
            misses += 1
            change = quotas.admissible(step.prices - now.prices)
            proven = misses >= SUSPICIOUS and _proves_infeasible(task, change)
            if found.shortfall:
                found = Relaxed(task, flow, best, cost, step.shortfall, proven)
            if proven or radius > MOST_GROWTH * first_radius:
                break
        else:
            misses = 0
            if is_real or tolerance > FINE:
                found = Relaxed(task, flow, best, cost)
                noise = ROUNDING**1.5 * float(np.abs(now.sizes * best.prices).sum())
                if complete or abs(cost - best.bound) <= tolerance * cost + noise:
                    break
        if step.shortfall and (has_risen or complete):
            radius *= GROWTH
        elif not has_risen:
            radius, size, width = radius / 2, 2 * size, width + 1
        else:
            size += size // GROWTH
        now = best
    return found


def _shortfall(task: Task, sizes: Array) -> float:
    return float((task.quotas.violation(sizes) / task.quotas.resources.units).sum())


def _usual_margin(task: Task, now: Reading) -> float:
    gap, bulk = now.ranking.gap, task.bulk
    margins = gap[movable := (gap > 0) & (gap < np.inf) & (bulk > 0)] / bulk[movable]
    usual = np.median(margins) if len(margins) else now.cost / task.items.count.sum()
    return float(usual) or 1.0


def _drawn(task: Task, now: Reading, size: int, width: int, radius: float, salt: int) -> _Drawn:
    ranking, count, bulk, clusters = now.ranking, task.items.count, task.bulk, task.tariff.k + 1
    reach = 2 * radius * bulk
    in_box = (ranking.gap <= reach) & (bulk > 0)
    ranking = ranking._replace(gap=np.where(in_box, ranking.gap, np.inf))
    chance = Border.fitted(ranking, bulk, count, 1.0, clusters, size).chance(ranking, bulk, count)
    if in_box.sum() <= size:
        chance = in_box.astype(float)
    index = np.flatnonzero(uniform(mix(np.arange(len(count)), salt)) < chance)

    reduced = task.priced(index, now.prices) - ranking.least[index, None]
    reduced[np.arange(len(index)), ranking.best[index]] = np.inf
    wanted = reduced <= reach[index, None]
    complete = bool((chance[in_box] == 1).all())
    if wanted.sum() > size * width and width < clusters:
        nearest = np.zeros_like(wanted)
        np.put_along_axis(nearest, np.argpartition(reduced, width, axis=1)[:, :width], True, 1)
        wanted, complete = wanted & nearest, False
    row, target = np.nonzero(wanted)
    item = index[row]
    return _Drawn(Moves(item, target, reduced[row, target], count[item] / chance[item]), complete)


def _moved(task: Task, now: Reading, moves: Moves, amount: Array) -> tuple[Flow, bool]:
    """The flow after these moves, as far as the items have the rows; and whether they all do."""
    count, best = task.items.count, now.ranking.best
    leaving = np.bincount(moves.item, amount, len(count))
    is_real = bool((leaving <= count * (1 + 1e-6)).all())
    amount = amount * (count / np.maximum(leaving, count))[moves.item]
    amount *= amount > ROUNDING * count[moves.item]
    staying = count - np.bincount(moves.item, amount, len(count))
    staying *= staying > ROUNDING * count
    item, cluster = np.append(np.arange(len(count)), moves.item), np.append(best, moves.target)
    return Flow.of(item, cluster, np.append(staying, amount)), is_real


def _cost_after(task: Task, now: Reading, moves: Moves, amount: Array) -> float:
    item, target, amount = moves.item[amount > 0], moves.target[amount > 0], amount[amount > 0]
    if not len(item):
        return now.cost
    there = task.cost(Flow(item, target, amount))
    return max(now.cost + there - task.cost(Flow(item, now.ranking.best[item], amount)), 0.0)


def _proves_infeasible(task: Task, prices: Array) -> bool:
    """Farkas' lemma: at these prices the rows must pay more than the limits can be worth."""

    def least(rows: slice) -> Array:
        charges = task.items[rows].charges(prices)
        return charges.min(axis=1, where=task.costs(rows) < np.inf, initial=np.inf)

    paid = np.concatenate(task.blockwise(least)) * task.items.count
    size = np.abs(paid).sum() + np.abs(prices).max(axis=0) @ task.quotas.resources.totals
    return bool(paid.sum() - task.quotas.worth(prices) > ROUNDING * size)
