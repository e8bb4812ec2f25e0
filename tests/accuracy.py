"""How well a coreset stands for its rows."""

from oracles import cost_matrix, lp_optimum

from capclust import assign


def relative_error(x, weight, coreset, power, k=5):
    """Of the capacitated cost, for centres that have nothing to do with the coreset."""
    centers, total = x[:: len(x) // k][:k] + 0.5, weight.sum()
    truth = assign(x, centers, None, 1.1 * total / k, power, weight, effort="low").lower_bound
    costs = cost_matrix(coreset.points, centers, power, coreset.weights)
    return abs(lp_optimum(costs, 0, 1.1 * total / k, coreset.weights) / truth - 1)
