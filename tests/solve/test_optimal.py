"""Where we promise the optimum, against oracles that share no code with the solver."""

from functools import cache
from itertools import product

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp, minimize_scalar

from capclust import CapacitatedKMeans, InfeasibleError, assign


def cluster_cost(x, weight, power, medoids):
    if not len(x):
        return 0.0

    def cost(center):
        return weight @ np.linalg.norm(x - center, axis=1) ** power

    if medoids or power == 1:
        return min(map(cost, x))
    if power == 2:
        return cost(np.average(x, axis=0, weights=weight))
    return minimize_scalar(
        lambda t: cost(x[0] + t * (x[-1] - x[0])), bounds=(0, 1), options={"xatol": 1e-9}
    ).fun


@pytest.mark.parametrize("seed", range(24))
def test_tiny_problems_are_optimal(seed):
    rng = np.random.default_rng(seed)
    n, k, medoids = 8, 3, seed % 3 == 0
    x, weight = rng.lognormal(size=(n, 2)), rng.integers(1, 4, n) ** (seed % 2)
    demand, power = rng.integers(1, 6, n) ** (seed % 4 // 2), 1 if seed % 6 == 0 else 2
    low, high = demand.sum() // 5, np.ceil(demand.sum() * rng.uniform(0.34, 0.5, k))

    @cache
    def cost(rows):
        return cluster_cost(x[list(rows)], weight[list(rows)], power, medoids)

    best = np.inf
    for labels in map(np.array, product(range(k), repeat=n)):
        sizes = np.bincount(labels, demand, k)
        if (sizes >= low).all() and (sizes <= high).all():
            best = min(best, sum(cost(tuple(np.flatnonzero(labels == j))) for j in range(k)))
    model = CapacitatedKMeans(k, low, high, medoids=medoids, power=power, random_state=seed)
    if best == np.inf:
        with pytest.raises(InfeasibleError):
            model.fit(x, sample_weight=weight, demand=demand)
    else:
        assert model.fit(x, sample_weight=weight, demand=demand).inertia_ == pytest.approx(best)


@pytest.mark.parametrize("seed", range(60))
def test_one_column_is_optimal(seed):
    rng = np.random.default_rng(seed)
    n, k = rng.integers(13, 60), rng.integers(1, 12)
    x = [rng.lognormal(10, 1, n), rng.integers(0, 9, n), np.arange(n) + 1e6][seed % 3]
    power, medoids = [2, 1, 2, 3, 1.5][seed % 5], seed % 4 > 1
    low, high = rng.integers(0, n // k + 1), -(-n // k) + rng.choice([0, 1, 3, n])
    ranked = np.sort(x).astype(float)[:, None]

    @cache
    def least(end, clusters):
        if not clusters:
            return np.inf if end else 0.0
        starts = range(max(end - high, 0), end - low + 1)
        return min((least(at, clusters - 1) + run(at, end) for at in starts), default=np.inf)

    @cache
    def run(start, end):
        return cluster_cost(ranked[start:end], np.ones(end - start), power, medoids)

    model = CapacitatedKMeans(k, low, high, medoids=medoids, power=power).fit(x[:, None])
    assert model.inertia_ == pytest.approx(least(n, k), rel=1e-9, abs=1e-6)


def test_one_column_in_a_file_is_as_good_as_in_memory(table, fit):
    x = np.random.default_rng(0).lognormal(size=(30_000, 1))
    best = CapacitatedKMeans(40, size_min=100).fit(x).inertia_
    assert fit(table(x), "--k", 40, "--min-size", 100).summary["cost"] == pytest.approx(best)


def milp_cost(costs, demand, high, low=0):
    n, k = costs.shape
    constraints = [
        LinearConstraint(sparse.kron(sparse.eye(n), np.ones((1, k))), 1, 1),
        LinearConstraint(sparse.kron(demand[None], sparse.eye(k)), low, high),
    ]
    return milp(costs.ravel(), constraints=constraints, integrality=1, bounds=Bounds(0, 1)).fun


@pytest.mark.parametrize("seed", range(4))
def test_nearly_full_clusters_are_within_a_percent_of_a_milp(seed):
    rng = np.random.default_rng(seed)
    x, demand = rng.random((40, 2)), rng.integers(5, 40, 40)
    centers, high = rng.random((8, 2)), np.ceil(demand.sum() / 8 / 0.98)
    best = milp_cost(((x[:, None] - centers) ** 2).sum(axis=2), demand, high)
    assert assign(x, centers, size_max=high, demand=demand).cost <= 1.01 * best


@pytest.mark.slow
def test_fixed_centres_that_suit_one_tight_packing_get_it_back():
    rng = np.random.default_rng(4)
    x, demand = rng.normal(size=(120, 2)), rng.lognormal(3, 0.5, 120).round()
    high = np.ceil(demand.sum() / 27 / 0.99)
    model = CapacitatedKMeans(27, size_max=high).fit(x, demand=demand)
    found = assign(x, model.cluster_centers_, size_max=high, demand=demand)
    assert np.bincount(found.labels, demand).max() <= high
    assert found.cost <= 1.01 * model.inertia_


@pytest.mark.parametrize("seed", range(12))
def test_centres_that_coincide_get_the_lp_optimum(seed):
    rng = np.random.default_rng(seed)
    x, centers = (
        rng.random((9, 2))[rng.zipf(1.5, 150) % 9],
        rng.random((4, 2))[rng.integers(0, 4, 25)],
    )
    low, high = rng.integers(0, 6, 25), rng.choice([6, 7, 9, np.inf][: 3 + seed % 2], 25)
    costs = ((x[:, None] - centers) ** 2).sum(axis=2)
    found = assign(x, centers, low, high)
    sizes = np.bincount(found.labels, minlength=25)
    assert (low <= sizes).all() and (sizes <= high).all()
    best = milp_cost(costs, np.ones(150), high, low)
    assert (costs[range(150), found.labels].sum(), found.lower_bound) == pytest.approx((best, best))


@pytest.mark.parametrize("limits", [{}, {"size_min": 3}, {"size_max": 9}])
def test_piles_of_identical_rows_fill_clusters_at_no_cost(limits):
    x = np.random.default_rng(0).random((5, 2)).repeat([900, 300, 30, 6, 3], axis=0)
    assert CapacitatedKMeans(413, **limits).fit(x).inertia_ == pytest.approx(0, abs=1e-20)


def test_many_identical_rows_of_unequal_demand_fit_small_clusters():
    demand = np.resize([9, 1, 5], 600)
    model = CapacitatedKMeans(200, size_max=20, effort="low").fit(np.ones((600, 1)), demand=demand)
    assert np.bincount(model.labels_, demand).max() <= 20


def test_rows_without_demand_end_at_their_nearest_centre():
    rng = np.random.default_rng(0)
    x, demand = rng.random((200, 2)), rng.integers(0, 4, 200)
    model = CapacitatedKMeans(30, tolerance=0.1).fit(x, demand=demand)
    assert (model.labels_ == model.transform(x).argmin(axis=1))[demand == 0].all()
