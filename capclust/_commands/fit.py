"""This is `capclust fit`, and all that `capclust evaluate` shares with it."""

from argparse import Namespace
from dataclasses import replace
from functools import partial

import numpy as np

from capclust._commands.context import Context
from capclust._commands.earlier_run import EarlierRun
from capclust._commands.flags import CLASHES
from capclust._commands.given_centers import (
    read_centers,
    read_model,
    tabulate_centers,
)
from capclust._commands.held import HeldRows, hold_rows
from capclust._commands.model_settings import note_other_settings
from capclust._commands.neighbours import find_covering_rows, read_neighbours, read_polygons
from capclust._commands.places import PlaceTable, read_group_limits, read_places
from capclust._commands.problem_flags import SideInputs, read_problem, read_roles
from capclust._commands.reading import find_input, open_engine, resolve_files
from capclust._commands.results import check_format, write_all, writing_output
from capclust._commands.side_tables import SideTable
from capclust._commands.stored_options import PER_ROW_FILES, TABLES, record_run
from capclust._engine.files import FileEngine
from capclust._pipeline import solve_input
from capclust._pipeline.held_files import run_on_held_rows
from capclust._pipeline.result import Solver
from capclust._pipeline.solve import solve_problem
from capclust._problem.model import Model
from capclust._problem.options import PRECOMPUTED
from capclust._problem.problem import Problem
from capclust._storage.publish import Staging
from capclust._support.errors import InputError
from capclust._support.progress import log


def run(args: Namespace, context: Context) -> None:
    run_on_input(args, context, solve_problem)


def run_on_input(
    args: Namespace,
    context: Context,
    solve: Solver,
    most_held: int = 0,
) -> None:
    """Read the input and the files beside it, `solve` the problem, and write the result.

    The driver holds the rows if they have up to `most_held` values, or if the problem needs that.
    """
    context.choose_engine(args.input, args.output, getattr(args, "from"), *_list_files(args))
    _check_flags(args)
    earlier = None
    if getattr(args, "from"):
        earlier, args = EarlierRun.open(context, args)
        context.choose_engine(args.costs, args.adjacency)
    roles = read_roles(args)
    if args.groups and not roles.groups:
        raise InputError("--groups has limits for single groups, so it needs --group-by.")
    # A mistake should not wait for Spark to start.
    if not (earlier or any(_list_files(args)) or args.contiguous):
        stated = read_problem(args, roles.split_demands())
        if roles.label is None:
            stated.check_k_is_derivable()
    previous = read_model(context, args.init) if args.init else None
    if previous is not None and roles.features is None:
        roles = replace(roles, features=previous.features or None)
    given = find_input(context, args.input)

    with writing_output(context, args, args.overwrite, given.places) as stage:
        context.check_executors_reach(stage)
        source, costs = resolve_files(context, given, stage), None
        if args.costs:
            from capclust._commands.travel_costs import open_costs

            costs = open_costs(context, args, stage)
            key = roles.id or costs.snapshot.schema.names[0]
            roles = replace(roles, features=(), id=key, is_keyed=True)
        metric = PRECOMPUTED if args.costs else args.metric or "euclidean"
        engine = open_engine(context, args, source, roles, metric, stage)
        check_format(context, args, engine)
        args.metric = engine.metric
        if earlier:
            earlier.join_previous(context, engine, stage)
        is_small = 0 < engine.snapshot.rows * engine.width <= most_held
        held = (
            hold_rows(engine)
            if is_small or args.costs or args.adjacency or args.contiguous
            else None
        )
        held, side_inputs = _read_side_inputs(context, args, engine, held, costs, earlier, stage)
        if previous is not None:
            side_inputs = side_inputs._replace(init=tabulate_centers(previous, engine))
        problem = read_problem(args, engine.roles, side_inputs)
        _note_model_settings(previous, side_inputs, problem, context)
        start = earlier.open_model(engine, "k" not in args.carried) if earlier else None
        solve_rows = partial(solve_input, problem=problem, solve=solve, earlier=start)
        solution = run_on_held_rows(engine, *held, solve_rows) if held else solve_rows(engine)
        # A k that comes from a model or from labels is kept for the next run as if it were given.
        is_implied = args.k is None and (args.init or args.labels)
        k = solution.model.k if is_implied and not (args.levels or args.group_by) else args.k
        run = record_run(context, args, engine, source, side_inputs, k)
        if earlier:  # so that a night's `add` is still known if it is run again
            run = replace(run, batches=earlier.result.run.batches)
        write_all(context, args, engine, solution, stage, run)


def _list_files(args: Namespace) -> list[str | None]:
    return [args.init, *(getattr(args, key) for key in (*TABLES, *PER_ROW_FILES))]


def _note_model_settings(
    init: Model | None, side_inputs: SideInputs, problem: Problem, context: Context
) -> None:
    models = {
        "init": init,
        "centers": side_inputs.centers and side_inputs.centers.model,
        "sites": side_inputs.sites and side_inputs.sites.model,
        "fixed_centers": side_inputs.fixed and side_inputs.fixed.model,
    }
    for option, model in models.items():
        if model is not None:
            note_other_settings(option, model, problem, context.progress)


def _check_flags(args: Namespace) -> None:
    for flag, others in CLASHES.items():
        for other in others.split():
            if getattr(args, flag) and getattr(args, other):
                first, second = (name.replace("_", "-") for name in (flag, other))
                raise InputError(f"--{first} cannot go with --{second}. Drop one of the two.")
    if args.coreset_size and (args.costs or args.adjacency or args.contiguous):
        log.warning(
            "--coreset-size is not used, since travel costs and neighbours need all rows at once."
        )
    if getattr(args, "from"):
        return
    if args.without:
        raise InputError("--without drops settings of an earlier result, so it needs --from.")
    if args.move_cost is not None and not args.previous:
        raise InputError(
            "--move-cost needs each row's former cluster. Give its column in --previous, or an "
            "earlier result in --from."
        )


def _read_side_inputs(
    context: Context,
    args: Namespace,
    engine: FileEngine,
    held: HeldRows | None,
    costs: SideTable | None,
    earlier: EarlierRun | None,
    stage: Staging,
) -> tuple[HeldRows | None, SideInputs]:
    """Return the held rows with any travel costs, and the tables that are given or carried over."""

    def read_table(key: str) -> PlaceTable:
        if earlier and key in earlier.tables:
            return earlier.get_table(key, engine)
        if key == "groups":
            return read_group_limits(context, args, stage, engine)
        return (read_places if costs else read_centers)(context, args, key, stage, engine)

    polygons = read_polygons(args, engine, held) if held else None
    neighbours = read_neighbours(context, args, engine, held, polygons, stage) if held else None
    tables = {field: read_table(key) for key, field in TABLES.items() if getattr(args, key)}
    if held and costs:
        from capclust._commands.travel_costs import attach_travel_costs

        sites = tables.get("sites") or PlaceTable(np.empty((0, 0)))
        held, names = attach_travel_costs(engine, held, costs, sites.names, args.costs)
        tables["sites"] = sites._replace(x=np.arange(len(names), dtype=float)[:, None], names=names)
    places = [tables[field].x for field in ("centers", "fixed", "sites") if field in tables]
    home_rows = None
    if polygons is not None and places and not costs:
        home_rows = find_covering_rows(engine, polygons, np.vstack(places))
    side_inputs = SideInputs(
        neighbours=neighbours, has_polygons=polygons is not None, home_rows=home_rows
    )
    return held, side_inputs._replace(**tables)  # type: ignore[arg-type]
