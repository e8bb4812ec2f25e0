"""From parsed arguments to the roles of columns and the options of a fit."""

import csv
from argparse import Namespace

from capclust._problem.limits import Request
from capclust._problem.options import Options
from capclust._support.arrays import Array
from capclust._tables.roles import Roles


def roles_from(args: Namespace) -> Roles:
    features = args.features
    if isinstance(features, str):  # a name with a comma goes in double quotes
        features = next(csv.reader([features], skipinitialspace=True), [])
    return Roles(
        None if features is None else tuple(features), args.weight, args.demand, args.id, args.op
    )


def options_from(
    args: Namespace, centers: Array | None = None, init: Array | None = None
) -> Options:
    """A flag that was not given takes its default here, so that a stored value can come first."""
    given = init if centers is None else centers
    k = len(given) if args.k is None and given is not None else args.k
    return Options(
        Request(k, args.min_size, args.max_size, args.tolerance),
        metric=args.metric or "euclidean",
        power=2.0 if args.power is None else args.power,
        standardize=args.standardize,
        medoids=args.medoids,
        centers=centers,
        init=init,
        effort=args.effort,
        time_limit=args.time_limit,
        seed=args.seed or 0,
        coreset_size=args.coreset_size,
        approximate=args.approximate,
    )
