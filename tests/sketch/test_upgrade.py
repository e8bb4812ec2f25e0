"""A state of format 1 goes on without counting a row twice.

golden/stream-v1 lay in /srv/job. It took in monday/ by `update`, and then streamed in/.
"""

import json
import os
import shutil

import pandas as pd
import pytest
from conftest import ROOT
from storage.test_formats import IDS, WEIGHT, X

from capclust._sketch.state import StateFolder
from capclust._storage.formats import seal, unseal
from capclust._storage.store import LocalStore

FILES = {
    "monday/a": ([50, 51], 1_700_000_000),
    "monday/b": ([52], 1_700_000_001),
    "in/a": ([0, 1], 1_700_000_100),
    "in/b c": ([2, 3], 1_700_000_101),
}
OLD = [0, 1, 2, 3, 50, 51, 52]


def put(path, x):
    path.parent.mkdir(exist_ok=True)
    pd.DataFrame({"x": x}, dtype=float).to_parquet(path)


@pytest.fixture(params=["times kept", "times lost"])
def job(request, tmp_path):
    for name, (x, second) in FILES.items():
        put(tmp_path / f"{name}.parquet", x)
        if request.param == "times kept":
            os.utime(tmp_path / f"{name}.parquet", (second, second))
    shutil.copytree(ROOT / "tests/golden/stream-v1", tmp_path / "state", copy_function=shutil.copy)
    return tmp_path


def held(job):
    points, weights = StateFolder(LocalStore(), str(job / "state")).load().sketch.coreset()
    return sorted(points.ravel().repeat(weights.astype(int)).tolist())


def stream(job, folder="in"):
    more = "--output", job / "out", "--available-now", "--max-files", 1, "--engine", "local"
    return "stream", job / "state", job / folder, *more


def test_a_stream_resumes_from_its_old_checkpoint(job, run):
    put(job / "in/c.parquet", [4])
    run(*stream(job))
    shutil.rmtree(job / "state/_checkpoint")
    run("update", job / "state", job / "in")
    assert held(job) == sorted([*OLD, 4])


def test_a_checkpoint_that_is_ahead_of_the_state_hides_no_file(job, run):
    put(job / "in/c.parquet", [4])
    entry = '{"path":"file:///srv/job/in/c.parquet","timestamp":1700000102000,"batchId":2}'
    (job / "state/_checkpoint/sources/0/2").write_text(f"v1\n{entry}")
    run("update", job / "state", job / "in")
    assert held(job) == sorted([*OLD, 4])


def test_without_its_checkpoint_the_folder_is_refused(job, run):
    checkpoint = shutil.move(job / "state/_checkpoint", job / "elsewhere")
    for command in (stream(job), ("update", job / "state", job / "in")):
        assert "might count twice" in run(*command, status=2)
    run(*stream(job), "--checkpoint", checkpoint)
    assert held(job) == OLD


@pytest.mark.parametrize("door", ["update", "stream"])
def test_a_folder_that_update_took_gives_only_its_new_file(door, job, run):
    put(job / "monday/c.parquet", [53])
    run(*(stream(job, "monday") if door == "stream" else ("update", job / "state", job / "monday")))
    assert held(job) == [*OLD, 53]


def test_such_a_folder_is_known_beside_a_file_with_operations(job, run):
    pd.DataFrame({"x": [52.0], "op": [-1]}).to_parquet(job / "monday/c.parquet")
    run(*stream(job, "monday"), "--op", "op")
    assert held(job) == OLD[:-1]


def test_part_of_such_a_folder_is_refused(job, run):
    (job / "monday/a.parquet").unlink()
    assert "might count twice" in run("update", job / "state", job / "monday", status=2)
    assert held(job) == OLD


def test_a_streamed_file_that_was_written_since_is_refused(job, run):
    state = shutil.copytree(ROOT / "tests/golden/stream-v1", job / "old")
    for name in ("0", "1"):  # as if the old stream had watched this very folder
        log = state / "_checkpoint/sources/0" / name
        log.write_text(log.read_text().replace("/srv/job", str(job)))
    file = next(state.glob("state-*.bin"))
    header, payload = unseal(file.read_bytes(), "state", "state", 1)
    header = json.loads(json.dumps(header).replace("/srv/job", str(job)))
    file.write_bytes(seal("state", 1, header, bytes(payload)))
    put(job / "in/a.parquet", [0, 1, 9])
    assert "has been written since" in run("update", state, job / "in", status=2)


def test_rows_of_a_named_batch_are_refused_when_they_come_again_with_others(table, run, tmp_path):
    state = shutil.copytree(ROOT / "tests/golden/state-v1", tmp_path / "state")
    grown = table([*X, X[0] + 1], w=[*WEIGHT, 1], id=[*IDS, IDS[0]])
    assert "might count twice" in run("update", state, grown, status=2)
