"""This times runs that would take far longer than their `time_limit`.

A run may end one assignment late. That is timed as `assign` to the run's own centres, with the same
conditions and no time left for improving the labels.
"""

import logging
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from benchmarks import datasets
from benchmarks.compare import grid_graph
from benchmarks.harness import Table, arguments, timed, verdict
from capclust import CapacitatedKMeans, InfeasibleError, assign

# The rows, the settings of the estimator, and the columns for its `fit`.
Case = tuple[np.ndarray, dict[str, Any], dict[str, Any]]


def make_cases() -> dict[str, Case]:
    rng, towns = np.random.default_rng(0), datasets.towns(38_000)
    uniform, (grid, graph) = rng.random((20_000, 2)), grid_graph(7)
    loads = np.ceil(rng.lognormal(2, 0.6, (len(towns), 2)))
    fewest, high = {"n_clusters": None}, {"effort": "high"}
    return {
        "k=500 at high effort": (towns, high | {"n_clusters": 500}, {}),
        "two demands, k=100": (
            towns,
            high | {"n_clusters": 100, "tolerance": 0.05},
            {"demand": loads},
        ),
        "fewest for a radius, towns": (towns, fewest | {"max_distance": 1.5, "size_max": 1000}, {}),
        "fewest for a radius, uniform": (
            uniform,
            fewest | {"max_distance": 0.05, "size_max": 500},
            {},
        ),
        "fewest vans": (
            uniform[:3000],
            fewest | {"size_max": 60},
            {"demand": loads[:3000, 0].clip(max=50)},
        ),
        "fewest vans, two demands": (
            uniform[:3000],
            fewest | {"size_max": [[200, 200]]},
            {"demand": loads[:3000]},
        ),
        "most connected regions": (
            grid,
            fewest | {"size_min": 51, "connectivity": graph},
            {"demand": rng.integers(0, 40, len(grid))},
        ),
    }


def time_assignment(x: np.ndarray, centers: np.ndarray, options: dict[str, Any]) -> float:
    def work() -> None:
        with suppress(InfeasibleError):
            assign(x, centers, **options, time_limit=1e-3)

    return timed(work)[0]


def main() -> None:
    args = arguments(__doc__, limit={"type": float, "default": 2})
    logging.disable(logging.WARNING)
    table = Table(f"runs with a limit of {args.limit:g} s")
    for name, (x, settings, columns) in make_cases().items():
        CapacitatedKMeans(**settings, time_limit=0.1).fit(x, **columns)  # this loads the kernels
        model = CapacitatedKMeans(**settings, time_limit=args.limit)
        seconds = timed(partial(model.fit, x, **columns))[0]
        options = {key: value for key, value in settings.items() if key != "n_clusters"} | columns
        allowance = time_assignment(x, model.cluster_centers_, options)
        row = {"run": name, "k": len(model.cluster_centers_), "seconds": round(seconds, 2)}
        table.add(row | {"one assignment": round(allowance, 2)})
    late = max(row["seconds"] - args.limit - row["one assignment"] for row in table.rows)
    verdict("most seconds beyond the limit and one assignment", late, at_most=0)


if __name__ == "__main__":
    main()
