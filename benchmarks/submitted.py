"""Jobs on Spark as users time them: from `spark-submit` to its exit, each in a new JVM.

This file is also the job that is submitted.
"""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from benchmarks.contenders import Row, measured, middle, read_through_java
from benchmarks.harness import measure_peak, timed

SETTINGS = "--driver-memory", "8g", "--conf", "spark.log.level=ERROR"
# Our job leaves the peak memory of the driver's Python in this file beside its output, in MB.
DRIVER_PEAK = "driver-peak.txt"


def submit(who: str, source: Path, work: Path, k: int, *flags: str) -> tuple[float, Row]:
    """The seconds of one job, and its summary."""
    output, environment = work / "submitted", os.environ | {"PYTHONPATH": str(Path.cwd())}
    command = ["spark-submit", *SETTINGS, __file__, who, source, output, str(k), *flags]
    shutil.rmtree(output, ignore_errors=True)
    seconds, done = timed(
        lambda: subprocess.run(command, env=environment, capture_output=True, text=True)
    )
    assert not done.returncode, done.stdout[-2000:] + done.stderr[-2000:]
    summary = output / "summary.json"
    return seconds, json.loads(summary.read_text()) if summary.exists() else {}


def submitted(who: str, source: Path, work: Path, k: int, times: int = 1) -> Row:
    """The middle one of so many runs. Sizes are counted from the labels that were written."""
    seconds, summary = middle([submit(who, source, work, k) for _ in range(times)])
    if who == "Spark's copy":
        return {"who": who, "seconds": round(seconds, 3), "cost": "", "largest / limit": ""}
    labels = pq.read_table(work / "submitted/labels", columns=["cluster"])["cluster"].to_numpy()
    return measured(who, seconds, summary["cost"], np.bincount(labels, minlength=k))


def by_capclust(who: str, source: str, output: str, k: str, *flags: str) -> None:
    from capclust.cli import main

    if who.endswith("Java"):
        read_through_java()
    status = main(["fit", source, "--k", k, "--output", output, *flags], spark=True)
    Path(output).with_name(DRIVER_PEAK).write_text(str(measure_peak(os.getpid())))
    sys.exit(status)


def by_spark(who: str, source: str, output: str, k: str) -> None:
    """KMeans caches its input itself. Its block solver uses native BLAS if the system has one."""
    from pyspark.ml.clustering import KMeans
    from pyspark.ml.feature import VectorAssembler
    from pyspark.ml.functions import array_to_vector
    from pyspark.sql import SparkSession

    frame = SparkSession.builder.getOrCreate().read.parquet(source)
    if who == "Spark's copy":
        frame.write.parquet(output)
        return
    if frame.columns == ["vector"]:
        frame = frame.withColumn("features", array_to_vector("vector"))
    else:
        frame = VectorAssembler(inputCols=frame.columns, outputCol="features").transform(frame)
    model = KMeans(k=int(k), seed=0, solver=who.split()[-1], predictionCol="cluster").fit(frame)
    model.transform(frame).drop("features").write.parquet(f"{output}/labels")
    Path(output, "summary.json").write_text(json.dumps({"cost": model.summary.trainingCost}))


if __name__ == "__main__":
    (by_capclust if sys.argv[1].startswith("capclust") else by_spark)(*sys.argv[1:])
