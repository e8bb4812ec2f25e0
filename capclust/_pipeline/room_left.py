"""This module says how much room is missing, where new rows are to join earlier ones."""

import numpy as np

from capclust._problem.bounds import Bounds
from capclust._problem.capacities import Resources, build_capacities
from capclust._problem.limits import ROUNDING, format_number
from capclust._support.errors import InfeasibleError


class MissingRoomError(InfeasibleError):
    """Counting shows that the new rows do not suit the room that is left."""


def check_room(bounds: Bounds, resources: Resources, k: int, may_stay_out: bool) -> None:
    """Raise an error if the new rows are too many or too few, or one of them is too large."""
    occupied, capacities = bounds.occupied, build_capacities(bounds, resources, k)
    assert occupied is not None
    if not occupied.may_break_limits:
        _check_not_overfull(bounds, resources, k)
    for resource, total in enumerate(resources.totals):
        room = capacities.get_limits(resource).round_inward(resources.granularities[resource])
        subject = (
            f"The new rows have a size of {format_number(total)}{resources.describe(resource)}"
        )
        if room.high.sum() < total * (1 - ROUNDING) and not may_stay_out:
            raise MissingRoomError(
                f"{subject}, and the clusters have room for {format_number(room.high.sum())}: "
                f"room for {format_number(total - room.high.sum())} is missing."
            )
        if room.low.sum() > total * (1 + ROUNDING):
            raise MissingRoomError(
                f"{subject}, and the clusters need {format_number(room.low.sum())} to reach their "
                f"minima: {format_number(room.low.sum() - total)} is missing."
            )
    for demand, totals in enumerate(() if may_stay_out else resources.demands):
        most = capacities.get_limits(demand).high.max()
        if totals.most_demand > most * (1 + ROUNDING):
            raise MissingRoomError(
                f"One new row has a size of {format_number(totals.most_demand)}"
                f"{resources.describe(demand)}, and no cluster has room for more than "
                f"{format_number(most)}: room for {format_number(totals.most_demand - most)} is "
                "missing."
            )


def _check_not_overfull(bounds: Bounds, resources: Resources, k: int) -> None:
    assert bounds.occupied is not None
    for demand, totals in enumerate(resources.demands):
        high = bounds.compute_whole_limits(demand, k, bounds.add_earlier_rows(demand, totals)).high
        sizes = bounds.occupied.sizes[:-1, demand]
        for cluster in np.flatnonzero(sizes > high * (1 + ROUNDING)):
            raise MissingRoomError(
                f"Cluster {cluster} already has a size of {format_number(sizes[cluster])}"
                f"{resources.describe(demand)}, above its maximum of "
                f"{format_number(high[cluster])}."
            )
