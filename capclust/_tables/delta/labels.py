"""This module writes labels to a Delta table, in one commit."""

import re
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa

from capclust._storage.objects import ObjectStore
from capclust._storage.store import LocalStore, Store
from capclust._support.errors import InputError, StorageError, get_first_line
from capclust._tables.delta.library import import_deltalake
from capclust._tables.delta.schema import check_names, to_delta_type
from capclust._tables.snapshot import Snapshot
from capclust._tables.types import convert_column
from capclust._tables.versions import SEARCHED_COMMITS

BATCH_ROWS = 1 << 16
# Each commit says which run made it, so that one whose reply was lost is still found.
RUN_KEY = "capclustRun"


def check_writable(schema: pa.Schema, path: str) -> None:
    """Refuse before the work what would fail after it."""
    import_deltalake("--format delta")
    _to_delta_schema(schema)
    if odd := re.search(r"[#?%\[\]|^\\\x00-\x1f]", path):
        raise InputError(
            f"deltalake reads a path as a URL, and would mistake the {odd[0]!r} in {path}. "
            "Choose another --output."
        )


def write_delta(store: Store, labels: Snapshot, path: str, append_to: int | None = None) -> int:
    """Replace the table's rows, and return its new version.

    Or append to the version `append_to`, after undoing what a killed run of ours has left.
    """
    deltalake, schema = import_deltalake("--format delta"), _to_delta_schema(labels.schema)
    run, failures = secrets.token_hex(8), []
    place = Path(path) if isinstance(store, LocalStore) else path
    options = store.get_deltalake_options() if isinstance(store, ObjectStore) else None

    def iterate_batches() -> Iterator[pa.RecordBatch]:
        try:
            for batch in labels.read(store, schema.names, BATCH_ROWS):
                yield pa.record_batch(
                    list(map(_cast_for_delta, batch.columns, schema)), schema=schema
                )
        except Exception as error:  # the library would pass on only its text
            failures.append(error)
            raise

    cause = "another run has removed the table"
    try:
        if append_to is not None and any(
            commit["version"] > append_to and RUN_KEY in commit
            for commit in _read_history(deltalake, place, options)
        ):
            deltalake.DeltaTable(place, storage_options=options).restore(append_to)
        deltalake.write_deltalake(
            place,
            pa.RecordBatchReader.from_batches(schema, iterate_batches()),
            mode="overwrite" if append_to is None else "append",
            schema_mode="overwrite" if append_to is None else None,
            storage_options=options,
            commit_properties=deltalake.CommitProperties(custom_metadata={RUN_KEY: run}),
        )
    except Exception as error:
        if failures:
            raise failures[0] from None
        cause = get_first_line(error)
    for commit in _read_history(deltalake, place, options):
        if commit.get(RUN_KEY) == run:
            return int(commit["version"])
    raise StorageError(
        f"Could not commit the labels to {path}: {cause}. The last result is untouched."
    )


def _read_history(deltalake: Any, place: Path | str, options: Any) -> list[dict[str, Any]]:
    try:
        return list(deltalake.DeltaTable(place, storage_options=options).history(SEARCHED_COMMITS))
    except deltalake.exceptions.DeltaError:
        return []


def _to_delta_schema(schema: pa.Schema) -> pa.Schema:
    check_names(schema.names)
    return pa.schema([(field.name, to_delta_type(field.type, field.name)) for field in schema])


def _cast_for_delta(column: pa.Array, field: pa.Field) -> pa.Array:
    try:
        return convert_column(column, field.type)
    except pa.ArrowException as error:
        raise InputError(
            f"Column {field.name!r} does not fit Delta's type {field.type} ({error}). Round it, or "
            "use --format parquet."
        ) from None
