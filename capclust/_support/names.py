"""Matching the names a user typed against the names that exist."""

import difflib
from collections.abc import Sequence

from capclust._support.errors import InputError, MissingColumnError


def suggestion(name: str, known: Sequence[str]) -> str:
    """A sentence that offers the closest known name, or else lists some."""
    by_fold = {fold(other): other for other in known}
    if close := difflib.get_close_matches(fold(name), by_fold, n=1):
        return f"Did you mean {by_fold[close[0]]!r}?"
    more = ", ..." if len(known) > 20 else ""
    return f"Choose from: {', '.join(known[:20])}{more}."


def find_column(name: str, columns: Sequence[str]) -> str:
    """The column meant by `name`. Letter case and spaces count only to settle a tie."""
    found = [column for column in columns if column == name]
    found = found or [column for column in columns if fold(column) == fold(name)]
    if not found:
        raise MissingColumnError(
            f"The input has no column {name!r}. {suggestion(name, columns)}", name
        )
    if len(found) > 1:
        raise InputError(
            f"{name!r} matches several columns: {found}. Rename one, or spell it exactly."
        )
    return found[0]


def fold(name: str) -> str:
    """A name without its letter case and spaces."""
    return "".join(name.split()).casefold()
