"""What a run reports: the content of summary.json."""

from typing import Any

import numpy as np

from capclust._engine.base import Engine, Written
from capclust._problem.limits import Limits, Totals
from capclust._problem.model import Model
from capclust._problem.rows import Rows
from capclust._support.arrays import Array, squared_norms
from capclust._support.errors import InfeasibleError
from capclust._support.version import __version__

SHOWN_POINTS = 20_000


def picture(model: Model, sample: Rows) -> tuple[Array, Array]:
    """Some rows to draw, and their labels by the price rule."""
    rows = sample[shown(*sample.x.shape)]
    return rows.x, model.pricing.labels(model.space.embed(rows.x), rows.weight, rows.demand)


def shown(rows: int, width: int) -> slice:
    """Which of so many rows to keep for a picture."""
    return slice(None, None, -(-rows // min(SHOWN_POINTS, (1 << 22) // width)) or 1)


def summarize(
    model: Model,
    limits: Limits,
    totals: Totals,
    written: Written,
    engine: Engine,
    coreset_size: int,
    exact: bool,
    init: Array | None = None,
    estimated: bool = False,
) -> dict[str, Any]:
    """Raises if the labels were to be `exact` and are not."""
    usable, hold = limits.inward(totals.grain), limits.hold(written.sizes)
    if exact and not hold:
        raise InfeasibleError(
            "The labels broke the size limits when they were counted, so they were discarded. The "
            "rows or their ids differed between passes: run on data that stays put, with a unique "
            "id.",
            proven=False,
        )
    cost, priced, nearest = written.totals.tolist()
    bound = (
        min(max(usable.bound(priced, model.prices), 0.0), cost) if hold and not estimated else None
    )
    whole = totals.whole_demands and not estimated
    return {
        "rows": written.rows,
        "skipped_rows": written.rows - written.labelled,
        "k": model.k,
        "cost": cost,
        "nearest_cost": min(nearest, cost),
        "lower_bound": bound,
        "assignment_gap": _gap(cost, bound),
        "limits_hold": None if estimated else hold,
        "exact": exact,
        "estimated": estimated,
        "sizes": [round(size) if whole else size for size in written.sizes.tolist()],
        "min_sizes": limits.low.tolist(),
        "max_sizes": [None if np.isinf(size) else size for size in limits.high.tolist()],
        "prices": model.prices.tolist(),
        "centers": model.centers.tolist(),
        "moved": None if init is None else _moved(model, init),
        "notes": list(engine.progress.notes),
        "features": engine.feature_names,
        "weight": model.weight,
        "demand": model.demand,
        "metric": model.space.metric,
        "power": model.space.power,
        "scale": None if model.space.scale is None else model.space.scale.tolist(),
        "coreset_size": coreset_size,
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
    apart = (
        model.centers - before
        if space.metric == "euclidean"
        else model.pricing.centers - space.embed(before)
    )
    distance = space.distance(squared_norms(apart))
    return {
        "mean": float(distance.mean()),
        "max": float(distance.max()),
        "per_center": distance.tolist(),
    }
