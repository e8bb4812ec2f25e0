"""`Dataset` holds what is known about the rows before any backend is chosen."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from capclust._coreset.build import Survey, compute_exact_scale, take_survey
from capclust._coreset.census import Census, CensusPass, name_demands
from capclust._coreset.passes import MomentsPass
from capclust._coreset.sample import Sample
from capclust._engine.arrays import ArrayEngine
from capclust._engine.base import Engine
from capclust._problem.capacities import Resources
from capclust._problem.limits import Totals, check_weight
from capclust._problem.memory import check_memory, choose_default_coreset_size
from capclust._problem.metric import Space
from capclust._problem.problem import Problem, check_coreset_size
from capclust._problem.rows import Rows
from capclust._support.arrays import Array, compute_deviations, to_dense
from capclust._support.errors import EmptyInputError

# The most demands that `list_large_demands` takes from a survey. Any more count as divisible.
MOST_DEMANDS = 1 << 22


@dataclass(frozen=True, eq=False)
class Dataset:
    """The rows are held by the driver, or are streamed in passes, or are known only by a sketch.

    Attributes:
        rows: All rows if they are held, and otherwise a sample.
        counts: (n,), how many rows of the input each of those stands for.
        survey: The first pass over streamed rows, made for a coreset of `coreset_size` points.
        sketched: The coreset that a sketch decodes to.
        stored_space: The space of a stored model, whose scale must not be measured again.
    """

    engine: Engine
    census: Census
    rows: Rows
    counts: Array
    survey: Survey | None = None
    coreset_size: int = 0
    sketched: Sample | None = None
    stored_space: Space | None = None

    @classmethod
    def from_sketch(cls, engine: Engine, coreset: Sample) -> "Dataset":
        census = _complete_census(None, coreset.totals, engine)
        space = coreset.space
        return cls(engine, census, coreset.rows, coreset.counts, None, 0, coreset, space)

    @property
    def is_held(self) -> bool:
        return self.survey is None and self.sketched is None

    @property
    def resources(self) -> Resources:
        return self.census.resources

    @property
    def totals(self) -> Totals:
        """The totals of the weight and of the first demand."""
        return self.resources.demands[0]

    @cached_property
    def box(self) -> Array:
        """The least and the greatest value of each feature, (2, d)."""
        if self.survey is not None:
            return np.array([self.survey.low, self.survey.high])
        x = self.rows.x
        return np.array([to_dense(side).ravel() for side in (x.min(axis=0), x.max(axis=0))])

    def count_weightless_rows(self) -> int:
        """Return the number of rows that have weight 0 and yet count against a limit."""
        if self.survey is not None:
            return self.survey.weightless
        return int(self.rows.fills_without_weight.sum()) if self.is_held else 0

    def list_large_demands(self, demand: int) -> Array:
        """Return the values of one demand in all rows, or at least in the largest rows."""
        if self.sketched is not None:
            return np.array([self.totals.most_demand])
        values = self.rows.demands[:, demand]
        if self.survey is None:
            return values
        is_sure = self.survey.chance == 1
        copies = np.minimum(self.survey.copies[is_sure], MOST_DEMANDS // max(is_sure.sum(), 1) or 1)
        return np.repeat(values[is_sure], copies.astype(np.int64))

    def estimate_space(self, problem: Problem) -> Space:
        """Return the space without a pass. If the rows are streamed, its scale is an estimate."""
        if self.stored_space is not None:
            return self.stored_space
        scale = compute_deviations(self.rows.x, self.counts) if problem.standardize else None
        return problem.make_space(scale)

    def measure_space(self, problem: Problem) -> Space:
        """Return the space with its exact scale, which takes a pass to standardize streamed
        rows.
        """
        if self.survey is None or self.stored_space is not None or not problem.standardize:
            return self.estimate_space(problem)
        found = self.engine.scan("moments", MomentsPass(self.survey.low))
        return problem.make_space(compute_exact_scale(found["moments"], self.survey))


def take_census(engine: Engine) -> Census | None:
    """Return the census of the side columns, or None if the rows have none."""
    if not engine.roles.side_columns:
        return None
    if isinstance(engine, ArrayEngine):
        found = CensusPass(collects_pins=False)(engine.rows)
    else:
        found = engine.scan("census", CensusPass(collects_pins=True))
    if "rows" not in found:
        raise EmptyInputError(has_rows=bool(engine.rough_totals.rows))
    return CensusPass.read_result(found, engine.roles, engine.width)


def describe_rows(engine: Engine, census: Census | None, coreset_size: int, seed: int) -> Dataset:
    """Return the dataset of an engine's rows. That takes a pass unless the driver holds them."""
    if isinstance(engine, ArrayEngine):
        rows, totals = engine.rows, Totals.of(engine.rows.weight, engine.rows.demand)
        check_weight(totals.weight)
        return Dataset(engine, _complete_census(census, totals, engine), rows, np.ones(len(rows)))
    survey = take_survey(engine, coreset_size, seed)
    census = _complete_census(census, survey.totals, engine)
    # The centres are sought on the pilot, and must suit the pins.
    if census.pinned_rows is not None:
        survey = survey.with_rows(census.pinned_rows)
    counts = survey.copies / survey.chance
    return Dataset(engine, census, survey.pilot, counts, survey, coreset_size)


def choose_coreset_size(engine: Engine, asked: int | None, k: int) -> int:
    """Return the size that was `asked` for or else the default, if the driver has the memory."""
    size = asked or choose_default_coreset_size(k, engine.width)
    check_coreset_size(size, k)
    # The driver holds the coreset, and at times a subsample and groups of about that size each.
    points = min(3 * size, engine.rough_totals.rows)
    fix = "Lower --coreset-size or k, or give the driver more memory."
    check_memory(points, k, engine.width, fix)
    return size


def _complete_census(census: Census | None, totals: Totals, engine: Engine) -> Census:
    """Return a census whose first demand has these totals, as every solver adds them up."""
    if census is None:
        return Census(Resources.for_one_demand(totals, name_demands(engine.roles)[0]))
    demands = totals, *census.resources.demands[1:]
    return replace(census, resources=replace(census.resources, demands=demands))
