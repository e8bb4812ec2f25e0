"""Finding the files of an input, and telling Parquet from CSV."""

import re
from dataclasses import dataclass

from capclust._errors import InputError
from capclust._progress import log
from capclust._storage.store import Store, parent_and_name

PARQUET = re.compile(r"\.(parquet|parq|pq)$", re.IGNORECASE)
CSV = re.compile(r"\.(csv|tsv|tab|psv|txt)(\.gz)?$", re.IGNORECASE)
NOTES = re.compile(r"(readme|license|licence|notes)\b", re.IGNORECASE)


@dataclass(frozen=True)
class Source:
    """`files` lie below `root`. `tidy` says that Spark, given `path`, would read exactly these."""

    store: Store
    path: str
    root: str
    files: list[str]
    parquet: bool
    tidy: bool

    @property
    def places(self) -> list[str]:
        """What an output must keep clear of."""
        return [self.path, *self.files]


def find_source(store: Store, given: str) -> Source:
    path = store.resolve(given)
    names, exists = store.names(path), store.exists(path)
    if "_delta_log" in (names or ()):
        raise InputError(
            f"{given} is a Delta table, whose files include deleted rows. Read it with "
            "spark.read.format('delta') and use capclust.spark, or export it as Parquet."
        )
    found = store.data_files(path)
    if not found:
        raise InputError(
            f"{given} {'is empty' if exists else 'does not exist'}. "
            "Give a Parquet or CSV file, folder or glob."
        )
    root = (
        path
        if names is not None
        else parent_and_name(path if exists else re.split(r"[*?\[{]", path)[0])[0]
    )
    return source_of(store, path, root, found, exists)


def source_of(store: Store, path: str, root: str, found: list[str], complete: bool) -> Source:
    """The tables among the files `found`, which are all of those at `path` if `complete`."""
    files = found
    if len(found) > 1:
        tables = [
            file
            for file in found
            if not NOTES.match(parent_and_name(file)[1]) or PARQUET.search(file)
        ]
        files = (
            [
                file
                for file in tables
                if PARQUET.search(file) or CSV.search(file) or "." not in parent_and_name(file)[1]
            ]
            or tables
            or found
        )
        if any(PARQUET.search(file) for file in files) and any(CSV.search(file) for file in files):
            raise InputError(
                f"{path} holds both Parquet and CSV files. Choose with a glob, such as "
                f"'{root}/*.parquet'."
            )
        for file in sorted(set(found) - set(files))[:5]:
            log.warning("Leaving out %s, which is neither Parquet nor CSV", file)
    parquet = bool(PARQUET.search(files[0])) or store.read(files[0], 4) == b"PAR1"
    return Source(store, path, root, files, parquet, complete and files == found)
