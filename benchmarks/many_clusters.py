"""This times runs with very many clusters on uneven places, each beside an easier run."""

from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from benchmarks import datasets
from benchmarks.contenders import Row, run_fit
from benchmarks.harness import Table, arguments, isolated, timed, verdict
from benchmarks.submitted import DRIVER_PEAK, submit
from capclust import CapacitatedKMeans

JOB_ROWS, MOST_CLUSTERS = 5_000_000, 10_000


def run_job(source: Path, work: Path, k: int) -> Row:
    CapacitatedKMeans(300, effort="low").fit(datasets.towns(5000))  # this loads the kernels
    seconds, summary = run_fit(source, work / "labels", "--k", k, "--engine", "local")
    assert set(summary["sizes"]) == {JOB_ROWS // k}
    row = {"k": k, "seconds": round(seconds, 1), "cost": summary["cost"]}
    return row | {"gap": summary["assignment_gap"], "scans": summary["scans"]}


def fit_in_memory(name: str, x: np.ndarray) -> Row:
    CapacitatedKMeans(300, effort="low").fit(x[:5000])
    seconds, model = timed(lambda: CapacitatedKMeans(MOST_CLUSTERS, effort="low").fit(x))
    assert np.ptp(np.bincount(model.labels_)) <= 1
    return {"rows": name, "seconds": round(seconds, 1), "cost": model.inertia_}


def measure_jobs(work: Path) -> None:
    source = datasets.write_table(datasets.towns(JOB_ROWS), work / "towns.parquet")
    table = Table("the batch job on 5M generated places")
    easy, *others = (table.add(isolated(run_job, source, work, k)) for k in (100, 1000, 10_000))
    for row, most in zip(others, (2, 6), strict=True):
        verdict(f"time of k={row['k']} over k=100", row["seconds"] / easy["seconds"], at_most=most)


def measure_in_memory() -> None:
    cities, table = datasets.cities(), Table("in memory, k=10,000, low effort")
    uniform = np.random.default_rng(0).random(cities.shape)
    easy = table.add(isolated(fit_in_memory, "uniform", uniform))
    hard = table.add(isolated(fit_in_memory, "cities", cities))
    verdict("time of cities over uniform", hard["seconds"] / easy["seconds"], at_most=3)
    verdict("MB for cities", hard["peak MB"], at_most=1000)


def measure_on_spark(work: Path, rows: int = 20_000_000, k: int = 100_000) -> None:
    source = datasets.write_table(datasets.towns(rows), work / "more-towns.parquet")
    seconds, summary = submit("capclust", source, work, k)
    labels = pq.read_table(work / "submitted/labels", columns=["cluster"])["cluster"].to_numpy()
    assert set(np.bincount(labels, minlength=k)) == {rows // k}
    peak = int((work / DRIVER_PEAK).read_text())
    row = {"seconds": round(seconds), "gap": summary["assignment_gap"], "scans": summary["scans"]}
    Table(f"{rows:,} generated places on Spark, k={k:,}").add(row | {"driver's Python, MB": peak})
    verdict("minutes", seconds / 60, at_most=30)
    verdict("MB for the driver's Python", peak, at_most=4000)


if __name__ == "__main__":
    parts = ["memory", "jobs", "spark"]
    args = arguments(__doc__, only={"nargs": "+", "choices": parts, "default": parts})
    if "memory" in args.only:
        measure_in_memory()
    if "jobs" in args.only:
        measure_jobs(args.work)
    if "spark" in args.only:
        measure_on_spark(args.work)
