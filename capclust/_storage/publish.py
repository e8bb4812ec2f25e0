"""This module makes output appear whole or not at all.

A run writes into a hidden work folder beside its output, and renames the result into place. Where
a folder cannot be renamed, `commits` takes over.
"""

import re
import secrets
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from posixpath import basename

from capclust._storage.store import DELTA_LOG, REQUESTS, Store, is_hidden, split_path
from capclust._support.errors import StorageError
from capclust._support.progress import log

MARK, CLAIMED, COMMITS, SUCCESS = "_CAPCLUST", "claimed", "_commits", "_SUCCESS"
MARK_TEXT = b"capclust wrote this folder, and --overwrite may replace it.\n"
SUMMARY, RUN, REPORT = "summary.json", "run.json", "report.html"
CLUSTERS, TERRITORIES = "clusters.csv", "territories.geojson"
# These two are the further tables of a comparison.
RESULTS, MOVES = "results.csv", "moves.csv"
# An output has some of these beside its summary.
EXTRAS = CLUSTERS, TERRITORIES, RUN, RESULTS, MOVES
OURS = {MARK, COMMITS, SUCCESS, SUMMARY, *EXTRAS, "labels", "model", REPORT}
# The folder of each cluster's labels is called this and its number, if they are partitioned.
SHARD = "cluster="
# How the names of our files in those folders begin.
OURS_BELOW = {"labels": ("part-", "labels."), "model": ("model.json",)}
# An object store cannot tell whether a work folder's run is alive. At this age we take it for dead.
ABANDONED_SECONDS = 2 * 24 * 3600


@dataclass(frozen=True)
class Staging:
    """Write to `path`, then `publish`. Other files of the run may go in `folder`."""

    store: Store
    target: str
    folder: str

    @property
    def path(self) -> str:
        return f"{self.folder}/new"

    def publish(self, replace: bool) -> None:
        store, target = self.store, self.target
        store.sync(self.path)
        if store.is_object_store:  # here it is one file
            if replace:
                return store.copy(self.path, target)
            if store.create(target, store.read(self.path)):
                return
        elif store.rename_new(self.path, target):
            return
        elif replace or store.list_names(target) == []:
            if store.swap(self.path, target):
                return
            # Should we die between these two steps, the next run puts the old output back.
            if store.rename_new(target, f"{self.folder}/old") and store.rename_new(
                self.path, target
            ):
                return
        raise StorageError(
            f"Could not publish {target}: another run wrote it meanwhile, or it cannot be renamed."
        )

    def replace_unchanged(self, summary: bytes) -> None:
        """Publish in place of the result that has this `summary`, and of no other."""
        store, target, old = self.store, self.target, f"{self.folder}/old"
        store.sync(self.path)
        if store.read(f"{target}/{SUMMARY}") == summary:
            # Another run may still come first, so we look again at what we have taken away.
            if store.swap(self.path, target):
                if store.read(f"{self.path}/{SUMMARY}") == summary:
                    return
                store.swap(self.path, target)
            elif store.rename_new(target, old):
                is_unchanged = store.read(f"{old}/{SUMMARY}") == summary
                if is_unchanged and store.rename_new(self.path, target):
                    return
        raise ChangedResultError(target)


class ChangedResultError(StorageError):
    def __init__(self, target: str) -> None:
        super().__init__(
            f"Another run has changed {target} meanwhile, so nothing was added. Run again."
        )


def list_inner_names(store: Store, folder: str) -> list[str]:
    """Return what is in a folder of an output, with each cluster's files in place of its folder."""
    names = store.list_names(folder) or []
    shards = [name for name in names if name.startswith(SHARD) and DELTA_LOG not in names]
    with ThreadPoolExecutor(REQUESTS) as pool:
        listings = pool.map(lambda name: store.list_names(f"{folder}/{name}") or (), shards)
        inner = [f"{name}/{one}" for name, own in zip(shards, listings, strict=True) for one in own]
    return sorted({*names, *inner} - {*shards})


def list_success_marks(folder: str) -> list[str]:
    """Return the empty files that say that an output, and its files of labels, are whole."""
    return [f"{folder}/{SUCCESS}", f"{folder}/labels/{SUCCESS}"]


