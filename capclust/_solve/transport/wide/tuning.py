"""This module finds prices that nearly keep the limits, by accelerated ascent of the dual on the
shortlists.

A step takes one sweep over the lists, where shortest paths would take one search for each point
that moves. Sizes are smoothed: a point within a *band* of a boundary counts for both sides. The
lists say nothing of prices that are far from those at which they were made, so each price stays in
a trust region, and the next scan goes on from there.
"""

from typing import NamedTuple

import numpy as np

from capclust._compat.numba_internals import smaller
from capclust._problem.limits import Limits
from capclust._solve.jit import kernel
from capclust._solve.points import Points
from capclust._solve.transport.balance import FiniteLimits
from capclust._solve.transport.tags import HUGE_COST, add_tag, get_tag
from capclust._solve.transport.wide.shortlists import Shortlists
from capclust._support.arrays import Array, split_rows
from capclust._support.threads import map_in_threads

# Nesterov's method, with this share of the step that each cluster would take if it were alone.
# Momentum is what moves the prices of a whole group of clusters against those of the others.
STEPS, STEP_SHARE, MOMENTUM = 20, 0.5, 0.8
# It ends early once the smoothed sizes are off by this many points to a cluster.
CLOSE_ENOUGH = 0.5
# A cluster's band is to hold this many times the root of its points: about the noise in its size.
BAND_POINTS = 2.0
# A price may rise by this share of the mean lead of its points over their unlisted clusters.
RISE_SHARE = 0.7
# A thread sweeps so many arcs at a time.
ARCS_PER_TASK = 1 << 18
BISECTIONS, PLACE_MASK = 40, 63


class TunedPrices(NamedTuple):
    """`labels` are the cheapest listed clusters at these prices.

    `unsettled` is the share of the demand that the trust regions have kept out of place.
    """

    prices: Array
    labels: Array
    bands: Array
    unsettled: float


def tune_prices(
    points: Points, shortlists: Shortlists, limits: Limits, bands: Array | None
) -> TunedPrices:
    """Return prices that nearly keep the limits.

    `bands` (k,) are those of an earlier call, if there was one.
    """
    lists, k, total = shortlists.lists, limits.k, points.total
    lowest, highest = (
        shortlists.prices - shortlists.most_fall,
        shortlists.prices + _bound_rise(points, shortlists),
    )
    if bands is None:
        values = (
            lists.cost[:, :2] + shortlists.prices[lists.sink[:, :2]] * points.has_demand[:, None]
        )
        bands = np.full(k, np.mean(values[:, -1] - values[:, 0]) * (k / len(points)) ** 0.5)
    widest = np.clip(highest - lowest, HUGE_COST**-0.5, HUGE_COST**0.5)
    finite_limits, mean = FiniteLimits.of(limits, total), total / k
    in_band = mean * min(BAND_POINTS * (k / len(points)) ** 0.5, 1 / 4)
    labels, tasks = (
        np.empty(len(points), np.int32),
        list(split_rows(len(points), lists.sink.shape[1], ARCS_PER_TASK)),
    )

    def sweep(prices: Array, bands: Array) -> Array:
        def sweep_part(rows: slice) -> Array:
            mine = lists.sink[rows], lists.cost[rows], points.demand[rows]
            return _compute_smoothed_sizes(*mine, prices, bands, labels[rows])

        return sum(map_in_threads(sweep_part, tasks), np.zeros((2, k)))

    prices = ahead = shortlists.prices
    slack = unsettled = 0.0
    for _ in range(STEPS):
        bands = np.clip(bands, HUGE_COST**-0.5, widest)
        sizes, slope = sweep(ahead, bands)
        step = STEP_SHARE / np.maximum(slope, in_band / bands)
        bands = bands * np.sqrt(np.clip(in_band / np.maximum(slope * bands, in_band / 2), 0.5, 2))
        slack = _find_slack_price(sizes, ahead, step, finite_limits, total)
        targets = np.clip(sizes + (ahead - slack) / step, *finite_limits)
        wanted = ahead + step * np.clip(sizes - targets, -sizes - mean, targets + mean)
        wanted[(finite_limits.low < targets) & (targets < finite_limits.high)] = slack
        before, prices = prices, np.clip(wanted, lowest, highest)
        unsettled = np.abs(sizes - targets)[prices != wanted].sum() / total
        if np.abs(sizes - targets).sum() <= CLOSE_ENOUGH * k * total / len(points):
            break
        ahead = np.clip(prices + MOMENTUM * (prices - before), lowest, highest)
    if (limits.low == limits.high).all():
        slack = float(np.median(prices))
    prices = limits.clip_prices(prices - slack)
    sweep(prices, bands)
    return TunedPrices(prices, labels, bands, unsettled)


def _bound_rise(points: Points, shortlists: Shortlists) -> Array:
    lists, k = shortlists.lists, len(shortlists.prices)
    best, demand = lists.sink[:, 0], points.demand
    lead = np.clip(lists.unlisted - lists.cost[:, 0] - shortlists.prices[best], 0, HUGE_COST**0.5)
    sizes = np.bincount(best, demand, k)
    means = np.bincount(best, lead * demand, k) / np.where(sizes > 0, sizes, 1)
    return RISE_SHARE * np.where(sizes > 0, means, means.max())


@kernel
def _find_slack_price(
    sizes: Array, prices: Array, step: Array, finite_limits: FiniteLimits, total: float
) -> float:
    """Return the price of room, at which the sizes that the clusters aim for add up to the
    total.
    """
    low, high = np.inf, -np.inf
    for j in range(len(sizes)):
        low = min(low, prices[j] + step[j] * (sizes[j] - finite_limits.high[j]))
        high = max(high, prices[j] + step[j] * (sizes[j] - finite_limits.low[j]))
    for _ in range(BISECTIONS):
        middle, aimed = (low + high) / 2, 0.0
        for j in range(len(sizes)):
            size = sizes[j] + (prices[j] - middle) / step[j]
            aimed += min(max(size, finite_limits.low[j]), finite_limits.high[j])
        low, high = (middle, high) if aimed > total else (low, middle)
    return (low + high) / 2


@kernel
def _compute_smoothed_sizes(
    sink: Array, cost: Array, demand: Array, prices: Array, bands: Array, labels: Array
) -> Array:
    """Return each size, and how fast it falls with its price, with the shape (2, k).

    Also fill `labels`.
    """
    found = np.zeros((2, len(prices)))
    for i in range(len(sink)):
        pays, least, second = 1.0 * (demand[i] > 0), HUGE_COST, HUGE_COST
        for place in range(sink.shape[1]):
            value = add_tag(
                cost[i, place] + pays * prices[np.uint32(sink[i, place])], place, PLACE_MASK
            )
            least, second = smaller(least, value), smaller(second, max(least, value))
        a = labels[i] = sink[i, get_tag(least, PLACE_MASK)]
        found[0, a] += demand[i]
        if second - least < bands[a]:
            b = sink[i, get_tag(second, PLACE_MASK)]
            band = min(bands[a], bands[b])
            if second - least < band:
                across = demand[i] * (1 - (second - least) / band) / 2
                found[0, a] -= across
                found[0, b] += across
                found[1, a] += demand[i] / (2 * band)
                found[1, b] += demand[i] / (2 * band)
    return found
