"""Converting CSV files to one Parquet file, so that every engine reads the same table.

Each file is streamed twice: once to learn the types of its columns, once to convert them.
"""

import csv
import io
import logging
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import reduce
from itertools import islice
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv
import pyarrow.parquet as pq

from capclust._errors import InputError
from capclust._io.csv_dialect import CsvOptions, Dialect, detect, is_gzip
from capclust._io.csv_numbers import Sightings, Tally, are_int64, parse
from capclust._names import find_column

log = logging.getLogger("capclust")

_BLOCK_BYTES = 1 << 20
_GROUP_ROWS = 1 << 17
_GROUP_BYTES = 1 << 27
_TOTAL = r"(?i)\W*((grand |sub)?totals?|totaal|totale|sum|summe|gesamt|итого|合计|合計)\W*"


@dataclass
class _Column:
    """A column of one file. `tally` is None if the column cannot be a feature or a weight."""

    index: int
    named: bool
    tally: Tally | None = None
    int64: bool = True
    blank: bool = True


@dataclass
class _File:
    dialect: Dialect
    columns: dict[str, _Column] = field(default_factory=dict)
    rows: int = 0


def csv_to_parquet(
    files: Sequence[Path],
    target: Path,
    *,
    features: Sequence[str] | None,
    numbers: Sequence[str],
    others: Sequence[str],
    options: CsvOptions,
    lenient: bool = False,
) -> None:
    """Write the rows of `files`, in order, to the Parquet file `target`.

    Args:
        features: Columns to parse as numbers. None means every column of numbers.
        numbers: More columns to parse as numbers, such as weights.
        others: Columns with another role, which never become features by themselves.
        lenient: In a column of numbers, turn other text into null instead of raising.

    Raises:
        InputError: A file is malformed or ambiguous. No `target` is left behind.
    """
    sources = [_describe(dialect) for path in files if (dialect := detect(path, options))]
    if not sources:
        raise InputError(f"The input is empty: no header in {', '.join(map(str, files[:3]))}.")
    for source in sources[1:]:
        _align(source, sources[0])
    names = list(sources[0].columns)
    required = {find_column(name, names) for name in (*(features or ()), *numbers)}
    reserved = {find_column(name, names) for name in others}
    for source in sources:
        for name, column in source.columns.items():
            if name in required or (features is None and name not in reserved):
                column.tally = Tally()
        _survey(source)
    for source in sources[1:]:
        _require_same_columns(source, sources[0])

    names = list(sources[0].columns)
    sources = [source for source in sources if source.rows]
    numeric = [name for name in names if name in required or _is_feature(name, sources, lenient)]
    marks = [_decimal_marks(source, numeric, options.decimal, lenient) for source in sources]
    schema = pa.schema([(name, _type(name, sources, name in numeric)) for name in names])
    try:
        with pq.ParquetWriter(target, schema) as writer:
            group = schema_only = pa.Table.from_batches([], schema)
            for source, mark in zip(sources, marks, strict=True):
                for table in _convert(source, schema, mark):
                    group = pa.concat_tables([group, table])
                    while len(group) >= _GROUP_ROWS:
                        writer.write_table(group.slice(0, _GROUP_ROWS))
                        group = group.slice(_GROUP_ROWS)
                    if group.nbytes > _GROUP_BYTES:
                        writer.write_table(group)
                        group = schema_only
            if len(group):
                writer.write_table(group)
    except BaseException:
        target.unlink(missing_ok=True)
        raise


def _describe(dialect: Dialect) -> _File:
    """The columns of a file, under trimmed and unique names."""
    source = _File(dialect)
    header = [cell.strip() for cell in dialect.header.cells]
    taken = set(header)
    for index, given in enumerate(header):
        name = given
        if not given or given in source.columns:
            name = stem = given or f"column_{index + 1}"
            copy = 1
            while name in taken:
                copy += 1
                name = f"{stem}_{copy}"
            taken.add(name)
            if given:
                log.warning("%s repeats the name %r; renamed it %r.", dialect.path, given, name)
        source.columns[name] = _Column(index, named=bool(given))
    return source


