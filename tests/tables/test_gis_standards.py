"""What the GIS formats allow, and other programs write."""

import json
import struct

import duckdb
import geopandas as gpd
import pyarrow as pa
import pyarrow.parquet as pq
import pyogrio
import pytest
import shapely
from maps import UTM, points, squares

QUICK = "--k", 2, "--effort", "low"


def curved_disc():
    """A MultiSurface that holds a CurvePolygon, whose ring is a CircularString."""
    ring = struct.pack("<BII10d", 1, 8, 5, 15, 50, 15.01, 50.01, 15.02, 50, 15.01, 49.99, 15, 50)
    return struct.pack("<BII", 1, 12, 1) + struct.pack("<BII", 1, 10, 1) + ring


def with_a_curve():
    frame = squares()
    shapes = [*shapely.to_wkb(frame.geometry.to_numpy())]
    shapes[7] = curved_disc()
    return pa.table({"name": frame.name.tolist(), "geometry": shapes})


def test_arcs_become_straight_lines_as_in_geopandas(fit, tmp_path):
    about = {"geometry_name": "geometry", "geometry_type": "Unknown", "crs": "EPSG:4326"}
    pyogrio.write_arrow(with_a_curve(), tmp_path / "a.gpkg", **about)
    written = gpd.read_parquet(fit(tmp_path / "a.gpkg", *QUICK).folder / "labels")
    assert written.geom_equals(gpd.read_file(tmp_path / "a.gpkg")).all()
    assert shapely.get_num_coordinates(written.geometry[7]) > 20


def test_arcs_that_gdal_does_not_read_are_refused_by_name(run, tmp_path):
    pq.write_table(with_a_curve(), tmp_path / "a.parquet")
    given = "fit", tmp_path / "a.parquet", *QUICK, "--output", tmp_path / "out"
    assert "has arcs" in run(*given, status=2)


@pytest.mark.skipif(int(pa.__version__.split(".")[0]) < 21, reason="PyArrow lacks the type before")
@pytest.mark.parametrize("form", ["parquet", "geoparquet"])
def test_parquets_own_geometry_type_is_geometry_in_degrees(form, fit, tmp_path, engine):
    if duckdb.__version__.split(".")[:2] < ["1", "5"]:
        pytest.skip("needs DuckDB's built-in GEOMETRY")
    duckdb.sql(
        "copy (select i as people, ('POINT(' || (15 + i / 100) || ' 50)')::geometry as place "
        f"from range(20) t(i)) to '{tmp_path / 'a.parquet'}' (geoparquet_version 'none')"
    )
    assert b"geo" not in (pq.read_metadata(tmp_path / "a.parquet").metadata or {})
    found = fit(tmp_path / "a.parquet", *QUICK, "--format", form, "--engine", engine)
    assert found.summary["metric"] == "haversine" and "warning" not in found.log
    assert sorted(found.summary["centers"])[0][0] == pytest.approx(50, abs=1e-3)
    if form == "geoparquet":
        assert gpd.read_parquet(found.folder / "labels").crs.is_geographic
    else:
        [(kind,)] = duckdb.sql(
            f"select distinct typeof(place) from '{found.folder}/labels/*.parquet'"
        ).fetchall()
        assert kind.startswith("GEOMETRY")


def test_an_encoding_is_only_for_shapefiles(fit, tmp_path):
    squares().to_file(tmp_path / "a.gpkg")
    found = fit(tmp_path / "a.gpkg", *QUICK, "--encoding", "cp1252")
    assert found.labels.name[0] == "Žďár 0" and "--encoding was not used" in found.log


@pytest.mark.parametrize("ending", ["gpkg", "shp", "geojson"])
@pytest.mark.parametrize("odd", ["!", ";", "#"])
def test_a_path_is_never_read_as_a_url(odd, ending, fit, tmp_path):
    folder = tmp_path / f"a{odd}b"
    points(20).to_crs(UTM).to_file(tmp_path / f"c.{ending}")
    folder.mkdir()
    for file in tmp_path.glob("c.*"):
        file.rename(folder / f"c{odd}d{file.suffix}")
    found = fit(folder / f"c{odd}d.{ending}", *QUICK, "--format", "gpkg", output=f"e{odd}f")
    written = gpd.read_file((found.folder / "labels/labels.gpkg").rename(tmp_path / "moved.gpkg"))
    assert len(written) == 20 and written.crs == UTM


def test_geojson_properties_come_back_as_they_went_in(fit, tmp_path):
    properties = [
        {"tags": {"a": [1, {"b": None}]}, "list": [1, 2], "words": ["x"], "text": '{"a": 1}'},
        {"tags": None, "list": [], "words": ["y", "z"], "text": "[1]"},
    ]
    features = [
        {"type": "Feature", "properties": one, "geometry": {"type": "Point", "coordinates": [j, 2]}}
        for j, one in enumerate(properties)
    ]
    collection = {"type": "FeatureCollection", "features": features}
    (tmp_path / "a.geojson").write_text(json.dumps(collection))
    folder = fit(tmp_path / "a.geojson", *QUICK, "--format", "geojson").folder
    written = json.loads((folder / "labels/labels.geojson").read_text())["features"]
    assert [{key: one["properties"][key] for key in properties[0]} for one in written] == properties
