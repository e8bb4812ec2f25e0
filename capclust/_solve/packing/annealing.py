"""Repairing and improving whole labels by moves and swaps, under simulated annealing.

Breaking a limit is allowed at a *fine* per unit, which rises for a cluster as long as it stays
broken: a penalty method. Clusters differ in scale by orders of magnitude, so each has its own
temperature and its own fine.
"""

from typing import NamedTuple

import numpy as np

from capclust._solve.jit import inlined, kernel
from capclust._solve.metropolis import advance_xorshift
from capclust._solve.packing.fitting import Tolerant, violation
from capclust._solve.transport.arcs import Arcs, lowest_of_each
from capclust._solve.transport.assignment import Assignment
from capclust._solve.transport.candidates import cheapest, labelled
from capclust._support.arrays import Array, spans
from capclust._support.watch import out_of_time

# Of each cluster's ways out, only this many of the cheapest are tried.
EXITS = 128
# Fewer sweeps cool too fast to mend anything, and more gain nothing. If limits are still broken
# when it is cold, there are REPAIR_SWEEPS more.
LEAST_SWEEPS, MOST_SWEEPS, REPAIR_SWEEPS = 100, 4000, 300
# Each sweep multiplies a fine by one of these. It falls about a quarter as fast as it rises, so
# that a cluster keeps its limits for most of the time.
PENALTY_RISE, PENALTY_RISE_IN_REPAIR, PENALTY_FALL = 1.06, 1.15, 0.985
# A fine stays between these multiples of its first value.
LEAST_PENALTY, MOST_PENALTY = 1 / 8, 1e12 / 8
# A move that costs this many temperatures has a chance of 6e-6, which is not worth a draw.
HOPELESS = 12
# In a geometric mean of costs, zero counts as this share of the plain mean.
LEAST_SHARE = 1e-3
# So many trials are made between two checkpoints.
STEPS_PER_CALL = 1 << 21


class Schedule(NamedTuple):
    """Each point may go to its `width` cheapest clusters.

    The first and last temperature are shares of what a typical move costs.
    """

    width: int = 5
    first_temperature: float = 0.3
    last_temperature: float = 0.003


class _Choices(NamedTuple):
    """Arcs with the cost of their whole point. `into` lists them by sink, from `into_start`."""

    point: Array
    sink: Array
    cost: Array
    into: Array
    into_start: Array


class _PackingState(NamedTuple):
    """The arc that each point has `chosen`, and each cluster's size, fine and typical move."""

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
    schedule: Schedule,
) -> Array:
    """About `steps` trials from these labels. Of `relaxed`, the problem and the prices are used.

    The result may still break the limits.
    """
    points, costs, limits, prices = relaxed.points, relaxed.costs, relaxed.limits, relaxed.prices
    k, everyone = limits.k, np.arange(len(points))
    candidates = cheapest(points, costs, prices, schedule.width).arcs
    arcs = labelled(points, costs, labels).joined(everyone, candidates)
    cluster = labels[arcs.point]
    reduced = arcs.reduced(points, prices)
    regret = reduced * points.mass[arcs.point]
    exits = np.flatnonzero((arcs.flow == 0) & points.priced[arcs.point])
    by_unit, in_all = (lowest_of_each(cluster[exits], by[exits], EXITS) for by in (reduced, regret))
    exits = exits[by_unit | in_all]
    if not len(exits):
        return labels

    # Only points with an exit take part. The first arc of each is the one that it is on.
    active = np.unique(arcs.point[exits])
    used = np.union1d(exits, arcs.start[active])
    choices = _choices(arcs, used, active, points.mass, k)
    state = _PackingState(
        chosen=np.searchsorted(used, arcs.start[active]),
        demand=points.demand[active],
        size=np.bincount(labels, points.demand, k),
        penalty=_geometric_means(cluster[exits], reduced[exits], k) + np.abs(prices),
        typical=_geometric_means(cluster[exits], regret[exits], k),
        random=rng.integers(1, 2**63, 1).astype(np.uint64),
    )
    sweeps = int(np.clip(steps / len(used), LEAST_SWEEPS, MOST_SWEEPS))
    temperatures = np.geomspace(schedule.first_temperature, schedule.last_temperature, sweeps)
    chosen = _anneal(choices, state, Tolerant.of(limits), temperatures)
    labels = labels.copy()
    labels[active] = choices.sink[chosen]
    return labels


def _choices(arcs: Arcs, used: Array, active: Array, mass: Array, k: int) -> _Choices:
    sink = arcs.sink[used]
    into = np.argsort(sink, kind="stable")
    return _Choices(
        point=np.searchsorted(active, arcs.point[used]),
        sink=sink,
        cost=arcs.cost[used] * mass[arcs.point[used]],
        into=into,
        into_start=np.searchsorted(sink[into], np.arange(k + 1)),
    )


