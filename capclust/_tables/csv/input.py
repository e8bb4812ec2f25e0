"""This module converts CSV files to one Parquet file, so that every engine reads the same table.

Once its dialect is known, each file is streamed twice: to learn its types, and to convert it.
"""

import math
import re
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from capclust._support.errors import InputError, MissingColumnError
from capclust._support.names import find_column
from capclust._support.progress import log
from capclust._tables.csv.cells import mark_filled, read_cells
from capclust._tables.csv.dialect import CsvOptions, Dialect, detect
from capclust._tables.csv.display import strip_unit
from capclust._tables.csv.numbers import ColumnProfile, Sightings, are_int64, parse
from capclust._tables.gis.geometry import sniff_encoding
from capclust._tables.roles import is_bookkeeping

_GROUP_ROWS = 1 << 17
_GROUP_BYTES = 1 << 27
# A row of totals is looked for among so many at the end, since notes may follow it.
_TAIL_ROWS = 20
_TOTAL = r"(?i)\W*((grand |sub)?totals?|totaal|totale|sum|summe|gesamt|итого|合计|合計)\W*"


@dataclass
class _Column:
    """A column of one file. `contents` is None if the column cannot be a feature or a weight."""

    index: int
    named: bool
    contents: ColumnProfile | None = None
    int64: bool = True
    blank: bool = True


@dataclass
class _File:
    dialect: Dialect
    columns: dict[str, _Column] = field(default_factory=dict)
    rows: int = 0


class _TailRow(NamedTuple):
    """A row near the end of a file, as it was read and as it was converted."""

    cells: dict[str, str]
    values: dict[str, Any]


def convert_csv(
    files: Sequence[Path | Dialect],
    target: Path,
    *,
    features: Sequence[str] | None,
    numbers: Sequence[str],
    others: Sequence[str],
    numbers_or_names: Sequence[str] = (),
    options: CsvOptions,
    lenient: bool = False,
) -> list[int]:
    """Write the rows of `files`, in order, to the Parquet file `target`. Returns each one's count.

    Args:
        files: Each with its dialect, if that is known already.
        features: Columns to parse as numbers, or one of geometry. None means every column of
            numbers.
        numbers: More columns to parse as numbers, such as weights.
        others: Columns with another role, which never become features by themselves.
        numbers_or_names: Columns that are parsed as numbers unless they hold other text.
        lenient: In a column of numbers, turn other text into null instead of raising.

    Raises:
        InputError: A file is malformed or ambiguous. No `target` is left behind.
    """
    dialects = [file if isinstance(file, Dialect) else detect(file, options) for file in files]
    sources = [_describe(dialect) for dialect in dialects if dialect]
    if not sources:
        raise InputError(f"The input is empty: no header in {', '.join(map(str, files[:3]))}.")
    for source in sources[1:]:
        _align(source, sources[0])
    names = list(sources[0].columns)
    if features and len(features) == 1 and _holds_geometry(sources[0], features[0]):
        features = ()
    required = {find_column(name, names) for name in (*(features or ()), *numbers)}
    reserved = {find_column(name, names) for name in others}
    either = {find_column(name, names) for name in numbers_or_names} - required
    for source in sources:
        for name, column in source.columns.items():
            if name in required | either or (features is None and name not in reserved):
                column.contents = ColumnProfile(named=name in required | either)
        _survey(source)
    for source in sources[1:]:
        _require_same_columns(source, sources[0])

    names = list(sources[0].columns)
    sources = [source for source in sources if source.rows]
    required |= {name for name in either if not _holds_names(name, sources, lenient)}
    numeric = [
        name
        for name in names
        if name in required or (name not in either and _is_feature(name, sources, lenient))
    ]
    for name in required:
        _require_one_unit(name, sources)
    marks = [_detect_decimal_marks(source, numeric, options.decimal, lenient) for source in sources]
    schema = pa.schema([(name, _choose_type(name, sources, name in numeric)) for name in names])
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
    rows = {source.dialect.path: source.rows for source in sources}
    return [rows.get(dialect.path, 0) if dialect else 0 for dialect in dialects]


