"""What the pictures draw: styles that the page and the plot share, and SVG geometry."""

from typing import Any

import numpy as np

from .colours import PALETTE
from .formats import ticks
from .projection import Axis, View
from .standings import Standings

MOST_NUMBERED = 30  # beyond this, numbered centres would cover the picture
MOST_MARKED = 300  # beyond this, so would dark dots
_WIDTH = 2000  # of the map's grid; whole coordinates keep the page small
_CHART = (1000, 200)
_LAYERS = 4


def dot_width(points: int) -> float:
    """A dot's diameter in thousandths of the picture's width."""
    return round(float(np.clip(450 / np.sqrt(points + 1), 3.6, 11)), 1)


def cluster_map(view: View, colours: np.ndarray, notable: list[int]) -> dict[str, Any]:
    """The map. If there are too many centres to number, only the `notable` ones are."""
    k = len(view.centers)
    # Centres are dots too, so that a cluster shows even if the sample missed it.
    xy = np.vstack([view.points, view.centers])
    shown = view.shows(xy)
    spots = view.place(xy[shown]) * _WIDTH
    paints = colours[np.r_[view.labels, np.arange(k)][shown]]
    # Where clusters overlap, a single layer would bury them under the last colour.
    layers = [
        (colour, _dots(spots[layer::_LAYERS][paints[layer::_LAYERS] == paint]))
        for layer in range(_LAYERS)
        for paint, colour in enumerate(PALETTE)
    ]
    numbered = list(range(k)) if k <= MOST_NUMBERED else notable[::-1]
    dotted = [i for i in range(k) if i not in numbered] if k <= MOST_MARKED else []
    visible = view.shows(view.centers)
    places = np.round(100 * view.place(view.centers) / (1, view.shape), 2)
    return {
        "width": _WIDTH,
        "height": round(_WIDTH * view.shape),
        "dot": dot_width(len(xy)) * _WIDTH / 1000,
        "layers": [(colour, path) for colour, path in layers if path],
        "centers": [(i, *places[i], i in numbered) for i in dotted + numbered if visible[i]],
        "dotted": bool(dotted),
        "across": _grid(view.x),
        "up": _grid(view.y),
    }


def size_bars(limits: Standings) -> np.ndarray:
    """Each cluster's size, minimum and maximum as percentages of one scale, shape (k, 3)."""
    values = np.column_stack([limits.sizes, limits.low, limits.high])
    return np.round(100 * values / (_ceiling(limits) or 1), 1)


def size_chart(limits: Standings) -> dict[str, Any]:
    """Every cluster's size between its limits, ordered so that the limits form steps."""
    order = np.lexsort((limits.sizes, limits.low, limits.high))
    top, bottom = _ceiling(limits), min(limits.sizes.min(), limits.low.min() or np.inf)
    top = min(top, max(limits.sizes.max(), limits.high[limits.high <= top].max(initial=0)))
    margin = 0.15 * (top - bottom if top - bottom > 1e-9 * top else 0.1 * top or 1)
    low, high = bottom - margin, top + margin
    axis = Axis("", low, high, [tick for tick in ticks(low, high) if tick[0] >= 0])
    if (limits.sizes % 1 == 0).all():
        axis = axis._replace(ticks=[tick for tick in axis.ticks if tick[0] % 1 == 0])
    # The left eighth is kept free for the axis labels.
    x = (0.12 + 0.87 * (np.arange(len(order)) + 0.5) / len(order)) * _CHART[0]

    def path(values: np.ndarray, wanted: np.ndarray, length: float = 0) -> str:
        y = (high - values[order]) / (high - low) * _CHART[1]
        spots = np.column_stack([x - length / 2, y])
        return _dots(spots[wanted[order] & (y >= 0)], length)

    step = np.ceil(0.87 * _CHART[0] / len(order))
    return {
        "width": _CHART[0],
        "height": _CHART[1],
        "up": _grid(axis),
        "limits": path(limits.low, limits.low > 0, step) + path(limits.high, limits.high > 0, step),
        "within": path(limits.sizes, ~limits.broken),
        "broken": path(limits.sizes, limits.broken),
    }


def _ceiling(limits: Standings) -> float:
    """The top of a scale of sizes. A maximum far above every size would flatten them."""
    largest = max(limits.sizes.max(), limits.low.max())
    return 1.02 * max(largest, limits.high[limits.high <= 3 * largest].max(initial=0))


def _grid(axis: Axis) -> list[tuple[float, str]]:
    """Ticks as percentages along the axis, but for those whose label the frame would cut."""
    spots = [(100 * (at - axis.low) / (axis.high - axis.low), text) for at, text in axis.ticks]
    return [(round(at, 2), text) for at, text in spots if 4 < at < 96]


def _dots(spots: np.ndarray, length: float = 0) -> str:
    """An SVG path of short strokes, which round caps turn into dots: about 10 bytes each."""
    if not len(spots):
        return ""
    spots = np.rint(spots).astype(int)
    steps = np.diff(spots[np.lexsort(spots.T)], axis=0, prepend=[[0, 0]])
    steps = steps[np.r_[True, steps[1:].any(axis=1)]]
    steps[1:, 0] -= int(length)
    return "M0 0" + (f"m%d %dh{int(length)}" * len(steps)) % tuple(steps.ravel().tolist())
