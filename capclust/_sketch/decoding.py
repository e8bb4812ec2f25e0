"""From a sketch's tables to a heavy-cell coreset."""

import numpy as np

from capclust._coreset.budget import heavy_cell_count, thin
from capclust._coreset.grid import Grid
from capclust._coreset.heavy_cells import find_parts
from capclust._coreset.passes import Measure
from capclust._engine.tally import Tally
from capclust._problem.limits import Totals
from capclust._problem.metric import Space
from capclust._problem.rows import Rows
from capclust._sketch.encoding import COUNT, Tables, exact_totals
from capclust._sketch.layout import COUNTERS, PLACE_STEP, REPEATS, WEIGHT_STEP, Layout
from capclust._sketch.peeling import Recovered, peel
from capclust._support.arrays import Array
from capclust._support.errors import SketchError
from capclust._support.hashing import mix, uniform


def decode(layout: Layout, tables: Tables, k: int, space: Space) -> tuple[Rows, Totals]:
    """The coreset of the surviving rows, and their totals."""
    count, weight, demand = exact_totals(tables)
    found = peel(layout, tables["buckets"])
    _check(found, tables, count, weight)
    rows, stands_for, sure = _weighted(layout, tables, found)
    if not len(rows) or not 0.5 < stands_for @ rows.weight / weight < 2:
        raise SketchError(
            "The sketch could not be decoded: too few of its rows are readable. Build it again "
            "with a larger size or another seed, or give repeated rows ids."
        )
    if not found.complete:
        stands_for = _calibrated(layout, tables, rows, stands_for, sure, weight)

    sums = np.column_stack([stands_for, stands_for * rows.weight, stands_for * rows.demand])
    # Rows that were found for sure keep their amounts; the others make up the exact totals.
    for column, total in zip(sums.T, (count, weight, demand), strict=True):
        unsure = ~sure if column[~sure].any() and column[sure].sum() < total else np.ones_like(sure)
        if column[unsure].any():
            column[unsure] *= (total - column[~unsure].sum()) / column[unsure].sum()
    seen = Totals.of(rows.weight, rows.demand)
    totals = Totals(count, weight, demand, seen.least_demand, seen.most_demand, seen.whole_demands)
    if len(rows) <= layout.size:
        return Rows(rows.x, sums[:, 1].copy(), sums[:, 2].copy()), totals

    measure = Measure(count, weight, demand, layout.seed)
    grid = Grid.over(space, rows.x.min(axis=0), rows.x.max(axis=0), layout.seed)
    parts = find_parts(grid, rows.x, sums[:, 1], heavy_cell_count(k, layout.size))
    index = np.arange(len(rows))
    clock = -np.log(uniform(mix(index, layout.seed))) / measure.share(
        sums[:, 1], sums[:, 2], sums[:, 0]
    )
    return thin(Tally(index, sums, clock, rows.pack()), parts, measure, layout.size)[0], totals


def _check(found: Recovered, tables: Tables, count: int, weight: float) -> None:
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


def _weighted(layout: Layout, tables: Tables, found: Recovered) -> tuple[Rows, Array, Array]:
    """Rows, the number that each stands for, and whether that is known for sure.

    Copies of a row without ids are found all together or not at all. Where they are very many,
    the repeats table shows them, and shows about where they lie even if they were not found.
    """
    chance, values, copies = found.chance.copy(), found.rows.pack(), found.copies.astype(np.float64)
    table = tables["repeats"].view(np.int64).astype(np.float64)
    heavy = (table[COUNT] > 8 * table[COUNT].mean() + 32) & (not found.complete)
    if heavy.any():
        excess = table - table[:, ~heavy].mean(axis=1, keepdims=True)
        bucket = layout.repeats_of(found.hashes)
        known = heavy[bucket] & (copies > table[COUNT].mean() + 8)
        chance[known] = 1.0
        missing = excess[:, heavy & (np.bincount(bucket[known], minlength=REPEATS) == 0)]
        mean = (missing[1:] / missing[COUNT]).T
        guessed = np.hstack(
            [
                layout.middle + mean[:, :-2] * PLACE_STEP * layout.side,
                np.maximum(mean[:, -2:] * WEIGHT_STEP, 0),
            ]
        )
        if len(values):  # a guess should not blur a weight or demand that all rows share
            guessed[:, -2:] = np.where(
                np.ptp(values[:, -2:], axis=0) == 0, values[0, -2:], guessed[:, -2:]
            )
        values, copies = np.vstack([values, guessed]), np.append(copies, missing[COUNT])
        chance = np.append(chance, np.ones(len(guessed)))
    kept = chance > 0
    return Rows.unpack(values[kept]), copies[kept] / chance[kept], chance[kept] == 1


def _calibrated(
    layout: Layout, tables: Tables, rows: Rows, stands_for: Array, sure: Array, weight: float
) -> Array:
    """Scale the sample so that each well-sampled cell has the weight that its counters show."""
    counters = tables["counters"][0].view(np.int64) * WEIGHT_STEP
    if (
        abs(counters[:COUNTERS].sum() / weight - 1) > 1e-3
    ):  # the weights are too small or large for them
        return stands_for
    cells, stands_for = layout.cells(rows.x), stands_for.copy()
    crowded = (counters.reshape(len(cells), -1) > 0).mean(axis=1) > 0.5
    for level_cells, places in zip(
        cells[~crowded][::-1], layout.counters_of(cells)[~crowded][::-1], strict=True
    ):
        _, first, cell = np.unique(level_cells, return_index=True, return_inverse=True)
        amount = stands_for * rows.weight
        counted = counters[places[:, first]].min(axis=0) - np.bincount(cell, amount * sure)
        estimate, variance = np.bincount(cell, amount * ~sure), np.bincount(cell, amount**2 * ~sure)
        usable = (counted * estimate > 2 * variance) & (
            np.abs(counted - estimate) < 5 * np.sqrt(variance)
        )
        stands_for *= np.where(
            usable[cell] & ~sure, (counted / np.where(usable, estimate, 1))[cell], 1
        )
    return stands_for
