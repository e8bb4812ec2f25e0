"""Strata as a flow, the interior-point method and pruned tables all reach the optimum of the LP."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, sparse

from capclust import CapacitatedKMeans
from capclust._labelling.general.labeller import GeneralLabeller, PriceRule
from capclust._problem import blocks
from capclust._problem.capacities import Capacities, Resources
from capclust._problem.cost_model import CostModel
from capclust._problem.items import Items
from capclust._problem.limits import Totals
from capclust._problem.metric import Space
from capclust._solve.general import box_step, relaxation, rounding
from capclust._solve.general.assignment import AssignmentProblem


def draw_rows(seed, n, k, demands, strata, space=None):
    """Draw items, and a cost model whose conditions are the bits of the seed."""
    rng, space = np.random.default_rng(seed), space or Space()
    x = rng.random((n + k, 2)) ** 1.3
    if seed % 5 == 0:
        x[:n] = np.rint(6 * x[:n]) / 6
    x, none = space.embed(x), np.full(n, -1)
    scale = space.to_distance(np.square(np.ptp(x, axis=0)).sum()) / 2**0.5
    nearest = np.square(x[:n, None] - x[n:]).sum(axis=2).argmin(axis=1)
    items = Items(
        x=x[:n],
        weight=rng.integers(1, 4, n) * 1.0,
        demands=np.column_stack([np.full(n, 2.0), np.ceil(rng.lognormal(1, 0.7, n))])[:, :demands],
        stratum=rng.integers(strata, size=n) if strata else none,
        previous=rng.integers(-1, k, n) if seed & 4 else none,
        pinned=np.where(rng.random(n) < 0.02, nearest, -1) if seed & 8 else none,
        previous_site=none,
        count=np.ones(n),
        number=none,
    )
    usual = 0.05 * scale**space.power
    settings = 0.5 * scale if seed & 1 else None, usual if seed & 2 else None, usual
    return items, CostModel.of(space, x[n:], *settings)


def tabulate_use(items):
    categories = items.stratum[:, None] == np.arange(items.stratum.max() + 1)
    return np.column_stack([items.demands, categories])


def limit_sizes(seed, items, k):
    """Return limits about the mean sizes, of which some seeds leave one side out."""
    totals, m = tabulate_use(items).sum(axis=0), items.demands.shape[1]
    demands = tuple(Totals.of(items.weight, column) for column in items.demands.T)
    names = tuple(map(str, range(len(totals))))
    resources = Resources(demands, np.arange(len(totals) - m), totals[m:], names)
    low = np.floor(0.95 * totals / k) * (seed % 3 != 1)
    high = np.ceil(1.05 * totals / k) if seed % 3 != 2 else np.full(len(totals), np.inf)
    sides = np.vstack([[low] * k, 0 * low]), np.vstack([[high] * k, low + np.inf])
    return Capacities(*sides, resources).round_inward()


def tabulate_costs(items, model):
    """Return the table of costs for the Euclidean plane, without the product's code."""
    squared = np.square(items.x[:, None] - model.centers).sum(axis=2)
    squared[squared > model.max_distance**2] = np.inf
    table, clusters = np.pad(squared, ((0, 0), (0, 1))), np.arange(model.k + 1)
    table[:, -1] = model.unserved_cost
    table += model.move_cost * (
        (items.previous[:, None] >= 0) & (items.previous[:, None] != clusters)
    )
    table[(items.pinned[:, None] >= 0) & (items.pinned[:, None] != clusters)] = np.inf
    return table * items.weight[:, None]


def solve_by_lp(items, model, capacities):
    table, use = tabulate_costs(items, model), tabulate_use(items)
    row, cluster = np.nonzero(table < np.inf)
    arcs = np.arange(len(row))
    leaving = sparse.csr_matrix((np.ones(len(row)), (row, arcs)), (len(items), len(row)))
    limits = [(leaving, 1, 1)]
    for column, low, high in zip(use.T, capacities.low.T, capacities.high.T, strict=True):
        sizes = sparse.csr_matrix((column[row], (cluster, arcs)), (model.k + 1, len(row)))
        limits.append((sizes, low, high))
    found = optimize.milp(table[row, cluster], constraints=limits)
    return found.fun if found.success else np.inf


def check_relaxation(problem, best, tolerance):
    found = relaxation.relax(problem, np.zeros(problem.capacities.shape))
    if best == np.inf:
        assert found.shortfall
        return
    item, cluster, amount = found.flow
    costs = tabulate_costs(problem.items, problem.cost_model)
    assert costs[item, cluster] @ amount == pytest.approx(best, rel=tolerance)
    assert found.dual.bound == pytest.approx(best, rel=tolerance)
    assert problem.evaluate_dual(found.prices).bound == pytest.approx(best, rel=tolerance)
    np.testing.assert_allclose(np.bincount(item, amount), 1, atol=1e-6)
    sizes = np.zeros(problem.capacities.shape)
    np.add.at(sizes, cluster, tabulate_use(problem.items)[item] * amount[:, None])
    assert (sizes >= problem.capacities.low - 0.02).all()
    assert (sizes <= problem.capacities.high + 0.02).all()
    assert len(item) <= len(problem.items) + 3 * sizes.size


