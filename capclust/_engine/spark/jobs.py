"""This module runs a job on Spark, for files and frames alike.

Only the DataFrame API, so Connect works.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from capclust._compat.spark_internals import is_connect
from capclust._engine.spark.tasks import PIECES, reduce_task
from capclust._engine.tally import SHARDS, Summary, from_piece, merge
from capclust._support.errors import InputError

# Each task sends one summary into the shuffle, so tasks are made this long where cores allow.
VALUES_PER_TASK = 1 << 27
# A shard is merged from at most FAN_IN summaries at a time, which bounds the memory of that task.
FAN_IN, VALUES_PER_SUMMARY = 128, 1 << 20
# The driver merges so few summaries in less time than a shuffle takes to start.
FEW_TASKS = 4


def count_tasks(spark: SparkSession, values: int) -> int:
    """Return how many tasks should share a pass over so many numbers: the same number for each
    core.
    """
    cores = _count_cores(spark)
    return cores * max(1, -(-values // (VALUES_PER_TASK * cores)))


def merge_serialized(
    name: str, pieces: DataFrame, values: int, tasks: int | None = None
) -> Summary:
    """Merge what the tasks of a pass over so many numbers found. They are at most `tasks`."""
    if tasks is None or tasks > FEW_TASKS:
        pieces = _merge_on_cluster(pieces, values)
    with naming_job(pieces.sparkSession, name):
        found = pieces.collect()
    return merge(from_piece(row.name, row.piece) for row in found)


def _merge_on_cluster(pieces: DataFrame, values: int) -> DataFrame:
    spark = pieces.sparkSession
    # Few rows make small summaries, however many tasks there could be.
    senders = min(count_tasks(spark, values), values // VALUES_PER_SUMMARY)
    while senders > FAN_IN:
        senders = -(-senders // FAN_IN)
        spread = pieces.repartition(SHARDS * senders, "shard", F.spark_partition_id() % senders)
        pieces = spread.mapInArrow(reduce_task, PIECES)
    return pieces.repartition("shard").mapInArrow(reduce_task, PIECES)


@contextmanager
def naming_job(spark: SparkSession, name: str) -> Iterator[None]:
    """Name the jobs in the Spark UI, and pass on a task's complaint about the input as it is."""
    context, key = None if is_connect(spark) else spark.sparkContext, "spark.job.description"
    if context:
        before = context.getLocalProperty(key)
        context.setLocalProperty(key, f"capclust: {name}")
    try:
        yield
    except Exception as error:
        if ours := re.search(r"capclust\._support\.errors\.\w*InputError: (.*)", str(error)):
            raise InputError(ours[1]) from None
        raise
    finally:
        if context:
            context.setLocalProperty(key, before)  # type: ignore[arg-type]


def quote_column(path: tuple[str, ...]) -> Column:
    return F.col(".".join("`" + step.replace("`", "``") + "`" for step in path))


def escape_glob(path: str) -> str:
    return "".join(f"\\{letter}" if letter in "*?[]{}\\" else letter for letter in path)


def _count_cores(spark: SparkSession) -> int:
    """Return how many tasks can run at once, once the cluster has grown as far as it may."""
    if is_connect(spark):
        return 100  # Connect does not tell
    grows = str(spark.conf.get("spark.dynamicAllocation.enabled", "false")).lower() == "true"
    most = int(spark.conf.get("spark.dynamicAllocation.maxExecutors", "1000") or 0)
    return max(spark.sparkContext.defaultParallelism, min(most, 100_000) * grows)
