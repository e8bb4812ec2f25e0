"""The method, from rows to a rule that labels them. Any engine can run it."""

from dataclasses import dataclass

import numpy as np

from capclust._advice.room import advise_on_room
from capclust._advice.strays import MOST_FEATURES, warn_of_strays
from capclust._coreset.build import Sample, Survey, draw_coreset, take_survey
from capclust._engine.base import Engine
from capclust._engine.inputs import check_centers
from capclust._labelling.exchange import exact_rule, whole_rule
from capclust._labelling.rule import Rule
from capclust._problem.limits import Limits, Totals, check_enough_rows
from capclust._problem.metric import Space
from capclust._problem.model import Model
from capclust._problem.options import Options, check_size
from capclust._problem.pricing import Pricing
from capclust._problem.resources import check_memory, default_coreset_size
from capclust._solve.limit_search import within_limits
from capclust._solve.points import Points
from capclust._solve.solver import (
    centers_in_input_units,
    solve_coreset,
    solve_rows,
)


@dataclass(frozen=True, eq=False)
class Fit:
    """`seen` identifies the rows for which `rule` keeps the `limits`."""

    model: Model
    rule: Rule
    limits: Limits
    totals: Totals
    coreset: Sample
    seen: tuple[int, ...] | None = None


def fit(engine: Engine, options: Options) -> Fit:
    """rows ─► survey ─► heavy cells ─► coreset ─► centres and prices ─► exact labels."""
    survey, coreset = make_coreset(engine, options)
    if engine.width <= MOST_FEATURES:
        warn_of_strays(engine, coreset.space, coreset.rows.x, coreset.counts)
    return _solve(engine, options, survey, coreset)


def make_coreset(engine: Engine, options: Options) -> tuple[Survey, Sample]:
    """Two passes. Whatever can be refused before one is."""
    census, roles, request = engine.census, engine.roles, options.request
    check_centers(options.given_centers, engine.width, options.metric)
    k = request.k or 1
    if census.rows and not (roles.weight or roles.demand or engine.skip_bad_rows):
        k = request.least_k(Totals.counting(census.rows))
    survey = take_survey(engine, _size(engine, options.coreset_size, k), options.seed)
    k = request.least_k(survey.totals)
    size, space = _size(engine, options.coreset_size, k), Space(options.metric, options.power)
    return survey, draw_coreset(engine, survey, space, options.standardize, k, size)


def _solve(engine: Engine, options: Options, survey: Survey, coreset: Sample) -> Fit:
    space, rows, totals = coreset.space, coreset.rows, survey.totals
    points = Points(space.embed(rows.x), rows.weight, rows.demand, space)

    counts, progress = coreset.counts.astype(np.int64), engine.progress

    def cost_with(limits: Limits, options: Options) -> float:
        if coreset.whole:
            return solve_rows(points, counts, totals, limits, options).cost
        return solve_coreset(points, limits.inward(totals.grain), 0, options).cost

    def attempt(limits: Limits) -> tuple[Rule, Limits]:
        if options.centers is None:
            check_enough_rows(totals.rows, limits.k)
        with progress.stage("solve"):
            if coreset.whole:
                solution = solve_rows(points, counts, totals, limits, options)
                solved, prices, cost = solution.relaxed, solution.prices, solution.cost
            else:
                solved = solve_coreset(points, limits.inward(totals.grain), totals.rows, options)
                prices, cost = solved.prices, solved.cost
        pricing = Pricing(space, solved.centers, prices)
        if options.approximate:
            rule = Rule(pricing)
        elif coreset.whole:
            rule = whole_rule(engine, pricing, survey, solution.shares)
        else:
            rule = exact_rule(engine, solved, survey, coreset.budget, options)
        advise_on_room(solved, cost, totals, options, cost_with, progress)
        return rule, limits

    rule, limits = within_limits(options.request, totals, survey.large_demands, attempt, progress)
    centers = centers_in_input_units(rule.pricing.centers, points, rows.x, options)
    prices = rule.pricing.prices
    model = Model(space, centers, prices, options.request, totals.demand, *engine.roles.in_model)
    return Fit(model, rule, limits, totals, coreset, engine.seen)


def rebalance(
    engine: Engine, model: Model, seed: int = 0, size: int | None = None, known: Fit | None = None
) -> Fit:
    """Exact labels for any rows: the model's centres, and its limits scaled to their total."""
    check_centers(model.centers, engine.width, model.space.metric)
    size = _size(engine, size, model.k)
    survey = take_survey(engine, size, seed)
    if known is not None and known.seen == engine.seen and not known.rule.needs_tickets:
        return known
    options = Options(model.request_for(survey.totals), centers=model.centers, seed=seed)
    return _solve(
        engine, options, survey, draw_coreset(engine, survey, model.space, False, model.k, size)
    )


def by_prices(engine: Engine, model: Model) -> Fit:
    """The price rule for any rows. The limits are only there to compare the sizes with."""
    check_centers(model.centers, engine.width, model.space.metric)
    survey = take_survey(engine, 2000, 0)
    limits = model.request_for(survey.totals).unchecked_limits(survey.totals, model.k)
    return Fit(
        model,
        Rule(model.pricing),
        limits,
        survey.totals,
        Sample(survey.pilot, survey.copies, model.space, 0, False),
    )


def _size(engine: Engine, asked: int | None, k: int) -> int:
    size = asked or default_coreset_size(k, engine.width)
    check_size(size, k)
    check_memory(
        min(3 * size, engine.census.rows),
        k,
        engine.width,
        "Lower --coreset-size or k, or give the driver more memory.",
    )
    return size
