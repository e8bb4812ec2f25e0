"""This module defines a state's record of the files that it has taken in."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple


class Contents(NamedTuple):
    """`mark` adds up a hash of each insert, less that of each delete, modulo 2^64."""

    rows: int = 0
    inserts: int = 0
    deletes: int = 0
    mark: int = 0

    @classmethod
    def add_up(cls, parts: Iterable["Contents"]) -> "Contents":
        rows, inserts, deletes, mark = map(sum, zip(cls(), *parts, strict=True))
        return cls(rows, inserts, deletes, mark % 2**64)

    def subtract(self, part: "Contents") -> "Contents":
        return Contents.add_up([self, Contents(*(-value for value in part))])

    @property
    def inverse(self) -> "Contents":
        """The contents of the changes that would undo just these."""
        return Contents(self.rows, self.deletes, self.inserts, -self.mark % 2**64)


class Record(NamedTuple):
    """A file as it was last seen.

    Attributes:
        name: its path below the folder that was given.
        beside: its path from the state's folder.
        modified: in nanoseconds.
        contents: None if all we have is a line of an old checkpoint.
        batch: counts the commits that took files in.
        streamed: whether a stream took it in.
    """

    path: str
    name: str
    beside: str
    size: int
    modified: int
    contents: Contents | None
    batch: int
    streamed: bool

    @property
    def root(self) -> str:
        return self.path[: -len(self.name) - 1]


@dataclass(frozen=True)
class Ledger:
    records: tuple[Record, ...] = ()
    # The place in `records` of the last one for each path.
    latest: dict[str, int] = field(init=False, compare=False, repr=False)

    def __post_init__(self) -> None:
        places = {record.path: at for at, record in enumerate(self.records)}
        object.__setattr__(self, "latest", places)

    @property
    def next_batch(self) -> int:
        return 1 + max((record.batch for record in self.records), default=0)

    def get_record(self, path: str) -> Record | None:
        return self.records[self.latest[path]] if path in self.latest else None

    def has_seen(self, path: str, size: int, modified: int) -> bool:
        """Return whether this very file was taken in, as far as one can tell without reading it."""
        record = self.get_record(path)
        return record is not None and (record.size, record.modified) == (size, modified)

    def with_records(self, records: Iterable[Record]) -> "Ledger":
        return Ledger((*self.records, *records))
