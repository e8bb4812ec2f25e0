"""This module converts a GIS file to GeoParquet, so that every engine reads the same table."""

import shutil
import tempfile
import warnings
import zipfile
from collections.abc import Callable, Collection
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from capclust._storage.store import Entry, Store, split_path
from capclust._support.arrow import is_json
from capclust._support.errors import InputError, SeveralTablesError, get_first_line
from capclust._support.extras import import_optional
from capclust._support.names import find_matches, fold, suggest
from capclust._support.progress import log
from capclust._tables.gis.crs import parse_crs
from capclust._tables.gis.output import GEOMETRY, with_geo_metadata
from capclust._tables.gis.paths import readable_path
from capclust._tables.roles import find_spare_name
from capclust._tables.sources import GIS, SIDECARS

_BATCH_ROWS = 1 << 15
_SHOWN_REMARKS = 3
# GDAL's names for the numbers that it gives to the rows.
_OWN_IDS = "", "fid", "ogc_fid"


def may_be_shapefile(name: str) -> bool:
    """Return whether a file has a name that a shapefile can have.

    Only those have an encoding to name.
    """
    return name.lower().endswith((".shp", ".zip"))


def fetch_with_sidecars(store: Store, file: Entry, scratch: Path) -> Path:
    """Fetch a file, and for a shapefile all others of the same name."""
    local, (folder, name) = store.fetch(file.path, scratch), split_path(file.path)
    stem, _, ending = name.rpartition(".")
    if ending.lower() != "shp":
        return local
    others = [one for one in store.list_names(folder) or () if one.rpartition(".")[0] == stem]
    if not any(one.lower().endswith(".dbf") for one in others):
        raise InputError(
            f"{file.path} lacks {stem}.dbf, which holds its columns. Put the shapefile's .dbf, "
            ".shx and .prj beside it."
        )
    if local.is_relative_to(scratch):
        together = Path(tempfile.mkdtemp(dir=scratch))
        for other in filter(SIDECARS.search, others):
            shutil.move(store.fetch(f"{folder}/{other}", scratch), together / other)
        local = Path(shutil.move(local, together / name))
    return local


def convert_gis(
    path: Path, target: Path, layer: str | None, encoding: str | None, named: Collection[str]
) -> int:
    """Convert a file, and return its number of rows.

    `named` are the columns that the user has asked for.
    """
    pyogrio = import_optional("pyogrio", f"Reading {path.name}")
    failures = pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, pa.ArrowException
    try:
        with readable_path(path) as plain, warnings.catch_warnings(record=True) as remarks:
            warnings.simplefilter("always", RuntimeWarning)  # which is how GDAL's arrive
            dataset = _locate_dataset(plain)
            layer = _choose_layer(pyogrio, dataset, path.name, layer)
            if encoding and pyogrio.read_info(dataset, layer)["driver"] != "ESRI Shapefile":
                encoding = None  # the other formats are always UTF-8
            ids = _find_id_column(pyogrio, dataset, layer, encoding, named)
            settings = {"encoding": encoding, "return_fids": bool(ids), "batch_size": _BATCH_ROWS}
            with pyogrio.open_arrow(dataset, layer, use_pyarrow=True, **settings) as opened:
                read_linear = partial(_read_linear, pyogrio, dataset, layer, encoding)
                rows = _write(opened[0], opened[1], ids, target, read_linear)
    except (*failures, UnicodeDecodeError, zipfile.BadZipFile) as error:
        raise InputError(
            f"Cannot read {path.name} as a GIS file ({get_first_line(error)}). Export it again, or "
            "name its --encoding."
        ) from None
    for remark in dict.fromkeys(str(one.message) for one in remarks[:_SHOWN_REMARKS]):
        log.warning("%s: %s", path.name, remark)
    return rows


