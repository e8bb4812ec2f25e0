"""capclust beside its peers, with equal sizes. Peak memory is that of the Python process."""

import os
import subprocess
import sys
import tempfile
from argparse import Namespace

import numpy as np

from benchmarks import contenders as run
from benchmarks import datasets
from benchmarks.harness import Table, arguments, isolated, timed, verdict


def memory(args: Namespace) -> None:
    for name, rows, k, faster, dearer in (
        ("flights", 100_000, 20, 500, 1.002),
        ("cities", 20_000, 50, 200, 1),
    ):
        table = Table(f"{rows:,} {name} in memory, k={k}", args.work)
        ours, peer = (
            table.add(isolated(who, name, rows, k))
            for who in (run.capclust_in_memory, run.k_means_constrained)
        )
        verdict("times faster", peer["seconds"] / ours["seconds"], at_least=faster)
        verdict("cost ratio", ours["cost"] / peer["cost"], at_most=dearer)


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
    job = (datasets.mixture_files(args.work, 10_000_000), args.work, 64)
    table = Table("10M × 8 on Spark, k=64", args.work)
    *ours, copy = (
        table.add(isolated(who, *job))
        for who in (run.capclust_on_spark, run.capclust_through_java, run.spark_copy)
    )
    best = min(table.add(isolated(run.mllib, *job, solver))["seconds"] for solver in args.solvers)
    for row in ours:
        verdict(f"{row['who']}: times faster than MLlib", best / row["seconds"], at_least=3)
        verdict(f"{row['who']}: times the copy", row["seconds"] / copy["seconds"], at_most=5)


def startup(args: Namespace) -> None:
    source = args.work / "small.csv"
    np.savetxt(source, datasets.mixture(10_000, 4), "%.6f", ",", header="a,b,c,d", comments="")
    command = [
        sys.executable,
        "-m",
        "capclust",
        "fit",
        source,
        "--k",
        "20",
        "--output",
        args.work / "small",
        "--overwrite",
        "--quiet",
    ]
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        first, *later = (
            timed(lambda: subprocess.run(command, env=environment, check=True))[0] for _ in range(6)
        )
    Table("`capclust fit` on a 10,000-row CSV, whole process").add(
        {"first run": round(first, 1), "median of the next five": round(np.median(later), 2)}
    )
    verdict("seconds from the second run on", max(later), at_most=3)


CONTESTS = {contest.__name__: contest for contest in (memory, wide, local, spark, startup)}

if __name__ == "__main__":
    chosen = arguments(
        __doc__,
        only={"nargs": "+", "choices": CONTESTS, "default": list(CONTESTS)},
        solvers={"nargs": "+", "default": ["block", "row"], "help": "MLlib's; the faster counts"},
    )
    for name in chosen.only:
        CONTESTS[name](chosen)
