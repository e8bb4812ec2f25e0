"""What people type and bring, and being told what was made of it."""

import itertools

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from capclust import CapacitatedKMeans, InputError, assign


@pytest.fixture(params=["memory", "files", "coreset"])
def default_fit(request, table, fit):
    """The sizes and the notes of a fit with no limits."""

    def solve(x, demand, k):
        if request.param == "memory":
            model = CapacitatedKMeans(k).fit(x, demand=demand)
            return np.bincount(model.labels_, demand, k), model.summary_["notes"]
        small = ["--coreset-size", 30 * k] * (request.param == "coreset")
        result = fit(table(x, need=demand), "--k", k, "--demand", "need", *small)
        return np.bincount(result.labels.cluster, demand, k), result.summary["notes"]

    return solve


def test_one_large_row_does_not_loosen_the_default_limits(default_fit):
    x = np.random.default_rng(0).random((201, 2)) + np.repeat([0, 50], [151, 50])[:, None]
    sizes, notes = default_fit(x, np.append(100, np.ones(200)), 2)
    assert sizes == pytest.approx([150, 150], rel=0.01) and not notes


def test_a_row_above_the_mean_widens_the_limits_only_so_far_and_says_so(default_fit):
    x = np.random.default_rng(0).lognormal(size=(301, 2))
    sizes, notes = default_fit(x, np.append(200, np.ones(300)), 4)
    assert sorted(sizes) == [100, 100, 100, 200] and "widened to 99.5 and 200" in notes[0]


@pytest.mark.parametrize("seed", range(12))
def test_default_sizes_are_as_even_as_brute_force_makes_them(seed):
    rng, k = np.random.default_rng(seed), 2 + seed % 2
    demand = rng.lognormal(2, 0.5, 8).round(seed % 3)
    ways = np.array(list(itertools.product(range(k), repeat=8)))
    every = np.array([(ways == j) @ demand for j in range(k)])
    model = CapacitatedKMeans(k).fit(rng.random((8, 2)), demand=demand)
    spread = np.ptp(np.bincount(model.labels_, demand, k))
    assert spread <= np.ptp(every, axis=0).min() + 0.02 * demand.sum() / k


@pytest.mark.slow
def test_even_sizes_of_a_few_rows_each_are_still_local_and_their_price_is_said():
    rng = np.random.default_rng(0)
    x, demand = rng.random((300, 2)), rng.choice([7, 11], 300)
    model = CapacitatedKMeans(40).fit(x, demand=demand)
    assert set(np.bincount(model.labels_, demand)) <= {66, 67, 68, 69, 70}
    assert model.inertia_ < 0.1 * x.var(axis=0).sum() * 300  # blind packing leaves nearly all
    dear = CapacitatedKMeans(100).fit(x, demand=rng.integers(1, 99, 300))
    assert any("Set a tolerance" in note for note in dear.summary_["notes"])


@pytest.mark.parametrize(
    ("args", "warning"),
    [
        (["--max-size", "1,500"], "read as 2 limits, one for each cluster: 1 and 500"),
        (["--k", 2, "--min-size=1,000"], "1 and 0. For one limit, write 1000"),
        (["--k", 2, "--min-size", "1.000"], "read as 1. If the point marks thousands"),
        (["--k", 2, "--demand", "kg", "--demand", "m3"], "Only the last, m3, counts; not kg"),
        (["--k", 2, "--max-size", "300,300"], None),
    ],
)
def test_a_flag_that_may_be_meant_otherwise_says_how_it_was_read(args, warning, table, fit):
    log = fit(table(np.arange(9)[:, None], kg=1, m3=1), "--features", "x0", *args).log
    assert warning in log if warning else "warning" not in log


@pytest.mark.parametrize("as_frame", [pd.DataFrame, pa.table])
def test_centres_in_a_frame_are_matched_by_name(as_frame):
    rows = pd.DataFrame({"a": [0.0, 0, 9, 9], "b": [9.0, 9, 0, 0]})
    centers = as_frame({"name": ["p", "q"], "B": [9, 0], "a": [0, 9]})
    assert assign(rows, centers).labels.tolist() == [0, 0, 1, 1]
    assert CapacitatedKMeans(2, init=centers).fit(rows).labels_.tolist() == [0, 0, 1, 1]
    assert assign(rows, as_frame({"u": [0, 9], "v": [9, 0]})).cost == 0
    with pytest.raises(InputError, match="same names"):
        assign(rows, as_frame({"b": [9, 0], "c": [0, 9]}))


def test_longitude_first_gets_a_warning_in_memory(caplog):
    places = pd.DataFrame({"lon": [7.0, 8], "lat": [51.0, 52]})
    CapacitatedKMeans(1, metric="haversine").fit(places)
    assign(places, places, metric="haversine")
    assert caplog.text.count("look swapped: lon, lat") == 2


def town(rows=600, spread=0.05):
    return np.random.default_rng(0).normal([48.1, 11.6], spread, (rows, 2))


@pytest.mark.parametrize("metric", ["haversine", "euclidean"])
@pytest.mark.parametrize(("spread", "place"), [(0.05, (0, 0)), (4, (0, 0)), (0.05, (11.6, 48.1))])
def test_stray_rows_are_named(metric, spread, place, table, fit, caplog):
    x = town(spread=spread)
    x[[17, 403]] = place
    source = table(x, order=[f"A{j}" for j in range(600)])
    result = fit(source, "--k", 5, "--metric", metric, "--id", "order", "--coreset-size", 150)
    for text in (result.log, (result.folder / "report.html").read_text().replace("&#39;", "'")):
        assert "2 rows lie far" in text and "row 18, order 'A17'" in text and "row 404" in text
    CapacitatedKMeans(5, metric=metric).fit(x)
    assert f"X[17] at ({place[0]}, {place[1]}); X[403]" in caplog.text


@pytest.mark.parametrize("seed", range(5))
def test_ordinary_data_has_no_strays(seed):
    rng = np.random.default_rng(seed)
    for x in (town(), rng.lognormal(0, 1, (600, 2)), rng.integers(0, 9, (600, 2))):
        assert not CapacitatedKMeans(3, effort="low").fit(x).summary_["notes"]


@pytest.mark.slow
def test_it_is_said_when_a_few_more_clusters_would_cost_far_less(table, fit):
    rng = np.random.default_rng(0)
    x, load = rng.random((200, 2)) * 100, rng.integers(5, 40, 200)
    args = table(x, load=load), "--demand", "load", "--max-size", -(-load.sum() // 45)
    tight = fit(*args)
    more = tight.summary["k"] + 3
    assert f"k={more} would cost about" in tight.log
    assert "More room would help a lot" in (tight.folder / "report.html").read_text()
    roomy = fit(*args, "--k", more).summary
    assert roomy["cost"] < 0.8 * tight.summary["cost"] and not roomy["notes"]
