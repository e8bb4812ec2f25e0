"""This module measures the shapes of clusters on a map, and says why they interleave if they do."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from capclust._labelling.objective_passes import CollectionPass
from capclust._pipeline.result import Result
from capclust._problem.metric import Space
from capclust._problem.model import Model
from capclust._problem.rows import NONE
from capclust._solve.graphs import count_pieces, find_pieces
from capclust._solve.triangulation import triangulate
from capclust._support.arrays import Array, split_by, to_dense
from capclust._support.option_names import spell_option

# Shapes are measured for up to so many rows, whose triangulation takes about half a second.
MOST_ROWS = 50_000
# Clusters interleave if this share of the rows or of the first demand lies outside the main pieces,
# and at least so many rows do.
SCATTERED_SHARE, SCATTERED_ROWS = 0.02, 10
_OWN_DEMAND = "a row's demand is not its weight, so the cheapest plan sends large rows far away"


class Shapes(NamedTuple):
    """For each cluster, its number of `pieces`, and its `compactness`, or NaN if it has no area."""

    pieces: Array
    compactness: Array


class _MappedRows(NamedTuple):
    """Copies of the embedded rows (n, 2 or 3) and their labels, with the user's `pairs`, if any.

    `are_whole` says that the run has kept every cluster in one piece.
    """

    model: Model
    x: Array
    labels: Array
    pairs: Array | None
    are_whole: bool


def prepare_shapes(result: Result) -> Callable[[], Shapes | None]:
    """Return a function that gives the shapes, if the rows have two coordinates and are few.

    The triangulation can take longer than the clustering, so it waits for that call, unless
    the user may have to be told now that the clusters interleave.
    """
    model, problem, count = result.model, result.problem, result.capacities.resources.rows
    is_map = model.width == 2 and model.space.metric in ("euclidean", "haversine")
    if not is_map or count > MOST_ROWS or result.is_estimate or result.addition:
        return lambda: None
    x, labels, demand = _collect_rows(result)
    # Rows that stay together are among the pairs even if they lie apart.
    pairs = None if problem.roles.together else problem.neighbours
    are_whole = problem.is_connected and not (result.violations or problem.roles.together)
    rows = _MappedRows(model, model.space.embed(x).copy(), labels.copy(), pairs, are_whole)
    may_interleave = result.clustering.is_exact and not problem.is_connected
    if not may_interleave or (cause := _explain_interleaving(result)) is None:
        return lambda: _measure_shapes(rows, _number_pieces(rows))
    piece = _number_pieces(rows)
    shapes = _measure_shapes(rows, piece)
    if _is_scattered(piece, labels, demand):
        result.engine.progress.note(_describe_interleaving(shapes, cause))
    return lambda: shapes


def _collect_rows(result: Result) -> tuple[Array, Array, Array]:
    """Return the features, the labels and the first demand of all rows, which may take a pass."""
    if result.held is not None and result.clustering.labels is not None:
        return to_dense(result.held.rows.x), result.labels, result.held.rows.demand
    work = CollectionPass(result.labeller)
    found = result.engine.scan("shapes", work, result.labeller.breaks_ties)["rows"]
    return found.sample[:, :-1], found.sample[:, -1].astype(np.intp), found.sums[:, 0]


def _number_pieces(rows: _MappedRows) -> Array:
    """Return, for each row, the number of the connected piece of its cluster that it lies in."""
    return find_pieces(_find_neighbours(rows) if rows.pairs is None else rows.pairs, rows.labels)


def _find_neighbours(rows: _MappedRows) -> Array:
    """Return the Delaunay edges among the rows of each group, since groups may overlap."""
    x, groups, is_on_sphere = rows.x, rows.model.groups, bool(rows.model.space.globe)
    if groups is None:
        return triangulate(x, is_on_sphere)
    owners = np.append(groups.list_owners(rows.model.k), NONE)[rows.labels]
    return np.vstack([own[triangulate(x[own], is_on_sphere)] for _, own in split_by(owners)])


def _measure_shapes(rows: _MappedRows, piece: Array) -> Shapes:
    pieces = count_pieces(piece, rows.labels, rows.model.k)
    compactness = np.full(rows.model.k, np.nan)
    for cluster, members in split_by(rows.labels):
        if cluster != NONE:
            compactness[cluster] = _measure_compactness(rows.x[members], rows.model.space)
    return Shapes(pieces.clip(max=1) if rows.are_whole else pieces, compactness)


def _measure_compactness(x: Array, space: Space) -> float:
    """Return Polsby and Popper's score of the convex hull, which is 1 for a disc."""
    from scipy.spatial import ConvexHull, QhullError  # it is slow to import

    if len(x) < 3:
        return np.nan
    if space.globe:  # seen from above their middle
        x = x @ np.linalg.svd(x.mean(axis=0)[None])[2][1:].T
    try:
        hull = ConvexHull(x - x[0])
    except QhullError:
        return np.nan
    # In a plane, SciPy's volume is the area, and its area is the perimeter.
    return float(4 * np.pi * hull.volume / hull.area**2)


def _is_scattered(piece: Array, labels: Array, demand: Array) -> bool:
    order = np.lexsort((-np.bincount(piece)[piece], labels))
    main = piece[order[np.unique(labels[order], return_index=True)[1]]]
    is_stray = ~np.isin(piece, main) & (labels != NONE)
    share = max(is_stray.mean(), demand[is_stray].sum() / (demand.sum() or 1.0))
    return bool(share >= SCATTERED_SHARE and is_stray.sum() >= SCATTERED_ROWS)


def _describe_interleaving(shapes: Shapes, cause: str) -> str:
    remedy = "--contiguous" if spell_option("k") == "--k" else 'connectivity="delaunay"'
    where = "" if spell_option("weight") != "weightCol" else " in capclust.CapacitatedKMeans"
    return (
        f"The {np.count_nonzero(shapes.pieces):,} clusters are in {shapes.pieces.sum():,} pieces, "
        f"because {cause}. To keep each in one piece, use {remedy}{where}."
        + f" For smooth borders, make the demand the {spell_option('weight')} too."
        * (cause == _OWN_DEMAND)
    )


def _explain_interleaving(result: Result) -> str | None:
    """Return the cause, or None if the borders are smooth and only the rows are sparse."""
    problem, roles = result.problem, result.problem.roles
    rows = result.dataset.rows
    has_own_demand = len(rows) and np.ptp(rows.demand / np.maximum(rows.weight, 1e-150)) > 1e-9
    causes = {
        "rows that stay together lie apart": roles.together,
        "each must have its share of every category, wherever that lies": roles.stratum,
        "each has limits on several demands, which lie in different places": roles.more_demands,
        _OWN_DEMAND: has_own_demand,
        "rows keep their former clusters": problem.move_cost,
        "rows are pinned to their clusters": roles.pinned,
        "the limits make rows pass nearer centres": problem.power != 2 or problem.max_distance,
    }
    return next((cause for cause, applies in causes.items() if applies), None)
