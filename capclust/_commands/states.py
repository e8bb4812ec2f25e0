"""This module begins a state, and reads further rows as its first were read."""

from argparse import Namespace
from dataclasses import replace

from capclust._commands.context import Context
from capclust._commands.problem_flags import read_roles
from capclust._coreset.build import take_survey
from capclust._engine.base import Engine
from capclust._engine.files import FileEngine
from capclust._problem.memory import FEW_PER_CLUSTER
from capclust._problem.roles import Roles
from capclust._sketch.sketch import DEFAULT_SIZE, Sketch
from capclust._sketch.spelling import EXACT, list_likely_spellings
from capclust._sketch.state import State, StateFolder
from capclust._support.errors import InputError
from capclust._support.names import fold
from capclust._support.progress import log


def open_state(context: Context, path: str) -> StateFolder:
    store = context.open_store(path)
    return StateFolder(store, store.resolve(path))


def choose_roles(args: Namespace, state: State | None) -> tuple[Roles, str]:
    """Return the columns and the metric: the state's own, once there is one."""
    roles = read_roles(args)
    if state is None:
        return roles, args.metric or "euclidean"
    _check_unchanged(args, roles, state)
    return replace(state.roles, op=roles.op), state.metric


def prepare_state(args: Namespace, engine: FileEngine, state: State | None) -> State | None:
    """Return the stored state, or else an empty one that suits these rows, or None if there are no
    rows.
    """
    if state is None:
        if not engine.rough_totals.rows:
            log.warning("The input has no rows, so no state was begun")
            return None
        return _begin(args, engine)
    if engine.width != state.layout.width and engine.snapshot.rows:
        raise InputError(
            f"The state holds rows of {state.layout.width} features, and these have {engine.width}."
        )
    return state


def choose_spelling(context: Context, engine: FileEngine, state: State) -> tuple[str, bool]:
    """Return how to spell these ids, and whether the state should keep to that."""
    if state.spelling is not None or engine.roles.id is None:
        return state.spelling or EXACT, True
    kind, zone = engine.id_type, None
    if context.engine == "spark":
        zone = context.spark.conf.get("spark.sql.session.timeZone")
    log.info("Finding out how an earlier version of capclust wrote this state's ids")
    work = state.make_spelling_pass(list_likely_spellings(kind, zone))
    return work.choose_spelling(engine.scan("ids", work, identified=True), kind)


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
    """Refuse changed settings, since a delete cancels its insert only if both are sketched
    alike.
    """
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
