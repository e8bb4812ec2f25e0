"""This module solves the general assignment with rows that may be split, and finds its prices.

Often it is a flow (`flows.py`). With several demands it is not, and is far too large to be
solved at once. But at good prices only rows near a border are in doubt. So each step draws
those, with a few others that stand for the rest, and solves a small program for the change that the
true sizes need. Prices move towards its own as far as that raises the dual bound on all rows,
within a trust region. The sample closes in on the border until it is exact.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from capclust._problem.blocks import Block, split_into_blocks
from capclust._solve.flow import Flow
from capclust._solve.general.assignment import AssignmentProblem, DualSolution
from capclust._solve.general.box_step import BoxStep, solve_box_step, suits_interior_point
from capclust._solve.general.flows import is_flow, solve_as_flow
from capclust._solve.general.moves import CandidateMoves, MoveSampler, SampledMoves
from capclust._support.arrays import Array
from capclust._support.threads import map_in_threads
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
MISSES_BEFORE_FARKAS = 3
# A flow counts for this many steps in the budget of a search.
FLOW_STEPS = 4
# Amounts that differ by this share are equal.
ROUNDING = 1e-9
# The interior-point method affords more items for each limit, and takes hardly longer for a box
# that begins so many times as wide. Its solutions are exact only to the last figure.
LARGE_DRAWN_PER_LIMIT, LARGE_FIRST_RADIUS, LARGE_TOLERANCE = 16, 16, 1e-6
# It may leave a gap of this share of the tolerance, or of this share of what the last step gained.
TOLERANCE_SHARE, GAIN_SHARE = 1 / 4, 1 / 10


@dataclass(frozen=True, eq=False)
class Relaxation:
    """`dual` is at the best prices found.

    If the limits are missed, by `shortfall` usual rows, it may be `proven` that they must be. That
    is infinite if some rows have no cluster that they may join. Otherwise `cost` is optimal to
    the share `tolerance`. A flow leaves that at its default, however roughly it was solved.
    """

    assignment: AssignmentProblem
    flow: Flow
    dual: DualSolution
    cost: float
    shortfall: float = 0.0
    proven: bool = False
    steps: int = 0
    tolerance: float = FINE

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

    Moves to the labels of prices `tried` before are offered too. Each item is drawn with at least
    the chance `least_chance`. `nulls` counts the steps in a row that gained nothing.
    """

    size: int
    radius: float
    least_chance: Array
    width: int = WIDTH
    tried: list[Array] = field(default_factory=list)
    nulls: int = 0

    @classmethod
    def begin_at(cls, assignment: AssignmentProblem, now: DualSolution) -> "_TrustRegion":
        per_limit, radius = DRAWN_PER_LIMIT, _estimate_margin(assignment, now)
        if suits_interior_point(assignment.capacities):
            per_limit, radius = LARGE_DRAWN_PER_LIMIT, LARGE_FIRST_RADIUS * radius
        cheap = min(len(assignment.items) // READ_PER_DRAWN, MANY_DRAWN)
        size = max(LEAST_DRAWN, per_limit * len(assignment.capacities.limited), cheap)
        return cls(size, radius, np.zeros(len(assignment.items)))

    def draw_moves(
        self, assignment: AssignmentProblem, now: DualSolution, salt: int
    ) -> SampledMoves:
        sampler = MoveSampler(
            assignment, now, self.size, self.width, self.radius, self.least_chance, salt
        )
        return sampler.draw(self.tried)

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
    may_flow = is_flow(assignment.items, assignment.capacities.resources)
    if may_flow and (found := solve_as_flow(assignment, prices, tolerance, roughly, earlier)):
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
    gap, scale = now.cost - now.bound, assignment.compute_tolerance_base(now.cost)
    if capacities.hold(now.sizes) and gap <= tolerance * scale:
        return found
    found = replace(found, shortfall=float(capacities.measure_violation_in_rows(now.sizes).sum()))
    if suits_interior_point(capacities):
        tolerance = max(tolerance, LARGE_TOLERANCE)
    box = _TrustRegion.begin_at(assignment, now)
    method = _BoxStepMethod(
        assignment, tolerance, roughly, box, MOST_GROWTH * box.radius, now, found
    )
    for turn in range(MOST_STEPS):
        check_interrupt()
        if method.take_step(turn):
            break
    return replace(method.found, steps=turn + 1, tolerance=tolerance)


@dataclass(eq=False)
class _BoxStepMethod:
    """This holds the state of the boxstep method.

    Attributes:
        widest: The radius at which to give up on the limits.
        now: The best prices so far, which are the middle of the box.
        found: The best flow so far.
        misses: The steps in a row that have missed the limits.
        gain: What the last step added to the dual bound.
        is_near: Whether the prices are so good that the drawn items' own rows may be enough.
    """

    assignment: AssignmentProblem
    tolerance: float
    roughly: bool
    box: _TrustRegion
    widest: float
    now: DualSolution
    found: Relaxation
    misses: int = 0
    gain: float = 0.0
    is_near: bool = False

    def take_step(self, turn: int) -> bool:
        """Solve one program, and return whether the method has ended."""
        assignment, box, now = self.assignment, self.box, self.now
        moves, is_complete = box.draw_moves(assignment, now, turn)
        if was_near := self.is_near:
            moves = moves._replace(most=assignment.items.count[moves.item])
        gap = TOLERANCE_SHARE * self.tolerance * assignment.compute_tolerance_base(now.cost)
        gap = gap if is_complete else max(gap, GAIN_SHARE * self.gain)
        if (step := solve_box_step(assignment, now, moves, box.radius, gap, self.roughly)) is None:
            box.radius /= GROWTH
            return False
        after = assignment.evaluate_dual(step.prices)
        best, share = _search_line(assignment, now, after)
        if self._record(step, moves, best, is_complete):
            return True

        regrets = _compute_regret_chances(assignment, now, after, box.size // 2)
        box.least_chance = np.maximum(FADING * box.least_chance, regrets)
        self.now, self.gain = best, best.bound - now.bound
        if was_near:
            box.size += box.size // 2
            return False
        is_good = self.gain >= GOOD_STEP * (step.predicted_bound - now.bound)
        # Among many limits the sample's noise inflates every promise, so any full step will do.
        is_trusted = (
            is_good or is_complete or (share == 1 and suits_interior_point(assignment.capacities))
        )
        box.resize(
            must_grow=bool(step.shortfall) and is_trusted,
            share=share,
            length=np.abs((step.prices - now.prices) * assignment.capacities.resources.units).max(),
            is_slow=turn >= PATIENCE and not is_good,
        )
        box.tried = [after.ranking.best, *box.tried][:REMEMBERED]
        return False

    def _record(
        self, step: BoxStep, moves: CandidateMoves, best: DualSolution, is_complete: bool
    ) -> bool:
        """Keep the step's flow if it is of use, and return whether no further step could help."""
        assignment, now = self.assignment, self.now
        flow, is_within_supply = _apply_moves(assignment, now, moves, step.amount)
        cost = _compute_cost_after(assignment, now, moves, step.amount)
        noise = ROUNDING**1.5 * float(np.abs(now.sizes * best.prices).sum())
        allowed = self.tolerance * assignment.compute_tolerance_base(cost) + noise
        is_close = not step.shortfall and abs(cost - best.bound) <= allowed
        self.is_near = is_close and not self.is_near
        self.misses = self.misses + 1 if step.shortfall else 0
        if step.shortfall:
            change = assignment.capacities.clip_prices(step.prices - now.prices)
            proven = self.misses >= MISSES_BEFORE_FARKAS and _proves_infeasible(assignment, change)
            if self.found.shortfall:
                self.found = Relaxation(assignment, flow, best, cost, step.shortfall, proven)
            return proven or self.box.radius > self.widest
        if is_within_supply or self.roughly:
            self.found = Relaxation(assignment, flow, best, cost)
            return is_complete or is_close
        return False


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


def _apply_moves(
    assignment: AssignmentProblem, now: DualSolution, moves: CandidateMoves, amount: Array
) -> tuple[Flow, bool]:
    """Return the flow after these moves, as far as the items have the rows; and whether they all
    do.
    """
    count, best = assignment.items.count, now.ranking.best
    leaving = np.bincount(moves.item, amount, len(count))
    is_within_supply = bool((leaving <= count * (1 + 1e-6)).all())
    amount = amount * (count / np.maximum(leaving, count))[moves.item]
    amount *= amount > ROUNDING * count[moves.item]
    staying = count - np.bincount(moves.item, amount, len(count))
    staying *= staying > ROUNDING * count
    item, cluster = np.append(np.arange(len(count)), moves.item), np.append(best, moves.target)
    return Flow.of(item, cluster, np.append(staying, amount)), is_within_supply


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

    items, model = assignment.items, assignment.cost_model

    def find_least_charges(block: Block) -> Array:
        some = items[block.rows]
        is_allowed = model.compute_table(some) < np.inf
        return some.compute_payments(prices).min(axis=1, where=is_allowed, initial=np.inf)

    blocks = list(split_into_blocks(items, model, []))
    paid = np.concatenate(list(map_in_threads(find_least_charges, blocks))) * items.count
    size = np.abs(paid).sum() + np.abs(prices).max(axis=0) @ assignment.capacities.resources.totals
    return bool(paid.sum() - assignment.capacities.compute_dual_term(prices) > ROUNDING * size)
