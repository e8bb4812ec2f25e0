"""One run of a plan.

    rows ─► survey and census ─► centres from a sample ─► rounds at the borders ─► audit

Rows that the driver holds need no rounds. `_pipeline` turns the outcome into a result.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from capclust._coreset.build import Survey, take_survey
from capclust._coreset.sample import points_of
from capclust._engine.base import Engine
from capclust._engine.naming import decode_id
from capclust._engine.tally import merge
from capclust._engine.weightless import note_weightless_rows
from capclust._plans.audit import Audit, AuditPass, audit_items
from capclust._plans.census import Census
from capclust._plans.charges import limit_charges, restate_costs
from capclust._plans.choices import within_limits
from capclust._plans.outcome import Outcome, rule_of
from capclust._plans.passes import CensusPass, LookupPass, PlanRule, PriceRule, place_keys
from capclust._plans.rounds import Finished, exact_labels, rule_for
from capclust._plans.weightless import reassign_held, reassign_streamed
from capclust._problem.conditions import PRECOMPUTED
from capclust._problem.items import NONE, Items
from capclust._problem.limits import check_weight
from capclust._problem.metric import Space
from capclust._problem.model import Model, Scheme
from capclust._problem.options import Options
from capclust._problem.resources import check_memory
from capclust._problem.rows import Rows
from capclust._solve.connected.graph import Graph
from capclust._solve.connected.islands import links
from capclust._solve.connected.solver import solve_connected
from capclust._solve.plans.brief import Brief
from capclust._solve.plans.free import FreeCenters
from capclust._solve.plans.refusals import RowsError, row_name
from capclust._solve.plans.regions import MOST_ROWS
from capclust._solve.plans.sites import Sites
from capclust._solve.plans.solver import Placed, Solved, placed_and_finished, solve_all
from capclust._solve.solver import centers_in_input_units
from capclust._support.arrays import Array, dense, spans, squared_norms
from capclust._support.option_names import option_name
from capclust._support.progress import Progress
from capclust._support.threads import aside, in_threads
from capclust._tables.roles import PREVIOUS_ROLE


class _Begun(NamedTuple):
    brief: Brief
    pinned: int


def plan_held(
    engine: Engine, rows: Rows, options: Options, name_row: Callable[[int], str | None]
) -> Outcome:
    """For all rows at once."""
    check_weight(weight := float(rows.weight.sum()))
    check_memory(len(rows), 1, 0, "Use `capclust fit` or capclust.spark, which stream the rows.")
    if options.metric != PRECOMPUTED:
        rows = replace(rows, x=dense(rows.x))
    found = CensusPass(rows.x[0] if options.standardize else None)(rows)
    brief, pinned = _begin(
        engine, Census.of(found, len(rows), weight, _names(engine)), rows, options
    )
    brief = replace(
        brief, items=replace(brief.items, number=np.arange(len(rows))), name_row=name_row
    )
    with engine.progress.stage("solve"):
        solve = _solver_for(brief, engine.progress)
        brief, (placed, flow) = within_limits(brief, pinned, solve, engine.progress)
    rule, items = _price_rule(brief, placed), brief.items
    clusters, fills = flow.cluster, rows.fills_without_weight
    if brief.conditions.neighbours is None and not rows.weight.all():
        clusters = aside(partial(reassign_held, brief, placed, rule, clusters, fills))
    if fills.any() and placed.prices.any():
        note_weightless_rows(int(fills.sum()), engine.progress)
    blocks = list(spans(len(items), items.x.shape[1]))
    parts = in_threads(
        lambda block: audit_items(rule, rule.prices, items[block], lambda _: clusters[block]),
        blocks,
    )
    labels = np.where(clusters < brief.k, clusters, NONE).astype(np.int32)
    finished, audit = Finished(placed, PlanRule(rule)), Audit.of(merge(parts))
    return _outcome(engine, brief, finished, audit, rows, items.count, labels)


def plan_streamed(engine: Engine, options: Options, size: int, by: Model | None = None) -> Outcome:
    """For rows that stay where they are. A model to go `by` has the scale and the prices."""
    survey = take_survey(engine, size, options.seed)
    found = engine.scan("census", CensusPass(survey.low if options.standardize else None))
    census = Census.of(found, survey.totals.rows, survey.totals.weight, _names(engine))
    if "pins" in found:  # the centres are sought on the pilot, and must suit the pins
        survey = survey.with_rows(Rows.unpack(found["pins"].sample, engine.width))
    census = census._replace(scale=by.space.scale) if by else census
    box = np.array([survey.low, survey.high])
    brief, pinned = _begin(engine, census, survey.pilot, options, box)
    items = brief.items.counted(survey.copies / survey.chance)
    brief = replace(brief, items=items, is_sample=not survey.complete)

    def attempt(sized: Brief) -> Finished:
        finish = partial(exact_labels, engine, survey, size, sized)
        return placed_and_finished(sized, finish, engine.progress)

    try:
        if by is not None and options.approximate:
            brief, finished = _by_model(replace(brief, k=by.k), by)
        elif survey.complete:
            brief, finished = _from_all(engine, brief, pinned, survey)
        else:
            brief, finished = within_limits(brief, pinned, attempt, engine.progress)
    except RowsError as error:
        _name_rows(engine, brief, error)
        raise
    if survey.weightless and not options.approximate:
        finished = finished._replace(rule=reassign_streamed(engine, survey, size, brief, finished))
        if finished.placed.prices.any():
            note_weightless_rows(survey.weightless, engine.progress)
    work = AuditPass(finished.rule, finished.placed.prices)
    audit = Audit.of(engine.scan("audit", work, finished.rule.breaks_ties))
    return _outcome(engine, brief, finished, audit, survey.pilot, items.count)


def _name_rows(engine: Engine, brief: Brief, error: RowsError) -> None:
    """Give the error the ids and places of its rows, of which a sample has only the features."""
    if error.examples is None or not engine.names_rows:
        return
    keys = place_keys(error.examples)
    found = engine.scan("find rows", LookupPass(brief.space, keys), identified=True)["rows"]
    names = {
        key: engine.describe_row(int(position), decode_id(codes))
        for key, position, codes in zip(found.keys.tolist(), found.rank, found.sample, strict=True)
    }
    error.rename_rows(
        [
            names.get(key) or row_name(brief, error.examples, at)
            for at, key in enumerate(keys.tolist())
        ]
    )


def _solver_for(brief: Brief, progress: Progress) -> Callable[[Brief], Solved]:
    items, pairs = brief.items, brief.conditions.neighbours
    if pairs is None:
        return solve_all
    if brief.conditions.link_islands and len(added := links(pairs, items.x)):
        apart = brief.space.distance(squared_norms(items.x[added[:, 0]] - items.x[added[:, 1]]))
        one, other = (row_name(brief, items, at) for at in added[apart.argmax()])
        unit = "km" if brief.space.globe else "in the features' units"
        progress.note(
            f"Islands were joined to their nearest neighbours by {len(added):,} "
            f"link{'s' * (len(added) > 1)}. The longest, of {apart.max():,.6g} {unit}, is between "
            f"{one} and {other}."
        )
        pairs = np.vstack([pairs, added])
    return partial(solve_connected, Graph.of(pairs[:, 0], pairs[:, 1], len(items)))


def _names(engine: Engine) -> list[str]:
    return [*engine.roles.demands] or ["size"]


def _begin(
    engine: Engine, census: Census, rows: Rows, options: Options, box: Array | None = None
) -> _Begun:
    space, resources = Space(options.metric, options.power, census.scale), census.resources
    if options.metric != PRECOMPUTED:
        space.check_extent(rows.x.min(axis=0), rows.x.max(axis=0), resources.demands[0].weight)
    items, rng = Items.of(rows, space, resources.codes), np.random.default_rng(options.seed)
    conditions = limit_charges(options, space, rows, box)
    brief = Brief(items, space, resources, options, conditions, engine.row_name, rng)
    return _Begun(brief, census.pinned)


def _from_all(engine: Engine, brief: Brief, pinned: int, survey: Survey) -> tuple[Brief, Finished]:
    """The pilot holds every distinct row. If all rows are few, each is solved by itself."""
    distinct, origin = brief.items, np.arange(len(brief.items))
    if survey.totals.rows <= MOST_ROWS:
        origin = origin.repeat(survey.copies.astype(np.intp))
        brief = replace(brief, items=distinct[origin].counted(np.ones(len(origin))))
    with engine.progress.stage("solve"):
        brief, (placed, flow) = within_limits(brief, pinned, solve_all, engine.progress)
    rule = _price_rule(brief, placed)
    if brief.options.approximate:
        return brief, Finished(placed, PlanRule(rule))
    flow = flow._replace(item=origin[flow.item])
    return brief, Finished(placed, rule_for(engine, rule, survey.pilot, distinct, flow))


def _by_model(brief: Brief, model: Model) -> tuple[Brief, Finished]:
    """The model's prices, for the categories that these rows have."""
    rule, codes = rule_of(model).prices, brief.resources.codes
    demands = len(brief.resources.demands)
    known = rule.prices[:, demands:]
    usual = known.mean(axis=1) if known.size else np.zeros(len(known))
    by_code = dict(zip(rule.codes, known.T, strict=True))
    prices = np.column_stack(
        [rule.prices[:, :demands], *(by_code.get(code, usual) for code in codes)]
    )
    centers = rule.tariff.centers
    placed = Placed(FreeCenters(centers, brief.conditions.asked, None), centers, prices)
    return brief, Finished(placed, PlanRule(PriceRule(rule.tariff, prices, codes)))


