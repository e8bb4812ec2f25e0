"""This module says what easing one cluster's limit would save, found by making the moves that it
would allow.

Prices alone can promise a saving that no labels achieve, as when no other cluster may shrink. Moves
that keep all other limits cannot. A new assignment may find more, so these are lower bounds.
"""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from capclust._problem.items import Items
from capclust._problem.model import Model
from capclust._problem.rows import NONE
from capclust._support.arrays import Array

from .status import SizeStatus

if TYPE_CHECKING:  # it would import the solver
    from .sample import LabelledSample

# So many clusters are tried on each side, by their prices, and so many savings are listed.
MOST_TRIED, MOST_LISTED = 12, 10
# A limit is eased by about this share of the mean size.
STEP = 0.01
# A smaller share of the cost is not worth a word.
LEAST_SAVING = 1e-6


class Saving(NamedTuple):
    """Raising the cluster's maximum, or else lowering its minimum, by `step` saves this `cost`."""

    cluster: int
    is_maximum: bool
    step: float
    cost: float


def find_savings(
    summary: Mapping[str, Any], model: Model, sample: "LabelledSample"
) -> list[Saving]:
    """Return the largest savings. There are none where a move could break any other condition."""
    has_more_limits = len(summary["demands"] or ()) > 1 or summary["strata"] or summary["connected"]
    has_more_limits = has_more_limits or summary["groups"] or summary["levels"]
    has_more_limits = has_more_limits or model.roles.together or model.minimax_radius is not None
    if has_more_limits or summary["added"] or not summary["exact"] or not len(sample.labels):
        return []
    limits, items = SizeStatus(summary), model.cost_model.build_items(sample.rows, np.zeros(0))
    is_free = (sample.labels > NONE) & (items.pinned == NONE) & (items.demands[:, 0] > 0)
    if not is_free.any():
        return []
    items, labels = items.with_counts(sample.counts)[is_free], sample.labels[is_free]
    cost_model, power = model.cost_model, model.space.power
    # A row that is still in its previous cluster would pay for leaving.
    staying = cost_model.measure_distance_to(items.x, labels) ** power
    staying -= cost_model.move_cost * (items.previous == labels)
    typical = float(np.median(items.demands))
    # Whole rows of unequal size do not fill a limit to the brim.
    unused = typical if np.ptp(items.demands) else 0.0
    step = _round_up(max(STEP * limits.sizes.mean(), typical + unused))

    found, by_price = [], np.argsort(limits.prices, kind="stable")
    for cluster in by_price[limits.is_at_maximum[by_price]][::-1][:MOST_TRIED].tolist():
        there = cost_model.measure_distance_to(items.x, np.full(len(items), cluster)) ** power
        saved = _move_rows(items, staying - there, labels, limits.sizes - limits.low, step - unused)
        found.append(Saving(cluster, True, step, saved))
    for cluster in by_price[limits.is_at_minimum[by_price]][:MOST_TRIED].tolist():
        if len(own := np.flatnonzero(labels == cluster)):
            costs, room = (
                cost_model.compute_distances(items.x[own]) ** power,
                limits.high - limits.sizes,
            )
            costs[:, (room <= 0) | (np.arange(model.k) == cluster)] = np.inf
            gain = staying[own] - costs.min(axis=1)
            saved = _move_rows(items[own], gain, costs.argmin(axis=1), room, step - unused)
            found.append(Saving(cluster, False, step, saved))
    # With rows of unequal size, another run may end as far from the best labels as this one can be.
    absolute_gap = summary["cost"] * (summary["assignment_gap"] or 0.0)
    found = [one._replace(cost=one.cost - absolute_gap) for one in found]
    worthwhile = [one for one in found if one.cost > LEAST_SAVING * summary["cost"]]
    return sorted(worthwhile, key=lambda one: -one.cost)[:MOST_LISTED]


def _move_rows(items: Items, gain: Array, partner: Array, slack: Array, step: float) -> float:
    """Return what the best moves save, until they add up to `step`.

    Each row gains so much for a unit of weight, and uses up the `slack` of a `partner` cluster.
    """
    demand, slack, saved = items.demands[:, 0], slack.copy(), 0.0
    useful = np.flatnonzero((gain > 0) & (slack[partner] >= demand))
    for row in useful[np.argsort(-gain[useful] * items.weight[useful] / demand[useful])]:
        moved = min(items.count[row], min(step, slack[partner[row]]) // demand[row])
        saved += moved * items.weight[row] * gain[row]
        step -= moved * demand[row]
        slack[partner[row]] -= moved * demand[row]
        if step <= 0:
            break
    return float(saved)


def _round_up(value: float) -> float:
    """Return the next number that has one significant digit."""
    unit = 10.0 ** math.floor(math.log10(value))
    return math.ceil(value / unit - 1e-9) * unit
