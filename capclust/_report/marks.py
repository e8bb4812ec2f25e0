"""This module has what the pictures draw: styles that the page and the plot share, and the charts
of sizes.
"""

from typing import Any

import numpy as np

from .formats import choose_ticks
from .projection import Axis
from .status import SizeStatus

MOST_NUMBERED = 30  # beyond this, numbered centres would cover the picture
MOST_MARKED = 300  # beyond this, so would dark dots
_CHART = (1000, 200)


def choose_dot_width(points: int) -> float:
    """Return a dot's diameter in thousandths of the picture's width."""
    return round(float(np.clip(450 / np.sqrt(points + 1), 3.6, 11)), 1)


def build_size_bars(limits: SizeStatus) -> np.ndarray:
    """Return each cluster's size, minimum and maximum as percentages of one scale, shape (k, 3)."""
    values = np.column_stack([limits.sizes, limits.low, limits.high])
    return np.round(100 * values / (_choose_top(limits) or 1), 1)


def build_size_chart(limits: SizeStatus) -> dict[str, Any]:
    """Return every cluster's size between its limits, ordered so that the limits form steps."""
    order = np.lexsort((limits.sizes, limits.low, limits.high))
    top, bottom = _choose_top(limits), min(limits.sizes.min(), limits.low.min() or np.inf)
    top = min(top, max(limits.sizes.max(), limits.high[limits.high <= top].max(initial=0)))
    margin = 0.15 * (top - bottom if top - bottom > 1e-9 * top else 0.1 * top or 1)
    low, high = bottom - margin, top + margin
    axis = Axis("", low, high, [tick for tick in choose_ticks(low, high) if tick[0] >= 0])
    if (limits.sizes % 1 == 0).all():
        axis = axis._replace(ticks=[tick for tick in axis.ticks if tick[0] % 1 == 0])
    # The left eighth is kept free for the axis labels.
    x = (0.12 + 0.87 * (np.arange(len(order)) + 0.5) / len(order)) * _CHART[0]

    def draw_path(values: np.ndarray, wanted: np.ndarray, length: float = 0) -> str:
        y = (high - values[order]) / (high - low) * _CHART[1]
        spots = np.column_stack([x - length / 2, y])
        return _draw_dots(spots[wanted[order] & (y >= 0)], length)

    step = np.ceil(0.87 * _CHART[0] / len(order))
    return {
        "width": _CHART[0],
        "height": _CHART[1],
        "up": _place_ticks(axis),
        "limits": draw_path(limits.low, limits.low > 0, step)
        + draw_path(limits.high, limits.high > 0, step),
        "within": draw_path(limits.sizes, ~limits.broken),
        "broken": draw_path(limits.sizes, limits.broken),
    }


def _choose_top(limits: SizeStatus) -> float:
    """Return the top of a scale of sizes. A maximum far above every size would flatten them."""
    largest = max(limits.sizes.max(), limits.low.max())
    return 1.02 * max(largest, limits.high[limits.high <= 3 * largest].max(initial=0))


def _place_ticks(axis: Axis) -> list[tuple[float, str]]:
    """Return ticks as percentages along the axis, but for those whose label the frame would cut."""
    spots = [(100 * (at - axis.low) / (axis.high - axis.low), text) for at, text in axis.ticks]
    return [(round(at, 2), text) for at, text in spots if 4 < at < 96]


def _draw_dots(spots: np.ndarray, length: float = 0) -> str:
    """Return an SVG path of short strokes, which round caps turn into dots: about 10 bytes each."""
    if not len(spots):
        return ""
    spots = np.rint(spots).astype(int)
    steps = np.diff(spots[np.lexsort(spots.T)], axis=0, prepend=[[0, 0]])
    steps = steps[np.r_[True, steps[1:].any(axis=1)]]
    steps[1:, 0] -= int(length)
    return "M0 0" + (f"m%d %dh{int(length)}" * len(steps)) % tuple(steps.ravel().tolist())
