"""This module checkpoints frames that may give other rows each time they are evaluated.

Our passes and the user's later action each evaluate a frame's query plan, and each reads other
columns. A sample, a limit or a random value then differs, and the labels would fit other rows.
"""

import re

from pyspark.sql import DataFrame

from capclust._compat.spark_internals import find_hadoop, is_connect, unpersist_checkpoint
from capclust._storage.hadoop import HadoopStore
from capclust._support.errors import get_first_line

# How sessions say that they allow no checkpoint: Connect before 4.0, serverless, access control.
_FORBIDDEN = re.compile(
    "not.implemented|not.supported|unsupported|not.allowed|not.whitelisted|forbidden", re.IGNORECASE
)


class CannotCheckpointError(Exception):
    """The session allows no checkpoint."""


def checkpoint_frame(frame: DataFrame) -> DataFrame:
    """Return the rows of one evaluation, kept by Spark for as long as a frame refers to them.

    Unlike a cache, a checkpoint is never computed again: if it is lost, the job fails.
    """
    spark = frame.sparkSession
    try:
        if not is_connect(spark) and spark.sparkContext.getCheckpointDir():
            return frame.checkpoint()
        return frame.localCheckpoint()
    except Exception as error:
        headline = get_first_line(error)
        refused = isinstance(error, NotImplementedError | PermissionError) or (
            "checkpoint" in headline.lower() and _FORBIDDEN.search(headline)
        )
        if refused:
            raise CannotCheckpointError(headline) from None
        raise


def release(frame: DataFrame) -> None:
    """Free a checkpointed frame. Connect does so itself when the frame is dropped."""
    folder = unpersist_checkpoint(frame)
    if folder is not None and (hadoop := find_hadoop(frame.sparkSession)):
        HadoopStore(hadoop, folder).delete(folder)
