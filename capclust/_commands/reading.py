"""From an input's files to an engine."""

import secrets
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

from capclust._commands.context import Context
from capclust._engine.base import Engine
from capclust._engine.local import LocalEngine
from capclust._errors import InputError
from capclust._progress import log
from capclust._storage.publish import Staging
from capclust._storage.store import LocalStore
from capclust._tables.parquet import ParquetFiles, hive_keys, hive_values
from capclust._tables.roles import Roles
from capclust._tables.sources import Source


def open_engine(
    context: Context, args: Namespace, source: Source, roles: Roles, metric: str, stage: Staging
) -> Engine:
    """CSV first becomes Parquet in the work folder, so that both engines see the same rows."""
    skip = args.bad_rows == "skip"
    if not source.parquet:
        name = f"{stage.folder}/input-{secrets.token_hex(4)}.parquet"
        local = (
            Path(name) if isinstance(stage.store, LocalStore) else context.scratch / "input.parquet"
        )
        with context.progress.stage("read CSV"):
            from_csv(context, args, source, roles, local, skip)
            if local != Path(name):
                stage.store.upload(local, name)
        source = replace(
            source, store=stage.store, path=name, root=stage.folder, files=[name], tidy=True
        )
    if context.engine == "local":
        return LocalEngine(
            ParquetFiles([Path(file) for file in source.files], source.root),
            roles,
            metric,
            skip,
            context.progress,
        )
    from capclust._engine.spark import SparkEngine

    with context.progress.stage("open"):
        frame, position = _spark_frame(context.spark, source)
    engine = SparkEngine(frame, roles, metric, skip, context.progress, position)
    if isinstance(source.store, LocalStore):
        engine.read_mounted(source.files, _folder_keys(source))
    context.tune_scans(engine.width)
    return engine


def from_csv(
    context: Context, args: Namespace, source: Source, roles: Roles, target: Path, lenient: bool
) -> Path:
    from capclust._tables.csv.dialect import CsvOptions
    from capclust._tables.csv.input import csv_to_parquet

    if keys := _folder_keys(source):
        log.warning("Folder names do not become columns for CSV input: %s", ", ".join(keys))
    csv_to_parquet(
        [source.store.fetch(file, context.scratch) for file in source.files],
        target,
        features=roles.features,
        numbers=[name for name in (roles.weight, roles.demand) if name],
        others=[name for name in (roles.id, roles.op) if name],
        options=CsvOptions(args.encoding, args.delimiter, args.decimal, args.header_row),
        lenient=lenient,
    )
    return target


def _folder_keys(source: Source) -> dict[str, bool]:
    return hive_keys(hive_values(file, source.root) for file in source.files)


def _spark_frame(spark: Any, source: Source) -> tuple[Any, Any]:
    """The files as a frame, and an expression for each row's place in them."""
    from pyspark.sql import functions as F

    from capclust._engine.spark import column_at, escape_glob

    # Spark 3.5 trips over zero-length files in a folder, but a long list costs a job to check.
    paths = [source.path] if source.tidy and len(source.files) > 32 else source.files
    keys = _folder_keys(source)
    reader = spark.read.option("mergeSchema", len(source.files) > 1)
    reader = (
        reader.option("basePath", source.store.uri(source.root))
        if keys
        else reader.option("recursiveFileLookup", True)
    )
    try:
        frame = reader.parquet(*(escape_glob(source.store.uri(path)) for path in paths))
    except Exception as error:
        causes = [line for line in str(error).splitlines() if line.startswith("Caused by")]
        reason = causes[-1] if causes else str(error).partition("\n\t")[0]
        raise InputError(f"Spark cannot read {source.path} as Parquet: {reason[-600:]}") from None
    position = (
        None
        if "_metadata" in frame.columns
        else F.xxhash64("_metadata.file_path", "_metadata.row_index")
    )
    return frame.withColumns(
        {key: column_at((key,)).cast("long") for key, whole in keys.items() if whole}
    ), position
