"""This module writes labels with a geometry for each row: in the GIS formats, and as WKT for
CSV.
"""

from argparse import Namespace
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa

from capclust._engine.files import FileEngine
from capclust._storage.store import Store
from capclust._support.arrays import Array
from capclust._support.errors import InputError
from capclust._support.extras import import_optional
from capclust._support.progress import log
from capclust._tables.csv.output import as_text
from capclust._tables.gis.crs import LONLAT, as_features, is_on_earth
from capclust._tables.gis.finding import find_geometry, list_declared_names
from capclust._tables.gis.geometry import Geometry, import_shapely, keep_only, transform_shapes
from capclust._tables.gis.output import GEOMETRY, write_geoparquet, write_layer
from capclust._tables.metadata import read_geo_metadata
from capclust._tables.roles import find_spare_name, is_north_first
from capclust._tables.snapshot import Snapshot

_BATCH_ROWS = 1 << 14


def is_geoparquet(engine: FileEngine, args: Namespace) -> bool:
    """Return whether the labels are that already, as the engine writes them."""
    described = (read_geo_metadata(engine.snapshot) or {}).get("columns", {})
    return bool(engine.geometry and engine.geometry.name in described and not args.crs)


def check_gis_format(args: Namespace, engine: FileEngine) -> None:
    if args.format == "geoparquet" and is_geoparquet(engine, args):
        return
    if engine.geometry is None and (engine.width != 2 or engine.metric == "cosine"):
        raise InputError(
            f"--format {args.format} needs a geometry, or two features to make points of. Use "
            "--format parquet or csv."
        )
    if args.format == "geojson" and not is_on_earth(_get_output_crs(engine)):
        raise InputError(
            "GeoJSON must say where on Earth the rows are, and the input does not. Add --crs, or "
            "--metric haversine for latitude and longitude; or use --format gpkg."
        )
    for module in ("shapely", "pyproj" if args.format == "geoparquet" else "pyogrio"):
        import_optional(module, f"--format {args.format}")


def write_gis(written: FileEngine, form: str, target: Path) -> None:
    """Write the labels in a GIS format.

    The geometry keeps its system, unless GeoJSON has no name for that.
    """
    library, geometry, crs = import_shapely(), written.geometry, _get_output_crs(written)
    schema = written.snapshot.schema
    name = geometry.name if geometry else find_spare_name(GEOMETRY, schema.names)
    shown = LONLAT if form == "geojson" and not (crs or "").startswith("EPSG:") else crs

    def read_shapes(batch: pa.RecordBatch) -> Array:
        if geometry is None:
            xy = as_features(written.read_features(batch), crs)
            if crs is None and is_north_first(written.feature_names):
                xy = np.fliplr(xy)
            shapes = keep_only(library.points(xy), np.isfinite(xy.sum(axis=1)))
        else:
            shapes = geometry.read_stored_shapes(batch.column(name))
        return transform_shapes(shapes, crs, shown) if crs and shown and shown != crs else shapes

    def iterate_batches() -> Iterator[pa.RecordBatch]:
        field, at = pa.field(name, pa.binary()), schema.get_field_index(name)
        full = schema.append(field) if at < 0 else schema.set(at, field)
        for batch in written.iterate_batches(schema.names, _BATCH_ROWS):
            wkb = pa.array(library.to_wkb(read_shapes(batch), flavor="iso"), pa.binary())
            columns = [wkb if one == name else batch.column(one) for one in full.names]
            yield pa.RecordBatch.from_arrays(columns, schema=full)

    if form == "geoparquet":
        return write_geoparquet(iterate_batches(), name, crs, target)
    kinds = {"Point"}
    if geometry is not None and form == "gpkg":
        kinds = {
            shape.geom_type + " Z" * shape.has_z
            for part in written.iterate_column(name)
            for shape in _pick_one_of_each_kind(geometry.read_stored_shapes(part))
        }
    kind = kinds.pop() if len(kinds) == 1 and form == "gpkg" else "Unknown"
    write_layer(iterate_batches(), name, shown, kind, target)


def convert_to_wkt(
    batches: Iterable[pa.RecordBatch], store: Store, snapshot: Snapshot
) -> Iterator[pa.RecordBatch]:
    """Turn declared geometry into WKT. What cannot be read, or all without Shapely, stays as
    stored.
    """
    for name in list_declared_names(snapshot):
        try:
            import_shapely()
        except InputError as error:
            log.warning("The geometry is not written as WKT. %s", error)
            break
        if geometry := find_geometry(store, snapshot, [name]):
            batches = map(partial(_as_wkt, geometry), batches)
    return iter(batches)


def _as_wkt(geometry: Geometry, batch: pa.RecordBatch) -> pa.RecordBatch:
    at = batch.schema.get_field_index(geometry.name)
    column = batch.column(at)
    texts = import_shapely().to_wkt(geometry.read_stored_shapes(column), rounding_precision=-1)
    unread = np.flatnonzero(np.equal(texts, np.array(None)))
    texts[unread] = as_text(column.take(unread), batch.schema.field(at)).to_pylist()
    return batch.set_column(at, geometry.name, pa.array(texts, pa.string()))


def _pick_one_of_each_kind(shapes: Array) -> Array:
    kinds = 2 * import_shapely().get_type_id(shapes) + import_shapely().has_z(shapes)
    distinct, first = np.unique(kinds, return_index=True)
    return shapes[first[distinct >= 0]]


def _get_output_crs(engine: FileEngine) -> str | None:
    return engine.geometry.stored_crs if engine.geometry else engine.crs
