"""Opening costs, the largest distance, rows that stay together and shares, against brute force."""

import os
from itertools import combinations, product
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from capclust import CapacitatedKMeans, InfeasibleError, assign, evaluate

SEEDS = range(int(os.environ.get("CAPCLUST_TEST_SEARCHES", "6")))
ROWS, SITES = 7, 4


def draw_problem(seed, objective):
    rng = np.random.default_rng(seed)

    def maybe(value, chance=0.4):
        return value if rng.random() < chance else None

    demand = rng.integers(1, 6, ROWS) * 1.0
    options = {"power": np.inf if objective == "minimax" else rng.choice([1, 2])}
    options["max_distance"] = maybe(rng.uniform(0.5, 0.9), 0.3)
    if objective != "minimax":
        options["unserved_cost"] = maybe(rng.uniform(0.2, 0.8), 0.3)
    if objective == "opening":
        options["opening_cost"] = rng.uniform(0, 0.6, SITES) if seed % 3 else rng.uniform(0, 0.4)
    if objective != "opening" and seed % 3 == 0:
        options |= {"shares": rng.uniform(0.5, 2, SITES), "tolerance": 0.3}
    else:
        options["size_max"] = demand.sum() * rng.uniform(0.35, 0.8, SITES if seed % 2 else None)
        options["size_min"] = maybe(demand.sum() * 0.15)
    together = rng.integers(-1, 3, ROWS)
    return SimpleNamespace(
        k=None if objective == "opening" and seed % 4 else int(rng.integers(2, 4)),
        x=rng.random((ROWS, 2)),
        sites=rng.random((SITES, 2)),
        options=options,
        rows={
            "sample_weight": rng.integers(1, 4, ROWS) * 1.0,
            "demand": demand,
            "together": together if objective == "together" else maybe(together),
        },
    )


def compute_costs(problem, chosen, labels):
    """Returns the objective and the travel of labellings (count, n), or infinity."""
    options, rows, k = problem.options, problem.rows, len(chosen)
    distances = np.pad(cdist(problem.x, problem.sites[chosen]), ((0, 0), (0, 1)))
    own, is_out = distances[range(ROWS), labels], labels == k
    sizes = (labels[:, None] == np.arange(k)[:, None]) @ rows["demand"]
    if "shares" in options:
        targets = rows["demand"].sum() * options["shares"][chosen] / options["shares"][chosen].sum()
        low, high = np.floor(0.7 * targets), np.ceil(1.3 * targets)
    else:
        low, high = options["size_min"] or 0, np.resize(options["size_max"], SITES)[chosen]
    fits = ((sizes >= low) & (sizes <= high)).all(axis=1)
    fits &= (own <= (options["max_distance"] or np.inf)).all(axis=1)
    if options.get("unserved_cost") is None:
        fits &= ~is_out.any(axis=1)
    for value in () if rows["together"] is None else set(rows["together"]) - {-1}:
        fits &= np.ptp(labels[:, rows["together"] == value], axis=1) == 0
    if options["power"] == np.inf:
        return np.where(fits, [own.max(axis=1), own @ rows["sample_weight"]], np.inf)
    costs = np.where(is_out, options.get("unserved_cost") or 0, own ** options["power"])
    total = (
        costs @ rows["sample_weight"]
        + np.resize(options.get("opening_cost", 0), SITES)[chosen].sum()
    )
    return np.where(fits, [total, total], np.inf)


def find_optimum(problem, choices):
    best = (np.inf, np.inf)
    for chosen in map(list, choices):
        labels = np.array(list(product(range(len(chosen) + 1), repeat=ROWS)))
        costs = compute_costs(problem, chosen, labels)
        best = min(best, tuple(costs[:, np.lexsort(costs[::-1])[0]]))
    return best


@pytest.mark.parametrize("objective", ["opening", "minimax", "together"])
@pytest.mark.scalable
@pytest.mark.parametrize("seed", SEEDS)
def test_sites_get_the_optimum_or_a_true_refusal(seed, objective):
    problem = draw_problem(seed, objective)
    counts = range(1, SITES + 1) if problem.k is None else [problem.k]
    best = find_optimum(problem, [one for k in counts for one in combinations(range(SITES), k)])
    x, places = problem.x, {"sites": problem.sites}
    if seed % 5 == 0:
        x, places = cdist(x, problem.sites), {"metric": "precomputed"}
    model = CapacitatedKMeans(problem.k, **problem.options, **places)
    if best[0] == np.inf:
        with pytest.raises(InfeasibleError):
            model.fit(x, **problem.rows)
        return
    model.fit(x, **problem.rows)
    chosen = list(model.center_indices_)
    labels = np.where(model.labels_ < 0, len(chosen), model.labels_)
    found = compute_costs(problem, chosen, labels[None])[:, 0]
    assert model.inertia_ == pytest.approx(found[0])
    assert found == pytest.approx(best)
    if objective == "opening":
        assert model.summary_["lower_bound"] <= best[0] * (1 + 1e-9)


@pytest.mark.parametrize("objective", ["minimax", "together"])
@pytest.mark.scalable
@pytest.mark.parametrize("seed", SEEDS[::2])
def test_fixed_centres_get_the_optimum_with_a_true_bound(seed, objective):
    problem = draw_problem(100 + seed + seed // 2, objective)
    best = find_optimum(problem, [range(SITES)])
    if best[0] == np.inf:
        with pytest.raises(InfeasibleError):
            assign(problem.x, problem.sites, **problem.options, **problem.rows)
        return
    found = assign(problem.x, problem.sites, **problem.options, **problem.rows)
    labels = np.where(found.labels < 0, SITES, found.labels)
    assert compute_costs(problem, list(range(SITES)), labels[None])[:, 0] == pytest.approx(best)
    assert found.lower_bound <= best[0] * (1 + 1e-9) and found.cost == pytest.approx(best[0])


@pytest.mark.parametrize("objective", ["opening", "minimax", "together"])
@pytest.mark.scalable
@pytest.mark.parametrize("seed", SEEDS[::2])
def test_free_centres_keep_every_limit_and_are_about_as_good_as_any_sites(seed, objective):
    problem = draw_problem(200 + 6 * seed + 2, objective)
    if objective == "opening":
        problem.options["opening_cost"] = 0.2
    counts = range(1, SITES + 1) if problem.k is None else [problem.k]
    best = find_optimum(problem, [one for k in counts for one in combinations(range(SITES), k)])
    if best[0] == np.inf:
        return
    model = CapacitatedKMeans(problem.k, **problem.options).fit(problem.x, **problem.rows)
    given = model.get_params() | problem.rows
    judged = evaluate(problem.x, model.labels_, **given)
    assert judged["limits_hold"] and judged["cost"] <= model.inertia_ * (1 + 1e-6)
    assert model.inertia_ <= best[0] * 1.02
