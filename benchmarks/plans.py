"""Plans: travel costs against published records, two demands on Spark, and staying put.

--data is a folder with matrix/instances.csv and the instances that it lists.
"""

from argparse import Namespace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

from benchmarks import datasets
from benchmarks.contenders import run_fit, spark_session
from benchmarks.harness import Table, arguments, timed, verdict
from benchmarks.submitted import submit
from capclust import CapacitatedKMeans, CapacitatedKMedians

SAN_FRANCISCO = 2982.126858


def matrices(args: Namespace) -> None:
    folder, table = args.data / "matrix", Table(f"travel costs at {args.effort} effort")
    for record in pd.read_csv(folder / "instances.csv").itertuples():
        costs = pd.read_csv(folder / record.costs, header=None).to_numpy(float)
        limited = isinstance(record.demand, str)
        demand = pd.read_csv(folder / record.demand).demand if limited else np.ones(len(costs))
        most = record.max_size if limited else len(costs)
        model = CapacitatedKMedians(
            record.k, size_max=most, metric="precomputed", effort=args.effort
        )
        seconds, _ = timed(
            lambda model=model, costs=costs, demand=demand: model.fit(costs, demand=demand)
        )
        assert np.bincount(model.labels_, demand).max() <= most
        assert len(set(model.center_indices_)) == record.k
        cost = costs[np.arange(len(costs)), model.center_indices_[model.labels_]].sum()
        row = {"instance": record.costs.split(".")[0], "k": record.k}
        table.add(
            row
            | {
                "gap, %": round(100 * (cost / record.reference - 1), 3),
                "seconds": round(seconds, 1),
            }
        )
    found = pd.DataFrame(table.rows)
    verdict("mean gap, %", found["gap, %"].mean(), at_most=0.3)
    verdict("worst gap, %", found["gap, %"].max(), at_most=1)
    verdict("most seconds", found.seconds.max(), at_most=120)


def stores(args: Namespace) -> None:
    pairs = pd.read_csv(args.data / "matrix/san_francisco.csv", dtype={"DestinationName": str})
    pairs[["DestinationName", "name", "distance"]].to_csv(args.work / "costs.csv", index=False)
    pairs[["DestinationName", "demand"]].drop_duplicates().to_csv(
        args.work / "tracts.csv", index=False
    )
    flags = (
        "--costs",
        args.work / "costs.csv",
        "--weight",
        "demand",
        "--k",
        4,
        "--min-size",
        0,
        "--power",
        1,
    )
    run_fit(args.work / "tracts.csv", args.work / "labels", *flags)
    labels = pd.read_parquet(args.work / "labels/labels").rename(columns={"cluster_name": "name"})
    used = labels[["DestinationName", "name"]].merge(pairs)
    mean = np.average(used.distance, weights=used.demand)
    Table("San Francisco, k=4").add(
        {
            "tracts": len(used),
            "stores": ", ".join(sorted(set(used.name))),
            "mean distance": f"{mean:.6f}",
        }
    )
    verdict("times the optimum", mean / SAN_FRANCISCO, at_most=1 + 1e-9)


def cities(args: Namespace) -> None:
    people = np.minimum(datasets.places()[:, 2], 100_000)
    source = datasets.write_table(
        datasets.cities(), args.work / "rows.parquet", one=np.ones(len(people)), people=people
    )
    spark = spark_session()
    flags = "--demand", "one,people", "--metric", "haversine", "--k", 50, "--tolerance", 0.02
    seconds, summary = run_fit(source, args.work / "labels", *flags, "--engine", "spark")
    spark.stop()
    sizes = pd.read_parquet(args.work / "labels/labels").groupby("cluster")[["one", "people"]].sum()
    Table("cities by count and population, k=50, on Spark").add(
        {"seconds": round(seconds, 1), "scans": summary["scans"]}
    )
    verdict(
        "rows or people beyond 2%",
        ((sizes - sizes.mean()).abs() - 0.02 * sizes.mean()).max().max(),
        at_most=1,
    )
    verdict("gap to the LP bound", summary["assignment_gap"], at_most=0.005)


def large(args: Namespace) -> None:
    """Both jobs read the same files, and are timed as whole processes."""
    source, rng = args.work / "blobs-with-demands", np.random.default_rng(0)
    if not (source / "_SUCCESS").exists():
        source.mkdir(exist_ok=True)
        for path in sorted(datasets.spark_files(args.work, 10_000_000, 8).glob("*.parquet")):
            x = np.column_stack(pq.read_table(path).columns)
            kg = rng.integers(1, 20, len(x))
            datasets.write_table(
                x, source / path.name, kg=kg, m3=rng.lognormal(0.03 * x[:, 0], 0.5)
            )
        (source / "_SUCCESS").touch()
    table, features = Table("10M × 8 on Spark, k=64"), ",".join(f"x{j}" for j in range(8))
    plan = "--demand", "kg,m3", "--tolerance", "0.02", "--max-distance", str(args.radius)
    for name, flags in (("plain", ()), ("two demands and a radius", plan)):
        seconds, summary = submit("capclust", source, args.work, 64, "--features", features, *flags)
        assert summary["limits_hold"]
        row = {
            "job": name,
            "seconds": round(seconds, 1),
            "scans": summary["scans"],
            "gap": summary["assignment_gap"],
        }
        table.add(row | {"largest distance": max(summary["largest_distances"] or [np.nan])})
    verdict("times the plain job", table.rows[1]["seconds"] / table.rows[0]["seconds"], at_most=3)


def staying(args: Namespace) -> None:
    """5% of the rows give way to new ones, which lie elsewhere."""
    x, k, rng = datasets.subset(datasets.cities(), 100_000), 50, np.random.default_rng(0)
    previous = CapacitatedKMeans(k).fit(x).labels_
    gone = np.argsort(x[:, 1] + rng.normal(0, 30, len(x)))[:5000]
    x[gone], previous[gone] = datasets.cities()[-5000:], -1
    table = Table("100,000 cities, k=50, after 5% have changed")
    for most in (2000, 1990):
        sizes = np.where(np.arange(k) < k // 2, most, 4000 - most)
        least = np.maximum(np.bincount(previous[previous >= 0], minlength=k) - sizes, 0).sum()
        model = CapacitatedKMeans(k, size_max=sizes, move_cost=1e9)
        seconds, _ = timed(lambda model=model: model.fit(x, previous=previous))
        moved = int(((model.labels_ != previous) & (previous >= 0)).sum())
        table.add(
            {
                "maxima": f"{most} and {4000 - most}",
                "moved": moved,
                "fewest": int(least),
                "seconds": round(seconds, 1),
            }
        )
    verdict(
        "rows moved beyond the fewest",
        max(row["moved"] - row["fewest"] for row in table.rows),
        at_most=0,
    )


PARTS = {part.__name__: part for part in (matrices, stores, staying, large, cities)}

if __name__ == "__main__":
    chosen = arguments(
        __doc__,
        data={"type": Path, "required": True},
        only={"nargs": "+", "choices": PARTS, "default": list(PARTS)},
        effort={"default": "high"},
        radius={"type": float, "default": 17.0},
    )
    for name in chosen.only:
        PARTS[name](chosen)
