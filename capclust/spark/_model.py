"""The Spark ML model, and its summary."""

from dataclasses import replace
from typing import Any

import numpy as np
from pyspark.ml import Model as SparkModel
from pyspark.sql import DataFrame

from capclust import _pipeline, _report
from capclust._engine.inputs import check_centers, check_rows
from capclust._engine.spark.frames import FrameEngine
from capclust._engine.spark.pinning import CannotPinError, may_vary
from capclust._labelling.rule import Rule
from capclust._problem.limits import Request
from capclust._problem.model import Model
from capclust._report.summary import picture
from capclust._storage.model_file import model_from_text, model_to_text
from capclust._support.arrays import Array
from capclust._support.errors import InputError
from capclust._support.progress import Progress
from capclust.spark._params import ClusteringParams
from capclust.spark._storage import Stored


class CapacitatedKMeansSummary(dict[str, Any]):
    """The fields of summary.json, by key or as attributes, and Spark's names for some."""

    def __init__(
        self, fields: dict[str, Any], model: "CapacitatedKMeansModel", frame: DataFrame
    ) -> None:
        super().__init__(fields)
        self._model, self._frame = model, frame
        self.trainingCost, self.clusterSizes = fields["cost"], fields["sizes"]

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(name)
        return self[name]

    @property
    def predictions(self) -> DataFrame:
        """The training rows with their clusters."""
        return self._model.transform(self._frame)

    def _repr_html_(self) -> str:
        return _report.render_summary(self)


class CapacitatedKMeansModel(SparkModel, ClusteringParams, Stored):
    """Centres and prices.

    `transform` balances the frame that it is given: it scales the limits to that frame's total,
    rounds them outward, and runs a few jobs to meet them. It first checkpoints a frame that might
    give other rows on another evaluation. With `exact=False`, and on a streaming
    frame, it applies the price rule row by row and starts no job.
    """

    _model: Model
    _result: _pipeline.Result | None = None
    _summary: CapacitatedKMeansSummary | None = None

    @classmethod
    def _fitted(
        cls, result: _pipeline.Result, summary: dict[str, Any], frame: DataFrame
    ) -> "CapacitatedKMeansModel":
        model = cls()
        model._model, model._result = result.model, result
        model._summary = CapacitatedKMeansSummary(summary, model, frame)
        return model

    def clusterCenters(self) -> list[Array]:
        """The centres, in the input's units."""
        return list(self._model.centers.copy())

    @property
    def prices(self) -> Array:
        """(k,). A row belongs where weight × distance^power + demand × price is least."""
        return self._model.prices.copy()

    @property
    def hasSummary(self) -> bool:
        """False for a model that was loaded, as in Spark."""
        return self._summary is not None

    @property
    def summary(self) -> CapacitatedKMeansSummary:
        if self._summary is None:
            raise RuntimeError("Only a model that was fitted here has a summary.")
        return self._summary

    def predict(self, value: Any) -> int:
        """The cluster of one vector, by the price rule."""
        x = np.reshape(value.toArray() if hasattr(value, "toArray") else value, (1, -1))
        check_centers(self._model.centers, x.shape[1], self._model.space.metric)
        row = check_rows(x, None, None, self._model.space.metric)
        return int(_pipeline.predict(row, self._model)[0])

    def plot(self, ax: Any = None) -> Any:
        """Draw the clusters as a map or a projection, and return the matplotlib axes."""
        summary = self.summary
        assert self._result is not None
        return _report.plot(summary, *picture(self._result), ax)

    def _repr_html_(self) -> str | None:
        return None if self._summary is None else self._summary._repr_html_()

    def _transform(self, dataset: DataFrame) -> DataFrame:
        model, roles, name = self._model, self._roles(), self._get("predictionCol")
        check_free_name(dataset, name)
        by_prices = dataset.isStreaming or not self._get("exact")
        if by_prices and roles.demand is None:  # then the price rule needs no weight
            roles = replace(roles, weight=None)
        roles = replace(roles, id=None) if by_prices else roles
        width = model.centers.shape[1]
        engine = FrameEngine(
            dataset, roles, model.space.metric, self._skips_bad_rows(), Progress(), width=width
        )
        check_centers(model.centers, engine.width, model.space.metric)
        if not by_prices and may_vary(dataset):
            _pin(engine)
        if by_prices or not engine.census.rows:
            return engine.labelled(Rule(model.pricing).labels_only, name, identified=False)
        request = Request(
            model.k, self._get("minSize"), self._get("maxSize"), self._get("tolerance")
        )
        fitted = self._result
        reusable = fitted and fitted.labelling.exact and request.same_limits(model.request)
        rule = _pipeline.rebalance(
            engine,
            replace(model, request=request),
            seed=self._get("seed"),
            size=self._get("coresetSize"),
            known=fitted if reusable else None,
        ).labelling.rule
        return engine.labelled(rule.labels_only, name, rule.breaks_ties)

    def _to_text(self) -> str:
        return model_to_text(self._model)

    def _from_text(self, text: str, name: str) -> None:
        model = self._model = model_from_text(text, name)
        asked, features = model.request, model.features
        if len(features) == model.centers.shape[1]:
            self._setDefault(featuresCols=list(features))
        elif features:
            self._setDefault(featuresCol=features[0])
        self.setParams(
            k=model.k,
            minSize=asked.min_size,
            maxSize=asked.max_size,
            tolerance=asked.tolerance,
            weightCol=model.weight,
            demandCol=model.demand,
            metric=model.space.metric,
            power=model.space.power,
            standardize=model.space.scale is not None,
        )


def _pin(engine: FrameEngine) -> None:
    try:
        engine.pin()
    except CannotPinError as error:
        raise InputError(
            "This frame may give other rows each time it is evaluated, and then its labels would "
            f"break the limits. This session allows no checkpoint to hold it still ({error}). "
            "Write the frame to Parquet and transform what you read back, or set exact=False."
        ) from None


def check_free_name(frame: DataFrame, name: str) -> None:
    if name.lower() in (column.lower() for column in frame.columns):
        raise InputError(
            f"The frame already has a column {name!r}. Drop it, or set predictionCol to another "
            "name."
        )
