"""capclust beside its peers, with equal sizes. Peak memory is that of the Python process."""

import os
import subprocess
import sys
import tempfile
from argparse import Namespace
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import contenders as run
from benchmarks import datasets
from benchmarks.harness import Table, arguments, isolated, timed, verdict
from benchmarks.submitted import submitted


def memory(args: Namespace) -> None:
    for name, rows, k, faster, dearer in (
        ("flights", 100_000, 20, 100, 1.002),
        ("cities", 20_000, 50, 100, 1),
    ):
        table = Table(f"{rows:,} {name} in memory, k={k}", args.work)
        ours, peer = (
            table.add(isolated(who, name, rows, k))
            for who in (run.capclust_in_memory, run.k_means_constrained)
        )
        verdict("times faster", peer["seconds"] / ours["seconds"], at_least=faster)
        verdict("cost ratio", ours["cost"] / peer["cost"], at_most=dearer)


def middle(args: Namespace) -> None:
    for name in ("schedules", "weather", "components"):
        table = Table(f"20,000 rows of {name} in memory, k=20")
        ours, peer = (
            table.add(isolated(who, name, 20_000, 20))
            for who in (run.capclust_in_memory, run.k_means_constrained)
        )
        verdict("times faster", peer["seconds"] / ours["seconds"], at_least=100)
        verdict("cost ratio", ours["cost"] / peer["cost"], at_most=1)


def wide(args: Namespace) -> None:
    for name in ("overlapping", "apart"):
        table = Table(f"1M × 128 in memory, k=256, blobs {name}", args.work)
        ours, peer = (
            table.add(isolated(who, name, 1_000_000, 256))
            for who in (run.capclust_in_memory, run.faiss_k_means)
        )
        verdict("times faiss", ours["seconds"] / peer["seconds"], at_most=3)


def local(args: Namespace) -> None:
    job = (datasets.mixture_files(args.work, 10_000_000), args.work, 64)
    table = Table("10M × 8 in process, k=64", args.work)
    ours, peer = (
        table.add(isolated(who, *job)) for who in (run.capclust_on_files, run.scikit_learn_on_files)
    )
    verdict("times scikit-learn", ours["seconds"] / peer["seconds"], at_most=2)
    verdict("peak MB", ours["peak MB"], at_most=2000)


def spark(args: Namespace) -> None:
    for rows, d, k in ((10_000_000, 8, 64), (1_000_000, 256, 256)):
        source = datasets.spark_files(args.work, rows, d)
        table = Table(f"{rows // 10**6}M × {d} on Spark, k={k}", args.work)
        ours = [
            table.add(submitted(job, source, args.work, k, times=3 if d == 8 else 1))
            for job in ("capclust", "capclust, read by Java")
        ]
        table.add(submitted("Spark's copy", source, args.work, k))
        peers = [
            table.add(submitted(f"MLlib, {name}", source, args.work, k)) for name in args.solvers
        ]
        best = min(peer["seconds"] for peer in peers)
        for row, faster in zip(ours, (3.5, 3), strict=True):
            if d == 8:
                verdict(f"{row['who']}: times faster", best / row["seconds"], at_least=faster)


def startup(args: Namespace) -> None:
    """The first run is that of a new installation, with nothing in Numba's cache."""
    small, places, root = args.work / "small.csv", args.work / "places.parquet", Path.cwd()
    np.savetxt(small, datasets.mixture(10_000, 4), "%.6f", ",", header="a,b,c,d", comments="")
    subprocess.run([sys.executable, "jobs/demo_input.py", places], check=True)
    table, output = (
        Table("the first run"),
        ["--output", args.work / "first", "--overwrite", "--quiet"],
    )
    with tempfile.TemporaryDirectory() as folder:
        install = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", folder]
        seconds = timed(lambda: subprocess.run([*install, f"git+file://{root}"], check=True))[0]
        print(f"Installing from a git URL took {seconds:.0f} s.\n")
        fit = [sys.executable, "-m", "capclust", "fit", small, "--k", "20"]
        demo = [
            "spark-submit",
            root / "jobs/cluster.py",
            places,
            "--config",
            root / "conf/demo.toml",
        ]
        for name, command in (("10,000-row CSV", fit), ("the demo's job", demo)):
            environment = os.environ | {"PYTHONPATH": folder, "NUMBA_CACHE_DIR": f"{folder}/{name}"}
            once = partial(
                subprocess.run,
                command + output,
                env=environment,
                cwd=folder,
                check=True,
                capture_output=True,
            )
            first, *later = (timed(once)[0] for _ in range(4))
            table.add({"job": name, "first": round(first, 2), "warm": round(np.median(later), 2)})
    file, job = table.rows
    verdict("the file's first run, times warm", file["first"] / file["warm"], at_most=3)
    verdict("the job's first run, seconds more", job["first"] - job["warm"], at_most=5)


CONTESTS = {contest.__name__: contest for contest in (startup, memory, middle, wide, local, spark)}

if __name__ == "__main__":
    chosen = arguments(
        __doc__,
        only={"nargs": "+", "choices": CONTESTS, "default": list(CONTESTS)},
        solvers={
            "nargs": "+",
            "default": ["row"],
            "help": "MLlib's row or block; the faster counts",
        },
    )
    for name in chosen.only:
        CONTESTS[name](chosen)
