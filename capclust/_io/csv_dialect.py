"""Finding out how a CSV file is written: its encoding, its delimiter and its header."""

import codecs
import csv
import gzip
import io
import logging
import re
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import IO, NamedTuple, cast

from capclust._errors import InputError
from capclust._io.csv_numbers import is_missing, looks_numeric

log = logging.getLogger("capclust")

_SAMPLE_LINES = 200
_LONGEST_CELL = 1 << 26
# The comma comes last and so loses ties: it is the one that also occurs inside numbers.
_DELIMITERS = "\t;|,"
# UTF-32 comes first because its mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = [f"cp{page}" for page in (*range(1250, 1259), 874, 932, 949, 950)] + ["gb18030"]
_NOT_TEXT = {
    b"PK\x03\x04": "an Excel workbook or a ZIP archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"PAR1\x15": "a Parquet file",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard",
    b"\xfd7zXZ": "compressed with xz",
    b"BZh91AY": "compressed with bzip2",
}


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
        padded: Spaces after a delimiter belong to the delimiter.
        offset: Where the data begin, in bytes, if the encoding is UTF-8.
    """

    path: Path
    encoding: str
    delimiter: str
    padded: bool
    header: Row
    offset: int

    def rows(self) -> Iterator[Row]:
        """The rows below the header that are not blank."""
        with _open_text(self.path, self.encoding) as text:
            body = islice(text, self.header.end, None)
            yield from _parse(body, self.delimiter, self.padded, self.header.end, self.path)


def detect(path: Path, options: CsvOptions) -> Dialect | None:
    """The dialect of a file, or None if the file is blank."""
    encoding = _encoding(path, options.encoding)
    skip = (options.header_row or 1) - 1
    with _open_text(path, encoding) as text:
        raw = list(islice(text, skip))
        while (line := text.readline()) and not line.strip(f"\ufeff\r\n {_DELIMITERS}"):
            raw.append(line)
        raw += [line, *islice(text, _SAMPLE_LINES)]
    lines = [raw[0].lstrip("\ufeff"), *raw[1:]]
    if not any(line.strip() for line in lines):
        return None

    delimiter = options.delimiter
    if declared := re.fullmatch(r'"?sep=([\t -~])"?[,;\t]*\s*', lines[0], re.IGNORECASE):
        delimiter, skip = delimiter or declared[1], max(skip, 1)
    sample = lines[skip:]
    delimiter = delimiter or _delimiter(path, sample)
    rows = list(_parse(sample, delimiter, True, skip))
    if options.header_row and (not rows or rows[0].line != options.header_row):
        raise InputError(f"{path} has no column names on line {skip + 1}. Check --header-row.")
    if not rows:
        return None
    header = rows[0] if options.header_row else _header(path, rows)
    if header is not rows[0]:
        log.info("%s: the header is on line %d; skipped what is above it.", path, header.line)

    plain = [row.cells for row in _parse(lines[header.line - 1 :], delimiter, False)]
    padded = (
        delimiter == " "
        or (len(plain[0]) > 1 and all(name.startswith(" ") for name in plain[0][1:]))
        or any(re.match(' +"', cell) for cells in plain for cell in cells)
    )
    offset = len("".join(raw[: header.end]).encode())
    return Dialect(path, encoding, delimiter, padded, header, offset)


def is_gzip(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == b"\x1f\x8b"


@contextmanager
def _open_bytes(path: Path) -> Iterator[IO[bytes]]:
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not a regular file. Save the CSV to a file first.")
        with gzip.open(path) if is_gzip(path) else path.open("rb") as file:
            yield cast(IO[bytes], file)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path} is a damaged gzip file ({error}). Copy it again.") from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None


@contextmanager
def _open_text(path: Path, encoding: str, errors: str = "strict") -> Iterator[IO[str]]:
    try:
        with _open_bytes(path) as file, io.TextIOWrapper(file, encoding, errors, "") as text:
            yield text
    except UnicodeError as error:
        raise InputError(
            f"{path} is not valid {encoding} ({error}). Name its encoding with --encoding."
        ) from None


def _encoding(path: Path, given: str | None) -> str:
    with _open_bytes(path) as file:
        head = file.read(4096)
    for magic, kind in _NOT_TEXT.items():
        if head.startswith(magic):
            raise InputError(f"{path} is {kind}, not CSV. Save it as plain or gzipped CSV.")
    # A mark outranks the flag, so that one --encoding serves a mix of files.
    marked = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
    if known := marked or given:
        return codecs.lookup(known).name
    # Digits and delimiters are ASCII, so in UTF-16 every other byte of them is zero.
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 and max(even, odd) > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    decoder = codecs.getincrementaldecoder("utf-8")()
    with _open_bytes(path) as file:
        try:
            while block := file.read(1 << 20):
                decoder.decode(block)
            decoder.decode(b"", final=True)
            return "utf-8"
        except UnicodeDecodeError:
            pass
    return _code_page(path)


def _code_page(path: Path) -> str:
    """A guess at the encoding of a file that is not UTF-8."""
    from charset_normalizer import from_bytes

    sample: list[str] = []
    first_bad = 0
    with _open_text(path, "utf-8", "surrogateescape") as text:
        for number, line in enumerate(text, 1):
            if line.isascii():
                continue
            if not first_bad and re.search("[\udc80-\udcff]", line):
                first_bad = number
            if len(sample) < _SAMPLE_LINES:
                sample.append(line)
            elif first_bad:
                break
    # Numbers say nothing about a code page, and they drown out the words that do.
    cells = re.split(r'[,;\t\r\n"]', "".join(sample))
    words = " ".join(cell for cell in cells if not cell.isascii())
    if len(re.findall("[^\0-\x7f\udc80-\udcff]", words)) > len(
        re.findall("[\udc80-\udcff]", words)
    ):
        raise InputError(
            f"{path} mixes encodings: it is mostly UTF-8, but line {first_bad} is not. "
            "Retype that line, or force one encoding with --encoding."
        )
    matches = from_bytes(words.encode(errors="surrogateescape"), cp_isolation=_CODE_PAGES)
    if (best := matches.best()) is None:
        raise InputError(
            f"Line {first_bad} of {path} is not UTF-8, and the encoding is unclear. "
            "Name it with --encoding, such as --encoding cp1252."
        )
    # A few accents fit many pages about equally well, and cp1252 is the commonest by far.
    western = any(
        "cp1252" in match.could_be_from_charset
        and match.chaos <= best.chaos
        and match.coherence >= best.coherence - 0.15
        for match in matches
    )
    guess = "cp1252" if western else best.encoding
    log.warning(
        "%s is not UTF-8. Guessed %s, which gives %r. If that is wrong, pass --encoding.",
        path,
        guess,
        words.encode(errors="surrogateescape").decode(guess, "replace")[:40],
    )
    return guess


def _parse(
    lines: Iterable[str], delimiter: str, padded: bool, skipped: int = 0, path: Path | None = None
) -> Iterator[Row]:
    """Rows that are not blank. Given `path`, an open quote is an error in that file."""
    # The default limit is below the size of a polygon stored as text.
    csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_CELL))
    taken: list[str] = []

    def recorded() -> Iterator[str]:
        for line in lines:
            taken.append(line)
            yield line

    try:
        for cells in csv.reader(recorded(), delimiter=delimiter, skipinitialspace=padded):
            if path and cells and (len(taken) > 1 or cells[-1].endswith(("\n", "\r"))):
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
            f"Cannot read line {skipped + 1} of {path or 'the CSV file'} ({error}). "
            'Look for a quote that is not closed; inside a quoted cell, write " as "".'
        ) from None


def _usual_width(rows: list[Row]) -> tuple[int, int]:
    """The commonest number of cells in a row, and how many rows have it."""
    widths = Counter(len(row.cells) for row in rows)
    return max(widths.items(), key=lambda item: item[::-1], default=(1, 0))


def _delimiter(path: Path, lines: list[str]) -> str:
    """The delimiter that splits the most rows into equally many cells."""
    filled = [line.strip() for line in lines if line.strip()]
    text = "".join(filled)
    if filled and "," in text and "," not in filled[0] and all(map(looks_numeric, filled[1:])):
        log.warning(
            "%s has one name above values with commas, so it is read as one column. "
            "If the commas separate columns, name each of them in the header.",
            path,
        )
        return ";"

    def agreement(delimiter: str) -> tuple[float, bool]:
        rows = list(_parse(lines, delimiter, True))
        _, count = _usual_width([row for row in rows if len(row.cells) > 1])
        # Text split at the wrong character leaves no cell that is a number.
        numeric = any(looks_numeric(cell) for row in rows for cell in row.cells)
        return count / max(len(rows), 1), numeric

    return max((d for d in _DELIMITERS if d in text), key=agreement, default=",")


def _header(path: Path, rows: list[Row]) -> Row:
    """The row that best names the columns of numbers, among those above the data."""
    width, _ = _usual_width(rows)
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
    for row in rows:
        cells = [row.cells[index].strip() for index in numeric if index < len(row.cells)]
        numbers = [cell for cell in cells if looks_numeric(cell)]
        words = {cell for cell in cells if not looks_numeric(cell) and not is_missing(cell)}
        years = all(re.fullmatch(r"(19|20)\d\d", cell) for cell in numbers)
        if words and (len(words) > len(numbers) or years):
            after_gap = row.line > previous_end + 1
            rank = len(words) + len(numbers), is_full(row), len(row.cells) == width, after_gap
            candidates.append((rank, row))
        elif numbers and len(row.cells) >= width and (is_full(row) or len(numbers) == len(cells)):
            break
        previous_end = row.end
    if not candidates:
        raise InputError(
            f"{path} seems to have no header: line {row.line} holds numbers "
            f"({', '.join(row.cells)[:60]}) and no names precede it. Add a line of column names, "
            f"or pass --header-row {row.line} if these are the names."
        )
    return max(candidates, key=lambda candidate: candidate[0])[1]
