"""Plans through every door, judged by what was written."""

import numpy as np
import pandas as pd
import pytest
from conftest import ROOT, results
from scipy.spatial.distance import cdist

from capclust import CapacitatedKMeans, CapacitatedKMedians, InfeasibleError, InputError, assign


def stops(n, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.random((n, 2)) ** 1.5
    columns = {
        "kg": rng.integers(1, 20, n),
        "m3": rng.random(n) * (0.5 + x[:, 0]),
        "kind": rng.choice(["shop", "<b>home</b>", None], n, p=[0.5, 0.4, 0.1]),
    }
    return x, columns


def within(frame, column, tolerance, by="cluster"):
    sizes = frame.groupby(by)[column].sum()
    return ((sizes - sizes.mean()).abs() <= tolerance * sizes.mean() + 1).all()


def distances(result, x):
    return np.linalg.norm(x - np.array(result.summary["centers"])[result.labels.cluster], axis=1)


@pytest.mark.parametrize("rows", [600, 30_000])
def test_demands_strata_and_a_radius_hold_on_the_written_labels(rows, table, fit, engine):
    x, columns = stops(rows)
    flags = "--k 5 --demand kg,m3 --tolerance 0.05 --stratify kind --max-distance 0.62"
    result = fit(
        table(x, files=3, **columns), *flags.split(), "--coreset-size", 500, "--engine", engine
    )
    labels = result.labels.assign(one=1, kind=result.labels.kind.fillna("?"))
    assert within(labels, "kg", 0.05) and within(labels, "m3", 0.05)
    assert all(within(part, "one", 0.05) for _, part in labels.groupby("kind"))
    apart = distances(result, labels[["x0", "x1"]].to_numpy())
    assert apart.max() <= 0.62 and result.summary["cost"] == pytest.approx(apart @ apart)
    assert result.summary["assignment_gap"] < (0.02 if rows < 1000 else 2e-3)
    assert [one["name"] for one in result.summary["strata"]] == ["<b>home</b>", "null", "shop"]
    page = (result.folder / "report.html").read_text()
    assert "m3" in page and "Largest distance" in page and "<b>home" not in page


@pytest.mark.spark
def test_both_engines_and_any_partitioning_give_the_same_plan(table, fit, spark):
    x, columns = stops(20_000)
    flags = [
        "--k",
        "4",
        "--features",
        "x0,x1",
        "--demand",
        "kg,m3",
        "--tolerance",
        "0.02",
        "--coreset-size",
        "500",
    ]
    one = fit(table(x, **columns), *flags).labels
    other = fit(table(x, "parts", 5, **columns), *flags, "--engine", "spark").labels
    assert (
        one.sort_values("m3").cluster.to_numpy() == other.sort_values("m3").cluster.to_numpy()
    ).all()


def test_piles_of_identical_rows_are_divided(table, fit):
    rng = np.random.default_rng(0)
    x = np.vstack([rng.random((15_000, 2)), np.full((15_000, 2), 0.5)])
    kind = np.arange(len(x)) % 2
    result = fit(table(x, kind=kind), "--k", 6, "--stratify", "kind", "--coreset-size", 300)
    assert (result.labels.groupby(["cluster", "kind"]).size() == 2500).all()


def test_a_pile_may_hold_several_medoids(table, fit):
    x = np.repeat([[0.0], [1], [9], [9.5]], [8999, 1, 2999, 1], axis=0)
    result = fit(table(x), "--k", 4, "--medoids", "--max-distance", 1)
    assert sorted(np.ravel(result.summary["centers"])) == [0, 0, 0, 9]


def test_far_rows_that_the_sample_misses_are_reached_or_left_out(table, fit, run, tmp_path, engine):
    x = np.vstack([np.random.default_rng(0).random((20_000, 2)), [[9, 9], [9, 9.5]]])
    source, flags = table(x), ["--max-distance", 1, "--coreset-size", 200, "--engine", engine]
    result = fit(source, *flags)
    assert result.summary["k"] == 2
    assert distances(result, result.labels[["x0", "x1"]].to_numpy()).max() <= 1
    result = fit(source, *flags, "--k", 2, "--max-size", 20_000, "--unserved-cost", 2)
    assert result.summary["unserved_rows"] == 2 and result.summary["skipped_rows"] == 0
    assert result.labels[result.labels.cluster.isna()].x0.tolist() == [9, 9]
    assert "--max-distance" in run(
        "fit", source, *flags, "--k", 1, "--output", tmp_path / "no", status=2
    )


@pytest.mark.parametrize("door", ["memory", "files"])
def test_a_high_move_cost_moves_the_fewest_rows_that_the_limits_allow(door, table, fit):
    rng, n, k = np.random.default_rng(0), 12_000, 8
    x = rng.random((n, 2))
    previous = CapacitatedKMeans(k, effort="low").fit(x).labels_
    new = rng.choice(n, n // 20, replace=False)
    x[new], previous[new] = rng.random((len(new), 2)) * 0.3, -1
    previous[np.flatnonzero(previous == 0)[:300]] = 1
    if door == "memory":
        model = CapacitatedKMeans(k, move_cost=1e4).fit(x, previous=previous)
        labels, summary = model.labels_, model.summary_
    else:
        flags = "--k", k, "--previous", "before", "--move-cost", 1e4, "--coreset-size", 300
        result = fit(
            table(x, before=pd.array(np.where(previous < 0, None, previous), "Int32")), *flags
        )
        labels, summary = result.labels.cluster, result.summary
    fewest = np.maximum(np.bincount(previous[previous >= 0]) - n // k, 0).sum()
    assert ((labels != previous) & (previous >= 0)).sum() == summary["moved_rows"] == fewest
    assert set(np.bincount(labels)) == {n // k}


def test_sites_bring_their_names_and_limits(table, fit, run, tmp_path, engine):
    x, columns = stops(300)
    sites = tmp_path / "sites.csv"
    sites.write_text(
        "name;x0;x1;max_size;required\n=A1;0,1;0,1;40;\nMünster;0,9;0,9;;yes\nC;0,2;0,6;150;no\n"
        "D;0,6;0,2;150;\nE;0,3;0,3;10;\n"
    )
    source = table(x, **columns)
    flags = "--features", "x0,x1", "--k", 3, "--max-size", 60, "--engine", engine
    result = fit(source, "--sites", sites, *flags)
    sizes = result.labels.cluster_name.value_counts()
    assert (
        set(sizes.index) == {"Münster", "C", "D"} and sizes.max() <= 150 and sizes["Münster"] <= 60
    )
    assert result.summary["center_indices"][0] == 1
    run("assign", result.folder, source, "--exact", "--output", tmp_path / "again")
    assert (
        results(tmp_path / "again").labels.cluster_name.value_counts().to_dict() == sizes.to_dict()
    )


def test_all_centres_of_a_file_may_bring_names_and_limits(table, fit, tmp_path):
    centers = pd.DataFrame(
        {"x0": [0, 1], "x1": [0, 1], "name": ["west", "east"], "max_size": [10, None]}
    )
    centers.to_parquet(tmp_path / "centers.parquet")
    result = fit(table(stops(100)[0]), "--centers", tmp_path / "centers.parquet")
    assert result.labels.cluster_name.value_counts().to_dict() == {"east": 90, "west": 10}


def test_travel_costs_come_from_a_long_table(fit, run, tmp_path, engine):
    rng = np.random.default_rng(0)
    minutes, ids = rng.integers(0, 60, (40, 6)), [f"0{j}.10" for j in range(40)]
    pairs = pd.DataFrame(
        {"stop": np.repeat(ids, 6), "depot": list("abcdef") * 40, "t": minutes.ravel()}
    )
    pairs[pairs.t < 55].sample(frac=1, random_state=0).to_csv(tmp_path / "costs.csv", index=False)
    pd.DataFrame({"stop": ids, "kg": 1}).to_csv(tmp_path / "stops.csv", index=False)
    flags = "--costs", tmp_path / "costs.csv", "--k", 3, "--power", 1, "--engine", engine
    result = fit(tmp_path / "stops.csv", *flags, "--demand", "kg", "--max-size", "kg=15")
    matrix = np.where(minutes < 55, minutes, np.inf)
    best = CapacitatedKMedians(3, size_max=15, metric="precomputed").fit(matrix).inertia_
    used = result.labels.merge(pairs, left_on=["stop", "cluster_name"], right_on=["stop", "depot"])
    assert len(used) == 40 and used.t.sum() == best == result.summary["cost"] and used.t.max() < 55
    logged = run(
        "fit",
        tmp_path / "stops.csv",
        *flags,
        "--max-distance",
        3,
        "--output",
        tmp_path / "no",
        status=2,
    )
    too_far = [f"stop '{one}'" for one in result.labels.stop[minutes.min(axis=1) > 3]]
    assert "farther than --max-distance, 3," in logged and any(one in logged for one in too_far)


def test_k_from_a_minimum_is_the_most_that_can_be_filled(table, fit):
    x = stops(103)[0]
    assert np.bincount(CapacitatedKMeans(None, size_min=10).fit(x).labels_).min() >= 10
    assert fit(table(x), "--min-size", 10).summary["k"] == 10
    model = CapacitatedKMeans(None, size_min=10).fit(x[:9], demand=[50, 6, 6, 6, 6, 6, 6, 6, 1])
    assert len(model.cluster_centers_) == 4
    model = CapacitatedKMeans(None, size_min=[[10, 30]]).fit(x, demand=np.tile([1, 2], (103, 1)))
    assert len(model.cluster_centers_) == 6


def test_a_refusal_names_the_rows_or_the_limit_and_what_it_offers_works():
    x, centers = np.array([[0.0], [1], [2], [3], [9]]), [[0], [4]]
    with pytest.raises(InfeasibleError, match=r"X\[4\].*raise max_distance to 5") as caught:
        assign(x, centers, size_max=5, max_distance=2)
    assert caught.value.proven
    demand = pd.DataFrame({"kg": [1] * 5, "m3": [4, 4, 4, 0, 0]})
    with pytest.raises(InfeasibleError, match="works with a maximum of 8 for 'm3'"):
        assign(x, centers, size_max=[[5, 7]], demand=demand)
    assert assign(x, centers, size_max=[[5, 8]], demand=demand).cost > 0
    with pytest.raises(InputError, match="pinned to cluster 2"):
        assign(x, centers, pinned=[2, -1, -1, -1, -1])
    with pytest.raises(InputError, match=r"shape \(1, 2\)"):
        assign(x, centers, size_max=[5, 7], demand=demand)


def test_a_plan_is_stored_and_predicts_the_same(tmp_path):
    x, columns = stops(400)
    demand = np.column_stack([columns["kg"], columns["m3"]])
    model = CapacitatedKMeans(4, tolerance=0.1, max_distance=0.5, unserved_cost=0.2, effort="low")
    model.fit(x, demand=demand, strata=columns["kind"]).save(tmp_path)
    loaded = CapacitatedKMeans.load(tmp_path)
    labels = loaded.predict(x, demand=demand, strata=columns["kind"])
    assert (labels == model.predict(x, demand=demand, strata=columns["kind"])).all()
    assert (labels == model.labels_).mean() > 0.9 and loaded.predict([[9, 9]]).tolist() == [-1]
    distances = cdist(x, model.cluster_centers_)
    assert loaded.transform(x) == pytest.approx(distances)
    by_prices = loaded.predict(x)
    paid = np.where(by_prices < 0, 0.2, distances[np.arange(len(x)), by_prices] ** 2)
    assert loaded.score(x) == pytest.approx(-paid.sum())


def test_a_version_2_model_labels_as_it_did():
    model = CapacitatedKMeans.load(ROOT / "tests/golden/model-v2")
    rows = pd.DataFrame({"x": [0.0, 4.9, 5.1, 10, 30]})
    assert model.predict(rows).tolist() == [1, 1, 0, 0, -1] and model.center_indices_.tolist() == [
        2,
        0,
    ]


@pytest.mark.parametrize("flag", ["--stratify", "--max-distance", "--sites", "--costs", "--pinned"])
def test_the_sketch_refuses_the_options_of_plans_by_name(flag, run, tmp_path):
    assert flag in run("update", tmp_path / "state", "rows.csv", flag, "1", status=2)


def test_the_sketch_refuses_several_demands(run, table, tmp_path):
    x, columns = stops(20)
    source = table(x, **columns)
    logged = run("update", tmp_path / "state", source, "--demand", "kg,m3", "--k", 2, status=2)
    assert "Only `fit` and `evaluate` take several" in logged


@pytest.mark.spark
def test_spark_ml_takes_the_options_and_stores_them(spark, tmp_path):
    from capclust import spark as ml

    x, columns = stops(6000)
    pinned = np.where(np.arange(6000) < 5, 2, -1)
    rows = pd.DataFrame({"x": x[:, 0], "y": x[:, 1], "pin": pinned, **columns}).fillna("?")
    rows.to_parquet(tmp_path / "rows.parquet")
    frame = spark.read.parquet(str(tmp_path / "rows.parquet"))
    model = ml.CapacitatedKMeans(
        k=4,
        featuresCols=["x", "y"],
        demandCols=["kg", "m3"],
        tolerance=[0.03, 0.06],
        strataCol="kind",
        pinnedCol="pin",
        fixedCenters=[[0.0, 0.0]],
        maxDistance=1.2,
        coresetSize=200,
    ).fit(frame)
    model.save(str(tmp_path / "model"))
    for one in (model, ml.CapacitatedKMeansModel.load(str(tmp_path / "model"))):
        labels = one.transform(frame).toPandas()
        assert within(labels, "kg", 0.03, "prediction") and within(labels, "m3", 0.06, "prediction")
        assert (labels[labels.pin == 2].prediction == 2).all() and not one.clusterCenters()[0].any()


@pytest.mark.spark
def test_spark_ml_takes_travel_costs_as_sparse_vectors(spark):
    from pyspark.ml.linalg import Vectors

    from capclust import spark as ml

    costs = [{0: 1, 1: 5}, {0: 0, 2: 9}, {1: 2, 2: 1}, {2: 3}, {1: 50}]
    frame = spark.createDataFrame(
        [(j, Vectors.sparse(3, one)) for j, one in enumerate(costs)], ["id", "features"]
    )
    model = ml.CapacitatedKMedians(k=2, maxSize=3, metric="precomputed", unservedCost=20).fit(frame)
    labels = [row.prediction for row in model.transform(frame).orderBy("id").collect()]
    assert [j if j is None else model.centerIndices[j] for j in labels] == [0, 0, 2, 2, None]
    assert model.summary.cost == 25
