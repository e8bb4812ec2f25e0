"""This is `capclust assign`."""

from argparse import Namespace
from dataclasses import replace

from capclust._commands.context import Context
from capclust._commands.geography import get_model_crs
from capclust._commands.given_centers import read_model
from capclust._commands.problem_flags import read_roles
from capclust._commands.reading import find_input, open_engine, resolve_files
from capclust._commands.results import check_format, write_all, writing_output
from capclust._commands.stored_options import record_run
from capclust._engine.files import FileEngine
from capclust._pipeline.stored_models import apply_prices, rebalance
from capclust._problem.model import Model
from capclust._problem.options import PRECOMPUTED
from capclust._problem.roles import OPTIONAL_ROLES, Roles
from capclust._storage.publish import Staging
from capclust._support.errors import InputError, MissingColumnError
from capclust._support.progress import log
from capclust._tables.sources import Source


def run(args: Namespace, context: Context) -> None:
    context.choose_engine(args.model, args.input, args.output)
    model, given = read_model(context, args.model), read_roles(args)
    roles = Roles(
        given.features or model.features or None,
        given.weight or model.roles.weight,
        given.demand or model.roles.demand,
        given.id,
        groups=given.groups or model.roles.groups,
        row_name=given.row_name,
    ).with_side_columns(model.roles.side_columns)
    if model.space.metric == PRECOMPUTED and not model.features:
        raise InputError(
            "A model that was fitted on --costs cannot label other rows. Run `capclust fit` on "
            "their costs, with the chosen sites in --sites."
        )
    if args.solver and not args.exact:
        log.warning("--solver is not used, since only --exact solves an assignment.")
    if not args.scale_limits and not args.exact:
        log.warning("--no-scale-limits is not used, since only --exact keeps limits.")
    source = find_input(context, args.input)

    with writing_output(context, args, args.overwrite, source.places) as stage:
        context.check_executors_reach(stage)
        source = resolve_files(context, source, stage)
        engine = open_for_model(context, args, source, roles, model, stage)
        check_format(context, args, engine)
        bad_groups = args.bad_groups or "error"
        if args.exact:
            settings = {"solver": args.solver or "auto", "bad_groups": bad_groups}
            solution = rebalance(engine, model, None, args.scale_limits, **settings)
        else:
            solution = apply_prices(engine, model, bad_groups)
        write_all(context, args, engine, solution, stage, record_run(context, args, engine, source))


def open_for_model(
    context: Context, args: Namespace, source: Source, roles: Roles, model: Model, stage: Staging
) -> FileEngine:
    """Open the input. New rows may lack some of the model's columns."""
    needs_weight = args.exact or args.command == "add"
    while True:
        try:
            return open_engine(context, args, source, roles, model.space.metric, stage, model)
        except MissingColumnError as error:
            missing_roles = [
                role for role in OPTIONAL_ROLES if roles.side_columns.get(role) == error.name
            ]
            if missing_roles:
                log.info("The input has no column %r, so each row is new and free", error.name)
                others = {
                    role: name
                    for role, name in roles.side_columns.items()
                    if role not in missing_roles
                }
                roles = roles.with_side_columns(others)
            # Where a row's demand is its weight, the price rule needs neither.
            elif error.name == model.roles.weight == roles.weight and not (
                roles.demand or needs_weight
            ):
                log.info("The input has no column %r, so each row counts 1", model.roles.weight)
                roles = replace(roles, weight=None)
            elif (
                (error.name,) == model.features
                and get_model_crs(model)
                and args.command == "assign"
                and not args.features
            ):
                raise InputError(f"{error} Name the coordinates in --features.") from None
            else:
                raise
