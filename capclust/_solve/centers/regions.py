"""Improving whole labels where clusters have few rows: solve one region after another again.

Each round cuts the clusters into regions, and anneals each (`melting.py`). The result differs from
the present labels in separate patches, some better and some worse, and we keep the better ones.
That is Taillard's POPMUSIC, with a partition crossover.
"""

from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import numpy as np

from capclust._problem.costs import Costs
from capclust._problem.limits import Limits
from capclust._solve.centers.annealing import FIXED, MEANS, MEDOIDS, RegionArrays, anneal_region
from capclust._solve.centers.polish import LabelledCenters, centered
from capclust._solve.graphs import components
from capclust._solve.packing.fitting import Tolerant
from capclust._solve.points import Points
from capclust._solve.transport.assignment import FINE
from capclust._solve.transport.candidates import labelled
from capclust._support.arrays import Array, dense, squared_norms
from capclust._support.threads import in_threads
from capclust._support.watch import out_of_time, report

# A region's table has the square of its rows. Large regions move centres far, and small ones give
# dense places a temperature of their own, so the rounds take turns.
REGION_ROWS, LEAST_CLUSTERS = (150, 900, 400), 8
NEIGHBOURS = 24
# A run has so many sweeps; with fewer it seldom beats the labels that it starts from.
SWEEPS, LEAST_SWEEPS = 6000, 1400
# Temperatures are shares of a row's mean cost, and fines multiples of that per mean demand. Low
# fines let rows pass through full clusters, but may not be paid off. Rounds take turns with these.
FIRST_TEMPERATURES, LAST_TEMPERATURE, PENALTIES = (0.6, 0.3, 0.6, 1.5), 0.03, (6, 6, 6, 3, 24)
# A problem of one region is annealed this many times in a round, on as many threads.
REPLICAS = 2


class _Job(NamedTuple):
    clusters: Array
    rows: Array
    sweeps: int
    temperature: float
    penalty: float
    seed: int