def _align(source: _File, first: _File) -> None:
    """Respell the names in `source` as `first` spells them."""
    for name in first.columns:
        if name not in source.columns:
            with suppress(InputError):
                spare = [other for other in source.columns if other not in first.columns]
                source.columns[name] = source.columns.pop(find_column(name, spare))
    _require_same_columns(source, first, named_only=True)


def _require_same_columns(source: _File, first: _File, named_only: bool = False) -> None:
    for one, other in (first, source), (source, first):
        for name, column in one.columns.items():
            if name not in other.columns and (column.named or not named_only):
                raise InputError(
                    f"{one.dialect.path} has a column {name!r} that {other.dialect.path} lacks. "
                    "All input files need the same columns."
                )


def _survey(source: _File) -> None:
    for table in _read(source.dialect):
        source.rows += len(table)
        for column in source.columns.values():
            cells = table.column(column.index).combine_chunks()
            column.int64 = column.int64 and are_int64(cells)
            column.blank = column.blank and not _filled(cells).true_count
            if column.tally:
                column.tally.add(cells)
    # A delimiter at the end of each line does not make a column.
    source.columns = {name: c for name, c in source.columns.items() if c.named or not c.blank}


def _is_feature(name: str, sources: list[_File], lenient: bool) -> bool:
    """Whether a column that the user did not name holds quantities."""
    tallies = [(s, tally) for s in sources if (tally := s.columns[name].tally)]
    numbers = sum(tally.numbers for _, tally in tallies)
    strays = sum(tally.strays.count for _, tally in tallies)
    fractions = any(tally.decimal for _, tally in tallies)
    if not numbers or (not fractions and any(tally.codes for _, tally in tallies)):
        return False
    if strays:
        source, tally = next(pair for pair in tallies if pair[1].strays.count)
        if numbers < 4 * strays and not (strays == 1 and numbers > 1):
            if 4 * numbers >= strays:
                log.warning(
                    "Column %r mixes numbers with text such as %r, so it is not a feature. "
                    "Choose the features with --features.",
                    name,
                    tally.strays.example[:60],
                )
            return False
        if not lenient:
            raise InputError(
                f"{_place(source, name, tally.strays)} in a column of numbers. Correct it, "
                "leave the column out with --features, or pass --bad-rows skip."
            )
    if not sources[0].columns[name].named:
        log.warning("The unnamed %s is a feature. If it numbers the rows, pass --features.", name)
    return True


def _decimal_marks(
    source: _File, numeric: list[str], given: str | None, lenient: bool
) -> dict[str, str]:
    """The decimal mark of each column of numbers. Raises if cells do not fit it."""
    tallies = {name: tally for name in numeric if (tally := source.columns[name].tally)}
    seen = {tally.decimal for tally in tallies.values()} - {None}
    usual = seen.pop() if len(seen) == 1 else None
    marks = {}
    for name, tally in tallies.items():
        mark = given or tally.decimal
        unclear = tally.ambiguous[","] if tally.ambiguous[","].count else tally.ambiguous["."]
        if source.dialect.delimiter == "," and not tally.ambiguous[","].count:
            # Between commas, 1.234 has a decimal point, unless other columns raise a doubt.
            mark = mark or (None if usual == "," else ".")
        else:
            mark = mark or usual
        if unclear.count and not mark:
            raise InputError(
                f"{_place(source, name, unclear)}, which may have decimals or thousands. "
                "Name the decimal mark with --decimal '.' or --decimal ','."
            )
        marks[name] = mark = mark or "."
        misfits = tally.only["," if mark == "." else "."]
        if misfits.count and not lenient:
            raise InputError(
                f"{_place(source, name, misfits)}, but the column's decimal mark is {mark!r}. "
                "Correct it, set --decimal, or pass --bad-rows skip."
            )
        if tally.strays.count and not lenient:
            raise InputError(
                f"{_place(source, name, tally.strays)}, which is not a number. Correct it, or "
                "pass --bad-rows skip. If the header is on another line, pass --header-row."
            )
    return marks


