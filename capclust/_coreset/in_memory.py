"""Samples that need no pass: all rows of an array, or what a sketch decodes to."""

from dataclasses import dataclass

import numpy as np

from capclust._coreset.sample import Sample, points_of
from capclust._engine.arrays import ArrayEngine
from capclust._problem.limits import Totals, check_weight
from capclust._problem.metric import Space
from capclust._problem.options import Options
from capclust._problem.resources import check_memory
from capclust._problem.rows import Rows
from capclust._solve.embedded import Embedded
from capclust._solve.packing.shares import Shares
from capclust._solve.points import SMALL, Points
from capclust._solve.transport.assignment import is_heavy_shape
from capclust._support.arrays import BLOCK_VALUES, Array, Matrix, dense, deviations, spans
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

    def labels_of(self, shares: Shares) -> Array:
        labels = np.repeat(shares.cluster, shares.count).astype(np.int32)
        if self.order is not None:
            labels[self.order] = labels.copy()
        return labels


def take_all(engine: ArrayEngine, options: Options) -> AllRows:
    x, totals = engine.x, Totals.of(engine.weight, engine.demand)
    check_weight(totals.weight)
    k = options.request.least_k(totals)
    check_memory(totals.rows, k, 0, "Use `capclust fit` or capclust.spark, which stream the rows.")
    scale = deviations(x, np.ones(totals.rows)) if options.standardize else None
    space = Space(options.metric, options.power, scale)
    # Squares cannot overflow on usable rows, so up to power 2 we are spared reading them.
    largest = np.full(engine.width, float(max(x.max(), -x.min())) if space.power > 2 else 0.0)
    space.check_extent(-largest, largest, totals.weight)

    points = Points(_embedded(x, space, k), engine.weight, engine.demand, space)
    counts, order = np.ones(totals.rows, np.int64), None
    if _is_repetitive(engine):
        keys = np.concatenate([_keys(engine, rows) for rows in spans(*x.shape)])
        order = np.argsort(keys, kind="stable")
        _, first, counts = np.unique(keys[order], return_index=True, return_counts=True)
        points, x = points.take(order[first], counts), x[order[first]]
    return AllRows(x, points, counts, totals, engine.demand, whole=True, order=order)


def from_sketch(rows: Rows, totals: Totals, scale: Array, options: Options) -> Sample:
    space = Space(options.metric, options.power, scale if options.standardize else None)
    points = points_of(rows, space)
    counts = rows.weight * (totals.rows / totals.weight)
    return Sample(rows.x, points, counts, totals, np.array([totals.most_demand]), whole=False)


def _keys(engine: ArrayEngine, rows: slice) -> Array:
    return hash_rows(dense(engine.x[rows]), engine.weight[rows], engine.demand[rows])


def _is_repetitive(engine: ArrayEngine) -> bool:
    probe = max(2, min(PROBE, BLOCK_VALUES // engine.width))
    keys = _keys(engine, slice(None, None, len(engine.weight) // probe + 1))
    return len(np.unique(keys)) < MOSTLY_DISTINCT * len(keys)


def _embedded(x: Matrix, space: Space, k: int) -> Matrix:
    """Embed all rows. A large sparse matrix stays sparse, and float32 is not copied needlessly."""
    is_dense = isinstance(x, np.ndarray)
    is_heavy = is_dense and is_heavy_shape(len(x), x.shape[1], k)
    is_small = x.shape[0] * x.shape[1] <= SMALL and not is_heavy
    if is_small or (is_dense and x.dtype == np.float64):
        return space.embed(dense(x))
    if space.metric == "euclidean" and space.scale is None:
        return np.ascontiguousarray(x) if is_dense else x
    if is_heavy:
        return Embedded(np.ascontiguousarray(x), space)
    if is_dense or space.globe:
        return space.embed(dense(x))
    x = x.copy()
    if space.scale is not None:
        x.data /= space.scale[x.indices]
    else:
        x.data /= np.repeat(np.sqrt(np.add.reduceat(x.data**2, x.indptr[:-1])), np.diff(x.indptr))
    return x
