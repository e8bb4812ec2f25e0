"""This module defines Spark's types, in their JSON form, for Arrow's."""

from collections.abc import Iterable
from typing import Any

import pyarrow as pa

from capclust._support.arrow import is_binary, is_list, is_text

_SIMPLE = {
    "null": "integer",
    "bool": "boolean",
    "int8": "byte",
    "int16": "short",
    "int32": "integer",
    "int64": "long",
    "uint8": "short",
    "uint16": "integer",
    "uint32": "long",
    "uint64": "decimal(20,0)",
    "float": "float",
    "double": "double",
}
MOST_DIGITS = 38


class NoSparkTypeError(Exception):
    """Not every Spark that we support can read this type from Parquet."""


def to_spark_struct(fields: Iterable[pa.Field]) -> dict[str, Any]:
    return {"type": "struct", "fields": [to_spark_field(field) for field in fields]}


def to_spark_field(field: pa.Field) -> dict[str, Any]:
    return {
        "name": field.name,
        "type": _to_spark_type(field.type),
        "nullable": True,
        "metadata": {},
    }


def _to_spark_type(kind: pa.DataType) -> Any:
    """Return a type in which Spark holds the values exactly.

    Nanoseconds and durations are counts.
    """
    types = pa.types
    if isinstance(kind, pa.BaseExtensionType):
        return _to_spark_type(kind.storage_type)
    if types.is_dictionary(kind):
        return _to_spark_type(kind.value_type)
    if types.is_struct(kind):
        return to_spark_struct(kind)
    if types.is_map(kind):
        key, value = _to_spark_type(kind.key_type), _to_spark_type(kind.item_type)
        return {"type": "map", "keyType": key, "valueType": value, "valueContainsNull": True}
    if is_list(kind):
        return {
            "type": "array",
            "elementType": _to_spark_type(kind.value_type),
            "containsNull": True,
        }
    if types.is_duration(kind) or (types.is_timestamp(kind) and kind.unit == "ns"):
        return "long"
    if types.is_timestamp(kind):
        return "timestamp" if kind.tz else "timestamp_ntz"
    if types.is_date(kind):
        return "date"
    if types.is_decimal(kind) and kind.precision <= MOST_DIGITS:
        return f"decimal({kind.precision},{kind.scale})"
    if is_text(kind) or is_binary(kind):
        return "string" if is_text(kind) else "binary"
    if str(kind) not in _SIMPLE:
        raise NoSparkTypeError(kind)
    return _SIMPLE[str(kind)]
