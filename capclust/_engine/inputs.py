"""Arrays that users hand us: checked once, at the door."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from capclust._engine.arrays import ArrayEngine
from capclust._problem.conditions import PRECOMPUTED, stated
from capclust._problem.rows import LARGEST, MORE_DEMAND, Rows
from capclust._support.arrays import Array, Matrix, dense
from capclust._support.arrow import numbers, to_arrow
from capclust._support.errors import InputError
from capclust._support.names import find_column, fold
from capclust._support.option_names import option_name
from capclust._support.progress import log
from capclust._tables.batches import extra_of
from capclust._tables.roles import (
    PINNED_ROLE,
    PREVIOUS_ROLE,
    STRATUM_ROLE,
    PlanRoles,
    Roles,
    warn_if_swapped,
)


def check_rows(
    x: Any,
    weight: Any,
    demand: Any,
    metric: str = "euclidean",
    empty: bool = False,
    names: tuple[str, ...] | None = None,
    plan: dict[str, Any] | None = None,
) -> ArrayEngine:
    """The rows behind an engine, whose `x` is a float array or a CSR matrix.

    Where a `plan` may be made, that has its "strata", "previous" and "pinned", and `demand` may
    have several columns.
    """
    if metric == "haversine":
        warn_if_swapped(names or column_names(x) or ())
    x = as_matrix(x, "X")
    if not x.shape[0] and not empty:
        raise InputError("X has no rows.")
    weight = (
        np.ones(x.shape[0]) if weight is None else _amounts(weight, x.shape[0], "sample_weight")
    )
    roles, columns = PlanRoles(names), dict[str, pa.Array]()
    if plan is not None:
        demand, roles, columns = _plan_columns(demand, plan, roles, x.shape[0])
    demand = weight if demand is None else _amounts(demand, x.shape[0], "demand")
    engine = ArrayEngine(x, weight, demand, metric, names, *extra_of(columns, len(weight)))
    engine.roles = roles
    if isinstance(x, np.ndarray):
        probe = engine
    elif metric == PRECOMPUTED:
        if not (x.data >= 0).all():
            raise InputError(
                "X has a travel cost that is negative or NaN. Mend it, or leave it out."
            )
        probe = ArrayEngine(
            np.zeros((len(weight), 1)), weight, demand, metric, None, engine.rows.extra
        )
        probe.roles = replace(roles, features=None)
    else:  # a row's largest value shows all that can be wrong with it
        probe, x = engine, dense(x if metric == "haversine" else abs(x).max(axis=1))
    features = x.reshape(len(weight), -1) if probe is engine and len(weight) else probe.x
    if len(weight) and replace(probe.rows, x=features).usable(metric) is not None:
        probe.check()
    return engine


def _plan_columns(
    demand: Any, plan: dict[str, Any], roles: PlanRoles, rows: int
) -> tuple[Any, PlanRoles, dict[str, pa.Array]]:
    """The first demand; and the roles and the values of all further columns."""
    columns = {}
    if demand is not None and np.ndim(demand) == 2 and np.shape(demand)[1]:
        names = column_names(demand) or [f"demand {j}" for j in range(np.shape(demand)[1])]
        demand, *more = (_amounts(one, rows, "demand") for one in np.asarray(demand).T)
        columns = {f"{MORE_DEMAND}{j}": to_arrow(one) for j, one in enumerate(more, 1)}
        roles = replace(roles, demand=names[0], more_demands=tuple(names[1:])) if more else roles
    for role in (PREVIOUS_ROLE, PINNED_ROLE):
        if plan.get(role) is not None:
            column = _column(plan[role], rows, role)
            try:
                columns[role] = to_arrow(numbers(column))
            except pa.ArrowException:
                raise InputError(
                    f"{role} must hold the numbers of clusters, and -1 for none."
                ) from None
    if plan.get("strata") is not None:
        columns[STRATUM_ROLE] = _column(plan["strata"], rows, "strata")
    named = {role: role for role in columns} | roles.others
    return demand, PlanRoles.of(roles, named), columns


def _column(given: Any, rows: int, name: str) -> pa.Array:
    """Values of any type, of which None, NaN and pandas' NA are null."""
    values = np.asarray(given, object if isinstance(given, list | tuple) else None)
    if values.shape != (rows,):
        raise InputError(
            f"{name} must have one value for each of the {rows:,} rows, not the shape "
            f"{values.shape}."
        )
    try:
        return pa.array(values, from_pandas=True)
    except pa.ArrowException:  # mixed types
        return pa.array([None if value is None else str(value) for value in values], pa.string())


