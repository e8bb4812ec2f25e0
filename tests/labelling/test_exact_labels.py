"""Exact labels from a coreset far smaller than the data."""

import numpy as np
import pandas as pd
import pytest
from oracles import cost_matrix, cost_of, flow_optimum, lp_optimum
from samples import AWKWARD, awkward, blobs

from capclust import CapacitatedKMeans
from capclust._engine.files import FileEngine
from capclust._labelling import exchange, ties

SMALL = "--coreset-size", 200


def check_optimal(result, low, high, power=2, metric="euclidean"):
    summary, x = result.summary, result.labels.filter(regex=r"^x\d").to_numpy()
    sizes = np.bincount(result.labels.cluster, minlength=summary["k"])
    assert sizes.tolist() == summary["sizes"] and (low <= sizes).all() and (sizes <= high).all()
    cost = cost_of(cost_matrix(x, summary["centers"], power, metric=metric), result.labels.cluster)
    distinct, counts = np.unique(x, axis=0, return_counts=True)
    best = flow_optimum(
        cost_matrix(distinct, summary["centers"], power, metric=metric), low, high, counts
    )
    assert cost == pytest.approx(best, rel=1e-6) and summary["cost"] == pytest.approx(
        cost, rel=1e-6
    )
    assert summary["lower_bound"] <= best * (1 + 1e-7) and summary["assignment_gap"] <= 1e-6


@pytest.mark.parametrize("name", AWKWARD)
def test_labels_are_an_optimal_assignment_on_awkward_rows(name, table, fit):
    result = fit(table(awkward(name, 20_003), files=3), "--k", 7, *SMALL)
    check_optimal(result, 2857, 2858)


@pytest.mark.spark
@pytest.mark.parametrize("name", ["origin", "islands"])
def test_spark_gives_the_labels_of_the_local_engine(name, table, fit, spark):
    x = awkward(name, 20_003)
    source, args = table(x, files=3, id=np.arange(len(x))), ("--k", 7, "--id", "id", *SMALL)
    here, there = fit(source, *args, output="a"), fit(source, *args, "--engine", "spark")
    check_optimal(there, 2857, 2858)
    assert there.labels.sort_values("id").cluster.tolist() == here.labels.cluster.tolist()
    assert there.summary["centers"] == here.summary["centers"]


@pytest.mark.spark
def test_executors_read_mounted_files_as_java_does(tmp_path, fit, through_java, monkeypatch):
    from capclust._engine.spark import files as spark_files
    from capclust._engine.spark import jobs as spark_jobs

    rng = np.random.default_rng(0)
    (source := tmp_path / "input").mkdir()
    for part, rows in enumerate([3000, 0, 1, 700]):
        frame = pd.DataFrame({"x": rng.random(rows, "f4"), "y": rng.integers(0, 9, rows, "u2")})
        frame = frame.assign(w=rng.integers(1, 3, rows)).astype({"y": "UInt16"})
        frame.loc[frame.index[5:8], "y"] = None
        frame = frame if rows != 1 else frame.drop(columns="x")
        frame.to_parquet(source / f"{part}.parquet", index=False, row_group_size=400)

    monkeypatch.setattr(spark_jobs, "_count_cores", lambda _: 3)
    monkeypatch.setattr(spark_files, "LEAST_PART", 1)
    args = "--k", 3, "--features", "x,y", "--weight", "w", "--bad-rows", "skip"
    here = fit(source, *args).summary
    for path in (source, through_java(source)):
        there = fit(path, *args, "--engine", "spark").summary
        assert there["skipped_rows"] == here["skipped_rows"] == 7
        assert there["centers"] == here["centers"] and there["sizes"] == here["sizes"]


@pytest.mark.parametrize(
    ("args", "low", "high", "power", "metric"),
    [
        (["--min-size", 2500, "--power", 1], 2500, np.inf, 1, "euclidean"),
        (
            ["--max-size", "9000,3000,3000,3000,3000", "--power", 3],
            0,
            [9000, *[3000] * 4],
            3,
            "euclidean",
        ),
        (["--tolerance", 0.1, "--metric", "haversine", "--medoids"], 3600, 4400, 2, "haversine"),
        (["--metric", "cosine"], 4000, 4000, 2, "cosine"),
    ],
)
def test_labels_are_optimal_for_other_limits_powers_and_metrics(
    args, low, high, power, metric, table, fit
):
    x = blobs([14_000, 5000, 1000])
    result = fit(table(x), "--k", 5, *args, *SMALL)
    check_optimal(result, np.array(low), np.array(high), power, metric)
    if "--medoids" in args:
        assert set(map(tuple, result.summary["centers"])) <= set(map(tuple, x))


@pytest.mark.parametrize(
    "name", ["integers", pytest.param("origin", marks=pytest.mark.slow), "identical"]
)
def test_results_do_not_depend_on_order_or_partitioning(name, table, fit):
    x, order = awkward(name, 150_000), np.random.default_rng(0).permutation(150_000)
    ids = np.array([f"row {j}" for j in range(len(x))])
    sources = table(x, "a", id=ids), table(x[order], "b", files=7, id=ids[order])
    args = "--k", 7, "--features", "x0,x1", "--standardize", *SMALL
    first, second = (fit(source, *args, "--id", "id") for source in sources)
    assert first.labels.cluster.to_numpy()[order].tolist() == second.labels.cluster.tolist()
    first, second = (fit(source, *args).summary for source in sources)
    assert first["sizes"] == second["sizes"] and first["cost"] == pytest.approx(
        second["cost"], rel=1e-12
    )