def reoptimize_regions(
    points: Points,
    limits: Limits,
    start: LabelledCenters,
    medoids: bool,
    fixed: bool,
    steps: float,
    rng: np.random.Generator,
) -> LabelledCenters:
    """Labels and centres that keep the limits and cost no more, after about `steps` trials."""
    labels, centers, n = start.labels.copy(), start.costs.centers.copy(), len(points)
    # Free centres of another power than 2 are annealed as medoids, and judged as they are.
    model = FIXED if fixed else MEANS if points.space.power == 2 and not medoids else MEDOIDS
    steps /= 1 + (points.width // 8 if model == MEANS else 0)
    spent, usual = 0.0, min(max(steps / n / len(REGION_ROWS), LEAST_SWEEPS), SWEEPS)
    for turn in count():
        rows = max(REGION_ROWS[turn % len(REGION_ROWS)], LEAST_CLUSTERS * n // limits.k)
        counts = np.bincount(labels, minlength=limits.k)
        members = np.split(np.argsort(labels, kind="stable"), np.cumsum(counts)[:-1])
        regions = list(_regions(centers, counts, rows, rng))
        copies = REPLICAS if len(regions) == 1 else 1
        sweeps = int(min(usual, (steps - spent) / n / copies))
        if sweeps < LEAST_SWEEPS or out_of_time():
            break
        spent += sweeps * n * copies
        temperature, penalty = (
            FIRST_TEMPERATURES[turn % len(FIRST_TEMPERATURES)],
            PENALTIES[turn % len(PENALTIES)],
        )
        jobs = [
            _Job(
                region,
                np.sort(np.concatenate([members[j] for j in region])),
                sweeps,
                temperature,
                penalty,
                int(seed),
            )
            for region in regions
            for seed in rng.integers(1, 2**63, copies)
        ]
        costs, before = start.costs.with_centers(centers.copy()), labels.copy()

        def solve(
            job: _Job, costs: Costs = costs, before: Array = before
        ) -> LabelledCenters | None:
            return _solved(points, limits, costs, before, model, medoids, job)

        for job, found in zip(jobs, in_threads(solve, jobs), strict=True):
            if found is not None:
                _adopt(points, limits, labels, centers, job, found, fixed)
        cost = labelled(points, start.costs.with_centers(centers), labels).total_cost
        report(f"regrouping, {spent / steps:.0%} done, cost {cost:.6g}")
    costs = start.costs.with_centers(centers)
    if model == FIXED:
        return LabelledCenters(labelled(points, costs, labels).total_cost, costs, labels)
    return centered(points, costs, labels, medoids)


def _regions(centers: Array, rows: Array, most: int, rng: np.random.Generator) -> Iterator[Array]:
    """Sets of neighbouring clusters with at most about so many rows, by random cuts."""
    pending = [np.arange(len(centers))]
    while pending:
        clusters = pending.pop()
        if rows[clusters].sum() <= most or len(clusters) <= LEAST_CLUSTERS:
            yield np.sort(clusters)
            continue
        one, other = centers[rng.choice(clusters, 2, replace=False)]
        clusters = clusters[np.argsort(centers[clusters] @ (one - other), kind="stable")]
        cut = round(len(clusters) * rng.uniform(0.35, 0.65))
        pending += [clusters[:cut], clusters[cut:]]


def _solved(
    points: Points,
    limits: Limits,
    costs: Costs,
    labels: Array,
    model: int,
    medoids: bool,
    job: _Job,
) -> LabelledCenters | None:
    """A region's labels after annealing, numbered within it."""
    part, costs, n = points.take(job.rows), costs.of_clusters(job.clusters), len(job.rows)
    own = np.searchsorted(job.clusters, labels[job.rows])
    if n < 2 or not part.total or not (cost := labelled(part, costs, own).total_cost):
        return None
    limits = Limits(limits.low[job.clusters], limits.high[job.clusters])
    # A row that is its cluster's centre costs nothing, and should not dilute the mean.
    unit = cost / part.weight.mean() / max(n - costs.k * (model != FIXED), n / 4)
    temperatures = unit * np.geomspace(job.temperature, LAST_TEMPERATURE, job.sweeps)
    penalty = job.penalty * unit / part.demand.mean()
    found = anneal_region(_region(part, costs, limits, model), own, temperatures, penalty, job.seed)
    if not limits.hold(np.bincount(found, part.demand, costs.k)):  # running sums may drift
        return None
    if model == FIXED:
        return LabelledCenters(labelled(part, costs, found).total_cost, costs, found)
    centers, members = costs.centers.copy(), np.bincount(found, minlength=costs.k)[:, None]
    sums = np.zeros_like(centers)
    np.add.at(sums, found, part.x)
    np.divide(sums, members, out=centers, where=members > 0)
    return centered(part, costs.with_centers(part.space.project(centers)), found, medoids)


def _region(part: Points, costs: Costs, limits: Limits, model: int) -> RegionArrays:
    x = dense(part.x) - part.x.mean(axis=0)
    norms = squared_norms(x)
    squared = np.maximum(norms[:, None] + norms - 2 * x @ x.T, 0)
    np.fill_diagonal(squared, -1)
    width = min(NEIGHBOURS, len(x) - 1)
    near = np.argpartition(squared, width, axis=1)[:, : width + 1]
    near = np.take_along_axis(near, np.take_along_axis(squared, near, 1).argsort(axis=1), 1)
    table = np.zeros((0, 0))
    if model == MEDOIDS:
        table = part.space.cost(np.maximum(squared, 0))
    elif model == FIXED:
        table = costs.distances(dense(part.x)) ** part.space.power
    return RegionArrays(
        model=model,
        x=np.pad(x if model == MEANS else x[:, :0], ((0, 1), (0, 0))),
        table=np.pad(table, (0, 1)),
        weight=np.append(part.weight / part.weight.mean(), 0.0),
        demand=np.append(part.demand, 0.0),
        near=np.ascontiguousarray(near[:, 1:]),
        limits=Tolerant.of(limits),
    )


def _adopt(
    points: Points,
    limits: Limits,
    labels: Array,
    centers: Array,
    job: _Job,
    found: LabelledCenters,
    fixed: bool,
) -> None:
    """Take over, in place, those patches of a region's new labels that save most together."""
    part, k = points.take(job.rows), len(job.clusters)
    own = np.searchsorted(job.clusters, labels[job.rows])
    old, new = (
        labelled(part, costs, those).cost * part.mass
        for costs, those in ((found.costs.with_centers(centers[job.clusters]), own), found[1:])
    )
    # The nodes are the old clusters and then the new. Each row ties one to another, and so does
    # each cluster that cannot change its number, for its centre or for its limits.
    numbered = np.arange(k if fixed or not limits.alike else 0)
    patch = components(np.append(own, numbered), k + np.append(found.labels, numbered), 2 * k)
    patches = int(patch.max()) + 1
    changes = np.bincount(patch[own], new - old, patches) + FINE * old.mean()
    more = np.bincount(patch[k:], minlength=patches) - np.bincount(patch[:k], minlength=patches)
    chosen = np.isin(patch, _best_patches(changes, more))

    number = np.full(k, -1)
    number[chosen[k:]] = job.clusters[chosen[:k]]
    moved = chosen[own]
    labels[job.rows[moved]] = number[found.labels[moved]]
    centers[number[chosen[k:]]] = found.costs.centers[chosen[k:]]


def _best_patches(changes: Array, more: Array) -> list[int]:
    """Those whose `changes` of cost add up to least, and whose `more` clusters add up to none."""
    best: dict[int, tuple[float, list[int]]] = {0: (0.0, [])}
    for patch in np.flatnonzero(more).tolist():
        for so_far, (change, taken) in list(best.items()):
            option = change + changes[patch], [*taken, patch]
            best[so_far + more[patch]] = min(option, best.get(so_far + more[patch], option))
    return [*best[0][1], *np.flatnonzero((more == 0) & (changes < 0)).tolist()]
