"""From arguments to options, and from an input's files to an engine."""

import csv
import secrets
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from capclust._arrays import Array
from capclust._commands.context import Context
from capclust._engine.base import Engine
from capclust._engine.columns import Roles
from capclust._engine.local import LocalEngine
from capclust._engine.parquet import ParquetFiles, hive_keys, hive_values
from capclust._errors import InputError
from capclust._io.model_file import load_model
from capclust._io.publish import Staging
from capclust._io.sources import Source, find_source
from capclust._io.store import LocalStore
from capclust._limits import Request
from capclust._model import Model
from capclust._options import Options
from capclust._progress import Progress, log


def roles_from(args: Namespace) -> Roles:
    features = args.features
    if isinstance(features, str):  # a name with a comma goes in double quotes
        features = next(csv.reader([features], skipinitialspace=True), [])
    return Roles(
        None if features is None else tuple(features), args.weight, args.demand, args.id, args.op
    )


def options_from(
    args: Namespace, centers: Array | None = None, init: Array | None = None
) -> Options:
    """A flag that was not given takes its default here, so that a stored value can come first."""
    given = init if centers is None else centers
    k = len(given) if args.k is None and given is not None else args.k
    return Options(
        Request(k, args.min_size, args.max_size, args.tolerance),
        args.metric or "euclidean",
        2.0 if args.power is None else args.power,
        args.standardize,
        args.medoids,
        centers,
        init,
        args.effort,
        args.seed or 0,
        args.coreset_size,
        args.approximate,
    )


def read_model(context: Context, path: str) -> Model:
    return load_model(context.store(path), path)


def centers_for(model: Model, features: tuple[str, ...]) -> Array:
    """A model's centres, with their columns in the order of `features`."""
    if not model.features or len(features) == 1 or len(model.features) == 1:
        return model.centers
    if sorted(model.features) != sorted(features):
        raise InputError(
            f"The model was fitted on {list(model.features)}, not on {list(features)}. "
            "Use the same --features."
        )
    return model.centers[:, [model.features.index(name) for name in features]]


def read_centers(context: Context, args: Namespace, engine: Engine) -> Array:
    """The rows of `--centers`, which is a table with the feature columns, or a model."""
    store, features = context.store(args.centers), engine.roles.features or ()
    path = store.resolve(args.centers)
    if path.endswith("model.json") or {"model", "model.json"} & set(store.names(path) or ()):
        return centers_for(load_model(store, path), features)
    source, roles = find_source(store, args.centers), Roles(features)
    try:
        if source.parquet:
            files = [store.fetch(file, context.scratch) for file in source.files]
        else:
            files = [
                _from_csv(
                    context, args, source, roles, context.scratch / "centers.parquet", lenient=False
                )
            ]
        table = LocalEngine(ParquetFiles(files), roles, "euclidean", False, Progress())
        if not table.census.rows:
            raise InputError("It has no rows.")
    except InputError as error:
        raise InputError(f"In --centers {args.centers}: {error}") from None
    return np.vstack([rows.x for rows in table.rows()])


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
            _from_csv(context, args, source, roles, local, skip)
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
    context.tune_scans(engine.width)
    return engine


def _from_csv(
    context: Context, args: Namespace, source: Source, roles: Roles, target: Path, lenient: bool
) -> Path:
    from capclust._io.csv_dialect import CsvOptions
    from capclust._io.csv_input import csv_to_parquet

    if keys := hive_keys(hive_values(file, source.root) for file in source.files):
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


def _spark_frame(spark: Any, source: Source) -> tuple[Any, Any]:
    """The files as a frame, and an expression for each row's place in them."""
    from pyspark.sql import functions as F

    from capclust._engine.spark import column_at, escape_glob

    # Spark 3.5 trips over zero-length files in a folder, but a long list costs a job to check.
    paths = [source.path] if source.tidy and len(source.files) > 32 else source.files
    keys = hive_keys(hive_values(file, source.root) for file in source.files)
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