def test_distinct_rows_tied_between_identical_centres_are_divided(table, fit):
    x = np.random.default_rng(0).random((200_000, 2))
    centers = table([[0.5, 0.5]] * 3 + [[0, 0]], "centres")
    result = fit(table(x), "--centers", centers, *SMALL)
    assert result.summary["sizes"] == [50_000] * 4 and result.summary["assignment_gap"] < 1e-5
    assert result.summary["bytes_collected"] < x.nbytes


def test_limits_hold_and_the_gap_is_honest_when_the_pass_budget_ends(table, fit, monkeypatch):
    monkeypatch.setattr(exchange, "count_passes", lambda rows: 1)
    x = awkward("islands", 100_000)
    result = fit(table(x), "--centers", table(x[::25_000], "centres"), *SMALL)
    best = flow_optimum(cost_matrix(x, x[::25_000]), 25_000, 25_000)
    assert result.summary["sizes"] == [25_000] * 4
    assert result.summary["cost"] <= best * (1 + result.summary["assignment_gap"] + 1e-9)


def test_quotas_are_met_when_tickets_take_several_passes(table, fit, monkeypatch):
    monkeypatch.setattr(ties, "MOST_BINS", 40)
    result = fit(table(awkward("identical", 50_000)), "--k", 5)
    assert result.summary["sizes"] == [10_000] * 5 and result.summary["scans"] > 3


def test_an_id_that_repeats_on_identical_rows_is_refused(table, run, tmp_path):
    source = table(awkward("identical", 100), id=np.zeros(100))
    assert "share their id" in run(
        "fit", source, "--k", 2, "--id", "id", "--output", tmp_path / "out", status=2
    )


@pytest.mark.parametrize("role", ["--weight", "--demand"])
@pytest.mark.parametrize("name", ["sorted", "origin"])
def test_skewed_fractional_and_zero_amounts_keep_their_limits(role, name, table, fit):
    rng = np.random.default_rng(0)
    x, amount = awkward(name, 6000), rng.lognormal(0, 1.5, 6000).round(1) * (rng.random(6000) > 0.1)
    result = fit(table(x, amount=amount), "--k", 5, role, "amount", "--tolerance", 0.01, *SMALL)
    sizes, mean = np.bincount(result.labels.cluster, amount), amount.sum() / 5
    assert (
        sizes == pytest.approx(result.summary["sizes"])
        and np.abs(sizes / mean - 1).max() <= 0.01 + 1e-9
    )
    costs = cost_matrix(x, result.summary["centers"], 2, amount if role == "--weight" else None)
    bound = lp_optimum(costs, 0.99 * mean, 1.01 * mean, amount)
    assert (
        result.summary["lower_bound"] <= bound * (1 + 1e-7)
        and result.summary["cost"] <= 1.005 * bound
    )


def test_final_cost_is_near_that_of_solving_all_rows_in_memory(table, fit):
    x = blobs([30_000, 20_000, 7000, 3000], d=4, apart=3)
    assert (
        fit(table(x), "--k", 8, "--coreset-size", 2000).summary["cost"]
        <= 1.01 * CapacitatedKMeans(8).fit(x).inertia_
    )


def test_what_reaches_the_driver_does_not_grow_with_the_rows(table, fit):
    few, many = (
        fit(table(blobs([n, n // 2]), f"n{n}"), "--k", 4, *SMALL).summary
        for n in (100_000, 800_000)
    )
    assert many["bytes_collected"] / many["scans"] < 1.25 * few["bytes_collected"] / few["scans"]
    assert many["scans"] <= 6


def test_approximate_labels_follow_the_price_rule_and_say_so(table, fit):
    x = blobs([9000, 1000])
    result = fit(table(x), "--k", 4, "--approximate", *SMALL)
    priced = cost_matrix(x, result.summary["centers"]) + result.summary["prices"]
    assert cost_of(priced, result.labels.cluster) == pytest.approx(priced.min(axis=1).sum())
    assert not result.summary["limits_hold"] and result.summary["assignment_gap"] is None
    # These are the survey, the coreset, the labels and the shapes of so few rows.
    assert result.summary["scans"] == 4


@pytest.mark.parametrize("moment", ["_scan", "write"])
def test_an_input_that_changes_between_passes_publishes_nothing(
    moment, table, run, tmp_path, monkeypatch
):
    x = blobs([3000])
    source, changed = table(x), table(x + np.eye(3000, 2), "changed")
    original = getattr(FileEngine, moment)

    def change_first(engine, *args):
        if engine.scans and changed.joinpath("0000.parquet").exists():
            (changed / "0000.parquet").replace(source / "0000.parquet")
        return original(engine, *args)

    monkeypatch.setattr(FileEngine, moment, change_first)
    assert "changed between" in run(
        "fit", source, "--k", 3, *SMALL, "--output", tmp_path / "out", status=2
    )
    assert sorted(path.name for path in tmp_path.iterdir()) == ["changed", "input"]
