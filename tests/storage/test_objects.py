"""The commands on S3, which a server of our own plays."""

import io
import json
import random
import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import numpy as np
import pandas as pd
import pytest
from conftest import results
from s3_server import LATE_ERROR, LOST_REPLY

from capclust import CapacitatedKMeans, Sketch, StorageError
from capclust._sketch.state import StateFolder
from capclust._storage import publish
from capclust._storage.objects import ObjectStore
from capclust.cli import main

LOCAL = "--engine", "local"
BOX = "--low", 0, "--high", 1000, "--coreset-size", 20, "--k", 2, "--features", "x", *LOCAL


def rows(x):
    return pd.DataFrame({"x": np.array(x, float)})


def holds(state, x):
    sketch = Sketch([0], [1000], k=2, size=20)
    sketch.insert(rows(x))
    return StateFolder(ObjectStore(state), state).load().sketch.to_bytes() == sketch.to_bytes()


@pytest.fixture
def fit_on_s3(s3, run):
    s3.put("in/day=1/a b%20é.parquet", rows(range(30)))
    s3.put("in/day=2/b.parquet", rows(range(30, 60)))
    s3.put("in/day=2/", b"")  # as a console marks a folder

    def command(k, *more, status=0):
        given = "fit", f"{s3.uri}/in", "--features", "x", "--k", k, "--output", f"{s3.uri}/out"
        return run(*given, *LOCAL, *more, status=status)

    return command


def assert_whole(s3, *ks):
    summary, model, labels = s3.result("out")
    k = summary["k"]
    assert k in ks and model["centers"] == summary["centers"]
    assert sorted(labels.x) == list(range(60)) and set(labels.cluster.value_counts()) == {60 // k}
    return k


def test_every_command_runs_in_process(s3, fit_on_s3, run, tmp_path):
    fit_on_s3(2)
    assert "earlier result" in fit_on_s3(3, status=2)
    fit_on_s3(3, "--overwrite")
    assert_whole(s3, 3)
    assert json.loads(s3.read("out/summary.json"))["k"] == 3
    parts = [key for key in s3.sizes() if key.startswith((".", "out/labels/part"))]
    assert len(parts) == 1 and {"out/_SUCCESS", "out/model/model.json"} <= s3.sizes().keys()
    assert set(s3.result("out")[2].day) == {1, 2}

    csv, model = s3.put("new.csv", b"x\n1\n59\n"), f"{s3.uri}/out/model"
    run("assign", model, csv, "--format", "csv", "--output", f"{s3.uri}/new", *LOCAL)
    assert pd.read_csv(io.BytesIO(s3.read("new/labels/labels.csv"))).cluster.nunique() == 2
    for more in ((), ("--overwrite",)):
        run("coreset", f"{s3.uri}/in/*/*.parquet", "--output", f"{s3.uri}/c.parquet", *LOCAL, *more)
    run("update", f"{s3.uri}/state", f"{s3.uri}/in/day=1", *BOX)
    stream = "--output", f"{s3.uri}/now", "--available-now"
    run("stream", f"{s3.uri}/state", f"{s3.uri}/in", *BOX, *stream)
    run("solve", f"{s3.uri}/state", "--output", tmp_path / "out", *LOCAL)
    assert results(tmp_path / "out").summary["rows"] == s3.result("now")[0]["rows"] == 60


def test_only_the_columns_that_are_needed_are_fetched(s3, run):
    wide = rows(range(20_000)).assign(
        **{f"c{j}": np.random.default_rng(j).random(20_000) for j in range(30)}
    )
    run("update", f"{s3.uri}/state", s3.put("wide.parquet", wide), *BOX)
    assert sum(size for path, size in s3.sent if "wide" in path) < s3.sizes()["wide.parquet"] / 10


@pytest.mark.slow
def test_a_run_that_stops_at_any_write_leaves_a_whole_result(s3, fit_on_s3, run, fit, tmp_path):
    fit_on_s3(2)
    for step in count():
        before, writes = assert_whole(s3, 2, 3), count()
        s3.fault = lambda request, step=step, writes=writes: (
            403 if request.method not in ("GET", "HEAD") and next(writes) >= step else None
        )
        given = f"{s3.uri}/in", "--features", "x", "--k", 5 - before, "--overwrite", *LOCAL
        status = main(list(map(str, ["fit", *given, "--output", f"{s3.uri}/out"])))
        s3.fault = lambda request: None
        k = assert_whole(s3, 2, 3)
        again = fit(f"{s3.uri}/out/labels", "--init", f"{s3.uri}/out/model", *LOCAL)
        assert again.summary["k"] == k == again.labels.cluster_input.nunique()
        assert len(again.labels) == 60
        if "out/_SUCCESS" in s3.sizes():
            assert json.loads(s3.read("out/summary.json"))["k"] == k
        if status == 0:
            break
    assert step > 10 and len(s3.sizes("out/labels/part")) == 1


def test_a_first_run_that_stops_leaves_nothing_to_read_and_needs_no_overwrite(s3, fit_on_s3, run):
    s3.fault = lambda r: (
        403 if r.method == "PUT" and r.path.count("/") == 4 and "_commits" in r.path else None
    )
    fit_on_s3(2, status=1)
    s3.fault = lambda request: None
    assert s3.sizes("out/labels/part")
    assert "is empty" in run("update", f"{s3.uri}/state", f"{s3.uri}/out/labels", *BOX, status=2)
    fit_on_s3(3)
    assert_whole(s3, 3)


def test_work_folders_are_cleared_only_when_old(s3, fit_on_s3, monkeypatch):
    s3.put(".out.capclust-0123456789ab/claimed", b"")
    fit_on_s3(2)
    assert s3.sizes(".out")
    monkeypatch.setattr(publish, "ABANDONED_SECONDS", -5)
    fit_on_s3(2, "--overwrite")
    assert not s3.sizes(".out")


@pytest.mark.slow
def test_errors_and_throttling_are_retried(s3, fit_on_s3, run):
    rng = random.Random(0)
    s3.fault = lambda request: rng.choice([500, 503, LATE_ERROR]) if rng.random() < 0.15 else None
    for k in (2, 3):
        fit_on_s3(k, "--overwrite")
        run("update", f"{s3.uri}/state", f"{s3.uri}/in/day={k - 1}", *BOX)
    s3.fault = lambda request: None
    assert assert_whole(s3, 3) and holds(f"{s3.uri}/state", range(60))


@pytest.mark.parametrize("fault", [LATE_ERROR, LOST_REPLY])
def test_a_lost_reply_to_a_commit_counts_nothing_twice(fault, s3, fit_on_s3, run):
    hit = set()

    def once(request):
        if "If-None-Match" in request.headers and request.path not in hit:
            hit.add(request.path)
            return fault

    s3.fault = once
    for day in (1, 2):
        assert "30 inserts" in run("update", f"{s3.uri}/state", f"{s3.uri}/in/day={day}", *BOX)
    fit_on_s3(2)
    assert len(hit) == 3 and holds(f"{s3.uri}/state", range(60)) and assert_whole(s3, 2)


def at_once(commands):
    with ThreadPoolExecutor(len(commands)) as pool:
        return list(pool.map(lambda command: main(list(map(str, command))), commands))


def test_writers_at_once_each_add_their_rows_once(s3):
    files = [s3.put(f"in/{j}.parquet", rows(range(10 * j, 10 * j + 10))) for j in range(4)]
    assert not any(at_once([("update", f"{s3.uri}/state", file, *BOX) for file in files * 2]))
    assert holds(f"{s3.uri}/state", range(40))


def test_fits_at_once_leave_one_whole_result(s3, fit_on_s3):
    fit_on_s3(2)
    given = f"{s3.uri}/in", "--features", "x", "--output", f"{s3.uri}/out", "--overwrite", *LOCAL
    for _ in range(3):
        assert not any(at_once([("fit", *given, "--k", k) for k in (3, 4, 5)]))
        assert json.loads(s3.read("out/summary.json"))["k"] == assert_whole(s3, 3, 4, 5)
        assert len(s3.sizes("out/labels/part")) == 1


def test_mistakes_name_their_fix(s3, fit_on_s3, run, monkeypatch, tmp_path):
    s3.put("out/mine.txt", b"mine")
    assert "did not write it" in fit_on_s3(2, "--overwrite", status=2)
    given = "--k", 2, *LOCAL, "--output"
    assert "does not exist" in run("fit", f"{s3.uri}/none", *given, tmp_path / "out", status=2)
    assert "no bucket" in run("fit", f"{s3.uri}-not/in", *given, tmp_path / "out", status=2)
    assert "whole bucket" in run("fit", f"{s3.uri}/in", *given, s3.uri, status=2)
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "credentials"))
    assert "no credentials" in fit_on_s3(2, status=2)
    monkeypatch.setitem(sys.modules, "obstore.store", None)
    assert "pip install obstore" in fit_on_s3(2, status=2)


