"""Our costs against published records. --data is a folder with records.csv and its instances."""

from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import Table, arguments, timed, verdict
from capclust import CapacitatedKMeans, CapacitatedKMedians

# The mean and the worst ratio of costs, and the most seconds. Default effort promises only a mean.
TARGETS = {
    "high": {"balanced": (1.0, 1.001, 10), "median": (1.003, 1.01, 180)},
    "medium": {"balanced": (1.003, np.inf, np.inf), "median": (1.015, np.inf, np.inf)},
}


def solve(table: pd.DataFrame, k: int, max_size: float, effort: str) -> tuple[float, bool]:
    """The cost, recomputed from the labels, and whether the limits hold."""
    if "demand" not in table:
        x = table.to_numpy(float)
        model = CapacitatedKMeans(k, effort=effort).fit(x)
        return ((x - model.cluster_centers_[model.labels_]) ** 2).sum(), np.ptp(
            np.bincount(model.labels_)
        ) <= 1
    x = table[["x", "y"]].to_numpy(float)
    model = CapacitatedKMedians(k, size_max=max_size, medoids=True, effort=effort).fit(
        x, demand=table.demand
    )
    on_rows = set(map(tuple, model.cluster_centers_)) <= set(map(tuple, x))
    on_rows &= len(model.cluster_centers_) == k and model.labels_.min() >= 0
    cost = np.linalg.norm(x - model.cluster_centers_[model.labels_], axis=1).sum()
    return cost, on_rows and np.bincount(model.labels_, table.demand).max() <= max_size


def compare_large(folder: Path, only: str) -> None:
    """Compare default effort with values that are listed as best, but come with no solution."""
    table = Table("large, medium effort")
    for record in pd.read_csv(folder / "instances.csv").itertuples():
        if only in f"large/{record.file}":
            rows = pd.read_parquet(folder / record.file)
            took, (cost, feasible) = timed(
                partial(solve, rows, record.k, record.max_size, "medium")
            )
            row = {"instance": Path(record.file).stem, "ratio": f"{cost / record.listed:.5f}"}
            table.add(row | {"seconds": round(took, 1), "feasible": feasible})
    verdict("infeasible instances", sum(not row["feasible"] for row in table.rows), at_most=0)


def main() -> None:
    args = arguments(
        __doc__,
        data={"type": Path, "required": True},
        only={"default": ""},
        efforts={"nargs": "+", "choices": TARGETS, "default": list(TARGETS)},
    )
    records = pd.read_csv(args.data / "records.csv")
    warm = pd.DataFrame(np.random.default_rng(0).random((40, 30)))
    solve(warm, 2, np.nan, "medium")
    solve(pd.DataFrame({"x": warm[0], "y": warm[1], "demand": warm[2]}), 6, 3.8, "medium")
    for effort, kind in product(args.efforts, ("balanced", "median")):
        mean, worst, seconds = TARGETS[effort][kind]
        chosen = records[records.file.str.startswith(kind) & records.file.str.contains(args.only)]
        table = Table(f"{kind}, {effort} effort")
        for record in chosen.itertuples():
            rows = pd.read_csv(args.data / record.file)
            took, (cost, feasible) = timed(partial(solve, rows, record.k, record.max_size, effort))
            ratio = f"{cost / record.reference:.5f}"
            table.add(
                {
                    "instance": Path(record.file).stem,
                    "rows": len(rows),
                    "k": record.k,
                    "ratio": ratio,
                    "seconds": round(took, 1),
                    "feasible": feasible,
                }
            )
        if table.rows:
            result = pd.DataFrame(table.rows).astype({"ratio": float})
            verdict("infeasible instances", (~result.feasible).sum(), at_most=0)
            verdict("mean ratio", result.ratio.mean(), at_most=mean)
            verdict("worst ratio", result.ratio.max(), at_most=worst)
            verdict("most seconds", result.seconds.max(), at_most=seconds)
    if "medium" in args.efforts:
        compare_large(args.data / "large", args.only)


if __name__ == "__main__":
    main()
