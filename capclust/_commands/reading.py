"""This module goes from what the user names as the input to an engine."""

import secrets
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, TypeAlias, TypeVar

from capclust._commands.context import Context, is_catalog
from capclust._commands.converting import convert, detect_kind
from capclust._commands.geography import GeographicRoles, locate, refuse_geometry
from capclust._engine.files import FileEngine
from capclust._problem.model import Model
from capclust._problem.roles import Roles
from capclust._storage.publish import Staging
from capclust._storage.store import DELTA_LOG, LocalStore
from capclust._support.errors import InputError, MissingColumnError
from capclust._tables.converted import ConvertedFile
from capclust._tables.snapshot import Snapshot, take_snapshot
from capclust._tables.sources import Source, find_source
from capclust._tables.versions import CATALOG, Table

R = TypeVar("R")
Input: TypeAlias = Source | Table


class OpenedFiles(NamedTuple):
    """An engine, and how many of its rows come from each of the source's files, in their order."""

    engine: FileEngine
    rows: list[int]


def find_input(context: Context, given: str) -> Input:
    return find_table(context, given) or find_source(context.open_store(given), given)


def find_table(context: Context, given: str, version: int | None = None) -> Table | None:
    """Return the table that is named, if it is one of the catalog or a Delta table.

    A Delta table at a path is opened at this `version`, or else at its latest.
    """
    if is_catalog(given):
        spark = context.spark  # this says what to install if Spark is missing
        from capclust._engine.spark.catalog import SessionTable, quote_name

        return SessionTable(spark, given, quote_name(given.removeprefix(CATALOG)))
    store = context.open_store(given)
    path = store.resolve(given)
    if store.is_file(path) or not store.exists(f"{path}/{DELTA_LOG}"):
        return None
    if context.has_delta:
        from capclust._engine.spark.catalog import SessionTable, name_delta_table

        return SessionTable(context.spark, path, name_delta_table(store.to_uri(path)), version)
    from capclust._tables.delta.table import DeltaTable

    return DeltaTable(store, path, version)


def resolve_files(context: Context, given: Input, stage: Staging) -> Source:
    if isinstance(given, Source):
        return given
    with context.progress.stage("open"):
        return given.open_source(stage)


def open_engine(
    context: Context,
    args: Namespace,
    given: Input,
    roles: Roles,
    metric: str,
    stage: Staging,
    model: Model | None = None,
) -> FileEngine:
    """Return an engine over the input.

    Its geometry may be the features, and then picks the metric unless a `model` has one.
    """
    files = resolve_files(context, given, stage)

    def open_with(roles: Roles) -> FileEngine:
        source, converted = _convert_to_parquet(context, args, files, roles, stage)
        snapshot = _take_snapshot(context, args, source, roles)
        located = locate(args, source.store, snapshot, roles, metric, model)
        engine = _build_engine(context, args, source, snapshot, located)
        engine.converted = converted
        return engine

    return _open_with_demands(args, roles, open_with)


def _open_with_demands(args: Namespace, roles: Roles, open_with: Callable[[Roles], R]) -> R:
    """Read a demand with a comma in it as one column if there is such a one, and else as a list."""
    try:
        return open_with(roles)
    except MissingColumnError as error:
        if error.name != args.demand or (several := roles.split_demands()) is roles:
            raise
    if args.command not in ("fit", "evaluate"):
        raise InputError(
            f"`capclust {args.command}` takes one column in --demand. Only `fit` and `evaluate` "
            "take several."
        )
    return open_with(several)


def open_files(
    context: Context, args: Namespace, source: Source, roles: Roles, metric: str, stage: Staging
) -> OpenedFiles:
    """Open files of changes for a state, which takes no geometry."""

    def open_with(roles: Roles) -> FileEngine:
        parquet, converted = _convert_to_parquet(context, args, source, roles, stage)
        snapshot = _take_snapshot(context, args, parquet, roles)
        refuse_geometry(args, parquet.store, snapshot, roles)
        engine = _build_engine(context, args, parquet, snapshot, GeographicRoles(roles, metric))
        engine.converted = converted
        return engine

    engine = _open_with_demands(args, roles, open_with)
    return OpenedFiles(engine, count_rows_by_file(engine, source))


def count_rows_by_file(engine: FileEngine, source: Source) -> list[int]:
    if engine.converted:
        return [file.rows for file in engine.converted]
    counted = {file.path: sum(file.groups) for file in engine.snapshot.files}
    return [counted.get(file.path, 0) for file in source.files]


def _convert_to_parquet(
    context: Context, args: Namespace, source: Source, roles: Roles, stage: Staging
) -> tuple[Source, list[ConvertedFile]]:
    """Convert other files to Parquet in the work folder, so that both engines see the same rows.

    The list of the files that were converted comes back too.
    """
    if source.parquet:
        return source, []
    store, name = stage.store, f"input-{secrets.token_hex(4)}"
    folder = f"{stage.folder}/{name}"
    local = Path(folder) if isinstance(store, LocalStore) else context.scratch / name
    with context.progress.stage(f"read {detect_kind(source)}"):
        converted = convert(context, args, source, roles, local, lenient=args.bad_rows == "skip")
        if not isinstance(store, LocalStore):
            store.make_folder(folder)
            for file in list(local.iterdir()):
                store.upload(file, f"{folder}/{file.name}")
    return find_source(store, folder), converted


def _take_snapshot(context: Context, args: Namespace, source: Source, roles: Roles) -> Snapshot:
    with context.progress.stage("open"):
        keeps_order = args.format == "parquet" and not args.partition_by_cluster
        return take_snapshot(source, keep_range=keeps_order and roles.id is None)


def _build_engine(
    context: Context, args: Namespace, source: Source, snapshot: Snapshot, located: GeographicRoles
) -> FileEngine:
    roles, metric, geometry, crs = located
    skip, runner = args.bad_rows == "skip", context.get_runner()
    return FileEngine(
        runner, source.store, snapshot, roles, metric, skip, context.progress, geometry, crs
    )
