import os
import subprocess
import sys
from functools import partial

import pytest
from conftest import ROOT

# The suite takes about a third of so many seconds.
PATIENCE = 420


@pytest.mark.spark
@pytest.mark.slow
def test_spark_ml_and_the_commands_pass_on_spark_connect(java, tmp_path):
    """A process can hold only one kind of session, so the suite runs again in another."""
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "--basetemp",
        tmp_path / "run",
        ROOT / "tests/doors/test_spark_ml.py",
        ROOT / "tests/engine/test_frames.py",
        ROOT / "tests/engine/test_sessions.py",
    ]
    environment = os.environ | {"CAPCLUST_TEST_REMOTE": "1", "CAPCLUST_TEST_PLANS": "5"}
    run = partial(subprocess.run, command, env=environment, capture_output=True, text=True)
    try:
        done = run(timeout=PATIENCE)
    except subprocess.TimeoutExpired:
        # PySpark's client can deadlock in gRPC, if it collects a checkpoint while a thread starts.
        done = run(timeout=2 * PATIENCE)
    assert done.returncode == 0 and " passed" in done.stdout, done.stdout[-8000:]
