"""Assigning a plan's rows of weight 0, which cost nothing anywhere, once all others are placed.

Those that count against a limit get weight 1 and share the room that is left, as
`_engine/weightless.py` explains. The others go to the centre that is best for them.
"""

from dataclasses import replace

import numpy as np

from capclust._coreset.build import Survey, take_survey
from capclust._engine.base import Census, Engine
from capclust._engine.weightless import WeightlessEngine
from capclust._plans.passes import PlanRule, PriceRule, RoomPass
from capclust._plans.rounds import Finished, exact_labels
from capclust._problem.items import Items
from capclust._solve.plans.brief import Brief
from capclust._solve.plans.free import FreeCenters
from capclust._solve.plans.rounding import made_whole
from capclust._solve.plans.solver import Placed, strictly
from capclust._support.arrays import Array
from capclust._support.errors import InfeasibleError


def reassign_held(
    brief: Brief, placed: Placed, rule: PriceRule, clusters: Array, fills: Array
) -> Array:
    """Return the clusters of all items. `fills` marks those of weight 0 that take room."""
    items, clusters = brief.items, clusters.copy()
    if (is_idle := (items.weight == 0) & ~fills).any():
        clusters[is_idle] = rule.break_ties(items[is_idle])
    if not fills.any():
        return clusters
    own = replace(items[fills], weight=np.ones(fills.sum()))
    taken = items[~fills].sizes(clusters[~fills], rule.prices.shape)
    totals = own.sizes(clusters[fills], rule.prices.shape).sum(axis=0)
    brief, placed = _in_room_left(brief, placed, own, taken, totals, len(own))
    whole = made_whole(strictly(brief, placed), brief.budget, brief.rng)
    if whole.fits:  # or else the first packing must stand
        clusters[fills] = whole.flow.cluster
    return clusters


def reassign_streamed(
    engine: Engine, survey: Survey, size: int, brief: Brief, finished: Finished
) -> PlanRule:
    """Return the finished rule, with one more for the rows of weight 0 that take room."""
    rule, count = finished.rule, survey.weightless
    found = engine.scan("room", RoomPass(rule, brief.resources), rule.breaks_ties)
    taken, own = (found[name].totals.reshape(brief.k + 1, -1) for name in ("taken", "weightless"))
    totals = own.sum(axis=0)
    view = WeightlessEngine(engine, Census(count, count, totals[0]))
    survey = take_survey(view, size, brief.options.seed)
    items = rule.prices.items(survey.pilot).counted(survey.copies / survey.chance)
    brief, placed = _in_room_left(brief, finished.placed, items, taken, totals, count)
    brief = replace(brief, is_sample=not survey.complete)
    try:
        return replace(rule, weightless=exact_labels(view, survey, size, brief, placed).rule)
    except InfeasibleError:  # the first packing was not found again, so it must stand
        return rule


def _in_room_left(
    brief: Brief, placed: Placed, items: Items, taken: Array, totals: Array, rows: int
) -> tuple[Brief, Placed]:
    """Return the problem of assigning so many rows with these `totals` to the placed centres."""
    asked, centers = placed.placing.asked(placed.spots), placed.placing.centers(placed.spots)
    before, m = brief.resources, brief.conditions.demands
    demands = tuple(
        replace(one, rows=rows, weight=rows, demand=total)
        for one, total in zip(before.demands, totals, strict=False)
    )
    resources = replace(before, demands=demands, counts=totals[m:])
    room = brief.quotas(asked).inward().less(taken)
    room = replace(room, high=room.high.clip(0), resources=resources)
    return (
        replace(brief, items=items, resources=resources, room=room, is_sample=False),
        Placed(FreeCenters(centers, asked, None), centers, np.zeros_like(placed.prices)),
    )
