"""One run, from a problem to a result. Every door comes here.

    rows ─► survey ─► heavy cells ─► coreset ─► centres and prices ─► exchange ─► labels

Rows in memory are the case where the coreset is the whole input, so the solver's own labels are the
answer. A sketch is the case where the coreset is all that is left, so there are no labels.

A *plan* asks for more than one demand and free centres. `_plans/run.py` has its stages.
"""

from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from capclust._advice.changed_limits import note_model_limits
from capclust._advice.room import advise_on_room
from capclust._advice.strays import warn_of_strays
from capclust._coreset.build import Drawn, draw_coreset, pilot_sample, take_survey
from capclust._coreset.in_memory import AllRows, take_all
from capclust._coreset.sample import Sample
from capclust._engine.arrays import ArrayEngine
from capclust._engine.base import Census, Counted, Engine
from capclust._engine.inputs import check_centers
from capclust._engine.passes import Seen, Terms
from capclust._engine.weightless import WeightlessEngine, note_weightless_rows
from capclust._labelling.exchange import exact_rule, whole_rule
from capclust._labelling.rule import RoomPass, Rule
from capclust._labelling.spreads import estimated_spread, spread_of
from capclust._plans.outcome import Outcome, rule_of
from capclust._plans.passes import HeldRule, PlanRule
from capclust._problem.limits import Limits, Request, Totals, check_enough_rows
from capclust._problem.metric import Space
from capclust._problem.model import Model
from capclust._problem.options import Options, check_size
from capclust._problem.pricing import Pricing
from capclust._problem.resources import check_memory, default_coreset_size
from capclust._problem.rows import Rows
from capclust._solve.limit_search import within_limits
from capclust._solve.points import Points
from capclust._solve.solver import centers_in_input_units, is_for_line, solve_coreset, solve_rows
from capclust._solve.transport.prices import decisive_prices
from capclust._solve.whole import Solution
from capclust._support.arrays import Array
from capclust._support.errors import InfeasibleError, InputError
from capclust._support.threads import aside
from capclust._support.watch import Watch, watching

# With no solving to do, a sample serves only the report's picture.
PICTURE_SIZE = 2000
# So many rows of one column take the driver about 500 MB.
MOST_IN_ONE_COLUMN = 1_000_000


class Labelling(NamedTuple):
    """How the rows get their clusters.

    Attributes:
        rule: labels any batch of the rows. For rows in memory and for a sketch it is only the
            price rule, by which new rows are labelled.
        exact: whether the labels keep the limits.
        labels: those of rows in memory.
        counted: what the labels amount to, if that is known without another pass.
    """

    rule: Rule | PlanRule | HeldRule
    exact: bool
    labels: Array | None = None
    counted: Counted | None = None


@dataclass(frozen=True, eq=False)
class Result:
    """`seen` identifies the rows that were labelled. `init` are the centres it started from."""

    engine: Engine
    sample: Sample
    model: Model
    limits: Limits
    labelling: Labelling
    seen: Seen | None = None
    solution: Solution | None = None
    init: Array | None = None
    plan: Outcome | None = None

    @property
    def demands(self) -> tuple[list[float], list[Limits]]:
        """The total of each demand over all rows, and the limits on each."""
        if self.plan is None:
            return [self.sample.totals.demand], [self.limits]
        quotas = self.plan.quotas
        totals = [one.demand for one in quotas.resources.demands]
        return totals, [quotas.limits(demand) for demand in range(len(totals))]


def fit(engine: Engine, options: Options) -> Result:
    """Cluster the engine's rows."""
    _check_places(engine, options)
    if options.conditions is not None:
        return _plan(engine, options)
    sample: Sample
    if isinstance(engine, ArrayEngine):
        sample = take_all(engine, options)
    else:
        sample = make_coreset(engine, _with_whole_column(engine, options))
    if options.centers is None:
        warn_of_strays(engine, sample)
    return solve(engine, sample, options)


