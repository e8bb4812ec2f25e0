"""This module converts Arrow arrays to and from NumPy.

Arrow's own conversions import pandas, which takes long.
"""

import numpy as np
import pyarrow as pa

from capclust._support.arrays import Array


def to_floats(column: pa.Array) -> Array:
    """Return a numeric column as float64, with NaN for null."""
    column = unwrap(column)
    if pa.types.is_decimal(column.type):  # the direct cast is not correctly rounded
        column = column.cast(pa.string())
    if column.type != pa.float64():
        column = column.cast(pa.float64(), safe=False)
    values = _to_numpy(column, np.float64)
    if not column.null_count:
        return values
    valid = np.unpackbits(np.frombuffer(column.buffers()[0], np.uint8), bitorder="little")
    return np.where(valid[column.offset : column.offset + len(column)], values, np.nan)


def to_integers(column: pa.Array) -> Array:
    """Return an integer column without nulls, as int64."""
    return _to_numpy(column.cast(pa.int64()), np.int64)


def to_integers_or(column: pa.Array, null: int) -> Array:
    """Return a column of small whole numbers as int64, with this value in place of each null."""
    return np.nan_to_num(to_floats(column), nan=null).astype(np.int64)


def _to_numpy(column: pa.Array, dtype: type) -> Array:
    data = column.buffers()[1]
    values: Array = np.frombuffer(data or b"", dtype, (data.size if data else 0) // 8)
    return values[column.offset : column.offset + len(column)]


def to_arrow(values: Array, missing: Array | None = None) -> pa.Array:
    """Return a numeric NumPy array as an Arrow one."""
    valid = None if missing is None else pa.py_buffer(np.packbits(~missing, bitorder="little"))
    data = pa.py_buffer(np.ascontiguousarray(values))
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [valid, data])


def take_rows(batch: pa.RecordBatch, index: Array) -> pa.RecordBatch:
    """Return some rows of a batch, whatever its types."""

    def take(column: pa.Array) -> pa.Array:
        try:
            return column.take(to_arrow(index))
        except pa.ArrowNotImplementedError:  # Arrow can slice views, but not take from them
            runs = np.split(index, np.flatnonzero(np.diff(index) != 1) + 1)
            return pa.concat_arrays([column.slice(run[0], len(run)) for run in runs])

    return pa.RecordBatch.from_arrays(list(map(take, batch.columns)), schema=batch.schema)


def unwrap(column: pa.Array) -> pa.Array:
    """Return the plain values of a dictionary or of an extension type."""
    if isinstance(column.type, pa.BaseExtensionType):
        return unwrap(column.storage)
    if str(column.type) in ("string_view", "binary_view"):  # few of Arrow's functions take views
        return column.cast(pa.large_string() if is_text(column.type) else pa.large_binary())
    return column.dictionary_decode() if pa.types.is_dictionary(column.type) else column


def is_list(kind: pa.DataType) -> bool:
    types = pa.types
    return bool(types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind))


def is_numeric(kind: pa.DataType) -> bool:
    """Return whether `to_floats` takes every value of this type."""
    types = pa.types
    is_number = types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind)
    return bool(is_number or types.is_boolean(kind) or types.is_null(kind))


def is_text(kind: pa.DataType) -> bool:
    return str(kind) in ("string", "large_string", "string_view")


def is_binary(kind: pa.DataType) -> bool:
    return kind.num_fields == 0 and "binary" in str(kind)


def is_json(field: pa.Field) -> bool:
    """Return whether a field holds JSON. Older versions of Arrow keep only that name in its
    metadata.
    """
    name = (field.metadata or {}).get(b"ARROW:extension:name", b"").decode(errors="replace")
    return getattr(field.type, "extension_name", name) == "arrow.json"
