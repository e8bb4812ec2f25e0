"""This module puts some rows and clusters into the form that the annealing takes."""

from typing import NamedTuple

import numpy as np

from capclust._problem.capacities import Capacities
from capclust._problem.items import Items
from capclust._problem.limits import ROUNDING
from capclust._solve.general.annealing import FORBIDDEN, Subproblem
from capclust._support.arrays import Array

# A row may swap with so many near rows, and a region chooses among at most so many sites.
NEIGHBOURS, MOST_SITES = 20, 320
# Each row of a region proposes at least so many of those sites.
SITES_PER_ROW = 3


class RegionResult(NamedTuple):
    """The new `labels` of a region's `rows`, and the `locations` of its clusters."""

    rows: Array
    labels: Array
    locations: Array


def build_subproblem(
    rows: Items,
    cost: Array,
    near: Array,
    capacities: Capacities,
    prices: Array,
    taken: Array | float = 0.0,
) -> Subproblem:
    """Return a subproblem at fixed centres, in units of a usual cost.

    Other rows have `taken` some room.
    """
    units, (k, resources), m = capacities.resources.units, capacities.shape, rows.demands.shape[1]
    # Half the rounding that `Capacities.hold` allows. A limit of 0 must allow for running sums too.
    low = np.where(
        capacities.low > 0, capacities.low * (1 - ROUNDING / 2) - taken, -FORBIDDEN * units
    )
    high = np.minimum(
        capacities.high * (1 + ROUNDING / 2) - taken + ROUNDING**1.2 * units, FORBIDDEN * units
    )
    return Subproblem(
        cost=pad_table(cost),
        travel=np.zeros((len(rows) + 1, 0)),
        unsuited=np.zeros((k, 0)),
        has_site=np.zeros(k, np.bool_),
        near=np.ascontiguousarray(near, np.int64),
        demands=pad_table(rows.demands / units[:m]),
        stratum=np.append(rows.stratum + m * (resources > m), -1).astype(np.int64),
        low=np.ascontiguousarray(low / units),
        high=np.ascontiguousarray(high / units),
        prices=np.ascontiguousarray(prices * units),
        moments=np.zeros((len(rows) + 1, 0)),
    )


def pad_table(table: Array) -> Array:
    """Return the table with a row of zeros for "no row", and nothing infinite."""
    return np.ascontiguousarray(np.pad(np.minimum(table, FORBIDDEN), ((0, 1), (0, 0))))


def find_least_columns(table: Array, count: int) -> Array:
    """Return, for each row, the columns of its `count` least values, the least first."""
    count = min(count, table.shape[1])
    columns = np.argpartition(table, count - 1, axis=1)[:, :count]
    order = np.take_along_axis(table, columns, 1).argsort(axis=1, kind="stable")
    return np.take_along_axis(columns, order, 1)


def rank_candidate_sites(travel: Array, too_far: float | None = None) -> Array:
    """Return distinct columns: the cheapest of each row first, then the second cheapest.

    A row proposes none that costs it `too_far` or more.
    """
    ranked = find_least_columns(travel, max(SITES_PER_ROW, MOST_SITES // len(travel))).T
    if too_far is not None:
        ranked = ranked[np.take_along_axis(travel.T, ranked, 0) < too_far]
    ranked = ranked.ravel()
    return ranked[np.sort(np.unique(ranked, return_index=True)[1])]


def measure_row_separation(travel: Array, weight: Array) -> Array:
    """Return how far (n, n) each row is from the nearest site of each other row."""
    return travel[:, travel.argmin(axis=1)] / np.maximum(weight, 1e-150)[:, None]


def list_near_rows(separation: Array) -> Array:
    """Return each row's nearest others (n, NEIGHBOURS). This overwrites the table's diagonal."""
    np.fill_diagonal(separation, np.inf)
    return find_least_columns(separation, min(NEIGHBOURS, len(separation) - 1))
