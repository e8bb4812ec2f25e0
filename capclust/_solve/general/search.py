"""This module searches for centres by Lloyd's iteration from a few starts, and then by
relocation.
"""

from dataclasses import fields
from typing import NamedTuple

import numpy as np
from scipy import sparse

from capclust._problem.items import Items
from capclust._problem.options import PRECOMPUTED
from capclust._problem.rows import NONE
from capclust._solve.flow import Flow
from capclust._solve.general.flows import is_flow
from capclust._solve.general.free import FreeCenters
from capclust._solve.general.instance import CenterChoice, Instance, Trial
from capclust._solve.general.relaxation import ROUGH, relax
from capclust._solve.order import draw_evenly, sort_spatially
from capclust._support.arrays import Array
from capclust._support.watch import is_out_of_time, must_give_up, report_status

# A descent has so many rounds, or fewer after a relocation, while each gains LEAST_GAIN.
ROUNDS, RELOCATED_ROUNDS, LEAST_GAIN = 20, 4, 5e-4
# Once it is time to give up, a descent has so many more rounds to reach all rows.
LATE_ROUNDS = 1
# A round takes about as long as so many programs, besides its own.
ROUND_WORK = 2
# The budget's solves are for up to so many limits. More get fewer, since each takes longer.
USUAL_LIMITS = 60
# With several resources and fewer rows than this to a limit, split rows say little about whole
# ones. Free centres then get fewer programs, and are left to `JointSearch`.
ROWS_PER_LIMIT = 16
# The cluster that moves is the least useful with this chance, or else the next, and so on.
LEAST_USEFUL = 0.4
# While the rows do not fit, so many times as many relocations may fail.
NEEDED_PATIENCE = 4
# All items are used if they are at most this many times a sample's size. Flows can afford more.
ALL_FOR_FLOW, ALL_FOR_PROGRAMS = 3, 1.5
# From this many clusters on, a random start is slow to balance and seldom beats the plain one. It
# is then made only while rows are out of reach.
MANY_CLUSTERS = 64
# Pinned rows may add this share to the size of a sample.
PINNED_SHARE = 1 / 2


class PlainStart(NamedTuple):
    """The `trial` has descended on all items from a plain solution, which had this `cost`."""

    trial: Trial
    cost: float

    def is_approached_by(self, trial: Trial, margin: float) -> bool:
        """Return whether this start or another trial fits, for at most that share more cost."""
        return any(
            one.merit <= (0, (1 + margin) * self.cost) and reaches_all(one)
            for one in (self.trial, trial)
        )


def search_centers(
    instance: Instance,
    choice: CenterChoice,
    start: Array | None = None,
    plain: PlainStart | None = None,
) -> Trial:
    """Return the best locations found.

    From a `start` or a former clustering, they are relocated only if need be. So they are if they
    come near the `plain` cost, whose own search has tried other starts and relocations already.
    """
    limits = instance.k * len(instance.resources.names)
    locates_jointly = isinstance(choice, FreeCenters) and len(instance.resources.names) > 1
    solves = instance.effort.lp_solves * min(USUAL_LIMITS / limits, 1) ** 0.5
    share = len(instance.items) / (ROWS_PER_LIMIT * limits)
    is_brief = locates_jointly and limits > USUAL_LIMITS and share < 1 and not instance.is_sample
    solves *= share**3 if is_brief else 1
    starts = choice.make_starts(instance) if start is None else [start]
    is_nearly_plain, rounds = False, RELOCATED_ROUNDS if is_brief else ROUNDS
    best, left = None, solves
    for number, locations in enumerate(starts):
        prices = None
        if plain is not None and start is None and not number:
            locations, prices = plain.trial.locations, plain.trial.relaxed.prices
        found, used = descend(instance, choice, locations, prices, rounds)
        best, left = min(best or found, found, key=lambda trial: trial.merit), left - used
        are_others_random = locations.ndim == 2 and not instance.items.has_numbered_clusters
        has_enough = left <= solves / 2 or (are_others_random and instance.k >= MANY_CLUSTERS)
        if plain is not None and (margin := instance.effort.plain_margin):
            is_nearly_plain = plain.is_approached_by(best, margin)
        if (has_enough or is_nearly_plain or is_out_of_time()) and reaches_all(best):
            break
        if number and must_give_up():
            break
    assert best is not None

    keeps_places, failures = start is not None or instance.has_warm_start or is_nearly_plain, 0
    while (
        instance.k > choice.locked
        and best.relaxed.cost + best.relaxed.shortfall
        and not is_out_of_time()
    ):
        is_needed = bool(best.relaxed.shortfall) or not reaches_all(best)
        if failures >= instance.effort.general_failures * (NEEDED_PATIENCE if is_needed else 1):
            break
        if left <= (-solves if is_needed else 0) or (keeps_places and not is_needed):
            break
        report_status(f"moving centres, cost {best.relaxed.cost:.6g}")
        found, used = descend(
            instance,
            choice,
            *_relocate_one(instance, choice, best),
            RELOCATED_ROUNDS,
            best.relaxed.flow,
        )
        failures += 1
        if found.merit < best.merit:
            failures = 0 if _has_gained(found, best) else failures
            best = descend(
                instance, choice, found.locations, found.relaxed.prices, ROUNDS, found.relaxed.flow
            )[0]
        left -= used
    return best


