"""`capclust fit`."""

from argparse import Namespace
from dataclasses import replace

import numpy as np

from capclust import _pipeline
from capclust._commands.choices import Given, options_from, plan_roles, with_several_demands
from capclust._commands.context import Context
from capclust._commands.given_centers import centers_for, read_centers, read_model
from capclust._commands.reading import files_of, find_input, open_engine
from capclust._commands.results import check_format, output_folder, write_all
from capclust._commands.side_tables import Places, SideTable, naming, read_places
from capclust._engine.files import FileEngine
from capclust._problem.conditions import PRECOMPUTED
from capclust._storage.publish import Staging
from capclust._support.errors import InputError, MissingColumnError
from capclust._tables.roles import Roles
from capclust._tables.sources import Source

# Each flag, with those that cannot go with it.
_CLASHES = {
    "costs": "features metric standardize medoids centers fixed_centers init approximate",
    "sites": "centers medoids",
    "fixed_centers": "centers",
}


def run(args: Namespace, context: Context) -> None:
    files = args.init, args.centers, args.sites, args.fixed_centers, args.costs
    context.choose_engine(args.input, args.output, *files)
    _check_flags(args)
    roles = plan_roles(args)
    if not any(files):  # a mistake should not wait for Spark to start
        options_from(args, with_several_demands(roles))
    previous = read_model(context, args.init) if args.init else None
    if previous is not None and roles.features is None:
        roles = replace(roles, features=previous.features or None)
    given = find_input(context, args.input)

    with output_folder(context, args, args.overwrite, given.places) as stage:
        source, costs = files_of(context, given, stage), None
        if args.costs:
            from capclust._commands.travel_costs import open_costs

            costs = open_costs(context, args, stage)
            key = roles.id or costs.snapshot.schema.names[0]
            roles = replace(roles, features=(), id=key, keyed=True)
        engine = _open(context, args, source, roles, stage)
        check_format(context, args, engine)
        if costs is None:
            init = None if previous is None else centers_for(previous, engine.roles.features or ())
            centers, sites, fixed = (
                read_centers(context, args, flag, engine, stage)
                for flag in ("centers", "sites", "fixed_centers")
            )
            options = options_from(args, engine.roles, Given(centers, init, sites, fixed))
            result = _pipeline.fit(engine, options)
        else:
            result = _by_travel_costs(context, args, engine, costs, stage)
        write_all(context, args, engine, result, stage)


def _check_flags(args: Namespace) -> None:
    for flag, others in _CLASHES.items():
        for other in others.split():
            if getattr(args, flag) and getattr(args, other):
                first, second = (name.replace("_", "-") for name in (flag, other))
                raise InputError(f"--{first} cannot go with --{second}. Drop one of the two.")
    if args.move_cost is not None and not args.previous:
        raise InputError("--move-cost needs --previous, the column of each row's former cluster.")


def _open(
    context: Context, args: Namespace, source: Source, roles: Roles, stage: Staging
) -> FileEngine:
    """A demand with a comma in it is one column if the input has such a one, and else several."""
    metric = PRECOMPUTED if args.costs else args.metric or "euclidean"
    try:
        return open_engine(context, args, source, roles, metric, stage)
    except MissingColumnError as error:
        if error.name != roles.demand or (several := with_several_demands(roles)) is roles:
            raise
    return open_engine(context, args, source, several, metric, stage)


def _by_travel_costs(
    context: Context, args: Namespace, engine: FileEngine, costs: SideTable, stage: Staging
) -> _pipeline.Result:
    from capclust._commands.travel_costs import read_travel

    sites = Places(np.empty((0, 0)))
    if args.sites:
        with naming("--sites", args.sites):
            sites = read_places(context, args, args.sites, stage, (), engine.roles.demands)
    travel = read_travel(engine, costs, sites.names, args.costs)
    sites = sites._replace(x=np.arange(len(travel.sites), dtype=float)[:, None], names=travel.sites)
    flags = Namespace(**vars(args) | {"metric": PRECOMPUTED})
    options = options_from(flags, engine.roles, Given(sites=sites))
    return _pipeline.fit_by_keys(engine, travel.rows, travel.keys, travel.positions, options)
