"""This module samples the rows that a small change of prices would move: those near a cluster's
border.
"""

from dataclasses import dataclass

import numpy as np

from capclust._problem.cost_model import Ranking
from capclust._support.arrays import Array

# The scale is found by bisection between these powers of two.
SCALE_EXPONENTS, BISECTIONS = (-100.0, 100.0), 12
# A row is at least this share of its cluster's depth from the border, so that ties are thinned too.
LEAST_MARGIN = 1e-9


@dataclass(frozen=True, eq=False)
class BorderSampler:
    """A row's *margin* is its gap over its size: the change of prices that would move it.

    It is drawn with the chance `scale` × its size with all its copies / its margin^`exponent`.
    Margins count in units of the cluster's `typical_margin` (k + 1,). So the border is drawn whole,
    and far rows stand for many. The better the prices, the steeper it may be.
    """

    typical_margin: Array
    scale: float
    exponent: float

    @classmethod
    def fit(
        cls,
        ranking: Ranking,
        size_in_rows: Array,
        copies: Array,
        stands_for: Array | float,
        clusters: int,
        size: float,
        exponent: float = 1.0,
    ) -> "BorderSampler":
        """Return one that draws about `size` items, if each of these `stands_for` so many."""
        movable = np.isfinite(ranking.gap) & (size_in_rows > 0)
        best, margin = ranking.best[movable], ranking.gap[movable] / size_in_rows[movable]
        times = np.broadcast_to(stands_for, len(size_in_rows))[movable]
        # A geometric mean, since penalties and charges for moving make some margins huge.
        typical = float(np.median(margin[margin > 0])) if margin.any() else 1.0
        logs = np.log(np.maximum(margin / typical, LEAST_MARGIN**0.5))
        means = np.bincount(best, logs * times, clusters) / (np.bincount(best, times, clusters) + 1)
        typical_margin = typical * np.exp(means)
        importance = cls(typical_margin, 1.0, exponent)._compute_importance(
            ranking, size_in_rows, copies
        )[movable]
        if times.sum() <= size:
            return cls(typical_margin, 2.0 ** SCALE_EXPONENTS[1], exponent)
        low, high = SCALE_EXPONENTS
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            fits = (np.minimum(importance * 2**middle, 1) * times).sum() <= size
            low, high = (middle, high) if fits else (low, middle)
        return cls(typical_margin, 2.0**low, exponent)

    def compute_chance(self, ranking: Ranking, size_in_rows: Array, copies: Array) -> Array:
        return np.minimum(self.scale * self._compute_importance(ranking, size_in_rows, copies), 1.0)

    def _compute_importance(self, ranking: Ranking, size_in_rows: Array, copies: Array) -> Array:
        margin = ranking.gap / (
            np.where(size_in_rows > 0, size_in_rows, 1) * self.typical_margin[ranking.best]
        )
        return copies * size_in_rows / np.maximum(margin, LEAST_MARGIN) ** self.exponent
