"""What a run reports: the content of summary.json."""

from typing import Any

import numpy as np

from capclust._engine.base import Counted
from capclust._pipeline import Result
from capclust._problem.model import Model
from capclust._support.arrays import Array, squared_norms
from capclust._support.errors import InfeasibleError
from capclust._support.version import __version__

# A picture shows at most this many rows, and keeps at most that many numbers.
SHOWN_POINTS, SHOWN_VALUES = 20_000, 1 << 22


def picture(result: Result) -> tuple[Array, Array]:
    """Some rows of the coreset to draw, and their labels by the price rule."""
    model, rows = result.model, result.sample.rows
    rows = rows[shown(*rows.x.shape)]
    return rows.x, model.pricing.labels(model.space.embed(rows.x), rows.weight, rows.demand)


def shown(rows: int, width: int) -> slice:
    """Which of so many rows to keep for a picture."""
    return slice(None, None, -(-rows // min(SHOWN_POINTS, SHOWN_VALUES // width)) or 1)


def summarize(result: Result, counted: Counted | None = None) -> dict[str, Any]:
    """`counted` is needed unless the result has it. Raises if exact labels break the limits."""
    model, limits, engine, totals = result.model, result.limits, result.engine, result.sample.totals
    counted = counted or result.labelling.counted
    assert counted is not None
    hold = limits.hold(counted.sizes)
    if result.labelling.exact and not hold:
        raise InfeasibleError(
            "The labels broke the size limits when they were counted, so they were discarded. The "
            "rows or their ids differed between passes: run on data that stays put, with a unique "
            "id.",
            proven=False,
        )
    cost, priced, nearest = counted.terms
    bound = None
    if hold and not counted.estimated:
        bound = min(max(limits.inward(totals.grain).bound(priced, model.prices), 0.0), cost)
    whole = totals.whole_demands and not counted.estimated
    return {
        "rows": counted.rows,
        "skipped_rows": counted.rows - counted.labelled,
        "k": model.k,
        "cost": cost,
        "nearest_cost": min(nearest, cost),
        "lower_bound": bound,
        "assignment_gap": _gap(cost, bound),
        "limits_hold": None if counted.estimated else hold,
        "exact": result.labelling.exact,
        "estimated": counted.estimated,
        "sizes": [round(size) if whole else size for size in counted.sizes.tolist()],
        "min_sizes": limits.low.tolist(),
        "max_sizes": [None if np.isinf(size) else size for size in limits.high.tolist()],
        "prices": model.prices.tolist(),
        "centers": model.centers.tolist(),
        "moved": None if result.init is None else _moved(model, result.init),
        "notes": list(engine.progress.notes),
        "features": engine.feature_names,
        "weight": model.weight,
        "demand": model.demand,
        "metric": model.space.metric,
        "power": model.space.power,
        "scale": None if model.space.scale is None else model.space.scale.tolist(),
        "table_version": engine.table_version,
        "coreset_size": result.sample.size,
        "engine": engine.name,
        "scans": engine.scans,
        "bytes_collected": engine.bytes_collected,
        "seconds": {stage: round(seconds, 4) for stage, seconds in engine.progress.seconds.items()},
        "version": __version__,
    }


def _gap(cost: float, bound: float | None) -> float | None:
    if bound is None or bound <= 0 < cost:
        return None
    return (cost - bound) / bound if cost else 0.0


def _moved(model: Model, before: Array) -> dict[str, Any]:
    """How far each centre went: in kilometres for haversine, otherwise in the input's units."""
    space = model.space
    if space.metric == "euclidean":
        apart = model.centers - before
    else:
        apart = space.embed(model.centers) - space.embed(before)
    distance = space.distance(squared_norms(apart))
    return {
        "mean": float(distance.mean()),
        "max": float(distance.max()),
        "per_center": distance.tolist(),
    }
