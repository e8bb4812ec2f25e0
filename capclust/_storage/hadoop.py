"""A store on any file system that Spark reaches, through its Hadoop classes."""

import tempfile
from pathlib import Path
from typing import Any

from capclust._storage.store import Store, parent_and_name


class HadoopStore(Store):
    def __init__(self, spark: Any, path: str) -> None:
        self._spark, self._path = spark, spark._jvm.org.apache.hadoop.fs.Path
        self._system = self._path(path).getFileSystem(
            spark._jsparkSession.sessionState().newHadoopConf()
        )

    @property
    def scheme(self) -> str:
        return str(self._system.getUri().getScheme())

    def resolve(self, path: str) -> str:
        return str(self._system.makeQualified(self._path(path)).toString())

    def uri(self, path: str) -> str:
        return path

    def exists(self, path: str) -> bool:
        return bool(self._system.exists(self._path(path)))

    def names(self, path: str) -> list[str] | None:
        if not self._system.isDirectory(self._path(path)):
            return None
        return sorted(
            status.getPath().getName() for status in self._system.listStatus(self._path(path))
        )

    def data_files(self, pattern: str) -> list[str]:
        if not self._system.globStatus(self._path(pattern)):
            return []
        # Spark lists large trees in parallel, and leaves out hidden and empty files.
        listing = (
            self._spark.read.format("binaryFile").option("recursiveFileLookup", True).load(pattern)
        )
        return sorted(
            self.from_spark(row.path)
            for row in listing.where("length > 0").select("path").collect()
        )

    def fetch(self, path: str, scratch: Path) -> Path:
        copy = Path(tempfile.mkdtemp(dir=scratch), parent_and_name(path)[1])
        self._system.copyToLocalFile(False, self._path(path), self._path(f"file://{copy}"), True)
        return copy

    def read(self, path: str, count: int = -1) -> bytes:
        if count < 0:
            with tempfile.TemporaryDirectory() as scratch:
                return self.fetch(path, Path(scratch)).read_bytes()
        stream = self._system.open(self._path(path))
        try:
            return bytes(byte for _ in range(count) if (byte := stream.read()) >= 0)
        finally:
            stream.close()

    def write(self, path: str, content: bytes) -> None:
        with tempfile.TemporaryDirectory() as scratch:
            Path(scratch, "file").write_bytes(content)
            self.upload(Path(scratch, "file"), path)

    def upload(self, local: Path, path: str) -> None:
        self._system.copyFromLocalFile(False, True, self._path(f"file://{local}"), self._path(path))

    def make_folder(self, path: str) -> None:
        self._system.mkdirs(self._path(path))

    def rename_new(self, source: str, target: str) -> bool:
        return not self.exists(target) and bool(
            self._system.rename(self._path(source), self._path(target))
        )

    def delete(self, path: str) -> None:
        self._system.delete(self._path(path), True)
