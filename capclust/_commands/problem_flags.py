"""This module goes from parsed arguments to the roles of columns and the options of a fit."""

from argparse import Namespace
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from capclust._commands.places import PlaceTable
from capclust._problem.bounds import Bounds
from capclust._problem.grouping import Grouping, GroupLimits
from capclust._problem.options import collect_settings
from capclust._problem.problem import Problem, build_problem
from capclust._problem.roles import Roles
from capclust._support.arrays import Array
from capclust._support.errors import InputError
from capclust._support.names import fold, split_names
from capclust._support.progress import log


class SideInputs(NamedTuple):
    """What the files beside the input hold."""

    centers: PlaceTable | None = None
    init: PlaceTable | None = None
    sites: PlaceTable | None = None
    fixed: PlaceTable | None = None
    neighbours: Array | None = None
    has_polygons: bool = False
    groups: PlaceTable | None = None
    home_rows: Array | None = None


def read_roles(args: Namespace) -> Roles:
    features = split_names(args.features) if isinstance(args.features, str) else args.features
    return Roles(
        features=None if features is None else tuple(features),
        weight=args.weight,
        demand=args.demand,
        id=args.id,
        op=args.op,
        previous=args.previous,
        pinned=args.pinned,
        stratum=args.stratify,
        label=args.labels,
        together=args.together,
        row_name=args.name_by,
        groups=tuple(split_names(args.group_by or "")),
    )


def read_problem(
    args: Namespace, roles: Roles | None = None, given: SideInputs | None = None
) -> Problem:
    """Return the problem that the flags and the files beside the input state."""
    roles, given = roles or read_roles(args), given or SideInputs()
    centers, init, sites, fixed = given[:4]
    k, demands = args.k, roles.demands
    if k is None and centers is not None and centers.groups is None:
        k = len(centers.x)
    low, high = (
        _arrange_by_demand(flag, getattr(args, f"{flag}_size"), demands) for flag in ("min", "max")
    )
    fixed_bounds = None
    if sites and fixed and (sites.low is not None or sites.high is not None):
        # Fixed centres are not in the table of sites, so the flags alone give their limits.
        least, most = (one if np.shape(one)[:1] == (1,) else None for one in (low, high))
        fixed_bounds = Bounds.parse(least, most, None, max(len(demands), 1))
    if (places := centers or sites) is not None:
        if fixed_bounds is None:
            _warn_if_overridden(places, low, high)
        low, high = _fill_blanks(places.low, low), _fill_blanks(places.high, high)
    if fixed is not None and (fixed.low is not None or fixed.high is not None):
        raise InputError(
            "--fixed-centers takes no limits of its own. Give one for each cluster with --min-size "
            "and --max-size, or use --sites with a column `required`."
        )
    tolerance = args.tolerance
    if isinstance(tolerance, dict):
        tolerance = _arrange_by_demand("tolerance", tolerance, demands)
    named = [one for one in (centers, fixed, sites) if one is not None]
    names = [name for one in named for name in one.names or [None] * len(one.x)]
    return build_problem(
        *(roles, k, low, high, tolerance),
        centers=None if centers is None else centers.x,
        init=None if init is None else init.x,
        sites=None if sites is None else sites.x,
        required=None if sites is None else sites.required,
        fixed_centers=None if fixed is None else fixed.x,
        fixed_bounds=fixed_bounds,
        shares=_prefer_column("--shares", places and places.shares, args.shares),
        opening_cost=_prefer_column(
            "--opening-cost", sites and sites.opening_costs, args.opening_cost
        ),
        neighbours=given.neighbours,
        triangulates=bool(args.contiguous) and not given.has_polygons,
        home_rows=given.home_rows,
        grouping=_read_grouping(given, max(len(demands), 1)),
        names=tuple(names) if any(names) else (),
        **collect_settings(lambda option: getattr(args, option.key)),
    )


def _read_grouping(given: SideInputs, demands: int) -> Grouping:
    tables = {
        "centers": given.centers,
        "init": given.init,
        "sites": given.sites,
        "fixed_centers": given.fixed,
    }
    places = {field: table.groups for field, table in tables.items() if table and table.groups}
    if (table := given.groups) is None:
        return Grouping(places)
    blank = np.full((len(table.x), demands), np.nan)
    low, high = (blank if side is None else side for side in (table.low, table.high))
    limits = {
        key: GroupLimits(int(table.x[at, 0]) or None, low[at], high[at])
        for at, key in enumerate(table.groups or ())
        if key is not None
    }
    return Grouping(places, limits)


def _arrange_by_demand(flag: str, given: Any, demands: Sequence[str]) -> Any:
    """Return a flag's limits, with a column for each demand if it names them."""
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


def _warn_if_overridden(places: PlaceTable, low: Any, high: Any) -> None:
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


def _fill_blanks(own: Array | None, flag: Any) -> Any:
    """Return the limits in a file, with the flag's where it has a blank."""
    if own is None or flag is None:
        return flag if own is None else own
    flag = np.array(flag, float)
    flag = flag.reshape(len(flag), -1)
    if len(flag) not in (1, len(own)):
        raise InputError(
            f"There are {len(flag)} sizes for {len(own)} centres. Give one, or one each."
        )
    return np.where(np.isnan(own), flag, own)


def _prefer_column(flag: str, column: Any, given: Any) -> Any:
    """Return the values of a table's column, with those of a flag where it has a blank."""
    if column is None:
        return given
    if given is None and np.isnan(column).any():
        raise InputError(
            f"The table has a blank in its column for {flag}. Fill it in, or give {flag} for the "
            "blanks."
        )
    if given is not None and not np.isnan(column).any():
        log.warning("%s is not used, since the table has a value of its own in every row.", flag)
    return _fill_blanks(column[:, None], given)[:, 0]
