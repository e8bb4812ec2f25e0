"""This module turns size limits into the supplies and demands of a flow, for both path solvers.

The nodes are the k clusters and one *slack node*, number k. Each cluster has a *target* size within
its limits, and its *excess* is its size less that target. Sending flow to the slack node raises a
cluster's target, and receiving from it lowers it, so those two edges are free, and have room up to
the maximum and down to the minimum. The slack node's own excess is the sum of the targets less the
total demand, so all excess adds up to 0. The problem is solved when no node has any.

Prices are the node potentials. By complementary slackness, a cluster priced above the slack node
has its maximum as target, and one priced below it its minimum.
"""

from typing import NamedTuple

import numpy as np

from capclust._problem.limits import Limits
from capclust._solve.jit import inlined, kernel
from capclust._support.arrays import Array

# Amounts and prices that differ by less than this share are equal: a few hundred roundings. While
# the slack node's price is still 0, only a price of exactly 0 ties with it.
TIE = 1e-13


class FiniteLimits(NamedTuple):
    """The limits for kernels, with every maximum finite."""

    low: Array
    high: Array

    @classmethod
    def of(cls, limits: Limits, total: float) -> "FiniteLimits":
        """Cap each maximum above the `total` demand, where it never binds."""
        return cls(limits.low, np.minimum(limits.high, 2 * total + 1))


class Balance(NamedTuple):
    """`excess` (k + 1,) and `target` (k,). Excess up to `tiny` is rounding."""

    excess: Array
    target: Array
    tiny: float


@kernel
def compute_balance(
    sizes: Array, finite_limits: FiniteLimits, prices: Array, total: float
) -> Balance:
    k = len(sizes)
    excess, target = np.zeros(k + 1), np.empty(k)
    for j in range(k):
        if abs(prices[j] - prices[k]) <= TIE * abs(prices[k]):
            target[j] = min(max(sizes[j], finite_limits.low[j]), finite_limits.high[j])
        else:
            target[j] = finite_limits.high[j] if prices[j] > prices[k] else finite_limits.low[j]
        excess[j] = sizes[j] - target[j]
        excess[k] += target[j]
    excess[k] -= total
    return Balance(excess, target, TIE * total)


@inlined
def get_least_deficit(balance: Balance) -> float:
    """Return what some node must lack at least, if another has more excess than `tiny`."""
    return balance.tiny / (2 * len(balance.excess))


@inlined
def get_slack_room(target: Array, low: Array, high: Array, tail: int, head: int) -> float:
    """Return what an edge to or from the slack node can still carry."""
    return target[head] - low[head] if tail == len(target) else high[tail] - target[tail]


@inlined
def send_slack(target: Array, tail: int, head: int, amount: float) -> None:
    if tail == len(target):
        target[head] -= amount
    else:
        target[tail] += amount


def normalize_prices(prices: Array, limits: Limits) -> Array:
    """Return the prices (k,) less that of the slack node, or less their median if all sizes are
    fixed.
    """
    clusters, slack = prices[:-1], prices[-1]
    if (limits.low == limits.high).all():
        ranked, k = np.sort(clusters), limits.k  # `np.median` would be a tenth of a small solve
        return clusters - (ranked[(k - 1) // 2] + ranked[k // 2]) / 2
    relative = clusters - slack
    relative[np.abs(relative) <= 10 * TIE * abs(slack)] = 0.0
    return limits.clip_prices(relative)
