import numpy as np
import pytest
from oracles import brute_force_assignment, cost_matrix, cost_of, flow_optimum, lp_optimum
from samples import AWKWARD, awkward

from capclust import InfeasibleError, assign
from capclust._problem.costs import Costs
from capclust._problem.limits import Limits
from capclust._problem.metric import Space
from capclust._solve.points import Points
from capclust._solve.transport.assignment import solve_assignment
from capclust._solve.transport.basis import make_basic
from capclust._solve.transport.samples import assign_from_scratch


@pytest.mark.parametrize("seed", range(150))
def test_assign_equals_the_lp_optimum_with_ties_minima_and_maxima(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 60)
    k = rng.integers(1, 14)
    d = rng.choice([1, 2, 30])
    power = rng.choice([1, 1.5, 2, 3])
    x = (
        rng.integers(0, 4, (n, d))
        if seed % 2
        else rng.normal(size=(n, d)) + 20 * rng.integers(0, 2, (n, 1))
    )
    centers = rng.integers(0, 4, (k, d)) + 20 * rng.integers(0, 2, (k, 1))
    sizes = rng.multinomial(n, rng.dirichlet(np.ones(k)))
    low, high = np.maximum(sizes - rng.choice([0, 2, n]), 0), sizes + rng.choice([0, 1, np.inf])
    weight = rng.random(n) + 0.01 if seed % 3 == 0 else None

    result = assign(x, centers, low, high, power, weight, np.ones(n))

    costs, counts = cost_matrix(x, centers, power, weight), np.bincount(result.labels, minlength=k)
    best = pytest.approx(lp_optimum(costs, low, high), rel=1e-9, abs=1e-12)
    assert (low <= counts).all() and (counts <= high).all()
    assert (
        cost_of(costs, result.labels) == best and result.cost == best and result.lower_bound == best
    )
    priced = costs + result.prices
    assert cost_of(priced, result.labels) == pytest.approx(
        priced.min(axis=1).sum(), abs=1e-9 * costs.max()
    )


@pytest.mark.parametrize("seed", range(80))
def test_assign_with_demands_matches_brute_force_or_proves_that_nothing_fits(seed):
    rng = np.random.default_rng(seed)
    n, k = rng.integers(2, 9), rng.integers(2, 4)
    x = rng.integers(0, 3, (n, 2)) if seed % 4 == 0 else rng.random((n, 2))
    centers = rng.random((k, 2))
    demand = rng.integers(0, 7, n) * (1.0 if seed % 2 else 0.1)
    weight = rng.random(n) * (rng.random(n) > 0.2) + np.eye(n)[0]
    low, high = demand.sum() / k * rng.choice([0, 0.85]), demand.sum() / k * rng.uniform(1, 1.4, k)
    costs = cost_matrix(x, centers, 2, weight)
    best = brute_force_assignment(costs, low, high, demand)

    if best is None:
        with pytest.raises(InfeasibleError) as raised:
            assign(x, centers, low, high, 2, weight, demand)
        assert raised.value.proven
        return
    result = assign(x, centers, low, high, 2, weight, demand)
    sizes = np.bincount(result.labels, demand, k)
    assert (sizes >= low - 1e-9).all() and (sizes <= high + 1e-9).all()
    assert cost_of(costs, result.labels) == pytest.approx(best) == result.cost
    assert result.lower_bound <= best + 1e-9


@pytest.mark.parametrize("name", AWKWARD)
def test_assign_is_optimal_on_awkward_rows_with_many_centres(name):
    x = awkward(name, 3000)
    centers = x[np.random.default_rng(1).choice(len(x), 120)]
    result = assign(x, centers)
    assert set(np.bincount(result.labels)) == {25}
    assert result.cost == pytest.approx(flow_optimum(cost_matrix(x, centers), 25, 25), rel=1e-7)


@pytest.mark.parametrize("metric", ["haversine", "cosine"])
@pytest.mark.parametrize("power", [1, 2])
def test_assign_is_optimal_on_the_sphere(metric, power):
    rng = np.random.default_rng(0)
    x = np.vstack(
        [[[90, 0], [-90, 13], [0, 180], [1, -180]], rng.uniform([-90, -180], [90, 180], (296, 2))]
    )
    result = assign(x, x[:6], power=power, metric=metric)
    assert result.cost == pytest.approx(
        lp_optimum(cost_matrix(x, x[:6], power, metric=metric), 50, 50)
    )


@pytest.mark.parametrize("seed", range(20))
def test_the_final_flow_is_optimal_and_splits_fewer_than_k_points(seed):
    rng = np.random.default_rng(seed)
    x, centers = rng.integers(0, 3, (80, 2)).astype(float), rng.integers(0, 3, (9, 2)).astype(float)
    weight, k = rng.lognormal(0, 2, 80), 9
    even = np.full(k, weight.sum() / k)
    flow = make_basic(
        assign_from_scratch(
            Points(x, weight, weight, Space()), Costs(Space(), centers), Limits(even, even)
        )
    )

    assert (np.bincount(flow.arcs.point, flow.arcs.flow > 0) > 1).sum() <= k - 1
    assert flow.sizes == pytest.approx(even)
    assert flow.cost == pytest.approx(
        lp_optimum(cost_matrix(x, centers, 2, weight), even, even, weight)
    )


