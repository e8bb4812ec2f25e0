"""This module says where each cluster stands against the limits on one demand.

This is judged by sizes alone.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from capclust._problem.limits import ROUNDING, Limits

from .formats import format_name, format_number, format_span

WITHIN = "within limits"
# Rows are never split, so a size may stop short of a limit that holds it back. It is near the limit
# if it lacks less than a mean row, this share of itself, and that share of the allowed range.
NEAR, NEAR_OF_RANGE = 0.05, 0.25


class SizeStatus:
    """Arrays of k values each. `high` is infinite where there is no maximum.

    `sizes` is a summary, or one of its demands or categories. `rows` counts each cluster's rows.
    """

    def __init__(self, sizes: Mapping[str, Any], rows: list[int] | None = None) -> None:
        self.name = format_name(sizes.get("name") or "")
        self.sizes = np.asarray(sizes["sizes"], dtype=float)
        self.low = np.asarray(sizes["min_sizes"], dtype=float)
        self.high = np.array([np.inf if v is None else v for v in sizes["max_sizes"]], float)
        self.prices = np.asarray(sizes["prices"], dtype=float)
        self.broken = Limits(self.low, self.high).measure_violation(self.sizes) > 0
        self.over = self.broken & (self.sizes > self.high)
        self.under = self.broken & (self.sizes < self.low)
        self.unlimited = not self.low.any() and bool(np.isinf(self.high).all())
        self.shared = bool((self.low == self.low[0]).all() and (self.high == self.high[0]).all())

        mean_row = self.sizes / np.maximum(rows or sizes.get("row_counts") or np.inf, 1)
        near = np.min([mean_row, NEAR * self.sizes, NEAR_OF_RANGE * (self.high - self.low)], axis=0)
        self._exact = ROUNDING * self.sizes
        self._room, self._spare = self.high - self.sizes, self.sizes - self.low
        near = np.maximum(near - 2 * self._exact, self._exact)
        self.is_at_maximum = ~self.broken & (self._room <= near)
        self.is_at_minimum = ~self.broken & (self.low > 0) & (self._spare <= near)

    def describe_limits(self, i: int) -> str:
        low, high = self.low[i], self.high[i]
        if np.isinf(high):
            return f"at least {format_number(low)}" if low else "any size"
        return format_span(low, high) if low else f"at most {format_number(high)}"

    def describe_status(self, i: int) -> str:
        if self.over[i]:
            return f"{format_number(self.sizes[i] - self.high[i])} too many"
        if self.under[i]:
            return f"{format_number(self.low[i] - self.sizes[i])} too few"
        if self.is_at_maximum[i] and self.is_at_minimum[i]:
            return "at its fixed size"
        if self.is_at_maximum[i]:
            return f"{'at' if self._room[i] <= self._exact[i] else 'near'} its maximum"
        if self.is_at_minimum[i]:
            return f"{'at' if self._spare[i] <= self._exact[i] else 'near'} its minimum"
        return WITHIN


def list_demands(summary: Mapping[str, Any]) -> list[SizeStatus]:
    """Return the standings of every demand. They have names only if other sizes have limits too."""
    demands = summary.get("demands") or []
    if len(demands) < 2 and not summary.get("strata"):
        return [SizeStatus(summary)]
    return [SizeStatus(one, summary["row_counts"]) for one in demands]


def list_categories(summary: Mapping[str, Any]) -> list[SizeStatus]:
    return [SizeStatus(one) for one in summary.get("strata") or ()]


def describe_cluster(demands: list[SizeStatus], categories: list[SizeStatus], i: int) -> str:
    """Say how a cluster stands in each demand, and in the categories whose limits it breaks."""
    pairs = [(one.name, one.describe_status(i)) for one in demands]
    pairs += [(one.name, one.describe_status(i)) for one in categories if one.broken[i]]
    parts = [f"{title}: {text}" if title else text for title, text in pairs if text != WITHIN]
    return "; ".join(parts) or WITHIN


def order_by_violation(all_sizes: list[SizeStatus]) -> list[int]:
    """Return the clusters outside a limit, furthest first, then those at one, then the rest."""
    miss = np.sum(
        [Limits(one.low, one.high).measure_violation(one.sizes) for one in all_sizes], axis=0
    )
    at_limit = np.any([one.is_at_maximum | one.is_at_minimum for one in all_sizes], axis=0)
    return np.lexsort((-np.abs(all_sizes[0].prices), ~at_limit, -miss)).tolist()
