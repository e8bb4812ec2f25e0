"""A fitted model: centres and prices, and what is needed to apply them to other rows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from capclust._problem.costs import Costs
from capclust._problem.limits import Limits, Request, Totals
from capclust._problem.metric import Space
from capclust._problem.pricing import Pricing
from capclust._support.arrays import Array


@dataclass(frozen=True, eq=False)
class Model:
    """`centers` are in the input's units. `request` was made for rows of total demand `total`.

    `features`, `weight` and `demand` name the input's columns; one feature may be a vector.
    """

    space: Space
    centers: Array
    prices: Array
    request: Request
    total: float
    features: tuple[str, ...] = ()
    weight: str | None = None
    demand: str | None = None

    @property
    def k(self) -> int:
        return len(self.centers)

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
