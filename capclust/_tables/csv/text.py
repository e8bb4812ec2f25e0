"""This module opens a CSV file as text: its compression and its encoding."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, cast

from capclust._support.errors import InputError
from capclust._support.progress import log

SAMPLE_LINES = 200
# UTF-32 comes first because its mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_NOT_TEXT = {
    b"PK\x03\x04": "an Excel workbook or a ZIP archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"PAR1\x15": "a Parquet file",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard",
    b"\xfd7zXZ": "compressed with xz",
    b"BZh91AY": "compressed with bzip2",
}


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
def open_text(path: Path, encoding: str, errors: str = "strict") -> Iterator[IO[str]]:
    try:
        with _open_bytes(path) as file, io.TextIOWrapper(file, encoding, errors, "") as text:
            yield text
    except UnicodeError as error:
        raise InputError(
            f"{path} is not valid {encoding} ({error}). Name its encoding with --encoding."
        ) from None


def detect_encoding(path: Path, given: str | None) -> str:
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
    return _guess_code_page(path)


def _guess_code_page(path: Path) -> str:
    """Return a guess at the encoding of a file that is not UTF-8."""
    from capclust._tables.csv.code_pages import find_likely_pages  # slow to import

    sample: list[str] = []
    first_bad = 0
    with open_text(path, "utf-8", "surrogateescape") as text:
        for number, line in enumerate(text, 1):
            if line.isascii():
                continue
            if not first_bad and re.search("[\udc80-\udcff]", line):
                first_bad = number
            if len(sample) < SAMPLE_LINES:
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
    content = words.encode(errors="surrogateescape")
    readings = {page: content.decode(page, "replace")[:40] for page in find_likely_pages(content)}
    if len(readings) != 1:
        choices = ", or ".join(f"--encoding {page} for {text!r}" for page, text in readings.items())
        raise InputError(
            f"Line {first_bad} of {path} is not UTF-8, and the encoding is unclear. "
            f"Name it, as in {choices or '--encoding cp1252'}."
        )
    [(guess, reading)] = readings.items()
    log.warning(
        "%s is not UTF-8. Guessed %s, which gives %r. If that is wrong, pass --encoding.",
        path,
        guess,
        reading,
    )
    return guess
