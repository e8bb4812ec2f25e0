"""This module appends labels to a stored result, in one step."""

import os
import posixpath
import shutil
from dataclasses import replace
from itertools import groupby
from pathlib import Path

import pyarrow as pa

from capclust._commands.context import Context
from capclust._commands.results import commit_delta, write_success_markers
from capclust._engine.files import FileEngine
from capclust._storage import commits
from capclust._storage.publish import Staging, check_output_folder
from capclust._storage.store import LocalStore
from capclust._storage.stored_result import StoredResult
from capclust._support.errors import InputError
from capclust._support.names import find_matches
from capclust._support.progress import log

# The labels of these formats are one file, which is written anew with the rows at its end.
ONE_FILE = "csv", "geojson", "gpkg"


def conform_columns(engine: FileEngine, columns: pa.Schema, result: StoredResult) -> None:
    """Make the engine write the `columns` of the result's labels, so that all read as one table."""
    snapshot = engine.snapshot
    if others := [name for name in snapshot.schema.names if name not in columns.names]:
        alike = find_matches(others[0], columns.names)
        fix = f"Call it {alike[0]!r}" if alike else "Drop it"
        raise InputError(
            f"The input has a column {others[0]!r}, which the labels of {result.path} lack. "
            f"{fix}, or write a new result with --output."
        )
    if absent := [name for name in columns.names if name not in snapshot.schema.names]:
        engine.progress.note(
            f"The new rows lack {', '.join(map(repr, absent))}, and have null there."
        )
    own = {field.name: field for field in snapshot.schema}
    fields = [
        (own.get(field.name, field) if result.format == "csv" else field).with_nullable(True)
        for field in columns
    ]
    schema = pa.schema(fields)
    categories = {
        name: values
        for name, values in snapshot.categories.items()
        if schema.field(name).type == own[name].type
    }
    engine.snapshot = replace(snapshot, schema=schema, categories=categories)


def find_earlier_file(result: StoredResult) -> str | None:
    is_one_file = result.format in ONE_FILE and result.label_files
    return f"{result.path}/{result.label_files[0]}" if is_one_file else None


def publish_appended(context: Context, stage: Staging, result: StoredResult) -> None:
    """Make the staged files the result, together with its earlier labels."""
    store, target = stage.store, stage.target
    kept = [] if result.format in ONE_FILE else result.label_files
    check_output_folder(store, target, True, [])
    if result.commit is None and isinstance(store, LocalStore) and result.format != "delta":
        for folder, names in groupby(sorted(kept), posixpath.dirname):
            _link_earlier_parts(Path(stage.path, folder), [Path(target, name) for name in names])
        write_success_markers(stage)
        stage.replace_unchanged(result.summary_text)
    else:
        commits.begin(store, target)
        version = result.commit.labels_version if result.commit else None
        if result.format == "delta":
            version = commit_delta(context, stage, append_to=version)
        commits.append(store, stage.path, target, result.commit, kept, version)
    log.info("Results are in %s", target)


def _link_earlier_parts(folder: Path, earlier: list[Path]) -> None:
    """Put links to the earlier files into the folder, and number its own files after those."""
    numbers = [
        int(digits) for path in earlier if (digits := path.stem.rpartition("-")[2]).isdigit()
    ]
    first = max(numbers, default=-1) + 1
    folder.mkdir(exist_ok=True)
    own = sorted(folder.glob("part-*.parquet"))
    for number, path in reversed(list(enumerate(own, first))):
        path.rename(folder / f"part-{number:05d}.parquet")
    for path in earlier:
        try:
            os.link(path, folder / path.name)
        except OSError:  # this file system has no links
            shutil.copy2(path, folder / path.name)
