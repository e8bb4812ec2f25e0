"""This module goes from a sketch's tables to a heavy-cell coreset."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from capclust._coreset.budget import count_heavy_cells, thin_strata
from capclust._coreset.grid import Grid
from capclust._coreset.heavy_cells import find_parts
from capclust._coreset.passes import Amounts, ImportanceMeasure
from capclust._engine.tally import Tally
from capclust._problem.limits import Totals
from capclust._problem.metric import Space
from capclust._problem.rows import Rows
from capclust._sketch.encoding import COUNT, Tables, read_totals
from capclust._sketch.layout import COUNTERS, PLACE_STEP, REPEATS, WEIGHT_STEP, Layout
from capclust._sketch.peeling import RecoveredRows, peel
from capclust._support.arrays import Array, compute_deviations
from capclust._support.errors import SketchError
from capclust._support.hashing import mix, to_uniform

# If the rows read back stand for a weight that is off by this factor, they are too few to trust.
MOST_MISESTIMATE = 2
# A bucket of the repeats table shows one much-repeated row if it holds this many times the mean
# count, and so many more. A row read back is that one if its copies pass the mean by KNOWN_EXTRA.
REPEATED_FACTOR, REPEATED_EXTRA, KNOWN_EXTRA = 8, 32, 8
# The counters are in fixed point. If their sum is off by this share, the weights did not fit them.
COUNTER_ERROR = 1e-3
# A level with more than this share of its counters in use has too many collisions.
MOST_OCCUPIED = 0.5
# A cell is calibrated if it has about this many sampled rows, and its counter is within so many
# deviations of the sample's estimate. Otherwise that is taken for a collision.
LEAST_SAMPLED, MOST_DEVIATIONS = 2, 5


class _WeightedRows(NamedTuple):
    """Rows, the number that each stands for, and whether that is known for sure."""

    rows: Rows
    stands_for: Array
    sure: Array


class DecodedRows(NamedTuple):
    """A coreset of the surviving rows, their totals, and their unweighted standard deviations."""

    rows: Rows
    totals: Totals
    scale: Array


def decode(layout: Layout, tables: Tables, k: int, space: Space) -> DecodedRows:
    count, weight, demand = read_totals(tables)
    found = peel(layout, tables["buckets"])
    _check(found, tables, count, weight)
    sample = _weigh_rows(layout, tables, found)
    rows = sample.rows
    estimate = sample.stands_for @ rows.weight / weight
    if not 1 / MOST_MISESTIMATE < estimate < MOST_MISESTIMATE:
        raise SketchError(
            "The sketch could not be decoded: too few of its rows are readable. Build it again "
            "with a larger size or another seed, or give repeated rows ids."
        )
    stands_for = sample.stands_for if found.complete else _calibrate(layout, tables, sample, weight)
    amounts = Amounts(
        rows=_scale_to_total(count, stands_for, sample.sure),
        weight=_scale_to_total(weight, stands_for * rows.weight, sample.sure),
        demand=_scale_to_total(demand, stands_for * rows.demand, sample.sure),
    )
    totals = replace(Totals.of(rows.weight, rows.demand), rows=count, weight=weight, demand=demand)
    scale = compute_deviations(rows.x, amounts.rows)
    if len(rows) <= layout.size:
        return DecodedRows(Rows(rows.x, amounts.weight, amounts.demand), totals, scale)

    measure = ImportanceMeasure(count, weight, demand, layout.seed)
    grid = Grid.from_box(space, rows.x.min(axis=0), rows.x.max(axis=0), layout.seed)
    parts = find_parts(grid, rows.x, amounts.weight, count_heavy_cells(k, layout.size))
    index = np.arange(len(rows))
    share = measure.compute_share(amounts.weight, amounts.demand, amounts.rows)
    clock = -np.log(to_uniform(mix(index, layout.seed))) / share
    strata = Tally(index, np.column_stack(amounts), clock, rows.pack())
    return DecodedRows(thin_strata(strata, parts, measure, layout.size)[0], totals, scale)


def _scale_to_total(total: float, amounts: Array, sure: Array) -> Array:
    """Scale the amounts to a total.

    Rows that were found for sure keep their amounts, if the others can make up the total.
    """
    others_can = amounts[~sure].any() and amounts[sure].sum() < total
    scaled = ~sure if others_can else np.ones_like(sure)
    amounts = amounts.copy()
    if amounts[scaled].any():
        amounts[scaled] *= (total - amounts[~scaled].sum()) / amounts[scaled].sum()
    return amounts


def _check(found: RecoveredRows, tables: Tables, count: int, weight: float) -> None:
    wrong = np.flatnonzero(found.copies < 0)
    if (
        len(wrong)
        or weight < 0
        or (tables["repeats"][COUNT].view(np.int64) < 0).any()
        or (not count and not found.complete)
    ):
        example = f", such as {found.rows.x[wrong[0], :8].tolist()}" if len(wrong) else ""
        raise SketchError(
            f"A row was deleted that was never inserted{example}. A delete must repeat its insert "
            "exactly: features, weight, demand and id. Insert that row to undo the delete."
        )
    if not weight:
        raise SketchError("The sketch is empty: it holds no row of any weight. Insert rows first.")


def _weigh_rows(layout: Layout, tables: Tables, found: RecoveredRows) -> _WeightedRows:
    """Return each row that was read back, by the inverse of its chance.

    Copies of a row without ids are found all together or not at all. Where they are very many,
    the repeats table shows them, and shows about where they lie even if they were not found.
    """
    chance, values, copies = found.chance.copy(), found.rows.pack(), found.copies.astype(np.float64)
    table = tables["repeats"].view(np.int64).astype(np.float64)
    mean_count = table[COUNT].mean()
    repeated = table[COUNT] > REPEATED_FACTOR * mean_count + REPEATED_EXTRA
    if repeated.any() and not found.complete:
        bucket = layout.find_repeat_buckets(found.hashes)
        known = repeated[bucket] & (copies > mean_count + KNOWN_EXTRA)
        chance[known] = 1.0
        excess = table - table[:, ~repeated].mean(axis=1, keepdims=True)
        missing = excess[:, repeated & (np.bincount(bucket[known], minlength=REPEATS) == 0)]
        values = np.vstack([values, _guess_rows(layout, missing, values)])
        copies = np.append(copies, missing[COUNT])
        chance = np.append(chance, np.ones(missing.shape[1]))
    kept = chance > 0
    return _WeightedRows(Rows.unpack(values[kept]), copies[kept] / chance[kept], chance[kept] == 1)


def _guess_rows(layout: Layout, sums: Array, known: Array) -> Array:
    """Return packed rows, from what these buckets of the repeats table hold beyond their
    background.
    """
    mean = (sums[1:] / sums[COUNT]).T
    x = layout.middle + mean[:, :-2] * PLACE_STEP * layout.side
    amounts = np.maximum(mean[:, -2:] * WEIGHT_STEP, 0)
    if len(known):  # a guess should not blur a weight or demand that all rows share
        amounts = np.where(np.ptp(known[:, -2:], axis=0) == 0, known[0, -2:], amounts)
    return np.hstack([x, amounts])


def _calibrate(layout: Layout, tables: Tables, sample: _WeightedRows, weight: float) -> Array:
    """Return `stands_for`, scaled so that each well-sampled cell has the weight that its counters
    show.
    """
    rows, stands_for, sure = sample.rows, sample.stands_for.copy(), sample.sure
    counters = tables["counters"][0].view(np.int64) * WEIGHT_STEP
    if abs(counters[:COUNTERS].sum() / weight - 1) > COUNTER_ERROR:
        return stands_for
    cells = layout.hash_cells(rows.x)
    places = layout.find_counters(cells)
    occupied = (counters.reshape(len(cells), -1) > 0).mean(axis=1)
    for level in np.flatnonzero(occupied <= MOST_OCCUPIED)[::-1]:  # from fine to coarse
        _, first, cell = np.unique(cells[level], return_index=True, return_inverse=True)
        amount = stands_for * rows.weight
        counted = counters[places[level][:, first]].min(axis=0) - np.bincount(cell, amount * sure)
        estimate = np.bincount(cell, amount * ~sure)
        variance = np.bincount(cell, amount**2 * ~sure)
        well_sampled = counted * estimate > LEAST_SAMPLED * variance
        plausible = np.abs(counted - estimate) < MOST_DEVIATIONS * np.sqrt(variance)
        usable = well_sampled & plausible
        factor = counted / np.where(usable, estimate, 1)
        stands_for *= np.where(usable[cell] & ~sure, factor[cell], 1)
    return stands_for
