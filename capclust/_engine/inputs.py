"""This module checks the arrays that users hand us, once, before anything uses them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from capclust._engine.arrays import ArrayEngine
from capclust._problem.checks import check_choice
from capclust._problem.cluster_columns import PROVISIONAL
from capclust._problem.group_keys import GroupColumn, make_group_keys
from capclust._problem.options import PRECOMPUTED
from capclust._problem.roles import (
    LABEL_ROLE,
    MORE_DEMAND,
    PINNED_ROLE,
    PREVIOUS_ROLE,
    STRATUM_ROLE,
    TOGETHER_ROLE,
    Roles,
)
from capclust._problem.rows import LARGEST, Rows
from capclust._support.arrays import Array, Matrix, to_dense
from capclust._support.arrow import to_arrow
from capclust._support.errors import InputError
from capclust._support.names import find_column, fold
from capclust._support.progress import log
from capclust._tables.batches import read_side_columns
from capclust._tables.roles import warn_if_swapped


def check_rows(
    x: Any,
    weight: Any,
    demand: Any,
    metric: str = "euclidean",
    empty: bool = False,
    names: tuple[str, ...] | None = None,
    side: dict[str, Any] | None = None,
) -> ArrayEngine:
    """Check arrays that a user gave, and return an engine over them.

    Args:
        empty: Whether there may be no rows.
        names: The names of the features.
        side: Any of "strata", "previous", "pinned", "labels", "together" and "by". Only if this is
            given, even as an empty dict, may `demand` have several columns.
    """
    if metric == "haversine":
        warn_if_swapped(names or get_column_names(x) or ())
    x = as_matrix(x, "X")
    if not (count := x.shape[0]) and not empty:
        raise InputError("X has no rows.")
    weight = np.ones(count) if weight is None else _check_amounts(weight, count, "sample_weight")
    roles, columns = Roles(names), dict[str, pa.Array]()
    if side is not None:
        demand, roles, columns = _check_side_columns(demand, side, roles, count)
    demand = weight if demand is None else _check_amounts(demand, count, "demand")
    rows = Rows(x, weight, demand, side=read_side_columns(columns, count, PROVISIONAL))
    if side is not None and side.get("by") is not None:
        groups = _to_group_columns(side["by"], count)
        rows = replace(rows, group=GroupColumn.read(list(groups.values())))
        roles = replace(roles, groups=tuple(groups))
    of_clusters = {role: columns[role] for role in roles.cluster_columns}
    engine = ArrayEngine(rows, roles, metric, cluster_columns=of_clusters)
    if count:
        _check_values(engine)
    return engine


def _check_values(engine: ArrayEngine) -> None:
    """Raise an error that describes any unusable row, without making sparse features dense."""
    rows, metric = engine.rows, engine.metric
    if isinstance(x := rows.x, np.ndarray):
        stand_in = rows
    elif metric != PRECOMPUTED:  # a row's largest value shows all that can be wrong with it
        largest = to_dense(x if metric == "haversine" else abs(x).max(axis=1))
        stand_in = replace(rows, x=largest.reshape(len(rows), -1))
    elif (x.data >= 0).all():
        stand_in = replace(rows, x=np.zeros((len(rows), 1)))
        engine = ArrayEngine(stand_in, replace(engine.roles, features=None), metric)
    else:
        raise InputError("X has a travel cost that is negative or NaN. Mend it, or leave it out.")
    if stand_in.find_usable(metric) is not None:
        engine.check()


def _check_side_columns(
    demand: Any, side: dict[str, Any], roles: Roles, rows: int
) -> tuple[Any, Roles, dict[str, pa.Array]]:
    """Return the first demand, the roles with all side columns, and those columns by role."""
    columns = {}
    if demand is not None and np.ndim(demand) == 2 and np.shape(demand)[1]:
        names = get_column_names(demand) or [f"demand {j}" for j in range(np.shape(demand)[1])]
        demand, *more = (_check_amounts(one, rows, "demand") for one in np.asarray(demand).T)
        columns = {f"{MORE_DEMAND}{j}": to_arrow(one) for j, one in enumerate(more, 1)}
        roles = replace(roles, demand=names[0], more_demands=tuple(names[1:])) if more else roles
    named = roles.side_columns
    for role, name in (
        (PREVIOUS_ROLE, "previous"),
        (PINNED_ROLE, "pinned"),
        (LABEL_ROLE, "labels"),
    ):
        if side.get(name) is not None:
            columns[role], named[role] = _to_column(side[name], rows, name), name
            if columns[role].type.num_fields:
                raise InputError(f"{name} must hold the numbers or the names of clusters.")
    for role, name in ((STRATUM_ROLE, "strata"), (TOGETHER_ROLE, "together")):
        if side.get(name) is not None:
            columns[role], named[role] = _to_column(side[name], rows, name), role
    return demand, roles.with_side_columns(named), columns


def _to_group_columns(by: Any, rows: int) -> dict[str, pa.Array]:
    """Return the group columns by name, given a column, a table or an array of several."""
    if names := get_column_names(by):
        return {name: _to_column(by[name], rows, "by") for name in names}
    values = np.asarray(by, object if isinstance(by, list | tuple) else None)
    if values.ndim == 2 and values.shape[1]:
        return {f"by_{j}": _to_column(column, rows, "by") for j, column in enumerate(values.T)}
    name = getattr(by, "name", None)
    return {name if name and isinstance(name, str) else "by": _to_column(by, rows, "by")}


def split_off_groups(table: Any, columns: Sequence[str]) -> tuple[Any, list[str | None] | None]:
    """Return a table of centres without the group columns, and its keys if it has those."""
    names = get_column_names(table) or ()
    if not set(columns) & set(names):
        return table, None
    columns = [find_column(name, names) for name in columns]
    values = [_to_column(table[name], len(table), name) for name in columns]
    others = [name for name in names if name not in columns]
    rest = table.select(others) if hasattr(table, "num_rows") else table[others]
    return rest, list(make_group_keys(values).to_pylist())


def _to_column(given: Any, rows: int, name: str) -> pa.Array:
    """Return values of any type, of which None, NaN and pandas' NA are null."""
    values = np.asarray(given, object if isinstance(given, list | tuple) else None)
    if values.shape != (rows,):
        raise InputError(
            f"{name} must have one value for each of the {rows:,} rows, not the shape "
            f"{values.shape}."
        )
    try:
        if values.dtype.kind == "f" and not isinstance(given, np.ndarray):
            # NumPy has made floats of any integers beside nulls, which can cost their last digits.
            values = _recover_integers(given, values)
        return pa.array(values, from_pandas=True)
    except pa.ArrowException:  # mixed types
        return pa.array([None if _is_null(value) else str(value) for value in values], pa.string())


