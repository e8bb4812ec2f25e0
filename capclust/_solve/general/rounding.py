"""This module rounds a split assignment to whole rows. That is NP-hard, and may fail."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from capclust._problem.capacities import Capacities
from capclust._solve.effort import Effort
from capclust._solve.flow import Flow
from capclust._solve.general.annealing import REPAIR_SWEEPS, anneal
from capclust._solve.general.assignment import AssignmentProblem
from capclust._solve.general.box_step import suits_interior_point
from capclust._solve.general.programs import solve_assignment_milp
from capclust._solve.general.relaxation import FINE, ROUGH, Relaxation, relax
from capclust._solve.general.subproblems import build_subproblem, find_least_columns
from capclust._solve.local_search.regions import draw_seed
from capclust._solve.transport.arcs import mark_lowest_of_each
from capclust._support.arrays import Array
from capclust._support.watch import is_out_of_time, must_give_up

# Ever more of each cluster's rows are annealed, those nearest its border first, and ever hotter.
ATTEMPTS = (40, 0.3), (160, 1.0), (640, 3.0)
LAST_TEMPERATURE, LEAST_SWEEPS, MOST_SWEEPS, NEAR = 0.01, 600, 20_000, 6
# The rows that are annealed have all their costs in a table, up to so many. Beyond that each has
# only its NEAR cheapest.
MOST_COSTS = 1 << 22
# Among many limits, the first repair has so many sweeps. The room that is then left at each limit
# is so many usual rows, and at most that share of the interval between the limits.
SHORT_REPAIR, ROOM_IN_ROWS, ROOM_SHARE = 300, 1 / 3, 1 / 5
# Up to so many arcs, branch and bound is tried when all else has failed.
MOST_ARCS = 6000


class IntegerSolution(NamedTuple):
    """Whole rows. If they do not `fit`, they are near it, and it may be `proven` that none do."""

    flow: Flow
    cost: float
    fits: bool
    proven: bool = False


def round_relaxation(
    relaxed: Relaxation, effort: Effort, rng: np.random.Generator
) -> IntegerSolution:
    assignment = relaxed.assignment
    best = evaluate_flow(assignment, relaxed.flow.round_amounts())
    if relaxed.shortfall:
        return best._replace(proven=relaxed.proven)
    if best.fits and best.cost <= relaxed.cost * (1 + relaxed.tolerance):
        return best
    for flow in _iterate_attempts(relaxed, effort.rounding_steps, rng):
        best = _choose_better(assignment, best, evaluate_flow(assignment, flow))
        if best.fits or must_give_up():
            break
    if is_out_of_time() if best.fits else must_give_up():
        return best
    arcs = len(assignment.items) * assignment.cost_model.k
    is_optimal = best.cost <= relaxed.cost * (1 + FINE)
    if arcs <= ((0 if is_optimal else effort.milp_arcs) if best.fits else MOST_ARCS):
        exact = solve_assignment_milp(assignment, effort.milp_work)
        if exact.flow is not None:
            best = _choose_better(assignment, best, evaluate_flow(assignment, exact.flow))
        return best._replace(proven=exact.impossible and not best.fits)
    return best


def evaluate_flow(assignment: AssignmentProblem, flow: Flow) -> IntegerSolution:
    cost = assignment.compute_cost(flow)
    return IntegerSolution(
        flow, cost, assignment.capacities.hold(assignment.compute_sizes(flow)) and cost < np.inf
    )


def _choose_better(assignment: AssignmentProblem, *found: IntegerSolution) -> IntegerSolution:
    def rank(one: IntegerSolution) -> tuple[float, float]:
        missed = assignment.capacities.measure_violation_in_rows(assignment.compute_sizes(one.flow))
        return float(missed.max()), one.cost

    return min(found, key=rank)


def _iterate_attempts(
    relaxed: Relaxation, steps: float, rng: np.random.Generator
) -> Iterator[Flow]:
    """Yield whole rows from ever longer annealings.

    Among many limits, whole regions are filled to the brim, and the room that rounding needs is far
    away. If a short annealing fails there, the others start from a solution that leaves some room
    in every cluster.
    """
    assignment, keeps_room = relaxed.assignment, False
    if suits_interior_point(assignment.capacities):
        yield _anneal_border_rows(relaxed, *ATTEMPTS[0], steps, rng, SHORT_REPAIR, keeps_room)
        inner = replace(assignment, capacities=_tighten_limits(assignment.capacities))
        if not (found := relax(inner, relaxed.prices, ROUGH)).shortfall:
            relaxed, keeps_room = replace(found, assignment=assignment), True
    for attempt in ATTEMPTS:
        yield _anneal_border_rows(relaxed, *attempt, steps, rng, REPAIR_SWEEPS, keeps_room)


def _tighten_limits(capacities: Capacities) -> Capacities:
    """Return narrower limits for the resources of which rows take unequal amounts."""
    resources, low, high = capacities.resources, capacities.low, capacities.high
    is_uneven = [not one.equal_demands for one in resources.demands] + [False] * len(
        resources.codes
    )
    room = np.minimum(ROOM_IN_ROWS * resources.units, ROOM_SHARE * (high - low)) * is_uneven
    return replace(capacities, low=low + room * (low > 0), high=high - room)


def _anneal_border_rows(
    relaxed: Relaxation,
    per_cluster: int,
    temperature: float,
    steps: float,
    rng: np.random.Generator,
    repair_sweeps: int,
    keeps_room: bool,
) -> Flow:
    """Return whole rows. With `keeps_room`, filling a cluster up to its limit earns nothing."""
    assignment, prices, start = relaxed.assignment, relaxed.prices, relaxed.flow.round_amounts()
    arc = _list_border_arcs(relaxed, start, per_cluster)
    if not len(arc):
        return start
    item, labels = start.item[arc], start.cluster[arc]
    gap = relaxed.dual.ranking.gap[item]
    usual = np.append(gap[gap > FINE * gap.max()], 0.0)
    unit = float(np.median(usual)) or relaxed.cost / assignment.items.count.sum() or 1.0
    loose = Flow(item, labels, np.ones(len(arc)))
    taken = assignment.compute_sizes(start) - assignment.compute_sizes(loose)
    near, values = _list_choices(assignment, item, labels, prices)
    subproblem = build_subproblem(
        assignment.items[item],
        values / unit,
        near,
        assignment.capacities,
        prices / unit * (not keeps_room),
        taken,
    )
    temperatures = np.geomspace(
        temperature, LAST_TEMPERATURE, int(np.clip(steps / len(arc), LEAST_SWEEPS, MOST_SWEEPS))
    )
    no_sites, seed = np.zeros(assignment.cost_model.k + 1), draw_seed(rng)
    run = anneal(
        subproblem,
        labels,
        no_sites,
        temperatures,
        1.0,
        seed,
        must_find_feasible=True,
        repair_sweeps=repair_sweeps,
    )
    return Flow.of(
        np.append(start.item, item),
        np.append(start.cluster, run.best if run.fits else run.labels),
        np.append(start.amount - np.bincount(arc, minlength=len(start.item)), loose.amount),
    )


def _list_choices(
    assignment: AssignmentProblem, item: Array, labels: Array, prices: Array
) -> tuple[Array, Array]:
    """Return the clusters near these rows, and their priced costs as `Subproblem` takes them."""
    if len(item) * len(prices) <= MOST_COSTS or len(prices) <= NEAR:
        values = assignment.compute_priced_costs(item, prices, np.arange(len(prices)))
        return find_least_columns(values, NEAR), values
    near, values = assignment.list_cheapest(item, prices, NEAR)
    unlisted = np.flatnonzero((near != labels[:, None]).all(axis=1))
    near[unlisted, -1] = labels[unlisted]
    values[unlisted, -1] = assignment.compute_priced_arc_costs(
        item[unlisted], labels[unlisted], prices
    )
    return near, values


def _list_border_arcs(relaxed: Relaxation, flow: Flow, per_cluster: int) -> Array:
    """Return arcs of the flow, each once for every row of it that may move."""
    assignment = relaxed.assignment
    gap, size_in_rows = relaxed.dual.ranking.gap[flow.item], assignment.size_in_rows[flow.item]
    strata = max(len(assignment.capacities.resources.codes), 1)
    movable = np.flatnonzero((gap < np.inf) & (size_in_rows > 0))
    group = (flow.cluster * strata + assignment.items.stratum[flow.item].clip(0))[movable]
    # Large rows do more, and small ones are needed for the last bit.
    score = gap[movable] / np.sqrt(size_in_rows[movable])
    arcs = movable[mark_lowest_of_each(group, score, max(per_cluster // strata, NEAR))]
    return arcs.repeat(np.minimum(flow.amount[arcs], per_cluster // 4 + 1).astype(np.int64))
