"""A few pins among many rows, and charges that dwarf all distances."""

import numpy as np
import pytest
from sklearn.feature_extraction.image import grid_to_graph

from capclust import CapacitatedKMeans

X = np.random.default_rng(0).random((3000, 2))
BEFORE = (X[:, 0] ** 2 * 5).astype(int)


@pytest.mark.parametrize("door", ["memory", "files"])
def test_one_pin_for_each_cluster_and_a_radius_cost_about_what_the_plain_run_does(door, table, fit):
    x = np.random.default_rng(0).random((40_000, 2))
    plain = CapacitatedKMeans(20, random_state=1).fit(x)
    radius, pins = 1.3 * max(plain.summary_["largest_distances"]), np.full(len(x), -1)
    pins[np.unique(plain.labels_, return_index=True)[1]] = np.arange(20)
    if door == "memory":
        model = CapacitatedKMeans(20, max_distance=radius, random_state=0).fit(x, pinned=pins)
        labels, centers = model.labels_, model.cluster_centers_
    else:
        flags = "--k", 20, "--pinned", "pin", "--max-distance", radius, "--coreset-size", 1000
        found = fit(table(x, pin=pins), *flags)
        labels, centers = found.labels.cluster.to_numpy(), np.array(found.summary["centers"])
    distances = np.linalg.norm(x - centers[labels], axis=1)
    assert (labels == pins)[pins >= 0].all() and distances.max() <= radius
    assert distances @ distances <= 1.03 * plain.inertia_


@pytest.fixture
def solve(table, fit):
    """Returns the travel, the rows that are charged, and the summary."""
    source = table(X, before=BEFORE)

    def run(door, kind, charge):
        if door == "memory":
            sizes = {"size_max": 540} if kind == "unserved_cost" else {}
            model = CapacitatedKMeans(5, random_state=0, **sizes, **{kind: charge})
            model.fit(X, previous=BEFORE if kind == "move_cost" else None)
            labels, summary = model.labels_, model.summary_
        else:
            flags = ["--max-size", 540] if kind == "unserved_cost" else ["--previous", "before"]
            flags += [f"--{kind.replace('_', '-')}", charge, "--coreset-size", 200]
            found = fit(source, "--features", "x0,x1", "--k", 5, *flags)
            labels, summary = found.labels.cluster.fillna(-1).to_numpy(int), found.summary
        travel = np.square(X - np.array(summary["centers"])[labels])[labels >= 0].sum()
        return travel, (labels < 0 if kind == "unserved_cost" else labels != BEFORE).sum(), summary

    return run


@pytest.mark.parametrize("door", ["memory", "files"])
@pytest.mark.parametrize("kind", ["unserved_cost", "move_cost"])
@pytest.mark.parametrize("charge", [1e15, 1e100])
def test_a_huge_charge_is_paid_least_and_travel_still_counts(charge, kind, door, solve):
    fewest = 300 if kind == "unserved_cost" else (np.bincount(BEFORE) - 600).clip(0).sum()
    travel, charged, summary = solve(door, kind, charge)
    assert charged == fewest and travel <= 1.02 * solve(door, kind, 100)[0]
    assert summary["travel_cost"] == pytest.approx(travel)
    assert summary["cost"] == pytest.approx(charge * fewest)
    assert summary["lower_bound"] <= summary["cost"] and summary["assignment_gap"] < 1e-4


def test_a_stored_model_with_a_huge_charge_predicts_as_its_fit_labelled(tmp_path):
    model = CapacitatedKMeans(5, size_max=540, unserved_cost=1e15, random_state=0).fit(X)
    model.save(tmp_path / "model")
    loaded = CapacitatedKMeans.load(tmp_path / "model")
    assert loaded.unserved_cost == 1e15 and (loaded.predict(X) != model.labels_).sum() <= 10


@pytest.mark.slow
def test_connected_clusters_leave_out_the_fewest_at_a_huge_charge():
    x, graph = np.indices((12, 12)).reshape(2, -1).T / 12, grid_to_graph(12, 12)
    costs = []
    for charge in (100, 1e15):
        model = CapacitatedKMeans(
            4, size_max=33, unserved_cost=charge, connectivity=graph, random_state=0
        ).fit(x)
        assert (model.labels_ < 0).sum() == 12
        costs.append(model.summary_["travel_cost"])
    assert costs[1] <= 1.03 * costs[0]


def test_a_thin_sample_of_the_borders_is_drawn_again(table, fit):
    x = np.random.default_rng(0).random((60_000, 2))
    source = table(x, before=(x[:, 0] ** 2 * 5).astype(int))
    flags = "--k", 5, "--previous", "before", "--move-cost", 10, "--coreset-size", 100
    for seed in (0, 2, 16, 25):
        assert set(fit(source, *flags, "--seed", seed).labels.cluster.value_counts()) == {12_000}
