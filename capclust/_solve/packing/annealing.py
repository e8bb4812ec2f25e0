"""This module repairs and improves whole labels at fixed centres, by simulated annealing.

Its moves are shifts, swaps and chains of two. Clusters differ in scale by orders of magnitude, so
each has its own temperature and its own penalty.
"""

from typing import NamedTuple

import numpy as np

from capclust._solve.jit import inlined, kernel
from capclust._solve.local_search.moves import advance_xorshift
from capclust._solve.local_search.schedule import (
    BEST,
    CURRENT,
    NO_BEST,
    PenaltyRates,
    Schedule,
    adapt_penalty,
    iterate_sweeps,
    make_run_costs,
)
from capclust._solve.packing.feasibility import PaddedLimits, measure_violation
from capclust._solve.transport.arcs import Arcs, mark_lowest_of_each
from capclust._solve.transport.assignment import Assignment
from capclust._solve.transport.candidates import list_cheapest_arcs, make_label_arcs
from capclust._support.arrays import Array

# Of each cluster's ways out, only this many of the cheapest are tried.
EXITS = 128
# Fewer sweeps cool too fast to repair anything, and more gain nothing. If limits are still broken
# when it is cold, there are REPAIR_SWEEPS more.
LEAST_SWEEPS, MOST_SWEEPS, REPAIR_SWEEPS = 100, 4000, 300
COOLING_RATES, REPAIR_RATES = PenaltyRates(1.06, 0.985), PenaltyRates(1.15, 1.0)
# A penalty stays above this share of its first value.
LEAST_PENALTY = 1 / 8
# A move that costs this many temperatures has a chance of 6e-6, which is not worth a draw.
HOPELESS = 12
# In a geometric mean of costs, zero counts as this share of the plain mean.
LEAST_SHARE = 1e-3
# So many trials are made between two checks for an interrupt.
STEPS_PER_CALL = 1 << 21
# Annealing ends at this share of what a typical move costs.
LAST_TEMPERATURE = 0.003


class PackingSettings(NamedTuple):
    """Each point may go to its `width` cheapest clusters.

    The first temperature is a share of what a typical move costs.
    """

    width: int = 5
    first_temperature: float = 0.3


class _Choices(NamedTuple):
    """Arcs with the cost of their whole point. `into` lists them by sink, from `into_start`."""

    point: Array
    sink: Array
    cost: Array
    into: Array
    into_start: Array


class _PackingState(NamedTuple):
    """The arc that each point has `chosen`, and each cluster's size, penalty and typical move."""

    chosen: Array
    demand: Array
    size: Array
    penalty: Array
    typical: Array
    random: Array


def anneal(
    relaxed: Assignment,
    labels: Array,
    steps: float,
    rng: np.random.Generator,
    settings: PackingSettings,
) -> Array:
    """Run about `steps` trials from these labels.

    Of `relaxed`, the problem and the prices are used.

    The result may still break the limits.
    """
    points, costs, limits, prices = relaxed.points, relaxed.costs, relaxed.limits, relaxed.prices
    k, everyone = limits.k, np.arange(len(points))
    candidates = list_cheapest_arcs(points, costs, prices, settings.width).arcs
    arcs = make_label_arcs(points, costs, labels).add_arcs(everyone, candidates)
    cluster = labels[arcs.point]
    reduced = arcs.compute_reduced_costs(points, prices)
    regret = reduced * points.mass[arcs.point]
    exits = np.flatnonzero((arcs.flow == 0) & points.has_demand[arcs.point])
    by_unit, in_all = (
        mark_lowest_of_each(cluster[exits], by[exits], EXITS) for by in (reduced, regret)
    )
    exits = exits[by_unit | in_all]
    if not len(exits):
        return labels

    # Only points with an exit take part. The first arc of each is the one that it is on.
    active = np.unique(arcs.point[exits])
    used = np.union1d(exits, arcs.start[active])
    choices = _list_choices(arcs, used, active, points.mass, k)
    state = _PackingState(
        chosen=np.searchsorted(used, arcs.start[active]),
        demand=points.demand[active],
        size=np.bincount(labels, points.demand, k),
        penalty=_compute_geometric_means(cluster[exits], reduced[exits], k) + np.abs(prices),
        typical=_compute_geometric_means(cluster[exits], regret[exits], k),
        random=rng.integers(1, 2**63, 1).astype(np.uint64),
    )
    sweeps = int(np.clip(steps / len(used), LEAST_SWEEPS, MOST_SWEEPS))
    temperatures = np.geomspace(settings.first_temperature, LAST_TEMPERATURE, sweeps)
    chosen = _anneal(choices, state, PaddedLimits.of(limits), temperatures)
    labels = labels.copy()
    labels[active] = choices.sink[chosen]
    return labels


def _list_choices(arcs: Arcs, used: Array, active: Array, mass: Array, k: int) -> _Choices:
    sink = arcs.sink[used]
    into = np.argsort(sink, kind="stable")
    return _Choices(
        point=np.searchsorted(active, arcs.point[used]),
        sink=sink,
        cost=arcs.cost[used] * mass[arcs.point[used]],
        into=into,
        into_start=np.searchsorted(sink[into], np.arange(k + 1)),
    )