def _price_rule(brief: Brief, placed: Placed) -> PriceRule:
    tariff = brief.tariff(placed.placing.centers(placed.spots))
    return PriceRule(tariff, placed.prices, brief.resources.codes)


def _outcome(
    engine: Engine,
    brief: Brief,
    finished: Finished,
    audit: Audit,
    rows: Rows,
    counts: Array,
    labels: Array | None = None,
) -> Outcome:
    placed, conditions, resources = finished.placed, brief.options.conditions, brief.resources
    assert conditions is not None
    solved = brief.conditions
    asked = placed.placing.asked(placed.spots)
    quotas, totals = brief.quotas(asked), resources.totals[: conditions.demands]
    if conditions.k is None and asked.is_open:  # with a k, that would ask for equal sizes
        asked = asked._replace(low=np.zeros_like(asked.low))
    totals = totals if asked.made_for is None else asked.made_for
    asked = asked._replace(made_for=totals)
    centers, sites = aside(partial(_in_input_units, brief, placed, rows))
    features, weight, demand = engine.roles.in_model
    scheme = Scheme(
        conditions=conditions.at_centers(brief.k, asked),
        prices=placed.prices[:-1],
        codes=resources.codes,
        usual=resources.units[: conditions.demands],
        width=rows.x.shape[1],
        sites=sites,
        columns=engine.roles.others,
        connected=conditions.neighbours is not None,
        lowered=None if solved is conditions else (solved.unserved_cost, solved.move_cost),
    )
    names = brief.options.names
    if sites is not None and conditions.sites is not None and names:
        first = len(names) - len(conditions.sites)
        names = tuple(names[first + site if site > NONE else j] for j, site in enumerate(sites))
    model = Model(
        space=brief.space,
        centers=centers,
        prices=placed.prices[:-1, 0],
        request=asked.request(0, brief.k),
        total=float(totals[0]),
        features=features,
        weight=weight,
        demand=demand,
        names=(*names, *[None] * (brief.k - len(names))) if names else (),
        scheme=scheme,
    )
    bound = audit.terms.priced - quotas.inward().worth(placed.prices)
    bound = min(max(bound, audit.terms.nearest), audit.terms.cost)
    tariff, total_weight = finished.rule.prices.tariff, resources.demands[0].weight
    audit, bound = restate_costs(audit, bound, tariff, conditions, total_weight)
    _note_previous(engine, brief, audit)
    return Outcome(model, quotas, audit, bound, finished.rule, rows, counts, labels)


