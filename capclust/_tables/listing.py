"""The files at a path or glob, by the same rules on every store."""

import re
from collections.abc import Iterator
from fnmatch import fnmatchcase

from capclust._storage.store import Entry, Store, is_hidden, parent_and_name

_WILDCARD = re.compile(r"[*?\[{\\]")


def list_files(store: Store, path: str) -> tuple[str, list[Entry]]:
    """The folder that `path` starts from, and the files below it that are not hidden or empty.

    A path that exists is never a glob. A hidden name counts only where it is spelled out.
    """
    if entry := store.entry(path):
        root = path if entry.is_folder else parent_and_name(path)[0]
        matches = [entry]
    else:
        root = _fixed_part(store, path)
        top = store.entry(root or "/")
        patterns = _alternatives(path[len(root) + 1 :]) if top else []
        start = Entry(root, True, 0, 0)
        matches = [m for pattern in patterns for m in _matches(store, start, pattern.split("/"))]
    files = {file.path: file for match in matches for file in _below(store, match)}
    return root, sorted(files.values(), key=lambda file: file.path.split("/"))


def _fixed_part(store: Store, pattern: str) -> str:
    """The folders before the first wildcard. A folder named `in[1]` holds none if it exists."""
    root = parent_and_name(pattern)[0]
    while _WILDCARD.search(root) and not store.exists(root):
        root = parent_and_name(root)[0]
    return root


def _alternatives(pattern: str) -> list[str]:
    """`a{1,2}` as `a1` and `a2`."""
    braces = re.search(r"(?<!\\)\{([^{}]*)\}", pattern)
    if braces is None:
        return [pattern]
    before, after = pattern[: braces.start()], pattern[braces.end() :]
    return [full for one in braces[1].split(",") for full in _alternatives(before + one + after)]


def _matches(store: Store, entry: Entry, steps: list[str]) -> Iterator[Entry]:
    if not steps:
        yield entry
        return
    if not entry.is_folder:
        return
    step, *rest = steps
    if step == "**":
        yield from _matches(store, entry, rest)
    # Hadoop's ways to escape a character and to negate a set, in those of Python.
    pattern = re.sub(r"\\(.)", r"[\1]", step).replace("[^", "[!")
    for child in store.entries(entry.path):
        if child.name == step or (fnmatchcase(child.name, pattern) and not is_hidden(child.name)):
            yield from _matches(store, child, steps if step == "**" else rest)


def _below(store: Store, entry: Entry) -> Iterator[Entry]:
    if entry.is_folder:
        for child in store.entries(entry.path):
            if not is_hidden(child.name):
                yield from _below(store, child)
    elif entry.size:
        yield entry
