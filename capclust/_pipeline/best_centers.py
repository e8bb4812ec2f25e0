"""This module gives each cluster of given labels its best centre, in passes over the rows.

A free centre is the mean, or for other costs the limit of Weiszfeld's method. Medoids and sites are
chosen among candidates. A centre that keeps its rows within the radius beats one that does not.
For the largest distance, a free centre is that of the least enclosing ball.
"""

import numpy as np

from capclust._coreset.dataset import Dataset
from capclust._engine.base import Engine
from capclust._labelling.center_passes import (
    CandidatesPass,
    ExtremeRowsPass,
    MeansPass,
    WeiszfeldPass,
    read_by_cluster,
)
from capclust._problem.bounds import Bounds
from capclust._problem.cost_model import CostModel
from capclust._problem.costs import Costs
from capclust._problem.limits import Limits
from capclust._problem.metric import Space
from capclust._problem.problem import Problem
from capclust._problem.roles import LABEL_ROLE
from capclust._problem.rows import NONE
from capclust._support.arrays import Array, squared_norms, to_dense

# Weiszfeld's method stops when a step saves less than this share of the cost, or after so many
# steps. The second figures are for streamed rows, where each step is a pass.
HELD_STOP, STREAMED_STOP = (1e-13, 1000), (1e-6, 20)
# A medoid is chosen among so many rows near the best free centre, with at most so many values in
# all. A free centre is compared with a few, since Weiszfeld's method is slow to reach a row.
MEDOID_CANDIDATES, CANDIDATE_VALUES, FREE_CANDIDATES = 500, 1 << 23, 2
# To bring a cluster within the radius, so many of its farthest rows are added, so many times.
FAR_ROWS, RADIUS_ROUNDS = 16, 8
# A centre is moved this share farther than the radius needs, which allows for rounding.
RADIUS_MARGIN = 1e-9


