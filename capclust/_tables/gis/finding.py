"""This module decides which column of a table holds its geometry."""

import json
import re
from collections.abc import Sequence

import pyarrow as pa

from capclust._storage.store import Store
from capclust._support.arrow import is_binary, is_text, unwrap
from capclust._support.errors import InputError
from capclust._tables.annotations import read_geometry_crs
from capclust._tables.gis.crs import LONLAT, to_crs_text
from capclust._tables.gis.geometry import WKB, Geometry, sniff_encoding
from capclust._tables.metadata import read_geo_metadata
from capclust._tables.snapshot import Snapshot

# Reading every column of text to find out would slow down runs that have no geometry.
_LIKELY = re.compile(r"geo(m|g)|wk[tb]|^(shape|location|point|polygon|boundary)$", re.IGNORECASE)
_SNIFFED_ROWS = 1024


def list_declared_names(snapshot: Snapshot) -> list[str]:
    """Return the columns that the table's metadata calls geometry, the primary first."""
    document = read_geo_metadata(snapshot) or {}
    names = [document.get("primary_column", ""), *document.get("columns", {})]
    names += _find_typed_geometry(snapshot)
    return [name for name in dict.fromkeys(names) if name in snapshot.schema.names]


def list_likely_names(snapshot: Snapshot) -> list[str]:
    """Return the declared geometry, and then the columns that are named like one."""
    names = [*list_declared_names(snapshot), *filter(_LIKELY.search, snapshot.schema.names)]
    return list(dict.fromkeys(names))


def find_geometry(store: Store, snapshot: Snapshot, names: Sequence[str]) -> Geometry | None:
    """Return the first of these columns that holds any."""
    declared = (read_geo_metadata(snapshot) or {}).get("columns", {})
    typed = _find_typed_geometry(snapshot)
    for name in names:
        if name in declared:
            crs = to_crs_text(declared[name].get("crs", LONLAT))
            return Geometry(name, declared[name].get("encoding", "WKB"), crs, crs, declared=True)
        if name in typed:
            return Geometry(name, WKB, typed[name], typed[name], declared=True)
        kind = unwrap(pa.nulls(0, snapshot.schema.field(name).type)).type
        if not (is_text(kind) or is_binary(kind)):
            continue
        batch = next(snapshot.read(store, [name], _SNIFFED_ROWS), None)
        values = [] if batch is None else unwrap(batch.column(0)).to_pylist()
        if found := sniff_encoding(next(filter(None, values), None)):
            return Geometry(name, found[0], to_crs_text(found[1]), to_crs_text(found[1]))
    return None


def _find_typed_geometry(snapshot: Snapshot) -> dict[str, str | None]:
    """Return the columns of Parquet's own types GEOMETRY and GEOGRAPHY, each with its system."""
    systems: dict[str, str | None] = {}
    described = (read_geo_metadata(snapshot) or {}).get("columns", {})
    for layout in snapshot.layouts:
        for name, elements in layout.annotations.items():
            if name in described or (written := read_geometry_crs(elements)) is None:
                continue
            crs = _read_crs(written, layout.schema.metadata or {})
            if systems.setdefault(name, crs) != crs:
                raise InputError(
                    f"The files hold the geometry {name!r} in different coordinate systems. "
                    "Convert them to one."
                )
    return systems


def _read_crs(written: str, metadata: dict[bytes, bytes]) -> str | None:
    """Read a system. Writers give a code, `srid:` and a number, PROJJSON, or `projjson:` and the
    key of that.
    """
    kind, _, rest = written.partition(":")
    if kind.lower() == "srid":
        return None if rest == "0" else to_crs_text(f"EPSG:{rest}")
    if kind.lower() == "projjson":
        written = metadata.get(rest.encode(), b"").decode()
    return to_crs_text(json.loads(written) if written.lstrip().startswith("{") else written)
