"""The solver for many wide points in many clusters, made to take small problems."""

import numpy as np
import pytest
from oracles import lp_optimum
from scipy.spatial.distance import cdist

from capclust import CapacitatedKMeans, assign
from capclust._coreset import in_memory
from capclust._solve.transport import assignment

K = 40


@pytest.fixture(autouse=True)
def treat_all_as_indexes(monkeypatch):
    monkeypatch.setattr(assignment, "INDEX_CLUSTERS", 4)
    monkeypatch.setattr(assignment, "INDEX_PRODUCTS", 0)
    monkeypatch.setattr(assignment, "are_far_apart", lambda *_: False)


def rows(kind, rng, n=600, d=24):
    x = rng.normal(size=(n, d))
    if kind == "islands":
        x += rng.normal(0, 3, (4, d))[rng.geometric(0.5, n) % 4]
    if kind == "hub":
        x *= rng.choice([0.01, 1, 3], (n, 1))
    if kind == "tied":
        x = np.sign(x[:, :5]).repeat(5, axis=1)[:, :d] + 1e3
    return x


@pytest.mark.parametrize("seed", range(24))
def test_assignments_reach_the_lp_optimum(seed):
    rng = np.random.default_rng(seed)
    x = rows(["plain", "islands", "hub", "tied"][seed % 4], rng)
    x = x.astype([np.float32, float][seed // 4 % 2])
    centers = x[rng.choice(len(x), (K, 6))].mean(axis=1, dtype=float)
    power, weight = [2, 2, 1][seed % 3], rng.integers(0, 4, len(x)) ** (seed % 5 == 0)
    demand = rng.integers(0, 3, len(x)) ** (seed % 7 == 0)
    mean = demand.sum() / K
    low, high = [(mean // 1, -(-mean // 1)), (10, np.inf), (0, rng.integers(12, 25, K))][seed // 8]
    found = assign(x, centers, low, high, power, weight, demand)
    sizes, cost = np.bincount(found.labels, demand, K), weight[:, None] * cdist(x, centers) ** power
    assert (low <= sizes).all() and (sizes <= high).all()
    assert found.cost == pytest.approx(cost[range(len(x)), found.labels].sum())
    assert found.lower_bound == pytest.approx(lp_optimum(cost, low, high, demand), rel=1e-7)
    assert found.cost <= found.lower_bound * (1 + 1e-9 if demand.all() else 1.02)


@pytest.mark.parametrize("effort", ["low", "medium"])
@pytest.mark.parametrize("kind", ["plain", "islands", "hub", "tied"])
def test_a_fit_keeps_its_sizes_and_its_gap_is_true(kind, effort):
    x = rows(kind, np.random.default_rng(0))
    model = CapacitatedKMeans(K, effort=effort).fit(x)
    assert np.bincount(model.labels_).tolist() == [15] * K
    best = lp_optimum(cdist(x, model.cluster_centers_, "sqeuclidean"), 15, 15)
    gap = model.summary_["assignment_gap"]
    assert model.inertia_ <= best * (1 + gap + 1e-7) + 1e-9
    assert gap <= (1.1e-3 if effort == "low" else 1e-9)


@pytest.mark.parametrize(
    "options", [{"metric": "cosine"}, {"standardize": True}, {"metric": "cosine", "medoids": True}]
)
def test_float32_rows_that_are_embedded_as_they_are_read_get_their_true_cost(options, monkeypatch):
    monkeypatch.setattr(in_memory, "SMALL", 0)
    rng = np.random.default_rng(0)
    x = (
        rows("plain", rng, 2400) * rng.choice([1e-25, 1, 1e25], (2400, 1)) ** ("metric" in options)
    ).astype(np.float32)
    model = CapacitatedKMeans(K, **options).fit(x)
    assert np.bincount(model.labels_).tolist() == [60] * K
    assert (model.predict(x) == model.labels_).mean() > 0.99
    distances = model.transform(x)[range(len(x)), model.labels_]
    assert model.inertia_ == pytest.approx(distances @ distances, rel=1e-12)


def test_threads_change_nothing(monkeypatch):
    x = rows("islands", np.random.default_rng(0), 70_000).astype(np.float32)
    labels = CapacitatedKMeans(K, effort="low").fit(x).labels_
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert (CapacitatedKMeans(K, effort="low").fit(x).labels_ == labels).all()
