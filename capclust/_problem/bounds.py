"""`Bounds` holds the size limits as the user stated them, before the rows are known."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from capclust._problem.levels import round_for_levels
from capclust._problem.limits import Limits, Totals
from capclust._problem.occupancy import Occupancy
from capclust._support.arrays import Array
from capclust._support.errors import InfeasibleError, InputError

Sizes: TypeAlias = float | Sequence[float] | Array | None

# Totals that differ by less than this share are the same total.
SAME_TOTAL = 1e-9


class Bounds(NamedTuple):
    """The stated limits on m demands. NaN stands for a limit that was not given.

    Attributes:
        low, high: The minimum and maximum sizes. They have m columns, and either one row, a row for
            each cluster, or a row for each site.
        tolerance: (m,), the allowed deviation from the mean size, as a fraction.
        made_for: (m,), the total demands that a stored model was fitted on. `low` and `high` are
            scaled from these to the totals of other rows.
        occupied: The rows that the clusters hold already. The limits are then for those and the new
            rows together.
        ancestors: As in `levels.py`, if the clusters are nested. A tolerance then holds on each
            level.
        shares: One for each row of `low`. A cluster's target is the total in this proportion, and
            not the mean size.
        rounded_as: The totals of each demand, if the rows are sums of the user's own. Limits are
            then rounded as they would be for those.
    """

    low: Array
    high: Array
    tolerance: Array
    made_for: Array | None = None
    occupied: Occupancy | None = None
    ancestors: Array | None = None
    shares: Array | None = None
    rounded_as: tuple[Totals, ...] | None = None

    @classmethod
    def parse(
        cls, low: Any = None, high: Any = None, tolerance: Any = None, demands: int = 1
    ) -> "Bounds":
        """Check the limits as any interface gives them, and bring them into this shape."""
        sides = _parse_sizes(low, "minimum", demands), _parse_sizes(high, "maximum", demands)
        if len({len(side) for side in sides} - {1}) > 1:
            raise InputError(
                f"There are {len(sides[0])} minimum sizes and {len(sides[1])} maximum sizes. "
                "Give one number, or one per cluster."
            )
        low, high = (side.copy() for side in np.broadcast_arrays(*sides))
        bounds = cls(low, high, _parse_tolerances(tolerance, demands))
        if (bounds.has_sizes & ~np.isnan(bounds.tolerance)).any():
            raise InputError(
                "A tolerance stands for a minimum and a maximum size. Give one or the other."
            )
        if (low > high).any():
            raise InfeasibleError("A minimum size is above its maximum. Swap or change them.")
        return bounds

    def with_shares(self, given: Any) -> "Bounds":
        """Check the shares as any interface gives them, and return bounds with a row for each."""
        if given is None:
            return self
        error = InputError("The shares must be a list of numbers above 0, one for each cluster.")
        try:
            shares = np.array(given, np.float64)
        except (TypeError, ValueError):
            raise error from None
        if shares.ndim != 1 or not len(shares) or not (np.isfinite(shares) & (shares > 0)).all():
            raise error
        if len(self.low) not in (1, len(shares)):
            raise InputError(
                f"There are {len(shares)} shares and {len(self.low)} sizes. Make them agree."
            )
        rows = np.arange(len(shares)) % len(self.low)
        return self._replace(low=self.low[rows], high=self.high[rows], shares=shares)

    @property
    def demands(self) -> int:
        return len(self.tolerance)

    @property
    def has_sizes(self) -> Array:
        """A mask (m,) of the demands for which some minimum or maximum was given."""
        return np.asarray(~(np.isnan(self.low) & np.isnan(self.high)).all(axis=0))

    @property
    def is_empty(self) -> bool:
        """Whether no limit was given at all. With a given k, that asks for equal sizes."""
        return not self.has_sizes.any() and bool(np.isnan(self.tolerance).all())

    @property
    def has_maximum(self) -> bool:
        return not np.isnan(self.high).all()

    @property
    def minima(self) -> Array:
        """`low`, with 0 where no minimum was given."""
        return np.where(np.isnan(self.low), 0.0, self.low)

    @property
    def maxima(self) -> Array:
        """`high`, with infinity where no maximum was given."""
        return np.where(np.isnan(self.high), np.inf, self.high)

    def select_rows(self, rows: Array) -> "Bounds":
        """Return the bounds of only these sites or clusters."""
        shares = None if self.shares is None else self.shares[rows]
        return self._replace(low=self.low[rows], high=self.high[rows], shares=shares)

    def select_demands(self, demands: list[int]) -> "Bounds":
        made_for = None if self.made_for is None else self.made_for[demands]
        low, high = self.low[:, demands], self.high[:, demands]
        occupied = self.occupied and self.occupied.select_demands(demands)
        rounded_as = self.rounded_as and tuple(self.rounded_as[at] for at in demands)
        stated = low, high, self.tolerance[demands], made_for
        return Bounds(*stated, occupied, self.ancestors, self.shares, rounded_as)

    def prepend_fixed(self, fixed: "Bounds | None", count: int) -> "Bounds":
        """Return these rows after `count` copies of the one row `fixed`, or of no limits."""
        own = fixed or Bounds.parse(demands=self.demands)
        low = np.vstack([own.low.repeat(count, axis=0), self.low])
        return self._replace(low=low, high=np.vstack([own.high.repeat(count, axis=0), self.high]))

    def free_if_empty(self) -> "Bounds":
        """Return bounds that leave sizes unconstrained, where these would ask for equal sizes."""
        return self._replace(low=self.minima) if self.is_empty else self

    def compute_scale(self, demand: int, total: float) -> float:
        """Return the factor by which the stated sizes of a demand apply to rows of this total."""
        if self.made_for is None or not self.made_for[demand]:
            return 1.0
        factor = float(total / self.made_for[demand])
        return 1.0 if abs(factor - 1) <= SAME_TOTAL else factor

    def add_earlier_rows(self, demand: int, totals: Totals) -> Totals:
        """Return the totals of one demand, with the rows that the clusters hold already."""
        return totals if self.occupied is None else self.occupied.add_to(totals, demand)

    def compute_limits(self, demand: int, k: int, totals: Totals) -> Limits:
        """Return the limits on one demand of these rows. A demand without bounds is free."""
        limits = self.compute_whole_limits(demand, k, self.add_earlier_rows(demand, totals))
        if (occupied := self.occupied) is None:
            return limits
        return occupied.find_room(limits, occupied.sizes[:, demand])

    def compute_whole_limits(self, demand: int, k: int, totals: Totals) -> Limits:
        """Return the limits on all rows of k clusters, which have these totals."""
        totals = totals if self.rounded_as is None else self.rounded_as[demand]
        if not np.isnan(tolerance := self.tolerance[demand]):
            return self.compute_tolerated_limits(tolerance, k, totals)
        limits = Limits(np.full(k, self.minima[:, demand]), np.full(k, self.maxima[:, demand]))
        factor = self.compute_scale(demand, totals.demand)
        return limits if factor == 1 else limits.scale(factor).round_outward(totals.granularity)

    def compute_targets(self, k: int, total: float) -> Array:
        """Return the size (k,) that a tolerance is measured from: the mean, or a share."""
        if self.shares is None:
            return np.full(k, total / k)
        return total * self.shares / self.shares.sum()

    def compute_tolerated_limits(self, tolerance: float, k: int, totals: Totals) -> Limits:
        """Return limits within a tolerance of the targets, rounded to whole rows."""
        targets = self.compute_targets(k, totals.demand)
        limits = Limits(targets * max(0.0, 1 - tolerance), targets * (1 + tolerance))
        if self.ancestors is None:
            return limits.round_outward(totals.granularity)
        return round_for_levels(limits, totals, self.ancestors)

    def equals(self, other: "Bounds") -> bool:
        """Return whether the same limits were stated, whatever totals they were made for."""
        mine, theirs = ((*one.to_arguments(), one.shares) for one in (self, other))
        return all(
            one is another
            if one is None or another is None
            else np.array_equal(one, another, equal_nan=True)
            for one, another in zip(mine, theirs, strict=True)
        )

    def to_arguments(self) -> tuple[Any, Any, Any]:
        """Return the minimum, maximum and tolerance as plain numbers and lists, for `parse`."""
        stated = self.low, self.high, self.tolerance
        filled = self.minima, self.maxima, self.tolerance
        low, high, tolerance = (
            None if np.isnan(one).all() else one.tolist() if self.demands > 1 else _flatten(full)
            for one, full in zip(stated, filled, strict=True)
        )
        return low, high, tolerance


def _flatten(values: Array) -> Any:
    """Return a list of the values, or one number if they are all equal."""
    values = values.ravel()
    return values[0].item() if (values == values[0]).all() else values.tolist()


def _parse_sizes(given: Any, side: str, demands: int) -> Array:
    if given is None:
        return np.full((1, demands), np.nan)
    error = InputError(f"A {side} size must be a number from 0, or one per cluster, not {given!r}.")
    try:
        sizes = np.array(given, np.float64)
    except (TypeError, ValueError):
        raise error from None
    if (sizes < 0).any() or (sizes.ndim < 2 and np.isnan(sizes).all()):
        raise error
    if sizes.size == 1:
        return np.full((1, demands), sizes.item())
    if sizes.ndim == 1 and demands == 1:
        sizes = sizes[:, None]
    if sizes.ndim != 2 or sizes.shape[1] != demands or not sizes.size:
        raise InputError(
            f"With {demands} demand{'s' * (demands > 1)}, the {side} sizes need the shape "
            f"(1, {demands}) or (k, {demands}), not {sizes.shape}."
        )
    return sizes


def _parse_tolerances(given: Any, demands: int) -> Array:
    if given is None:
        return np.full(demands, np.nan)
    error = InputError(f"The tolerance must be a fraction such as 0.05, not {given!r}.")
    try:
        tolerances = np.array(given, np.float64).ravel()
    except (TypeError, ValueError):
        raise error from None
    if (tolerances < 0).any() or np.isinf(tolerances).any() or np.isnan(tolerances).all():
        raise error
    if len(tolerances) not in (1, demands):
        raise InputError(
            f"The tolerance must be one fraction, or one for each of the {demands} demands, "
            f"not {given!r}."
        )
    return np.resize(tolerances, demands)
