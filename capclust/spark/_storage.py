"""This module saves and loads stages through DataFrames alone, so that Connect can do it too.

A folder holds Spark's usual metadata/, which pipelines need, and for a model also model.json.
"""

import json
import time
from typing import Any

from pyspark.errors import AnalysisException
from pyspark.ml.util import MLReadable, MLReader, MLWritable, MLWriter

from capclust._engine.spark.jobs import escape_glob
from capclust._storage.formats import check_header, reading
from capclust._storage.model_file import FILE
from capclust._support.errors import StorageError

VERSION = 1


class StoredStage(MLReadable, MLWritable):
    """A model adds `_to_text` and `_from_text`."""

    def write(self) -> MLWriter:
        return _StageWriter(self)

    @classmethod
    def read(cls) -> MLReader:
        return _StageReader(cls)


class _StageWriter(MLWriter):
    def __init__(self, instance: Any) -> None:
        super().__init__()
        self._instance = instance

    def save(self, path: str) -> None:
        """Replace only our own two parts. Spark's way deletes the whole folder first."""
        path, instance, spark = str(path), self._instance, self.sparkSession
        if not self.shouldOverwrite and any(
            _read(spark, f"{path}/{part}") is not None for part in ("metadata", FILE)
        ):
            raise StorageError(
                f"{path} already exists. Use write().overwrite().save(path) to replace it."
            )
        metadata = {
            "format": "capclust stage",
            "version": VERSION,
            "class": f"{type(instance).__module__}.{type(instance).__name__}",
            "timestamp": int(time.time() * 1000),
            "sparkVersion": spark.version,
            "uid": instance.uid,
            "paramMap": {param.name: value for param, value in instance._paramMap.items()},
            "defaultParamMap": {
                param.name: value for param, value in instance._defaultParamMap.items()
            },
            "language": "Python",
        }
        parts = {FILE: instance._to_text()} if hasattr(instance, "_to_text") else {}
        for part, text in (parts | {"metadata": json.dumps(metadata)}).items():
            frame = spark.createDataFrame([(text,)], "value string").coalesce(1)
            frame.write.mode("overwrite").text(f"{path}/{part}")


class _StageReader(MLReader):
    def __init__(self, cls: type) -> None:
        super().__init__()
        self._cls = cls

    def load(self, path: str) -> Any:
        path, instance, spark = str(path), self._cls(), self.sparkSession
        stored = _read(spark, f"{path}/metadata")
        if hasattr(instance, "_from_text"):
            text = _read(spark, f"{path}/{FILE}") or _read(spark, f"{path}/model/{FILE}")
            if text is None:
                raise StorageError(f"There is no model at {path}.")
            instance._from_text(text, path)
        elif stored is None:
            raise StorageError(f"There is no saved estimator at {path}.")
        if stored is not None:  # the command line writes none
            with reading(f"{path}/metadata", "stage"):
                metadata = json.loads(stored)
                check_header(metadata, path, "stage", VERSION)
                instance._paramMap = {}
                instance._resetUid(metadata["uid"])._setDefault(**metadata["defaultParamMap"])
                instance.setParams(**metadata["paramMap"])
        return instance


def _read(spark: Any, path: str) -> str | None:
    path = escape_glob(path)
    try:  # given one path that is missing, Spark logs a stack trace; given two, it does not
        return "".join(row.value for row in spark.read.text([path, path], wholetext=True).head(1))
    except AnalysisException as error:
        if "PATH_NOT_FOUND" not in str(error):
            raise
        return None
