"""Simulated annealing of whole rows, in which each cluster's centre follows its rows.

With few rows to a cluster, a move pays only once the centre has moved too. So a trial is judged by
what its clusters would then cost. As in `packing/anneal.py`, a limit may be broken at a fine.
"""

from typing import NamedTuple

import numpy as np

from capclust._solve.jit import vector_kernel
from capclust._solve.metropolis import THRESHOLDS, advance_xorshift, draws_of, update_members
from capclust._solve.packing.fitting import Tolerant
from capclust._support.arrays import Array, spans
from capclust._support.watch import out_of_time

# What a cluster costs: its rows' squared distances to their mean; their distances to the best of
# them; or their costs at a centre that stays put.
MEANS, MEDOIDS, FIXED = range(3)
# Each sweep multiplies a fine by one of these, so that a cluster keeps its limits most of the time.
PENALTY_RISE, PENALTY_FALL, MOST_PENALTY = 1.02, 0.995, 1e9
# A run that is cold and has met no labels that fit goes on for up to this many sweeps.
REPAIR_SWEEPS = 1000
# Of 256 trials, so many go to any cluster and not to a neighbour's. If that is a cluster of one
# row, which gives way, a centre has jumped. So many go on as a chain and not as a swap.
FAR, CHAINS = 16, 128
# A new medoid is taken to save at most this many times a moved row's cost, over its cluster's rows.
MEDOID_GAIN = 4
# In a cluster of more rows than this, only those at the border are worth trying for a swap.
ALL_AT_BORDER = 8
# So many trials are made between two checkpoints.
STEPS_PER_CALL = 1 << 20


class RegionArrays(NamedTuple):
    """n rows, and one more of no weight or demand that stands for "no row".

    Attributes:
        x: (n + 1, d), for MEANS.
        table: costs per unit of weight: from row to row for MEDOIDS, and to each centre for FIXED.
        near: (n, m), each row's nearest others, the nearest first.
    """

    model: int
    x: Array
    table: Array
    weight: Array
    demand: Array
    near: Array
    limits: Tolerant


class _RegionState(NamedTuple):
    """`totals` are the present cost and that of the `best` labels, less the cost at the start."""

    labels: Array
    best: Array
    totals: Array
    penalty_above: Array
    penalty_below: Array
    least_penalty: float
    random: Array


