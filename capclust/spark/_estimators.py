"""This module defines the Spark ML estimators."""

from contextlib import suppress
from typing import Any

from pyspark.ml import Estimator
from pyspark.sql import DataFrame

from capclust import _pipeline
from capclust._compat.spark_internals import is_repeatable
from capclust._engine.inputs import arrange_names, as_centers, as_places, check_sites_and_fixed
from capclust._engine.spark.checkpoints import CannotCheckpointError
from capclust._engine.spark.frames import FrameEngine
from capclust._problem.options import spell_for_spark
from capclust._problem.problem import Problem, build_problem
from capclust._report.summary import summarize
from capclust._support.option_names import spelling_options
from capclust._support.progress import Progress, log
from capclust.spark._model import CapacitatedKMeansModel, check_free_name
from capclust.spark._params import ClusteringParams
from capclust.spark._storage import StoredStage

# As in Spark's KMeans.
DEFAULT_K = 2


class CapacitatedKMeans(Estimator, ClusteringParams, StoredStage):
    """This is k-means for Spark ML whose cluster sizes stay within limits.

    Sizes are equal by default. It takes its parameters by keyword, and `explainParams()` lists
    them. `fit` returns a `CapacitatedKMeansModel`.

    >>> frame = spark.range(90).selectExpr("id * id as x", "id % 7 as y")
    >>> model = CapacitatedKMeans(k=3, featuresCols=["x", "y"]).fit(frame)
    >>> model.transform(frame).where("prediction = 0").count()
    30
    """

    def __init__(self, **params: Any) -> None:
        super().__init__()
        self.setParams(**params)

    @spelling_options(spell_for_spark)
    def _fit(self, dataset: DataFrame) -> CapacitatedKMeansModel:
        check_free_name(dataset, self._get("predictionCol"))
        if self.isSet("featuresCol") and self.isSet("featuresCols"):
            log.warning("featuresCol is not used, since featuresCols is set.")
        engine = FrameEngine(
            dataset, self._build_roles(), self._get("metric"), self._skips_bad_rows(), Progress()
        )
        problem = self._build_problem(engine)
        problem.check_k_is_derivable()
        # Without a checkpoint, the passes still notice if they see different rows.
        with suppress(CannotCheckpointError):
            if not is_repeatable(dataset):
                engine.checkpoint()
        try:
            result = _pipeline.fit(engine, problem)
            summary = summarize(result)
        finally:
            engine.release()
        model = CapacitatedKMeansModel._from_result(result, summary, dataset)
        return self._copyValues(model)._setDefault(k=result.model.stated_k)._resetUid(self.uid)

    def _build_problem(self, engine: FrameEngine) -> Problem:
        get, metric, width = self._get, self._get("metric"), engine.width
        centers, init = as_places(get("centers"), metric, width), as_centers(get("initCenters"))
        k = get("k")
        rules_for_k = "maxSize", "maxDistance", "levels", "shares", "openingCost"
        is_derived = any(get(name) is not None for name in rules_for_k)
        if k is None and centers is not None:
            k = len(centers)
        elif k is None and init is None and not is_derived and not isinstance(get("minSize"), list):
            k = DEFAULT_K
        places, others = {"centers": centers}, (get("sites"), get("fixedCenters"))
        if centers is None or any(others):
            places |= check_sites_and_fixed(*others, metric, width)
        min_size, max_size, tolerance = self._get_sizes()
        return build_problem(
            engine.roles,
            k or None,
            min_size,
            max_size,
            tolerance,
            shares=get("shares"),
            opening_cost=get("openingCost"),
            init=init,
            approximate=not get("exact"),
            names=arrange_names(get("names"), k, places),
            **places,
            **self._collect_settings(),
        )


class CapacitatedKMedians(CapacitatedKMeans):
    """This is `CapacitatedKMeans` with the power 1, so its cost is the sum of the distances."""

    def __init__(self, **params: Any) -> None:
        super().__init__(**params)
        self._setDefault(power=1.0)
