"""OR-Tools and our own solvers reach the same cost, which is that of an independent LP."""

import numpy as np
import pytest
from oracles import cost_matrix, lp_optimum
from samples import blobs

from capclust import CapacitatedKMeans, InputError, assign
from capclust._backends.solver_choice import is_flow_cheap
from capclust._solve import or_tools
from capclust._solve.transport import last_assignment


def draw_problem(seed):
    rng = np.random.default_rng(seed)
    n, k = int(rng.integers(30, 400)), int(rng.integers(2, 9))
    x = rng.lognormal(0, 0.8, (n, 2)).round(1 + seed % 3)
    options = {
        "size_min": int(n / k * rng.choice([0, 0.7])),
        "size_max": int(n / k * rng.uniform(1, 1.4)) + 1,
        "power": rng.choice([1, 2]),
    }
    return rng, x, x[:k] + 0.01, options


@pytest.mark.parametrize("seed", range(20))
def test_both_solvers_reach_the_optimum_for_one_demand(seed):
    rng, x, centers, options = draw_problem(seed)
    weight, more = rng.uniform(0.1, 3, len(x)), {}
    costs = cost_matrix(x, centers, options["power"], weight)
    if seed % 2:  # the general backend
        more = {"previous": rng.integers(len(centers), size=len(x)), "move_cost": 0.3}
        costs += 0.3 * weight[:, None] * (more["previous"][:, None] != range(len(centers)))
    best = lp_optimum(costs, options["size_min"], options["size_max"])
    for solver in ("native", "ortools"):
        rows = {"sample_weight": weight, "demand": np.ones(len(x))}
        found = assign(x, centers, **options, **rows, **more, solver=solver)
        assert found.cost == pytest.approx(best, rel=1e-7)


@pytest.mark.parametrize("seed", range(6))
def test_both_solvers_reach_the_same_cost_for_several_resources(seed):
    rng, x, centers, _ = draw_problem(seed)
    rows = {"demand": rng.integers(1, 9, (len(x), 2))}
    if seed % 2:
        rows = {"strata": rng.integers(3, size=len(x))}
    native, ortools = (
        CapacitatedKMeans(len(centers), tolerance=0.1, fixed_centers=centers, solver=solver)
        .fit(x, **rows)
        .summary_
        for solver in ("native", "ortools")
    )
    assert (native["solver"], ortools["solver"]) == ("native", "ortools")
    assert ortools["lower_bound"] == pytest.approx(native["lower_bound"], rel=1e-7)
    assert ortools["cost"] == pytest.approx(native["cost"], rel=1e-7)


def test_or_tools_solves_the_flow_and_does_not_only_confirm_ours():
    """Two sources start on each other's cheapest sink."""
    source, sink, none = np.array([0, 0, 1, 1]), np.array([0, 1, 0, 1]), np.zeros(2)
    cost, crossed = np.array([0, 2.0, 3, 0]), np.array([0, 1.0, 1, 0])
    problem = or_tools.Transportation(source, sink, cost, crossed, none, none, none)
    assert or_tools.solve_min_cost_flow(problem).tolist() == [1, 0, 0, 1]


@pytest.mark.parametrize(
    "flags", ["", pytest.param("--demand a,b --tolerance 0.05", marks=pytest.mark.slow)]
)
def test_the_batch_job_says_which_solver_it_used(flags, table, fit, engine):
    rng = np.random.default_rng(0)
    source = table(
        blobs([2000, 1000], apart=3), a=rng.integers(1, 5, 3000), b=rng.integers(1, 5, 3000)
    )
    usual = "--features", "x0,x1", "--k", 6, "--coreset-size", 300, "--engine", engine
    native, ortools, auto = (
        fit(source, *usual, *flags.split(), "--solver", solver).summary
        for solver in ("native", "ortools", "auto")
    )
    assert (native["solver"], ortools["solver"], auto["solver"]) == ("native", "ortools", "ortools")
    assert ortools["cost"] == pytest.approx(native["cost"], rel=1e-6)


def test_auto_spares_runs_to_which_or_tools_would_add_much():
    assert CapacitatedKMeans(3).fit(blobs([200, 100], apart=3)).summary_["solver"] == "native"
    assert is_flow_cheap("spark", rows=10**7, points=20_000, k=64, width=8)
    assert not is_flow_cheap("local", rows=20_000, points=20_000, k=64, width=8)
    with pytest.raises(InputError, match="Did you mean 'ortools'"):
        CapacitatedKMeans(3, solver="or-tools").fit(blobs([200, 100], apart=3))


def test_our_solution_stands_with_a_warning_if_or_tools_fails(monkeypatch, caplog):
    monkeypatch.setattr(last_assignment, "solve_min_cost_flow", lambda problem: None)
    model = CapacitatedKMeans(3, solver="ortools").fit(blobs([200, 100], apart=3))
    assert model.summary_["solver"] == "native" and "OR-Tools did not solve" in caplog.text
    assert np.bincount(model.labels_).tolist() == [100] * 3