def _recover_integers(column: Any, floats: Array) -> Array:
    """Return the values of a column of pandas, Polars or Arrow, if floats cannot hold them."""
    if not (np.abs(floats) >= 2.0**53).any():
        return floats
    return np.array(column.to_pylist() if hasattr(column, "to_pylist") else list(column), object)


def _is_null(value: Any) -> bool:
    return value is None or str(value) == "<NA>" or (isinstance(value, float) and np.isnan(value))


def arrange_names(
    names: Any, k: int | None, places: Mapping[str, Array | None]
) -> tuple[str | None, ...]:
    """Return names as `Problem` takes them, given its `centers`, `sites` and `fixed_centers`."""
    if names is None:
        return ()
    if isinstance(names, str) or np.ndim(np.asarray(names, object)) != 1:
        raise InputError("names must be a list, with a name for each centre or site.")
    texts = tuple(None if _is_null(name) else str(name) for name in names)
    centers, sites, fixed = (
        0 if (given := places.get(key)) is None else len(given)
        for key in ("centers", "sites", "fixed_centers")
    )
    if sites and len(texts) == sites:
        return (None,) * fixed + texts
    count = fixed + sites if sites else centers or k or max(len(texts), fixed)
    if len(texts) != count and not (fixed and not sites and len(texts) == fixed):
        subject = "fixed centres and sites" if fixed and sites else "sites" if sites else "centres"
        raise InputError(f"There are {len(texts)} names for {count} {subject}. Give one for each.")
    return texts


def as_places(
    given: Any, metric: str, width: int, features: Sequence[str] | None = None
) -> Array | None:
    """Return centres or sites.

    For travel costs they are numbers of columns, and come back as (k, 1).
    """
    if given is None or metric != PRECOMPUTED:
        return as_centers(given, features)
    columns = np.asarray(given)
    is_flat = columns.ndim == 1 or columns.shape[1:] == (1,)
    if not (is_flat and columns.dtype.kind in "iuf" and np.isin(columns, np.arange(width)).all()):
        raise InputError(
            f"With travel costs, centres and sites are numbers of columns, from 0 to {width - 1}."
        )
    return columns.astype(np.float64).reshape(-1, 1)


