"""`evaluate` judges any labels. Each figure is recomputed here from the rows."""

import numpy as np
import pandas as pd
import pytest
from conftest import results
from oracles import cost_matrix
from samples import blobs
from scipy import sparse
from scipy.optimize import minimize

from capclust import CapacitatedKMeans, InputError, evaluate

X = blobs([200, 100, 100], apart=3)
LABELS = np.argsort(np.argsort(X[:, 0])) * 4 // 400


def list_kinds(summary):
    return sorted((one["kind"], one["cluster"]) for one in summary["violations"])


@pytest.mark.parametrize("seed", range(12))
def test_costs_sizes_and_violations_are_those_of_the_labels(seed):
    rng, n, k = np.random.default_rng(seed), 60, 3
    x, centers, labels = rng.random((n, 2)), rng.random((k, 2)), rng.integers(-1, k, n)
    weight, demand = rng.integers(0, 4, n), rng.integers(0, 5, (n, 2))
    previous = rng.integers(-1, k, n)
    pinned = np.where(rng.random(n) < 0.03, rng.integers(k, size=n), -1)
    power, radius, unserved = rng.choice([1, 2, 3]), rng.uniform(0.6, 1.1), [None, 0.7][seed % 2]
    summary = evaluate(
        x,
        labels,
        centers,
        size_min=[[22, 0]],
        size_max=[[38, 34]],
        power=power,
        sample_weight=weight,
        demand=demand,
        max_distance=radius,
        unserved_cost=unserved,
        previous=previous,
        move_cost=0.2,
        pinned=pinned,
    )
    member, has_moved = labels == np.arange(k)[:, None], (previous >= 0) & (previous != labels)
    distance = cost_matrix(x, centers, 1)[np.arange(n), labels] * (labels >= 0)
    paid = distance**power + 0.2 * has_moved + (unserved or 0) * (labels < 0)
    assert summary["cost"] == pytest.approx(paid @ weight)
    assert [one["sizes"] for one in summary["demands"]] == (member @ demand).T.tolist()
    assert (summary["moved_rows"], summary["unserved_rows"]) == (
        has_moved.sum(),
        (labels < 0).sum(),
    )
    expected = [("max_size", j) for j in np.nonzero(member @ demand > [38, 34])[0]]
    expected += [("min_size", j) for j in np.nonzero(member @ demand < [22, 0])[0]]
    expected += [("max_distance", j) for j in np.flatnonzero(member @ (distance > radius))]
    expected += [("unserved", None)] * (unserved is None)
    expected += [("pinned", None)] * bool(((pinned >= 0) & (pinned != labels)).any())
    assert list_kinds(summary) == sorted(expected) and summary["limits_hold"] == (not expected)


@pytest.mark.parametrize("options", [{}, {"power": 1}, {"medoids": True}, {"max_distance": 9}])
def test_the_labels_of_a_fit_get_its_own_figures(options):
    model = CapacitatedKMeans(4, tolerance=0.1, **options).fit(X)
    at_centers = model.get_params() | {"medoids": False}
    same = evaluate(X, model.labels_, model.cluster_centers_, **at_centers)
    assert same.keys() == model.summary_.keys() and same["limits_hold"]
    for field in ("cost", "nearest_cost", "sizes", "min_sizes", "max_sizes", "largest_distances"):
        assert same[field] == pytest.approx(model.summary_[field], rel=1e-6), field
    assert evaluate(X, model.labels_, **model.get_params())["cost"] <= model.inertia_ * (1 + 1e-9)


@pytest.mark.parametrize("power", [1, 2, 3])
def test_each_cluster_gets_its_best_centre(power):
    def find_least_cost(rows):
        start, exactly = rows.mean(axis=0), {"xatol": 1e-9, "fatol": 1e-9}
        cost = lambda center: cost_matrix(rows, center[None], power).sum()  # noqa: E731
        return minimize(cost, start, method="Nelder-Mead", options=exactly).fun

    clusters = [X[j == LABELS] for j in range(4)]
    free, medoids = (evaluate(X, LABELS, power=power, medoids=flag) for flag in (False, True))
    assert free["cost"] == pytest.approx(sum(map(find_least_cost, clusters)), rel=1e-8)
    at_rows = sum(cost_matrix(rows, rows, power).sum(axis=0).min() for rows in clusters)
    assert medoids["cost"] == pytest.approx(at_rows)


