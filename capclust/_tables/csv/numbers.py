"""This module recognises and parses numbers as people write them.

Nothing here hands a Python value to Arrow as data, because that makes Arrow import pandas.
"""

import re
from dataclasses import dataclass
from decimal import Decimal

import pyarrow as pa
import pyarrow.compute as pc

from capclust._tables.csv import display

_GAPS = " '\u00a0\u2009\u202f\u2019"
_MINUS = "-\u2212\u2013"


def _make_number_pattern(decimal: str, grouped: str) -> str:
    whole = rf"(?:\d+|{grouped}|[1-9]\d{{0,2}}(?:[{_GAPS}]\d{{3}})+)"
    size = rf"(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?"
    return rf"[{_MINUS}+]?(?:{size}|(?i:inf|infinity))|\({size}\)|{size}-"


# By decimal mark. Groups of two digits are the Indian style, as in 12,34,567.
_NUMBER = {
    ".": _make_number_pattern(".", r"[1-9]\d{0,2}(?:,\d{3})+|[1-9]\d?(?:,\d\d)+,\d{3}"),
    ",": _make_number_pattern(",", r"[1-9]\d{0,2}(?:\.\d{3})+"),
}
_ANY_NUMBER = "|".join(_NUMBER.values())
_MISSING = r"(?i:|na|n/a|n\.a\.|#n/a|#na|<na>|[-+]?nan|null|none|nil|\\n|--?|\.|\?|" + "\u2014)"


def looks_numeric(cell: str) -> bool:
    return re.fullmatch(_ANY_NUMBER, display.strip_unit(cell).strip()) is not None


def is_missing(cell: str) -> bool:
    return re.fullmatch(_MISSING, cell.strip()) is not None


def are_int64(cells: pa.Array) -> bool:
    """Return whether every cell is an integer that would be written back as the same text."""
    return _all_match(cells, r"0|-?[1-9]\d{0,18}") and _cast(cells, pa.int64()) is not None


@dataclass
class Sightings:
    """How many cells of one kind there are, and the first of them."""

    count: int = 0
    example: str = ""

    def add(self, cells: pa.Array) -> None:
        if len(cells) and not self.count:
            self.example = cells[0].as_py()
        self.count += len(cells)


class ColumnProfile:
    """What one column of one file holds.

    Attributes:
        numbers: How many cells are numbers with one decimal mark or the other.
        only: By decimal mark, the cells that are numbers with that mark alone.
        ambiguous: By the mark in them, cells such as 1,234 that can be read both ways.
        strays: Cells that are neither numbers nor missing.
        integers: Every number is a plain integer that fits int64.
        codes: Some integer has leading zeros, or too many digits for a quantity.
        bare: Arrow can cast every cell as it is.
        named: The user said that it holds numbers, so `$5`, `5%` and `TRUE` count as such.
        units: The currencies and percent signs in it.
    """

    def __init__(self, named: bool) -> None:
        self.named = named
        self.units: set[str] = set()
        self.numbers = 0
        self.only = {".": Sightings(), ",": Sightings()}
        self.ambiguous = {".": Sightings(), ",": Sightings()}
        self.strays = Sightings()
        self.integers = True
        self.codes = False
        self.bare = True

    def add(self, cells: pa.Array) -> None:
        # The early returns spare a clean file the slower patterns.
        if are_int64(cells):
            self.numbers += len(cells)
            return
        if self.only["."].count and self.bare and not self.only[","].count:
            values = _cast(cells, pa.float64())
            if values is not None and not pc.is_nan(values).true_count:
                self.numbers += len(cells)
                self.only["."].add(cells)
                return
        self.bare = self.bare and _all_match(cells, r"-?\d+(?:\.\d+)?(?:[eE][-+]?\d+)?")
        cells = display.to_ascii_digits(cells)
        if self.named and not self.bare:
            self.units |= display.list_units(cells)
            self.integers = self.integers and "%" not in self.units
            cells = display.strip_units(cells)
        cells = pc.utf8_trim_whitespace(cells)
        cells = cells.filter(pc.invert(_match(cells, _MISSING)))
        if not self.numbers and not _match(cells, _ANY_NUMBER).true_count:
            self.strays.add(cells)
            return
        point, comma = _match(cells, _NUMBER["."]), _match(cells, _NUMBER[","])
        either, both = pc.or_(point, comma), cells.filter(pc.and_(point, comma))
        self.numbers += either.true_count
        self.only["."].add(cells.filter(pc.and_not(point, comma)))
        self.only[","].add(cells.filter(pc.and_not(comma, point)))
        for mark, sightings in self.ambiguous.items():
            sightings.add(both.filter(pc.match_substring(both, mark)))
        self.strays.add(cells.filter(pc.invert(either)))
        self.integers = self.integers and _all_match(cells.filter(either), r"[-+]?\d{1,18}")
        self.codes = self.codes or _match(both, r"0\d+|\d{19,}").true_count > 0

    @property
    def decimal(self) -> str | None:
        """The decimal mark that most of the telling cells use, if there are any."""
        point, comma = self.only["."].count, self.only[","].count
        return None if not point and not comma else "." if point >= comma else ","


def parse(cells: pa.Array, contents: ColumnProfile, decimal: str, dtype: pa.DataType) -> pa.Array:
    """Return correctly rounded numbers, with null for each cell that is not one."""
    if contents.bare and (decimal == "." or contents.integers):
        values = _cast(cells, dtype)
        if values is not None:
            return values
    shown = display.to_ascii_digits(cells)
    cells = pc.utf8_trim_whitespace(display.strip_units(shown) if contents.named else shown)
    cells = pc.if_else(_match(cells, _NUMBER[decimal]), cells, pa.nulls(len(cells), pa.string()))
    grouping = "," if decimal == "." else "."
    cells = pc.replace_substring_regex(cells, rf"^\+|[{grouping}{_GAPS})]", "")
    cells = pc.replace_substring_regex(cells, rf"^[{_MINUS}(](.*)$|^(.*)-$", r"-\1\2")
    cells = pc.replace_substring(cells, ",", ".")
    if "%" in contents.units:
        return pc.if_else(
            display.are_percentages(shown), _divide_by_hundred(cells), cells.cast(dtype)
        )
    return cells.cast(dtype)


def _divide_by_hundred(cells: pa.Array) -> pa.Array:
    """Divide as decimals, so that 7.1% is the same number as 0.071."""
    values = [cell and float(Decimal(cell).scaleb(-2)) for cell in cells.to_pylist()]
    return pa.array(values, pa.float64())


def _match(cells: pa.Array, pattern: str) -> pa.BooleanArray:
    return pc.match_substring_regex(cells, f"^(?:{pattern})$")


def _all_match(cells: pa.Array, pattern: str) -> bool:
    # The first cell usually settles it.
    return all(not _match(part, pattern).false_count for part in (cells[:1], cells))


def _cast(cells: pa.Array, dtype: pa.DataType) -> pa.Array | None:
    try:
        return cells.cast(dtype)
    except pa.ArrowInvalid:
        return None
