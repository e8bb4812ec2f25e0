"""This module takes files of changes into a state, each row once.

`update` and `stream` both come here.
"""

import hashlib
import posixpath
from argparse import Namespace
from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from capclust._commands.context import Context
from capclust._commands.reading import OpenedFiles
from capclust._commands.states import choose_spelling
from capclust._engine.tally import Summary
from capclust._sketch import upgrade
from capclust._sketch.changes import ChangesPass
from capclust._sketch.encoding import SketchPass
from capclust._sketch.ledger import Contents, Ledger, Record
from capclust._sketch.recognition import OfferedFiles, has_lost_files, plan_intake
from capclust._sketch.repeats import find_returning_row
from capclust._sketch.state import State, StateFolder
from capclust._support.errors import InputError
from capclust._tables.batches import OPERATIONS
from capclust._tables.sources import Source

# A file at a new path is compared with so many of the last files that have left theirs.
MOST_PREFIXES = 8


class Intake:
    """The files of `source`, which are some or all of `listing`, on their way into `folder`.

    Each file is cut into ranges of rows, at the lengths of known files from which it may have
    grown. So a file that has only grown can give just its new rows.
    """

    def __init__(
        self,
        args: Namespace,
        context: Context,
        folder: StateFolder,
        state: State,
        source: Source,
        listing: Source,
        opened: OpenedFiles,
    ) -> None:
        self._args, self._context, self._folder, self._first = args, context, folder, state
        self._source, self._listing, self._engine = source, listing, opened.engine
        # For each file, the numbers of its ranges by their first row. For each range, its rows.
        self._ranges: list[dict[int, int]] = []
        self._rows: list[int] = []
        for rows, cuts in zip(
            opened.rows, _list_earlier_lengths(state.ledger, source, listing), strict=True
        ):
            starts = [0, *sorted(cut for cut in cuts if 0 < cut < rows)]
            self._ranges.append({start: len(self._rows) + j for j, start in enumerate(starts)})
            self._rows += [end - start for start, end in pairwise([*starts, rows])]
        self._scans: dict[frozenset[tuple[int, int]], Summary] = {}
        self.taken: dict[int, int] = {}

    def commit(self, only_known: bool = False) -> Contents:
        """Add what is new to the stored state, and return how much that was."""
        self._folder.commit(self._first, lambda state: self._advance(state, only_known))
        return Contents.add_up(
            self._get_contents(number, skip) for number, skip in self.taken.items()
        )

    def _advance(self, state: State, only_known: bool) -> State | None:
        """Return the state with these files in it, or None if they all are."""
        name, files = self._args.batch_id, self._source.files
        if name and state.holds(name, self._digest):
            return None
        if not self._scans:  # one scan does for all, if the files that look new are the new ones
            seen = state.ledger.has_seen
            self._scan({j: 0 for j, f in enumerate(files) if not seen(f.path, f.size, f.modified)})

        stored, state = state, self._with_checkpoint(state)
        offer = self._offer(state)
        skip, ledger = plan_intake(state.ledger, offer)
        if not name:
            new = {number: offer.files[number] for number in skip if not skip[number]}
            upgrade.check_streams_are_known(state, list(new.values()), self._exists)
            for number in upgrade.find_taken_before(state, new, self._compute_digest, self._exists):
                del skip[number]
        if (ledger, state.streams) == (stored.ledger, stored.streams) and not name:
            return None
        if skip and only_known:
            raise InputError(
                f"{files[min(skip)].path} has no column {self._args.op!r}. Add one, or take the "
                "file in by `capclust update` without --op."
            )
        self._check_operations(skip)
        self.taken = skip
        applied = state.applied | ({name: self._digest} if name else {})
        following = replace(state, ledger=ledger, applied=applied)
        if skip:
            following = following.with_changes(self._scan(skip), *self._spelling)
            following = following.with_defaults(self._args.k, self._engine.roles.op)
            if not name:
                self._check_nothing_returns(state, following, offer)
        return following

    def _check_nothing_returns(self, state: State, following: State, offer: OfferedFiles) -> None:
        """Refuse rows that the sketch holds already.

        `plan_intake` has warned of a file that only repeats a known one.
        """
        known = {record.contents for record in state.ledger.records}
        new = [self._get_contents(number, skip) for number, skip in self.taken.items()]
        repeats = known.issuperset(new) and not any(self.taken.values())
        if not state.rows or (repeats and state.roles.id is None):
            return
        row = find_returning_row(state, following, Contents.add_up(new).inserts)
        if row is not None and (state.upgraded or has_lost_files(state.ledger, offer)):
            raise InputError(
                f"{self._source.path} inserts rows that the state holds, such as "
                f"{row[:8].tolist()}, and may be earlier input rewritten, so rows might count "
                "twice. Give only the changes, or begin a new state. If all these rows are meant "
                "again, take them in by `capclust update` with a new --batch-id."
            )

    def _with_checkpoint(self, state: State) -> State:
        path = self._args.checkpoint or f"{self._folder.path}/_checkpoint"
        store = self._context.open_store(path)
        return upgrade.add_checkpoint_records(state, store, store.resolve(path), self._source.store)

    def _offer(self, state: State) -> OfferedFiles:
        source, listing, batch = self._source, self._listing, state.ledger.next_batch
        files = [
            Record(
                path=file.path,
                name=source.name_of(file),
                beside=posixpath.relpath(f"/{file.path}", f"/{self._folder.path}"),
                size=file.size,
                modified=file.modified,
                contents=self._get_contents(number, 0),
                batch=batch,
                streamed=self._args.command == "stream",
            )
            for number, file in enumerate(source.files)
        ]
        return OfferedFiles(
            state=self._folder.path,
            files=files,
            prefixes=[self._list_prefixes(number) for number in range(len(files))],
            listing={file.path: listing.name_of(file) for file in listing.files},
            entry_at=self._context.find_entry,
            is_batch=self._args.command == "update" and source.path != source.files[0].path,
            named=bool(self._args.batch_id),
            has_ids=state.roles.id is not None,
        )

    def _exists(self, path: str) -> bool:
        return self._context.find_entry(path) is not None

    def _scan(self, skip: dict[int, int]) -> Summary:
        """Sketch these files, each without so many of its first rows."""
        key = frozenset(skip.items())
        if key not in self._scans:
            starts = np.cumsum(self._rows) - self._rows
            wanted = np.zeros(len(starts), np.bool_)
            for number, rows in skip.items():
                wanted[self._list_ranges_after(number, rows)] = True
            sketch = SketchPass(self._first.layout, self._spelling[0])
            work = ChangesPass(sketch, starts, wanted)
            self._scans[key] = self._engine.scan("sketch", work, identified=True)
        return self._scans[key]

    @cached_property
    def _counts(self) -> dict[int, list[int]]:
        """What any scan says of each range that has usable rows."""
        ranges = next(iter(self._scans.values())).get("ranges")
        return dict(zip(ranges.keys.tolist(), ranges.sums.tolist(), strict=True)) if ranges else {}

    def _get_range(self, index: int) -> Contents:
        inserts, deletes, _, mark = self._counts.get(index, (0, 0, 0, 0))
        return Contents(self._rows[index], inserts, deletes, mark)

    def _list_ranges_after(self, number: int, skip: int) -> list[int]:
        """Return the ranges of a file, without so many of its first rows."""
        return [index for start, index in self._ranges[number].items() if start >= skip]

    def _get_contents(self, number: int, skip: int) -> Contents:
        return Contents.add_up(map(self._get_range, self._list_ranges_after(number, skip)))

    def _list_prefixes(self, number: int) -> list[Contents]:
        whole = self._get_contents(number, 0)
        return [whole.subtract(self._get_contents(number, start)) for start in self._ranges[number]]

    def _check_operations(self, skip: dict[int, int]) -> None:
        ranges = (
            index
            for number, rows in skip.items()
            for index in self._list_ranges_after(number, rows)
        )
        if unknown := sum(self._counts[index][2] for index in ranges if index in self._counts):
            raise InputError(
                f"Column {self._engine.roles.op!r} has {unknown:,} values that are none of "
                f"{', '.join(OPERATIONS)}. Mend them."
            )

    @cached_property
    def _digest(self) -> str:
        return self._compute_digest(list(range(len(self._source.files))))

    def _compute_digest(self, numbers: list[int]) -> str:
        found = self._scan(dict.fromkeys(numbers, 0))
        return hashlib.sha256(self._first.serialize(found)).hexdigest()[:32]

    @cached_property
    def _spelling(self) -> tuple[str, bool]:
        return choose_spelling(self._context, self._engine, self._first)


def _list_earlier_lengths(ledger: Ledger, source: Source, listing: Source) -> list[set[int]]:
    """Return, for each file, the rows of known files that it may have been before it grew."""
    read = [(record, record.contents.rows) for record in ledger.records if record.contents]
    by_path = {record.path: rows for record, rows in read}
    by_name = {posixpath.basename(record.path): rows for record, rows in read}
    present = {(file.path, file.size, file.modified) for file in listing.files}
    left = [
        rows for record, rows in read if (record.path, record.size, record.modified) not in present
    ]
    return [
        {by_path.get(file.path, 0), by_name.get(file.name, 0), *left[-MOST_PREFIXES:]}
        for file in source.files
    ]
