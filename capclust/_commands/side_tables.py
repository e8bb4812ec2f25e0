"""Small tables beside the input, which the driver reads: centres, sites and travel costs."""

import secrets
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from capclust._commands.context import Context
from capclust._commands.reading import files_of, find_input, from_csv
from capclust._engine.files import FileEngine
from capclust._engine.local import LocalRunner
from capclust._storage.publish import Staging
from capclust._storage.store import LocalStore, Store
from capclust._support.arrays import Array
from capclust._support.arrow import numbers
from capclust._support.errors import InputError
from capclust._support.ids import id_text
from capclust._support.names import fold
from capclust._support.progress import Progress
from capclust._tables.roles import Roles
from capclust._tables.snapshot import Snapshot, take_snapshot
from capclust._tables.sources import find_source

BATCH_ROWS = 1 << 18
YES, NO = {"1", "true", "yes", "y", "x"}, {"", "0", "false", "no", "n"}


class SideTable(NamedTuple):
    store: Store
    snapshot: Snapshot

    def batches(self, names: Sequence[str]) -> Iterator[pa.RecordBatch]:
        return self.snapshot.read(self.store, list(names), BATCH_ROWS)

    def column(self, name: str) -> pa.Array | None:
        """In any letter case; None if there is none."""
        found = [own for own in self.snapshot.schema.names if fold(own) == fold(name)]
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
    """`numeric` picks, from a CSV file's header, the columns that hold numbers."""
    source = files_of(context, find_input(context, path), stage)
    if not source.parquet:
        from capclust._tables.csv.dialect import CsvOptions, detect

        options = CsvOptions(args.encoding, args.delimiter, args.decimal, args.header_row)
        dialect = detect(source.store.fetch(source.files[0].path, context.scratch), options)
        header = [cell.strip() for cell in dialect.header.cells] if dialect else []
        target = context.scratch / f"{secrets.token_hex(4)}.parquet"
        from_csv(context, args, source, Roles(tuple(numeric(header))), target, lenient=False)
        source = find_source(LocalStore(), str(target))
    table = SideTable(source.store, take_snapshot(source))
    if not table.snapshot.rows:
        raise InputError("It has no rows.")
    return table


def read_places(
    context: Context,
    args: Namespace,
    path: str,
    stage: Staging,
    features: Sequence[str],
    demands: Sequence[str],
) -> Places:
    """With no `features`, only the names tell the places apart."""
    sides = {
        side: [[side] * (j == 0) + [f"{side}_{name}"] for j, name in enumerate(demands or [""])]
        for side in ("min_size", "max_size")
    }
    known = {fold(name) for side in sides.values() for names in side for name in names}

    def numeric(header: list[str]) -> list[str]:
        return [*features, *(name for name in header if fold(name) in known)]

    table = open_table(context, args, path, stage, numeric)
    x = np.empty((table.snapshot.rows, 0))
    if features:
        progress = Progress()
        roles, runner = Roles(tuple(features)), LocalRunner(progress)
        engine = FileEngine(
            runner, table.store, table.snapshot, roles, "euclidean", False, progress
        )
        x = np.vstack([rows.x for rows in engine.rows()])
    names = table.column("name")
    if names is None and not features:
        names = table.column(table.snapshot.schema.names[0])
    low, high = (_sizes(table, columns) for columns in sides.values())
    return Places(x, () if names is None else _texts(names), low, high, _required(table))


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
    is_text = pa.types.is_string(column.type) or pa.types.is_large_string(column.type)
    return tuple((column if is_text else id_text(column)).cast(pa.large_string()).to_pylist())
