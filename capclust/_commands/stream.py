"""This is `capclust stream`, which watches a folder or a Delta table, takes in what is new, and
solves.

The state alone says what is new. A checkpoint beside it could be older or newer than it is.
"""

import time
from argparse import Namespace
from dataclasses import replace
from importlib.util import find_spec
from itertools import groupby

from capclust._commands.context import Context
from capclust._commands.follow import follow
from capclust._commands.reading import find_table
from capclust._commands.solve import determines_k, publish
from capclust._commands.states import open_state
from capclust._commands.update import fold_in
from capclust._sketch.ledger import Ledger
from capclust._sketch.state import StateFolder
from capclust._sketch.upgrade import list_old_batches
from capclust._storage.publish import check_apart, check_output_folder
from capclust._storage.store import Entry
from capclust._support.errors import InfeasibleError, InputError, MissingColumnError, SketchError
from capclust._support.progress import Progress, log
from capclust._tables.sources import Source, find_tables, warn_of_others
from capclust._tables.versions import Table, make_follow_error


def run(args: Namespace, context: Context) -> None:
    if args.max_files is not None and args.max_files < 1:
        raise InputError(f"--max-files must be at least 1, not {args.max_files}.")
    if not args.every >= 0:
        raise InputError(f"--every must be a number of seconds from 0, not {args.every}.")
    if context.engine == "auto" and find_spec("pyspark"):
        context.engine = "spark"
    context.choose_engine(args.state, args.input, args.output, args.init, args.checkpoint)
    table = find_table(context, args.input)
    stream = _TableStream(args, context, table) if table else _FolderStream(args, context)
    while True:
        started = time.monotonic()
        stream.catch_up()
        if args.available_now:
            return
        time.sleep(max(0.0, started + args.every - time.monotonic()))


class _Stream:
    """The state and the output. `places` are those of the input."""

    def __init__(self, args: Namespace, context: Context, places: list[str]) -> None:
        self.args, self.context = args, context
        self.folder: StateFolder = open_state(context, args.state)
        output = context.open_store(args.output)
        check_apart(self.folder.path, places, "STATE")
        check_output_folder(output, output.resolve(args.output), True, [*places, self.folder.path])
        state = self.folder.load()
        if not determines_k(args) and not args.init and not (state and state.k):
            raise InputError(
                "Give the number of clusters (--k), or a --max-size to derive it from."
            )
        # The version of the state that was last solved.
        self.version: Entry | None = None

    def _publish(self) -> None:
        """Solve and publish. After a failure the stream goes on, since later changes may cure
        it.
        """
        version = self.folder.read_version()
        if version == self.version or (state := self.folder.load()) is None:
            return
        self.version = version
        try:
            publish(self.args, self.context, self.folder, state, overwrite=True)
        except (InfeasibleError, SketchError) as error:
            log.warning("No new centres after this batch: %s", error)


class _TableStream(_Stream):
    def __init__(self, args: Namespace, context: Context, table: Table) -> None:
        if table.version is None:
            raise InputError(
                f"{table.name} is not a Delta table, so it does not tell what has changed. Use "
                "`capclust update` on tables of changes, or `capclust fit`."
            )
        if args.max_files:
            raise InputError("--max-files does not apply to a Delta table. Drop the flag.")
        super().__init__(args, context, table.places)

    def catch_up(self) -> None:
        self.context.progress = Progress()
        table = find_table(self.context, self.args.input)
        if table is None or table.version is None:
            raise make_follow_error(self.args.input, "it is gone")
        follow(self.args, self.context, self.folder, table)
        self._publish()


class _FolderStream(_Stream):
    def __init__(self, args: Namespace, context: Context) -> None:
        self.store = context.open_store(args.input)
        self.watched = self.store.resolve(args.input)
        # On an object store, an empty folder is no different from none.
        is_empty = self.store.is_object_store and not self.store.exists(self.watched)
        if self.store.list_names(self.watched) is None and not is_empty:
            raise InputError(
                f"{args.input} is not a folder. Give the folder in which files of changes arrive."
            )
        if is_empty:
            log.warning("Nothing is in %s yet", self.watched)
        super().__init__(args, context, [self.watched])
        state = self.folder.load()
        # An old batch can be recognised only with all its files at hand.
        self.all_at_once = bool(state and list_old_batches(state) and not state.ledger.records)
        self.ledger = Ledger()
        # Files that are no table, and empty ones that came before there was a state to note them.
        self.passed_over: set[Entry] = set()

    def catch_up(self) -> None:
        """Take in all that is there now, oldest first."""
        listing, others = find_tables(self.store, self.watched)
        warn_of_others([file for file in others if file not in self.passed_over])
        self.passed_over.update(others)
        state = self.folder.load()  # it is read again only if it has changed
        self.ledger = state.ledger if state else Ledger()
        unseen = [
            file
            for file in sorted(listing.files, key=lambda file: file.modified)
            if not self.ledger.has_seen(file.path, file.size, file.modified)
            and file not in self.passed_over
        ]
        step = self.args.max_files or len(unseen) or 1
        if step < len(unseen) and (self.all_at_once or self._has_lost_files(listing)):
            step = len(unseen)
        self.all_at_once = False
        for first in range(0, len(unseen), step):
            self.context.progress = Progress()
            batch = sorted(unseen[first : first + step], key=listing.is_parquet)
            for _, files in groupby(batch, listing.is_parquet):
                self._take(listing, list(files))
            self._publish()
        if not unseen:  # an earlier run may have been killed before it published
            self._publish()

    def _has_lost_files(self, listing: Source) -> bool:
        """Return whether known files are gone. What replaced them is recognised only as a whole."""
        present = {file.path: file for file in listing.files}
        entries = (
            present.get(path) or self.context.find_entry(path) for path in self.ledger.latest
        )
        return not all(
            entry and self.ledger.has_seen(entry.path, entry.size, entry.modified)
            for entry in entries
        )

    def _take(self, listing: Source, files: list[Entry]) -> None:
        args, source = self.args, replace(listing, files=files)
        try:
            fold_in(args, self.context, self.folder, source, listing)
        except MissingColumnError as error:
            # After a move we read old files again, and `update` may have taken those without --op.
            if len(files) > 1:
                for file in files:
                    self._take(listing, [file])
            elif error.name == args.op:
                fold_in(args, self.context, self.folder, source, listing, only_known=True)
            else:
                raise
        if self.folder.read_version() is None:
            self.passed_over.update(files)
