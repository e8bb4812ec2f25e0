"""This module opens the labels of a stored result, and joins other rows to them."""

import posixpath
import secrets
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace

from capclust._commands.arguments import list_defaults
from capclust._commands.context import Context
from capclust._commands.reading import Input, find_input, find_table, open_engine
from capclust._engine.files import FileEngine, JoinSide
from capclust._problem.center_distances import CenterDistances
from capclust._problem.model import Model
from capclust._problem.options import PRECOMPUTED
from capclust._problem.roles import Roles
from capclust._storage.publish import Staging
from capclust._storage.run_file import Link, Run
from capclust._storage.store import LocalStore
from capclust._storage.stored_result import StoredResult, open_result
from capclust._support.errors import InputError, MissingColumnError, StorageError
from capclust._tables.joined import JoinedColumn
from capclust._tables.own_columns import OwnColumns
from capclust._tables.roles import LABEL
from capclust._tables.sources import Source
from capclust._tables.workbook_output import LABELS_SHEET


def link_to(result: StoredResult, output: str) -> Link:
    """Return how a result in the folder `output` refers to an earlier one."""
    return Link(result.path, posixpath.relpath(f"/{result.path}", f"/{output}"), result.run.id)


def list_parts(context: Context, result: StoredResult) -> list[StoredResult]:
    """Return the results whose labels together are all the rows of this one."""
    earlier = [_follow_link(context, result, link) for link in result.run.built_on]
    return [part for part in (*earlier, result) if part.run.rows]


def _follow_link(context: Context, result: StoredResult, link: Link) -> StoredResult:
    """Open an earlier result where it lies beside this one, or else where it was."""
    scheme, _, path = result.path.rpartition("://")
    beside = f"{scheme}://" * bool(scheme) + posixpath.normpath(f"{path}/{link.relative_path}")
    for place in dict.fromkeys([beside, link.path]):
        if context.find_entry(place) is not None:
            found = open_result(context.open_store(place), place)
            if found.run.id == link.id:
                return found
    raise StorageError(
        f"{result.path} holds only rows that were added to {link.path}, which has been replaced or "
        "removed. Put that back, or fit without the rows' former clusters (--without id)."
    )


def open_labels(
    context: Context,
    part: StoredResult,
    stage: Staging,
    key: str | None,
    with_demands: bool = False,
) -> FileEngine:
    """Return an engine over a result's own labels. It reads the id `key`, or else the features.

    Its roles have the names that those columns have in the labels.
    """
    model = part.model
    roles = Roles(() if key else model.features or None, id=key, label=LABEL, is_keyed=bool(key))
    if with_demands:
        own = model.roles
        roles = replace(roles, weight=own.weight, demand=own.demand, more_demands=own.more_demands)
    # Earlier releases did not record the input's columns.
    named = [*(roles.features or ()), *roles.numbers, *filter(None, [key])]
    columns = part.run.columns.names if part.run.columns else list(dict.fromkeys(named))
    renamed = build_own_columns(model, part.run).choose_spare_names(columns)
    return open_label_columns(context, part, stage, roles.rename_columns(renamed))


def build_own_columns(model: Model, run: Run) -> OwnColumns:
    """Return the columns that a run has added to those of its input."""
    distances = CenterDistances.of(model) if run.options.get("with-distance") else None
    return OwnColumns(model.names, model.ancestors, distances)


def open_label_columns(
    context: Context, part: StoredResult, stage: Staging, roles: Roles
) -> FileEngine:
    """Return an engine over those columns of a result's labels that the roles name."""
    model, key = part.model, roles.id
    # These are our own files, so nothing that the user said about the input applies to them.
    flags = Namespace(**list_defaults() | {"bad_rows": "skip"})
    if part.format == "csv":
        flags.encoding, flags.delimiter, flags.decimal, flags.header_row = "utf-8", ",", ".", 1
    if part.format == "xlsx":
        flags.sheet, flags.decimal, flags.header_row = LABELS_SHEET, ".", 1
    used, metric = set(context.used_options), PRECOMPUTED if key else model.space.metric
    try:
        given = _find_labels(context, part)
        return open_engine(context, flags, given, roles, metric, stage, None if key else model)
    except MissingColumnError as error:
        if error.name != key:
            raise InputError(f"In {part.path}/labels: {error}") from None
        raise InputError(
            f"The labels in {part.path} have no column {key!r}, so their rows cannot be found "
            "again. Give an --id that they have."
        ) from None
    finally:
        context.used_options = used


def _find_labels(context: Context, part: StoredResult) -> Input:
    store, folder = part.store, f"{part.path}/labels"
    if part.format == "delta":
        version = part.commit.labels_version if part.commit else None
        return find_table(context, folder, version) or find_input(context, folder)
    files = [store.find_entry(f"{part.path}/{name}") for name in part.label_files]
    if not files or None in files:
        raise StorageError(f"Some labels of {part.path} are missing. Restore them from a copy.")
    return Source(store, folder, folder, [file for file in files if file])


def join_labels(
    context: Context, rows: JoinSide, earlier: Sequence[JoinSide], stage: Staging
) -> JoinedColumn:
    """Return the earlier label of each of the rows, as a column for their snapshot."""
    name = f"joined-{secrets.token_hex(4)}"
    store, folder = stage.store, f"{stage.folder}/{name}"
    if context.engine == "local":
        store, folder = LocalStore(), (context.scratch / name).as_posix()
    with context.progress.stage("join"):
        return context.get_runner().join(rows, earlier, store, folder)