@pytest.mark.parametrize("seed", range(24))
def test_strata_of_equal_demands_are_solved_without_a_program(seed, monkeypatch):
    k, strata = [(12, 3), (40, 7)][seed % 7 == 0]
    items, model = draw_rows(seed, 400, k, 1, strata)
    problem = AssignmentProblem(items, model, limit_sizes(seed, items, k))
    if (best := solve_by_lp(items, model, problem.capacities)) < np.inf:
        monkeypatch.delattr(relaxation, "_relax_by_programs")
    check_relaxation(problem, best, 1e-8)


@pytest.mark.parametrize("seed", range(16))
def test_the_interior_point_method_reaches_the_optimum(seed, monkeypatch):
    solved, solve = [], box_step.solve_grouped_program
    monkeypatch.setattr(box_step, "LEAST_FOR_INTERIOR_POINT", 1)
    monkeypatch.setattr(
        box_step,
        "solve_grouped_program",
        lambda *arguments: solved.append(solve(*arguments)) or solved[-1],
    )
    items, model = draw_rows(seed, 500, 15, 2, seed % 2 * 2)
    problem = AssignmentProblem(items, model, limit_sizes(seed, items, 15))
    check_relaxation(problem, best := solve_by_lp(items, model, problem.capacities), 1e-5)
    assert best == np.inf or sum(found is None for found in solved) < 0.2 * len(solved)


@pytest.mark.parametrize("seed", range(16))
def test_pruned_blocks_rank_as_the_whole_table_does(seed, monkeypatch):
    space = [Space(), Space(power=1), Space("haversine")][seed % 3]
    items, model = draw_rows(seed, 3000, 400, 1 + seed // 3 % 2, seed % 4, space)
    items = replace(items, weight=items.weight * (np.arange(len(items)) % 50 > 0))
    model = replace(model, max_distance=model.max_distance / 8, penalty=[np.inf, 1e9][seed > 8])
    usual = np.median(replace(model, max_distance=np.inf).compute_travel(items).min(axis=1))
    shape = 401, tabulate_use(items).shape[1]
    prices, final = np.random.default_rng(seed).normal(100, 1, (2, *shape)) * usual
    rule = PriceRule(model, prices, np.zeros(0))
    labeller = GeneralLabeller(rule, final)

    monkeypatch.setattr(blocks, "BLOCK_VALUES", 1 << 12)
    sizes = [
        len(rows) * len(kept) for rows, kept in blocks.split_into_blocks(items, model, [prices])
    ]
    assert sum(sizes) < 0.8 * 3000 * 400
    pruned = rule.rank(items), labeller._list_alternatives(items)
    monkeypatch.setattr(blocks, "may_prune", lambda _: False)
    whole = rule.rank(items), labeller._list_alternatives(items)
    can_join = whole[0].least < np.inf
    assert pruned[0].best[can_join].tolist() == whole[0].best[can_join].tolist()
    for found, expected in zip(
        [*pruned[0][1:], *pruned[1][:-1]], [*whole[0][1:], *whole[1][:-1]], strict=True
    ):
        np.testing.assert_allclose(found[can_join], expected[can_join], 1e-8, 1e-8 * usual)
    if model.penalty == np.inf:
        assert (pruned[1].most_travel >= whole[1].most_travel * (1 - 1e-9)).all()


def test_two_demands_hold_among_many_clusters_with_short_lists_of_costs(monkeypatch):
    monkeypatch.setattr(rounding, "MOST_COSTS", 0)
    rng = np.random.default_rng(0)
    x = rng.random((6000, 2))
    demand = np.column_stack([np.ones(len(x)), rng.integers(1, 10, len(x))])
    limits = {"size_min": [[18, 90]], "size_max": [[22, 110]]}
    model = CapacitatedKMeans(300, effort="low", **limits).fit(x, demand=demand)
    for column, low, high in zip(demand.T, (18, 90), (22, 110), strict=True):
        sizes = np.bincount(model.labels_, column)
        assert low <= sizes.min() and sizes.max() <= high
    assert model.summary_["assignment_gap"] < 0.02


@pytest.mark.slow
def test_tight_limits_that_a_short_annealing_misses_hold_after_leaving_room(monkeypatch):
    monkeypatch.setattr(rounding, "SHORT_REPAIR", 0)
    tightened, tighten = [], rounding._tighten_limits
    monkeypatch.setattr(
        rounding, "_tighten_limits", lambda one: tightened.append(one) or tighten(one)
    )
    rng = np.random.default_rng(0)
    x = rng.random((4500, 2)) ** 3
    demand = np.column_stack([np.ones(len(x)), np.ceil(rng.lognormal(2, 0.6, len(x)))])
    model = CapacitatedKMeans(150, tolerance=0.02, effort="low").fit(x, demand=demand)
    assert tightened
    for column in demand.T:
        sizes, mean = np.bincount(model.labels_, column), column.sum() / 150
        assert np.floor(0.98 * mean) <= sizes.min() and sizes.max() <= np.ceil(1.02 * mean)
