"""This module says what pandas, GeoParquet and Spark note about a table, made true of its labels.

Each keeps a JSON document in the schema's metadata, without which it opens a file differently.
"""

import json
from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from capclust._support.errors import InputError
from capclust._tables import coreset_file
from capclust._tables.gis.crs import LONLAT, to_crs_text
from capclust._tables.snapshot import Snapshot
from capclust._tables.spark_types import NoSparkTypeError, to_spark_field
from capclust._tables.types import list_leaves

PANDAS, GEO, SPARK = b"pandas", b"geo", b"org.apache.spark.sql.parquet.row.metadata"


def find_index_columns(snapshot: Snapshot) -> set[str]:
    """Return the columns in which pandas stored an index."""
    return {
        _get_index_name(index)
        for stored, document in _iterate_documents(snapshot, PANDAS)
        for index in document.get("index_columns", ())
        if isinstance(index, str) or index.get("name") not in (None, *stored.names)
    }


def read_geo_metadata(snapshot: Snapshot) -> dict[str, Any] | None:
    """Return what GeoParquet says of all files together."""
    return _merge_geo(snapshot, {}) if any(_iterate_documents(snapshot, GEO)) else None


def _get_index_name(index: Any) -> Any:
    """Return an index's name. pandas names a stored index, and describes a range."""
    return index if isinstance(index, str) else index.get("name")


def build_labels_metadata(
    snapshot: Snapshot, renamed: dict[str, str], ours: list[pa.Field]
) -> dict[bytes, bytes]:
    """Return the metadata of all files together.

    On keys that we do not know, the first file wins.
    """
    metadata: dict[bytes, bytes] = {}
    for layout in snapshot.layouts:
        metadata |= {k: v for k, v in (layout.schema.metadata or {}).items() if k not in metadata}
    metadata.pop(coreset_file.KEY, None)  # the labels of a stored coreset are not one
    for key, merge in ((PANDAS, _merge_pandas), (GEO, _merge_geo)):
        if any(_iterate_documents(snapshot, key)):
            metadata[key] = json.dumps(merge(snapshot, renamed)).encode()
    if SPARK in metadata:
        try:
            metadata[SPARK] = json.dumps(_merge_spark(snapshot, renamed, ours)).encode()
        except NoSparkTypeError:  # Spark then goes by Parquet's own types
            del metadata[SPARK]
    return metadata


def _iterate_documents(
    snapshot: Snapshot, key: bytes
) -> Iterator[tuple[pa.Schema, dict[str, Any]]]:
    for layout in snapshot.layouts:
        try:
            document = json.loads((layout.schema.metadata or {})[key])
        except (KeyError, ValueError):
            continue
        if isinstance(document, dict):
            yield layout.schema, document


def _is_still_true(name: str, stored: pa.Schema, snapshot: Snapshot) -> bool:
    """Return whether a file's note on a column holds for the table, whose type may be wider."""
    if name not in stored.names or name not in snapshot.schema.names:
        return False
    own, common = stored.field(name).type, snapshot.schema.field(name).type
    return bool(own == common or (pa.types.is_dictionary(own) and pa.types.is_dictionary(common)))


def _merge_pandas(snapshot: Snapshot, renamed: dict[str, str]) -> dict[str, Any]:
    documents = list(_iterate_documents(snapshot, PANDAS))
    first = documents[0][1]
    columns: dict[str, Any] = {}
    indexes = list(first.get("index_columns", []))
    for level, index in enumerate(indexes):
        name = _get_index_name(index)
        if name in snapshot.schema.names and name not in documents[0][0].names:  # it was a range
            kinds = {"pandas_type": "int64", "numpy_type": "int64", "metadata": None}
            indexes[level], columns[name] = name, {"name": name, "field_name": name, **kinds}
    for stored, document in documents:
        for column in document.get("columns", ()):
            name = column.get("field_name", column["name"])
            if _is_still_true(name, stored, snapshot):
                # What is an unnamed index only in a later file is a column of the table.
                unnamed = column["name"] is None and name not in indexes
                columns.setdefault(name, column | {"name": name} if unnamed else column)
    # An index must have an entry, even one that says nothing of its type.
    for column in first.get("columns", ()):
        if (name := column.get("field_name")) in indexes:
            columns.setdefault(name, column | {"numpy_type": "object", "metadata": None})
    for old, new in renamed.items():
        if old in columns:
            columns[old] = columns[old] | {"name": new, "field_name": new}
    # pandas would try to read our column's name as a number or a tuple, like the others.
    levels = first.get("column_indexes", [])
    named_by_text = len(levels) == 1 and levels[0].get("numpy_type") in ("object", "str", "string")
    return first | {
        "columns": list(columns.values()),
        "index_columns": [
            renamed.get(one, one) if isinstance(one, str) else one for one in indexes
        ],
        "column_indexes": levels if named_by_text else [],
    }


def _merge_geo(snapshot: Snapshot, renamed: dict[str, str]) -> dict[str, Any]:
    documents = [document for _, document in _iterate_documents(snapshot, GEO)]
    columns: dict[str, Any] = {}
    for document in documents:
        for name, column in document.get("columns", {}).items():
            new = renamed.get(name, name)
            columns[new] = (
                _merge_geometries(name, columns[new], column) if new in columns else column
            )
    primary = documents[0].get("primary_column")
    return documents[0] | {
        "columns": columns,
        "primary_column": renamed.get(primary or "", primary),
    }


def _merge_geometries(name: str, one: dict[str, Any], other: dict[str, Any]) -> dict[str, Any]:
    if to_crs_text(one.get("crs", LONLAT)) != to_crs_text(other.get("crs", LONLAT)):
        raise InputError(
            f"The files hold the geometry {name!r} in different coordinate systems. "
            "Convert them to one."
        )
    both = {key: value for key, value in one.items() if key != "bbox"}
    boxes = one.get("bbox", []), other.get("bbox", [])
    if boxes[0] and boxes[1] and len(boxes[0]) == len(boxes[1]):
        half = len(boxes[0]) // 2
        if all(box[0] <= box[half] for box in boxes):  # neither crosses longitude 180
            ends = list(zip(*boxes, strict=True))
            both["bbox"] = [*map(min, ends[:half]), *map(max, ends[half:])]
    kinds = one.get("geometry_types"), other.get("geometry_types")
    # An empty list means that any type may occur.
    return both | {
        "geometry_types": sorted({*kinds[0], *kinds[1]}) if kinds[0] and kinds[1] else []
    }


def _merge_spark(
    snapshot: Snapshot, renamed: dict[str, str], ours: list[pa.Field]
) -> dict[str, Any]:
    """Return Spark's metadata.

    Spark takes this for the whole schema, so it must list every column.
    """
    known: dict[str, Any] = {}
    for stored, document in _iterate_documents(snapshot, SPARK):
        for field in document.get("fields", ()):
            if _is_still_true(field["name"], stored, snapshot):
                known.setdefault(field["name"], field)
    fields = []
    for field in snapshot.schema:
        if field.name not in known and any(map(_is_nanoseconds, list_leaves(field.type))):
            raise NoSparkTypeError(field.type)
        described = known.get(field.name) or to_spark_field(field)
        fields.append(
            described | {"name": renamed.get(field.name, field.name), "nullable": field.nullable}
        )
    return {"type": "struct", "fields": [*fields, *map(to_spark_field, ours)]}


def _is_nanoseconds(kind: pa.DataType) -> bool:
    return bool(pa.types.is_timestamp(kind) and kind.unit == "ns")
