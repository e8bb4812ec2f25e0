"""This module assigns the rows of weight 0, which cost nothing anywhere, after all others.

Those that count against a limit get weight 1 and share the room that is left, as
`view_weightless_rows` explains. The others go to the centre that is best for them.
"""

from dataclasses import replace

import numpy as np

from capclust._coreset.build import Survey, take_survey
from capclust._engine.base import Engine
from capclust._engine.views import view_weightless_rows
from capclust._labelling.general.labeller import GeneralLabeller, PriceRule
from capclust._labelling.general.passes import GeneralRoomPass
from capclust._labelling.general.rounds import find_exact_labeller
from capclust._problem.items import Items
from capclust._solve.general.instance import Instance
from capclust._solve.general.rounding import round_relaxation
from capclust._solve.general.solver import Placement, relax_with_hard_radius
from capclust._support.arrays import Array
from capclust._support.errors import InfeasibleError


def reassign_held(
    instance: Instance, placement: Placement, rule: PriceRule, clusters: Array, fills: Array
) -> Array:
    """Return the clusters of all items. `fills` marks those of weight 0 that take room."""
    items, clusters = instance.items, clusters.copy()
    if (is_idle := (items.weight == 0) & ~fills).any():
        clusters[is_idle] = rule.break_ties(items[is_idle])
    if not fills.any():
        return clusters
    own = replace(items[fills], weight=np.ones(fills.sum()))
    taken = items[~fills].compute_sizes(clusters[~fills], rule.prices.shape)
    totals = own.compute_sizes(clusters[fills], rule.prices.shape).sum(axis=0)
    instance, placement = _restrict_to_room_left(instance, placement, own, taken, totals, len(own))
    whole = round_relaxation(
        relax_with_hard_radius(instance, placement), instance.effort, instance.rng
    )
    if whole.fits:  # or else the first packing must stand
        clusters[fills] = whole.flow.cluster
    return clusters


def reassign_streamed(
    engine: Engine,
    survey: Survey,
    size: int,
    instance: Instance,
    placement: Placement,
    labeller: GeneralLabeller,
) -> GeneralLabeller:
    """Return the labeller, with one more for the rows of weight 0 that take room."""
    count = survey.weightless
    found = engine.scan("room", GeneralRoomPass(labeller, instance.resources), labeller.breaks_ties)
    shape = labeller.rule.prices.shape
    taken, own = (found[name].totals.reshape(shape) for name in ("taken", "weightless"))
    totals = own.sum(axis=0)
    view = view_weightless_rows(engine, count, totals[0])
    survey = take_survey(view, size, instance.problem.seed)
    items = labeller.rule.build_items(survey.pilot).with_counts(survey.copies / survey.chance)
    instance, placement = _restrict_to_room_left(instance, placement, items, taken, totals, count)
    instance = replace(instance, is_sample=not survey.complete)
    try:
        weightless = find_exact_labeller(view, survey, size, instance, placement)
    except InfeasibleError:  # the first packing was not found again, so it must stand
        return labeller
    return replace(labeller, weightless=weightless)


def _restrict_to_room_left(
    instance: Instance, placement: Placement, items: Items, taken: Array, totals: Array, rows: int
) -> tuple[Instance, Placement]:
    """Return the problem of assigning so many rows with these `totals` to the placed centres."""
    before, m = instance.resources, instance.bounds.demands
    demands = tuple(
        replace(one, rows=rows, weight=rows, demand=total)
        for one, total in zip(before.demands, totals, strict=False)
    )
    resources = replace(before, demands=demands, counts=totals[m:])
    room = instance.build_capacities(placement.bounds).round_inward().subtract(taken)
    room = replace(room, high=room.high.clip(0), resources=resources)
    return (
        replace(instance, items=items, resources=resources, room=room, is_sample=False),
        placement._replace(prices=np.zeros_like(placement.prices)),
    )
