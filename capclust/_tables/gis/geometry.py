"""A column of geometry, as shapes or as one point for each row. This runs next to the rows."""

import re
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from capclust._support.arrays import Array
from capclust._support.arrow import is_binary, numbers, unwrapped
from capclust._support.errors import InputError
from capclust._support.extras import optional
from capclust._tables.gis.crs import as_features, is_geographic, transformed

# Encodings. The others are those of GeoArrow, such as "point" and "multipolygon".
WKB, TEXT = "WKB", "text"
_WKT = re.compile(
    r"\s*(?:SRID=(\d+)\s*;\s*)?(?:MULTI)?(?:POINT|POLYGON|LINESTRING)\s*[ZM]{0,2}\s*(?:\(|EMPTY)",
    re.IGNORECASE,
)
_HEX = re.compile(r"(?:\\x|0x)?((?:0[01])(?:[0-9a-fA-F]{2}){8,})\s*$")
_PLAIN_POINT = np.dtype([("order", "u1"), ("kind", "<u4"), ("xy", "<f8", 2)])
_HAS_SRID, _FLAGS = 0x20000000, 0xE0000000


def shapely() -> Any:
    return optional("shapely", "Geometry")


def sniffed(value: object) -> tuple[str, str | None] | None:
    """If a cell holds WKT or WKB, its encoding, and the system that it names in PostGIS's way."""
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

    def stored_shapes(self, column: pa.Array) -> Array:
        """Shapely's geometries, with None for what is null or cannot be read."""
        if self.encoding not in (WKB, TEXT):
            return _from_geoarrow(unwrapped(column), self.encoding)
        try:
            return self._parsed(unwrapped(column))
        except NotImplementedError:
            raise InputError(
                f"The geometry in {self.name!r} has arcs. Turn them into straight lines, as "
                "ST_CurveToLine does, or give the rows as a GeoPackage."
            ) from None

    def _parsed(self, column: pa.Array) -> Array:
        library = shapely()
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

    def shapes(self, column: pa.Array) -> Array:
        """Flat, in `crs`, and in one piece across longitude 180."""
        shapes = shapely().force_2d(self.stored_shapes(column))
        if self.stored_crs and self.crs and self.stored_crs != self.crs:
            shapes = shapes_in(shapes, self.stored_crs, self.crs)
        return unwrapped_shapes(shapes) if is_geographic(self.crs) else shapes

    def points(self, column: pa.Array) -> Array:
        """(n, 2) features: each point, or the centroid of each shape; NaN for none."""
        xy = _plain_points(unwrapped(column))
        if xy is None:
            library = shapely()
            with np.errstate(invalid="ignore"):
                xy = library.bounds(library.centroid(self.shapes(column)))[:, :2].copy()
            if is_geographic(self.crs):
                xy[:, 0] -= 360 * ((xy[:, 0] > 180) & (xy[:, 0] <= 360))
        elif self.stored_crs and self.crs:
            xy = transformed(xy, self.stored_crs, self.crs)
        return as_features(xy, self.crs)


def only(shapes: Array, kept: Array) -> Array:
    """A copy, with None for the others."""
    return np.where(kept, shapes, np.array(None))


def shifted(shapes: Array, east: float) -> Array:
    return shapely().transform(shapes, partial(np.add, (east, 0)))


def transposed(shapes: Array) -> Array:
    return shapely().transform(shapes, np.fliplr)


def shapes_in(shapes: Array, source: str, target: str) -> Array:
    return shapely().transform(shapes, partial(transformed, source=source, target=target))


def unwrapped_shapes(shapes: Array) -> Array:
    """A shape on both sides of longitude 180 gets longitudes beyond that."""
    library = shapely()
    west, _, east, _ = library.bounds(shapes).T
    wide = np.flatnonzero(east - west > 180)
    turned = library.transform(shapes[wide], lambda xy: xy + [360, 0] * (xy[:, :1] < 0))
    west, _, east, _ = library.bounds(turned).T
    is_narrow, shapes = (east - west > 0) & (east - west < 180), shapes.copy()
    shapes[wide[is_narrow]] = turned[is_narrow]
    return shapes


def valid_areas(shapes: Array) -> Array:
    """Polygons that cross themselves are mended, and any other shape becomes None."""
    library = shapely()
    shapes = only(shapes, library.get_dimensions(shapes) == 2)
    broken = ~library.is_valid(shapes) & ~library.is_missing(shapes)
    shapes[broken] = library.make_valid(shapes[broken], method="structure", keep_collapsed=False)
    return shapes


def _plain_points(column: pa.Array) -> Array | None:
    """The usual encoding of points, which needs no Shapely; None for all else."""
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

    library, is_null, offsets = shapely(), numbers(column.is_null()) > 0, list[Array]()
    while not pa.types.is_struct(column.type):
        lengths = np.nan_to_num(numbers(pc.list_value_length(column))).astype(np.int64)
        offsets.insert(0, np.append(0, np.cumsum(lengths)))
        column = column.flatten()
    xy = np.column_stack([numbers(axis) for axis in column.flatten()[:2]])
    shapes = library.from_ragged_array(library.GeometryType[encoding.upper()], xy, offsets or None)
    return only(shapes, ~is_null)
