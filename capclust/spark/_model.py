"""This module defines the Spark ML model, and its summary."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from pyspark.ml import Model as SparkModel
from pyspark.sql import DataFrame

from capclust import _report
from capclust._compat.old_pickles import restore_pickled_model
from capclust._compat.spark_internals import is_repeatable
from capclust._engine.arrays import ArrayEngine
from capclust._engine.inputs import check_centers, check_rows
from capclust._engine.spark.checkpoints import CannotCheckpointError
from capclust._engine.spark.frames import FrameEngine, add_levels
from capclust._pipeline.identities import make_model_reader
from capclust._pipeline.result import Result
from capclust._pipeline.routing import rank_clusters
from capclust._pipeline.stored_models import (
    make_row_labeller,
    predict,
    rebalance,
)
from capclust._problem.bounds import Bounds
from capclust._problem.center_distances import CenterDistances
from capclust._problem.group_models import set_limits
from capclust._problem.labeller import Labeller
from capclust._problem.model import Model
from capclust._problem.options import PRECOMPUTED, Settings, spell_for_spark
from capclust._problem.problem import COST_SETTINGS
from capclust._problem.roles import OPTIONAL_ROLES
from capclust._report.sample import label_sample
from capclust._storage.model_file import model_from_text, model_to_document, model_to_text
from capclust._support.arrays import Array
from capclust._support.errors import EmptyInputError, InputError
from capclust._support.names import fold
from capclust._support.option_names import spelling_options
from capclust._support.progress import Progress, log
from capclust._tables.roles import name_level_columns
from capclust.spark._params import ClusteringParams
from capclust.spark._storage import StoredStage

# These settings of a model say how `transform` solves its assignment.
_REBALANCING_SETTINGS = {"seed", "coreset_size", "solver", "bad_groups"}


class CapacitatedKMeansSummary(dict[str, Any]):
    """This has the fields of summary.json by key and as attributes, some also by Spark's names."""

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
        """These are the training rows with their clusters."""
        return self._model.transform(self._frame)

    def _repr_html_(self) -> str:
        return _report.render_summary(self)


