"""`Problem` holds everything that the user stated. Every interface builds one.

    minimise    Σ_i weight[i] × (distance(row i, its centre)^power + any charges) + opening costs
    subject to  low[j, r] ≤ the size of cluster j in resource r ≤ high[j, r]

A resource is a demand, or the rows of one category. A radius, pins and connectivity restrict which
rows a cluster may take. A plain k-means problem has one demand and none of these conditions. With
an infinite power, the largest distance is minimised first, and then the sum.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from capclust._problem.bounds import Bounds
from capclust._problem.charges import Charges
from capclust._problem.combinations import check_combinations
from capclust._problem.grouping import Grouping
from capclust._problem.metric import Space
from capclust._problem.options import PRECOMPUTED, Settings
from capclust._problem.roles import Roles
from capclust._support.arrays import Array
from capclust._support.errors import InfeasibleError, InputError
from capclust._support.option_names import spell_option
from capclust._support.progress import log

MAX_CLUSTERS, MAX_CORESET = 1_000_000, 50_000_000
# These settings change what a row costs in a cluster, so a model keeps them.
COST_SETTINGS = "max_distance", "unserved_cost", "move_cost"


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem(Settings):
    """The settings, and all that is more than a single value. It is checked when it is made.

    Centres and sites are in the input's units. With travel costs they are the numbers of columns,
    as (k, 1).

    Attributes:
        k: The number of clusters, or None if it is to be derived.
        k_may_change: Whether k is only that of an earlier run, and yields if the limits need that.
        bounds: The size limits.
        roles: The columns that the rows bring.
        centers: (k, d), centres that all stay where they are.
        init: Centres to start from. Clusters open or close at the end if there are not k of them.
        sites: (s, d), the candidates for the centres.
        required: (s,), a mask of the sites that must be chosen.
        fixed_centers: (f, d), the centres of the first clusters.
        fixed_bounds: The one row of limits for the fixed centres, if each site has its own.
        opening_costs: What a cluster costs for being open: (1,) for all, or (s,) by site. Fixed
            centres are open already, and cost nothing.
        neighbours: (p, 2), the pairs of rows by which each cluster must be connected.
        triangulates: Whether presolve is to add the edges of the Delaunay triangulation to those.
        home_rows: The row at each given centre or place, or NONE. Presolve fills in the nearest.
        names: The names of the *places*. Those are the fixed centres and then the sites, or without
            sites the clusters.
        former_places: The place of each cluster of an earlier result, or CLOSED.
        follows_sites: Whether clusters are known by their sites. The previous and the pinned
            cluster of a row are then numbers of places.
        grouping: What was stated for single groups. Only each group's own problem is then checked.
        is_one_of_many: Whether it is that of one group among so many that they share the effort.
    """

    k: int | None
    bounds: Bounds
    roles: Roles
    centers: Array | None = None
    init: Array | None = None
    sites: Array | None = None
    required: Array | None = None
    fixed_centers: Array | None = None
    fixed_bounds: Bounds | None = None
    opening_costs: Array | None = None
    neighbours: Array | None = None
    triangulates: bool = False
    home_rows: Array | None = None
    names: tuple[str | None, ...] = ()
    k_may_change: bool = False
    former_places: Array | None = None
    follows_sites: bool = False
    grouping: Grouping = field(default_factory=Grouping)
    is_one_of_many: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_combinations(self)
        if self.levels:
            self._adopt_levels(self.levels)
        if self.k is not None:
            check_cluster_count(self.k)
        if self.grouping:
            return
        if self.k_may_change:
            self._loosen_k()
        if (rows := len(self.bounds.low)) > 1 and not self.has_site_bounds:
            if self.k not in (None, rows):
                noun = "sizes" if self.bounds.shares is None else "shares"
                fix = "one number, or one" if self.bounds.shares is None else "one"
                raise InputError(
                    f"There are {noun} for {rows} clusters, but k is {self.k}. Give {fix} per "
                    "cluster."
                )
            object.__setattr__(self, "k", check_cluster_count(rows))
        elif self.k is None and self.bounds.shares is not None and not self._has_rule_for_k:
            object.__setattr__(self, "k", check_cluster_count(rows))
        if self.k is not None:
            self.check_centers(self.k)
        if self.coreset_size is not None:
            check_coreset_size(self.coreset_size, self.k or 1)

    @property
    def has_site_bounds(self) -> bool:
        """Whether a cluster has the limits of the site that it gets."""
        has_one_each = self.sites is not None and 1 < len(self.bounds.low) == len(self.sites)
        return has_one_each and (not self.bounds.is_empty or self.bounds.shares is not None)

    @property
    def is_connected(self) -> bool:
        """Whether each cluster must be in one piece."""
        return self.neighbours is not None or self.triangulates

    @property
    def is_minimax(self) -> bool:
        """Whether the cost is the largest distance, as in k-center."""
        return self.power == np.inf

    def make_space(self, scale: Array | None = None) -> Space:
        """Return the space of the costs. Within the least radius, k-center sums the distances."""
        return Space(self.metric, 1.0 if self.is_minimax else self.power, scale)

    def select_site_bounds(self, chosen: Array) -> Bounds:
        """Return the limits of the fixed centres and then those of these sites."""
        return self.bounds.select_rows(chosen).prepend_fixed(self.fixed_bounds, self.fixed_count)

    def list_opening_costs(self, places: Array) -> Array:
        """Return the opening cost of each of these places."""
        if self.opening_costs is None:
            return np.zeros(len(places))
        own = self.opening_costs.take(places - self.fixed_count, mode="clip")
        return np.where(places < self.fixed_count, 0.0, own)

    @property
    def fixed_count(self) -> int:
        return 0 if self.fixed_centers is None else len(self.fixed_centers)

    @property
    def locked_count(self) -> int:
        """The number of the first clusters whose centres are fixed, or are required sites."""
        return self.fixed_count + (0 if self.required is None else int(self.required.sum()))

    @property
    def charges(self) -> Charges:
        return Charges.of(self.unserved_cost, self.move_cost)

    @property
    def forbids_moves(self) -> bool:
        return self.move_cost == np.inf

    @property
    def place_order(self) -> Array:
        """The numbers of the fixed centres and the sites, in the order in which they are searched.

        Sites that are followed are sorted by name, so that their given order changes nothing.
        """
        first, count = self.fixed_count, 0 if self.sites is None else len(self.sites)
        sites = list(range(first, first + count))
        if self.follows_sites and self.names:
            sites.sort(key=lambda place: self.names[place] or "")
        return np.array([*range(first), *sites], np.intp)

    @property
    def locked_places(self) -> Array:
        """The places of the first `locked_count` clusters."""
        order, first = self.place_order, self.fixed_count
        if self.required is None:
            return order[:first]
        return np.append(order[:first], order[first:][self.required[order[first:] - first]])

    @property
    def wants_most_clusters(self) -> bool:
        """Whether k is to be the most clusters that reach a minimum, and not the fewest that
        fit.
        """
        has_costs = self.max_distance is not None or self.opening_costs is not None
        return self.k is None and not has_costs and not self.bounds.has_maximum

    @property
    def wants_cheapest_k(self) -> bool:
        """Whether opening costs are to decide k."""
        return self.k is None and self.opening_costs is not None

    @property
    def given_places(self) -> list[Array]:
        """Those of the centres, the fixed centres and the sites that are given, in that order."""
        return [one for one in (self.centers, self.fixed_centers, self.sites) if one is not None]

    @property
    def _has_size_rule(self) -> bool:
        """Whether a minimum or a maximum size can determine k."""
        return bool(self.bounds.minima.any()) or self.bounds.has_maximum

    @property
    def _has_rule_for_k(self) -> bool:
        """Whether a size, a radius or an opening cost can determine k."""
        return (
            self._has_size_rule or self.max_distance is not None or self.opening_costs is not None
        )

    @property
    def is_flow(self) -> bool:
        """Whether it has one demand and no condition, so that assigning is a min-cost flow."""
        roles, settings = self.roles, self.cost_settings.values()
        has_columns = roles.more_demands or roles.previous or roles.pinned or roles.stratum
        has_places = self.sites is not None or self.fixed_count or self.metric == PRECOMPUTED
        has_conditions = self.is_connected or any(one is not None for one in settings)
        return not (
            has_columns or roles.together or has_places or has_conditions or self.is_minimax
        )

    @property
    def given_centers(self) -> Array | None:
        """The centres to keep, or else those to start from."""
        return self.init if self.centers is None else self.centers

    @property
    def cost_settings(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in COST_SETTINGS}

    def check_k_is_derivable(self) -> None:
        """Raise an error if k is not given, and nothing that was given determines it."""
        if self.k is not None or self.grouping:
            return
        if not self._has_rule_for_k:
            raise InputError(
                "Give the number of clusters (k), or a maximum or minimum size, "
                f"{spell_option('max_distance')} or {spell_option('opening_cost')} to derive it "
                "from."
            )
        if (
            self.unserved_cost is not None
            and not self._has_size_rule
            and self.opening_costs is None
        ):
            raise InputError("Where rows may stay unserved, any number of clusters fits. Give k.")

    def check_suits_coreset(self) -> None:
        """Raise an error if the paper's coreset cannot stand for the rows under this cost."""
        if self.is_minimax:
            raise InputError(
                f"A coreset or a sketch may lack the farthest rows, so {spell_option('power')} "
                "must be finite. For the least largest distance, fit on all rows."
            )

    def _adopt_levels(self, levels: tuple[int, ...]) -> None:
        """Take k from the lowest level, and make the limits suit the levels above."""
        option = spell_option("levels")
        if self.k not in (None, levels[-1]) and not self.k_may_change:
            raise InputError(
                f"k is {self.k}, but the lowest of the {option} has {levels[-1]} clusters. Leave k "
                "out, or make them agree."
            )
        if self.metric == PRECOMPUTED and len(levels) > 1:
            raise InputError(
                f"Travel costs do not tell which clusters are near each other, so they cannot go "
                f"with {option}."
            )
        object.__setattr__(self, "k", check_cluster_count(levels[-1]))
        object.__setattr__(self, "k_may_change", False)
        if len(levels) > 1 and self.bounds.ancestors is None:
            unknown = np.empty((levels[-1], 0), np.intp)
            object.__setattr__(self, "bounds", self.bounds._replace(ancestors=unknown))

    def _loosen_k(self) -> None:
        """Fit k to what was given for each cluster, and let it change only if that can help."""
        k, bounds = max(self.k or 1, self.locked_count), self.bounds
        has_limits_by_cluster = len(bounds.low) > 1 and not self.has_site_bounds
        if has_limits_by_cluster:
            k = len(bounds.low)
        elif self.sites is not None:
            k = min(k, self.fixed_count + len(self.sites))
        can_help = bounds.has_sizes.any() or (self.max_distance is not None and not bounds.is_empty)
        object.__setattr__(self, "k", k)
        object.__setattr__(self, "k_may_change", bool(can_help) and not has_limits_by_cluster)

    def check_centers(self, k: int) -> None:
        """Raise an error if the given centres or sites do not suit k clusters."""
        if self.locked_count > k:
            raise InfeasibleError(
                f"{self.locked_count} centres are fixed or required, but k is {k}. Raise k."
            )
        if self.sites is not None and len(self.sites) + self.fixed_count < k:
            raise InputError(
                f"k is {k}, but there are only {len(self.sites)} sites. Lower k, or add sites."
            )
        if self.centers is not None and len(self.centers) != k:
            raise InputError(
                f"{len(self.centers)} centres were given, but k is {k}. Make them agree."
            )


