"""This module finds out how a CSV file is laid out: its delimiter and its header."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import islice, pairwise
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa

from capclust._support.errors import InputError
from capclust._support.progress import log
from capclust._tables.csv.numbers import is_missing, looks_numeric
from capclust._tables.csv.text import SAMPLE_LINES, detect_encoding, open_text

_LONGEST_CELL = 1 << 26
# The comma comes last and so loses ties: it is the one that also occurs inside numbers.
_DELIMITERS = "\t;|,"


@dataclass(frozen=True)
class CsvOptions:
    """What the user says about the files. None means: detect it."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header_row: int | None = None

    def __post_init__(self) -> None:
        if self.delimiter and self.delimiter.lower() in ("tab", "\\t"):
            object.__setattr__(self, "delimiter", "\t")
        if self.delimiter is not None and not re.fullmatch(r"[\x01-\t -!#-~]", self.delimiter):
            raise InputError(
                f"--delimiter takes 'tab' or one ASCII character such as ';', "
                f"not {self.delimiter!r}."
            )
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal takes '.' or ',', not {self.decimal!r}.")
        if self.header_row is not None and self.header_row < 1:
            raise InputError(f"--header-row counts lines from 1, so {self.header_row} is none.")
        try:
            io.TextIOWrapper(io.BytesIO(), "utf-8" if self.encoding is None else self.encoding)
        except LookupError:
            raise InputError(
                f"--encoding {self.encoding!r} is unknown. Use a name such as utf-8 or cp1252."
            ) from None


class Row(NamedTuple):
    """A record, with the first and the last line that it occupies (1-based)."""

    line: int
    end: int
    cells: list[str]


@dataclass(frozen=True)
class Dialect:
    """How one file is written.

    Attributes:
        label: What a message calls it.
        padded: Spaces after a delimiter belong to the delimiter.
        offset: Where the data begin, in bytes, if the encoding is UTF-8.
        shown: By index, a workbook's columns as they are to read if they stay text. In the file,
            their numbers are spelled for the parser.
    """

    path: Path
    label: str
    encoding: str
    delimiter: str
    padded: bool
    header: Row
    offset: int
    shown: Mapping[int, pa.Array] = field(default_factory=dict)

    def iterate_rows(self) -> Iterator[Row]:
        """Yield the rows below the header that are not blank."""
        with open_text(self.path, self.encoding) as text:
            body = islice(text, self.header.end, None)
            yield from _parse(body, self.delimiter, self.padded, self.header.end, self.label)


def detect(path: Path, options: CsvOptions, label: str | None = None) -> Dialect | None:
    """Return the dialect of a file, or None if the file is blank."""
    encoding, label = detect_encoding(path, options.encoding), label or str(path)
    skip = (options.header_row or 1) - 1
    with open_text(path, encoding) as text:
        raw = list(islice(text, skip))
        while (line := text.readline()) and not line.strip(f"\ufeff\r\n {_DELIMITERS}"):
            raw.append(line)
        raw += [line, *islice(text, SAMPLE_LINES)]
    lines = [raw[0].lstrip("\ufeff"), *raw[1:]]
    if not any(line.strip() for line in lines):
        return None

    delimiter = options.delimiter
    if declared := re.fullmatch(r'"?sep=([\t -~])"?[,;\t]*\s*', lines[0], re.IGNORECASE):
        delimiter, skip = delimiter or declared[1], max(skip, 1)
    sample = lines[skip:]
    delimiter = delimiter or _detect_delimiter(label, sample)
    rows = list(_parse(sample, delimiter, True, skip))
    if options.header_row and (not rows or rows[0].line != options.header_row):
        raise InputError(f"{label} has no column names on line {skip + 1}. Check --header-row.")
    if not rows:
        return None
    header = rows[0] if options.header_row else _detect_header(label, rows)
    if header is not rows[0]:
        log.info("%s: the header is on line %d; skipped what is above it.", label, header.line)

    plain = [row.cells for row in _parse(lines[header.line - 1 :], delimiter, False)]
    padded = (
        delimiter == " "
        or (len(plain[0]) > 1 and all(name.startswith(" ") for name in plain[0][1:]))
        or any(re.match(' +"', cell) for cells in plain for cell in cells)
    )
    offset = len("".join(raw[: header.end]).encode())
    return Dialect(path, label, encoding, delimiter, padded, header, offset)


