"""The engine for Spark DataFrames. Passes use the DataFrame API alone, so Connect works too."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame, SparkSession, Window
from pyspark.sql import functions as F
from pyspark.sql import types as T

from capclust._engine.base import Engine, Written
from capclust._engine.mounted import UNREAD, FileTask
from capclust._engine.passes import TOTALS, Checked, Labeller
from capclust._engine.shipping import is_connect, ship
from capclust._engine.tasks import PIECES, LabelTask, MapTask, SumTuples, reduce_task
from capclust._progress import Progress
from capclust._rows import LARGEST
from capclust._tables.batches import DEMAND, OPERATION, TICKET, WEIGHT, width_of
from capclust._tables.roles import (
    LABEL,
    NUMBER,
    ON_REQUEST,
    OTHER,
    VECTOR,
    Roles,
    column_paths,
    renamed_labels,
    spare_name,
)
from capclust._tally import SHARDS, Summary, from_piece, merge

# More feature columns than this travel to Python as one array.
MOST_COLUMNS = 32
# Each task sends one summary into the shuffle, so tasks are made this long where cores allow.
VALUES_PER_TASK = 1 << 27
# The bytes of mounted files that are worth another task.
LEAST_PART = 1 << 18
# A shard is merged from at most FAN_IN summaries at a time, which bounds the memory of that task.
FAN_IN, VALUES_PER_SUMMARY = 128, 1 << 20


class SparkEngine(Engine):
    """`position` is an expression that differs from row to row and is the same in every pass.

    Given a `width`, the engine starts no job until it is asked to.
    """

    name = "spark"

    def __init__(
        self,
        frame: DataFrame,
        roles: Roles,
        metric: str,
        skip_bad_rows: bool,
        progress: Progress,
        position: Column | None = None,
        width: int | None = None,
    ) -> None:
        self._frame, self._spark, self._position = frame, frame.sparkSession, position
        self._paths = column_paths(frame.schema, _describe)
        roles = roles.resolve({name: kind for name, (_, kind) in self._paths.items()}, metric)
        features = [self._input(name) for name in roles.features or ()]
        if self._paths[(roles.features or ())[0]][1] == VECTOR:
            width = width or self._vector_width(features[0])
        else:
            width = len(features)
            features = (
                features
                if width <= MOST_COLUMNS
                else [F.array(*(x.cast("double") for x in features))]
            )
        self._inputs = {f"x{j}": column for j, column in enumerate(features)}
        for role, name in ((WEIGHT, roles.weight), (DEMAND, roles.demand)):
            if name is not None:
                self._inputs[role] = self._input(name).cast("double")
        if roles.op is not None:
            self._inputs[OPERATION] = self._input(roles.op).cast("string")
        super().__init__(roles, self._paths, width, metric, skip_bad_rows, progress)
        self._mounted: tuple[list[str], list[int], dict[str, str]] | None = None
        ship(self._spark)

    def labelled(
        self, labeller: Labeller, name: str, tickets: bool, accumulator: Any = None
    ) -> DataFrame:
        """The frame with one more column. The other columns never pass through Python."""
        inputs = self._inputs_for(tickets)
        task = LabelTask(
            labeller, list(inputs), self.width, self.metric, self.skip_bad_rows, accumulator
        )
        return self._frame.select("*", _as_udf(task)(*inputs.values()).alias(name))

    def _count(self) -> tuple[int, float, float]:
        amounts = [self._inputs[role] for role in (WEIGHT, DEMAND) if role in self._inputs]
        with self._job("count"):
            rows, *sums = self._frame.agg(
                F.count("*"), *(F.sum(F.when((x >= 0) & (x < float(LARGEST)), x)) for x in amounts)
            ).collect()[0]
        weight = sums[0] or 0.0 if WEIGHT in self._inputs else rows
        return rows, weight, sums[-1] or 0.0 if DEMAND in self._inputs else weight

    def read_mounted(self, paths: list[str], not_in_files: Collection[str]) -> None:
        """Have executors read these files, which the frame is, themselves if the columns allow."""
        roles, plain = self.roles, T.IntegralType | T.FloatType | T.DoubleType
        columns = {f"x{j}": name for j, name in enumerate(roles.features or ())}
        amounts = {WEIGHT: roles.weight, DEMAND: roles.demand, OPERATION: roles.op}
        columns |= {role: name for role, name in amounts.items() if name is not None}
        if all(
            "." not in name
            and name.lower() not in map(str.lower, not_in_files)
            and isinstance(self._frame.schema[name].dataType, plain)
            for name in columns.values()
        ):
            self._mounted = paths, [Path(path).stat().st_size for path in paths], columns

    def _scan(self, name: str, work: Checked, tickets: bool) -> Summary:
        task = MapTask(work, self.width)
        if self._mounted is not None and not tickets:
            parts = min(self._tasks(), sum(self._mounted[1]) // LEAST_PART + 1)
            reader = FileTask(task, *self._mounted, parts)
            found = self._merged(
                name, self._spark.range(0, parts, 1, parts).mapInArrow(reader, PIECES)
            )
            seen = found["seen"].sums[0, 0] if "seen" in found else 0
            if UNREAD not in found and seen == self.census.rows:
                return found
            self._mounted = None
        inputs = (column.alias(role) for role, column in self._inputs_for(tickets).items())
        rows = self._frame.select(*inputs).coalesce(self._tasks())
        return self._merged(name, rows.mapInArrow(task, PIECES))

    def _merged(self, name: str, pieces: DataFrame) -> Summary:
        # Few rows make small summaries, however many tasks there could be.
        senders = min(self._tasks(), self._values() // VALUES_PER_SUMMARY)
        while senders > FAN_IN:
            senders = -(-senders // FAN_IN)
            spread = pieces.repartition(SHARDS * senders, "shard", F.spark_partition_id() % senders)
            pieces = spread.mapInArrow(reduce_task, PIECES)
        with self._job(name):
            merged = pieces.repartition("shard").mapInArrow(reduce_task, PIECES).collect()
        self.bytes_collected += sum(len(row.piece) for row in merged)
        return merge(from_piece(row.name, row.piece) for row in merged)

    def _write(self, labeller: Labeller, k: int, folder: str, tickets: bool) -> Written:
        # In the last stage of a job, Spark counts each task's updates once however often it runs.
        totals = self._spark.sparkContext.accumulator((0,) * (len(TOTALS) + 1), SumTuples())  # type: ignore[arg-type]
        names = self._frame.columns
        renamed = renamed_labels(names)
        labelled = self.labelled(labeller, spare_name(LABEL, names), tickets, totals)
        labelled = labelled.toDF(*(renamed.get(name, name) for name in names), LABEL)
        # Trying a dictionary on measurements only costs time.
        floats = [
            field.name
            for field in labelled.schema
            if isinstance(field.dataType, T.DoubleType | T.FloatType)
        ]
        plain = {
            f"parquet.enable.dictionary#{name}": "false" for name in floats if name.isidentifier()
        }
        with self._job("write labels"):
            labelled.write.options(**plain).parquet(folder)

        amount, demand = F.lit(1), self.roles.demand or self.roles.weight
        if demand is not None:
            top, *inner = self._paths[demand][0]
            amount = column_at((renamed.get(top, top), *inner))
        with self._job("count labels"):
            back = self._spark.read.schema(labelled.schema).parquet(escape_glob(folder))
            counts = back.groupBy(LABEL).agg(F.count("*"), F.sum(amount.cast("double"))).collect()
        sizes, clustered = np.zeros(k), [row for row in counts if row[0] is not None]
        sizes[[row[0] for row in clustered]] = [row[2] for row in clustered]
        *sums, fingerprint = totals.value
        return Written(
            sum(row[1] for row in counts),
            sum(row[1] for row in clustered),
            sizes,
            np.array(sums, float),
            fingerprint,
        )

    def _inputs_for(self, tickets: bool) -> dict[str, Column]:
        if not tickets:
            return self._inputs
        if self.roles.id is not None:
            ticket = self._input(self.roles.id, as_id=True)
        elif self._position is not None:
            ticket = self._position
        else:
            # The order of a frame's rows may differ from one job to the next, but identical rows
            # can always be numbered among themselves. This costs a shuffle.
            content = F.xxhash64(*self._inputs.values())
            ticket = F.xxhash64(
                content, F.row_number().over(Window.partitionBy(content).orderBy(content))
            )
        return self._inputs | {TICKET: ticket}

    def _input(self, name: str, as_id: bool = False) -> Column:
        """A column in a type that Arrow carries."""
        path, kind = self._paths[name][0], self._frame.schema
        for step in path:
            kind = kind[step].dataType  # type: ignore[assignment]
        column = column_at(path)
        if as_id:
            return (
                column
                if isinstance(kind, T.IntegralType | T.DoubleType | T.BinaryType)
                else column.cast("string")
            )
        if isinstance(kind, T.UserDefinedType):
            return F.unwrap_udt(column)
        if isinstance(kind, T.ArrayType) and isinstance(kind.elementType, T.DecimalType):
            return column.cast("array<double>")
        return column.cast("double") if isinstance(kind, T.DecimalType | T.BooleanType) else column

    def _vector_width(self, column: Column) -> int:
        with self._job("dimension"):
            first = self._frame.select(column.alias("x")).where("x is not null").head(16)
        return next(
            (
                width_of(row.x.asDict() if isinstance(row.x, T.Row) else row.x)
                for row in first
                if row.x
            ),
            1,
        )

    def _values(self) -> int:
        """The size of the input, or 0 if no job has counted it yet."""
        return self.census.rows * self.width if "census" in vars(self) else 0

    def _tasks(self) -> int:
        cores, values = _cores(self._spark), self._values()
        return cores * (-(-values // (VALUES_PER_TASK * cores)) or 4)

    @contextmanager
    def _job(self, name: str) -> Iterator[None]:
        """Name the jobs in the Spark UI, and then give the caller's description back."""
        if is_connect(self._spark):
            yield
            return
        context, key = self._spark.sparkContext, "spark.job.description"
        before = context.getLocalProperty(key)
        context.setLocalProperty(key, f"capclust: {name}")
        try:
            yield
        finally:
            context.setLocalProperty(key, before)  # type: ignore[arg-type]


