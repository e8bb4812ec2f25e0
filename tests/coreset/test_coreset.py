import numpy as np
import pandas as pd
import pytest
from accuracy import relative_error
from samples import awkward, blobs

from capclust import build_coreset


@pytest.mark.parametrize("power", [1, 2, 3])
@pytest.mark.parametrize("name", ["normal", "origin", "islands", "outliers", "offset", "integers"])
def test_capacitated_cost_on_the_coreset_is_near_that_on_all_rows(name, power):
    x = awkward(name, 60_000)
    coreset = build_coreset(x, k=5, size=1000, power=power)
    assert len(coreset.points) <= 1000 and coreset.weights.sum() == pytest.approx(len(x))
    assert set(map(tuple, coreset.points)) <= set(map(tuple, x))
    assert relative_error(x, np.ones(len(x)), coreset, power) < 0.02


def test_very_skewed_weights_stay_accurate():
    x, weight = blobs([40_000, 20_000]), np.random.default_rng(0).pareto(0.9, 60_000)
    coreset = build_coreset(x, k=5, size=1000, sample_weight=weight)
    assert coreset.weights.sum() == pytest.approx(weight.sum())
    assert relative_error(x, weight, coreset, 2) < 0.02


def test_demands_keep_their_total_apart_from_weights():
    rng = np.random.default_rng(0)
    weight, demand = rng.random(30_000), rng.pareto(1.5, 30_000) * (rng.random(30_000) > 0.3)
    coreset = build_coreset(blobs([30_000]), size=500, sample_weight=weight, demand=demand)
    assert (coreset.weights.sum(), coreset.demands.sum()) == pytest.approx(
        (weight.sum(), demand.sum())
    )


def test_a_few_far_rows_that_the_subsample_misses_are_represented():
    x = blobs([200_000])
    x[:6] += 1000
    points, weights = build_coreset(x, k=5, size=200)
    assert weights[points[:, 0] > 500].sum() == 6


def test_few_distinct_rows_with_many_copies_stay_accurate():
    x = np.tile(blobs([300, 300]), (1000, 1))
    assert relative_error(x, np.ones(len(x)), build_coreset(x, k=5, size=300), 2, k=7) < 0.02


def test_thousands_of_dimensions_work():
    x = blobs([1500, 1000, 500], d=2000, apart=1)
    assert relative_error(x, np.ones(len(x)), build_coreset(x, k=5, size=300), 2) < 0.02


def test_the_coreset_depends_on_the_seed_but_not_on_the_order_of_rows():
    x, weight = awkward("origin", 300_000), np.random.default_rng(0).random(300_000).round(1)
    order = np.random.default_rng(1).permutation(len(x))
    first = build_coreset(x, size=500, sample_weight=weight)
    second = build_coreset(x[order], size=500, sample_weight=weight[order])
    assert np.array_equal(first.points, second.points) and np.array_equal(
        first.weights, second.weights
    )
    assert not np.array_equal(
        first.points, build_coreset(x, size=500, seed=1, sample_weight=weight).points
    )


def test_the_command_writes_the_coreset_of_the_function(engine, table, run, tmp_path):
    x = awkward("origin", 20_000)
    target = tmp_path / "coreset.parquet"
    run(
        "coreset",
        table(x, files=5),
        "--k",
        5,
        "--coreset-size",
        300,
        "--output",
        target,
        "--engine",
        engine,
    )
    written, expected = pd.read_parquet(target), build_coreset(x, k=5, size=300)
    assert list(written) == ["x0", "x1", "weight"]
    assert np.array_equal(written.to_numpy(), np.column_stack(tuple(expected)))