def _holds_geometry(source: _File, name: str) -> bool:
    index = source.columns[find_column(name, list(source.columns))].index
    cells = (
        row.cells[index].strip() for row in source.dialect.iterate_rows() if index < len(row.cells)
    )
    return sniff_encoding(next(filter(None, cells), None)) is not None


def _describe(dialect: Dialect) -> _File:
    """Return the columns of a file, under trimmed and unique names."""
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
                log.warning("%s repeats the name %r; renamed it %r.", dialect.label, given, name)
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
                raise MissingColumnError(
                    f"{one.dialect.label} has a column {name!r} that {other.dialect.label} lacks. "
                    "All input files need the same columns.",
                    name,
                )


def _require_one_unit(name: str, sources: list[_File]) -> None:
    found = [contents for source in sources if (contents := source.columns[name].contents)]
    units = sorted({unit.rstrip(".") for contents in found for unit in contents.units})
    if len(units) > 1:
        raise InputError(
            f"Column {name!r} mixes amounts in {units[0]} and in {units[1]}. Convert them to one."
        )


def _survey(source: _File) -> None:
    for table in read_cells(source.dialect):
        source.rows += len(table)
        for column in source.columns.values():
            cells = table.column(column.index).combine_chunks()
            column.int64 = column.int64 and are_int64(cells)
            column.blank = column.blank and not mark_filled(cells).true_count
            if column.contents:
                column.contents.add(cells)
    # A delimiter at the end of each line does not make a column.
    source.columns = {name: c for name, c in source.columns.items() if c.named or not c.blank}


def _holds_names(name: str, sources: list[_File], lenient: bool) -> bool:
    """Return whether a column has text or codes. If `lenient`, a little text is only a fault."""
    found = [contents for source in sources if (contents := source.columns[name].contents)]
    numbers, strays = sum(one.numbers for one in found), sum(one.strays.count for one in found)
    is_faulty = lenient and numbers >= 4 * strays
    return any(one.codes for one in found) or (strays > 0 and not is_faulty)


def _is_feature(name: str, sources: list[_File], lenient: bool) -> bool:
    """Return whether a column that the user did not name holds quantities."""
    found = [(s, contents) for s in sources if (contents := s.columns[name].contents)]
    numbers = sum(contents.numbers for _, contents in found)
    strays = sum(contents.strays.count for _, contents in found)
    fractions = any(contents.decimal for _, contents in found)
    if not numbers or (not fractions and any(contents.codes for _, contents in found)):
        return False
    if strays and is_bookkeeping(name):
        return False
    if strays:
        source, contents = next(pair for pair in found if pair[1].strays.count)
        if numbers < 4 * strays and not (strays == 1 and numbers > 1):
            if 4 * numbers >= strays:
                log.warning(
                    "Column %r mixes numbers with text such as %r, so it is not a feature. "
                    "Choose the features with --features.",
                    name,
                    contents.strays.example[:60],
                )
            return False
        if not lenient:
            raise InputError(
                f"{_describe_cell(source, name, contents.strays)} in a column of numbers. "
                "Correct it, leave the column out with --features, or pass --bad-rows skip."
            )
    if not sources[0].columns[name].named:
        log.warning("The unnamed %s is a feature. If it numbers the rows, pass --features.", name)
    return True


