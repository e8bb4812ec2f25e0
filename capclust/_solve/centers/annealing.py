"""This is simulated annealing of whole rows, in which each cluster's centre follows its rows.

With few rows to a cluster, a move pays only once the centre has moved too. So a move is judged by
what its clusters would cost after that.
"""

from typing import NamedTuple

import numpy as np

from capclust._solve.jit import vector_kernel
from capclust._solve.local_search.moves import (
    THRESHOLD_BITS,
    THRESHOLDS,
    advance_xorshift,
    get_random_bits,
    happens,
    is_far_move,
    pick_below,
    pick_neighbour,
    read_field,
    update_members,
)
from capclust._solve.local_search.schedule import (
    BEST,
    CURRENT,
    USUAL_RATES,
    Schedule,
    adapt_penalty,
    iterate_sweeps,
    make_run_costs,
)
from capclust._solve.packing.feasibility import PaddedLimits
from capclust._support.arrays import Array

# What a cluster costs: its rows' squared distances to their mean; their distances to the best of
# them; or their costs at a centre that stays put.
MEANS, MEDOIDS, FIXED = range(3)
REPAIR_SWEEPS = 1000
# With this probability the row that gives way goes on to a third cluster, and does not swap.
CHAIN_PROBABILITY = 1 / 2
# A far move into a cluster of one row, which gives way, makes a centre jump.
PARTNER_BITS, CHAIN_BITS, THIRD_CLUSTER_BITS, FAR_CLUSTER_BITS = (28, 8), (36, 8), (44, 8), (44, 19)
# A new medoid is taken to save at most this many times a moved row's cost, over its cluster's rows.
MEDOID_GAIN = 4
# In a cluster of more rows than this, only those at the border are worth trying for a swap.
ALL_AT_BORDER = 8
# So many trials are made between two checks for an interrupt.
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
    limits: PaddedLimits


class _RegionState(NamedTuple):
    """A run's labels (n,), its `costs` as in `schedule.py`, and its penalties (k,) per unit."""

    labels: Array
    best: Array
    costs: Array
    penalty_above: Array
    penalty_below: Array
    least_penalty: float
    random: Array


def anneal_region(
    region: RegionArrays, labels: Array, temperatures: Array, least_penalty: float, seed: int
) -> Array:
    """Return the cheapest feasible labels (n,) that a run has met, or else the given ones."""
    k = len(region.limits.low)
    run = _RegionState(
        labels=labels.copy(),
        best=labels.copy(),
        costs=make_run_costs(),
        penalty_above=np.full(k, least_penalty),
        penalty_below=np.full(k, least_penalty),
        least_penalty=least_penalty,
        random=np.array([seed], np.uint64),
    )
    per_call = STEPS_PER_CALL // (len(labels) * (1 + region.x.shape[1] // 8))
    schedule = Schedule(temperatures, REPAIR_SWEEPS, per_call, per_call)
    for sweeps, _ in iterate_sweeps(schedule, run.costs):
        _run_sweeps(region, run, sweeps, THRESHOLDS)
    return run.best


@vector_kernel
def _run_sweeps(
    region: RegionArrays, run: _RegionState, temperatures: Array, thresholds: Array
) -> None:
    """Offer each row another cluster: alone, or else while a row from there moves on or back."""
    model, x, table, weight, demand, near, (low, high) = region
    label, best, run_costs, penalty_above, penalty_below, least_penalty, random = run
    (n, width), k, d = near.shape, len(low), x.shape[1]
    nobody = n
    room = min(n, 3 * np.bincount(label).max() + ALL_AT_BORDER)
    members, place = np.empty((k, room), np.int32), np.empty(n, np.int64)
    count, size = np.zeros(k, np.int64), np.zeros(k)
    mass, mean = np.zeros(k), np.zeros((k, d))
    # What its cluster would cost with each row as the medoid, and the best of these.
    as_medoid, medoid = np.zeros(n + 1), np.full(k, nobody)

    def compute_change(j: int, out: int, into: int) -> float:
        """Return the change in the cost of cluster j, if one row leaves it and one enters."""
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

    def estimate_change(j: int, out: int, into: int) -> float:
        """Estimate that change for medoids. This is far quicker, and seldom too high."""
        if count[j] <= MEDOID_GAIN:
            return -as_medoid[medoid[j]]
        old, new = weight[out] * table[out, medoid[j]], weight[into] * table[into, medoid[j]]
        return new - old - (old + new) * MEDOID_GAIN / count[j]

    def compute_penalty(j: int, size: float) -> float:
        above, below = max(size - high[j], 0.0), max(low[j] - size, 0.0)
        return penalty_above[j] * above + penalty_below[j] * below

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
        broken += compute_penalty(j, size[j]) > 0

    state, total = random[0], run_costs[CURRENT]
    for temperature in temperatures:
        for i in range(n):
            state = advance_xorshift(state)
            bits = get_random_bits(state)
            is_far, neighbour = is_far_move(bits), near[i, pick_neighbour(width, bits)]
            a, b = label[i], pick_below(k, bits, FAR_CLUSTER_BITS) if is_far else label[neighbour]
            if a == b or count[b] == room:
                continue
            threshold = temperature * thresholds[read_field(bits, THRESHOLD_BITS)]

            # Row i goes from a to b. In a second trial, row q then goes from b to c.
            q, c = nobody, a
            for trial in range(2 if count[b] else 1):
                if trial:
                    q = members[b, pick_below(count[b], bits, PARTNER_BITS)]
                    if count[b] > ALL_AT_BORDER and not is_far:
                        q = near[neighbour, pick_below(width, bits, PARTNER_BITS)]
                        q = q if label[q] == b else neighbour
                    if is_far or happens(CHAIN_PROBABILITY, bits, CHAIN_BITS):
                        c = label[near[q, pick_below(width, bits, THIRD_CLUSTER_BITS)]]
                        c = a if c == b or count[c] == room else c
                clusters, outs, intos = (a, b, c), (i, q, nobody), (q if c == a else nobody, i, q)
                touched = 2 if c == a else 3
                penalties = likely = cost = 0.0
                for at in range(touched):
                    j, out, into = clusters[at], outs[at], intos[at]
                    new_size = size[j] + demand[into] - demand[out]
                    penalties += compute_penalty(j, new_size) - compute_penalty(j, size[j])
                    if model == MEDOIDS:
                        likely += estimate_change(j, out, into)
                if model == MEDOIDS and penalties + likely >= threshold:
                    continue
                for at in range(touched):
                    cost += compute_change(clusters[at], outs[at], intos[at])
                if penalties + cost >= threshold:
                    continue

                for step in range(2 + 2 * trial):
                    j = (a, b, b, c)[step]
                    broken -= compute_penalty(j, size[j]) > 0
                    shift(i if step < 2 else q, j, 1 if step % 2 else -1)
                    broken += compute_penalty(j, size[j]) > 0
                total += cost
                if not broken and total < run_costs[BEST]:
                    run_costs[BEST] = total
                    for row in range(n):
                        best[row] = label[row]
                break

        for j in range(k):
            is_over, is_under = size[j] > high[j], size[j] < low[j]
            penalty_above[j] = adapt_penalty(penalty_above[j], is_over, least_penalty, USUAL_RATES)
            penalty_below[j] = adapt_penalty(penalty_below[j], is_under, least_penalty, USUAL_RATES)
    random[0], run_costs[CURRENT] = state, total
