"""How hard to search for a plan. As in `effort.py`, it is counted in work."""

from typing import NamedTuple


class Budget(NamedTuple):
    """The work that an effort allows.

    Attributes:
        starts: the most seedings of the centres.
        solves: the linear programmes for the search of the centres.
        failures: it also ends after so many relocations in a row that gain nothing.
        swap_work: the costs that the search of sites without limits may read.
        rounding_steps, region_steps: trials of annealing, at fixed centres and with moving sites.
        exact_arcs, nodes: the size up to which branch and bound seeks the optimum, and its nodes.
        flip_steps, chains: the rows swept for connected clusters; and how many searches share
            them on a small graph.
        gap: passes over rows that the driver does not hold end at about this share of the cost.
    """

    starts: int
    solves: int
    failures: int
    swap_work: float
    rounding_steps: float
    region_steps: float
    exact_arcs: int
    nodes: int
    flip_steps: float
    chains: int
    gap: float


BUDGETS = {
    "low": Budget(1, 30, 2, 5e7, 1e6, 0, 150, 100, 1e7, 2, 3e-3),
    "medium": Budget(4, 400, 10, 1e9, 5e6, 3e7, 600, 300, 8e7, 4, 1e-3),
    "high": Budget(10, 3000, 100, 1.5e10, 4e7, 6e8, 3000, 5000, 8e8, 8, 1e-5),
}
