"""A new installation, or one after `capclust warm`, runs without compiling."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from capclust._solve import prebuilt

FLAGS = [
    "--k 20",
    "--k 50 --features a,b --metric haversine --coreset-size 2000",
    "--k 12 --demand load --tolerance 0.02 --power 1",
]
SORT = "import numpy; from capclust._solve.order import sort_spatially as order; "
SORT += "x = numpy.arange(9.0)[::-1, None].repeat(2, 1); print(*order(x.__getitem__, x.shape))"


def python(*args, cache, **more):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache)} | more
    command = [sys.executable, *map(str, args)]
    done = subprocess.run(command, env=environment, cwd=cache, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


@pytest.fixture(scope="module")
def warmed(tmp_path_factory):
    cache = tmp_path_factory.mktemp("cache")
    return cache, Path(
        python("-m", "capclust", "warm", cache=cache).stderr.split(" is in ")[1].strip()
    )


@pytest.mark.parametrize("flags", FLAGS)
def test_usual_runs_compile_nothing(warmed, tmp_path, flags):
    cache, _ = warmed
    rng, path = np.random.default_rng(5), tmp_path / "rows.csv"
    rows = np.column_stack([rng.normal(0, 9, (10_000, 3)), rng.integers(1, 30, 10_000)])
    np.savetxt(path, rows, "%.5f", ",", header="a,b,c,load", comments="")
    command = "-m", "capclust", "fit", path, "--output", tmp_path / "out", *flags.split()
    assert "ompiling" not in python(*command, cache=cache).stderr
    assert not list(cache.rglob("*.nbc"))


@pytest.fixture
def copy(warmed, tmp_path):
    """Another installation, with files of other times and places."""
    package = tmp_path / "site" / "capclust"
    ignored = shutil.ignore_patterns("__pycache__", "compiled")
    shutil.copytree(prebuilt.PACKAGE, package, ignore=ignored, copy_function=shutil.copy)
    shutil.copytree(warmed[1], package / "_solve" / "compiled" / warmed[1].name)
    return package


@pytest.mark.parametrize("change", ["none", "source", "damage"])
def test_kernels_travel_but_are_never_stale(copy, tmp_path, change):
    if change == "source":
        with (copy / "_support" / "arrays.py").open("a") as file:
            file.write("# A kernel might use what has changed here.\n")
    if change == "damage":
        for path in copy.rglob("*.kernel"):
            path.write_bytes(path.read_bytes()[:100])
    places = {"PYTHONPATH": str(copy.parent), "XDG_CACHE_HOME": str(tmp_path)}
    done = python("-c", SORT, cache=tmp_path, **places)
    assert done.stdout.split() == list("876543210")
    assert bool(list(tmp_path.rglob("*.nbc"))) == (change != "none")
    assert ("capclust warm" in done.stderr) == (change == "source")
