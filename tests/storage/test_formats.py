"""Stored formats. The files in golden/ were written by a release and must open for ever."""

import gzip
import json
import pickle
import shutil
import warnings

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from conftest import ROOT, results
from lakes import needs_delta
from sklearn.base import clone
from sklearn.exceptions import InconsistentVersionWarning

from capclust import CapacitatedKMeans, Sketch, StorageError
from capclust._sketch.state import State
from capclust._storage.formats import seal
from capclust._storage.model_file import model_from_text, model_to_text

GOLDEN = ROOT / "tests/golden"
# What the golden files were made from: five features, so that the sketch projects them.
X = np.arange(30.0).reshape(6, 5) ** 2 / 8
WEIGHT, IDS = np.array([1, 2, 0.5, 1.5, 1, 2]), list("abcdef")
LABELS = [0, 0, 0, 0, 1, 1]


def test_a_version_1_model_labels_as_it_did():
    model = CapacitatedKMeans.load(GOLDEN / "model-v1")
    assert model.predict(pd.DataFrame(X, columns=model.feature_names_in_)).tolist() == LABELS
    assert (model.size_max, model.standardize, model.power) == ([5, np.inf], True, 2)
    assert model.cluster_centers_[LABELS[0]] == pytest.approx(
        np.average(X[:4], axis=0, weights=WEIGHT[:4])
    )


def test_a_version_1_coreset_holds_features_and_weights():
    table = pq.read_table(GOLDEN / "coreset-v1.parquet")
    assert json.loads(table.schema.metadata[b"capclust"])["version"] == 1
    assert (
        table.to_pandas().sort_values("x0").to_numpy().tolist()
        == np.column_stack([X, WEIGHT]).tolist()
    )


def test_a_version_1_sketch_decodes_and_still_cancels_deletes():
    sketch = Sketch.from_bytes((GOLDEN / "sketch-v1.bin").read_bytes())
    assert (
        sorted(np.column_stack(tuple(sketch.coreset())).tolist())
        == np.column_stack([X, WEIGHT]).tolist()
    )
    sketch.delete(X, IDS, sample_weight=WEIGHT)
    assert sketch.to_bytes() == Sketch([0] * 5, [100] * 5, k=2, size=10).to_bytes()


def test_a_version_1_state_takes_changes_and_remembers_its_batches(table, run, tmp_path):
    state = shutil.copytree(GOLDEN / "state-v1", tmp_path / "state")
    assert "not applied again" in run(
        "update", state, table(X, w=WEIGHT, id=IDS), "--batch-id", "first"
    )
    run("update", state, table(X[:2], "gone", w=WEIGHT[:2], id=IDS[:2], op=[-1, -1]), "--op", "op")
    run("solve", state, "--output", tmp_path / "out")
    summary = results(tmp_path / "out").summary
    assert (summary["rows"], summary["k"], sum(summary["sizes"])) == (4, 2, 5) and summary["moved"]


@pytest.mark.spark
def test_a_version_1_spark_ml_model_loads(spark):
    from capclust.spark import CapacitatedKMeansModel

    model = CapacitatedKMeansModel.load(str(GOLDEN / "spark-model-v1"))
    assert (model.getPredictionCol(), model.getTolerance()) == ("zone", 0.5)
    assert model.getOrDefault("solver") == "auto"
    assert len({model.predict(row) for row in X[[0, -1]]}) == 2


@pytest.mark.spark
def test_a_version_1_spark_ml_pipeline_labels_as_it_did(spark):
    from pyspark.ml import PipelineModel

    frame = spark.createDataFrame([(float(j), float(j * j)) for j in range(6)], ["x", "y"])
    labelled = PipelineModel.load(str(GOLDEN / "spark-pipeline-v1")).transform(frame)
    assert [row.prediction for row in labelled.collect()] == [0, 0, 0, 1, 1, 1]


