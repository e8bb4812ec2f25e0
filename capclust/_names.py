"""Matching the names a user typed against the names that exist."""

import difflib
from collections.abc import Sequence

from capclust._errors import InputError


def suggestion(name: str, known: Sequence[str]) -> str:
    """A sentence that offers the closest known name, or else lists some."""
    by_fold = {_fold(other): other for other in known}
    if close := difflib.get_close_matches(_fold(name), by_fold, n=1):
        return f"Did you mean {by_fold[close[0]]!r}?"
    more = ", ..." if len(known) > 20 else ""
    return f"Choose from: {', '.join(known[:20])}{more}."


def find_column(name: str, columns: Sequence[str]) -> str:
    """The column meant by `name`. Letter case and spaces count only to settle a tie."""
    found = [column for column in columns if column == name]
    found = found or [column for column in columns if _fold(column) == _fold(name)]
    if not found:
        raise InputError(f"The input has no column {name!r}. {suggestion(name, columns)}")
    if len(found) > 1:
        raise InputError(
            f"{name!r} matches several columns: {found}. Rename one, or spell it exactly."
        )
    return found[0]


def _fold(name: str) -> str:
    return "".join(name.split()).casefold()
