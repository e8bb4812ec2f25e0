"""A seeded search for cliffs: kinds of limits and data that take far longer than the plain case.

A shape is a number of rows, of clusters and of features, with equal or unequal demands. Its plain
case has uniform rows, equal sizes and squared Euclidean distance. Each cell is timed beside that.
"""

import logging
import signal
import time
from itertools import cycle, product
from typing import Any, NamedTuple

import numpy as np

from benchmarks import datasets
from benchmarks.harness import Table, arguments, verdict
from capclust import CapacitatedKMeans, InfeasibleError

LIMITS = "equal", "minimum", "maximum", "loose", "per cluster"
DATA = "uniform", "skewed", "tied", "remote"
COSTS = ("euclidean", 2), ("euclidean", 1), ("euclidean", 3), ("cosine", 2), ("haversine", 1)
# Rows to a cluster, and clusters.
SIZES = (2, 300), (3, 300), (10, 150), (100, 60), (10_000, 6)
# The same for real places, whose continents and islands make an excess travel far.
CITY_SIZES = (100, 60), (25, 1000)
WIDTHS = 1, 2, 8, 100


class Cell(NamedTuple):
    per_cluster: int
    k: int
    width: int
    demands: bool = False
    limits: str = "equal"
    data: str = "uniform"
    metric: str = "euclidean"
    power: float = 2


def rows_of(cell: Cell, rng: np.random.Generator) -> np.ndarray:
    shape = n, d = cell.per_cluster * cell.k, cell.width
    if cell.data == "cities":
        return datasets.subset(datasets.cities(), n)
    if cell.data == "skewed":
        x = rng.lognormal(0, 0.7, shape)
    elif cell.data == "tied":
        x = 1 + rng.random((n // 20 + 2, d))[rng.zipf(1.3, n) % (n // 20 + 2)]
    elif cell.data == "remote":
        x = 100 * rng.random((7, d))[rng.geometric(0.4, n) % 7] + rng.random(shape)
    else:
        x = rng.random(shape)
    return 80 * x / x.max() if cell.metric == "haversine" else x


def limits_of(cell: Cell, demand: np.ndarray, rng: np.random.Generator) -> dict[str, Any]:
    mean = demand.sum() / cell.k
    # With unequal demands and few rows, less room than this is a puzzle and not a clustering.
    room = max(0.03 * mean, 0.5 * demand.max() * cell.demands)
    if cell.limits == "per cluster":
        sizes = mean * rng.permutation(np.linspace(0.6, 1.4, cell.k))
        return {"size_max": np.ceil(sizes + room)}
    return {
        "equal": {"tolerance": room / mean} if cell.demands else {},
        "minimum": {"size_min": round(mean - room)},
        "maximum": {"size_max": np.ceil(mean + room)},
        "loose": {"size_min": mean // 2, "size_max": 2 * mean},
    }[cell.limits]


class Run(NamedTuple):
    seconds: float
    outcome: str


def run(cell: Cell, patience: float = 600) -> Run:
    """After so many seconds it is interrupted, as by Ctrl-C."""
    rng = np.random.default_rng(0)
    x = rows_of(cell, rng)
    demand = rng.integers(1, 10, len(x)) if cell.demands else np.ones(len(x))
    limits = limits_of(cell, demand, rng)
    model = CapacitatedKMeans(cell.k, metric=cell.metric, power=cell.power, **limits)
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_REAL, patience)
    started, outcome = time.perf_counter(), "solved"
    try:
        model.fit(x, demand=demand)
    except InfeasibleError as error:
        outcome = "impossible" if error.proven else "not found"
    except KeyboardInterrupt:
        outcome = f"stopped in {time.perf_counter() - started - patience:.2f} s"
    signal.setitimer(signal.ITIMER_REAL, 0)
    return Run(time.perf_counter() - started, outcome)


def cells(shape: Cell, count: int, rng: np.random.Generator) -> list[Cell]:
    """So many of the shape's other cases."""
    costs = [
        (metric, power)
        for metric, power in COSTS
        if {"haversine": shape.width == 2, "cosine": shape.width > 1}.get(metric, True)
    ]
    others = [Cell(*shape[:4], *kinds, *cost) for *kinds, cost in product(LIMITS, DATA, costs)][1:]
    return [others[j] for j in rng.permutation(len(others))[:count]]


def main() -> None:
    args = arguments(
        __doc__,
        cells={"type": int, "default": 4, "help": "for each shape"},
        patience={"type": float, "default": 60, "help": "seconds for each cell"},
        seed={"type": int, "default": 0},
    )
    logging.disable(logging.WARNING)
    rng = np.random.default_rng(args.seed)
    for width, demands, power in product((1, 2, 100), (False, True), (1, 2)):  # compile
        run(Cell(5, 40, width, demands, data="remote", power=power))

    table = Table("kinds of limits and data")

    def measure(cell: Cell, plain: float) -> None:
        took, outcome = run(cell, args.patience)
        row = {"seconds": round(took, 2), "ratio": round(took / plain, 1), "outcome": outcome}
        table.add(cell._asdict() | row)

    for size, width, demands in product(SIZES, WIDTHS, (False, True)):
        plain = run(shape := Cell(*size, width, demands), args.patience).seconds
        for cell in cells(shape, args.cells, rng):
            measure(cell, plain)
    for size in CITY_SIZES:
        plain = run(Cell(*size, 2), args.patience).seconds
        for limits, cost in zip(LIMITS, cycle([COSTS[0], COSTS[-1]])):
            measure(Cell(*size, 2, False, limits, "cities", *cost), plain)
    worst = Table("the worst cells")
    for row in sorted(table.rows, key=lambda row: -row["ratio"])[:10]:
        worst.add(row)
    verdict("most times the plain case", worst.rows[0]["ratio"], at_most=5)
    verdict("cells above 5", sum(row["ratio"] > 5 for row in table.rows), at_most=0)

    growth = Table("ten times the rows")
    for size, width in product([(3, 300), (100, 30), (3000, 10)], (1, 2, 100)):
        for cell in cells(Cell(*size, width, bool(rng.integers(2))), 1, rng):
            base = run(cell).seconds
            same_k = run(cell._replace(per_cluster=10 * cell.per_cluster), 13 * base).seconds / base
            same_size = run(cell._replace(k=10 * cell.k), 21 * base).seconds / base
            growth.add(cell._asdict() | {"same k": same_k, "same size": same_size})
    verdict("most at the same k", max(row["same k"] for row in growth.rows), at_most=12)
    verdict("most at the same size", max(row["same size"] for row in growth.rows), at_most=20)


if __name__ == "__main__":
    main()
