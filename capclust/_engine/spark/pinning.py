"""Frames that may give other rows each time they are evaluated, and holding them still.

A frame is a plan. Our passes and the user's later action each evaluate it, and each reads other
columns. A sample, a limit or a random value then differs, and the labels would fit other rows.
We trust a short list of plans, and pin any other.
"""

import re
from collections.abc import Iterator
from typing import Any

from pyspark.sql import DataFrame

from capclust._engine.spark.shipping import is_connect
from capclust._storage.hadoop import HadoopStore
from capclust._support.errors import first_line

# Operators that give the same set of rows whenever their inputs and expressions do.
_STEADY_OPERATORS = re.compile(
    r"(Project|Filter|Join|Union|Sort|Repartition\w*|RebalancePartitions|ResolvedHint|SubqueryAlias"
    r"|View|Generate|Range|LocalRelation|OneRowRelation)\b"
    # Files that were listed once. A catalog's table may move on, and what counts as a malformed
    # line of CSV or JSON depends on the columns that are read.
    r"|Relation \[.*\] (parquet|orc)$"
)
# On Connect a plan is only text, which does not say what is deterministic. These functions are.
_STEADY_FUNCTIONS = {
    *("cast", "decimal", "struct", "named_struct", "array", "map", "explode", "coalesce", "if"),
    *("isnull", "isnotnull", "isnan", "abs", "sqrt", "power", "exp", "ln", "log", "round", "floor"),
    *("ceil", "sin", "cos", "radians", "least", "greatest", "pmod", "concat", "lower", "upper"),
    *("trim", "substring", "year", "month", "to_date", "hash", "xxhash64", "some"),
}
# What Spark calls deterministic though it need not be: Python functions, the time, subqueries.
_UNSTEADY_PATTERNS = "PYTHON_UDF", "CURRENT_LIKE", "PLAN_EXPRESSION"
# How sessions say that they allow no checkpoint: Connect before 4.0, serverless, access control.
_FORBIDDEN = re.compile(
    "not.implemented|not.supported|unsupported|not.allowed|not.whitelisted|forbidden", re.IGNORECASE
)


class CannotPinError(Exception):
    """The session allows no checkpoint."""


def may_vary(frame: DataFrame) -> bool:
    try:
        if is_connect(frame.sparkSession):
            return not _steady_on_connect(frame)
        return not _steady_in_java(frame)
    except Exception:  # a plan that we may not look at, or cannot understand, is not trusted
        return True


def pinned(frame: DataFrame) -> DataFrame:
    """The rows of one evaluation, kept by Spark for as long as a frame refers to them.

    Unlike a cache, a checkpoint is never computed again: if it is lost, the job fails.
    """
    spark = frame.sparkSession
    try:
        if not is_connect(spark) and spark.sparkContext.getCheckpointDir():
            return frame.checkpoint()
        return frame.localCheckpoint()
    except Exception as error:
        headline = first_line(error)
        refused = isinstance(error, NotImplementedError | PermissionError) or (
            "checkpoint" in headline.lower() and _FORBIDDEN.search(headline)
        )
        if refused:
            raise CannotPinError(headline) from None
        raise


def answering_for(frame: DataFrame, original: DataFrame) -> DataFrame:
    """`frame`, in which `original["x"]` still names a column. Connect goes by the plan's number."""
    if is_connect(frame.sparkSession):
        plan, number = frame._plan, original._plan._plan_id  # type: ignore[attr-defined]
        setattr(plan, "_root_plan_id" if hasattr(plan, "_root_plan_id") else "_plan_id", number)
    return frame


def release(frame: DataFrame) -> None:
    """Free a frame that `pinned` gave. Connect does so itself when the frame is dropped."""
    if is_connect(frame.sparkSession):
        return
    rdd = frame._jdf.queryExecution().analyzed().rdd()
    rdd.unpersist(False)
    if (folder := rdd.getCheckpointFile()).isDefined():
        HadoopStore(frame.sparkSession, folder.get()).delete(folder.get())


def _operators(plan: str) -> list[str]:
    return [line.lstrip(" :+-") for line in plan.strip().splitlines()]


def _steady_on_connect(frame: Any) -> bool:
    text = frame._explain_string(extended=True)
    plan = text.partition("== Analyzed Logical Plan ==\n")[2].partition("\n== Optimized")[0]
    operators = _operators(plan)[1:]  # the first line is the schema
    expressions = " ".join(line for line in operators if not re.match(r"\w*Relation", line))
    calls = {name.lower() for name in re.findall(r"([^\s(\[,=]+)\(", expressions)}
    hidden = re.search(r"more fields|more characters|\)#\d", expressions)  # the last is a UDF
    known = all(map(_STEADY_OPERATORS.match, operators))
    return bool(operators) and known and not hidden and calls <= _STEADY_FUNCTIONS


def _steady_in_java(frame: Any) -> bool:
    plan, java = frame._jdf.queryExecution().analyzed(), frame.sparkSession._jvm
    patterns = java.org.apache.spark.sql.catalyst.trees.TreePattern
    operators = [
        line for line in _operators(plan.treeString()) if not line.startswith("LogicalRDD")
    ]
    return (
        all(map(_STEADY_OPERATORS.match, operators))
        and _deterministic(plan)
        and not any(plan.containsPattern(patterns.withName(name)) for name in _UNSTEADY_PATTERNS)
        and all(map(_steady_leaf, _items(plan.collectLeaves())))
    )


def _deterministic(plan: Any) -> bool:
    return plan.deterministic() or (
        all(map(_deterministic_expression, _items(plan.expressions())))
        and all(map(_deterministic, _items(plan.children())))
    )


def _deterministic_expression(expression: Any) -> bool:
    """MLlib's transformers say that they are not, but only so that Spark does not move them."""
    if expression.deterministic():
        return True
    kind = expression.nodeName()
    if kind == "ScalaUDF":
        trusted = expression.function().getClass().getName().startswith("org.apache.spark.ml.")
    else:
        trusted = kind == "Alias"
    return trusted and all(map(_deterministic_expression, _items(expression.children())))


def _items(sequence: Any) -> Iterator[Any]:
    return map(sequence.apply, range(sequence.size()))


def _steady_leaf(leaf: Any) -> bool:
    kind = leaf.nodeName()
    if kind == "LogicalRDD":
        return bool(leaf.rdd().isCheckpointed())
    if kind == "LogicalRelation":  # a Delta table also calls itself parquet
        return bool(leaf.relation().location().getClass().getSimpleName() == "InMemoryFileIndex")
    return True
