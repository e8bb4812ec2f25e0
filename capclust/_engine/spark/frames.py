"""This module defines the engine for a user's DataFrame, in a session whose settings are not
ours.
"""

from collections.abc import Callable, Iterator
from typing import Any

import pyarrow as pa
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F
from pyspark.sql import types as T

from capclust._compat.spark_internals import keep_column_references
from capclust._engine.base import Engine
from capclust._engine.file_work import DivideRows, RunPass
from capclust._engine.passes import CheckedPass
from capclust._engine.shuffle import Jobs, Parcels
from capclust._engine.spark.checkpoints import checkpoint_frame, release
from capclust._engine.spark.jobs import count_tasks, merge_serialized, naming_job, quote_column
from capclust._engine.spark.shipping import ship
from capclust._engine.spark.shuffle_tasks import SHUFFLED, DivideTask
from capclust._engine.spark.shuffles import shuffle_on_spark
from capclust._engine.spark.tasks import PIECES, DistanceTask, LabelTask, LevelTask, MapTask
from capclust._engine.tally import Summary
from capclust._problem.center_distances import DistanceMeasure
from capclust._problem.labeller import Labeller
from capclust._problem.problem import MAX_CLUSTERS
from capclust._problem.roles import STRATUM_ROLE, TOGETHER_ROLE, Roles
from capclust._problem.rows import LARGEST, Rows
from capclust._support.arrays import Array
from capclust._support.progress import Progress
from capclust._tables.batches import (
    DEMAND,
    ID,
    POSITION,
    WEIGHT,
    RowReader,
    choose_batch_rows,
    measure_vector,
)
from capclust._tables.roles import (
    NUMBER,
    ON_REQUEST,
    OTHER,
    VECTOR,
    find_spare_name,
    map_column_paths,
    name_level_columns,
    resolve_roles,
)

# More feature columns than this travel to Python as one array.
MOST_COLUMNS = 32
# A vector of Spark ML as pandas hands it over, with floats where an integer may be null.
_VECTOR = pa.struct(
    [
        ("type", pa.float64()),
        ("size", pa.float64()),
        ("indices", pa.list_(pa.int32())),
        ("values", pa.list_(pa.float64())),
    ]
)


