"""This module solves the general assignment with rows that may be split, and finds its prices.

With one resource it is a flow (`one_resource.py`). With several it is not, and is far too large for
the simplex method. But at good prices only rows near a border are in doubt. So each step draws
those, with a few others that stand for the rest, and solves a small program for the change that the
true sizes need. Prices move towards its own as far as that raises the dual bound on all rows,
within a trust region. The sample closes in on the border until it is exact.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from capclust._problem.border import BorderSampler
from capclust._solve.flow import Flow
from capclust._solve.general.assignment import AssignmentProblem, DualSolution
from capclust._solve.general.one_resource import solve_as_flow
from capclust._solve.general.programs import CandidateMoves, solve_box_step
from capclust._support.arrays import Array
from capclust._support.hashing import mix, to_uniform
from capclust._support.watch import check_interrupt

# Tolerances, as shares of the cost: nothing that a user could see, and enough to move centres by.
FINE, ROUGH = 1e-9, 2e-4
# A step draws so many items for each limit, and at least LEAST_DRAWN, with up to WIDTH moves each.
DRAWN_PER_LIMIT, LEAST_DRAWN, WIDTH = 8, 600, 3
# Solving for one item takes about as long as reading so many, so up to MANY_DRAWN come cheap.
READ_PER_DRAWN, MANY_DRAWN = 25, 6000
# The box grows by this factor while it binds and a step keeps this share of its promise.
GROWTH, GOOD_STEP, MOST_GROWTH, MOST_STEPS = 4, 0.5, 1e14, 300
# A step is shortened to a third up to so many times. The moves that it lacked are offered to so
# many later steps.
BACKTRACKS, REMEMBERED = 5, 6
# After so many steps in a row that gain nothing, the box shrinks and the sample grows.
NULL_STEPS = 3
# The extra chance of an item that a step would move falls by this factor with each later one.
FADING = 0.7
# From this many steps on, the sample grows with each.
PATIENCE = 12
# After so many steps in a row that miss the limits, we look for a proof that they cannot hold.
SUSPICIOUS = 3
# A flow counts for this many steps in the budget of a search.
FLOW_STEPS = 4
# Amounts that differ by this share are equal.
ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Relaxation:
    """`dual` is at the best prices found.

    If the limits are missed, by `shortfall` usual rows, it may be `proven` that they must be. That
    is infinite if some rows have no cluster that they may join.
    """

    assignment: AssignmentProblem
    flow: Flow
    dual: DualSolution
    cost: float
    shortfall: float = 0.0
    proven: bool = False
    steps: int = 0

    @property
    def prices(self) -> Array:
        """Prices to go on from. Those of an infeasible problem have run away."""
        return self.dual.prices * (not self.shortfall)

    @property
    def out_of_reach(self) -> Array:
        return np.flatnonzero(np.isinf(self.dual.ranking.least))


@dataclass(eq=False)
class _TrustRegion:
    """The trust region: `size` items with `width` moves each, for prices within `radius`.

    Moves for prices `tried` before are offered too. Each item is drawn with at least the chance
    `least_chance`. `nulls` counts the steps in a row that gained nothing.
    """

    size: int
    radius: float
    least_chance: Array
    width: int = WIDTH
    tried: list[Array] = field(default_factory=list)
    nulls: int = 0

    @classmethod
    def begin_at(cls, assignment: AssignmentProblem, now: DualSolution) -> "_TrustRegion":
        limits = int(
            ((assignment.capacities.low > 0) | (assignment.capacities.high < np.inf)).sum()
        )
        cheap = min(len(assignment.items) // READ_PER_DRAWN, MANY_DRAWN)
        size = max(LEAST_DRAWN, DRAWN_PER_LIMIT * limits, cheap)
        return cls(size, _estimate_margin(assignment, now), np.zeros(len(assignment.items)))

    def resize(self, must_grow: bool, share: float, length: float, is_slow: bool) -> None:
        """Adapt the region after a step of this `length`, of which this `share` was taken."""
        if must_grow:
            self.radius *= GROWTH
        elif 0 < share < 1:
            self.radius = min(self.radius, length or self.radius) * max(2 * share, 1 / GROWTH)
        self.nulls = 0 if share else self.nulls + 1
        if self.nulls == NULL_STEPS:
            self.nulls, self.radius = 0, self.radius / GROWTH
            self.size, self.width = 2 * self.size, self.width + 1
        elif share and is_slow:
            self.size += self.size // GROWTH


class _SampledMoves(NamedTuple):
    """`complete` says that no move is missing which prices in the box could make worthwhile."""

    moves: CandidateMoves
    complete: bool


def relax(
    assignment: AssignmentProblem,
    prices: Array,
    tolerance: float = FINE,
    roughly: bool = False,
    earlier: Flow | None = None,
) -> Relaxation:
    """Solve the relaxation, starting from these prices.

    With `roughly`, only the prices need be good. `earlier` is a flow of these items that kept the
    limits at other centres. Its arcs spare a flow many rounds.
    """
    # Where a flow finds no solution, the programs say by how much and why.
    is_flow = assignment.capacities.shape[1] == 1
    if is_flow and (found := solve_as_flow(assignment, prices, tolerance, roughly, earlier)):
        return Relaxation(assignment, *found, steps=FLOW_STEPS)
    return _relax_by_programs(assignment, prices, tolerance, roughly)


def _relax_by_programs(
    assignment: AssignmentProblem, prices: Array, tolerance: float, roughly: bool
) -> Relaxation:
    items, capacities = assignment.items, assignment.capacities
    with np.errstate(invalid="ignore"):
        now = assignment.evaluate_dual(capacities.clip_prices(prices))
    found = Relaxation(assignment, Flow.from_labels(items, now.ranking.best), now, now.cost)
    if len(found.out_of_reach):
        return Relaxation(assignment, found.flow, now, np.inf, np.inf, proven=True)
    if capacities.hold(
        now.sizes
    ) and now.cost - now.bound <= tolerance * assignment.compute_tolerance_base(now.cost):
        return found
    found = Relaxation(
        assignment,
        found.flow,
        now,
        now.cost,
        float(capacities.measure_violation_in_rows(now.sizes).sum()),
    )

    box = _TrustRegion.begin_at(assignment, now)
    widest, misses, is_near = MOST_GROWTH * box.radius, 0, False
    for turn in range(MOST_STEPS):
        check_interrupt()
        moves, complete = _sample_moves(assignment, now, box, turn)
        if is_near:  # so the items' own rows may be enough
            moves = moves._replace(most=items.count[moves.item])
        if (step := solve_box_step(assignment, now, moves, box.radius)) is None:
            box.radius /= GROWTH
            continue
        after = assignment.evaluate_dual(step.prices)
        best, share = _search_line(assignment, now, after)
        box.least_chance = np.maximum(
            FADING * box.least_chance,
            _compute_regret_chances(assignment, now, after, box.size // 2),
        )
        flow, is_real = _apply_moves(assignment, now, moves, step.amount)
        cost = _compute_cost_after(assignment, now, moves, step.amount)
        noise = ROUNDING**1.5 * float(np.abs(now.sizes * best.prices).sum())
        allowed = tolerance * assignment.compute_tolerance_base(cost) + noise
        is_close = not step.shortfall and abs(cost - best.bound) <= allowed
        was_near, is_near = is_near, is_close and not is_near
        misses = misses + 1 if step.shortfall else 0
        if step.shortfall:
            change = capacities.clip_prices(step.prices - now.prices)
            proven = misses >= SUSPICIOUS and _proves_infeasible(assignment, change)
            if found.shortfall:
                found = Relaxation(assignment, flow, best, cost, step.shortfall, proven)
            if proven or box.radius > widest:
                break
        elif is_real or roughly:
            found = Relaxation(assignment, flow, best, cost)
            if complete or is_close:
                break
        if was_near:
            now, box.size = best, box.size + box.size // 2
            continue

        is_good = best.bound - now.bound >= GOOD_STEP * (step.promise - now.bound)
        box.resize(
            must_grow=bool(step.shortfall) and (is_good or complete),
            share=share,
            length=np.abs((step.prices - now.prices) * capacities.resources.units).max(),
            is_slow=turn >= PATIENCE and not is_good,
        )
        now, box.tried = best, [step.prices, *box.tried][:REMEMBERED]
    return replace(found, steps=turn + 1)


def _compute_regret_chances(
    assignment: AssignmentProblem, now: DualSolution, after: DualSolution, size: int
) -> Array:
    """Return chances for about `size` items, by what they would lose at the new prices if they
    stayed.

    A few rows far from any border may be all that links two groups of clusters.
    """
    staying = now.ranking.least + assignment.items.compute_payment_in(
        after.prices - now.prices, now.ranking.best
    )
    regret = (
        (staying - after.ranking.least)
        * assignment.items.count
        * (after.ranking.best != now.ranking.best)
    )
    regret = regret.clip(0)
    return np.minimum(size * regret / (regret.sum() or 1.0), 1)


def _search_line(
    assignment: AssignmentProblem, now: DualSolution, after: DualSolution
) -> tuple[DualSolution, float]:
    """Return the first dual solution on the way back from `after` that beats `now`, and its share
    of it.
    """
    for backtrack in range(BACKTRACKS):
        share = 3.0**-backtrack
        dual = (
            assignment.evaluate_dual(now.prices + share * (after.prices - now.prices))
            if backtrack
            else after
        )
        if dual.bound > now.bound:
            return dual, share
    return now, 0.0


def _estimate_margin(assignment: AssignmentProblem, now: DualSolution) -> float:
    gap, size_in_rows = now.ranking.gap, assignment.size_in_rows
    margins = (
        gap[movable := (gap > 0) & (gap < np.inf) & (size_in_rows > 0)] / size_in_rows[movable]
    )
    usual = np.median(margins) if len(margins) else now.cost / assignment.items.count.sum()
    if assignment.cost_model.move_cost:  # it may dwarf the margins of the rows that must move
        own = assignment.get_arc_costs(Flow.from_labels(assignment.items, now.ranking.best))
        usual = min(usual, np.median(own) or usual)
    return float(usual) or 1.0


def _sample_moves(
    assignment: AssignmentProblem, now: DualSolution, box: _TrustRegion, salt: int
) -> _SampledMoves:
    size, width = box.size, box.width
    ranking, count, size_in_rows, clusters = (
        now.ranking,
        assignment.items.count,
        assignment.size_in_rows,
        assignment.cost_model.k + 1,
    )
    reach = 2 * box.radius * size_in_rows
    in_box = (ranking.gap <= reach) & (size_in_rows > 0)
    ranking = ranking._replace(gap=np.where(in_box, ranking.gap, np.inf))
    chance = BorderSampler.fit(ranking, size_in_rows, count, 1.0, clusters, size).compute_chance(
        ranking, size_in_rows, count
    )
    chance = np.maximum(chance, box.least_chance * in_box)
    if in_box.sum() <= size:
        chance = in_box.astype(float)
    index = np.flatnonzero(to_uniform(mix(np.arange(len(count)), salt)) < chance)

    reduced = assignment.compute_priced_costs(index, now.prices) - ranking.least[index, None]
    reduced[np.arange(len(index)), ranking.best[index]] = np.inf
    wanted = reduced <= reach[index, None]
    complete = bool((chance[in_box] == 1).all())
    if wanted.sum() > size * width and width < clusters:
        nearest = np.zeros_like(wanted)
        np.put_along_axis(nearest, np.argpartition(reduced, width, axis=1)[:, :width], True, 1)
        # A cluster that no row is offered would seem to need an ever lower price.
        entering = min(size // clusters + 1, len(index) - 1)
        margins = reduced * (chance / np.maximum(count * size_in_rows**2, 1e-300))[index, None]
        np.put_along_axis(nearest, np.argpartition(margins, entering, axis=0)[:entering], True, 0)
        # Where many clusters tie, as for rows that pay to move, the nearest few are all alike.
        draws = to_uniform(mix(np.arange(wanted.size), salt)).reshape(wanted.shape)
        nearest[np.arange(len(index)), (draws * wanted).argmax(axis=1)] = True
        for prices in box.tried:
            nearest[
                np.arange(len(index)), assignment.compute_priced_costs(index, prices).argmin(axis=1)
            ] = True
        wanted, complete = wanted & nearest, False
    row, target = np.nonzero(wanted)
    item = index[row]
    return _SampledMoves(
        CandidateMoves(item, target, reduced[row, target], count[item] / chance[item]), complete
    )


def _apply_moves(
    assignment: AssignmentProblem, now: DualSolution, moves: CandidateMoves, amount: Array
) -> tuple[Flow, bool]:
    """Return the flow after these moves, as far as the items have the rows; and whether they all
    do.
    """
    count, best = assignment.items.count, now.ranking.best
    leaving = np.bincount(moves.item, amount, len(count))
    is_real = bool((leaving <= count * (1 + 1e-6)).all())
    amount = amount * (count / np.maximum(leaving, count))[moves.item]
    amount *= amount > ROUNDING * count[moves.item]
    staying = count - np.bincount(moves.item, amount, len(count))
    staying *= staying > ROUNDING * count
    item, cluster = np.append(np.arange(len(count)), moves.item), np.append(best, moves.target)
    return Flow.of(item, cluster, np.append(staying, amount)), is_real


def _compute_cost_after(
    assignment: AssignmentProblem, now: DualSolution, moves: CandidateMoves, amount: Array
) -> float:
    item, target, amount = moves.item[amount > 0], moves.target[amount > 0], amount[amount > 0]
    if not len(item):
        return now.cost
    there = assignment.compute_cost(Flow(item, target, amount))
    return max(
        now.cost + there - assignment.compute_cost(Flow(item, now.ranking.best[item], amount)), 0.0
    )


def _proves_infeasible(assignment: AssignmentProblem, prices: Array) -> bool:
    """Apply Farkas' lemma: return whether the rows must pay more at these prices than the limits
    allow.
    """

    def find_least_charges(rows: slice) -> Array:
        charges = assignment.items[rows].compute_payments(prices)
        return charges.min(axis=1, where=assignment.get_costs(rows) < np.inf, initial=np.inf)

    paid = np.concatenate(assignment.map_blocks(find_least_charges)) * assignment.items.count
    size = np.abs(paid).sum() + np.abs(prices).max(axis=0) @ assignment.capacities.resources.totals
    return bool(paid.sum() - assignment.capacities.compute_dual_term(prices) > ROUNDING * size)
