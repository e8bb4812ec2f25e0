"""Clusters are known by their names, and among sites a name stays with its site."""

import itertools

import numpy as np
import pandas as pd
import pytest

from capclust import CapacitatedKMeans, InfeasibleError, InputError, assign, evaluate

LINE = np.array([[0.0], [1], [2], [10], [11], [12]])


def find_least_cost(x, sites, k, most, previous, move_cost, pinned):
    """Try every choice of sites and every assignment to them."""
    travel = np.square(x[:, None] - sites).sum(axis=2)
    costs = travel + move_cost * (
        (previous[:, None] != range(len(sites))) & (previous[:, None] >= 0)
    )
    costs[(pinned[:, None] >= 0) & (pinned[:, None] != range(len(sites)))] = np.inf
    labels = np.array(list(itertools.product(range(k), repeat=len(x))))
    labels = labels[(labels[:, :, None] == range(k)).sum(axis=1).max(axis=1) <= most]
    return min(
        costs[range(len(x)), np.array(chosen)[labels]].sum(axis=1).min()
        for chosen in itertools.combinations(range(len(sites)), k)
    )


@pytest.mark.parametrize("seed", range(12))
def test_sites_by_name_match_brute_force_in_any_order(seed):
    rng, names = np.random.default_rng(seed), np.array([*"EDCBA", None])
    x, sites, move_cost = rng.random((8, 2)), rng.random((5, 2)), rng.choice([0.05, 0.3, 5])
    previous, pinned = rng.integers(-1, 5, 8), np.where(np.arange(8) < seed % 2, 3, -1)
    least, found = find_least_cost(x, sites, 3, 4, previous, move_cost, pinned), []
    for order in (np.arange(5), rng.permutation(5)):
        model = CapacitatedKMeans(
            3, size_max=4, sites=sites[order], names=names[order], move_cost=move_cost
        )
        model.fit(x, previous=names[previous], pinned=names[pinned])
        assert model.inertia_ == pytest.approx(least)
        assert (
            model.summary_["moved_rows"]
            == ((model.label_names_ != names[previous]) & (previous >= 0)).sum()
        )
        assert (model.cluster_centers_ == sites[order][model.center_indices_]).all()
        assert model.cluster_names_.tolist() == names[order][model.center_indices_].tolist()
        found.append(model.label_names_.tolist())
    assert found[0] == found[1]


@pytest.mark.parametrize("coreset", [[], ["--coreset-size", 300]])
def test_cutting_depots_moves_only_their_rows(fit, table, tmp_path, engine, coreset):
    rng = np.random.default_rng(0)
    x, depots = rng.random((4000, 2)), pd.DataFrame(rng.random((12, 2)), columns=["x0", "x1"])
    depots["name"] = [
        f"=rep {j} with a name that takes more than thirty-two bytes" for j in range(12)
    ]
    nearest = np.square(x[:, None] - depots[["x0", "x1"]].to_numpy()).sum(axis=2).argmin(axis=1)
    source = table(x, rep=depots.name.to_numpy()[nearest], files=3)
    depots.sample(frac=1, random_state=1).to_csv(tmp_path / "depots.csv", index=False)
    options = "--sites", tmp_path / "depots.csv", "--previous", "rep", "--move-cost", 1e6
    found = fit(source, "--k", 10, "--max-size", 1500, *options, "--engine", engine, *coreset)
    moved = (found.labels.rep != found.labels.cluster_name).sum()
    assert found.summary["moved_rows"] == moved == np.sort(np.bincount(nearest))[:2].sum()


@pytest.mark.parametrize("coreset", [[], ["--coreset-size", 200]])
@pytest.mark.parametrize("move_cost", [0.02, 0.3])
def test_tight_limits_hold_on_written_labels_that_follow_sites(
    fit, table, tmp_path, coreset, move_cost
):
    rng = np.random.default_rng(1)
    x, depots = rng.random((2400, 2)), pd.DataFrame(rng.random((9, 2)), columns=["x0", "x1"])
    names, weight = np.array(list("IHGFEDCBA")), rng.choice([0, 1, 1, 1], len(x))
    depots.assign(name=names).to_csv(tmp_path / "depots.csv", index=False)
    pins = np.where(np.arange(len(x)) < 5, "C", None)
    source = table(x, rep=rng.choice(names[:7], len(x)), pin=pins, weight=weight, one=1)
    roles = "--previous", "rep", "--pinned", "pin", "--weight", "weight", "--demand", "one"
    found = fit(
        source,
        "--k",
        6,
        "--sites",
        tmp_path / "depots.csv",
        *roles,
        "--move-cost",
        move_cost,
        *coreset,
    )
    labels = found.labels
    assert labels.cluster_name.value_counts().tolist() == [400] * 6 and set(
        labels.cluster_name[:5]
    ) == {"C"}
    centers = depots.set_index(names).loc[labels.cluster_name].to_numpy()
    costs = np.square(x - centers).sum(axis=1) + move_cost * (labels.rep != labels.cluster_name)
    assert (
        found.summary["cost"] == pytest.approx(costs @ weight)
        and found.summary["assignment_gap"] < 0.01
    )


def test_a_pin_holds_to_its_site_and_a_number_gets_a_warning():
    sites, names = [[1], [11], [100]], ["West", "East", "Far"]
    model = CapacitatedKMeans(2, size_min=0, sites=sites, names=names)
    assert model.fit(LINE, pinned=["Far", *[None] * 5]).label_names_[0] == "Far"
    assert "do not name sites" in model.fit(LINE, pinned=[1, *[-1] * 5]).summary_["notes"][0]
    with pytest.raises(InfeasibleError, match="3 sites are required"):
        model.fit(LINE, pinned=[*names, *[None] * 3])
    with pytest.raises(InputError, match="Did you mean 'West'"):
        model.fit(LINE, pinned=["Wset", *[None] * 5])
    with pytest.raises(InputError, match="give names in both"):
        model.fit(LINE, pinned=["Far", *[None] * 5], previous=[0] * 6)
    with pytest.raises(InputError, match="several centres or sites share"):
        model.set_params(names=["A", "A", "B"]).fit(LINE, pinned=["A"] * 6)


