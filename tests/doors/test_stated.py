"""Every column, flag and setting that a user states is used, or else named."""

import pickle

import joblib
import numpy as np
import pandas as pd
import polars as pl
import pytest
from conftest import results

from capclust import CapacitatedKMeans, CapclustError, InfeasibleError

X = np.random.default_rng(0).random((60, 2))
XY = "--features", "x0,x1"
DEPOTS = pd.DataFrame({"name": ["a", "b"], "x0": [0.25, 0.75], "x1": [0.5, 0.5]})


@pytest.fixture
def depots(tmp_path):
    def write(**columns):
        DEPOTS.assign(**columns).to_csv(tmp_path / "depots.csv", index=False)
        return tmp_path / "depots.csv"

    return write


@pytest.mark.parametrize("flag", [["--centers"], ["--k", 2, "--sites"]])
@pytest.mark.parametrize("header", ["Max Size", "max-size", "maxSize", "capacity", "MAX_SIZE"])
def test_a_limit_is_read_however_its_header_is_spelled(header, flag, depots, table, fit):
    found = fit(table(X), *flag, depots(**{header: [10, 50]}))
    assert found.labels.cluster_name.value_counts().to_dict() == {"a": 10, "b": 50}
    assert "warning" not in found.log


def test_an_unused_column_of_numbers_is_named_in_the_log_and_the_notes(depots, table, fit):
    found = fit(table(X), "--centers", depots(seats=[10, 50]))
    assert "'seats' is not used" in found.log and "'seats'" in found.summary["notes"][0]


def test_our_own_table_of_clusters_goes_back_in_without_a_warning(table, fit):
    source = table(X)
    clusters = fit(source, "--k", 3).folder / "clusters.csv"
    assert "warning" not in fit(source, "--centers", clusters, output="again").log


def test_a_limit_on_no_demand_is_an_error_that_lists_the_demands(depots, table, run, tmp_path):
    source, sites = table(X, kg=np.ones(60), m3=np.ones(60)), depots(max_size_vol=[9, 99])
    flags = *XY, "--demand", "kg,m3", "--k", 2, "--sites", sites, "--output", tmp_path / "out"
    logged = run("fit", source, *flags, status=2)
    assert "'max_size_vol'" in logged and "kg, m3" in logged


def test_a_flag_limits_the_fixed_centres_beside_sites_with_limits(depots, table, fit, tmp_path):
    pd.DataFrame({"x0": [0.5], "x1": [0.5]}).to_csv(tmp_path / "fixed.csv", index=False)
    places = "--sites", depots(max_size=[30, 30]), "--fixed-centers", tmp_path / "fixed.csv"
    assert (fit(table(X), "--k", 3, *places, "--max-size", 5).labels.cluster == 0).sum() == 5


def test_a_flag_that_a_table_overrides_is_named(depots, table, fit):
    found = fit(table(X), "--centers", depots(max_size=[30, 30]), "--max-size", 40)
    assert "--max-size is not used" in found.log


def test_unused_parts_of_costs_and_neighbours_are_named(table, fit, tmp_path):
    pairs = {"id": [0, 1, 1, 7], "site": ["a", "a", "b", "b"], "cost": 1.0, "toll": 2.0}
    pd.DataFrame(pairs).to_csv(tmp_path / "costs.csv", index=False)
    pd.DataFrame({"a": [0], "b": [1], "metres": [5]}).to_csv(tmp_path / "next.csv", index=False)
    flags = "--costs", tmp_path / "costs.csv", "--adjacency", tmp_path / "next.csv", "--id", "id"
    logged = fit(table(X[:2], id=[0, 1]), *flags, "--k", 2, "--coreset-size", 50).log
    for part in ("'toll' is not used", "'metres' is not used", "such as '7'", "--coreset-size is"):
        assert part in logged


def test_flags_and_keys_that_apply_to_nothing_are_named(table, fit, run, tmp_path):
    source, config = table(X), tmp_path / "job.toml"
    config.write_text("k = 2\ntolerance = 0.1\n")
    found = fit(source, "--config", config, "--max-size", 40, "--delimiter", ";")
    assert "--delimiter was not used" in found.log and "tolerance is not used" in found.log
    logged = run("assign", found.folder, source, "--config", config, "--output", tmp_path / "new")
    assert "does not use these keys" in logged and "k, tolerance" in logged


def test_previous_clusters_without_a_cost_or_beyond_k_get_a_warning_each(table, fit, engine):
    source = table(X, before=np.arange(60) % 4)
    flags = *XY, "--previous", "before", "--engine", engine
    first, second = fit(source, *flags, "--k", 3).summary["notes"]
    assert "no --move-cost" in first and "15 of the values in --previous" in second
    assert not fit(source, *flags, "--k", 4, "--move-cost", 0).summary["notes"]
    notes = CapacitatedKMeans(3).fit(X, previous=np.arange(60) % 4).summary_["notes"]
    assert "no move_cost" in notes[0] and "15 of the values in previous" in notes[1]


