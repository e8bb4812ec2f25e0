"""More rows, more partitions and more executors: d=8, k=64, equal sizes.

Spark reads the files through Java, as it would on an object store.
"""

import math
import os
from argparse import Namespace
from pathlib import Path
from typing import Any

import pyspark

from benchmarks import datasets
from benchmarks.contenders import Row, read_through_java, run_fit, spark_session, warm_up_files
from benchmarks.harness import Table, arguments, isolated, verdict
from capclust._engine.spark import jobs as engine
from capclust._engine.tally import SHARDS


def job(
    work: Path, rows: int, master: str | None, files: int | None = None, apart: bool = False
) -> Row:
    """One fit after a small one. `master` is Spark's, or None to stay in process.

    Each of the `files` is a partition. With `apart` each is also a task, as on so many cores.
    """
    args = "--k", 64, "--engine", "spark" if master else "local"
    spark = spark_session(master) if master else None
    if spark:
        read_through_java()
    run_fit(warm_up_files(work), work / "labels", *args)
    source = datasets.mixture_files(work, rows, files=files)
    if files:
        spark.conf.set("spark.sql.files.openCostInBytes", 1 << 27)
        assert spark.read.parquet(str(source)).rdd.getNumPartitions() == files
    if apart:
        engine._count_cores, engine.VALUES_PER_SUMMARY = lambda _: files, 1
    seconds, summary = run_fit(source, work / "labels", *args)
    assert max(summary["sizes"]) - min(summary["sizes"]) <= 1
    stages = summary["seconds"]
    row = {
        "engine": master or "in process",
        "rows": rows,
        "seconds": round(seconds, 1),
        "solving": round(stages["solve"] + stages["prices"], 1),
        "exchanging": round(stages["exchange"], 1),
        "scans": summary["scans"],
        "gap": summary["assignment_gap"],
        "cost": summary["cost"],
        "MB collected": round(summary["bytes_collected"] / 1e6, 1),
    }
    if spark:
        row["most MB from a task"] = largest_summary(spark)
        spark.stop()  # or else the executors would outlive their driver, and complain
    return row


def largest_summary(spark: Any) -> float:
    """What a task of a pass sends to the shuffle or the driver, in the pass where that is most."""
    java, store = spark._jvm, spark._jsc.sc().statusStore()
    nothing = spark._sc._gateway.new_array(java.double, 0), java.java.util.ArrayList()
    listed = store.stageList(None, False, False, *nothing)
    stages = map(listed.apply, range(listed.size()))
    reading = [one for one in stages if one.inputRecords()]
    sent = [max(one.shuffleWriteBytes(), one.resultSize()) / one.numTasks() for one in reading]
    return round(max(sent) / 1e6, 1)


def project(measured: Row, rows: float = 1e10, cores: int = 400) -> None:
    """Scale a run on all of this machine's cores up, with one more exchange pass."""
    scale = 1e6 * os.cpu_count() / measured["rows"]
    per_row = (measured["seconds"] - measured["solving"]) * scale
    per_exchange = measured["exchanging"] / (measured["scans"] - 3) * scale
    seconds = (per_row + per_exchange) * 1e-6 * rows / cores + 1.5 * measured["solving"]
    tasks = cores * math.ceil(rows * 8 / (engine.VALUES_PER_TASK * cores))
    shuffled = tasks * measured["most MB from a task"]
    reducers = SHARDS * math.ceil(tasks / engine.FAN_IN)
    Table(f"a PROJECTION for {rows:,.0f} rows on {cores} cores").add(
        {
            "core µs per row": round(per_row, 1),
            "of them per exchange": round(per_exchange, 1),
            "minutes": round(seconds / 60, 1),
            "tasks": tasks,
            "GB shuffled per pass": round(shuffled / 1e3, 1),
            "MB to each merging task": round(shuffled / reducers),
        }
    )


def tenfold(args: Namespace, master: str | None) -> None:
    table = Table("ten times the rows")
    for rows in (args.rows, 10 * args.rows):
        datasets.mixture_files(args.work, rows)
        table.add(isolated(job, args.work, rows, master))
    few, many = table.rows
    verdict("time ratio", many["seconds"] / few["seconds"], at_most=11)
    verdict("driver memory ratio", many["peak MB"] / few["peak MB"], at_most=1.25)
    verdict("driver MB", many["peak MB"], at_most=2000)
    verdict("scans", max(few["scans"], many["scans"]), at_most=6)
    verdict("gap", max(few["gap"], many["gap"]), at_most=1e-4)
    if master:
        project(many)


def partitions(args: Namespace) -> None:
    table = Table("20 partitions; 2,000; and 200 with a task for each, which merge in a tree")
    few, *many = (
        table.add(isolated(job, args.work, args.rows // 5, "local[*]", *layout))
        for layout in ((20, False), (2000, False), (200, True))
    )
    most = max(row["MB collected"] for row in many)
    verdict("ratio of bytes collected", most / few["MB collected"], at_most=1.1)


def on_executors(work: Path, rows: int, count: int) -> Row:
    """Left to itself, one executor would use two cores: one for Java and one for Python."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:count])
    return job(work, rows, f"local-cluster[{count},1,2048]")


def executors(args: Namespace) -> None:
    os.environ.setdefault("SPARK_HOME", str(Path(pyspark.__file__).parent))  # for local-cluster
    table = Table("one executor on one core, against two on two")
    one, two = (table.add(isolated(on_executors, args.work, args.rows, n)) for n in (1, 2))
    print(f"- speed-up: {one['seconds'] / two['seconds']:.2f}")


PARTS = {
    "local": lambda args: tenfold(args, None),
    "spark": lambda args: tenfold(args, "local[*]"),
    "partitions": partitions,
    "executors": executors,
}

if __name__ == "__main__":
    chosen = arguments(
        __doc__,
        rows={"type": int, "default": 10_000_000},
        only={"nargs": "+", "choices": PARTS, "default": list(PARTS)},
    )
    for name in chosen.only:
        PARTS[name](chosen)
