"""This step of presolve completes the graph by which clusters must be connected."""

from typing import Any

import numpy as np

from capclust._coreset.dataset import Dataset
from capclust._problem.metric import Space
from capclust._problem.options import PRECOMPUTED
from capclust._problem.problem import Problem
from capclust._problem.rows import NONE
from capclust._solve.graphs import find_pieces
from capclust._solve.triangulation import triangulate
from capclust._support.arrays import Array, Matrix, squared_norms, to_dense
from capclust._support.errors import InputError
from capclust._support.option_names import spell_option

# In more dimensions nearly all rows are neighbours, and finding them takes very long.
MOST_FEATURES = 3


def complete_graph(dataset: Dataset, problem: Problem) -> dict[str, Any]:
    """Return the fields of the problem that has all pairs of neighbours, and all home rows."""
    space = dataset.estimate_space(problem)
    pairs = np.empty((0, 2), np.int64) if problem.neighbours is None else problem.neighbours
    if problem.triangulates:
        pairs = np.vstack([pairs, _triangulate_rows(dataset.rows.x, space)])
    if problem.roles.together:
        pairs = np.vstack([pairs, _link_rows_that_stay_together(dataset, pairs)])
    if problem.link_islands:
        pairs = _link_islands(dataset, space, pairs)
    home_rows = _find_home_rows(dataset.rows.x, problem, space)
    return {"neighbours": pairs, "triangulates": False, "home_rows": home_rows}


def _triangulate_rows(x: Matrix, space: Space) -> Array:
    if x.shape[1] > MOST_FEATURES:
        raise InputError(
            f"Neighbours are found by triangulation only for up to {MOST_FEATURES} features, and "
            f"these rows have {x.shape[1]}. Name just the coordinates, or list the pairs of "
            "neighbours in --adjacency (a matrix as connectivity in Python)."
        )
    points = space.embed(to_dense(x))
    return triangulate(points, space.metric != "euclidean" and points.shape[1] == 3)


def _link_rows_that_stay_together(dataset: Dataset, pairs: Array) -> Array:
    """Return the pairs that join the pieces of each set of such rows, and note them."""
    codes = dataset.rows.side_or_empty.together
    rows = np.unique(find_pieces(pairs, codes), return_index=True)[1]
    rows = rows[codes[rows] != NONE]
    rows = rows[np.argsort(codes[rows], kind="stable")]
    added = np.column_stack([rows[:-1], rows[1:]])[np.diff(codes[rows]) == 0]
    if len(added):
        one, other = (dataset.engine.name_row(int(at)) for at in added[0])
        dataset.engine.progress.note(
            f"Some rows with the same value of {spell_option('together')} lie apart, such as {one} "
            f"and {other}. They count as neighbours, so their cluster may be in pieces on a map."
        )
    return added


def _find_home_rows(x: Matrix, problem: Problem, space: Space) -> Array | None:
    """Return the row at each given centre or place. Where none is known, it is the nearest."""
    if not (parts := problem.given_places):
        return None
    places = np.vstack(parts)
    if space.metric == PRECOMPUTED:
        nearest = _find_cheapest_rows(x)[places[:, 0].astype(np.intp)]
    else:
        from scipy.spatial import KDTree  # it is slow to import

        nearest = KDTree(space.embed(to_dense(x))).query(space.embed(places))[1]
    known = problem.home_rows
    return np.asarray(nearest if known is None else np.where(known > NONE, known, nearest))


def _find_cheapest_rows(costs: Matrix) -> Array:
    """Return, for each column of travel costs, the row that has the least; NONE if none has any."""
    if isinstance(costs, np.ndarray):
        return np.where(costs.min(axis=0) < np.inf, costs.argmin(axis=0), NONE)
    entries, cheapest = costs.tocoo(), np.full(costs.shape[1], NONE)
    order = np.argsort(entries.data, kind="stable")
    columns, first = np.unique(entries.col[order], return_index=True)
    cheapest[columns] = entries.row[order[first]]
    return cheapest


def _link_islands(dataset: Dataset, space: Space, pairs: Array) -> Array:
    """Return the neighbours with the shortest pairs that join all islands, and note those pairs."""
    from capclust._solve.connected.islands import link_islands  # SciPy's trees are slow to import

    engine, x = dataset.engine, space.embed(to_dense(dataset.rows.x))
    if not len(added := link_islands(pairs, x)):
        return pairs
    apart = space.to_distance(squared_norms(x[added[:, 0]] - x[added[:, 1]]))
    one, other = (engine.name_row(int(at)) for at in added[apart.argmax()])
    unit = "km" if space.globe else "in the features' units"
    engine.progress.note(
        f"Islands were joined to their nearest neighbours by {len(added):,} "
        f"link{'s' * (len(added) > 1)}. The longest, of {apart.max():,.6g} {unit}, is between "
        f"{one} and {other}."
    )
    return np.vstack([pairs, added])
