"""This module reads the cells of a CSV file, as text, in blocks of bounded size."""

import csv
import io
from collections.abc import Iterator
from contextlib import suppress
from functools import reduce
from itertools import islice

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from capclust._support.errors import InputError
from capclust._tables.csv.dialect import Dialect
from capclust._tables.csv.text import is_gzip

_BLOCK_BYTES = 1 << 20


def read_cells(dialect: Dialect) -> Iterator[pa.Table]:
    """Yield the rows that are not blank, as text, in tables that are not empty.

    Arrow reads for as long as the file is regular. The csv module takes over from there:
    it is slower, but it forgives more and knows line numbers.
    """
    width = len(dialect.header.cells)
    done = 0
    if dialect.encoding == "utf-8" and not dialect.padded:
        compression = "gzip" if is_gzip(dialect.path) else None
        with suppress(pa.ArrowInvalid, OSError):
            stream = pa.input_stream(str(dialect.path), compression=compression)
            stream.read(dialect.offset)
            settings = _make_arrow_settings(width, dialect.delimiter, _BLOCK_BYTES)
            for batch in arrow_csv.open_csv(stream, **settings):
                # Arrow would let a quote that is never closed swallow the rows after it.
                if any(map(_has_line_break, batch.columns)):
                    break
                if len(batch := batch.filter(reduce(pc.or_, map(mark_filled, batch.columns)))):
                    done += len(batch)
                    yield pa.Table.from_batches([batch])
            else:
                return
    for block in _tidy_blocks(dialect, done):
        yield arrow_csv.read_csv(
            pa.BufferReader(block), **_make_arrow_settings(width, ",", len(block))
        )


def _tidy_blocks(dialect: Dialect, skip: int) -> Iterator[bytes]:
    """Yield the rows after the first `skip`, as blocks of regular CSV in UTF-8."""
    header = dialect.header
    width = len(header.cells)
    named = max(index + 1 for index, name in enumerate(header.cells) if name.strip())
    block = io.StringIO()
    writer = csv.writer(block, quoting=csv.QUOTE_ALL)
    for line, _, cells in islice(dialect.iterate_rows(), skip, None):
        if len(cells) != width:
            if len(cells) < named or any(map(str.strip, cells[width:])):
                raise InputError(
                    f"{dialect.label}, line {line}: expected {width} cells as in the header on "
                    f"line {header.line}, found {len(cells)} "
                    f"({dialect.delimiter.join(cells)[:60]!r}). Correct the row, quote cells that "
                    f"contain {dialect.delimiter!r}, or set --delimiter or --header-row."
                )
            cells = (cells + [""] * width)[:width]
        writer.writerow(cells)
        if block.tell() >= _BLOCK_BYTES:
            yield block.getvalue().encode()
            block.seek(0)
            block.truncate()
    if block.tell():
        yield block.getvalue().encode()


def _make_arrow_settings(width: int, delimiter: str, block_size: int) -> dict[str, object]:
    names = [str(index) for index in range(width)]
    return {
        "read_options": arrow_csv.ReadOptions(
            column_names=names, block_size=block_size, use_threads=False
        ),
        "parse_options": arrow_csv.ParseOptions(delimiter=delimiter, newlines_in_values=True),
        "convert_options": arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
    }


def mark_filled(cells: pa.Array) -> pa.BooleanArray:
    return pc.and_not(pc.binary_length(cells).cast(pa.bool_()), pc.utf8_is_space(cells))


def _has_line_break(cells: pa.Array) -> bool:
    data = cells.buffers()[2]
    text = data.to_pybytes() if data else b""
    return b"\n" in text or b"\r" in text
