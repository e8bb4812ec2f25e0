"""What users of other tools ran into. Each case runs in memory and through the batch job."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from samples import blobs
from scipy import sparse
from sklearn.datasets import load_iris

from capclust import CapacitatedKMeans, CapacitatedKMedians, assign

FLAGS = {"n_clusters": "k", "size_min": "min-size", "size_max": "max-size", "random_state": "seed"}


@pytest.fixture(params=["memory", "files"])
def cluster(request, table, fit, run, tmp_path):
    """(labels, centres, cost) for rows and estimator arguments, by either door."""

    def in_memory(x, n_clusters, demand=None, **options):
        model = CapacitatedKMeans(n_clusters, **options).fit(
            np.reshape(x, (len(x), -1)), demand=demand
        )
        return model.labels_, model.cluster_centers_, model.inertia_

    def from_files(x, n_clusters, demand=None, **options):
        more = {} if demand is None else {"need": demand}
        source = table(np.reshape(x, (len(x), -1)), f"input{len(list(tmp_path.iterdir()))}", **more)
        args = ["--demand", "need"] if more else []
        for name, value in ({"n_clusters": n_clusters} | options).items():
            if value is not None:
                flag = f"--{FLAGS.get(name, name)}"
                args += (
                    [flag] if value is True else [flag, ",".join(map(str, np.atleast_1d(value)))]
                )
        try:
            result = fit(source, *args)
        except AssertionError as error:
            raise ValueError(str(error)) from None
        return (
            result.labels.cluster.to_numpy(),
            np.array(result.summary["centers"]),
            result.summary["cost"],
        )

    return in_memory if request.param == "memory" else from_files


def groups(labels):
    return sorted(np.flatnonzero(labels == j).tolist() for j in np.unique(labels))


def test_limits_hold_on_the_returned_labels(cluster):
    assert groups(cluster([0, 1, 2, 3, 4, 100], 2, size_max=3)[0]) == [[0, 1, 2], [3, 4, 5]]


def test_too_little_room_shows_the_sum_and_what_would_fit(cluster):
    with pytest.raises(ValueError, match=r"3 × 3 < 10 rows.*maximum to 4, or k to 4"):
        cluster(np.arange(10), 3, size_max=3)


def test_a_maximum_above_n_is_harmless(cluster):
    assert cluster([1, 1], 1, size_max=3)[0].tolist() == [0, 0]


def test_identical_rows_are_divided_evenly(cluster):
    labels, _, cost = cluster(np.full(12, 0.1), 3)
    assert np.bincount(labels).tolist() == [4, 4, 4] and cost == 0


def test_a_standardized_lattice_with_a_constant_column_ends(cluster):
    x = [[column + row % 2 / 2, row * 3**0.5 / 2, 5] for row in range(3) for column in range(6)]
    labels, centers, _ = cluster(x, 6, standardize=True)
    assert np.bincount(labels).tolist() == [3] * 6 and (centers[:, 2] == 5).all()


@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1e9, 0), (1, 1e9), (1e-40, 0), (1e40, 0)])
def test_cost_is_the_same_up_to_scale(cluster, scale, shift):
    x = blobs([60, 50, 40, 50])
    assert cluster(x * scale + shift, 4)[2] / scale**2 == pytest.approx(cluster(x, 4)[2], rel=1e-6)


def test_float32_rows_never_overrun_in_seeding():
    x = np.random.default_rng(0).random((10_000, 2), np.float32)
    for seed in range(25):
        model = CapacitatedKMeans(4, size_max=9000, effort="low", random_state=seed).fit(x)
        assert model.cluster_centers_.min() > 0.1 and model.cluster_centers_.max() < 0.9


def test_unequal_blobs_get_equal_sizes(cluster):
    assert set(np.bincount(cluster(blobs([30, 10, 5, 5]), 4)[0])) == {12, 13}


def test_limits_hold_on_sorted_skewed_input_larger_than_the_coreset(table, fit):
    x = np.sort(np.random.default_rng(0).pareto(1.5, (30_000, 1)), axis=0)
    result = fit(table(x), "--k", 6, "--coreset-size", 300)
    assert result.summary["coreset_size"] <= 300
    assert result.labels.cluster.value_counts().tolist() == [5000] * 6


def test_one_new_row_gets_a_label_despite_the_minimum():
    x = blobs([10, 10])
    model = CapacitatedKMeans(2, size_min=5).fit(x)
    assert model.predict(x[:1]).tolist() == [model.labels_[0]]


def test_demands_count_against_the_maximum(cluster):
    assert groups(cluster([0, 1, 2, 3], 2, demand=[3, 1, 1, 1], size_max=3)[0]) == [[0], [1, 2, 3]]


@pytest.mark.parametrize("demand", [[6, 6, 6], [6, 6.5, 7], [6, 7] * 60])
def test_k_allows_for_rows_that_cannot_be_split(cluster, demand):
    assert len(cluster(np.arange(len(demand)), None, demand=demand, size_max=10)[1]) == len(demand)


def test_k_is_the_fewest_that_fit(cluster):
    assert len(cluster(np.arange(11), None, size_max=5)[1]) == 3


@pytest.mark.parametrize("maxima", [[6, 4, 4], [4, 6, 4], [4, 4, 6]])
@pytest.mark.parametrize("sizes", [[6, 4, 4], [4, 6, 4]])
def test_the_large_maximum_sits_where_it_helps_most(cluster, maxima, sizes):
    x = np.repeat([0, 100, 200], sizes) + np.arange(14) / 10
    labels = cluster(x, 3, size_max=maxima)[0]
    assert np.bincount(labels).tolist() == maxima
    assert groups(labels) == groups(x // 100)


def test_fixed_centres_only_assign(table, fit, tmp_path):
    x = [[1], [2], [3], [4]]
    assert assign(x, [[0], [10]], size_max=[1, 3]).labels.tolist() == [0, 1, 1, 1]
    pd.DataFrame({"name": ["a", "b"], "x0": [0, 10]}).to_csv(tmp_path / "depots.csv", index=False)
    result = fit(table(x), "--centers", tmp_path / "depots.csv", "--max-size", "1,3")
    assert result.labels.cluster.tolist() == [0, 1, 1, 1] and result.summary["centers"] == [
        [0],
        [10],
    ]


def test_very_unequal_minima_work(cluster):
    assert np.bincount(cluster(load_iris().data, 3, size_min=[1, 1, 148])[0]).tolist() == [
        1,
        1,
        148,
    ]


def test_a_row_above_every_maximum_is_named(cluster):
    with pytest.raises(ValueError, match=r"demand 17, above the largest maximum size, 12"):
        cluster([0, 1, 2], 2, demand=[1, 17, 1], size_max=[12, 11])


@pytest.mark.parametrize(
    "options", [{}, {"metric": "cosine"}, {"standardize": True}, {"medoids": True}]
)
def test_sparse_rows_give_the_result_of_dense_ones(options):
    x = sparse.random(400, 60, 0.3, "csr", random_state=0)
    thin, full = (CapacitatedKMeans(4, **options).fit(rows) for rows in (x, x.toarray()))
    assert thin.labels_.tolist() == full.labels_.tolist()
    assert thin.inertia_ == pytest.approx(full.inertia_)


def test_sparse_rows_are_never_densified_whole():
    rng, n, d = np.random.default_rng(0), 20_000, 50_000
    columns = rng.integers(0, d // 4, (n, 10)) + np.arange(n)[:, None] % 4 * (d // 4)
    x = sparse.csr_array((np.ones(10 * n), columns.ravel(), np.arange(n + 1) * 10), (n, d))
    tracemalloc.start()
    model = CapacitatedKMeans(4, effort="low").fit(x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.bincount(model.labels_).tolist() == [5000] * 4 and peak < 8 * n * d / 20
    gaps = x[:100].toarray() - model.cluster_centers_[model.labels_[:100]]
    assert (gaps**2).sum() / 100 == pytest.approx(model.inertia_ / n, rel=0.01)


def test_neighbours_across_longitude_180_share_a_cluster(cluster):
    x = [[0, 179.5], [0, -179.5], [0, 10], [0, 11]]
    labels, centers, cost = cluster(x, 2, metric="haversine", power=1)
    assert groups(labels) == [[0, 1], [2, 3]] and abs(centers[labels[0], 1]) >= 179.5 - 1e-9
    assert cost == pytest.approx(2 * 111.195, rel=1e-5)


def test_places_round_a_pole_have_their_centre_on_it():
    model = CapacitatedKMedians(1, metric="haversine").fit(
        [[89, 0], [89, 90], [89, 180], [89, -90]]
    )
    assert model.cluster_centers_[0, 0] == pytest.approx(90, abs=1e-3)


def test_a_wide_table_with_loose_limits_takes_few_assignments():
    model = CapacitatedKMeans(10, 1150, 4600).fit(np.random.default_rng(0).random((23_000, 50)))
    sizes = np.bincount(model.labels_)
    assert sizes.min() >= 1150 and sizes.max() <= 4600 and model.n_iter_ <= 10


def test_messages_call_rows_by_their_names(run, table, tmp_path, engine):
    x = np.append(np.linspace(0, 1, 30), 50)[:, None]
    source = table(x, files=2, town=[*(f"town {at}" for at in range(30)), "Far End"])
    (centers := tmp_path / "centers.csv").write_text("x0\n0.2\n0.8\n")
    options = "--centers", centers, "--name-by", "town", "--engine", engine
    log = run("fit", source, *options, "--max-distance", 2, "--output", tmp_path / "out", status=2)
    assert "such as 'Far End' on row 15 of" in log


def test_centres_with_other_headers_are_told_which_to_use(run, table, tmp_path):
    source = table(np.random.default_rng(0).random((20, 2)))
    (centers := tmp_path / "centers.csv").write_text("east,north\n0.2,0.2\n0.8,0.8\n")
    log = run("fit", source, "--centers", centers, "--output", tmp_path / "out", status=2)
    assert "name them x0, x1. Its columns are east, north." in log


def test_an_empty_cluster_gets_rows_though_the_other_centres_are_at_their_means():
    x = np.array([[-5, 0], [-1, 0], [1, 0], [5, 0]])
    model = CapacitatedKMeans(2, size_min=0, init=[[0, 0], [100, 100]]).fit(x)
    assert np.bincount(model.labels_, minlength=2).all()


def test_iterations_are_counted_with_unequal_demands():
    rng = np.random.default_rng(0)
    model = CapacitatedKMeans(5).fit(rng.random((500, 2)), demand=rng.integers(1, 9, 500))
    assert model.n_iter_ > 1


def test_medoids_of_large_float32_embeddings(monkeypatch):
    monkeypatch.setattr("capclust._solve.points.SMALL_IF_WIDE", 0)
    monkeypatch.setattr("capclust._coreset.in_memory.SMALL", 0)
    x = np.random.default_rng(0).normal(size=(120, 32)).astype(np.float32)
    model = CapacitatedKMeans(12, metric="cosine", medoids=True).fit(x)
    assert np.bincount(model.labels_).tolist() == [10] * 12


@pytest.mark.parametrize("options", [{"power": np.inf}, {"n_clusters": None, "opening_cost": 1}])
def test_a_stray_row_is_named_under_any_objective(options, caplog):
    x = np.vstack([50 + np.random.default_rng(0).random((60, 2)), [0, 0]])
    CapacitatedKMeans(**{"n_clusters": 3} | options, effort="low").fit(x)
    assert caplog.text.count("1 row lies far from all others") == 1


def test_a_flag_for_one_demand_leaves_the_configured_limit_on_another(fit, table, tmp_path):
    x = np.arange(40.0)[:, None]
    source = table(x, kg=np.ones(40), m3=1 + (x[:, 0] >= 20) * 3)
    (config := tmp_path / "job.toml").write_text("tolerance = {m3 = 0.1}\n")
    flags = "--features", "x0", "--demand", "kg,m3", "--k", 2, "--max-size", "kg=40"
    found = fit(source, *flags, "--config", config)
    assert found.labels.groupby("cluster").m3.sum().between(45, 55).all()


def test_a_stream_takes_k_from_the_shares(run, table, tmp_path):
    source, out = table(np.arange(30.0)[:, None]), tmp_path / "out"
    flags = "--shares", "1,2", "--available-now", "--engine", "local"
    run("stream", tmp_path / "state", source, *flags, "--output", out)
    assert pd.read_csv(out / "clusters.csv")["size"].tolist() == [10, 20]