def build_problem(
    roles: Roles,
    k: int | None,
    min_size: Any = None,
    max_size: Any = None,
    tolerance: Any = None,
    *,
    shares: Any = None,
    opening_cost: Any = None,
    **options: Any,
) -> Problem:
    """Return the problem for rows with these roles. `options` are attributes of `Problem`."""
    bounds = Bounds.parse(min_size, max_size, tolerance, max(len(roles.demands), 1))
    bounds = bounds.with_shares(shares)
    options["opening_costs"] = _parse_opening_costs(opening_cost)
    if roles.previous is None and options.pop("move_cost", None):  # as in a first year
        log.warning(
            "%s is not used, since no row has a former cluster. Give those in %s.",
            *map(spell_option, ("move_cost", "previous")),
        )
    is_init_by_group = "init" in options.get("grouping", Grouping()).places
    has_start = options.get("init") is not None and not is_init_by_group
    if k is None and has_start and opening_cost is None:
        k, options["k_may_change"] = len(options["init"]), True
    return Problem(k=k, bounds=bounds, roles=roles, **options)


def _parse_opening_costs(given: Any) -> Array | None:
    if given is None:
        return None
    error = InputError(
        f"{spell_option('opening_cost')} must be a finite number from 0, or one for each site."
    )
    try:
        costs = np.atleast_1d(np.array(given, np.float64))
    except (TypeError, ValueError):
        raise error from None
    if costs.ndim > 1 or not len(costs) or not (np.isfinite(costs) & (costs >= 0)).all():
        raise error
    return costs


def check_cluster_count(k: Any) -> int:
    if not isinstance(k, int | np.integer) or k < 1:
        raise InputError(f"The number of clusters must be a whole number from 1, not {k!r}.")
    if k > MAX_CLUSTERS:
        raise InputError(
            f"{k:,} clusters are more than the {MAX_CLUSTERS:,} supported. "
            "Cut the rows into regions first, and cluster each."
        )
    return int(k)


def check_coreset_size(size: int, k: int) -> None:
    if not isinstance(size, int | np.integer) or not k <= size <= MAX_CORESET:
        raise InputError(
            f"The coreset size must be a whole number from k ({k:,}) to {MAX_CORESET:,}, not "
            f"{size!r}."
        )
