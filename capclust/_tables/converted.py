"""This module finds a row again in the CSV files, workbooks or GIS files that were converted to
Parquet.
"""

from collections.abc import Sequence
from itertools import islice
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from capclust._tables.csv.dialect import Dialect

# Finding a row's line means parsing the file up to it, which is done for so many rows.
MOST_PARSED_ROWS = 500_000


class ConvertedFile(NamedTuple):
    """One of the user's files, and the rows that it gave. Only CSV and sheets have a dialect."""

    name: str
    rows: int
    dialect: "Dialect | None" = None


def locate_row(files: Sequence[ConvertedFile], position: int) -> tuple[str, str | None]:
    """Return the row's number within its file, and its line if that is known, both as words."""
    for file in files:
        if position < file.rows:
            break
        position -= file.rows
    row = f"row {position + 1}"
    if file.dialect is None or position >= MOST_PARSED_ROWS:
        return (f"{row} of {file.name}" if len(files) > 1 else row), None
    line = next(islice(file.dialect.iterate_rows(), position, None)).line
    return row, f"line {line} of {file.name}"
