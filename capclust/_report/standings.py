"""Where each cluster stands against its size limits."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from capclust._problem.limits import Limits

from .formats import number, span


class Standings:
    """Arrays of k values each. `high` is infinite where there is no maximum."""

    def __init__(self, summary: Mapping[str, Any]) -> None:
        self.sizes = np.asarray(summary["sizes"], dtype=float)
        self.low = np.asarray(summary["min_sizes"], dtype=float)
        self.high = np.array([np.inf if v is None else v for v in summary["max_sizes"]], float)
        self.prices = np.asarray(summary["prices"], dtype=float)
        self.broken = Limits(self.low, self.high).violation(self.sizes) > 0
        self.over = self.broken & (self.sizes > self.high)
        self.under = self.broken & (self.sizes < self.low)
        self.unlimited = not self.low.any() and bool(np.isinf(self.high).all())
        self.shared = bool((self.low == self.low[0]).all() and (self.high == self.high[0]).all())

    def allowed(self, i: int) -> str:
        low, high = self.low[i], self.high[i]
        if np.isinf(high):
            return f"at least {number(low)}" if low else "any size"
        return span(low, high) if low else f"at most {number(high)}"

    def standing(self, i: int) -> str:
        if self.over[i]:
            return f"{number(self.sizes[i] - self.high[i])} too many"
        if self.under[i]:
            return f"{number(self.low[i] - self.sizes[i])} too few"
        if self.prices[i]:
            return "maximum binds" if self.prices[i] > 0 else "minimum binds"
        return "within limits"

    def by_price(self) -> list[int]:
        """The clusters whose limit binds, the dearest first."""
        order = np.argsort(-np.abs(self.prices), kind="stable")
        return order[: np.count_nonzero(self.prices)].tolist()

    def by_urgency(self) -> list[int]:
        """All clusters: those outside their limits, furthest first, then the rest by price."""
        miss = np.where(self.broken, np.maximum(self.sizes - self.high, self.low - self.sizes), 0)
        return np.lexsort((-np.abs(self.prices), -miss)).tolist()
