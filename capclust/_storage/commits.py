"""This module publishes a result where its folder cannot be swapped: on object stores, and beside
Delta.

Each run has an id, which sorts after those of the runs before it, and puts its files under names
that hold that id. Then it commits, by writing one list of them: `_commits/ID.json`. The last list
is the result. Only then are earlier runs' files removed, and copies put under the usual names.

A run that appends to a result must not overtake another. So it first writes its list to
`_commits/EARLIER_ID.next`, which only one run can create.
"""

import json
import re
import secrets
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import cached_property

from capclust._storage.formats import check_header, reading
from capclust._storage.publish import (
    COMMITS,
    EXTRAS,
    MARK,
    MARK_TEXT,
    REPORT,
    SHARD,
    SUMMARY,
    ChangedResultError,
    list_inner_names,
    list_success_marks,
    write_new,
)
from capclust._storage.store import DELTA_LOG, REQUESTS, Store, is_hidden, move_files, split_path
from capclust._support.errors import StorageError

VERSION = 1
_ID = r"\d{10}-[0-9a-f]{8}"
# This stands for the commit of a result that has none.
_NO_ID = "0000000000-00000000"
_PART = re.compile(rf"(?:{SHARD}\w+/)?part-(?:({_ID})-)?\d+\.parquet")


@dataclass(frozen=True)
class Commit:
    """Paths are below the output folder. Labels in a Delta table have a version, and no paths.

    A comparison has no model.
    """

    id: str
    labels: list[str]
    labels_version: int | None
    model: str | None
    summary: str
    report: str

    @property
    def copies(self) -> dict[str, str]:
        """The usual names of the files that have one."""
        own = f"{COMMITS}/{self.id}/"
        paths = [*self.labels, self.model or "", self.report, self.summary]
        return {path.removeprefix(own): path for path in paths if path.startswith(own)}

    @cached_property
    def _names(self) -> set[str]:
        return {*self.labels, *self.copies}

    def lists(self, name: str) -> bool:
        return name in self._names


def read_last_commit(store: Store, folder: str) -> Commit | None:
    while ids := _list_ids(store, folder, r"\.json"):
        path = f"{folder}/{COMMITS}/{ids[-1]}.json"
        try:
            content = store.read(path)
        except Exception:
            if store.exists(path):
                raise
            continue  # a later run has replaced it since the listing
        with reading(path, "commit"):
            document = json.loads(content)
            check_header(document, path, "commit", VERSION)
            return Commit(**{key: document[key] for key in Commit.__dataclass_fields__})
    return None


def is_of_a_run(name: str) -> bool:
    """Return whether a file of `labels/` is there only on the way to a commit, or by one."""
    part = _PART.fullmatch(name)
    return bool(part and part[1])


def begin(store: Store, folder: str) -> None:
    """Mark the folder as ours, and as about to change."""
    store.make_folder(folder)
    store.write(f"{folder}/{MARK}", MARK_TEXT)
    store.make_folder(f"{folder}/{COMMITS}")
    for success in list_success_marks(folder):
        store.delete(success)


def commit(store: Store, staged: str, folder: str, labels_version: int | None = None) -> None:
    """Make the files in `staged` the result in `folder`. Call `begin` first."""
    record = _move_in(store, staged, folder, [], labels_version)
    write_new(store, f"{folder}/{COMMITS}/{record.id}.json", _encode(record))
    clean_up_after_commit(store, folder)


def append(
    store: Store,
    staged: str,
    folder: str,
    earlier: Commit | None,
    kept: Sequence[str],
    labels_version: int | None = None,
) -> None:
    """Commit as the next after `earlier`, whose `kept` files of labels stay part of the result."""
    record, claim = (
        _move_in(store, staged, folder, kept, labels_version),
        _name_claim(folder, earlier),
    )
    write_new(store, claim, _encode(record))
    finish_appending(store, folder)
    if read_last_commit(store, folder) != record:
        for path in (*record.labels[len(kept) :], f"{COMMITS}/{record.id}"):
            store.delete(f"{folder}/{path}")
        clean_up_after_commit(store, folder)
        raise ChangedResultError(folder)
    clean_up_after_commit(store, folder)


def finish_appending(store: Store, folder: str) -> None:
    """Write the commit that has been claimed as the next, since its run may have been killed."""
    claim = _name_claim(folder, read_last_commit(store, folder))
    if store.exists(claim):
        content = store.read(claim)
        write_new(store, f"{folder}/{COMMITS}/{json.loads(content)['id']}.json", content)


