"""Planted problems: a valid plan is made first, and the limits are derived from it.

So each problem has a solution, whose cost is known. Every limit is recounted from the labels.
"""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import Delaunay
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans

from benchmarks.districts import graph_of, list_sides, pieces
from benchmarks.harness import Table, arguments, timed, verdict
from capclust import CapacitatedKMeans, InfeasibleError

# These are the rows to a cluster, each with its k.
SHAPES = {3: 33, 10: 30, 40: 50, 200: 12, 1000: 6}
SLACK = 0.05


@dataclass
class Planted:
    """The rows `x` with their planted `labels`, and the arguments of the estimator and of `fit`."""

    x: np.ndarray
    labels: np.ndarray
    rng: np.random.Generator
    options: dict[str, Any] = field(default_factory=dict)
    columns: dict[str, Any] = field(default_factory=dict)
    costs: np.ndarray | None = None
    cost: float = 0.0

    @property
    def k(self) -> int:
        return int(self.labels.max()) + 1

    @property
    def centers(self) -> np.ndarray:
        return np.array([self.x[self.labels == j].mean(axis=0) for j in range(self.k)])

    def limit_demands(self, raw: np.ndarray) -> None:
        """Scale the demands (n, m) so that every planted cluster has 1 of each."""
        totals = np.column_stack([np.bincount(self.labels, column) for column in raw.T])
        self.columns["demand"] = raw / totals[self.labels]
        self.options["size_max"] = 1 + SLACK

    def draw_demands(self, count: int = 1, sigma: float = 0.5) -> None:
        self.limit_demands(self.rng.lognormal(0, sigma, (len(self.x), count)))


def plant_plan(per_cluster: int, k: int, seed: int) -> Planted:
    """Return towns and countryside, cut by plain k-means. That is nearly the cheapest of plans."""
    rng, n = np.random.default_rng([seed, per_cluster]), per_cluster * k
    towns = rng.random((8, 2))[rng.integers(8, size=n)] + rng.normal(0, 0.08, (n, 2))
    x = 100 * np.where(rng.random((n, 1)) < 0.4, towns, rng.random((n, 2)))
    found = KMeans(k, init="random", n_init=1, random_state=seed).fit(x)
    return Planted(x, found.labels_, rng, cost=found.inertia_)


def add_heavy_tails(plan: Planted) -> None:
    plan.draw_demands(sigma=1.5)


def add_five_demands(plan: Planted) -> None:
    plan.draw_demands(5, sigma=1.5)


def add_opposed_demands(plan: Planted) -> None:
    first = plan.rng.lognormal(0, 1, len(plan.x))
    plan.limit_demands(np.column_stack([first, 1 / first]))
    plan.options["size_min"] = 1 - SLACK


def add_radius(plan: Planted) -> None:
    plan.draw_demands()
    farthest = np.linalg.norm(plan.x - plan.centers[plan.labels], axis=1).max()
    plan.options["max_distance"] = farthest * (1 + SLACK)


def add_pins(plan: Planted) -> None:
    plan.draw_demands()
    plan.columns["pinned"] = np.where(plan.rng.random(len(plan.x)) < 0.05, plan.labels, -1)


def add_sparse_costs(plan: Planted) -> None:
    """Offer three times as many sites as are planted. Each row has costs to four of them."""
    plan.draw_demands()
    rows = np.arange(len(plan.x))
    others = plan.x[plan.rng.choice(len(rows), 2 * plan.k, replace=False)]
    order = plan.rng.permutation(3 * plan.k)
    costs = cdist(plan.x, np.vstack([plan.centers, others])[order])
    own = np.argsort(order)[plan.labels]
    is_listed = costs <= np.sort(costs, axis=1)[:, 3:4]
    is_listed[rows, own] = True
    plan.costs, plan.cost = np.where(is_listed, costs, np.inf), costs[rows, own].sum()
    plan.options |= {"metric": "precomputed", "power": 1}