def test_a_tight_packing_of_many_rows_comes_close_to_the_lp_bound():
    rng = np.random.default_rng(0)
    x, demand = rng.random((3000, 2)), np.ceil(rng.lognormal(2, 1, 3000))
    result = assign(x, x[:30], sample_weight=demand, tolerance=0.001)
    sizes, mean = np.bincount(result.labels, demand), demand.sum() / 30
    assert np.floor(0.999 * mean) <= sizes.min() and sizes.max() <= np.ceil(1.001 * mean)
    assert result.lower_bound <= result.cost <= 1.005 * result.lower_bound


def test_a_packing_that_fails_names_a_maximum_that_works():
    x, centers, demand = [[0], [1], [2]], [[0], [2]], [6, 6, 6.5]
    with pytest.raises(InfeasibleError, match=r"proven impossible.*a maximum of 12\b"):
        assign(x, centers, size_max=10, demand=demand)
    assert len(assign(x, centers, size_max=12, demand=demand).labels) == 3


def test_a_packing_too_large_to_prove_says_that_none_was_found():
    rng = np.random.default_rng(0)
    with pytest.raises(InfeasibleError, match="No way was found") as raised:
        assign(
            rng.random((400, 2)),
            rng.random((20, 2)),
            demand=rng.random(400),
            tolerance=0,
            effort="low",
        )
    assert not raised.value.proven


def test_too_many_large_rows_are_proven_not_to_fit_by_counting():
    rng = np.random.default_rng(0)
    with pytest.raises(InfeasibleError, match=r"proven impossible.*a maximum of 1\.0"):
        assign(
            rng.random((130, 2)),
            rng.random((60, 2)),
            size_max=1,
            demand=rng.uniform(0.34, 0.36, 130),
        )


@pytest.mark.parametrize("seed", range(60))
def test_wide_points_and_many_centres_reach_the_lp_optimum(seed):
    rng = np.random.default_rng(seed)
    n, k, power = rng.integers(20, 300), rng.integers(32, 48), rng.choice([1, 2, 2, 3])
    blobs = rng.normal(0, rng.choice([0, 1, 30]), (5, 30)) + rng.choice([0, 1e3])
    noise = rng.integers(0, 2, (n + k, 30)) if seed % 2 else rng.normal(size=(n + k, 30))
    both = (blobs[rng.integers(0, 5, n + k)] + noise).astype(rng.choice(["f4", "f8"]))
    x, centers = both[:n], both[rng.integers(0, n + k, k)].astype(float)
    demand = rng.lognormal(0, 1, n) * (rng.random(n) > 0.1) if seed % 3 else np.ones(n)
    weight = rng.random(n) * (rng.random(n) > 0.1) if seed % 4 == 0 else demand
    sizes = rng.dirichlet(np.ones(k)) * demand.sum()
    low, high = sizes * rng.choice([0, 0.8, 1]), sizes * rng.choice([1, 1.2, np.inf])
    points = Points(x, weight, demand, Space(power=power))

    found = solve_assignment(points, Costs(points.space, centers), Limits(low, high), np.zeros(k))

    costs = cost_matrix(x, centers, power, weight)
    best = pytest.approx(lp_optimum(costs, low, high, demand), rel=1e-7)
    assert found.cost == best and found.lower_bound == best
    assert found.nearest_cost == pytest.approx(costs.min(axis=1).sum(), rel=1e-3)
    assert (found.sizes >= low - 1e-9).all() and (found.sizes <= high + 1e-9).all()
    assert np.bincount(found.arcs.point, found.arcs.flow) == pytest.approx(points.mass)


@pytest.mark.parametrize("spread", [0, 0.5, 10])
def test_assign_is_optimal_on_wide_rows_and_its_prices_give_the_labels(spread):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(4000, 40)) + rng.normal(0, spread, (6, 40))[rng.geometric(0.4, 4000) % 6]
    result, costs = assign(x, x[:40]), cost_matrix(x, x[:40])
    assert result.cost == pytest.approx(flow_optimum(costs, 100, 100), rel=1e-9)
    assert np.array_equal((costs + result.prices).argmin(axis=1), result.labels)


def test_wide_rows_are_shared_among_centres_that_coincide():
    x = np.random.default_rng(0).normal(size=(6400, 30))
    centers = x[np.arange(32) % 2]
    result = assign(x, centers)
    assert result.cost == pytest.approx(flow_optimum(cost_matrix(x, x[:2]), 3200, 3200), rel=1e-9)
    assert set(np.bincount(result.labels)) == {200}


def test_the_lower_bound_holds_when_the_solver_stops_early():
    rng = np.random.default_rng(0)
    x, even = rng.normal(size=(600, 10)), np.full(30, 20.0)
    points = Points(x, np.ones(600), np.ones(600), Space())
    found = solve_assignment(
        points, Costs(Space(), x[:30]), Limits(even, even), np.zeros(30), tolerance=0.1
    )
    assert found.lower_bound <= lp_optimum(cost_matrix(x, x[:30]), even, even) < found.cost
