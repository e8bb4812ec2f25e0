"""This module writes labels as GeoParquet, GeoJSON or GeoPackage. Their geometry comes as WKB."""

import json
import warnings
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from capclust._support.arrow import is_binary, is_json, is_list, is_text, unwrap
from capclust._support.errors import StorageError, get_first_line
from capclust._support.extras import import_optional
from capclust._tables.csv.output import as_text
from capclust._tables.gis.crs import to_projjson
from capclust._tables.gis.paths import writable_path
from capclust._tables.metadata import GEO
from capclust._tables.roles import find_spare_name

GEOMETRY = "geometry"
DRIVERS = {"geojson": "GeoJSON", "gpkg": "GPKG"}
GIS_FORMATS = ("geoparquet", *DRIVERS)
# GDAL before 3.7 opens a later version only with a warning.
_GEOPACKAGE = {"VERSION": "1.2"}
# With this, GDAL writes a column's text as the objects and arrays that it spells.
_JSON = {b"ARROW:extension:name": b"arrow.json"}


def with_geo_metadata(schema: pa.Schema, name: str, crs: str | None) -> pa.Schema:
    """Return the schema with GeoParquet's metadata, in which null is an unknown system."""
    column: dict[str, Any] = {
        "encoding": "WKB",
        "geometry_types": [],
        "crs": crs and to_projjson(crs),
    }
    document = {"version": "1.0.0", "primary_column": name, "columns": {name: column}}
    return schema.with_metadata((schema.metadata or {}) | {GEO: json.dumps(document).encode()})


def write_geoparquet(
    batches: Iterator[pa.RecordBatch], name: str, crs: str | None, target: Path
) -> None:
    first = next(batches)
    with pq.ParquetWriter(target, with_geo_metadata(first.schema, name, crs)) as writer:
        for batch in chain([first], batches):
            writer.write_batch(batch)


def write_layer(
    batches: Iterable[pa.RecordBatch], name: str, crs: str | None, kind: str, target: Path
) -> None:
    """Write a GIS file. `kind` is the type that all shapes have, in GDAL's words.

    The suffix picks the format. If the file exists, the rows are appended.
    """
    form = target.suffix[1:]
    pyogrio = import_optional("pyogrio", f"--format {form}")
    simple = (_simplify_types(batch, name, form) for batch in batches)
    first = next(simple)
    # Left alone, GDAL would round coordinates, parse text that looks like JSON, and take a column
    # `fid` for its own.
    settings: dict[str, Any] = {"SIGNIFICANT_FIGURES": 17, "AUTODETECT_JSON_STRINGS": "NO"}
    if form == "gpkg":
        taken = [other for other in first.schema.names if other != name]
        settings = {
            "FID": find_spare_name("fid", taken),
            "GEOMETRY_NAME": find_spare_name("geom", taken),
        }
    try:
        with writable_path(target) as plain, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "'crs' was not provided")
            pyogrio.write_arrow(
                pa.RecordBatchReader.from_batches(first.schema, chain([first], simple)),
                plain,
                layer="labels",
                append=plain.exists(),
                driver=DRIVERS[form],
                geometry_name=name,
                geometry_type=kind,
                crs=crs,
                layer_options=settings,
                dataset_options=_GEOPACKAGE if form == "gpkg" else None,
            )
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        raise StorageError(
            f"The labels cannot be written as {DRIVERS[form]} ({get_first_line(error)}). Use "
            "--format geoparquet."
        ) from None


def _simplify_types(batch: pa.RecordBatch, geometry: str, form: str) -> pa.RecordBatch:
    """Return a batch with the types that GDAL's formats have, and names that differ in more than
    their case.
    """
    fields, columns = list[pa.Field](), []
    for field, stored in zip(batch.schema, batch.columns, strict=True):
        column = unwrap(stored)
        kind = column.type
        is_kept = _is_simple(kind) or pa.types.is_date32(kind) or pa.types.is_timestamp(kind)
        is_kept |= form == "geojson" and _is_simple_list(kind)
        is_kept = (is_kept and not hasattr(stored, "storage")) or is_json(field)
        if not (is_kept or field.name == geometry or (is_binary(kind) and form == "gpkg")):
            column = as_text(stored, field)
        elif pa.types.is_timestamp(kind) and kind.tz:  # GDAL drops a zone that has a name
            column = column.cast(pa.timestamp(kind.unit, "UTC"))
        taken = [one.name for one in fields]
        name = field.name if field.name == geometry else find_spare_name(field.name, taken)
        fields.append(pa.field(name, column.type, metadata=_JSON if is_json(field) else None))
        columns.append(column)
    return pa.RecordBatch.from_arrays(columns, schema=pa.schema(fields))


def _is_simple(kind: pa.DataType) -> bool:
    types = pa.types
    is_number = types.is_integer(kind) or types.is_floating(kind) or types.is_boolean(kind)
    return (is_number or is_text(kind)) and kind not in (pa.uint64(), pa.float16())


def _is_simple_list(kind: pa.DataType) -> bool:
    """Return whether it is a list as GDAL has them, whose items are simple and cannot be null."""
    return is_list(kind) and _is_simple(kind.value_type) and not kind.value_field.nullable
