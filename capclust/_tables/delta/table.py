"""This module defines a Delta table at one version.

The deltalake package replays its log, and we read its files.
"""

import hashlib
import json
import math
import re
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from capclust._storage.publish import Staging
from capclust._storage.store import DELTA_LOG, REQUESTS, Entry, Store
from capclust._support.errors import InputError, get_first_line
from capclust._tables.delta.library import import_deltalake
from capclust._tables.delta.schema import declare_columns, map_stored_names, parse_partition_value
from capclust._tables.sources import DeclaredColumns, Source
from capclust._tables.versions import (
    BYTES_IN_PATH,
    CHANGE_TYPE,
    FEED_SETTING,
    Version,
    flatten_types,
    make_feed_error,
    make_follow_error,
)

# Any other feature that a table asks of its readers may change what its files mean.
KNOWN_FEATURES = {
    *("columnMapping", "deletionVectors", "timestampNtz", "v2Checkpoint", "vacuumProtocolCheck"),
    *("typeWidening", "typeWidening-preview", "variantType"),
}
USE_SPARK = "Run with --engine spark in a session that has Delta"


class DeltaTable:
    def __init__(self, store: Store, path: str, version: int | None = None) -> None:
        self.name, self.places, self._store = path, [path], store
        self._commits: dict[int, list[dict[str, Any]]] = {}
        with self._replaying(version) as table:
            self._files = pa.table(table.get_add_actions(flatten=False))
            metadata, schema = table.metadata(), table.schema()
            described, settings = json.loads(schema.to_json()), metadata.configuration
            is_mapped = _get_mapping_mode(settings) != "none"
            self._columns = declare_columns(described, pa.schema(schema.to_arrow()), is_mapped)
            self._stored_names = map_stored_names(described, is_mapped)
            number, features = table.version(), table.protocol().reader_features or ()
        unknown = sorted(set(features) - KNOWN_FEATURES)
        if _get_mapping_mode(settings) == "id":
            unknown.append("column mapping by id")
        if unknown:
            raise InputError(f"The Delta table {path} uses {unknown[0]}. {USE_SPARK}.")
        self._is_partitioned = bool(metadata.partition_columns)
        self.has_feed = settings.get(FEED_SETTING, "").lower() == "true"
        types = flatten_types(described)
        types |= {
            name: BYTES_IN_PATH for name in metadata.partition_columns if types[name] == "binary"
        }
        self.version: Version | None = Version(
            metadata.id, number, types, self._count_rows(), self._compute_digest(number)
        )

    def open_source(self, stage: Staging) -> Source:
        if self._has_deletion_vectors():
            raise InputError(
                f"The Delta table {self.name} has deletion vectors, so its files hold deleted "
                f"rows. {USE_SPARK}, or apply them by REORG TABLE with APPLY (PURGE)."
            )
        names = {stored.name: name for name, stored in self._columns.stored.items()}
        order = [("modification_time", "ascending"), ("path", "ascending")]
        files, values = [], []
        for add in self._files.sort_by(order).to_batches() if len(self._files) else ():
            for j, path in enumerate(add["path"].to_pylist()):
                files.append(Entry(self._resolve(path), False, add["size_bytes"][j].as_py(), 0))
                keys = add["partition"][j] if self._is_partitioned else {}
                values.append({names.get(key, key): keys[key] for key in keys})
        return self._make_source(files, self._columns._replace(values=values))

    def descends_from(self, earlier: Version) -> bool:
        """Compare by the commit rather than by the id, which deltalake changes when a merge adds a
        column.
        """
        assert self.version is not None
        if earlier.digest and (digest := self._compute_digest(earlier.number)):
            return digest == earlier.digest
        return earlier.table == self.version.table and earlier.number <= self.version.number

    def find_replaced_columns(self, since: Version) -> set[str]:
        assert self.version is not None
        with ThreadPoolExecutor(REQUESTS) as pool:
            commits = list(
                pool.map(self._read_commit, range(since.number + 1, self.version.number + 1))
            )
        if not any("metaData" in line for commit in commits for line in commit):
            return set()
        try:
            with self._replaying(since.number) as table:
                is_mapped = _get_mapping_mode(table.metadata().configuration) != "none"
                before = map_stored_names(json.loads(table.schema().to_json()), is_mapped)
        except InputError:
            if all(name == stored for name, stored in self._stored_names.items()):
                return set()  # columns can be renamed only while they are mapped
            cause = f"its schema has changed, and that of version {since.number} is cleaned up"
            raise make_follow_error(self.name, cause) from None
        return {name for name, stored in before.items() if self._stored_names.get(name) != stored}

    def read_changes(self, since: Version, stage: Staging) -> Source:
        assert self.version is not None
        if since.digest:
            self._read_commit(since.number)  # without it, a table put back from a backup would pass
        numbers = range(since.number + 1, self.version.number + 1)
        # A file that came and went again within these versions need not be read.
        counts: Counter[str] = Counter()
        actions = {}
        with ThreadPoolExecutor(REQUESTS) as pool:
            for commit in pool.map(self._read_commit, numbers):
                for kind, action in self._list_changed_files(commit):
                    counts[action["path"]] += -1 if kind == "remove" else 1
                    actions[action["path"]] = kind, action
            paths = [path for path, count in counts.items() for _ in range(abs(count))]
            files = list(pool.map(self._require_file, paths))
        if actions and not self.has_feed:
            raise make_feed_error(self.name)
        values = []
        for path in paths:
            kind, action = actions[path]
            change = pa.scalar("insert" if counts[path] > 0 else "delete")
            values.append(
                self._parse_partition_values(action)
                | ({} if kind == "cdc" else {CHANGE_TYPE: change})
            )
        schema = self._columns.schema.append(pa.field(CHANGE_TYPE, pa.string()))
        return self._make_source(files, self._columns._replace(schema=schema, values=values))

    def _list_changed_files(
        self, commit: list[dict[str, Any]]
    ) -> Iterator[tuple[str, dict[str, Any]]]:
        """Yield a commit's files of changes if it has any, or else the files that it adds and
        removes.
        """
        kinds = ["cdc"] if any("cdc" in line for line in commit) else ["add", "remove"]
        for kind, action in (
            (kind, line[kind]) for line in commit for kind in kinds if kind in line
        ):
            if kind == "cdc" or action["dataChange"]:
                if action.get("deletionVector"):
                    raise InputError(
                        f"The Delta table {self.name} has changed by deletion vectors. {USE_SPARK}."
                    )
                yield kind, action

    def _read_commit(self, number: int) -> list[dict[str, Any]]:
        if number not in self._commits:
            content = self._read_log_file(number)
            if content is None:
                raise make_follow_error(
                    self.name, f"the log of version {number} has been cleaned up"
                )
            self._commits[number] = [json.loads(one) for one in content.splitlines() if one.strip()]
        return self._commits[number]

    def _require_file(self, path: str) -> Entry:
        entry = self._store.find_entry(self._resolve(path))
        if entry is None:
            raise make_follow_error(self.name, f"its file of changes {path} has been vacuumed")
        return entry

    def _parse_partition_values(self, action: dict[str, Any]) -> dict[str, Any]:
        texts = action.get("partitionValues") or {}
        if action.get("partitionValues") is None and self._is_partitioned:
            raise make_follow_error(
                self.name, f"its log does not give the partition of {action['path']}"
            )
        return {
            name: parse_partition_value(texts[stored.name], stored.type)
            for name, stored in self._columns.stored.items()
            if stored.name in texts
        }

    def _make_source(self, files: list[Entry], declared: DeclaredColumns) -> Source:
        assert self.version is not None
        return Source(self._store, self.name, self.name, files, declared, self.version.number)

    def _resolve(self, uri: str) -> str:
        """Return a file's path. A shallow clone names its files in full."""
        if re.match(r"[\w+.-]+:/", uri):
            return self._store.from_spark(uri)
        return unquote(uri) if uri.startswith("/") else f"{self.name}/{unquote(uri)}"

    def _has_deletion_vectors(self) -> bool:
        if "deletion_vector" not in self._files.column_names:
            return False
        vectors = self._files["deletion_vector"].to_pylist()
        return any(vector and any(vector.values()) for vector in vectors)

    def _count_rows(self) -> int | None:
        counts = self._files["num_records"].to_pylist() if len(self._files) else []
        return None if None in counts or self._has_deletion_vectors() else sum(counts)

    def _compute_digest(self, number: int) -> str | None:
        content = self._read_log_file(number)
        return None if content is None else hashlib.sha256(content).hexdigest()[:32]

    def _read_log_file(self, number: int) -> bytes | None:
        path = f"{self.name}/{DELTA_LOG}/{number:020d}.json"
        return self._store.read(path) if self._store.exists(path) else None

    @contextmanager
    def _replaying(self, version: int | None = None) -> Iterator[Any]:
        """Yield deltalake's table at a version, or else at the latest."""
        deltalake = import_deltalake(f"The Delta table {self.name}")
        try:
            with TemporaryDirectory(prefix="capclust-") as scratch:
                yield deltalake.DeltaTable(self._copy_log(scratch, version), version)
        except (deltalake.exceptions.DeltaError, ValueError) as error:
            raise InputError(
                f"Cannot read the Delta table {self.name}: {get_first_line(error)}. {USE_SPARK}, "
                "or upgrade deltalake."
            ) from None

    def _copy_log(self, scratch: str, version: int | None) -> Path:
        """Return a table of just the log from its last checkpoint, so that any store and path will
        do.
        """
        store, log = self._store, f"{self.name}/{DELTA_LOG}"
        first = 0
        # This file is only a hint, and a writer that died may have left it empty.
        with suppress(ValueError, KeyError, TypeError):
            if store.exists(f"{log}/_last_checkpoint"):
                first = int(json.loads(store.read(f"{log}/_last_checkpoint"))["version"])
        listed, last = store.list_names(log) or (), math.inf if version is None else version
        if first > last or not any(name.startswith(f"{first:020d}.checkpoint") for name in listed):
            first = 0
        names = [
            one for one in listed if re.match(r"\d{20}\.", one) and first <= int(one[:20]) <= last
        ]
        names += [f"_sidecars/{name}" for name in store.list_names(f"{log}/_sidecars") or ()]
        Path(scratch, DELTA_LOG, "_sidecars").mkdir(parents=True)

        def copy(name: str) -> None:
            Path(scratch, DELTA_LOG, name).write_bytes(store.read(f"{log}/{name}"))

        with ThreadPoolExecutor(REQUESTS) as pool:
            list(pool.map(copy, names))
        return Path(scratch)


def _get_mapping_mode(settings: dict[str, str]) -> str:
    return settings.get("delta.columnMapping.mode", "none").lower()
