"""A fitted model: centres and prices, and what is needed to apply them to other rows."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from capclust._problem.conditions import CHARGES, PRECOMPUTED, Asked, Conditions
from capclust._problem.costs import Costs
from capclust._problem.limits import Limits, Request, Totals
from capclust._problem.metric import Space
from capclust._problem.pricing import Pricing
from capclust._problem.rows import MORE_DEMAND
from capclust._problem.tariff import Tariff
from capclust._support.arrays import Array


@dataclass(frozen=True, eq=False)
class Scheme:
    """What the model of a plan adds.

    Attributes:
        conditions: for centres that are chosen already.
        prices: (k, M), of each demand and then of each category, whose `codes` ascend.
        usual: (m,), the mean demands of a row.
        width: the features of a row, which for travel costs are the sites.
        sites: (k,), the number of each centre among the sites, or −1 for a fixed one.
        columns: the input's further columns, by role.
        connected: whether its clusters were cut in one piece each. It keeps no neighbours.
        lowered: the charges for an unserved row and for a move that the prices were found for, if
            the stated ones were too large to compute with.
    """

    conditions: Conditions
    prices: Array
    codes: Array
    usual: Array
    width: int
    sites: Array | None
    columns: dict[str, str]
    connected: bool = False
    lowered: tuple[float | None, float | None] | None = None


@dataclass(frozen=True, eq=False)
class Model:
    """`centers` are in the input's units. `request` was made for rows of total demand `total`.

    `features`, `weight` and `demand` name the input's columns; one feature may be a vector. `names`
    are the clusters'. With a `scheme`, `prices` and `request` are those of the first demand. `crs`
    is the coordinate system of Euclidean centres, where it is known.
    """

    space: Space
    centers: Array
    prices: Array
    request: Request
    total: float
    features: tuple[str, ...] = ()
    weight: str | None = None
    demand: str | None = None
    names: tuple[str | None, ...] = ()
    scheme: Scheme | None = None
    crs: str | None = None

    @property
    def k(self) -> int:
        return len(self.centers)

    @property
    def width(self) -> int:
        return self.centers.shape[1] if self.scheme is None else self.scheme.width

    @property
    def sites(self) -> Array | None:
        """(k,): each centre's column of the travel costs, or its number among the sites."""
        if self.space.metric == PRECOMPUTED:
            return self.centers[:, 0].astype(np.intp)
        return None if self.scheme is None else self.scheme.sites

    @property
    def all_prices(self) -> Array:
        """(k,), or (k, M) if there are several resources."""
        return (
            self.scheme.prices if self.scheme and self.scheme.prices.shape[1] > 1 else self.prices
        )

    @property
    def limits_as_given(self) -> tuple[Any, Any, Any]:
        """The minimum, the maximum and the tolerance, as plain numbers and lists."""
        given = self.request.min_size, self.request.max_size, self.request.tolerance
        if self.scheme is not None and self.scheme.conditions.demands > 1:
            low, high, tolerance = (
                None if np.isnan(one).all() else one for one in self.scheme.conditions.asked[:3]
            )
            return tuple(None if one is None else one.tolist() for one in (low, high, tolerance))  # type: ignore[return-value]
        return tuple(None if one is None else np.asarray(one).tolist() for one in given)  # type: ignore[return-value]

    @property
    def asked(self) -> Asked:
        """The limits on every demand as they were given, with the totals they were made for."""
        if self.scheme is not None:
            return self.scheme.conditions.asked
        return Asked.of(*self.limits_as_given, demands=1)._replace(made_for=np.array([self.total]))

    @property
    def demand_names(self) -> list[str]:
        """What each demand's sizes are counted in, for a message."""
        columns = self.scheme.columns if self.scheme else {}
        more = [name for role, name in columns.items() if role.startswith(MORE_DEMAND)]
        first = self.demand or self.weight
        return [f"in {name!r}" if name else "rows" for name in (first, *more)]

    @property
    def charges(self) -> dict[str, Any]:
        return {name: self.scheme and getattr(self.scheme.conditions, name) for name in CHARGES}

    @property
    def tariff(self) -> Tariff:
        centers, scheme = self.space.embed(self.centers), self.scheme
        if scheme is None:
            return Tariff(self.space, centers)
        conditions = scheme.conditions
        if scheme.lowered is not None:
            unserved_cost, move_cost = scheme.lowered
            conditions = replace(conditions, unserved_cost=unserved_cost, move_cost=move_cost)
        return Tariff.of(self.space, centers, conditions)

    @cached_property
    def pricing(self) -> Pricing:
        return Pricing(Costs(self.space, self.space.embed(self.centers)), self.prices)

    def request_for(self, totals: Totals) -> Request:
        """The limits for other rows: scaled to their total, and rounded outward."""
        asked = self.request
        if asked.min_size is None and asked.max_size is None:
            return Request(self.k, tolerance=asked.tolerance)
        low = np.full(self.k, 0.0 if asked.min_size is None else asked.min_size)
        limits = Limits(low, np.full(self.k, np.inf if asked.max_size is None else asked.max_size))
        if self.total and abs(totals.demand - self.total) > 1e-9 * self.total:
            limits = limits.scaled(totals.demand / self.total).outward(totals.grain)
        return Request(self.k, limits.low, limits.high)
