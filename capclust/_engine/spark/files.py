"""This module runs the work on a snapshot on Spark. Spark decides nothing about what the table is.

Executors read and write by themselves where they can. On Hadoop's file systems, Java does it.
"""

import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any, TypeAlias

import pyarrow as pa
from pyspark import StorageLevel
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import StructType

from capclust._compat.spark_internals import copy_session, is_connect, read_hadoop_setting
from capclust._engine.file_work import BatchWork, LabelBatch
from capclust._engine.files import ColumnScan, JoinSide
from capclust._engine.local import LocalRunner
from capclust._engine.passes import LabelTotals
from capclust._engine.shuffle import Divider, Jobs
from capclust._engine.spark.jobs import (
    count_tasks,
    escape_glob,
    merge_serialized,
    naming_job,
    quote_column,
)
from capclust._engine.spark.join_tasks import PARCELS, BlockFeed, KeyTask, PackTask
from capclust._engine.spark.joins import KEYED, join_on_spark, sort_with_joined_column
from capclust._engine.spark.shipping import ship
from capclust._engine.spark.shuffle_tasks import SHUFFLED, DivideTask
from capclust._engine.spark.shuffles import MOST_PROBES, shuffle_on_spark
from capclust._engine.spark.tasks import (
    LINE_END,
    PIECES,
    DirectFeed,
    Feed,
    JavaFeed,
    LinesTask,
    MapTask,
    ProbeTask,
    SumLabelTotals,
    WriteTask,
)
from capclust._engine.tally import Summary
from capclust._storage.publish import CLAIMED, Staging
from capclust._storage.store import Store, is_hidden, move_files
from capclust._support.errors import InputError, StorageError
from capclust._support.progress import Progress, log
from capclust._tables.joined import JoinedColumn
from capclust._tables.labels import FILE_BYTES, iterate_part_paths
from capclust._tables.parquet import SPARK_VERSION, FileLayout
from capclust._tables.snapshot import DataFile
from capclust._tables.spark_types import NoSparkTypeError, to_spark_struct

# Frames, each with what turns its rows into batches of the snapshot.
Feeds: TypeAlias = list[tuple[DataFrame, Feed]]

# The bytes of files that are worth another task.
LEAST_PART = 1 << 18
# The driver counts so many written labels in less time than a job takes to start.
FEW_LABELS = 1 << 24
# Making a row's key is about as much work as a pass over so many numbers.
KEY_VALUES = 16
# Whatever the user's session says, these make Java hand over every row and value as it is stored.
LOSSLESS_READ_SETTINGS = {
    "spark.sql.caseSensitive": "true",
    "spark.sql.files.ignoreCorruptFiles": "false",
    "spark.sql.files.ignoreMissingFiles": "false",
    "spark.sql.files.maxRecordsPerFile": "0",
    "spark.sql.legacy.parquet.nanosAsLong": "true",
    "spark.sql.parquet.datetimeRebaseModeInRead": "CORRECTED",
    "spark.sql.parquet.int96RebaseModeInRead": "CORRECTED",
    "spark.sql.parquet.int96TimestampConversion": "false",
    "spark.sql.parser.quotedRegexColumnNames": "false",
    "spark.sql.session.timeZone": "UTC",
}
_OLD_CALENDAR = b"org.apache.spark.legacyDateTime", b"org.apache.spark.legacyINT96"


