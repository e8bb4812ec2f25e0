"""This module defines one Parquet file: opening it, and what its footer says."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from capclust._storage.store import LocalStore, Store
from capclust._support.arrow import to_integers
from capclust._support.errors import InputError, RemoteError
from capclust._tables.annotations import Struct, find_annotated_columns, list_annotations
from capclust._tables.types import list_leaves, map_leaves

SPARK_VERSION = b"org.apache.spark.version"
# Logical types that Spark 3.5 refuses to read even as plain bytes or numbers.
_NOT_FOR_JAVA = {"TIME", "INTERVAL", "UUID"}
# Those that Parquet gained later. An older Spark cannot even open a file that has one.
_RECENT = {"FLOAT16", "GEOMETRY", "GEOGRAPHY", "VARIANT"}


class RangeIndex(NamedTuple):
    """An index that pandas stored in the metadata alone."""

    name: str
    start: int
    stop: int
    step: int


@dataclass(frozen=True, eq=False)
class FileLayout:
    """How a file stores its columns. Most files of a table share one.

    Attributes:
        schema: with the file's metadata. An INT96 timestamp is an instant, so it has the zone UTC.
        int96_unit: the unit in which those are read.
        only_int96: whether there are such timestamps, and no others.
        annotations: what `restore_annotations` needs.
        variants: the columns of type VARIANT, which each file may shred into other fields.
        not_for_java: the columns that Spark's reader would refuse or alter.
        recent: those among them whose type Parquet gained only recently.
        codecs: how the first row group is compressed.
    """

    schema: pa.Schema
    int96_unit: str
    only_int96: bool
    annotations: dict[str, list[Struct]]
    variants: frozenset[str]
    not_for_java: frozenset[str]
    recent: frozenset[str]
    codecs: frozenset[str]

    @cached_property
    def range_index(self) -> RangeIndex | None:
        """Only one with a name says something of the rows."""
        try:
            [index] = json.loads((self.schema.metadata or {})[b"pandas"])["index_columns"]
            found = RangeIndex(*(index[key] for key in RangeIndex._fields))
        except (KeyError, TypeError, ValueError):
            return None
        return found if isinstance(found.name, str) else None


@contextmanager
def open_parquet(store: Store, path: str, int96_unit: str = "us") -> Iterator[pq.ParquetFile]:
    """Yield the open file. An error that is raised meanwhile is reported with its path."""
    try:
        with (
            nullcontext(path) if isinstance(store, LocalStore) else store.open(path) as source,
            pq.ParquetFile(
                source,
                buffer_size=1 << (23 if store.is_object_store else 20),  # there a read is a request
                pre_buffer=False,
                coerce_int96_timestamp_unit=int96_unit,
            ) as file,
        ):
            yield file
    except (pa.ArrowException, OSError) as error:
        if isinstance(error, RemoteError):
            raise
        fix = "If other tools can, upgrade PyArrow. Otherwise mend or remove that file."
        if "crypt" in str(error).replace(path, ""):
            fix = "Use capclust.spark for encrypted files."
        if isinstance(error, FileNotFoundError):
            fix = "It must stay put, where every machine of the run reaches it."
        if "more than 64 bits" in str(error):
            fix = "Store 128-bit integers as decimals or as text."
        raise InputError(
            f"Cannot read {path} as Parquet: {str(error).rstrip('.')}. {fix}"
        ) from None


def read_columns(
    file: pq.ParquetFile, group: int, names: list[str], rows: int
) -> Iterator[pa.RecordBatch]:
    """Yield batches of one row group that hold at least these columns, as far as the file has
    them.
    """
    # Arrow takes a dot in a name for nesting.
    wanted = None if any("." in name for name in names) else names
    return file.iter_batches(rows, [group], wanted, use_threads=False)


def count_group_rows(file: pq.ParquetFile) -> tuple[int, ...]:
    return tuple(file.metadata.row_group(j).num_rows for j in range(file.num_row_groups))


def make_layout_key(file: pq.ParquetFile) -> tuple[object, ...]:
    """Return a key that only files of the same layout share."""
    columns = str(file.schema).partition("\n")[2]  # the first line is an address
    return columns, tuple((file.metadata.metadata or {}).items())


def read_layout(store: Store, path: str) -> FileLayout:
    with open_parquet(store, path) as file:
        stored = file.schema_arrow
        metadata = (file.metadata.metadata or {}) | (stored.metadata or {})
        columns = [file.schema.column(j) for j in range(len(file.schema))]
        first = file.metadata.row_group(0) if file.num_row_groups else None
        codecs = {first.column(j).compression for j in range(len(columns))} if first else set()
    metadata.pop(b"ARROW:schema", None)
    if len(set(stored.names)) < len(stored.names):
        raise InputError(f"{path} has two columns of the same name. Rename one.")

    owners = [field.name for field in stored for _ in list_leaves(field.type)]
    pairs = list(zip(owners, columns, strict=True))
    int96 = {name for name, column in pairs if column.physical_type == "INT96"}
    annotations = find_annotated_columns(_read_footer(store, path))

    def find_annotated(kinds: set[str]) -> frozenset[str]:
        return frozenset(
            name for name, found in annotations.items() if list_annotations(found) & kinds
        )

    not_for_java = find_annotated(_NOT_FOR_JAVA | _RECENT)
    unit = "us"
    if int96 and SPARK_VERSION not in metadata and _has_nanoseconds(store, path, sorted(int96)):
        unit, not_for_java = "ns", not_for_java | int96
    physical = iter(column.physical_type for column in columns)

    def as_instant(leaf: pa.DataType) -> pa.DataType:
        return pa.timestamp(unit, "UTC") if next(physical) == "INT96" else leaf

    fields = [field.with_type(map_leaves(field.type, as_instant)) for field in stored]
    return FileLayout(
        schema=pa.schema(fields, metadata),
        int96_unit=unit,
        only_int96=bool(int96) and all(c.logical_type.type != "TIMESTAMP" for c in columns),
        annotations=annotations,
        variants=find_annotated({"VARIANT"}),
        not_for_java=not_for_java,
        recent=find_annotated(_RECENT),
        codecs=frozenset(codecs),
    )


def _has_nanoseconds(store: Store, path: str, names: list[str]) -> bool:
    """Return whether the first rows are finer than microseconds.

    INT96 has more range than either unit.
    """

    def read_ticks(unit: str) -> list[pa.Array]:
        with open_parquet(store, path, unit) as file:
            batches = read_columns(file, 0, names, 1 << 14) if file.metadata.num_rows else iter(())
            batch = next(batches, None)
        found = [] if batch is None else [batch.column(name) for name in names]
        return [column.drop_null() for column in found if pa.types.is_timestamp(column.type)]

    pairs = zip(read_ticks("ns"), read_ticks("us"), strict=True)
    return any((to_integers(fine) != to_integers(coarse) * 1000).any() for fine, coarse in pairs)


def _read_footer(store: Store, path: str) -> bytes:
    with store.open(path) as file:
        file.seek(-8, 2)
        length = int.from_bytes(file.read(4), "little")
        file.seek(-8 - length, 2)
        return file.read(length)
