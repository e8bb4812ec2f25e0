"""`capclust fit`."""

from argparse import Namespace
from dataclasses import replace

from capclust import _pipeline
from capclust._commands.choices import options_from, roles_from
from capclust._commands.context import Context
from capclust._commands.given_centers import centers_for, read_centers, read_model
from capclust._commands.reading import find_input, open_engine
from capclust._commands.results import check_format, output_folder, write_all


def run(args: Namespace, context: Context) -> None:
    context.choose_engine(args.input, args.output, args.init, args.centers)
    if not (args.init or args.centers):
        options_from(args)  # a mistake should not wait for Spark to start
    roles, previous = roles_from(args), read_model(context, args.init) if args.init else None
    if previous is not None and roles.features is None:
        roles = replace(roles, features=previous.features or None)
    source = find_input(context, args.input)

    with output_folder(context, args, args.overwrite, source.places) as stage:
        engine = open_engine(context, args, source, roles, args.metric or "euclidean", stage)
        check_format(context, args, engine)
        init = None if previous is None else centers_for(previous, engine.roles.features or ())
        options = options_from(
            args, read_centers(context, args, engine, stage) if args.centers else None, init
        )
        result = _pipeline.fit(engine, options)
        write_all(context, args, engine, result, stage)
