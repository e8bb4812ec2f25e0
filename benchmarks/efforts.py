"""Time against cost for the three efforts, on real data with equal sizes."""

from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA

from benchmarks.datasets import cities, flights, subset
from benchmarks.harness import Table, arguments, timed
from capclust import CapacitatedKMeans

SEEDS = {"high": 1, "medium": 5, "low": 5}


def measured(x: np.ndarray, k: int, effort: str) -> np.ndarray:
    """The median seconds and cost."""
    runs = [
        timed(lambda seed=seed: CapacitatedKMeans(k, effort=effort, random_state=seed).fit(x))
        for seed in range(SEEDS[effort])
    ]
    return np.median([(seconds, model.inertia_) for seconds, model in runs], axis=0)


def main() -> None:
    args = arguments(__doc__, data={"type": Path, "required": True})
    accidents = pd.read_csv(args.data / "real/uk_accidents.csv").dropna().to_numpy(float)
    digits = PCA(50).fit_transform(load_digits().data)
    problems = [
        ("20,000 cities", subset(cities(), 20_000), 50),
        ("20,000 cities", subset(cities(), 20_000), 200),
        ("100,000 flights", subset(flights(), 100_000), 20),
        ("accidents", accidents, 100),
        ("skin", pd.read_parquet(args.data / "real/skin.parquet").to_numpy(float)[:, :3], 30),
        ("digits", digits, 50),
    ]
    for x in (accidents[:3000], digits):  # compile
        CapacitatedKMeans(40).fit(x)
    table = Table("seconds, and cost above that of high effort in %")
    for name, x, k in problems:
        found = {effort: measured(x, k, effort) for effort in SEEDS}
        row = {"data": name, "features": x.shape[1], "k": k}
        for effort, (seconds, cost) in reversed(found.items()):
            row[effort] = f"{seconds:.2f} s, {100 * (cost / found['high'][1] - 1):+.2f}"
        table.add(row)


if __name__ == "__main__":
    main()
