"""Centres that the user gives: a stored model, or a table."""

from argparse import Namespace

import numpy as np

from capclust._commands.context import Context, is_catalog
from capclust._commands.reading import files_of, find_input, from_csv
from capclust._engine.base import Engine
from capclust._engine.files import FileEngine
from capclust._engine.local import LocalRunner
from capclust._problem.model import Model
from capclust._storage.model_file import load_model
from capclust._storage.publish import COMMITS, Staging
from capclust._storage.store import LocalStore
from capclust._support.arrays import Array
from capclust._support.errors import InputError
from capclust._support.progress import Progress
from capclust._tables.roles import Roles
from capclust._tables.snapshot import take_snapshot
from capclust._tables.sources import find_source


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


def read_centers(context: Context, args: Namespace, engine: Engine, stage: Staging) -> Array:
    """The rows of `--centers`, which is a table with the feature columns, or a model."""
    features = engine.roles.features or ()
    if not is_catalog(args.centers):
        store = context.store(args.centers)
        path = store.resolve(args.centers)
        inside = set(store.names(path) or ())
        if (
            path.endswith("model.json")
            or {"model", "model.json", COMMITS} & inside
            or (path.endswith("/model") and not store.exists(path))
        ):
            return centers_for(load_model(store, path), features)
    source, roles = files_of(context, find_input(context, args.centers), stage), Roles(features)
    try:
        if not source.parquet:
            target = context.scratch / "centers.parquet"
            from_csv(context, args, source, roles, target, lenient=False)
            source = find_source(LocalStore(), str(target))
        progress, snapshot = Progress(), take_snapshot(source)
        runner = LocalRunner(progress)
        table = FileEngine(runner, source.store, snapshot, roles, "euclidean", False, progress)
        if not table.census.rows:
            raise InputError("It has no rows.")
    except InputError as error:
        raise InputError(f"In --centers {args.centers}: {error}") from None
    return np.vstack([rows.x for rows in table.rows()])