def test_a_version_2_sketch_and_state_cancel_deletes_and_know_their_files(table, run, tmp_path):
    ids = 12345678901 + np.arange(6)
    sketch = Sketch.from_bytes((GOLDEN / "sketch-v2.bin").read_bytes())
    sketch.delete(X, ids, sample_weight=WEIGHT)
    assert sketch.to_bytes() == Sketch([0] * 5, [100] * 5, k=2, size=10).to_bytes()

    state = shutil.copytree(GOLDEN / "state-v2", tmp_path / "state")
    assert "not applied again" in run("update", state, table(X, w=WEIGHT, id=ids))
    run("update", state, table(X[:2], "gone", w=WEIGHT[:2], id=ids[:2], op=[-1, -1]), "--op", "op")
    run("solve", state, "--output", tmp_path / "out")
    assert sum(results(tmp_path / "out").summary["sizes"]) == 5


@needs_delta
def test_a_version_3_state_follows_its_table_and_a_version_1_commit_is_read(run, fit, tmp_path):
    lake = shutil.copytree(GOLDEN / "lake-v3", tmp_path / "lake")
    assert "0 inserts and 2 deletes" in run("update", lake / "state", lake / "table")
    run("solve", lake / "state", "--output", tmp_path / "solved")
    assert results(tmp_path / "solved").summary["rows"] == 4
    # The commit's files have not been copied to their usual names.
    again = fit(lake / "zones/labels", "--centers", lake / "zones/model")
    assert again.labels.cluster.tolist() == again.labels.cluster_input.tolist()


def test_a_version_3_model_labels_rows_in_another_coordinate_system(run, tmp_path):
    """Its centres are at longitudes 15 and 16, in metres of UTM."""
    (tmp_path / "rows.csv").write_text("geometry\nPOINT (15.9 50)\nPOINT (15.1 50)\n")
    flags = "--crs", "EPSG:4326", "--output", tmp_path / "out"
    run("assign", GOLDEN / "model-v3", tmp_path / "rows.csv", *flags)
    assert results(tmp_path / "out").labels.cluster.tolist() == [1, 0]


def test_a_version_4_model_labels_by_its_lowered_charge():
    """Two centres of two rows each, at 0.5 and 10.5, with a radius of 2 and a charge of 1e15."""
    model = CapacitatedKMeans.load(GOLDEN / "model-v4")
    assert model.predict([[0.0], [2.4], [5.0], [11.0]]).tolist() == [0, 0, -1, 1]
    assert model.unserved_cost == 1e15


def test_a_version_5_model_knows_its_names_and_forbids_moves(run, tmp_path):
    """Centres at 0 and 10 are named 2 and 1, and its column `was` holds those names."""
    pd.DataFrame({"x": [0, 0, 10], "was": [1, None, None]}).to_csv(
        tmp_path / "rows.csv", index=False
    )
    run("assign", GOLDEN / "model-v5", tmp_path / "rows.csv", "--output", tmp_path / "out")
    assert pd.read_parquet(tmp_path / "out/labels").cluster_name.tolist() == ["1", "2", "1"]
    assert CapacitatedKMeans.load(GOLDEN / "model-v5").move_cost == np.inf


