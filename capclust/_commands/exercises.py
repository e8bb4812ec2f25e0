"""Small problems that between them call every kernel, in each form that usual inputs need."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from scipy import sparse

from capclust import _pipeline
from capclust._engine.files import FileEngine
from capclust._engine.inputs import check_rows, stated_for
from capclust._engine.local import LocalRunner
from capclust._problem.limits import Request
from capclust._problem.options import Options
from capclust._sketch.sketch import Sketch
from capclust._storage.store import LocalStore
from capclust._support.arrays import Array, Matrix
from capclust._support.progress import Progress
from capclust._tables.roles import Roles
from capclust._tables.snapshot import take_snapshot
from capclust._tables.sources import find_source


def _blobs(n: int, d: int, apart: float = 4, dtype: type = np.float64, count: int = 20) -> Array:
    rng, shares = np.random.default_rng(0), 1 / np.arange(1, count + 1)
    means = rng.normal(0, apart, (count, d))[rng.choice(count, n, p=shares / shares.sum())]
    return (means + rng.standard_normal((n, d))).astype(dtype)


def _loads(n: int) -> Array:
    return np.ceil(np.random.default_rng(1).lognormal(2, 0.8, n))


def _in_memory(x: Matrix, request: Request, demand: Array | None = None, **options: Any) -> None:
    chosen = Options(request, **options)
    _pipeline.fit(check_rows(x, None, demand, chosen.metric), chosen)


def _from_file(x: Array, request: Request, demand: str | None = None, **options: Any) -> None:
    chosen, progress = Options(request, **options), Progress()
    columns = {f"x{j}": np.ascontiguousarray(column) for j, column in enumerate(x.T)}
    with tempfile.TemporaryDirectory(prefix="capclust-") as folder:
        path, roles = Path(folder, "rows.parquet"), Roles(tuple(columns), demand=demand)
        pq.write_table(pa.table(columns | {"load": _loads(len(x))}), path)
        store, runner = LocalStore(), LocalRunner(progress)
        snapshot = take_snapshot(find_source(store, str(path)))
        engine = FileEngine(runner, store, snapshot, roles, chosen.metric, False, progress)
        _pipeline.fit(engine, chosen)


def _plan(x: Array) -> None:
    loads = np.column_stack([_loads(len(x)), _loads(len(x))[::-1]])
    data = check_rows(x, None, loads, plan={})
    for sites in (None, x[::2]):
        problem = stated_for(data.roles, "euclidean", (4, None, None, 0.1), sites=sites)
        _pipeline.fit(data, Options(**problem, effort="low"))


def _connected(x: Array) -> None:
    data, path = check_rows(x, None, None), np.column_stack([range(1, len(x)), range(len(x) - 1)])
    problem = stated_for(data.roles, "euclidean", (4, None, None, None), neighbours=path)
    _pipeline.fit(data, Options(**problem, effort="low"))


def _sketched(x: Array) -> None:
    Sketch(x.min(axis=0), x.max(axis=0)).insert(x)


def exercises() -> list[Callable[[], None]]:
    """Those at one end have few kernels in common with those at the other."""
    plane, fit, quick = _blobs(10_000, 2), _in_memory, partial(_in_memory, effort="low")
    thin = sparse.random(3000, 4000, 0.003, "csr", random_state=np.random.default_rng(0))
    snug = np.random.default_rng(0).uniform(1, 9, 60)
    found: list[Callable[[], None]] = [
        partial(fit, plane, Request(30)),
        partial(quick, plane, Request(300)),
        partial(quick, _blobs(10_000, 8), Request(20, 200, 900)),
        partial(quick, np.rint(plane), Request(20), standardize=True),
        partial(quick, plane, Request(10), metric="haversine", power=1),
        partial(quick, plane[:3000], Request(10), power=3, medoids=True),
        partial(quick, plane, Request(12), centers=plane[[0] * 11 + [1]]),
        partial(_from_file, plane, Request(10), coreset_size=1000, effort="low"),
        partial(_from_file, plane[:2000], Request(10), effort="low"),
        partial(_sketched, plane),
        partial(quick, thin, Request(8)),
        partial(fit, plane[:10], Request(3)),
        partial(fit, plane[:120, :1], Request(7)),
        partial(fit, plane[:120, :1], Request(7), power=3),
        partial(fit, plane[:60], Request(10)),
        partial(fit, plane[:60], Request(8), medoids=True, power=1),
        partial(quick, plane, Request(10, tolerance=0.01), _loads(10_000)),
        partial(quick, plane[:60], Request(6, tolerance=1e-4), snug),
        partial(fit, plane[:40], Request(None, None, 60), _loads(40)),
        partial(_plan, plane[:200]),
        partial(_connected, plane[:40]),
        partial(_from_file, plane, Request(10, tolerance=0.01), "load", coreset_size=1000),
    ]
    for dtype in (np.float64, np.float32):
        wide = _blobs(140_000, 64, 1, dtype, 60)
        found += [
            partial(quick, wide[:1000], Request(8), power=1),
            partial(fit, wide[:300], Request(32)),
            partial(quick, wide, Request(64)),
            partial(quick, wide, Request(201), metric="cosine"),
            partial(quick, wide, Request(201)),
        ]
    return found
