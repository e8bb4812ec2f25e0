"""`Occupancy` says what earlier rows have taken of each cluster, so that new rows get the rest."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from capclust._problem.limits import ROUNDING, Limits, Totals
from capclust._support.arrays import Array
from capclust._support.errors import InputError


@dataclass(frozen=True, eq=False)
class Occupancy:
    """The earlier rows of k clusters. As elsewhere, the unserved rows are one more cluster.

    Attributes:
        sizes: (k + 1, m), for each demand.
        rows: (k + 1,), if their numbers are known.
        categories: The rows (k + 1,) of each category, by its code.
        may_break_limits: Whether these rows are known to break limits. A cluster that is too full
            then merely takes no more.
        waives_minima: Whether new rows need not bring the clusters up to their minima.
    """

    sizes: Array
    rows: Array | None = None
    categories: dict[float, Array] = field(default_factory=dict)
    may_break_limits: bool = False
    waives_minima: bool = False

    @classmethod
    def parse(cls, given: Any, k: int, demands: int) -> "Occupancy":
        """Check the sizes (k,) or (k, m) that a user gave."""
        shape = f"({k},)" if demands == 1 else f"({k}, {demands})"
        error = InputError(f"occupied must be sizes from 0, with the shape {shape}.")
        try:
            sizes = np.array(given, np.float64)
        except (TypeError, ValueError):
            raise error from None
        sizes = sizes[:, None] if sizes.ndim == 1 else sizes
        if sizes.shape != (k, demands) or not (np.isfinite(sizes) & (sizes >= 0)).all():
            raise error
        return cls(np.pad(sizes, ((0, 1), (0, 0))))

    def select_demands(self, demands: list[int]) -> "Occupancy":
        return replace(self, sizes=self.sizes[:, demands])

    def count_category(self, code: float) -> Array:
        return self.categories.get(code, np.zeros(len(self.sizes)))

    def add_to(self, totals: Totals, demand: int) -> Totals:
        """Return the totals of one demand in the new rows and the earlier ones together."""
        sizes, each = self.sizes[:, demand], totals.most_demand
        are_whole = bool((sizes == np.rint(sizes)).all())
        if self.rows is None:
            are_equal = are_whole and each == 1
        else:
            are_equal = np.allclose(sizes, self.rows * each, rtol=ROUNDING, atol=0)
        return replace(
            totals,
            rows=totals.rows + (0 if self.rows is None else round(self.rows.sum())),
            demand=totals.demand + float(sizes.sum()),
            least_demand=totals.least_demand if are_equal else 0.0,
            whole_demands=totals.whole_demands and are_whole,
        )

    def find_room(self, limits: Limits, taken: Array) -> Limits:
        """Return the limits on new rows, given those on all rows and the sizes (k + 1,) so far."""
        room = limits.subtract(taken[:-1])
        is_needed = (room.low > ROUNDING * taken[:-1]) & (not self.waives_minima)
        return Limits(np.where(is_needed, room.low, 0.0), room.high)
