"""Several Parquet files read as one table, with the columns that hive-style folders add."""

import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq

from capclust._errors import InputError

HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


class ParquetFiles:
    """Folders named `key=value` below `root` add a column `key`."""

    def __init__(self, paths: Sequence[Path], root: str | None = None) -> None:
        self.rows, self.write_options = 0, dict[str, Any]()
        self._files, schemas = dict[Path, dict[str, Any]](), list[pa.Schema]()
        for path in paths:
            with open_parquet(path) as file:
                if file.metadata.num_rows or not self.rows:
                    schemas = [*(schemas if self.rows else []), file.schema_arrow]
                self.rows += file.metadata.num_rows
                if file.metadata.num_rows:
                    self._files[path] = hive_values(path.as_posix(), root)
                # Spark's default timestamps would come back as nanoseconds, which it cannot read.
                if any(
                    file.schema.column(j).physical_type == "INT96" for j in range(len(file.schema))
                ):
                    self.write_options["use_deprecated_int96_timestamps"] = True
        try:
            schema = pa.unify_schemas(schemas, promote_options="permissive")
        except (pa.ArrowException, ValueError) as error:
            raise InputError(f"The Parquet files do not agree on their columns: {error}") from None
        for key, whole in hive_keys(self._files.values()).items():
            if key not in schema.names:
                schema = schema.append(pa.field(key, pa.int64() if whole else pa.string()))
        self.schema = pa.schema([field.with_nullable(True) for field in schema])

    def batches(self, columns: list[str] | None, rows: int) -> Iterator[pa.RecordBatch]:
        """The named columns, or all, in the same order of rows every time."""
        schema = (
            self.schema
            if columns is None
            else pa.schema([self.schema.field(name) for name in columns])
        )
        for path, constants in self._files.items():
            with open_parquet(path) as file:
                # Arrow takes a dot in a name for nesting, so such columns are picked afterwards.
                wanted = None if any("." in name for name in schema.names) else schema.names
                try:
                    for group in range(file.num_row_groups):
                        for batch in file.iter_batches(rows, [group], wanted, use_threads=False):
                            columns_read = [_conformed(batch, field, constants) for field in schema]
                            yield pa.RecordBatch.from_arrays(columns_read, schema=schema)
                except (pa.ArrowException, OSError) as error:
                    raise _unreadable(path, error) from None


def open_parquet(path: Path | str) -> pq.ParquetFile:
    try:
        return pq.ParquetFile(
            path, buffer_size=1 << 20, pre_buffer=False, coerce_int96_timestamp_unit="us"
        )
    except (pa.ArrowException, OSError) as error:
        raise _unreadable(path, error) from None


def _unreadable(path: Path | str, error: Exception) -> InputError:
    return InputError(f"Cannot read {path} as Parquet: {error} Mend or remove that file.")


def hive_values(path: str, root: str | None) -> dict[str, str | None]:
    """The `key=value` folders between `root` and a file."""
    folders = (
        []
        if root is None
        else [part.split("=", 1) for part in path[len(root) :].split("/")[:-1] if "=" in part]
    )
    return {unquote(key): None if value == HIVE_NULL else unquote(value) for key, value in folders}


def hive_keys(values: Iterable[dict[str, str | None]]) -> dict[str, bool]:
    """For each key, whether it is an integer: only if every value reads back as it is spelled."""
    whole: dict[str, bool] = {}
    for constants in values:
        for key, value in constants.items():
            whole[key] = whole.get(key, True) and (
                value is None or bool(re.fullmatch("0|-?[1-9][0-9]{0,17}", value))
            )
    return whole


def _conformed(batch: pa.RecordBatch, field: pa.Field, constants: dict[str, Any]) -> pa.Array:
    if field.name in batch.schema.names:
        column = batch.column(field.name)
    elif constants.get(field.name) is None:
        return pa.nulls(batch.num_rows, field.type)
    else:
        column = pa.repeat(constants[field.name], batch.num_rows)
    return column if column.type == field.type else column.cast(field.type)
