"""This module improves whole labels and their centres where clusters have few rows.

It is a search by regions (`local_search/regions.py`), in which each is annealed with its centres
following their rows (`annealing.py`).
"""

from dataclasses import replace
from itertools import count
from typing import NamedTuple

import numpy as np

from capclust._problem.costs import Costs
from capclust._problem.limits import Limits
from capclust._solve.centers.annealing import FIXED, MEANS, MEDOIDS, RegionArrays, anneal_region
from capclust._solve.centers.polish import LabelledCenters, center_labels
from capclust._solve.graphs import find_components
from capclust._solve.local_search.regions import RegionJob, RoundCycle, draw_seed, run_round
from capclust._solve.packing.feasibility import PaddedLimits
from capclust._solve.points import Points
from capclust._solve.transport.assignment import FINE
from capclust._solve.transport.candidates import make_label_arcs
from capclust._support.arrays import Array, squared_norms, to_dense
from capclust._support.watch import is_out_of_time, report_status

# A region's table has the square of its rows. Large regions move centres far, and small ones give
# dense places a temperature of their own. Temperatures are shares of a row's mean cost, and
# penalties are multiples of that per mean demand. Low ones let rows pass through full clusters.
ROUNDS = RoundCycle((150, 900, 400), (0.6, 0.3, 0.6, 1.5), (6, 6, 6, 3, 24))
LEAST_CLUSTERS, LAST_TEMPERATURE, NEIGHBOURS = 8, 0.03, 24
# A run has so many sweeps; with fewer it seldom beats the labels that it starts from.
SWEEPS, LEAST_SWEEPS = 6000, 1400
# A problem of one region is annealed this many times in a round, on as many threads.
REPLICAS = 2


class _Region(NamedTuple):
    clusters: Array
    rows: Array


