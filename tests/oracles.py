"""Answers found without capclust's solver: a linear programme, a flow, and brute force."""

import itertools

import numpy as np
from ortools.graph.python.min_cost_flow import SimpleMinCostFlow
from scipy import sparse
from scipy.optimize import linprog
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import haversine_distances


def cost_matrix(x, centers, power=2, weight=None, metric="euclidean"):
    x, centers = np.asarray(x, float), np.asarray(centers, float)
    if metric == "haversine":
        distance = 6371.0088 * haversine_distances(np.radians(x), np.radians(centers))
    elif metric == "cosine":
        distance = cdist(*(rows / np.linalg.norm(rows, axis=1)[:, None] for rows in (x, centers)))
    else:
        distance = cdist(x, centers)
    return distance**power * (1 if weight is None else np.asarray(weight)[:, None])


def cost_of(costs, labels):
    return costs[np.arange(len(costs)), labels].sum()


def lp_optimum(costs, low, high, demand=None):
    """The least cost if rows may be split."""
    n, k = costs.shape
    demand = np.ones(n) if demand is None else np.asarray(demand, float)
    sizes = sparse.kron(demand[None], sparse.eye(k))
    limits = np.append(np.minimum(np.broadcast_to(high, k), demand.sum()), -np.broadcast_to(low, k))
    once = sparse.kron(sparse.eye(n), np.ones((1, k)))
    scale = max(costs.max() / 1e7, 1.0)
    result = linprog(
        costs.ravel() / scale, sparse.vstack([sizes, -sizes]), limits, once, np.ones(n)
    )
    assert result.success, result.message
    return result.fun * scale


def flow_optimum(costs, low, high, counts=None):
    """The same for rows of demand 1, each there `counts` times, on all n × k arcs."""
    n, k = costs.shape
    counts = np.ones(n, np.int64) if counts is None else counts
    low = np.broadcast_to(low, k).astype(np.int64)
    high = np.minimum(np.broadcast_to(high, k), counts.sum()).astype(np.int64)
    extra = costs - costs.min(axis=1, keepdims=True)
    scaled = np.rint(extra / (extra.max() or 1) * 2.0**58 / (n + k) / 64).astype(np.int64)
    solver = SimpleMinCostFlow()
    arcs = solver.add_arcs_with_capacity_and_unit_cost(
        np.append(np.repeat(np.arange(n), k), n + np.arange(k)),
        np.append(np.tile(n + np.arange(k), n), np.full(k, n + k)),
        np.append(np.repeat(counts, k), high - low),
        np.append(scaled, np.zeros(k, np.int64)),
    )
    supplies = np.concatenate([counts, -low, [low.sum() - counts.sum()]])
    solver.set_nodes_supplies(np.arange(n + k + 1), supplies)
    assert solver.solve() == solver.OPTIMAL
    return float(solver.flows(arcs[: n * k]) @ costs.ravel())


def feasible_labellings(demand, k, low, high):
    labels = np.array(list(itertools.product(range(k), repeat=len(demand))))
    sizes = np.stack([(labels == j) @ np.asarray(demand) for j in range(k)], axis=1)
    return labels[
        ((sizes >= np.asarray(low) - 1e-9) & (sizes <= np.asarray(high) + 1e-9)).all(axis=1)
    ]


def brute_force_assignment(costs, low, high, demand):
    """The least cost with whole rows; None if no labels keep the limits."""
    labels = feasible_labellings(demand, costs.shape[1], low, high)
    return costs[np.arange(len(costs)), labels].sum(axis=1).min() if len(labels) else None


def brute_force_kmeans(x, k, low, high, weight, demand):
    labels, total = feasible_labellings(demand, k, low, high), weight @ (x**2).sum(axis=1)
    for j in range(k):
        member = (labels == j) * weight
        total = total - ((member @ x) ** 2).sum(axis=1) / np.maximum(member.sum(axis=1), 1e-300)
    return total.min() if len(labels) else None
