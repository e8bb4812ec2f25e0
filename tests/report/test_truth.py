"""What the report shows and advises is true of the labels that were written."""

import re

import numpy as np
import pandas as pd
import pytest
from reports import count_wrong_dots, page_of, statuses_of, text_of
from scipy.spatial.distance import cdist

TOWNS = np.random.default_rng(0).random((3000, 2)) ** 2
PEOPLE = np.random.default_rng(1).pareto(1.5, len(TOWNS)).round(1) * 100
XY = "--features", "x0,x1"


def labels_of(found):
    return found.labels.cluster.fillna(-1).to_numpy(int)


@pytest.mark.parametrize("size", [200, 20_000])
@pytest.mark.parametrize("more", [[], ["--max-distance", 0.25, "--unserved-cost", 0.02]])
def test_every_dot_has_its_written_label(more, size, table, fit):
    limit = "--max-size", PEOPLE.sum() / 7.8
    found = fit(
        table(TOWNS, w=PEOPLE),
        *XY,
        "--k",
        8,
        "--weight",
        "w",
        *limit,
        *more,
        "--coreset-size",
        size,
    )
    wrong, dots = count_wrong_dots(page_of(found.folder), TOWNS, labels_of(found))
    assert wrong == 0 and dots > 500
    assert ("Grey crosses" in page_of(found.folder)) == bool(more)


@pytest.mark.parametrize("limits", [["--max-size", 380], ["--tolerance", 0.04], []])
def test_a_status_agrees_with_the_size_beside_it(limits, table, fit):
    found = fit(table(TOWNS), "--k", 8, *limits)
    low, high = found.summary["min_sizes"][0], found.summary["max_sizes"][0]
    wanted = {low: "at its minimum"} | {
        high: "at its maximum" if low < high else "at its fixed size"
    }
    sizes = np.bincount(labels_of(found))
    assert statuses_of(page_of(found.folder)) == {
        cluster: wanted.get(size, "within limits") for cluster, size in enumerate(sizes)
    }


def advice_of(folder):
    pattern = r"Cluster (\d+): (raise|lower) the m\w+ by ([\d,.]+) ([\d.]+)%"
    found = re.findall(pattern, text_of(page_of(folder)))
    return [
        (int(j), verb, float(by.replace(",", "")), float(share)) for j, verb, by, share in found
    ]


def test_equal_sizes_get_no_advice_since_no_single_change_would_save(table, fit):
    assert not advice_of(fit(table(TOWNS), "--k", 8).folder)


@pytest.mark.parametrize("weight", [[], ["--weight", "w"]])
@pytest.mark.parametrize("tolerance", [0.002, 0.05])
def test_advice_saves_what_it_promises_when_it_is_followed(tolerance, weight, table, fit, tmp_path):
    source = table(TOWNS, w=1 + np.arange(len(TOWNS)) % 5)
    first = fit(source, *XY, *weight, "--k", 8, "--tolerance", tolerance)
    advice = advice_of(first.folder)
    assert {verb for _, verb, _, _ in advice} == {"raise", "lower"}
    for cluster, verb, step, percent in advice:
        clusters = pd.read_csv(first.folder / "clusters.csv")
        column, change = ("max_size", step) if verb == "raise" else ("min_size", -step)
        clusters.loc[cluster, column] += change
        clusters.to_csv(tmp_path / "eased.csv", index=False)
        eased = fit(source, *XY, *weight, "--centers", tmp_path / "eased.csv", output="eased")
        assert eased.summary["cost"] <= first.summary["cost"] * (1 - percent / 100)


@pytest.fixture
def two_demands(table):
    rng = np.random.default_rng(0)
    kg, m3 = rng.integers(1, 9, (2, len(TOWNS)))
    limits = "--max-size", f"kg={kg.sum() // 4}", "--max-size", f"m3={m3.sum() // 7.5}"
    return table(TOWNS, kg=kg, m3=m3), *XY, "--k", 8, "--demand", "kg,m3", *limits


def test_each_demand_is_shown_against_its_own_limits(two_demands, fit):
    found = fit(*two_demands)
    page, most = page_of(found.folder), found.summary["demands"][1]["max_sizes"][0]
    room = most - found.labels.groupby("cluster").m3.sum()
    assert (room < 4).sum() >= 5
    for cluster, status in statuses_of(page).items():
        assert "kg" not in status
        assert (status == "m3: at its maximum") == (room[cluster] == 0)
        assert room[cluster] >= 4 or "m3: " in status
        assert room[cluster] < 9 or status == "within limits"
    assert page.count('<td class="track"><div><b', 0, page.index("Each demand and")) == 2 * 8


def test_a_limit_that_only_the_second_demand_breaks_is_named(
    two_demands, fit, run, table, tmp_path
):
    model, ones = fit(*two_demands).folder, np.ones(len(TOWNS))
    source = table(TOWNS, "other", kg=ones, m3=1 + 9 * (TOWNS[:, 0] > 0.6))
    run("assign", model, source, "--output", tmp_path / "new")
    text = text_of(page_of(tmp_path / "new"))
    assert "do not hold" in text and "over the maximum for “m3”" in text and "--exact" in text


def test_travel_and_charges_are_told_apart(table, fit):
    before = (TOWNS[:, 0] * 4).astype(int)
    found = fit(
        table(TOWNS, before=before), *XY, "--k", 4, "--previous", "before", "--move-cost", 0.05
    )
    costs, labels = cdist(TOWNS, found.summary["centers"], "sqeuclidean"), labels_of(found)
    travel, charges = costs[np.arange(len(labels)), labels].sum(), 0.05 * (labels != before).sum()
    parts = [found.summary[key] for key in ("travel_cost", "move_charges", "cost")]
    assert parts == pytest.approx([travel, charges, travel + charges])
    text = text_of(page_of(found.folder))
    shown = re.search(r"Cost of balance ([\d.]+)% more In total squared distance", text)
    assert float(shown[1]) == pytest.approx(100 * (travel / costs.min(axis=1).sum() - 1), 0.05)
    assert f"Their charges of {charges:.4g} " in text
