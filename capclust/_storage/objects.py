"""This module defines a store on S3, Google Cloud Storage or Azure, through obstore, which also
does the retrying.

Such a store has only objects: each appears whole or not at all, but no folder can be renamed. A
folder is a prefix that some object has.
"""

import io
import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache, lru_cache
from pathlib import Path
from typing import IO, Any

from capclust._storage.aws import resolve_aws
from capclust._storage.store import Entry, RangedFile, Store, split_path
from capclust._support.errors import InputError, RemoteError, get_first_line
from capclust._support.extras import import_optional

_BUCKET = re.compile(r"(s3a?|gs|az|azure|adl|abfss?)://[^/]+")
# A Parquet file's footer is asked for several times, so so much of some files' ends is kept.
TAIL_BYTES, KEPT_TAILS = 1 << 16, 256
# The library will not repeat a conditional write that got no reply, so we do.
CREATE_ATTEMPTS = 5
# An endpoint is plain HTTP only if the user has given such a one.
_CLIENT = {"allow_http": True, "timeout": "5min"}
# That time is for a request with all its body, so no request reads more than this.
RANGE_BYTES = 1 << 24
# An upload has at most 10,000 parts, and each but the last has at least LEAST_PART bytes.
MOST_PARTS, LEAST_PART = 9000, 5 << 20
# How stores refuse to copy a large object by themselves, as S3 does above 5 GB.
_TOO_LARGE = re.compile("InvalidRequest|EntityTooLarge|413 ")


def is_object_uri(path: str) -> bool:
    return _BUCKET.match(path) is not None


