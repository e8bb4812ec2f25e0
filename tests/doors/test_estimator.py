import doctest
import inspect

import numpy as np
import pandas as pd
import pytest
from oracles import brute_force_kmeans, cost_matrix, cost_of
from samples import blobs
from scipy.optimize import minimize
from sklearn.metrics import adjusted_rand_score
from sklearn.utils.estimator_checks import parametrize_with_checks

import capclust
from capclust import (
    CapacitatedKMeans,
    CapacitatedKMedians,
    InfeasibleError,
    InputError,
    KMeansConstrained,
)

SPLIT = "A row of weight 2 is never split between clusters, while two copies of a row may be."
EXCEPTIONS = {
    f"check_sample_weight_equivalence_on_{kind}_data": SPLIT for kind in ("dense", "sparse")
}


@parametrize_with_checks(
    [
        CapacitatedKMeans(3, effort="low"),
        CapacitatedKMedians(2, effort="low"),
        KMeansConstrained(3),
    ],
    expected_failed_checks=lambda _: EXCEPTIONS,
)
def test_scikit_learn_accepts_the_estimators(estimator, check):
    assert check(estimator) is None


@pytest.mark.parametrize("name", ["CapacitatedKMeans", "Sketch", "assign", "build_coreset"])
def test_docstring_examples_run(name):
    module = inspect.getmodule(getattr(capclust, name))
    result = doctest.testmod(module)
    assert result.attempted and not result.failed


@pytest.mark.parametrize("seed", range(30))
def test_small_weighted_problems_come_near_brute_force(seed):
    rng = np.random.default_rng(seed)
    x = rng.random((8, 2))
    weight = rng.uniform(0.2, 2, 8)
    demand = rng.integers(1, 6, 8)
    k = 2 + seed % 2
    low, high = 0.7 * demand.sum() / k, 1.2 * demand.sum() / k
    best = brute_force_kmeans(x, k, low, high, weight, demand)
    model = CapacitatedKMeans(k, low, high)
    if best is None:
        with pytest.raises(InfeasibleError):
            model.fit(x, sample_weight=weight, demand=demand)
        return
    sizes = np.bincount(model.fit_predict(x, sample_weight=weight, demand=demand), demand, k)
    assert (low <= sizes).all() and (sizes <= high).all()
    assert model.inertia_ == pytest.approx(
        cost_of(cost_matrix(x, model.cluster_centers_, 2, weight), model.labels_)
    )
    assert best * (1 - 1e-9) <= model.inertia_ <= 1.05 * best


@pytest.mark.parametrize("power", [1, 1.5, 2, 4])
def test_each_centre_minimises_its_clusters_cost(power):
    x = blobs([80, 40]) ** 2
    model = CapacitatedKMeans(2, power=power).fit(x)
    members = [x[model.labels_ == j] for j in range(2)]
    best = [
        minimize(
            lambda c, rows=rows: cost_matrix(rows, [c], power).sum(),
            rows.mean(axis=0),
            method="Nelder-Mead",
        ).fun
        for rows in members
    ]
    assert model.inertia_ == pytest.approx(sum(best), rel=1e-4)


def test_a_geometric_median_may_rest_on_a_heavy_row():
    model = CapacitatedKMedians(1).fit(
        [[0, 0], [1, 0], [0, 1], [5, 5]], sample_weight=[10, 1, 1, 1]
    )
    assert model.cluster_centers_ == pytest.approx(np.zeros((1, 2)), abs=1e-6)


@pytest.mark.parametrize("limits", [{}, {"tolerance": 0.1}, {"size_max": 130}, {"size_min": 90}])
def test_predict_reproduces_the_labels_from_the_prices(limits):
    x = blobs([700, 250, 53])
    model = CapacitatedKMeans(10, **limits).fit(x)
    by_hand = (cost_matrix(x, model.cluster_centers_) + model.prices_).argmin(axis=1)
    assert model.predict(x).tolist() == by_hand.tolist() == model.labels_.tolist()
    assert model.score(x) == pytest.approx(-model.inertia_)


def test_a_price_is_what_one_more_unit_of_room_saves():
    x = blobs([300, 100])
    tight = capclust.assign(x, x[[0, -1]], size_max=[250, 400])
    assert tight.prices[1] == 0
    assert tight.cost - capclust.assign(x, x[[0, -1]], size_max=[251, 400]).cost == pytest.approx(
        tight.prices[0], rel=0.02
    )


