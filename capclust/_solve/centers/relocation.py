"""Local search: move one centre elsewhere, let its neighbours settle, and keep what is cheaper."""

from dataclasses import dataclass, replace

import numpy as np

from capclust._problem.limits import Limits
from capclust._solve.centers.lloyd import descend
from capclust._solve.centers.means import centers_of
from capclust._solve.effort import work_of
from capclust._solve.transport.assignment import Assignment, route_on
from capclust._support.arrays import Array, dense, squared_norms

# A trial solves only the clusters this near the place a centre leaves and the one it goes to.
NEIGHBOURS = 8
ROUNDS = 8
MOST_TRIALS_PER_POINT = 4
SMALL_CLUSTER, SHAKES = 64, 12


@dataclass
class _Flow:
    """The arcs in use: who sends how much where, at what cost in all."""

    point: Array
    sink: Array
    amount: Array
    cost: Array

    @classmethod
    def of(cls, assignment: Assignment) -> "_Flow":
        arcs = assignment.arcs
        used = np.flatnonzero(arcs.flow > 0)
        return cls(
            arcs.point[used], arcs.sink[used], arcs.flow[used], arcs.flow[used] * arcs.cost[used]
        )

    def replace(self, dropped: Array, by: "_Flow") -> None:
        for name, new in vars(by).items():
            setattr(self, name, np.concatenate([getattr(self, name)[~dropped], new]))


def relocate(best: Assignment, work: float, rng: np.random.Generator, medoids: bool) -> Assignment:
    """Spend `work` on trials. Between rounds of them, all clusters settle together."""
    points, limits = best.points, best.limits
    for _ in range(ROUNDS):
        flow, centers, spent = _Flow.of(best), best.centers.copy(), 0.0
        for _ in range(MOST_TRIALS_PER_POINT * len(points) // ROUNDS + 1):
            if spent > work / ROUNDS or not flow.cost.any():
                break
            spent += _trial(best, flow, centers, rng, medoids)
        settled = descend(points, limits, centers, best.prices, 20, 1e-9, medoids)
        best = settled if settled.cost < best.cost else best
        if points.space.quadratic and not medoids and len(points) < SMALL_CLUSTER * limits.k:
            best = _shaken(best, rng)
    return best


def _shaken(best: Assignment, rng: np.random.Generator) -> Assignment:
    """Try exchanges that pay only once the centres follow, as in Hartigan's method.

    In a small cluster each point has drawn the centre towards itself. Charging it for that pull
    lets it leave.
    """
    points, limits = best.points, best.limits
    pull = 2 * limits.k / len(points)
    for _ in range(SHAKES):
        arcs = best.with_choices()
        charge = pull * (arcs.flow > 0) * rng.uniform(0.5, 1.5) * rng.uniform(0, 2, len(arcs.flow))
        charged = replace(arcs, cost=arcs.cost * (1 + charge), flow=np.zeros_like(arcs.flow))
        route_on(charged, points, limits, np.append(best.prices, 0.0))
        centers = centers_of(points, charged, best.centers, 1)
        trial = descend(points, limits, centers, best.prices, 3, 1e-9)
        best = trial if trial.cost < best.cost else best
    return best


def _trial(
    best: Assignment, flow: _Flow, centers: Array, rng: np.random.Generator, medoids: bool
) -> float:
    """Try one move, and write it to `flow` and `centers` if it pays. Returns the work done."""
    points, limits = best.points, best.limits
    mover = rng.integers(limits.k)
    in_region = _near(centers, mover)
    chances = flow.cost * in_region[flow.sink] if rng.random() < 0.5 else flow.cost
    running = np.cumsum(chances)
    target = min(int(np.searchsorted(running, rng.random() * running[-1])), len(running) - 1)
    host = flow.sink[target]
    in_region |= _near(centers, host)

    moved = centers.copy()
    if not limits.alike and rng.random() < 0.5:
        moved[[mover, host]] = centers[[host, mover]]  # the two trade limits
    else:
        moved[mover] = dense(points.x[flow.point[target : target + 1]])[0]
    region, inside = np.flatnonzero(in_region), in_region[flow.sink]
    members, member_of = np.unique(flow.point[inside], return_inverse=True)
    part = points.take(members, np.bincount(member_of, flow.amount[inside]) / points.mass[members])
    share, to_beat = Limits(limits.low[region], limits.high[region]), flow.cost[inside].sum()

    trial = descend(part, share, moved[region], best.prices[region], 6, 1e-3, medoids)
    solved = trial.iterations
    if trial.cost < 1.01 * to_beat:
        trial = descend(part, share, trial.centers, trial.prices, 30, 1e-7, medoids)
        solved += trial.iterations
    if trial.cost < to_beat * (1 - 1e-9):
        new = _Flow.of(trial)
        new.point, new.sink = members[new.point], region[new.sink]
        flow.replace(inside, new)
        centers[region] = trial.centers
    return solved * work_of(part, len(region)) + len(points) / 10


def _near(centers: Array, j: int | np.integer) -> Array:
    near = np.zeros(len(centers), np.bool_)
    near[np.argsort(squared_norms(centers - centers[j]), kind="stable")[:NEIGHBOURS]] = True
    near[j] = True
    return near
