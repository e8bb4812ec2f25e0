"""This module has what the page's map draws, as plain data for `templates/map.js`.

Places are (across, up) in the view's frame, whose width is WIDTH.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from capclust._support.arrays import Array
from capclust._tables.gis.geometry import import_shapely, swap_axes

from .clusters import list_open_clusters
from .colours import DARK_PALETTE, PALETTE, UNSERVED
from .marks import MOST_MARKED, MOST_NUMBERED, choose_dot_width
from .projection import View

# Whole coordinates keep the page small. These are fine enough for a street on a map of a continent.
WIDTH = 1 << 20
# Outlines are simplified until they have no more corners than this.
MOST_CORNERS = 120_000
# A dot's radius lies between these multiples of the usual one. Only the largest flows get arrows.
SMALLEST_DOT, LARGEST_DOT, MOST_ARROWS = 0.5, 7, 60


class Overlay(NamedTuple):
    """What the map adds to the clusters. Its arrays have a value for each row that is drawn.

    Attributes:
        flows: For each, the cluster that rows came from or NONE, their new one or NONE, and their
            number.
        sites: (s, d), the sites that were not chosen.
    """

    demands: Array | None = None
    is_moved: Array | None = None
    flows: Sequence[tuple[int, int, int]] = ()
    sites: Array | None = None
    site_names: Sequence[str] = ()


def build_map_data(
    summary: Mapping[str, Any],
    view: View,
    colours: Array,
    outlines: Array | None,
    overlay: Overlay = Overlay(),  # noqa: B008 (it cannot be changed)
) -> dict[str, Any]:
    """Return what the map draws. `outlines` are in the system and the order of the features."""
    k, order = len(view.centers), np.argsort(view.labels, kind="stable")
    unserved, *dots = np.split(
        _to_pixels(view, view.points[order]), np.searchsorted(view.labels[order], range(k))
    )
    return {
        "width": WIDTH,
        "height": round(WIDTH * view.shape),
        "axes": [
            {"title": axis.title, "low": axis.low, "high": axis.high} if axis.ticks else None
            for axis in (view.x, view.y)
        ],
        "globe": summary["metric"] == "haversine",
        "kmPerUnit": summary["km_per_unit"],
        "palette": PALETTE,
        "darkPalette": DARK_PALETTE,
        "colours": colours.tolist(),
        "dot": choose_dot_width(len(view.points) + k),
        "mostNumbered": MOST_NUMBERED,
        "marks": "numbers" if k <= MOST_NUMBERED else "dots" if k <= MOST_MARKED else None,
        "centers": _to_pixels(view, view.centers).tolist(),
        "closed": np.setdiff1d(np.arange(k), list_open_clusters(summary)).tolist(),
        "dots": [own.ravel().tolist() for own in dots],
        "unserved": unserved.ravel().tolist(),
        "grey": UNSERVED,
        "radii": None if overlay.demands is None else _scale_dots(overlay.demands[order]),
        "moved": []
        if overlay.is_moved is None
        else np.flatnonzero(overlay.is_moved[order]).tolist(),
        "flows": [one for one in overlay.flows if min(one[:2]) >= 0][:MOST_ARROWS],
        "sites": _place_sites(summary, view, overlay),
        "outlines": None
        if outlines is None
        else _list_rings(view, outlines, summary["metric"] == "haversine"),
    }


def _scale_dots(demands: Array) -> list[int] | None:
    """Return each dot's radius in tenths of the usual one. Its area grows with the row's demand."""
    if not len(demands) or not np.ptp(demands):
        return None
    radii = np.sqrt(demands / (1.5 * demands.mean())).clip(SMALLEST_DOT, LARGEST_DOT)
    return list(np.rint(10 * radii).astype(int).tolist())


def _place_sites(summary: Mapping[str, Any], view: View, overlay: Overlay) -> list[list[Any]]:
    """Return the place and the name of each site. A projection of more features shows none."""
    if overlay.sites is None or overlay.sites.shape[1] != 2 or summary["metric"] == "cosine":
        return []
    xy = (overlay.sites[:, ::-1] if view.is_swapped else overlay.sites).copy()
    if summary["metric"] == "haversine":
        xy[:, 0] += 360 * np.rint(((view.x.low + view.x.high) / 2 - xy[:, 0]) / 360)
    places = _to_pixels(view, xy).tolist()
    return [[*place, name] for place, name in zip(places, overlay.site_names, strict=True)]


def _to_pixels(view: View, xy: Array) -> Array:
    across, down = np.clip(view.place(xy), -1e6, 1e6).T
    return np.rint(np.column_stack([across, view.shape - down]) * WIDTH).astype(np.int64)


def _list_rings(view: View, outlines: Array, wraps: bool) -> list[list[list[int]]]:
    """Return, for each cluster, all its rings. A hole is a ring inside another."""
    library, tolerance = import_shapely(), (view.x.high - view.x.low) / WIDTH
    outlines = swap_axes(outlines) if view.is_swapped else outlines
    simple = library.simplify(outlines, tolerance)
    while library.get_num_coordinates(simple).sum() > MOST_CORNERS:
        if (tolerance := 4 * tolerance) > view.x.high - view.x.low:
            break
        simple = library.simplify(simple, tolerance, preserve_topology=False)
    parts, cluster = library.get_parts(simple, return_index=True)
    rings, part = library.get_rings(parts, return_index=True)
    found: list[list[list[int]]] = [[] for _ in outlines]
    for ring, j in zip(rings, cluster[part].tolist(), strict=True):
        xy = library.get_coordinates(ring)
        if wraps:  # to that side of longitude 180 which the frame shows
            xy[:, 0] += 360 * np.rint(((view.x.low + view.x.high) / 2 - xy[:, 0].mean()) / 360)
        found[j].append(_to_pixels(view, xy[:-1]).ravel().tolist())
    return found