def anneal_region(
    region: RegionArrays, labels: Array, temperatures: Array, penalty: float, seed: int
) -> Array:
    """The cheapest labels that fit of those met in the later half; the given ones if none did.

    There is one sweep over the rows at each of the `temperatures`. `penalty` is the least per unit of demand.
    """
    k = len(region.limits.low)
    run = _RegionState(
        labels=labels.copy(),
        best=labels.copy(),
        totals=np.array([0.0, np.inf]),
        penalty_above=np.full(k, penalty),
        penalty_below=np.full(k, penalty),
        least_penalty=penalty,
        random=np.array([seed], np.uint64),
    )
    hot, cold = np.array_split(temperatures, 2)
    repair = np.full(REPAIR_SWEEPS, temperatures[-1])
    work = len(labels) * (1 + region.x.shape[1] // 8)
    for sweeps in (hot, cold, repair):
        if sweeps is cold:  # what was met so far is mostly the start, which is nothing new
            run.totals[1] = np.inf
        for some in spans(len(sweeps), work, STEPS_PER_CALL):
            if out_of_time() or (sweeps is repair and run.totals[1] < np.inf):
                return run.best
            _sweeps(region, run, sweeps[some], THRESHOLDS)
    return run.best


@vector_kernel
def _sweeps(
    region: RegionArrays, run: _RegionState, temperatures: Array, thresholds: Array
) -> None:
    """Offer each row another cluster: alone, or else while a row from there moves on or back."""
    model, x, table, weight, demand, near, (low, high) = region
    label, best, totals, penalty_above, penalty_below, least_penalty, random = run
    (n, width), k, d = near.shape, len(low), x.shape[1]
    nobody = n
    room = min(n, 3 * np.bincount(label).max() + ALL_AT_BORDER)
    members, place = np.empty((k, room), np.int32), np.empty(n, np.int64)
    count, size = np.zeros(k, np.int64), np.zeros(k)
    mass, mean = np.zeros(k), np.zeros((k, d))
    # What its cluster would cost with each row as the medoid, and the best of these.
    as_medoid, medoid = np.zeros(n + 1), np.full(k, nobody)

    def change(j: int, out: int, into: int) -> float:
        """In the cost of cluster j, if one row leaves it and one enters."""
        lost, gained = weight[out], weight[into]
        if model == FIXED:
            return gained * table[into, j] - lost * table[out, j]
        if model == MEANS:
            direct = shift = 0.0
            for axis in range(d):
                old, new = x[out, axis] - mean[j, axis], x[into, axis] - mean[j, axis]
                direct += gained * new * new - lost * old * old
                shift += (gained * new - lost * old) ** 2
            return direct - shift / max(mass[j] + gained - lost, 1e-9)
        least, own = 1e300, 0.0
        for at in range(count[j]):
            i = members[j, at]
            if i != out:
                least = min(least, as_medoid[i] - lost * table[out, i] + gained * table[into, i])
                own += weight[i] * table[into, i]
        if into != nobody or least == 1e300:
            least = min(least, own)
        return least - as_medoid[medoid[j]]

    def likely_change(j: int, out: int, into: int) -> float:
        """Seldom more than `change` for medoids, and far quicker."""
        if count[j] <= MEDOID_GAIN:
            return -as_medoid[medoid[j]]
        old, new = weight[out] * table[out, medoid[j]], weight[into] * table[into, medoid[j]]
        return new - old - (old + new) * MEDOID_GAIN / count[j]

    def penalty(j: int, size: float) -> float:
        return penalty_above[j] * max(size - high[j], 0.0) + penalty_below[j] * max(
            low[j] - size, 0.0
        )

    def shift(i: int, j: int, sign: int) -> None:
        """Let row i enter (+1) or leave (−1) cluster j."""
        update_members(members, place, count, i, j, sign)
        label[i] = j
        size[j] += sign * demand[i]
        mass[j] += sign * weight[i]
        if model == MEANS and mass[j] > 1e-9:
            for axis in range(d):
                mean[j, axis] += sign * weight[i] / mass[j] * (x[i, axis] - mean[j, axis])
        if model == MEDOIDS:
            own = 0.0
            for at in range(count[j]):
                other = members[j, at]
                as_medoid[other] += sign * weight[i] * table[i, other]
                own += weight[other] * table[i, other]
            as_medoid[i], medoid[j] = own, nobody
            for at in range(count[j]):
                if at == 0 or as_medoid[members[j, at]] < as_medoid[medoid[j]]:
                    medoid[j] = members[j, at]

    for i in range(n):
        shift(i, label[i], 1)
    broken = 0
    for j in range(k):
        broken += penalty(j, size[j]) > 0

    bits, total = random[0], totals[0]
    for temperature in temperatures:
        for i in range(n):
            bits = advance_xorshift(bits)
            draws = draws_of(bits)
            is_far = draws >> 8 & 255 < FAR
            neighbour = near[i, (draws & 255) ** 2 * width >> 16]  # the nearer, the likelier
            a, b = label[i], (draws >> 44) * k >> 19 if is_far else label[neighbour]
            if a == b or count[b] == room:
                continue
            threshold = temperature * thresholds[draws >> 16 & 4095]

            # Row i goes from a to b. In a second trial, row q then goes from b to c.
            q, c = nobody, a
            for trial in range(2 if count[b] else 1):
                if trial:
                    q = members[b, (draws >> 28 & 255) * count[b] >> 8]
                    if count[b] > ALL_AT_BORDER and not is_far:
                        q = near[neighbour, (draws >> 28 & 255) * width >> 8]
                        q = q if label[q] == b else neighbour
                    if is_far or draws >> 36 & 255 < CHAINS:
                        c = label[near[q, (draws >> 44 & 255) * width >> 8]]
                        c = a if c == b or count[c] == room else c
                clusters, outs, intos = (a, b, c), (i, q, nobody), (q if c == a else nobody, i, q)
                touched = 2 if c == a else 3
                penalties = likely = cost = 0.0
                for at in range(touched):
                    j, out, into = clusters[at], outs[at], intos[at]
                    penalties += penalty(j, size[j] + demand[into] - demand[out]) - penalty(
                        j, size[j]
                    )
                    if model == MEDOIDS:
                        likely += likely_change(j, out, into)
                if model == MEDOIDS and penalties + likely >= threshold:
                    continue
                for at in range(touched):
                    cost += change(clusters[at], outs[at], intos[at])
                if penalties + cost >= threshold:
                    continue

                for step in range(2 + 2 * trial):
                    j = (a, b, b, c)[step]
                    broken -= penalty(j, size[j]) > 0
                    shift(i if step < 2 else q, j, 1 if step % 2 else -1)
                    broken += penalty(j, size[j]) > 0
                total += cost
                if not broken and total < totals[1]:
                    totals[1] = total
                    for row in range(n):
                        best[row] = label[row]
                break

        for j in range(k):
            above = penalty_above[j] * (PENALTY_RISE if size[j] > high[j] else PENALTY_FALL)
            below = penalty_below[j] * (PENALTY_RISE if size[j] < low[j] else PENALTY_FALL)
            penalty_above[j] = min(max(above, least_penalty), MOST_PENALTY * least_penalty)
            penalty_below[j] = min(max(below, least_penalty), MOST_PENALTY * least_penalty)
    random[0], totals[0] = bits, total
