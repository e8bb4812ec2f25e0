"""This module unifies the types in which files store a column, and converts without loss."""

from collections.abc import Callable, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from capclust._support.arrow import is_list, is_text, unwrap
from capclust._support.errors import InputError


def map_leaves(kind: pa.DataType, change: Callable[[pa.DataType], pa.DataType]) -> pa.DataType:
    """Return the type with `change` applied to each of its leaves, in the order of Parquet's
    columns.
    """

    def map_field(field: pa.Field) -> pa.Field:
        return field.with_type(map_leaves(field.type, change))

    if isinstance(kind, pa.BaseExtensionType):
        storage = map_leaves(kind.storage_type, change)
        return kind if storage == kind.storage_type else storage
    if pa.types.is_struct(kind):
        return pa.struct([map_field(field) for field in kind])
    if pa.types.is_map(kind):
        return pa.map_(map_field(kind.key_field), map_field(kind.item_field), kind.keys_sorted)
    return _list_like(kind, map_field(kind.value_field)) if is_list(kind) else change(kind)


def list_leaves(kind: pa.DataType) -> list[pa.DataType]:
    found: list[pa.DataType] = []

    def note(leaf: pa.DataType) -> pa.DataType:
        found.append(leaf)
        return leaf

    map_leaves(kind, note)
    return found


def unify_fields(fields: Sequence[pa.Field]) -> pa.Field:
    """Return a field that can hold the values of all these, which have the same name."""
    # Periods of a month and of a day, say, are stored alike and differ only in these settings.
    # GeoArrow's coordinate systems are compared with the other metadata of GeoParquet.
    settings = {get_extension_settings(field) or b"" for field in fields}
    if len({text for text in settings if text and b'"crs"' not in text}) > 1:
        raise InputError(
            f"The Parquet files do not agree on what the values of {fields[0].name!r} mean, such "
            "as the length of a period. Rewrite them with one type."
        )
    kinds = list({str(field.type): field.type for field in fields}.values())
    if len(kinds) > 1 and not all(map(pa.types.is_dictionary, kinds)):
        kinds = [map_leaves(kind, _to_plain_type) for kind in kinds]
    try:
        schemas = [pa.schema([(fields[0].name, kind)]) for kind in kinds]
        kind = pa.unify_schemas(schemas, promote_options="permissive").field(0).type
    except (pa.ArrowException, ValueError):
        raise InputError(
            f"The Parquet files do not agree on their columns: {fields[0].name!r} is "
            f"{' and '.join(map(str, kinds))}. Rewrite them with one type."
        ) from None
    model = next((field for field in fields if field.type == kind), fields[0].remove_metadata())
    return model.with_type(kind).with_nullable(any(field.nullable for field in fields))


def get_extension_settings(field: pa.Field) -> bytes | None:
    if isinstance(field.type, pa.ExtensionType):
        return field.type.__arrow_ext_serialize__()
    return (field.metadata or {}).get(b"ARROW:extension:metadata") or None


def _to_plain_type(leaf: pa.DataType) -> pa.DataType:
    leaf = leaf.value_type if pa.types.is_dictionary(leaf) else leaf
    return pa.large_string() if is_text(leaf) and leaf != pa.string() else leaf


def convert_column(column: pa.Array, kind: pa.DataType) -> pa.Array:
    """Return the same values as another type. Raise `ArrowInvalid` if one would change.

    The exception is a decimal, which is rounded to floating point.
    Arrow's own cast refuses many nested types, and which depends on its version.
    """
    if column.type == kind:
        return column
    if column.null_count == len(column):
        return _make_nulls(len(column), kind)
    if isinstance(kind, pa.BaseExtensionType):
        return pa.ExtensionArray.from_storage(kind, convert_column(column, kind.storage_type))
    column = unwrap(column)
    if pa.types.is_dictionary(kind):
        return convert_column(column, kind.value_type).dictionary_encode().cast(kind)
    if pa.types.is_struct(kind):
        children = [
            _convert_child(column.field(field.name), field)
            if column.type.get_field_index(field.name) >= 0
            else _make_nulls(len(column), field.type)
            for field in kind
        ]
        return pa.StructArray.from_arrays(children, fields=list(kind), mask=column.is_null())
    if pa.types.is_map(kind):
        keys, items = (
            convert_column(column.keys, kind.key_type),
            convert_column(column.items, kind.item_type),
        )
        entries = pa.StructArray.from_arrays([keys, items], fields=list(kind.field(0).type))
        return _with_values(column, kind, entries)
    if is_list(kind):
        values = convert_column(column.values, kind.value_type)
        column = _with_values(column, _list_like(column.type, kind.value_field), values)
    return column.cast(kind)


def with_categories(column: pa.Array, kind: pa.DataType, categories: pa.Array) -> pa.Array:
    """Return a dictionary column that lists these categories, in this order."""
    if column.type == kind and column.dictionary.equals(categories):
        return column
    values = convert_column(column, kind.value_type)
    codes = pc.index_in(values, value_set=categories)
    if codes.null_count > values.null_count:  # a file's dictionary need not list all its values
        return convert_column(values, kind)
    return pa.DictionaryArray.from_arrays(
        codes.cast(kind.index_type), categories, ordered=kind.ordered
    )


def _make_nulls(count: int, kind: pa.DataType) -> pa.Array:
    """Return nulls. `pa.nulls` would make the fields of a struct null too, which Parquet may
    forbid.
    """
    if isinstance(kind, pa.BaseExtensionType):
        return pa.ExtensionArray.from_storage(kind, _make_nulls(count, kind.storage_type))
    return pa.array([None] * count, kind) if pa.types.is_struct(kind) else pa.nulls(count, kind)


def _convert_child(values: pa.Array, field: pa.Field) -> pa.Array:
    """Convert a struct's field.

    Below a null struct, a field that may not be null needs some value, though none is read.
    """
    values = convert_column(values, field.type)
    if field.nullable or not values.null_count:
        return values
    return values.fill_null(values.drop_null()[0])


def _list_like(kind: pa.DataType, item: pa.Field) -> pa.DataType:
    if pa.types.is_fixed_size_list(kind):
        return pa.list_(item, kind.list_size)
    return pa.large_list(item) if pa.types.is_large_list(kind) else pa.list_(item)


def _with_values(lists: pa.Array, kind: pa.DataType, values: pa.Array) -> pa.Array:
    own = lists.buffers()[: kind.num_buffers]
    return pa.Array.from_buffers(kind, len(lists), own, offset=lists.offset, children=[values])
