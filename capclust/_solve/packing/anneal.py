"""Repairing and improving whole labels by moves and swaps, under simulated annealing.

Breaking a limit is allowed at a fine, which rises for a cluster as long as it stays broken.
"""

import numpy as np

from capclust._problem.limits import ROUNDING, Limits
from capclust._solve.jit import inlined, kernel
from capclust._solve.points import Points
from capclust._solve.transport.arcs import Arcs, cost_of, labelled, squared_distance
from capclust._solve.transport.candidates import cheapest
from capclust._support.arrays import Array, dense

# Of each cluster's ways out, only this many of the cheapest are tried.
EXITS = 128


def anneal(
    points: Points,
    centers: Array,
    limits: Limits,
    prices: Array,
    labels: Array,
    steps: float,
    rng: np.random.Generator,
    width: int = 5,
    heat: tuple[float, float] = (0.3, 0.003),
    medoids: bool = False,
) -> tuple[Array, Array]:
    """New labels and centres. The labels may still break the limits; centres move only as medoids.

    `heat` is the first and last temperature, as shares of what a typical move costs.
    """
    k, index = limits.k, np.arange(len(points))
    arcs = labelled(points, centers, labels).joined(
        index, cheapest(points, centers, prices, width)[0]
    )
    home = labels[arcs.point]
    reduced = arcs.reduced(points, prices)
    regret = reduced * points.mass[arcs.point]
    exits = np.flatnonzero((arcs.flow == 0) & points.priced[arcs.point])
    if not medoids:
        keep = _lowest(home[exits], reduced[exits], k) | _lowest(home[exits], regret[exits], k)
        exits = exits[keep]
    if not len(exits):
        return labels, centers
    active = index if medoids else np.unique(arcs.point[exits])
    used = np.union1d(exits, arcs.start[active])
    start = np.searchsorted(used, np.append(arcs.start[active], len(arcs.sink)))
    part = Arcs(
        start, arcs.sink[used], (arcs.cost[used] * points.mass[arcs.point[used]]), arcs.flow[used]
    )

    # Clusters differ in scale by orders of magnitude, so each has its own temperature and fine.
    def mean_by_cluster(values: Array) -> Array:
        logs = np.log(values + 1e-3 * (values.mean() or 1.0))
        return np.exp(
            (np.bincount(home[exits], logs, k) + logs.mean())
            / (np.bincount(home[exits], minlength=k) + 1)
        )

    typical, fine = mean_by_cluster(regret[exits]), mean_by_cluster(reduced[exits]) + np.abs(prices)
    by_sink = np.argsort(part.sink, kind="stable")
    chosen, centers = start[:-1].copy(), centers.copy()
    sweeps = int(np.clip(steps / len(used), 100, 4000))
    _anneal(
        start,
        part.point,
        part.sink,
        part.cost,
        by_sink,
        np.searchsorted(part.sink[by_sink], np.arange(k + 1)),
        chosen,
        points.demand[active],
        np.bincount(labels, points.demand, k),
        limits.low * (1 - ROUNDING / 2),
        limits.high * (1 + ROUNDING / 2),
        typical,
        fine,
        np.geomspace(*heat, sweeps),
        dense(points.x) if medoids else np.zeros((0, 1)),
        points.weight,
        centers,
        float(points.space.power),
        points.space.globe,
        rng.integers(1, 2**63, 1).astype(np.uint64),
    )
    labels = labels.copy()
    labels[active] = part.sink[chosen]
    return labels, centers


def _lowest(cluster: Array, values: Array, k: int) -> Array:
    """A mask of the EXITS lowest values of each cluster."""
    order = np.lexsort((values, cluster))
    rank = np.arange(len(order)) - np.searchsorted(cluster[order], np.arange(k))[cluster[order]]
    mask = np.zeros(len(order), np.bool_)
    mask[order[rank < EXITS]] = True
    return mask


@inlined
def _draw(state: Array) -> float:
    """A uniform number in [0, 1), by xorshift."""
    bits = state[0]
    bits ^= bits << np.uint64(13)
    bits ^= bits >> np.uint64(7)
    bits ^= bits << np.uint64(17)
    state[0] = bits
    return np.int64(bits >> np.uint64(11)) * 2.0**-53


