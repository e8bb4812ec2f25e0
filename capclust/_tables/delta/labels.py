"""Replacing the rows of a Delta table by labels, in one commit."""

import re
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa

from capclust._storage.objects import ObjectStore
from capclust._storage.store import LocalStore, Store
from capclust._support.errors import InputError, StorageError, first_line
from capclust._tables.delta.library import import_deltalake
from capclust._tables.delta.schema import check_names, for_delta
from capclust._tables.snapshot import Snapshot
from capclust._tables.types import converted
from capclust._tables.versions import SEARCHED_COMMITS

BATCH_ROWS = 1 << 16
# Each commit says which run made it, so that one whose reply was lost is still found.
RUN_KEY = "capclustRun"


def check_writable(schema: pa.Schema, path: str) -> None:
    """Refuse before the work what would fail after it."""
    import_deltalake("--format delta")
    _delta_schema(schema)
    if odd := re.search(r"[#?%\[\]|^\\\x00-\x1f]", path):
        raise InputError(
            f"deltalake reads a path as a URL, and would mistake the {odd[0]!r} in {path}. "
            "Choose another --output."
        )


def write_delta(store: Store, labels: Snapshot, path: str) -> int:
    """Returns the table's new version."""
    deltalake, schema = import_deltalake("--format delta"), _delta_schema(labels.schema)
    run, failures = secrets.token_hex(8), []
    place = Path(path) if isinstance(store, LocalStore) else path
    options = store.deltalake_options() if isinstance(store, ObjectStore) else None

    def batches() -> Iterator[pa.RecordBatch]:
        try:
            for batch in labels.read(store, schema.names, BATCH_ROWS):
                yield pa.record_batch(list(map(_fitted, batch.columns, schema)), schema=schema)
        except Exception as error:  # the library would pass on only its text
            failures.append(error)
            raise

    cause = "another run has removed the table"
    try:
        deltalake.write_deltalake(
            place,
            pa.RecordBatchReader.from_batches(schema, batches()),
            mode="overwrite",
            schema_mode="overwrite",
            storage_options=options,
            commit_properties=deltalake.CommitProperties(custom_metadata={RUN_KEY: run}),
        )
    except Exception as error:
        if failures:
            raise failures[0] from None
        cause = first_line(error)
    for commit in _history(deltalake, place, options):
        if commit.get(RUN_KEY) == run:
            return int(commit["version"])
    raise StorageError(f"Could not commit the labels to {path}: {cause}. It is unchanged.")


def _history(deltalake: Any, place: Path | str, options: Any) -> list[dict[str, Any]]:
    try:
        return list(deltalake.DeltaTable(place, storage_options=options).history(SEARCHED_COMMITS))
    except deltalake.exceptions.DeltaError:
        return []


def _delta_schema(schema: pa.Schema) -> pa.Schema:
    check_names(schema.names)
    return pa.schema([(field.name, for_delta(field.type, field.name)) for field in schema])


def _fitted(column: pa.Array, field: pa.Field) -> pa.Array:
    try:
        return converted(column, field.type)
    except pa.ArrowException as error:
        raise InputError(
            f"Column {field.name!r} does not fit Delta's type {field.type} ({error}). Round it, or "
            "use --format parquet."
        ) from None
