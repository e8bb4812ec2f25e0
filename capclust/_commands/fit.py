"""This is `capclust fit`, and all that `capclust evaluate` shares with it."""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from capclust._commands.choices import SideInputs, read_problem, read_roles
from capclust._commands.context import Context
from capclust._commands.given_centers import align_centers, read_centers, read_model
from capclust._commands.held import HeldRows, hold_rows
from capclust._commands.model_settings import note_other_settings
from capclust._commands.neighbours import read_neighbours
from capclust._commands.places import PlaceTable, read_places
from capclust._commands.reading import find_input, open_engine, resolve_files
from capclust._commands.results import check_format, write_all, writing_output
from capclust._commands.side_tables import SideTable
from capclust._engine.base import Engine
from capclust._engine.files import FileEngine
from capclust._pipeline.held_files import run_on_held_rows
from capclust._pipeline.result import Solution
from capclust._pipeline.solve import solve_problem
from capclust._problem.model import Model
from capclust._problem.options import PRECOMPUTED
from capclust._problem.problem import Problem
from capclust._storage.publish import Staging
from capclust._support.errors import InputError
from capclust._support.progress import log

# Each flag, with those that cannot go with it.
_CLASHES = {
    "costs": "features metric standardize medoids centers fixed_centers init approximate",
    "sites": "centers medoids",
    "fixed_centers": "centers",
    "adjacency": "approximate",
    "contiguous": "approximate",
}


def run(args: Namespace, context: Context) -> None:
    run_on_input(args, context, solve_problem)


def run_on_input(
    args: Namespace,
    context: Context,
    solve: Callable[[Engine, Problem], Solution],
    most_held: int = 0,
) -> None:
    """Read the input and the files beside it, `solve` the problem, and write the result.

    The driver holds the rows if they have up to `most_held` values, or if the problem needs that.
    """
    files = args.init, args.centers, args.sites, args.fixed_centers, args.costs, args.adjacency
    context.choose_engine(args.input, args.output, *files)
    _check_flags(args)
    roles = read_roles(args)
    if not any(files) and not args.contiguous:  # a mistake should not wait for Spark to start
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
        is_small = 0 < engine.snapshot.rows * engine.width <= most_held
        held = (
            hold_rows(engine)
            if is_small or args.costs or args.adjacency or args.contiguous
            else None
        )
        neighbours = read_neighbours(context, args, engine, held, stage) if held else None
        if held and costs:
            held, beside = _read_travel_costs(context, args, engine, held, costs, stage)
        else:
            beside = _read_side_inputs(context, args, engine, previous, stage)
        problem = read_problem(args, engine.roles, beside._replace(neighbours=neighbours))
        _note_model_settings(previous, beside, problem, context)
        solution = (
            run_on_held_rows(engine, *held, problem, solve) if held else solve(engine, problem)
        )
        write_all(context, args, engine, solution, stage)


def _note_model_settings(
    init: Model | None, beside: SideInputs, problem: Problem, context: Context
) -> None:
    models = {
        "init": init,
        "centers": beside.centers and beside.centers.model,
        "sites": beside.sites and beside.sites.model,
        "fixed_centers": beside.fixed and beside.fixed.model,
    }
    for option, model in models.items():
        if model is not None:
            note_other_settings(option, model, problem, context.progress)


def _check_flags(args: Namespace) -> None:
    for flag, others in _CLASHES.items():
        for other in others.split():
            if getattr(args, flag) and getattr(args, other):
                first, second = (name.replace("_", "-") for name in (flag, other))
                raise InputError(f"--{first} cannot go with --{second}. Drop one of the two.")
    if args.coreset_size and (args.costs or args.adjacency or args.contiguous):
        log.warning(
            "--coreset-size is not used, since travel costs and neighbours need all rows at once."
        )
    if args.move_cost is not None and not args.previous:
        raise InputError("--move-cost needs --previous, the column of each row's former cluster.")


def _read_side_inputs(
    context: Context, args: Namespace, engine: FileEngine, previous: Model | None, stage: Staging
) -> SideInputs:
    features = engine.roles.features or ()
    init = None if previous is None else align_centers(previous, features, engine.crs)
    centers, sites, fixed = (
        read_centers(context, args, flag, engine, stage)
        for flag in ("centers", "sites", "fixed_centers")
    )
    return SideInputs(centers, init, sites, fixed)


def _read_travel_costs(
    context: Context,
    args: Namespace,
    engine: FileEngine,
    held: HeldRows,
    costs: SideTable,
    stage: Staging,
) -> tuple[HeldRows, SideInputs]:
    from capclust._commands.travel_costs import attach_travel_costs

    sites = PlaceTable(np.empty((0, 0)))
    if args.sites:
        sites = read_places(context, args, "sites", stage, engine)
    held, names = attach_travel_costs(engine, held, costs, sites.names, args.costs)
    return held, SideInputs(
        sites=sites._replace(x=np.arange(len(names), dtype=float)[:, None], names=names)
    )
