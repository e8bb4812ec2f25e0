"""The parameters that estimators and models share."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pyspark.ml.param import Param, Params, TypeConverters

from capclust._problem.options import check_choice
from capclust._support.errors import InputError
from capclust._tables.roles import PlanRoles

# Parameters of Spark's KMeans that we do not have, and what takes their place.
OF_MLLIB = {
    **dict.fromkeys(
        ["maxIter", "tol", "initMode", "initSteps", "solver"],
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
    "`capclust fit --adjacency` on either engine, or capclust.CapacitatedKMeans."
    for name in ("connectivity", "adjacency", "contiguous", "linkIslands")
}


def _plain(value: Any) -> Any:
    """Numbers, or nested sequences of them, in a form that JSON stores."""
    if hasattr(value, "columns"):
        raise InputError(
            "Spark ML takes centres, sites and limits as plain numbers, and not as a table. Pass "
            "table[features].to_numpy(), with the columns in the order of the features."
        )
    if np.ndim(value) == 0 and not hasattr(value, "toArray"):
        return float(value)
    return [_plain(item) for item in (value.toArray() if hasattr(value, "toArray") else value)]


def _param(name: str, doc: str, convert: Callable[[Any], Any]) -> Param:
    return Param(Params._dummy(), name, doc, convert)


class ClusteringParams(Params):
    """Each parameter `p` also has `getP()`, which gives None if it is unset, and `setP(value)`."""

    k = _param(
        "k",
        "number of clusters; if unset, the fewest that fit under maxSize and within "
        "maxDistance. 0 derives it from minSize too",
        TypeConverters.toInt,
    )
    featuresCol = _param("featuresCol", "a vector or array column", TypeConverters.toString)
    featuresCols = _param(
        "featuresCols", "numeric columns, in place of featuresCol", TypeConverters.toListString
    )
    predictionCol = _param(
        "predictionCol", "the column that transform adds", TypeConverters.toString
    )
    weightCol = _param("weightCol", "multiplies a row's cost", TypeConverters.toString)
    demandCol = _param(
        "demandCol",
        "what a row adds to its cluster's size; default: its weight",
        TypeConverters.toString,
    )
    demandCols = _param(
        "demandCols", "several demands, each with its own limits", TypeConverters.toListString
    )
    strataCol = _param(
        "strataCol", "each cluster gets its share of each category", TypeConverters.toString
    )
    previousCol = _param(
        "previousCol",
        "each row's former cluster; -1 or null for a new row",
        TypeConverters.toString,
    )
    moveCost = _param(
        "moveCost",
        "what leaving the former cluster costs, times the weight",
        TypeConverters.toFloat,
    )
    pinnedCol = _param(
        "pinnedCol",
        "a cluster that the row must keep; -1 or null for a free row",
        TypeConverters.toString,
    )
    maxDistance = _param("maxDistance", "no row is farther from its centre", TypeConverters.toFloat)
    unservedCost = _param(
        "unservedCost", "a row may stay out, at this cost times its weight", TypeConverters.toFloat
    )
    sites = _param("sites", "candidates (s × d), of which k become the centres", _plain)
    fixedCenters = _param("fixedCenters", "the centres of the first clusters", _plain)
    idCol = _param("idCol", "tells identical rows apart", TypeConverters.toString)
    minSize = _param("minSize", "least size: one number, or one per cluster", _plain)
    maxSize = _param("maxSize", "greatest size: one number, or one per cluster", _plain)
    tolerance = _param(
        "tolerance", "sizes within this fraction of the mean; or one for each demand", _plain
    )
    power = _param("power", "cost is distance^power", TypeConverters.toFloat)
    metric = _param(
        "metric",
        "euclidean, haversine or cosine; or precomputed, where the features are travel costs",
        TypeConverters.toString,
    )
    standardize = _param(
        "standardize", "divide each feature by its standard deviation", TypeConverters.toBoolean
    )
    medoids = _param("medoids", "each centre is one of the rows", TypeConverters.toBoolean)
    centers = _param("centers", "fixed centres (k × d): only assign", _plain)
    initCenters = _param(
        "initCenters", "centres (k × d) to start from; clusters keep their numbers", _plain
    )
    effort = _param("effort", "low, medium or high", TypeConverters.toString)
    timeLimit = _param("timeLimit", "seconds after which the search stops", TypeConverters.toFloat)
    seed = _param("seed", "the seed", TypeConverters.toInt)
    coresetSize = _param("coresetSize", "most points in the coreset", TypeConverters.toInt)
    exact = _param(
        "exact", "keep the limits; if False, label by prices alone", TypeConverters.toBoolean
    )
    badRows = _param(
        "badRows", "error, or skip to give unusable rows a null cluster", TypeConverters.toString
    )

    def __init__(self) -> None:
        super().__init__()
        self._setDefault(
            featuresCol="features",
            predictionCol="prediction",
            power=2.0,
            metric="euclidean",
            standardize=False,
            medoids=False,
            effort="medium",
            seed=0,
            exact=True,
            badRows="error",
        )

    def setParams(self, **values: Any) -> Any:
        """Set parameters by name. None unsets one."""
        if values.get("featuresCol") and "featuresCols" not in values:
            self.clear(self.featuresCols)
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

    def _roles(self) -> PlanRoles:
        vector = self.isSet("featuresCol") and not self.isSet("featuresCols")
        features = tuple((not vector and self._get("featuresCols")) or [self._get("featuresCol")])
        demands = self._get("demandCols") or [self._get("demandCol") or None]
        if self.isSet("demandCols") and self._get("demandCol") not in (None, "", demands[0]):
            raise InputError("Set demandCol or demandCols, and not both.")
        return PlanRoles(
            features,
            self._get("weightCol") or None,
            demands[0],
            self._get("idCol") or None,
            more_demands=tuple(demands[1:]),
            previous=self._get("previousCol") or None,
            pinned=self._get("pinnedCol") or None,
            stratify=self._get("strataCol") or None,
        )

    def _charges(self) -> dict[str, Any]:
        return {
            "max_distance": self._get("maxDistance"),
            "unserved_cost": self._get("unservedCost"),
            "move_cost": self._get("moveCost"),
        }

    def _skips_bad_rows(self) -> bool:
        check_choice("badRows", self._get("badRows"), ("error", "skip"))
        return bool(self._get("badRows") == "skip")


def _add_accessors(name: str) -> None:
    suffix = name[0].upper() + name[1:]
    if name in _OURS:
        setattr(ClusteringParams, f"get{suffix}", lambda self: self._get(name))
    setattr(ClusteringParams, f"set{suffix}", lambda self, value: self.setParams(**{name: value}))


_OURS = [name for name, value in vars(ClusteringParams).items() if isinstance(value, Param)]
for _name in (*_OURS, *REFUSED):
    _add_accessors(_name)
