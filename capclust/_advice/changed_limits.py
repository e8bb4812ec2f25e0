"""Telling the user where we scaled or rounded the limits that they stated."""

from collections.abc import Sequence

import numpy as np

from capclust._problem.limits import ROUNDING, Limits, number
from capclust._problem.model import Model
from capclust._support.arrays import Array
from capclust._support.progress import Progress, log

# Rounding that widens a tolerance by less than this share of itself is only logged.
NOTICEABLE = 0.005
SHOWN_LIMITS = 6


def note_model_limits(
    model: Model, totals: Sequence[float], limits: Sequence[Limits], progress: Progress
) -> None:
    """Say how a model's limits apply to other rows, given their totals and limits by demand."""
    asked = model.asked
    assert asked.made_for is not None
    for demand, (total, now) in enumerate(zip(totals, limits, strict=True)):
        before, request = asked.made_for[demand], asked.request(demand, model.k)
        is_explicit = request.tolerance is None and (now.low.any() or np.isfinite(now.high).any())
        if request.is_open or not is_explicit or not before or abs(total / before - 1) <= 1e-9:
            continue
        subject = model.demand_names[demand]
        changes = [
            f"the {side} of {_listed(given)} became {_listed(scaled)}"
            for side, given, scaled in (
                ("minimum", request.min_size, now.low),
                ("maximum", request.max_size, now.high),
            )
            if given is not None and np.any(given) and np.isfinite(given).any()
        ]
        progress.note(
            f"The limits were scaled by {total / before:.6g}, since the model was made for a total "
            f"of {number(before)} {subject} and this input has {number(total)}: "
            f"{' and '.join(changes)}. To keep them as they are, fit with these centres and limits."
        )
    if model.scheme is not None and model.scheme.connected:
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
        f"they lie from {number(sizes.min())} to {number(sizes.max())} {subject}, which is up to "
        f"{100 * reached:.3g}% from their mean of {mean:.10g}."
    )
    if reached > tolerance * (1 + NOTICEABLE):
        progress.note(text)
    else:
        log.info("%s", text)


def _listed(sizes: object) -> str:
    values = np.ravel(np.asarray(sizes, float))
    values = values[:1] if (values == values[0]).all() else values
    return ", ".join(map(number, values[:SHOWN_LIMITS])) + ", …" * (len(values) > SHOWN_LIMITS)