def _geometric_means(cluster: Array, values: Array, k: int) -> Array:
    """By cluster. The overall mean counts as one more value, for clusters that have none."""
    logs = np.log(values + LEAST_SHARE * (values.mean() or 1.0))
    sums = np.bincount(cluster, logs, k) + logs.mean()
    return np.exp(sums / (np.bincount(cluster, minlength=k) + 1))


def _anneal(
    choices: _Choices, state: _PackingState, limits: Tolerant, temperatures: Array
) -> Array:
    """The cheapest choices met that keep the limits, or else the last."""
    best, totals, first_penalty = state.chosen.copy(), np.array([0.0, np.inf]), state.penalty.copy()
    for cooling, sweeps in (
        (True, temperatures),
        (False, np.full(REPAIR_SWEEPS, temperatures[-1])),
    ):
        for some in spans(len(sweeps), len(choices.sink), STEPS_PER_CALL):
            if out_of_time() and totals[1] < np.inf:
                return best
            if _sweeps(choices, state, limits, sweeps[some], cooling, first_penalty, best, totals):
                return best
    return best if totals[1] < np.inf else state.chosen


@kernel
def _sweeps(
    choices: _Choices,
    state: _PackingState,
    limits: Tolerant,
    temperatures: Array,
    cooling: bool,
    first_penalty: Array,
    best: Array,
    totals: Array,
) -> bool:
    """`totals` are the present cost and that of the `best` choices. True ends a repair."""
    for temperature in temperatures:
        if _adjust_penalties(state, limits, first_penalty, cooling):
            if totals[0] < totals[1]:
                totals[1] = totals[0]
                for i in range(len(best)):
                    best[i] = state.chosen[i]
            if not cooling:
                return True
        totals[0] = _sweep_points(choices, state, limits, temperature, totals[0])
    return False


@kernel
def _adjust_penalties(
    state: _PackingState, limits: Tolerant, first_penalty: Array, cooling: bool
) -> bool:
    """Returns whether all limits hold."""
    penalty, holds = state.penalty, True
    for j in range(len(penalty)):
        if violation(state.size[j], limits.low[j], limits.high[j]) > 0:
            holds = False
            rise = PENALTY_RISE if cooling else PENALTY_RISE_IN_REPAIR
            penalty[j] = min(penalty[j] * rise, first_penalty[j] * MOST_PENALTY)
        elif cooling:
            penalty[j] = max(penalty[j] * PENALTY_FALL, first_penalty[j] * LEAST_PENALTY)
    return holds


@kernel
def _sweep_points(
    choices: _Choices,
    state: _PackingState,
    limits: Tolerant,
    relative_temperature: float,
    total: float,
) -> float:
    """Offer every arc to its point, alone or with another point. Returns the new total cost."""
    point, sink, cost, into, into_start = choices
    chosen, demand, size, penalty, typical, random = state
    low, high = limits

    def extra_penalty(j: int, growth: float) -> float:
        after = max(size[j] + growth - high[j], low[j] - size[j] - growth, 0.0)
        return penalty[j] * (after - violation(size[j], low[j], high[j]))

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
        penalized = change + extra_penalty(a, -demand[i]) + extra_penalty(b, demand[i])
        if _accepts(penalized, temperature, random):
            take(arc)
            total += change
            continue
        # Let a point q from c take its place: a swap if c is b, and otherwise a chain.
        other = _some_arc_into(a, into, into_start, random)
        q = point[other]
        c = sink[chosen[q]]
        if c == a:
            continue
        change += cost[other] - cost[chosen[q]]
        penalties = extra_penalty(a, demand[q] - demand[i])
        if c == b:
            penalties += extra_penalty(b, demand[i] - demand[q])
        else:
            penalties += extra_penalty(b, demand[i]) + extra_penalty(c, -demand[q])
        if _accepts(change + penalties, temperature, random):
            take(arc)
            take(other)
            total += change
    return total


@inlined
def _accepts(change: float, temperature: float, random: Array) -> bool:
    """The Metropolis rule."""
    if change < 0:
        return True
    return bool(change < HOPELESS * temperature and _draw(random) < np.exp(-change / temperature))


@inlined
def _some_arc_into(j: int, into: Array, into_start: Array, random: Array) -> int:
    return into[into_start[j] + int(_draw(random) * (into_start[j + 1] - into_start[j]))]


@inlined
def _draw(random: Array) -> float:
    """A uniform number in [0, 1)."""
    random[0] = bits = advance_xorshift(random[0])
    return np.int64(bits >> np.uint64(11)) * 2.0**-53
