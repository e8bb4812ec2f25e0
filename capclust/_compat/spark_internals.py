"""This module holds every use of PySpark's internals, each with a fallback.

Spark Connect and some managed clusters hide the JVM, so the fallbacks run there too. What remains
elsewhere are the protected members of `Params`, which every custom stage of Spark ML has to use.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

# Operators that give the same set of rows whenever their inputs and expressions do.
_REPEATABLE_OPERATORS = re.compile(
    r"(Project|Filter|Join|Union|Sort|Repartition\w*|RebalancePartitions|ResolvedHint|SubqueryAlias"
    r"|View|Generate|Range|LocalRelation|OneRowRelation)\b"
    # Files that were listed once. A catalog's table may move on, and what counts as a malformed
    # line of CSV or JSON depends on the columns that are read.
    r"|Relation \[.*\] (parquet|orc)$"
)
# On Connect a plan is only text, which does not say what is deterministic. These functions are.
_REPEATABLE_FUNCTIONS = {
    *("cast", "decimal", "struct", "named_struct", "array", "map", "explode", "coalesce", "if"),
    *("isnull", "isnotnull", "isnan", "abs", "sqrt", "power", "exp", "ln", "log", "round", "floor"),
    *("ceil", "sin", "cos", "radians", "least", "greatest", "pmod", "concat", "lower", "upper"),
    *("trim", "substring", "year", "month", "to_date", "hash", "xxhash64", "some"),
}
# What Spark calls deterministic though it need not be: Python functions, the time, subqueries.
_UNREPEATABLE_PATTERNS = "PYTHON_UDF", "CURRENT_LIKE", "PLAN_EXPRESSION"


class Hadoop(NamedTuple):
    """These are the JVM's root of all packages, and the session's Hadoop configuration."""

    jvm: Any
    configuration: Any


def is_connect(spark: Any) -> bool:
    return ".connect." in type(spark).__module__


def find_hadoop(spark: Any) -> Hadoop | None:
    """Return the way to Hadoop's classes. Without one, our own stores read all files."""
    try:
        return Hadoop(spark._jvm, spark._jsparkSession.sessionState().newHadoopConf())
    except Exception:  # each platform refuses with an error of its own
        return None


def read_hadoop_setting(spark: Any, key: str) -> str | None:
    """Return a setting of Hadoop, or else what the session's own settings say of it."""
    if (hadoop := find_hadoop(spark)) is not None:
        return hadoop.configuration.get(key)
    if is_connect(spark):
        return None
    return spark.conf.get(key, None) or spark.conf.get(f"spark.hadoop.{key}", None)


def copy_session(spark: Any) -> Any:
    """Return a classic session with the same settings, whose changes do not affect this one."""
    try:
        return type(spark)(spark.sparkContext, spark._jsparkSession.cloneSession())
    except Exception:
        copy = spark.newSession()
    for key, value in spark.sql("SET").collect():
        if copy.conf.get(key, None) != value and not value.endswith("(redacted)"):
            with suppress(Exception):  # a static setting is shared anyway
                copy.conf.set(key, value)
    return copy


def keep_column_references(frame: Any, original: Any) -> Any:
    """Return `frame`, in which `original["x"]` still names a column. Otherwise only "x" does.

    Classic Spark does that by itself. Connect resolves such a column by the number of its plan.
    """
    if is_connect(frame.sparkSession):
        with suppress(AttributeError):
            plan, number = frame._plan, original._plan._plan_id
            setattr(plan, "_root_plan_id" if hasattr(plan, "_root_plan_id") else "_plan_id", number)
    return frame


def unpersist_checkpoint(frame: Any) -> str | None:
    """Free a checkpointed frame's blocks now, and return its folder if it has one.

    Otherwise Spark frees the blocks once the frame has been garbage-collected.
    """
    try:
        rdd = frame._jdf.queryExecution().analyzed().rdd()
        rdd.unpersist(False)
        folder = rdd.getCheckpointFile()
        return folder.get() if folder.isDefined() else None
    except Exception:
        return None


def is_repeatable(frame: Any) -> bool:
    """Return whether the frame's plan is known to give the same rows at each evaluation."""
    try:
        if is_connect(frame.sparkSession):
            return _is_repeatable_on_connect(frame)
        return _is_repeatable_in_java(frame)
    except Exception:  # a plan that we may not look at, or cannot understand, is not trusted
        return False


def _list_operators(plan: str) -> list[str]:
    return [line.lstrip(" :+-") for line in plan.strip().splitlines()]


def _is_repeatable_on_connect(frame: Any) -> bool:
    text = frame._explain_string(extended=True)
    plan = text.partition("== Analyzed Logical Plan ==\n")[2].partition("\n== Optimized")[0]
    operators = _list_operators(plan)[1:]  # the first line is the schema
    expressions = " ".join(line for line in operators if not re.match(r"\w*Relation", line))
    calls = {name.lower() for name in re.findall(r"([^\s(\[,=]+)\(", expressions)}
    hidden = re.search(r"more fields|more characters|\)#\d", expressions)  # the last is a UDF
    known = all(map(_REPEATABLE_OPERATORS.match, operators))
    return bool(operators) and known and not hidden and calls <= _REPEATABLE_FUNCTIONS


def _is_repeatable_in_java(frame: Any) -> bool:
    plan, java = frame._jdf.queryExecution().analyzed(), frame.sparkSession._jvm
    patterns = java.org.apache.spark.sql.catalyst.trees.TreePattern
    operators = [
        line for line in _list_operators(plan.treeString()) if not line.startswith("LogicalRDD")
    ]
    return (
        all(map(_REPEATABLE_OPERATORS.match, operators))
        and _is_deterministic(plan)
        and not any(
            plan.containsPattern(patterns.withName(name)) for name in _UNREPEATABLE_PATTERNS
        )
        and all(map(_is_repeatable_leaf, _iterate(plan.collectLeaves())))
    )


def _is_deterministic(plan: Any) -> bool:
    return plan.deterministic() or (
        all(map(_is_deterministic_expression, _iterate(plan.expressions())))
        and all(map(_is_deterministic, _iterate(plan.children())))
    )


def _is_deterministic_expression(expression: Any) -> bool:
    """Trust MLlib's transformers too. They deny it only so that Spark does not move them."""
    if expression.deterministic():
        return True
    kind = expression.nodeName()
    if kind == "ScalaUDF":
        trusted = expression.function().getClass().getName().startswith("org.apache.spark.ml.")
    else:
        trusted = kind == "Alias"
    return trusted and all(map(_is_deterministic_expression, _iterate(expression.children())))


def _iterate(sequence: Any) -> Iterator[Any]:
    return map(sequence.apply, range(sequence.size()))


def _is_repeatable_leaf(leaf: Any) -> bool:
    kind = leaf.nodeName()
    if kind == "LogicalRDD":
        return bool(leaf.rdd().isCheckpointed())
    if kind == "LogicalRelation":  # a Delta table also calls itself parquet
        return bool(leaf.relation().location().getClass().getSimpleName() == "InMemoryFileIndex")
    return True
