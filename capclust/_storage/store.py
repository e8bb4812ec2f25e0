"""This module defines the few file operations we need, and their local form.

Paths are text, so that URIs fit too.
"""

import io
import os
import re
import secrets
import shutil
import stat
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from typing import IO, Any, NamedTuple
from urllib.parse import unquote, urlparse
from urllib.request import url2pathname

from capclust._support.errors import StorageError

# So many files are handled at a time, since on a remote store each is mostly waiting.
REQUESTS = 16


def is_local(path: str) -> bool:
    return path.startswith("file:") or not re.match(r"[A-Za-z][A-Za-z0-9+.-]+:/", path)


DELTA_LOG = "_delta_log"


def is_hidden(name: str) -> bool:
    """Apply Spark's rule that marks, logs, checksums and copies under way are not data."""
    return (
        name.startswith((".", "_metadata", "_common_metadata"))
        or (name.startswith("_") and "=" not in name)
        or name.endswith("._COPYING_")
    )


def split_path(path: str) -> tuple[str, str]:
    parent, _, name = path.rpartition("/")
    return parent, name


class Entry(NamedTuple):
    """A file or folder. `modified` is in nanoseconds since 1970."""

    path: str
    is_folder: bool
    size: int
    modified: int

    @property
    def name(self) -> str:
        return split_path(self.path)[1]


class Store(ABC):
    """Paths that a store returns are absolute, and joined with "/"."""

    # Whether it has whole objects and no folders that can be renamed.
    is_object_store = False
    # Whether it can be sent to Spark's executors, which then use it without Java.
    is_portable = False

    @abstractmethod
    def resolve(self, path: str) -> str: ...

    def from_spark(self, uri: str) -> str:
        """Return a path from a file listing of Spark's, which is percent-encoded."""
        return self.resolve(uri if uri.startswith("file:") else unquote(uri))

    @abstractmethod
    def to_uri(self, path: str) -> str:
        """Return the path as Spark needs it."""

    @abstractmethod
    def exists(self, path: str) -> bool: ...

    @abstractmethod
    def list_names(self, path: str) -> list[str] | None:
        """Return what a folder holds, sorted, or None if `path` is not a folder."""

    @abstractmethod
    def find_entry(self, path: str) -> Entry | None:
        """Return what is at a path, or None."""

    def is_file(self, path: str) -> bool:
        """Ask this before looking below a path, which may need a right to list that we lack."""
        entry = self.find_entry(path)
        return entry is not None and not entry.is_folder

    @abstractmethod
    def list_entries(self, folder: str) -> list[Entry]:
        """Return what a folder holds, hidden or not, sorted."""

    @abstractmethod
    def open(self, path: str) -> IO[bytes]:
        """Return a file that can be read from any offset."""

    @abstractmethod
    def fetch(self, path: str, scratch: Path) -> Path:
        """Return the file on this machine: itself, or a copy in `scratch`."""

    def read(self, path: str, count: int = -1) -> bytes:
        with self.open(path) as file:
            return file.read(count)

    @abstractmethod
    def write(self, path: str, content: bytes) -> None: ...

    @abstractmethod
    def upload(self, local: Path, path: str) -> None: ...

    def create(self, path: str, content: bytes) -> bool:
        """Write to an object store unless `path` exists, and return whether it did."""
        raise NotImplementedError

    @abstractmethod
    def copy(self, source: str, target: str) -> None:
        """Copy one file, replacing any at `target`."""

    @abstractmethod
    def make_folder(self, path: str) -> None: ...

    @abstractmethod
    def rename_new(self, source: str, target: str) -> bool:
        """Rename, unless `target` exists. Returns whether it did."""

    @abstractmethod
    def delete(self, path: str) -> None: ...

    def swap(self, source: str, target: str) -> bool:
        """Replace `target` by `source` in one step, if this store can."""
        return False

    def sync(self, path: str) -> None:  # noqa: B027
        """Make what was written below `path` survive a power cut, if closing files does not."""

    def claim(self, folder: str) -> AbstractContextManager[Any] | None:
        """Mark a work folder as in use; None if a living process has, and the store can tell."""
        return nullcontext()


