"""This switches off each heuristic in turn, on generated problems of the kind that it is for.

A heuristic stays only if its absence costs more, takes longer or leaves more problems unsolved.
"""

import json
import logging
import math
from collections.abc import Callable
from pathlib import Path
from statistics import geometric_mean
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

from benchmarks import datasets
from benchmarks.compare import grid_graph
from benchmarks.harness import Table, arguments, timed, verdict
from benchmarks.planted import KINDS, plant_plan, solve_planted
from capclust import CapacitatedKMeans, InfeasibleError, assign, cli
from capclust._labelling import band_planner

# A heuristic buys something if its absence raises the mean cost or the time by these factors.
MORE_COST, MORE_TIME = 1.0005, 1.2

# This draws a problem from a seed, solves it, and returns the cost.
Problem = Callable[[np.random.Generator], float]


class Heuristic(NamedTuple):
    """It is off while `target`, a name below `package`, has the value `replacement`."""

    target: str
    replacement: Any
    problem: Problem
    seeds: int = 3
    package: str = "capclust._solve"


def draw_rows(rng: np.random.Generator, n: int, d: int = 2) -> np.ndarray:
    return datasets.mixture(n, d, int(rng.integers(1 << 30)))


def draw_loads(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return np.ceil(rng.lognormal(2, 0.6, shape))


def plain(n: int, d: int, k: int, **options: Any) -> Problem:
    return lambda rng: CapacitatedKMeans(k, **options).fit(draw_rows(rng, n, d)).inertia_


def tied(rng: np.random.Generator) -> float:
    x = draw_rows(rng, 20_000)
    is_copy = rng.random(len(x)) < 0.6
    x[is_copy] = x[rng.integers(5, size=is_copy.sum())]
    return CapacitatedKMeans(400).fit(x).inertia_


def nearly_full(n: int, k: int, room: float, **options: Any) -> Problem:
    def solve(rng: np.random.Generator) -> float:
        x, demand = draw_rows(rng, n), rng.uniform(1, 9, n)
        model = CapacitatedKMeans(k, size_max=demand.sum() / k * (1 + room), **options)
        return model.fit(x, demand=demand).inertia_

    return solve


def narrow(n: int, k: int, tolerance: float, **options: Any) -> Problem:
    def solve(rng: np.random.Generator) -> float:
        model = CapacitatedKMeans(k, tolerance=tolerance, **options)
        return model.fit(draw_rows(rng, n), demand=rng.uniform(1, 9, n)).inertia_

    return solve


def two_demands(n: int, k: int, sites: int = 0) -> Problem:
    def solve(rng: np.random.Generator) -> float:
        x = draw_rows(rng, n + sites)
        model = CapacitatedKMeans(k, tolerance=0.1, sites=x[n:] if sites else None)
        return model.fit(x[:n], demand=draw_loads(rng, n, 2)).inertia_

    return solve


def islands(n: int, k: int) -> Problem:
    def solve(rng: np.random.Generator) -> float:
        x = datasets.towns(n, int(rng.integers(1 << 30)))
        return CapacitatedKMeans(k, effort="low").fit(x).inertia_

    return solve


def streamed_islands(rng: np.random.Generator) -> float:
    """Solve a miniature of 20M places with k=100,000, with as few groups for each cluster."""
    x = datasets.towns(400_000, int(rng.integers(1 << 30)))
    budgets = patch.multiple(band_planner, MOST_GROUPS=21_000, MOST_FOR_POINTS=64_000)
    with TemporaryDirectory() as folder, budgets:
        datasets.write_table(x, rows := Path(folder, "rows.parquet"))
        flags = "--k", 2000, "--metric", "haversine", "--engine", "local", "--quiet"
        assert cli.main([*map(str, ("fit", rows, *flags, "--output", Path(folder, "out")))]) == 0
        return json.loads(Path(folder, "out", "summary.json").read_text())["cost"]


def loose_radius(rng: np.random.Generator) -> float:
    return CapacitatedKMeans(40, max_distance=0.15).fit(rng.random((30_000, 2))).inertia_


def coincident(rng: np.random.Generator) -> float:
    x = draw_rows(rng, 20_000)
    return assign(x, x[rng.integers(5, size=400)]).cost


def heavy_tailed(rng: np.random.Generator) -> float:
    x, demand = draw_rows(rng, 5000), np.ceil(np.minimum(rng.lognormal(2, 1.5, 5000), 860))
    return CapacitatedKMeans(100, tolerance=0.01, effort="low").fit(x, demand=demand).inertia_


def connected(tolerance: float, demands: int) -> Problem:
    def solve(rng: np.random.Generator) -> float:
        x, graph = grid_graph(100)
        # Folding the grid puts rows side by side that are far apart in the graph.
        x[:, 0] = np.abs(x[:, 0] - 33.5)
        model = CapacitatedKMeans(30, tolerance=tolerance, connectivity=graph, effort="low")
        return model.fit(x, demand=draw_loads(rng, len(x), demands)).inertia_

    return solve


def index(rng: np.random.Generator) -> float:
    x = rng.permutation(datasets.topics(60_000, 64, 200, 2.0))
    return CapacitatedKMeans(1100, effort="low").fit(x).inertia_


def long_index(rng: np.random.Generator) -> float:
    return CapacitatedKMeans(2000).fit(rng.permutation(datasets.topics(100_000, 128))).inertia_


def diffuse(rng: np.random.Generator) -> float:
    x = rng.standard_normal((20_000, 16)) / np.arange(1, 17) ** 0.5
    return CapacitatedKMeans(20).fit(x).inertia_


def planted(kind: str, per_cluster: int) -> Problem:
    def solve(rng: np.random.Generator) -> float:
        plan = plant_plan(per_cluster, 30, int(rng.integers(1 << 30)))
        KINDS[kind](plan)
        if (ratio := solve_planted(plan, "medium")) == np.inf:
            raise InfeasibleError("No plan was found.", proven=False)
        return ratio

    return solve


def returning(position: int) -> Callable[..., Any]:
    """Return a function that does nothing but hand back one of its arguments."""
    return lambda *arguments: arguments[position]


def nothing(*_: Any) -> None:
    return None


HEURISTICS = {
    "perturbation": Heuristic("centers.search.perturb", returning(0), plain(2000, 30, 50)),
    "setting duplicates aside": Heuristic("solver.set_aside", nothing, tied),
    "set partitioning": Heuristic(
        "whole_rows.Packer._repartition", returning(2), nearly_full(60, 15, 0.005), 6
    ),
    "repair by pairs": Heuristic(
        "packing.rounding.repair_by_pairs", returning(1), narrow(600, 100, 0.0005, effort="low")
    ),
    "merging coincident centres": Heuristic(
        "transport.coincident.LEAST_REPEATS", math.inf, coincident
    ),
    "relocation": Heuristic(
        "centers.search.relocate", returning(0), plain(20_000, 2, 60, size_min=0)
    ),
    "overshooting the means": Heuristic(
        "centers.lloyd.LEAST_OVERSHOOT_ITERATIONS", math.inf, plain(50_000, 2, 100)
    ),
    "moving seeds to fit": Heuristic("centers.starts.MOVING_ROUNDS", 0, plain(30_000, 48, 100)),
    "prices from a sample": Heuristic(
        "transport.assignment._improve_prices_on_sample",
        nothing,
        plain(30_000, 64, 200, metric="cosine"),
    ),
    "capping new arcs": Heuristic(
        "transport.column_generation.MANY_CLUSTERS", math.inf, islands(50_000, 2000)
    ),
    "raising overflowing prices": Heuristic(
        "transport.overflow.MOST_STEPS", 0, islands(300_000, 10_000), 6
    ),
    "seeds on points": Heuristic(
        "centers.starts.move_seeds_to_points", returning(0), islands(50_000, 2000)
    ),
    "border rows by need": Heuristic(
        "band_planner.NEED_POWER", 0, streamed_islands, package="capclust._labelling"
    ),
    "judging the first starts": Heuristic("centers.search.FLAT_WIDTH", math.inf, diffuse),
    "lists for several rounds": Heuristic("centers.partitions.ROUNDS_PER_SCAN", 1, long_index),
    "plain centres first": Heuristic("general.solver.NEARLY_PLAIN", -1, loose_radius),
    "search by regions": Heuristic(
        "whole_rows.reoptimize_regions", returning(2), plain(600, 2, 150)
    ),
    "diving": Heuristic("packing.rounding.DIVES", 0, heavy_tailed, 6),
    "polishing": Heuristic("centers.polish.ROUNDS", 0, narrow(2000, 200, 0.02, effort="low")),
    "bin packing": Heuristic(
        "packing.rounding._pack_by_demand", lambda _: (), narrow(400, 200, 0.05, effort="low")
    ),
    "CP-SAT": Heuristic("packing.cpsat.MOST_VARIABLES", 1, narrow(20, 5, 0.003, effort="low"), 20),
    "general relocation": Heuristic(
        "general.search._relocate_one",
        lambda instance, choice, trial: (trial.locations, trial.relaxed.prices),
        two_demands(3000, 10, sites=200),
    ),
    "joint annealing": Heuristic(
        "general.solver._improve_jointly", returning(1), planted("pins", 3)
    ),
    "hot rounds": Heuristic(
        "general.joint.JointSearch._suits_hot_round", nothing, planted("opposed demands", 10), 12
    ),
    "joint repair": Heuristic("general.solver._repair_jointly", nothing, planted("radius", 3), 8),
    "sets of sites": Heuristic(
        "general.solver._needs_proposals", nothing, planted("sparse costs", 40)
    ),
    "sites by region": Heuristic(
        "general.solver.reoptimize_sites_by_region",
        lambda *given: given[2:],
        two_demands(300, 20, sites=100),
    ),
    "rebalancing borders": Heuristic(
        "connected.solver.rebalance_borders", lambda *given: given[2:], connected(0.02, 1)
    ),
    "pushing violations": Heuristic("connected.search.MOST_PUSH_PENALTY", 1e-9, connected(0.01, 2)),
    "reallocating centres": Heuristic("centers.partitions.PER_GROUP", math.inf, index),
}


def solve_all(heuristic: Heuristic, seeds: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the seconds and the cost of each seed. A failure costs infinitely much."""

    def solve(seed: int) -> float:
        try:
            return heuristic.problem(np.random.default_rng(seed))
        except InfeasibleError:
            return math.inf

    return tuple(np.transpose([timed(lambda seed=seed: solve(seed)) for seed in range(seeds)]))


def main() -> None:
    args = arguments(__doc__, only={"nargs": "+"}, repeat={"type": int, "default": 1})
    logging.disable(logging.WARNING)
    table = Table("without each heuristic, over with it")
    for name in args.only or HEURISTICS:
        heuristic = HEURISTICS[name]
        seeds = heuristic.seeds * args.repeat
        solve_all(heuristic, 1)  # this loads the kernels
        seconds_on, costs_on = solve_all(heuristic, seeds)
        with patch(f"{heuristic.package}.{heuristic.target}", heuristic.replacement):
            seconds_off, costs_off = solve_all(heuristic, seeds)
        is_solved = (costs_on < math.inf) & (costs_off < math.inf)
        cost = (
            geometric_mean(costs_off[is_solved] / costs_on[is_solved]) if is_solved.any() else 1.0
        )
        time = float(seconds_off.sum() / seconds_on.sum())
        lost = int(np.isinf(costs_off).sum() - np.isinf(costs_on).sum())
        table.add(
            {
                "heuristic": name,
                "cost": round(cost, 4),
                "time": round(time, 2),
                "more failures": f"{lost} of {seeds}",
                "seconds with it": round(float(seconds_on.mean()), 2),
                "buys something": lost > 0 or cost > MORE_COST or time > MORE_TIME,
            }
        )
    verdict("heuristics that buy nothing", sum(not row["buys something"] for row in table.rows), 0)


if __name__ == "__main__":
    main()
