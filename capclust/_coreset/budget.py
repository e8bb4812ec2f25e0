"""Spending a size budget on the parts, and thinning a weighted sample to fit it."""

import numpy as np

from capclust._coreset.grid import ORDER_BITS
from capclust._coreset.heavy_cells import Parts
from capclust._coreset.passes import Measure
from capclust._engine.tally import Tally
from capclust._problem.rows import Rows
from capclust._support.arrays import Array


def heavy_cell_count(k: int, size: int) -> int:
    """At least a few times k. More cells measure better, while each keeps several points."""
    return max(1, min(max(4 * k, size // 8), size // 4))


def quotas(share: Array, cost: Array, available: Array, size: float) -> Array:
    """Points for each part: half evenly, which steadies sizes, and half by cost, the paper's rate.

    Every part with rows gets one. What a part cannot use goes to the others.
    """
    quota = np.minimum(available, 1.0)
    for claims in (share, cost):
        budget = (size - quota.sum()) / (2 if claims is share else 1)
        for _ in range(64):
            open_claims = claims * (quota < available)
            if budget < 0.5 or not open_claims.any():
                break
            granted = np.minimum(budget * (open_claims / open_claims.sum()), available - quota)
            quota, budget = quota + granted, budget - granted.sum()
    running = np.floor(np.cumsum(quota) + 1e-9)
    return np.maximum(np.diff(running, prepend=0), np.minimum(available, 1)).astype(np.int64)


def runs(part: Array, share: Array, quota: Array) -> Array:
    """Number the runs that cut each part, in grid order, into its quota of about equal shares."""
    totals, rows = np.bincount(part, share, len(quota)), np.bincount(part, minlength=len(quota))
    # Summing fractions of each part keeps a tiny part's precision next to a huge one.
    fraction = share / totals[part]
    middle = np.cumsum(fraction) - fraction / 2 - (np.cumsum(rows > 0) - 1)[part]
    run = np.clip(middle * quota[part], 0, quota[part] - 1).astype(np.int64)
    place = np.arange(len(part)) - (np.cumsum(rows) - rows)[part]
    return (np.cumsum(quota) - quota)[part] + np.where((quota >= rows)[part], place, run)


def thin(strata: Tally, parts: Parts, measure: Measure, size: int) -> tuple[Rows, Array]:
    """At most `size` rows that carry the strata's totals, and the number of rows each stands for.

    Neighbouring strata merge, and the row whose clock rang first stands for them all.
    """
    positions = parts.positions(Rows.unpack(strata.sample).x)
    order = np.argsort(positions, kind="stable")
    part, sums = positions[order] >> ORDER_BITS, strata.sums[order]
    share, count = measure.share(sums[:, 1], sums[:, 2], sums[:, 0]), len(parts.level)
    cost = np.bincount(part, sums[:, 1], count) * parts.cost_scale
    quota = quotas(np.bincount(part, share, count), cost, np.bincount(part, minlength=count), size)
    run = runs(part, share, quota)
    merged = Tally.of(run, sums, strata.rank[order], lambda index: strata.sample[order[index]])

    rows = Rows.unpack(merged.sample)
    part = part[np.searchsorted(run, merged.keys.astype(np.int64))]
    counts, weight, demand = merged.sums.T
    if not np.array_equal(weight, demand):
        # A row keeps its own ratio of weight to demand, which decides how cheaply it moves.
        factor = measure.share(weight, demand, counts) / measure.share(rows.weight, rows.demand)
        weight = _scaled(rows.weight * factor, weight, part)
        demand = _scaled(rows.demand * factor, demand, part)
    return Rows(rows.x, weight.copy(), demand.copy()), counts.copy()


def _scaled(estimate: Array, exact: Array, part: Array) -> Array:
    """The estimates scaled to each part's exact total."""
    estimated = np.bincount(part, estimate)[part]
    return np.where(
        estimated > 0,
        estimate * (np.bincount(part, exact)[part] / np.where(estimated > 0, estimated, 1)),
        exact,
    )