def find_best_centers(
    dataset: Dataset, problem: Problem, space: Space, k: int, bounds: Bounds
) -> tuple[Array, Array | None, Bounds]:
    """Return the centres in the input's units, their numbers if they are sites, and their
    limits.
    """
    if problem.sites is not None:
        return _choose_sites(dataset, problem, space, k, bounds)
    engine, chord = dataset.engine, CostModel.of(space, np.zeros(0), problem.max_distance).chord
    costs = _find_means(dataset, space, k)
    if problem.is_minimax:
        costs = _find_enclosing_balls(engine, costs)
    elif not space.quadratic:
        costs = _run_weiszfeld(engine, costs, *(HELD_STOP if dataset.is_held else STREAMED_STOP))
    if problem.medoids:
        count = int(np.clip(CANDIDATE_VALUES // costs.centers.size, 1, MEDOID_CANDIDATES))
        candidates = _list_extreme_rows(
            engine, costs, count, otherwise=to_dense(dataset.rows.x[:1])
        )
        centers = _choose_among(engine, problem, space, candidates)
    else:
        if chord < np.inf:
            costs = _move_within_radius(engine, costs, chord)
        centers = space.restore(costs.centers)
        if not space.quadratic:
            rows = _list_extreme_rows(engine, costs, FREE_CANDIDATES, otherwise=centers)
            centers = _choose_among(engine, problem, space, np.hstack([centers[:, None], rows]))
    if problem.fixed_centers is not None:
        centers[: problem.fixed_count] = problem.fixed_centers
    return centers, None, bounds


def _find_means(dataset: Dataset, space: Space, k: int) -> Costs:
    """Return the weighted means. A cluster without weight gets its plain mean, or that of all."""
    origin = space.embed(to_dense(dataset.rows.x[:1]))[0]
    sums = read_by_cluster(dataset.engine.scan("centres", MeansPass(space, origin))["sums"], k)
    weighted, plain = np.split(sums, 2, axis=1)
    sums = np.where(weighted[:, :1] > 0, weighted, plain)
    sums = np.where(sums[:, :1] > 0, sums, plain.sum(axis=0))
    return Costs(space, space.project(origin + sums[:, 1:] / np.maximum(sums[:, :1], 1e-300)))


def _run_weiszfeld(engine: Engine, costs: Costs, least_gain: float, steps: int) -> Costs:
    space, best, least = costs.space, costs.centers.copy(), np.full(costs.k, np.inf)
    with engine.progress.stage("centres"):
        for _ in range(steps):
            sums = read_by_cluster(
                engine.scan_quietly("centres", WeiszfeldPass(costs))["sums"], costs.k
            )
            cost, pull, step = sums[:, 0], sums[:, 1:2], sums[:, 2:]
            gain, is_better = np.maximum(least - cost, 0).sum(), cost < least
            best[is_better], least[is_better] = costs.centers[is_better], cost[is_better]
            if gain <= least_gain * least.sum():
                break
            shift = space.step_size * step / np.where(pull > 0, pull, np.inf)
            costs = costs.with_centers(space.project(costs.centers + shift))
    return costs.with_centers(best)


def _list_extreme_rows(
    engine: Engine, costs: Costs, count: int, otherwise: Array, is_farthest: bool = False
) -> Array:
    """Return (k, count, d) rows of each cluster, in the input's units.

    A small cluster repeats its first row. An empty one has its row of `otherwise`.
    """
    found = engine.scan("centres", ExtremeRowsPass(costs, count, is_farthest))["rows"]
    cluster, place = np.divmod(found.keys.astype(np.intp), count)
    first = np.broadcast_to(otherwise, (costs.k, engine.width)).copy()
    first[cluster[place == 0]] = found.sample[place == 0]
    rows = np.repeat(first[:, None], place.max(initial=0) + 1, axis=1)
    rows[cluster, place] = found.sample
    return rows


def _score_candidates(
    engine: Engine, problem: Problem, space: Space, k: int, candidates: Array
) -> tuple[Array, Array, Array]:
    """Return each cluster's cost (k, c) and rows out of reach (k, c), and its sizes (k, m)."""
    embedded = space.embed(candidates.reshape(-1, candidates.shape[-1]))
    embedded = embedded.reshape(*candidates.shape[:-1], -1)
    work = CandidatesPass(CostModel.of(space, embedded, problem.max_distance), embedded)
    found, count = engine.scan("centres", work), candidates.shape[-2]
    sums = read_by_cluster(found["sums"], k)
    costs = sums[:, :count]
    if problem.is_minimax:
        farthest, costs = found["farthest"], np.zeros((k, count))
        costs.flat[farthest.keys.astype(np.intp)] = np.nan_to_num(-farthest.rank, posinf=0)
    return costs, sums[:, count : 2 * count], sums[:, 2 * count :]


def _choose_among(engine: Engine, problem: Problem, space: Space, candidates: Array) -> Array:
    """Return the best of each cluster's own `candidates` (k, c, d)."""
    travel, out_of_reach, _ = _score_candidates(engine, problem, space, len(candidates), candidates)
    best = np.lexsort((travel, out_of_reach > 0), axis=1)[:, 0]
    return candidates[np.arange(len(candidates)), best]


def _choose_sites(
    dataset: Dataset, problem: Problem, space: Space, k: int, bounds: Bounds
) -> tuple[Array, Array, Bounds]:
    """Match clusters to distinct sites, with the fewest broken limits and then the least travel."""
    from scipy.optimize import linear_sum_assignment  # it is slow to import

    sites, first = problem.sites, problem.fixed_count
    assert sites is not None
    travel, out_of_reach, sizes = _score_candidates(dataset.engine, problem, space, k, sites)
    travel = travel + problem.list_opening_costs(first + np.arange(len(sites)))
    broken = (out_of_reach > 0) * 1.0
    if problem.has_site_bounds:
        broken += Limits(bounds.minima, bounds.maxima).measure_violation(sizes[:, None]).any(axis=2)
    if problem.required is not None:
        broken -= (2 * k + 1) * problem.required
    costs = travel + (2 * travel.max(1).sum() + 1) * broken
    if LABEL_ROLE in problem.roles.named:  # the labels say which site each cluster has
        for cluster, place in list(enumerate(np.sort(problem.locked_places)))[first:]:
            costs[cluster, np.arange(len(sites)) != place - first] = np.inf
    chosen = linear_sum_assignment(costs[first:])[1]
    if problem.is_minimax:
        chosen = _lower_bottleneck(costs[first:] - travel[first:], travel[first:], chosen)

    centers = sites[chosen]
    if problem.has_site_bounds:
        bounds = problem.select_site_bounds(chosen)
    if problem.fixed_centers is not None:
        centers = np.vstack([problem.fixed_centers, centers])
    return centers, np.append(np.full(first, NONE), chosen), bounds


def _lower_bottleneck(penalties: Array, radii: Array, chosen: Array) -> Array:
    """Return the sites with the least largest radius, of those that are penalised no more."""
    from scipy.optimize import linear_sum_assignment  # it is slow to import

    clusters = np.arange(len(chosen))
    allowed = penalties[clusters, chosen].sum() + radii.max(initial=0)
    while (largest := radii[clusters, chosen].max(initial=0)) > 0:
        try:
            other = linear_sum_assignment(np.where(radii < largest, penalties + radii, np.inf))[1]
        except ValueError:  # no matching is left
            break
        if penalties[clusters, other].sum() > allowed:
            break
        chosen = other
    return chosen


def _find_enclosing_balls(engine: Engine, costs: Costs) -> Costs:
    """Return the centres of the least balls around ever more of each cluster's farthest rows."""
    space, centers = costs.space, costs.centers.copy()
    far_rows, reached = np.empty((costs.k, 0, centers.shape[1])), np.zeros(costs.k)
    for _ in range(RADIUS_ROUNDS):
        rows = _list_farthest_rows(engine, costs.with_centers(centers))
        far_rows = np.hstack([far_rows, rows])
        is_out = squared_norms(rows[:, 0] - centers) > reached * (1 + RADIUS_MARGIN)
        if not is_out.any():
            break
        for cluster in np.flatnonzero(is_out):
            centers[cluster] = space.project(_enclose_rows(far_rows[cluster])[None])[0]
            reached[cluster] = squared_norms(far_rows[cluster] - centers[cluster]).max()
    return costs.with_centers(centers)


def _enclose_rows(rows: Array) -> Array:
    """Return the centre of the least ball around a few rows. It is a mixture of them."""
    from scipy.optimize import minimize  # it is slow to import

    rows = np.unique(rows, axis=0)
    offsets = (rows - rows.mean(axis=0)) / (np.ptp(rows, axis=0).max() or 1.0)
    products = offsets @ offsets.T
    found = minimize(
        lambda mixture: mixture @ products @ mixture - mixture @ products.diagonal(),
        np.full(len(rows), 1 / len(rows)),
        jac=lambda mixture: 2 * products @ mixture - products.diagonal(),
        method="SLSQP",
        bounds=[(0, 1)] * len(rows),
        constraints={"type": "eq", "fun": lambda mixture: mixture.sum() - 1},
        options={"ftol": 1e-15, "maxiter": 500},
    )
    return np.asarray(rows[0] + found.x @ (rows - rows[0]))


def _move_within_radius(engine: Engine, best: Costs, chord: float) -> Costs:
    """Return the nearest centres to the `best` that reach all their rows, where there are such."""
    space, centers = best.space, best.centers.copy()
    far_rows, is_hopeless = np.empty((best.k, 0, centers.shape[1])), np.zeros(best.k, np.bool_)
    for _ in range(RADIUS_ROUNDS):
        rows = _list_farthest_rows(engine, best.with_centers(centers))
        far_rows = np.hstack([far_rows, rows])
        is_out = (squared_norms(rows[:, 0] - centers) > chord**2) & ~is_hopeless
        if not is_out.any():
            break
        for cluster in np.flatnonzero(is_out):
            moved = _project_within(best.centers[cluster], far_rows[cluster], chord, space)
            is_hopeless[cluster] = moved is None
            centers[cluster] = best.centers[cluster] if moved is None else moved
    return best.with_centers(centers)


def _project_within(center: Array, rows: Array, chord: float, space: Space) -> Array | None:
    """Return the place nearest to `center` that is within `chord` of all `rows`, if there is
    one.
    """
    from scipy.optimize import minimize  # it is slow to import

    if not chord:
        return None if np.ptp(rows, axis=0).any() else rows[0]
    offsets = (rows - center) / chord

    def place(step: Array) -> Array:
        return space.project((center + chord * step)[None])[0]

    def slack(step: Array) -> Array:
        return 1 - 2 * RADIUS_MARGIN - squared_norms(offsets - (place(step) - center) / chord)

    start, options = np.zeros(len(center)), {"ftol": 1e-14, "maxiter": 200}
    within = {"type": "ineq", "fun": slack}
    found = minimize(lambda s: s @ s, start, method="SLSQP", constraints=within, options=options)
    return place(found.x) if squared_norms(rows - place(found.x)).max() <= chord**2 else None


def _list_farthest_rows(engine: Engine, costs: Costs) -> Array:
    """Return the embedded rows (k, FAR_ROWS, d) that are farthest from their clusters' centres."""
    restored = costs.space.restore(costs.centers)
    rows = _list_extreme_rows(engine, costs, FAR_ROWS, restored, is_farthest=True)
    return costs.space.embed(rows.reshape(-1, engine.width)).reshape(*rows.shape[:2], -1)
