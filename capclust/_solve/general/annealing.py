"""Simulated annealing of a plan's whole rows. Each cluster may also choose its site.

A limit may be broken at a fine, which rises while it is (`penalties.py`).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from capclust._solve.general.penalties import (
    Loads,
    PenaltyRates,
    adapt_penalties,
    compute_penalty_change,
    count_violations,
    update_loads,
)
from capclust._solve.jit import smaller, vector_kernel
from capclust._solve.metropolis import THRESHOLDS, advance_xorshift, draws_of, update_members
from capclust._support.arrays import Array, spans
from capclust._support.watch import checkpoint, out_of_time

# Stands for infinity, which SIMD cannot take. It is far above any cost, in units of a usual one.
BARRED = 1e30
# Each sweep multiplies a fine by one of these, so that a limit holds most of the time.
PENALTY_RISE, PENALTY_FALL = 1.02, 0.995
# A run that is cold and has met no labels that fit goes on for up to this many sweeps. Fines then
# rise faster, and hardly fall, or an excess would only go back and forth between a few clusters.
REPAIR_SWEEPS, REPAIR_RISE, REPAIR_FALL = 3000, 1.1, 0.9995
# Of 256 trials, so many go to any cluster, and so many go on as a chain and not as a swap.
FAR, CHAINS = 16, 100
# Up to so many rows, the best labels are noted after any move, and otherwise after a sweep.
FEW_ROWS = 500
STEPS_PER_CALL = 1 << 19


class Subproblem(NamedTuple):
    """n rows, and one more of no cost or demand that stands for "no row". There are k clusters.

    Attributes:
        cost: (n + 1, k), of each row in each cluster, but for the way to its site.
        travel: (n + 1, s), of each row at each site. If s is 0, no site is chosen.
        unsuited: (k, s), BARRED where a cluster may not have a site, and otherwise 0.
        has_site: (k,), false for the cluster of the unserved rows.
        near: (n, w), where a row may go: a cluster j < k, or the cluster of the row j − k.
        demands: (n + 1, m), in usual rows, as are the limits `low` and `high` (k, M).
        stratum: (n + 1,), the resource that a row counts for, or −1.
        prices: (k, M), which `cost` includes.
    """

    cost: Array
    travel: Array
    unsuited: Array
    has_site: Array
    near: Array
    demands: Array
    stratum: Array
    low: Array
    high: Array
    prices: Array


class AnnealingState(NamedTuple):
    """`totals` are the present cost and that of the `best` labels, less the cost at the start."""

    labels: Array
    sites: Array
    best: Array
    best_sites: Array
    totals: Array
    penalties: Array
    random: Array

    @property
    def fits(self) -> bool:
        return bool(self.totals[1] < BARRED)


def anneal(
    subproblem: Subproblem,
    labels: Array,
    sites: Array,
    temperatures: Array,
    penalty: Array | float,
    seed: int,
    needed: bool,
    *,
    sweeper: Callable[[Subproblem, AnnealingState, Array, PenaltyRates, Array], None] | None = None,
    repair_sweeps: int = REPAIR_SWEEPS,
) -> AnnealingState:
    """One sweep at each of the `temperatures`. Unless it is `needed`, it stops at the time limit.

    Fines begin at `penalty`, and never fall below its least. A `sweeper` brings other moves.
    """
    labels, sites = labels.astype(np.int64), sites.astype(np.int64)
    penalties = np.full((2, *subproblem.low.shape), penalty, np.float64)
    totals, random = np.array([0.0, BARRED]), np.array([seed], np.uint64)
    run = AnnealingState(labels, sites, labels.copy(), sites.copy(), totals, penalties, random)
    hot, cold = np.array_split(temperatures, 2)
    repair = np.full(repair_sweeps, temperatures[-1])
    for sweeps in (hot, cold, repair):
        if sweeps is cold and not needed:  # what was met so far is mostly the start
            run.totals[1] = BARRED
        for some in spans(
            len(sweeps), len(labels) * (8 if sweeps is repair else 1), STEPS_PER_CALL
        ):
            checkpoint()
            if (sweeps is repair and run.fits) or ((run.fits or not needed) and out_of_time()):
                return run
            factors = (
                (REPAIR_RISE, REPAIR_FALL) if sweeps is repair else (PENALTY_RISE, PENALTY_FALL)
            )
            rates = PenaltyRates(float(np.min(penalty)), *factors)
            (sweeper or _sweeps)(subproblem, run, sweeps[some], rates, THRESHOLDS)
    return run


@vector_kernel
def _sweeps(
    subproblem: Subproblem,
    run: AnnealingState,
    temperatures: Array,
    rates: PenaltyRates,
    thresholds: Array,
) -> None:
    """Offer each row another cluster: alone, or else while a row from there moves on or back."""
    cost, travel, unsuited, has_site, near, demands, stratum, low, high, prices = subproblem
    label, site, best, best_site, totals, penalties, random = run
    (n, width), k, sites = near.shape, len(low), travel.shape[1]
    nobody, room = n, min(n, 4 * np.bincount(label).max() + 16)
    members, place = np.empty((k, room), np.int64), np.empty(n, np.int64)
    count = np.zeros(k, np.int64)
    loads = Loads(np.zeros(low.shape), penalties, low, high, prices, demands, stratum)
    # Each cluster's travel at each site; and BARRED where it is unsuited or another's.
    at_site, closed = np.zeros((k, sites)), unsuited.copy()

    def travel_change(j: int, out: int, into: int) -> float:
        least = BARRED
        for s in range(sites):
            least = smaller(least, at_site[j, s] - travel[out, s] + travel[into, s] + closed[j, s])
        return least - at_site[j, site[j]]

    def shift(i: int, j: int, sign: int) -> float:
        """Let row i enter (+1) or leave (−1) cluster j. Returns the change of the true cost."""
        update_members(members, place, count, i, j, sign)
        label[i] = j
        change = cost[i, j] - update_loads(loads, i, j, sign)
        if has_site[j]:
            for s in range(sites):
                at_site[j, s] += sign * travel[i, s]
            change += travel[i, site[j]]
        return sign * change

    def settle(j: int) -> float:
        """Give cluster j its best site. Returns the change of the cost."""
        old = new = site[j]
        for s in range(sites):
            if at_site[j, s] + closed[j, s] < at_site[j, new]:
                new = s
        if new != old:
            site[j] = new
            for other in range(k):
                closed[other, old] = unsuited[other, old]
                closed[other, new] = BARRED if other != j else 0.0
        return at_site[j, new] - at_site[j, old]

    for i in range(n):
        shift(i, label[i], 1)
    broken = 0
    for j in range(k):
        broken += count_violations(loads, j)
        for other in range(k):
            if has_site[other] and other != j:
                closed[j, site[other]] = BARRED

    bits, total = random[0], totals[0]
    for temperature in temperatures:
        for i in range(n):
            if not broken and total < totals[1] and (i == 0 or n <= FEW_ROWS):
                totals[1] = total
                for row in range(n):
                    best[row] = label[row]
                for j in range(k):
                    best_site[j] = site[j]
            bits = advance_xorshift(bits)
            draws = draws_of(bits)
            a, b = label[i], near[i, (draws & 255) ** 2 * width >> 16]  # the nearer, the likelier
            b = (draws >> 47) * k >> 16 if draws >> 8 & 255 < FAR else b if b < k else label[b - k]
            if a == b or count[b] == room or cost[i, b] >= BARRED:
                continue
            threshold = temperature * thresholds[draws >> 16 & 4095]

            # Row i goes from a to b. In a second trial, row q then goes from b to c.
            q, c = nobody, a
            for trial in range(2 if count[b] else 1):
                if trial:
                    q = members[b, (draws >> 28 & 4095) * count[b] >> 12]
                    if draws >> 40 & 255 < CHAINS:
                        c = near[q, (draws >> 48 & 255) * width >> 8]
                        c = c if c < k else label[c - k]
                        c = a if c == b or count[c] == room else c
                clusters, outs, intos = (a, b, c), (i, q, nobody), (q if c == a else nobody, i, q)
                touched = 2 if c == a else 3
                change, savings = cost[i, b] - cost[i, a] + cost[q, c] - cost[q, b], 0.0
                for at in range(touched):
                    j = clusters[at]
                    change += compute_penalty_change(loads, j, outs[at], intos[at])
                    if has_site[j]:
                        savings += 2 * travel[outs[at], site[j]]  # seldom is more saved
                if change - savings >= threshold:
                    continue
                for at in range(touched):
                    if has_site[clusters[at]]:
                        change += travel_change(clusters[at], outs[at], intos[at])
                if change >= threshold:
                    continue

                for step in range(2 + 2 * trial):
                    j = (a, b, b, c)[step]
                    broken -= count_violations(loads, j)
                    total += shift(i if step < 2 else q, j, 1 if step % 2 else -1)
                    broken += count_violations(loads, j)
                for at in range(touched):
                    if has_site[clusters[at]]:
                        total += settle(clusters[at])
                break
        adapt_penalties(loads, rates)
    random[0], totals[0] = bits, total
