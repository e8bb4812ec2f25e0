"""Everything a user can choose about a fit, checked once."""

from dataclasses import KW_ONLY, dataclass

import numpy as np

from capclust._problem.conditions import PRECOMPUTED, Conditions
from capclust._problem.limits import Request
from capclust._problem.metric import METRICS
from capclust._problem.resources import MAX_CORESET
from capclust._support.arrays import Array
from capclust._support.errors import InputError
from capclust._support.names import suggestion

EFFORTS = ("low", "medium", "high")


@dataclass(frozen=True, eq=False)
class Options:
    """`centers` stay where they are; `init` are centres to start from. Both are in input units.

    With `conditions` this is a plan, and they take the place of the `request`. `names` are those of
    the `centers`, or else of the fixed centres and then the sites.
    """

    request: Request
    _: KW_ONLY
    metric: str = "euclidean"
    power: float = 2.0
    standardize: bool = False
    medoids: bool = False
    centers: Array | None = None
    init: Array | None = None
    effort: str = "medium"
    seed: int = 0
    coreset_size: int | None = None
    approximate: bool = False
    time_limit: float | None = None
    conditions: Conditions | None = None
    names: tuple[str | None, ...] = ()

    def __post_init__(self) -> None:
        check_choice("metric", self.metric, METRICS + (PRECOMPUTED,) * bool(self.conditions))
        check_choice("effort", self.effort, EFFORTS)
        check_power(self.power)
        object.__setattr__(self, "seed", check_seed(self.seed))
        limit = self.time_limit
        if limit is not None and not (isinstance(limit, int | float | np.number) and limit >= 0):
            raise InputError(f"The time limit must be a number of seconds from 0, not {limit!r}.")
        if self.standardize and self.metric != "euclidean":
            raise InputError(
                f"Standardizing would distort {self.metric} distances. Drop one of the two."
            )
        if self.centers is not None and (self.medoids or self.init is not None):
            raise InputError("Fixed centres do not move, so they cannot go with medoids or init.")
        if self.conditions is not None:
            self._check_plan(self.conditions)
        if self.coreset_size is not None:
            check_size(self.coreset_size, self.request.k or 1)
        given = self.given_centers
        if given is not None and len(given) != self.request.k:
            raise InputError(
                f"{len(given)} centres were given, but k is {self.request.k}. Make them agree."
            )

    def _check_plan(self, conditions: Conditions) -> None:
        has_own = conditions.sites is not None or conditions.fixed_centers is not None
        if self.centers is not None and has_own:
            raise InputError("With all centres fixed, there is no room for sites or fixed_centers.")
        if self.metric == PRECOMPUTED and (self.medoids or self.init is not None):
            raise InputError(
                "Travel costs have no coordinates, so they cannot go with medoids or init."
            )
        if self.metric == PRECOMPUTED and conditions.link_islands:
            raise InputError(
                "Travel costs do not tell which rows are near each other, so islands cannot be "
                "linked. Add a pair of neighbours for each."
            )
        if self.medoids and conditions.sites is not None:
            raise InputError("Centres are either medoids or sites. Drop one of the two.")

    @property
    def given_centers(self) -> Array | None:
        return self.init if self.centers is None else self.centers


def check_choice(name: str, value: str, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"Unknown {name} {value!r}. {suggestion(str(value), choices)}")


def check_power(power: float) -> None:
    if not isinstance(power, int | float | np.number) or not 1 <= power < np.inf:
        raise InputError(
            f"The power must be finite and at least 1 (1 is k-median, 2 is k-means), not {power!r}."
        )


def check_seed(seed: int) -> int:
    if not isinstance(seed, int | np.integer):
        raise InputError(f"The seed must be a whole number, not {seed!r}.")
    return int(seed) % 2**63


def check_size(size: int, k: int) -> None:
    if not isinstance(size, int | np.integer) or not k <= size <= MAX_CORESET:
        raise InputError(
            f"The coreset size must be a whole number from k ({k:,}) to {MAX_CORESET:,}, not "
            f"{size!r}."
        )
