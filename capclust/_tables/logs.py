"""Tables whose own log says which of their files are rows. We follow that log, or refuse."""

import json
import re
from collections.abc import Iterator
from typing import Any

from capclust._storage.store import Entry, Store, is_hidden, parent_and_name
from capclust._support.errors import InputError

SINK_LOG = "_spark_metadata"


def live_files(store: Store, root: str, files: list[Entry]) -> list[Entry]:
    """The `files`, found below `root`, less those that a log in a folder above leaves out."""
    below: dict[str, list[Entry]] = {}
    for file in files:
        for folder in _folders_above(file.path):
            below.setdefault(folder, []).append(file)
    dead: set[str] = set()
    for folder, inside in below.items():
        names = _names(store, folder, listed=f"{folder}/".startswith(f"{root}/"))
        kind = _table_format(store, folder, names)
        # A CSV file that someone put there is none of the table's business.
        if kind and not all(file.name.lower().endswith(".csv") for file in inside):
            raise InputError(
                f"{folder} is {kind} table, whose files include deleted rows. Read it with Spark "
                "and use capclust.spark, or export it as Parquet."
            )
        if SINK_LOG in names:
            written = _written_by_sink(store, folder)
            dead |= {file.path for file in inside if file.name not in written}
        dead |= {f"{folder}/{name}" for name in _uncommitted(store, folder, names)}
    return [file for file in files if file.path not in dead]


def log_entries(store: Store, folder: str) -> Iterator[dict[str, Any]]:
    """The entries of a log of Structured Streaming: a version line, then JSON lines, per batch.

    Every few batches, a file N.compact repeats all that came before.
    """
    names = [name for name in store.names(folder) or [] if re.fullmatch(r"\d+(\.compact)?", name)]
    names.sort(key=lambda name: int(name.removesuffix(".compact")))
    first = max((j for j, name in enumerate(names) if name.endswith(".compact")), default=0)
    for name in names[first:]:
        for line in store.read(f"{folder}/{name}").splitlines()[1:]:
            yield _parsed(line, f"{folder}/{name}")


def _folders_above(path: str) -> Iterator[str]:
    """Nearest first. What lies in a hidden folder was named on purpose, and is no table's row."""
    while "/" in path:
        path, name = parent_and_name(path)
        if is_hidden(name) or path.endswith("/"):
            return
        yield path


def _names(store: Store, folder: str, listed: bool) -> set[str]:
    """The names in a folder. One above the input may be huge or closed to us, so we only ask."""
    if listed:
        return set(store.names(folder or "/") or ())
    marks = "_delta_log", ".hoodie", "metadata", "snapshot", "manifest", SINK_LOG
    try:
        return {mark for mark in marks if store.exists(f"{folder}/{mark}")}
    except Exception:  # each file system has its own way to deny access
        return set()


def _table_format(store: Store, folder: str, names: set[str]) -> str | None:
    if "_delta_log" in names:
        return "a Delta"
    if ".hoodie" in names:
        return "a Hudi"
    if "metadata" in names and any(
        ".metadata.json" in name for name in store.names(f"{folder}/metadata") or ()
    ):
        return "an Iceberg"
    if {"snapshot", "manifest"} <= names and any(
        name.startswith("snapshot-") for name in store.names(f"{folder}/snapshot") or ()
    ):
        return "a Paimon"
    return None


def _written_by_sink(store: Store, folder: str) -> set[str]:
    """The files that a streaming query committed. Their names are unique, and survive a move."""
    entries = log_entries(store, f"{folder}/{SINK_LOG}")
    return {parent_and_name(entry["path"])[1] for entry in entries if entry["action"] == "add"}


def _uncommitted(store: Store, folder: str, names: set[str]) -> set[str]:
    """Databricks marks each write by `_started_ID` and `_committed_ID`, and deletes files later."""
    writes = [mark for name in names if (mark := re.fullmatch(r"_(started|committed)_(\d+)", name))]
    dead: set[str] = set()
    for write in {mark[2] for mark in writes}:
        commit, added = f"{folder}/_committed_{write}", []
        if f"_committed_{write}" in names:
            changes = _parsed(store.read(commit), commit)
            added = changes["added"]
            dead |= set(changes["removed"])
        dead |= {name for name in names if f"-tid-{write}-" in name and name not in added}
    return dead


def _parsed(text: bytes, path: str) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        raise InputError(f"The log file {path} is damaged. Restore it from a copy.") from None
