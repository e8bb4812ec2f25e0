"""This module defines coordinate reference systems.

Each is held as text that PROJ reads, with x or longitude first.

Only `to_projjson` needs pyproj for plain longitude and latitude.
"""

import json
from functools import cache
from typing import Any

import numpy as np

from capclust._support.arrays import Array
from capclust._support.errors import InputError, get_first_line
from capclust._support.extras import import_optional

LONLAT = "EPSG:4326"
_SAME_AS_LONLAT = LONLAT, "OGC:CRS84", "EPSG:4979", "OGC:CRS84H"


def to_crs_text(declared: Any) -> str | None:
    """Return a system's text, given PROJJSON or text. One that has a code is known by that."""
    if isinstance(declared, dict):
        code = declared.get("id")
        declared = f"{code['authority']}:{code['code']}" if code else json.dumps(declared)
    if not declared:
        return None
    return LONLAT if declared.upper() in _SAME_AS_LONLAT else str(declared)


def parse_crs(given: str) -> str:
    """Parse a code, WKT, or any other form that PROJ reads."""
    if to_crs_text(given) == LONLAT:
        return LONLAT
    code = _parse(given).to_authority(min_confidence=100)
    return to_crs_text(":".join(code) if code else to_projjson(given)) or given


@cache
def _parse(crs: str) -> Any:
    pyproj = import_optional("pyproj", "Reading or writing a coordinate system")
    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError as error:
        raise InputError(
            f"Unknown coordinate system ({get_first_line(error)[:200]}). Give one such as --crs "
            "EPSG:4326."
        ) from None


def to_projjson(crs: str) -> dict[str, Any]:
    return dict(_parse(crs).to_json_dict())


def get_crs_title(crs: str) -> str:
    return str(json.loads(crs).get("name")) if crs.startswith("{") else crs


def is_geographic(crs: str | None) -> bool:
    """Return whether its coordinates are angles."""
    return crs == LONLAT or (crs is not None and _parse(crs).is_geographic)


def is_on_earth(crs: str | None) -> bool:
    """Return whether a system is tied to the Earth. A drawing's own grid is not."""
    return is_geographic(crs) or (crs is not None and _parse(crs).is_projected)


def is_like_lonlat(crs: str) -> bool:
    """Return whether a system is in degrees from Greenwich.

    Datums differ too little to matter here.
    """
    if crs == LONLAT or not is_geographic(crs):
        return crs == LONLAT
    system = _parse(crs)
    return system.axis_info[0].unit_name.lower() == "degree" and not system.prime_meridian.longitude


def are_alike(one: str, other: str) -> bool:
    """Return whether coordinates in one can be taken for coordinates in the other."""
    return one == other or (is_like_lonlat(one) and is_like_lonlat(other))


def get_km_per_unit(crs: str | None) -> float | None:
    if crs is None or is_geographic(crs) or not is_on_earth(crs):
        return None
    return float(_parse(crs).axis_info[0].unit_conversion_factor) / 1000


def transform_points(xy: Array, source: str, target: str) -> Array:
    """Transform points (n, 2). One that the target cannot show becomes infinite."""
    if are_alike(source, target):
        return xy
    return np.column_stack(_make_transformer(source, target).transform(xy[:, 0], xy[:, 1]))


@cache
def _make_transformer(source: str, target: str) -> Any:
    if not (is_on_earth(source) and is_on_earth(target)):
        raise InputError(
            f"Coordinates in {get_crs_title(source)} cannot be turned into "
            f"{get_crs_title(target)}. Give all files one coordinate system."
        )
    transformer = import_optional("pyproj", "Changing a coordinate system").Transformer
    return transformer.from_crs(_parse(source), _parse(target), always_xy=True)


def as_features(xy: Array, crs: str | None) -> Array:
    """Convert between features, which have latitude first, and geometry, which has longitude
    first.
    """
    return np.ascontiguousarray(xy[:, ::-1]) if is_geographic(crs) else xy


def transform_features(x: Array, source: str | None, target: str | None) -> Array:
    """Return two features in another system; as they are, unless both are known."""
    if source is None or target is None or source == target:
        return x
    return as_features(transform_points(as_features(x, source), source, target), target)
