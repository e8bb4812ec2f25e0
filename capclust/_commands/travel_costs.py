"""This module reads `--costs`, a long table of row id, site id and cost, into a matrix on the
driver.
"""

from argparse import Namespace
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
from scipy import sparse

from capclust._commands.context import Context
from capclust._commands.held import HeldRows, IdIndex, index_ids
from capclust._commands.side_tables import (
    SideTable,
    naming_file,
    open_table,
    warn_of_unused_columns,
)
from capclust._engine.files import FileEngine
from capclust._problem.memory import check_memory
from capclust._storage.publish import Staging
from capclust._support.arrays import Array
from capclust._support.arrow import to_floats
from capclust._support.errors import InputError
from capclust._support.ids import encode_categories, make_keys, spell_ids
from capclust._support.progress import log

MOST_PAIRS = 200_000_000
# Reading a pair takes as much memory as this share of a point that is solved.
PAIRS_PER_POINT = 8
# With more than this share of all pairs, the matrix is dense.
DENSE_SHARE = 1 / 2


def open_costs(context: Context, args: Namespace, stage: Staging) -> SideTable:
    with naming_file("--costs", args.costs):
        table = open_table(context, args, args.costs, stage, lambda header: header[2:3])
        if len(table.snapshot.schema) < 3:
            raise InputError("It needs three columns, in this order: row id, site id and cost.")
        pairs, fix = table.snapshot.rows, "Leave out the pairs that are too far apart to matter."
        if pairs > MOST_PAIRS:
            raise InputError(f"The driver holds {MOST_PAIRS:,} pairs, and it has {pairs:,}. {fix}")
        check_memory(pairs // PAIRS_PER_POINT, 1, 0, fix)
    known = "Only the first three are read, as the row's id, the site's id and the cost."
    warn_of_unused_columns(context, table, table.names[:3], f"--costs {args.costs}", known)
    return table


def attach_travel_costs(
    engine: FileEngine,
    held: HeldRows,
    table: SideTable,
    sites: tuple[str | None, ...],
    path: str,
    is_quiet: bool = False,
) -> tuple[HeldRows, tuple[str | None, ...]]:
    """Return the rows with their costs as features, and the sites' names.

    Those are these `sites`, or else all, in the order of their first pairs. If it `is_quiet`, the
    table may have the pairs of other rows and sites without a warning.
    """
    ids = index_ids(engine, held, engine.roles.id or "", "Travel costs")
    with naming_file("--costs", path), engine.progress.stage("read costs"):
        matrix, sites = _read_matrix(table, ids, sites, is_quiet)
    return held._replace(rows=replace(held.rows, x=matrix)), sites


@dataclass
class _UnmatchedPairs:
    """Counts the pairs that are left out because one of their two ids matches nothing."""

    noun: str
    reason: str
    pairs: int = 0
    example: str | None = None

    def add(self, ids: pa.Array, is_unmatched: Array) -> None:
        if is_unmatched.any() and not self.pairs:
            self.example = spell_ids(ids.slice(int(is_unmatched.argmax()), 1))[0].as_py()
        self.pairs += int(is_unmatched.sum())

    def warn(self) -> None:
        if self.pairs:
            log.warning(
                "Leaving out %s pairs of --costs with a %s id that %s, such as %r.",
                *(f"{self.pairs:,}", self.noun, self.reason, self.example),
            )


def _read_matrix(
    table: SideTable, ids: IdIndex, named: tuple[str | None, ...], is_quiet: bool
) -> tuple[sparse.csr_matrix | Array, tuple[str | None, ...]]:
    columns = {key: j for j, key in enumerate(make_keys(pa.array(named, pa.large_string())))}
    if len(columns) < len(named):
        raise InputError("--sites names a site twice. Name each once.")
    sites, parts, names = list(named), [], table.snapshot.schema.names[:3]
    unknown = [
        _UnmatchedPairs("row", "no usable row has"),
        _UnmatchedPairs("site", "is not in --sites"),
    ]
    for batch in table.iterate_batches(names):
        row_keys, (site_keys, texts) = (
            make_keys(batch.column(0)),
            encode_categories(batch.column(1)),
        )
        for key, text in texts.items():
            if not named and columns.setdefault(key, len(columns)) == len(sites):
                sites.append(text.decode(errors="replace"))
        distinct, place = np.unique(site_keys, return_inverse=True)
        column = np.array([columns.get(key, -1) for key in distinct.tolist()], np.int32)[place]
        row, cost = ids.find(row_keys), _read_costs(batch, names[2])
        unknown[0].add(batch.column(0), row < 0)
        unknown[1].add(batch.column(1), column < 0)
        wanted = (row >= 0) & (column >= 0) & (cost < np.inf)
        parts.append((cost[wanted], row[wanted].astype(np.int32), column[wanted]))
    cost, row, column = map(np.concatenate, zip(*parts, strict=True))
    del parts
    if not len(cost):
        raise InputError(
            f"No pair matches: its first column, {names[0]!r}, must hold the input's ids, and its "
            f"second, {names[1]!r}, the sites."
        )
    for unmatched in () if is_quiet else unknown:
        unmatched.warn()
    if len(idle := np.flatnonzero(np.bincount(column, minlength=len(sites)) == 0)):
        (log.info if is_quiet else log.warning)(
            "%s of the sites, such as %r, have no cost in --costs, and so can serve no row.",
            f"{len(idle):,}",
            sites[idle[0]],
        )
    matrix = sparse.csr_matrix((cost, (row, column)), (len(ids.keys), len(sites)))
    if matrix.nnz < len(cost):
        raise InputError(f"{len(cost) - matrix.nnz:,} pairs come twice. Keep one cost for each.")
    if matrix.nnz <= DENSE_SHARE * len(ids.keys) * len(sites):
        return matrix, tuple(sites)
    full = np.full(matrix.shape, np.inf)
    full[row, column] = cost
    return full, tuple(sites)


def _read_costs(batch: pa.RecordBatch, name: str) -> Array:
    """Return the costs. A blank becomes NaN, which means that there is no such pair."""
    try:
        cost = to_floats(batch.column(2))
    except pa.ArrowException:
        raise InputError(f"Its third column, {name!r}, must hold the costs, as numbers.") from None
    if (cost < 0).any():
        raise InputError(f"Column {name!r} has the cost {np.nanmin(cost):g}. None may be negative.")
    return cost
