"""`capclust update`."""

from argparse import Namespace
from dataclasses import replace

from capclust._commands.choices import roles_from
from capclust._commands.context import Context
from capclust._commands.intake import Intake
from capclust._commands.reading import open_files
from capclust._coreset.build import take_survey
from capclust._engine.base import Engine
from capclust._problem.resources import FEW_PER_CLUSTER
from capclust._sketch.sketch import DEFAULT_SIZE, Sketch
from capclust._sketch.state import State, StateFolder
from capclust._storage.publish import check_apart, staging
from capclust._support.errors import InputError
from capclust._support.names import fold
from capclust._support.progress import log
from capclust._tables.roles import Roles
from capclust._tables.sources import Source, find_source

# Delta's change feed marks its deletes in this column, so it must not be overlooked.
DELTA_OP = "_change_type"


def run(args: Namespace, context: Context) -> None:
    context.choose_engine(args.state, args.input)
    source = find_source(context.store(args.input), args.input)
    fold_in(args, context, open_state(context, args.state), source, source)


def open_state(context: Context, path: str) -> StateFolder:
    store = context.store(path)
    return StateFolder(store, store.resolve(path))


def fold_in(
    args: Namespace,
    context: Context,
    folder: StateFolder,
    source: Source,
    listing: Source,
    only_known: bool = False,
) -> None:
    """Add what is new in `source`, some or all files of `listing`, to the stored state.

    With `only_known` the files lack the column of operations, and so none of them may be new.
    """
    check_apart(folder.path, source.places)
    state, roles = folder.load(), roles_from(args)
    if state is not None:
        _check_unchanged(args, roles, state)
        roles = replace(state.roles, op=None if only_known else roles.op)
    metric = state.metric if state else args.metric or "euclidean"

    with staging(folder.store, f"{folder.path}/state") as stage:
        opened = open_files(context, args, source, roles, metric, stage)
        engine = opened.engine
        _check_operations_are_read(engine, state)
        if state is None:
            if not engine.census.rows:
                log.warning("The input has no rows, so no state was begun")
                return
            state = _begin(args, engine)
        if engine.width != state.layout.width and engine.snapshot.rows:
            raise InputError(
                f"The state holds rows of {state.layout.width} features, and these have "
                f"{engine.width}."
            )
        intake = Intake(args, context, folder, state, source, listing, opened)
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


def _begin(args: Namespace, engine: Engine) -> State:
    if (args.low is None) != (args.high is None):
        raise InputError("Give both --low and --high, or neither.")
    low, high = args.low, args.high
    if low is None:
        survey = take_survey(engine, 1, 0)
        low, high = survey.low, survey.high
    if len(low) != engine.width:
        raise InputError(
            f"--low and --high need one number for each of the {engine.width} features."
        )
    given = {"k": args.k, "size": args.coreset_size, "power": args.power, "seed": args.seed}
    if args.k and not args.coreset_size:
        given["size"] = max(DEFAULT_SIZE, FEW_PER_CLUSTER * args.k)
    sketch = Sketch(
        low, high, **{name: value for name, value in given.items() if value is not None}
    )
    return State(sketch, engine.roles, engine.metric, args.k)


def _check_unchanged(args: Namespace, roles: Roles, state: State) -> None:
    """A delete cancels its insert only if both are sketched in the same way."""
    stored, layout = state.roles, state.layout
    pairs = {
        "features": (roles.features, stored.features),
        "weight": (roles.weight, stored.weight),
        "demand": (roles.demand, stored.demand),
        "id": (roles.id, stored.id),
        "metric": (args.metric, state.metric),
        "power": (args.power, state.power),
        "seed": (args.seed, layout.seed),
        "coreset-size": (args.coreset_size, layout.size),
        "low": (args.low and tuple(args.low), layout.low),
        "high": (args.high and tuple(args.high), layout.high),
    }
    for flag, (given, kept) in pairs.items():
        if given is not None and given != kept and fold(str(given)) != fold(str(kept)):
            raise InputError(
                f"The state was begun with --{flag} {kept}, and cannot change to {given}. "
                "Drop the flag, or begin a new state."
            )


def _check_operations_are_read(engine: Engine, state: State | None) -> None:
    if engine.roles.op is None:
        for name in (DELTA_OP, state and state.roles.op):
            if name in engine.columns:
                raise InputError(
                    f"The input has a column {name!r}. Add --op {name}, or its deletes would count "
                    "as inserts."
                )