def make_scan_settings(rows: int, cores: int) -> dict[str, str]:
    """Return settings that bound batches by rows alone, and give each core several partitions.

    Spark checks its bound on a batch's bytes after every row, which doubles the time of a scan.
    """
    return {
        "spark.sql.execution.arrow.maxRecordsPerBatch": str(rows // 2),
        "spark.sql.execution.arrow.maxBytesPerBatch": str(2**31 - 1),
        "spark.sql.files.minPartitionNum": str(4 * cores),
    }


class SparkRunner:
    """It works in a copy of the session, and so never changes the one that it is given."""

    name = "spark"
    counts_rows = False

    def __init__(self, spark: SparkSession, progress: Progress) -> None:
        self._given, self._driver, self._progress = spark, LocalRunner(progress), progress
        self._spark = spark  # on Connect all stores are portable, and no setting matters
        if not is_connect(spark):
            self._spark = copy_session(spark)
            for key, value in LOSSLESS_READ_SETTINGS.items():
                self._spark.conf.set(key, value)
        ship(spark)
        # Whether the rows are so few that the driver is done before a job would have started.
        self.keeps_to_driver = False
        # Rows that have been brought together with a joined column, by that column and the names.
        self._kept: dict[tuple[object, ...], DataFrame] = {}

    def release(self) -> None:
        """Free what the executors have kept between passes."""
        while self._kept:
            self._kept.popitem()[1].unpersist()

    def check_output(self, stage: Staging) -> None:
        """Refuse now an output that the executors would fail to write after the whole fit."""
        if self.keeps_to_driver or not stage.store.is_portable:
            return
        tasks = min(count_tasks(self._spark, 1), MOST_PROBES)
        probe = ProbeTask(stage.store, f"{stage.folder}/{CLAIMED}")
        numbers = self._spark.range(0, tasks, 1, tasks)
        with naming_job(self._spark, "check output"):
            found = numbers.mapInArrow(probe, "failure string").collect()
        if found:
            raise StorageError(
                f"Spark's executors cannot write beside {stage.target} ({found[0].failure}). "
                "Choose an --output that the driver and all executors reach under the same name, "
                "such as an object store, HDFS or a shared mount."
            )

    def map(self, job: str, scan: ColumnScan, work: BatchWork) -> Summary:
        if not scan.snapshot.rows:
            return {}
        values = scan.snapshot.rows * scan.width
        # Labels alone pack into a byte or two each, which even Hadoop's files hand over quickly.
        is_near = _is_direct(scan) or len(scan.names) == 1
        is_light = scan.is_light and values <= FEW_LABELS and is_near
        if is_light or self.keeps_to_driver or _needs_driver(scan, self._spark.version):
            return self._driver.map(job, scan, work)
        tasks = count_tasks(self._spark, values)
        pieces = [
            frame.coalesce(tasks).mapInArrow(MapTask(work, scan.batch_rows, feed), PIECES)
            for frame, feed in self._make_feeds(scan, tasks)
        ]
        return merge_serialized(job, _union(pieces), values, tasks * len(pieces))

    def write(
        self, scan: ColumnScan, labelling: LabelBatch, store: Store, folder: str
    ) -> LabelTotals:
        self._check_not_encrypting()
        if self.keeps_to_driver or _needs_driver(scan, self._spark.version):
            return self._driver.write(scan, labelling, store, folder)
        if not _is_direct(scan):
            labelling = _drop_calendar_marks(labelling)
        snapshot = scan.snapshot
        tasks = count_tasks(self._spark, snapshot.rows * scan.width)
        feeds = self._make_feeds(scan, max(tasks, snapshot.size // FILE_BYTES))
        write = self._write_directly if store.is_portable else self._write_as_lines
        parts = f"{folder}-parts"
        with naming_job(self._spark, "write labels"):
            files, label_totals = write(feeds, labelling, scan.batch_rows, store, parts)
        move_files(store, dict(zip(files, iterate_part_paths(store, folder), strict=False)), folder)
        store.delete(parts)
        return label_totals

    def join(
        self, rows: JoinSide, earlier: Sequence[JoinSide], store: Store, folder: str
    ) -> JoinedColumn:
        if any(_needs_driver(side.scan, self._spark.version) for side in (rows, *earlier)):
            return self._driver.join(rows, earlier, store, folder)

        def read(sides: Sequence[JoinSide]) -> DataFrame:
            frames = [
                frame.mapInArrow(KeyTask(to_keyed_values, feed), KEYED)
                for scan, to_keyed_values in sides
                for frame, feed in self._make_feeds(
                    scan, count_tasks(self._spark, scan.snapshot.rows * KEY_VALUES)
                )
            ]
            return _union(frames)

        return join_on_spark(read([rows]), read(earlier), store, folder)

    def shuffle(self, name: str, scan: ColumnScan, divide: Divider, jobs: Jobs) -> Iterator[Any]:
        if self.keeps_to_driver or _needs_driver(scan, self._spark.version):
            return self._driver.shuffle(name, scan, divide, jobs)
        tasks = count_tasks(self._spark, scan.snapshot.rows * scan.width)
        parcels = [
            frame.mapInArrow(DivideTask(divide, scan.batch_rows, feed), SHUFFLED)
            for frame, feed in self._make_feeds(scan, tasks)
        ]
        return shuffle_on_spark(self._given, name, _union(parcels), jobs, self._progress)

    def _write_directly(
        self, feeds: Feeds, labelling: LabelBatch, rows: int, store: Store, folder: str
    ) -> tuple[list[str], LabelTotals]:
        store.make_folder(folder)
        frames = [
            frame.mapInArrow(WriteTask(labelling, rows, feed, store, folder), "answer string")
            for frame, feed in feeds
        ]
        files, label_totals = [], LabelTotals()
        for (answer,) in _union(frames).collect():
            paths, more = json.loads(answer)
            files += paths
            label_totals = label_totals.merge(LabelTotals.from_json(more))
        return files, label_totals

    def _write_as_lines(
        self, feeds: Feeds, labelling: LabelBatch, rows: int, store: Store, folder: str
    ) -> tuple[list[str], LabelTotals]:
        # In the last stage of a job, Spark counts each task's updates once however often it runs.
        totals = self._spark.sparkContext.accumulator(LabelTotals(), SumLabelTotals())  # type: ignore[arg-type]
        lines = [
            frame.mapInArrow(LinesTask(labelling, rows, feed, totals), "line binary")
            for frame, feed in feeds
        ]
        text = _union(lines).select(F.col("line").cast("string"))
        text.write.text(store.to_uri(folder), compression="none", lineSep=LINE_END.decode())
        # Spark makes an empty file for a task that had no rows.
        files = [
            file.path
            for file in store.list_entries(folder)
            if file.size and not is_hidden(file.name)
        ]
        return sorted(files, key=lambda path: (len(path), path)), totals.value

    def _make_feeds(self, scan: ColumnScan, parts: int) -> Feeds:
        snapshot, names, joined = scan.snapshot, scan.names, scan.snapshot.joined
        if joined and not joined.store.is_portable:
            scan = replace(scan, snapshot=replace(snapshot, joined=None))
            if snapshot.joined_name in names:
                return [self._make_parcel_feed(scan, parts, joined)]
            return self._make_feeds(scan, parts)
        if _is_direct(scan):
            groups = sum(len(file.groups) for file in snapshot.files)
            parts = min(parts, groups, snapshot.size // LEAST_PART + 1)
            feed = DirectFeed(scan.store, snapshot, names, scan.batch_rows, parts)
            return [(self._spark.range(0, parts, 1, parts), feed)]
        cores = self._spark.sparkContext.defaultParallelism
        for key, value in make_scan_settings(scan.batch_rows, cores).items():
            self._spark.conf.set(key, self._given.conf.get(key, value) or value)
        schemas = {
            layout: _make_java_schema(layout, snapshot.get_stored_names(names))
            for layout in snapshot.layouts
        }
        alike: dict[str, list[DataFile]] = {}
        for file in snapshot.files:
            alike.setdefault(schemas[file.layout], []).append(file)
        return [self._make_java_feed(scan, schema, files) for schema, files in alike.items()]

    def _make_parcel_feed(
        self, scan: ColumnScan, parts: int, joined: JoinedColumn
    ) -> tuple[DataFrame, Feed]:
        """Shuffle the rows to a joined column that executors cannot read, and keep them there."""
        snapshot, key = (
            scan.snapshot,
            (joined, *(file.path for file in scan.snapshot.files[:1]), *scan.names),
        )
        if key not in self._kept:
            others = [
                name for name in scan.names if name not in (snapshot.joined_name, snapshot.position)
            ]
            feeds = self._make_feeds(replace(scan, names=[*others, snapshot.position]), parts)
            packed = [
                frame.mapInArrow(PackTask(feed, snapshot.position), PARCELS)
                for frame, feed in feeds
            ]
            self._kept[key] = sort_with_joined_column(_union(packed), joined).persist(
                StorageLevel.DISK_ONLY
            )
        return self._kept[key], BlockFeed(scan.names, snapshot.position, snapshot.joined_name)

    def _make_java_feed(
        self, scan: ColumnScan, schema_text: str, files: list[DataFile]
    ) -> tuple[DataFrame, Feed]:
        schema = StructType.fromJson(json.loads(schema_text))
        stored = schema.fieldNames()
        columns = [quote_column((name,)) for name in stored]
        # Positions, and the values of folders or of a log, need to know where a row comes from.
        has_logged_values = any(
            isinstance(file.folders.get(name), pa.Scalar) for file in files for name in stored
        )
        if located := has_logged_values or len(stored) < len(scan.names):
            hidden = "_metadata"
            while hidden in stored:
                hidden = f"_{hidden}"
            columns += [F.col(f"{hidden}.file_path"), F.col(f"{hidden}.row_index")]
        if not stored:  # Spark wants at least one column, but the files need not have it
            schema = schema.add(scan.snapshot.position, "long")
        reader = self._spark.read.schema(schema).option("recursiveFileLookup", True)
        frame = reader.parquet(*(escape_glob(scan.store.to_uri(file.path)) for file in files))
        frame = frame.select(*(column.alias(f"c{j}") for j, column in enumerate(columns)))
        return frame, JavaFeed(scan.snapshot, scan.names, files, stored, located)

    def _check_not_encrypting(self) -> None:
        keys = "parquet.encryption.footer.key", "parquet.encryption.uniform.key"
        if any(read_hadoop_setting(self._spark, key) for key in keys):
            raise InputError(
                "This session encrypts Parquet, and the command would write plain labels. "
                "Use capclust.spark, and write the frame that it gives you."
            )


def _union(frames: list[DataFrame]) -> DataFrame:
    return reduce(lambda first, second: first.union(second), frames)


def _is_direct(scan: ColumnScan) -> bool:
    """Return whether executors can read the files without Java. Arrow has no LZO."""
    codecs = {codec for layout in scan.snapshot.layouts for codec in layout.codecs}
    return scan.store.is_portable and "LZO" not in codecs


def _needs_driver(scan: ColumnScan, version: str) -> bool:
    """Return whether only this process can read some of the columns.

    Slow is better than altered.
    """
    if _is_direct(scan):
        return False
    files, names = scan.snapshot.files, scan.snapshot.get_stored_names(scan.names)
    if len({file.path for file in files}) < len(files):  # a restored table's changes may repeat one
        return True
    for layout in scan.snapshot.layouts:
        try:
            _make_java_schema(layout, names if version >= "4.1" else [*names, *layout.recent])
        except NoSparkTypeError as error:
            log.warning(
                "Spark cannot read %s, so the driver reads it, which is slow. Store it as text or "
                "numbers, or put the input on a mounted file system.",
                error,
            )
            return True
    return False


def _make_java_schema(layout: FileLayout, names: list[str]) -> str:
    """Return the Spark schema, as JSON, of those of these columns that such files have."""
    if unreadable := sorted(layout.not_for_java & set(names)):
        raise NoSparkTypeError(f"the column {unreadable[0]!r}")
    present = set(layout.schema.names)
    return json.dumps(
        to_spark_struct(layout.schema.field(name) for name in names if name in present)
    )


def _drop_calendar_marks(labelling: LabelBatch) -> LabelBatch:
    """Drop the marks of the old calendar from the labels, since Java has converted those dates."""
    schema: pa.Schema = labelling.format.schema
    metadata = schema.metadata or {}
    if metadata.get(SPARK_VERSION, b"3.1") >= b"3.1" and not metadata.keys() & set(_OLD_CALENDAR):
        return labelling
    kept = {k: v for k, v in metadata.items() if k not in (SPARK_VERSION, *_OLD_CALENDAR)}
    return replace(labelling, format=replace(labelling.format, schema=schema.with_metadata(kept)))
