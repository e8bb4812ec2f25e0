"""The outline of each cluster, from the labels that were written.

Polygons are dissolved. Points get their convex hull, less what is nearer to another cluster's.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from capclust._engine.files import FileEngine
from capclust._labelling.reach import ReachPass, corners_of, offsets
from capclust._support.arrays import Array
from capclust._support.arrow import numbers
from capclust._tables.gis.crs import LONLAT, as_features, is_geographic, is_like_lonlat, is_on_earth
from capclust._tables.gis.geometry import (
    Geometry,
    only,
    shapely,
    shapes_in,
    shifted,
    transposed,
    unwrapped_shapes,
    valid_areas,
)
from capclust._tables.roles import LABEL

# The driver trims the hulls of so many points, and dissolves so many polygons. Beyond that, a pass
# finds a convex polygon round each cluster.
MOST_POINTS, MOST_POLYGONS = 100_000, 2_000_000
# A hull is widened by this share of a usual one's width, so that no row lies on its edge.
MARGIN = 0.02
# In degrees, and in other units, for rows that all lie on their centres.
LEAST_MARGINS = 1e-4, 1.0
# Points within this share of the margin count as one.
SAME_POINT = 1e-6
# A straight side is cut in so many before it is bent into another system.
BENDS = 16
_BATCH_ROWS = 1 << 16


class Outlines(NamedTuple):
    """Valid polygons (k,), with None for an empty cluster.

    Those `on_globe` have longitudes from −180 to 180. Those `on_map` are in the system and the
    order of the features, where that is known.
    """

    on_globe: Array
    on_map: Array | None


def is_geographic_run(engine: FileEngine) -> bool:
    return is_on_earth(engine.crs) or bool(engine.geometry and is_on_earth(engine.geometry.crs))


def outlines_of(written: FileEngine, centers: Array) -> Outlines | None:
    """`centers` are in the features' order. None if the rows have no place to outline."""
    geometry, crs, shapes = written.geometry, written.crs, None
    if geometry and is_on_earth(geometry.crs) and written.snapshot.rows <= MOST_POLYGONS:
        shapes = _dissolved(written, geometry, len(centers))
    if shapes is not None and geometry is not None:
        crs = geometry.crs
    elif is_on_earth(crs):
        shapes = _round_points(written, as_features(centers, crs), is_geographic(crs))
    if shapes is None or crs is None:
        return None
    on_globe = _on_globe(shapes, crs)
    if is_geographic(written.crs):
        return Outlines(on_globe, transposed(on_globe))
    return Outlines(on_globe, shapes if crs == written.crs else None)


def _dissolved(written: FileEngine, geometry: Geometry, k: int) -> Array | None:
    """None unless every row with a cluster has a polygon."""
    library, parts = shapely(), defaultdict(list)
    for batch in written.batches([geometry.name, LABEL], _BATCH_ROWS):
        labels = numbers(batch.column(LABEL))
        polygons = valid_areas(geometry.shapes(batch.column(geometry.name)))[labels >= 0]
        if library.is_missing(polygons).any():
            return None
        for cluster, own in _by_cluster(polygons, labels[labels >= 0].astype(np.intp)).items():
            parts[cluster].append(_united(own))
    return np.array([library.union_all(parts[j]) if j in parts else None for j in range(k)], object)


def _by_cluster(shapes: Array, labels: Array) -> dict[int, Array]:
    order = np.argsort(labels, kind="stable")
    clusters, first = np.unique(labels[order], return_index=True)
    return dict(zip(clusters.tolist(), np.split(shapes[order], first[1:]), strict=False))


def _united(polygons: Array) -> object:
    """Polygons that tile an area exactly have a far quicker way, whose result can be checked."""
    library = shapely()
    try:
        whole = library.coverage_union_all(polygons)
        if whole.is_valid and np.isclose(whole.area, library.area(polygons).sum(), 1e-9, 0):
            return whole
    except (library.errors.GEOSException, ValueError):
        pass
    return library.union_all(polygons)


