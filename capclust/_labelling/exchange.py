"""Exact labels: count the rows in bands, move bands between clusters, and narrow the bands.

Each pass returns groups with exact totals and one row each. They are a small weighted problem
for the solver, whose prices are far better than the last ones. Once only single rows move, the
answer is optimal. Stopping earlier still keeps the limits, since any group can be divided.
"""

import math

import numpy as np

from capclust._coreset.build import Survey
from capclust._engine.base import Engine
from capclust._labelling.bands import Bands, ExchangePass
from capclust._labelling.groups import Groups
from capclust._labelling.planning import Planner
from capclust._labelling.rule import Rule
from capclust._labelling.ties import moves_for
from capclust._problem.limits import Limits, Totals
from capclust._problem.options import Options
from capclust._problem.pricing import Pricing
from capclust._solve.packing.shares import Shares, rounded
from capclust._solve.solver import make_whole
from capclust._solve.transport.assignment import Assignment, solve_assignment
from capclust._solve.transport.basis import basic
from capclust._support.arrays import Array
from capclust._support.errors import InfeasibleError
from capclust._support.progress import log

# Passes end when pooling rows can account for no more than this share of the cost.
GOOD_ENOUGH = 1e-6


def pass_budget(rows: int) -> int:
    return 3 + math.ceil(math.log10(max(rows, 10)) / 2)


def exact_rule(
    engine: Engine, solved: Assignment, survey: Survey, size: int, options: Options
) -> Rule:
    """A labelling of all rows within the limits, starting from the coreset's solution."""
    limits, space, totals = solved.limits, solved.points.space, survey.totals
    extent = space.extent(survey.low, survey.high)
    planner = Planner.sized(survey.measure, size, limits.k, engine.width)
    bands = planner.first(Pricing(space, solved.centers, solved.prices), solved.points)
    movable, radius = options.centers is None and not options.medoids, _radius(solved, extent)
    rng, last = np.random.default_rng(options.seed), pass_budget(totals.rows) - 1

    for turn in range(last + 1):
        # The first pass is hardly ever the last, so its sums improve the centres for free.
        work = ExchangePass(bands, 2 + turn, radius if movable and turn == 0 else None, extent)
        found = engine.scan("exchange", work)
        with engine.progress.stage("prices"):
            groups, pricing = Groups.of(found["groups"], bands), bands.pricing
            assignment = solve_assignment(
                groups.points, pricing.centers, limits, pricing.prices, 1e-9
            )
            least, blur = groups.spread(bands)
            if "pulls" in found:
                centers = _improved(
                    work, found["pulls"].sums.reshape(limits.k, -1), groups, assignment
                )
                assignment = solve_assignment(
                    groups.points, centers, limits, assignment.prices, 1e-7
                )
                blur = np.where(
                    groups.pure, 0, np.maximum(blur, groups.margin.clip(0, least + blur))
                )
                shares = None
            else:
                doubt = _doubt(groups, least, pricing, assignment)
                log.debug("%d groups; pooling may cost %.2g", len(groups.keys), doubt)
                done = turn == last or doubt <= GOOD_ENOUGH
                shares = (
                    _whole(assignment, groups, totals, options, rng, turn == last) if done else None
                )
            pricing = Pricing(space, assignment.centers, assignment.prices)
            if shares is not None:
                break
            bands = planner.next(
                pricing, groups.points, np.where(groups.pure, 1, groups.counts), blur
            )
    assert shares is not None
    moves = moves_for(engine, bands, groups.keys, groups.home, shares)
    moved = np.isin(groups.keys, moves.groups)
    return Rule(pricing, bands, moves, bands.ceiling(groups.home[moved], groups.margin[moved]))


def _whole(
    assignment: Assignment,
    groups: Groups,
    totals: Totals,
    options: Options,
    rng: np.random.Generator,
    last: bool,
) -> Shares | None:
    """Whole rows, or None if narrower bands might yet fit what these do not."""
    if totals.equal_demands and (shares := _undivided(assignment, groups)) is not None:
        return shares
    try:
        split = basic(assignment)
        return make_whole(split, groups.counts, groups.pure, totals, options, rng).shares
    except InfeasibleError as error:
        if last or error.proven or groups.pure.all():
            raise
        return None