def _parse(
    lines: Iterable[str], delimiter: str, padded: bool, skipped: int = 0, label: str | None = None
) -> Iterator[Row]:
    """Yield the rows that are not blank. Given `label`, an open quote is an error in that file."""
    # The default limit is below the size of a polygon stored as text.
    csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_CELL))
    taken: list[str] = []

    def record_lines() -> Iterator[str]:
        for line in lines:
            taken.append(line)
            yield line

    try:
        for cells in csv.reader(record_lines(), delimiter=delimiter, skipinitialspace=padded):
            if label and cells and (len(taken) > 1 or cells[-1].endswith(("\n", "\r"))):
                # A stray quote swallows the rows after it. Only a strict reader notices,
                # but that also objects to harmless spaces after a closing quote.
                tight = (re.sub('" +', '"', line) for line in taken)
                next(csv.reader(tight, delimiter=delimiter, skipinitialspace=padded, strict=True))
            if any(map(str.strip, cells)):
                yield Row(skipped + 1, skipped + len(taken), cells)
            skipped += len(taken)
            taken.clear()
    except csv.Error as error:
        raise InputError(
            f"Cannot read line {skipped + 1} of {label or 'the CSV file'} ({error}). "
            'Look for a quote that is not closed; inside a quoted cell, write " as "".'
        ) from None


def _find_usual_width(rows: list[Row]) -> tuple[int, int]:
    """Return the commonest number of cells in a row, and how many rows have it."""
    widths = Counter(len(row.cells) for row in rows)
    return max(widths.items(), key=lambda item: item[::-1], default=(1, 0))


def _detect_delimiter(label: str, lines: list[str]) -> str:
    """Return the delimiter that splits the most rows into equally many cells."""
    filled = [line.strip() for line in lines if line.strip()]
    text = "".join(filled)
    if filled and "," in text and "," not in filled[0] and all(map(looks_numeric, filled[1:])):
        log.warning(
            "%s has one name above values with commas, so it is read as one column. "
            "If the commas separate columns, name each of them in the header.",
            label,
        )
        return ";"

    def measure_agreement(delimiter: str) -> tuple[float, bool]:
        rows = list(_parse(lines, delimiter, True))
        _, count = _find_usual_width([row for row in rows if len(row.cells) > 1])
        # Text split at the wrong character leaves no cell that is a number.
        numeric = any(looks_numeric(cell) for row in rows for cell in row.cells)
        return count / max(len(rows), 1), numeric

    return max((d for d in _DELIMITERS if d in text), key=measure_agreement, default=",")


def _detect_header(label: str, rows: list[Row]) -> Row:
    """Return the row that best names the columns of numbers, among those above the data."""
    width, _ = _find_usual_width(rows)
    body = [row.cells for row in rows[len(rows) // 2 :][:20] if len(row.cells) == width]
    numeric = [
        index
        for index, column in enumerate(zip(*body, strict=True))
        if (count := sum(map(looks_numeric, column)))
        and 2 * count >= sum(not is_missing(cell) for cell in column)
    ]

    def is_full(row: Row) -> bool:
        return 2 * sum(bool(cell.strip()) for cell in row.cells) > width

    if not numeric:
        return next(filter(is_full, rows), rows[0])
    candidates = []
    previous_end = 0
    is_double_spaced = all(below.line > above.end + 1 for above, below in pairwise(rows))
    for row in rows:
        cells = [row.cells[index].strip() for index in numeric if index < len(row.cells)]
        numbers = [cell for cell in cells if looks_numeric(cell)]
        words = {cell for cell in cells if not looks_numeric(cell) and not is_missing(cell)}
        years = all(re.fullmatch(r"(19|20)\d\d", cell) for cell in numbers)
        if words and (len(words) > len(numbers) or years):
            after_gap = row.line > previous_end + 1 and not is_double_spaced
            rank = len(words) + len(numbers), is_full(row), len(row.cells) == width, after_gap
            candidates.append((rank, row))
        elif numbers and len(row.cells) >= width and (is_full(row) or len(numbers) == len(cells)):
            break
        previous_end = row.end
    if not candidates:
        raise InputError(
            f"{label} seems to have no header: line {row.line} holds numbers "
            f"({', '.join(row.cells)[:60]}) and no names precede it. Add a line of column names, "
            f"or pass --header-row {row.line} if these are the names."
        )
    best, header = max(candidates, key=lambda candidate: candidate[0])
    rival = next(row for rank, row in candidates if rank[:-1] == best[:-1])
    if rival is not header:
        log.warning(
            "%s: taking line %d for the header, and line %d for a title. If that is the header, "
            "pass --header-row %d.",
            *(label, header.line, rival.line, rival.line),
        )
    return header
