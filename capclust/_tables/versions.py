"""A table that has versions, whoever reads it."""

from dataclasses import dataclass
from typing import Protocol

from capclust._storage.publish import Staging
from capclust._support.errors import InputError
from capclust._tables.sources import Source

# The column in which a Delta table's change feed tells inserts from deletes.
CHANGE_TYPE = "_change_type"
FEED_SETTING = "delta.enableChangeDataFeed"
# A run looks for its own commit among so many of the last.
SEARCHED_COMMITS = 100


@dataclass(frozen=True)
class Version:
    """One version of one table.

    Attributes:
        table: the id that the table got when it was made, which it keeps when it is moved.
        rows: how many it has, if its log says.
        digest: of its commit, if we read that. A table restored from a backup reuses numbers.
    """

    table: str
    number: int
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

    def source(self, stage: Staging) -> Source:
        """Its rows. They may be a copy in the run's work folder."""

    def changes(self, since: Version, stage: Staging) -> Source:
        """What has changed after an earlier version, with the column CHANGE_TYPE."""


def cannot_follow(table: str, cause: str) -> InputError:
    return InputError(
        f"Cannot follow {table}: {cause}. The state is unchanged. To rebuild it, run `capclust "
        "update` on a new STATE folder, which takes all rows of the table."
    )


def feed_is_off(table: str) -> InputError:
    return cannot_follow(table, f"its change data feed is off. Set {FEED_SETTING} to true")
