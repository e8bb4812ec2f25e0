"""Plans that are known to exist are found, and the advice of a failure works when followed."""

import os
import re

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans

from capclust import CapacitatedKMeans, InfeasibleError, assign


@pytest.mark.parametrize("seed", range(3))
def test_hubs_with_a_tight_radius_are_found(seed):
    rng, k = np.random.default_rng(seed), 33
    angles, lengths = rng.uniform(0, 2 * np.pi, (k, 3)), rng.uniform(0, 11, (k, 3)) * [0, 1, 1]
    offsets = lengths[..., None] * np.stack([np.cos(angles), np.sin(angles)], axis=2)
    x = (rng.uniform(0, 100, (k, 1, 2)) + offsets).reshape(-1, 2)
    demand, costs = rng.multinomial(30, rng.dirichlet([2] * 3, k)).ravel() + 1, cdist(x, x)
    model = CapacitatedKMeans(k, size_max=36, metric="precomputed", power=1, max_distance=11)
    labels = model.fit(costs, demand=demand).labels_
    assert np.bincount(labels, demand).max() <= 36
    assert costs[range(3 * k), model.center_indices_[labels]].max() <= 11


@pytest.mark.parametrize("seed", range(3))
def test_sites_serve_about_as_much_as_an_integer_programme_can(seed):
    rng, n, s, k = np.random.default_rng(seed), 200, 16, 6
    x, sites, weight = rng.random((n, 2)), rng.random((s, 2)), rng.lognormal(0, 1, n)
    room, reaches = 0.105 * weight.sum(), cdist(x, sites) <= 0.2
    model = CapacitatedKMeans(k, size_max=room, sites=sites, max_distance=0.2, unserved_cost=1e3)
    served = weight[model.fit(x, sample_weight=weight).labels_ >= 0].sum()
    # Here rows may be split, so no labels serve more.
    row, site = np.nonzero(reaches)
    once = np.hstack([row == np.arange(n)[:, None], np.zeros((n, s))])
    within = np.hstack([(site == np.arange(s)[:, None]) * weight[row], -room * np.eye(s)])
    is_site = np.arange(len(row) + s) >= len(row)
    limits = [(once, 0, 1), (within, -np.inf, 0), (is_site[None] * 1.0, k, k)]
    best = milp(
        -np.append(weight[row], np.zeros(s)),
        constraints=[LinearConstraint(*one) for one in limits],
        integrality=is_site,
        bounds=Bounds(0, 1),
    )
    assert served >= 0.995 * -best.fun


@pytest.mark.parametrize("seed", [1, 3])
def test_a_plan_planted_among_few_travel_costs_is_found(seed):
    """With these seeds the first repair stalls, and one from other sites succeeds."""
    rng, n, k = np.random.default_rng(seed), 300, 30
    x, rows = rng.random((n, 2)), np.arange(n)
    planted = KMeans(k, init="random", n_init=1, random_state=seed).fit(x)
    costs = cdist(x, np.vstack([x[: 2 * k], planted.cluster_centers_]))
    is_listed = costs <= np.sort(costs, axis=1)[:, 3:4]
    is_listed[rows, 2 * k + planted.labels_] = True
    demand = rng.lognormal(0, 0.5, n)
    demand /= np.bincount(planted.labels_, demand)[planted.labels_]
    model = CapacitatedKMeans(k, size_max=1.05, metric="precomputed", power=1)
    model.fit(np.where(is_listed, costs, np.inf), demand=demand)
    assert np.bincount(model.labels_, demand).max() <= 1.05 + 1e-9
    assert is_listed[rows, model.center_indices_[model.labels_]].all()


def follow_advice(message, options):
    patterns = {
        "size_max": r"(?:a maximum of|aise the maximum to) ([\d.e+]*\d)",
        "size_min": r"(?:a minimum of|ower the minimum to) ([\d.e+]*\d)",
        "max_distance": r"aise max_distance to ([\d.e+]*\d)",
    }
    found = {name: re.search(pattern, message) for name, pattern in patterns.items()}
    return options | {name: float(match[1]) for name, match in found.items() if match}


@pytest.mark.parametrize("has_centers", [False, True])
@pytest.mark.scalable
@pytest.mark.parametrize("seed", range(int(os.environ.get("CAPCLUST_TEST_SEARCHES", "3"))))
def test_the_advice_of_a_failure_works(seed, has_centers):
    rng, k = np.random.default_rng(seed), 4
    x, demand = rng.random((14, 2)), rng.lognormal(0, 0.6, 14)
    mean, centers = demand.sum() / k, rng.random((k, 2))
    options = [
        {"size_max": mean * 1.0005},
        {"size_max": mean * 0.9},
        {"size_min": mean * 1.1},
        {"size_max": mean * 1.3, "max_distance": 0.24},
        {"size_max": mean * 1.02, "size_min": mean * 0.999, "connectivity": "delaunay"},
        {"size_max": mean * 1.05, "max_distance": 0.3, "connectivity": "delaunay"},
    ][seed % 6]

    def solve(options):
        if has_centers:
            return assign(x, centers, demand=demand, **options).labels
        return CapacitatedKMeans(k, **options).fit(x, demand=demand).labels_

    try:
        labels = solve(options)
    except InfeasibleError as error:
        advised = follow_advice(str(error), options)
        assert advised != options, error
        labels, options = solve(advised), advised
    assert np.bincount(labels, demand).max() <= options.get("size_max", np.inf) * (1 + 1e-9)


@pytest.mark.parametrize("has_centers", [True, False])
def test_the_radius_that_is_advised_keeps_rows_together(has_centers):
    x, chain = np.random.default_rng(0).random((60, 2)), np.where(np.arange(60) < 8, 0, -1)

    def solve(radius):
        if has_centers:
            return assign(x, x[10:13], size_min=0, max_distance=radius, together=chain).labels
        model = CapacitatedKMeans(3, size_min=0, max_distance=radius)
        return model.fit(x, together=chain).labels_

    with pytest.raises(InfeasibleError, match=r"within max_distance, 0\.3,") as failure:
        solve(0.3)
    assert "travel cost" not in str(failure.value)
    advised = float(re.search(r"aise max_distance to ([\d.]*\d)", str(failure.value))[1])
    assert len(set(solve(advised)[:8])) == 1


def test_with_shares_the_advice_is_a_tolerance():
    x = np.random.default_rng(0).random((60, 2))
    options = {"shares": [2, 2, 1], "pinned": np.where(np.arange(60) < 20, 2, -1)}
    with pytest.raises(InfeasibleError) as failure:
        assign(x, x[:3], tolerance=0.05, **options)
    advised = float(re.search(r"aise tolerance to ([\d.]*\d)", str(failure.value))[1])
    assert (assign(x, x[:3], tolerance=advised, **options).labels[:20] == 2).all()


def test_rows_that_stay_together_far_apart_count_as_pieces():
    x = np.random.default_rng(0).random((100, 2)) * [10, 1]
    x[:2], chain = [[1, 0.5], [9, 0.5]], np.where(np.arange(100) < 2, 0, -1)
    model = CapacitatedKMeans(2, connectivity="delaunay").fit(x, together=chain)
    assert sorted(model.summary_["pieces"]) == [1, 2]
