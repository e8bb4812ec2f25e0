"""Very skewed demands on Spark, and very many clusters."""

from pathlib import Path

import numpy as np

from benchmarks import datasets
from benchmarks.contenders import Row, run_fit, spark_session
from benchmarks.harness import Table, arguments, isolated, timed, verdict


def by_population(work: Path) -> None:
    source = datasets.write_table(
        datasets.cities(), work / "rows.parquet", people=datasets.places()[:, 2]
    )
    spark_session()
    args = (
        "--weight",
        "people",
        "--metric",
        "haversine",
        "--k",
        100,
        "--tolerance",
        0.02,
        "--engine",
        "spark",
    )
    seconds, summary = run_fit(source, work / "labels", *args)
    sizes = np.array(summary["sizes"]) / np.mean(summary["sizes"])
    Table("cities by population, haversine, k=100, tolerance 2%, on Spark").add(
        {
            "seconds": round(seconds, 1),
            "scans": summary["scans"],
            "least size": sizes.min(),
            "greatest": sizes.max(),
            "limits hold": summary["limits_hold"],
        }
    )
    verdict("gap to the LP bound", summary["assignment_gap"], at_most=0.005)


def many_clusters(work: Path, rows: int, k: int, door: str) -> Row:
    from capclust import CapacitatedKMeans

    x = datasets.mixture(rows, 2)
    CapacitatedKMeans(100).fit(x[:10_000])
    if door == "memory":
        seconds, summary = timed(lambda: CapacitatedKMeans(k).fit(x).summary_)
    else:
        seconds, summary = run_fit(
            datasets.write_table(x, work / "rows.parquet"), work / "labels", "--k", k
        )
    assert set(summary["sizes"]) == {rows // k}
    return {
        "rows": rows,
        "k": k,
        "door": door,
        "seconds": round(seconds, 1),
        "cost": summary["cost"],
        "gap": summary["assignment_gap"],
    }


if __name__ == "__main__":
    args = arguments(__doc__)
    table = Table("many clusters of exactly equal size, d=2")
    for size in ((1_000_000, 1000), (100_000, 20_000)):
        for door in ("memory", "files"):
            table.add(isolated(many_clusters, args.work, *size, door))
    verdict("most seconds", max(row["seconds"] for row in table.rows), at_most=120)
    verdict("most MB", max(row["peak MB"] for row in table.rows), at_most=4000)
    by_population(args.work)
