"""What a command works with: the stores its paths are on, and Spark if it needs it."""

import os
import sys
import tempfile
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from typing import Any

from capclust._engine.files import Runner
from capclust._engine.local import LocalRunner
from capclust._storage.store import Entry, LocalStore, Store, is_local
from capclust._support.errors import InputError
from capclust._support.progress import Progress

# For a session that we start ourselves, unless spark-submit has set them.
SESSION_DEFAULTS = {"spark.app.name": "capclust", "spark.log.level": "WARN"}


class Context(ExitStack):
    def __init__(self, engine: str) -> None:
        super().__init__()
        self.engine, self.progress = engine, Progress()

    def choose_engine(self, *paths: str | None) -> None:
        remote = [path for path in paths if path and not is_local(path)]
        if remote and self.engine == "local":
            raise InputError(f"The local engine cannot reach {remote[0]}. Use --engine spark.")
        if self.engine == "auto":
            self.engine = "spark" if remote else "local"

    def entry(self, path: str) -> Entry | None:
        """What is at a path on any store; None also if this engine cannot reach it."""
        return self.store(path).entry(path) if self.engine != "local" or is_local(path) else None

    def store(self, path: str) -> Store:
        """Under Spark a bare path means the cluster's default file system, as it does to Spark."""
        if self.engine == "local" or path.startswith("file:"):
            return LocalStore()
        from capclust._storage.hadoop import HadoopStore

        store = HadoopStore(self.spark, path)
        return LocalStore() if store.scheme == "file" else store

    def runner(self) -> Runner:
        if self.engine == "local":
            return LocalRunner(self.progress)
        return self._spark_runner

    @cached_property
    def _spark_runner(self) -> Runner:
        """It copies the session, which a stream should not do for every batch."""
        spark = self.spark  # this says what to install if Spark is missing
        from capclust._engine.spark.files import SparkRunner

        return SparkRunner(spark, self.progress)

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
        from capclust._engine.spark.java import java_home
        from capclust._engine.spark.shipping import is_connect

        session = SparkSession.getActiveSession()
        if "SPARK_REMOTE" in os.environ or (session is not None and is_connect(session)):
            raise InputError(
                "The command line needs Spark's file systems, which Spark Connect hides. "
                "Use capclust.spark there."
            )
        if session is not None or SparkContext._active_spark_context is not None:
            return session or SparkSession.builder.getOrCreate()
        if "PYSPARK_GATEWAY_PORT" not in os.environ:  # not under spark-submit
            os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
            if home := java_home():
                os.environ["JAVA_HOME"] = home
        with self.progress.stage("start Spark"):
            SparkContext._ensure_initialized()
            conf = SparkConf()
            for key, value in SESSION_DEFAULTS.items():
                conf.setIfMissing(key, value)
            session = SparkSession.builder.config(conf=conf).getOrCreate()
        self.callback(session.stop)
        return session