def _compute_geometric_means(cluster: Array, values: Array, k: int) -> Array:
    """Return each cluster's geometric mean. The overall mean counts as one more value in each."""
    logs = np.log(values + LEAST_SHARE * (values.mean() or 1.0))
    sums = np.bincount(cluster, logs, k) + logs.mean()
    return np.exp(sums / (np.bincount(cluster, minlength=k) + 1))


def _anneal(
    choices: _Choices, state: _PackingState, limits: PaddedLimits, temperatures: Array
) -> Array:
    """Return the cheapest feasible choices that the run has met, or else its last."""
    best, run_costs, least = state.chosen.copy(), make_run_costs(), state.penalty * LEAST_PENALTY
    per_call = STEPS_PER_CALL // len(choices.sink)
    schedule = Schedule(
        temperatures,
        REPAIR_SWEEPS,
        per_call,
        per_call,
        must_find_feasible=True,
        always_repairs=True,
    )
    for sweeps, is_repair in iterate_sweeps(schedule, run_costs):
        if _run_sweeps(choices, state, limits, sweeps, is_repair, least, best, run_costs):
            break
    return best if run_costs[BEST] < NO_BEST else state.chosen


@kernel
def _run_sweeps(
    choices: _Choices,
    state: _PackingState,
    limits: PaddedLimits,
    temperatures: Array,
    is_repair: bool,
    least_penalty: Array,
    best: Array,
    run_costs: Array,
) -> bool:
    """Make a sweep at each of the temperatures. Return whether a repair has succeeded."""
    penalty, rates = state.penalty, REPAIR_RATES if is_repair else COOLING_RATES
    for temperature in temperatures:
        is_feasible = True
        for j in range(len(penalty)):
            is_broken = measure_violation(state.size[j], limits.low[j], limits.high[j]) > 0
            penalty[j] = adapt_penalty(penalty[j], is_broken, least_penalty[j], rates)
            is_feasible &= not is_broken
        if is_feasible and run_costs[CURRENT] < run_costs[BEST]:
            run_costs[BEST] = run_costs[CURRENT]
            for i in range(len(best)):
                best[i] = state.chosen[i]
        if is_feasible and is_repair:
            return True
        run_costs[CURRENT] = _sweep_points(choices, state, limits, temperature, run_costs[CURRENT])
    return False


@kernel
def _sweep_points(
    choices: _Choices,
    state: _PackingState,
    limits: PaddedLimits,
    relative_temperature: float,
    total: float,
) -> float:
    """Offer every arc to its point, alone or with another point. Returns the new total cost."""
    point, sink, cost, into, into_start = choices
    chosen, demand, size, penalty, typical, random = state
    low, high = limits

    def compute_extra_penalty(j: int, growth: float) -> float:
        after = max(size[j] + growth - high[j], low[j] - size[j] - growth, 0.0)
        return penalty[j] * (after - measure_violation(size[j], low[j], high[j]))

    def take(arc: int) -> None:
        i = point[arc]
        size[sink[chosen[i]]] -= demand[i]
        size[sink[arc]] += demand[i]
        chosen[i] = arc

    for arc in range(len(sink)):
        i = point[arc]
        if chosen[i] == arc:
            continue
        a, b = sink[chosen[i]], sink[arc]
        temperature = relative_temperature * typical[a]
        change = cost[arc] - cost[chosen[i]]
        penalized = (
            change + compute_extra_penalty(a, -demand[i]) + compute_extra_penalty(b, demand[i])
        )
        if _accepts(penalized, temperature, random):
            take(arc)
            total += change
            continue
        # Let a point q from c take its place: a swap if c is b, and otherwise a chain.
        other = _draw_arc_into(a, into, into_start, random)
        q = point[other]
        c = sink[chosen[q]]
        if c == a:
            continue
        change += cost[other] - cost[chosen[q]]
        penalties = compute_extra_penalty(a, demand[q] - demand[i])
        if c == b:
            penalties += compute_extra_penalty(b, demand[i] - demand[q])
        else:
            penalties += compute_extra_penalty(b, demand[i]) + compute_extra_penalty(c, -demand[q])
        if _accepts(change + penalties, temperature, random):
            take(arc)
            take(other)
            total += change
    return total


@inlined
def _accepts(change: float, temperature: float, random: Array) -> bool:
    """Return whether Metropolis' rule accepts a move."""
    if change < 0:
        return True
    return bool(change < HOPELESS * temperature and _draw(random) < np.exp(-change / temperature))


@inlined
def _draw_arc_into(j: int, into: Array, into_start: Array, random: Array) -> int:
    return into[into_start[j] + int(_draw(random) * (into_start[j + 1] - into_start[j]))]


@inlined
def _draw(random: Array) -> float:
    """Return a uniform number in [0, 1)."""
    random[0] = bits = advance_xorshift(random[0])
    return np.int64(bits >> np.uint64(11)) * 2.0**-53
