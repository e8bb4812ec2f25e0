"""This module finds the outline of each cluster, from the labels that were written.

Polygons are dissolved. Points get their convex hull, less what is nearer to another cluster's.
"""

import json
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from capclust._engine.files import FileEngine
from capclust._labelling.support_function import SupportFunctionPass, compute_offsets, find_corners
from capclust._support.arrays import Array, split_by
from capclust._support.arrow import to_floats
from capclust._tables.gis.crs import LONLAT, as_features, is_geographic, is_like_lonlat, is_on_earth
from capclust._tables.gis.geometry import (
    Geometry,
    import_shapely,
    keep_only,
    make_valid_areas,
    shift_east,
    swap_axes,
    transform_shapes,
    unwrap_shapes,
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


def extend_outlines(
    earlier: bytes | None, new: Outlines | None, crs: str | None
) -> Outlines | None:
    """Return the outlines of an `earlier` territories.geojson, extended by those of new rows."""
    if earlier is None or new is None:
        return None
    library = import_shapely()
    texts: list[str | None] = [None] * len(new.on_globe)
    for feature in json.loads(earlier)["features"]:
        shape = feature["geometry"]
        texts[feature["properties"][LABEL]] = shape and json.dumps(shape)
    both = np.column_stack([library.from_geojson(texts), new.on_globe])
    united = library.union_all(both, axis=1)
    on_globe = np.where(library.is_empty(united), np.array(None), united)
    return Outlines(on_globe, swap_axes(on_globe) if is_geographic(crs) else None)


def find_outlines(
    written: FileEngine, centers: Array, may_overlap: bool = False
) -> Outlines | None:
    """Return the outlines, or None if the rows have no place.

    `centers` are in the features' order. Clusters that `may_overlap`, as those of different groups
    do, keep their whole hulls.
    """
    geometry, crs, shapes = written.geometry, written.crs, None
    if geometry and is_on_earth(geometry.crs) and written.snapshot.rows <= MOST_POLYGONS:
        shapes = _dissolve(written, geometry, len(centers))
    if shapes is not None and geometry is not None:
        crs = geometry.crs
    elif is_on_earth(crs):
        shapes = _build_hulls(written, as_features(centers, crs), is_geographic(crs), may_overlap)
    if shapes is None or crs is None:
        return None
    on_globe = _project_to_globe(shapes, crs)
    if is_geographic(written.crs):
        return Outlines(on_globe, swap_axes(on_globe))
    return Outlines(on_globe, shapes if crs == written.crs else None)


def _dissolve(written: FileEngine, geometry: Geometry, k: int) -> Array | None:
    """Return the union of each cluster's polygons, or None if a labelled row has none."""
    library, parts = import_shapely(), defaultdict(list)
    for batch in written.iterate_batches([geometry.name, LABEL], _BATCH_ROWS):
        labels = to_floats(batch.column(LABEL))
        polygons = make_valid_areas(geometry.read_shapes(batch.column(geometry.name)))[labels >= 0]
        if library.is_missing(polygons).any():
            return None
        for cluster, own in _group_by_cluster(
            polygons, labels[labels >= 0].astype(np.intp)
        ).items():
            parts[cluster].append(_unite(own))
    return np.array([library.union_all(parts[j]) if j in parts else None for j in range(k)], object)


def _group_by_cluster(shapes: Array, labels: Array) -> dict[int, Array]:
    return {cluster: shapes[at] for cluster, at in split_by(labels)}


def _unite(polygons: Array) -> object:
    """Return the union. Polygons that tile an area exactly have a far quicker way, whose result can
    be checked.
    """
    library = import_shapely()
    try:
        whole = library.coverage_union_all(polygons)
        if whole.is_valid and np.isclose(whole.area, library.area(polygons).sum(), 1e-9, 0):
            return whole
    except (library.errors.GEOSException, ValueError):
        pass
    return library.union_all(polygons)


def _build_hulls(written: FileEngine, centers: Array, wraps: bool, may_overlap: bool) -> Array:
    library, xy = import_shapely(), None
    if written.snapshot.rows > MOST_POINTS:
        labels, apart = find_corners(written.scan("reach", SupportFunctionPass(centers, wraps)))
    else:
        parts = [
            (rows.given_labels, as_features(rows.x, written.crs)) for rows in written.iterate_rows()
        ]
        labels, xy = (np.concatenate(column) for column in zip(*parts, strict=True))
        order = np.argsort(labels, kind="stable")[np.count_nonzero(labels < 0) :]
        labels, xy = labels[order], xy[order]
        apart = compute_offsets(xy, centers[labels], wraps)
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
    if xy is None or may_overlap:
        return hulls
    return _trim_hulls(hulls, compute_offsets(xy, np.zeros(2), wraps), labels, margin)


def _trim_hulls(hulls: Array, xy: Array, labels: Array, margin: float) -> Array:
    """Return each within the Voronoi cells of its own rows. Rows at one place share a cell."""
    library, step = import_shapely(), SAME_POINT * margin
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
    cells, points, trimmed = make_valid_areas(cells), _group_by_cluster(xy, labels), hulls.copy()
    for j, own in _group_by_cluster(cells[cell], cluster).items():
        inside = library.intersection(hulls[j], _unite(own))
        if library.intersects_xy(inside, *points[j].T).all():
            trimmed[j] = inside
    return _keep_polygons(trimmed)


def _project_to_globe(shapes: Array, crs: str) -> Array:
    library = import_shapely()
    if not is_like_lonlat(crs):
        longest = np.nan_to_num(library.length(shapes), nan=1).clip(1e-9) / (4 * BENDS)
        shapes = unwrap_shapes(transform_shapes(library.segmentize(shapes, longest), crs, LONLAT))
    return library.orient_polygons(_cut_at_180(make_valid_areas(shapes)))


def _cut_at_180(shapes: Array) -> Array:
    """Move what lies beyond longitude 180 to the other side, as RFC 7946 asks."""
    library, shapes = import_shapely(), shapes.copy()
    globe = library.box(-180, -90, 180, 90)
    for at in np.flatnonzero((np.abs(library.bounds(shapes)) > [180, 90, 180, 90]).any(axis=1)):
        turns = [shift_east(shapes[at], east) for east in (-360, 0, 360)]
        shapes[at] = library.union_all(
            library.intersection(make_valid_areas(np.array(turns)), globe)
        )
    return _keep_polygons(shapes)


def _keep_polygons(shapes: Array) -> Array:
    """Drop the lines and points that cutting leaves behind."""
    library = import_shapely()
    for at in np.flatnonzero(
        library.get_type_id(shapes) == library.GeometryType.GEOMETRYCOLLECTION
    ):
        shapes[at] = library.union_all(make_valid_areas(library.get_parts(shapes[at])))
    return keep_only(shapes, ~library.is_empty(shapes))
