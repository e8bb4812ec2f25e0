"""This module keeps a state in step with a Delta table: all its rows at first, and then its
changes.
"""

from argparse import Namespace
from dataclasses import replace

import numpy as np

from capclust._commands.context import Context
from capclust._commands.reading import find_table, open_engine
from capclust._commands.states import choose_roles, choose_spelling, prepare_state
from capclust._engine.base import Engine
from capclust._sketch.changes import ChangesPass
from capclust._sketch.encoding import SketchPass
from capclust._sketch.repeats import find_returning_row
from capclust._sketch.state import State, StateFolder
from capclust._storage.publish import check_apart, staging
from capclust._support.errors import InputError
from capclust._support.progress import log
from capclust._tables.versions import (
    BYTES_IN_PATH,
    CHANGE_TYPE,
    FEED_SETTING,
    Table,
    Version,
    keeps_values,
    make_follow_error,
)


def follow(args: Namespace, context: Context, folder: StateFolder, table: Table) -> bool:
    """Bring the state to the table's version. Returns whether it was behind."""
    if args.batch_id or args.op not in (None, CHANGE_TYPE):
        raise InputError(
            f"{'--batch-id' if args.batch_id else '--op'} does not apply to a Delta table, whose "
            "own log says what has changed. Drop the flag."
        )
    check_apart(folder.path, table.places, "STATE")
    was_behind = False
    while True:
        state = folder.load()
        before = state and state.table
        if before and table.version and before.number > table.version.number:
            table = find_table(context, args.input) or table  # another run may have seen more
        assert table.version is not None
        if state and before:
            _check_same_table(state, before, table, table.version)
            if before.number == table.version.number:
                choose_roles(args, state)
                return was_behind
        if not _advance(args, context, folder, state, table):
            return False
        # Another run may have committed first, and not as far as we would have.
        was_behind = True


def _check_same_table(state: State, before: Version, table: Table, now: Version) -> None:
    if not table.descends_from(before):
        raise make_follow_error(
            table.name,
            f"it is not the table whose version {before.number} the state holds, or it has been "
            "replaced",
        )
    # A delete cancels its insert only if it is read as the same numbers.
    roles, replaced = state.roles, table.find_replaced_columns(before)
    for name in filter(None, (*(roles.features or ()), roles.weight, roles.demand, roles.id)):
        if not keeps_values(before.types.get(name), now.types.get(name)):
            raise make_follow_error(table.name, f"its column {name!r} is gone, or has another type")
        if name in replaced:
            raise make_follow_error(table.name, f"the name {name!r} now belongs to another column")


def _advance(
    args: Namespace, context: Context, folder: StateFolder, state: State | None, table: Table
) -> bool:
    """Try to commit the rows that the state lacks. Returns False if a new state would be empty."""
    before, now = state.table if state else None, table.version
    assert now is not None
    roles, metric = choose_roles(args, state)
    with staging(folder.store, f"{folder.path}/state") as stage:
        source = table.read_changes(before, stage) if before else table.open_source(stage)
        roles = replace(roles, op=CHANGE_TYPE if before else None)
        engine = open_engine(context, args, source, roles, metric, stage)
        if (first := prepare_state(args, engine, state)) is None:
            return False
        if now.types.get(engine.roles.id or "") == BYTES_IN_PATH:
            raise InputError(
                "A binary partition column cannot be followed as --id. Choose another."
            )
        spelling, settled = choose_spelling(context, engine, first)
        whole = ChangesPass(SketchPass(first.layout, spelling), np.zeros(1), np.ones(1, np.bool_))
        found = engine.scan("sketch", whole, identified=True)
    inserts, deletes = found["ranges"].totals[:2].tolist() if "ranges" in found else (0, 0)
    if before:
        _check_adds_up(before, table, now, engine, inserts - deletes)
    elif not table.has_feed:
        log.warning(
            "%s has no change data feed. Set %s before it changes.", table.name, FEED_SETTING
        )

    def advance_state(stored: State) -> State | None:
        if stored.table != before:
            return None
        following = replace(stored, table=now).with_changes(found, spelling, settled)
        if (
            not before
            and stored.rows
            and find_returning_row(stored, following, inserts) is not None
        ):
            raise InputError(
                f"The state already holds rows of {table.name}, which would count twice. Follow "
                "the table in a new STATE folder."
            )
        return following.with_defaults(args.k)

    folder.commit(first, advance_state)
    log.info(
        "Folded in %s inserts and %s deletes, up to version %s of the table",
        *(f"{inserts:,}", f"{deletes:,}", now.number),
    )
    return True


def _check_adds_up(before: Version, table: Table, now: Version, engine: Engine, gain: int) -> None:
    """Check the number of rows, which shows whether a writer left changes out of the feed."""
    if before.rows is None or now.rows is None or engine.seen is None:
        return
    if abs(now.rows - before.rows - gain) > engine.seen.rows - engine.seen.usable:
        raise make_follow_error(
            table.name,
            f"it went from {before.rows:,} rows to {now.rows:,}, but its changes add up to "
            f"{gain:+,}",
        )