def make_coreset(engine: Engine, options: Options) -> Drawn:
    """Two passes. Whatever can be refused before one is."""
    census, roles, request = engine.census, engine.roles, options.request
    k = request.k or 1
    if census.rows and not (roles.weight or roles.demand or engine.skip_bad_rows):
        k = request.least_k(Totals.counting(census.rows))
    survey = take_survey(engine, _coreset_size(engine, options.coreset_size, k), options.seed)
    k = request.least_k(survey.totals)
    size = _coreset_size(engine, options.coreset_size, k)
    space = Space(options.metric, options.power)
    return draw_coreset(engine, survey, space, options.standardize, k, size)


def solve(engine: Engine, sample: Sample, options: Options) -> Result:
    """Centres, prices and labels, from a sample that stands for the engine's rows."""
    totals, progress = sample.totals, engine.progress

    def attempt(limits: Limits) -> tuple[Limits, Solution, Labelling]:
        if options.centers is None:
            check_enough_rows(totals.rows, limits.k)
        with progress.stage("solve"):
            solution = _solution(sample, limits, options)
        return limits, solution, _labelling(engine, sample, solution, limits, options)

    with watching(options.time_limit) as watch:
        limits, solution, labelling = within_limits(
            options.request, totals, sample.large_demands, attempt, progress
        )
        if watch.cut_short:
            _note_time_limit(engine, options)
        else:
            again = partial(_solution, sample)
            advise_on_room(solution, totals, options, again, progress)
    assert isinstance(labelling.rule, Rule)
    pricing = labelling.rule.pricing
    if labelling.exact and (weightless := _count_weightless(engine, sample)):
        if isinstance(sample, Drawn) and not sample.whole:
            rule = _reassign_weightless(engine, sample, labelling.rule, limits, options)
            labelling = labelling._replace(rule=rule)
        if np.ptp(pricing.prices):
            note_weightless_rows(weightless, progress)
    features, weight, demand = engine.roles.in_model
    model = Model(
        space=sample.space,
        centers=centers_in_input_units(pricing.costs.centers, sample.points, sample.x, options),
        prices=pricing.prices,
        request=options.request,
        total=totals.demand,
        features=features,
        weight=weight,
        demand=demand,
        names=options.names,
    )
    return Result(engine, sample, model, limits, labelling, engine.seen, solution, options.init)


def rebalance(
    engine: Engine,
    model: Model,
    seed: int = 0,
    size: int | None = None,
    known: Result | None = None,
) -> Result:
    """Exact labels for any rows: the model's centres, and its limits scaled to their total.

    If these turn out to be the rows of a `known` result, that is the answer.
    """
    check_centers(model.centers, engine.width, model.space.metric)
    if model.scheme is not None:
        if known is not None and not known.labelling.rule.breaks_ties:
            engine.check()
            if known.seen == engine.seen:
                return known
        options = _options_of(model, seed=seed, coreset_size=size)
        return _with_note_of_scaling(model, _plan(engine, options, model))
    size = _coreset_size(engine, size, model.k)
    survey = take_survey(engine, size, seed)
    if known is not None and known.seen == engine.seen and not known.labelling.rule.breaks_ties:
        return known
    sample = draw_coreset(engine, survey, model.space, False, model.k, size)
    options = Options(
        model.request_for(survey.totals), centers=model.centers, seed=seed, names=model.names
    )
    return _with_note_of_scaling(model, solve(engine, sample, options))


def by_prices(engine: Engine, model: Model) -> Result:
    """The price rule for any rows. The limits are only there to compare the sizes with."""
    check_centers(model.centers, engine.width, model.space.metric)
    if model.scheme is not None:
        options = _options_of(model, approximate=True)
        return _with_note_of_scaling(model, _plan(engine, options, model))
    sample = pilot_sample(take_survey(engine, PICTURE_SIZE, seed=0), model.space)
    limits = model.request_for(sample.totals).unchecked_limits(sample.totals, model.k)
    labelling = Labelling(Rule(model.pricing), exact=False)
    return _with_note_of_scaling(model, Result(engine, sample, model, limits, labelling))


def _with_note_of_scaling(model: Model, result: Result) -> Result:
    """Return the result for a model's other rows, after saying what became of its limits."""
    note_model_limits(model, *result.demands, result.engine.progress)
    return result


