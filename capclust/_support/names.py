"""This module matches the names a user typed against the names that exist."""

import csv
import difflib
import io
import re
from collections.abc import Iterable, Sequence

from capclust._support.errors import InputError, MissingColumnError


def suggest(name: str, known: Sequence[str]) -> str:
    """Return a sentence that offers the closest known name, or else lists some."""
    by_fold = {fold(other): other for other in known}
    if close := difflib.get_close_matches(fold(name), by_fold, n=1):
        return f"Did you mean {by_fold[close[0]]!r}?"
    more = ", ..." if len(known) > 20 else ""
    return f"Choose from: {', '.join(known[:20])}{more}."


def find_matches(name: str, known: Iterable[str]) -> list[str]:
    """Return those that `name` may mean. Letter case and spaces count only to settle a tie."""
    alike = [other for other in known if fold(other) == fold(name)]
    return [other for other in alike if other == name] or alike


def find_column(name: str, columns: Sequence[str]) -> str:
    found = find_matches(name, columns)
    if not found:
        raise MissingColumnError(
            f"The input has no column {name!r}. {suggest(name, columns)}", name
        )
    if len(found) > 1:
        raise InputError(
            f"{name!r} matches several columns: {found}. Rename one, or spell it exactly."
        )
    return found[0]


def split_names(text: str) -> list[str]:
    """Split names at commas. A name that has a comma goes in double quotes."""
    return next(csv.reader([text], skipinitialspace=True), [])


def join_names(names: Iterable[str]) -> str:
    """Return the text that `split_names` splits into these names."""
    text = io.StringIO()
    csv.writer(text, lineterminator="").writerow(names)
    return text.getvalue()


def split_words(name: str) -> set[str]:
    """Return a name's words in lower case.

    `pickupLat` and `store_lat2` have the word `lat`; `flat` does not.
    """
    return {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)}


def fold(name: str) -> str:
    """Return a name without its letter case and spaces."""
    return "".join(name.split()).casefold()
