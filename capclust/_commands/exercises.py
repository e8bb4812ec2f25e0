"""These small problems call every kernel between them, in each form that usual inputs need."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from scipy import sparse

from capclust._engine.files import FileEngine
from capclust._engine.inputs import check_rows
from capclust._engine.local import LocalRunner
from capclust._pipeline import fit
from capclust._problem.problem import build_problem
from capclust._problem.roles import Roles
from capclust._sketch.sketch import Sketch
from capclust._storage.store import LocalStore
from capclust._support.arrays import Array, Matrix
from capclust._support.progress import Progress
from capclust._tables.snapshot import take_snapshot
from capclust._tables.sources import find_source


def _make_blobs(
    n: int, d: int, apart: float = 4, dtype: type = np.float64, count: int = 20
) -> Array:
    rng, shares = np.random.default_rng(0), 1 / np.arange(1, count + 1)
    means = rng.normal(0, apart, (count, d))[rng.choice(count, n, p=shares / shares.sum())]
    return (means + rng.standard_normal((n, d))).astype(dtype)


def _make_loads(n: int) -> Array:
    return np.ceil(np.random.default_rng(1).lognormal(2, 0.8, n))


def _fit_in_memory(
    x: Matrix, k: int | None, demand: Array | None = None, metric: str = "euclidean", **options: Any
) -> None:
    engine = check_rows(x, None, demand, metric, side={})
    fit(engine, build_problem(engine.roles, k, metric=metric, **options))


def _fit_from_file(x: Array, k: int, demand: str | None = None, **options: Any) -> None:
    columns = {f"x{j}": np.ascontiguousarray(column) for j, column in enumerate(x.T)}
    with tempfile.TemporaryDirectory(prefix="capclust-") as folder:
        path, roles = Path(folder, "rows.parquet"), Roles(tuple(columns), demand=demand)
        pq.write_table(pa.table(columns | {"load": _make_loads(len(x))}), path)
        store, progress = LocalStore(), Progress()
        snapshot, runner = take_snapshot(find_source(store, str(path))), LocalRunner(progress)
        engine = FileEngine(runner, store, snapshot, roles, "euclidean", False, progress)
        fit(engine, build_problem(roles, k, **options))


def _fit_two_demands(x: Array) -> None:
    loads = np.column_stack([_make_loads(len(x)), _make_loads(len(x))[::-1]])
    for sites in (None, x[::2]):
        _fit_in_memory(x, 4, loads, tolerance=0.1, sites=sites, effort="low")


def _fit_many_limits(x: Array) -> None:
    loads = np.column_stack([np.ones(len(x)), _make_loads(len(x))])
    _fit_in_memory(x, 50, loads, tolerance=0.3, centers=x[:50], effort="low")


def _fit_connected(x: Array) -> None:
    path = np.column_stack([range(1, len(x)), range(len(x) - 1)])
    _fit_in_memory(x, 4, neighbours=path, effort="low")
    _fit_in_memory(x, None, min_size=5, neighbours=path, effort="low")


def _fit_opening_costs(x: Array) -> None:
    _fit_in_memory(x, None, max_size=30, sites=x[::5], opening_cost=50, effort="low")


def _fill_sketch(x: Array) -> None:
    Sketch(x.min(axis=0), x.max(axis=0)).insert(x)


def list_exercises() -> list[Callable[[], None]]:
    """Return the exercises. Those at one end have few kernels in common with those at the other."""
    plane, usual, quick = (
        _make_blobs(10_000, 2),
        _fit_in_memory,
        partial(_fit_in_memory, effort="low"),
    )
    sparse_rows = sparse.random(3000, 4000, 0.003, "csr", random_state=np.random.default_rng(0))
    tight_demands = np.random.default_rng(0).uniform(1, 9, 60)
    found: list[Callable[[], None]] = [
        partial(usual, plane, 30),
        partial(quick, plane, 300, solver="ortools"),
        partial(quick, _make_blobs(10_000, 8), 20, min_size=200, max_size=900),
        partial(quick, np.rint(plane), 20, standardize=True),
        partial(quick, plane, 10, metric="haversine", power=1),
        partial(quick, plane[:3000], 10, power=3, medoids=True),
        partial(quick, plane, 12, centers=plane[[0] * 11 + [1]]),
        partial(_fit_from_file, plane, 10, coreset_size=1000, effort="low"),
        partial(_fit_from_file, plane[:2000], 10, effort="low"),
        partial(_fill_sketch, plane),
        partial(quick, sparse_rows, 8),
        partial(usual, plane[:10], 3),
        partial(usual, plane[:120, :1], 7),
        partial(usual, plane[:120, :1], 7, power=3),
        partial(usual, plane[:60], 10),
        partial(usual, plane[:60], 8, medoids=True, power=1),
        partial(quick, plane, 10, _make_loads(10_000), tolerance=0.01),
        partial(quick, plane[:60], 6, tight_demands, tolerance=1e-4),
        partial(usual, plane[:40], None, _make_loads(40), max_size=60),
        partial(_fit_two_demands, plane[:200]),
        partial(_fit_many_limits, plane[:1000]),
        partial(_fit_connected, plane[:40]),
        partial(_fit_opening_costs, plane[:100]),
        partial(_fit_from_file, plane, 10, "load", tolerance=0.01, coreset_size=1000),
    ]
    for dtype in (np.float64, np.float32):
        wide = _make_blobs(140_000, 64, 1, dtype, 60)
        found += [
            partial(quick, wide[:1000], 8, power=1),
            partial(usual, wide[:300], 32),
            partial(quick, wide, 64),
            partial(quick, wide, 201, metric="cosine"),
            partial(quick, wide, 201),
        ]
    return found