@pytest.mark.parametrize("d", [2, 40])
def test_natural_clusters_of_equal_size_are_found(d):
    x = blobs([200] * 20, d, apart=50)
    assert adjusted_rand_score(np.arange(4000) // 200, CapacitatedKMeans(20).fit_predict(x)) == 1


def test_threads_change_nothing(monkeypatch):
    x = blobs([60_000, 30_000], d=3)
    first = CapacitatedKMeans(30).fit(x)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert np.array_equal(first.labels_, CapacitatedKMeans(30).fit_predict(x))


def test_more_effort_gives_lower_cost():
    x = np.random.default_rng(0).random((90, 6))
    low, high = (CapacitatedKMeans(9, effort=effort).fit(x).inertia_ for effort in ("low", "high"))
    assert high < low


@pytest.mark.slow
def test_thousands_of_tiny_clusters_have_exact_sizes():
    assert set(np.bincount(CapacitatedKMeans(2000).fit_predict(blobs([7000, 3000])))) == {5}


def test_default_limits_with_weights_are_within_the_largest_demand():
    weight = np.random.default_rng(0).pareto(1, 500)
    sizes = np.bincount(
        CapacitatedKMeans(8).fit_predict(blobs([400, 100]), sample_weight=weight), weight, 8
    )
    assert np.abs(sizes - weight.sum() / 8).max() <= weight.max()


def test_medoids_are_distinct_rows_to_the_last_bit():
    x = blobs([150, 50]) * [1, 1e3]
    centers = CapacitatedKMedians(12, medoids=True, standardize=True).fit(x).cluster_centers_
    assert len(set(map(tuple, centers)) & set(map(tuple, x))) == 12


def test_a_warm_start_keeps_cluster_numbers():
    x = blobs([3000, 2000, 1000])
    first = CapacitatedKMeans(6).fit(x)
    second = CapacitatedKMeans(6, init=first.cluster_centers_, random_state=5).fit(x + 0.01)
    assert (first.labels_ == second.labels_).mean() > 0.98 and second.summary_["moved"]["max"] < 0.2


def test_a_model_of_a_data_frame_shows_itself_and_is_stored(tmp_path):
    frame = pd.DataFrame(blobs([40, 20]), columns=["<b>east", "north"])
    model = CapacitatedKMeans(3, size_max=[np.inf, 20, 20]).fit(frame)
    assert "<b>east" not in model._repr_mimebundle_()["text/html"] and "60" in model._repr_html_()
    assert model.plot().collections
    model.save(tmp_path / "model")
    loaded = CapacitatedKMeans.load(tmp_path / "model")
    assert loaded.predict(frame).tolist() == model.labels_.tolist() and loaded.size_max == [
        np.inf,
        20,
        20,
    ]


def test_code_for_k_means_constrained_keeps_its_meaning():
    x = blobs([50, 10])
    arguments = {
        "init": "k-means++",
        "n_init": 3,
        "max_iter": 50,
        "tol": 1e-3,
        "verbose": False,
        "copy_x": True,
        "n_jobs": -1,
    }
    assert sorted(np.bincount(KMeansConstrained(2, **arguments).fit_predict(x))) == [10, 50]
    model = KMeansConstrained(n_clusters=2, size_min=20, random_state=np.random.RandomState(0)).fit(
        x
    )
    assert sorted(np.bincount(model.predict(x[:50]))) == [20, 30]
    assert np.bincount(model.predict(x[:10], size_min=5, size_max=None)).tolist() == [5, 5]
    assert len(model.predict(x[:1])) == 1


@pytest.mark.parametrize(
    ("options", "fit", "message"),
    [
        ({"n_clusters": 0}, {}, "whole number from 1"),
        ({"n_clusters": 11}, {}, "at least as many rows"),
        ({"n_clusters": None}, {}, "number of clusters"),
        ({"size_min": 6}, {}, "2 × 6 > 10 rows"),
        ({"size_min": 6, "size_max": 5}, {}, "above its maximum"),
        ({"size_max": [5, 5, 5]}, {}, "sizes for 3 clusters, but k is 2"),
        ({"size_max": 6, "tolerance": 0.1}, {}, "one or the other"),
        ({"metric": "haversin"}, {}, "Did you mean 'haversine'"),
        ({"metric": "haversine"}, {}, "not a latitude"),
        ({"metric": "cosine"}, {}, "all zero"),
        ({"power": 0.5}, {}, "at least 1"),
        ({"power": 500}, {}, "overflow"),
        ({"init": [[0], [1]]}, {}, "same features"),
        ({}, {"sample_weight": -np.ones(10)}, "10 values that are negative"),
        ({}, {"demand": np.ones(3)}, "each of the 10 rows"),
    ],
)
def test_mistakes_name_their_cause(options, fit, message):
    with pytest.raises((InputError, InfeasibleError), match=message):
        CapacitatedKMeans(**{"n_clusters": 2} | options).fit(
            np.arange(10)[:, None] * [20, 1], **fit
        )
