"""`assign` and `build_coreset`, for arrays in memory."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from capclust import _pipeline
from capclust._coreset.build import draw_coreset, take_survey
from capclust._coreset.result import Coreset
from capclust._engine.inputs import as_places, check_rows, column_names, neighbours_in, stated_for
from capclust._problem.conditions import PRECOMPUTED
from capclust._problem.limits import Request, Sizes
from capclust._problem.metric import Space
from capclust._problem.options import Options
from capclust._problem.resources import default_coreset_size
from capclust._report.summary import summarize
from capclust._support.arrays import Array
from capclust._support.errors import InputError


@dataclass(frozen=True, eq=False)
class AssignResult:
    """The result of `assign`.

    Attributes:
        labels: (n,), each row's centre, or −1 if it is unserved.
        cost: Σ weight × distance^power.
        prices: (k,), the duals. Above 0 a maximum binds, below 0 a minimum.
        lower_bound: no assignment within the limits costs less. With equal demands it is `cost`.
    """

    labels: Array
    cost: float
    prices: Array
    lower_bound: float


def assign(
    X: Any,
    centers: Any = None,
    size_min: Sizes = None,
    size_max: Sizes = None,
    power: float = 2,
    sample_weight: Any = None,
    demand: Any = None,
    *,
    tolerance: Sizes = None,
    metric: str = "euclidean",
    effort: str = "medium",
    time_limit: float | None = None,
    strata: Any = None,
    max_distance: float | None = None,
    unserved_cost: float | None = None,
    previous: Any = None,
    move_cost: float | None = None,
    pinned: Any = None,
    connectivity: Any = None,
    link_islands: bool = False,
) -> AssignResult:
    """Assign the rows of X (n, d) to fixed `centers` (k, d), within size limits.

        minimise   Σ_i weight[i] × distance(X[i], centers[label[i]]) ^ power
        subject to size_min[j] ≤ Σ_{label[i] = j} demand[i] ≤ size_max[j]

    With no limits given, sizes are equal. The result is optimal if all demands are equal and
    clusters need not be connected. If X and `centers` are both data frames, their columns are
    matched by name.

    The other arguments are as for `CapacitatedKMeans` and its `fit`. With travel costs, `centers`
    are numbers of X's columns, or None for all.

    >>> assign([[1], [2], [3], [4]], [[0], [10]], size_max=[1, 3]).labels.tolist()
    [0, 1, 1, 1]
    """
    plan = {"strata": strata, "previous": previous, "pinned": pinned}
    data = check_rows(X, sample_weight, demand, metric, plan=plan)
    if centers is None and metric == PRECOMPUTED:
        centers = np.arange(data.width)
    fixed = as_places(centers, metric, data.width, column_names(X))
    if fixed is None or not len(fixed):
        raise InputError("Give at least one centre.")
    charges = {"max_distance": max_distance, "unserved_cost": unserved_cost, "move_cost": move_cost}
    more = charges | neighbours_in(connectivity, link_islands, data.x, len(data.weight))
    options = Options(
        **stated_for(data.roles, metric, (len(fixed), size_min, size_max, tolerance), **more),
        metric=metric,
        power=power,
        centers=fixed,
        effort=effort,
        time_limit=time_limit,
    )
    result = _pipeline.fit(data, options)
    summary, labels = summarize(result), result.labelling.labels
    assert labels is not None
    return AssignResult(labels, summary["cost"], result.model.all_prices, summary["lower_bound"])


def build_coreset(
    X: Any,
    k: int = 20,
    size: int | None = 4000,
    power: float = 2,
    seed: int = 0,
    *,
    sample_weight: Any = None,
    demand: Any = None,
    metric: str = "euclidean",
) -> Coreset:
    """At most `size` weighted rows of X (n, d), whose capacitated cost is near that of X.

    The order of the rows does not matter. `size=None` takes the default of the batch job.

    >>> points, weights = build_coreset([[0.0], [0.0], [5.0]], k=2)
    >>> sorted(zip(points.ravel().tolist(), weights.tolist()))
    [(0.0, 2.0), (5.0, 1.0)]
    """
    options = Options(Request(k), metric=metric, power=power, seed=seed, coreset_size=size)
    data = check_rows(X, sample_weight, demand, metric)
    size = size or default_coreset_size(k, data.width)
    survey = take_survey(data, size, options.seed)
    rows = draw_coreset(data, survey, Space(metric, power), False, k, size).rows
    return Coreset(rows.x, rows.weight, rows.demand)
