"""`Effort` says how hard to search. It counts work and never seconds, so that results repeat."""

import math
from dataclasses import dataclass, replace

from capclust._problem.memory import WIDE
from capclust._problem.problem import Problem
from capclust._solve.points import Points

# Work grows in proportion to the rows beyond PLAIN_ROWS, which take long anyway, up to MOST_EXTRA
# times. Starts and relocations also grow with the centres' coordinates, which make more optima.
PLAIN_ROWS, PLAIN_COORDINATES, MOST_EXTRA, MOST_EXTRA_FOR_STARTS = 50_000, 100, 6, 12
# Clusters of so few rows gain far more from the search by regions than from starts, which get only
# a share.
FEW_ROWS, FEW_ROWS_STARTS = 8, 1 / 3
# The search by regions has so many sweeps however many rows there are, up to MOST_EXTRA times its
# usual steps.
SURE_SWEEPS = 4500
# Annealing converges in steps that grow about as the square of the rows, so fewer than this many
# need only a share of them.
ROWS_FOR_ALL_STEPS = 150


@dataclass(frozen=True)
class Effort:
    """Budgets. A unit of work is one narrow point assigned once, a few tenths of a microsecond.

    Attributes:
        starts: the most seedings.
        start_work: for all starts together, beyond the first.
        flat_spread: no other optima are sought if the first starts' costs deviate by less than
            this share.
        level_work: for each sample, if that buys more iterations than it is due anyway.
        patience: scales the iterations that every sample is due.
        relocation_work: for the local search.
        relocation_failures: that search also ends after so many trials in a row that save little.
        perturbations: the most iterations of `perturb`, and `perturbation_work` for all of them.
        anneal_steps: for packing whole rows of unequal demand.
        region_steps: for `reoptimize_regions`, which makes at most `region_sweeps` sweeps.
        columns: those that `solve_set_partitioning` chooses among.
        partition_rounds: Lloyd's rounds for an index, with sizes that are about right, which up to
            `exact_rounds` may follow. Its last assignment may leave a gap of `partition_gap`.
        general_starts: the most seedings for the general backend.
        lp_solves: the linear programs for its search of the centres. That search also ends after
            `general_failures` relocations in a row that gain nothing.
        plain_margin: that search also ends once it costs at most this share more than the problem
            without conditions, unless that is 0.
        swap_work: the costs that the search of sites without limits may read.
        rounding_steps, site_steps: its trials of annealing, at fixed centres and with moving sites.
        milp_arcs, milp_work: the size up to which an integer program seeks the optimum, and the
            deterministic time that CP-SAT has for that.
        flip_steps: the rows swept for connected clusters. On a small graph, so many `chains` share
            them.
        joint_steps: the rows swept in a round of `JointSearch`. `joint_patience` scales its rounds.
        radius_precision: the search for the least radius ends within this share of it.
        site_sets: the most sets of sites that are compared by their relaxations.
        streamed_gap: the general backend's passes end at a gap of about this share of the cost.
    """

    starts: int
    start_work: float
    flat_spread: float
    level_work: float
    patience: float
    relocation_work: float
    relocation_failures: int
    perturbations: int
    perturbation_work: float
    anneal_steps: float
    region_steps: float
    region_sweeps: float
    columns: int
    partition_rounds: int
    exact_rounds: int
    partition_gap: float
    general_starts: int
    lp_solves: int
    general_failures: int
    plain_margin: float
    swap_work: float
    rounding_steps: float
    site_steps: float
    milp_arcs: int
    milp_work: float
    flip_steps: float
    chains: int
    joint_steps: float
    joint_patience: float
    radius_precision: float
    site_sets: int
    streamed_gap: float

    def scale_to_problem(self, rows: int, k: int, width: int) -> "Effort":
        extra = min(max(rows / PLAIN_ROWS, 1), MOST_EXTRA)
        optima = max(k * width / PLAIN_COORDINATES, 1) if rows > FEW_ROWS * k else FEW_ROWS_STARTS
        for_starts = min(extra * optima, MOST_EXTRA_FOR_STARTS)
        return replace(
            self,
            start_work=self.start_work * for_starts,
            relocation_failures=math.ceil(self.relocation_failures * for_starts),
            level_work=self.level_work * extra,
        )

    def count_region_steps(self, rows: int, factor: float = 1) -> float:
        """Return its steps. `factor` multiplies the sweeps that a small problem gets."""
        most = min(max(self.region_steps, SURE_SWEEPS * rows), MOST_EXTRA * self.region_steps)
        return min(most, factor * self.region_sweeps * rows)

    def count_packing_steps(self, rows: int) -> float:
        return self.anneal_steps * min(rows / ROWS_FOR_ALL_STEPS, 1) ** 2


