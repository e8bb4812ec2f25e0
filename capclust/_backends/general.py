"""The general backend solves problems with any cost for a row in a cluster, and several resources.

    rows ─► centres from a sample ─► passes at the borders ─► labels

Rows that the driver holds need no passes.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from capclust._backends.base import Backend, Clustering, compare_held_labels
from capclust._backends.solver_choice import choose_last_solver
from capclust._coreset.build import Survey
from capclust._coreset.dataset import Dataset
from capclust._coreset.sample import build_points
from capclust._engine.arrays import ArrayEngine
from capclust._engine.texts import decode_id
from capclust._labelling.general.labeller import GeneralLabeller, PriceRule
from capclust._labelling.general.passes import LookupPass, hash_features_and_pins
from capclust._labelling.general.rounds import build_labeller, find_exact_labeller
from capclust._labelling.general.weightless import reassign_held, reassign_streamed
from capclust._labelling.objective_passes import SiteBoundPass
from capclust._problem.bounds import Bounds
from capclust._problem.charges import Charges, lower_charges
from capclust._problem.evaluation import RADIUS_ROUNDING
from capclust._problem.items import Items, map_sites
from capclust._problem.memory import check_memory
from capclust._problem.metric import enclose
from capclust._problem.model import GENERAL, Model
from capclust._problem.options import PRECOMPUTED
from capclust._problem.problem import Problem
from capclust._problem.rows import NONE, Rows
from capclust._solve.flow import Flow
from capclust._solve.general.choices import build_center_choice, draw_samples
from capclust._solve.general.infeasibility import RowsError, describe_item, find_distant_rows
from capclust._solve.general.instance import Instance
from capclust._solve.general.site_bound import fit_site_duals
from capclust._solve.general.site_regions import MOST_ROWS
from capclust._solve.general.site_sets import propose_site_sets
from capclust._solve.general.sites import Sites
from capclust._solve.general.solver import (
    GeneralSolution,
    Placement,
    compute_total,
    search_and_finish,
    solve_all,
)
from capclust._solve.or_tools import LastSolver
from capclust._solve.solver import restore_centers
from capclust._support.arrays import Array, find_largest_finite, to_dense
from capclust._support.errors import InfeasibleError
from capclust._support.threads import run_interruptibly

# GLOP's time grows faster than the number of limits. Beyond so many it would be noticed.
MOST_FOR_GLOP = 1000


class GeneralAttempt(NamedTuple):
    """Centres that fit. Held rows have their `clusters` (n,), with k for an unserved row."""

    instance: Instance
    placement: Placement
    labeller: GeneralLabeller
    clusters: Array | None = None


class GeneralBackend(Backend[GeneralAttempt]):
    name = GENERAL

    def __init__(self, dataset: Dataset, problem: Problem, k: int) -> None:
        super().__init__(dataset, problem, k)
        rows, survey = dataset.rows, dataset.survey
        check_memory(
            len(rows), 1, 0, "Use `capclust fit` or capclust.spark, which stream the rows."
        )
        self.space = dataset.measure_space(problem)
        if problem.metric != PRECOMPUTED:
            rows = replace(rows, x=to_dense(rows.x))
            low, high = dataset.box
            self.space.check_extent(low, high, dataset.totals.weight)
        self._rows, self.sample, self.counts = rows, rows.x, dataset.counts

        items = self._build_items(rows).with_counts(dataset.counts)
        self._lowered = self._lower_charges()
        lowered = self._lowered._asdict() if self._lowered else {}
        self._instance = Instance(
            items=replace(items, number=np.arange(len(rows))) if dataset.is_held else items,
            space=self.space,
            resources=dataset.resources,
            problem=replace(
                problem, **{name: charge for name, charge in lowered.items() if charge}
            ),
            k=k,
            bounds=problem.bounds,
            name_row=self.engine.name_row,
            rng=np.random.default_rng(problem.seed),
            solver=LastSolver(),
            is_sample=survey is not None and not survey.complete,
        )

    @staticmethod
    def supports(problem: Problem) -> bool:
        return problem.neighbours is None

    @staticmethod
    def make_price_labeller(model: Model) -> GeneralLabeller:
        prices = np.pad(model.prices, ((0, 1), (0, 0)))
        rule = PriceRule(model.cost_model, prices, model.category_codes)
        if model.minimax_radius is None:
            return GeneralLabeller.from_rule(rule)
        # The prices are for rows within the least radius. Any other takes its nearest centre.
        radius = min(model.minimax_radius * (1 + RADIUS_ROUNDING), rule.cost_model.max_distance)
        within = replace(rule, cost_model=replace(rule.cost_model, max_distance=radius))
        return GeneralLabeller(within, prices, fallback=replace(rule, prices=0 * prices))

    def count_needed_clusters(self, most: int) -> int:
        cost_model = self._instance.build_cost_model(np.empty((0, 1)))
        if cost_model.is_table or cost_model.unserved_cost < np.inf or cost_model.chord == np.inf:
            return 1
        return len(find_distant_rows(self._instance.items, cost_model.chord, most))

    def rank_cluster_counts(self, fewest: int, most: int) -> list[tuple[int, float]]:
        sites, sample = _sample_for_sites(replace(self._instance, k=max(fewest, 1)))
        with self.engine.progress.stage("choose sites"):
            proposals = run_interruptibly(partial(propose_site_sets, sample, sites, fewest, most))
        self._instance = replace(self._instance, proposals=tuple(proposals))
        estimates = dict[int, float]()
        for locations, _, (shortfall, cost) in proposals:
            estimates.setdefault(len(locations), np.inf if shortfall else cost)
        return list(estimates.items())

    def compute_total(self, attempt: GeneralAttempt) -> float:
        instance, placement, _, clusters = attempt
        if clusters is None:
            return 0.0
        return compute_total(
            instance, GeneralSolution(placement, Flow.from_labels(instance.items, clusters))
        )

    def bound_choice_of_sites(self, chosen: Array, fewest: int, most: int) -> float:
        """Return a bound on the cost at any `fewest` to `most` sites, given some good places."""
        instance = self._instance
        sites, sample = _sample_for_sites(instance)
        locations = np.argsort(self.problem.place_order)[chosen]
        found = run_interruptibly(partial(fit_site_duals, sample, sites, locations, fewest, most))
        if not sample.is_sample:
            return found.bound
        cost_model = instance.build_cost_model(sites.places)
        cost_model = replace(cost_model, cluster_of_site=sites.map_sites(locations))
        work = SiteBoundPass(cost_model, sites.numbers, found.coefficients, found.multipliers)
        return found.compute_bound(self.engine.scan_quietly("bound", work)["sums"].totals)

    def attempt(self, k: int, bounds: Bounds) -> GeneralAttempt:
        engine, survey = self.engine, self.dataset.survey
        # OR-Tools gets only the rows at the borders, which is little beside this backend's search.
        resources = len(self.dataset.resources.names)
        is_cheap = engine.name != ArrayEngine.name and (
            resources == 1 or k * resources <= MOST_FOR_GLOP
        )
        solver = choose_last_solver(self.problem, is_cheap)
        instance = replace(self._instance, k=k, bounds=bounds, solver=solver)
        if survey is None:
            with engine.progress.stage("solve"):
                placement, flow = self._solve_held(instance)
            return GeneralAttempt(
                instance, placement, _make_price_labeller(instance, placement), flow.cluster
            )
        if survey.complete:
            return self._solve_distinct_rows(instance, survey)

        def label(placement: Placement) -> GeneralAttempt:
            size = self.dataset.coreset_size
            labeller = find_exact_labeller(engine, survey, size, instance, placement)
            return GeneralAttempt(instance, placement, labeller)

        return search_and_finish(instance, label, engine.progress)

    def finish(self, attempt: GeneralAttempt) -> Clustering:
        instance, placement, labeller, clusters = attempt
        survey, is_exact, solver = (
            self.dataset.survey,
            not self.problem.approximate,
            instance.solver,
        )
        items = placement.build_assignment(instance).items
        instance = replace(instance, items=items, solver=LastSolver())
        labels = references = None
        if clusters is not None:
            clusters = self._reassign_weightless(instance, placement, labeller.rule, clusters)
            labels = np.where(clusters < instance.k, clusters, NONE).astype(np.int32)
            references = compare_held_labels(self.engine, labeller, labels)
        elif survey is not None and survey.weightless and is_exact:
            size = self.dataset.coreset_size
            labeller = reassign_streamed(self.engine, survey, size, instance, placement, labeller)
        centers, site_numbers = run_interruptibly(partial(self._restore_centers, placement))
        return Clustering(
            space=self.space,
            centers=centers,
            prices=labeller.final_prices[:-1],
            bounds=placement.bounds,
            labeller=labeller,
            is_exact=is_exact,
            sample_size=len(self._rows),
            labels=labels,
            references=references,
            site_numbers=site_numbers,
            lowered_charges=self._lowered,
            solver=solver.name,
        )

    def explain(self, error: InfeasibleError) -> None:
        """Give an error the ids and places of its rows, of which a sample has only the features."""
        engine, examples = self.engine, error.examples if isinstance(error, RowsError) else None
        if examples is None or self.dataset.is_held or not engine.names_rows:
            return
        assert isinstance(error, RowsError)
        keys = hash_features_and_pins(examples)
        found = engine.scan("find rows", LookupPass(self.space, keys), identified=True)["rows"]
        places = zip(found.keys.tolist(), found.rank, found.sample, strict=True)
        names = {key: engine.name_row(int(at), decode_id(codes)) for key, at, codes in places}
        error.rename_rows(
            [
                names.get(key) or describe_item(self._instance, examples, at)
                for at, key in enumerate(keys.tolist())
            ]
        )

    def _build_items(self, rows: Rows) -> Items:
        problem, codes = self.problem, self.dataset.resources.codes
        if not problem.follows_sites:
            return Items.of(rows, self.space, codes)
        # The sites of pinned rows are locked. Other clusters are known only once sites are chosen.
        items = Items.of(rows, self.space, codes, map_sites(problem.locked_places))
        return replace(items, previous=np.full(len(items), NONE))

    def _solve_held(self, instance: Instance) -> GeneralSolution:
        return solve_all(instance)

    def _reassign_weightless(
        self, instance: Instance, placement: Placement, rule: PriceRule, clusters: Array
    ) -> Array:
        if self._rows.weight.all():
            return clusters
        fills = self._rows.fills_without_weight
        return run_interruptibly(partial(reassign_held, instance, placement, rule, clusters, fills))

    def _solve_distinct_rows(self, instance: Instance, survey: Survey) -> GeneralAttempt:
        """Solve a pilot that holds every distinct row. If all rows are few, each is one item."""
        distinct, origin = instance.items, np.arange(len(instance.items))
        if survey.totals.rows <= MOST_ROWS:
            origin = origin.repeat(survey.copies.astype(np.intp))
            instance = replace(instance, items=distinct[origin].with_counts(np.ones(len(origin))))
        with self.engine.progress.stage("solve"):
            placement, flow = solve_all(instance)
        labeller = _make_price_labeller(instance, placement)
        if not self.problem.approximate:
            flow = flow._replace(item=origin[flow.item])
            distinct = placement.build_assignment(replace(instance, items=distinct)).items
            labeller = build_labeller(self.engine, labeller.rule, survey.pilot, distinct, flow)
        return GeneralAttempt(instance, placement, labeller)

    def _lower_charges(self) -> Charges | None:
        problem = self.problem
        if not any(problem.charges):
            return None
        if problem.max_distance:
            longest = problem.max_distance
        elif problem.metric == PRECOMPUTED:
            longest = find_largest_finite(self._rows.x)
        else:
            box = enclose(self.dataset.box, problem.centers, problem.sites, problem.fixed_centers)
            longest = self.space.bound_distance(*box)
        return lower_charges(problem.charges, longest**self.space.power, self._rows.weight)

    def _restore_centers(self, placement: Placement) -> tuple[Array, Array | None]:
        """Return the centres in the input's units, and their numbers if they are sites.

        Given centres, sites and medoids come back to the last bit.
        """
        problem, choice = self.problem, placement.choice
        fixed = problem.fixed_centers if problem.centers is None else problem.centers
        embedded, first = (
            choice.get_centers(placement.locations),
            0 if fixed is None else len(fixed),
        )
        centers, site_numbers = self.space.restore(embedded).copy(), None
        if isinstance(choice, Sites) and problem.sites is not None:
            site_numbers = np.maximum(problem.place_order[placement.locations] - first, NONE)
            centers[first:] = problem.sites[site_numbers[first:]]
        elif isinstance(choice, Sites):
            points = build_points(self._rows, self.space)
            centers[first:] = restore_centers(embedded[first:], points, self.sample, problem)
        if fixed is not None:
            centers[:first] = fixed
        return centers, site_numbers


BACKEND = GeneralBackend


def _make_price_labeller(instance: Instance, placement: Placement) -> GeneralLabeller:
    rule = PriceRule(
        placement.build_cost_model(instance), placement.prices, instance.resources.codes
    )
    return GeneralLabeller.from_rule(rule)


def _sample_for_sites(instance: Instance) -> tuple[Sites, Instance]:
    """Return the sites that are to be chosen from, and the sample on which they are compared."""
    # With k sites in all, they would all count as required.
    sites = build_center_choice(replace(instance, k=0))
    assert isinstance(sites, Sites)
    return sites, instance.with_sample(draw_samples(instance, sites)[0])
