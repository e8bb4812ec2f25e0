"""This module defines a column of geometry, as shapes or as one point for each row.

This runs next to the rows.
"""

import re
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from capclust._support.arrays import Array
from capclust._support.arrow import is_binary, to_floats, to_integers_or, unwrap
from capclust._support.errors import InputError
from capclust._support.extras import import_optional
from capclust._tables.gis.crs import as_features, is_geographic, transform_points

# Encodings. The others are those of GeoArrow, such as "point" and "multipolygon".
WKB, TEXT = "WKB", "text"
_WKT = re.compile(
    r"\s*(?:SRID=(\d+)\s*;\s*)?(?:MULTI)?(?:POINT|POLYGON|LINESTRING)\s*[ZM]{0,2}\s*(?:\(|EMPTY)",
    re.IGNORECASE,
)
_HEX = re.compile(r"(?:\\x|0x)?((?:0[01])(?:[0-9a-fA-F]{2}){8,})\s*$")
_PLAIN_POINT = np.dtype([("order", "u1"), ("kind", "<u4"), ("xy", "<f8", 2)])
_HAS_SRID, _FLAGS = 0x20000000, 0xE0000000


def import_shapely() -> Any:
    return import_optional("shapely", "Geometry")


def sniff_encoding(value: object) -> tuple[str, str | None] | None:
    """Return a cell's encoding if it holds WKT or WKB, and any system that it names in PostGIS's
    way.
    """
    encoding = TEXT if isinstance(value, str) else WKB
    if isinstance(value, str) and (found := _WKT.match(value)):
        return encoding, f"EPSG:{found[1]}" if int(found[1] or 0) else None
    if isinstance(value, str) and (found := _HEX.match(value)):
        value = bytes.fromhex(found[1])
    if not isinstance(value, bytes) or len(value) < 9 or value[0] > 1:
        return None
    kind, srid = np.frombuffer(value[1:9], "<u4" if value[0] else ">u4").tolist()
    if not (1 <= (kind & ~_FLAGS) % 1000 <= 7 and kind & ~_FLAGS < 4000):
        return None
    return encoding, f"EPSG:{srid}" if kind & _HAS_SRID and srid else None


@dataclass(frozen=True)
class Geometry:
    """The column `name` is stored in the system `stored_crs`, and read in `crs`.

    It is `declared` if the table's metadata says that it is geometry.
    """

    name: str
    encoding: str
    stored_crs: str | None
    crs: str | None
    declared: bool = False

    def read_stored_shapes(self, column: pa.Array) -> Array:
        """Return Shapely's geometries, with None for what is null or cannot be read."""
        if self.encoding not in (WKB, TEXT):
            return _from_geoarrow(unwrap(column), self.encoding)
        try:
            return self._parse(unwrap(column))
        except NotImplementedError:
            raise InputError(
                f"The geometry in {self.name!r} has arcs. Turn them into straight lines, as "
                "ST_CurveToLine does, or give the rows as a GeoPackage."
            ) from None

    def _parse(self, column: pa.Array) -> Array:
        library = import_shapely()
        values = np.array(column.to_pylist(), object)
        with np.errstate(invalid="ignore"):
            if self.encoding == WKB:
                return library.from_wkb(values, on_invalid="ignore")
            texts = [
                text and text.rpartition(";")[2].strip().removeprefix("\\x").removeprefix("0x")
                for text in values
            ]
            values = np.array([text or None for text in texts], object)
            is_hex = np.array([bool(text) and text[0] == "0" for text in texts], np.bool_)
            values[is_hex] = library.from_wkb(values[is_hex], on_invalid="ignore")
            values[~is_hex] = library.from_wkt(values[~is_hex], on_invalid="ignore")
        return values

    def read_shapes(self, column: pa.Array) -> Array:
        """Return shapes that are flat, in `crs`, and in one piece across longitude 180."""
        shapes = import_shapely().force_2d(self.read_stored_shapes(column))
        if self.stored_crs and self.crs and self.stored_crs != self.crs:
            shapes = transform_shapes(shapes, self.stored_crs, self.crs)
        return unwrap_shapes(shapes) if is_geographic(self.crs) else shapes

    def read_points(self, column: pa.Array) -> Array:
        """Return features (n, 2): each point, or the centroid of each shape, or NaN."""
        xy = _read_plain_points(unwrap(column))
        if xy is None:
            library = import_shapely()
            with np.errstate(invalid="ignore"):
                xy = library.bounds(library.centroid(self.read_shapes(column)))[:, :2].copy()
            if is_geographic(self.crs):
                xy[:, 0] -= 360 * ((xy[:, 0] > 180) & (xy[:, 0] <= 360))
        elif self.stored_crs and self.crs:
            xy = transform_points(xy, self.stored_crs, self.crs)
        return as_features(xy, self.crs)


