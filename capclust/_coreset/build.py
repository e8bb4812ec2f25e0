"""This module builds the coreset in two passes: survey and heavy cells, then the sample."""

from dataclasses import dataclass, replace

import numpy as np

from capclust._coreset.budget import allocate_quotas, count_heavy_cells, number_runs, thin_strata
from capclust._coreset.grid import ORDER_BITS, Grid
from capclust._coreset.heavy_cells import Parts, find_parts
from capclust._coreset.passes import Box, ImportanceMeasure, SamplePass, Strata, SurveyPass
from capclust._coreset.sample import Sample, build_points
from capclust._engine.base import Engine
from capclust._engine.tally import Tally
from capclust._problem.limits import Totals, check_weight
from capclust._problem.memory import DRIVER_VALUES
from capclust._problem.metric import Space
from capclust._problem.rows import Rows
from capclust._support.arrays import Array, round_bits
from capclust._support.errors import EmptyInputError

# As multiples of the coreset's size: the *pilot*, a subsample that finds the heavy cells; and the
# strata, of which neighbours merge once their true totals are known.
PILOT, STRATA = 8, 5
# For the driver's sake both stop at so many, unless that is less than this multiple.
MOST_HELD, LEAST_MULTIPLE = 1 << 22, 1.5
# A pilot this many times smaller than wanted has been starved by identical rows.
STARVED = 8
# A part that the pilot missed may still hold a few remote rows. So all parts share this fraction of
# the strata by their cost scale alone, and each has at least LEAST_STRATA more.
UNSEEN_SHARE, LEAST_STRATA = 1 / 8, 3
# A bucket of the count-min sketch shows a repeated row if it lies this many deviations, and a
# little more, above the median. Among 65,536 buckets, chance gives about four.
SIGNIFICANT, SMALL_COUNTS = 6, 2
# Scales keep this many bits, which hides the noise of summing in another order.
SCALE_BITS = 36


@dataclass(frozen=True, eq=False)
class Survey:
    """What the first pass learns.

    The rows lie in the box from `low` to `high`. `pilot` holds distinct rows, each of which is in
    the input `copies` times and was drawn with this `chance`. `weightless` counts the rows of
    weight 0 that take room.
    """

    totals: Totals
    measure: ImportanceMeasure
    low: Array
    high: Array
    pilot: Rows
    copies: Array
    chance: Array
    weightless: int

    @property
    def complete(self) -> bool:
        return self.copies.sum() == self.totals.rows

    def with_rows(self, rows: Rows) -> "Survey":
        """Add these distinct rows to the pilot, if it lacks them. Each stands only for itself."""
        rows = rows[~np.isin(rows.key, self.pilot.key)]
        if not len(rows):
            return self
        pilot, ones = Rows.concatenate([self.pilot, rows]), np.ones(len(rows))
        copies, chance = np.append(self.copies, ones), np.append(self.chance, ones)
        return replace(self, pilot=pilot, copies=copies, chance=chance)


@dataclass(frozen=True, eq=False)
class DrawnCoreset(Sample):
    """A sample of at most `budget` rows, that passes have drawn."""

    survey: Survey
    budget: int

    @classmethod
    def of(
        cls, rows: Rows, counts: Array, space: Space, survey: Survey, budget: int, whole: bool
    ) -> "DrawnCoreset":
        return cls(rows.x, build_points(rows, space), counts, survey.totals, whole, survey, budget)


