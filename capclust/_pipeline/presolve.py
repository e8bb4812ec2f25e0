"""Presolve learns what the rows are like, and drops the conditions that bar nothing.

The backend is chosen for what is left. So such a condition changes neither the labels nor the time.
The evaluation still checks the problem as it was stated.
"""

from dataclasses import dataclass, replace

import numpy as np

from capclust._coreset.census import Census
from capclust._coreset.dataset import Dataset, choose_coreset_size, describe_rows, take_census
from capclust._engine.arrays import ArrayEngine
from capclust._engine.base import Engine
from capclust._engine.inputs import check_centers
from capclust._engine.selections import ColumnFilter
from capclust._engine.views import view_columns
from capclust._pipeline.identities import resolve_identities
from capclust._pipeline.neighbours import complete_graph
from capclust._pipeline.outer_search import find_first_k
from capclust._problem.capacities import Resources, build_capacities
from capclust._problem.limits import Totals
from capclust._problem.metric import Space, enclose
from capclust._problem.options import PRECOMPUTED
from capclust._problem.problem import Problem
from capclust._problem.rows import NONE
from capclust._support.arrays import Array

# With no solving to do, a sample serves only the report's picture.
PICTURE_SIZE = 2000


@dataclass(frozen=True, eq=False)
class Presolved:
    """A problem, and the `reduced` one that has the same solutions.

    Attributes:
        engine, resources: The input as it was stated, and the totals of all its resources.
        dataset: The rows with only the columns of the reduced problem.
    """

    engine: Engine
    problem: Problem
    resources: Resources
    reduced: Problem
    dataset: Dataset

    @property
    def columns(self) -> ColumnFilter:
        return ColumnFilter(self.problem.roles, self.reduced.roles)

    def restore_prices(self, prices: Array) -> Array:
        """Return prices (k, M) for all stated resources. A dropped one has the price 0."""
        restored = np.zeros((len(prices), len(self.resources.names)))
        restored[:, _list_kept_resources(self.columns, self.resources)] = prices
        return restored


def presolve(
    engine: Engine, problem: Problem, stored_space: Space | None = None, reduces: bool = True
) -> Presolved:
    """Read the rows once or twice, and return the problem that is left to solve.

    Args:
        stored_space: The space of a stored model, whose scale is kept.
        reduces: Whether to drop conditions. Without a solver to run, nothing is gained by that.
    """
    for given in (problem.given_centers, problem.sites, problem.fixed_centers):
        check_centers(given, engine.width, problem.metric)
    problem = resolve_identities(engine, problem)
    census = take_census(engine)
    reduced = _drop_idle_columns(problem, census) if reduces else problem
    columns = ColumnFilter(problem.roles, reduced.roles)
    view = view_columns(engine, columns)
    size = _choose_survey_size(view, reduced, is_solved=reduces)
    dataset = describe_rows(view, census and _filter_census(census, columns), size, problem.seed)
    dataset = replace(dataset, stored_space=stored_space)

    resources = dataset.resources
    if census is not None:
        demands = dataset.totals, *census.resources.demands[1:]
        resources = replace(census.resources, demands=demands)
    if problem.is_connected:
        graph = complete_graph(dataset, reduced)
        problem, reduced = (replace(one, **graph) for one in (problem, reduced))
    if reduces:
        reduced = _drop_idle_conditions(reduced, dataset)
    return Presolved(engine, problem, resources, reduced, dataset)


def is_radius_idle(problem: Problem, dataset: Dataset, space: Space, centers: Array | None) -> bool:
    """Return whether the radius reaches from these centres and any given ones to every row."""
    if problem.max_distance is None:
        return True
    if problem.metric == PRECOMPUTED:
        return False
    box = enclose(dataset.box, centers, problem.sites, problem.fixed_centers)
    return space.bound_distance(*box) <= problem.max_distance


def _drop_idle_columns(problem: Problem, census: Census | None) -> Problem:
    """Return the problem without the side columns that restrict no row and no size."""
    roles, bounds = problem.roles, problem.bounds
    if census is None:
        return problem
    # An infinite move cost has pinned rows, whether or not they have a column of pins.
    roles = replace(
        roles, pinned=None if census.highest_pin == NONE else roles.pinned or roles.previous
    )
    # Without a move cost, previous clusters only guide the start, as given centres do.
    has_start = problem.given_centers is not None and not problem.move_cost
    if census.highest_previous == NONE or has_start:
        roles = replace(roles, previous=None)
    if not census.has_linked_rows:
        roles = replace(roles, together=None)
    if _is_stratum_idle(problem, census.resources):
        roles = replace(roles, stratum=None)
    kept = _list_limited_demands(problem, census.resources)
    if len(kept) < bounds.demands:
        roles = replace(roles, more_demands=tuple(roles.more_demands[j - 1] for j in kept[1:]))
        bounds = bounds.select_demands(kept).free_if_empty()
    return replace(problem, roles=roles, bounds=bounds)


