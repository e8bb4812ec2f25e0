"""Connected clusters: against published census plans, on generated maps, and on real places.

--data is a folder with districts/instances.csv. All figures are counted from the labels.
"""

from argparse import Namespace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse, spatial
from scipy.sparse import csgraph
from sklearn.metrics.pairwise import haversine_distances

from benchmarks import datasets
from benchmarks.harness import Table, arguments, timed, verdict
from capclust import CapacitatedKMeans


def pieces(graph: sparse.coo_matrix, labels: np.ndarray) -> int:
    within = labels[graph.row] == labels[graph.col]
    edges = np.ones(within.sum()), (graph.row[within], graph.col[within])
    return csgraph.connected_components(sparse.coo_matrix(edges, graph.shape), directed=False)[0]


def graph_of(one: np.ndarray, other: np.ndarray, rows: int) -> sparse.coo_matrix:
    return sparse.coo_matrix((np.ones(len(one)), (one, other)), (rows, rows))


def list_sides(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the two ends of each side of each triangle."""
    return corners.ravel(), np.roll(corners, 1, axis=1).ravel()


def measure_km_to_centers(x: np.ndarray | pd.DataFrame, model: CapacitatedKMeans) -> np.ndarray:
    """Return the great-circle distance from each row to the centre of its cluster."""
    km = 6371.0088 * haversine_distances(np.radians(x), np.radians(model.cluster_centers_))
    return km[np.arange(len(x)), model.labels_]


def generated(rows: int, lakes: int, seed: int = 0) -> tuple[np.ndarray, sparse.coo_matrix]:
    """Towns and countryside, as a Delaunay graph. Long, thin `lakes` cut some of its edges."""
    rng = np.random.default_rng(seed)
    towns = rng.random((20, 2))[rng.integers(20, size=rows)] + rng.normal(0, 0.03, (rows, 2))
    x = np.where(rng.random((rows, 1)) < 0.5, towns % 1, rng.random((rows, 2)))
    one, other = list_sides(spatial.Delaunay(x).simplices)
    for number, level in enumerate(np.linspace(0, 1, lakes + 2)[1:-1]):
        is_across = (x[one, 1] < level) != (x[other, 1] < level)
        is_cut = is_across & (np.abs(x[one, 0] - number % 2) < 0.8)
        one, other = one[~is_cut], other[~is_cut]
    return x, graph_of(one, other, rows)


def census(args: Namespace) -> None:
    folder, table = args.data / "districts", Table(f"census districts, {args.effort} effort")
    for case in pd.read_csv(folder / "instances.csv").itertuples():
        if args.name not in case.name:
            continue
        units = pd.read_csv(folder / f"{case.name}.csv", dtype={"geoid": str})
        edges = pd.read_csv(folder / f"{case.name}-edges.csv", dtype=str)
        number, x, people = (
            pd.Index(units.geoid).get_indexer,
            units[["lat", "lon"]],
            units.population,
        )
        graph = graph_of(number(edges.a), number(edges.b), len(units))
        for seed in range(args.seeds):
            model = CapacitatedKMeans(
                *(case.k, case.min_size, case.max_size),
                metric="haversine",
                medoids=True,
                effort=args.effort,
                random_state=seed,
                connectivity=graph,
            )
            seconds, _ = timed(partial(model.fit, x, sample_weight=people))
            cost = people @ measure_km_to_centers(x, model) ** 2
            sizes = np.bincount(model.labels_, people, case.k)
            fits = case.min_size <= sizes.min() and sizes.max() <= case.max_size
            table.add(
                {"plan": case.name, "units": len(x), "k": case.k, "seed": seed}
                | {"% above": round(100 * (cost / case.reference - 1), 3)}
                | {"seconds": round(seconds, 1), "published seconds": case.published_seconds}
                | {"valid": bool(fits and pieces(graph, model.labels_) == case.k)}
            )
    found = pd.DataFrame(table.rows)
    verdict("plans in pieces or outside their limits", (~found.valid).sum(), at_most=0)
    verdict("mean % above the published plans", found["% above"].mean(), at_most=0.3)
    verdict("worst % above", found["% above"].max(), at_most=1.5)
    verdict("most seconds", found.seconds.max(), at_most=120)


def large(args: Namespace) -> None:
    table = Table(f"{args.rows:,} generated units, default effort")
    people = np.ceil(np.random.default_rng(1).lognormal(4, 0.8, args.rows))
    for lakes, k, weight in ((0, 50, None), (0, 1000, None), (0, 200, people), (4, 50, people)):
        x, graph = generated(args.rows, lakes)
        limits = {} if weight is None else {"tolerance": 0.01}
        fits = [
            timed(partial(CapacitatedKMeans(k, connectivity=one, **limits).fit, x, None, weight))
            for one in (graph, None)
        ]
        (seconds, ours), (plain_seconds, plain) = fits
        table.add(
            {"lakes": lakes, "k": k, "sizes": "within 1%" if limits else "equal"}
            | {"seconds": round(seconds, 1), "pieces": pieces(graph, ours.labels_)}
            | {
                "unconnected: seconds": round(plain_seconds, 1),
                "pieces ": pieces(graph, plain.labels_),
            }
            | {"% dearer": round(100 * (ours.inertia_ / plain.inertia_ - 1), 2)}
        )


def places(args: Namespace) -> None:
    """Cut one country into ten clusters, with and without the rule that each is connected."""
    x, people = np.hsplit(datasets.places(args.country), [2])
    latitude, longitude = np.radians(x).T
    # A stereographic projection maps circles to circles, so it keeps Delaunay triangles.
    projected = np.tan(np.pi / 4 - latitude / 2) * np.array([np.cos(longitude), np.sin(longitude)])
    triangles = spatial.Delaunay(projected.T)
    one, other = list_sides(triangles.simplices)
    # Qhull leaves out a place that repeats the coordinates of another, so the two are linked.
    repeat, _, original = triangles.coplanar.T
    graph = graph_of(np.r_[one, repeat], np.r_[other, original], len(x))
    table = Table(f"the {len(x):,} places of {args.country}, k=10, people within 2%")
    for connectivity in (None, "delaunay"):
        model = CapacitatedKMeans(
            10, tolerance=0.02, power=1, metric="haversine", connectivity=connectivity
        ).fit(x, demand=people.ravel())
        table.add(
            {"connectivity": str(connectivity), "pieces": pieces(graph, model.labels_)}
            | {"km": round(measure_km_to_centers(x, model).sum())}
        )


PARTS = {part.__name__: part for part in (census, large, places)}

if __name__ == "__main__":
    chosen = arguments(
        __doc__,
        data={"type": Path},
        only={"nargs": "+", "choices": PARTS, "default": list(PARTS)},
        name={"default": "", "help": "only the plans with this in their name"},
        country={"default": "DE"},
        effort={"default": "high"},
        seeds={"type": int, "default": 1},
        rows={"type": int, "default": 100_000},
    )
    CapacitatedKMeans(3, connectivity=generated(40, 0)[1]).fit(generated(40, 0)[0])
    for part in chosen.only:
        PARTS[part](chosen)
