"""Small plans with their options combined at random, against brute force."""

import os
from itertools import permutations, product
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog
from scipy.spatial.distance import cdist

from capclust import CapacitatedKMeans, InfeasibleError, assign

SEEDS = range(int(os.environ.get("CAPCLUST_TEST_ORACLES", "20")))


def drawn(seed, n=7, k=3):
    """Each option is there with a chance of about a third."""
    rng = np.random.default_rng(seed)

    def maybe(value, chance=0.35):
        return value if rng.random() < chance else None

    m = rng.integers(1, 3)
    demand = rng.integers(0, 6, (n, m)) if seed % 2 else rng.uniform(0.5, 3, (n, m))
    mean, previous = demand.sum(axis=0) / k, maybe(rng.integers(-1, k, n))
    return SimpleNamespace(
        k=k,
        x=rng.random((n, 2)).round(1 + seed % 3),
        sites=rng.random((k + 2, 2)),
        rows={
            "sample_weight": rng.integers(0, 4, n) + np.eye(n)[0] if seed % 3 == 0 else np.ones(n),
            "demand": demand,
            "strata": maybe(rng.choice(["a", "b"], n)),
            "previous": previous,
            "pinned": maybe(np.where(rng.random(n) < 0.25, rng.integers(0, k, n), -1)),
        },
        options={
            "size_min": mean[None] * rng.choice([0, 0.3, 0.6]),
            "size_max": mean * rng.uniform(1.2, 2.2, (rng.choice([1, k]), m)),
            "power": rng.choice([1, 2]),
            "max_distance": maybe(rng.uniform(0.4, 0.8)),
            "unserved_cost": maybe(rng.uniform(0.1, 0.5)),
            "move_cost": None if previous is None else rng.choice([0.05, 100]),
        },
    )


def table_of(problem, distances):
    """(n, k + 1), with a last column for the unserved."""
    rows, options, k = problem.rows, problem.options, problem.k
    cost = np.column_stack(
        [distances ** options["power"], np.full(len(distances), options["unserved_cost"] or np.inf)]
    )
    cost[:, :k][distances > (options["max_distance"] or np.inf) * (1 + 1e-12)] = np.inf
    barred = np.isinf(cost)
    if rows["previous"] is not None:
        cost += options["move_cost"] * (
            (rows["previous"][:, None] != range(k + 1)) & (rows["previous"][:, None] >= 0)
        )
    if rows["pinned"] is not None:
        barred |= (rows["pinned"][:, None] != range(k + 1)) & (rows["pinned"][:, None] >= 0)
    return np.where(barred, np.inf, np.where(barred, 0, cost) * rows["sample_weight"][:, None])


def fits(problem, labels):
    """For labellings (count, n). Strata are checked only where the clusters' limits are alike."""
    rows, options, k = problem.rows, problem.options, problem.k
    member = labels[:, None, :] == np.arange(k)[:, None]
    sizes = member @ rows["demand"].astype(float)
    good = ((sizes >= options["size_min"] - 1e-9) & (sizes <= options["size_max"] + 1e-9)).all(
        axis=(1, 2)
    )
    for category in () if rows["strata"] is None else set(rows["strata"]):
        own = (rows["strata"] == category) * 1.0
        good &= (np.abs(member @ own - own.sum() / k) < 1 - 1e-9).all(axis=1)
    return good


def with_alike_limits_for_strata(problem):
    if problem.rows["strata"] is not None:
        problem.options["size_max"] = problem.options["size_max"][:1]
    return problem


def optimum(problem, distances, allowed):
    return (
        table_of(problem, distances)[range(len(distances)), allowed].sum(axis=1).min(initial=np.inf)
    )


def all_that_fit(problem):
    labels = np.array(list(product(range(problem.k + 1), repeat=len(problem.x))))
    return labels[fits(problem, labels)]


def cost_of(problem, distances, labels):
    labels = np.where(labels < 0, problem.k, labels)
    assert fits(problem, labels[None])[0]
    return optimum(problem, distances, labels[None])