def as_places(
    given: Any, metric: str, width: int, features: Sequence[str] | None = None
) -> Array | None:
    """Centres or sites. For travel costs they are numbers of columns, and come back as (k, 1)."""
    if given is None or metric != PRECOMPUTED:
        return as_centers(given, features)
    columns = np.asarray(given)
    is_flat = columns.ndim == 1 or columns.shape[1:] == (1,)
    if not (is_flat and columns.dtype.kind in "iuf" and np.isin(columns, np.arange(width)).all()):
        raise InputError(
            f"With travel costs, centres and sites are numbers of columns, from 0 to {width - 1}."
        )
    return columns.astype(np.float64).reshape(-1, 1)


def sites_and_fixed(
    sites: Any, fixed: Any, metric: str, width: int, features: Sequence[str] | None = None
) -> dict[str, Array | None]:
    """As `Conditions` takes them. For travel costs, the sites are by default all columns."""
    sites, fixed = (as_places(given, metric, width, features) for given in (sites, fixed))
    if metric == PRECOMPUTED and sites is None:
        sites = np.setdiff1d(np.arange(width), [] if fixed is None else fixed)[:, None] * 1.0
    return {"sites": sites, "fixed_centers": fixed}


def neighbours_in(connectivity: Any, link_islands: bool, X: Any, rows: int) -> dict[str, Any]:
    """As `Conditions` takes them, from a matrix or from a function of X that gives one."""
    matrix = connectivity(X) if callable(connectivity) else connectivity
    pairs = None
    if matrix is not None:
        matrix = matrix if hasattr(matrix, "tocsr") else as_matrix(matrix, "connectivity")
        if matrix.shape != (rows, rows):
            raise InputError(
                f"connectivity must have the shape ({rows}, {rows}), a row and a column for each "
                f"row of X, not {matrix.shape}."
            )
        pairs = np.column_stack(matrix.nonzero()).astype(np.int64)
    return {"neighbours": pairs, "link_islands": link_islands or None}


def stated_for(
    roles: Roles, metric: str, limits: tuple[Any, Any, Any, Any], **more: Any
) -> dict[str, Any]:
    """`stated`, for rows with these roles. The `limits` are k, minimum, maximum and tolerance."""
    if PREVIOUS_ROLE not in roles.others and more.pop("move_cost", None):  # as in a first year
        log.warning(
            "%s is not used, since no row has a former cluster. Give those in %s.",
            *map(option_name, ("move_cost", "previous")),
        )
    is_plan = bool(roles.others) or metric == PRECOMPUTED
    return stated(*limits, demands=max(len(roles.demands), 1), is_plan=is_plan, **more)


def refuse_shapes(x: Any, name: str) -> None:
    """A frame or a series of GeoPandas would fail with a message about `float()`."""
    kinds = list(x.dtypes) if hasattr(x, "columns") and hasattr(x, "dtypes") else []
    if any(str(kind) == "geometry" for kind in [*kinds, getattr(x, "dtype", None)]):
        raise InputError(
            f"{name} holds a geometry, and must be numbers. Drop that column, or pass "
            f"{name}.centroid.get_coordinates(); for haversine, take its columns as ['y', 'x']."
        )


def holds_vectors(column: Array) -> bool:
    """Whether a column, as NumPy sees it, has a sequence in each cell."""
    is_nested = column.dtype == object and any(np.ndim(cell) == 1 for cell in column[:100])
    return column.ndim == 2 or (column.ndim == 1 and is_nested)


