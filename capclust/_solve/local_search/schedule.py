"""This is the schedule of every simulated annealing, and its adaptive penalties.

A run may break a size limit, for a penalty per unit. That penalty rises after each sweep over the
rows in which the limit is broken, and falls otherwise. The run remembers the cheapest feasible
labels that it has met. If it has met none by the last temperature, it goes on there to repair them.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from capclust._solve.jit import inlined
from capclust._support.arrays import Array, split_rows
from capclust._support.watch import check_interrupt, is_out_of_time, must_give_up

# A run keeps two costs, each less the cost at its start: of its labels, and of its best ones.
CURRENT, BEST = range(2)
# This is the best cost while no feasible labels are known. SIMD cannot compare with infinity.
NO_BEST = 1e300
# A penalty stays below this multiple of its least value.
PENALTY_RANGE = 1e12


class PenaltyRates(NamedTuple):
    """After a sweep, a penalty is multiplied by `rise` if its limit is broken, or else by
    `fall`.
    """

    rise: float
    fall: float


# A penalty falls a quarter as fast as it rises, so that its limit holds most of the time.
USUAL_RATES = PenaltyRates(1.02, 0.995)


class Schedule(NamedTuple):
    """A run makes one sweep at each of the `temperatures`, and up to `repair_sweeps` more.

    Attributes:
        sweeps_per_call, repairs_per_call: The sweeps that a kernel makes between two checks for an
            interrupt.
        must_find_feasible: Whether the caller has no feasible labels to fall back on. Such a run
            ignores the time limit until it has some.
        always_repairs: Whether to repair the last labels although earlier ones were feasible.
    """

    temperatures: Array
    repair_sweeps: int
    sweeps_per_call: int
    repairs_per_call: int
    must_find_feasible: bool = False
    always_repairs: bool = False


def make_run_costs() -> Array:
    return np.array([0.0, NO_BEST])


def iterate_sweeps(schedule: Schedule, run_costs: Array) -> Iterator[tuple[Array, bool]]:
    """Yield the temperatures for each call of a kernel, and whether they belong to the repair.

    The kernel must keep `run_costs` up to date.
    """
    hot, cold = np.array_split(schedule.temperatures, 2)
    repair = np.full(schedule.repair_sweeps, schedule.temperatures[-1])
    for phase in (hot, cold, repair):
        is_repair = phase is repair
        if phase is cold and not schedule.must_find_feasible:
            run_costs[BEST] = NO_BEST  # the best so far is mostly the start, which is nothing new
        per_call = schedule.repairs_per_call if is_repair else schedule.sweeps_per_call
        for sweeps in split_rows(len(phase), 1, per_call):
            check_interrupt()
            has_feasible = run_costs[BEST] < NO_BEST
            if is_repair and has_feasible and not schedule.always_repairs:
                return
            if (has_feasible or not schedule.must_find_feasible) and is_out_of_time():
                return
            if not is_repair and must_give_up():
                break
            yield phase[sweeps], is_repair


@inlined
def adapt_penalty(penalty: float, is_broken: bool, least: float, rates: PenaltyRates) -> float:
    """Return a limit's penalty for the next sweep."""
    changed = penalty * (rates.rise if is_broken else rates.fall)
    return min(max(changed, least), PENALTY_RANGE * least)
