"""This module finds the files at a path or glob, by the same rules on every store."""

import re
from collections.abc import Iterator
from fnmatch import fnmatchcase

from capclust._storage.store import Entry, Store, is_hidden, split_path

_WILDCARD = re.compile(r"[*?\[{\\]")


def list_files(store: Store, path: str) -> tuple[str, list[Entry]]:
    """Return the folder that `path` starts from, and the files below it that are not hidden or
    empty.

    A path that exists is never a glob. A hidden name counts only where it is spelled out.
    """
    if entry := store.find_entry(path):
        root = path if entry.is_folder else split_path(path)[0]
        matches = [entry]
    else:
        root = _find_fixed_part(store, path)
        top = store.find_entry(root or "/")
        patterns = _expand_braces(path[len(root) + 1 :]) if top else []
        start = Entry(root, True, 0, 0)
        matches = [
            m for pattern in patterns for m in _match_steps(store, start, pattern.split("/"))
        ]
    files = {file.path: file for match in matches for file in _list_below(store, match)}
    return root, sorted(files.values(), key=lambda file: file.path.split("/"))


def _find_fixed_part(store: Store, pattern: str) -> str:
    """Return the folders before the first wildcard.

    A folder named `in[1]` holds none if it exists.
    """
    root = split_path(pattern)[0]
    while _WILDCARD.search(root) and not store.exists(root):
        root = split_path(root)[0]
    return root


def _expand_braces(pattern: str) -> list[str]:
    """Return `a{1,2}` as `a1` and `a2`."""
    braces = re.search(r"(?<!\\)\{([^{}]*)\}", pattern)
    if braces is None:
        return [pattern]
    before, after = pattern[: braces.start()], pattern[braces.end() :]
    return [full for one in braces[1].split(",") for full in _expand_braces(before + one + after)]


def _match_steps(store: Store, entry: Entry, steps: list[str]) -> Iterator[Entry]:
    if not steps:
        yield entry
        return
    if not entry.is_folder:
        return
    step, *rest = steps
    if step == "**":
        yield from _match_steps(store, entry, rest)
    # Hadoop's ways to escape a character and to negate a set, in those of Python.
    pattern = re.sub(r"\\(.)", r"[\1]", step).replace("[^", "[!")
    for child in store.list_entries(entry.path):
        if child.name == step or (fnmatchcase(child.name, pattern) and not is_hidden(child.name)):
            yield from _match_steps(store, child, steps if step == "**" else rest)


def _list_below(store: Store, entry: Entry) -> Iterator[Entry]:
    if entry.is_folder:
        for child in store.list_entries(entry.path):
            if not is_hidden(child.name):
                yield from _list_below(store, child)
    elif entry.size:
        yield entry