def _cores(spark: SparkSession) -> int:
    """How many tasks can run at once, once the cluster has grown as far as it may."""
    if is_connect(spark):
        return 100  # Connect does not tell
    grows = str(spark.conf.get("spark.dynamicAllocation.enabled", "false")).lower() == "true"
    most = int(spark.conf.get("spark.dynamicAllocation.maxExecutors", "1000") or 0)
    return max(spark.sparkContext.defaultParallelism, min(most, 100_000) * grows)


def escape_glob(path: str) -> str:
    return "".join(f"\\{letter}" if letter in "*?[]{}\\" else letter for letter in path)


def column_at(path: tuple[str, ...]) -> Column:
    return F.col(".".join("`" + step.replace("`", "``") + "`" for step in path))


def _describe(field: T.StructField) -> tuple[str, list[T.StructField]]:
    kind = field.dataType
    if isinstance(kind, T.NumericType):
        return NUMBER, []
    if isinstance(kind, T.StructType):
        return OTHER, kind.fields
    numbers = isinstance(kind, T.ArrayType) and isinstance(kind.elementType, T.NumericType)
    if numbers or type(kind).__name__ == "VectorUDT":
        return VECTOR, []
    return ON_REQUEST if isinstance(kind, T.BooleanType) else OTHER, []


def _as_udf(task: LabelTask) -> Any:
    if hasattr(F, "arrow_udf"):

        def capclust_label(*columns: pa.Array) -> pa.Array:
            return task(*columns)

        return F.arrow_udf(capclust_label, T.IntegerType())  # type: ignore[call-overload]

    import pandas as pd

    def capclust_label_pandas(*columns: pd.Series) -> pd.Series:  # before Spark 4.1
        arrays = (
            pa.array(x.to_dict("records") if x.ndim == 2 else x, from_pandas=True) for x in columns
        )
        return task(*arrays).to_pandas()

    return F.pandas_udf(capclust_label_pandas, T.IntegerType())  # type: ignore[call-overload]
