"""The Spark ML model, and its summary."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from pyspark.ml import Model as SparkModel
from pyspark.sql import DataFrame

from capclust import _pipeline, _report
from capclust._engine.inputs import check_centers, check_rows, stated_for
from capclust._engine.spark.frames import FrameEngine
from capclust._engine.spark.pinning import CannotPinError, may_vary
from capclust._problem.conditions import PRECOMPUTED, Asked
from capclust._problem.model import Model
from capclust._report.sample import labelled_sample
from capclust._storage.model_file import model_from_text, model_to_text
from capclust._support.arrays import Array
from capclust._support.errors import EmptyInputError, InputError
from capclust._support.names import fold
from capclust._support.option_names import as_spark_parameter, spelling_options
from capclust._support.progress import Progress, log
from capclust._tables.roles import PINNED_ROLE, PREVIOUS_ROLE, PlanRoles, Roles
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
        """(k,), or a column for each demand and category.

        A row belongs where weight × distance^power + demand × price is least.
        """
        return self._model.all_prices.copy()

    @property
    def centerIndices(self) -> list[int] | None:
        """Each centre's number among the sites, or among the travel costs."""
        return None if self._model.sites is None else self._model.sites.tolist()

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
        model, scheme = self._model, self._model.scheme
        x = np.reshape(value.toArray() if hasattr(value, "toArray") else value, (1, -1)) * 1.0
        if model.space.metric == PRECOMPUTED and hasattr(value, "indices"):
            x[0, np.setdiff1d(np.arange(x.size), value.indices)] = np.inf
        check_centers(model.centers, x.shape[1], model.space.metric)
        usual = scheme.usual[None] if scheme and scheme.conditions.demands > 1 else None
        return int(
            _pipeline.predict(check_rows(x, None, usual, model.space.metric, plan={}), model)[0]
        )

    def plot(self, ax: Any = None) -> Any:
        """Draw the clusters as a map or a projection, and return the matplotlib axes."""
        summary = self.summary
        assert self._result is not None
        rows, labels, _ = labelled_sample(self._result)
        return _report.plot(summary, rows.x, labels, ax)

    def _repr_html_(self) -> str | None:
        return None if self._summary is None else self._summary._repr_html_()

    @spelling_options(as_spark_parameter)
    def _transform(self, dataset: DataFrame) -> DataFrame:
        model, roles, name = self._model, self._roles(), self._get("predictionCol")
        check_free_name(dataset, name)
        self._warn_of_fitted_params()
        by_prices = dataset.isStreaming or not self._get("exact")
        if by_prices and roles.demand is None:  # then the price rule needs no weight
            roles = replace(roles, weight=None)
        roles = replace(roles, id=None) if by_prices else roles
        for role in {PREVIOUS_ROLE, PINNED_ROLE} & roles.others.keys():  # new rows have neither
            if fold(roles.others[role].partition(".")[0]) not in map(fold, dataset.columns):
                roles = replace(roles, **{role: None})  # type: ignore[arg-type]
        width = model.width
        engine = FrameEngine(
            dataset, roles, model.space.metric, self._skips_bad_rows(), Progress(), width=width
        )
        check_centers(model.centers, engine.width, model.space.metric)
        if not by_prices and may_vary(dataset):
            _pin(engine)
        if not by_prices and engine.census.rows:
            with suppress(EmptyInputError):  # every row is skipped
                return self._balanced(engine, roles, name)
        return engine.labelled(_pipeline.price_rule(model).labels_only, name, identified=False)

    def _warn_of_fitted_params(self) -> None:
        """Name the parameters that were set on the model although only a fit can change them."""
        space = self._model.space
        fitted = {
            "k": self._model.k,
            "metric": space.metric,
            "power": space.power,
            "standardize": space.scale is not None,
        }
        for name, value in fitted.items():
            given = self._get(name)
            if self.isSet(name) and given != value and (name, given) != ("k", 0):
                log.warning(
                    "%s=%r is not used, since the model was fitted with %r. Set it on an "
                    "estimator, and fit that.",
                    *(name, given, value),
                )

    def _balanced(self, engine: FrameEngine, roles: PlanRoles, name: str) -> DataFrame:
        model, fitted = self._with_own_limits(roles), self._result
        reusable = fitted and fitted.labelling.exact and model is self._model
        rule = _pipeline.rebalance(
            engine,
            model,
            seed=self._get("seed"),
            size=self._get("coresetSize"),
            known=fitted if reusable else None,
        ).labelling.rule
        return engine.labelled(rule.labels_only, name, rule.breaks_ties)

    def _with_own_limits(self, roles: PlanRoles) -> Model:
        """The model with the limits that are set now; itself if they have not changed."""
        model, charges = self._model, self._charges()
        low, high, tolerance = (self._get(name) for name in ("minSize", "maxSize", "tolerance"))
        if model.scheme is None:
            problem = stated_for(
                roles, model.space.metric, (model.k, low, high, tolerance), **charges
            )
            if "conditions" in problem:
                raise InputError(
                    "This model was fitted with one demand, and with no strata, pins, previous "
                    "clusters, maxDistance or unservedCost. Set those on an estimator, and fit it."
                )
            request = problem["request"]
            return model if request.same_limits(model.request) else replace(model, request=request)

        before = model.scheme.conditions
        asked = Asked.of(low, high, tolerance, before.demands)._replace(
            made_for=before.asked.made_for
        )
        if asked.is_open or len(asked.low) > model.k:  # of the sites' limits, the model has its own
            asked = before.asked
        pairs = zip(asked[:3], before.asked[:3], strict=True)
        if charges == model.charges and all(
            np.array_equal(*pair, equal_nan=True) for pair in pairs
        ):
            return model
        conditions = replace(before, asked=asked, **charges)
        return replace(model, scheme=replace(model.scheme, conditions=conditions))

    def _to_text(self) -> str:
        return model_to_text(self._model)

    def _from_text(self, text: str, name: str) -> None:
        model = self._model = model_from_text(text, name)
        features, (low, high, tolerance) = model.features, model.limits_as_given
        roles = PlanRoles.of(
            Roles(demand=model.demand), model.scheme.columns if model.scheme else {}
        )
        if len(features) == model.width:
            self._setDefault(featuresCols=list(features))
        elif features:
            self._setDefault(featuresCol=features[0])
        self.setParams(
            k=model.k,
            minSize=low,
            maxSize=high,
            tolerance=tolerance,
            demandCols=list(roles.demands) if roles.more_demands else None,
            strataCol=roles.stratify,
            previousCol=roles.previous,
            pinnedCol=roles.pinned,
            maxDistance=model.charges["max_distance"],
            unservedCost=model.charges["unserved_cost"],
            moveCost=model.charges["move_cost"],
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
