"""This module tells what is new among the files that a state is offered.

A file is known by its rows, so it stays known when it is moved, restored or written again. But the
same rows may also be meant anew, after a delete or where rows have no ids. Names, places and times
settle that where they can. Where they cannot, we refuse to guess.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from enum import Enum
from itertools import accumulate
from posixpath import basename, dirname
from typing import NamedTuple

from capclust._sketch.ledger import Contents, Ledger, Record
from capclust._storage.store import Entry
from capclust._support.errors import InputError
from capclust._support.progress import log

# Without ids, fewer rows than this may well come again by chance, under another name.
LEAST_IDENTIFYING_ROWS = 10


@dataclass(frozen=True)
class OfferedFiles:
    """Files that may be new.

    Attributes:
        state: the path of the state's folder.
        files: their records, should they be taken.
        heads: the contents of each one's first rows, at the lengths from which it may have grown.
        listing: the name of every file in their folder, offered or not, by path.
        entry_at: what is now at any path.
        is_batch: whether they are a folder or glob that was given to `update` as one set.
        named: whether the user vouches by a new batch id that these are new changes.
        has_ids: whether rows have ids, and so cannot be meant twice.
    """

    state: str
    files: list[Record]
    prefixes: list[list[Contents]]
    listing: dict[str, str]
    entry_at: Callable[[str], Entry | None]
    is_batch: bool
    named: bool
    has_ids: bool

    def get_size(self, path: str) -> int | None:
        entry = self.entry_at(path)
        return None if entry is None else entry.size


class IntakePlan(NamedTuple):
    """`skip` gives, for each file that has something new, how many of its first rows are not."""

    skip: dict[int, int]
    ledger: Ledger


def plan_intake(ledger: Ledger, offer: OfferedFiles) -> IntakePlan:
    """Decide which rows are new. Raise `InputError` if that cannot be told of some file."""
    return _Planner(ledger, offer).plan()


def has_lost_files(ledger: Ledger, offer: OfferedFiles) -> bool:
    """Return whether some file that was taken in is gone or rewritten, so its rows may be in
    another.
    """
    return _Planner(ledger, offer).has_lost_files()


class _Match(Enum):
    """Whether a file is the one of a record that has the same rows. The first that holds counts."""

    SURELY = 1
    LIKELY = 2
    UNCLEAR = 3
    NO = 4


class _Planner:
    def __init__(self, ledger: Ledger, offer: OfferedFiles) -> None:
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
            self.unread[_get_base_name(self.records[at])].append(at)

    def plan(self) -> IntakePlan:
        files = self.offer.files
        for step in (self._find_in_place, self._find_by_name, self._find_by_time):
            for number in self._list_unmatched():
                # Empty files are all alike, and it does no harm to take one again.
                if files[number].contents != Contents() or step == self._find_in_place:
                    step(number, files[number])
        replaced = self._find_rewritten([files[j] for j in self._list_unmatched()])
        for number in () if replaced else self._list_unmatched():
            self._find_by_head(number, files[number])
        new = self._list_unmatched()
        if self.offer.named and not new and not self.grown:
            new = [j for j, at in self.known.items() if self._is_meant_anew(files[j], at)]
            self.known = {j: at for j, at in self.known.items() if j not in new}
        replaced = replaced or self._find_rewritten([files[j] for j in new])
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
            at
            for at in (self.known | self.grown).values()
            if self.ledger.latest.get(records[at].path, at) > at
        ]
        dropped = {*replaced, *moved}
        kept = [record for at, record in enumerate(records) if at not in dropped]
        ledger = Ledger((*kept, *(records[at] for at in moved), *(files[j] for j in new)))
        skip = {number: self._get_contents(at).rows for number, at in self.grown.items()}
        return IntakePlan(skip | dict.fromkeys(() if replaced else new, 0), ledger)

    def has_lost_files(self) -> bool:
        return any(
            self._get_contents(at).rows and self._find_original(at) is None
            for at in range(len(self.records))
        )

    def _list_unmatched(self) -> list[int]:
        matched = self.known | self.grown
        return [number for number in range(len(self.offer.files)) if number not in matched]

    def _get_contents(self, at: int) -> Contents:
        return self.records[at].contents or Contents()

    def _is_meant_anew(self, file: Record, at: int) -> bool:
        """Return whether files count again under a new batch id.

        A nightly folder may have nothing new.
        """
        record = self.records[at]
        written_again = record.path == file.path and not _is_same_time(record, file)
        return written_again or not (self.offer.is_batch or record.streamed)

    def _find_in_place(self, number: int, file: Record) -> None:
        if (at := self.ledger.latest.get(file.path)) is None:
            return
        record = self.records[at]
        if record.contents is None and not _is_same_time(record, file):
            if self.offer.named:
                return
            raise InputError(
                f"{file.path} has been written since an earlier version of capclust took it in, so "
                "its rows might count twice. If they are the same, leave it out. If they are all "
                "new, take it in by `capclust update` with a new --batch-id."
            )
        if record.contents in (None, file.contents):
            if not (_is_same_time(record, file) or self.offer.named):
                self._check_not_redone(at, file)
            self.known[number] = at
        elif record.contents in self.offer.prefixes[number]:
            self.grown[number] = at
        else:
            return
        self.claimed.add(at)

    def _check_not_redone(self, at: int, file: Record) -> None:
        """Refuse a file that was written again with the same rows.

        A restore would touch the others too.
        """
        inverse = self.alike[self._get_contents(at).inverse] if self._get_contents(at).rows else []
        if not inverse or inverse[-1] <= at:
            return
        other = self.records[inverse[-1]]
        entry = self.offer.entry_at(other.path)
        if entry is None or _is_same_time(other, entry):
            raise InputError(
                f"{file.path} was written again with changes that {other.path} has undone, so they "
                "might count twice or not at all. If they are meant anew, take the file in by "
                "`capclust update` with a new --batch-id. Otherwise leave it out."
            )

    def _find_by_name(self, number: int, file: Record) -> None:
        twins = [*self.alike[file.contents], *self.unread[_get_base_name(file)]]
        self._match_by_name(number, file, twins, self.known)

    def _find_by_head(self, number: int, file: Record) -> None:
        """Find a file that grew and was moved, or was renamed as a log is when it is rotated."""
        shorter = [
            at for prefix in self.offer.prefixes[number] if prefix.rows for at in self.alike[prefix]
        ]
        shorter.sort(key=lambda at: (self._get_contents(at).rows, at))
        self._match_by_name(number, file, shorter, self.grown)
        for at in () if number in self.grown or self.offer.named else reversed(shorter):
            is_open = at not in self.claimed and self._has_enough_rows_to_identify(
                self._get_contents(at)
            )
            if is_open and not self._is_undone(at, file) and self._find_original(at) is None:
                self.grown[number] = at
                self.claimed.add(at)
                return

    def _has_enough_rows_to_identify(self, contents: Contents) -> bool:
        return contents.rows >= (1 if self.offer.has_ids else LEAST_IDENTIFYING_ROWS)

    def _match_by_name(
        self, number: int, file: Record, twins: list[int], found: dict[int, int]
    ) -> None:
        """Note in `found` which of the records `twins` is this file's, going by its name."""
        matches = {
            at: self._match(at, file)
            for at in twins
            if at not in self.claimed and _get_base_name(self.records[at]) == _get_base_name(file)
        }
        if not matches:
            return
        at = min(reversed(matches), key=lambda at: matches[at].value)
        match = matches[at]
        if match is _Match.SURELY or (match is _Match.LIKELY and not self.offer.named):
            found[number] = at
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
        """Find a file by its time, which it keeps when it is renamed."""
        for at in self.alike[file.contents]:
            renamed = at not in self.claimed and _is_same_time(self.records[at], file)
            if renamed and self._find_original(at) is None:
                self.known[number] = at
                self.claimed.add(at)
                return

    def _match(self, at: int, file: Record) -> _Match:
        record = self.records[at]
        if record.contents is None:
            return self._match_unread(record, file)
        places = self._list_places(record)
        if file.path in places[1:]:
            return _Match.SURELY  # it moved together with the state
        original = self._find_original(at)
        if original is None and _is_same_time(record, file):
            return _Match.SURELY  # it was moved
        if original in self.offer.listing:
            return _Match.NO
        if record.root == file.root and not _is_same_name(record, file):
            return _Match.NO  # such as day=1/part-0 and day=2/part-0
        # What is left is a copy that lost its time, or new changes that are named like old ones.
        state_moved, undone = len(places) > 1, self._is_undone(at, file)
        if undone:
            return _Match.NO if original and not state_moved else _Match.UNCLEAR
        relocated = original is None or state_moved
        return _Match.LIKELY if relocated and _is_same_name(record, file) else _Match.UNCLEAR

    def _match_unread(self, record: Record, file: Record) -> _Match:
        """Match a file whose rows are not known to be the same."""
        if not _is_same_name(record, file) or record.path in self.offer.listing:
            return _Match.NO
        if _is_same_time(record, file):
            return _Match.SURELY
        size_at, folder = self.offer.get_size, basename(record.root)
        if size_at(record.root) is not None:
            return _Match.UNCLEAR if size_at(record.path) == file.size else _Match.NO
        if folder in file.path.split("/")[:-1]:
            return _Match.LIKELY
        is_sibling = size_at(f"{dirname(file.root)}/{folder}") is not None
        return _Match.NO if is_sibling else _Match.UNCLEAR

    def _list_places(self, record: Record) -> list[str]:
        """Return where the file was; and, if the state has moved since, where it would be had it
        too.
        """
        steps = self.offer.state.split("/")
        for step in record.beside.split("/"):
            steps = steps[:-1] if step == ".." else [*steps, step]
        return list(dict.fromkeys([record.path, "/".join(steps)]))

    def _find_original(self, at: int) -> str | None:
        """Return where the file of a record still is, if anywhere."""
        record = self.records[at]
        for path in reversed(self._list_places(record)):
            if path in self.offered:
                found = self.offered[path].contents == record.contents
            else:
                replaced = self.ledger.latest.get(path, at) > at
                found = not replaced and self.offer.get_size(path) == record.size
            if found:
                return path
        return None

    def _is_undone(self, at: int, file: Record) -> bool:
        """Return whether later changes, but for any that came along with `file`, may have undone
        it.
        """
        record, listing = self.records[at], self.offer.listing
        assert record.contents is not None
        others = {basename(path) for path in listing if path != file.path}
        later = Contents.add_up(
            other.contents
            for other in self.records[at + 1 :]
            if other.contents and (other.path in listing or _get_base_name(other) not in others)
        )
        return later.deletes >= record.contents.inserts and later.inserts >= record.contents.deletes

    def _find_rewritten(self, new: Sequence[Record]) -> list[int]:
        """Return the records of files that have left their place, if `new` holds just their
        rows.
        """
        total = Contents.add_up(file.contents for file in new if file.contents)
        if self.offer.named or not total.rows:
            return []
        gone = [
            at
            for at, record in enumerate(self.records)
            if record.contents
            and at not in self.claimed
            and (record.path in self.offered or record.path not in self.offer.listing)
        ]
        here = [at for at in gone if self.records[at].root == new[0].root]
        batches = defaultdict(list)
        for at in here:
            batches[self.records[at].batch].append(at)
        runs = (
            self._find_runs_holding(total, gone) if self._has_enough_rows_to_identify(total) else ()
        )
        for group in (here, *batches.values(), *runs):
            if Contents.add_up(map(self._get_contents, group)) != total or any(
                map(self._find_original, group)
            ):
                continue
            # In an inbox that is emptied, one file may well repeat another.
            lone, undone = len(group) == len(new) == 1, self._is_undone(group[-1], new[0])
            if lone and (undone or not (self.offer.has_ids or self.offer.is_batch)):
                continue
            if undone and group is not here:
                raise InputError(
                    f"The new files in {new[0].root} hold the rows of earlier ones, which later "
                    "changes may have undone, so they might count twice. If they are new, take "
                    "them in by `capclust update` with a new --batch-id. Otherwise leave them out."
                )
            log.warning("The new files in %s hold rows that were taken in before", new[0].root)
            return group
        return []

    def _find_runs_holding(self, total: Contents, gone: list[int]) -> Iterator[list[int]]:
        """Yield records that follow one another in `gone`, and together have these contents."""
        sums = accumulate(map(self._get_contents, gone), lambda *two: Contents.add_up(two))
        starts = {Contents(): 0}
        for end, so_far in enumerate(sums, 1):
            if (start := starts.get(so_far.subtract(total))) is not None:
                yield gone[start:end]
            starts.setdefault(so_far, end)

    def _check_new(self, file: Record) -> None:
        assert file.contents is not None
        before = self.ledger.get_record(file.path)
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


def _get_base_name(record: Record) -> str:
    return basename(record.path)


def _is_same_name(one: Record, other: Record) -> bool:
    """Return whether one name ends with the other, since the given folder may have differed."""
    shorter, longer = sorted((f"/{one.name}", f"/{other.name}"), key=len)
    return longer.endswith(shorter)


def _is_same_time(one: Record, other: Record | Entry) -> bool:
    """Compare times to the millisecond, which is all that Hadoop tells."""
    return one.modified // 10**6 == other.modified // 10**6
