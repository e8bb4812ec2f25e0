"""capclust and its peers, each as a function that returns one row of measurements.

Everyone gets all cores, and a warm-up where there is code to compile.
"""

import json
import os
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks import datasets
from benchmarks.harness import timed

Row = dict[str, Any]


def load(name: str, rows: int) -> np.ndarray:
    if name == "apart":
        return np.vstack(
            [datasets.mixture(rows // 10, 128, part).astype(np.float32) for part in range(10)]
        )
    if name == "overlapping":
        return datasets.topics(rows, 128)
    return datasets.subset(getattr(datasets, name)(), rows)


def measured(who: str, seconds: float, cost: float, sizes: Any) -> Row:
    limit = -(-int(np.sum(sizes)) // len(sizes))
    return {
        "who": who,
        "seconds": round(seconds, 3),
        "cost": float(cost),
        "largest / limit": round(int(np.max(sizes)) / limit, 3),
    }


def middle(runs: list[tuple[float, Any]]) -> tuple[float, Any]:
    """The run of median time."""
    return sorted(runs, key=lambda run: run[0])[len(runs) // 2]


def capclust_in_memory(name: str, rows: int, k: int) -> Row:
    """The median time and cost over seeds."""
    from capclust import CapacitatedKMeans

    x = load(name, rows)
    CapacitatedKMeans(k).fit(x[:100_000])
    runs = [
        timed(lambda seed=seed: CapacitatedKMeans(k, random_state=seed).fit(x))
        for seed in range(9 if x.size < 1e7 else 3)
    ]
    seconds, cost = np.median([(seconds, model.inertia_) for seconds, model in runs], axis=0)
    return measured("capclust", seconds, cost, np.bincount(runs[0][1].labels_))


def k_means_constrained(name: str, rows: int, k: int) -> Row:
    from k_means_constrained import KMeansConstrained

    x = load(name, rows)
    seconds, model = timed(
        lambda: KMeansConstrained(k, rows // k, rows // k, n_init=1, random_state=0).fit(x)
    )
    return measured("k-means-constrained", seconds, model.inertia_, np.bincount(model.labels_))


def faiss_k_means(name: str, rows: int, k: int) -> Row:
    import faiss

    def work(seed: int) -> tuple[np.ndarray, np.ndarray]:
        model = faiss.Kmeans(x.shape[1], k, niter=25, seed=seed)
        model.train(x)
        return model.index.search(x, 1)

    x = load(name, rows)
    seconds, (squared, labels) = middle([timed(partial(work, seed)) for seed in range(3)])
    return measured(
        "faiss", seconds, squared.sum(dtype=float), np.bincount(labels.ravel(), minlength=k)
    )


def run_fit(source: Path, output: Path, *args: Any) -> tuple[float, Row]:
    """The seconds of `capclust fit` in this process, and its summary."""
    from capclust.cli import main

    command = ["fit", source, "--output", output, "--overwrite", "--quiet", *args]
    seconds, status = timed(lambda: main(list(map(str, command))))
    assert status == 0
    return seconds, json.loads((output / "summary.json").read_text())


def warm_up_files(work: Path) -> Path:
    """Enough rows for every stage to run, and for Java to compile its loops."""
    return datasets.mixture_files(work, 1_000_000, files=2)


def capclust_on_files(source: Path, work: Path, k: int) -> Row:
    run_fit(warm_up_files(work), work / "labels", "--k", k)
    seconds, summary = run_fit(source, work / "labels", "--k", k)
    return measured("capclust", seconds, summary["cost"], summary["sizes"])


def scikit_learn_on_files(source: Path, work: Path, k: int) -> Row:
    from sklearn.cluster import KMeans

    def job() -> KMeans:
        table = pq.read_table(source)
        model = KMeans(k, n_init=1, random_state=0, copy_x=False).fit(
            np.column_stack(table.columns)
        )
        pq.write_table(
            table.append_column("cluster", pa.array(model.labels_)),
            work / "peer.parquet",
            use_dictionary=["cluster"],
        )
        return model

    seconds, model = timed(job)
    return measured("scikit-learn", seconds, model.inertia_, np.bincount(model.labels_))


def spark_session(master: str = "local[*]", memory: str = "8g") -> Any:
    """With the settings that the command gives a session of its own."""
    from pyspark.sql import SparkSession

    from capclust._engine.spark.files import make_scan_settings
    from capclust._tables.batches import choose_batch_rows

    settings = {
        "spark.driver.memory": memory,
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.log.level": "ERROR",
    }
    return (
        SparkSession.builder.master(master)
        .config(map=settings | make_scan_settings(choose_batch_rows(8), os.cpu_count()))
        .getOrCreate()
    )


def read_through_java() -> None:
    """Treat local files as capclust treats HDFS, or an object store through Hadoop's connector."""
    from capclust._engine.spark import files as spark_files

    spark_files._is_direct = lambda _: False
    spark_files.SparkRunner._write_directly = spark_files.SparkRunner._write_as_lines