def check_sites_and_fixed(
    sites: Any, fixed: Any, metric: str, width: int, features: Sequence[str] | None = None
) -> dict[str, Array | None]:
    """Return both as arguments of `Problem`. For travel costs, all columns are sites by default."""
    sites, fixed = (as_places(given, metric, width, features) for given in (sites, fixed))
    if metric == PRECOMPUTED and sites is None:
        sites = np.setdiff1d(np.arange(width), [] if fixed is None else fixed)[:, None] * 1.0
    return {"sites": sites, "fixed_centers": fixed}


def read_connectivity(connectivity: Any, X: Any, rows: int) -> dict[str, Any]:
    """Return the arguments of `Problem` for a matrix, a function of X that gives one, or a word."""
    if isinstance(connectivity, str):
        return {"triangulates": bool(check_choice("connectivity", connectivity, ("delaunay",)))}
    matrix = connectivity(X) if callable(connectivity) else connectivity
    if matrix is None:
        return {}
    matrix = matrix if hasattr(matrix, "tocsr") else as_matrix(matrix, "connectivity")
    if matrix.shape != (rows, rows):
        raise InputError(
            f"connectivity must have the shape ({rows}, {rows}), a row and a column for each "
            f"row of X, not {matrix.shape}."
        )
    return {"neighbours": np.column_stack(matrix.nonzero()).astype(np.int64)}


def refuse_shapes(x: Any, name: str) -> None:
    """Refuse a frame or a series of GeoPandas, which would fail with a message about `float()`."""
    kinds = list(x.dtypes) if hasattr(x, "columns") and hasattr(x, "dtypes") else []
    if any(str(kind) == "geometry" for kind in [*kinds, getattr(x, "dtype", None)]):
        raise InputError(
            f"{name} holds a geometry, and must be numbers. Drop that column, or pass "
            f"{name}.centroid.get_coordinates(); for haversine, take its columns as ['y', 'x']."
        )


def holds_vectors(column: Array) -> bool:
    """Return whether a column, as NumPy sees it, has a sequence in each cell."""
    is_nested = column.dtype == object and any(np.ndim(cell) == 1 for cell in column[:100])
    return column.ndim == 2 or (column.ndim == 1 and is_nested)


def unpack_vectors(x: Any, name: str) -> Any:
    """Return the (n, d) array for a frame or series with one column of vectors, or else `x`."""
    if hasattr(x, "columns"):
        names = get_column_names(x) or x.columns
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


def get_column_names(table: Any) -> tuple[str, ...] | None:
    """Return those of a data frame of pandas, Polars or Arrow, if they are all text."""
    is_arrow = hasattr(table, "num_rows")
    names = getattr(table, "column_names" if is_arrow else "columns", None)
    if names is None or not all(isinstance(name, str) for name in names):
        return None
    return tuple(names)


def as_centers(centers: Any, features: Sequence[str] | None = None) -> Array | None:
    """Return centres (k, d).

    If they and the `features` both have names, columns are matched by name.
    """
    if centers is None:
        return None
    names = get_column_names(centers)
    if names and features and names != tuple(features):
        folded = [fold(name) for name in names]
        if all(fold(feature) in folded for feature in features):
            wanted = [find_column(feature, names) for feature in features]
            if unused := [name for name in names if name not in wanted]:
                log.warning(
                    "Of a table of centres or sites only the features are read, and not %s. Pass "
                    "any names as names, and limits as size_min and size_max.",
                    ", ".join(map(repr, unused)),
                )
            columns = [np.asarray(centers[name]) for name in wanted]
            centers = columns[0] if holds_vectors(columns[0]) else np.column_stack(columns)
        elif any(fold(name) in folded[:j] + folded[j + 1 :] for j, name in enumerate(features)):
            raise InputError(
                f"The centres have the columns {list(names)} and the rows have {list(features)}. "
                "Give them the same names."
            )
    return np.array(to_dense(as_matrix(centers, "centers")))


def check_centers(centers: Array | None, width: int, metric: str) -> None:
    if centers is None or metric == PRECOMPUTED:
        return
    if centers.shape[1] != width:
        raise InputError(
            f"The centres have {centers.shape[1]} features and the rows have {width}. "
            "Use the same features."
        )
    if Rows(centers, np.ones(len(centers)), np.ones(len(centers))).find_usable(metric) is not None:
        raise InputError(
            f"A centre is null, infinite, beyond {LARGEST:g}, or not a valid {metric} point."
        )


def _check_amounts(given: Any, rows: int, name: str) -> Array:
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
