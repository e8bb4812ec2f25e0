import json
import re
import subprocess
import sys
from functools import cache
from html.parser import HTMLParser

import numpy as np
import pytest

from capclust import CapacitatedKMeans
from capclust._report import formats, plot, render_page, render_summary
from capclust._report.colours import PALETTE, pick_colours
from capclust._report.drawing import build_map_data
from capclust._report.projection import project

NO_POINTS = (np.empty((0, 2)), np.empty(0, int))


@cache
def fit_rings(k):
    """The summary of a real fit: k rings of 100 rows, each with a radius of 1.5."""
    angles = np.linspace(0, 2 * np.pi, 100, endpoint=False)
    ring = 1.5 * np.column_stack([np.cos(angles), np.sin(angles)])
    x = np.vstack([ring + np.array([10 * j, 0]) for j in range(k)])
    return CapacitatedKMeans(k, size_min=90, size_max=110, init=x[::100]).fit(x).summary_


def result(points=None, k=3, **changes):
    """The arguments of render_page: a real summary, moved onto the first k of the points.

    Round figures and any `changes` replace its own. It must have every field that they name.
    """
    if points is None:
        points = np.random.default_rng(0).normal(size=(max(300, k), 2))
    points = np.asarray(points, dtype=float)
    changes = {
        "cost": 1100.0,
        "nearest_cost": 1000.0,
        "travel_cost": 1100.0,
        "nearest_travel_cost": 1000.0,
        "lower_bound": 1098.0,
        "assignment_gap": 0.00181,
        "centers": points[:k].tolist(),
        "features": [f"x{i}" for i in range(points.shape[1])],
        "seconds": {"read": 0.5, "solve": 150.0},
        "largest_distances": [4.0] * k,
        "pieces": None,
    } | changes
    summary = fit_rings(k)
    assert changes.keys() <= summary.keys()
    return summary | changes, points, np.arange(len(points)) % k