def unpack_vectors(x: Any, name: str) -> Any:
    """Return the (n, d) array for a frame or series with one column of vectors, or else `x`."""
    if hasattr(x, "columns"):
        names = column_names(x) or x.columns
        if len(names) != 1:
            return x
        column = np.asarray(x[names[0]])
    elif getattr(x, "ndim", 1) == 1 and hasattr(x, "__array__"):
        column = np.asarray(x)
    else:
        return x
    if not holds_vectors(column):
        return x
    if column.ndim == 2:
        return column
    lengths = np.array([len(cell) if np.ndim(cell) == 1 else -1 for cell in column])
    usual = lengths[np.argmax(lengths >= 0)]
    if len(odd := np.flatnonzero(lengths != usual)):
        raise InputError(
            f"{name} is a column of vectors of length {usual}, but {name}[{odd[0]}] is null or "
            "has another length. Mend or drop such rows."
        )
    return np.stack(list(column))


def as_matrix(x: Any, name: str) -> Matrix:
    refuse_shapes(x, name)
    x = unpack_vectors(x, name)
    try:
        if hasattr(x, "tocsr"):
            x = x.tocsr().astype(np.float64)
            x.sum_duplicates()
        else:
            x = np.asarray(x)
            if x.dtype.kind == "c":
                raise TypeError("it is complex")
            x = x if x.dtype == np.float32 else x.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a table of real numbers: {error}") from None
    if x.ndim != 2:
        raise InputError(
            f"{name} must have the shape (rows, features), not {x.shape}. "
            "For one feature, use reshape(-1, 1)."
        )
    return x


def column_names(table: Any) -> tuple[str, ...] | None:
    """Those of a data frame of pandas, Polars or Arrow, if they are all text."""
    is_arrow = hasattr(table, "num_rows")
    names = getattr(table, "column_names" if is_arrow else "columns", None)
    if names is None or not all(isinstance(name, str) for name in names):
        return None
    return tuple(names)


def as_centers(centers: Any, features: Sequence[str] | None = None) -> Array | None:
    """Centres (k, d). If they and the `features` both have names, columns are matched by name."""
    if centers is None:
        return None
    names = column_names(centers)
    if names and features and names != tuple(features):
        folded = [fold(name) for name in names]
        if all(fold(feature) in folded for feature in features):
            wanted = [find_column(feature, names) for feature in features]
            if unused := [name for name in names if name not in wanted]:
                log.warning(
                    "Of a table of centres or sites only the features are read, and not %s. Pass "
                    "any limits as size_min and size_max.",
                    ", ".join(map(repr, unused)),
                )
            columns = [np.asarray(centers[name]) for name in wanted]
            centers = columns[0] if holds_vectors(columns[0]) else np.column_stack(columns)
        elif any(fold(name) in folded[:j] + folded[j + 1 :] for j, name in enumerate(features)):
            raise InputError(
                f"The centres have the columns {list(names)} and the rows have {list(features)}. "
                "Give them the same names."
            )
    return np.array(dense(as_matrix(centers, "centers")))


def check_centers(centers: Array | None, width: int, metric: str) -> None:
    if centers is None or metric == PRECOMPUTED:
        return
    if centers.shape[1] != width:
        raise InputError(
            f"The centres have {centers.shape[1]} features and the rows have {width}. "
            "Use the same features."
        )
    if Rows(centers, np.ones(len(centers)), np.ones(len(centers))).usable(metric) is not None:
        raise InputError(
            f"A centre is null, infinite, beyond {LARGEST:g}, or not a valid {metric} point."
        )


def _amounts(given: Any, rows: int, name: str) -> Array:
    try:
        values = np.array(given, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers: {error}") from None
    if values.shape not in ((), (rows,)):
        raise InputError(
            f"{name} must have one number for each of the {rows:,} rows, not the shape "
            f"{values.shape}."
        )
    return values if values.ndim else np.full(rows, values)
