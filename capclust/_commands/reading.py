"""From what the user names as the input to an engine."""

import secrets
from argparse import Namespace
from pathlib import Path
from typing import NamedTuple, TypeAlias

from capclust._commands.context import Context, is_catalog
from capclust._engine.files import FileEngine
from capclust._storage.publish import Staging
from capclust._storage.store import DELTA_LOG, LocalStore
from capclust._support.progress import log
from capclust._tables.roles import Roles
from capclust._tables.snapshot import take_snapshot
from capclust._tables.sources import Source, find_source
from capclust._tables.versions import CATALOG, Table

Input: TypeAlias = Source | Table


class Opened(NamedTuple):
    """An engine, and how many of its rows come from each of the source's files, in their order."""

    engine: FileEngine
    rows: list[int]


def find_input(context: Context, given: str) -> Input:
    return find_table(context, given) or find_source(context.store(given), given)


def find_table(context: Context, given: str) -> Table | None:
    """The table that is named, if it is one of the catalog or a Delta table."""
    if is_catalog(given):
        spark = context.spark  # this says what to install if Spark is missing
        from capclust._engine.spark.catalog import SessionTable, quoted_name

        return SessionTable(spark, given, quoted_name(given.removeprefix(CATALOG)))
    store = context.store(given)
    path = store.resolve(given)
    if not store.exists(f"{path}/{DELTA_LOG}"):
        return None
    if context.has_delta:
        from capclust._engine.spark.catalog import SessionTable, delta_name

        return SessionTable(context.spark, path, delta_name(store.uri(path)))
    from capclust._tables.delta.table import DeltaTable

    return DeltaTable(store, path)


def files_of(context: Context, given: Input, stage: Staging) -> Source:
    if isinstance(given, Source):
        return given
    with context.progress.stage("open"):
        return given.source(stage)


def open_engine(
    context: Context, args: Namespace, given: Input, roles: Roles, metric: str, stage: Staging
) -> FileEngine:
    return open_files(context, args, files_of(context, given, stage), roles, metric, stage).engine


def open_files(
    context: Context, args: Namespace, source: Source, roles: Roles, metric: str, stage: Staging
) -> Opened:
    """CSV first becomes Parquet in the work folder, so that both engines see the same rows."""
    skip, store, rows = args.bad_rows == "skip", stage.store, None
    if not source.parquet:
        path = f"{stage.folder}/input-{secrets.token_hex(4)}.parquet"
        local = Path(path) if isinstance(store, LocalStore) else context.scratch / "input.parquet"
        with context.progress.stage("read CSV"):
            rows = from_csv(context, args, source, roles, local, skip)
            if not isinstance(store, LocalStore):
                store.upload(local, path)
        entry = store.entry(path)
        assert entry is not None
        source = Source(store, path, stage.folder, [entry])
    runner, named = context.runner(), roles.id is not None
    with context.progress.stage("open"):
        snapshot = take_snapshot(source, keep_range=args.format == "parquet" and not named)
    if rows is None:
        counted = {file.path: sum(file.groups) for file in snapshot.files}
        rows = [counted.get(file.path, 0) for file in source.files]
    engine = FileEngine(runner, source.store, snapshot, roles, metric, skip, context.progress)
    return Opened(engine, rows)


def from_csv(
    context: Context, args: Namespace, source: Source, roles: Roles, target: Path, lenient: bool
) -> list[int]:
    """Convert the source to the one Parquet file `target`. Returns the rows of each file."""
    from capclust._tables.csv.dialect import CsvOptions
    from capclust._tables.csv.input import csv_to_parquet

    if keys := {key: None for file in source.files for key in source.folder_values(file)}:
        log.warning("Folder names do not become columns for CSV input: %s", ", ".join(keys))
    return csv_to_parquet(
        [source.store.fetch(file.path, context.scratch) for file in source.files],
        target,
        features=roles.features,
        numbers=roles.numbers,
        others=[name for name in (roles.id, roles.op, *roles.others.values()) if name],
        options=CsvOptions(args.encoding, args.delimiter, args.decimal, args.header_row),
        lenient=lenient,
    )
