"""This module finds out which files a state of format 1 took in. It did not note them.

For `update` it kept the path and a digest of the sketch of each input. For a stream it kept the
number of the last batch, and left the files to Spark's checkpoint.
"""

import json
from collections.abc import Callable, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from posixpath import basename

from capclust._sketch.ledger import Record
from capclust._sketch.state import State
from capclust._storage.store import Store
from capclust._support.errors import InputError
from capclust._tables.logs import iterate_log_entries

# Each guess at the files of an old batch costs a scan.
MOST_GUESSES = 8


def add_checkpoint_records(state: State, store: Store, checkpoint: str, inputs: Store) -> State:
    """Return the state with records of the files that its old stream read, if this is its
    checkpoint.
    """
    if not state.streams or not store.exists(f"{checkpoint}/metadata"):
        return state
    query = json.loads(store.read(f"{checkpoint}/metadata"))["id"]
    for stream, last in state.streams.items():
        stream_query, watched = stream.split(" ", 1)
        if stream_query != query:
            continue
        offsets = f"{checkpoint}/offsets/{last}"
        if store.exists(offsets):
            last = json.loads(store.read(offsets).splitlines()[-1])["logOffset"]
        entries = list(iterate_log_entries(store, f"{checkpoint}/sources/0"))
        if max((entry["batchId"] for entry in entries), default=-1) < last:
            continue  # it is older than the state
        # A checkpoint that is newer than the state also lists files that the state never took.
        times = {
            inputs.from_spark(entry["path"]): entry["timestamp"] * 10**6
            for entry in entries
            if entry["batchId"] <= last
        }
        records = [
            Record(path, path[len(watched) + 1 :], "", -1, modified, None, 0, True)
            for path, modified in times.items()
            if path.startswith(f"{watched}/")
        ]
        streams = {name: number for name, number in state.streams.items() if name != stream}
        state = replace(state, ledger=state.ledger.with_records(records), streams=streams)
    return state


def check_streams_are_known(
    state: State, files: Sequence[Record], exists: Callable[[str], bool]
) -> None:
    for stream in state.streams:
        watched = stream.split(" ", 1)[1]
        inside = any(file.path.startswith(f"{watched}/") for file in files)
        moved = any(file.streamed or _may_be_in(watched, file) for file in files)
        if inside or (moved and not exists(watched)):
            raise InputError(
                f"An earlier version of capclust streamed {watched} into this state, and only that "
                "stream's checkpoint knows which files, so they might count twice. Run `capclust "
                "stream` once with that --checkpoint, or begin a new state."
            )


def list_old_batches(state: State) -> dict[str, set[str]]:
    """Return the digests of the inputs that `update` took without a batch id, by their path."""
    batches: dict[str, set[str]] = {}
    for name, digest in state.applied.items():
        if name.endswith(f" {digest}"):
            batches.setdefault(name.removesuffix(f" {digest}"), set()).add(digest)
    return batches


def find_taken_before(
    state: State,
    files: dict[int, Record],
    digest_of: Callable[[list[int]], str],
    exists: Callable[[str], bool],
) -> list[int]:
    """Return those of the files that were an old batch: all below its path, or the oldest of
    them.
    """
    taken: list[int] = []
    doubts: dict[str, list[int]] = {}
    for path, digests in list_old_batches(state).items():
        left = {number: file for number, file in files.items() if number not in taken}
        below = sorted(
            (j for j in left if _may_be_in(path, left[j])), key=lambda j: left[j].modified
        )
        older = [number for number in below if left[number].modified <= state.upgraded]
        guesses = [below, *(older[:count] for count in range(len(older), 0, -1)[:MOST_GUESSES])]
        gone = not exists(path)
        if gone:
            guesses.append(list(left))
        match = next((guess for guess in guesses if guess and digest_of(guess) in digests), [])
        taken += match
        # One file that holds other rows than it did has simply been replaced.
        one_file = all(basename(left[j].path) == basename(path) for j in older)
        if not match and not one_file and (gone or _is_below(path, left[older[0]].path)):
            doubts[path] = older
    for path, older in doubts.items():
        if unsettled := [number for number in older if number not in taken]:
            raise InputError(
                f"An earlier version of capclust took {path} into this state without noting its "
                f"files, so {files[unsettled[0]].path} might count twice. Take in each file that "
                "is new by `capclust update` with a new --batch-id, and leave the others out."
            )
    return taken


def _may_be_in(path: str, file: Record) -> bool:
    """Return whether a file lies at or below a path, or would if that had moved."""
    steps = [basename(file.root), *file.name.split("/")]
    return _is_below(path, file.path) or basename(path) in steps


def _is_below(path: str, file: str) -> bool:
    return (
        f"{file}/".startswith(f"{path}/")
        or fnmatchcase(file, path)
        or fnmatchcase(file, f"{path}/*")
    )
