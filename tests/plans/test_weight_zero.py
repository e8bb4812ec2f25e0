"""A row of weight 0 costs nothing anywhere, and still belongs in a cluster near it."""

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist
from sklearn.feature_extraction.image import grid_to_graph

from capclust import CapacitatedKMeans

K = 6
PATHS = {
    "memory": None,
    "whole": [],
    "streamed": ["--coreset-size", 200],
    "spark": ["--coreset-size", 200, "--engine", "spark"],
}
ALL_PATHS = ["memory", "whole", "streamed", pytest.param("spark", marks=pytest.mark.spark)]
PLANS = pytest.mark.parametrize("radius", [None, 2.0], ids=["plain", "plan"])


def rows_with_zeros(n, seed=0):
    rng = np.random.default_rng(seed)
    return rng.random((n, 2)) ** 1.5, rng.integers(1, 9, n) * (rng.random(n) > 0.1)


@pytest.fixture
def solve(request, table, fit):
    """Returns the labels, the centres and the notes of a run by the path that the test names."""

    def run(path, x, weight, demand=None, radius=None, tolerance=0.05):
        if path == "memory":
            model = CapacitatedKMeans(K, tolerance=tolerance, max_distance=radius, random_state=0)
            model.fit(x, sample_weight=weight, demand=demand)
            return model.labels_, model.cluster_centers_, model.summary_
        if path == "spark":
            request.getfixturevalue("spark")
        columns = {"w": weight} | ({} if demand is None else {"d": demand})
        flags = ["--k", K, "--tolerance", tolerance, "--weight", "w", *PATHS[path]]
        flags += ["--demand", "d"] * (demand is not None) + ["--max-distance", radius] * bool(
            radius
        )
        found = fit(table(x, **columns), *flags)
        return found.labels.cluster.to_numpy(), np.array(found.summary["centers"]), found.summary

    return run


@PLANS
@pytest.mark.parametrize("path", ALL_PATHS)
def test_rows_without_weight_or_size_go_to_their_nearest_centre(path, radius, solve):
    x, weight = rows_with_zeros(1500 if path == "whole" else 6000)
    labels, centers, summary = solve(path, x, weight, radius=radius)
    idle = weight == 0
    assert np.array_equal(labels[idle], cdist(x[idle], centers).argmin(axis=1))
    assert summary["row_counts"] == np.bincount(labels).tolist()
    distance = np.linalg.norm(x - centers[labels], axis=1)
    assert max(summary["largest_distances"]) == pytest.approx(distance.max(), rel=1e-6)


def least_cost(costs, low, high):
    n, k = costs.shape
    sizes = sparse.kron(np.ones((1, n)), sparse.identity(k))
    once = sparse.kron(sparse.identity(n), np.ones((1, k)))
    limits = sparse.vstack([sizes, -sizes]), np.append(high, -low)
    return optimize.linprog(costs.ravel(), *limits, once, np.ones(n)).fun


@PLANS
@pytest.mark.parametrize("path", ALL_PATHS)
def test_rows_without_weight_share_the_room_that_is_left_at_the_least_distance(path, radius, solve):
    x, weight = rows_with_zeros(1500 if path == "whole" else 6000)
    labels, centers, summary = solve(path, x, weight, np.ones(len(x)), radius)
    low, high, own = np.array(summary["min_sizes"]), np.array(summary["max_sizes"]), weight == 0
    sizes, taken = np.bincount(labels), np.bincount(labels[~own], minlength=K)
    assert (low <= sizes).all() and (sizes <= high).all()
    costs = cdist(x, centers, "sqeuclidean")
    best = least_cost(costs[own], low - taken, high - taken)
    assert costs[own, labels[own]].sum() <= best * 1.002
    assert summary["cost"] == pytest.approx(weight @ costs[np.arange(len(x)), labels])
    assert summary["assignment_gap"] < 2e-3


@PLANS
def test_the_price_rule_sends_a_row_of_weight_zero_to_the_nearest_of_the_cheapest(radius):
    x, weight = rows_with_zeros(600)
    model = CapacitatedKMeans(K, size_max=10_000, max_distance=radius, random_state=0)
    model.fit(x, sample_weight=weight)
    nearest, zeros = cdist(x, model.cluster_centers_).argmin(axis=1), np.zeros(len(x))
    assert np.array_equal(model.predict(x, sample_weight=zeros), nearest)
    assert np.array_equal(model.predict(x, sample_weight=zeros, demand=zeros + 1), nearest)


def test_a_note_says_why_such_rows_may_lie_far_from_their_centre(solve):
    x, weight = rows_with_zeros(600)
    weight[:200], x[:200] = 0, x[:200] / 10
    weight[200:400], x[200:400] = 1, x[200:400] / 100
    notes = solve("memory", x, weight, np.ones(len(x)), tolerance=0.01)[2]["notes"]
    assert f"{(weight == 0).sum()} rows have weight 0" in " ".join(notes)


def test_a_row_of_weight_zero_is_served_if_it_can_be_and_keeps_its_pin():
    x, weight = rows_with_zeros(400)
    x[0], weight[:2], pinned = (9, 9), 0, np.where(np.arange(400) == 1, 3, -1)
    model = CapacitatedKMeans(K, size_max=250, max_distance=2, unserved_cost=1e-3, random_state=0)
    labels = model.fit(x, sample_weight=weight, pinned=pinned).labels_
    assert labels[:2].tolist() == [-1, 3] and (labels[2:][weight[2:] == 0] >= 0).all()


@pytest.mark.parametrize("medoids", [False, True])
@pytest.mark.parametrize("counts_rows", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_empty_land_joins_the_connected_cluster_that_is_near(counts_rows, medoids):
    side, rng = 30, np.random.default_rng(0)
    x, graph = np.indices((side, side)).reshape(2, -1).T * 1.0, grid_to_graph(side, side).tocsr()
    weight = rng.integers(1, 9, len(x)) * (np.abs(x - 14.5).max(axis=1) > 9)
    tolerance, demand = (0.5, np.ones(len(x))) if counts_rows else (0.05, None)
    model = CapacitatedKMeans(
        K, tolerance=tolerance, connectivity=graph, medoids=medoids, random_state=0
    )
    labels = model.fit(x, sample_weight=weight, demand=demand).labels_
    for cluster in range(K):
        assert connected_components(graph[labels == cluster][:, labels == cluster])[0] == 1
    distances, empty = cdist(x, model.cluster_centers_), weight == 0
    assert distances[empty, labels[empty]].sum() <= 1.005 * distances[empty].min(axis=1).sum()
