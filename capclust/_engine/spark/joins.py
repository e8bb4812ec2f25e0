"""This module joins rows to earlier labels on Spark. No row comes to the driver."""

import pyarrow.parquet as pq
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from capclust._engine.spark.jobs import escape_glob, naming_job
from capclust._engine.spark.join_tasks import FILES, OF_JOINED_COLUMN, WriteBlocksTask
from capclust._storage.store import Store
from capclust._tables.joined import (
    AMBIGUOUS,
    BLOCK,
    BLOCK_ROWS,
    POSITION,
    VALUE,
    BlockFile,
    JoinedColumn,
)
from capclust._tables.listing import list_files

KEYED = "key binary, value long"


def join_on_spark(rows: DataFrame, earlier: DataFrame, store: Store, folder: str) -> JoinedColumn:
    """Store the earlier value of each key. The values of the `rows` are their positions."""
    by_key = earlier.groupBy("key").agg(F.min("value").alias("low"), F.max("value").alias("high"))
    # Spark takes these frames for tiny, and without the hint would send one through the driver.
    matched = rows.join(by_key.hint("merge"), "key")
    block = F.when(F.col("low") == F.col("high"), F.expr(f"value div {BLOCK_ROWS}"))
    blocks = matched.select(
        block.otherwise(AMBIGUOUS).alias(BLOCK),
        F.col("value").alias(POSITION),
        F.col("low").alias(VALUE),
    ).repartition(BLOCK)
    with naming_job(rows.sparkSession, "join"):
        if store.is_portable:
            store.make_folder(folder)
            task = WriteBlocksTask(store, folder)
            written = blocks.sortWithinPartitions(BLOCK).mapInArrow(task, FILES).collect()
            return JoinedColumn.of(store, folder, (BlockFile(*row) for row in written))
        blocks.write.partitionBy(BLOCK).parquet(store.to_uri(folder), compression="snappy")
    paths = (file.path for file in list_files(store, folder)[1])
    return JoinedColumn.of(store, folder, (_describe_file(store, path) for path in paths))


def sort_with_joined_column(parcels: DataFrame, joined: JoinedColumn) -> DataFrame:
    """Return the parcels of each block together, after those of the joined column's files.

    This is for a file system that the executors reach only through Java.
    """
    folder = escape_glob(joined.store.to_uri(joined.folder))
    reader = parcels.sparkSession.read.format("binaryFile").option("recursiveFileLookup", True)
    files = reader.load(folder).select(
        F.regexp_extract("path", rf"/{BLOCK}=(-?\d+)/[^/]*$", 1).cast("long").alias(BLOCK),
        F.lit(OF_JOINED_COLUMN).cast("long").alias("first"),
        "content",
    )
    everything = parcels.union(files.where(F.col(BLOCK) != AMBIGUOUS))
    return everything.repartition(BLOCK).sortWithinPartitions(BLOCK, "first")


def _describe_file(store: Store, path: str) -> BlockFile:
    with store.open(path) as file:
        rows = pq.read_metadata(file).num_rows
    return BlockFile(int(path.split("/")[-2].removeprefix(f"{BLOCK}=")), path, rows)
