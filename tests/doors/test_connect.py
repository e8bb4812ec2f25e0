import os
import subprocess
import sys

import pytest
from conftest import ROOT


@pytest.mark.spark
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
    done = subprocess.run(
        command, env=os.environ | {"CAPCLUST_TEST_REMOTE": "1"}, capture_output=True, text=True
    )
    assert done.returncode == 0 and " passed" in done.stdout, done.stdout[-8000:]
