"""This module tells the user when more room would cost far less."""

import math
from collections.abc import Callable

from capclust._problem.limits import Totals
from capclust._problem.problem import Problem
from capclust._solve.whole_rows import FlowSolution
from capclust._support.errors import CapclustError
from capclust._support.progress import Progress
from capclust._support.watch import is_out_of_time

# We try a k that is larger by the first share, if the limits raise the cost by the second or more.
EXTRA_CLUSTERS, LEAST_EXCESS = 0.05, 0.15
# The trial is a second solve, so it is only for inputs and coresets of up to this many points.
MOST_POINTS = 25_000
# It is worth a word if it saves this share, beyond what more centres save without any limits.
LEAST_SAVING = 0.2
# Even sizes are worth a word if whole rows make them cost this many times what split rows would.
COSTLY_ROUNDING = 1.5
# Added rows are worth a word if they go this many times as far as to their nearest centres.
DETOUR = 2.0


def advise_on_room(
    solution: FlowSolution,
    totals: Totals,
    problem: Problem,
    solve_quickly: Callable[[int], FlowSolution],
    progress: Progress,
) -> None:
    """Say so if even sizes or the fewest clusters are costly. `solve_quickly` tries another k."""
    solved, cost = solution.relaxed, solution.cost
    k, points = solved.limits.k, solved.points
    if problem.bounds.is_empty and cost > COSTLY_ROUNDING * solved.cost > 0:
        progress.note(
            f"Sizes this even are dear with so few rows to a cluster: the cost is "
            f"{cost / solved.cost:.2g} times what it would be if rows could be split. Set a "
            "tolerance, such as 0.1, for tighter clusters."
        )
    more = k + math.ceil(EXTRA_CLUSTERS * k)
    is_costly = len(points) > MOST_POINTS or problem.is_one_of_many
    if problem.k is not None or is_costly or more > len(points):
        return
    if problem.wants_most_clusters or cost <= (1 + LEAST_EXCESS) * solved.nearest_cost:
        return
    try:
        trial = solve_quickly(more).cost
    except CapclustError:
        return
    if is_out_of_time():  # a trial that was cut short says nothing about room
        progress.note("The time limit left no time to try whether more clusters would cost less.")
        return
    # In a plane, distances shrink as the root of k; along a line, as k.
    anyway = (k / more) ** (problem.power / min(points.width, 2))
    if trial < (1 - LEAST_SAVING) * anyway * cost:
        full = totals.demand / solved.limits.high.sum()
        progress.note(
            f"More room would help a lot. k={k:,} is the fewest clusters that fit, and fills them "
            f"to {full:.1%}, so rows go far to find a place. k={more:,} would cost about "
            f"{trial:,.6g} in place of {cost:,.6g}, which is {1 - trial / cost:.0%} less. Give "
            "that k, or raise the maximum."
        )


def note_distant_additions(
    travel: float, nearest_travel: float, power: float, progress: Progress
) -> None:
    """Say so if added rows, whose `travel` cost is given, go far past their nearest centres."""
    if not travel > DETOUR**power * nearest_travel > 0:
        return
    progress.note(
        f"The new rows lie about {(travel / nearest_travel) ** (1 / power):,.1f} times as far from "
        "their centres as from the nearest ones, since earlier rows do not move to make room. To "
        "move those too, run `capclust fit --from` on all rows."
    )