def take_survey(engine: Engine, size: int, seed: int) -> Survey:
    """Run the first pass, for a coreset of this size."""
    rough_totals = engine.rough_totals
    if not rough_totals.rows:
        raise EmptyInputError()
    wanted = max(size, min(_multiply_size(size, PILOT), DRIVER_VALUES // engine.width))
    measure = ImportanceMeasure(rough_totals.rows, rough_totals.weight, rough_totals.demand, seed)
    work = SurveyPass(measure, np.inf if rough_totals.rows <= wanted else wanted)
    found = engine.scan("survey", work)
    if "totals" not in found:
        raise EmptyInputError(has_rows=True)
    measure = replace(measure, repeats=_estimate_repeats(found["repeats"].totals.reshape(2, -1)))
    if rough_totals.rows > wanted > STARVED * len(found["pilot"]) and measure.repeats is not None:
        # Identical rows hash alike, so there were too few distinct ones for this rate.
        work = SurveyPass(measure, wanted)
        found = engine.scan("survey", work)

    rows, weight, demand, fractional, weightless = found["totals"].totals
    check_weight(weight)
    box, pilot = Box.of(found["box"]), Rows.unpack(found["pilot"].sample, engine.width)
    totals = Totals(
        rows=int(rows),
        weight=weight,
        demand=rows * box.least_demand if box.least_demand == box.most_demand else demand,
        least_demand=box.least_demand,
        most_demand=box.most_demand,
        whole_demands=not fractional,
    )
    copies = found["pilot"].sums[:, 0]
    chance = work.compute_chance(pilot)
    return Survey(totals, measure, box.low, box.high, pilot, copies, chance, int(weightless))


def draw_coreset(
    engine: Engine, survey: Survey, space: Space, standardize: bool, k: int, size: int
) -> DrawnCoreset:
    """Draw the coreset in a second pass, unless the pilot already holds all rows."""
    pilot, measure, n = survey.pilot, survey.measure, survey.totals.rows
    stands_for, origin = survey.copies / survey.chance, None
    if standardize:
        # The pilot's deviations will do for the grid. The pass then finds the true ones.
        origin = np.average(pilot.x, axis=0, weights=stands_for) if len(pilot) else survey.low
        variance = stands_for @ np.square(pilot.x - origin) / max(stands_for.sum(), 1)
        least_variance = (survey.high - survey.low) ** 2 / (2 * n)
        space = replace(space, scale=_compute_scale(np.maximum(variance, least_variance), survey))
    space.check_extent(survey.low, survey.high, survey.totals.weight)
    if survey.complete and len(pilot) <= size:
        rows = Rows(pilot.x, pilot.weight * survey.copies, pilot.demand * survey.copies)
        return DrawnCoreset.of(rows, survey.copies, space, survey, size, whole=True)

    # A row large enough to be a stratum by itself takes no part in shaping the others.
    certainty_threshold = 1 / size
    small = measure.compute_importance(pilot) < certainty_threshold
    pilot, stands_for = pilot[small], stands_for[small]
    grid = Grid.from_box(space, survey.low, survey.high, measure.seed)
    parts = find_parts(grid, pilot.x, pilot.weight * stands_for, count_heavy_cells(k, size))
    strata = _make_strata(parts, pilot, stands_for, measure, _multiply_size(size, STRATA))
    found = engine.scan("coreset", SamplePass(measure, parts, strata, certainty_threshold, origin))
    if standardize:
        space = replace(space, scale=compute_exact_scale(found["moments"], survey))
    rows, counts = thin_strata(found["strata"], parts, measure, size)
    return DrawnCoreset.of(rows, counts, space, survey, size, whole=False)


def _multiply_size(size: int, multiple: int) -> int:
    return max(min(multiple * size, MOST_HELD), int(LEAST_MULTIPLE * size))


def _make_strata(
    parts: Parts, pilot: Rows, stands_for: Array, measure: ImportanceMeasure, size: int
) -> Strata:
    """Return about `size` strata, of equal shares of the pilot within each part."""
    positions = parts.compute_positions(pilot.x)
    order, count = np.argsort(positions, kind="stable"), len(parts.level)
    positions = positions[order]
    part = positions >> ORDER_BITS
    share = (measure.compute_share(pilot.weight, pilot.demand) * stands_for)[order]
    wanted = allocate_quotas(
        share=np.bincount(part, share, count),
        cost=np.bincount(part, (pilot.weight * stands_for)[order], count) * parts.cost_scale,
        available=np.ceil(np.bincount(part, stands_for[order], count)),
        size=size,
    )
    unseen = parts.cost_scale / parts.cost_scale.sum() * size * UNSEEN_SHARE
    wanted = np.maximum(wanted, np.ceil(unseen + LEAST_STRATA).astype(np.int64))

    run_starts = positions[np.flatnonzero(np.diff(number_runs(part, share, wanted), prepend=-1))]
    inner_cuts = run_starts[1:][np.diff(run_starts >> ORDER_BITS) == 0]
    cuts = np.union1d(inner_cuts, np.arange(count) << ORDER_BITS)
    made = np.bincount(cuts >> ORDER_BITS)
    return Strata(cuts, np.rint(wanted / made).clip(1).astype(np.int64)[cuts >> ORDER_BITS])


def _estimate_repeats(counts: Array) -> Array | None:
    """Return the bucket counts less their background, and 1 where the excess could be chance."""
    background = np.median(counts)
    excess = counts - background
    repeated = excess > SIGNIFICANT * np.sqrt(background + 1) + SMALL_COUNTS
    if not repeated.any(axis=1).all():
        return None
    return np.where(repeated, excess, 1.0).astype(np.float32)


def compute_exact_scale(moments: Tally, survey: Survey) -> Array:
    """Return the standard deviations of all rows, from the sums and squares that a pass took."""
    mean, mean_square = moments.totals.reshape(2, -1) / survey.totals.rows
    return _compute_scale(mean_square - mean**2, survey)


def _compute_scale(variance: Array, survey: Survey) -> Array:
    """Return the standard deviations; 1 for a constant column."""
    varies = (survey.high > survey.low) & (variance > 0)
    return round_bits(np.sqrt(np.where(varies, variance, 1.0)), SCALE_BITS)