def _detect_decimal_marks(
    source: _File, numeric: list[str], given: str | None, lenient: bool
) -> dict[str, str]:
    """Return the decimal mark of each column of numbers. Raise if cells do not fit it."""
    found = {name: contents for name in numeric if (contents := source.columns[name].contents)}
    seen = {contents.decimal for contents in found.values()} - {None}
    usual = seen.pop() if len(seen) == 1 else None
    marks = {}
    for name, contents in found.items():
        mark = given or contents.decimal
        unclear = (
            contents.ambiguous[","] if contents.ambiguous[","].count else contents.ambiguous["."]
        )
        is_money = bool(contents.units - {"%"})  # which seldom has three decimals
        if source.dialect.delimiter == "," and not contents.ambiguous[","].count and not is_money:
            # Between commas, 1.234 has a decimal point, unless other columns raise a doubt.
            mark = mark or (None if usual == "," else ".")
        else:
            mark = mark or (
                None if is_money and usual == "." and contents.ambiguous["."].count else usual
            )
        if unclear.count and not mark:
            raise InputError(
                f"{_describe_cell(source, name, unclear)}, which may have decimals or thousands. "
                "Name the decimal mark with --decimal '.' or --decimal ','."
            )
        marks[name] = mark = mark or "."
        misfits = contents.only["," if mark == "." else "."]
        if misfits.count and not lenient:
            raise InputError(
                f"{_describe_cell(source, name, misfits)}, but the column's decimal mark is "
                f"{mark!r}. Correct it, set --decimal, or pass --bad-rows skip."
            )
        if contents.strays.count and not lenient:
            raise InputError(
                f"{_describe_cell(source, name, contents.strays)}, which is not a number. "
                "Correct it, or pass --bad-rows skip. If the header is on another line, pass "
                "--header-row."
            )
    return marks


def _describe_cell(source: _File, name: str, cells: Sightings) -> str:
    """Return the start of a message: the file, line, column and value of the first of `cells`."""
    index = source.columns[name].index
    lines = (
        f", line {row.line}"
        for row in source.dialect.iterate_rows()
        if index < len(row.cells)
        and cells.example in (row.cells[index].strip(), strip_unit(row.cells[index]).strip())
    )
    more = f" (and {cells.count - 1:,} more like it)" if cells.count > 1 else ""
    value = cells.example[:60]
    return f"{source.dialect.label}{next(lines, '')}: column {name!r} has {value!r}{more}"


def _choose_type(name: str, sources: list[_File], numeric: bool) -> pa.DataType:
    columns = [source.columns[name] for source in sources]
    if columns and all(
        c.int64 or (numeric and c.contents and c.contents.integers) for c in columns
    ):
        return pa.int64()
    return pa.float64() if numeric else pa.string()


def _convert(source: _File, schema: pa.Schema, marks: dict[str, str]) -> Iterator[pa.Table]:
    sums, done = dict.fromkeys(marks, 0.0), 0
    tail: deque[_TailRow] = deque(maxlen=_TAIL_ROWS)
    for text in read_cells(source.dialect):
        arrays = []
        for name, dtype in zip(schema.names, schema.types, strict=True):
            column = source.columns[name]
            cells = text.column(column.index).combine_chunks()
            if column.contents and name in marks:
                cells = parse(cells, column.contents, marks[name], dtype)
                sums[name] += pc.sum(cells.cast(pa.float64(), safe=False)).as_py() or 0.0
            elif column.index in source.dialect.shown:
                cells = source.dialect.shown[column.index].slice(done, len(text))
            arrays.append(cells.cast(dtype))
        table, done = pa.Table.from_arrays(arrays, schema=schema), done + len(text)
        yield table
        if done > source.rows - _TAIL_ROWS:
            ends = (one.slice(max(len(one) - _TAIL_ROWS, 0)).to_pylist() for one in (text, table))
            tail.extend(map(_TailRow, *ends))
    _refuse_totals(source, tail, sums)


def _refuse_totals(source: _File, tail: Sequence[_TailRow], sums: dict[str, float]) -> None:
    """Refuse a totals row, which would pass for a point.

    Its label alone proves nothing: Total is a name too.
    """
    with_numbers = [row for row in tail if any(row.values[name] is not None for name in sums)]
    if not with_numbers:
        return
    cells, values = with_numbers[-1]
    label = next((cell for cell in cells.values() if re.fullmatch(_TOTAL, cell)), None)
    if label and any(
        values[name] and math.isclose(2 * values[name], total, rel_tol=1e-3)
        for name, total in sums.items()
    ):
        raise InputError(
            f"The row {label!r} at the end of {source.dialect.label} holds the totals of the rows "
            "above it. Delete that row."
        )