def _list_limited_demands(problem: Problem, resources: Resources) -> list[int]:
    """Return the first demand, and those of the others whose limits some labels could break."""
    bounds, everything = problem.bounds, list(range(problem.bounds.demands))
    if bounds.is_empty or problem.has_site_bounds:
        return everything

    def is_limited(demand: int) -> bool:
        totals = resources.demands[demand]
        limits = bounds.compute_limits(demand, problem.k or 1, totals)
        has_tolerance = not np.isnan(bounds.tolerance[demand])
        return has_tolerance or bool(limits.low.any() or (limits.high < totals.demand).any())

    kept = [0, *filter(is_limited, everything[1:])]
    has_maximum = not np.isnan(bounds.high[:, kept]).all()
    decides_k = problem.k is None and not has_maximum and bounds.has_maximum
    return everything if decides_k else kept


def _is_stratum_idle(problem: Problem, resources: Resources) -> bool:
    """Return whether there is one category, whose limits follow from those of the first demand."""
    totals = resources.demands[0]
    has_own_k = problem.k is not None and not problem.k_may_change
    is_simple = has_own_k and totals.equal_demands and not problem.has_site_bounds
    if len(resources.codes) != 1 or not is_simple or problem.bounds.occupied:
        return False
    assert problem.k is not None
    bounds = problem.bounds
    if bounds.is_empty:
        if problem.unserved_cost is not None:
            return False
        bounds = bounds._replace(tolerance=np.zeros(bounds.demands))
    capacities = build_capacities(bounds, resources, problem.k)
    sizes, rows = (
        capacities.get_limits(0).round_inward(totals.granularity),
        capacities.get_limits(-1),
    )
    return rows.hold(sizes.low / totals.granularity) and rows.hold(sizes.high / totals.granularity)


def _drop_idle_conditions(problem: Problem, dataset: Dataset) -> Problem:
    """Return the problem without a radius, a graph or a move cost that has no effect."""
    if problem.roles.previous is None:
        problem = replace(problem, move_cost=None)
    # Where no maximum size says how many clusters are needed, even a wide radius decides k.
    decides_k = problem.k is None and not problem.bounds.has_maximum
    if problem.max_distance is not None and not decides_k:
        space = dataset.estimate_space(problem)
        if is_radius_idle(problem, dataset, space, problem.centers):
            problem = replace(problem, max_distance=None)
    pairs = None if problem.centers_inside else problem.neighbours
    if pairs is not None and _is_complete(pairs, len(dataset.rows)):
        problem = replace(problem, neighbours=None, link_islands=False)
    return problem


def _is_complete(pairs: Array, nodes: int) -> bool:
    """Return whether every two nodes are neighbours."""
    needed = nodes * (nodes - 1) // 2
    if len(pairs) < needed:
        return False
    low, high = np.sort(pairs[pairs[:, 0] != pairs[:, 1]], axis=1).T
    return len(np.unique(low * nodes + high)) == needed


def _list_kept_resources(columns: ColumnFilter, resources: Resources) -> list[int]:
    stated, kept = columns.stated, columns.kept
    demands = [0, *(1 + stated.more_demands.index(name) for name in kept.more_demands)]
    categories = range(len(resources.demands), len(resources.names)) if kept.stratum else ()
    return [*demands, *categories]


def _filter_census(census: Census, columns: ColumnFilter) -> Census:
    stated, kept = census.resources, _list_kept_resources(columns, census.resources)
    categories = slice(None if columns.kept.stratum else 0)
    resources = Resources(
        demands=tuple(stated.demands[at] for at in kept if at < len(stated.demands)),
        codes=stated.codes[categories],
        counts=stated.counts[categories],
        names=tuple(stated.names[at] for at in kept),
    )
    pinned_rows = None if census.pinned_rows is None else columns(census.pinned_rows)
    return replace(census, resources=resources, pinned_rows=pinned_rows)


def _choose_survey_size(engine: Engine, problem: Problem, is_solved: bool) -> int:
    """Return the coreset size to survey for.

    Whatever counting can refuse before a pass, it does.
    """
    if isinstance(engine, ArrayEngine):
        return 0
    if not is_solved:
        return PICTURE_SIZE
    k, roles, rows = problem.k or 1, problem.roles, engine.rough_totals.rows
    if rows and not (roles.demands or roles.side_columns or engine.skip_bad_rows):
        resources = Resources.for_one_demand(Totals.for_counted_rows(rows))
        k = find_first_k(problem, resources)
    return choose_coreset_size(engine, problem.coreset_size, k)
