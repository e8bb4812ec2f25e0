"""Building the coreset in two passes: survey and heavy cells, then the sample."""

from dataclasses import dataclass, replace

import numpy as np

from capclust._coreset.budget import heavy_cell_count, quotas, runs, thin
from capclust._coreset.grid import ORDER_BITS, Grid
from capclust._coreset.heavy_cells import Parts, find_parts
from capclust._coreset.passes import Measure, SamplePass, SurveyPass
from capclust._engine.base import Engine
from capclust._problem.limits import Totals, check_weight
from capclust._problem.metric import Space
from capclust._problem.resources import DRIVER_VALUES
from capclust._problem.rows import Rows
from capclust._support.arrays import Array, round_bits
from capclust._support.errors import InputError

# As multiples of the coreset's size: the subsample that finds heavy cells, and the strata.
PILOT, STRATA = 8, 5


@dataclass(frozen=True, eq=False)
class Survey:
    """What the first pass learns. `pilot` holds distinct rows, each there `copies` times."""

    totals: Totals
    measure: Measure
    low: Array
    high: Array
    pilot: Rows
    copies: Array
    chance: Array

    @property
    def complete(self) -> bool:
        return self.copies.sum() == self.totals.rows

    @property
    def large_demands(self) -> Array:
        """Those of the rows that were sure to be drawn: all of a small input, else the largest."""
        sure = self.chance == 1
        # So many equal rows are as good as a fluid, which is what the rest is taken for.
        copies = np.minimum(self.copies[sure], max(1, DRIVER_VALUES // 8 // max(sure.sum(), 1)))
        return np.repeat(self.pilot.demand[sure], copies.astype(np.int64))


@dataclass(frozen=True, eq=False)
class Sample:
    """A coreset: rows that each carry the weight and demand of `counts` rows.

    If it is `whole`, those are identical rows and nothing was left out.
    """

    rows: Rows
    counts: Array
    space: Space
    budget: int
    whole: bool


def take_survey(engine: Engine, size: int, seed: int) -> Survey:
    census = engine.census
    if not census.rows:
        raise InputError("The input has no rows. Check the path, and any filter that made it.")
    wanted = max(size, min(PILOT * size, DRIVER_VALUES // engine.width))
    work = SurveyPass(
        Measure(census.rows, census.weight, census.demand, seed),
        np.inf if census.rows <= wanted else wanted,
    )
    found = engine.scan("survey", work)
    if "totals" not in found:
        raise InputError("No row of the input is usable: each has a null or invalid value.")
    measure = replace(work.measure, repeats=_repeats(found["repeats"].sums.reshape(2, -1)))
    if census.rows > wanted > 8 * len(found["pilot"]) and measure.repeats is not None:
        # Identical rows hash alike, so there were too few distinct ones for this rate.
        work = SurveyPass(measure, wanted)
        found = engine.scan("survey", work)

    rows, weight, demand, fractions = found["totals"].sums[0]
    pilot = Rows.unpack(found["pilot"].sample)
    check_weight(weight)
    low, high = found["box"].rank.reshape(2, -1) * [[1], [-1]]
    if low[-1] == high[-1]:
        demand = rows * low[-1]
    totals = Totals(int(rows), weight, demand, low[-1], high[-1], not fractions)
    return Survey(
        totals, measure, low[:-1], high[:-1], pilot, found["pilot"].sums[:, 0], work.chance(pilot)
    )


def draw_coreset(
    engine: Engine, survey: Survey, space: Space, standardize: bool, k: int, size: int
) -> Sample:
    pilot, measure, n = survey.pilot, survey.measure, survey.totals.rows
    stands_for, origin = survey.copies / survey.chance, None
    if standardize:
        origin = np.average(pilot.x, axis=0, weights=stands_for) if len(pilot) else survey.low
        spread = stands_for @ np.square(pilot.x - origin) / max(stands_for.sum(), 1)
        space = replace(
            space,
            scale=_scale(np.maximum(spread, (survey.high - survey.low) ** 2 / (2 * n)), survey),
        )
    space.check_extent(survey.low, survey.high, survey.totals.weight)
    if survey.complete and len(pilot) <= size:
        counts = survey.copies
        return Sample(
            Rows(pilot.x, pilot.weight * counts, pilot.demand * counts), counts, space, size, True
        )

    # A row large enough to be a stratum by itself takes no part in shaping the others.
    small = measure.claim(pilot) < 1 / size
    pilot, stands_for = pilot[small], stands_for[small]
    grid = Grid.over(space, survey.low, survey.high, measure.seed)
    parts = find_parts(grid, pilot.x, pilot.weight * stands_for, heavy_cell_count(k, size))
    cuts, salts = _strata(parts, pilot, stands_for, measure, STRATA * size)
    found = engine.scan("coreset", SamplePass(measure, parts, cuts, salts, 1 / size, origin))
    if standardize:
        mean, square = found["moments"].sums.reshape(2, -1) / n
        space = replace(space, scale=_scale(square - mean**2, survey))
    return Sample(*thin(found["strata"], parts, measure, size), space, size, False)


def _strata(
    parts: Parts, pilot: Rows, stands_for: Array, measure: Measure, size: int
) -> tuple[Array, Array]:
    """Where to cut the grid order, and into how many random strata to divide each run."""
    positions = parts.positions(pilot.x)
    order, count = np.argsort(positions, kind="stable"), len(parts.level)
    positions, part = positions[order], positions[order] >> ORDER_BITS
    share = (measure.share(pilot.weight, pilot.demand) * stands_for)[order]
    shares = np.bincount(part, share, count)
    weights = np.bincount(part, (pilot.weight * stands_for)[order], count)
    wanted = quotas(
        shares,
        weights * parts.cost_scale,
        np.ceil(np.bincount(part, stands_for[order], count)),
        size,
    )
    # A part that the subsample missed may still hold a few remote rows.
    unseen = parts.cost_scale / parts.cost_scale.sum() * size / 8
    wanted = np.maximum(wanted, np.ceil(unseen + 3).astype(np.int64))

    firsts = positions[np.flatnonzero(np.diff(runs(part, share, wanted), prepend=-1))]
    cuts = np.union1d(
        firsts[1:][np.diff(firsts >> ORDER_BITS) == 0], np.arange(count) << ORDER_BITS
    )
    made = np.bincount(cuts >> ORDER_BITS)
    return cuts, np.rint(wanted / made).clip(1).astype(np.int64)[cuts >> ORDER_BITS]


def _repeats(counts: Array) -> Array | None:
    """Bucket counts less their background, and 1 where the excess could be chance."""
    background = np.median(counts)
    excess = counts - background
    repeated = excess > 6 * np.sqrt(background + 1) + 2
    return (
        np.where(repeated, excess, 1.0).astype(np.float32) if repeated.any(axis=1).all() else None
    )


def _scale(variance: Array, survey: Survey) -> Array:
    """Standard deviations; 1 for a constant column."""
    varies = (survey.high > survey.low) & (variance > 0)
    return round_bits(np.sqrt(np.where(varies, variance, 1.0)), 36)
