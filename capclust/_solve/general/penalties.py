"""This module computes what the general backend's annealing pays for broken limits.

The objective is the Lagrangian: reduced costs, minus price × load, plus a penalty for each violated
bound. For feasible labels that is their cost. It lets an excess move along the borders at almost no
cost, until it reaches a cluster that has room.
"""

from typing import NamedTuple

from capclust._solve.jit import uncounted
from capclust._solve.local_search.schedule import PenaltyRates, adapt_penalty
from capclust._support.arrays import Array


class Loads(NamedTuple):
    """Each cluster has a `size` (k, M), and `penalties` (2, k, M) above and below its limits.

    The other fields are those of `Subproblem`.
    """

    size: Array
    penalties: Array
    low: Array
    high: Array
    prices: Array
    demands: Array
    stratum: Array


@uncounted
def _compute_penalty(loads: Loads, j: int, r: int, amount: float) -> float:
    within = min(max(amount, loads.low[j, r]), loads.high[j, r])
    above, below = max(amount - within, 0.0), max(within - amount, 0.0)
    return (
        loads.penalties[0, j, r] * above
        + loads.penalties[1, j, r] * below
        - loads.prices[j, r] * within
    )


@uncounted
def compute_penalty_change(loads: Loads, j: int, out: int, into: int) -> float:
    """Return the change of cluster j's penalty, if one row leaves it and one enters."""
    change = 0.0
    for r in range(loads.demands.shape[1]):
        now = loads.size[j, r]
        then = now + loads.demands[into, r] - loads.demands[out, r]
        change += _compute_penalty(loads, j, r, then) - _compute_penalty(loads, j, r, now)
    if loads.stratum[out] != loads.stratum[into]:
        for r, step in ((loads.stratum[out], -1.0), (loads.stratum[into], 1.0)):
            if r >= 0:
                now, then = loads.size[j, r], loads.size[j, r] + step
                change += _compute_penalty(loads, j, r, then) - _compute_penalty(loads, j, r, now)
    return change


@uncounted
def update_loads(loads: Loads, i: int, j: int, sign: int) -> float:
    """Let row i enter (+1) or leave (−1) the sizes of cluster j. Returns its charge there."""
    charge = 0.0
    for r in range(loads.demands.shape[1]):
        loads.size[j, r] += sign * loads.demands[i, r]
        charge += loads.prices[j, r] * loads.demands[i, r]
    if loads.stratum[i] >= 0:
        loads.size[j, loads.stratum[i]] += sign
        charge += loads.prices[j, loads.stratum[i]]
    return charge


@uncounted
def count_violations(loads: Loads, j: int) -> int:
    broken = 0
    for r in range(loads.size.shape[1]):
        broken += not loads.low[j, r] <= loads.size[j, r] <= loads.high[j, r]
    return broken


@uncounted
def adapt_penalties(loads: Loads, least: float, rates: PenaltyRates) -> None:
    size, penalties, low, high = loads.size, loads.penalties, loads.low, loads.high
    for j in range(size.shape[0]):
        for r in range(size.shape[1]):
            for side in range(2):
                is_broken = size[j, r] < low[j, r] if side else size[j, r] > high[j, r]
                penalties[side, j, r] = adapt_penalty(
                    penalties[side, j, r], is_broken, least, rates
                )