def clean_up_after_commit(store: Store, folder: str) -> None:
    """Make the folder hold just its last commit, and mark it as whole."""
    try:
        _settle(store, folder)
    except OSError as error:
        raise StorageError(
            f"The result in {folder} is committed, but earlier files may still lie beside it "
            f"({error}). Run again, with --overwrite if that is asked for."
        ) from None


def _name_claim(folder: str, earlier: Commit | None) -> str:
    return f"{folder}/{COMMITS}/{earlier.id if earlier else _NO_ID}.next"


def _encode(record: Commit) -> bytes:
    document = {"format": "capclust commit", "version": VERSION, **asdict(record)}
    return json.dumps(document, indent=1).encode()


def _move_in(
    store: Store, staged: str, folder: str, kept: Sequence[str], labels_version: int | None
) -> Commit:
    """Move the staged files into the folder under a new id, and return the list of them."""
    parts = map(_PART.fullmatch, list_inner_names(store, f"{folder}/labels"))
    ids = [
        *_list_ids(store, folder, r"(\.json)?"),
        *(part[1] for part in parts if part and part[1]),
    ]
    run = f"{1 + max((int(one[:10]) for one in ids), default=0):010d}-{secrets.token_hex(4)}"
    moves = {}
    for name in _list_files(store, staged):
        is_part = _PART.fullmatch(name.removeprefix("labels/"))
        moves[name] = (
            name.replace("part-", f"part-{run}-") if is_part else f"{COMMITS}/{run}/{name}"
        )

    store.sync(staged)
    move_files(store, {f"{staged}/{old}": f"{folder}/{new}" for old, new in moves.items()}, folder)
    return Commit(
        id=run,
        labels=[*kept, *(path for name, path in moves.items() if name.startswith("labels/"))],
        labels_version=labels_version,
        model=moves.get("model/model.json"),
        summary=moves[SUMMARY],
        report=moves[REPORT],
    )


def _settle(store: Store, folder: str) -> None:
    """Another run may commit at any time, so this goes on until the last commit stays the same."""
    settled = None
    while (last := read_last_commit(store, folder)) and last != settled:
        settled = last
        try:
            _copy_extras(store, folder, last)
            for name, path in last.copies.items():
                store.make_folder(split_path(f"{folder}/{name}")[0])
                store.copy(f"{folder}/{path}", f"{folder}/{name}")
        except Exception:
            if read_last_commit(store, folder) == last:
                raise
            continue
        with ThreadPoolExecutor(REQUESTS) as pool:
            list(pool.map(store.delete, _list_outdated(store, folder, last)))
        if _list_ids(store, folder, r"(\.json)?")[-1] == last.id:  # no later run is moving files in
            for success in list_success_marks(folder)[: 1 + bool(last.labels)][::-1]:
                with suppress(FileNotFoundError):
                    store.write(success, b"")


def _copy_extras(store: Store, folder: str, last: Commit) -> None:
    """Copy the files that lie beside the commit's summary, if its run made them."""
    for name in EXTRAS:
        if store.exists(own := f"{folder}/{COMMITS}/{last.id}/{name}"):
            store.copy(own, f"{folder}/{name}")
        else:
            store.delete(f"{folder}/{name}")


def _list_outdated(store: Store, folder: str, last: Commit) -> Iterator[str]:
    for name in list_inner_names(store, f"{folder}/labels"):
        part = _PART.fullmatch(name)
        if part and part[1]:
            stale = part[1] < last.id
        else:  # what else lies in a Delta table is its own
            stale = last.labels_version is None or bool(part) or name.startswith("labels.")
        if stale and name != DELTA_LOG and not last.lists(f"labels/{name}"):
            yield f"{folder}/labels/{name}"
    for name in store.list_names(f"{folder}/{COMMITS}") or ():
        if re.match(_ID, name) and name.removesuffix(".json") < last.id:
            yield f"{folder}/{COMMITS}/{name}"


def _list_ids(store: Store, folder: str, ending: str) -> list[str]:
    names = store.list_names(f"{folder}/{COMMITS}") or ()
    return sorted(found[1] for name in names if (found := re.fullmatch(f"({_ID}){ending}", name)))


def _list_files(store: Store, folder: str, above: str = "") -> Iterator[str]:
    for entry in store.list_entries(folder):
        if entry.is_folder:
            yield from _list_files(store, entry.path, f"{above}{entry.name}/")
        elif not is_hidden(entry.name):
            yield f"{above}{entry.name}"
