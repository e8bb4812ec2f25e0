"""This module turns the models in earlier releases' pickles into today's.

Those pickles hold objects of private classes that are gone or have changed. Stand-ins take their
attributes, which are then read as the fields of a stored model. Today's pickles hold those fields
themselves, so no later change to a private class needs an entry here.
"""

from typing import Any

from capclust._problem import limits, model
from capclust._problem.bounds import Bounds
from capclust._problem.problem import COST_SETTINGS
from capclust._storage.model_file import model_from_document


class _StandIn:
    """This takes the attributes of any pickled object."""

    def __init__(self, *arguments: Any) -> None:
        pass


# The former modules show these names. `Pricing` was only ever cached, and is made again.
Model = Request = Conditions = Scheme = Pricing = _StandIn
Asked = Bounds

# These two modules still exist, but have lost a class each.
vars(limits).setdefault("Request", Request)
vars(model).setdefault("Scheme", Scheme)


def restore_pickled_model(pickled: Any) -> model.Model:
    """Return the model that an estimator's pickle of any release holds."""
    return model_from_document(
        pickled if isinstance(pickled, dict) else _read_fields(vars(pickled))
    )


def _read_fields(old: dict[str, Any]) -> dict[str, Any]:
    space, request, scheme = old["space"], old["request"], old.get("scheme")
    return {
        **{name: getattr(space, name) for name in ("metric", "power")},
        **{name: getattr(request, name) for name in ("min_size", "max_size", "tolerance")},
        **{
            name: old[name]
            for name in ("centers", "prices", "total", "features", "weight", "demand")
        },
        "scale": None if space.scale is None else space.scale.tolist(),
        "names": old.get("names", ()),
        "crs": old.get("crs"),
        "plan": None if scheme is None else _read_plan_fields(scheme),
    }


def _read_plan_fields(scheme: Any) -> dict[str, Any]:
    conditions = scheme.conditions
    low, high, tolerances, totals = conditions.asked[:4]
    return {
        **{name: getattr(conditions, name) for name in COST_SETTINGS},
        "min_sizes": low,
        "max_sizes": high,
        "tolerances": tolerances,
        "totals": totals,
        "prices": scheme.prices,
        "categories": scheme.codes,
        "mean_demands": scheme.usual,
        "width": scheme.width,
        "sites": scheme.sites,
        "columns": scheme.columns,
    }
