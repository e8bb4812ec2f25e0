"""This compares this checkout with another on generated problems, by labels, cost and time.

Run it after a change that should alter no result. Each problem takes a different path through the
code. Only public names are used, so the other checkout may be of any release that has the options.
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
from statistics import geometric_mean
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


def grid_graph(side: int) -> tuple[np.ndarray, Any]:
    """Return the cells of a square grid, and which are neighbours. A wall cuts halfway into it."""
    cells = np.indices((side, side)).reshape(2, -1).T
    path, same = sparse.diags([1.0], [1], (side, side)), sparse.identity(side)
    graph = sparse.coo_matrix(sparse.kron(path, same) + sparse.kron(same, path))
    is_cut = (cells[graph.row, 0] == side // 3) & (graph.col > graph.row + 1)
    graph.data[is_cut & (cells[graph.row, 1] < side // 2)] = 0
    graph.eliminate_zeros()
    return cells + 0.2 * np.random.default_rng(0).random(cells.shape), graph.tocsr()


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
        more = {"load": loads(len(x)), "bulk": loads(len(x))[::-1], "kind": np.arange(len(x)) % 3}
        features = f"--features {','.join(columns)}"
        with tempfile.TemporaryDirectory() as folder:
            pq.write_table(pa.table(columns | more), f"{folder}/in.parquet")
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


def list_plain_problems() -> dict[str, Problem]:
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


def list_plans() -> dict[str, Problem]:
    x, rng = blobs(20_000, 2), np.random.default_rng(2)
    few, two = x[:400], np.column_stack([loads(len(x)), loads(len(x))[::-1]])
    previous = np.argsort(np.argsort(x[:, 0])) * 12 // len(x)
    pinned = np.where(rng.random(len(x)) < 0.001, previous, -1)
    costs = np.linalg.norm(few[:, None] - x[400:460], axis=2)
    return {
        "two demands": in_memory(x, 20, {"demand": two}, tolerance=0.02),
        "two demands, few rows": in_memory(few, 10, {"demand": two[:400]}, tolerance=0.05),
        "strata": in_memory(x[:5000], 10, {"strata": rng.integers(4, size=5000)}),
        "radius": in_memory(x, 20, tolerance=0.1, max_distance=6),
        "radius, no k": in_memory(x[:2000], None, max_distance=4),
        "unserved rows": in_memory(x[:5000], 10, size_max=450, unserved_cost=9),
        "staying put": in_memory(x, 12, {"previous": previous}, move_cost=5),
        "pins": in_memory(x, 12, {"pinned": pinned}, tolerance=0.05),
        "fixed centres": in_memory(x[:5000], 10, fixed_centers=x[:3]),
        "sites": in_memory(few, 8, {"demand": two[:400, 0]}, tolerance=0.2, sites=x[400:460]),
        "travel costs": in_memory(costs, 8, size_max=60, metric="precomputed", power=1),
        "files, two demands": from_files(
            blobs(300_000, 2), "--k 10 --demand load,bulk --tolerance 0.02"
        ),
        "files, strata and radius": from_files(
            blobs(300_000, 2), "--k 10 --stratify kind --tolerance 0.05 --max-distance 9"
        ),
    }


def list_connected_problems() -> dict[str, Problem]:
    def on_grid(side: int, k: int, demands: int = 0, **options: Any) -> Problem:
        x, graph = grid_graph(side)
        demand = np.column_stack([loads(len(x)), loads(len(x))[::-1]])[:, :demands]
        return in_memory(x, k, {"demand": demand} if demands else {}, connectivity=graph, **options)

    return {
        "connected, tiny": on_grid(4, 3),
        "connected, equal": on_grid(60, 12, effort="low"),
        "connected, demands": on_grid(40, 8, 1, tolerance=0.02),
        "connected, two demands": on_grid(30, 6, 2, tolerance=0.05, effort="low"),
        "connected, medoids": on_grid(15, 5, 1, tolerance=0.05, medoids=True, effort="low"),
        "connected, radius": on_grid(40, 10, tolerance=0.1, max_distance=12, effort="low"),
    }


def list_kinds() -> dict[str, dict[str, Problem]]:
    return {
        "plain": list_plain_problems(),
        "plans": list_plans(),
        "connected": list_connected_problems(),
    }


def serve() -> None:
    """Solve each problem that is named on standard input, and answer with a line of JSON."""
    logging.disable(logging.WARNING)
    known = {name: one for kind in list_kinds().values() for name, one in kind.items()}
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
    """Let the two take turns, since a machine's speed drifts. Times are the best of the rounds."""
    from benchmarks.harness import Table, arguments, verdict

    args = arguments(
        __doc__,
        other={"type": Path, "required": True, "help": "a checkout, as `git worktree add` makes"},
        only={"nargs": "+", "help": "names of problems or of kinds"},
        rounds={"type": int, "default": 3},
    )
    with server(args.other) as other, server(Path(__file__).parents[1]) as this:
        for kind, problems in list_kinds().items():
            names = [name for name in problems if not args.only or {name, kind} & {*args.only}]
            if not names:
                continue
            table = Table(f"{kind}: this checkout over the other")
            for name in names:
                rounds = [(ask(other, name), ask(this, name)) for _ in range(args.rounds)]
                before, after = map(min, zip(*rounds, strict=True))
                table.add(
                    {
                        "problem": name,
                        "same labels": after.digest == before.digest,
                        "cost": after.cost / before.cost,
                        "time": round(after.seconds / before.seconds, 2),
                        "seconds": round(after.seconds, 3),
                    }
                )
            for column, most in (("cost", 1.001), ("time", 1.1)):
                mean = geometric_mean(row[column] for row in table.rows)
                verdict(f"{column}, in the geometric mean", mean, at_most=most)


if __name__ == "__main__":
    serve() if "--serve" in sys.argv else compare()