class RangedFile(io.RawIOBase):
    """A file to read, given its size and a function of an offset and a count."""

    def __init__(
        self, size: int, read: Callable[[int, int], Any], close: Callable[[], Any] = lambda: None
    ) -> None:
        self._size, self._read, self._close, self._offset = size, read, close, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        origin = {io.SEEK_SET: 0, io.SEEK_CUR: self._offset, io.SEEK_END: self._size}[whence]
        self._offset = origin + offset
        return self._offset

    def readinto(self, buffer: Any) -> int:
        count = min(len(buffer), self._size - self._offset)
        if count <= 0:
            return 0
        buffer[:count] = self._read(self._offset, count)
        self._offset += count
        return count

    def close(self) -> None:
        if not self.closed:
            self._close()
        super().close()


class LocalStore(Store):
    is_portable = True

    def resolve(self, path: str) -> str:
        if path.startswith("file:"):
            path = url2pathname(urlparse(path).path)
        return Path(path).expanduser().resolve().as_posix()

    def to_uri(self, path: str) -> str:
        return f"file://{path}" if path.startswith("/") else f"file:///{path}"

    def exists(self, path: str) -> bool:
        return Path(path).exists()

    def list_names(self, path: str) -> list[str] | None:
        return sorted(entry.name for entry in Path(path).iterdir()) if Path(path).is_dir() else None

    def find_entry(self, path: str) -> Entry | None:
        try:
            status = Path(path).stat()
        except (FileNotFoundError, NotADirectoryError):
            return None
        return Entry(path, stat.S_ISDIR(status.st_mode), status.st_size, status.st_mtime_ns)

    def list_entries(self, folder: str) -> list[Entry]:
        found = []
        for name in self.list_names(folder or "/") or []:
            path = f"{folder}/{name}"
            if entry := self.find_entry(path):
                found.append(entry)
            elif Path(path).is_symlink() and not is_hidden(name):
                raise FileNotFoundError(f"{path} is a link to nothing")
        return found

    def open(self, path: str) -> IO[bytes]:
        return Path(path).open("rb")

    def fetch(self, path: str, scratch: Path) -> Path:
        return Path(path)

    def write(self, path: str, content: bytes) -> None:
        Path(path).write_bytes(content)

    def upload(self, local: Path, path: str) -> None:
        shutil.move(local, path)

    def copy(self, source: str, target: str) -> None:
        spare = f"{source}.{secrets.token_hex(4)}"
        shutil.copyfile(source, spare)
        Path(spare).replace(target)

    def make_folder(self, path: str) -> None:
        Path(path).mkdir(parents=True, exist_ok=True)

    def rename_new(self, source: str, target: str) -> bool:
        if Path(source).is_file():
            try:  # a link, unlike a rename, fails if another writer was first
                os.link(source, target)
                Path(source).unlink()
                return True
            except FileExistsError:
                return False
            except OSError:  # this file system has no links
                pass
        if self.exists(target):
            return False
        Path(source).rename(target)
        return True

    def delete(self, path: str) -> None:
        if Path(path).is_dir():
            shutil.rmtree(path, ignore_errors=True)
        else:
            Path(path).unlink(missing_ok=True)

    def swap(self, source: str, target: str) -> bool:
        if Path(source).is_file():
            Path(source).replace(target)
            return True
        import ctypes

        exchange = (
            getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
        )
        from_cwd, rename_exchange = -100, 2
        return exchange is not None and not exchange(
            from_cwd, os.fsencode(source), from_cwd, os.fsencode(target), rename_exchange
        )

    def sync(self, path: str) -> None:
        below = [Path(folder, name) for folder, _, names in os.walk(path) for name in ("", *names)]
        for entry in below or [Path(path)]:
            # Windows cannot open a folder, and another writer's files may go at any time.
            with suppress(PermissionError, FileNotFoundError):
                handle = os.open(entry, os.O_RDONLY if entry.is_dir() else os.O_RDWR)
                try:
                    os.fsync(handle)
                finally:
                    os.close(handle)

    def claim(self, folder: str) -> AbstractContextManager[Any] | None:
        from filelock import FileLock, Timeout

        try:
            return FileLock(f"{folder}/lock").acquire(blocking=False)
        except (Timeout, FileNotFoundError, FileExistsError):  # its run may just be removing it
            return None


def move_files(store: Store, moves: Mapping[str, str], folder: str) -> None:
    """Rename files side by side to new paths within a folder. Raise an error if one fails."""
    with ThreadPoolExecutor(REQUESTS) as pool:
        list(pool.map(store.make_folder, {split_path(path)[0] for path in moves.values()}))
        if not all(list(pool.map(store.rename_new, moves, moves.values()))):
            raise StorageError(f"Could not move the files into {folder}. Run again.")
