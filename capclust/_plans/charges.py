"""Solving with charges that dwarf all distances.

Beside a charge of 1e15, a distance of 0.1 is lost in rounding. Any charge far above the longest
trip asks for the same thing: as little weight charged as possible, and then the least travel. So
the solver works with lower charges, and the cost and its bound are then restated for the true ones.
"""

from dataclasses import replace

import numpy as np

from capclust._engine.passes import Terms
from capclust._plans.audit import Audit
from capclust._problem.conditions import PRECOMPUTED, Conditions
from capclust._problem.metric import Space
from capclust._problem.options import Options
from capclust._problem.rows import Rows
from capclust._problem.tariff import Tariff
from capclust._support.arrays import Array, dense

# A charge is lowered to this many times the cost of the longest trip. Where weights differ, it is
# at least ABOVE_WEIGHTS times their ratio, so that a light row still outbids a heavy row's trip.
CEILING, ABOVE_WEIGHTS, HIGHEST_CEILING = 1e6, 1e2, 1e10
# The lesser of two charges keeps its ratio to the greater, but stays above this share of it.
LEAST_RATIO = 1e-3


def limit_charges(options: Options, space: Space, rows: Rows, box: Array | None) -> Conditions:
    """Return the conditions to solve with. If `rows` are a sample, all lie in the `box`."""
    conditions = options.conditions
    assert conditions is not None
    stated = {"unserved_cost": conditions.unserved_cost, "move_cost": conditions.move_cost}
    if not (greatest := max(charge or 0.0 for charge in stated.values())):
        return conditions
    weights = rows.weight[rows.weight > 0]
    ratio = weights.max() / weights.min() if len(weights) else 1.0
    factor = min(max(CEILING, ABOVE_WEIGHTS * ratio), HIGHEST_CEILING)
    ceiling = factor * _longest_trip(options, space, rows, box) ** space.power
    if not 0 < ceiling < greatest:
        return conditions
    lowered: dict[str, float | None] = {
        name: charge and max(charge / greatest * ceiling, min(charge, LEAST_RATIO * ceiling))
        for name, charge in stated.items()
    }
    return replace(
        conditions, unserved_cost=lowered["unserved_cost"], move_cost=lowered["move_cost"]
    )


def _longest_trip(options: Options, space: Space, rows: Rows, box: Array | None) -> float:
    conditions = options.conditions
    assert conditions is not None
    if conditions.max_distance:
        return conditions.max_distance
    if space.metric == PRECOMPUTED:
        costs = rows.x if isinstance(rows.x, np.ndarray) else rows.x.data
        return float(costs.max(where=costs < np.inf, initial=0))
    given = rows.x, box, options.centers, conditions.sites, conditions.fixed_centers
    places = [dense(one) for one in given if one is not None and len(one)]
    low = np.min([one.min(axis=0) for one in places], axis=0)
    high = np.max([one.max(axis=0) for one in places], axis=0)
    return float(space.distance(np.array(space.extent(low, high) ** 2)))


def restate_costs(
    audit: Audit, bound: float, solved: Tariff, stated: Conditions, weight: float
) -> tuple[Audit, float]:
    """Return the audit and the lower bound for the `stated` charges, from those for `solved` ones.

    `weight` is that of all rows.
    """
    true = np.array([stated.unserved_cost or 0.0, stated.move_cost or 0.0])
    used = np.where(true > 0, [solved.unserved_cost, solved.move_cost], 0.0)
    if (used == true).all():
        return audit, bound
    terms = Terms(
        cost=audit.travel.cost + float(true @ audit.charged),
        priced=audit.terms.priced,
        nearest=audit.terms.nearest + float((true - used) @ audit.charged_anyway),
    )
    # For any labels and any factor from 1, the true cost is the factor times the solved cost, less
    # what that overstates: on travel, and on any charge that has grown by a smaller factor.
    bounds = [
        factor * bound
        - (factor - 1) * audit.travel.farthest
        - weight * float((factor * used - true).clip(0)[true < factor * used * (1 - 1e-12)].sum())
        for factor in (1.0, *(true[used > 0] / used[used > 0]))
    ]
    return audit._replace(terms=terms), min(max(bounds), terms.cost)
