"""This step keeps rows together, by solving a problem in which each linked set is one row.

A set has the weight and the demands of all its rows. Free centres are sought on the centroids,
which is exact for squared straight lines. For any other cost, the sets are then assigned by a table
of their true costs, and the centres and the labels take turns. Sites are chosen on such a table.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from capclust._backends.base import Clustering, compare_held_labels
from capclust._coreset.dataset import Dataset, describe_rows, take_census
from capclust._engine.arrays import ArrayEngine
from capclust._engine.passes import Pass
from capclust._engine.tally import Summary, Tally
from capclust._engine.views import EngineView
from capclust._labelling.general.labeller import GeneralLabeller, PriceRule
from capclust._labelling.together import (
    LabelFiller,
    SetCostsPass,
    SetLabeller,
    SetTotalsPass,
    identify_sets,
)
from capclust._pipeline.best_centers import find_best_centers
from capclust._pipeline.numbering import convert_sites_to_places, list_home_rows
from capclust._pipeline.trials import TrialResult, Trials
from capclust._problem.cost_model import CostModel
from capclust._problem.infeasibility import (
    LISTED_PAIRS,
    MAY_EXIST,
    NO_WAY,
    NOT_FOUND,
    UnreachableError,
)
from capclust._problem.items import find_clusters, map_sites
from capclust._problem.limits import format_number
from capclust._problem.memory import check_memory
from capclust._problem.options import PRECOMPUTED
from capclust._problem.rows import NONE, Rows, SideColumns
from capclust._support.arrays import Array, find_in_sorted, round_bits, spread
from capclust._support.errors import InfeasibleError, InputError
from capclust._support.option_names import spell_option
from capclust._support.progress import QuietProgress, collecting_warnings
from capclust._support.watch import is_out_of_time

# A row of weight 0 counts with this share of the mean weight, so that it still has a place.
LEAST_WEIGHT = 1e-9
# Sums keep so many bits, which hides the noise of summing in another order.
SUM_BITS = 44
# A table has at most so many costs, unless a radius or travel costs leave no other way.
MOST_COSTS = 1 << 24
# Centres and labels take so many turns, while each saves this share of the cost.
MOST_ALTERNATIONS, LEAST_GAIN = 6, 1e-3
# While the centres move, a row out of reach costs this many times what all others can.
PENALTY = 10


def keep_together(trials: Trials) -> Clustering:
    sets = _LinkedSets(trials)
    try:
        with trials.sharing_time():
            return sets.solve()
    except (InfeasibleError, InputError) as error:
        problem, message = trials.problem, str(error)
        if problem.max_distance is not None:
            # The sets were solved on a table, which has no cost wherever the radius bars a trip.
            if isinstance(error, UnreachableError):
                raise _make_radius_error(problem.max_distance, error) from None
            if problem.metric != PRECOMPUTED:
                message = message.replace(LISTED_PAIRS, spell_option("max_distance"))
        error.args = (
            f"With {spell_option('together')}, the rows that have one value count as one row, and "
            f"there are {len(sets.keys):,} such. {message}",
        )
        raise


def _make_radius_error(radius: float, cause: UnreachableError) -> UnreachableError:
    option, listing = spell_option("max_distance"), getattr(cause, "listing", "")
    finding, doubt = (NO_WAY, "") if cause.proven else (NOT_FOUND, MAY_EXIST)
    fix = f"Raise {option}"
    return UnreachableError(
        f"{finding} to bring all rows within {option}, {format_number(radius)}, while those with "
        f"one value of {spell_option('together')} share a centre{doubt}."
        + f" Among those out of reach are {listing}."
        * bool(listing)
        + f" {fix}, let rows that lie far apart have different values, or set "
        f"{spell_option('unserved_cost')} to let rows stay out.",
        cause.proven,
        _guess=fix,
    )


class _LinkedSets:
    """The sets of a problem's rows, by their ascending `keys`. Making this takes a pass."""

    def __init__(self, trials: Trials) -> None:
        self._trials, self._problem, self._dataset = trials, trials.problem, trials.dataset
        self._space = space = self._dataset.measure_space(self._problem)
        totals, is_table = self._dataset.totals, space.metric == PRECOMPUTED
        self._least_weight = LEAST_WEIGHT * totals.weight / totals.rows
        origin = np.zeros(0) if is_table else space.embed(self._dataset.box[:1] * 1.0)[0]
        if space.metric == "cosine":  # a corner of the box may have no direction
            origin = np.zeros_like(origin)
        self._needs_table = is_table or self._problem.max_distance is not None
        self._check_memory()
        work = SetTotalsPass(space, origin, self._least_weight)
        self._found = self._dataset.engine.scan("together", work, identified=True)
        self.keys, sums = self._found["sets"].keys, round_bits(self._found["sets"].sums, SUM_BITS)
        m = self._problem.bounds.demands
        self._weight, self._demands, self._positive_weight = (
            sums[:, 0],
            sums[:, 1 : m + 1],
            sums[:, m + 1],
        )
        self._centroids = origin + sums[:, m + 2 :] / self._positive_weight[:, None]

    def solve(self) -> Clustering:
        problem, space = self._problem, self._space
        has_radius = problem.max_distance is not None
        places = problem.sites if problem.centers is None else problem.centers
        if places is not None and self._affords_table(len(places)):
            first, centers = self._choose_sites()
            is_exact = not problem.move_cost
        else:
            first = self._solve_centroids()
            centers = first.result.clustering.centers
            is_straight = space.quadratic and space.metric == "euclidean"
            is_exact = is_straight and not (has_radius or problem.move_cost or problem.medoids)
        placed = replace(self._trials.keep(first), space=space, centers=centers)
        if is_exact:
            return self._expand_to_rows(placed, first, is_exact)
        if self._affords_table(len(centers)):
            return self._alternate(placed, first)
        if problem.medoids:
            placed = self._recenter(self._expand_to_rows(placed, first, is_exact))
        return self._expand_to_rows(placed, first, is_exact)

    def _solve_centroids(self) -> TrialResult:
        x = self._space.restore(self._space.project(self._centroids))
        dataset = self._build_set_dataset(
            x, self._weight, self._space.metric, self._previous, self._pinned
        )
        return self._run(replace(dataset, stored_space=self._space), medoids=False)

    def _choose_sites(self) -> tuple[TrialResult, Array]:
        """Solve on a table of the travel to all given places. Return the centres too."""
        problem, given, changes, first = self._problem, [], dict[str, Any](), 0
        for field in ("centers", "fixed_centers", "sites"):
            if (places := getattr(problem, field)) is not None:
                given.append(places)
                changes[field] = first + np.arange(len(places), dtype=float)[:, None]
                first += len(places)
        places = np.vstack(given)
        model = CostModel.of(self._space, self._space.embed(places), problem.max_distance)
        table = self._tabulate(model, is_travel_only=True) / self._positive_weight[:, None]
        dataset = self._build_set_dataset(
            table, self._weight, PRECOMPUTED, self._previous, self._pinned
        )
        trial = self._run(dataset, **_ON_TABLE, **changes)
        return trial, places[trial.result.clustering.centers[:, 0].astype(np.intp)]

    def _alternate(self, placed: Clustering, first: TrialResult) -> Clustering:
        """Assign the sets by their true costs, and move any free centres to their rows."""
        problem, best, least = self._problem, None, np.inf
        is_free = problem.centers is None and problem.sites is None
        has_radius = is_free and problem.max_distance is not None and not problem.unserved_cost
        latest = self._expand_to_rows(placed, first, False)
        for _ in range(MOST_ALTERNATIONS if is_free else 1):
            placed = self._recenter(latest) if is_free else latest
            try:
                trial = self._assign(placed, first, is_strict=True)
            except InfeasibleError as error:
                failure = error
                if not has_radius or best is not None:
                    break
                latest = self._expand_to_rows(
                    placed, self._assign(placed, first, is_strict=False), False
                )
                continue
            latest, cost = self._expand_to_rows(placed, trial, True), trial.result.cost
            has_gained = cost < least * (1 - LEAST_GAIN)
            best, least = (latest, cost) if cost < least else (best, least)
            if not has_gained or is_out_of_time():
                break
        if best is not None:
            return best
        if not self._needs_table:  # the first labels keep all limits
            return placed if problem.medoids else self._expand_to_rows(placed, first, False)
        if not is_free:
            raise failure
        raise UnreachableError("No centres were found that reach all sets.", proven=False)

    def _assign(self, placed: Clustering, first: TrialResult, is_strict: bool) -> TrialResult:
        """Solve on a table of all costs at these centres, within the limits of the first trial."""
        model, k = self._build_cost_model(placed), len(placed.centers)
        if not is_strict:
            trip = model.max_distance**self._space.power + model.move_cost
            model = replace(
                model, penalty=PENALTY * (trip or 1.0) * float(self._positive_weight.max())
            )
        table, weight = self._tabulate(model, is_travel_only=False), self._positive_weight
        if 0 < model.unserved_cost < np.inf:  # a set that stays out pays for its moves too
            weight = np.where(np.isinf(table[:, -1]), weight, table[:, -1] / model.unserved_cost)
        pinned = self._pinned
        if model.cluster_of_site is not None:
            pinned = find_clusters(pinned.astype(np.int64), model.cluster_of_site) * 1.0
        free = np.full(len(pinned), float(NONE))
        dataset = self._build_set_dataset(
            table[:, :-1] / weight[:, None], weight, PRECOMPUTED, free, pinned
        )
        home_rows = self._graph.get("home_rows")
        if home_rows is not None:
            home_rows = list_home_rows(self._problem, placed, home_rows)
        return self._run(
            dataset,
            **_ON_TABLE | _AT_FIXED_CENTERS,
            k=k,
            centers=np.arange(k)[:, None] * 1.0,
            bounds=first.result.clustering.bounds.free_if_empty(),
            unserved_cost=None if np.isinf(model.unserved_cost) else model.unserved_cost,
            home_rows=home_rows,
        )

    def _recenter(self, clustering: Clustering) -> Clustering:
        """Return the clustering with the best centres for its labels."""
        engine, k = self._dataset.engine, len(clustering.centers)
        view = _LabelledView(
            engine, engine.roles, LabelFiller(clustering.labeller), engine.rough_totals
        )
        with collecting_warnings():
            found = find_best_centers(
                replace(self._dataset, engine=view),
                self._problem,
                self._space,
                k,
                clustering.bounds,
            )
        return replace(clustering, centers=found[0])

    def _expand_to_rows(self, placed: Clustering, trial: TrialResult, is_exact: bool) -> Clustering:
        """Return the clustering of the rows, with these centres and a trial's labels of the sets.

        `is_exact` says that the trial had the true costs, so that its proof holds for the rows.
        """
        found, engine = trial.result, self._dataset.engine
        prices = np.pad(found.clustering.prices, ((0, 1), (0, 0)))
        rule = PriceRule(self._build_cost_model(placed), prices, np.zeros(0))
        by_prices = GeneralLabeller.from_rule(rule)
        labeller = SetLabeller(self.keys, found.labels, by_prices)
        labels = references = slack = None
        if isinstance(engine, ArrayEngine):
            labels = found.labels[self._set_of_row]
            references = compare_held_labels(engine, by_prices, labels)
        if is_exact and found.lower_bound is not None and not placed.lowered_charges:
            slack = found.cost - found.lower_bound
        return replace(
            placed,
            prices=found.clustering.prices,
            bounds=found.clustering.bounds._replace(rounded_as=None),
            labeller=labeller,
            labels=labels,
            references=references,
            proven_slack=slack,
        )

    def _run(self, dataset: Dataset, **changes: Any) -> TrialResult:
        bounds = changes.pop("bounds", self._problem.bounds)
        own = {
            "roles": dataset.engine.roles,
            "bounds": bounds._replace(rounded_as=self._dataset.resources.demands),
            "levels": None,
            "standardize": False,
        }
        with self._dataset.engine.progress.stage("solve"):
            return self._trials.run(dataset, **own | self._graph | changes)

    def _build_set_dataset(
        self, x: Array, weight: Array, metric: str, previous: Array, pinned: Array
    ) -> Dataset:
        """Return the dataset that has a row for each set."""
        roles = replace(
            self._problem.roles,
            together=None,
            previous=self._problem.roles.previous if (previous > NONE).any() else None,
        )
        side = replace(
            SideColumns.make_empty(len(x)),
            more_demands=self._demands[:, 1:],
            previous=previous,
            pinned=pinned,
        )
        rows = Rows(
            x, weight, self._demands[:, 0].copy(), side=side if roles.side_columns else None
        )
        engine = ArrayEngine(rows, roles, metric, QuietProgress(), self._name_set)
        return describe_rows(engine, take_census(engine), 0, self._problem.seed)

    def _build_cost_model(self, placed: Clustering) -> CostModel:
        problem, sites = self._problem, placed.site_numbers
        charges = placed.lowered_charges or problem.charges
        centers = self._space.embed(placed.centers)
        model = CostModel.of(self._space, centers, problem.max_distance, *charges)
        if sites is None or not problem.follows_sites:
            return model
        return replace(model, cluster_of_site=map_sites(convert_sites_to_places(problem, sites)))

    def _tabulate(self, model: CostModel, is_travel_only: bool) -> Array:
        fix = f"Cluster by group, or drop {spell_option('together')}."
        check_memory(len(self.keys), 1, model.k, fix)
        work = SetCostsPass(model, self._least_weight, is_travel_only)
        return round_bits(self._dataset.engine.scan("together", work, True)["costs"].sums, SUM_BITS)

    def _affords_table(self, columns: int) -> bool:
        return self._needs_table or len(self.keys) * columns <= MOST_COSTS

    def _check_memory(self) -> None:
        """Refuse rows of which the free ones alone are too many for the driver."""
        dataset = self._dataset
        free = dataset.counts[dataset.rows.side_or_empty.together == NONE].sum()
        fix = (
            f"With {spell_option('together')} the driver holds each free row. Give it more memory."
        )
        check_memory(int(free), 1, dataset.engine.width, fix)

    def _name_set(self, number: int) -> str | None:
        name = self._dataset.engine.name_row(int(self._found["sets"].rank[number]))
        return name and f"{name} with any rows that stay with it"

    def _spread(self, tally: Tally, values: Array) -> Array:
        return spread(values * 1.0, find_in_sorted(self.keys, tally.keys), len(self.keys), NONE)

    @cached_property
    def _previous(self) -> Array:
        if (tally := self._found.get("previous")) is None:
            return np.full(len(self.keys), float(NONE))
        return self._spread(tally, tally.sample[:, 0])

    @cached_property
    def _pinned(self) -> Array:
        if (lowest := self._found.get("lowest pins")) is None:
            return np.full(len(self.keys), float(NONE))
        if len(split := np.flatnonzero(lowest.rank != -self._found["highest pins"].rank)):
            name = self._name_set(int(np.searchsorted(self.keys, lowest.keys[split[0]])))
            stays = (
                f", or by the infinite {spell_option('move_cost')}" * self._problem.forbids_moves
            )
            raise InfeasibleError(
                f"{len(split):,} of them have rows that are held in different clusters by "
                f"{spell_option('pinned')}{stays}{f', such as {name}' if name else ''}. Free "
                "those rows, or give them different values."
            )
        return self._spread(lowest, lowest.rank)

    @cached_property
    def _set_of_row(self) -> Array:
        engine = self._dataset.engine
        assert isinstance(engine, ArrayEngine)
        keys = np.concatenate(list(engine.map(identify_sets, identified=True, keep_sparse=True)))
        return np.searchsorted(self.keys, keys)

    @cached_property
    def _graph(self) -> dict[str, Any]:
        """The problem's fields for the graph in which each set is one node."""
        if (pairs := self._problem.neighbours) is None:
            return {}
        home_rows = self._problem.home_rows
        if home_rows is not None:
            home_rows = np.append(self._set_of_row, NONE)[home_rows]
        return {
            "neighbours": self._set_of_row[pairs],
            "home_rows": home_rows,
        }


class _LabelledView(EngineView):
    """Its passes always get the rows' ids and positions, by which their sets are found."""

    def scan(self, name: str, work: Pass, identified: bool = False) -> Summary:
        return super().scan(name, work, True)


# A table holds the costs for a unit of weight, and is infinite beyond any radius.
_ON_TABLE: dict[str, Any] = {
    "metric": PRECOMPUTED,
    "power": 1.0,
    "max_distance": None,
    "medoids": False,
    "init": None,
}
# At fixed centres it holds the charges for moves too.
_AT_FIXED_CENTERS: dict[str, Any] = {
    **dict.fromkeys(("sites", "required", "fixed_centers", "opening_costs", "move_cost")),
    "former_places": None,
    "names": (),
    "follows_sites": False,
    "k_may_change": False,
}
