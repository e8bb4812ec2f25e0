"""This module defines the parameters that estimators and models share."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pyspark.ml.param import Param, Params, TypeConverters

from capclust._problem.checks import check_choice
from capclust._problem.declarations import Option, SparkParam
from capclust._problem.options import OPTIONS, collect_settings
from capclust._problem.roles import Roles
from capclust._support.errors import InputError

# Parameters of Spark's KMeans that we do not have, and what takes their place.
OF_MLLIB = {
    **dict.fromkeys(
        ["maxIter", "tol", "initMode", "initSteps"],
        "Set effort to low, medium or high, which says how long to search.",
    ),
    "distanceMeasure": "Set metric to euclidean, haversine or cosine.",
    "maxBlockSizeInMB": "Leave it out: blocks are sized by the dimension.",
}
# The message for each parameter that is refused by name.
REFUSED = {
    name: f"{name} is a parameter of Spark's KMeans, but not of ours. {advice}"
    for name, advice in OF_MLLIB.items()
} | {
    name: f"Spark ML does not take {name}, since connected clusters are cut on the driver. Use "
    "`capclust fit --contiguous` or `--adjacency` on either engine, or capclust.CapacitatedKMeans."
    for name in ("connectivity", "adjacency", "contiguous", "linkIslands", "centersInside")
}
REFUSED["groups"] = (
    "Spark ML does not take a table of limits for single groups. Use `capclust fit --groups`. To "
    "name the group columns, set groupCols."
)
REFUSED["partitionByCluster"] = (
    "Spark ML writes no files, so it does not take partitionByCluster. Write the frame that "
    "`transform` returns with `write.partitionBy`."
)


def _to_plain_numbers(value: Any) -> Any:
    """Return numbers, or nested sequences of them, in a form that JSON stores."""
    if hasattr(value, "columns"):
        raise InputError(
            "Spark ML takes centres, sites and limits as plain numbers, and not as a table. Pass "
            "table[features].to_numpy(), with the columns in the order of the features."
        )
    if np.ndim(value) == 0 and not hasattr(value, "toArray"):
        return float(value)
    return [
        _to_plain_numbers(item)
        for item in (value.toArray() if hasattr(value, "toArray") else value)
    ]


_CONVERTERS: dict[type, Callable[[Any], Any]] = {
    int: TypeConverters.toInt,
    float: TypeConverters.toFloat,
    bool: TypeConverters.toBoolean,
    str: TypeConverters.toString,
    list: TypeConverters.toListString,
    object: _to_plain_numbers,
}
_PARAMS = [(option, param) for option in OPTIONS.values() for param in option.spark]
_DEFAULTS = {param.name: param.default for _, param in _PARAMS if param.default is not None}


class ClusteringParams(Params):
    """Its parameters come from the table of options.

    Each parameter `p` also has `getP()`, which gives None if it is unset, and `setP(value)`.
    """

    def __init__(self) -> None:
        super().__init__()
        self._setDefault(**_DEFAULTS)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickle. One of an earlier release gains the parameters that it lacks."""
        vars(self).update(state, _params=None)
        self._copy_params()
        self._setDefault(
            **{name: one for name, one in _DEFAULTS.items() if not self.hasDefault(name)}
        )

    def setParams(self, **values: Any) -> Any:
        """Set parameters by name. None unsets one."""
        if values.get("featuresCol") and "featuresCols" not in values:
            self.clear(self.getParam("featuresCols"))
        for name, value in values.items():
            if name in REFUSED:
                raise InputError(REFUSED[name])
            check_choice("parameter", name, tuple(param.name for param in self.params))
            if value is None:
                self.clear(self.getParam(name))
            else:
                self._set(**{name: value})
        return self

    def _get(self, name: str) -> Any:
        return self.getOrDefault(name) if self.isDefined(name) else None

    def _build_roles(self) -> Roles:
        vector = self.isSet("featuresCol") and not self.isSet("featuresCols")
        features = tuple((not vector and self._get("featuresCols")) or [self._get("featuresCol")])
        demands = self._get("demandCols") or [self._get("demandCol") or None]
        if self.isSet("demandCols") and self._get("demandCol") not in (None, "", demands[0]):
            raise InputError("Set demandCol or demandCols, and not both.")
        return Roles(
            features,
            self._get("weightCol") or None,
            demands[0],
            self._get("idCol") or None,
            more_demands=tuple(demands[1:]),
            previous=self._get("previousCol") or None,
            pinned=self._get("pinnedCol") or None,
            stratum=self._get("strataCol") or None,
            together=self._get("togetherCol") or None,
            groups=tuple(self._get("groupCols") or ()),
        )

    def _collect_settings(self) -> dict[str, Any]:
        """Return the values of the ordinary options, as arguments for `Problem`."""
        return collect_settings(lambda one: self._get(one.spark[0].name) if one.spark else None)

    def _get_sizes(self) -> tuple[Any, Any, Any]:
        return self._get("minSize"), self._get("maxSize"), self._get("tolerance")

    def _skips_bad_rows(self) -> bool:
        check_choice("badRows", self._get("badRows"), ("error", "skip"))
        return bool(self._get("badRows") == "skip")


def _add_setter(name: str) -> None:
    setter = f"set{name[0].upper()}{name[1:]}"
    setattr(ClusteringParams, setter, lambda self, value: self.setParams(**{name: value}))


def _add_param(option: Option, declared: SparkParam) -> None:
    name, doc = declared.name, declared.help or option.help
    if option.choices:
        doc += f" ({', '.join(option.choices)})"
    setattr(ClusteringParams, name, Param(Params._dummy(), name, doc, _CONVERTERS[declared.type]))
    setattr(ClusteringParams, f"get{name[0].upper()}{name[1:]}", lambda self: self._get(name))
    _add_setter(name)


for _option, _declared in _PARAMS:
    _add_param(_option, _declared)
for _name in REFUSED:
    _add_setter(_name)