def _note_previous(engine: Engine, brief: Brief, audit: Audit) -> None:
    previous, move_cost = option_name("previous"), option_name("move_cost")
    has_previous = PREVIOUS_ROLE in engine.roles.others or (brief.items.previous > NONE).any()
    if has_previous and brief.conditions.move_cost is None:
        engine.progress.note(
            f"Nothing keeps rows in the clusters of {previous}, since there is no {move_cost}. "
            "They only guide the start and count the moves. Give a cost for a move, or 0 if that "
            "is meant."
        )
    if audit.displaced:
        engine.progress.note(
            f"{audit.displaced:,} of the values in {previous} name none of the {brief.k:,} "
            f"clusters, which are numbered from 0 to {brief.k - 1}. Those rows count as moved."
        )


def _in_input_units(brief: Brief, placed: Placed, rows: Rows) -> tuple[Array, Array | None]:
    """The centres, of which given ones come back to the last bit; and their numbers as sites."""
    conditions, options, placing = brief.conditions, brief.options, placed.placing
    fixed = conditions.fixed_centers if options.centers is None else options.centers
    centers, first = placing.centers(placed.spots), 0 if fixed is None else len(fixed)
    found, sites = brief.space.restore(centers).copy(), None
    if isinstance(placing, Sites) and conditions.sites is not None:
        sites = np.maximum(placed.spots - first, NONE)
        found[first:] = conditions.sites[sites[first:]]
    elif isinstance(placing, Sites):
        points = points_of(rows, brief.space)
        found[first:] = centers_in_input_units(centers[first:], points, rows.x, options)
    if fixed is not None:
        found[:first] = fixed
    return found, sites
