"""This module reads the logs that say which of a table's files are rows.

We follow those, or refuse.
"""

import json
import re
from collections.abc import Callable, Iterator
from typing import Any

from capclust._storage.commits import is_of_a_run, read_last_commit
from capclust._storage.publish import COMMITS
from capclust._storage.store import DELTA_LOG, Entry, Store, is_hidden, split_path
from capclust._support.errors import ChangedInputError, InputError

SINK_LOG = "_spark_metadata"


def list_live_files(
    store: Store,
    root: str,
    files: list[Entry],
    relisted: Callable[[], list[Entry]],
    is_one_file: bool = False,
) -> list[Entry]:
    """Return the `files`, found below `root`, less those that a log in a folder above leaves
    out.
    """
    below: dict[str, list[Entry]] = {}
    for file in files:
        for folder in _list_folders_above(file.path):
            below.setdefault(folder, []).append(file)
    dead: set[str] = set()
    for folder, inside in below.items():
        names = _list_names(store, folder, f"{folder}/".startswith(f"{root}/"), is_one_file)
        kind = _detect_table_format(store, folder, names)
        # A CSV file that someone put there is none of the table's business.
        if kind and not all(file.name.lower().endswith(".csv") for file in inside):
            fix = "Read it through Spark's catalog, as table:NAME, or export it as Parquet."
            if DELTA_LOG in names:
                fix = "Give just that folder as the input."
            raise InputError(f"{folder} is {kind} table, whose files include deleted rows. {fix}")
        if COMMITS in names:
            dead |= _find_uncommitted_labels(store, folder, inside, relisted)
        if SINK_LOG in names:
            written = _read_sink_log(store, folder)
            dead |= {file.path for file in inside if file.name not in written}
        dead |= {f"{folder}/{name}" for name in _find_uncommitted(store, folder, names)}
    return [file for file in files if file.path not in dead]


def iterate_log_entries(store: Store, folder: str) -> Iterator[dict[str, Any]]:
    """Yield the entries of a log of Structured Streaming: a version line, then JSON lines, per
    batch.

    Every few batches, a file N.compact repeats all that came before.
    """
    names = [
        name for name in store.list_names(folder) or [] if re.fullmatch(r"\d+(\.compact)?", name)
    ]
    names.sort(key=lambda name: int(name.removesuffix(".compact")))
    first = max((j for j, name in enumerate(names) if name.endswith(".compact")), default=0)
    for name in names[first:]:
        for line in store.read(f"{folder}/{name}").splitlines()[1:]:
            yield _parse(line, f"{folder}/{name}")


def _list_folders_above(path: str) -> Iterator[str]:
    """Yield the folders above, nearest first.

    What lies in a hidden one was named on purpose, so we stop there.
    """
    while "/" in path:
        path, name = split_path(path)
        if is_hidden(name) or path.endswith("/"):
            return
        yield path


def _list_names(store: Store, folder: str, listed: bool, is_optional: bool) -> set[str]:
    """Return the names in a folder.

    Unless it is to be `listed`, only the names of known logs are probed, since a folder above the
    input may be huge or closed to us. That is also done if a listing that `is_optional` fails.
    """
    if listed:
        try:
            return set(store.list_names(folder or "/") or ())
        except OSError:
            if not is_optional:
                raise
    marks = DELTA_LOG, ".hoodie", "metadata", "snapshot", "manifest", SINK_LOG, COMMITS
    try:
        return {mark for mark in marks if store.exists(f"{folder}/{mark}")}
    except Exception:  # each file system has its own way to deny access
        return set()


def _detect_table_format(store: Store, folder: str, names: set[str]) -> str | None:
    if DELTA_LOG in names:
        return "a Delta"
    if ".hoodie" in names:
        return "a Hudi"
    if "metadata" in names and any(
        ".metadata.json" in name for name in store.list_names(f"{folder}/metadata") or ()
    ):
        return "an Iceberg"
    if {"snapshot", "manifest"} <= names and any(
        name.startswith("snapshot-") for name in store.list_names(f"{folder}/snapshot") or ()
    ):
        return "a Paimon"
    return None


def _find_uncommitted_labels(
    store: Store, output: str, files: list[Entry], relisted: Callable[[], list[Entry]]
) -> set[str]:
    """Return the label files in an output of our own that are not those of its last commit."""
    last = read_last_commit(store, output)
    labels = {file.path for file in files if file.path.startswith(f"{output}/labels/")}
    if last is None:
        return {path for path in labels if is_of_a_run(split_path(path)[1])}
    dead = {path for path in labels if not last.lists(path[len(output) + 1 :])}
    # Some may be absent because a glob leaves them out, or because they came after the listing.
    if len(labels - dead) < len(last.labels) and (
        {file.path for file in relisted() if file.path.startswith(f"{output}/labels/")} != labels
    ):
        raise ChangedInputError(f"Another run is replacing {output}.")
    return dead


def _read_sink_log(store: Store, folder: str) -> set[str]:
    """Return the files that a streaming query committed.

    Their names are unique, and survive a move.
    """
    entries = iterate_log_entries(store, f"{folder}/{SINK_LOG}")
    return {split_path(entry["path"])[1] for entry in entries if entry["action"] == "add"}


def _find_uncommitted(store: Store, folder: str, names: set[str]) -> set[str]:
    """Return the files of unfinished or replaced writes.

    Databricks marks each write by `_started_ID` and `_committed_ID`, and deletes files later.
    """
    writes = [mark for name in names if (mark := re.fullmatch(r"_(started|committed)_(\d+)", name))]
    dead: set[str] = set()
    for write in {mark[2] for mark in writes}:
        commit, added = f"{folder}/_committed_{write}", []
        if f"_committed_{write}" in names:
            changes = _parse(store.read(commit), commit)
            added = changes["added"]
            dead |= set(changes["removed"])
        dead |= {name for name in names if f"-tid-{write}-" in name and name not in added}
    return dead


def _parse(text: bytes, path: str) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        raise InputError(f"The log file {path} is damaged. Restore it from a copy.") from None
