"""Real kills at random moments, on a disk and on S3."""

import os
import random
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from conftest import results
from lakes import DeltaTable, needs_delta, write_deltalake

from capclust import Sketch
from capclust._commands.context import Context
from capclust._commands.states import open_state

# `make test-slow` asks for more. Each case gets a quarter of them.
KILLS = int(os.environ.get("CAPCLUST_TEST_KILLS", "4"))
pytestmark = pytest.mark.scalable
BOX = "--low", 0, "--high", 1000, "--coreset-size", 20, "--k", 2, "--features", "x"

# Runs the command once to load all that it needs and to time it, and then for real.
KILLED = """
import os, signal, sys, threading, time
from capclust.cli import main
share, real, rehearsal, *command = sys.argv[1:]
for turn in range(2):
    started = time.monotonic()
    main([part.replace(real, rehearsal + str(turn)) for part in command])
seconds = float(share) * (time.monotonic() - started)
threading.Timer(seconds, os.kill, (os.getpid(), signal.SIGKILL)).start()
main(command)
os._exit(0)
"""


def kills(root, written, commands):
    """Runs `commands(turn)`, and yields after each, until enough of them were killed."""
    rng, killed, turn = random.Random(written), 0, 0
    while killed < KILLS / 4:
        turn += 1
        given = rng.random(), written, f"{root}/rehearsal-{turn}-", *commands(turn)
        command = [sys.executable, "-c", KILLED, *given, "--engine", "local", "--quiet"]
        status = subprocess.run(list(map(str, command))).returncode
        assert status in (0, -signal.SIGKILL)
        killed += status != 0
        yield turn


@pytest.fixture(params=["disk", pytest.param("s3", marks=pytest.mark.slow)])
def root(request, tmp_path):
    return str(tmp_path) if request.param == "disk" else request.getfixturevalue("s3").uri


def test_fit_leaves_a_whole_result(root, request, table, run, fit, tmp_path):
    source, out = table(np.arange(600.0)[:, None]), f"{root}/zones"
    run("fit", source, "--k", 2, "--output", out, "--engine", "local")
    for _ in kills(
        root, out, lambda j: ("fit", source, "--k", 2 + j % 5, "--output", out, "--overwrite")
    ):
        if root.startswith("s3"):
            summary, _, labels = request.getfixturevalue("s3").result("zones")
        else:
            summary, labels = (
                results(tmp_path / "zones").summary,
                results(tmp_path / "zones").labels,
            )
        assert labels.cluster.value_counts().tolist() == summary["sizes"] and len(labels) == 600
        again = fit(f"{out}/labels", "--init", f"{out}/model", "--engine", "local")
        assert again.summary["k"] == summary["k"] == again.labels.cluster_input.nunique()


def test_add_counts_each_night_once(root, request, table, run, tmp_path):
    """Each night is killed and run again. A rehearsal works on a result of its own."""
    out, on = f"{root}/zones", ("--engine", "local")
    first = table(np.arange(600.0)[:, None], id=np.arange(600))
    run("fit", first, "--id", "id", "--k", 2, "--output", out, *on)

    def command(turn):
        for rehearsal in range(2):
            run(
                "fit",
                first,
                "--id",
                "id",
                "--k",
                2,
                "--output",
                f"{root}/rehearsal-{turn}-{rehearsal}",
                *on,
            )
        ids = np.arange(10) + 590 + 10 * turn
        return "add", out, table(ids[:, None] % 600.0, f"night-{turn}", id=ids)

    def read_labels():
        if root.startswith("s3"):
            return request.getfixturevalue("s3").result("zones")[::2]
        return results(tmp_path / "zones").summary, results(tmp_path / "zones").labels

    for turn in kills(root, out, command):
        summary, labels = read_labels()
        assert labels.cluster.value_counts().tolist() == summary["sizes"]
        run("add", out, tmp_path / f"night-{turn}", *on)
        assert sorted(read_labels()[1].id) == list(range(600 + 10 * turn))


@needs_delta
def test_update_takes_each_change_once(root, run, tmp_path):
    """A folder of files and a Delta table feed the one state in turn."""
    state, delta, files = f"{root}/state", tmp_path / "delta", tmp_path / "files"
    feed = {"delta.enableChangeDataFeed": "true"}
    write_deltalake(delta, pa.table({"x": np.arange(300.0)}), configuration=feed)
    files.mkdir()
    run("update", state, delta, *BOX, "--engine", "local")

    def command(turn):
        if turn % 2:
            DeltaTable(delta).delete(f"x = {turn}")
        else:
            pd.DataFrame({"x": [300.0 + turn]}).to_parquet(files / f"{turn}.parquet")
        return "update", state, delta if turn % 2 else files, *BOX

    last = max(kills(root, state, command))
    command(2 * last + 2)
    for source in (delta, files):
        run("update", state, source, *BOX, "--engine", "local")
    sketch = Sketch([0], [1000], k=2, size=20)
    sketch.insert(
        pd.concat([pa.table(DeltaTable(delta).scan()).to_pandas(), pd.read_parquet(files)])
    )
    assert open_state(Context("local"), state).load().sketch.to_bytes() == sketch.to_bytes()
