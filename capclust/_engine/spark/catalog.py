"""This module reads the tables that only a Spark session can: its catalog's, and perhaps Delta.

Such a table is copied once into the run's work folder, as Parquet. That holds it still as a
checkpoint would, whatever it is, and from there on it is an input like any other.
"""

import re
import secrets
from dataclasses import replace
from typing import Any

from pyspark.errors import AnalysisException, ParseException
from pyspark.sql import DataFrame, Observation, SparkSession
from pyspark.sql import functions as F

from capclust._engine.spark.jobs import escape_glob, naming_job
from capclust._storage.publish import Staging
from capclust._storage.store import LocalStore, is_local
from capclust._support.errors import InputError, StorageError, get_first_line
from capclust._tables.snapshot import take_snapshot
from capclust._tables.sources import Source, find_tables
from capclust._tables.versions import (
    CATALOG,
    FEED_SETTING,
    SEARCHED_COMMITS,
    Version,
    flatten_types,
    make_feed_error,
    make_follow_error,
)

_NAME_PART = r"`((?:[^`]|``)+)`|([^.`]+)"
# Each commit of ours says which run made it.
RUN_PREFIX = "capclust "
# How Delta says that changes are no longer there, or never were.
_NO_CHANGES = re.compile(
    "DELTA_MISSING_CHANGE_DATA|DELTA_CHANGE_DATA_FILE_NOT_FOUND|DELTA_CHANGE_DATA_FEED_INCOMPATIBLE"
    "|DELTA_TRUNCATED_TRANSACTION_LOG|DELTA_VERSIONS?_NOT_|FILE_NOT_EXIST|FileNotFoundException"
    "|Cannot time travel"
)


def quote_name(name: str) -> str:
    """Return a table's name as SQL that can mean nothing else."""
    if not re.fullmatch(rf"(?:{_NAME_PART})(?:\.(?:{_NAME_PART}))*", name):
        raise InputError(f"{name!r} is not the name of a table. Give one like table:db.orders.")
    return ".".join(f"`{quoted or plain}`" for quoted, plain in re.findall(_NAME_PART, name))


def name_delta_table(uri: str) -> str:
    return "delta.`" + uri.replace("`", "``") + "`"


def write_delta(spark: SparkSession, parquet: str, table: str, append_to: int | None = None) -> int:
    """Replace a Delta table's rows by those of some files, and return its new version.

    Or append them to the version `append_to`, after undoing what a killed run of ours has left.
    """
    run, name = f"{RUN_PREFIX}{secrets.token_hex(8)}", name_delta_table(table)

    def read_history() -> list[Any]:
        return spark.sql(f"DESCRIBE HISTORY {name} LIMIT {SEARCHED_COMMITS}").collect()

    writer = (
        spark.read.parquet(escape_glob(parquet)).write.format("delta").option("userMetadata", run)
    )
    with naming_job(spark, "write Delta"):
        if append_to is None:
            writer = writer.options(overwriteSchema=True, partitionOverwriteMode="static")
        elif any(
            commit["version"] > append_to and (commit["userMetadata"] or "").startswith(RUN_PREFIX)
            for commit in read_history()
        ):
            spark.sql(f"RESTORE TABLE {name} TO VERSION AS OF {append_to}").collect()
        writer.mode("overwrite" if append_to is None else "append").save(table)
    return next(
        int(commit["version"]) for commit in read_history() if commit["userMetadata"] == run
    )


class SessionTable:
    """`name` is the user's, and `sql` the quoted one."""

    def __init__(
        self, spark: SparkSession, name: str, sql: str, version: int | None = None
    ) -> None:
        self.name, self._spark, self._sql = name, spark, sql
        self.version: Version | None = None
        self.has_feed, self.places = False, list[str]()
        try:
            schema = spark.table(sql).schema
        except (AnalysisException, ParseException) as error:
            cause = get_first_line(error)
            raise InputError(f"Spark cannot read {name}: {cause}") from None
        about = self._describe()
        if full := [about[key] for key in ("Catalog", "Database", "Table") if about.get(key)]:
            self.name = f"{CATALOG}{'.'.join(full)}"  # a state must know it under any spelling
        if location := about.get("Location"):
            self.places = [LocalStore().resolve(location) if is_local(location) else location]
        is_delta = sql.startswith("delta.`") or about.get("Provider", "").lower() == "delta"
        if is_delta:
            detail = spark.sql(f"DESCRIBE DETAIL {sql}").collect()[0]
            number = spark.sql(f"DESCRIBE HISTORY {sql} LIMIT 1").collect()[0]["version"]
            number = number if version is None else version
            self.version = Version(detail["id"], number, flatten_types(schema.jsonValue()))
            self.has_feed = detail["properties"].get(FEED_SETTING, "").lower() == "true"

    def open_source(self, stage: Staging) -> Source:
        reader = self._spark.read
        if self.version is not None:
            reader = reader.option("versionAsOf", self.version.number)
        return self._copy(reader.table(self._sql), stage)

    def descends_from(self, earlier: Version) -> bool:
        assert self.version is not None
        return earlier.table == self.version.table and earlier.number <= self.version.number

    def find_replaced_columns(self, since: Version) -> set[str]:
        """Return none. Delta's own reader refuses changes across a rename, which `read_changes`
        reports.
        """
        return set()

    def read_changes(self, since: Version, stage: Staging) -> Source:
        assert self.version is not None
        if not self.has_feed:
            raise make_feed_error(self.name)
        reader = self._spark.read.options(
            readChangeFeed=True, startingVersion=since.number + 1, endingVersion=self.version.number
        )
        try:
            return self._copy(reader.table(self._sql), stage)
        except Exception as error:
            if found := _NO_CHANGES.search(str(error)):
                cause = f"its changes were not recorded, or have been vacuumed ({found[0]})"
                raise make_follow_error(self.name, cause) from None
            raise

    def _describe(self) -> dict[str, str]:
        """Return the lines after the columns, such as Provider. A temporary view has none."""
        try:
            lines = self._spark.sql(f"DESCRIBE TABLE EXTENDED {self._sql}").collect()
        except AnalysisException:
            return {}
        names = [line[0] for line in lines]
        first = next((j for j, name in enumerate(names) if name.startswith("# Detailed")), None)
        return {} if first is None else {line[0]: line[1] for line in lines[first:]}

    def _copy(self, frame: DataFrame, stage: Staging) -> Source:
        store, folder = stage.store, f"{stage.folder}/table-{secrets.token_hex(4)}"
        counted = Observation()
        with naming_job(self._spark, "copy table"):
            writer = frame.observe(counted, F.count(F.lit(1)).alias("rows")).write
            writer.parquet(store.to_uri(folder))
        source = find_tables(store, folder)[0]
        if not source.files or take_snapshot(source).rows != counted.get["rows"]:
            raise StorageError(
                f"Spark copied {self.name} to {folder}, but its rows are not all there. Use an "
                "output that both this machine and the cluster reach."
            )
        return replace(source, version=self.version.number if self.version else None)