def keep_only(shapes: Array, kept: Array) -> Array:
    """Return a copy, with None for the others."""
    return np.where(kept, shapes, np.array(None))


def shift_east(shapes: Array, east: float) -> Array:
    return import_shapely().transform(shapes, partial(np.add, (east, 0)))


def swap_axes(shapes: Array) -> Array:
    return import_shapely().transform(shapes, np.fliplr)


def transform_shapes(shapes: Array, source: str, target: str) -> Array:
    return import_shapely().transform(
        shapes, partial(transform_points, source=source, target=target)
    )


def unwrap_shapes(shapes: Array) -> Array:
    """Give longitudes beyond 180 to each shape that lies on both sides of that line."""
    library = import_shapely()
    west, _, east, _ = library.bounds(shapes).T
    wide = np.flatnonzero(east - west > 180)
    turned = library.transform(shapes[wide], lambda xy: xy + [360, 0] * (xy[:, :1] < 0))
    west, _, east, _ = library.bounds(turned).T
    is_narrow, shapes = (east - west > 0) & (east - west < 180), shapes.copy()
    shapes[wide[is_narrow]] = turned[is_narrow]
    return shapes


def make_valid_areas(shapes: Array) -> Array:
    """Repair polygons that cross themselves. Any other shape becomes None."""
    library = import_shapely()
    shapes = keep_only(shapes, library.get_dimensions(shapes) == 2)
    broken = ~library.is_valid(shapes) & ~library.is_missing(shapes)
    shapes[broken] = library.make_valid(shapes[broken], method="structure", keep_collapsed=False)
    return shapes


def _read_plain_points(column: pa.Array) -> Array | None:
    """Return the coordinates (n, 2) if all cells are plain WKB points, which need no Shapely."""
    if not is_binary(column.type) or not len(column) or column.null_count:
        return None
    try:
        fixed = column.cast(pa.binary(_PLAIN_POINT.itemsize))
    except pa.ArrowException:
        return None
    first = fixed.offset * _PLAIN_POINT.itemsize
    points = np.frombuffer(fixed.buffers()[1], _PLAIN_POINT, len(fixed), first)
    are_points = (points["order"] == 1).all() and (points["kind"] == 1).all()
    return points["xy"].copy() if are_points else None


def _from_geoarrow(column: pa.Array, encoding: str) -> Array:
    import pyarrow.compute as pc

    library, is_null, offsets = import_shapely(), to_floats(column.is_null()) > 0, list[Array]()
    while not pa.types.is_struct(column.type):
        lengths = to_integers_or(pc.list_value_length(column), 0)
        offsets.insert(0, np.append(0, np.cumsum(lengths)))
        column = column.flatten()
    xy = np.column_stack([to_floats(axis) for axis in column.flatten()[:2]])
    shapes = library.from_ragged_array(library.GeometryType[encoding.upper()], xy, offsets or None)
    return keep_only(shapes, ~is_null)