@contextmanager
def staging(store: Store, target: str) -> Iterator[Staging]:
    """Yield a work folder for `target`, after clearing those that dead runs left."""
    recover(store, target)
    parent, name = split_path(target)
    folder = f"{parent}/.{name}.capclust-{secrets.token_hex(6)}"
    store.make_folder(folder)
    try:
        with store.claim(folder) or nullcontext():
            store.write(f"{folder}/{CLAIMED}", b"")
            yield Staging(store, target, folder)
    finally:
        _clear(store, folder, target)


def write_new(store: Store, path: str, content: bytes) -> None:
    """Make a whole file appear, unless another writer was first."""
    if store.is_object_store:
        store.create(path, content)
        return
    folder = split_path(path)[0]
    with staging(store, f"{folder}/file") as stage:
        store.write(stage.path, content)
        store.sync(stage.path)
        store.rename_new(stage.path, path)
    store.sync(folder)


def recover(store: Store, target: str) -> None:
    parent, name = split_path(target)
    if store.is_object_store and parent.endswith("/"):
        raise StorageError(f"{target} is a whole bucket. Give a folder in it.")
    try:
        others = store.list_names(parent or "/") or []
    except OSError as error:
        if not store.is_object_store:
            raise
        # Others' keys, such as one with "//" in it, can spoil a listing. Only tidying needs this.
        log.info("Cannot look for work folders that dead runs left in %s: %s", parent, error)
        return
    for other in others:
        folder = f"{parent}/{other}"
        # A folder without the mark belongs to a run that is only just starting.
        if (
            re.fullmatch(re.escape(f".{name}.capclust-") + "[0-9a-f]{12}", other)
            and (mark := store.find_entry(f"{folder}/{CLAIMED}"))
            and not (
                store.is_object_store and time.time() - mark.modified / 1e9 < ABANDONED_SECONDS
            )
            and (claim := store.claim(folder))
        ):
            with claim:
                _clear(store, folder, target)


def _clear(store: Store, folder: str, target: str) -> None:
    if (
        store.exists(f"{folder}/old")
        and not store.exists(target)
        and not store.rename_new(f"{folder}/old", target)
    ):
        return
    store.delete(folder)


def check_output_folder(store: Store, target: str, overwrite: bool, inputs: Sequence[str]) -> None:
    """Refuse an output that would destroy anything but our own earlier result."""
    check_apart(target, inputs)
    entry, names = store.find_entry(target), store.list_names(target) or []
    if entry is None or (entry.is_folder and not names):
        return
    if MARK not in names:
        raise StorageError(
            f"{target} exists and capclust did not write it, so it is never replaced. "
            "Choose another --output."
        )
    # A first run that was killed on its way to a commit has left no result.
    commits = store.list_names(f"{target}/{COMMITS}") or ()
    if not overwrite and (SUMMARY in names or any(c.endswith(".json") for c in commits)):
        raise StorageError(
            f"{target} holds an earlier result. Add --overwrite to replace it, or choose another "
            "--output."
        )
    if foreign := _list_foreign_files(store, target, names):
        raise StorageError(
            f"{target} holds {foreign[0]!r}, which capclust did not write. "
            "Move it away, or choose another --output."
        )


def _list_foreign_files(store: Store, target: str, names: list[str]) -> list[str]:
    """Return what others have put in an output, at its top or among its model and its labels."""
    found = [name for name in names if name not in OURS]
    for folder, ours in OURS_BELOW.items():
        inner = list_inner_names(store, f"{target}/{folder}")
        if DELTA_LOG not in inner:  # what lies in a Delta table is its own, and stays
            found += [
                f"{folder}/{name}"
                for name in inner
                if not (basename(name).startswith(ours) or is_hidden(basename(name)))
            ]
    return [name for name in found if name != ".DS_Store" and not name.endswith(".crc")]


def check_apart(target: str, inputs: Sequence[str], argument: str = "--output") -> None:
    for path in inputs:
        if f"{path}/".startswith(f"{target}/"):
            raise StorageError(
                f"The output {target} holds the input {path}. Choose another {argument}."
            )
        if target.startswith(f"{path}/"):
            raise StorageError(
                f"The output {target} lies inside the input {path}, so a later run would read it. "
                f"Choose another {argument}."
            )
