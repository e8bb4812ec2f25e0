"""Connected clusters, against brute force and by counting the pieces of what comes back."""

import itertools
import os

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, spatial
from scipy.sparse import csgraph

import capclust
from capclust import CapacitatedKMeans, InfeasibleError, InputError
from capclust._solve.connected import enumeration

SEEDS = range(int(os.environ.get("CAPCLUST_TEST_ORACLES", "20")))


def matrix(pairs, n):
    one, other = np.transpose(pairs)
    return sparse.csr_matrix((np.ones(len(one)), (one, other)), (n, n))


def in_one_piece(graph, labels):
    parts = (np.flatnonzero(labels == j) for j in np.unique(labels[labels >= 0]))
    return all(csgraph.connected_components(graph[at][:, at], False)[0] == 1 for at in parts)


def comb(width, height):
    """A grid whose columns are joined only along the bottom, so that nearness misleads."""
    number = np.arange(width * height).reshape(height, width)
    pairs = [*zip(number[:-1].flat, number[1:].flat, strict=True), *itertools.pairwise(number[0])]
    return np.column_stack([number.ravel() % width, number.ravel() // width]) * 1.0, pairs


def scattered(n, seed=0):
    x = np.random.default_rng(seed).random((n, 2))
    corners = spatial.Delaunay(x).simplices
    return x, matrix(np.column_stack([corners.ravel(), np.roll(corners, 1, 1).ravel()]), n)


def small_problem(seed):
    """A sparse graph that has little to do with the places, and some options."""
    rng = np.random.default_rng(seed)
    n, k = rng.integers(6, 9), rng.integers(2, 4)
    pairs = [(i, rng.integers(i)) for i in range(1, n) if rng.random() < 0.93]
    graph = matrix([*pairs, *rng.integers(n, size=(3, 2))], n)
    demand = rng.integers(1, 6, n) * 1.0
    room = rng.choice([0.15, 0.3, 0.6])
    settings = {
        "n_clusters": k,
        "size_min": np.floor(demand.sum() / k * (1 - room)),
        "size_max": np.ceil(demand.sum() / k * (1 + room)),
        "connectivity": graph,
    }
    settings |= [{}, {"medoids": True}, {"fixed_centers": rng.random((k, 2))}][seed % 3]
    if seed % 4 == 1:
        settings["unserved_cost"] = 0.15
    columns = {"sample_weight": rng.uniform(0.5, 2, n), "demand": demand}
    if seed % 5 == 2:
        columns["pinned"] = np.where(rng.random(n) < 0.25, rng.integers(k, size=n), -1)
    if seed % 7 == 3:
        columns["previous"], settings["move_cost"] = rng.integers(-1, k, n), 0.05
    return rng.random((n, 2)), settings, columns


def brute_force(x, settings, columns):
    n, k, weight = len(x), settings["n_clusters"], columns["sample_weight"]
    pinned, previous = (columns.get(name, np.full(n, -1)) for name in ("pinned", "previous"))
    every = np.array(list(itertools.product(range(-("unserved_cost" in settings), k), repeat=n)))
    sizes = np.stack([(every == j) @ columns["demand"] for j in range(k)])
    fit = ((settings["size_min"] <= sizes) & (sizes <= settings["size_max"])).all(axis=0)
    every = every[fit & ((pinned < 0) | (every == pinned)).all(axis=1)]
    graph = settings["connectivity"].toarray() > 0
    reach = graph | graph.T | np.eye(n, dtype=bool)
    best, known = np.inf, {}

    def travel(j, own):
        if not np.linalg.matrix_power(reach[own][:, own], n).all():
            return np.inf
        centers = x[own] if settings.get("medoids") else [np.average(x[own], 0, weight[own])]
        centers = settings["fixed_centers"][j : j + 1] if "fixed_centers" in settings else centers
        return min(weight[own] @ np.square(x[own] - center).sum(axis=1) for center in centers)

    for labels in every:
        cost = settings.get("unserved_cost", 0) * weight[labels < 0].sum()
        cost += settings.get("move_cost", 0) * weight[(previous >= 0) & (previous != labels)].sum()
        for j in range(k):
            if (key := (j, (labels == j).tobytes())) not in known:
                known[key] = travel(j, labels == j)
            cost += known[key]
        best = min(best, cost)
    return best


@pytest.mark.parametrize("exactly", [True, False])
@pytest.mark.scalable
@pytest.mark.parametrize("seed", SEEDS)
def test_small_graphs_match_brute_force(seed, exactly, monkeypatch):
    """The search that larger graphs get must also keep every condition, and claim no more."""
    if not exactly:
        monkeypatch.setattr(enumeration, "MOST_ROWS", 0)
    x, settings, columns = small_problem(seed)
    best = brute_force(x, settings, columns)
    try:
        model = CapacitatedKMeans(**settings).fit(x, **columns)
    except InfeasibleError as error:
        assert best == np.inf or not (exactly or error.proven)
        assert error.proven or not exactly
        return
    labels = model.labels_
    sizes = np.bincount(labels[labels >= 0], columns["demand"][labels >= 0], settings["n_clusters"])
    assert settings["size_min"] <= sizes.min() and sizes.max() <= settings["size_max"]
    assert in_one_piece(settings["connectivity"], labels)
    assert model.inertia_ >= best * (1 - 1e-9)
    assert model.summary_["lower_bound"] <= model.inertia_
    if exactly:
        assert model.inertia_ == pytest.approx(best)


def test_the_teeth_of_a_comb_are_kept_whole():
    x, pairs = comb(12, 30)
    graph = matrix(pairs, len(x))
    assert not in_one_piece(graph, CapacitatedKMeans(4).fit(x).labels_)
    model = CapacitatedKMeans(4, connectivity=graph, effort="low").fit(x)
    assert in_one_piece(graph, model.labels_) and model.summary_["connected"]
    assert np.bincount(model.labels_).tolist() == [90] * 4


def test_no_time_limit_keeps_the_limits_from_being_met():
    (x, pairs), loads = comb(12, 10), np.random.default_rng(0).integers(1, 30, (120, 2))
    graph = matrix([*pairs, *itertools.pairwise(range(60, 72))], 120)
    model = CapacitatedKMeans(4, tolerance=0.02, connectivity=graph, time_limit=0)
    assert in_one_piece(graph, labels := model.fit(x, demand=loads).labels_)
    for load in loads.T:
        assert np.abs(np.bincount(labels, load) - load.sum() / 4).max() <= load.sum() / 200 + 1


def test_a_seed_gives_the_same_labels_on_any_number_of_threads(monkeypatch):
    x, graph = scattered(600)
    fit = CapacitatedKMeans(12, connectivity=graph, effort="low").fit_predict
    labels = fit(x)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert np.array_equal(labels, fit(x)) and in_one_piece(graph, labels)


@pytest.mark.parametrize(
    "option", ["demands", "strata", "radius", "unserved", "sites", "costs", "homes", "no k"]
)
def test_it_goes_with_every_option_of_a_plan(option):
    (x, graph), rng = scattered(300), np.random.default_rng(1)
    loads, strata, sites = rng.integers(1, 9, (300, 2)), rng.integers(2, size=300), x[::10] + 0.01
    pinned = np.full(300, -1)
    pinned[[x.sum(axis=1).argmin(), np.square(x - 0.5).sum(axis=1).argmin()]] = 2
    previous = (x[:, 0] * 5).astype(int)
    settings, columns = {
        "demands": ({}, {"demand": loads}),
        "strata": ({}, {"strata": strata}),
        "radius": ({"max_distance": 0.37}, {}),
        "unserved": ({"unserved_cost": 0.05, "tolerance": None, "size_max": 55}, {}),
        "sites": ({"sites": sites}, {}),
        "costs": ({"metric": "precomputed"}, {}),
        "homes": ({"move_cost": 0.02}, {"pinned": pinned, "previous": previous}),
        "no k": ({"n_clusters": None, "tolerance": None, "size_max": 61}, {}),
    }[option]
    usual = {"n_clusters": 5, "tolerance": 0.05, "connectivity": graph, "effort": "low"}
    rows = spatial.distance.cdist(x, sites) if option == "costs" else x
    model = CapacitatedKMeans(**usual | settings).fit(rows, **columns)
    labels = model.labels_
    assert in_one_piece(graph, labels) and labels.max() == 4
    amounts = {"demands": loads.T, "strata": [strata, 1 - strata]}.get(option, [np.ones(300)])
    for amount in amounts:
        sizes = np.bincount(labels[labels >= 0], amount[labels >= 0])
        assert sizes.max() <= np.ceil(1.05 * amount.sum() / 5)
        assert option in ("unserved", "no k") or sizes.min() >= np.floor(0.95 * amount.sum() / 5)
    assert (labels < 0).any() == (option == "unserved")
    if option == "radius":
        assert np.linalg.norm(x - model.cluster_centers_[labels], axis=1).max() <= 0.37
    if option == "sites":
        assert np.array_equal(model.cluster_centers_, sites[model.center_indices_])
    if option == "homes":
        assert (labels[pinned == 2] == 2).all() and (labels == previous).mean() > 0.5


def test_assign_keeps_its_centres():
    x, pairs = comb(6, 8)
    graph, centers = matrix(pairs, 48), [[2.5, 1], [2.5, 6]]
    found = capclust.assign(x, centers, connectivity=graph, effort="low")
    assert in_one_piece(graph, found.labels) and np.bincount(found.labels).tolist() == [24, 24]
    assert found.cost == pytest.approx(np.square(x - np.array(centers)[found.labels]).sum())
    assert found.lower_bound == pytest.approx(capclust.assign(x, centers).cost)


def with_islands():
    x, graph = scattered(58)
    return np.vstack([x, [[1.2, 0.5], [1.3, 0.5]]]), sparse.block_diag(
        [graph, np.zeros((2, 2))], "csr"
    )


def test_islands_are_named_with_the_ways_out():
    x, graph = with_islands()
    with pytest.raises(InfeasibleError, match=r"3 islands.*X\[58\] alone.*link_islands") as caught:
        CapacitatedKMeans(3, connectivity=graph).fit(x)
    assert caught.value.proven
    model = CapacitatedKMeans(3, 15, 25, connectivity=graph, unserved_cost=9, effort="low").fit(x)
    assert np.flatnonzero(model.labels_ < 0).tolist() == [58, 59]


def test_islands_are_linked_to_their_nearest_neighbours():
    x, graph = with_islands()
    model = CapacitatedKMeans(3, connectivity=graph, link_islands=True, effort="low").fit(x)
    shore = np.square(x[:58] - x[58]).sum(axis=1).argmin()
    assert in_one_piece(graph + matrix([(58, 59), (58, shore)], 60), model.labels_)
    assert np.bincount(model.labels_).tolist() == [20] * 3
    assert "by 2 links" in model.summary_["notes"][0]


def test_islands_that_fill_whole_clusters_need_no_link_even_if_they_overlap():
    (x, one), (y, other) = scattered(40), scattered(80, seed=1)
    graph = sparse.block_diag([one, other], "csr")
    labels = CapacitatedKMeans(6, connectivity=graph, effort="low").fit_predict(np.vstack([x, y]))
    assert in_one_piece(graph, labels) and np.bincount(labels).tolist() == [20] * 6


def test_pins_that_cannot_be_joined_are_named():
    path, pinned = matrix([*itertools.pairwise(range(30))], 30), np.full(30, -1)
    pinned[[0, 10, 20]] = 0, 1, 0
    with pytest.raises(InfeasibleError, match=r"no way to connect X\[0\] and X\[20\]"):
        CapacitatedKMeans(2, 1, connectivity=path).fit(np.arange(30.0)[:, None], pinned=pinned)


def test_the_graph_is_taken_as_scikit_learn_takes_it():
    x, graph = scattered(40)
    forms = graph, graph.T, graph.toarray(), graph.tolil(), sparse.coo_array(graph), lambda _: graph
    found = [CapacitatedKMeans(3, connectivity=one, effort="low").fit_predict(x) for one in forms]
    assert all(np.array_equal(found[0], other) for other in found)
    with pytest.raises(InputError, match=r"shape \(39, 39\)"):
        CapacitatedKMeans(3, connectivity=graph).fit(x[1:])
    with pytest.raises(InputError, match="Linking islands needs"):
        CapacitatedKMeans(3, link_islands=True).fit(x)


@pytest.fixture
def units(tmp_path):
    x, pairs = comb(6, 10)
    ids = np.array([f"{number:04d}" for number in range(60)])
    frame = pd.DataFrame({"id": ids, "x": x[:, 0], "y": x[:, 1]}).sample(frac=1, random_state=0)
    frame.to_csv(tmp_path / "units.csv", index=False)
    pd.DataFrame(ids[np.array(pairs)], columns=["a", "b"]).to_csv(
        tmp_path / "pairs.csv", index=False
    )
    return tmp_path / "units.csv", tmp_path / "pairs.csv", matrix(pairs, 60)


def test_the_command_matches_neighbours_by_id(units, fit, engine):
    source, pairs, graph = units
    with pairs.open("a") as file:
        file.write("0001,9999\n")
    found = fit(
        source, "--id", "id", "--adjacency", pairs, "--k", 3, "--effort", "low", "--engine", engine
    )
    labels = found.labels.sort_values("id").cluster.to_numpy()
    assert in_one_piece(graph, labels) and np.bincount(labels).tolist() == [20] * 3
    assert "1 pairs of --adjacency" in found.log and "'9999'" in found.log


@pytest.mark.spark
def test_rows_that_java_reads_get_the_same_labels(units, fit, run, through_java, tmp_path):
    source, pairs, _ = units
    flags = "--id", "id", "--adjacency", pairs, "--k", 3, "--effort", "low"
    here = fit(source, *flags).labels
    run("fit", through_java(source), "--output", through_java(tmp_path / "there"), *flags)
    there = pd.read_parquet(tmp_path / "there/labels")
    assert dict(zip(here.id, here.cluster, strict=True)) == dict(
        zip(there.id, there.cluster, strict=True)
    )


def test_the_command_says_what_neighbours_need(units, run, tmp_path):
    source, pairs, _ = units
    usual = "fit", source, "--k", 3, "--output", tmp_path / "out"
    assert "in --id" in run(*usual, "--adjacency", pairs, status=2)
    assert "earlier row" in run(*usual, "--adjacency", pairs, "--id", "x", status=2)
    assert "--approximate" in run(*usual, "--adjacency", pairs, "--approximate", status=2)
    pairs.write_text("a,b\nA,B\n")
    assert "No pair matches" in run(*usual, "--adjacency", pairs, "--id", "id", status=2)


def test_spark_ml_refuses_it_by_name():
    from capclust.spark import CapacitatedKMeans

    with pytest.raises(InputError, match="does not take connectivity"):
        CapacitatedKMeans(k=2, connectivity=np.eye(2))


def test_a_site_that_is_in_the_way_of_pins_proves_nothing():
    path = matrix([(at, at + 1) for at in range(9)], 10)
    model = CapacitatedKMeans(
        2,
        size_min=0,
        sites=[[0], [5], [9]],
        names=list("abc"),
        connectivity=path,
        centers_inside=True,
    )
    try:
        labels = model.fit(
            np.arange(10.0)[:, None], pinned=["a", *[None] * 5, "a", *[None] * 3]
        ).labels_
    except InfeasibleError as error:
        assert not error.proven and "centers_inside" in str(error)
    else:
        assert len(set(labels[:7])) == 1


def test_dearer_sites_are_taken_if_only_they_allow_connected_clusters():
    x, graph = np.array([[0, 0], [0, 2], [3, 0], [3, 2]]), matrix([(0, 2), (1, 3), (0, 3)], 4)
    sites = [[0, 1], [3, 1], [1.5, 0], [1.5, 2]]
    model = CapacitatedKMeans(
        2, sites=sites, opening_cost=[1, 1, 2, 2], max_distance=1.6, connectivity=graph
    ).fit(x)
    assert sorted(model.cluster_centers_.tolist()) == sites[2:]


def test_advice_on_islands_leaves_out_what_is_already_set():
    paths = matrix([(at, at + 1) for at in range(9) if at != 4], 10)
    model = CapacitatedKMeans(3, size_min=3, unserved_cost=9, connectivity=paths)
    with pytest.raises(InfeasibleError, match=r"or lower k or the minimum size\.$"):
        model.fit(np.arange(10.0)[:, None])
