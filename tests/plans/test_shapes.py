"""Connected clusters of points, centres inside their clusters, and the shapes that are reported."""

import pickle
from unittest.mock import patch

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import ConvexHull, Delaunay
from scipy.spatial.distance import cdist
from sklearn.feature_extraction.image import grid_to_graph

from capclust import CapacitatedKMeans, InputError, assign, evaluate


def draw_towns(n=600, seed=0):
    rng = np.random.default_rng(seed)
    return rng.random((n, 2)) * 10, rng.lognormal(0, 1.3, n)


def count_pieces(triangles, labels):
    one, other = triangles.ravel(), np.roll(triangles, 1, axis=1).ravel()
    within = labels[one] == labels[other]
    graph = sparse.coo_matrix(
        (np.ones(within.sum()), (one[within], other[within])), [len(labels)] * 2
    )
    piece = csgraph.connected_components(graph, directed=False)[1]
    return [len(set(piece[labels == j])) for j in range(labels.max() + 1)]


def test_a_plain_fit_triangulates_only_when_its_summary_is_read():
    x, _ = draw_towns()
    triangles, given = Delaunay(x).simplices, x.copy()
    with patch("scipy.spatial.Delaunay", wraps=Delaunay) as triangulation:
        model = CapacitatedKMeans(40, effort="low").fit(given)
        assert not triangulation.called
        pieces = count_pieces(triangles, model.labels_)
        given[:], model.labels_[:] = 0, 0
        assert pickle.loads(pickle.dumps(model)).summary_["pieces"] == pieces
        assert model.summary_["pieces"] == pieces and min(model.summary_["compactness"]) > 0.2
        assert triangulation.call_count == 1
    assert len(model.set_params(n_clusters=3).fit(x).summary_["pieces"]) == 3


def test_interleaving_is_counted_and_explained_and_the_remedy_works(fit, table, engine):
    x, people = draw_towns()
    people *= np.exp(-x[:, 0] / 3)
    source, triangles = table(x, people=people), Delaunay(x).simplices
    flags = "--features", "x0,x1", "--k", 5, "--demand", "people", "--tolerance", 0.03
    flags += "--engine", engine, "--effort", "low"
    loose = fit(source, *flags)
    assert loose.summary["pieces"] == count_pieces(triangles, loose.labels.cluster.to_numpy())
    assert sum(loose.summary["pieces"]) > 5
    assert "demand is not its weight" in loose.log and "use --contiguous" in loose.log
    joined = fit(source, *flags, "--contiguous")
    assert count_pieces(triangles, joined.labels.cluster.to_numpy()) == [1] * 5
    assert pd.read_csv(joined.folder / "clusters.csv").pieces.tolist() == [1] * 5
    assert not joined.summary["notes"]


def test_compactness_is_that_of_the_hull_and_needs_an_area():
    x = [[0, 0], [0, 1], [1, 0], [1, 1], [5, 0], [6, 0], [7, 0], [8, 0]]
    assert evaluate(x, [0] * 4 + [1] * 4)["compactness"] == [pytest.approx(np.pi / 4), None]
    assert evaluate(np.eye(4), [0, 0, 1, 1])["pieces"] is None


@pytest.mark.parametrize("width", [3, 360])
def test_neighbours_on_the_globe_cross_the_date_line(width):
    rng = np.random.default_rng(0)
    lat, lon = rng.uniform(-60, 60, 300) * width / 360, 180 + rng.uniform(-0.5, 0.5, 300) * width
    x = np.column_stack([lat, (lon + 180) % 360 - 180])
    model = CapacitatedKMeans(5, tolerance=0.05, metric="haversine", connectivity="delaunay")
    labels = model.set_params(effort="low").fit(x, demand=rng.lognormal(size=300)).labels_
    lat, lon = np.radians(x.T)
    unit = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    assert count_pieces(ConvexHull(unit).simplices, labels) == [1] * 5


