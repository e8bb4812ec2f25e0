"""`--adjacency` and `--contiguous`: the pairs of held rows that are neighbours."""

from argparse import Namespace

import numpy as np
import pyarrow as pa

from capclust._commands.context import Context
from capclust._commands.held import Held, ids_of
from capclust._commands.side_tables import naming, open_table, warn_of_unused_columns
from capclust._engine.files import FileEngine
from capclust._problem.rows import NONE
from capclust._storage.publish import Staging
from capclust._support.arrays import Array
from capclust._support.errors import InputError
from capclust._support.ids import id_text, keys_of
from capclust._support.progress import log
from capclust._tables.gis.contiguity import bordering
from capclust._tables.gis.crs import is_geographic
from capclust._tables.gis.geometry import shapely, valid_areas


def read_neighbours(
    context: Context, args: Namespace, engine: FileEngine, held: Held, stage: Staging
) -> Array | None:
    """(pairs, 2). With both flags, the file adds bridges and ferries to the borders."""
    if not (args.contiguous or args.adjacency):
        return None
    with context.progress.stage("neighbours"):
        found = [_by_borders(engine, held)] if args.contiguous else []
        if args.adjacency:
            found.append(_listed(context, args, engine, held, stage))
    return np.vstack(found)


def _by_borders(engine: FileEngine, held: Held) -> Array:
    geometry = engine.geometry
    if geometry is None:
        raise InputError(
            "--contiguous needs a column of polygons, and the input has none. Give a GIS file, or "
            "list the neighbours in --adjacency."
        )
    shapes = np.concatenate([geometry.shapes(part) for part in engine.column(geometry.name)])
    polygons = valid_areas(shapes[held.positions])
    if len(others := np.flatnonzero(shapely().is_missing(polygons))):
        raise InputError(
            f"--contiguous needs polygons, and {len(others):,} rows have none in "
            f"{geometry.name!r}, such as {engine.row_name(int(held.positions[others[0]]))}. For "
            "points, list the neighbours in --adjacency."
        )
    return bordering(polygons, wraps=is_geographic(geometry.crs))


def _listed(
    context: Context, args: Namespace, engine: FileEngine, held: Held, stage: Staging
) -> Array:
    if engine.roles.id is None:
        raise InputError("--adjacency lists pairs of ids. Name the input's column of them in --id.")
    ids = ids_of(engine, held, engine.roles.id, "Neighbours")
    with naming("--adjacency", args.adjacency):
        table = open_table(context, args, args.adjacency, stage, lambda _: [])
        if len(names := table.snapshot.schema.names[:2]) < 2:
            raise InputError("It needs two columns, which hold the ids of two neighbours.")
        parts, example = [], None
        for batch in table.batches(names):
            parts.append(np.column_stack([ids.find(keys_of(one)) for one in batch.columns]))
            for row, column in np.argwhere(parts[-1] == NONE)[:1].tolist():
                example = example or id_text(batch.column(column))[row].as_py()
        # A file of text ids that has no header would otherwise lose its first pair.
        pairs = np.vstack([*parts, ids.find(keys_of(pa.array(names, pa.string())))])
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
