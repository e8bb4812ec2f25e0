"""`capclust assign`."""

from argparse import Namespace
from dataclasses import replace

from capclust import _pipeline
from capclust._commands.choices import roles_from
from capclust._commands.context import Context
from capclust._commands.given_centers import read_model
from capclust._commands.reading import files_of, find_input, open_engine
from capclust._commands.results import check_format, output_folder, write_all
from capclust._support.errors import MissingColumnError
from capclust._support.progress import log
from capclust._tables.roles import Roles


def run(args: Namespace, context: Context) -> None:
    context.choose_engine(args.model, args.input, args.output)
    model, given = read_model(context, args.model), roles_from(args)
    roles = Roles(
        given.features or model.features or None,
        given.weight or model.weight,
        given.demand or model.demand,
        given.id,
    )
    source = find_input(context, args.input)

    with output_folder(context, args, args.overwrite, source.places) as stage:
        source = files_of(context, source, stage)
        try:
            engine = open_engine(context, args, source, roles, model.space.metric, stage)
        except MissingColumnError as error:
            # Where a row's demand is its weight, the price rule needs neither.
            if error.name != model.weight or roles.demand or args.exact:
                raise
            log.info("The input has no column %r, so each row counts 1", model.weight)
            engine = open_engine(
                context, args, source, replace(roles, weight=None), model.space.metric, stage
            )
        check_format(context, args, engine)
        result = (_pipeline.rebalance if args.exact else _pipeline.by_prices)(engine, model)
        write_all(context, args, engine, result, stage)