def test_clusters_get_different_sites_and_travel_costs_count():
    costs = np.array([[1, 2, 9], [1, 2, 9], [1, 9, 5], [np.inf, 9, 5.0]])
    summary = evaluate(costs, [0, 0, 1, 1], metric="precomputed", power=1)
    assert (summary["center_indices"], summary["cost"]) == ([0, 2], 12)
    fixed = evaluate(costs, [0, 1, 1, 0], [0, 1], metric="precomputed")
    assert list_kinds(fixed) == [("no_travel_cost", 0)]


def test_pieces_and_categories_are_judged():
    x, path = np.arange(6.0)[:, None], sparse.diags([1.0], [1], (6, 6))
    summary = evaluate(x, [0, 0, 1, 1, 1, 0], connectivity=path)
    assert list_kinds(summary) == [("connected", 0)] and not summary["connected"]
    summary = evaluate(x, [0, 0, 0, 1, 1, 1], strata=list("aaabbb"))
    assert {one["name"] for one in summary["violations"]} == {"a", "b"}


@pytest.mark.parametrize(
    ("labels", "options", "message"),
    [
        ([0, 1], {}, "labels"),
        ([0, 0.5, 1], {}, "neither the number of a cluster"),
        ([-1, -1, -1], {}, "No row has a label"),
        ([0, 1, 2], {"n_clusters": 2}, "has the label 2"),
    ],
)
def test_labels_that_make_no_sense_are_refused(labels, options, message):
    with pytest.raises(InputError, match=message):
        evaluate([[0], [1], [2]], labels, **options)


@pytest.mark.parametrize("is_streamed", [False, True])
def test_the_command_agrees_with_memory(is_streamed, table, run, tmp_path, engine, monkeypatch):
    if is_streamed:
        monkeypatch.setattr("capclust._commands.evaluate.MOST_HELD", 0)
    labels, load = pd.array(LABELS, "Int64"), np.arange(400) % 7
    labels[:3] = None
    source, out = table(X, files=2, team=labels, load=load), tmp_path / "out"
    flags = "--labels", "team", "--demand", "load", "--max-size", 298, "--engine", engine
    logged = run("evaluate", source, *flags, "--output", out)
    written, expected = results(out), evaluate(X, labels, demand=load, size_max=298)
    for field in ("cost", "sizes", "row_counts", "mean_distances", "limits_hold"):
        assert written.summary[field] == pytest.approx(expected[field]), field
    assert list_kinds(written.summary) == list_kinds(expected) != []
    assert f"{len(expected['violations'])} limits are broken" in logged
    assert written.labels.cluster.fillna(-1).tolist() == written.labels.team.fillna(-1).tolist()
    assert pd.read_csv(out / "clusters.csv")["size"].tolist() == expected["sizes"]
    assert "do not hold" in (out / "report.html").read_text()


def test_check_tells_a_scheduler_of_a_broken_limit(table, run, tmp_path):
    source, out = table(X, team=LABELS), tmp_path / "out"
    judge = "evaluate", source, "--labels", "team", "--check", "--overwrite", "--output", out
    run(*judge, "--max-size", 99, status=3)
    assert results(out).summary["limits_hold"] is False
    run(*judge, "--max-size", 100)
    label = "assign", out, table(X[LABELS == 0], "west"), "--check", "--output"
    run(*label, tmp_path / "by-prices", status=3)
    run(*label, tmp_path / "exact", "--exact")


@pytest.mark.parametrize("rule", [{"max_distance": 50}, {"opening_cost": 5}])
def test_more_labels_than_sites_are_refused(rule):
    with pytest.raises(InputError, match="only 2 sites"):
        evaluate(np.arange(6.0)[:, None], [0, 0, 1, 1, 2, 2], sites=[[0], [10]], **rule)


def test_a_site_is_matched_with_its_opening_cost():
    found = evaluate([[0], [1]], [0, 0], sites=[[0.5], [2]], opening_cost=[1000, 1])
    assert found["cost"] == 2**2 + 1**2 + 1
