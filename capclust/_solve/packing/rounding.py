"""Whole labels for points of unequal demand. This is NP-hard, so several ways are tried in turn."""

import heapq
from collections.abc import Iterator

import numpy as np

from capclust._problem.limits import Limits, number
from capclust._solve.packing.anneal import anneal
from capclust._solve.packing.evening import evened
from capclust._solve.packing.mending import mended
from capclust._solve.points import Points
from capclust._solve.transport.arcs import labelled
from capclust._solve.transport.assignment import Assignment, solve_assignment
from capclust._solve.transport.basis import basic
from capclust._support.arrays import Array, squared_norms
from capclust._support.errors import InfeasibleError

DIVES = 12
# In points × clusters: up to the first CP-SAT always runs, up to the second it may.
TINY, SMALL = 200, 6000


def pack(
    relaxed: Assignment, steps: float, rng: np.random.Generator, complete: bool, quick: bool
) -> Array:
    """Labels within the limits, at a cost near that of the split assignment `relaxed`.

    `complete` says that each point is one row, so that a proof about them is one about the data.
    `quick` leaves out CP-SAT.
    """
    points, centers, limits = relaxed.points, relaxed.centers, relaxed.limits
    labels, prices = _dive(relaxed)
    if holds(points, limits, labels) and _cost(relaxed, labels) <= relaxed.cost * (1 + 1e-9):
        return labels

    closest = labels
    for attempt in _attempts(relaxed, labels, prices, steps, rng):
        closest = min(
            closest, attempt, key=lambda one: (_worst(points, limits, one), _cost(relaxed, one))
        )
        if holds(points, limits, closest):
            break
    if holds(points, limits, closest) and (quick or len(points) * limits.k > TINY):
        return closest
    if quick:
        raise _failure(points.demand, limits, closest, False)

    solved, impossible = _by_cpsat(points, centers, limits, closest)
    feasible = [one for one in (closest, solved) if holds(points, limits, one)]
    if not feasible:
        raise _failure(points.demand, limits, closest, impossible and complete)
    return min(feasible, key=lambda one: _cost(relaxed, one))


def check_packable(points: Points, counts: Array, limits: Limits) -> None:
    """Raise if there are too many large rows: a cluster holds at most q above 1 / (q + 1) of it."""
    shares = points.demand / counts / (limits.high.max() * (1 + 1e-9) or 1.0)
    for q in range(1, 9):
        # This is a dual feasible function of Fekete and Schepers.
        if counts @ np.maximum(np.ceil((q + 1) * shares) - 1, 0) > q * limits.k:
            demand = np.repeat(points.demand / counts, counts)
            raise _failure(demand, limits, _largest_first(demand, limits, False), True)


def holds(points: Points, limits: Limits, labels: Array) -> bool:
    return not _worst(points, limits, labels)


def _worst(points: Points, limits: Limits, labels: Array) -> float:
    return float(limits.violation(np.bincount(labels, points.demand, limits.k)).max())


def _cost(relaxed: Assignment, labels: Array) -> float:
    return labelled(relaxed.points, relaxed.centers, labels).total_cost


