"""This module reads a table of centres or sites: their coordinates, names and limits."""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from capclust._commands.context import Context
from capclust._commands.side_tables import (
    SideTable,
    naming_file,
    open_table,
    warn_of_unused_columns,
)
from capclust._engine.files import FileEngine
from capclust._engine.local import LocalRunner
from capclust._problem.group_keys import make_group_keys
from capclust._problem.model import Model
from capclust._problem.roles import Roles
from capclust._problem.rows import FAULTS, Rows
from capclust._storage.publish import Staging
from capclust._support.arrays import Array
from capclust._support.arrow import to_floats
from capclust._support.errors import InputError, MissingColumnError
from capclust._support.ids import spell_ids
from capclust._support.names import find_column, find_matches, fold
from capclust._support.option_names import as_flag
from capclust._support.progress import Progress, log
from capclust._tables.gis.crs import get_crs_title, is_geographic
from capclust._tables.gis.finding import find_geometry, list_likely_names
from capclust._tables.limit_columns import (
    MAXIMUM,
    MINIMUM,
    Limit,
    find_limit_columns,
    simplify_name,
)
from capclust._tables.roles import LABEL, LEVEL

LATITUDE_FIRST = ("latitude", "longitude"), ("lat", "lon"), ("lat", "lng"), ("lat", "long")
YES, NO = {"1", "true", "yes", "y", "x"}, {"", "0", "false", "no", "n"}
# For each table, the field of `PlaceTable` that a column fills, by its simplified name.
_SHARES = dict.fromkeys(("share", "shares"), "shares")
AMOUNTS = {
    "centers": _SHARES,
    "sites": _SHARES | dict.fromkeys(("openingcost", "openingcosts"), "opening_costs"),
}
# How the columns of clusters.csv begin that describe a result, and state nothing.
RESULT_COLUMNS = "rows", "size", "mean_distance", "largest_distance", "pieces", "compact", LEVEL
SHOWN_COLUMNS = 20


class PlaceTable(NamedTuple):
    """Centres or sites. `low` and `high` are (n, m), and the `shares` and `opening_costs` (n,).

    They have NaN for a blank.

    `model` is the stored model that they are the centres of, if they come from one. `groups`
    has the key of each, if they are given by group.
    """

    x: Array
    names: tuple[str | None, ...] = ()
    low: Array | None = None
    high: Array | None = None
    required: Array | None = None
    model: Model | None = None
    groups: list[str | None] | None = None
    shares: Array | None = None
    opening_costs: Array | None = None


def read_places(
    context: Context, args: Namespace, option: str, stage: Staging, engine: FileEngine
) -> PlaceTable:
    """Read the table that an option names, with the engine's features as the coordinates.

    If the engine has no features, only the names tell the places apart.
    """
    path, flag, demands = getattr(args, option), as_flag(option), engine.roles.demands

    def find_limits(header: list[str]) -> dict[Limit, str]:
        coordinates = {fold(name) for name in _find_coordinate_columns(engine, header) or ()}
        taken = coordinates | set(map(fold, engine.roles.groups))
        return find_limit_columns([one for one in header if fold(one) not in taken], demands)

    def find_amounts(header: list[str]) -> dict[str, str]:
        taken = {*(_find_coordinate_columns(engine, header) or ()), *engine.roles.groups}
        spellings = AMOUNTS.get(option, {})
        return {
            spellings[simplify_name(name)]: name
            for name in header
            if simplify_name(name) in spellings and fold(name) not in map(fold, taken)
        }

    def choose_numeric(header: list[str]) -> list[str]:
        amounts = *find_limits(header).values(), *find_amounts(header).values()
        return [*(_find_coordinate_columns(engine, header) or ()), *amounts]

    with naming_file(flag, path):
        table = open_table(context, args, path, stage, choose_numeric)
        named = find_matches("name", table.names)[:1]
        groups = _find_group_columns(table, engine)
        others = [name for name in table.names if name not in groups]
        if engine.roles.features:
            x, coordinates = _read_coordinates(table, engine)
        else:
            x, coordinates, named = np.empty((table.snapshot.rows, 0)), [], named or others[:1]
        limits, amounts = find_limits(table.names), find_amounts(table.names)
        required = find_matches("required", table.names)[:1] if option == "sites" else []
        places = PlaceTable(
            x,
            names=_as_texts(table.read_column(named[0])) if named else (),
            low=_read_limits(table, limits, MINIMUM, len(demands)),
            high=_read_limits(table, limits, MAXIMUM, len(demands)),
            required=_read_required(table, required[0]) if required else None,
            groups=_read_group_keys(table, groups) if groups else None,
        )._replace(**{field: _read_amounts(table, name) for field, name in amounts.items()})  # type: ignore[arg-type]

    for (side, demand), name in limits.items():
        subject = demands[demand] if demands else "the number of rows"
        log.info("%s: column %r is the %s of %s", flag, name, side, subject)
    used = [
        *coordinates,
        *named,
        *limits.values(),
        *amounts.values(),
        *required,
        *groups,
        *_find_result_columns(table),
    ]
    known = {
        "sites": "name, min_size, max_size, share, opening_cost and required",
        "centers": "name, share and limits",
    }.get(option, "name and limits")
    advice = (
        f"Besides the coordinates, only {known} are read. If one of these is meant, rename the "
        "column; a limit on one demand is called as in max_size_kg."
    )
    warn_of_unused_columns(context, table, used, f"{flag} {path}", advice)
    return places