@pytest.mark.parametrize(
    "x",
    [
        np.zeros((12, 2)),
        np.arange(24.0).reshape(12, 2),
        np.eye(3, 2).repeat(4, 0),
        np.arange(12.0)[:, None],
    ],
)
def test_points_that_coincide_or_lie_on_a_line_have_neighbours(x):
    model = CapacitatedKMeans(4, connectivity="delaunay", effort="low").fit(x)
    assert np.bincount(model.labels_).tolist() == [3] * 4


def test_many_features_have_no_triangulation():
    with pytest.raises(InputError, match="up to 3 features"):
        CapacitatedKMeans(2, connectivity="delaunay").fit(np.eye(5))


def test_sets_that_stay_together_are_connected_too():
    x, _ = draw_towns(400)
    zone = cdist(x, x[:60]).argmin(axis=1)
    model = CapacitatedKMeans(4, tolerance=0.1, connectivity="delaunay", effort="low")
    labels = model.fit(x, together=zone).labels_
    assert pd.Series(labels).groupby(zone).nunique().max() == 1
    assert count_pieces(Delaunay(x).simplices, labels) == [1] * 4


@pytest.mark.parametrize("seed", range(3))
def test_schools_in_one_corner_lie_inside_their_catchments_on_request(seed, caplog):
    x, _ = draw_towns(seed=seed)
    schools = np.random.default_rng(seed).random((6, 2)) * 4
    homes, usual = cdist(schools, x).argmin(axis=1), {"tolerance": 0.05, "connectivity": "delaunay"}
    labels = assign(x, schools, **usual, effort="low").labels
    outside = np.count_nonzero(labels[homes] != range(6))
    assert outside and f"{outside} of the 6 given centres" in caplog.text
    assert f"past them: cluster {np.argmax(labels[homes] != range(6))}" in caplog.text
    judged = evaluate(x, labels, schools, **usual, centers_inside=True)
    assert [one["kind"] for one in judged["violations"]] == ["center_outside"] * outside
    labels = assign(x, schools, **usual, centers_inside=True, effort="low").labels
    assert labels[homes].tolist() == list(range(6))
    assert count_pieces(Delaunay(x).simplices, labels) == [1] * 6


def test_a_chosen_site_lies_in_a_polygon_of_its_cluster(fit, tmp_path):
    widths = np.tile([9, 1], 6)
    edges = np.append(0, widths.cumsum())
    areas = [shapely.box(edges[i], j, edges[i + 1], j + 1) for i in range(12) for j in range(4)]
    geopandas.GeoDataFrame(geometry=areas, crs=27700).to_file(tmp_path / "areas.gpkg")
    # The first site is nearer to the centroid of a polygon that it is not in.
    sites = pd.DataFrame({"x": [8.9, 9.5, 12, 500], "y": [0.5, 0.5, 3.5, 0.5]})
    sites.to_csv(tmp_path / "sites.csv", index=False)
    flags = "--k", 3, "--sites", tmp_path / "sites.csv", "--contiguous", "--centers-inside"
    result = fit(tmp_path / "areas.gpkg", *flags, "--tolerance", 0.2, "--effort", "low")
    shapes = shapely.from_wkb(result.labels.iloc[:, -2])
    for cluster, center in enumerate(result.summary["centers"]):
        assert result.labels.cluster[shapely.contains_xy(shapes, *center)].tolist() == [cluster]


def test_the_most_connected_regions_above_a_minimum_are_found():
    x, demand = np.indices((10, 10)).reshape(2, -1).T, np.random.default_rng(0).integers(0, 40, 100)
    graph = grid_to_graph(10, 10).tocoo()
    model = CapacitatedKMeans(None, size_min=51, connectivity=graph, effort="low")
    labels = model.fit(x, demand=demand).labels_
    assert labels.max() + 1 >= 32 and np.bincount(labels, demand).min() >= 51
    assert set(count_pieces(np.column_stack([graph.row, graph.col]), labels)) == {1}