class CapacitatedKMeansModel(SparkModel, ClusteringParams, StoredStage):
    """This is a fitted model, which consists of centres and prices.

    `transform` balances the frame that it is given: it scales the limits to that frame's total,
    rounds them outward, and runs a few jobs to meet them. It first checkpoints a frame that might
    give other rows on another evaluation. With `scaleLimits=False` it keeps the minimum and the
    maximum sizes as they were given. With `exact=False`, and on a streaming
    frame, it applies the price rule row by row and starts no job.
    """

    _model: Model
    _result: Result | None = None
    _summary: CapacitatedKMeansSummary | None = None

    @classmethod
    def _from_result(
        cls, result: Result, summary: dict[str, Any], frame: DataFrame
    ) -> "CapacitatedKMeansModel":
        model = cls()
        model._model, model._result = replace(result.model, cluster_of_site=None), result
        model._summary = CapacitatedKMeansSummary(summary, model, frame)
        return model

    def __getstate__(self) -> dict[str, Any]:
        state = dict(vars(self))
        return state | {"_model": model_to_document(self._model)} if "_model" in state else state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_model" in state:
            self._model = restore_pickled_model(state["_model"])

    def clusterCenters(self) -> list[Array]:
        """Return the centres, in the input's units."""
        return list(self._model.centers.copy())

    @property
    def prices(self) -> Array:
        """These are the prices (k,), or a column of them for each demand and category.

        A row belongs where weight × distance^power + demand × price is least.
        """
        return self._model.public_prices.copy()

    @property
    def centerIndices(self) -> list[int] | None:
        """This is each centre's number among the sites, or among the travel costs."""
        indices = self._model.center_indices
        return None if indices is None else indices.tolist()

    @property
    def clusterNames(self) -> list[str | None] | None:
        """This is each cluster's name, if any has one."""
        return list(self._model.names) or None

    @property
    def hasSummary(self) -> bool:
        """This is false for a model that was loaded, as in Spark."""
        return self._summary is not None

    @property
    def summary(self) -> CapacitatedKMeansSummary:
        """This describes the fit. A model that was loaded has none."""
        if self._summary is None:
            raise RuntimeError("Only a model that was fitted here has a summary.")
        return self._summary

    def predict(self, value: Any, *, group: Any = None) -> int:
        """Return the cluster of one vector, by the price rule.

        A model that has groups needs the `group`: one value, or a tuple with one for each column.
        """
        return int(predict(self._check_one(value, group), self._model, self._get("badGroups"))[0])

    def predictTop(self, value: Any, n: int, *, group: Any = None) -> list[int]:
        """Return the n best clusters of one vector by the price rule, the best first."""
        row = self._check_one(value, group)
        return list(rank_clusters(row, self._model, n, self._get("badGroups"))[0].tolist())

    def _check_one(self, value: Any, group: Any) -> ArrayEngine:
        model = self._model
        x = np.reshape(value.toArray() if hasattr(value, "toArray") else value, (1, -1)) * 1.0
        if model.space.metric == PRECOMPUTED and hasattr(value, "indices"):
            x[0, np.setdiff1d(np.arange(x.size), value.indices)] = np.inf
        check_centers(model.centers, x.shape[1], model.space.metric)
        demands = model.mean_demands[None] if model.bounds.demands > 1 else None
        by = [group] if model.groups is not None or group is not None else None
        return check_rows(x, None, demands, model.space.metric, side={"by": by})

    def plot(self, ax: Any = None) -> Any:
        """Draw the clusters as a map or a projection, and return the matplotlib axes."""
        summary = self.summary
        assert self._result is not None
        rows, labels, _ = label_sample(self._result)
        return _report.plot(summary, rows.x, labels, ax)

    def _repr_html_(self) -> str | None:
        return None if self._summary is None else self._summary._repr_html_()

    @spelling_options(spell_for_spark)
    def _transform(self, dataset: DataFrame) -> DataFrame:
        model, roles, name = self._model, self._build_roles(), self._get("predictionCol")
        distance = self._get("distanceCol")
        check_free_name(dataset, name)
        for own in filter(None, (distance, *name_level_columns(model.ancestors))):
            check_free_name(dataset, own, "rename it")
        self._warn_of_fitted_params()
        by_prices = dataset.isStreaming or not self._get("exact")
        if by_prices and roles.demand is None:  # then the price rule needs no weight
            roles = replace(roles, weight=None)
        roles = replace(roles, id=None) if by_prices else roles
        for role in roles.side_columns.keys() & OPTIONAL_ROLES:
            if fold(roles.side_columns[role].partition(".")[0]) not in map(fold, dataset.columns):
                roles = replace(roles, **{role: None})  # type: ignore[arg-type]
        width = model.width
        engine = FrameEngine(
            dataset, roles, model.space.metric, self._skips_bad_rows(), Progress(), width=width
        )
        check_centers(model.centers, engine.width, model.space.metric)
        if not by_prices and not is_repeatable(dataset):
            _checkpoint(engine)
        labeller = None
        if not by_prices and engine.rough_totals.rows:
            with suppress(EmptyInputError):  # every row is skipped
                labeller = self._rebalance(engine)
        if labeller is None:
            engine.use_cluster_reader(make_model_reader(engine, model))
            labeller = make_row_labeller(engine, model, self._get("badGroups"))
        labelled = engine.add_labels(labeller, name)
        if model.ancestors is not None:
            labelled = add_levels(labelled, name, model.ancestors)
        if distance:
            labelled = engine.add_distances(labelled, name, CenterDistances.of(model), distance)
        return labelled

    def _warn_of_fitted_params(self) -> None:
        """Name the parameters that were set on the model although only a fit can change them."""
        space = self._model.space
        fitted = {
            "k": self._model.stated_k,
            "metric": space.metric,
            "power": self._model.power,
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

    def _rebalance(self, engine: FrameEngine) -> Labeller:
        model, fitted, settings = self._apply_own_limits(), self._result, self._collect_settings()
        is_reusable = fitted and fitted.clustering.is_exact and model is self._model
        scales = self._get("scaleLimits") is not False
        settings = {key: settings[key] for key in settings.keys() & _REBALANCING_SETTINGS}
        known = fitted if is_reusable else None
        return rebalance(engine, model, known, scales, **settings).labeller

    def _apply_own_limits(self) -> Model:
        """Return the model with the limits that are set now, or itself if they have not changed."""
        model, settings = self._model, Settings(**self._collect_settings())
        costs = {name: getattr(settings, name) for name in COST_SETTINGS}
        if model.roles.previous is None:  # a fit drops a cost for moves that no row can make
            costs["move_cost"] = model.move_cost
        bounds = Bounds.parse(*self._get_sizes(), model.bounds.demands)
        bounds = bounds.with_shares(self._get("shares"))
        # The model has the limits of its own sites, and free sizes where other rules decided k.
        is_by_site = model.center_indices is not None and len(bounds.low) > model.stated_k
        has_rule_for_k = model.max_distance is not None or self._get("openingCost") is not None
        is_free = has_rule_for_k and bounds.free_if_empty().equals(model.bounds)
        if is_by_site or is_free or bounds.equals(model.bounds):
            bounds = model.bounds
        if bounds is model.bounds and costs == model.cost_settings:
            return model
        return replace(model if bounds is model.bounds else set_limits(model, bounds), **costs)

    def _to_text(self) -> str:
        return model_to_text(self._model)

    def _from_text(self, text: str, name: str) -> None:
        model = self._model = model_from_text(text, name)
        features, roles, (low, high, tolerance) = (
            model.features,
            model.roles,
            model.bounds.to_arguments(),
        )
        if len(features) == model.width:
            self._setDefault(featuresCols=list(features))
        elif features:
            self._setDefault(featuresCol=features[0])
        self.setParams(
            k=model.stated_k,
            levels=model.levels,
            groupCols=list(roles.groups) or None,
            minSize=low,
            maxSize=high,
            tolerance=tolerance,
            demandCols=list(roles.demands) if roles.more_demands else None,
            strataCol=roles.stratum,
            previousCol=roles.previous,
            pinnedCol=roles.pinned,
            maxDistance=model.max_distance,
            unservedCost=model.unserved_cost,
            moveCost=model.move_cost,
            weightCol=roles.weight,
            demandCol=roles.demand,
            metric=model.space.metric,
            power=model.power,
            shares=model.bounds.shares,
            togetherCol=roles.together,
            standardize=model.space.scale is not None,
        )


def _checkpoint(engine: FrameEngine) -> None:
    try:
        engine.checkpoint()
    except CannotCheckpointError as error:
        raise InputError(
            "This frame may give other rows each time it is evaluated, and then its labels would "
            f"break the limits. This session allows no checkpoint to hold it still ({error}). "
            "Write the frame to Parquet and transform what you read back, or set exact=False."
        ) from None


def check_free_name(
    frame: DataFrame, name: str, other_fix: str = "set predictionCol to another name"
) -> None:
    if name.lower() in (column.lower() for column in frame.columns):
        raise InputError(f"The frame already has a column {name!r}. Drop it, or {other_fix}.")
