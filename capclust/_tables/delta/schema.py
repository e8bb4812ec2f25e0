"""This module defines Delta's columns and types, in Arrow's terms."""

from typing import Any

import pyarrow as pa

from capclust._support.arrow import is_binary, is_list, is_text
from capclust._support.errors import InputError
from capclust._tables.sources import DeclaredColumns
from capclust._tables.spark_types import MOST_DIGITS

PHYSICAL_NAME = "delta.columnMapping.physicalName"
# What Delta lacks, and the nearest type that holds the same values.
_WIDER = {
    pa.uint8(): pa.int16(),
    pa.uint16(): pa.int32(),
    pa.uint32(): pa.int64(),
    pa.uint64(): pa.decimal128(20, 0),
    pa.float16(): pa.float32(),
    pa.date64(): pa.date32(),
    pa.null(): pa.string(),
}


def map_stored_names(described: dict[str, Any], is_mapped: bool, above: str = "") -> dict[str, str]:
    """Return the name in the files of each column, and of each field of a struct, such as `a.b`."""
    names = {}
    for field in described["fields"]:
        name, kind = above + field["name"], field["type"]
        names[name] = _get_stored_name(field, is_mapped)
        if isinstance(kind, dict) and kind["type"] == "struct":
            inner = map_stored_names(kind, is_mapped, f"{name}.")
            names |= {path: f"{names[name]}.{stored}" for path, stored in inner.items()}
    return names


def _get_stored_name(described: dict[str, Any], is_mapped: bool) -> str:
    """Return a field's name in the files.

    Without column mapping, a physical name that is left in the schema means nothing.
    """
    physical = described.get("metadata", {}).get(PHYSICAL_NAME) if is_mapped else None
    return str(physical or described["name"])


def declare_columns(
    described: dict[str, Any], schema: pa.Schema, is_mapped: bool
) -> DeclaredColumns:
    """Return the table's columns, from its schema as JSON and as Arrow. It has no files yet."""
    pairs = list(zip(schema, described["fields"], strict=True))
    return DeclaredColumns(
        schema=pa.schema([_rename_field(field, json, mapped=False) for field, json in pairs]),
        stored={field.name: _rename_field(field, json, is_mapped) for field, json in pairs},
        values=[],
    )


def _rename_field(field: pa.Field, described: dict[str, Any], mapped: bool) -> pa.Field:
    """Return a field under its name in the files, which differs under column mapping."""
    return pa.field(
        _get_stored_name(described, mapped), _rename_nested(field.type, described["type"], mapped)
    )


def _rename_nested(kind: pa.DataType, described: Any, mapped: bool) -> pa.DataType:
    if not isinstance(described, dict):
        return kind
    if pa.types.is_struct(kind):
        pairs = zip(kind, described["fields"], strict=True)
        return pa.struct([_rename_field(field, json, mapped) for field, json in pairs])
    if pa.types.is_map(kind):
        key = _rename_nested(kind.key_type, described["keyType"], mapped)
        return pa.map_(key, _rename_nested(kind.item_type, described["valueType"], mapped))
    return pa.list_(_rename_nested(kind.value_type, described["elementType"], mapped))


def parse_partition_value(text: str | None, kind: pa.DataType) -> pa.Scalar:
    """Parse a partition's value.

    Delta takes empty text for null, and an instant without a zone for one in UTC.
    """
    if not text:
        return pa.scalar(None, kind)
    try:
        if pa.types.is_timestamp(kind):
            return pa.array([text.removesuffix("Z")]).cast(pa.timestamp("us")).cast(kind)[0]
        return pa.array([text]).cast(kind)[0]
    except pa.ArrowException:  # the column has had another type, so it cannot be one that we follow
        return pa.scalar(None, kind)


def to_delta_type(kind: pa.DataType, column: str) -> pa.DataType:
    """Return the type in which Delta can hold such values. Nanoseconds fit if they are whole."""
    types = pa.types
    if isinstance(kind, pa.BaseExtensionType):
        if kind.extension_name.startswith("pandas."):  # periods would be bare numbers
            raise _make_type_error(kind, column)
        return to_delta_type(kind.storage_type, column)
    if types.is_dictionary(kind):
        return to_delta_type(kind.value_type, column)
    if types.is_struct(kind):
        check_names([field.name for field in kind])
        return pa.struct([(field.name, to_delta_type(field.type, column)) for field in kind])
    if types.is_map(kind):
        return pa.map_(to_delta_type(kind.key_type, column), to_delta_type(kind.item_type, column))
    if is_list(kind):
        return pa.list_(to_delta_type(kind.value_type, column))
    if types.is_timestamp(kind):
        return pa.timestamp("us", kind.tz and "UTC")
    if is_text(kind) or is_binary(kind):
        return pa.string() if is_text(kind) else pa.binary()
    if types.is_decimal(kind) and kind.precision <= MOST_DIGITS:
        return pa.decimal128(kind.precision, kind.scale)
    kind = _WIDER.get(kind, kind)
    plain = types.is_integer, types.is_floating, types.is_boolean, types.is_date32, is_text
    if kind != _WIDER[pa.uint64()] and not any(is_such(kind) for is_such in plain):
        raise _make_type_error(kind, column)
    return kind


def check_names(names: list[str]) -> None:
    folded = [name.lower() for name in names]
    if twice := [name for name in names if folded.count(name.lower()) > 1]:
        raise InputError(
            f"Delta cannot tell {twice[0]!r} from {twice[1]!r}. Rename one, or write Parquet."
        )


def _make_type_error(kind: pa.DataType, column: str) -> InputError:
    return InputError(
        f"Delta has no type for column {column!r}, which holds {kind}. Store it as text or "
        "numbers, or use --format parquet."
    )
