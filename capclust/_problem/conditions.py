"""What a *plan* may ask beyond one demand and free centres, checked once."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np

from capclust._problem.limits import Request
from capclust._support.arrays import Array
from capclust._support.errors import InfeasibleError, InputError
from capclust._support.option_names import option_name

PRECOMPUTED = "precomputed"
# The fields of `Conditions` that make the cost of a row in a cluster.
CHARGES = "max_distance", "unserved_cost", "move_cost"


class Asked(NamedTuple):
    """The limits on m demands as the user gave them. NaN stands for one that was not given.

    `low` and `high` have m columns, and one row, or one for each cluster, or one for each site.
    `tolerance` is (m,). Limits that were `made_for` other totals (m,) are scaled to the rows'.
    """

    low: Array
    high: Array
    tolerance: Array
    made_for: Array | None = None

    @classmethod
    def of(cls, low: Any, high: Any, tolerance: Any, demands: int) -> "Asked":
        sides = _table(low, "minimum", demands), _table(high, "maximum", demands)
        if len({len(side) for side in sides} - {1}) > 1:
            raise InputError(
                f"There are {len(sides[0])} minimum sizes and {len(sides[1])} maximum sizes. "
                "Give one, or one per cluster."
            )
        low, high = np.broadcast_arrays(*sides)
        asked = cls(low, high, _tolerances(tolerance, demands))
        for demand in range(demands):
            asked.request(demand, len(asked.low))
        return asked

    @property
    def is_open(self) -> bool:
        return all(np.isnan(given).all() for given in self[:3])

    def request(self, demand: int, k: int) -> Request:
        """What is asked of one demand in k clusters."""
        low, high, tolerance = self.low[:, demand], self.high[:, demand], self.tolerance[demand]
        return Request(
            k,
            None if np.isnan(low).all() else np.where(np.isnan(low), 0, low),
            None if np.isnan(high).all() else np.where(np.isnan(high), np.inf, high),
            None if np.isnan(tolerance) else float(tolerance),
        )

    def of_sites(self, chosen: Array) -> "Asked":
        return self._replace(low=self.low[chosen], high=self.high[chosen])


@dataclass(frozen=True, eq=False)
class Conditions:
    """`sites` (s, d) and `fixed_centers` are in the input's units.

    For travel costs, either holds numbers of columns, as (s, 1). `required` (s,) marks the sites
    that must be chosen. With no `k`, it is derived. Where each site has limits of its own, the
    fixed centres share the one row of `fixed_limits`, or else have none.

    Each cluster must be connected by the pairs (p, 2) of rows that are `neighbours`, and by the
    shortest pairs between islands if we are to `link_islands`.
    """

    k: int | None
    asked: Asked
    _: KW_ONLY
    max_distance: float | None = None
    unserved_cost: float | None = None
    move_cost: float | None = None
    sites: Array | None = None
    required: Array | None = None
    fixed_centers: Array | None = None
    fixed_limits: Asked | None = None
    neighbours: Array | None = None
    link_islands: bool | None = None

    def __post_init__(self) -> None:
        if self.link_islands and self.neighbours is None:
            raise InputError(
                "Linking islands needs to know the neighbours: give --adjacency or --contiguous "
                "(connectivity in Python)."
            )
        for name in CHARGES:
            value = getattr(self, name)
            if value is not None and not (
                isinstance(value, int | float | np.number) and value >= 0
            ):
                raise InputError(f"{option_name(name)} must be a number from 0, not {value!r}.")
            if value == np.inf and name == "move_cost":
                raise InputError(
                    f"{option_name(name)} must be finite. To forbid a move, pin the row."
                )
            object.__setattr__(self, name, None if value in (None, np.inf) else float(value or 0))
        if len(self.asked.low) > 1 and not self.by_site:
            object.__setattr__(self, "k", self.k or len(self.asked.low))
            if len(self.asked.low) != self.k:
                raise InputError(
                    f"There are limits for {len(self.asked.low)} clusters, but k is {self.k}."
                )
        if self.k is None:
            self._check_derivable()
        else:
            self._check_count(self.k)

    @property
    def demands(self) -> int:
        return len(self.asked.tolerance)

    @property
    def by_site(self) -> bool:
        """Whether a cluster has the limits of the site that it gets."""
        return self.sites is not None and 1 < len(self.asked.low) == len(self.sites)

    @property
    def fixed_count(self) -> int:
        return 0 if self.fixed_centers is None else len(self.fixed_centers)

    @property
    def locked(self) -> int:
        """The first clusters, whose centres are given."""
        return self.fixed_count + (0 if self.required is None else int(self.required.sum()))

    def at_centers(self, k: int, asked: Asked) -> "Conditions":
        """For centres that have been chosen already, and for any rows."""
        return Conditions(k, asked, **{name: getattr(self, name) for name in CHARGES})

    def _check_derivable(self) -> None:
        has_sizes = not (np.isnan(self.asked.low).all() and np.isnan(self.asked.high).all())
        if not has_sizes and self.max_distance is None:
            raise InputError(
                f"Give the number of clusters (k), or a size or {option_name('max_distance')} to "
                "derive it from."
            )
        if not has_sizes and self.unserved_cost is not None:
            raise InputError("Where rows may stay unserved, any number of clusters fits. Give k.")

    def _check_count(self, k: int) -> None:
        Request(k)
        if self.locked > k:
            raise InfeasibleError(
                f"{self.locked} centres are fixed or required, but k is {k}. Raise k."
            )
        if self.sites is not None and len(self.sites) + self.fixed_count < k:
            raise InputError(
                f"k is {k}, but there are only {len(self.sites)} sites. Lower k, or add sites."
            )


def stated(
    k: int | None, low: Any, high: Any, tolerance: Any, demands: int, is_plan: bool, **more: Any
) -> dict[str, Any]:
    """The `request` and the `conditions` of `Options`. `more` are fields of `Conditions`.

    `is_plan` says that the rows bring strata, former or pinned clusters, or travel costs.
    """
    if is_plan or demands > 1 or any(value is not None for value in more.values()):
        conditions = Conditions(k, Asked.of(low, high, tolerance, demands), **more)
        return {"request": Request(conditions.k or 1), "conditions": conditions}
    if any(
        np.ndim(np.array(given, object)) > most
        for given, most in ((low, 1), (high, 1), (tolerance, 0))
    ):
        asked = Asked.of(low, high, tolerance, 1)
        one = asked.request(0, len(asked.low))
        low, high, tolerance = one.min_size, one.max_size, one.tolerance
    return {"request": Request(k, low, high, tolerance)}


def _numbers(given: Any, what: str) -> Array:
    try:
        return np.array(np.nan if given is None else given, np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be made of numbers, not {given!r}.") from None


def _table(given: Any, side: str, demands: int) -> Array:
    sizes = _numbers(given, f"A {side} size")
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


def _tolerances(given: Any, demands: int) -> Array:
    tolerances = _numbers(given, "The tolerance").ravel()
    if len(tolerances) not in (1, demands):
        raise InputError(
            f"The tolerance must be one fraction, or one for each of the {demands} demands, "
            f"not {given!r}."
        )
    return np.resize(tolerances, demands)
