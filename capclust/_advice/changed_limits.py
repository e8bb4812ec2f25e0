"""This module tells the user where we scaled or rounded the limits that they stated."""

import numpy as np

from capclust._problem.capacities import Capacities
from capclust._problem.limits import ROUNDING, format_number
from capclust._problem.model import Model
from capclust._support.arrays import Array
from capclust._support.progress import Progress, log

# Rounding that widens a tolerance by less than this share of itself is only logged.
NOTICEABLE = 0.005
SHOWN_LIMITS = 6


def note_model_limits(model: Model, capacities: Capacities, progress: Progress) -> None:
    """Say what became of a model's limits, given the `capacities` that they make for other rows."""
    bounds = model.bounds
    assert bounds.made_for is not None
    for demand, totals in enumerate(capacities.resources.demands):
        now, before, total = capacities.get_limits(demand), bounds.made_for[demand], totals.demand
        sides = {
            "minimum": (bounds.minima[:, demand], now.low),
            "maximum": (bounds.maxima[:, demand], now.high),
        }
        changes = [
            f"the {side} of {_format_sizes(given)} became {_format_sizes(scaled)}"
            for side, (given, scaled) in sides.items()
            if given.any() and np.isfinite(given).any()
        ]
        if not changes or bounds.compute_scale(demand, total) == 1:
            continue
        subject = model.demand_units[demand]
        progress.note(
            f"The limits were scaled by {total / before:.6g}, since the model was made for a total "
            f"of {format_number(before)} {subject} and this input has {format_number(total)}: "
            f"{' and '.join(changes)}. To keep them as they are, fit with these centres and limits."
        )
    if model.is_connected:
        progress.note(
            "The model's clusters were connected, but a model keeps no neighbours, so these may be "
            "in pieces. To keep them connected, fit with these centres and the neighbours."
        )


def note_rounded_tolerance(
    tolerance: float, total: float, sizes: Array, subject: str, progress: Progress
) -> None:
    """Say so if some size lies outside a tolerance, whose limits were rounded to whole numbers."""
    mean = total / len(sizes)
    reached = float(np.abs(sizes - mean).max()) / (mean or 1.0)
    if reached <= tolerance + 2 * ROUNDING:
        return
    text = (
        f"The tolerance of {100 * tolerance:.6g}% was widened by rounding, since sizes are whole: "
        f"they lie from {format_number(sizes.min())} to {format_number(sizes.max())} {subject}, "
        f"which is up to {100 * reached:.3g}% from their mean of {mean:.10g}."
    )
    if reached > tolerance * (1 + NOTICEABLE):
        progress.note(text)
    else:
        log.info("%s", text)


def _format_sizes(sizes: object) -> str:
    values = np.ravel(np.asarray(sizes, float))
    values = values[:1] if (values == values[0]).all() else values
    return ", ".join(map(format_number, values[:SHOWN_LIMITS])) + ", …" * (
        len(values) > SHOWN_LIMITS
    )