class ObjectStore(Store):
    """One bucket. It holds only the name, so an executor connects with its own environment."""

    is_object_store = is_portable = True

    def __init__(self, path: str) -> None:
        match = _BUCKET.match(path)
        assert match is not None
        self.bucket = match[0]
        _get_client(self.bucket, _read_settings())  # say at once what is missing

    def resolve(self, path: str) -> str:
        return "/".join([self.bucket, *filter(None, self._to_key(path).split("/"))])

    def to_uri(self, path: str) -> str:
        return path

    def exists(self, path: str) -> bool:
        return self.find_entry(path) is not None

    def list_names(self, path: str) -> list[str] | None:
        names = [entry.name for entry in self.list_entries(path)]
        return names or (None if self._to_key(path) else [])

    def find_entry(self, path: str) -> Entry | None:
        if key := self._to_key(path):
            with suppress(FileNotFoundError), self._translating_errors(path) as client:
                if (found := self._make_entry(client.head(key))).size:
                    return found
                return Entry(path, True, 0, 0) if self._has_children(path) else found
        return Entry(path, True, 0, 0) if not key or self._has_children(path) else None

    def list_entries(self, folder: str) -> list[Entry]:
        with self._translating_errors(folder) as client:
            listed = client.list_with_delimiter(self._to_key(folder) or None)
        files = {entry.path: entry for entry in map(self._make_entry, listed["objects"])}
        paths = (f"{self.bucket}/{prefix}" for prefix in listed["common_prefixes"])
        # Consoles and Hadoop mark a folder by an empty object, which is listed under its name.
        found = files | {path: Entry(path, True, 0, 0) for path in paths}
        return sorted(entry for path, entry in found.items() if path != folder)

    def open(self, path: str) -> IO[bytes]:
        key = self._to_key(path)
        with self._translating_errors(path) as client:
            described = client.head(key)
        size, tag = described["size"], described["e_tag"]
        tail_start = max(0, size - TAIL_BYTES)

        def read(start: int, count: int) -> Any:
            with self._translating_errors(path) as client:
                if start < tail_start:
                    return b"".join(_read_ranges(client, key, tag, start, start + count))
                tail = _read_tail(self.bucket, key, tag, tail_start, size)
                return tail[start - tail_start : start - tail_start + count]

        return io.BufferedReader(RangedFile(size, read))

    def fetch(self, path: str, scratch: Path) -> Path:
        copy = Path(tempfile.mkdtemp(dir=scratch), split_path(path)[1])
        with copy.open("wb") as file:
            file.writelines(self._download(path))
        return copy

    def read(self, path: str, count: int = -1) -> bytes:
        return super().read(path, count) if count >= 0 else b"".join(self._download(path))

    def write(self, path: str, content: bytes) -> None:
        with self._translating_errors(path) as client:
            client.put(self._to_key(path), content, use_multipart=False)

    def create(self, path: str, content: bytes) -> bool:
        for left in reversed(range(CREATE_ATTEMPTS)):
            try:
                with self._translating_errors(path) as client:
                    client.put(self._to_key(path), content, mode="create", use_multipart=False)
                return True
            except FileExistsError:
                # It may be our own, from an attempt whose reply was lost.
                with suppress(FileNotFoundError):
                    return self.read(path) == content
                return False
            except RemoteError:
                if not left:
                    raise
        return False

    def upload(self, local: Path, path: str) -> None:
        with self._translating_errors(path) as client:
            part_size = max(LEAST_PART, local.stat().st_size // MOST_PARTS)
            client.put(self._to_key(path), local, chunk_size=part_size)

    def copy(self, source: str, target: str) -> None:
        try:
            with self._translating_errors(source) as client:
                client.copy(self._to_key(source), self._to_key(target))
        except RemoteError as error:
            if not _TOO_LARGE.search(str(error)):
                raise
            with tempfile.TemporaryDirectory(prefix="capclust-") as scratch:
                self.upload(self.fetch(source, Path(scratch)), target)

    def make_folder(self, path: str) -> None:
        """Do nothing, since a folder comes with its first object."""

    def rename_new(self, source: str, target: str) -> bool:
        """Rename one object, to a name that no other run uses."""
        self.copy(source, target)
        self.delete(source)
        return True

    def delete(self, path: str) -> None:
        key = self._to_key(path)
        with self._translating_errors(path) as client:
            keys = [found["path"] for page in client.list(key) for found in page]
        with suppress(FileNotFoundError), self._translating_errors(path) as client:
            client.delete(keys)
        # Where folders are real, as on ADLS Gen2, they outlive their files and go only when empty.
        with self._translating_errors(path) as client:
            folders = client.list_with_delimiter(key)["common_prefixes"]
        for folder in folders:
            self.delete(f"{self.bucket}/{folder}")
        with suppress(FileNotFoundError), self._translating_errors(path) as client:
            client.delete(key)

    def get_deltalake_options(self) -> dict[str, str]:
        """Return the settings with which the deltalake package reaches this bucket as we do."""
        is_aws = self.bucket.startswith("s3")
        more = resolve_aws(dict(_read_settings())).for_deltalake() if is_aws else {}
        return {"allow_http": "true", **more}

    def _download(self, path: str) -> Iterator[Any]:
        """Yield an object's bytes in parts. A small one takes a single request."""
        key = self._to_key(path)
        with self._translating_errors(path) as client:
            reply = client.get(key)
            size, tag = reply.meta["size"], reply.meta["e_tag"]
            if size <= RANGE_BYTES:
                yield reply.bytes()
                return
            del reply  # this ends the request
            yield from _read_ranges(client, key, tag, 0, size)

    def _to_key(self, path: str) -> str:
        return path[len(self.bucket) :].strip("/")

    def _make_entry(self, described: Any) -> Entry:
        # Only a listing may give fractions of a second, and the same object must look the same.
        seconds = int(described["last_modified"].timestamp())
        path = f"{self.bucket}/{described['path']}"
        return Entry(path, False, described["size"], seconds * 10**9)

    def _has_children(self, path: str) -> bool:
        with self._translating_errors(path) as client:
            return bool(next(iter(client.list(self._to_key(path), chunk_size=1)), None))

    @contextmanager
    def _translating_errors(self, path: str) -> Iterator[Any]:
        """Yield the client, with its errors as those of any file system."""
        client = _get_client(self.bucket, _read_settings())
        from obstore import exceptions

        try:
            yield client
        except exceptions.BaseError as error:
            kind = {
                exceptions.AlreadyExistsError: FileExistsError,
                exceptions.NotFoundError: FileNotFoundError,
                exceptions.PermissionDeniedError: PermissionError,
                exceptions.UnauthenticatedError: PermissionError,
            }.get(type(error), RemoteError)
            cause = str(error).partition("\n\nDebug source")[0]
            if "NoSuchBucket" in cause:
                raise InputError(f"There is no bucket {self.bucket}. Check its name.") from None
            raise kind(f"{path}: {' '.join(cause.split())}") from None


def _read_ranges(client: Any, key: str, tag: str | None, start: int, end: int) -> Iterator[Any]:
    """Yield the bytes in parts, which must all be of the version of the object with this `tag`."""
    for first in range(start, end, RANGE_BYTES):
        options = {"range": (first, min(first + RANGE_BYTES, end))}
        yield client.get(key, options=options | ({"if_match": tag} if tag else {})).bytes()


@lru_cache(KEPT_TAILS)
def _read_tail(bucket: str, key: str, tag: str, start: int, end: int) -> bytes:
    """Return a range of an object.

    `tag` changes with the object, so that a rewritten one is read again.
    """
    return bytes(_get_client(bucket, _read_settings()).get_range(key, start=start, end=end))


def _read_settings() -> frozenset[tuple[str, str]]:
    """Return what a client reads when it is made. A notebook may change it later."""
    ours = ("AWS_", "GOOGLE_", "AZURE_")
    return frozenset(item for item in os.environ.items() if item[0].startswith(ours))


@cache
def _get_client(bucket: str, settings: frozenset[tuple[str, str]]) -> Any:
    alternative = ""
    if bucket.startswith("s3"):
        alternative = "Or give Spark its hadoop-aws connector, and write the path with s3a://."
    purpose = f"Reaching {bucket} without a connector of Spark's"
    stores = import_optional("obstore.store", purpose, alternative)
    more = resolve_aws(dict(settings)).for_obstore() if bucket.startswith("s3") else {}
    try:
        return stores.from_url(bucket, client_options=_CLIENT, **more)
    except Exception as error:
        cause = get_first_line(error)
        raise InputError(f"Cannot reach {bucket}: {cause}. Check its settings.") from None
