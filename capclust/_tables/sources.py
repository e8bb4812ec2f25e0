"""This module decides which files are the input, and of what kind they are."""

import re
from dataclasses import dataclass
from typing import Any, NamedTuple
from urllib.parse import unquote

import pyarrow as pa

from capclust._storage.store import Entry, Store
from capclust._support.errors import InputError
from capclust._support.progress import log
from capclust._tables.listing import list_files
from capclust._tables.logs import list_live_files

PARQUET = re.compile(r"\.(parquet|parq|pq)$", re.IGNORECASE)
CSV = re.compile(r"\.(csv|tsv|tab|psv|txt)(\.gz)?$", re.IGNORECASE)
GIS = re.compile(r"\.(geojsonl?|gpkg|shp|fgb|zip)$", re.IGNORECASE)
SIDECARS = re.compile(r"\.(dbf|shx|prj|cpg|qix|sbn|sbx|qmd|qpj)$", re.IGNORECASE)
WORKBOOK = re.compile(r"\.(xls[xmb]?|ods)$", re.IGNORECASE)
# Documents, and files that are still being written or are kept as a spare.
NOT_ROWS = re.compile(
    r"^(readme|licen[cs]e|notes|changelog)([.-][^.]*\.(txt|md)|\.txt)?$|^~\$|~$"
    r"|\.(md|rst|html?|pdf|docx?|png|jpe?g|json|ya?ml|toml|xml|ini|db|log|crc|md5|sha\d+|done"
    r"|tmp|temp|part|partial|filepart|crdownload|inprogress|bak)$",
    re.IGNORECASE,
)
HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


class DeclaredColumns(NamedTuple):
    """What a table's log says, which counts above what its files and folders say.

    Attributes:
        stored: each column under the names that it and its inner fields have in the files.
        values: for each file, the columns that are the same in all its rows, as Arrow's scalars.
    """

    schema: pa.Schema
    stored: dict[str, pa.Field]
    values: list[dict[str, Any]]


@dataclass(frozen=True)
class Source:
    """The `files` that `path` stands for. They lie below the folder `root`."""

    store: Store
    path: str
    root: str
    files: list[Entry]
    declared: DeclaredColumns | None = None
    version: int | None = None

    @property
    def places(self) -> list[str]:
        """What an output must keep clear of."""
        return [self.path, *(file.path for file in self.files)]

    @property
    def parquet(self) -> bool:
        return self.declared is not None or self.is_parquet(self.files[0])

    def is_parquet(self, file: Entry) -> bool:
        return bool(PARQUET.search(file.name)) or self.store.read(file.path, 4) == b"PAR1"

    def is_gis(self, file: Entry) -> bool:
        if file.name.lower().endswith(".json"):
            return self.store.read(file.path, 256).lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{")
        return bool(GIS.search(file.name))

    def is_workbook(self, file: Entry) -> bool:
        """Return whether a file is a zip or an OLE file.

        Some programs give plain text a workbook's name.
        """
        return bool(WORKBOOK.search(file.name)) and self.store.read(file.path, 2) in (
            b"PK",
            b"\xd0\xcf",
        )

    def name_of(self, file: Entry) -> str:
        """Return the file's path below `root`."""
        return file.path[len(self.root) + 1 :]

    def parse_folder_values(self, file: Entry) -> dict[str, str | None]:
        """Return the `key=value` folders between `root` and a file."""
        pairs = [step.split("=", 1) for step in self.name_of(file).split("/")[:-1] if "=" in step]
        return {unquote(key): None if text == HIVE_NULL else unquote(text) for key, text in pairs}


def find_source(store: Store, given: str) -> Source:
    """Return one table: the files are all of one kind, and there is at least one."""
    source, others = find_tables(store, store.resolve(given))
    if not source.files and len(others) == 1:  # whatever its name, the user must mean this one
        source, others = Source(store, source.path, source.root, others), []
    warn_of_others(others[:5])
    if not source.files:
        problem = "is empty" if store.exists(source.path) else "does not exist"
        raise InputError(
            f"{given} {'holds no table' if others else problem}. "
            "Give a Parquet, CSV, GIS or xlsx file, folder or glob, or a Delta table."
        )
    names = [file.name for file in source.files]
    if any(map(PARQUET.search, names)) and any(map(CSV.search, names)):
        raise InputError(
            f"{source.path} holds both Parquet and CSV files. Choose with a glob, such as "
            f"'{source.root}/*.parquet'."
        )
    return source


def find_tables(store: Store, path: str) -> tuple[Source, list[Entry]]:
    """Return the files at `path` that hold rows, if any; and the others, but for hidden ones."""
    root, found = list_files(store, path)
    is_one_file = [file.path for file in found] == [path]
    found = list_live_files(store, root, found, lambda: list_files(store, path)[1], is_one_file)
    possible = [file for file in found if not NOT_ROWS.search(file.name)]
    files = [file for file in possible if _is_named_like_a_table(file.name)]
    for kind in (GIS, WORKBOOK):
        files = files or [file for file in possible if kind.search(file.name)]
    if files and GIS.search(files[0].name):
        found = [file for file in found if not SIDECARS.search(file.name)]
    files = files or possible
    return Source(store, path, root, files), sorted(set(found) - set(files))


def warn_of_others(others: list[Entry]) -> None:
    for file in others:
        log.warning("Leaving out %s, which is not of the input's kind", file.path)


def _is_named_like_a_table(name: str) -> bool:
    return bool(PARQUET.search(name) or CSV.search(name)) or "." not in name
