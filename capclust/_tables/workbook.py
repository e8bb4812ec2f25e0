"""This module converts a sheet of a workbook to a CSV file.

People lay out a sheet as they do a CSV file, so titles, totals and numbers that were typed as text
are left to `csv/`.
"""

import csv
import datetime
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import pyarrow as pa

from capclust._support.errors import InputError, SeveralTablesError, get_first_line
from capclust._support.extras import import_optional
from capclust._support.names import find_matches, fold, split_names, suggest
from capclust._support.progress import log
from capclust._tables.csv.dialect import CsvOptions, Dialect, detect
from capclust._tables.csv.numbers import looks_numeric

Cells: TypeAlias = list[list[Any]]

# Column names are looked for in so many rows at the top.
TOP_ROWS = 100
_BREAK = re.compile(r"\r\n?|\n")
# Numbers that can only have a decimal comma, and those that can only have a decimal point.
_ONLY_COMMA = re.compile(r"\d,(\d\d?|\d{4,})(?![\d,.])|\.\d{3},|(?<![\d,.])0,\d")
_ONLY_POINT = re.compile(r"\d\.(\d\d?|\d{4,})(?![\d,.])|,\d{3}\.|(?<![\d,.])0\.\d")


class Sheet(NamedTuple):
    """`numbers` name the columns that the workbook stores as numbers."""

    dialect: Dialect | None
    numbers: list[str]


def read_sheet(
    path: Path, target: Path, sheet: str | None, named: Sequence[str], options: CsvOptions
) -> Sheet:
    """Write it to `target`. With no `sheet`, it is the only one that has the `named` columns."""
    calamine = import_optional("python_calamine", f"Reading {path.name}")
    try:
        book = calamine.CalamineWorkbook.from_path(str(path))
        sheet, cells = _choose_sheet(book, path, sheet, named)
    except calamine.CalamineError as error:
        raise InputError(
            f"Cannot read {path.name} as a workbook ({get_first_line(error)}). Save it again as "
            ".xlsx, without a password."
        ) from None
    label = f"{path} (sheet {sheet!r})"
    cells = _drop_footnotes(cells, label)
    mark = options.decimal or _detect_decimal_mark(cells)
    with target.open("w", encoding="utf-8", newline="") as file:
        lines = ([_format_cell(cell, mark) for cell in row] for row in cells)
        csv.writer(file, delimiter=";", quoting=csv.QUOTE_ALL).writerows(lines)
    header_line = options.header_row and _find_line(cells, options.header_row)
    dialect = detect(target, CsvOptions("utf-8", ";", options.decimal, header_line), label)
    if dialect is None:
        return Sheet(None, [])
    filled = [row for row in cells if _list_filled(row)]
    body = filled[len(filled) - sum(1 for _ in dialect.iterate_rows()) :]
    header = [name.strip() for name in dialect.header.cells]
    numbers = [
        name
        for name, column in zip(header, zip(*body, strict=True), strict=False)
        if name and header.count(name) == 1 and _are_numbers(column)
    ]
    shown = {
        at: pa.array(
            [repr(cell) if _is_fraction(cell) else _format_cell(cell, mark) for cell in column]
        )
        for at, column in enumerate(zip(*body, strict=True))
        if any(map(_is_fraction, column))
    }
    return Sheet(replace(dialect, shown=shown), numbers)


def _find_line(cells: Cells, row: int) -> int:
    """Return where that row begins in the CSV file.

    Both count from 1, and a cell may hold line breaks.
    """
    return row + sum(len(_BREAK.findall(str(cell))) for above in cells[: row - 1] for cell in above)


