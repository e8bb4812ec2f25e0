"""This module improves labels by annealing one region of neighbouring clusters at a time.

That is Taillard's POPMUSIC. A region's new labels differ from the old in separate components, some
better and some worse. Only the better ones are adopted, as in Whitley's partition crossover.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from capclust._solve.graphs import find_components
from capclust._support.arrays import Array
from capclust._support.threads import map_in_threads

R = TypeVar("R")
S = TypeVar("S")

# Violations that differ by no more than this share count as equal.
SAME_VIOLATION = 1e-9


class Round(NamedTuple):
    region_size: int
    first_temperature: float
    least_penalty: float


class RoundCycle(NamedTuple):
    """The rounds take turns with these values. Lists of coprime lengths give all combinations."""

    region_sizes: tuple[int, ...]
    first_temperatures: tuple[float, ...]
    least_penalties: tuple[float, ...]

    def get_round(self, number: int) -> Round:
        sizes, temperatures, penalties = self
        return Round(
            sizes[number % len(sizes)],
            temperatures[number % len(temperatures)],
            penalties[number % len(penalties)],
        )


@dataclass(frozen=True, eq=False)
class RegionJob(Generic[R]):
    """This is one run of annealing.

    Each search has its own units for temperatures and penalties.
    """

    region: R
    temperatures: Array
    penalties: Array | float
    seed: int


def draw_seed(rng: np.random.Generator) -> int:
    """Return a state for the xorshift generator, which must not be 0."""
    return int(rng.integers(1, 2**63))


def run_round(
    jobs: list[RegionJob[R]],
    anneal: Callable[[RegionJob[R]], S | None],
    adopt: Callable[[R, S], None],
) -> None:
    """Anneal all regions side by side, and only then adopt what each has found, in order."""
    for job, found in zip(jobs, list(map_in_threads(anneal, jobs)), strict=True):
        if found is not None:
            adopt(job.region, found)


def find_changed_components(
    old: Array, new: Array, unserved: int, tied: tuple[Array, Array] | None = None
) -> tuple[Array, Array]:
    """Return the component of each cluster (unserved + 1,) and of each row (n,).

    Two clusters are in one component if a row goes from one to the other, or if they are a `tied`
    pair. The label `unserved` has no limits, so it ties no clusters together.
    """
    ends = np.where(old == unserved, new, old), np.where(new == unserved, old, new)
    tails, heads = ends if tied is None else map(np.append, ends, tied)
    of_cluster = find_components(tails, heads, unserved + 1)
    return of_cluster, of_cluster[ends[0]]


def mark_improvements(violation_before: Array, violation_after: Array, extra_cost: Array) -> Array:
    """Return which changed components are nearer to feasible, or stay feasible and cost less.

    An equal violation counts too, since an excess must be able to move on.
    """
    is_no_worse = violation_after <= violation_before * (1 + SAME_VIOLATION)
    return np.where(violation_before > 0, is_no_worse, (violation_after == 0) & (extra_cost < 0))