def test_a_profile_gives_the_keys(s3, fit_on_s3, monkeypatch, tmp_path):
    (tmp_path / "keys").write_text("[job]\naws_access_key_id=other\naws_secret_access_key=dummy\n")
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "keys"))
    monkeypatch.setenv("AWS_PROFILE", "job")
    s3.fault = lambda request: None if "other" in request.headers["Authorization"] else 403
    assert "60 rows" in fit_on_s3(2)


@pytest.mark.spark
def test_the_same_commits_go_through_hadoop(through_java, table, run, fit, monkeypatch, tmp_path):
    monkeypatch.setattr("capclust._storage.hadoop.OBJECT_SCHEMES", {"viewfs"})
    source, out = through_java(table(rows(range(60)))), through_java(tmp_path / "committed")
    for k in (2, 3):
        run("fit", source, "--k", k, "--output", out, "--overwrite")
    run("update", through_java(tmp_path / "state"), f"{out}/labels", "--k", 2)
    assert list(tmp_path.glob("committed/_commits/0000000002-*.json"))
    assert results(tmp_path / "committed").labels.cluster.value_counts().tolist() == [20] * 3


def test_an_estimator_saves_to_the_store_and_never_to_a_folder_of_that_name(
    s3, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    model = CapacitatedKMeans(2).fit(rows(range(10)))
    for _ in range(2):
        model.save(f"{s3.uri}/model")
    assert list(s3.sizes()) == ["model/model.json"]
    assert (
        CapacitatedKMeans.load(f"{s3.uri}/model").cluster_centers_ == model.cluster_centers_
    ).all()
    with pytest.raises(StorageError, match="Only Spark"):
        model.save("hdfs:///model")
    assert not list(tmp_path.glob("*:"))