def _choose_sheet(
    book: Any, path: Path, wanted: str | None, named: Sequence[str]
) -> tuple[str, Cells]:
    if wanted is not None:
        found = find_matches(wanted, book.sheet_names)
        if not found:
            hint = suggest(wanted, book.sheet_names)
            raise InputError(f"{path.name} has no sheet {wanted!r}. {hint}")
        return found[0], _read_cells(book, found[0])
    shown = [
        one.name
        for one in book.sheets_metadata
        if str(one.visible).endswith(".Visible") and str(one.typ).endswith(".WorkSheet")
    ]
    sheets = {name: cells for name in shown if (cells := _read_cells(book, name))}
    tables = [name for name, cells in sheets.items() if _is_table(cells)] or [*sheets]
    tables = [name for name in tables if _has_columns(sheets[name], named)] or tables
    if not tables:
        raise InputError(f"{path.name} has no visible sheet with rows. Name one with --sheet.")
    if len(tables) > 1:
        raise SeveralTablesError(f"{path.name} has tables on the sheets {tables}.", "--sheet")
    if len(book.sheet_names) > 1:
        log.info("%s: reading the sheet %r", path.name, tables[0])
    return tables[0], sheets[tables[0]]


def _read_cells(book: Any, name: str) -> Cells:
    """Return the cells from row 1, without empty columns.

    Cells that were merged downward repeat their value.
    """
    sheet = book.get_sheet_by_name(name)
    cells = sheet.to_python(skip_empty_area=False)
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
        for row in cells[top + 1 : bottom + 1]:
            if left < len(row) and _list_filled(row):
                row[left] = cells[top][left]
    used = [at for at, column in enumerate(zip(*cells, strict=True)) if _list_filled(column)]
    return [[row[at] for at in used] for row in cells] if used else []


def _list_filled(cells: Sequence[Any]) -> list[Any]:
    return [cell for cell in cells if not isinstance(cell, str) or cell.strip()]


def _is_number(cell: Any) -> bool:
    return isinstance(cell, int | float) and not isinstance(cell, bool)


def _is_fraction(cell: Any) -> bool:
    return isinstance(cell, float) and not cell.is_integer()


def _are_numbers(column: Sequence[Any]) -> bool:
    return bool(filled := _list_filled(column)) and all(map(_is_number, filled))


def _is_table(cells: Cells) -> bool:
    """Tell a table from a cover sheet, which has a few lines of text and hardly a number."""
    rows = (row for row in cells if any(_is_number(one) or looks_numeric(str(one)) for one in row))
    return sum(1 for _ in zip(rows, range(3), strict=False)) == 3


def _has_columns(cells: Cells, named: Sequence[str]) -> bool:
    """Return whether a sheet has these columns.

    A name may be a list of names, as that of the demands is.
    """
    rows = ({fold(str(cell)) for cell in row} for row in cells[:TOP_ROWS])
    return any(
        all(fold(name) in row or row.issuperset(map(fold, split_names(name))) for name in named)
        for row in rows
    )


def _drop_footnotes(cells: Cells, label: str) -> Cells:
    """Drop the lines of one text each that stand below a table of several columns and an empty
    row.
    """
    filled, end = [_list_filled(row) for row in cells], len(cells)
    while end and len(filled[end - 1]) <= 1 and all(type(one) is str for one in filled[end - 1]):
        end -= 1
    gap = next((at for at in range(end, len(cells)) if not filled[at]), len(cells))
    if not end or len(filled[end - 1]) < 2 or not (notes := [one for one in filled[gap:] if one]):
        return cells
    log.warning("%s: leaving out the notes below the table, such as %r.", label, notes[0][0][:60])
    return cells[:gap]


def _detect_decimal_mark(cells: Cells) -> str:
    """Return the mark of the numbers that were typed as text. True numbers are written to match."""
    typed = [cell for row in cells for cell in row if type(cell) is str and looks_numeric(cell)]
    comma, point = (
        sum(bool(only.search(cell)) for cell in typed) for only in (_ONLY_COMMA, _ONLY_POINT)
    )
    return "," if comma > point else "."


def _format_cell(cell: Any, mark: str) -> str:
    if isinstance(cell, bool):
        return str(cell).upper()
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e15:
        return str(int(cell))
    if isinstance(cell, float):
        # A fourth decimal tells that 1.234 is no thousand.
        return re.sub(r"^(-?[1-9]\d{0,2}\.\d{3})$", r"\g<1>0", repr(cell)).replace(".", mark)
    return cell.isoformat(" ") if isinstance(cell, datetime.datetime) else str(cell)