def read_group_limits(
    context: Context, args: Namespace, stage: Staging, engine: FileEngine
) -> PlaceTable:
    """Read the table of `--groups`. Its one coordinate is each group's k, or 0 for a blank."""
    demands, taken = engine.roles.demands, set(map(fold, engine.roles.groups))

    def find_numeric(header: list[str]) -> tuple[list[str], dict[Limit, str]]:
        header = [name for name in header if fold(name) not in taken]
        return find_matches("k", header)[:1], find_limit_columns(header, demands)

    def choose_numeric(header: list[str]) -> list[str]:
        k, limits = find_numeric(header)
        return [*k, *limits.values()]

    with naming_file("--groups", args.groups):
        table = open_table(context, args, args.groups, stage, choose_numeric)
        groups = [find_column(name, table.names) for name in engine.roles.groups]
        keys, (k, limits) = _read_group_keys(table, groups), find_numeric(table.names)
        if not (k or limits):
            raise InputError("It has no column k, min_size or max_size. Add one.")
        if len(set(keys)) < len(keys):
            first = dict[str | None, int]()
            again = next(at for at, key in enumerate(keys) if first.setdefault(key, at) != at)
            raise InputError(f"The group on {table.describe_row(again)} comes twice. Keep one row.")
        limited = PlaceTable(
            x=(_read_counts(table, k[0]) if k else np.zeros(len(keys)))[:, None],
            low=_read_limits(table, limits, MINIMUM, len(demands)),
            high=_read_limits(table, limits, MAXIMUM, len(demands)),
            groups=keys,
        )
    used, known = [*groups, *k, *limits.values()], "Only k, min_size and max_size are read."
    warn_of_unused_columns(context, table, used, f"--groups {args.groups}", known)
    return limited


def _find_group_columns(table: SideTable, engine: FileEngine) -> list[str]:
    """Return the table's columns for the groups: all of them, or none."""
    wanted = engine.roles.groups
    if not any(find_matches(name, table.names) for name in wanted):
        return []
    return [find_column(name, table.names) for name in wanted]


def _read_group_keys(table: SideTable, columns: list[str]) -> list[str | None]:
    values = [table.read_column(name) for name in columns]
    return list(make_group_keys(values, blank_is_null=bool(table.converted)).to_pylist())


def _read_counts(table: SideTable, name: str) -> Array:
    try:
        counts = to_floats(table.read_column(name))
    except pa.ArrowException:
        raise InputError(f"Column {name!r} is not numeric. Cast it.") from None
    if (is_bad := ~np.isnan(counts) & ~((counts >= 1) & (counts % 1 == 0))).any():
        row = table.describe_row(int(is_bad.argmax()))
        raise InputError(f"On {row}, k is not a whole number from 1. Correct it, or clear it.")
    return np.nan_to_num(counts)


def _find_coordinate_columns(engine: FileEngine, names: list[str]) -> Sequence[str] | None:
    """Return which of these columns stand for the engine's features, if any do."""
    features, folded = engine.roles.features or (), {fold(name) for name in names}
    choices: list[Sequence[str]] = [features]
    if engine.is_by_geometry:
        choices = [*(LATITUDE_FIRST if is_geographic(engine.crs) else [("x", "y")])]
    tops = ([fold(name), fold(name.partition(".")[0])] for choice in choices for name in choice)
    present = {spellings[0] for spellings in tops if folded.intersection(spellings)}
    return next((one for one in choices if present.issuperset(map(fold, one))), None)


