"""This module deals with charges that dwarf all distances.

Beside a charge of 1e15, a distance of 0.1 is lost in rounding. Any charge far above the longest
trip asks for the same thing: as little weight charged as possible, and then the least travel. So
the solver works with lower charges, and its lower bound is then restated for the true ones.
"""

from typing import NamedTuple

import numpy as np

from capclust._support.arrays import Array

# A charge is lowered to CEILING times the cost of the longest trip. Where weights differ, the
# factor is at least ABOVE_WEIGHTS times their ratio, so that a light row still outbids a heavy
# row's trip.
CEILING, ABOVE_WEIGHTS, HIGHEST_CEILING = 1e6, 1e2, 1e10
# The lesser of two charges keeps its ratio to the greater, but stays above this share of it.
LEAST_RATIO = 1e-3


class Charges(NamedTuple):
    """What a unit of weight pays for being unserved, and for leaving its previous cluster."""

    unserved_cost: float | None
    move_cost: float | None

    @classmethod
    def of(cls, unserved_cost: float | None, move_cost: float | None) -> "Charges":
        """Return the finite charges. Rows that must not move are pinned, and so never pay."""
        return cls(unserved_cost, None if move_cost == np.inf else move_cost)

    def to_array(self) -> Array:
        return np.array([charge or 0.0 for charge in self])


def lower_charges(stated: Charges, longest_trip_cost: float, weights: Array) -> Charges | None:
    """Return the charges to solve with, or None if the stated ones will do."""
    weights, greatest = weights[weights > 0], float(stated.to_array().max())
    ratio = weights.max() / weights.min() if len(weights) else 1.0
    ceiling = min(max(CEILING, ABOVE_WEIGHTS * ratio), HIGHEST_CEILING) * longest_trip_cost
    if not 0 < ceiling < greatest:
        return None
    return Charges(
        *(
            charge and float(max(charge / greatest * ceiling, min(charge, LEAST_RATIO * ceiling)))
            for charge in stated
        )
    )


def restate_bound(
    bound: float, stated: Charges, lowered: Charges, most_travel: float, weight: float
) -> float:
    """Return a lower bound for the `stated` charges, given one for the `lowered` charges.

    No labels travel more than `most_travel`, and all rows together have this `weight`.
    """
    true, used = stated.to_array(), lowered.to_array()
    # For any labels and any factor from 1, the true cost is the factor times the solved cost, less
    # what that overstates: on travel, and on any charge that has grown by a smaller factor.
    return max(
        factor * bound
        - (factor - 1) * most_travel
        - weight * float((factor * used - true)[true < factor * used * (1 - 1e-12)].sum())
        for factor in (1.0, *(true[used > 0] / used[used > 0]))
    )
