"""`Limits` holds an interval of sizes for each cluster, for one resource."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from capclust._support.arrays import Array
from capclust._support.errors import InfeasibleError, InputError

# Sums of fractional demands carry rounding error: 0.1 + 0.2 must fit under 0.3.
ROUNDING = 1e-11
# With no limits given and unequal demands, sizes keep within this share of their mean if they can.
DEFAULT_TOLERANCE = 0.01


@dataclass(frozen=True)
class Totals:
    """What the limits need to know about the rows."""

    rows: int
    weight: float
    demand: float
    least_demand: float
    most_demand: float
    whole_demands: bool

    @classmethod
    def of(cls, weight: Array, demand: Array) -> "Totals":
        return cls(
            len(demand),
            float(weight.sum()),
            float(demand.sum()),
            float(demand.min()),
            float(demand.max()),
            bool((demand == np.rint(demand)).all()),
        )

    @classmethod
    def for_counted_rows(cls, rows: int) -> "Totals":
        return cls(rows, rows, rows, 1.0, 1.0, True)

    @property
    def equal_demands(self) -> bool:
        return self.least_demand == self.most_demand > 0

    @property
    def granularity(self) -> float:
        """A number of which every size is a multiple; 0 if none is known."""
        return self.most_demand if self.equal_demands else float(self.whole_demands)


@dataclass(frozen=True, eq=False)
class Limits:
    """The least and the greatest size of each cluster, (k,) each. No maximum is infinity."""

    low: Array
    high: Array

    @property
    def k(self) -> int:
        return len(self.low)

    @property
    def alike(self) -> bool:
        return bool((self.low == self.low[0]).all() and (self.high == self.high[0]).all())

    def share_out(self, total: float) -> Array:
        """Return sizes that add up to the total, each as far from its minimum to its maximum."""
        room = np.minimum(self.high, total) - self.low
        return self.low + room * ((total - self.low.sum()) / room.sum() if room.sum() else 0)

    def scale(self, factor: float) -> "Limits":
        return Limits(self.low * factor, self.high * factor if factor else self.high)

    def subtract(self, sizes: Array) -> "Limits":
        """Return what is left for further rows, once some have made these sizes."""
        return Limits(np.maximum(self.low - sizes, 0), np.maximum(self.high - sizes, 0))

    def shift_to_sample(self, sizes: Array, drawn: Array) -> "Limits":
        """Return limits that ask of a sample's sizes, `drawn`, the change that these ask of all
        `sizes`.
        """
        total, factor = drawn.sum(), drawn.sum() / sizes.sum()
        low = np.maximum(drawn + (self.low - sizes) * factor, 0)
        high = np.maximum(drawn + (self.high - sizes) * factor, 0)
        return Limits(low * min(1.0, total / (low.sum() or 1.0)), high).round_outward(1)

    def round_inward(self, granularity: float) -> "Limits":
        """Return the same limits, less the room that whole rows cannot use."""
        if not granularity:
            return self
        low = np.ceil(self.low / granularity * (1 - ROUNDING))
        return Limits(
            low * granularity, np.floor(self.high / granularity * (1 + ROUNDING)) * granularity
        )

    def round_outward(self, granularity: float) -> "Limits":
        if not granularity:
            return self
        low = np.floor(self.low / granularity * (1 + 1e-14))
        return Limits(
            low * granularity, np.ceil(self.high / granularity * (1 - 1e-14)) * granularity
        )

    def measure_violation(self, sizes: Array) -> Array:
        """Return how far each size lies outside its limits."""
        over = np.maximum(sizes - self.high, self.low - sizes)
        return np.where(over > ROUNDING * np.abs(sizes), over, 0.0)

    def hold(self, sizes: Array) -> bool:
        return not self.measure_violation(sizes).any()

    def clip_prices(self, prices: Array) -> Array:
        """Return the prices, with none above 0 for a cluster that has no maximum."""
        return np.where(np.isinf(self.high), np.minimum(prices, 0), prices)

    def compute_dual_bound(self, priced_cost: float, prices: Array) -> float:
        """Return the dual bound, given the sum over rows of their least cost + demand × price."""
        return priced_cost - float(np.where(prices > 0, self.high, self.low) @ prices)


def compute_even_limits(totals: Totals, k: int, largest: Sequence[float] | Array) -> Limits:
    """Return the default limits about the mean size, widened where counting rules them out.

    `largest` are the greatest demands, in descending order.
    """
    mean = level = totals.demand / k
    rest = totals.demand
    for alone, demand in enumerate(largest[: k - 1], 1):
        if demand <= level:
            break
        # This row is a cluster by itself, and leaves less for the others.
        rest = max(rest - demand, 0.0)
        level = rest / (k - alone)
    # Those others still need some slack, or they would all have to be exactly equal.
    low = min((1 - DEFAULT_TOLERANCE) * mean, (1 - DEFAULT_TOLERANCE / 2) * level)
    high = max((1 + DEFAULT_TOLERANCE) * mean, totals.most_demand)
    whole = Limits(np.full(k, level), np.full(k, mean)).round_outward(totals.granularity)
    return Limits(np.minimum(whole.low, low), np.maximum(whole.high, high))


def check_weight(total: float) -> None:
    if total < 1e-150:
        raise InputError(
            "Every weight is zero, or next to it. At least one row needs a positive weight."
        )


def check_enough_rows(rows: int, k: int) -> None:
    if rows < k:
        raise InputError(
            f"{k:,} clusters need at least as many rows, but n_samples={rows}. Lower k."
        )


def check_feasible(stated: Limits, totals: Totals) -> None:
    """Raise if counting alone shows that the limits cannot hold."""
    check_largest_demand(stated, totals)
    limits, k, total = stated.round_inward(totals.granularity), stated.k, totals.demand
    # Unequal rows can always be packed to within the largest of them from the mean.
    slack = 0.0 if totals.equal_demands else totals.most_demand * (k - 1) / k
    even = Limits(np.array([max(total / k - slack, 0)]), np.array([total / k + slack]))
    even = even.round_outward(totals.granularity)
    what = "rows" if totals.least_demand == totals.most_demand == 1 else "of total demand"
    if limits.high.sum() < total * (1 - ROUNDING):
        fix = f"Raise the maximum to {format_number(even.high[0])}"
        if limits.alike:
            surely_held = limits.high[0] - min(slack, limits.high[0] / 2)
            fix += f", or k to {min(math.ceil(total / surely_held), totals.rows):,}"
        else:
            fix = (
                f"Raise the maxima by {format_number(total - limits.high.sum() + slack * k)} in all"
            )
        usable = (
            ""
            if (stated.high == limits.high).all()
            else f"whole rows can use of {_format_sum(stated.high)} only "
        )
        raise InfeasibleError(
            f"The maximum sizes leave too little room: {usable}{_format_sum(limits.high)} < "
            f"{format_number(total)} {what}. {fix}.",
            _guess=fix,
        )
    if limits.low.sum() > total * (1 + ROUNDING):
        fix = f"Lower the minimum to {format_number(even.low[0])}"
        if not limits.alike:
            excess = limits.low.sum() - max(total - slack * k, 0)
            fix = f"Lower the minima by {format_number(excess)} in all"
        elif limits.low[0] <= total:
            fix += f", or k to {max(int(total // (limits.low[0] + slack)), 1):,}"
        raise InfeasibleError(
            f"The minimum sizes ask for too much: {_format_sum(limits.low)} > "
            f"{format_number(total)} {what}. {fix}.",
            _guess=fix,
        )
    if (limits.low > limits.high).any():
        raise InfeasibleError(
            f"Sizes are multiples of {format_number(totals.granularity)}, and none lies between "
            "the minimum and the maximum. Widen the limits."
        )


def format_number(value: float) -> str:
    """Return a size for a message: in full, so that it can be copied into a flag."""
    return f"{value:.0f}" if float(value).is_integer() and value < 1e18 else f"{value:.12g}"


def check_largest_demand(limits: Limits, totals: Totals) -> None:
    if totals.most_demand > limits.high.max() * (1 + ROUNDING):
        fix = f"raise the maximum to {format_number(totals.most_demand)}"
        raise InfeasibleError(
            f"One row has demand {format_number(totals.most_demand)}, above the largest maximum "
            f"size, {format_number(limits.high.max())}. Rows are never split: {fix}, or divide "
            "that row.",
            _guess=fix,
        )


def _format_sum(sizes: Array) -> str:
    if (sizes == sizes[0]).all():
        return f"{len(sizes)} × {format_number(sizes[0])}"
    return (
        " + ".join(map(format_number, sizes))
        if len(sizes) <= 8
        else f"their sum {format_number(sizes.sum())}"
    )
