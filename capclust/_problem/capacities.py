"""The limits of a plan: an interval for each cluster and resource."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from capclust._problem.bounds import Bounds
from capclust._problem.limits import Limits, Totals, check_feasible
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

    @classmethod
    def of_one_demand(cls, totals: Totals, name: str = "size") -> "Resources":
        return cls((totals,), np.zeros(0), np.zeros(0), (name,))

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
class Capacities:
    """`low` and `high` are (k + 1, M). The last cluster, of the unserved rows, has no limits."""

    low: Array
    high: Array
    resources: Resources

    @property
    def shape(self) -> tuple[int, ...]:
        return self.low.shape

    def limits(self, resource: int) -> Limits:
        return Limits(self.low[:-1, resource], self.high[:-1, resource])

    def of_clusters(self, clusters: Array) -> "Capacities":
        """Those of only these clusters, of which the last must be that of the unserved."""
        return replace(self, low=self.low[clusters], high=self.high[clusters])

    def inward(self) -> "Capacities":
        """The same limits, less the room that whole rows cannot use or could never fill."""
        sides = [self.limits(at).inward(grain) for at, grain in enumerate(self.resources.grains)]
        tight = _stacked(sides, self.resources)
        return replace(
            tight, high=np.where(tight.high >= self.resources.totals, np.inf, tight.high)
        )

    def for_sample(self, totals: Array) -> "Capacities":
        """Scaled to rows of these totals (M,)."""
        factor = totals / np.where(self.resources.totals > 0, self.resources.totals, 1)
        high = np.where(np.isinf(self.high), np.inf, np.nan_to_num(self.high, posinf=0) * factor)
        return replace(self, low=self.low * factor, high=high)

    def less(self, sizes: Array) -> "Capacities":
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

    def compute_dual_term(self, prices: Array) -> float:
        """What the dual bound takes off the rows' least priced costs."""
        return float((np.where(prices > 0, self.high, self.low) * prices).sum())


def build_capacities(bounds: Bounds, resources: Resources, k: int) -> Capacities:
    """Return the limits of k clusters for every resource. `bounds` must have one row, or k.

    A cluster's share of each category follows its share of the first demand, within that demand's
    tolerance.
    """
    sides = [bounds.compute_limits(j, k, totals) for j, totals in enumerate(resources.demands)]
    first, tolerance = sides[0], np.nan_to_num(bounds.tolerance[0])
    fair = np.ones(k) if first.alike else first.fair_sizes(resources.demands[0].demand).clip(0)
    for rows in resources.counts:
        due = rows * fair / (fair.sum() or 1.0)
        sides.append(Limits(due * max(1 - tolerance, 0), due * (1 + tolerance)).outward(1))
    return _stacked(sides, resources)


def check_counts(capacities: Capacities, may_stay_out: bool) -> None:
    """Raise an error if counting alone shows that some demand's limits cannot hold."""
    resources = capacities.resources
    for demand, totals in enumerate(resources.demands):
        limits = capacities.limits(demand)
        whole = limits.inward(totals.grain)
        if may_stay_out and (whole.low <= whole.high).all():
            limits = Limits(limits.low, np.full(limits.k, np.inf))
        with naming_demand(resources, demand):
            check_feasible(limits, totals)


@contextmanager
def naming_demand(resources: Resources, demand: int) -> Iterator[None]:
    """Make an `InfeasibleError` say which demand it is about, if there are several."""
    try:
        yield
    except InfeasibleError as error:
        if len(resources.demands) == 1:
            raise
        raise InfeasibleError(f"For {resources.names[demand]!r}: {error}") from None


def _stacked(sides: list[Limits], resources: Resources) -> Capacities:
    low = np.column_stack([np.append(side.low, 0) for side in sides])
    high = np.column_stack([np.append(side.high, np.inf) for side in sides])
    return Capacities(low, high, resources)