class Parsed(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self.pieces = set(), set(), []
        self.feed(re.sub(r"<(style|script)\b.*?</\1>", "", html, flags=re.S))
        self.text = " ".join(" ".join(self.pieces).split())

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.attributes.update(name for name, _ in attrs)

    def handle_data(self, data):
        self.pieces.append(data)


def drawn(html):
    return re.search(r'id="data">(.*?)</script>', html)[1]


def page_text(**changes):
    return Parsed(render_page(*result(**changes))).text


@pytest.fixture
def axes():
    return pytest.importorskip("matplotlib.figure").Figure().subplots()


def test_the_page_gives_the_verdict_then_costs_gap_and_times():
    text = page_text(moved={"mean": 0.25, "max": 2.0, "per_center": []})
    wanted = ["The size limits hold", "10% more", "within 0.19%", "read 0.5 s", "solve 2.5 min"]
    places = [text.index(phrase) for phrase in [*wanted, "0.25 on average"]]
    assert places == sorted(places)


def test_broken_limits_are_named_with_the_remedy():
    text = page_text(sizes=[110.004, 85, 100], limits_hold=False, exact=False)
    assert "do not hold" in text
    assert "1 cluster is over the maximum. 1 cluster is under the minimum." in text
    assert "0.004 too many" in text and "5 too few" in text
    assert "without --approximate" in text


def test_estimates_and_unproven_figures_say_so():
    text = page_text(estimated=True, limits_hold=None, lower_bound=None, assignment_gap=None)
    for phrase in ("hold, by estimate", "centre, by estimate", "not proven"):
        assert phrase in text
    assert "Proven floor" not in text


def test_a_status_follows_the_size_and_never_the_price():
    text = page_text(sizes=[110, 90, 100], prices=[-7.0, 2.5, 1.0])
    assert "0 110 1.5 4 at its maximum 1 90 1.5 4 at its minimum 2 100 1.5 4 within limits" in text
    assert "No cluster is at a limit" in page_text(prices=[-7.0, 2.5, 1.0])


def test_each_cluster_shows_its_own_limits():
    text = page_text(min_sizes=[0, 50, 100], max_sizes=[120, None, 100])
    assert (
        "0 100 at most 120 1.5 4 within limits 1 100 at least 50 1.5 4 within limits 2 100 100"
        in text
    )


def test_distances_are_in_kilometres_where_the_units_are_known():
    text = page_text(km_per_unit=0.001, total_weight=11.0, assignment_gap=0.0)
    assert "Mean distance 0.0015 km" in text and "This result 0.01 km" in text
    assert "Assignment optimal" in text


def test_the_page_needs_no_other_file():
    parsed = Parsed(html := render_page(*result(k=50)))
    assert not parsed.tags & {"link", "img", "iframe"}
    assert not parsed.attributes & {"src", "href"}
    assert "default-src 'none'" in html
    assert not re.search(r"url\(|@import|https?:", html)


def test_column_names_stay_text():
    name = '</svg><em id="x">{{ 7*7 }} & $a$'
    summary, points, labels = result(features=[name, name], weight=name, seconds={name: 1})
    for html in (render_page(summary, points, labels), render_summary(summary)):
        parsed = Parsed(html)
        assert name in parsed.text
        assert "em" not in parsed.tags and "<em" not in html


def test_the_notebook_summary_leaves_the_theme_alone():
    html = render_summary(result()[0])
    assert "The size limits hold" in html and "10% more" in html
    assert "<style" not in html and "color:" not in html


@pytest.mark.parametrize("k", [1, 40])
@pytest.mark.parametrize("rows", [0, 1, 50])
@pytest.mark.parametrize("value", [0.0, 0.1, 90.0])
@pytest.mark.parametrize(
    ("d", "metric"), [(1, "euclidean"), (2, "euclidean"), (2, "haversine"), (5, "cosine")]
)
@pytest.mark.filterwarnings("error")
def test_identical_rows_and_empty_samples_render_without_nan(k, rows, value, d, metric):
    zeros = dict.fromkeys(["cost", "nearest_cost", "lower_bound", "assignment_gap"], 0.0)
    empty = {"sizes": [0] * k, "min_sizes": [0] * k, "max_sizes": [None] * k} if not value else {}
    summary, points, labels = result(
        np.full((50, d), value), k, metric=metric, seconds={"solve": 0.0}, **zeros, **empty
    )
    html = render_page(summary, points[:rows], labels[:rows]) + render_summary(summary)
    own = re.sub(r"<script>.*?</script>", "", html, flags=re.S)
    assert not re.search(r"(?<![a-z])(nan|NaN|inf|Infinity|None)(?![a-z])", own)
    assert "Too far away" not in html


def test_a_map_keeps_places_around_longitude_180_together():
    view = project(*result([[-17, 178], [-18, -179], [-16, 179.5]], metric="haversine"))
    assert view.points.tolist() == [[178, -17], [181, -18], [179.5, -16]]
    assert {"179°E", "180°", "179°W"} <= {text for _, text in view.x.ticks}


def test_a_degree_of_longitude_is_half_as_long_at_latitude_60():
    view = project(*result([[60, 10], [60, 12], [61, 10]], metric="haversine"))
    corner, east, north = view.place(view.points)
    assert east[0] - corner[0] == pytest.approx(corner[1] - north[1])


@pytest.mark.parametrize(
    ("features", "up"),
    [
        (["lat", "lon"], "lat"),
        (["lng", "LATITUDE"], "LATITUDE"),
        (["pickupLat", "pickupLng"], "pickupLat"),
        (["latency", "load"], "load"),
    ],
)
def test_latitude_points_up_when_a_name_suggests_it(features, up):
    assert project(*result(features=features)).y.title == up


@pytest.mark.parametrize("d", [1, 2, 6])
def test_a_far_outlier_is_reported_and_does_not_squash_the_picture(d):
    points = np.random.default_rng(0).normal(size=(500, d))
    points[-1] = 1e9
    view = project(*result(points))
    assert view.x.high - view.x.low < 20
    assert view.describe_left_out() == "Too far away to show: 1 sampled row."


def test_the_projection_finds_the_plane_that_standardized_rows_lie_in():
    rng = np.random.default_rng(0)
    flat, scale = rng.normal(size=(200, 2)), rng.uniform(1, 1000, 50)
    points = flat @ np.linalg.qr(rng.normal(size=(50, 2)))[0].T * scale
    view = project(*result(points, scale=scale.tolist()))
    lengths = [np.linalg.norm(xy - xy[0], axis=1) for xy in (view.points, flat)]
    np.testing.assert_allclose(*lengths, atol=1e-9)
    assert "PCA projection of 50 columns that keeps 100%" in view.note


def test_neighbouring_clusters_differ_in_colour():
    centers = np.random.default_rng(0).uniform(size=(1000, 2))
    colours = pick_colours(centers)
    nearest = np.linalg.norm(centers[:, None] - centers, axis=2).argsort(axis=1)[:, 1:3]
    assert (colours[nearest] == colours[:, None]).mean() < 0.005
    assert len(set(pick_colours(centers[: len(PALETTE)]))) == len(PALETTE)


def test_dots_are_drawn_in_their_place_and_their_cluster():
    summary, points, labels = result()
    view = project(summary, points, labels)
    data = build_map_data(summary, view, np.array([4, 1, 2]), None)
    for cluster, dots in enumerate(data["dots"]):
        shares = np.reshape(dots, (-1, 2)) / (data["width"], data["height"])
        low, high = (np.array([axis[end] for axis in data["axes"]]) for end in ("low", "high"))
        np.testing.assert_allclose(
            low + shares * (high - low), points[labels == cluster], atol=1e-4
        )


@pytest.mark.slow
def test_the_page_stays_small_with_many_clusters_and_lists_broken_ones_first():
    k, rng = 20_000, np.random.default_rng(0)
    sizes = rng.uniform(100, 1000, k)
    limits = {"min_sizes": sizes * rng.uniform(0, 1, k), "max_sizes": sizes * rng.uniform(1, 2, k)}
    limits["max_sizes"][-1] = sizes[-1] - 1
    html = render_page(*result(k=k, sizes=sizes, prices=rng.normal(size=k), **limits))
    assert len(html.encode()) < 1_500_000
    assert "Status 19999 " in Parsed(html).text


def test_the_page_stays_small_with_many_columns():
    html = render_page(*result(np.random.default_rng(0).normal(size=(100, 4000))))
    assert len(html) < 50_000 and "and 3,988 more" in html


def test_the_page_imports_no_heavy_library():
    code = (
        "import sys, numpy; from capclust._report import render_page;"
        f"render_page({result(np.eye(3))[0]!r}, numpy.eye(3), numpy.arange(3));"
        "assert not {'matplotlib', 'scipy', 'sklearn'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    ("share", "text"), [(0.01201, "1.3%"), (0.012, "1.2%"), (1e-9, "0.0001%"), (2.504, "251%")]
)
def test_a_proven_gap_is_never_rounded_down(share, text):
    assert formats.format_percent(share, rounding=1) == text


def test_the_plot_has_the_projection_and_colours_of_the_page(axes):
    from matplotlib.colors import to_hex

    summary, points, labels = result(metric="haversine")
    assert plot(summary, points, labels, axes) is axes
    dots = axes.collections[0]
    np.testing.assert_allclose(dots.get_offsets(), points[:, ::-1])
    on_page = json.loads(drawn(render_page(summary, points, labels)))["colours"]
    assert [to_hex(c) for c in dots.get_facecolors()[:3]] == [PALETTE[i] for i in on_page]


def test_the_plot_does_not_read_column_names_as_mathematics(axes):
    names = [r"$\nonsense{$", "from $1 to $2"]
    plot(result(features=names)[0], *NO_POINTS, axes).figure.draw_without_rendering()
    assert [axes.get_xlabel(), axes.get_ylabel()] == names


def test_plotting_without_matplotlib_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        plot(*result())
