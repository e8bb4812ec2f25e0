"""This module defines estimators for data in memory, in scikit-learn's conventions."""

import inspect
from functools import cached_property
from os import PathLike, fspath
from typing import Any, TypeVar

import numpy as np
from sklearn.base import (
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    ClusterMixin,
    TransformerMixin,
)
from sklearn.utils.validation import check_is_fitted, validate_data

from capclust import _pipeline, _report
from capclust._api.arguments import build_problem_from_arguments, to_seed
from capclust._compat.old_pickles import restore_pickled_model
from capclust._engine.arrays import ArrayEngine
from capclust._engine.inputs import (
    as_centers,
    check_rows,
    get_column_names,
    refuse_shapes,
    unpack_vectors,
)
from capclust._pipeline.routing import measure_all_distances, rank_clusters
from capclust._pipeline.stored_models import check_demand_count, predict
from capclust._problem.bounds import Sizes
from capclust._problem.center_distances import CenterDistances
from capclust._problem.checks import check_choice
from capclust._problem.model import Model
from capclust._problem.problem import Problem, build_problem
from capclust._problem.rows import Rows
from capclust._report.sample import choose_shown
from capclust._report.summary import prepare_summary
from capclust._storage.model_file import (
    load_model,
    model_to_document,
    open_store_without_spark,
    save_model,
)
from capclust._support.arrays import Array, to_dense
from capclust._support.errors import InfeasibleError, InputError
from capclust._support.progress import log

Self = TypeVar("Self", bound="_Base")

# As in scikit-learn's KMeans.
DEFAULT_K = 8


