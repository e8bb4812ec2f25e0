"""This is `capclust solve`."""

from argparse import Namespace
from dataclasses import replace

from capclust._commands.context import Context
from capclust._commands.given_centers import align_centers, read_model
from capclust._commands.model_settings import note_other_settings
from capclust._commands.problem_flags import read_problem
from capclust._commands.results import write_results, writing_output
from capclust._commands.states import open_state
from capclust._coreset.in_memory import build_sample_from_sketch
from capclust._engine.arrays import ArrayEngine
from capclust._pipeline.evaluate import evaluate_solution
from capclust._pipeline.outer_search import find_first_k
from capclust._pipeline.solve import solve_sketch
from capclust._problem.capacities import Resources
from capclust._problem.limits import Totals
from capclust._problem.problem import Problem
from capclust._sketch.state import State, StateFolder
from capclust._storage.model_file import FILE, load_model, write_model
from capclust._support.errors import InfeasibleError, InputError

LAST_MODEL = "_last-model"


def run(args: Namespace, context: Context) -> None:
    context.choose_engine(args.state, args.output, args.init)
    folder = open_state(context, args.state)
    state = folder.load()
    if state is None:
        raise InputError(f"There is no state at {folder.path}. Begin one with `capclust update`.")
    publish(args, context, folder, state, args.overwrite)


def publish(
    args: Namespace, context: Context, folder: StateFolder, state: State, overwrite: bool
) -> None:
    with writing_output(context, args, overwrite, [folder.path]) as stage:
        with context.progress.stage("decode"):
            rows, totals, scale = state.decode()
        problem = _read_problem(args, context, folder, state, totals)
        engine = ArrayEngine(rows, state.roles, state.metric, context.progress)
        engine.table_version = state.table.number if state.table else None
        if totals.rows < (k := find_first_k(problem, Resources.for_one_demand(totals))):
            # Not an InputError, since a stream waits for more rows.
            raise InfeasibleError(
                f"{k:,} clusters need at least as many rows, and there are {totals.rows:,}. "
                "Lower k."
            )
        solution = solve_sketch(
            engine, build_sample_from_sketch(rows, totals, scale, problem), problem
        )
        write_results(args, stage, evaluate_solution(solution))
    write_model(folder.store, f"{folder.path}/{LAST_MODEL}", solution.model)


def determines_k(args: Namespace) -> bool:
    """Return whether the flags give k, or limits from which it follows."""
    has_lists = len(args.min_size or ()) > 1 or bool(args.shares)
    return args.k is not None or args.max_size is not None or has_lists


def _read_problem(
    args: Namespace, context: Context, folder: StateFolder, state: State, totals: Totals
) -> Problem:
    """Return the problem of the flags, filled in from the state and the centres to start from."""
    last, previous = f"{folder.path}/{LAST_MODEL}", None
    if folder.store.exists(f"{last}/{FILE}") and not args.cold:
        previous = load_model(folder.store, last)
    if is_given := bool(args.init) and (previous is None or args.command != "stream"):
        previous = read_model(context, args.init)
    k = args.k
    if not determines_k(args):
        k = previous.k if previous else state.k
    power = state.power if args.power is None else args.power
    filled = {"k": k, "metric": state.metric, "power": power, "coreset_size": None}
    problem = read_problem(Namespace(**vars(args) | filled), state.roles)
    problem.check_k_is_derivable()
    problem.check_suits_coreset()
    if previous is None:
        return problem
    if not args.init and previous.k != find_first_k(problem, Resources.for_one_demand(totals)):
        return problem
    if is_given:
        note_other_settings("init", previous, problem, context.progress)
    init = align_centers(previous, state.roles.features or ())
    return replace(problem, k=problem.k or previous.k, k_may_change=problem.k is None, init=init)