def _place(source: _File, name: str, cells: Sightings) -> str:
    """The start of a message: the file, line, column and value of the first of `cells`."""
    index = source.columns[name].index
    lines = (
        f", line {row.line}"
        for row in source.dialect.rows()
        if index < len(row.cells) and row.cells[index].strip() == cells.example
    )
    more = f" (and {cells.count - 1:,} more like it)" if cells.count > 1 else ""
    value = cells.example[:60]
    return f"{source.dialect.path}{next(lines, '')}: column {name!r} has {value!r}{more}"


def _type(name: str, sources: list[_File], numeric: bool) -> pa.DataType:
    columns = [source.columns[name] for source in sources]
    if columns and all(c.int64 or (numeric and c.tally and c.tally.integers) for c in columns):
        return pa.int64()
    return pa.float64() if numeric else pa.string()


def _convert(source: _File, schema: pa.Schema, marks: dict[str, str]) -> Iterator[pa.Table]:
    sums = dict.fromkeys(marks, 0.0)
    for text in _read(source.dialect):
        arrays = []
        for name, dtype in zip(schema.names, schema.types, strict=True):
            column = source.columns[name]
            cells = text.column(column.index).combine_chunks()
            if column.tally and name in marks:
                cells = parse(cells, column.tally, marks[name], dtype)
                sums[name] += pc.sum(cells.cast(pa.float64(), safe=False)).as_py() or 0.0
            arrays.append(cells.cast(dtype))
        table = pa.Table.from_arrays(arrays, schema=schema)
        yield table
    # A totals row would pass for a point. The label alone proves nothing: Total is a name too.
    last = table.slice(len(table) - 1).to_pylist()[0]
    label = next((v for v in last.values() if isinstance(v, str) and re.fullmatch(_TOTAL, v)), None)
    if label and any(
        last[name] and math.isclose(2 * last[name], total, rel_tol=1e-3)
        for name, total in sums.items()
    ):
        raise InputError(
            f"The last row of {source.dialect.path} ({label!r}) holds the totals of the rows "
            "above it. Delete that row."
        )


def _read(dialect: Dialect) -> Iterator[pa.Table]:
    """The rows that are not blank, as text, in tables that are not empty.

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
            settings = _arrow_settings(width, dialect.delimiter, _BLOCK_BYTES)
            for batch in arrow_csv.open_csv(stream, **settings):
                # Arrow would let a quote that is never closed swallow the rows after it.
                if any(map(_has_line_break, batch.columns)):
                    break
                if len(batch := batch.filter(reduce(pc.or_, map(_filled, batch.columns)))):
                    done += len(batch)
                    yield pa.Table.from_batches([batch])
            else:
                return
    for block in _tidy_blocks(dialect, done):
        yield arrow_csv.read_csv(pa.BufferReader(block), **_arrow_settings(width, ",", len(block)))


def _tidy_blocks(dialect: Dialect, skip: int) -> Iterator[bytes]:
    """The rows after the first `skip`, as blocks of regular CSV in UTF-8."""
    header = dialect.header
    width = len(header.cells)
    named = max(index + 1 for index, name in enumerate(header.cells) if name.strip())
    block = io.StringIO()
    writer = csv.writer(block, quoting=csv.QUOTE_ALL)
    for line, _, cells in islice(dialect.rows(), skip, None):
        if len(cells) != width:
            if len(cells) < named or any(map(str.strip, cells[width:])):
                raise InputError(
                    f"{dialect.path}, line {line}: expected {width} cells as in the header on "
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


def _arrow_settings(width: int, delimiter: str, block_size: int) -> dict[str, object]:
    names = [str(index) for index in range(width)]
    return {
        "read_options": arrow_csv.ReadOptions(
            column_names=names, block_size=block_size, use_threads=False
        ),
        "parse_options": arrow_csv.ParseOptions(delimiter=delimiter, newlines_in_values=True),
        "convert_options": arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
    }


def _filled(cells: pa.Array) -> pa.BooleanArray:
    return pc.and_not(pc.binary_length(cells).cast(pa.bool_()), pc.utf8_is_space(cells))


def _has_line_break(cells: pa.Array) -> bool:
    data = cells.buffers()[2]
    text = data.to_pybytes() if data else b""
    return b"\n" in text or b"\r" in text
