"""This module writes one CSV file that a spreadsheet opens without running any of it."""

import codecs
import csv
import io
import json
import math
import struct
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from decimal import Decimal
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from capclust._support.arrow import unwrap
from capclust._support.errors import InputError
from capclust._support.formulas import defuse
from capclust._support.ids import format_ids
from capclust._tables.types import get_extension_settings


def write_csv(
    batches: Iterable[pa.RecordBatch],
    schema: pa.Schema,
    target: Path,
    intervals: Collection[str] = (),
) -> None:
    """Stream `batches` to `target` as UTF-8 with a byte-order mark, which Excel needs.

    If the file exists, they are appended under its header. Text that a spreadsheet would take for a
    formula gets a leading apostrophe. `intervals` names the columns of Parquet's type INTERVAL,
    which Arrow reads as plain bytes.
    """
    names = defuse(pa.array(schema.names, pa.string())).to_pylist()
    header = ",".join('"' + name.replace('"', '""') + '"' for name in names)
    options = arrow_csv.WriteOptions(include_header=False)
    with target.open("ab") as file:
        if not file.tell():
            file.write(codecs.BOM_UTF8 + header.encode() + b"\n")
        for batch in batches:
            columns = [
                _format_intervals(column)
                if field.name in intervals
                else _format_column(column, field)
                for column, field in zip(batch.columns, schema, strict=True)
            ]
            columns = [defuse(one) if one.type == pa.string() else one for one in columns]
            arrow_csv.write_csv(pa.RecordBatch.from_arrays(columns, names), file, options)


def format_small_csv(columns: Mapping[str, Sequence[Any]]) -> bytes:
    """Return CSV as `write_csv` writes it, for a table of Python's numbers and text."""
    text = io.StringIO()
    rows = [list(row) for row in (columns, *zip(*columns.values(), strict=True))]
    places = [(row, at) for row in rows for at, cell in enumerate(row) if isinstance(cell, str)]
    harmless = defuse(pa.array([row[at] for row, at in places], pa.string())).to_pylist()
    for (row, at), cell in zip(places, harmless, strict=True):
        row[at] = cell
    csv.writer(text).writerows(rows)
    return codecs.BOM_UTF8 + text.getvalue().encode()


def as_text(column: pa.Array, field: pa.Field) -> pa.Array:
    """Return what its cells would say, for a format in which text is never a formula."""
    return _format_column(column, field).cast(pa.string())


def _format_column(column: pa.Array, field: pa.Field) -> pa.Array:
    try:
        return _to_cells(_as_shown(column, field))
    except OverflowError:
        raise InputError(
            f"Column {field.name!r} holds a date or a duration too large to write as text. Use "
            "--format parquet."
        ) from None


def _as_shown(column: pa.Array, field: pa.Field) -> pa.Array:
    """Return periods, intervals and UUIDs as people know them, and not as the numbers that store
    them.
    """
    # Arrow makes an extension type of it only if the library that defines it has been imported.
    metadata = field.metadata or {}
    name = getattr(
        field.type, "extension_name", metadata.get(b"ARROW:extension:name", b"").decode()
    )
    if name == "arrow.uuid":
        return format_ids(column)
    if name not in ("pandas.period", "pandas.interval"):
        return unwrap(column)
    settings = json.loads(get_extension_settings(field) or b"")
    values = unwrap(column).to_pylist()
    if name == "pandas.interval":
        opens = "[" if settings["closed"] in ("left", "both") else "("
        closes = "]" if settings["closed"] in ("right", "both") else ")"
        texts = [v and f"{opens}{v['left']}, {v['right']}{closes}" for v in values]
        return pa.array(texts, pa.string())
    try:
        from pandas import Period
    except ImportError:
        raise InputError(
            f"Column {field.name!r} holds periods of pandas. Install pandas, or write Parquet."
        ) from None
    texts = [None if v is None else str(Period(ordinal=v, freq=settings["freq"])) for v in values]
    return pa.array(texts, pa.string())


def _format_intervals(column: pa.Array) -> pa.Array:
    """Return months, days and milliseconds, as ISO 8601 writes them."""
    parts = (value and struct.unpack("<III", value) for value in column.to_pylist())
    texts = [p and f"P{p[0]}M{p[1]}DT{Decimal(p[2]) / 1000:f}S" for p in parts]
    return pa.array(texts, pa.string())


def _format_times(column: pa.Array) -> pa.Array:
    """Format dates and times.

    DuckDB and PostgreSQL store an infinite one as the largest number there is.
    """
    bits = column.type.bit_width
    ticks = column.view(pa.int32() if bits == 32 else pa.int64())
    largest = 2 ** (bits - 1) - 1
    late, early = pc.greater_equal(ticks, largest), pc.less_equal(ticks, -largest)
    texts = pc.if_else(pc.or_(late, early), None, column).cast(pa.string())
    return pc.if_else(late, "infinity", pc.if_else(early, "-infinity", texts))


def _to_cells(column: pa.Array) -> pa.Array:
    """Return the column as numbers, booleans or text."""
    dtype, types = column.type, pa.types
    if types.is_float16(dtype):
        return column.cast(pa.float32())
    if types.is_integer(dtype) or types.is_floating(dtype) or types.is_boolean(dtype):
        return column
    if types.is_timestamp(dtype) or types.is_date(dtype):
        return _format_times(column)
    if types.is_time(dtype) or types.is_string(dtype) or types.is_large_string(dtype):
        return column.cast(pa.string())
    values = (_to_plain(value, dtype) for value in column.to_pylist())
    texts = [v if v is None or isinstance(v, str) else _to_json(v) for v in values]
    return pa.array(texts, pa.string())


def _to_json(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)


def _to_plain(value: Any, dtype: pa.DataType) -> Any:
    """Return the value in terms that JSON has."""
    if value is None or isinstance(value, str | int):
        return value
    dtype = getattr(dtype, "storage_type", dtype)
    if pa.types.is_map(dtype):
        return {str(_to_plain(k, dtype.key_type)): _to_plain(v, dtype.item_type) for k, v in value}
    if pa.types.is_struct(dtype):
        return {field.name: _to_plain(value[field.name], field.type) for field in dtype}
    if isinstance(value, list):
        return [_to_plain(item, dtype.value_type) for item in value]
    if isinstance(value, bytes):
        with suppress(UnicodeDecodeError):
            if (text := value.decode()).isprintable():
                return text
        return "0x" + value.hex()
    if isinstance(value, Decimal):
        return f"{value:f}"
    return value if isinstance(value, float) and math.isfinite(value) else str(value)
