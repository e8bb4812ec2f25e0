"""Prices that reproduce the labels.

The flow's prices leave one point on each border exactly indifferent. Raising the price on the
far side by a hair keeps them optimal, and lets the price rule return that point's label.
"""

import numpy as np

from capclust._solve.transport.assignment import Assignment
from capclust._support.arrays import Array

HAIR = 1e-11


def decisive_prices(assignment: Assignment) -> Array:
    arcs = assignment.arcs
    points = assignment.points
    limits = assignment.limits
    prices = assignment.prices
    k, sizes = limits.k, assignment.sizes
    hair = HAIR * assignment.cost / points.mass.sum()
    tied = np.flatnonzero((arcs.reduced(points, prices) <= hair / 2) & (arcs.flow == 0))
    tied = tied[points.priced[arcs.point[tied]]]
    # A cluster with room both ways must keep the price 0, which node k stands for.
    can_grow = (prices == 0) & (sizes < limits.high)
    can_shrink = (prices == 0) & (sizes > limits.low)
    node = np.where(can_grow & can_shrink, k, np.arange(k))
    below, above = node[can_grow & ~can_shrink], node[can_shrink & ~can_grow]
    tails = np.concatenate(
        [node[assignment.labels[arcs.point[tied]]], below, np.full(len(above), k)]
    )
    heads = np.concatenate([node[arcs.sink[tied]], np.full(len(below), k), above])

    # A node's depth is the length of the longest chain of ties that ends in it.
    depth = np.zeros(k + 1)
    tails, heads = tails[tails != heads], heads[tails != heads]
    while len(tails):
        waiting = np.zeros(k + 1, np.bool_)
        waiting[heads] = True
        depth[waiting] += 1
        if waiting[tails].all():  # only true ties are left
            break
        tails, heads = tails[waiting[tails]], heads[waiting[tails]]
    nudged = prices + hair * (depth[node] - depth[k])
    return np.where(np.isinf(limits.high), np.minimum(nudged, 0), nudged)