class FrameEngine(Engine):
    """Given a `width`, the engine starts no job until it is asked to."""

    name = "spark"

    def __init__(
        self,
        frame: DataFrame,
        roles: Roles,
        metric: str,
        skip_bad_rows: bool,
        progress: Progress,
        width: int | None = None,
    ) -> None:
        self._frame, self._spark, self._schema = frame, frame.sparkSession, frame.schema
        # Once the frame is checkpointed, it has one more column of this name.
        self._position: str | None = None
        self._checkpoint: DataFrame | None = None
        self._paths = map_column_paths(self._schema, _describe)
        kinds = {name: kind for name, (_, kind) in self._paths.items()}
        roles = resolve_roles(roles, kinds, metric)
        features = [self._select_numbers(name) for name in roles.features or ()]
        if self._paths[(roles.features or ())[0]][1] == VECTOR:
            width = width or self._measure_vector_width(features[0])
        else:
            width = len(features)
            if width > MOST_COLUMNS:
                features = [F.array(*(x.cast("double") for x in features))]
        self._inputs = {f"x{j}": column for j, column in enumerate(features)}
        for role, name in ((WEIGHT, roles.weight), (DEMAND, roles.demand)):
            if name is not None:
                self._inputs[role] = self._select_numbers(name).cast("double")
        for role, name in roles.side_columns.items():
            is_text = role in (STRATUM_ROLE, TOGETHER_ROLE) or not self._is_numeric(name)
            self._inputs[role] = (
                self._select_text(name) if is_text else self._select_numbers(name).cast("double")
            )
        for role, name in roles.group_columns.items():
            self._inputs[role] = self._select_group_values(name)
        super().__init__(roles, self._paths, width, metric, skip_bad_rows, progress)
        ship(self._spark)

    def checkpoint(self) -> None:
        """Evaluate the frame once, and use those rows from now on.

        May raise `CannotCheckpointError`.
        """
        position = find_spare_name("capclust_position", self._schema.names)
        numbered = self._frame.select("*", F.monotonically_increasing_id().alias(position))
        with self.progress.stage("checkpoint"), naming_job(self._spark, "checkpoint"):
            self._checkpoint = checkpoint_frame(numbered)
        self._frame = keep_column_references(self._checkpoint.select("*"), self._frame)
        self._position = position

    def release(self) -> None:
        """Free what `checkpoint` keeps.

        The engine, and any frame from it, is of no use afterwards.
        """
        if self._checkpoint is not None:
            release(self._checkpoint)

    def add_labels(self, labeller: Labeller, name: str) -> DataFrame:
        """Return the frame with one more column. The other columns never pass through Python."""
        inputs = self._select_inputs(labeller.breaks_ties)
        task = LabelTask(labeller, self._make_reader(inputs), self.metric, self.skip_bad_rows)
        # Spark would move a deterministic function, with a filter on its result, below a join or
        # another filter, where it meets rows that are not in the frame.
        label = _as_udf(task, T.IntegerType()).asNondeterministic()(*inputs.values())
        # A function that is fed straight from a columnar scan fails on any vector column. This
        # filter keeps every row, but Spark cannot know that, so it hands over rows.
        by_rows = self._frame.where(F.spark_partition_id() >= 0)
        labelled = by_rows.select("*", label.alias(name))
        return labelled if self._position is None else labelled.drop(self._position)

    def add_distances(
        self, labelled: DataFrame, label: str, measure: DistanceMeasure, name: str
    ) -> DataFrame:
        """Return a frame that `add_labels` made, with each row's distance to its centre."""
        features = {role: column for role, column in self._inputs.items() if role.startswith("x")}
        udf = _as_udf(DistanceTask(measure, self._make_reader(features)), T.DoubleType())
        return labelled.select("*", udf(quote_column((label,)), *features.values()).alias(name))

    def shuffle(self, name: str, divide: Callable[[Rows], Parcels], jobs: Jobs) -> Iterator[Any]:
        (rows, reader), self.scans = self._select_rows(identified=True), self.scans + 1
        task = DivideTask(DivideRows(reader, self.metric, divide), choose_batch_rows(self.width))
        parcels = rows.mapInArrow(task, SHUFFLED)
        return shuffle_on_spark(self._spark, name, parcels, jobs, self.progress)

    def holds_numbers(self, role: str) -> bool:
        return self._is_numeric(self.roles.side_columns[role])

    def count_names(self, role: str) -> dict[str, int]:
        values = self._frame.select(self._inputs[role].alias("value")).dropna()
        with self.progress.stage("names"), naming_job(self._spark, "names"):
            found = values.groupBy("value").count().limit(MAX_CLUSTERS + 1).collect()
        return {
            str(value).removesuffix(".0" * self.holds_numbers(role)): rows for value, rows in found
        }

    def _is_numeric(self, name: str) -> bool:
        kind = self._get_type(self._paths[name][0])
        return isinstance(kind, T.NumericType | T.BooleanType | T.NullType)

    def _advise_on_bad_rows(self) -> str:
        return 'Mend the data, or set badRows="skip" to keep such rows with no cluster.'

    def _count(self) -> tuple[int, float, float]:
        amounts = [self._inputs[role] for role in (WEIGHT, DEMAND) if role in self._inputs]
        with naming_job(self._spark, "count"):
            rows, *sums = self._frame.agg(
                F.count("*"), *(F.sum(F.when((x >= 0) & (x < float(LARGEST)), x)) for x in amounts)
            ).collect()[0]
        weight = sums[0] or 0.0 if WEIGHT in self._inputs else rows
        return rows, weight, sums[-1] or 0.0 if DEMAND in self._inputs else weight

    def _scan(self, name: str, work: CheckedPass, identified: bool) -> Summary:
        (rows, reader), values = self._select_rows(identified), self.rough_totals.rows * self.width
        task = MapTask(RunPass(reader, work), choose_batch_rows(self.width))
        pieces = rows.coalesce(count_tasks(self._spark, values)).mapInArrow(task, PIECES)
        summary = merge_serialized(name, pieces, values)
        self.bytes_collected += sum(tally.nbytes for tally in summary.values())
        return summary

    def _select_rows(self, identified: bool) -> tuple[DataFrame, RowReader]:
        inputs = self._select_inputs(identified)
        columns = (column.alias(role) for role, column in inputs.items())
        return self._frame.select(*columns), self._make_reader(inputs)

    def _make_reader(self, inputs: dict[str, Column]) -> RowReader:
        return RowReader(
            {role: (role,) for role in inputs}, self.width, self.absent, None, self.clusters
        )

    def _select_inputs(self, identified: bool) -> dict[str, Column]:
        if not identified:
            return self._inputs
        if self.roles.id is not None:
            return self._inputs | {ID: self._select_text(self.roles.id)}
        if self._position is not None:
            return self._inputs | {POSITION: F.col(self._position)}
        # The order of the rows may differ from one job to the next, but rows that are equal in
        # every column can be numbered among themselves in any order. This costs a shuffle.
        content = F.xxhash64(F.struct("*").cast("string"))
        copy = F.row_number().over(Window.partitionBy(content).orderBy(content))
        return self._inputs | {POSITION: F.xxhash64(content, copy)}

    def _select_text(self, name: str) -> Column:
        path = self._paths[name][0]
        return _as_text(quote_column(path), self._get_type(path))

    def _select_group_values(self, name: str) -> Column:
        """Return a group column in a form that gives the same keys as it does in Parquet."""
        path = self._paths[name][0]
        column, kind = quote_column(path), self._get_type(path)
        if isinstance(kind, T.FloatType | T.DoubleType | T.BinaryType):
            return column
        if isinstance(kind, T.TimestampType):
            column = F.to_utc_timestamp(column, F.expr("current_timezone()"))
        text = column.cast("string")
        if isinstance(kind, T.DecimalType):
            return F.regexp_replace(text, r"(\.\d*[1-9])0+$|\.0+$", "$1")
        is_instant = isinstance(kind, T.TimestampType | T.TimestampNTZType)
        return F.regexp_replace(text, " 00:00:00$", "") if is_instant else text

    def _get_type(self, path: tuple[str, ...]) -> T.DataType:
        kind: Any = self._schema
        for step in path:
            kind = kind[step].dataType
        return kind

    def _select_numbers(self, name: str) -> Column:
        """Return a column of numbers, in a type that Arrow carries."""
        path = self._paths[name][0]
        column, kind = quote_column(path), self._get_type(path)
        if isinstance(kind, T.UserDefinedType):
            return F.unwrap_udt(column)
        if isinstance(kind, T.ArrayType) and isinstance(kind.elementType, T.DecimalType):
            return column.cast("array<double>")
        return column.cast("double") if isinstance(kind, T.DecimalType | T.BooleanType) else column

    def _measure_vector_width(self, column: Column) -> int:
        with naming_job(self._spark, "dimension"):
            first = self._frame.select(column.alias("x")).where("x is not null").head(16)
        vectors = (row.x.asDict() if isinstance(row.x, T.Row) else row.x for row in first if row.x)
        return next(map(measure_vector, vectors), 1)