def _round_points(written: FileEngine, centers: Array, wraps: bool) -> Array:
    library, xy = shapely(), None
    if written.snapshot.rows > MOST_POINTS:
        labels, apart = corners_of(written.scan("reach", ReachPass(centers, wraps)))
    else:
        parts = [(rows.given_labels, as_features(rows.x, written.crs)) for rows in written.rows()]
        labels, xy = (np.concatenate(column) for column in zip(*parts, strict=True))
        order = np.argsort(labels, kind="stable")[np.count_nonzero(labels < 0) :]
        labels, xy = labels[order], xy[order]
        apart = offsets(xy, centers[labels], wraps)
    hulls = np.full(len(centers), None)
    if not len(labels):
        return hulls
    library.multipoints(centers[labels] + apart, indices=labels, out=hulls)
    widths = np.abs(apart).max(axis=1)
    margin = (
        2 * MARGIN * np.median(widths[widths > 0]) if widths.any() else LEAST_MARGINS[not wraps]
    )
    hulls = library.buffer(library.convex_hull(hulls), margin, quad_segs=2)
    if wraps:
        hulls = _cut_at_180(hulls)
    if xy is None:
        return hulls
    return _trimmed(hulls, offsets(xy, np.zeros(2), wraps), labels, margin)


def _trimmed(hulls: Array, xy: Array, labels: Array, margin: float) -> Array:
    """Each within the Voronoi cells of its own rows. Rows at one place share a cell."""
    library, step = shapely(), SAME_POINT * margin
    places, place = np.unique(np.rint((xy - xy[0]) / step), axis=0, return_inverse=True)
    if len(places) < 2:
        return hulls
    frame = library.box(*library.total_bounds(hulls))
    try:
        sites = library.multipoints(places * step + xy[0])
        cells = library.get_parts(library.voronoi_polygons(sites, extend_to=frame, ordered=True))
    except library.errors.GEOSException:  # its triangulation is not robust
        return hulls
    cluster, cell = np.divmod(np.unique(labels * len(places) + place.ravel()), len(places))
    cells, points, trimmed = valid_areas(cells), _by_cluster(xy, labels), hulls.copy()
    for j, own in _by_cluster(cells[cell], cluster).items():
        inside = library.intersection(hulls[j], _united(own))
        if library.intersects_xy(inside, *points[j].T).all():
            trimmed[j] = inside
    return _polygonal(trimmed)


def _on_globe(shapes: Array, crs: str) -> Array:
    library = shapely()
    if not is_like_lonlat(crs):
        longest = np.nan_to_num(library.length(shapes), nan=1).clip(1e-9) / (4 * BENDS)
        shapes = unwrapped_shapes(shapes_in(library.segmentize(shapes, longest), crs, LONLAT))
    return library.orient_polygons(_cut_at_180(valid_areas(shapes)))


def _cut_at_180(shapes: Array) -> Array:
    """What lies beyond that longitude comes in from the other side, as RFC 7946 asks."""
    library, shapes = shapely(), shapes.copy()
    globe = library.box(-180, -90, 180, 90)
    for at in np.flatnonzero((np.abs(library.bounds(shapes)) > [180, 90, 180, 90]).any(axis=1)):
        turns = [shifted(shapes[at], east) for east in (-360, 0, 360)]
        shapes[at] = library.union_all(library.intersection(valid_areas(np.array(turns)), globe))
    return _polygonal(shapes)


def _polygonal(shapes: Array) -> Array:
    """Without the lines and points that cutting leaves behind."""
    library = shapely()
    for at in np.flatnonzero(
        library.get_type_id(shapes) == library.GeometryType.GEOMETRYCOLLECTION
    ):
        shapes[at] = library.union_all(valid_areas(library.get_parts(shapes[at])))
    return only(shapes, ~library.is_empty(shapes))