def predict(engine: ArrayEngine, model: Model) -> Array:
    """Labels by the price rule, for rows in memory."""
    batches = engine.map(price_rule(model).labels_only)
    return np.concatenate([batch.labels for batch in batches]).astype(np.int32)


def price_rule(model: Model) -> Rule | PlanRule:
    return Rule(model.pricing) if model.scheme is None else rule_of(model)


def fit_held(engine: Engine, rows: Rows, positions: Array, options: Options) -> Result:
    """A plan for the engine's usable `rows`, which the driver holds, with any travel costs."""
    from capclust._plans.run import plan_held

    _check_places(engine, options)
    with watching(options.time_limit) as watch:
        name_row = cache(lambda at: engine.row_name(int(positions[at])))
        found = plan_held(engine, rows, options, name_row)
    result, labels = (
        _result(engine, options, found, watch),
        np.full(positions[-1] + 1, -1, np.int32),
    )
    labels[positions] = found.labels
    return replace(result, labelling=result.labelling._replace(rule=HeldRule(labels)))


def _check_places(engine: Engine, options: Options) -> None:
    conditions = options.conditions
    others = () if conditions is None else (conditions.sites, conditions.fixed_centers)
    for given in (options.given_centers, *others):
        check_centers(given, engine.width, options.metric)


def _plan(engine: Engine, options: Options, stored: Model | None = None) -> Result:
    """At the centres of a `stored` model, if there is one."""
    from capclust._plans.run import plan_held, plan_streamed  # SciPy's solvers are slow to import

    conditions = options.conditions
    assert conditions is not None
    if stored is not None and stored.width != engine.width:
        raise InputError(f"The model takes {stored.width} costs for a row, not {engine.width}.")
    with watching(options.time_limit) as watch:
        if isinstance(engine, ArrayEngine):
            found = plan_held(engine, engine.rows, options, engine.row_name)
        else:
            size = _coreset_size(engine, options.coreset_size, conditions.k or 1)
            found = plan_streamed(engine, options, size, stored)
    return _result(engine, options, found, watch)


def _result(engine: Engine, options: Options, found: Outcome, watch: Watch) -> Result:
    if watch.cut_short:
        _note_time_limit(engine, options)
    rows, audit, totals = found.rows, found.audit, found.quotas.resources.demands[0]
    points = Points(rows.x, rows.weight, rows.demand, found.model.space)
    sample = Sample(rows.x, points, found.counts, totals, rows.demand, whole=False)
    seen = engine.seen.rows if engine.seen else totals.rows
    counted = Counted(seen, totals.rows, audit.sizes[:-1, 0], audit.terms, audit.spread)
    labelling = Labelling(found.rule, not options.approximate, found.labels, counted)
    limits = found.quotas.limits(0)
    return Result(
        engine, sample, found.model, limits, labelling, engine.seen, None, options.init, found
    )


def _options_of(model: Model, **more: Any) -> Options:
    """Those that keep the centres of a stored plan."""
    assert model.scheme is not None
    space, conditions = model.space, model.scheme.conditions
    given: dict[str, Any] = {
        "centers": model.centers,
        "conditions": conditions,
        "names": model.names,
    }
    return Options(Request(model.k), metric=space.metric, power=space.power, **given | more)


def _note_time_limit(engine: Engine, options: Options) -> None:
    engine.progress.note(
        f"The search was stopped by the time limit of {options.time_limit:g} s. A longer one may "
        "cost less, and another run may give other clusters."
    )


def _with_whole_column(engine: Engine, options: Options) -> Options:
    """One column is cut optimally if the driver holds all of it, so we let it hold more."""
    rows, roles = engine.census.rows, engine.roles
    is_plain = not (roles.weight or roles.demand or options.coreset_size) and options.power in (
        1,
        2,
    )
    if not (is_plain and 0 < rows <= MOST_IN_ONE_COLUMN):
        return options
    if not is_for_line(engine.width, Totals.counting(rows), options):
        return options
    return replace(options, coreset_size=MOST_IN_ONE_COLUMN)