def descend(
    instance: Instance,
    choice: CenterChoice,
    locations: Array,
    prices: Array | None,
    rounds: int,
    earlier: Flow | None = None,
) -> tuple[Trial, int]:
    """Return the best trial met, and the programs solved."""
    best, used = None, 0
    for turn in range(rounds):
        assignment = instance.build_assignment(choice, locations, soft_radius=True)
        relaxed = relax(
            assignment,
            np.zeros(assignment.capacities.shape) if prices is None else prices,
            ROUGH,
            roughly=True,
            earlier=earlier,
        )
        trial = Trial(locations, relaxed, choice.compute_opening_cost(locations))
        used += ROUND_WORK + relaxed.steps
        has_gained = best is None or _has_gained(trial, best)
        best = min(best or trial, trial, key=lambda one: one.merit)
        if not has_gained or relaxed.shortfall or (reaches_all(best) and is_out_of_time()):
            break
        if turn == rounds - 1 or (turn >= LATE_ROUNDS and must_give_up()):
            break
        locations, prices = choice.recenter(locations, assignment, relaxed.flow), relaxed.prices
        earlier = relaxed.flow
        if np.array_equal(locations, trial.locations):
            break
    assert best is not None
    return best, used


def _has_gained(trial: Trial, before: Trial) -> bool:
    shortfall, cost = before.merit
    return trial.merit < (
        shortfall,
        cost - LEAST_GAIN * before.relaxed.assignment.compute_tolerance_base(cost),
    )


def reaches_all(trial: Trial) -> bool:
    assignment = trial.relaxed.assignment
    return (
        not assignment.cost_model.may_forbid
        or assignment.get_arc_costs(trial.relaxed.flow).max() < assignment.cost_model.penalty
    )


def sample_items(instance: Instance, size: int) -> Items:
    """Return about `size` items, drawn by their weight and size, that stand for all."""
    items, units = instance.items, instance.resources.units
    if len(items) <= size * (
        ALL_FOR_FLOW if is_flow(items, instance.resources) else ALL_FOR_PROGRAMS
    ):
        return items
    amounts = (
        items.count * amount for amount in (1.0, items.weight, items.measure_size_in_rows(units))
    )
    share = sum(amount / (amount.sum() or 1.0) for amount in amounts)
    chance = np.minimum(size * share / np.sum(share), 1)
    if len(pinned := np.flatnonzero(items.pinned > NONE)):
        # One pin can decide where a centre must be, so each cluster's pins get draws of their own.
        pins = np.bincount(items.pinned[pinned])
        pin_draws = max(PINNED_SHARE * size / np.count_nonzero(pins), 1)
        chance[pinned] = np.clip(pin_draws / pins[items.pinned[pinned]], chance[pinned], 1)
    draws = draw_evenly(len(items), instance.rng.random())
    if instance.space.metric != PRECOMPUTED:
        # A sample that is spread evenly in space leaves each island about its true share.
        draws[sort_spatially(items.x.__getitem__, items.x.shape)] = draws.copy()
    index = np.flatnonzero(draws < chance)
    return items[index].with_counts(items.count[index] / chance[index])


def concatenate_items(*parts: Items) -> Items:
    columns = ([getattr(part, field.name) for part in parts] for field in fields(Items))
    return Items(
        *(
            sparse.vstack(one, "csr") if sparse.issparse(one[0]) else np.concatenate(one)
            for one in columns
        )
    )


def _relocate_one(instance: Instance, choice: CenterChoice, trial: Trial) -> tuple[Array, Array]:
    """Return locations and prices, with a cluster that is little missed moved to where rows pay
    most.
    """
    relaxed, rng, k = trial.relaxed, instance.rng, instance.k
    flow, (best, _, gap), items = relaxed.flow, relaxed.dual.ranking, instance.items
    paid = relaxed.assignment.get_arc_costs(flow) * flow.amount + 1e-300
    arc = rng.choice(len(paid), p=paid / paid.sum())
    missed = np.bincount(best, np.minimum(gap, 1e200) * items.count, k + 1)[choice.locked : k]
    rank = min(rng.geometric(LEAST_USEFUL), len(missed)) - 1
    cluster, own = choice.locked + int(np.argsort(missed, kind="stable")[rank]), flow.cluster[arc]
    if trial.locations.ndim == 1 and choice.locked <= own < k and rng.random() < 1 / 2:
        cluster = own  # a site has no other way to one of another kind
    prices = relaxed.prices.copy()
    prices[cluster] = prices[own]
    return choice.move_to_row(
        trial.locations, cluster, items[flow.item[arc : arc + 1]], instance
    ), prices
