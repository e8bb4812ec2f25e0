"""This module defines a table that has versions, whoever reads it."""

import math
import re
from dataclasses import dataclass
from typing import Any, Protocol

from capclust._storage.publish import Staging
from capclust._support.errors import InputError
from capclust._tables.sources import Source

# What marks an input as the name of a table in Spark's catalog.
CATALOG = "table:"
# The column in which a Delta table's change feed tells inserts from deletes.
CHANGE_TYPE = "_change_type"
FEED_SETTING = "delta.enableChangeDataFeed"
# The type of a binary partition column, whose values a log does not always spell alike.
BYTES_IN_PATH = "binary partition"
# A run looks for its own commit among so many of the last.
SEARCHED_COMMITS = 100
_DECIMAL = re.compile(r"decimal\((\d+), ?(\d+)\)")
# The most digits of each type of integer.
_DIGITS = {"byte": 3, "short": 5, "integer": 10, "long": 19}


@dataclass(frozen=True)
class Version:
    """One version of one table.

    Attributes:
        table: the id that the table got when it was made, which it keeps when it is moved.
        types: of its columns and of the fields of its structs, as Spark names them.
        rows: how many it has, if its log says.
        digest: of its commit, if we read that. A table restored from a backup reuses numbers.
    """

    table: str
    number: int
    types: dict[str, Any]
    rows: int | None = None
    digest: str | None = None


class Table(Protocol):
    """A table, held at the version that it had when it was opened. A view or the like has none."""

    name: str
    version: Version | None
    has_feed: bool

    @property
    def places(self) -> list[str]:
        """What an output must keep clear of."""

    def open_source(self, stage: Staging) -> Source:
        """Return its rows. They may be a copy in the run's work folder."""

    def descends_from(self, earlier: Version) -> bool:
        """Return whether that was a version of this very table, as far as can be told."""

    def find_replaced_columns(self, since: Version) -> set[str]:
        """Return the names that stand for other stored data than they did in an earlier version."""

    def read_changes(self, since: Version, stage: Staging) -> Source:
        """Return what has changed after an earlier version, with the column CHANGE_TYPE."""


def flatten_types(struct: dict[str, Any], above: str = "") -> dict[str, Any]:
    """Return `Version.types`, from a schema in Spark's JSON form."""
    types = {}
    for field in struct["fields"]:
        name, kind = above + field["name"], field["type"]
        types[name] = kind
        if isinstance(kind, dict) and kind["type"] == "struct":
            types |= flatten_types(kind, f"{name}.")
            types[name] = [inner["name"] for inner in kind["fields"]]
        elif isinstance(kind, dict) and kind["type"] == "array":
            types[name] = ["array", kind["elementType"]]
    return types


def keeps_values(before: Any, now: Any) -> bool:
    """Return whether values of one type, read as another, are the numbers that they were."""
    if isinstance(before, list) and isinstance(now, list) and before[:1] == now[:1] == ["array"]:
        return keeps_values(before[1], now[1])
    if isinstance(before, str) and isinstance(now, str) and (wide := _DECIMAL.fullmatch(now)):
        narrow = _DECIMAL.fullmatch(before)
        digits, scale = map(int, narrow.groups()) if narrow else (_DIGITS.get(before, math.inf), 0)
        return int(wide[2]) >= scale and int(wide[1]) - int(wide[2]) >= digits - scale
    ladders = ["byte", "short", "integer", "long"], ["byte", "short", "integer", "float", "double"]
    rises = any(before in ladder and now in ladder[ladder.index(before) :] for ladder in ladders)
    return before == now or (rises and now != "float")


def make_follow_error(table: str, cause: str) -> InputError:
    return InputError(
        f"Cannot follow {table}: {cause}. The state is unchanged. To rebuild it, run `capclust "
        "update` on a new STATE folder, which takes all rows of the table."
    )


def make_feed_error(table: str) -> InputError:
    return make_follow_error(table, f"its change data feed is off. Set {FEED_SETTING} to true")