def _solution(sample: Sample, limits: Limits, options: Options) -> Solution:
    if sample.whole:
        counts = sample.counts.astype(np.int64)
        return aside(partial(solve_rows, sample.points, counts, sample.totals, limits, options))
    return aside(partial(solve_coreset, sample.points, sample.totals, limits, options))


def _labelling(
    engine: Engine, sample: Sample, solution: Solution, limits: Limits, options: Options
) -> Labelling:
    """May raise `InfeasibleError`, since only now are the rows of a large input made whole."""
    relaxed, shares = solution.relaxed, solution.shares
    if isinstance(sample, Drawn) and not sample.whole:
        if options.approximate:
            return Labelling(Rule(Pricing(relaxed.costs, relaxed.prices)), exact=False)
        return Labelling(exact_rule(engine, relaxed, sample.survey, sample.budget, options), True)

    rule = Rule(Pricing(relaxed.costs, aside(partial(decisive_prices, relaxed))))
    if shares is None:  # a sketch
        terms = Terms(
            cost=solution.cost, priced=np.nan, nearest=aside(lambda: relaxed.nearest_cost)
        )
        rows, spread = sample.totals.rows, aside(partial(estimated_spread, relaxed, sample.totals))
        estimate = Counted(rows, rows, relaxed.sizes, terms, spread, estimated=True)
        return Labelling(rule, exact=False, counted=estimate)
    if isinstance(sample, AllRows):
        labels = sample.labels_of(shares)
        counted = aside(partial(_counted, sample, labels, solution, limits, rule))
        return Labelling(rule, True, labels, counted)
    assert isinstance(sample, Drawn)
    if options.approximate:
        return Labelling(rule, exact=False)
    return Labelling(whole_rule(engine, rule.pricing, sample.survey, shares), exact=True)


def _count_weightless(engine: Engine, sample: Sample) -> int:
    if isinstance(engine, ArrayEngine):
        return int(engine.rows.fills_without_weight.sum())
    return sample.survey.weightless if isinstance(sample, Drawn) else 0


def _reassign_weightless(
    engine: Engine, sample: Drawn, rule: Rule, limits: Limits, options: Options
) -> Rule:
    """Return the rule, with the rows of weight 0 sent to the nearest room that the others leave."""
    work, count = RoomPass(rule, sample.totals.demand), sample.survey.weightless
    *taken, demand = engine.scan("room", work, rule.breaks_ties)["sizes"].totals
    view = WeightlessEngine(engine, Census(count, count, demand))
    survey = take_survey(view, sample.budget, options.seed)
    own = draw_coreset(view, survey, sample.space, False, limits.k, sample.budget)
    centers, room = rule.pricing.costs.centers, limits.less(np.array(taken))
    given = sample.space.restore(centers)
    options = replace(options, request=Request(limits.k), centers=given, init=None, medoids=False)
    try:
        with engine.progress.stage("solve"):
            solution = _solution(own, room, options)
        weightless = _labelling(view, own, solution, room, options).rule
    except InfeasibleError:  # the first packing was not found again, so it must stand
        return rule
    assert isinstance(weightless, Rule)
    return replace(rule, weightless=weightless)


def _counted(
    sample: AllRows, labels: Array, solution: Solution, limits: Limits, rule: Rule
) -> Counted:
    sizes = np.bincount(labels, sample.large_demands, limits.k)
    if not limits.hold(sizes):
        raise RuntimeError(
            "The solver broke a size limit. This is a bug in capclust; please report it."
        )
    # The solver has its bound already. This is the priced cost from which that would follow.
    priced = solution.lower_bound - solution.relaxed.limits.bound(0.0, rule.pricing.prices)
    terms = Terms(solution.cost, priced, solution.relaxed.nearest_cost)
    return Counted(len(labels), len(labels), sizes, terms, spread_of(sample.points, solution))


def _coreset_size(engine: Engine, asked: int | None, k: int) -> int:
    size = asked or default_coreset_size(k, engine.width)
    check_size(size, k)
    # The driver holds the coreset, and at times a subsample and groups of about that size each.
    points = min(3 * size, engine.census.rows)
    check_memory(
        points, k, engine.width, "Lower --coreset-size or k, or give the driver more memory."
    )
    return size
