"""Small tables beside the input, which the driver reads: centres, sites, costs and neighbours."""

import secrets
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from capclust._commands.context import Context
from capclust._commands.converting import convert, header_of
from capclust._commands.reading import files_of, find_input
from capclust._engine.files import FileEngine
from capclust._engine.local import LocalRunner
from capclust._storage.publish import Staging
from capclust._storage.store import LocalStore, Store
from capclust._support.arrays import Array
from capclust._support.arrow import is_text, numbers
from capclust._support.errors import InputError, SeveralTablesError
from capclust._support.ids import id_text
from capclust._support.names import fold, matches
from capclust._support.progress import Progress
from capclust._tables.gis.crs import is_geographic, title
from capclust._tables.gis.finding import find_geometry, likely_names
from capclust._tables.roles import Roles
from capclust._tables.snapshot import Snapshot, take_snapshot
from capclust._tables.sources import find_source

BATCH_ROWS = 1 << 18
LATITUDE_FIRST = ("latitude", "longitude"), ("lat", "lon"), ("lat", "lng"), ("lat", "long")
YES, NO = {"1", "true", "yes", "y", "x"}, {"", "0", "false", "no", "n"}


class SideTable(NamedTuple):
    store: Store
    snapshot: Snapshot

    def batches(self, names: Sequence[str]) -> Iterator[pa.RecordBatch]:
        return self.snapshot.read(self.store, list(names), BATCH_ROWS)

    def column(self, name: str) -> pa.Array | None:
        """In any letter case; None if there is none."""
        found = matches(name, self.snapshot.schema.names)
        if not found:
            return None
        return pa.chunked_array([one.column(0) for one in self.batches(found[:1])]).combine_chunks()


class Places(NamedTuple):
    """A table of centres or sites. `low` and `high` are (n, m), with NaN for a blank."""

    x: Array
    names: tuple[str | None, ...] = ()
    low: Array | None = None
    high: Array | None = None
    required: Array | None = None


@contextmanager
def naming(flag: str, path: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"In {flag} {path}: {error}") from None


def open_table(
    context: Context,
    args: Namespace,
    path: str,
    stage: Staging,
    numeric: Callable[[list[str]], list[str]],
) -> SideTable:
    """`numeric` picks, from the header of a CSV file or a sheet, the columns that hold numbers."""
    source = files_of(context, find_input(context, path), stage)
    if not source.parquet:
        # These say where in its file the input is.
        flags = Namespace(**vars(args) | dict.fromkeys(("sheet", "layer", "header_row")))
        target = context.scratch / secrets.token_hex(4)
        try:
            roles = Roles(tuple(numeric(header_of(context, flags, source))))
            convert(context, flags, source, roles, target, lenient=False)
        except SeveralTablesError as error:
            raise InputError(
                f"{error.finding} Save the one you mean in a file of its own."
            ) from None
        source = find_source(LocalStore(), str(target))
    table = SideTable(source.store, take_snapshot(source))
    if not table.snapshot.rows:
        raise InputError("It has no rows.")
    return table


def read_places(
    context: Context, args: Namespace, path: str, stage: Staging, engine: FileEngine
) -> Places:
    """With the engine's features. If it has none, only the names tell the places apart."""
    features, demands = engine.roles.features or (), engine.roles.demands
    sides = {
        side: [[side] * (j == 0) + [f"{side}_{name}"] for j, name in enumerate(demands or [""])]
        for side in ("min_size", "max_size")
    }
    known = {fold(name) for side in sides.values() for names in side for name in names}

    def numeric(header: list[str]) -> list[str]:
        coordinates = _coordinates(engine, header) or ()
        return [*coordinates, *(name for name in header if fold(name) in known)]

    table = open_table(context, args, path, stage, numeric)
    x = _places_in(table, engine) if features else np.empty((table.snapshot.rows, 0))
    names = table.column("name")
    if names is None and not features:
        names = table.column(table.snapshot.schema.names[0])
    low, high = (_sizes(table, columns) for columns in sides.values())
    return Places(x, () if names is None else _texts(names), low, high, _required(table))


def _coordinates(engine: FileEngine, names: list[str]) -> Sequence[str] | None:
    """Which of these columns stand for the engine's features, if any do."""
    features, folded = engine.roles.features or (), {fold(name) for name in names}
    choices: list[Sequence[str]] = [features]
    if engine.is_by_geometry:
        choices = [*(LATITUDE_FIRST if is_geographic(engine.crs) else [("x", "y")])]
    tops = ([fold(name), fold(name.partition(".")[0])] for choice in choices for name in choice)
    present = {spellings[0] for spellings in tops if folded.intersection(spellings)}
    return next((one for one in choices if present.issuperset(map(fold, one))), None)


def _places_in(table: SideTable, engine: FileEngine) -> Array:
    """From columns like the features; or else from its geometry, in the engine's system."""
    store, snapshot = table
    features = _coordinates(engine, snapshot.schema.names)
    is_flat = engine.width == 2 and engine.metric != "cosine"
    found = (
        None if features or not is_flat else find_geometry(store, snapshot, likely_names(snapshot))
    )
    if found is not None:
        if found.stored_crs and not engine.crs and not engine.is_by_geometry:
            raise InputError(
                f"Its geometry is in {title(found.stored_crs)}, but the system of the features is "
                "unknown. Name that with --crs, or use --metric haversine if they are degrees."
            )
        geometry = replace(found, crs=engine.crs)
        return np.vstack([geometry.points(one.column(0)) for one in table.batches([found.name])])
    named = engine.feature_names if engine.geometry and is_flat else engine.roles.features
    roles, progress = Roles(tuple(features or named or ())), Progress()
    own = FileEngine(LocalRunner(progress), store, snapshot, roles, "euclidean", False, progress)
    return np.vstack([rows.x for rows in own.rows()])


def _sizes(table: SideTable, columns: list[list[str]]) -> Array | None:
    sizes = np.full((table.snapshot.rows, len(columns)), np.nan)
    for demand, names in enumerate(columns):
        for name in names:
            if (column := table.column(name)) is not None:
                try:
                    sizes[:, demand] = numbers(column)
                except pa.ArrowException:
                    raise InputError(f"Column {name!r} is not numeric. Cast it.") from None
    return None if np.isnan(sizes).all() else sizes


def _required(table: SideTable) -> Array | None:
    if (column := table.column("required")) is None:
        return None
    words = [fold(word or "") for word in _texts(column)]
    if unknown := set(words) - YES - NO:
        raise InputError(f"Column 'required' has {min(unknown)!r}. Use true or false, or 1 or 0.")
    return np.array([word in YES for word in words])


def _texts(column: pa.Array) -> tuple[str | None, ...]:
    return tuple(
        (column if is_text(column.type) else id_text(column)).cast(pa.large_string()).to_pylist()
    )
