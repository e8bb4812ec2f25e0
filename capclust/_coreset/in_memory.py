"""This module defines samples that need no pass: all rows of an array, or what a sketch decodes
to.
"""

from dataclasses import dataclass

import numpy as np

from capclust._coreset.sample import Sample, build_points
from capclust._problem.limits import Totals
from capclust._problem.memory import check_memory
from capclust._problem.metric import Space
from capclust._problem.problem import Problem
from capclust._problem.rows import Rows
from capclust._solve.embedded import EmbeddedRows
from capclust._solve.flow import Flow
from capclust._solve.points import SMALL, Points
from capclust._solve.transport.assignment import is_index_shape
from capclust._support.arrays import BLOCK_VALUES, Array, Matrix, split_rows, to_dense
from capclust._support.hashing import hash_rows

# Identical rows are solved as one if, of PROBE rows, fewer than this share are distinct. Repeats
# that show in so few rows are many in the whole, and ties are what slows the solver most.
PROBE, MOSTLY_DISTINCT = 2048, 0.995


@dataclass(frozen=True, eq=False)
class AllRows(Sample):
    """`order` lists the rows so that those of each point are together; None if each is a point."""

    order: Array | None

    @property
    def size(self) -> int:
        return self.totals.rows

    def to_labels(self, flow: Flow) -> Array:
        labels = np.repeat(flow.cluster, flow.amount).astype(np.int32)
        if self.order is not None:
            labels[self.order] = labels.copy()
        return labels


def take_all(rows: Rows, totals: Totals, space: Space, k: int) -> AllRows:
    """Return all rows as the solver's points, with identical rows merged if there are many."""
    x = rows.x
    check_memory(totals.rows, k, 0, "Use `capclust fit` or capclust.spark, which stream the rows.")
    # Squares cannot overflow on usable rows, so up to power 2 we are spared reading them.
    largest = np.full(x.shape[1], float(max(x.max(), -x.min())) if space.power > 2 else 0.0)
    space.check_extent(-largest, largest, totals.weight)

    points = Points(_embed_rows(x, space, k), rows.weight, rows.demand, space)
    counts, order = np.ones(totals.rows, np.int64), None
    if _is_repetitive(rows):
        keys = np.concatenate([_hash(rows[span]) for span in split_rows(*x.shape)])
        order = np.argsort(keys, kind="stable")
        _, first, counts = np.unique(keys[order], return_index=True, return_counts=True)
        points, x = points.take(order[first], counts), x[order[first]]
    return AllRows(x, points, counts, totals, whole=True, order=order)


def build_sample_from_sketch(rows: Rows, totals: Totals, scale: Array, problem: Problem) -> Sample:
    space = Space(problem.metric, problem.power, scale if problem.standardize else None)
    counts = rows.weight * (totals.rows / totals.weight)
    return Sample(rows.x, build_points(rows, space), counts, totals, whole=False)


def _hash(rows: Rows) -> Array:
    return hash_rows(to_dense(rows.x), rows.weight, rows.demand)


def _is_repetitive(rows: Rows) -> bool:
    probe = max(2, min(PROBE, BLOCK_VALUES // rows.x.shape[1]))
    keys = _hash(rows[:: len(rows) // probe + 1])
    return len(np.unique(keys)) < MOSTLY_DISTINCT * len(keys)


def _embed_rows(x: Matrix, space: Space, k: int) -> Matrix:
    """Embed all rows. A large sparse matrix stays sparse, and float32 is not copied needlessly."""
    is_dense = isinstance(x, np.ndarray)
    is_heavy = is_dense and is_index_shape(len(x), x.shape[1], k)
    is_small = x.shape[0] * x.shape[1] <= SMALL and not is_heavy
    if is_small or (is_dense and x.dtype == np.float64):
        return space.embed(to_dense(x))
    if space.metric == "euclidean" and space.scale is None:
        return np.ascontiguousarray(x) if is_dense else x
    if is_heavy:
        return EmbeddedRows(np.ascontiguousarray(x), space)
    return space.embed(to_dense(x)) if is_dense else space.embed_sparse(x)