def test_a_version_6_model_knows_its_groups_and_levels(run, tmp_path):
    """Group 7 has centres at 0, 1, 10 and 11, in two pairs. The null group has one, at 5."""
    rows = pd.DataFrame({"x": [0, 1, 10, 11, 0], "depot": pd.array([7] * 4 + [None], "Int64")})
    rows.to_csv(tmp_path / "rows.csv", index=False)
    run("assign", GOLDEN / "model-v6", tmp_path / "rows.csv", "--output", tmp_path / "out")
    labels, model = (
        pd.read_parquet(tmp_path / "out/labels"),
        CapacitatedKMeans.load(GOLDEN / "model-v6"),
    )
    assert model.cluster_centers_[labels.cluster].ravel().tolist() == [0, 1, 10, 11, 5]
    assert labels.level_1.tolist() == (labels.cluster // 2).tolist()
    assert labels.level_1[0] == labels.level_1[1] and model.levels == (2, 4)


def test_a_version_7_model_knows_its_shares_its_radius_and_its_linked_rows(run, tmp_path):
    """Centres at 0 and 10 have the shares 3 and 1. Rows of one `chain` stay together."""
    model = CapacitatedKMeans.load(GOLDEN / "model-v7")
    assert (model.shares, model.power) == ([3, 1], np.inf)
    assert model.predict([[-50.0], [1.0], [10.0], [90.0]]).tolist() == [0, 0, 1, 1]
    rows = pd.DataFrame({"x": [0, 1, 9, 8], "chain": [None, "a", "a", None]})
    rows.to_csv(tmp_path / "rows.csv", index=False)
    run(
        "assign",
        GOLDEN / "model-v7",
        tmp_path / "rows.csv",
        "--exact",
        "--output",
        tmp_path / "out",
    )
    assert pd.read_parquet(tmp_path / "out/labels").cluster.tolist() == [0, 0, 0, 1]


READERS = {
    "model-v1/model.json": lambda data: model_to_text(model_from_text(data, "the file")),
    "sketch-v1.bin": lambda data: Sketch.from_bytes(data).to_bytes(),
    "state-v1/state-0000000001.bin": lambda data: State.from_bytes(data, "the file").to_bytes(),
    "state-v2/state-0000000001.bin": lambda data: State.from_bytes(data, "the file").to_bytes(),
}


@pytest.mark.parametrize("name", READERS)
def test_a_damaged_file_is_refused_or_reads_the_same(name):
    intact, read, rng = (GOLDEN / name).read_bytes(), READERS[name], np.random.default_rng(0)
    refused = 0
    for turn in range(600):
        at = rng.integers(len(intact) if turn % 2 else min(400, len(intact)))
        junk = rng.choice(
            np.frombuffer(b'0123456789-.e"[]{},:\0\xff', np.uint8), rng.integers(1, 4)
        ).tobytes()
        damaged = [
            intact[:at],
            intact[:at] + junk + intact[at:],
            intact[:at] + junk + intact[at + len(junk) :],
        ][turn % 3]
        try:
            assert read(damaged) == read(intact)
        except StorageError:
            refused += 1
    assert refused > 570


def test_a_newer_or_truncated_file_is_refused_by_name(run, tmp_path):
    model = shutil.copytree(GOLDEN / "model-v1", tmp_path / "model") / "model.json"
    model.write_text(model.read_text().replace('"version": 1', '"version": 99'))
    logged = run("assign", model.parent, "rows.csv", "--output", tmp_path / "out", status=2)
    assert str(model) in logged and "Upgrade capclust" in logged

    state = shutil.copytree(GOLDEN / "state-v1", tmp_path / "state") / "state-0000000001.bin"
    for content, message in (
        (state.read_bytes()[:-1], "cut short"),
        (seal("state", 4, {}, b""), "Upgrade capclust"),
    ):
        state.write_bytes(content)
        logged = run("solve", state.parent, "--output", tmp_path / "out", status=2)
        assert str(state) in logged and message in logged


needs_numpy_2 = pytest.mark.skipif(
    np.__version__.startswith("1."), reason="NumPy 1 cannot read what NumPy 2 has pickled"
)


@needs_numpy_2
@pytest.mark.parametrize("release", ["65a61df", "de9d49d"])
def test_estimators_that_a_release_pickled_predict_as_they_did(release, tmp_path):
    folder = GOLDEN / f"pickles-{release}"
    for name, case in json.loads((folder / "expected.json").read_text()).items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InconsistentVersionWarning)
            model = pickle.loads((folder / f"{name}.pickle").read_bytes())
        arguments = {key: np.array(values) for key, values in case["arguments"].items()}
        assert model.predict(**arguments).tolist() == case["labels"], name
        assert pickle.loads(pickle.dumps(model)).predict(**arguments).tolist() == case["labels"]
        assert "size limits hold" in model._repr_html_() and clone(model).get_params()
        if name != "constrained":  # its `predict` keeps the limits, unlike a stored model's
            model.save(tmp_path / name)
            loaded = CapacitatedKMeans.load(tmp_path / name)
            assert loaded.predict(**arguments).tolist() == case["labels"], name


@needs_numpy_2
def test_results_and_sketches_that_a_release_pickled_open():
    folder = GOLDEN / "pickles-de9d49d"
    assigned, coreset, decoded = pickle.loads((folder / "results.pickle").read_bytes())
    assert np.bincount(assigned.labels).tolist() == [20, 20]
    assert coreset.weights.sum() == pytest.approx(40)
    sketch = pickle.loads(gzip.decompress((folder / "sketch.pickle.gz").read_bytes()))
    assert np.array_equal(sketch.coreset().points, decoded.points)
    sketch.delete(decoded.points)
    assert sketch.to_bytes() == Sketch([0, 0], [1, 1], size=20).to_bytes()
