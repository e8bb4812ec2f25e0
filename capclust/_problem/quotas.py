"""The limits of a plan: an interval for each cluster and resource."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from capclust._problem.conditions import Asked, Conditions
from capclust._problem.limits import ROUNDING, Limits, Totals, check_feasible
from capclust._support.arrays import Array
from capclust._support.errors import InfeasibleError


@dataclass(frozen=True, eq=False)
class Resources:
    """What all rows bring: the totals of each demand, and the rows of each category.

    `codes` are the categories as rows carry them, ascending. `names` has one for each resource.
    """

    demands: tuple[Totals, ...]
    codes: Array
    counts: Array
    names: tuple[str, ...]

    @property
    def rows(self) -> int:
        return self.demands[0].rows

    @cached_property
    def totals(self) -> Array:
        return np.append([one.demand for one in self.demands], self.counts)

    @cached_property
    def units(self) -> Array:
        """(M,): about what one row takes of a resource that it uses."""
        means = [one.demand / one.rows or 1.0 for one in self.demands]
        return np.append(means, np.ones(len(self.codes)))

    @property
    def grains(self) -> list[float]:
        return [one.grain for one in self.demands] + [1.0] * len(self.codes)

    def called(self, resource: int) -> str:
        """For a message, after a limit. With one resource, nothing needs saying."""
        name = self.names[resource]
        if resource >= len(self.demands):
            return f" for the rows of the category {name!r}"
        return f" for {name!r}" if len(self.names) > 1 else ""


@dataclass(frozen=True, eq=False)
class Quotas:
    """`low` and `high` are (k + 1, M). The last cluster, of the unserved rows, has no limits."""

    low: Array
    high: Array
    resources: Resources

    @property
    def shape(self) -> tuple[int, ...]:
        return self.low.shape

    def limits(self, resource: int) -> Limits:
        return Limits(self.low[:-1, resource], self.high[:-1, resource])

    def of_clusters(self, clusters: Array) -> "Quotas":
        """Those of only these clusters, of which the last must be that of the unserved."""
        return replace(self, low=self.low[clusters], high=self.high[clusters])

    def inward(self) -> "Quotas":
        """The same limits, less the room that whole rows cannot use or could never fill."""
        sides = [self.limits(at).inward(grain) for at, grain in enumerate(self.resources.grains)]
        tight = _stacked(sides, self.resources)
        return replace(
            tight, high=np.where(tight.high >= self.resources.totals, np.inf, tight.high)
        )

    def for_sample(self, totals: Array) -> "Quotas":
        """Scaled to rows of these totals (M,)."""
        factor = totals / np.where(self.resources.totals > 0, self.resources.totals, 1)
        high = np.where(np.isinf(self.high), np.inf, np.nan_to_num(self.high, posinf=0) * factor)
        return replace(self, low=self.low * factor, high=high)

    def less(self, sizes: Array) -> "Quotas":
        """What is left for the other rows, once some have made these sizes."""
        low = np.where(self.low > 0, self.low - sizes, 0).clip(0)
        return replace(self, low=low, high=self.high - sizes)

    def violation(self, sizes: Array) -> Array:
        return Limits(self.low, self.high).violation(sizes)

    def missed(self, sizes: Array) -> Array:
        """The violation, in usual rows."""
        return self.violation(sizes) / self.resources.units

    def hold(self, sizes: Array) -> bool:
        return not self.violation(sizes).any()

    def admissible(self, prices: Array) -> Array:
        """A limit that does not exist has no price."""
        prices = np.where(np.isinf(self.high), np.minimum(prices, 0), prices)
        return np.where(self.low > 0, prices, np.maximum(prices, 0))

    def worth(self, prices: Array) -> float:
        """What the dual bound takes off the rows' least priced costs."""
        return float((np.where(prices > 0, self.high, self.low) * prices).sum())


def quotas_of(
    conditions: Conditions, asked: Asked, resources: Resources, k: int, widened: float = 0.0
) -> Quotas:
    """`asked` has one row, or k. Where it is open, unequal demands get this share more room."""
    sides = []
    for demand, totals in enumerate(resources.demands):
        request = asked.request(demand, k)
        limits = request.unchecked_limits(totals, k)
        if request.is_open and (conditions.k is None or not asked.is_open):
            limits = Limits(np.zeros(k), np.full(k, np.inf))
        elif request.is_open:
            room = 0.0 if totals.equal_demands else widened * totals.demand / k
            low = np.maximum(limits.low - room, 0) * (conditions.unserved_cost is None)
            limits = Limits(low, limits.high + room)
        elif request.tolerance is None and asked.made_for is not None:
            factor = totals.demand / (asked.made_for[demand] or totals.demand or 1.0)
            if abs(factor - 1) > 1e-9:
                limits = limits.scaled(factor).outward(totals.grain)
        sides.append(limits)

    first, tolerance = sides[0], np.nan_to_num(asked.tolerance[0])
    fair = np.ones(k) if first.alike else first.fair_sizes(resources.demands[0].demand).clip(0)
    for rows in resources.counts:
        due = rows * fair / (fair.sum() or 1.0)
        sides.append(Limits(due * max(1 - tolerance, 0), due * (1 + tolerance)).outward(1))
    return _stacked(sides, resources)


def check_counts(quotas: Quotas, may_stay_out: bool) -> None:
    """Raise if counting alone shows that some demand's limits cannot hold."""
    resources = quotas.resources
    for demand, totals in enumerate(resources.demands):
        limits = quotas.limits(demand)
        whole = limits.inward(totals.grain)
        if may_stay_out and (whole.low <= whole.high).all():
            limits = Limits(limits.low, np.full(limits.k, np.inf))
        try:
            check_feasible(limits, totals)
        except InfeasibleError as error:
            if len(resources.demands) == 1:
                raise
            raise InfeasibleError(f"For {resources.names[demand]!r}: {error}") from None


def cluster_counts(asked: Asked, resources: Resources) -> tuple[int, float]:
    """The fewest clusters that the maxima might allow, and the most that the minima do."""
    fewest, most = 1, math.inf
    for demand, totals in enumerate(resources.demands):
        low, high = np.nan_to_num(asked.low[:, demand]), asked.high[:, demand]
        room = Limits(low, np.where(np.isnan(high), np.inf, high)).inward(totals.grain)
        if room.high.max() > 0:
            fewest = max(fewest, math.ceil(totals.demand / room.high.max() * (1 - ROUNDING)))
        if room.low.min() > 0:
            most = min(most, math.floor(totals.demand / room.low.min() * (1 + ROUNDING)))
    return fewest, most


def _stacked(sides: list[Limits], resources: Resources) -> Quotas:
    low = np.column_stack([np.append(side.low, 0) for side in sides])
    high = np.column_stack([np.append(side.high, np.inf) for side in sides])
    return Quotas(low, high, resources)
