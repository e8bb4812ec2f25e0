"""Telling what is new among the files that a state is offered.

A file is known by its rows, so it stays known when it is moved, restored or written again. But the
same rows may also be meant anew, after a delete or where rows have no ids. Names, places and times
settle that where they can. Where they cannot, we refuse to guess.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum
from posixpath import basename, dirname
from typing import NamedTuple

from capclust._sketch.ledger import Contents, Ledger, Record
from capclust._support.errors import InputError
from capclust._support.progress import log


@dataclass(frozen=True)
class Offer:
    """Files that may be new.

    Attributes:
        state: the path of the state's folder.
        files: their records, should they be taken.
        heads: the contents of each one's first rows, as many as its path had when last seen.
        listing: the name of every file in their folder, offered or not, by path.
        size_at: the present size at any path; None if nothing is there.
        is_batch: whether they are a folder or glob that was given to `update` as one set.
        named: whether the user vouches by a new batch id that these are new changes.
        has_ids: whether rows have ids, and so cannot be meant twice.
    """

    state: str
    files: list[Record]
    heads: list[Contents]
    listing: dict[str, str]
    size_at: Callable[[str], int | None]
    is_batch: bool
    named: bool
    has_ids: bool


class Plan(NamedTuple):
    """`skip` gives, for each file that has something new, how many of its first rows are not."""

    skip: dict[int, int]
    ledger: Ledger


def plan(ledger: Ledger, offer: Offer) -> Plan:
    """Raises `InputError` if it cannot tell whether a file is new."""
    return _Planner(ledger, offer).plan()


class _Match(Enum):
    """Whether a file is the one of a record that has the same rows. The first that holds counts."""

    SURELY = 1
    LIKELY = 2
    UNCLEAR = 3
    NO = 4


class _Planner:
    def __init__(self, ledger: Ledger, offer: Offer) -> None:
        self.ledger, self.offer, self.records = ledger, offer, ledger.records
        self.offered = {file.path: file for file in offer.files}
        # For each file that was recognised, its record; and for each that grew, the same.
        self.known: dict[int, int] = {}
        self.grown: dict[int, int] = {}
        self.claimed: set[int] = set()
        self.alike: dict[Contents | None, list[int]] = defaultdict(list)
        for at, record in enumerate(self.records):
            self.alike[record.contents].append(at)
        self.unread: dict[str, list[int]] = defaultdict(list)
        for at in self.alike[None]:
            self.unread[_base_name(self.records[at])].append(at)

    def plan(self) -> Plan:
        files = self.offer.files
        for step in (self._find_in_place, self._find_by_name, self._find_by_time):
            for number, file in enumerate(files):
                is_open = number not in self.known and number not in self.grown
                # Empty files are all alike, and it does no harm to take one again.
                if is_open and (file.contents != Contents() or step == self._find_in_place):
                    step(number, file)
        new = [j for j in range(len(files)) if j not in self.known and j not in self.grown]
        if self.offer.named and not new and not self.grown:
            new = [j for j, at in self.known.items() if self._is_meant_anew(files[j], at)]
            self.known = {j: at for j, at in self.known.items() if j not in new}
        replaced = self._rewritten_as([files[j] for j in new])
        if not replaced:
            for number in new:
                self._check_new(files[number])

        records = list(self.records)
        for number, at in (self.known | self.grown).items():
            records[at] = files[number]._replace(
                batch=records[at].batch, streamed=records[at].streamed
            )
        # A record that moves onto a used path must come after the others with that path.
        moved = [
            at for at in self.known.values() if self.ledger.latest.get(records[at].path, at) > at
        ]
        dropped = {*replaced, *moved}
        kept = [record for at, record in enumerate(records) if at not in dropped]
        ledger = Ledger((*kept, *(records[at] for at in moved), *(files[j] for j in new)))
        skip = {number: self.offer.heads[number].rows for number in self.grown}
        return Plan(skip | dict.fromkeys(() if replaced else new, 0), ledger)

    def _is_meant_anew(self, file: Record, at: int) -> bool:
        """Under a new batch id. A folder that is given every night may just have nothing new."""
        record = self.records[at]
        written_again = record.path == file.path and not _same_time(record, file)
        return written_again or not (self.offer.is_batch or record.streamed)

    def _find_in_place(self, number: int, file: Record) -> None:
        if (at := self.ledger.latest.get(file.path)) is None:
            return
        record = self.records[at]
        if record.contents is None and not _same_time(record, file):
            if self.offer.named:
                return
            raise InputError(
                f"{file.path} has been written since an earlier version of capclust took it in, so "
                "its rows might count twice. If they are the same, leave it out. If they are all "
                "new, take it in by `capclust update` with a new --batch-id."
            )
        if record.contents in (None, file.contents):
            self.known[number] = at
        elif record.contents == self.offer.heads[number]:
            self.grown[number] = at
        else:
            return
        self.claimed.add(at)

    def _find_by_name(self, number: int, file: Record) -> None:
        assert file.contents is not None
        twins = [*self.alike[file.contents], *self.unread[_base_name(file)]]
        matches = {
            at: self._match(at, file)
            for at in twins
            if at not in self.claimed and _base_name(self.records[at]) == _base_name(file)
        }
        if not matches:
            return
        at = min(reversed(matches), key=lambda at: matches[at].value)
        match = matches[at]
        if match is _Match.SURELY or (match is _Match.LIKELY and not self.offer.named):
            self.known[number] = at
            self.claimed.add(at)
            if match is _Match.LIKELY:
                log.warning("%s was taken in before, as %s", file.path, self.records[at].path)
        elif match is _Match.UNCLEAR and not self.offer.named:
            raise InputError(
                f"{file.path} looks like {self.records[at].path}, which the state has taken in, so "
                "its rows might count twice. If it is a copy, leave it out or remove the original. "
                "If it is new, take it in by `capclust update` with a new --batch-id."
            )

    def _find_by_time(self, number: int, file: Record) -> None:
        """A file that is renamed keeps its time."""
        for at in self.alike[file.contents]:
            renamed = at not in self.claimed and _same_time(self.records[at], file)
            if renamed and self._original(at) is None:
                self.known[number] = at
                self.claimed.add(at)
                return

    def _match(self, at: int, file: Record) -> _Match:
        record = self.records[at]
        if record.contents is None:
            return self._match_unread(record, file)
        places = self._places(record)
        if file.path in places[1:]:
            return _Match.SURELY  # it moved together with the state
        original = self._original(at)
        if original is None and _same_time(record, file):
            return _Match.SURELY  # it was moved
        if original in self.offer.listing:
            return _Match.NO
        if record.root == file.root and not _same_name(record, file):
            return _Match.NO  # such as day=1/part-0 and day=2/part-0
        # What is left is a copy that lost its time, or new changes that are named like old ones.
        state_moved, undone = len(places) > 1, self._is_undone(at, file)
        if undone:
            return _Match.NO if original and not state_moved else _Match.UNCLEAR
        relocated = original is None or state_moved
        return _Match.LIKELY if relocated and _same_name(record, file) else _Match.UNCLEAR

    def _match_unread(self, record: Record, file: Record) -> _Match:
        """Here we do not know that the rows are the same."""
        if not _same_name(record, file) or record.path in self.offer.listing:
            return _Match.NO
        if _same_time(record, file):
            return _Match.SURELY
        size_at, folder = self.offer.size_at, basename(record.root)
        if size_at(record.root) is not None:
            return _Match.UNCLEAR if size_at(record.path) == file.size else _Match.NO
        if folder in file.path.split("/")[:-1]:
            return _Match.LIKELY
        is_sibling = size_at(f"{dirname(file.root)}/{folder}") is not None
        return _Match.NO if is_sibling else _Match.UNCLEAR

    def _places(self, record: Record) -> list[str]:
        """Where the file was; and, if the state has moved since, where it would be had it too."""
        steps = self.offer.state.split("/")
        for step in record.beside.split("/"):
            steps = steps[:-1] if step == ".." else [*steps, step]
        return list(dict.fromkeys([record.path, "/".join(steps)]))

    def _original(self, at: int) -> str | None:
        """Where the file of a record still is, if anywhere."""
        record = self.records[at]
        for path in reversed(self._places(record)):
            if path in self.offered:
                found = self.offered[path].contents == record.contents
            else:
                replaced = self.ledger.latest.get(path, at) > at
                found = not replaced and self.offer.size_at(path) == record.size
            if found:
                return path
        return None

    def _is_undone(self, at: int, file: Record) -> bool:
        """Whether later changes, but for any that came along with `file`, may have undone it."""
        record, listing = self.records[at], self.offer.listing
        assert record.contents is not None
        others = {basename(path) for path in listing if path != file.path}
        later = Contents.total(
            other.contents
            for other in self.records[at + 1 :]
            if other.contents and (other.path in listing or _base_name(other) not in others)
        )
        return later.deletes >= record.contents.inserts and later.inserts >= record.contents.deletes

    def _rewritten_as(self, new: Sequence[Record]) -> list[int]:
        """The records of files that have left this folder, if `new` holds just their rows."""
        total = Contents.total(file.contents for file in new if file.contents)
        if self.offer.named or not total.rows:
            return []
        gone = [
            at
            for at, record in enumerate(self.records)
            if record.root == new[0].root
            and record.contents
            and at not in self.claimed
            and (record.path in self.offered or record.path not in self.offer.listing)
        ]
        batches = defaultdict(list)
        for at in gone:
            batches[self.records[at].batch].append(at)
        for group in (gone, *batches.values()):
            if Contents.total(self.records[at].contents or Contents() for at in group) != total:
                continue
            # In an inbox that is emptied, one file may well repeat another.
            lone, undone = len(group) == len(new) == 1, self._is_undone(group[-1], new[0])
            if lone and (undone or not (self.offer.has_ids or self.offer.is_batch)):
                continue
            if undone and group is not gone:
                raise InputError(
                    f"The new files in {new[0].root} hold the rows of earlier ones, which later "
                    "changes may have undone, so they might count twice. If they are new, take "
                    "them in by `capclust update` with a new --batch-id. Otherwise leave them out."
                )
            if not any(map(self._original, group)):
                log.warning("The new files in %s hold rows that were taken in before", new[0].root)
                return group
        return []

    def _check_new(self, file: Record) -> None:
        assert file.contents is not None
        before = self.ledger.at(file.path)
        # A file or folder that `update` finds replaced as a whole holds the next changes.
        kept = self.known | self.grown
        beside_known = any(self.offer.files[number].contents != Contents() for number in kept)
        had_rows = before is not None and before.contents not in (None, Contents())
        had_rows = had_rows and self.ledger.latest[file.path] not in self.claimed  # if not rotated
        if had_rows and (file.streamed or beside_known) and not self.offer.named:
            raise InputError(
                f"{file.path} has changed since the state took it in, and rows that it kept would "
                "count twice. Put it back, and give the difference as inserts and deletes. If all "
                "its rows are new, take it in alone by `capclust update`."
            )
        if file.contents.rows and self.alike[file.contents]:
            log.warning(
                "%s holds the same changes as %s, and they count again",
                file.path,
                self.records[self.alike[file.contents][-1]].path,
            )


def _base_name(record: Record) -> str:
    return basename(record.path)


def _same_name(one: Record, other: Record) -> bool:
    """The folder that was given may have been higher or lower."""
    shorter, longer = sorted((f"/{one.name}", f"/{other.name}"), key=len)
    return longer.endswith(shorter)


def _same_time(one: Record, other: Record) -> bool:
    """To the millisecond, which is all that Hadoop tells."""
    return one.modified // 10**6 == other.modified // 10**6