def reoptimize_regions(
    points: Points,
    limits: Limits,
    start: LabelledCenters,
    medoids: bool,
    fixed: bool,
    steps: float,
    rng: np.random.Generator,
) -> LabelledCenters:
    """Return feasible labels and centres that cost no more than the start, after about `steps`
    moves.
    """
    labels, centers, n = start.labels.copy(), start.costs.centers.copy(), len(points)
    # Free centres of another power than 2 are annealed as medoids, and judged as they are.
    model = FIXED if fixed else MEANS if points.space.power == 2 and not medoids else MEDOIDS
    steps /= 1 + (points.width // 8 if model == MEANS else 0)
    spent, usual = 0.0, min(max(steps / n / len(ROUNDS.region_sizes), LEAST_SWEEPS), SWEEPS)

    def get_costs() -> Costs:
        return start.costs.with_centers(centers)

    def anneal(job: RegionJob[_Region]) -> LabelledCenters | None:
        return _anneal(points, limits, get_costs(), labels, model, medoids, job)

    def adopt(region: _Region, found: LabelledCenters) -> None:
        _adopt(points, limits, labels, centers, region, found, fixed)

    for size, temperature, penalty in map(ROUNDS.get_round, count()):
        regions = _cut_regions(labels, centers, max(size, LEAST_CLUSTERS * n // limits.k), rng)
        regions *= REPLICAS if len(regions) == 1 else 1
        rows = sum(len(region.rows) for region in regions)
        sweeps = int(min(usual, (steps - spent) / rows))
        if sweeps < LEAST_SWEEPS or is_out_of_time():
            break
        spent += sweeps * rows
        temperatures = np.geomspace(temperature, LAST_TEMPERATURE, sweeps)
        jobs = [RegionJob(region, temperatures, penalty, draw_seed(rng)) for region in regions]
        run_round(jobs, anneal, adopt)
        cost = make_label_arcs(points, get_costs(), labels).total_cost
        report_status(f"improving regions, {spent / steps:.0%} done, cost {cost:.6g}")
    if model == FIXED:
        return LabelledCenters.of(points, get_costs(), labels)
    return center_labels(points, get_costs(), labels, medoids)


def _cut_regions(
    labels: Array, centers: Array, most_rows: int, rng: np.random.Generator
) -> list[_Region]:
    """Divide the clusters by random hyperplanes, until each region has few enough rows."""
    counts = np.bincount(labels, minlength=len(centers))
    members = np.split(np.argsort(labels, kind="stable"), np.cumsum(counts)[:-1])
    regions, pending = [], [np.arange(len(centers))]
    while pending:
        clusters = pending.pop()
        if counts[clusters].sum() <= most_rows or len(clusters) <= LEAST_CLUSTERS:
            rows = np.concatenate([members[j] for j in clusters])
            regions.append(_Region(np.sort(clusters), np.sort(rows)))
            continue
        one, other = centers[rng.choice(clusters, 2, replace=False)]
        clusters = clusters[np.argsort(centers[clusters] @ (one - other), kind="stable")]
        cut = round(len(clusters) * rng.uniform(0.35, 0.65))
        pending += [clusters[:cut], clusters[cut:]]
    return regions


def _anneal(
    points: Points,
    limits: Limits,
    costs: Costs,
    labels: Array,
    model: int,
    medoids: bool,
    job: RegionJob[_Region],
) -> LabelledCenters | None:
    """Return a region's labels after annealing, numbered within it, or None if none are
    feasible.
    """
    clusters, rows = job.region
    part, costs, n = points.take(rows), costs.select_clusters(clusters), len(rows)
    own = np.searchsorted(clusters, labels[rows])
    if n < 2 or not part.total or not (cost := make_label_arcs(part, costs, own).total_cost):
        return None
    part = replace(part, x=to_dense(part.x))
    limits = Limits(limits.low[clusters], limits.high[clusters])
    # A row that is its cluster's centre costs nothing, and should not dilute the mean.
    unit = cost / part.weight.mean() / max(n - costs.k * (model != FIXED), n / 4)
    temperatures, penalty = (
        unit * job.temperatures,
        float(job.penalties * unit / part.demand.mean()),
    )
    found = anneal_region(
        _build_region_arrays(part, costs, limits, model), own, temperatures, penalty, job.seed
    )
    if not limits.hold(np.bincount(found, part.demand, costs.k)):  # running sums may drift
        return None
    if model == FIXED:
        return LabelledCenters.of(part, costs, found)
    centers, members = costs.centers.copy(), np.bincount(found, minlength=costs.k)[:, None]
    sums = np.zeros_like(centers)
    np.add.at(sums, found, part.x)
    np.divide(sums, members, out=centers, where=members > 0)
    return center_labels(part, costs.with_centers(part.space.project(centers)), found, medoids)


def _build_region_arrays(part: Points, costs: Costs, limits: Limits, model: int) -> RegionArrays:
    x = part.x - part.x.mean(axis=0)
    norms = squared_norms(x)
    squared = np.maximum(norms[:, None] + norms - 2 * x @ x.T, 0)
    np.fill_diagonal(squared, -1)
    width = min(NEIGHBOURS, len(x) - 1)
    near = np.argpartition(squared, width, axis=1)[:, : width + 1]
    near = np.take_along_axis(near, np.take_along_axis(squared, near, 1).argsort(axis=1), 1)
    table = np.zeros((0, 0))
    if model == MEDOIDS:
        table = part.space.to_cost(np.maximum(squared, 0))
    elif model == FIXED:
        table = costs.compute_distances(part.x) ** part.space.power
    return RegionArrays(
        model=model,
        x=np.pad(x if model == MEANS else x[:, :0], ((0, 1), (0, 0))),
        table=np.pad(table, (0, 1)),
        weight=np.append(part.weight / part.weight.mean(), 0.0),
        demand=np.append(part.demand, 0.0),
        near=np.ascontiguousarray(near[:, 1:]),
        limits=PaddedLimits.of(limits),
    )


def _adopt(
    points: Points,
    limits: Limits,
    labels: Array,
    centers: Array,
    region: _Region,
    found: LabelledCenters,
    fixed: bool,
) -> None:
    """Take over, in place, those components of a region's new labels that save most together."""
    part, k = points.take(region.rows), len(region.clusters)
    own = np.searchsorted(region.clusters, labels[region.rows])
    old, new = (
        make_label_arcs(part, costs, those).cost * part.mass
        for costs, those in ((found.costs.with_centers(centers[region.clusters]), own), found[1:])
    )
    # The nodes are the old clusters and then the new. Each row ties one to another, and so does
    # each cluster that cannot change its number, for its centre or for its limits.
    numbered = np.arange(k if fixed or not limits.alike else 0)
    component = find_components(
        np.append(own, numbered), k + np.append(found.labels, numbered), 2 * k
    )
    total = int(component.max()) + 1
    changes = np.bincount(component[own], new - old, total) + FINE * old.mean()
    more = np.bincount(component[k:], minlength=total) - np.bincount(component[:k], minlength=total)
    chosen = np.isin(component, _choose_components(changes, more))

    number = np.full(k, -1)
    number[chosen[k:]] = region.clusters[chosen[:k]]
    moved = chosen[own]
    labels[region.rows[moved]] = number[found.labels[moved]]
    centers[number[chosen[k:]]] = found.costs.centers[chosen[k:]]


def _choose_components(changes: Array, more: Array) -> list[int]:
    """Return those whose `changes` of cost add up to least, and whose `more` clusters add up to
    none.
    """
    best: dict[int, tuple[float, list[int]]] = {0: (0.0, [])}
    for component in np.flatnonzero(more).tolist():
        for so_far, (change, taken) in list(best.items()):
            option = change + changes[component], [*taken, component]
            best[so_far + more[component]] = min(option, best.get(so_far + more[component], option))
    return [*best[0][1], *np.flatnonzero((more == 0) & (changes < 0)).tolist()]