def test_connected_clusters_follow_their_sites():
    x, path = np.arange(30.0)[:, None], np.eye(30, k=1)
    model = CapacitatedKMeans(
        2, size_min=0, sites=[[0], [7], [22], [29]], names=list("abcd"), connectivity=path
    )
    previous = ["a"] * 15 + ["d"] * 15
    assert (
        model.set_params(move_cost=1e4).fit(x, previous=previous).label_names_.tolist() == previous
    )
    assert model.set_params(move_cost=1).fit(x, previous=previous).summary_["moved_rows"] == 30


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_free_clusters_take_their_names_from_the_rows(fit, tmp_path, engine, form):
    rows = pd.DataFrame(
        {"x": [*LINE[:, 0], 13, 3], "rep": [*["Kim"] * 3, *["Ali"] * 3, None, "Bo"]}
    )
    getattr(rows, f"to_{form}")(tmp_path / f"rows.{form}", index=False)
    found = fit(
        tmp_path / f"rows.{form}",
        "--k",
        2,
        "--previous",
        "rep",
        "--move-cost",
        1,
        "--engine",
        engine,
    )
    assert found.labels.sort_values("x").cluster_name.tolist() == ["Kim"] * 4 + ["Ali"] * 4
    assert found.summary["moved_rows"] == 1 and "closed: 'Bo'" in found.log


def test_values_are_names_if_they_cannot_be_numbers(caplog):
    def pin(*pins):
        pinned = [*pins, *[-1] * (6 - len(pins))]
        return assign(LINE, [[0], [5], [10]], size_min=0, names=[1, 2, 3], pinned=pinned).labels

    assert pin(1, 3)[:2].tolist() == [0, 2] and not caplog.text
    assert pin(1)[0] == 1 and "read as the numbers" in caplog.text
    huge = [9_000_000_001, 9_000_000_002]
    assert assign(LINE, [[0], [10]], size_min=0, names=huge, pinned=[huge[1]] * 6).labels.all()


def test_labels_to_evaluate_may_be_names():
    labels = [*"bbb", *"aaa"]
    assert evaluate(LINE, labels)["names"] == ["a", "b"]
    summary = evaluate(
        LINE, labels, sites=[[0], [5], [10]], names=list("acb"), previous=[*"bbcaaa"]
    )
    assert summary["center_indices"] == [0, 2] and summary["moved_rows"] == 1
    assert summary["cost"] == 100 + 81 + 64 + 100 + 121 + 144
    with pytest.raises(InputError, match="have none"):
        evaluate(LINE, labels, [[0], [10]])


@pytest.mark.parametrize("sites", [None, [[0], [6], [12]]])
def test_an_infinite_move_cost_keeps_known_rows(sites, tmp_path):
    names, previous = ["a", "b", "c"][: 2 + bool(sites)], ["b", "a", "a", "b", None, None]
    model = CapacitatedKMeans(2, move_cost=np.inf, sites=sites, names=names).fit(
        LINE, previous=previous
    )
    assert model.label_names_[:4].tolist() == previous[:4] and model.summary_["moved_rows"] == 0
    assert np.isfinite(model.inertia_) and np.bincount(model.labels_).tolist() == [3, 3]
    model.save(tmp_path)
    loaded = CapacitatedKMeans.load(tmp_path)
    assert loaded.move_cost == np.inf and (loaded.predict(LINE) == model.predict(LINE)).all()
    with pytest.raises(InfeasibleError, match="infinite move_cost"):
        model.fit(LINE, previous=[*"aaaab", None])
    assert not evaluate(LINE, [0, 0, 0, 1, 1, 1], previous=[1, *[-1] * 5], move_cost=np.inf)[
        "limits_hold"
    ]


@pytest.mark.parametrize("k", [[], ["--k", 11]])
def test_a_cluster_opens_when_the_rows_outgrow_the_limits(fit, table, tmp_path, k):
    x = np.random.default_rng(0).random((1010, 2))
    before = fit(table(x[:990]), "--max-size", 100, output="before")
    after = fit(table(x, "grown"), "--max-size", 100, "--init", tmp_path / "before", *k)
    assert after.summary["k"] == 11 and after.labels.cluster.value_counts().max() <= 100
    assert (after.labels.cluster[:990] == before.labels.cluster).mean() > 0.6
    assert "There were 10 clusters, and now there are 11" in after.log


@pytest.mark.spark
def test_spark_ml_takes_names(spark, tmp_path):
    from capclust.spark import CapacitatedKMeans, CapacitatedKMeansModel

    reps = ["Far", "West", "West", "Far", "Far", None]
    frame = spark.createDataFrame(
        list(zip(LINE[:, 0].tolist(), reps, strict=True)), "x double, rep string"
    )
    estimator = CapacitatedKMeans(
        k=2, featuresCols=["x"], sites=[[11], [30], [1]], names=["East", "Far", "West"]
    )
    model = estimator.setParams(previousCol="rep", moveCost=float("inf")).fit(frame)
    model.save(str(tmp_path / "model"))
    for one in (model, CapacitatedKMeansModel.load(str(tmp_path / "model")).setExact(False)):
        labels = one.transform(frame).toPandas().sort_values("x").prediction
        assert [one.clusterNames[label] for label in labels][:5] == reps[:5]