def _locate_dataset(path: Path) -> str:
    """Return what GDAL is to open. In an archive it looks for shapefiles at the top only."""
    if path.suffix.lower() != ".zip":
        return str(path)
    with zipfile.ZipFile(path) as archive:
        members = [PurePosixPath(name) for name in archive.namelist()]
    # macOS adds a hidden twin of each file.
    found = [one for one in members if GIS.search(one.name) and not one.name.startswith(".")]
    places = {str(one.parent if one.suffix.lower() == ".shp" else one) for one in found}
    if len(places) > 1:
        raise InputError(f"{path.name} holds {sorted(places)}. Unzip it, and name one file.")
    return str(path) if places <= {"."} else f"/vsizip/{path}/{places.pop()}"


def _find_id_column(
    pyogrio: Any, dataset: str, layer: str, encoding: str | None, named: Collection[str]
) -> str | None:
    """Return the name for GDAL's ids of the rows, if they are the user's own and in no column
    yet.
    """
    info = pyogrio.read_info(dataset, layer, encoding=encoding)
    name, fields = info["fid_column"] or "", list(info["fields"])
    if not name and info["driver"].startswith("GeoJSON"):  # a feature's `id`, if it is a number
        only_ids = {"columns": [], "read_geometry": False, "return_fids": True}
        ids = pyogrio.raw.read(dataset, layer, **only_ids)[1]
        name = "id" if (ids != np.arange(len(ids))).any() or find_matches("id", named) else ""
    is_wanted = fold(name) not in _OWN_IDS or find_matches(name, named)
    return name if is_wanted and not find_matches(name, fields) else None


def _choose_layer(pyogrio: Any, dataset: str, file: str, wanted: str | None) -> str:
    layers = dict(pyogrio.list_layers(dataset).tolist())
    if wanted is not None:
        found = find_matches(wanted, layers)
        if not found:
            raise InputError(f"{file} has no layer {wanted!r}. {suggest(wanted, [*layers])}")
        return str(found[0])
    found = [name for name, kind in layers.items() if kind] or [*layers]
    if len(found) != 1:
        raise SeveralTablesError(f"{file} has the layers {found}.", "--layer")
    return str(found[0])


def _read_linear(
    pyogrio: Any, dataset: str, layer: str, encoding: str | None, first: int, count: int
) -> pa.Array:
    """Return the geometry of some rows as WKB, with GDAL's straight lines in place of arcs."""
    rows = {"skip_features": first, "max_features": count}
    shapes = pyogrio.raw.read(dataset, layer, encoding=encoding, columns=[], **rows)[2]
    return pa.array(shapes, pa.binary())


def _may_have_curves(shapes: pa.Array) -> bool:
    """Return whether a type may hold curves. Those from 7 on are collections or curves."""
    heads = pc.unique(pc.binary_slice(shapes, 0, 5)).drop_null().to_pylist()
    kinds = (int.from_bytes(head[1:], "little" if head[:1] == b"\1" else "big") for head in heads)
    return any((kind & 0xFFFF) % 1000 >= 7 for kind in kinds)


def _write(
    about: dict[str, Any],
    batches: pa.RecordBatchReader,
    ids: str | None,
    target: Path,
    read_linear: Callable[[int, int], pa.Array],
) -> int:
    schema = pa.schema([one if is_json(one) else one.remove_metadata() for one in batches.schema])
    rows, at = 0, None
    if ids:
        schema = schema.set(0, schema.field(0).with_name(ids))
    if about["geometry_type"]:
        at = schema.get_field_index(about["geometry_name"] or "wkb_geometry")
        name = find_spare_name(GEOMETRY, schema.remove(at).names)
        crs = about["crs"] and parse_crs(about["crs"])
        schema = with_geo_metadata(schema.set(at, pa.field(name, pa.binary())), name, crs)
    with pq.ParquetWriter(target, schema) as writer:
        for batch in batches:
            batch.validate(full=True)  # text in another encoding would pass as UTF-8
            columns = [getattr(column, "storage", column) for column in batch.columns]
            if at is not None and _may_have_curves(columns[at]):
                columns[at] = read_linear(rows, len(batch))
            writer.write_table(pa.table(columns, schema.names).cast(schema))
            rows += len(batch)
    return rows
