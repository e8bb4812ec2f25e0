"""`Context` holds what a command works with: the stores of its paths, and Spark if it needs it."""

import os
import re
import sys
import tempfile
from contextlib import ExitStack
from functools import cached_property
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

from capclust._compat.spark_internals import find_hadoop
from capclust._engine.files import Runner
from capclust._engine.local import LocalRunner
from capclust._storage.objects import ObjectStore, is_object_uri
from capclust._storage.publish import Staging
from capclust._storage.store import Entry, LocalStore, Store, is_local
from capclust._support.errors import InputError
from capclust._support.progress import Progress
from capclust._tables.versions import CATALOG

if TYPE_CHECKING:
    from capclust._engine.spark.files import SparkRunner

# For a session that we start ourselves, unless spark-submit has set them.
SESSION_DEFAULTS = {"spark.app.name": "capclust", "spark.log.level": "WARN"}
_NO_CONNECTOR = re.compile("No FileSystem for scheme|ClassNotFoundException")


def is_catalog(path: str) -> bool:
    return path.startswith(CATALOG)


def _is_meant_for_spark(uri: str) -> bool:
    """Return whether an object store is better left to Spark, which may have the only keys to
    it.
    """
    if not find_spec("pyspark"):
        return False
    if uri.startswith("s3a:") or not find_spec("obstore"):
        return True
    if os.environ.keys() & {"PYSPARK_GATEWAY_PORT", "SPARK_REMOTE"}:
        return True
    sql = sys.modules.get("pyspark.sql")
    return sql is not None and sql.SparkSession.getActiveSession() is not None


class Context(ExitStack):
    def __init__(self, engine: str) -> None:
        super().__init__()
        self.engine, self.progress = engine, Progress()
        self.has_broken_limits = False
        # Of the options on how to read a file, those that have applied to one.
        self.used_options: set[str] = set()

    def choose_engine(self, *paths: str | None) -> None:
        remote = [path for path in paths if path and (is_catalog(path) or not is_local(path))]
        for_spark = [path for path in remote if not is_object_uri(path)]
        if for_spark and self.engine == "local":
            raise InputError(f"The local engine cannot reach {for_spark[0]}. Use --engine spark.")
        if self.engine == "auto":
            self.engine = "spark" if for_spark or any(map(_is_meant_for_spark, remote)) else "local"

    def find_entry(self, path: str) -> Entry | None:
        """Return what is at a path on any store; None also if this engine cannot reach it."""
        reachable = self.engine != "local" or is_local(path) or is_object_uri(path)
        return (
            self.open_store(path).find_entry(path) if reachable and not is_catalog(path) else None
        )

    def open_store(self, path: str) -> Store:
        """Return the store of a path.

        On Spark, a bare path is on the cluster's default file system.
        """
        is_for_spark = self.engine == "spark" and not path.startswith("file:")
        if is_for_spark and (hadoop := find_hadoop(self.spark)):
            from capclust._storage.hadoop import HadoopStore

            try:
                store = HadoopStore(hadoop, path)
                return LocalStore() if store.scheme == "file" else store
            except Exception as error:
                if not (is_object_uri(path) and _NO_CONNECTOR.search(str(error))):
                    raise
        if is_object_uri(path):
            return ObjectStore(path)
        if not is_local(path):
            raise InputError(
                f"This session, as on Spark Connect, hides the file system of {path}. Use an "
                "object store, a folder that is mounted here and on the cluster, or table:NAME."
            )
        return LocalStore()

    @cached_property
    def has_delta(self) -> bool:
        """Whether Delta tables are left to the Spark session."""
        if self.engine != "spark":
            return False
        extensions = self.spark.conf.get("spark.sql.extensions", "") or ""
        databricks = self.spark.conf.get("spark.databricks.clusterUsageTags.sparkVersion", "")
        return "DeltaSparkSessionExtension" in extensions or bool(databricks)

    def get_runner(self) -> Runner:
        if self.engine == "local":
            return LocalRunner(self.progress)
        return self._spark_runner

    def keep_to_driver(self) -> None:
        """Run the passes in this process from now on, whatever reaches the files."""
        if self.engine == "spark":
            self._spark_runner.keeps_to_driver = True

    def check_executors_reach(self, stage: Staging) -> None:
        if self.engine == "spark":
            self._spark_runner.check_output(stage)

    @cached_property
    def _spark_runner(self) -> "SparkRunner":
        """It copies the session, which a stream should not do for every batch."""
        spark = self.spark  # this says what to install if Spark is missing
        from capclust._engine.spark.files import SparkRunner

        runner = SparkRunner(spark, self.progress)
        self.callback(runner.release)
        return runner

    @cached_property
    def scratch(self) -> Path:
        """A folder on this machine that goes when the command ends."""
        return Path(self.enter_context(tempfile.TemporaryDirectory(prefix="capclust-")))

    @cached_property
    def spark(self) -> Any:
        """The active session as it is, or else a new one, which ends with the command."""
        try:
            from pyspark import SparkConf, SparkContext
            from pyspark.sql import SparkSession
        except ImportError:
            raise InputError(
                "This needs Spark. Install it with `pip install pyspark`, or use spark-submit."
            ) from None
        from capclust._engine.spark.java import find_java_home

        session = SparkSession.getActiveSession()
        if session is None and "SPARK_REMOTE" in os.environ:
            session = SparkSession.builder.getOrCreate()
            self.callback(session.stop)
        if session is not None or SparkContext._active_spark_context is not None:
            return session or SparkSession.builder.getOrCreate()
        if "PYSPARK_GATEWAY_PORT" not in os.environ:  # not under spark-submit
            os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
            if home := find_java_home():
                os.environ["JAVA_HOME"] = home
        with self.progress.stage("start Spark"):
            SparkContext._ensure_initialized()
            conf = SparkConf()
            for key, value in SESSION_DEFAULTS.items():
                conf.setIfMissing(key, value)
            session = SparkSession.builder.config(conf=conf).getOrCreate()
        self.callback(session.stop)
        return session