class _Base(ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, BaseEstimator):
    """All that the estimators share; they differ only in their arguments."""

    def _build_problem(self, data: ArrayEngine) -> Problem:
        raise NotImplementedError

    def fit(
        self: Self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        demand: Any = None,
        *,
        strata: Any = None,
        previous: Any = None,
        pinned: Any = None,
        by: Any = None,
        together: Any = None,
    ) -> Self:
        """Cluster the rows of X (n, d): an array, a data frame or a sparse matrix.

        Args:
            y: This is ignored.
            sample_weight: The weights (n,), which multiply the rows' costs.
            demand: What each row adds to its cluster's size (n,), which is its weight by default.
                With the shape (n, m), there are m sizes that each have their own limits.
            strata: Categories (n,), of each of which every cluster gets its share.
            previous: The former clusters (n,) by name or number, which it costs `move_cost` to
                leave. A row with −1 or null is new.
            pinned: The clusters (n,) that rows must keep. A row with −1 or null is free.
            by: The groups, (n,) or (n, g) or a data frame, each of which gets its own clusters.
                Null is a group. All other arguments apply within each.
            together: Values (n,) of any type. Rows with the same value share a cluster, and a row
                with −1 or null is free.

        >>> model = CapacitatedKMeans(2).fit([[0], [1], [2], [9]], demand=[1, 1, 1, 3])
        >>> sorted(model.cluster_centers_.ravel().tolist())
        [1.0, 9.0]
        """
        side = {"strata": strata, "previous": previous, "pinned": pinned}
        side |= {"by": by, "together": together}
        metric = getattr(self, "metric", "euclidean")
        data = self._check(X, sample_weight, demand, metric, side, reset=True)
        result = _pipeline.fit(data, self._build_problem(data))
        self._adopt(result.model)
        self.labels_, self._finish_summary = result.labels, prepare_summary(result)
        if result.model.names:
            self.label_names_ = np.append(self.cluster_names_, np.array([None]))[result.labels]
        if (ancestors := result.model.ancestors) is not None:
            upper = np.where(result.labels[:, None] < 0, -1, ancestors[result.labels])
            self.level_labels_ = np.column_stack([upper, result.labels])
        elif result.problem.levels:
            self.level_labels_ = result.labels[:, None]
        self.inertia_, self.n_iter_ = result.cost, result.clustering.iterations
        rows = choose_shown(*data.rows.x.shape)
        self._picture = data.rows.x[rows].copy(), result.labels[rows]
        return self

    @cached_property
    def summary_(self) -> dict[str, Any]:
        """Return the summary, for which the clusters' shapes are measured when it is first read."""
        if "_finish_summary" not in vars(self):
            raise AttributeError("Only a model that was fitted has a summary_.")
        return self._finish_summary()

    def __getstate__(self) -> dict[str, Any]:
        """Return the state to pickle, with the model in the form of its stored format.

        The rows that are kept for `plot` are left out, since a pickle is handed to others.
        """
        state = dict(super().__getstate__())
        state.pop("_picture", None)
        if state.pop("_finish_summary", None):
            state["summary_"] = self.summary_
        if "_model" in state:
            state["_model"] = model_to_document(state["_model"])
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickle. An argument that its release did not have gets its default."""
        arguments = inspect.signature(type(self).__init__).parameters.values()
        defaults = {one.name: one.default for one in arguments if one.default is not one.empty}
        if "_model" in state:
            state = state | {"_model": restore_pickled_model(state["_model"])}
        super().__setstate__(defaults | state)

    def predict(
        self,
        X: Any,
        sample_weight: Any = None,
        demand: Any = None,
        *,
        strata: Any = None,
        by: Any = None,
    ) -> Array:
        """Return labels (n,) by the price rule, row by row.

        Any rows will do; sizes are not enforced. A model that has groups needs those in `by`.

        A row that is unserved, or out of every centre's reach, gets −1.
        """
        data = self._check_new(X, sample_weight, demand, strata, by)
        return predict(data, self._model_, self._bad_groups)

    def predict_top(
        self,
        X: Any,
        n: int,
        *,
        sample_weight: Any = None,
        demand: Any = None,
        strata: Any = None,
        by: Any = None,
    ) -> Array:
        """Return the n best clusters (rows, n) of each row by the price rule, the best first.

        These are the shards in which to look for a query's neighbours. The first is the one that
        `predict` gives. If fewer than n are in a row's reach or in its group, the rest are −1.
        """
        data = self._check_new(X, sample_weight, demand, strata, by)
        return rank_clusters(data, self._model_, n, self._bad_groups)

    def transform(self, X: Any) -> Array:
        """Return the distance (n, k) from each row to each centre."""
        return measure_all_distances(self._check_new(X, None, None), self._model_)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None, *, by: Any = None) -> float:
        """Return minus the cost of the labels that `predict` gives."""
        data, model = self._check_new(X, sample_weight, None, by=by), self._model_
        labels, measure = predict(data, model, self._bad_groups), CenterDistances.of(model)
        charge = np.inf if model.unserved_cost is None else model.unserved_cost

        def compute_cost(rows: Rows) -> float:
            own = labels[rows.position]
            if model.minimax_radius is not None:
                return float(np.where(own < 0, charge, measure(rows, own)).max())
            costs = np.where(own < 0, charge, measure(rows, own) ** model.space.power)
            return float(costs[rows.weight > 0] @ rows.weight[rows.weight > 0])

        costs = data.map(compute_cost, identified=True)
        return -(sum(costs) if model.minimax_radius is None else max(costs))

    def plot(self, ax: Any = None, *, X: Any = None) -> Any:
        """Draw the clusters as a map or a projection, and return the matplotlib axes.

        `X` are the rows that were fitted, and may also be given in the place of `ax`. A model
        that was pickled or copied keeps no rows, so without them it draws only its centres.
        """
        check_is_fitted(self, "summary_", msg="Only a model that was fitted has labels to plot.")
        if X is None and ax is not None and not hasattr(ax, "scatter"):
            ax, X = None, ax
        if X is not None:
            x = self._check_new(X, None, None).rows.x
            if x.shape[0] != len(self.labels_):
                raise InputError(
                    f"plot takes the {len(self.labels_):,} rows that were fitted, in their order, "
                    f"and not {x.shape[0]:,} others."
                )
            rows = choose_shown(*x.shape)
            x, labels = x[rows], self.labels_[rows]
        elif hasattr(self, "_picture"):
            x, labels = self._picture
        else:
            log.warning("A pickled model keeps no rows. To draw them too, call plot(X=rows).")
            x, labels = self.cluster_centers_[:0], self.labels_[:0]
        return _report.plot(self.summary_, to_dense(x), labels, ax)

    def save(self, path: str | PathLike[str]) -> None:
        """Store the model in the folder `path`, where the command line and Spark ML can read it."""
        save_model(self._model_, fspath(path))

    @property
    def _model_(self) -> Model:
        check_is_fitted(self)
        return self._model

    @property
    def _bad_groups(self) -> str:
        return check_choice("bad_groups", getattr(self, "bad_groups", "error"), ("error", "skip"))

    def _adopt(self, model: Model) -> None:
        self._model, self._n_features_out = model, model.k
        self.cluster_centers_, self.prices_ = model.centers, model.public_prices
        optional = ("center_indices_", "cluster_names_", "label_names_", "level_labels_")
        for name in (*optional, "summary_"):
            self.__dict__.pop(name, None)
        if model.names:
            self.cluster_names_ = np.array(model.names, object)
        if model.center_indices is not None:
            self.center_indices_ = model.center_indices

    def _check(
        self, X: Any, weight: Any, demand: Any, metric: str, side: dict[str, Any], reset: bool
    ) -> ArrayEngine:
        refuse_shapes(X, "X")
        vectors = unpack_vectors(X, "X")
        x = validate_data(
            self,
            vectors,
            reset=reset,
            accept_sparse="csr",
            dtype=[np.float64, np.float32],
            ensure_all_finite=False,
        )
        names = getattr(self, "feature_names_in_", None) if vectors is X else get_column_names(X)
        names = None if names is None else tuple(names)
        return check_rows(x, weight, demand, metric, names=names, side=side)

    def _check_new(
        self, X: Any, weight: Any, demand: Any, strata: Any = None, by: Any = None
    ) -> ArrayEngine:
        """Check rows for a fitted model.

        Rows that come without their several demands are taken to have the usual ones.
        """
        model = self._model_
        if strata is not None and not len(model.category_codes):
            log.warning("strata are not used, since the model was fitted without any.")
        if demand is None and model.bounds.demands > 1:
            demand = np.tile(model.mean_demands, (np.shape(X)[0], 1))
        side = {"strata": strata, "by": by}
        data = self._check(X, weight, demand, model.space.metric, side, reset=False)
        check_demand_count(model, data.roles)
        return data

    @property
    def _repr_html_(self) -> Any:
        if hasattr(self, "summary_"):
            return lambda: _report.render_summary(self.summary_)
        return super()._repr_html_

    def _repr_mimebundle_(self, **options: Any) -> dict[str, str]:
        bundle = super()._repr_mimebundle_(**options)
        return bundle | {"text/html": self._repr_html_()} if hasattr(self, "summary_") else bundle

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class CapacitatedKMeans(_Base):
    """This is k-means whose cluster sizes stay within limits. It solves this problem::

        minimise   Σ_i weight[i] × distance(X[i], centre[label[i]]) ^ power
        subject to size_min[j] ≤ Σ_{label[i] = j} demand[i] ≤ size_max[j]

    Sizes are equal by default. For unconstrained sizes, pass `size_min=0`. If the limits cannot be
    kept, `fit` raises `InfeasibleError`.

    Args:
        n_clusters: The number of clusters, k. None takes the fewest that fit under `size_max` and
            within `max_distance`, or else the most that reach `size_min`.
        size_min: The least size, as one number or as one for each cluster or site. For m demands it
            has the shape (1, m) or (k, m).
        size_max: The greatest size, in the same shapes.
        tolerance: Sizes stay within this fraction of their mean. It is one number, or one for each
            demand.
        metric: "euclidean", "haversine" for latitude and longitude in degrees, or "cosine". With
            "precomputed", X (n, sites) holds travel costs, and an infinite or absent one is
            forbidden.
        medoids: Whether each centre must be one of the rows.
        effort: How long to search: "low", "medium" or "high".
        random_state: The seed of all random choices.
        power: The exponent of the distance, which is at least 1. Infinity minimises the largest
            distance, and then the sum.
        standardize: Whether to divide each feature by its standard deviation.
        init: The centres to start from. Each cluster keeps its number, and any others open or close
            at the end. With `n_clusters=None` that happens only if the limits need it.
        time_limit: The seconds after which the search stops. The limits still hold.
        max_distance: No row may be farther than this from its centre.
        unserved_cost: A row may stay out of all clusters, at this cost times its weight.
        move_cost: Leaving the `previous` cluster costs this times the row's weight. With infinity,
            known rows stay where they are.
        sites: The candidates (s, d), of which k become the centres.
        fixed_centers: The centres (f, d) of the first clusters. The others are free.
        connectivity: A matrix (n, n), sparse or dense, or a function of X that returns one. Two
            rows are neighbours if either of their entries is not 0, and each cluster is then in one
            piece. With "delaunay", the neighbours are those of the rows' triangulation.
        link_islands: Whether to join each island of that graph to its nearest neighbour.
        solver: What solves the last assignment: "auto", "ortools" or "native".
        names: A name for each centre, or for any fixed centres and then each site. `previous` and
            `pinned` may hold them, and then changing site is a move and a pin holds to its site.
        levels: The numbers of nested clusters on each level, such as (4, 12, 96), in place of
            `n_clusters`. A tolerance holds on every level, and explicit limits on the lowest.
        bad_groups: "error" or "skip". The latter gives −1 to the rows of a group whose limits
            cannot hold, or which the model does not have.
        shares: A number for each cluster or site. The clusters' targets are in this proportion, and
            the tolerance applies around them.
        opening_cost: What a cluster costs for being open, as one number or as one for each site.
            With `n_clusters=None`, k and the sites minimise the total.
        centers_inside: Whether each connected cluster must hold the row nearest to its given centre
            or site.

    Attributes:
        labels_: Each row's cluster (n,), within the limits. An unserved row has −1.
        cluster_names_: Each cluster's name (k,), if they have names.
        label_names_: The name of each row's cluster (n,), or None for an unserved row.
        level_labels_: Each row's cluster on each level (n, levels). The last column is `labels_`.
        center_indices_: Each centre's row of `sites`, or its column of travel costs (k,).
        cluster_centers_: The centres (k, d), in the input's units.
        inertia_: The cost.
        prices_: Each cluster's price (k,), or a column of them for each demand and category. A row
            belongs where weight × distance^power + demand × price is least.
        n_iter_: The number of assignments that were solved on all rows.
        summary_: The fields of summary.json.

    >>> model = CapacitatedKMeans(n_clusters=2, size_max=3).fit([[0], [1], [2], [3], [4], [100]])
    >>> sorted(model.cluster_centers_.ravel().round(2).tolist())
    [1.0, 35.67]
    """

    def __init__(
        self,
        n_clusters: int | None = DEFAULT_K,
        size_min: Sizes = None,
        size_max: Sizes = None,
        tolerance: Sizes = None,
        metric: str = "euclidean",
        medoids: bool = False,
        effort: str = "medium",
        random_state: Any = 0,
        *,
        power: float = 2,
        standardize: bool = False,
        init: Any = None,
        time_limit: float | None = None,
        max_distance: float | None = None,
        unserved_cost: float | None = None,
        move_cost: float | None = None,
        sites: Any = None,
        fixed_centers: Any = None,
        connectivity: Any = None,
        link_islands: bool = False,
        solver: str = "auto",
        names: Any = None,
        levels: Any = None,
        bad_groups: str = "error",
        shares: Any = None,
        opening_cost: Any = None,
        centers_inside: bool = False,
    ) -> None:
        self.n_clusters = n_clusters
        self.size_min = size_min
        self.size_max = size_max
        self.tolerance = tolerance
        self.metric = metric
        self.medoids = medoids
        self.effort = effort
        self.random_state = random_state
        self.power = power
        self.standardize = standardize
        self.init = init
        self.time_limit = time_limit
        self.max_distance = max_distance
        self.unserved_cost = unserved_cost
        self.move_cost = move_cost
        self.sites = sites
        self.fixed_centers = fixed_centers
        self.connectivity = connectivity
        self.link_islands = link_islands
        self.solver = solver
        self.names = names
        self.levels = levels
        self.bad_groups = bad_groups
        self.shares = shares
        self.opening_cost = opening_cost
        self.centers_inside = centers_inside

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "CapacitatedKMeans":
        """Return a model stored by `save`, by the command line or by Spark ML, ready to
        `predict`.
        """
        model = load_model(open_store_without_spark(fspath(path)), fspath(path))
        space = model.space
        loaded = cls(
            model.stated_k,
            *model.bounds.to_arguments(),
            space.metric,
            power=model.power,
            shares=None if model.bounds.shares is None else model.bounds.shares.tolist(),
            standardize=space.scale is not None,
            names=None if model.groups else list(model.names) or None,
            levels=model.levels,
            **model.cost_settings,
        )
        loaded._adopt(model)
        loaded.n_features_in_ = model.width
        if len(model.features) == loaded.n_features_in_:
            loaded.feature_names_in_ = np.array(model.features, object)
        return loaded

    def _build_problem(self, data: ArrayEngine) -> Problem:
        has_own_count = self.levels is not None or (self.shares is not None and self.sites is None)
        k = None if has_own_count and self.n_clusters == DEFAULT_K else self.n_clusters
        return build_problem_from_arguments(data, vars(self) | {"n_clusters": k})


class CapacitatedKMedians(CapacitatedKMeans):
    """This is `CapacitatedKMeans` with the power 1, and it takes all its other arguments.

    The cost is the sum of the distances, and centres are geometric medians. So far rows pull on
    them less than on means.

    >>> model = CapacitatedKMedians(1).fit([[0], [1], [100]])
    >>> model.cluster_centers_.round(2).tolist()
    [[1.0]]
    """

    def __init__(
        self,
        n_clusters: int | None = DEFAULT_K,
        size_min: Sizes = None,
        size_max: Sizes = None,
        tolerance: Sizes = None,
        metric: str = "euclidean",
        medoids: bool = False,
        effort: str = "medium",
        random_state: Any = 0,
        *,
        power: float = 1,
        standardize: bool = False,
        init: Any = None,
        time_limit: float | None = None,
        max_distance: float | None = None,
        unserved_cost: float | None = None,
        move_cost: float | None = None,
        sites: Any = None,
        fixed_centers: Any = None,
        connectivity: Any = None,
        link_islands: bool = False,
        solver: str = "auto",
        names: Any = None,
        levels: Any = None,
        bad_groups: str = "error",
        shares: Any = None,
        opening_cost: Any = None,
        centers_inside: bool = False,
    ) -> None:
        shared = n_clusters, size_min, size_max, tolerance, metric, medoids, effort, random_state
        super().__init__(
            *shared,
            power=power,
            standardize=standardize,
            init=init,
            time_limit=time_limit,
            max_distance=max_distance,
            unserved_cost=unserved_cost,
            move_cost=move_cost,
            sites=sites,
            fixed_centers=fixed_centers,
            connectivity=connectivity,
            link_islands=link_islands,
            solver=solver,
            names=names,
            levels=levels,
            bad_groups=bad_groups,
            shares=shares,
            opening_cost=opening_cost,
            centers_inside=centers_inside,
        )


class KMeansConstrained(_Base):
    """This stands in for the class of k-means-constrained, with its arguments and meanings.

    An absent limit is no limit. `init` counts if it is an array. The solver has its own starts,
    stopping rule and threads, so `n_init`, `max_iter`, `tol`, `verbose`, `copy_x` and `n_jobs` are
    accepted and change nothing.

    >>> model = KMeansConstrained(2, size_min=2).fit([[0], [1], [2], [3], [100]])
    >>> sorted(np.bincount(model.labels_).tolist())
    [2, 3]
    """

    def __init__(
        self,
        n_clusters: int = 8,
        size_min: Sizes = None,
        size_max: Sizes = None,
        init: Any = "k-means++",
        n_init: int = 10,
        max_iter: int = 300,
        tol: float = 1e-4,
        verbose: bool = False,
        random_state: Any = None,
        copy_x: bool = True,
        n_jobs: int | None = 1,
    ) -> None:
        self.n_clusters = n_clusters
        self.size_min = size_min
        self.size_max = size_max
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.verbose = verbose
        self.random_state = random_state
        self.copy_x = copy_x
        self.n_jobs = n_jobs

    def predict(self, X: Any, size_min: Any = "init", size_max: Any = "init") -> Array:  # type: ignore[override]
        """Return labels that keep these limits on X; "init" means the fitted ones.

        Where the fitted limits cannot hold on so many rows or so few, the price rule answers.
        """
        data, model = self._check_new(X, None, None), self._model_
        fitted = isinstance(size_min, str), isinstance(size_max, str)
        low = self.size_min if fitted[0] else size_min
        high = self.size_max if fitted[1] else size_max
        try:
            problem = _build_open_ended(data, model.k, low, high, centers=model.centers)
            return _pipeline.fit(data, problem).labels
        except InfeasibleError as error:
            if not all(fitted):
                raise
            log.warning("These rows are labelled by prices, and not within the limits. %s", error)
            return predict(data, model)

    def _build_problem(self, data: ArrayEngine) -> Problem:
        init = (
            None
            if isinstance(self.init, str) or callable(self.init)
            else as_centers(self.init, data.roles.features)
        )
        if data.roles.side_columns or data.roles.groups:
            raise InputError(
                "KMeansConstrained takes one demand, and no strata, previous, pinned, together or "
                "by. Use CapacitatedKMeans."
            )
        sizes, seed = (self.size_min, self.size_max), to_seed(self.random_state)
        return _build_open_ended(data, self.n_clusters, *sizes, init=init, seed=seed)


def _build_open_ended(data: ArrayEngine, k: int, low: Sizes, high: Sizes, **more: Any) -> Problem:
    """Return a problem in which an absent limit is no limit, and does not ask for equal sizes."""
    return build_problem(data.roles, k, 0 if low is None else low, high, **more)
