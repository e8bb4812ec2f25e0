"""From parsed arguments to the roles of columns and the options of a fit."""

from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from capclust._commands.places import Places
from capclust._engine.inputs import stated_for
from capclust._problem.conditions import Asked
from capclust._problem.options import Options
from capclust._support.arrays import Array
from capclust._support.errors import InputError, MissingColumnError
from capclust._support.names import fold, listed
from capclust._support.progress import log
from capclust._tables.roles import PlanRoles, Roles


class Given(NamedTuple):
    """What the files beside the input hold."""

    centers: Places | None = None
    init: Array | None = None
    sites: Places | None = None
    fixed: Places | None = None
    neighbours: Array | None = None


def roles_from(args: Namespace) -> Roles:
    features = listed(args.features) if isinstance(args.features, str) else args.features
    return Roles(
        None if features is None else tuple(features), args.weight, args.demand, args.id, args.op
    )


def plan_roles(args: Namespace) -> PlanRoles:
    """With the columns that only a fit takes."""
    more = {"stratify": args.stratify, "previous": args.previous, "pinned": args.pinned}
    return PlanRoles(**vars(roles_from(args)) | more)


def with_several_demands(roles: Roles) -> Roles:
    """The demand read as a list of columns; the same roles if it is no list."""
    names = listed(roles.demand or "")
    if len(names) < 2 or not isinstance(roles, PlanRoles):
        return roles
    return replace(roles, demand=names[0], more_demands=tuple(names[1:]))


@contextmanager
def one_demand(args: Namespace) -> Iterator[None]:
    """Outside `fit`, a list of demands would otherwise be reported as a missing column."""
    try:
        yield
    except MissingColumnError as error:
        if args.command != "fit" and error.name == args.demand and "," in error.name:
            raise InputError(
                f"`capclust {args.command}` takes one column in --demand. Only `fit` takes several."
            ) from None
        raise


def options_from(
    args: Namespace, roles: Roles | None = None, given: Given | None = None
) -> Options:
    """A flag that was not given takes its default here, so that a stored value can come first."""
    roles, (centers, init, sites, fixed, neighbours) = roles or roles_from(args), given or Given()
    k, demands, counted = args.k, roles.demands, init if centers is None else centers.x
    k = len(counted) if k is None and counted is not None else k
    low, high = (_sizes(flag, getattr(args, f"{flag}_size"), demands) for flag in ("min", "max"))
    fixed_limits = None
    if sites and fixed and (sites.low is not None or sites.high is not None):
        # Fixed centres are not in the table of sites, so the flags alone give their limits.
        least, most = (one if np.shape(one)[:1] == (1,) else None for one in (low, high))
        fixed_limits = Asked.of(least, most, None, max(len(demands), 1))
    if (places := centers or sites) is not None:
        if fixed_limits is None:
            _warn_if_overridden(places, low, high)
        low, high = _filled(places.low, low), _filled(places.high, high)
    if fixed is not None and (fixed.low is not None or fixed.high is not None):
        raise InputError(
            "--fixed-centers takes no limits of its own. Give one for each cluster with --min-size "
            "and --max-size, or use --sites with a column `required`."
        )
    tolerance = args.tolerance
    if isinstance(tolerance, dict):
        tolerance = _sizes("tolerance", tolerance, demands)
    problem = stated_for(
        roles,
        args.metric,
        (k, low, high, tolerance),
        max_distance=args.max_distance,
        unserved_cost=args.unserved_cost,
        move_cost=args.move_cost,
        sites=None if sites is None else sites.x,
        required=None if sites is None else sites.required,
        fixed_centers=None if fixed is None else fixed.x,
        fixed_limits=fixed_limits,
        neighbours=neighbours,
        link_islands=args.link_islands or None,
    )
    named = [one for one in (centers, fixed, sites) if one is not None]
    names = [name for one in named for name in one.names or [None] * len(one.x)]
    return Options(
        **problem,
        metric=args.metric or "euclidean",
        power=2.0 if args.power is None else args.power,
        standardize=args.standardize,
        medoids=args.medoids,
        centers=None if centers is None else centers.x,
        init=init,
        names=tuple(names) if any(names) else (),
        effort=args.effort,
        time_limit=args.time_limit,
        seed=args.seed or 0,
        coreset_size=args.coreset_size,
        approximate=args.approximate,
    )


def _sizes(flag: str, given: Any, demands: Sequence[str]) -> Any:
    """As it is, or with a column for each demand if it names them."""
    flag = "--tolerance" if flag == "tolerance" else f"--{flag}-size"
    if not isinstance(given, dict):
        if len(demands) > 1 and np.size(given) > 1:
            raise InputError(f"With several demands, say which is meant: {flag} {demands[0]}=N.")
        return given
    folded, columns = [fold(name) for name in demands], [[np.nan]] * max(len(demands), 1)
    for name, sizes in given.items():
        if fold(name) not in folded:
            raise InputError(f"{flag} names {name!r}, which is not in --demand. Add it there.")
        columns[folded.index(fold(name))] = np.ravel(sizes).tolist()
    if len({len(column) for column in columns} - {1}) > 1:
        raise InputError(
            f"{flag} has lists of different lengths. Give one number, or one per cluster."
        )
    return np.column_stack(np.broadcast_arrays(*columns))


def _warn_if_overridden(places: Places, low: Any, high: Any) -> None:
    for flag, own, given in (("--min-size", places.low, low), ("--max-size", places.high, high)):
        if own is None or given is None:
            continue
        is_given = ~np.isnan(np.array(given, float).reshape(len(given), -1)).all(axis=0)
        if (is_given & ~np.isnan(own).any(axis=0)).any():
            log.warning(
                "%s is not used where the table has a limit of its own, and it has one for every "
                "row. To use the flag, remove that column.",
                flag,
            )


def _filled(own: Array | None, flag: Any) -> Any:
    """The limits in a file, with the flag's where it has a blank."""
    if own is None or flag is None:
        return flag if own is None else own
    flag = np.array(flag, float)
    flag = flag.reshape(len(flag), -1)
    if len(flag) not in (1, len(own)):
        raise InputError(
            f"There are {len(flag)} sizes for {len(own)} centres. Give one, or one each."
        )
    return np.where(np.isnan(own), flag, own)
