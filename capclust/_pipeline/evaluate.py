"""This module turns a solution into a result, by evaluating its labels against the stated problem.

The summary, the log, the table of clusters and the report are all made from that result.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import TypeAlias

import numpy as np

from capclust._advice.changed_limits import note_rounded_tolerance
from capclust._advice.notes import (
    note_centers_outside,
    note_closed_clusters,
    note_displaced_rows,
    note_given_labels,
)
from capclust._engine.files import WrittenLabels
from capclust._labelling.objective_passes import ReachPass
from capclust._pipeline.numbering import get_places
from capclust._pipeline.result import Result, Solution
from capclust._pipeline.violations import find_centers_outside, list_violations
from capclust._problem.charges import restate_bound
from capclust._problem.evaluation import Evaluation, Evaluator, ReferenceCosts
from capclust._problem.labeller import Labeller
from capclust._problem.roles import PREVIOUS_ROLE
from capclust._problem.rows import Rows
from capclust._support.arrays import Array
from capclust._support.errors import InfeasibleError

# This writes the labels that a labeller gives, and evaluates them on the way if it has an
# evaluator.
Writer: TypeAlias = Callable[[Labeller, Evaluator | None], WrittenLabels]

# A bound within this share of the cost differs from it only by rounding.
SAME_COST = 1e-12


def evaluate_solution(solution: Solution, write: Writer | None = None) -> Result:
    """Evaluate the labels, as they are written if there is a writer.

    Raise an error if labels that were meant to keep the limits do not.
    """
    if isinstance(solution, Result):  # its groups were evaluated where they were solved
        if write is not None:
            added, written_sizes = solution.addition, write(solution.labeller, None).sizes
            sizes = added.sizes if added else solution.evaluation.sizes[:-1, 0]
            _adopt_written_sizes(solution, sizes, written_sizes)
        return solution
    evaluation, progress = _measure(solution, write), solution.engine.progress
    violations = [] if solution.is_estimate else list_violations(solution, evaluation)
    if violations and solution.clustering.is_exact:
        raise _make_broken_limits_error(solution)
    is_valid = not violations and not solution.is_estimate
    if is_valid and solution.problem.bounds.occupied is None:
        note_tolerances(solution, evaluation)
    roles, displaced = solution.problem.roles, round(evaluation.totals.displaced_rows)
    if displaced and (roles.is_previous_joined or PREVIOUS_ROLE in roles.named):
        note_closed_clusters(displaced, progress)
    elif displaced:
        note_displaced_rows(displaced, solution.model.k, progress)
    if solution.has_given_labels:
        is_uneven = any(one["kind"].endswith("_size") for one in violations)
        note_given_labels(
            evaluation.rows[:-1], is_uneven and solution.problem.bounds.is_empty, progress
        )

    if solution.problem.home_rows is not None and not solution.problem.centers_inside:
        _note_centers_outside(solution, evaluation)

    has_bound = is_valid and not solution.has_given_labels
    compute = _compute_radii if solution.problem.is_minimax else _compute_costs
    cost, cheapest, bound = compute(solution, evaluation)
    if (slack := solution.clustering.proven_slack) is not None:
        bound = max(bound, cost - slack)
    places = get_places(solution.problem, solution.clustering)
    opening = float(solution.problem.list_opening_costs(places).sum())
    cost, over_sites = cost + opening, solution.clustering.bound_over_sites
    bound = bound + opening if over_sites is None else over_sites
    return Result(
        **vars(solution),
        evaluation=evaluation,
        violations=violations,
        cost=cost,
        cheapest_cost=min(cheapest + opening, cost),
        lower_bound=(cost if bound >= cost * (1 - SAME_COST) else bound) if has_bound else None,
        opening_charges=opening,
    )


def _compute_costs(solution: Solution, evaluation: Evaluation) -> tuple[float, float, float]:
    """Return the cost of the labels, the cost without limits, and the Lagrangian lower bound."""
    model, totals, references = solution.model, evaluation.totals, evaluation.references
    charges = model.charges.to_array()
    cost = totals.travel + float(charges @ [totals.unserved_weight, totals.moved_weight])
    lowered_by = charges - (model.lowered_charges or model.charges).to_array()
    anyway = references.unserved_anyway, references.moved_anyway
    cheapest = references.cheapest + float(lowered_by @ anyway)
    return cost, cheapest, _compute_bound(solution, references)


def _compute_radii(solution: Solution, evaluation: Evaluation) -> tuple[float, float, float]:
    """Return the same for the largest distance, which takes a pass."""
    engine, work = solution.held or solution.engine, ReachPass(solution.model.cost_model)
    reach = ReachPass.read_result(engine.scan("reach", work))
    return float(evaluation.largest_distance.max()), reach, reach


def _note_centers_outside(solution: Solution, evaluation: Evaluation) -> None:
    outside, given = find_centers_outside(solution)
    names = dict(enumerate(solution.model.names))
    listed = [
        repr(names[cluster]) if names.get(cluster) else f"cluster {cluster}"
        for cluster in outside[evaluation.rows[outside] > 0].tolist()
    ]
    if listed:
        note_centers_outside(listed, given, solution.engine.progress)


def _measure(solution: Solution, write: Writer | None) -> Evaluation:
    evaluator, clustering = Evaluator.of(solution.model), solution.clustering
    if clustering.references is None:
        if write is None:
            return solution.engine.evaluate(solution.labeller, evaluator)
        evaluation, written_sizes = write(solution.labeller, evaluator)
        assert evaluation is not None
        _adopt_written_sizes(solution, evaluation.sizes[:-1, 0], written_sizes)
        return evaluation
    if clustering.estimate is not None:
        return evaluator.evaluate_items(*clustering.estimate, clustering.references)
    evaluation = replace(_measure_held(solution, evaluator), references=clustering.references)
    if write is not None:
        written_sizes = write(solution.labeller, None).sizes
        _adopt_written_sizes(solution, evaluation.sizes[:-1, 0], written_sizes)
    return evaluation


def _adopt_written_sizes(solution: Solution, sizes: Array, written_sizes: Array) -> None:
    """Replace the evaluated `sizes` by those in the files, which may differ only by rounding."""
    if not np.allclose(written_sizes, sizes, rtol=1e-9, atol=0):
        raise _make_broken_limits_error(solution)
    sizes[:] = written_sizes


def _measure_held(solution: Solution, evaluator: Evaluator) -> Evaluation:
    engine, labels, no_references = solution.held, solution.labels, ReferenceCosts()
    assert engine is not None

    def measure(rows: Rows) -> Evaluation:
        return evaluator.evaluate(rows, labels[rows.position], no_references)

    return reduce(Evaluation.__add__, engine.map(measure, identified=True, keep_sparse=True))


def _make_broken_limits_error(solution: Solution) -> Exception:
    if solution.dataset.is_held:
        return RuntimeError(
            "The solver broke a limit. This is a bug in capclust; please report it."
        )
    return InfeasibleError(
        "The labels broke the size limits when they were counted, so they were discarded. The rows "
        "or their ids differed between passes: run on data that stays put, with a unique id.",
        proven=False,
    )


def _compute_bound(solution: Solution, references: ReferenceCosts) -> float:
    """Return the Lagrangian bound at the model's prices."""
    model, capacities = solution.model, solution.capacities.round_inward()
    resources = capacities.resources
    finite = replace(capacities, high=np.minimum(capacities.high, resources.totals))
    dual_term = finite.compute_dual_term(np.pad(model.prices, ((0, 1), (0, 0))))
    bound = max(references.priced - dual_term, references.floor)
    if (lowered := model.lowered_charges) is not None:
        weight = resources.demands[0].weight
        bound = restate_bound(bound, model.charges, lowered, references.farthest_travel, weight)
    return bound


def note_tolerances(solution: Solution, evaluation: Evaluation) -> None:
    model, progress = solution.model, solution.engine.progress
    for demand, totals in enumerate(solution.capacities.resources.demands):
        if not np.isnan(tolerance := model.bounds.tolerance[demand]):
            sizes, unit = evaluation.sizes[:-1, demand], model.demand_units[demand]
            targets = model.bounds.compute_targets(model.k, totals.demand)
            note_rounded_tolerance(tolerance, targets, sizes, unit, progress)
