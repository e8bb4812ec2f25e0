"""This module spends a size budget on the parts, and thins a weighted sample to fit it."""

import numpy as np

from capclust._coreset.grid import ORDER_BITS
from capclust._coreset.heavy_cells import Parts
from capclust._coreset.passes import Amounts, ImportanceMeasure
from capclust._engine.tally import Tally
from capclust._problem.rows import Rows
from capclust._support.arrays import Array

# More heavy cells measure better, as long as each keeps several points: this many if k allows it,
# and never fewer than that. The paper's bound on their number is a multiple of k.
POINTS_PER_CELL, LEAST_POINTS_PER_CELL, CELLS_PER_CLUSTER = 8, 4, 4
# Each round of sharing out a budget fills some part, and a few nearly always spend it all.
MOST_ROUNDS = 64


def count_heavy_cells(k: int, size: int) -> int:
    wanted = max(CELLS_PER_CLUSTER * k, size // POINTS_PER_CELL)
    return max(1, min(wanted, size // LEAST_POINTS_PER_CELL))


def allocate_quotas(share: Array, cost: Array, available: Array, size: float) -> Array:
    """Return the points for each part: half evenly, which steadies sizes, and half by cost, the
    paper's rate.

    Every part with rows gets one. What a part cannot use goes to the others.
    """
    least = np.minimum(available, 1.0)
    quota = _share_out((size - least.sum()) / 2, share, least, available)
    quota = _share_out(size - quota.sum(), cost, quota, available)
    # Rounding the running total keeps the sum. The nudge undoes that total's own rounding.
    whole = np.diff(np.floor(np.cumsum(quota) + 1e-9), prepend=0)
    return np.maximum(whole, least).astype(np.int64)


def _share_out(budget: float, weights: Array, quota: Array, available: Array) -> Array:
    """Return the quotas after a further budget is divided by `weights`, up to what is
    `available`.
    """
    for _ in range(MOST_ROUNDS):
        open_weights = weights * (quota < available)
        if budget < 0.5 or not open_weights.any():
            break
        granted = np.minimum(budget * (open_weights / open_weights.sum()), available - quota)
        quota = quota + granted
        budget -= granted.sum()
    return quota


def number_runs(part: Array, share: Array, quota: Array) -> Array:
    """Number the runs that cut each part, in grid order, into its quota of about equal shares."""
    totals, rows = np.bincount(part, share, len(quota)), np.bincount(part, minlength=len(quota))
    # Summing fractions of each part keeps a tiny part's precision next to a huge one.
    fraction = share / totals[part]
    middle = np.cumsum(fraction) - fraction / 2 - (np.cumsum(rows > 0) - 1)[part]
    run = np.clip(middle * quota[part], 0, quota[part] - 1).astype(np.int64)
    place = np.arange(len(part)) - (np.cumsum(rows) - rows)[part]
    return (np.cumsum(quota) - quota)[part] + np.where((quota >= rows)[part], place, run)


def thin_strata(
    strata: Tally, parts: Parts, measure: ImportanceMeasure, size: int
) -> tuple[Rows, Array]:
    """Return at most `size` rows that carry the strata's totals, and the number of rows each stands
    for.

    Neighbouring strata merge, and the row with the least sampling key stands for them all.
    """
    positions = parts.compute_positions(Rows.unpack(strata.sample).x)
    order = np.argsort(positions, kind="stable")
    part, sums = positions[order] >> ORDER_BITS, strata.sums[order]
    amounts, count = Amounts(*sums.T), len(parts.level)
    share = measure.compute_share(amounts.weight, amounts.demand, amounts.rows)
    quota = allocate_quotas(
        share=np.bincount(part, share, count),
        cost=np.bincount(part, amounts.weight, count) * parts.cost_scale,
        available=np.bincount(part, minlength=count),
        size=size,
    )
    run = number_runs(part, share, quota)
    merged = Tally.of(run, sums, strata.rank[order], lambda index: strata.sample[order[index]])

    rows = Rows.unpack(merged.sample)
    part = part[np.searchsorted(run, merged.keys.astype(np.int64))]
    counts, weight, demand = merged.sums.T
    if not np.array_equal(weight, demand):
        # A row keeps its own ratio of weight to demand, which decides how cheaply it moves.
        factor = measure.compute_share(weight, demand, counts) / measure.compute_share(
            rows.weight, rows.demand
        )
        weight = _scale_to_totals(rows.weight * factor, weight, part)
        demand = _scale_to_totals(rows.demand * factor, demand, part)
    return Rows(rows.x, weight.copy(), demand.copy()), counts.copy()


def _scale_to_totals(estimate: Array, exact: Array, part: Array) -> Array:
    """Return the estimates scaled to each part's exact total."""
    estimated = np.bincount(part, estimate)[part]
    return np.where(
        estimated > 0,
        estimate * (np.bincount(part, exact)[part] / np.where(estimated > 0, estimated, 1)),
        exact,
    )
