"""The door of the solver for connected clusters.

    the best split rows, connected or not ─► pieces joined ─► limits mended ─► cheaper borders

Whether any such labels exist is NP-hard, so this may fail. The bound is that of rows which need not
be connected.
"""

from functools import partial

import numpy as np

from capclust._problem.conditions import CHARGES, PRECOMPUTED
from capclust._problem.costs import Costs
from capclust._problem.limits import Limits
from capclust._solve.connected.graph import Graph
from capclust._solve.connected.islands import islands_of
from capclust._solve.connected.joining import joined_up
from capclust._solve.connected.pouring import poured
from capclust._solve.connected.region import Shape
from capclust._solve.connected.search import Search, shape_of
from capclust._solve.connected.tiny import best_of_few
from capclust._solve.connected.weightless import reassign_weightless
from capclust._solve.plans import refusals
from capclust._solve.plans.brief import Brief
from capclust._solve.plans.free import FreeCenters
from capclust._solve.plans.relaxation import relax
from capclust._solve.plans.sites import Sites
from capclust._solve.plans.solver import Placed, Solved, placed_and_finished, strictly
from capclust._solve.plans.task import Flow
from capclust._solve.points import Points
from capclust._solve.solver import split_solution
from capclust._solve.transport.arcs import lowest_of_each
from capclust._solve.transport.prices import decisive_prices
from capclust._solve.transport.samples import assign_from_scratch
from capclust._support.arrays import Array, dense, squared_norms
from capclust._support.errors import InfeasibleError
from capclust._support.threads import aside, in_threads

# Up to so many rows, where a search soon settles for good, several share the budget.
FEW_ROWS = 400
# The budget is for at least so many rows. Fewer get a share that falls with their square.
ROWS_FOR_ALL_STEPS = 80
# Beyond so many rows it grows with them, up to so many times.
MANY_ROWS, MOST_EXTRA = 30_000, 3
# Whatever the effort, so much work goes into finding labels that fit.
NEEDED_STEPS = 3e8


def solve_connected(graph: Graph, brief: Brief) -> Solved:
    """For items that are all rows, each a node of the `graph`."""
    islands = islands_of(brief, graph)
    placed, labels = _unconnected(brief)

    def finish() -> Solved:
        anchored, start = poured(brief, graph, placed, joined_up(brief, graph, islands, labels))
        if brief.options.medoids:
            anchored = _on_rows(brief, anchored, start)
        found = _searched(brief, graph, anchored, start)
        if not brief.items.weight.all():
            found = reassign_weightless(brief, graph, anchored.placing, found)
        if not _is_connected(graph, found.labels, brief.k):
            raise RuntimeError(
                "A cluster is in pieces. This is a bug in capclust; please report it."
            )
        repriced = _repriced(brief, anchored._replace(spots=found.spots))
        return Solved(repriced, Flow.whole(brief.items, found.labels))

    return aside(finish)


def _searched(brief: Brief, graph: Graph, placed: Placed, labels: Array) -> Shape:
    placing, budget, n = placed.placing, brief.budget, len(graph)
    exact = best_of_few(brief, graph, placing, placed.spots)
    spots, is_certain = placed.spots, exact is not None and exact.certain
    if exact is not None and exact.labels is not None:
        labels, spots = exact.labels, exact.spots
        if is_certain:
            return shape_of(brief, graph, placing, spots, labels)

    start = shape_of(brief, graph, placing, spots, labels)
    count = budget.chains if n <= FEW_ROWS else 1
    share = min(n / ROWS_FOR_ALL_STEPS, 1) ** 2 / count
    steps = share * budget.flip_steps * np.clip(n / MANY_ROWS, 1, MOST_EXTRA)
    searches = [
        Search.begun(brief, graph, placing, placed.prices, start, int(seed))
        for seed in brief.rng.integers(2**63, size=count)
    ]
    run = partial(Search.run, steps=steps, needed_steps=max(steps, share * NEEDED_STEPS))
    best = min(in_threads(run, searches), key=lambda search: search.merit)
    if best.merit[0]:
        raise _refusal(brief, best, is_certain)
    return best.now


