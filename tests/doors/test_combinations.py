"""Random options through random doors. Every limit is checked on the labels, without our code."""

import json
import os
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from reports import count_wrong_dots, page_of
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import Delaunay
from sklearn.metrics.pairwise import haversine_distances

from capclust import CapacitatedKMeans

SEEDS = int(os.environ.get("CAPCLUST_TEST_COMBINATIONS", 4))
HEADERS = "max_size", "Max Size", "maxSize", "capacity"
SLACK = 1 + 1e-9


def distances(case, centers):
    x = case.rows[["a", "b"]].to_numpy()
    if case.metric == "haversine":
        return 6371.0088 * haversine_distances(np.radians(x), np.radians(centers))
    return np.linalg.norm(x[:, None] - centers, axis=2)


def draw_case(rng, may_connect):
    """Rows and options that some planted clusters satisfy."""

    def perhaps(chance=0.35):
        return bool(rng.random() < chance)

    n, k = int(rng.choice([150, 600, 2500])), int(rng.integers(2, 7))
    x = 40 + rng.random((n, 2)) ** rng.choice([1, 2])
    x[rng.integers(n, size=n // 20)] = x[0]
    rows = pd.DataFrame({"a": x[:, 0], "b": x[:, 1], "id": np.arange(n)})
    planted = (np.argsort(np.argsort(x[:, 0], kind="stable")) * k // n).astype(int)
    case = SimpleNamespace(rows=rows, k=k, metric="haversine" if perhaps() else "euclidean")
    centers = rows[["a", "b"]].groupby(planted).mean().to_numpy()
    case.power, case.weight = rng.choice([1, 2]), "w" if perhaps(0.5) else None
    case.demands = [[], ["kg"], ["kg", "m3"]][rng.choice(3, p=[0.5, 0.3, 0.2])]
    rows["w"], rows["kg"] = rng.integers(0, 6, (2, n))
    rows["m3"], rows["kind"] = rng.random(n).round(3), rng.choice(["p", "q"], n)
    case.amounts = rows[case.demands or [case.weight]] if case.demands or case.weight else None
    case.amounts = np.ones((n, 1)) if case.amounts is None else case.amounts.to_numpy()

    case.places = rng.choice(["free", "centers", "sites", "fixed"], p=[0.5, 0.2, 0.15, 0.15])
    extra = x[rng.choice(n, 3)] + 0.01
    given = {"centers": centers, "sites": np.vstack([centers, extra]), "fixed": centers[:1]}
    case.given = given.get(case.places)
    sizes = pd.DataFrame(case.amounts).groupby(planted).sum().to_numpy()
    case.low = case.high = case.tolerance = None
    if perhaps():
        case.tolerance = round(float(np.abs(sizes / sizes.mean(axis=0) - 1).max()) + 0.05, 2)
    else:
        each = case.places == "centers" and perhaps(0.7)
        case.high = np.ceil(1.08 * (sizes if each else sizes.max(axis=0, keepdims=True)))
        case.low = np.floor(0.8 * sizes.min(axis=0, keepdims=True)) if perhaps() else None

    farthest = distances(case, centers)[np.arange(n), planted].max()
    case.connected, case.strata = may_connect and n < 1000 and perhaps(0.3), None
    if case.tolerance and not case.connected and perhaps():
        case.strata = "kind"
    case.radius = 1.4 * farthest if perhaps() else None
    case.unserved_cost = rng.choice([0.5, 1e15]) * farthest**case.power if perhaps(0.25) else None
    rows["pin"], rows["was"] = np.where(rng.random(n) < 0.01, planted, -1), planted
    case.pinned = "pin" if not case.connected and perhaps() else None
    case.move_cost = rng.choice([0.1, 1e15]) * farthest**case.power if perhaps(0.25) else None
    corners = Delaunay(x - 40 + 1e-5 * rng.normal(size=x.shape)).simplices
    case.pairs = np.vstack([corners[:, :2], corners[:, 1:], corners[:, ::2]])
    return case


def graph_of(case):
    return sparse.csr_matrix((np.ones(len(case.pairs)), case.pairs.T), [len(case.rows)] * 2)


def through_estimator(case, **_):
    rows, places = case.rows, {"fixed": "fixed_centers", "centers": "fixed_centers"}
    model = CapacitatedKMeans(
        case.k,
        size_min=case.low,
        size_max=case.high,
        tolerance=case.tolerance,
        metric=case.metric,
        power=case.power,
        max_distance=case.radius,
        unserved_cost=case.unserved_cost,
        move_cost=case.move_cost,
        connectivity=graph_of(case) if case.connected else None,
        random_state=0,
        **({} if case.given is None else {places.get(case.places, "sites"): case.given}),
    ).fit(
        rows[["a", "b"]],
        sample_weight=rows.get(case.weight),
        demand=case.amounts if case.demands else None,
        strata=rows.get(case.strata),
        pinned=rows.get(case.pinned),
        previous=rows.was if case.move_cost else None,
    )
    return model.labels_, model.cluster_centers_, model.inertia_


def through_spark_ml(case, request, **_):
    from capclust import spark as ml

    places = {"fixed": "fixedCenters"}.get(case.places, case.places)
    params = {
        "k": case.k,
        "minSize": case.low,
        "maxSize": case.high,
        "tolerance": case.tolerance,
        "metric": case.metric,
        "power": float(case.power),
        "weightCol": case.weight,
        "demandCols": case.demands or None,
        "strataCol": case.strata,
        "pinnedCol": case.pinned,
        "previousCol": case.move_cost and "was",
        "maxDistance": case.radius,
        "unservedCost": case.unserved_cost,
        "moveCost": case.move_cost,
        places: case.given,
    }
    params = {key: np.array(one).tolist() for key, one in params.items() if one is not None}
    frame = request.getfixturevalue("spark").createDataFrame(case.rows)
    estimator = ml.CapacitatedKMeans(featuresCols=["a", "b"], idCol="id", coresetSize=150, **params)
    model = estimator.fit(frame)
    labels = model.transform(frame).toPandas().sort_values("id").prediction
    return labels.fillna(-1).to_numpy(int), np.array(model.clusterCenters()), model.summary["cost"]


def flags_for(case, rng, folder):
    values = {
        "--k": case.k,
        "--tolerance": case.tolerance,
        "--metric": case.metric,
        "--power": case.power,
        "--weight": case.weight,
        "--demand": ",".join(case.demands) or None,
        "--stratify": case.strata,
        "--pinned": case.pinned,
        "--previous": case.move_cost and "was",
        "--max-distance": case.radius,
        "--unserved-cost": case.unserved_cost,
        "--move-cost": case.move_cost,
    }
    flags = [part for pair in values.items() if pair[1] is not None for part in pair]
    places = None if case.given is None else pd.DataFrame(case.given, columns=["a", "b"])
    names = case.demands if len(case.demands) > 1 else [""]
    for flag, limits in (("--min-size", case.low), ("--max-size", case.high)):
        for name, column in zip(names, () if limits is None else limits.T, strict=False):
            if len(column) > 1:
                places[f"{rng.choice(HEADERS)} {name}".strip()] = column
            else:
                flags += [flag, f"{name}={column[0]}".lstrip("=")]
    if places is not None:
        places.to_csv(folder / "places.csv", index=False)
        flag = {"fixed": "fixed-centers"}.get(case.places, case.places)
        flags += [f"--{flag}", folder / "places.csv"]
    if case.connected:
        pd.DataFrame(case.pairs, columns=["one", "other"]).to_parquet(folder / "pairs.parquet")
        flags += ["--adjacency", folder / "pairs.parquet"]
    return flags


def through_command(case, door, rng, request, run, folder):
    source = folder / ("rows.csv" if door == "csv" else "rows.parquet")
    (case.rows.to_csv if door == "csv" else case.rows.to_parquet)(source, index=False)
    flags = ["--features", "a,b", "--id", "id", *flags_for(case, rng, folder)]
    if door != "csv":
        flags += ["--coreset-size", 150]
    if door == "spark":
        request.getfixturevalue("spark")
        flags += ["--engine", "spark"]
    run("fit", source, *flags, "--output", folder / "out")
    written = pd.read_parquet(folder / "out/labels").sort_values("id")
    assert written.id.tolist() == case.rows.id.tolist()
    labels, x = written.cluster.fillna(-1).to_numpy(int), case.rows[["a", "b"]].to_numpy()
    shown = x[:, ::-1] if case.metric == "haversine" else x
    wrong, dots = count_wrong_dots(page_of(folder / "out"), shown, labels)
    assert wrong == 0 and dots > 100
    summary = json.loads((folder / "out/summary.json").read_text())
    return labels, np.array(summary["centers"]), summary["cost"]


def check_sizes(sizes, low, high, whole):
    """A tolerance rounds its limits outward where sizes are whole."""
    low, high = (np.floor(low), np.ceil(high)) if whole else (low, high)
    assert (low <= sizes * SLACK).all() and (sizes <= high * SLACK).all()


def check(case, labels, centers, cost):
    rows, k, served = case.rows, case.k, labels >= 0
    assert len(centers) == k and labels.max() < k and (served.all() or case.unserved_cost)
    member = (labels == np.arange(k)[:, None]) * 1.0
    sizes = member @ case.amounts
    if case.tolerance is None:
        check_sizes(sizes, 0 if case.low is None else case.low, case.high, whole=False)
    else:
        counts = pd.get_dummies(rows.kind).to_numpy(int) if case.strata else np.ones((len(rows), 0))
        for amount in np.hstack([case.amounts, counts]).T:
            low, high = amount.sum() / k * (1 + np.array([-1, 1]) * case.tolerance)
            check_sizes(member @ amount, low, high, whole=not (amount % 1).any())
    apart = distances(case, centers)[np.arange(len(rows)), labels] * served
    assert apart.max() <= (case.radius or np.inf) * SLACK
    if case.pinned:
        assert (labels == rows.pin)[rows.pin >= 0].all()
    if case.places == "sites":
        at = np.linalg.norm(centers[:, None] - case.given, axis=2)
        assert at.min(axis=1).max() < 1e-12 and len(set(at.argmin(axis=1))) == k
    elif case.given is not None:
        np.testing.assert_allclose(centers[: len(case.given)], case.given, rtol=1e-14)
    for own in member > 0 if case.connected else ():
        assert connected_components(graph_of(case)[own][:, own], directed=False)[0] <= 1
    paid = apart**case.power + (case.unserved_cost or 0) * ~served
    paid += (case.move_cost or 0) * (labels != rows.was.to_numpy())
    assert cost == pytest.approx(np.sum(paid * rows.get(case.weight, 1)), rel=1e-6)


DOORS = {
    "estimator": through_estimator,
    "csv": through_command,
    "parquet": through_command,
    "spark": through_command,
    "spark ml": through_spark_ml,
}


@pytest.mark.parametrize(
    ("door", "seed"),
    [
        pytest.param(door, seed, marks=[pytest.mark.spark] * ("spark" in door))
        for door in DOORS
        for seed in range(SEEDS // (4 if "spark" in door else 1))
    ],
)
@pytest.mark.scalable
def test_every_stated_limit_holds_on_the_labels(door, seed, request, run, tmp_path):
    rng = np.random.default_rng([list(DOORS).index(door), seed])
    case = draw_case(rng, may_connect=door != "spark ml")
    check(case, *DOORS[door](case, door=door, rng=rng, request=request, run=run, folder=tmp_path))