EFFORTS = {
    "low": Effort(
        starts=1,
        start_work=0,
        flat_spread=0,
        level_work=5e4,
        patience=0.4,
        relocation_work=0,
        relocation_failures=0,
        perturbations=0,
        perturbation_work=0,
        anneal_steps=2e6,
        region_steps=0,
        region_sweeps=0,
        columns=0,
        partition_rounds=6,
        exact_rounds=1,
        partition_gap=1e-3,
        general_starts=1,
        lp_solves=30,
        general_failures=2,
        plain_margin=0.5,
        swap_work=5e7,
        rounding_steps=1e6,
        site_steps=0,
        milp_arcs=150,
        milp_work=0.5,
        flip_steps=1e7,
        chains=2,
        joint_steps=5e5,
        joint_patience=0.2,
        radius_precision=2e-2,
        site_sets=10,
        streamed_gap=3e-3,
    ),
    "medium": Effort(
        starts=40,
        start_work=3e5,
        flat_spread=0.012,
        level_work=3e5,
        patience=1.5,
        relocation_work=3e6,
        relocation_failures=3,
        perturbations=100,
        perturbation_work=5e6,
        anneal_steps=1e7,
        region_steps=3e7,
        region_sweeps=24_000,
        columns=4000,
        partition_rounds=10,
        exact_rounds=3,
        partition_gap=1e-12,
        general_starts=4,
        lp_solves=400,
        general_failures=10,
        plain_margin=0.25,
        swap_work=1e9,
        rounding_steps=5e6,
        site_steps=3e7,
        milp_arcs=600,
        milp_work=1.5,
        flip_steps=8e7,
        chains=4,
        joint_steps=2e6,
        joint_patience=1,
        radius_precision=5e-3,
        site_sets=60,
        streamed_gap=1e-3,
    ),
    "high": Effort(
        starts=64,
        start_work=2e6,
        flat_spread=0,
        level_work=2e6,
        patience=3,
        relocation_work=1.2e7,
        relocation_failures=400,
        perturbations=300,
        perturbation_work=2e7,
        anneal_steps=1e8,
        region_steps=5e8,
        region_sweeps=300_000,
        columns=12_000,
        partition_rounds=60,
        exact_rounds=12,
        partition_gap=1e-12,
        general_starts=10,
        lp_solves=3000,
        general_failures=100,
        plain_margin=0,
        swap_work=1.5e10,
        rounding_steps=4e7,
        site_steps=6e8,
        milp_arcs=3000,
        milp_work=15,
        flip_steps=8e8,
        chains=8,
        joint_steps=6e6,
        joint_patience=4,
        radius_precision=1e-3,
        site_sets=400,
        streamed_gap=1e-5,
    ),
}


# Among many groups the default effort is this. On a small problem, most of the usual work goes to
# starts and sweeps that seldom find anything, and what they miss in one group is small in the sum.
SHARED_EFFORT = replace(
    EFFORTS["medium"],
    starts=3,
    relocation_work=0,
    perturbations=20,
    anneal_steps=2e6,
    region_sweeps=3000,
    general_starts=2,
    general_failures=4,
    rounding_steps=1e6,
    joint_patience=0.2,
    flip_steps=2e7,
)


def get_effort(problem: Problem) -> Effort:
    is_shared = problem.is_one_of_many and problem.effort == "medium"
    return SHARED_EFFORT if is_shared else EFFORTS[problem.effort]


# A model of the time of one iteration, in units of work. Python's calls cost the same however few
# the points. Each point is read, ranked against at most RANKED centres, and moved along paths that
# lengthen as the root of k. The three divisors say how many of each make a unit.
CALL_WORK, WIDE_CALL_WORK, RANKED = 1000, 2500, 256
AXES_PER_UNIT, PRODUCTS_PER_UNIT, PATH_STEPS_PER_UNIT = 9, 5000, 20


def estimate_work(points: Points, k: int) -> float:
    """Return the work of assigning these points once and moving their centres."""
    d = points.width
    scanning = 1 + d / AXES_PER_UNIT
    ranking = min(k, RANKED) * d / PRODUCTS_PER_UNIT
    routing = k**0.5 / PATH_STEPS_PER_UNIT
    return (CALL_WORK if d < WIDE else WIDE_CALL_WORK) + len(points) * (
        scanning + ranking + routing
    )