def add_tree(plan: Planted) -> None:
    """Connect each planted cluster by a tree, those by one more, and add a few other edges."""
    plan.draw_demands()
    n = len(plan.x)
    one, other = list_sides(Delaunay(plan.x).simplices)
    lengths = cdist(plan.x, plan.x) if n < 3000 else None
    if lengths is None:
        apart = np.linalg.norm(plan.x[one] - plan.x[other], axis=1)
        lengths = sparse.coo_matrix(
            (apart + 1e3 * (plan.labels[one] != plan.labels[other]), (one, other)), (n, n)
        )
    else:
        lengths += 1e3 * (plan.labels[:, None] != plan.labels)
    tree, extra = csgraph.minimum_spanning_tree(lengths).tocoo(), plan.rng.random(len(one)) < 0.02
    graph = graph_of(np.append(tree.row, one[extra]), np.append(tree.col, other[extra]), n)
    assert pieces(graph, plan.labels) == plan.k
    plan.options["connectivity"] = graph


KINDS: dict[str, Callable[[Planted], None]] = {
    "heavy tails": add_heavy_tails,
    "five demands": add_five_demands,
    "opposed demands": add_opposed_demands,
    "radius": add_radius,
    "pins": add_pins,
    "sparse costs": add_sparse_costs,
    "tree": add_tree,
}


def solve_planted(plan: Planted, effort: str) -> float:
    """Return the cost over the planted one, or infinity if no plan was found."""
    model, options = CapacitatedKMeans(plan.k, effort=effort, **plan.options), plan.options
    try:
        model.fit(plan.x if plan.costs is None else plan.costs, **plan.columns)
    except InfeasibleError as error:
        assert not error.proven, error
        return np.inf
    labels = model.labels_
    for demand in plan.columns["demand"].T:
        sizes = np.bincount(labels, demand, plan.k)
        assert options.get("size_min", 0) - 1e-9 <= sizes.min()
        assert sizes.max() <= options["size_max"] + 1e-9
    if (pinned := plan.columns.get("pinned")) is not None:
        assert (labels == pinned)[pinned >= 0].all()
    if "connectivity" in options:
        assert pieces(options["connectivity"], labels) == len(set(labels))
    if plan.costs is not None:
        return plan.costs[range(len(labels)), model.center_indices_[labels]].sum() / plan.cost
    distances = np.linalg.norm(plan.x - model.cluster_centers_[labels], axis=1)
    assert distances.max() <= options.get("max_distance", np.inf) * (1 + 1e-9)
    return (distances**2).sum() / plan.cost


def run(args: Namespace) -> None:
    table, everything = Table(f"planted problems, {args.effort} effort"), []
    for kind, add in KINDS.items():
        for per_cluster, k in SHAPES.items():
            if args.name not in kind or per_cluster not in args.rows:
                continue
            ratios, times = [], []
            for seed in range(args.first_seed, args.first_seed + args.seeds):
                add(plan := plant_plan(per_cluster, k, seed))
                seconds, ratio = timed(partial(solve_planted, plan, args.effort))
                ratios.append(ratio)
                times.append(seconds)
            solved = [ratio for ratio in ratios if ratio < np.inf]
            everything += ratios
            table.add(
                {
                    "kind": kind,
                    "rows to a cluster": per_cluster,
                    "k": k,
                    "solved": f"{len(solved)} of {len(ratios)}",
                    "mean cost": f"{np.mean(solved or np.nan):.3f}",
                    "worst": f"{max(solved, default=np.nan):.3f}",
                    "longest, s": round(max(times)),
                }
            )
    solved = [ratio for ratio in everything if ratio < np.inf]
    verdict("share solved", len(solved) / len(everything), at_least=0.99)
    verdict("mean cost over the planted one", float(np.mean(solved)), at_most=1.02)
    verdict("worst cost over the planted one", max(solved), at_most=1.05)


if __name__ == "__main__":
    run(
        arguments(
            __doc__,
            effort={"default": "medium"},
            name={"default": "", "help": "only the kinds whose names have this"},
            rows={"type": int, "nargs": "+", "default": list(SHAPES)},
            seeds={"type": int, "default": 3},
            **{"first-seed": {"type": int, "default": 0}},
        )
    )