def _read_coordinates(table: SideTable, engine: FileEngine) -> tuple[Array, list[str]]:
    """Return the places (n, d) in the engine's system, and the columns that they came from.

    Those are columns like the features, or else the table's geometry.
    """
    store, snapshot = table.store, table.snapshot
    features = _find_coordinate_columns(engine, table.names)
    is_flat = engine.width == 2 and engine.metric != "cosine"
    found = (
        None
        if features or not is_flat
        else find_geometry(store, snapshot, list_likely_names(snapshot))
    )
    if found is not None:
        if found.stored_crs and not engine.crs and not engine.is_by_geometry:
            raise InputError(
                f"Its geometry is in {get_crs_title(found.stored_crs)}, but the system of the "
                "features is unknown. Name that with --crs, or use --metric haversine if they are "
                "degrees."
            )
        geometry, columns = replace(found, crs=engine.crs), [found.name]
        x = np.vstack(
            [geometry.read_points(one.column(0)) for one in table.iterate_batches(columns)]
        )
    else:
        named = engine.feature_names if engine.geometry and is_flat else engine.roles.features
        roles, progress = Roles(tuple(features or named or ())), Progress()
        runner = LocalRunner(progress)
        try:
            own = FileEngine(runner, store, snapshot, roles, "euclidean", False, progress)
        except MissingColumnError as error:
            raise InputError(
                f"It has no column {error.name!r}. Its coordinates must be called as in the "
                f"input, so name them {', '.join(roles.features or ())}. Its columns are "
                f"{', '.join(table.names[:SHOWN_COLUMNS])}."
            ) from None
        x, columns = (
            np.vstack([rows.x for rows in own.iterate_rows()]),
            list(own.roles.features or ()),
        )

    if x.shape[1] == engine.width:  # another width has a message of its own
        ones = np.ones(len(x))
        for feature, kind, is_bad in Rows(x, ones, ones).find_faults(engine.metric):
            raise InputError(
                f"On {table.describe_row(int(is_bad.argmax()))}, the value of "
                f"{columns[feature % len(columns)]!r} is {FAULTS[kind]}. Correct it, or remove "
                "that row."
            )
    return x, [name if name in table.names else name.partition(".")[0] for name in columns]


def _read_limits(
    table: SideTable, columns: dict[Limit, str], side: str, demands: int
) -> Array | None:
    sizes = np.full((table.snapshot.rows, max(demands, 1)), np.nan)
    for limit, name in columns.items():
        if limit.side == side:
            sizes[:, limit.demand] = _read_amounts(table, name, "limit")
    return None if np.isnan(sizes).all() else sizes


def _read_amounts(table: SideTable, name: str, noun: str = "value") -> Array:
    """Return a column of numbers from 0, with NaN for a blank."""
    try:
        values = to_floats(table.read_column(name))
    except pa.ArrowException:
        raise InputError(f"Column {name!r} is a {noun}, but is not numeric. Cast it.") from None
    if (values < 0).any():
        row = table.describe_row(int(np.argmax(values < 0)))
        raise InputError(f"On {row}, the {noun} in {name!r} is negative. Correct it.")
    return values


def _read_required(table: SideTable, name: str) -> Array:
    words = [fold(word or "") for word in _as_texts(table.read_column(name))]
    for position, word in enumerate(words):
        if word not in YES | NO:
            raise InputError(
                f"Column 'required' has {word!r} on {table.describe_row(position)}. Use true or "
                "false, or 1 or 0."
            )
    return np.array([word in YES for word in words])


def _find_result_columns(table: SideTable) -> list[str]:
    """Return the columns that need no warning because the table is a clusters.csv of ours.

    Its numbers of the clusters are among them only while they agree with the order of the rows.
    """
    if not {LABEL, "rows", "size"} <= set(table.names):
        return []
    in_order = tuple(map(str, range(table.snapshot.rows)))
    numbered = [LABEL] if _as_texts(table.read_column(LABEL)) == in_order else []
    return numbered + [name for name in table.names if name.startswith(RESULT_COLUMNS)]


def _as_texts(column: pa.Array) -> tuple[str | None, ...]:
    return tuple(spell_ids(column).cast(pa.large_string()).to_pylist())
