"""Pruning and caps on new arcs change how soon an answer comes, and never the answer."""

import numpy as np
import pytest
from oracles import cost_matrix, lp_optimum

from capclust import assign
from capclust._labelling import band_planner
from capclust._problem.costs import Costs, Rates
from capclust._problem.limits import Limits
from capclust._problem.metric import Space
from capclust._problem.pricing import Pricing
from capclust._problem.pruning import suits_pruning
from capclust._solve.points import Points
from capclust._solve.transport import column_generation
from capclust._solve.transport.arcs import mark_lowest_of_each
from capclust._solve.transport.candidates import list_cheapest_arcs
from capclust._solve.transport.overflow import raise_overflowing_prices
from capclust._solve.transport.samples import SampleLevel, round_demands

SPACES = [Space(), Space(power=1), Space(power=3), Space("haversine"), Space("cosine")]


def draw_islands(rng, n, d=2):
    shares = 1 / np.arange(1, 13) ** 1.5
    island = rng.choice(12, n, p=shares / shares.sum())
    widths = rng.uniform(0.01, 3, (12, 1))
    return rng.uniform(-60, 60, (12, d))[island] + widths[island] * rng.normal(size=(n, d))


def draw_problem(seed, n):
    """Draw rows with ties, of which some have no weight or no demand, and 600 priced centres."""
    rng, space = np.random.default_rng(seed), SPACES[seed % len(SPACES)]
    x = draw_islands(rng, n + 600, 2 if space.globe or seed % 2 else 3)
    x = space.embed(np.rint(3 * x) / 3 + 0.1 if seed % 3 == 0 else x)
    weight, demand = rng.integers(0, 4, (2, n)) * 1.0 if seed % 4 < 2 else np.ones((2, n))
    costs = Costs(space, x[n:])
    usual = np.median(costs.compute_costs_to(x[:n], np.arange(n) % 600))
    prices = rng.normal(0, usual * 10.0 ** -rng.integers(5), 600) * (seed % 6 > 0)
    return Points(x[:n], weight, demand, space), costs, prices


@pytest.mark.parametrize("seed", range(20))
def test_pruned_passes_rank_as_the_whole_table_does(seed):
    points, costs, prices = draw_problem(seed, [1, 7, 900, 5001][seed // 5])
    assert suits_pruning(costs)
    rows = points.x, points.weight, points.demand
    table = costs.compute_priced(points.x, Rates.of(*rows[1:]), prices)
    cluster, runner_up, _ = Pricing(costs, prices).compute_margins(*rows)
    assert cluster.tolist() == table.argmin(axis=1).tolist()
    second = table[np.arange(len(table)), runner_up]
    np.testing.assert_allclose(second, np.sort(table)[:, 1], rtol=1e-12)

    weighted = points.weight > 0  # the others tie at the least price
    assert Pricing(costs, prices).label(*rows)[weighted].tolist() == cluster[weighted].tolist()


@pytest.mark.parametrize("seed", range(10))
def test_candidate_lists_hold_the_cheapest_and_bound_the_rest(seed):
    points, costs, prices = draw_problem(seed, 9000)
    points = points.sort_spatially()[0]
    table = costs.compute_priced(points.x, Rates(points.rate, points.has_demand), prices)
    arcs, unlisted = list_cheapest_arcs(points, costs, prices, 4)
    listed = np.take_along_axis(table, arcs.sink.reshape(-1, 4), 1)
    slack = 1e-9 * np.abs(prices).max() + 1e-9
    np.testing.assert_allclose(listed, np.sort(table)[:, :4], rtol=1e-6, atol=slack)
    np.testing.assert_allclose(unlisted, np.sort(table)[:, 4], rtol=1e-6, atol=slack)


@pytest.mark.parametrize("seed", range(8))
def test_capped_arcs_reach_the_optimum_across_empty_space(seed, monkeypatch):
    monkeypatch.setattr(column_generation, "MANY_CLUSTERS", 2)
    rng = np.random.default_rng(seed)
    x, centers = draw_islands(rng, 480), rng.uniform(-60, 60, (40, 2))
    low, high = [(12, 12), (0, 13), (11, 480), (8, 16)][seed % 4]
    found = assign(x, centers, size_min=low, size_max=high)
    sizes = np.bincount(found.labels, minlength=40)
    assert low <= sizes.min() and sizes.max() <= high
    best = lp_optimum(cost_matrix(x, centers), np.full(40, low), np.full(40, high))
    assert found.cost == pytest.approx(best, rel=1e-8)


@pytest.mark.parametrize("seed", range(5))
def test_the_lowest_of_each_group_are_those_of_a_stable_sort(seed):
    rng = np.random.default_rng(seed)
    group, values = rng.integers(9, size=200), rng.integers(6, size=200) * 1.0
    ranked = np.argsort(values, kind="stable")
    wanted = np.concatenate([ranked[group[ranked] == own][: 6 * seed] for own in range(9)])
    assert np.flatnonzero(mark_lowest_of_each(group, values, 6 * seed)).tolist() == sorted(wanted)


def test_rounded_demands_are_whole_and_leave_each_stretch_its_share():
    rng = np.random.default_rng(0)
    x, demand = np.sort(rng.random((1000, 1)), axis=0), rng.uniform(1, 9, 1000)
    mean = np.full(10, demand.sum() / 10)
    points, limits = round_demands(
        SampleLevel(Points(x, demand, demand, Space()), Limits(mean, mean))
    )
    assert (points.demand % 1 == 0).all() and limits.low.tolist() == limits.high.tolist() == [
        100
    ] * 10
    for edge in (0.1, 0.37, 0.8):
        due = 1000 * demand[x[:, 0] < edge].sum() / demand.sum()
        assert abs(points.demand[points.x[:, 0] < edge].sum() - due) <= 0.5


def test_the_batch_job_is_exact_with_many_clusters_on_islands(table, fit, engine):
    x = draw_islands(np.random.default_rng(0), 24_000)
    result = fit(
        table(x), "--k", 300, "--coreset-size", 3000, "--effort", "low", "--engine", engine
    )
    assert set(result.labels.cluster.value_counts()) == {80}
    assert result.summary["assignment_gap"] < 1e-4


def test_coarse_bands_keep_the_sizes_and_a_small_gap(table, fit, engine, monkeypatch):
    monkeypatch.setattr(band_planner, "MOST_GROUPS", 30_000)
    x = draw_islands(np.random.default_rng(1), 60_000)
    result = fit(
        table(x), "--k", 300, "--coreset-size", 7500, "--effort", "low", "--engine", engine
    )
    labels = result.labels.cluster.to_numpy()
    assert set(np.bincount(labels)) == {200}
    assert result.summary["assignment_gap"] < 2e-3


@pytest.mark.parametrize("seed", range(4))
def test_a_cluster_that_undercuts_a_city_is_priced_up_to_draw_less(seed):
    rng = np.random.default_rng(seed)
    points = Points(rng.random((2000, 2)), np.ones(2000), np.ones(2000), Space())
    costs = Costs(Space(), np.vstack([[[30, 30], [-40, 5]], rng.random((18, 2))]))
    prices = np.append([-2000.0, -2000.0], np.zeros(19))
    arcs = list_cheapest_arcs(points, costs, prices[:-1], 4).arcs
    raise_overflowing_prices(arcs, points, np.full(20, 100.0), prices)
    labels = (cost_matrix(points.x, costs.centers) + prices[:-1]).argmin(axis=1)
    assert np.bincount(labels, minlength=20)[:2].max() <= 150
