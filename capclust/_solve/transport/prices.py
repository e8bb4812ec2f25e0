"""This module finds prices that reproduce the labels.

The flow's prices leave one point on each boundary exactly indifferent. Raising the price on the
far side very slightly keeps them optimal, and lets the price rule return that point's label.
"""

import numpy as np

from capclust._solve.transport.assignment import Assignment
from capclust._support.arrays import Array

# As a share of the mean cost: above the rounding of a reduced cost, and far below any real one.
EPSILON = 1e-11


def break_price_ties(assignment: Assignment) -> Array:
    arcs, points = assignment.arcs, assignment.points
    limits, prices, sizes = assignment.limits, assignment.prices, assignment.sizes
    epsilon = EPSILON * assignment.cost / points.mass.sum()
    tied = np.flatnonzero(
        (arcs.compute_reduced_costs(points, prices) <= epsilon / 2) & (arcs.flow == 0)
    )
    tied = tied[points.has_demand[arcs.point[tied]]]

    # A cluster with room both ways must keep the price 0, so the slack node stands for it.
    slack = limits.k
    can_grow = (prices == 0) & (sizes < limits.high)
    can_shrink = (prices == 0) & (sizes > limits.low)
    node = np.where(can_grow & can_shrink, slack, np.arange(limits.k))
    at_minimum = node[can_grow & ~can_shrink]
    at_maximum = node[can_shrink & ~can_grow]
    # Each pair asks that the second price lie above the first.
    orders = [
        (node[assignment.labels[arcs.point[tied]]], node[arcs.sink[tied]]),
        (at_minimum, np.full(len(at_minimum), slack)),
        (np.full(len(at_maximum), slack), at_maximum),
    ]
    tails, heads = map(np.concatenate, zip(*orders, strict=True))
    depth = _measure_longest_chains(tails[tails != heads], heads[tails != heads], slack + 1)
    return limits.clip_prices(prices + epsilon * (depth[node] - depth[slack]))


def _measure_longest_chains(tails: Array, heads: Array, nodes: int) -> Array:
    """Return, for each node, the length of the longest chain of these edges that ends in it."""
    depth = np.zeros(nodes)
    while len(tails):
        entered = np.zeros(nodes, np.bool_)
        entered[heads] = True
        depth[entered] += 1
        if entered[tails].all():  # only cycles are left, which are true ties
            break
        tails, heads = tails[entered[tails]], heads[entered[tails]]
    return depth