@kernel
def _anneal(
    start: Array,
    point: Array,
    sink: Array,
    cost: Array,
    by_sink: Array,
    sink_start: Array,
    chosen: Array,
    demand: Array,
    size: Array,
    low: Array,
    high: Array,
    typical: Array,
    fine: Array,
    schedule: Array,
    x: Array,
    weight: Array,
    centers: Array,
    power: float,
    globe: float,
    state: Array,
) -> None:
    k = len(size)

    def extra_fine(j: int, change: float) -> float:
        after = max(size[j] + change - high[j], low[j] - size[j] - change, 0.0)
        return fine[j] * (after - max(size[j] - high[j], low[j] - size[j], 0.0))

    def accepts(change: float, temperature: float) -> bool:
        return change < 0 or (
            change < 12 * temperature and _draw(state) < np.exp(-change / temperature)
        )

    def some_arc_into(j: int) -> int:
        return by_sink[sink_start[j] + int(_draw(state) * (sink_start[j + 1] - sink_start[j]))]

    def take(arc: int) -> None:
        i = point[arc]
        size[sink[chosen[i]]] -= demand[i]
        size[sink[arc]] += demand[i]
        chosen[i] = arc

    best, best_centers, best_cost, total = chosen.copy(), centers.copy(), np.inf, 0.0
    floor = fine / 8
    for sweep in range(len(schedule) + 300):
        cooling = sweep < len(schedule)
        broken = False
        for j in range(k):
            outside = size[j] > high[j] or size[j] < low[j]
            broken |= outside
            if outside:
                fine[j] = min(fine[j] * (1.06 if cooling else 1.15), floor[j] * 1e12)
            elif cooling:
                fine[j] = max(fine[j] * 0.985, floor[j])
        if not broken:
            if total < best_cost:
                best, best_centers, best_cost = chosen.copy(), centers.copy(), total
            if not cooling:
                break
        heat = schedule[min(sweep, len(schedule) - 1)]

        for arc in range(len(sink)):
            i = point[arc]
            if chosen[i] == arc:
                continue
            a, b = sink[chosen[i]], sink[arc]
            change, temperature = cost[arc] - cost[chosen[i]], heat * typical[a]
            if accepts(change + extra_fine(a, -demand[i]) + extra_fine(b, demand[i]), temperature):
                take(arc)
                total += change
                continue
            # Let another point take its place: a swap if that one comes from b, else a chain.
            other = some_arc_into(a)
            q = point[other]
            c = sink[chosen[q]]
            if c == a:
                continue
            change += cost[other] - cost[chosen[q]]
            fines = extra_fine(a, demand[q] - demand[i])
            if c == b:
                fines += extra_fine(b, demand[i] - demand[q])
            else:
                fines += extra_fine(b, demand[i]) + extra_fine(c, -demand[q])
            if accepts(change + fines, temperature):
                take(arc)
                take(other)
                total += change

        for j in range(k if len(x) else 0):
            if sink_start[j] == sink_start[j + 1]:
                continue
            trial = some_arc_into(j)
            for _ in range(8):  # prefer members near the present medoid
                other = some_arc_into(j)
                if chosen[point[trial]] != trial or cost[trial] == 0:
                    trial = other
            if chosen[point[trial]] != trial:
                continue
            change = 0.0
            for arc in by_sink[sink_start[j] : sink_start[j + 1]]:
                if chosen[point[arc]] == arc:
                    squared = squared_distance(x, point[arc], x, point[trial])
                    change += weight[point[arc]] * cost_of(squared, power, globe) - cost[arc]
            if accepts(change, heat * typical[j]):
                total += change
                for axis in range(x.shape[1]):
                    centers[j, axis] = x[point[trial], axis]
                for arc in by_sink[sink_start[j] : sink_start[j + 1]]:
                    cost[arc] = weight[point[arc]] * cost_of(
                        squared_distance(x, point[arc], centers, j), power, globe
                    )

    if best_cost < np.inf:
        for i in range(len(chosen)):
            chosen[i] = best[i]
        for j in range(k):
            for axis in range(centers.shape[1]):
                centers[j, axis] = best_centers[j, axis]
