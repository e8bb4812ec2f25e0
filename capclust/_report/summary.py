"""What a run reports: the content of summary.json."""

from typing import Any

import numpy as np

from capclust._advice.changed_limits import note_rounded_tolerance
from capclust._engine.base import Counted
from capclust._pipeline import Result
from capclust._plans.outcome import Outcome
from capclust._problem.model import Model
from capclust._support.arrays import Array, squared_norms
from capclust._support.errors import InfeasibleError
from capclust._support.version import __version__
from capclust._tables.gis.crs import km_per_unit, title
from capclust._tables.roles import PREVIOUS_ROLE, Roles


def summarize(result: Result, counted: Counted | None = None) -> dict[str, Any]:
    """`counted` is needed unless the result has it. Raises if exact labels break the limits."""
    model, limits, engine, totals = result.model, result.limits, result.engine, result.sample.totals
    counted = counted or result.labelling.counted
    assert counted is not None
    hold, plan = limits.hold(counted.sizes), result.plan
    if plan is not None:  # the audit has counted what the labels do not show
        agrees = np.allclose(counted.sizes, plan.audit.sizes[:-1, 0], rtol=1e-9, atol=0)
        hold = hold and agrees and plan.quotas.hold(plan.audit.sizes)
    if result.labelling.exact and not hold:
        raise InfeasibleError(
            "The labels broke the size limits when they were counted, so they were discarded. The "
            "rows or their ids differed between passes: run on data that stays put, with a unique "
            "id.",
            proven=False,
        )
    if hold and not counted.estimated:
        _note_tolerances(result, counted)
    cost, priced, nearest = counted.terms if plan is None else plan.audit.terms
    bound = None
    if hold and plan is not None:
        bound = plan.bound
    elif hold and not counted.estimated:
        bound = min(max(limits.inward(totals.grain).bound(priced, model.prices), 0.0), cost)
    whole = totals.whole_demands and not counted.estimated
    spread, space = counted.spread if plan is None else plan.audit.spread, model.space
    assert spread is not None
    rows, total, farthest = (column[: model.k] for column in spread)
    is_flat = space.metric == "euclidean" and space.scale is None
    return {
        "rows": counted.rows,
        "skipped_rows": counted.rows - counted.labelled,
        "k": model.k,
        "cost": cost,
        "nearest_cost": min(nearest, cost),
        **_cost_parts(result, cost, min(nearest, cost)),
        "lower_bound": bound,
        "assignment_gap": _gap(cost, bound),
        "limits_hold": None if counted.estimated else hold,
        "exact": result.labelling.exact,
        "estimated": counted.estimated,
        "sizes": [round(size) if whole else size for size in counted.sizes.tolist()],
        "min_sizes": limits.low.tolist(),
        "max_sizes": [None if np.isinf(size) else size for size in limits.high.tolist()],
        "row_counts": np.rint(rows).astype(int).tolist(),
        "mean_distances": (total / np.where(rows > 0, rows, 1)).tolist(),
        "largest_distances": farthest.tolist(),
        "total_weight": float(totals.weight),
        "prices": model.prices.tolist(),
        "centers": model.centers.tolist(),
        "moved": None if result.init is None else _moved(model, result.init),
        "names": list(model.names) or None,
        "center_indices": None if model.sites is None else model.sites.tolist(),
        **_of_plan(plan, engine.roles),
        "notes": list(engine.progress.notes),
        "features": engine.feature_names,
        "weight": model.weight,
        "demand": model.demand,
        "metric": model.space.metric,
        "crs": engine.crs and title(engine.crs),
        "km_per_unit": 1.0 if space.globe else km_per_unit(engine.crs if is_flat else None),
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


def _note_tolerances(result: Result, counted: Counted) -> None:
    model, plan = result.model, result.plan
    for demand, total in enumerate(result.demands[0]):
        if not np.isnan(tolerance := model.asked.tolerance[demand]):
            sizes = counted.sizes if plan is None else plan.audit.sizes[:-1, demand]
            subject = model.demand_names[demand]
            note_rounded_tolerance(tolerance, total, sizes, subject, result.engine.progress)


def _cost_parts(result: Result, cost: float, nearest: float) -> dict[str, float]:
    """Return the cost as travel and charges. In a plain run it is all travel."""
    unserved = moved = 0.0
    if result.plan is not None:
        (cost, nearest, _), (unserved, moved) = result.plan.audit.travel, result.plan.audit.charged
    charges = result.model.charges
    return {
        "travel_cost": cost,
        "nearest_travel_cost": min(nearest, cost),
        "move_charges": (charges["move_cost"] or 0.0) * moved,
        "unserved_charges": (charges["unserved_cost"] or 0.0) * unserved,
        "unserved_weight": unserved,
    }


def _of_plan(plan: Outcome | None, roles: Roles) -> dict[str, Any]:
    if plan is None or plan.model.scheme is None:
        unknown = "moved_rows max_distance demands strata"
        return {"connected": False, "unserved_rows": 0, **dict.fromkeys(unknown.split())}
    audit, scheme, quotas = plan.audit, plan.model.scheme, plan.quotas
    resources = [
        {
            "name": name,
            "sizes": audit.sizes[:-1, at].tolist(),
            "min_sizes": quotas.low[:-1, at].tolist(),
            "max_sizes": [
                None if np.isinf(size) else size for size in quotas.high[:-1, at].tolist()
            ],
            "prices": scheme.prices[:, at].tolist(),
        }
        for at, name in enumerate(quotas.resources.names)
    ]
    demands = scheme.conditions.demands
    return {
        "connected": scheme.connected,
        "unserved_rows": round(audit.spread.rows[-1]),
        "moved_rows": audit.moved if PREVIOUS_ROLE in roles.others else None,
        "max_distance": scheme.conditions.max_distance,
        "demands": resources[:demands],
        "strata": sorted(resources[demands:], key=lambda one: str(one["name"])) or None,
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
