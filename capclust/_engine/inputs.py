"""Arrays that users hand us: checked once, at the door."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from capclust._engine.arrays import ArrayEngine
from capclust._problem.rows import LARGEST, Rows
from capclust._support.arrays import Array, Matrix, dense
from capclust._support.errors import InputError
from capclust._support.names import find_column, fold
from capclust._tables.roles import warn_if_swapped


def check_rows(
    x: Any,
    weight: Any,
    demand: Any,
    metric: str = "euclidean",
    empty: bool = False,
    names: tuple[str, ...] | None = None,
) -> ArrayEngine:
    """The rows behind an engine, whose `x` is a float array or a CSR matrix."""
    if metric == "haversine":
        warn_if_swapped(names or column_names(x) or ())
    x = as_matrix(x, "X")
    if not x.shape[0] and not empty:
        raise InputError("X has no rows.")
    weight = (
        np.ones(x.shape[0]) if weight is None else _amounts(weight, x.shape[0], "sample_weight")
    )
    demand = weight if demand is None else _amounts(demand, x.shape[0], "demand")
    engine = ArrayEngine(x, weight, demand, metric, names)
    if not isinstance(x, np.ndarray):  # a row's largest value shows all that can be wrong with it
        x = dense(x if metric == "haversine" else abs(x).max(axis=1)).reshape(len(weight), -1)
    if Rows(x, weight, demand).usable(metric) is not None:
        engine.check()
    return engine


def as_matrix(x: Any, name: str) -> Matrix:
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
            centers = np.column_stack([np.asarray(centers[name]) for name in wanted])
        elif any(fold(name) in folded[:j] + folded[j + 1 :] for j, name in enumerate(features)):
            raise InputError(
                f"The centres have the columns {list(names)} and the rows have {list(features)}. "
                "Give them the same names."
            )
    return np.array(dense(as_matrix(centers, "centers")))


def check_centers(centers: Array | None, width: int, metric: str) -> None:
    if centers is None:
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
