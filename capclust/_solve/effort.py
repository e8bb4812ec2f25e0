"""How hard to search. Effort is counted in work, never in seconds, so that results repeat."""

from dataclasses import dataclass, replace

from capclust._problem.options import Options
from capclust._solve.points import WIDE, Points

# From this many rows on, the passes take longer than the solver, so it may work more in proportion,
# up to MOST_EXTRA times.
PASSES_DOMINATE, MOST_EXTRA = 1e6, 30
# Annealing converges in steps that grow about as the square of the rows, so fewer than this many
# need only a share of them.
ROWS_FOR_ALL_STEPS = 150


@dataclass(frozen=True)
class Effort:
    """Budgets. A unit of work is one narrow point assigned once, a few tenths of a microsecond.

    Attributes:
        starts: the most seedings.
        start_work: for all starts together, beyond the first.
        level_work: for each sample, if that buys more iterations than it is due anyway.
        patience: scales the iterations that every sample is due.
        relocation_work: for the local search.
        relocation_failures: that search also ends after so many trials in a row that save little.
        shakes: the most iterations of `shaken`, and `shake_work` for all of them.
        anneal_steps: for packing whole rows of unequal demand.
        regroup_steps: for `regrouped`, which makes at most `regroup_sweeps` over the rows.
    """

    starts: int
    start_work: float
    level_work: float
    patience: float
    relocation_work: float
    relocation_failures: int
    shakes: int
    shake_work: float
    anneal_steps: float
    regroup_steps: float
    regroup_sweeps: float

    def for_coreset_of(self, rows: int) -> "Effort":
        factor = min(max(rows / PASSES_DOMINATE, 1), MOST_EXTRA)
        return replace(
            self,
            start_work=self.start_work * factor,
            level_work=self.level_work * factor,
            starts=int(self.starts * factor**0.5),
        )

    def steps_for(self, rows: int) -> float:
        return self.anneal_steps * min(rows / ROWS_FOR_ALL_STEPS, 1) ** 2


EFFORTS = {
    "low": Effort(
        starts=1,
        start_work=0,
        level_work=5e4,
        patience=0.4,
        relocation_work=0,
        relocation_failures=0,
        shakes=0,
        shake_work=0,
        anneal_steps=2e6,
        regroup_steps=0,
        regroup_sweeps=0,
    ),
    "medium": Effort(
        starts=12,
        start_work=4e5,
        level_work=3e5,
        patience=2,
        relocation_work=3e6,
        relocation_failures=12,
        shakes=30,
        shake_work=2e6,
        anneal_steps=1e7,
        regroup_steps=3e7,
        regroup_sweeps=24_000,
    ),
    "high": Effort(
        starts=64,
        start_work=3e6,
        level_work=3e6,
        patience=3,
        relocation_work=1.2e7,
        relocation_failures=400,
        shakes=150,
        shake_work=1e7,
        anneal_steps=1e8,
        regroup_steps=1.5e9,
        regroup_sweeps=600_000,
    ),
}


def effort_of(options: Options) -> Effort:
    return EFFORTS[options.effort]


# A model of the time of one iteration, in units of work. Python's calls cost the same however few
# the points. Each point is read, ranked against at most RANKED centres, and moved along paths that
# lengthen as the root of k. The three divisors say how many of each make a unit.
CALL_WORK, WIDE_CALL_WORK, RANKED = 1000, 2500, 256
AXES_PER_UNIT, PRODUCTS_PER_UNIT, PATH_STEPS_PER_UNIT = 9, 5000, 20


def work_of(points: Points, k: int) -> float:
    """The work of assigning these points once and moving their centres."""
    d = points.width
    reading = 1 + d / AXES_PER_UNIT
    ranking = min(k, RANKED) * d / PRODUCTS_PER_UNIT
    routing = k**0.5 / PATH_STEPS_PER_UNIT
    return (CALL_WORK if d < WIDE else WIDE_CALL_WORK) + len(points) * (reading + ranking + routing)