def _dive(relaxed: Assignment) -> tuple[Array, Array]:
    """Round the largest split points, let the other points make up for it, and repeat."""
    points, k = relaxed.points, relaxed.limits.k
    low, high = relaxed.limits.low.copy(), relaxed.limits.high.copy()
    labels, free, current = relaxed.labels, np.arange(len(points)), relaxed
    for _ in range(DIVES):
        arcs = current.with_choices()
        split = np.flatnonzero(np.bincount(arcs.point, arcs.flow > 0) > 1)
        split = split[np.argsort(-current.points.demand[split], kind="stable")]
        split = split[: -(-len(split) // 3)]
        for i in split:
            options = np.arange(arcs.start[i], arcs.start[i + 1])
            demand = current.points.demand[i]
            fits = high[arcs.sink[options]] >= demand
            j = labels[free[i]] = arcs.sink[options[np.lexsort((arcs.flow[options], fits))[-1]]]
            low[j], high[j] = max(low[j] - demand, 0), high[j] - demand
        free = np.delete(free, split)
        rest = points.demand[free].sum()
        if not len(split) or not len(free) or high.min() < 0 or not low.sum() <= rest <= high.sum():
            break
        limits = Limits(low.copy(), high.copy())
        current = basic(
            solve_assignment(points.take(free), relaxed.centers, limits, current.prices, 1e-6)
        )
        labels[free] = current.labels
    return labels, current.prices[:k]


def _attempts(
    relaxed: Assignment, labels: Array, prices: Array, steps: float, rng: np.random.Generator
) -> Iterator[Array]:
    """Ever less local ways to mend the labels."""
    points, centers, limits = relaxed.points, relaxed.centers, relaxed.limits
    for width, heat in ((5, 0.3), (12, 1.0), (32, 3.0)):
        heats = heat, 0.003
        labels, _ = anneal(points, centers, limits, prices, labels, steps, rng, width, heats)
        yield labels
        labels = mended(points, centers, limits, labels)
        yield labels
    for tightest in (False, True):
        blind = _largest_first(points.demand, limits, tightest)
        if limits.alike and not tightest and not holds(points, limits, blind):
            blind = evened(points.demand, limits)
        if holds(points, limits, blind):
            for _ in range(8):
                blind = anneal(points, centers, limits, prices, blind, steps / 4, rng, 12)[0]
        yield blind


def _largest_first(demand: Array, limits: Limits, tightest: bool) -> Array:
    """Ignore distance: give each point, largest first, to the emptiest or the tightest cluster."""
    labels, order = np.zeros(len(demand), np.int32), np.argsort(-demand, kind="stable")
    high = np.minimum(limits.high, demand.sum())
    if tightest and len(demand) * limits.k < 1 << 28:
        for i in order:
            fits = high >= demand[i]
            labels[i] = np.argmin(np.where(fits, high, np.inf)) if fits.any() else np.argmax(high)
            high[labels[i]] -= demand[i]
        return labels
    spare, needed = (high - limits.low).sum(), demand.sum() - limits.low.sum()
    aims = limits.low + (high - limits.low) * (needed / spare if spare else 0)
    emptiest = sorted((-aim, j) for j, aim in enumerate(aims.tolist()))
    for i in order:
        lack, labels[i] = emptiest[0]
        heapq.heapreplace(emptiest, (lack + demand[i], emptiest[0][1]))
    return labels


def _by_cpsat(points: Points, centers: Array, limits: Limits, labels: Array) -> tuple[Array, bool]:
    """Solve the whole problem if it is small, or else the region round each broken limit."""
    from capclust._solve.packing.cpsat import solve_exactly  # slow to import, and seldom needed

    if len(points) * limits.k <= SMALL:
        solved, impossible = solve_exactly(points, centers, limits, labels)
        return labels if solved is None else solved, impossible
    labels = labels.copy()
    for _ in range(8):
        sizes = np.bincount(labels, points.demand, limits.k)
        if limits.hold(sizes):
            break
        worst = centers[np.argmax(limits.violation(sizes))]
        region = np.sort(np.argsort(squared_norms(centers - worst), kind="stable")[:8])
        members = np.flatnonzero(np.isin(labels, region))
        members = members[:: len(members) * len(region) // SMALL + 1]
        kept = (sizes - np.bincount(labels[members], points.demand[members], limits.k))[region]
        room = Limits(limits.low[region] - kept, limits.high[region] - kept)
        solved, _ = solve_exactly(
            points.take(members), centers[region], room, np.searchsorted(region, labels[members])
        )
        if solved is None:
            break
        labels[members] = region[solved]
    return labels, False


def _failure(demand: Array, limits: Limits, closest: Array, proven: bool) -> InfeasibleError:
    sizes = np.bincount(closest, demand, limits.k)
    if limits.alike:
        fixes = []
        if sizes.min() < limits.low[0]:
            fixes.append(f"a minimum of {number(sizes.min())}")
        if sizes.max() > limits.high[0]:
            fixes.append(f"a maximum of {number(sizes.max())}")
        fix = " and ".join(fixes)
    else:
        fix = f"limits wider by {number(limits.violation(sizes).max())}"
    finding = (
        "It is proven impossible to keep the size limits"
        if proven
        else "No way was found to keep the size limits (one may exist)"
    )
    return InfeasibleError(
        f"{finding} with {limits.k} clusters, since rows are never split. It works with {fix}.",
        proven,
    )
