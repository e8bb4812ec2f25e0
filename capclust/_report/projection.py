"""This module flattens rows and centres to the two axes of a picture, and chooses its frame."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from capclust._support.names import split_words
from capclust._tables.roles import LATITUDE

from . import formats

_PCA_ROWS, _LONGEST_TITLE = 1000, 60
_FLATTEST, _TALLEST = 0.4, 0.85  # height of the frame over its width
_MOST_STRETCH = 8  # a thinner shape than this would be a line if both axes kept one scale


class Axis(NamedTuple):
    title: str
    low: float
    high: float
    ticks: list[tuple[float, str]]


class View(NamedTuple):
    """A picture's content. `points` (m, 2) and `centers` (k, 2) may lie outside the frame.

    An unserved row has the label −1.
    """

    points: np.ndarray
    labels: np.ndarray
    centers: np.ndarray
    x: Axis
    y: Axis
    shape: float  # height over width
    note: str
    is_swapped: bool = False  # the second of two features goes across

    def place(self, xy: np.ndarray) -> np.ndarray:
        """Return positions in widths of the frame, from its top left corner."""
        across = (xy[:, 0] - self.x.low) / (self.x.high - self.x.low)
        down = (self.y.high - xy[:, 1]) / (self.y.high - self.y.low)
        return np.column_stack([across, down * self.shape])

    def shows(self, xy: np.ndarray) -> np.ndarray:
        x, y = xy.T
        return (self.x.low <= x) & (x <= self.x.high) & (self.y.low <= y) & (y <= self.y.high)

    def describe_left_out(self) -> str:
        """Return a sentence on what lies outside the frame, or nothing."""
        hidden = {"sampled row": ~self.shows(self.points), "centre": ~self.shows(self.centers)}
        parts = [
            formats.format_count(int(out.sum()), noun) for noun, out in hidden.items() if out.any()
        ]
        return f"Too far away to show: {' and '.join(parts)}." if parts else ""


def project(summary: Mapping[str, Any], points: np.ndarray, labels: np.ndarray) -> View:
    """Lay out `points` (m, d), whose clusters are `labels` (m,), with the summary's centres."""
    names = summary["features"]
    centers = np.asarray(summary["centers"], dtype=float)
    k, d = centers.shape
    points = np.asarray(points).reshape(-1, d)
    labels = np.asarray(labels, dtype=np.intp)
    usable = np.isfinite(points).all(axis=1) & (labels >= -1) & (labels < k)
    if not usable.all():
        points, labels = points[usable], labels[usable]
    scale = np.ones(d) if summary["scale"] is None else np.asarray(summary["scale"], dtype=float)
    globe, cosine = summary["metric"] == "haversine", summary["metric"] == "cosine"

    order = [0, 1]
    if d == 1:
        # Multiples of the golden ratio fill the strip evenly, and the same way every time.
        heights = np.r_[np.arange(len(points)) * 0.6180339887 % 1 * 0.9 + 0.05, np.full(k, 0.5)]
        xy = np.column_stack([np.r_[points[:, 0], centers[:, 0]], heights])
        x = _build_axis(
            formats.format_name(names[0], _LONGEST_TITLE), *_choose_range(xy[:, 0], len(points))
        )
        y, shape = Axis("", 0, 1, []), 0.25
        note = "Rows are spread up and down only to keep them apart."
    elif d > 2 or cosine:
        xy, kept = _project_on_principal_axes(points, centers, scale, cosine)
        across, up, shape, _ = _choose_frame(xy, len(points), 1)
        x = Axis("first principal component", *across, [])
        y = Axis("second principal component", *up, [])
        subject = "the rows' directions in " if cosine else ""
        note = (
            f"A PCA projection of {subject}{d:,} columns that keeps {formats.format_percent(kept)} "
            "of the variation. Clusters that overlap here can still be far apart."
        )
    else:
        is_projected = bool(summary.get("km_per_unit")) and not globe
        if globe or (_is_latitude(names[0]) and not is_projected):
            order.reverse()
        xy = np.vstack([points, centers])[:, order]
        if globe:
            xy[:, 0] = _unwrap(xy[:, 0])
        latitude = np.sort(xy[:, 1])[len(xy) // 2]
        if globe or (_is_latitude(names[order[1]]) and abs(latitude) <= 90):
            aspect = 1 / max(np.cos(np.radians(latitude)), 0.1)
        else:
            aspect = scale[order[0]] / scale[order[1]]
        across, up, shape, stretched = _choose_frame(
            xy, len(points), aspect, keep_aspect=globe or is_projected
        )
        x = _build_axis(
            formats.format_name(names[order[0]], _LONGEST_TITLE),
            *across,
            compass="EW" if globe else "",
        )
        y = _build_axis(
            formats.format_name(names[order[1]], _LONGEST_TITLE), *up, compass="NS" if globe else ""
        )
        note = "The two axes have different scales." if stretched else ""
    return View(xy[:-k], labels, xy[-k:], x, y, shape, note, order == [1, 0])


def _is_latitude(name: str) -> bool:
    return bool(split_words(str(name)) & LATITUDE)


def _unwrap(longitudes: np.ndarray) -> np.ndarray:
    """Cut the globe in the widest empty band, unless longitude 180 is nearly as empty."""
    longitudes = (longitudes + 180) % 360 - 180
    ordered = np.sort(longitudes)
    gaps = np.diff(ordered, append=ordered[0] + 360)
    if gaps.max() < gaps[-1] + 30:
        return longitudes
    return np.where(longitudes <= ordered[gaps.argmax()], longitudes + 360, longitudes)


def _project_on_principal_axes(
    points: np.ndarray, centers: np.ndarray, scale: np.ndarray, cosine: bool
) -> tuple[np.ndarray, float]:
    """Return the points then centres along the two widest directions, and the share of variance
    kept.
    """

    def as_clustered(rows: np.ndarray) -> np.ndarray:
        rows = rows / scale
        if cosine:
            lengths = np.linalg.norm(rows, axis=1, keepdims=True)
            rows /= np.where(lengths > 0, lengths, 1)
        return rows

    source = points if len(points) > 2 else centers
    sample = as_clustered(source[:: -(-len(source) // _PCA_ROWS)])
    # One far row would claim a whole component.
    reach = np.abs(sample - np.sort(sample[::7], axis=0)[len(sample) // 14]).max(axis=1)
    usual = np.sort(reach)[int(0.95 * len(reach))]
    if usual > 0:
        sample = sample[reach <= 5 * usual]
    origin = sample.mean(axis=0)
    sample = (sample - origin) / (np.abs(sample - origin).max() or 1)

    # Subspace iteration: a full decomposition of thousands of columns takes seconds.
    mix = np.cos(np.outer(np.arange(len(sample)), np.arange(1, 9)))
    for _ in range(6):
        basis = np.linalg.qr(sample.T @ mix)[0]
        mix = sample @ basis
    variances, turn = np.linalg.eigh(mix.T @ mix)
    basis = basis @ turn[:, :-3:-1]
    total = np.square(sample).sum()

    blocks = [
        (as_clustered(rows[start : start + _PCA_ROWS]) - origin) @ basis
        for rows in (points, centers)
        for start in range(0, len(rows), _PCA_ROWS)
    ]
    xy = np.vstack(blocks)
    # Rounding error must not be magnified into a picture.
    xy[np.abs(xy) < 1e-12 * np.abs(origin).max()] = 0
    return xy, float(variances[-2:].sum() / total) if total else 1.0


def _choose_range(values: np.ndarray, rows: int) -> tuple[float, float]:
    """Return a range with a margin around `values`, but for those far from the first `rows` of
    them.
    """
    sorted_rows = np.sort(values[:rows] if rows else values)
    if len(sorted_rows) >= 20:
        tail = max(len(sorted_rows) // 50, 1)
        low, high = sorted_rows[tail], sorted_rows[-1 - tail]
        if high > low:
            values = values[(values >= 2 * low - high) & (values <= 2 * high - low)]
    low, high = float(values.min()), float(values.max())
    flat = high - low <= 1e-12 * abs(high)
    margin = (0.01 * abs(high) or 1) if flat else 0.04 * (high - low)
    return low - margin, high + margin


def _choose_frame(
    xy: np.ndarray, rows: int, aspect: float, keep_aspect: bool = False
) -> tuple[tuple[float, float], tuple[float, float], float, bool]:
    """Return both ranges, the frame's shape, and whether `aspect` had to be given up.

    `aspect` is how much longer a unit of y is drawn than a unit of x.
    """
    (left, right), (bottom, top) = _choose_range(xy[:, 0], rows), _choose_range(xy[:, 1], rows)
    natural = float(aspect * (top - bottom) / (right - left))
    if not keep_aspect and not 1 / _MOST_STRETCH <= natural <= _MOST_STRETCH:
        return (left, right), (bottom, top), 0.6, True
    shape = min(max(natural, _FLATTEST), _TALLEST)
    wider = (right - left) * max(natural / shape - 1, 0) / 2
    taller = (top - bottom) * max(shape / natural - 1, 0) / 2
    return (left - wider, right + wider), (bottom - taller, top + taller), shape, False


def _build_axis(title: str, low: float, high: float, compass: str = "") -> Axis:
    """Return an axis with ticks. `compass` holds the letters for positive and negative degrees."""
    ticks = formats.choose_ticks(low, high)
    if compass:
        ticks = [
            (v, _format_degrees(v, compass)) for v, _ in ticks if compass == "EW" or abs(v) <= 90
        ]
    return Axis(title, low, high, ticks)


def _format_degrees(value: float, compass: str) -> str:
    value = round((value + 180) % 360 - 180, 9)
    side = "" if value in (0, -180) else compass[value < 0]
    return f"{formats.format_number(abs(value), 10)}°{side}"