def _undivided(assignment: Assignment, groups: Groups) -> Shares | None:
    """Shares that divide no pooled group, which saves a pass; None if that would cost too much.

    Each pooled group goes where most of it went, and single rows make up the difference.
    """
    points, limits, labels = groups.points, assignment.limits, assignment.labels
    single, pooled = np.flatnonzero(groups.pure), np.flatnonzero(~groups.pure)
    if not len(single) or not len(pooled):
        return None
    taken, part = np.bincount(labels[pooled], points.demand[pooled], limits.k), points.take(single)
    room = Limits(np.maximum(limits.low - taken, 0), limits.high - taken)
    if room.high.min() < 0 or not room.low.sum() <= part.total <= room.high.sum():
        return None
    rest = solve_assignment(part, assignment.centers, room, assignment.prices)
    arcs = assignment.arcs
    cost = rest.cost + arcs.cost[arcs.largest()[pooled]] @ points.mass[pooled]
    if cost > assignment.cost * (1 + GOOD_ENOUGH / 4):
        return None
    shares = rounded(basic(rest), groups.counts[single])
    return Shares.of(
        np.append(pooled, single[shares.group]),
        np.append(labels[pooled], shares.cluster),
        np.append(groups.counts[pooled], shares.count),
    )


def _doubt(groups: Groups, least: Array, old: Pricing, new: Assignment) -> float:
    """An estimate, as a share of the cost, of what is lost by moving pooled rows together."""
    change, arcs = new.prices - old.prices, new.arcs
    pooled = np.flatnonzero(~groups.pure & groups.points.priced & np.isfinite(groups.margin))
    home, rival = groups.home[pooled], groups.rival[pooled]
    gain = np.maximum(change[home] - change[rival] - least[pooled] / old.wall(home, rival), 0)
    # A group that goes to a third cluster does so on the word of one row.
    astray = (
        (arcs.flow > 0)
        & (arcs.sink != groups.home[arcs.point])
        & (arcs.sink != groups.rival[arcs.point])
    )
    astray = np.flatnonzero(astray & ~groups.pure[arcs.point])
    guess = arcs.flow[astray] @ np.abs(
        change[groups.home[arcs.point[astray]]] - change[arcs.sink[astray]]
    )
    return float(gain @ groups.points.demand[pooled] + guess) / (new.cost or 1.0)


def _improved(work: ExchangePass, pulls: Array, groups: Groups, assignment: Assignment) -> Array:
    """Centres after a step on all rows: the pass's exact sums, corrected for groups that move."""
    arcs, points = assignment.arcs, groups.points
    moved = np.flatnonzero((arcs.flow > 0) & (arcs.sink != groups.home[arcs.point]))
    point = arcs.point[moved]
    x, weight = points.x[point], arcs.flow[moved] * points.rate[point]
    pulls = (
        pulls + work.pulls(x, weight, arcs.sink[moved]) - work.pulls(x, weight, groups.home[point])
    )
    force, strength = pulls[:, :-1], pulls[:, -1:]
    step = points.space.stride * force / np.where(strength > 0, strength, np.inf)
    return points.space.project(assignment.centers + step)


def _radius(solved: Assignment, extent: float) -> Array:
    """A typical distance from each centre to its rows."""
    arcs, points, k = solved.arcs, solved.points, solved.limits.k
    weight = np.bincount(arcs.sink, arcs.flow * points.rate[arcs.point], k)
    mean = np.bincount(arcs.sink, arcs.flow * arcs.cost, k) / np.where(weight > 0, weight, 1)
    return np.maximum(mean ** (1 / points.space.power), 1e-6 * extent)


def whole_rule(engine: Engine, pricing: Pricing, survey: Survey, shares: Shares) -> Rule:
    """The labelling for an input whose distinct rows were all solved on the driver."""
    rows, measure = survey.pilot, survey.measure
    bands = Bands.of_single_rows(pricing, measure)
    home, keys = bands.locate(rows, pricing.space.embed(rows.x), measure.claim(rows))
    return Rule(pricing, bands, moves_for(engine, bands, keys, home, shares))
