"""This module defines a store on any file system that Spark reaches, through its Hadoop classes."""

import io
import re
import secrets
import tempfile
from pathlib import Path
from typing import IO, Any

from capclust._compat.spark_internals import Hadoop
from capclust._storage.store import Entry, RangedFile, Store, split_path

OBJECT_SCHEMES = {"s3", "s3a", "s3n", "gs", "wasb", "wasbs", "abfs", "abfss", "oss", "cos"}


class HadoopStore(Store):
    def __init__(self, hadoop: Hadoop, path: str) -> None:
        self._new_path = hadoop.jvm.org.apache.hadoop.fs.Path
        self._read_fully = hadoop.jvm.org.apache.commons.io.IOUtils.toByteArray
        self._system = self._to_java_path(path).getFileSystem(hadoop.configuration)
        self.is_object_store = self.scheme in OBJECT_SCHEMES

    def _to_java_path(self, path: str) -> Any:
        """Return Hadoop's path, with a slash after a bare `hdfs://host`, which it would reject."""
        is_root = re.fullmatch(r"[^/]*:(//[^/]*)?", path)
        return self._new_path(f"{path}/" if is_root else path)

    @property
    def scheme(self) -> str:
        return str(self._system.getUri().getScheme())

    def resolve(self, path: str) -> str:
        return str(self._system.makeQualified(self._to_java_path(path)).toString()).rstrip("/")

    def to_uri(self, path: str) -> str:
        return path

    def exists(self, path: str) -> bool:
        return bool(self._system.exists(self._to_java_path(path)))

    def list_names(self, path: str) -> list[str] | None:
        if not self._system.isDirectory(self._to_java_path(path)):
            return None
        return sorted(
            status.getPath().getName()
            for status in self._system.listStatus(self._to_java_path(path))
        )

    def find_entry(self, path: str) -> Entry | None:
        if not self.exists(path):
            return None
        return _make_entry(path, self._system.getFileStatus(self._to_java_path(path)))

    def list_entries(self, folder: str) -> list[Entry]:
        statuses = self._system.listStatus(self._to_java_path(folder))
        return sorted(
            _make_entry(f"{folder}/{each.getPath().getName()}", each) for each in statuses
        )

    def open(self, path: str) -> IO[bytes]:
        size = self._system.getFileStatus(self._to_java_path(path)).getLen()
        stream = self._system.open(self._to_java_path(path))

        def read(start: int, count: int) -> Any:
            stream.seek(start)
            return self._read_fully(stream, count)

        return io.BufferedReader(RangedFile(size, read, stream.close))

    def fetch(self, path: str, scratch: Path) -> Path:
        copy = Path(tempfile.mkdtemp(dir=scratch), split_path(path)[1])
        self._system.copyToLocalFile(
            False, self._to_java_path(path), self._to_java_path(f"file://{copy}"), True
        )
        return copy

    def read(self, path: str, count: int = -1) -> bytes:
        if count >= 0:
            return super().read(path, count)
        # A copy on disk is far quicker than many bytes through Py4J.
        with tempfile.TemporaryDirectory() as scratch:
            return self.fetch(path, Path(scratch)).read_bytes()

    def write(self, path: str, content: bytes) -> None:
        with tempfile.TemporaryDirectory() as scratch:
            Path(scratch, "file").write_bytes(content)
            self.upload(Path(scratch, "file"), path)

    def upload(self, local: Path, path: str) -> None:
        self._system.copyFromLocalFile(
            False, True, self._to_java_path(f"file://{local}"), self._to_java_path(path)
        )

    def create(self, path: str, content: bytes) -> bool:
        """Write a new file. S3A can write on a condition from Hadoop 3.4.2.

        For the others we rely on a rename.
        """
        spare = "/.".join(split_path(path)) + f".{secrets.token_hex(4)}"
        if not self.scheme.startswith("s3"):
            self.write(spare, content)
            renamed = self.rename_new(spare, path)
            self.delete(spare)
            return renamed
        try:
            builder = self._system.createFile(self._to_java_path(path)).overwrite(False)
            stream = builder.opt("fs.option.create.conditional.overwrite", "true").build()
            stream.write(bytearray(content))
            stream.close()
        except Exception:
            if not self.exists(path):
                raise
            return self.read(path) == content
        return True

    def copy(self, source: str, target: str) -> None:
        with tempfile.TemporaryDirectory() as scratch:
            self.upload(self.fetch(source, Path(scratch)), target)

    def make_folder(self, path: str) -> None:
        self._system.mkdirs(self._to_java_path(path))

    def rename_new(self, source: str, target: str) -> bool:
        return not self.exists(target) and bool(
            self._system.rename(self._to_java_path(source), self._to_java_path(target))
        )

    def delete(self, path: str) -> None:
        self._system.delete(self._to_java_path(path), True)


def _make_entry(path: str, status: Any) -> Entry:
    return Entry(path, status.isDirectory(), status.getLen(), status.getModificationTime() * 10**6)