@pytest.mark.scalable
@pytest.mark.parametrize("seed", SEEDS)
def test_fixed_centres_get_the_optimum_or_a_true_refusal(seed):
    problem = with_alike_limits_for_strata(drawn(seed))
    centers = problem.sites[: problem.k]
    distances = cdist(problem.x, centers)
    best = optimum(problem, distances, all_that_fit(problem))
    if best == np.inf:
        with pytest.raises(InfeasibleError):
            assign(problem.x, centers, **problem.rows, **problem.options)
        return
    found = assign(problem.x, centers, **problem.rows, **problem.options)
    assert cost_of(problem, distances, found.labels) == pytest.approx(found.cost)
    assert found.lower_bound <= best * (1 + 1e-9) and found.cost == pytest.approx(best)


@pytest.mark.parametrize("kind", ["sites", "travel", "free", "fixed"])
@pytest.mark.scalable
@pytest.mark.parametrize("seed", SEEDS[::2] if len(SEEDS) < 100 else SEEDS)
def test_chosen_centres_keep_every_limit_and_never_call_the_possible_impossible(seed, kind):
    problem = with_alike_limits_for_strata(drawn(1000 + seed + seed // 2))
    x, k, allowed = problem.x, problem.k, all_that_fit(problem)
    everywhere = cdist(x, problem.sites)
    options = {
        "sites": {"sites": problem.sites},
        "fixed": {"fixed_centers": problem.sites[:1]},
    }.get(kind, {})
    if kind == "travel":
        absent = np.random.default_rng(seed).random(everywhere.shape) < 0.2
        everywhere[absent], options = np.inf, {"metric": "precomputed"}
        x = (
            sparse.csr_matrix((everywhere[~absent], np.nonzero(~absent)), absent.shape)
            if seed % 4
            else everywhere
        )
    choices = [list(one) for one in permutations(range(k + 2), k) if kind != "fixed" or one[0] == 0]
    at_sites = min(optimum(problem, everywhere[:, one], allowed) for one in choices)
    model = CapacitatedKMeans(k, **problem.options, **options)
    try:
        model.fit(x, **problem.rows)
    except InfeasibleError as error:
        # Free centres could lie on the sites, so they too must succeed wherever those do.
        assert at_sites == np.inf, error
        return
    if kind in ("sites", "travel"):
        distances = everywhere[:, model.center_indices_]
        assert len(set(model.center_indices_)) == k
    else:
        distances = cdist(x, model.cluster_centers_)
        assert kind == "free" or (model.cluster_centers_[0] == problem.sites[0]).all()
    assert cost_of(problem, distances, model.labels_) == pytest.approx(model.inertia_)
    assert (
        model.summary_["lower_bound"] <= optimum(problem, distances, allowed) * (1 + 1e-9) + 1e-12
    )
    if kind in ("sites", "travel"):
        assert model.inertia_ == pytest.approx(at_sites)


@pytest.mark.parametrize("seed", range(4))
def test_the_bound_on_many_rows_is_that_of_the_whole_linear_programme(seed):
    rng, n, k = np.random.default_rng(seed), 2500, 6
    x, demand = rng.lognormal(0, 0.6, (n, 2)), rng.lognormal(0, 0.7, (n, 2))
    demand[:, 1] *= x[:, 0]
    centers, mean = x[:k], demand.sum(axis=0) / k
    found = assign(x, centers, demand=demand, tolerance=[0.01, 0.05])
    sizes = sparse.kron(sparse.identity(k), demand.T)
    low, high = np.tile(mean * [0.99, 0.95], k), np.tile(mean * [1.01, 1.05], k)
    cost, once = cdist(centers, x, "sqeuclidean").ravel(), sparse.hstack([sparse.identity(n)] * k)
    best = linprog(
        cost, sparse.vstack([sizes, -sizes]), np.append(high, -low), once, np.ones(n)
    ).fun
    own = sizes @ (found.labels == np.arange(k)[:, None]).ravel()
    assert (low <= own).all() and (own <= high).all()
    assert found.lower_bound == pytest.approx(best, rel=1e-7) and found.cost <= 1.003 * best