def _refusal(brief: Brief, best: Search, proven: bool) -> InfeasibleError:
    labels, spots, _ = best.now
    asked, centers = best.placing.asked(spots), best.placing.centers(spots)
    task = brief.task(centers, asked, lenient=False)
    lost = np.isinf(task.arc_costs(Flow.whole(brief.items, labels)))
    if lost.any():
        return refusals.beyond_reach_if_connected(brief, brief.items[lost], proven)
    return refusals.out_of_limits(brief, brief.quotas(asked), best.sizes, proven)


def _is_connected(graph: Graph, labels: Array, k: int) -> bool:
    served = labels < k
    return len(np.unique(graph.pieces(labels)[served])) == len(np.unique(labels[served]))


def _is_plain(brief: Brief) -> bool:
    """Whether being connected is all that makes it a plan. The plain solver is far quicker."""
    conditions = brief.conditions
    more = (getattr(conditions, name) for name in (*CHARGES, "sites", "fixed_centers"))
    has_more = any(one is not None for one in more) or brief.items.has_homes
    return not has_more and len(brief.resources.names) == 1 and brief.space.metric != PRECOMPUTED


def _points(brief: Brief) -> tuple[Points, Array]:
    items = brief.items
    return Points(dense(items.x), items.weight, items.demands[:, 0].copy(), brief.space).in_order()


def _limits(brief: Brief) -> Limits:
    return brief.quotas(brief.conditions.asked).inward().limits(0)


def _unconnected(brief: Brief) -> tuple[Placed, Array]:
    """Centres and prices for split rows, and the cluster that takes most of each."""
    labels, asked = np.empty(len(brief.items), np.int64), brief.conditions.asked
    if not _is_plain(brief):

        def finish(placed: Placed) -> Placed:
            relaxed = aside(lambda: strictly(brief, placed))
            order = np.argsort(relaxed.flow.amount, kind="stable")
            labels[relaxed.flow.item[order]] = relaxed.flow.cluster[order]
            if brief.options.medoids:  # they are free until the labels are connected
                centers = placed.placing.centers(placed.spots)
                free = FreeCenters(centers[: placed.placing.locked], asked, None)
                return Placed(free, centers, relaxed.prices)
            return placed._replace(prices=relaxed.prices)

        return placed_and_finished(brief, finish), labels

    (points, order), limits = aside(partial(_points, brief)), _limits(brief)
    totals, options = brief.resources.demands[0], brief.options
    found = aside(partial(split_solution, points, limits, totals, options, brief.rng))
    labels[order] = aside(lambda: found.labels)
    placing = FreeCenters(found.centers[: brief.k * (options.centers is not None)], asked, None)
    return Placed(placing, found.centers, np.append(found.prices, 0)[:, None]), labels


def _on_rows(brief: Brief, placed: Placed, labels: Array) -> Placed:
    """With every row as a site, and each medoid on its cluster's row nearest to the centre."""
    x, k, locked = dense(brief.items.x), brief.k, placed.placing.locked
    centers = placed.placing.centers(placed.spots)
    nearest = np.flatnonzero(lowest_of_each(labels, squared_norms(x - centers[labels % k]), 1))
    rows = np.full(k + 1, -1)
    rows[labels[nearest]] = nearest
    rows = rows[locked:k]
    rows[rows < 0] = np.setdiff1d(np.arange(len(x)), rows)[: (rows < 0).sum()]
    sites = Sites(
        np.vstack([centers[:locked], x]), np.arange(locked), brief.conditions.asked, False
    )
    return Placed(sites, np.append(np.arange(locked), locked + rows), placed.prices)


def _repriced(brief: Brief, placed: Placed) -> Placed:
    """With the prices of its own centres."""
    if not _is_plain(brief):
        return placed._replace(prices=relax(placed.task(brief), placed.prices).prices)
    costs = Costs(brief.space, placed.placing.centers(placed.spots))
    prices = decisive_prices(assign_from_scratch(_points(brief)[0], costs, _limits(brief)))
    return placed._replace(prices=np.append(prices, 0)[:, None])
