"""This checkout against another, on a spread of generated problems: labels, cost and time.

Run it after a change that should alter no result. Each problem takes a different path through the
code. Only public names are used, so the other checkout may be of any release.
"""

import hashlib
import json
import logging
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from scipy import sparse

Result = tuple[np.ndarray, float]  # labels and cost
Problem = Callable[[], Result]


class Run(NamedTuple):
    seconds: float
    cost: float
    digest: str


def blobs(n: int, d: int, apart: float = 4) -> np.ndarray:
    rng, shares = np.random.default_rng(0), 1 / np.arange(1, 21)
    means = rng.normal(0, apart, (20, d))
    return means[rng.choice(20, n, p=shares / shares.sum())] + rng.standard_normal((n, d))


def loads(n: int) -> np.ndarray:
    return np.ceil(np.random.default_rng(1).lognormal(2, 0.8, n))


def in_memory(x: Any, k: int | None, fit: dict[str, Any] | None = None, **options: Any) -> Problem:
    def solve() -> Result:
        from capclust import CapacitatedKMeans

        model = CapacitatedKMeans(k, **options).fit(x, **fit or {})
        return model.labels_, model.inertia_

    return solve


def from_files(x: np.ndarray, flags: str, through_sketch: bool = False) -> Problem:
    def solve() -> Result:
        from capclust.cli import main

        columns = {f"x{j}": column for j, column in enumerate(x.T)}
        features = f"--features {','.join(columns)}"
        with tempfile.TemporaryDirectory() as folder:
            pq.write_table(pa.table(columns | {"load": loads(len(x))}), f"{folder}/in.parquet")
            commands = [f"fit {folder}/in.parquet {features} {flags} --output {folder}/out"]
            if through_sketch:
                commands = [
                    f"update {folder}/state {folder}/in.parquet {features} {flags}",
                    f"solve {folder}/state --output {folder}/model",
                    f"assign {folder}/model {folder}/in.parquet --exact --output {folder}/out",
                ]
            for command in commands:
                assert main(command.split()) == 0
            labels = pq.read_table(f"{folder}/out/labels")["cluster"].to_numpy()
            return labels, json.loads(Path(folder, "out/summary.json").read_text())["cost"]

    return solve


def problems() -> dict[str, Problem]:
    plane, small = blobs(100_000, 2), blobs(400, 2)
    thin = sparse.random(3000, 4000, 0.003, "csr", random_state=0)
    demand = {"demand": loads(400)}
    return {
        "plane": in_memory(plane, 50),
        "many clusters": in_memory(plane[:20_000], 1000),
        "loose, 8 features": in_memory(blobs(100_000, 8), 20, size_min=2000, size_max=9000),
        "limits per cluster": in_memory(plane, 5, size_max=[5e4, 3e4, 1e4, 1e4, 5e3]),
        "tied": in_memory(np.rint(plane), 20, standardize=True),
        "medians on a globe": in_memory(plane[:30_000] * 3, 20, metric="haversine", power=1),
        "cubes, medoids": in_memory(plane[:20_000], 20, power=3, medoids=True),
        "wide, few clusters": in_memory(blobs(60_000, 64, 1).astype("f4"), 16),
        "wide, by pairs": in_memory(blobs(100_000, 128, 1).astype("f4"), 128),
        "wide, cosine": in_memory(blobs(10_000, 32), 40, metric="cosine", power=1),
        "sparse": in_memory(thin, 8),
        "weights": in_memory(plane[:20_000], 30, {"sample_weight": loads(20_000)}, tolerance=0.01),
        "full vans": in_memory(small, None, demand, size_max=100),
        "even demands": in_memory(small, 60, demand),
        "tiny, demands": in_memory(small[:20], 4, {"demand": loads(20)}, tolerance=0.05),
        "high effort": in_memory(small[:150], 15, effort="high"),
        "medoids, demands": in_memory(small, 20, demand, tolerance=0.1, medoids=True, power=1),
        "files": from_files(blobs(500_000, 8), "--k 32"),
        "files, tied": from_files(np.rint(20 * plane), "--k 9 --coreset-size 500 --standardize"),
        "files, demands": from_files(plane, "--k 10 --demand load --tolerance 0.01 --power 1"),
        "files, whole": from_files(plane[:5000], "--k 10"),
        "files, by prices": from_files(plane, "--k 10 --approximate"),
        "sketch": from_files(plane, "--k 10", through_sketch=True),
    }


def serve() -> None:
    """Solve each problem that is named on standard input, and answer with a line of JSON."""
    logging.disable(logging.WARNING)
    known = problems()
    for name in sys.stdin:
        started = time.perf_counter()
        labels, cost = known[name.strip()]()
        seconds = time.perf_counter() - started
        digest = hashlib.sha256(labels.astype(np.int64).tobytes()).hexdigest()
        print(json.dumps(Run(seconds, cost, digest)), flush=True)


def server(checkout: Path) -> subprocess.Popen[str]:
    environment = os.environ | {"PYTHONPATH": str(checkout.resolve())}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen(
        [sys.executable, __file__, "--serve"], env=environment, text=True, **pipes
    )


def ask(process: subprocess.Popen[str], name: str) -> Run:
    print(name, file=process.stdin, flush=True)
    return Run(*json.loads(process.stdout.readline()))


def compare() -> None:
    """The two take turns, since a machine's speed drifts. Times are the best of the rounds."""
    from benchmarks.harness import Table, arguments

    args = arguments(
        __doc__,
        other={"type": Path, "required": True, "help": "a checkout, as `git worktree add` makes"},
        only={"nargs": "+", "help": "names of problems"},
        rounds={"type": int, "default": 5},
    )
    table = Table("this checkout over the other")
    with server(args.other) as other, server(Path(__file__).parents[1]) as this:
        for name in args.only or problems():
            rounds = [(ask(other, name), ask(this, name)) for _ in range(1 + args.rounds)]
            before, after = map(min, zip(*rounds[1:], strict=True))  # the first round compiles
            table.add(
                {
                    "problem": name,
                    "same labels": after.digest == before.digest,
                    "cost": after.cost / before.cost,
                    "time": round(after.seconds / before.seconds, 2),
                    "seconds": round(after.seconds, 3),
                }
            )


if __name__ == "__main__":
    serve() if "--serve" in sys.argv else compare()
