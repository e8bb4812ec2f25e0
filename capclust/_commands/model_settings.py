"""Telling the user where a run's settings differ from those of a model that gives it centres."""

from typing import Any

import numpy as np

from capclust._problem.conditions import CHARGES, Asked, Conditions
from capclust._problem.limits import Request, number
from capclust._problem.model import Model
from capclust._problem.options import Options
from capclust._support.option_names import as_flag
from capclust._support.progress import Progress
from capclust._tables.roles import PlanRoles, Roles

# A message shows so many of a list of limits.
SHOWN_LIMITS = 4
_LIMITS = "min_size", "max_size", "tolerance"


def note_other_settings(
    option: str, model: Model, options: Options, roles: Roles, progress: Progress
) -> None:
    """Name each setting of the model that the run does not share. Only its centres are used."""
    scheme, conditions = model.scheme, options.conditions
    own_roles = PlanRoles.of(
        Roles(weight=model.weight, demand=model.demand), scheme.columns if scheme else {}
    )
    before = _list_settings(own_roles, model.request, scheme.conditions if scheme else None) | {
        "metric": model.space.metric,
        "power": model.space.power,
        "standardize": model.space.scale is not None,
        "sites": model.sites is not None,
        "contiguous": bool(scheme and scheme.connected),
    }
    now = _list_settings(PlanRoles.of(roles, roles.others), options.request, conditions) | {
        "metric": options.metric,
        "power": options.power,
        "standardize": options.standardize,
        "sites": bool(conditions and conditions.sites is not None),
        "contiguous": bool(conditions and conditions.neighbours is not None),
    }
    if option != "init":  # the centres stay where they are, so it is no matter how they were chosen
        del before["sites"]
    if conditions is not None and conditions.by_site:  # the model has only those of its own sites
        before = {name: value for name, value in before.items() if name not in _LIMITS}
    differences = [
        f"{as_flag(name)} was {_describe(value)}, and is now {_describe(now[name])}"
        for name, value in before.items()
        if not _are_equal(value, now[name])
    ]
    if differences:
        progress.note(
            f"{as_flag(option)} takes only the centres of its model, which had other settings: "
            f"{'; '.join(differences)}. To keep a setting, give its flag again."
        )


def _list_settings(
    roles: PlanRoles, request: Request, conditions: Conditions | None
) -> dict[str, Any]:
    given = request.min_size, request.max_size, request.tolerance
    asked = Asked.of(*given, demands=1) if conditions is None else conditions.asked
    return {
        "weight": roles.weight,
        "demand": roles.demand and ",".join(roles.demands),
        "stratify": roles.stratify,
        "previous": roles.previous,
        "pinned": roles.pinned,
        **{
            name: None if np.isnan(values).all() else values
            for name, values in zip(_LIMITS, asked[:3], strict=True)
        },
        **{name: conditions and getattr(conditions, name) for name in CHARGES},
    }


def _are_equal(one: Any, other: Any) -> bool:
    if isinstance(one, np.ndarray) != isinstance(other, np.ndarray):
        return False
    return np.array_equal(one, other, equal_nan=isinstance(one, np.ndarray))


def _describe(value: Any) -> str:
    if value is None or value is False:
        return "not given"
    if value is True:
        return "given"
    if isinstance(value, str):
        return value
    values = np.ravel(value)
    shown = ["none" if np.isnan(one) else number(one) for one in values[:SHOWN_LIMITS]]
    return ",".join(shown) + ",…" * (len(values) > SHOWN_LIMITS)
