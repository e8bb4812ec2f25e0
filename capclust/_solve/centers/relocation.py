"""This local search moves one centre elsewhere, lets its neighbours settle, and keeps what is
cheaper.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from capclust._problem.costs import Costs
from capclust._problem.limits import Limits
from capclust._solve.centers.lloyd import Start, StoppingRule, run_lloyd
from capclust._solve.effort import Effort, estimate_work
from capclust._solve.transport.assignment import FINE, Assignment
from capclust._solve.transport.column_generation import may_diverge
from capclust._support.arrays import Array, to_dense
from capclust._support.watch import is_out_of_time, report_status

# A trial solves only the clusters this near the place a centre leaves and the one it goes to: in a
# plane, one ring of neighbours and a little more.
NEIGHBOURS = 8
# The work is spent in ROUNDS, between which all clusters settle together.
ROUNDS, SETTLE = 8, StoppingRule(20, FINE)
# A trial that saves less than this share of the whole cost is no reason to go on searching.
WORTHWHILE = 2e-4
# A small problem runs out of different trials long before it runs out of work.
MOST_TRIALS_PER_POINT = 4
# Most trials fail, so each gets a short descent, and a long one only if that came this close.
SHORT, PROMISING, LONG = StoppingRule(6, 1e-3), 1.01, StoppingRule(30, 1e-7)
# Finding a trial's region reads every point, which costs about this much work for each.
SCAN_WORK = 1 / 10


class _UsedArcs(NamedTuple):
    """The arcs in use: who sends how much where, at what cost in all."""

    point: Array
    sink: Array
    amount: Array
    cost: Array

    @classmethod
    def of(cls, assignment: Assignment) -> "_UsedArcs":
        arcs = assignment.arcs
        used = np.flatnonzero(arcs.flow > 0)
        amount = arcs.flow[used]
        return cls(arcs.point[used], arcs.sink[used], amount, amount * arcs.cost[used])


@dataclass
class _Incumbent:
    """The best centres so far, and their flow. Trials change a region of both."""

    costs: Costs
    flow: _UsedArcs

    def adopt(self, trial: Assignment, members: Array, in_region: Array) -> None:
        region, new = np.flatnonzero(in_region), _UsedArcs.of(trial)
        new = new._replace(point=members[new.point], sink=region[new.sink])
        kept = ~in_region[self.flow.sink]
        pairs = zip(self.flow, new, strict=True)
        self.flow = _UsedArcs(*(np.concatenate([old[kept], fresh]) for old, fresh in pairs))
        centers = self.costs.centers.copy()
        centers[region] = trial.centers
        self.costs = self.costs.with_centers(centers)


def relocate(
    best: Assignment, effort: Effort, rng: np.random.Generator, medoids: bool
) -> Assignment:
    """Make trials until the effort's work is spent, or they have stopped paying."""
    points, limits, work, failures = best.points, best.limits, effort.relocation_work, 0
    for turn in range(ROUNDS):
        incumbent, spent = _Incumbent(best.costs, _UsedArcs.of(best)), 0.0
        for _ in range(MOST_TRIALS_PER_POINT * len(points) // ROUNDS + 1):
            before = incumbent.flow.cost.sum()
            if spent > work / ROUNDS or failures >= effort.relocation_failures:
                break
            if not before or is_out_of_time():
                break
            spent += _try_relocation(best, incumbent, rng, medoids)
            paid = incumbent.flow.cost.sum() < before * (1 - WORTHWHILE)
            failures = 0 if paid else failures + 1
        # Among very many clusters, settling takes far longer than all the trials.
        least_gain = WORTHWHILE * best.cost if may_diverge(points, limits.k) else -np.inf
        if incumbent.costs is not best.costs and best.cost - incumbent.flow.cost.sum() > least_gain:
            settled = run_lloyd(
                points, limits, Start(incumbent.costs, best.prices), SETTLE, medoids
            )
            best = min(best, settled, key=lambda one: one.cost)
        report_status(f"moving centres, round {turn + 1} of {ROUNDS}")
    return best


def _try_relocation(
    best: Assignment, incumbent: _Incumbent, rng: np.random.Generator, medoids: bool
) -> float:
    """Try one move, and adopt it if it pays. Returns the work done."""
    points, limits, flow = best.points, best.limits, incumbent.flow
    costs, in_region = _propose(best, incumbent, rng)
    region, inside = np.flatnonzero(in_region), in_region[flow.sink]
    members, member_of = np.unique(flow.point[inside], return_inverse=True)
    part = points.take(members, np.bincount(member_of, flow.amount[inside]) / points.mass[members])
    share = Limits(limits.low[region], limits.high[region])
    to_beat = flow.cost[inside].sum()

    start = Start(costs.select_clusters(region), best.prices[region])
    trial = run_lloyd(part, share, start, SHORT, medoids)
    solved = trial.iterations
    if trial.cost < PROMISING * to_beat:
        trial = run_lloyd(part, share, Start(trial.costs, trial.prices), LONG, medoids)
        solved += trial.iterations
    if trial.cost < to_beat * (1 - FINE):
        incumbent.adopt(trial, members, in_region)
    return solved * estimate_work(part, len(region)) + SCAN_WORK * len(points)


def _propose(
    best: Assignment, incumbent: _Incumbent, rng: np.random.Generator
) -> tuple[Costs, Array]:
    """Return costs with one centre moved to a costly point, and a mask of the clusters it
    disturbs.
    """
    costs, flow = incumbent.costs, incumbent.flow
    mover = int(rng.integers(costs.k))
    left = _mark_neighbourhood(costs, mover)
    # Half of the moves stay in the neighbourhood, and half may go anywhere.
    chances = flow.cost * left[flow.sink] if rng.random() < 0.5 else flow.cost
    running = np.cumsum(chances)
    arc = min(int(np.searchsorted(running, rng.random() * running[-1])), len(running) - 1)
    host = int(flow.sink[arc])

    centers = costs.centers.copy()
    if not best.limits.alike and rng.random() < 0.5:
        centers[[mover, host]] = centers[[host, mover]]  # the two trade limits
    else:
        centers[mover] = to_dense(best.points.x[flow.point[arc : arc + 1]])[0]
    return costs.with_centers(centers), left | _mark_neighbourhood(costs, host)


def _mark_neighbourhood(costs: Costs, cluster: int) -> Array:
    mask = np.zeros(costs.k, np.bool_)
    mask[costs.find_neighbours(cluster, NEIGHBOURS)] = mask[cluster] = True
    return mask
