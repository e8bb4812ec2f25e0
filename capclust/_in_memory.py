"""Fitting rows that are in memory. The solver takes them all, so there is no coreset."""

from dataclasses import dataclass

import numpy as np

from capclust._advice.room import advise_on_room
from capclust._advice.strays import MOST_FEATURES, warn_of_strays
from capclust._engine.arrays import ArrayEngine
from capclust._engine.base import Written
from capclust._engine.inputs import check_centers
from capclust._problem.limits import Limits, Totals, check_weight
from capclust._problem.metric import Space
from capclust._problem.model import Model
from capclust._problem.options import Options
from capclust._problem.resources import check_memory
from capclust._solve.limit_search import within_limits
from capclust._solve.points import SMALL, Points
from capclust._solve.solver import (
    Solution,
    centers_in_input_units,
    solve_coreset,
    solve_rows,
)
from capclust._solve.transport.prices import decisive_prices
from capclust._support.arrays import Array, Matrix, dense, spans
from capclust._support.errors import InfeasibleError
from capclust._support.hashing import hash_rows

PROBE = 2048


@dataclass(frozen=True, eq=False)
class ArrayFit:
    model: Model
    limits: Limits
    totals: Totals
    labels: Array
    solution: Solution
    written: Written


def fit_arrays(data: ArrayEngine, options: Options) -> ArrayFit:
    x, weight, demand = data.x, data.weight, data.demand
    check_centers(options.given_centers, data.width, options.metric)
    totals = Totals.of(weight, demand)
    check_weight(totals.weight)
    k = options.request.least_k(totals)
    check_memory(totals.rows, k, 0, "Use `capclust fit` or capclust.spark, which stream the rows.")
    space = Space(
        options.metric,
        options.power,
        _deviations(x, np.ones(totals.rows)) if options.standardize else None,
    )
    largest = np.full(data.width, float(max(x.max(), -x.min())) if space.power > 2 else 0.0)
    space.check_extent(-largest, largest, totals.weight)

    points = Points(_embedded(x, space), weight, demand, space)
    counts = np.ones(totals.rows, np.int64)
    rows = None
    if _repetitive(data):
        keys = np.concatenate([_keys(data, span) for span in spans(*x.shape)])
        rows = np.argsort(keys, kind="stable")
        _, first, counts = np.unique(keys[rows], return_index=True, return_counts=True)
        points, x = points.take(rows[first], counts), x[rows[first]]

    def solved(limits: Limits, options: Options) -> Solution:
        return solve_rows(points, counts, totals, limits, options)

    if data.width <= MOST_FEATURES and options.centers is None:
        warn_of_strays(data, space, dense(x), counts)
    with data.progress.stage("solve"):
        solution, limits = within_limits(
            options.request,
            totals,
            demand,
            lambda limits: (solved(limits, options), limits),
            data.progress,
        )
        advise_on_room(
            solution.relaxed,
            solution.cost,
            totals,
            options,
            lambda *trial: solved(*trial).cost,
            data.progress,
        )
    labels = np.repeat(solution.shares.cluster, solution.shares.count).astype(np.int32)
    if rows is not None:
        labels[rows] = labels.copy()
    sizes = np.bincount(labels, demand, limits.k)
    if not limits.hold(sizes):
        raise RuntimeError(
            "The solver broke a size limit. This is a bug in capclust; please report it."
        )
    centers = centers_in_input_units(solution.centers, points, x, options)
    model = Model(
        space, centers, solution.prices, options.request, totals.demand, *data.roles.in_model
    )
    priced = solution.lower_bound - limits.inward(totals.grain).bound(0.0, solution.prices)
    costs = np.array([solution.cost, priced, solution.relaxed.nearest_cost])
    return ArrayFit(
        model, limits, totals, labels, solution, Written(totals.rows, totals.rows, sizes, costs, 0)
    )


def fit_coreset(
    data: ArrayEngine, totals: Totals, options: Options
) -> tuple[Model, Limits, Written]:
    """A model from a coreset alone, and what the coreset says of the sizes and the cost."""
    limits = options.request.limits(totals, options.request.least_k(totals))
    if totals.rows < limits.k:  # not an InputError: a stream waits for more rows
        raise InfeasibleError(
            f"{limits.k:,} clusters need at least as many rows, and there are {totals.rows:,}. "
            "Lower k."
        )
    scale = _deviations(data.x, data.weight) if options.standardize else None
    space = Space(options.metric, options.power, scale)
    points = Points(space.embed(data.x), data.weight, data.demand, space)
    with data.progress.stage("solve"):
        solved = solve_coreset(points, limits.inward(totals.grain), totals.rows, options)
    centers = centers_in_input_units(solved.centers, points, data.x, options)
    prices = decisive_prices(solved)
    model = Model(space, centers, prices, options.request, totals.demand, *data.roles.in_model)
    costs = np.array([solved.cost, np.nan, solved.nearest_cost])
    return model, limits, Written(totals.rows, totals.rows, solved.sizes, costs, 0)


def predict(model: Model, data: ArrayEngine) -> Array:
    """Labels by the price rule."""
    labels = data.map(
        lambda rows: model.pricing.labels(model.space.embed(rows.x), rows.weight, rows.demand)
    )
    return np.concatenate(list(labels)).astype(np.int32)


def _keys(data: ArrayEngine, rows: slice) -> Array:
    return hash_rows(dense(data.x[rows]), data.weight[rows], data.demand[rows])


def _repetitive(data: ArrayEngine) -> bool:
    """Whether enough rows are identical to be worth solving as one."""
    keys = _keys(
        data, slice(None, None, len(data.weight) // max(2, min(PROBE, (1 << 21) // data.width)) + 1)
    )
    return len(np.unique(keys)) < 0.995 * len(keys)


def _deviations(x: Matrix, counts: Array) -> Array:
    """Standard deviations; 1 for a constant column."""
    first = dense(x[:1])
    mean = (
        first
        + sum(counts[span] @ (dense(x[span]) - first) for span in spans(*x.shape)) / counts.sum()
    )
    squares = sum(counts[span] @ np.square(dense(x[span]) - mean) for span in spans(*x.shape))
    return np.sqrt(np.where(squares > 0, squares / counts.sum(), 1.0))


def _embedded(x: Matrix, space: Space) -> Matrix:
    """Embed all rows. A large sparse matrix stays sparse, and float32 is not copied needlessly."""
    if x.shape[0] * x.shape[1] <= SMALL or (x.dtype == np.float64 and isinstance(x, np.ndarray)):
        return space.embed(dense(x))
    if space.metric == "euclidean" and space.scale is None:
        return np.ascontiguousarray(x) if isinstance(x, np.ndarray) else x
    if isinstance(x, np.ndarray) or space.globe:
        return space.embed(dense(x))
    x = x.copy()
    if space.scale is not None:
        x.data /= space.scale[x.indices]
    else:
        x.data /= np.repeat(np.sqrt(np.add.reduceat(x.data**2, x.indptr[:-1])), np.diff(x.indptr))
    return x