def add_levels(labelled: DataFrame, label: str, ancestors: Array) -> DataFrame:
    """Return a labelled frame with a column for each upper level."""
    columns = (
        _as_udf(LevelTask(numbers), T.IntegerType())(quote_column((label,))).alias(name)
        for name, numbers in zip(name_level_columns(ancestors), ancestors.T, strict=True)
    )
    return labelled.select("*", *columns)


def _as_text(ids: Column, kind: T.DataType) -> Column:
    """Return ids in a form that neither pandas nor the session's time zone can blur."""
    if isinstance(kind, T.BinaryType):
        return F.hex(ids)
    return (F.unix_micros(ids) if isinstance(kind, T.TimestampType) else ids).cast("string")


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


def _as_udf(task: Callable[..., pa.Array], kind: T.DataType) -> Any:
    if hasattr(F, "arrow_udf"):

        def capclust_label(*columns: pa.Array) -> pa.Array:
            return task(*columns)

        return F.arrow_udf(capclust_label, kind)  # type: ignore[call-overload]

    import pandas as pd

    def capclust_label_pandas(*columns: pd.Series) -> pd.Series:  # before Spark 4.1
        arrays = (
            pa.array(x.to_dict("records"), _VECTOR, from_pandas=True)
            if x.ndim == 2
            else pa.array(x, from_pandas=True)
            for x in columns
        )
        return task(*arrays).to_pandas()

    return F.pandas_udf(capclust_label_pandas, kind)  # type: ignore[call-overload]
