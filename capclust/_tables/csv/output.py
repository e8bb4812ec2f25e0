"""Writing one CSV file that a spreadsheet opens without running any of it."""

import codecs
import json
import math
from collections.abc import Iterable
from contextlib import suppress
from decimal import Decimal
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

# Spreadsheets skip leading spaces, and some accept the full-width forms of = + - @.
_FORMULA = r"^[\s\pZ]*[-=+@\t\r\x{ff1d}\x{ff0b}\x{ff0d}\x{ff20}]"
_NUMBER = r"^ *[-+]?(\d+([.,]\d+)*\.?|[.,]\d+)([eE][-+]?\d+)? *$"


def write_csv(batches: Iterable[pa.RecordBatch], schema: pa.Schema, target: Path) -> None:
    """Stream `batches` to `target` as UTF-8 with a byte-order mark, which Excel needs.

    Text that a spreadsheet would take for a formula gets a leading apostrophe.
    """
    names = _defuse(pa.array(schema.names, pa.string())).to_pylist()
    header = ",".join('"' + name.replace('"', '""') + '"' for name in names)
    options = arrow_csv.WriteOptions(include_header=False)
    with target.open("wb") as file:
        file.write(codecs.BOM_UTF8 + header.encode() + b"\n")
        for batch in batches:
            columns = [_cells(column) for column in batch.columns]
            arrow_csv.write_csv(pa.RecordBatch.from_arrays(columns, names), file, options)


def _cells(column: pa.Array) -> pa.Array:
    """The column as numbers, booleans or harmless text."""
    dtype, types = column.type, pa.types
    if types.is_dictionary(dtype):
        return _cells(column.dictionary_decode())
    if types.is_integer(dtype) or types.is_floating(dtype) or types.is_boolean(dtype):
        return column
    is_clock = types.is_timestamp(dtype) or types.is_date(dtype) or types.is_time(dtype)
    if is_clock or types.is_string(dtype) or types.is_large_string(dtype):
        return _defuse(column.cast(pa.string()))
    values = (_plain(value, dtype) for value in column.to_pylist())
    texts = [v if v is None or isinstance(v, str) else _json(v) for v in values]
    return _defuse(pa.array(texts, pa.string()))


def _defuse(text: pa.Array) -> pa.Array:
    risky = pc.and_not(
        pc.match_substring_regex(text, _FORMULA), pc.match_substring_regex(text, _NUMBER)
    )
    return pc.if_else(risky, pc.utf8_replace_slice(text, 0, 0, "'"), text)


def _json(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)


def _plain(value: Any, dtype: pa.DataType) -> Any:
    """The value in terms that JSON has."""
    if value is None or isinstance(value, str | int):
        return value
    dtype = getattr(dtype, "storage_type", dtype)
    if pa.types.is_map(dtype):
        return {str(_plain(k, dtype.key_type)): _plain(v, dtype.item_type) for k, v in value}
    if pa.types.is_struct(dtype):
        return {field.name: _plain(value[field.name], field.type) for field in dtype}
    if isinstance(value, list):
        return [_plain(item, dtype.value_type) for item in value]
    if isinstance(value, bytes):
        with suppress(UnicodeDecodeError):
            if (text := value.decode()).isprintable():
                return text
        return "0x" + value.hex()
    if isinstance(value, Decimal):
        return f"{value:f}"
    return value if isinstance(value, float) and math.isfinite(value) else str(value)