def test_init_names_each_setting_of_its_model_that_the_run_lacks(table, fit):
    source = table(X + 1, kg=np.arange(60) % 3)
    flags = *XY, "--k", 3, "--metric", "cosine", "--demand", "kg", "--max-size", 25
    model = fit(source, *flags, output="first").folder
    found = fit(source, "--init", model)
    assert found.summary["metric"] == "euclidean" and found.summary["sizes"] == [20] * 3
    for part in ("--metric was cosine", "--demand was kg", "--max-size was 25"):
        assert part in found.log and part in found.summary["notes"][0]
    assert not fit(source, "--init", model, *flags).summary["notes"]


@pytest.mark.parametrize("more", [[], ["--max-distance", 9]])
def test_limits_that_are_scaled_to_other_rows_are_said(more, table, fit, run, tmp_path):
    rng = np.random.default_rng(0)
    model = fit(table(rng.random((1000, 2))), "--k", 4, "--max-size", 320, *more).folder
    source = table(rng.random((1500, 2)) ** 3, "other")
    logged = run("assign", model, source, "--exact", "--output", tmp_path / "new")
    summary = results(tmp_path / "new").summary
    assert max(summary["sizes"]) == 480
    for text in (logged, summary["notes"][0]):
        assert "scaled by 1.5" in text and "maximum of 320 became 480" in text


def test_a_tolerance_that_rounding_widens_is_said():
    model = CapacitatedKMeans(7, tolerance=0.01).fit(X)
    assert "widened by rounding" in model.summary_["notes"][0]


@pytest.mark.parametrize("more", [{}, {"max_distance": 999}, {"medoids": True}])
def test_a_pickle_holds_no_row_but_the_medoids(more):
    x = np.vstack([np.random.default_rng(0).random((200, 2)), [[123.4567891, 76.54321]]])
    model = CapacitatedKMeans(3, **more).fit(x)
    content = pickle.dumps(model)
    kept = [row for row in x if row[:1].tobytes() in content]
    assert len(kept) == 3 * ("medoids" in more) and b"123.456" not in content
    copy = pickle.loads(content)
    assert np.array_equal(copy.predict(x), model.predict(x))
    assert len(copy.plot(X=x).collections[0].get_offsets()) == len(x)


def test_a_refusal_crosses_a_pool_of_processes():
    fits = (joblib.delayed(CapacitatedKMeans(2, max_distance=0.01).fit)(X) for _ in range(2))
    with pytest.raises(InfeasibleError, match="max_distance"):
        joblib.Parallel(2)(fits)


def all_kinds(kind):
    return [kind, *(one for sub in kind.__subclasses__() for one in all_kinds(sub))]


def test_every_error_survives_pickling():
    import capclust._backends.connected  # noqa: F401 (it brings in the errors of all backends)

    kinds = all_kinds(CapclustError)
    assert len(kinds) > 8
    for kind in kinds:
        error = kind.__new__(kind)
        error.args, error.proven = ("what went wrong",), False
        copy = pickle.loads(pickle.dumps(error))
        assert type(copy) is kind and str(copy) == "what went wrong" and copy.proven is False


@pytest.mark.parametrize("library", [pd, pl])
def test_a_frame_may_hold_one_column_of_vectors(library):
    frame, model = library.DataFrame({"v": X.tolist()}), CapacitatedKMeans(3, random_state=0)
    labels = model.fit(frame).predict(frame)
    assert np.array_equal(labels, model.fit(X).predict(X))


@pytest.mark.parametrize("rows", [200, 20_000])
def test_a_row_out_of_reach_is_named_by_its_id_and_its_line(rows, depots, run, tmp_path, engine):
    frame = pd.DataFrame(np.random.default_rng(0).random((rows, 2)), columns=["x0", "x1"])
    frame.loc[138] = 9
    frame.assign(shop=[f"s{at}" for at in range(rows)]).to_csv(tmp_path / "a.csv", index=False)
    flags = "--centers", depots(), "--id", "shop", "--max-distance", 1, "--coreset-size", 100
    flags += "--engine", engine, "--output", tmp_path / "out"
    logged = run("fit", tmp_path / "a.csv", *flags, status=2)
    assert "shop 's138'" in logged and "line 140 of a.csv" in logged
    assert "--max-distance" in logged and "max_distance" not in logged


def test_a_blank_coordinate_is_named_by_its_file_and_its_line(depots, table, run, tmp_path):
    flags = "--k", 2, "--sites", depots(x1=[0.5, None]), "--output", tmp_path / "out"
    logged = run("fit", table(X), *flags, status=2)
    assert "--sites" in logged and "line 3 of depots.csv" in logged and "'x1'" in logged


@pytest.mark.spark
def test_a_spark_model_names_what_it_scales_and_what_it_cannot_change(spark, caplog):
    from capclust import spark as ml

    frame = spark.createDataFrame(pd.DataFrame(X, columns=["x", "y"]))
    model = ml.CapacitatedKMeans(k=3, maxSize=25, featuresCols=["x", "y"]).fit(frame)
    assert "not used" not in caplog.text
    model.setParams(k=5).transform(frame.union(frame)).count()
    assert "k=5 is not used" in caplog.text and "25 became 50" in caplog.text
    with pytest.raises(InfeasibleError, match="maxDistance"):
        ml.CapacitatedKMeans(k=3, maxDistance=0.01, featuresCols=["x", "y"]).fit(frame)
