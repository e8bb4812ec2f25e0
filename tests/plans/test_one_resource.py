"""With one demand, all conditions together are a flow, whose optimum is that of the LP."""

import numpy as np
import pytest
from scipy import optimize, sparse

from capclust import CapacitatedKMeans, InfeasibleError, assign
from capclust._solve.general import relaxation


def solve_by_lp(costs, low, high):
    """Return the least cost for a table whose last column is for the unserved, or infinity."""
    row, column = np.nonzero(costs < np.inf)
    arcs, (n, clusters) = (np.ones(len(row)), np.arange(len(row))), costs.shape
    leaving = sparse.csr_matrix((arcs[0], (row, arcs[1])), (n, len(row)))
    entering = sparse.csr_matrix((arcs[0], (column, arcs[1])), (clusters, len(row)))[:-1]
    limits = [(leaving, 1, 1), (entering, low, high)]
    found = optimize.milp(costs[row, column], constraints=limits)
    return found.fun if found.success else np.inf


@pytest.mark.parametrize("seed", range(32))
def test_conditions_at_fixed_centres_reach_the_optimum_without_a_program(seed, monkeypatch):
    rng, n, k = np.random.default_rng(seed), 300, 20
    x, centers, weight = rng.random((n, 2)) ** 1.3, rng.random((k, 2)), rng.integers(1, 4, n)
    squared = np.square(x[:, None] - centers).sum(axis=2)
    costs, options = np.column_stack([squared, np.full(n, np.inf)]), {}
    if seed & 1:
        options["max_distance"] = 0.42
        costs[costs > 0.42**2] = np.inf
    if seed & 2:
        costs[:, -1] = options["unserved_cost"] = 0.06
    if seed & 4:
        options |= {"previous": rng.integers(-1, k, n), "move_cost": 0.05}
        previous = options["previous"][:, None]
        costs += 0.05 * ((previous >= 0) & (previous != np.arange(k + 1)))
    if seed & 8:
        options["pinned"] = pinned = np.where(rng.random(n) < 0.1, squared.argmin(axis=1), -1)
        costs[(pinned[:, None] >= 0) & (pinned[:, None] != np.arange(k + 1))] = np.inf
    low, high = (12, 17) if seed & 16 else (0, 15)
    options |= {"size_min": low, "size_max": high, "sample_weight": weight, "demand": np.ones(n)}

    if (best := solve_by_lp(costs * weight[:, None], low, high)) == np.inf:
        with pytest.raises(InfeasibleError):
            assign(x, centers, **options)
        return
    monkeypatch.delattr(relaxation, "_relax_by_programs")
    labels = assign(x, centers, **options).labels
    sizes = np.bincount(labels[labels >= 0], minlength=k)
    assert low <= sizes.min() and sizes.max() <= high
    assert costs[np.arange(n), labels] @ weight == pytest.approx(best, rel=1e-8)


def test_conditions_that_the_plain_result_keeps_cost_nothing():
    x = np.random.default_rng(0).random((6000, 2)) ** 2
    plain = CapacitatedKMeans(12).fit(x)
    radius = 1.2 * np.linalg.norm(x - plain.cluster_centers_[plain.labels_], axis=1).max()
    pinned = np.where(np.arange(len(x)) % 200 == 0, 11 - plain.labels_, -1)
    model = CapacitatedKMeans(12, max_distance=radius).fit(x, pinned=pinned)
    assert (model.labels_ == pinned)[pinned >= 0].all()
    assert model.inertia_ <= 1.005 * plain.inertia_
