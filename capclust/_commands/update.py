"""This is `capclust update`."""

import time
from argparse import Namespace
from dataclasses import replace

from capclust._commands.context import Context
from capclust._commands.follow import follow
from capclust._commands.intake import Intake
from capclust._commands.reading import Input, find_input, open_files, resolve_files
from capclust._commands.states import choose_roles, open_state, prepare_state
from capclust._engine.base import Engine
from capclust._sketch.state import State, StateFolder
from capclust._storage.publish import check_apart, staging
from capclust._storage.store import Entry
from capclust._support.errors import InputError
from capclust._support.progress import log
from capclust._tables.sources import Source
from capclust._tables.versions import CATALOG, CHANGE_TYPE


def run(args: Namespace, context: Context) -> None:
    context.choose_engine(args.state, args.input)
    given, folder = find_input(context, args.input), open_state(context, args.state)
    if isinstance(given, Source) or given.version is None:
        fold_in(args, context, folder, given)
    elif not follow(args, context, folder, given) and folder.read_version():
        log.info("The state already holds version %s of the table", given.version.number)


def fold_in(
    args: Namespace,
    context: Context,
    folder: StateFolder,
    given: Input,
    listing: Source | None = None,
    only_known: bool = False,
) -> None:
    """Add what is new in `given`, which may be some files of `listing`, to the stored state.

    With `only_known` the files lack the column of operations, and so none of them may be new.
    """
    check_apart(folder.path, given.places, "STATE")
    state = folder.load()
    roles, metric = choose_roles(args, state)
    if only_known and state:
        roles = replace(roles, op=None)

    with staging(folder.store, f"{folder.path}/state") as stage:
        source = resolve_files(context, given, stage)
        opened = open_files(context, args, source, roles, metric, stage)
        engine = opened.engine
        _check_operations_are_read(engine, state)
        if (state := prepare_state(args, engine, state)) is None:
            return
        if not isinstance(given, Source):  # a table without versions is known as one file would be
            whole = Entry(given.name.replace(CATALOG, f"{CATALOG}/", 1), False, 0, time.time_ns())
            source = Source(source.store, whole.path, CATALOG, [whole])
            opened = opened._replace(rows=[sum(opened.rows)])
        intake = Intake(args, context, folder, state, source, listing or source, opened)
        added = intake.commit(only_known)

    known = len(source.files) - len(intake.taken)
    if intake.taken:
        log.info(
            "Folded in %s inserts and %s deletes%s; %s bytes were sent",
            f"{added.inserts:,}",
            f"{added.deletes:,}",
            f", passing over {known:,} known files" if known else "",
            f"{engine.bytes_collected:,}",
        )
    else:
        log.warning(
            "These changes were applied before, and are not applied again. "
            "If they are new, give `capclust update` each file with a new --batch-id."
        )


def _check_operations_are_read(engine: Engine, state: State | None) -> None:
    if engine.roles.op is None:
        for name in (CHANGE_TYPE, state and state.roles.op):
            if name in engine.columns:
                raise InputError(
                    f"The input has a column {name!r}. Add --op {name}, or its deletes would count "
                    "as inserts."
                )
