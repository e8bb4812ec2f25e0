"""This times each option beside the plain run of the same rows and k."""

import logging
from statistics import median
from typing import Any

import numpy as np

from benchmarks import datasets
from benchmarks.harness import Table, arguments, timed, verdict
from capclust import CapacitatedKMeans

ROWS = 38_000
# The settings of the estimator, and the columns for its `fit`.
Case = tuple[dict[str, Any], dict[str, Any]]


def make_cases(x: np.ndarray, k: int) -> dict[str, Case]:
    """Return options that bind, which are derived from the plain result of another seed."""
    plain = CapacitatedKMeans(k, random_state=1).fit(x)
    rng, labels, centers = np.random.default_rng(1), plain.labels_, plain.cluster_centers_
    squared = np.square(x - centers[labels]).sum(axis=1)
    pinned = np.where(rng.random(len(x)) < 0.001, labels, -1)
    previous = np.where(rng.random(len(x)) < 0.05, rng.permutation(labels), labels)
    demands = np.column_stack([np.ones(len(x)), np.ceil(rng.lognormal(2, 0.6, len(x)))])
    return {
        "radius": ({"max_distance": 1.2 * squared.max() ** 0.5}, {}),
        "pins": ({}, {"pinned": pinned}),
        "move cost": ({"move_cost": 4 * squared.mean()}, {"previous": previous}),
        "unserved rows": ({"unserved_cost": np.quantile(squared, 0.99)}, {}),
        "fixed centres": ({"fixed_centers": x[rng.choice(len(x), k // 10, False)]}, {}),
        "strata": ({}, {"strata": rng.integers(3, size=len(x))}),
        "two demands": ({"tolerance": 0.02}, {"demand": demands}),
    }


def main() -> None:
    args = arguments(
        __doc__,
        k={"type": int, "nargs": "+", "default": [20, 100, 1000]},
        only={"nargs": "+"},
        rows={"choices": ["towns", "cities"], "default": "cities"},
    )
    logging.disable(logging.WARNING)
    x = datasets.towns(ROWS) if args.rows == "towns" else datasets.subset(datasets.cities(), ROWS)
    table = Table("each option over the plain run")
    CapacitatedKMeans(5, max_distance=200, unserved_cost=1e3, effort="low").fit(x)  # loads kernels
    for k in args.k:
        runs = [timed(lambda k=k: CapacitatedKMeans(k).fit(x)) for _ in range(3)]
        plain_seconds, plain = median(seconds for seconds, _ in runs), runs[0][1]
        for name, (settings, columns) in make_cases(x, k).items():
            if not args.only or name in args.only:
                model = CapacitatedKMeans(k, **settings)
                seconds, _ = timed(lambda model=model, columns=columns: model.fit(x, **columns))
                row = {"k": k, "option": name, "seconds": round(seconds, 2), "cost": model.inertia_}
                row["cost over plain"] = round(model.inertia_ / plain.inertia_, 4)
                table.add(row | {"time over plain": round(seconds / plain_seconds, 1)})
    for has_two, most in ((False, 3), (True, 6)):
        rows = [row for row in table.rows if (row["option"] == "two demands") == has_two]
        if rows:
            claim = f"most time over plain, with {'two demands' if has_two else 'one demand'}"
            verdict(claim, max(row["time over plain"] for row in rows), at_most=most)


if __name__ == "__main__":
    main()
