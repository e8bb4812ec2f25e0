"""The search for a plan's centres: Lloyd's iteration from a few starts, and then relocation."""

from dataclasses import fields

import numpy as np
from scipy import sparse

from capclust._problem.items import NONE, Items
from capclust._solve.plans.brief import Brief, Placing, Trial
from capclust._solve.plans.relaxation import ROUGH, relax
from capclust._support.arrays import Array
from capclust._support.watch import out_of_time, report

# A descent has so many rounds, or fewer after a relocation, while each gains LEAST_GAIN.
ROUNDS, RELOCATED_ROUNDS, LEAST_GAIN = 20, 4, 5e-4
# A round takes about as long as so many programmes, besides its own.
ROUND_WORK = 2
# The budget's solves are for up to so many limits. More get fewer, since each takes longer.
USUAL_LIMITS = 60
# The cluster that moves is the least useful with this chance, or else the next, and so on.
LEAST_USEFUL = 0.4
# While the rows do not fit, so many times as many relocations may fail.
NEEDED_PATIENCE = 4
# Pinned rows may add this share to the size of a sample.
PINNED_SHARE = 1 / 2


def search(brief: Brief, placing: Placing, start: Array | None = None) -> Trial:
    """The best spots found. From a `start` or a former plan, they are relocated only if need be."""
    limits = brief.k * len(brief.resources.names)
    solves = brief.budget.solves * min(USUAL_LIMITS / limits, 1) ** 0.5
    starts = placing.starts(brief) if start is None else [start]
    best, left = None, solves
    for spots in starts:
        if best is None or (left > solves / 2 and not out_of_time()) or not reaches_all(best):
            found, used = descend(brief, placing, spots, None, ROUNDS)
            best, left = min(best or found, found, key=lambda trial: trial.merit), left - used
    assert best is not None

    has_past = brief.options.init is not None or (brief.items.previous > NONE).any()
    keeps_places, failures = start is not None or has_past, 0
    while (
        brief.k > placing.locked
        and best.relaxed.cost + best.relaxed.shortfall
        and not out_of_time()
    ):
        is_needed = bool(best.relaxed.shortfall) or not reaches_all(best)
        if failures >= brief.budget.failures * (NEEDED_PATIENCE if is_needed else 1):
            break
        if left <= (-solves if is_needed else 0) or (keeps_places and not is_needed):
            break
        report(f"moving centres, cost {best.relaxed.cost:.6g}")
        found, used = descend(brief, placing, *_relocated(brief, placing, best), RELOCATED_ROUNDS)
        failures += 1
        if found.merit < best.merit:
            failures = 0 if _has_gained(found, best) else failures
            best = descend(brief, placing, found.spots, found.relaxed.prices, ROUNDS)[0]
        left -= used
    return best


def descend(
    brief: Brief, placing: Placing, spots: Array, prices: Array | None, rounds: int
) -> tuple[Trial, int]:
    """The best trial met, and the programmes solved."""
    best, used = None, 0
    for _ in range(rounds):
        task = brief.task(placing.centers(spots), placing.asked(spots), lenient=True)
        relaxed = relax(
            task, np.zeros(task.quotas.shape) if prices is None else prices, ROUGH, roughly=True
        )
        trial, used = Trial(spots, relaxed), used + ROUND_WORK + relaxed.steps
        has_gained = best is None or _has_gained(trial, best)
        best = min(best or trial, trial, key=lambda one: one.merit)
        if not has_gained or relaxed.shortfall or (reaches_all(best) and out_of_time()):
            break
        spots, prices = placing.recentered(spots, task, relaxed.flow), relaxed.prices
        if np.array_equal(spots, trial.spots):
            break
    assert best is not None
    return best, used


def _has_gained(trial: Trial, before: Trial) -> bool:
    shortfall, cost = before.merit
    return trial.merit < (shortfall, cost - LEAST_GAIN * before.relaxed.task.scale_of(cost))


def reaches_all(trial: Trial) -> bool:
    task = trial.relaxed.task
    return not task.tariff.may_bar or task.arc_costs(trial.relaxed.flow).max() < task.tariff.penalty


def sampled(items: Items, units: Array, size: int, rng: np.random.Generator) -> Items:
    """About `size` items, drawn by their weight and bulk, that stand for all."""
    if len(items) <= size * 3 // 2:
        return items
    amounts = (items.count * amount for amount in (1.0, items.weight, items.bulk(units)))
    share = sum(amount / (amount.sum() or 1.0) for amount in amounts)
    chance = np.minimum(size * share / np.sum(share), 1)
    if len(pinned := np.flatnonzero(items.pinned > NONE)):
        # One pin can decide where a centre must be, so each cluster's pins get draws of their own.
        pins = np.bincount(items.pinned[pinned])
        draws = max(PINNED_SHARE * size / np.count_nonzero(pins), 1)
        chance[pinned] = np.clip(draws / pins[items.pinned[pinned]], chance[pinned], 1)
    index = np.flatnonzero(rng.random(len(items)) < chance)
    return items[index].counted(items.count[index] / chance[index])


def joined(*parts: Items) -> Items:
    columns = ([getattr(part, field.name) for part in parts] for field in fields(Items))
    return Items(
        *(
            sparse.vstack(one, "csr") if sparse.issparse(one[0]) else np.concatenate(one)
            for one in columns
        )
    )


def _relocated(brief: Brief, placing: Placing, trial: Trial) -> tuple[Array, Array]:
    """Spots and prices, with a cluster that is little missed moved to where rows pay most."""
    relaxed, rng, k = trial.relaxed, brief.rng, brief.k
    flow, (best, _, gap), items = relaxed.flow, relaxed.reading.ranking, brief.items
    paid = relaxed.task.arc_costs(flow) * flow.amount + 1e-300
    arc = rng.choice(len(paid), p=paid / paid.sum())
    missed = np.bincount(best, np.minimum(gap, 1e200) * items.count, k + 1)[placing.locked : k]
    rank = min(rng.geometric(LEAST_USEFUL), len(missed)) - 1
    cluster, own = placing.locked + int(np.argsort(missed, kind="stable")[rank]), flow.cluster[arc]
    if trial.spots.ndim == 1 and placing.locked <= own < k and rng.random() < 1 / 2:
        cluster = own  # a site has no other way to one of another kind
    prices = relaxed.prices.copy()
    prices[cluster] = prices[own]
    return placing.towards(trial.spots, cluster, items[flow.item[arc : arc + 1]], brief), prices
