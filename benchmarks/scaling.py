"""More rows, more partitions and more executors: d=8, k=64, equal sizes."""

from argparse import Namespace
from pathlib import Path

from benchmarks import datasets
from benchmarks.contenders import Row, run_fit, spark_session
from benchmarks.harness import Table, arguments, isolated, verdict


def job(work: Path, rows: int, master: str | None, files: int | None = None) -> Row:
    """One fit after a small one. `master` is Spark's, or None to stay in process."""
    args = "--k", 64, "--engine", "spark" if master else "local"
    spark = spark_session(master) if master else None
    run_fit(datasets.mixture_files(work, 100_000), work / "labels", *args)
    source = datasets.mixture_files(work, rows, files=files)
    if files:
        spark.conf.set("spark.sql.files.openCostInBytes", 1 << 27)
        assert spark.read.parquet(str(source)).rdd.getNumPartitions() == files
    seconds, summary = run_fit(source, work / "labels", *args)
    assert max(summary["sizes"]) - min(summary["sizes"]) <= 1
    on_driver = summary["seconds"]["solve"] + summary["seconds"]["prices"]
    return {
        "engine": master or "in process",
        "rows": rows,
        "seconds": round(seconds, 1),
        "of them solving": round(on_driver, 1),
        "scans": summary["scans"],
        "gap": summary["assignment_gap"],
        "MB collected": round(summary["bytes_collected"] / 1e6, 1),
    }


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


def partitions(args: Namespace) -> None:
    table = Table("20 partitions against 2,000")
    few, many = (
        table.add(isolated(job, args.work, args.rows // 5, "local[*]", files))
        for files in (20, 2000)
    )
    verdict("ratio of bytes collected", many["MB collected"] / few["MB collected"], at_most=1.1)


def executors(args: Namespace) -> None:
    table = Table("one executor against two")
    one, two = (
        table.add(isolated(job, args.work, args.rows // 2, f"local-cluster[{count},1,2048]"))
        for count in (1, 2)
    )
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
