"""This module finds the pairs of rows that are neighbours, for `--adjacency` and `--contiguous`."""

from argparse import Namespace

import numpy as np
import pyarrow as pa

from capclust._commands.context import Context
from capclust._commands.held import HeldRows, index_ids
from capclust._commands.side_tables import naming_file, open_table, warn_of_unused_columns
from capclust._engine.files import FileEngine
from capclust._problem.rows import NONE
from capclust._storage.publish import Staging
from capclust._support.arrays import Array
from capclust._support.errors import InputError
from capclust._support.ids import make_keys, spell_ids
from capclust._support.progress import log
from capclust._tables.gis.contiguity import find_bordering_pairs
from capclust._tables.gis.crs import is_geographic
from capclust._tables.gis.geometry import import_shapely, make_valid_areas


def read_neighbours(
    context: Context, args: Namespace, engine: FileEngine, held: HeldRows, stage: Staging
) -> Array | None:
    """Return the neighbours (pairs, 2).

    With both flags, the file adds bridges and ferries to the borders.
    """
    if not (args.contiguous or args.adjacency):
        return None
    with context.progress.stage("neighbours"):
        found = [_find_by_borders(engine, held)] if args.contiguous else []
        if args.adjacency:
            found.append(_read_pairs(context, args, engine, held, stage))
    return np.vstack(found)


def _find_by_borders(engine: FileEngine, held: HeldRows) -> Array:
    geometry = engine.geometry
    if geometry is None:
        raise InputError(
            "--contiguous needs a column of polygons, and the input has none. Give a GIS file, or "
            "list the neighbours in --adjacency."
        )
    shapes = np.concatenate(
        [geometry.read_shapes(part) for part in engine.iterate_column(geometry.name)]
    )
    polygons = make_valid_areas(shapes[held.positions])
    if len(others := np.flatnonzero(import_shapely().is_missing(polygons))):
        raise InputError(
            f"--contiguous needs polygons, and {len(others):,} rows have none in "
            f"{geometry.name!r}, such as {engine.name_row(int(held.positions[others[0]]))}. For "
            "points, list the neighbours in --adjacency."
        )
    return find_bordering_pairs(polygons, wraps=is_geographic(geometry.crs))


def _read_pairs(
    context: Context, args: Namespace, engine: FileEngine, held: HeldRows, stage: Staging
) -> Array:
    if engine.roles.id is None:
        raise InputError("--adjacency lists pairs of ids. Name the input's column of them in --id.")
    ids = index_ids(engine, held, engine.roles.id, "Neighbours")
    with naming_file("--adjacency", args.adjacency):
        table = open_table(context, args, args.adjacency, stage, lambda _: [])
        if len(names := table.snapshot.schema.names[:2]) < 2:
            raise InputError("It needs two columns, which hold the ids of two neighbours.")
        parts, example = [], None
        for batch in table.iterate_batches(names):
            parts.append(np.column_stack([ids.find(make_keys(one)) for one in batch.columns]))
            for row, column in np.argwhere(parts[-1] == NONE)[:1].tolist():
                example = example or spell_ids(batch.column(column))[row].as_py()
        # A file of text ids that has no header would otherwise lose its first pair.
        pairs = np.vstack([*parts, ids.find(make_keys(pa.array(names, pa.string())))])
        is_known = pairs.min(axis=1) > NONE
        if not is_known.any():
            raise InputError(
                f"No pair matches: its first two columns, {names[0]!r} and {names[1]!r}, must hold "
                f"ids of {engine.roles.id!r}, which has no {example!r}."
            )
    known = "Only the first two are read, and each pair that is listed are neighbours."
    warn_of_unused_columns(context, table, names, f"--adjacency {args.adjacency}", known)
    if unknown := int((~is_known[:-1]).sum()):
        log.warning(
            "Leaving out %s pairs of --adjacency with an id that no usable row has, such as %r.",
            *(f"{unknown:,}", example),
        )
    return pairs[is_known]
