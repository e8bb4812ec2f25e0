"""`capclust compare`, against joins by pandas."""

import numpy as np
import pandas as pd
import pytest
from nights import make_rows, read_summary, save


@pytest.fixture
def rows():
    return make_rows(np.random.default_rng(0), 600)


def test_named_plans_are_compared_by_name(fit, run, rows, tmp_path, engine):
    reps = np.array(["Kim", "=Ali", "<b>Bo</b>", "Gone"])
    plan = rows[:550].assign(rep=reps[(rows.x[:550] > 1) * 2 + (rows.y[:550] > 1)])
    options = "--features", "x,y", "--id", "id", "--demand", "kg", "--tolerance", 0.1
    run(
        "evaluate",
        save(plan, tmp_path / "plan.csv"),
        *options,
        "--labels",
        "rep",
        "--output",
        tmp_path / "by hand",
    )
    depots = save(
        pd.DataFrame({"x": [0, 0, 2, 2], "y": [0, 2, 0, 2], "name": [*reps[:3], "New"]}),
        tmp_path / "d.csv",
    )
    after = fit(
        save(rows[20:], tmp_path / "rows.csv"), *options, "--centers", depots, output="ours"
    ).labels
    out = tmp_path / "both"
    run("compare", tmp_path / "by hand", tmp_path / "ours", "--output", out, "--engine", engine)

    both = plan[["id", "rep"]].merge(after, on="id")
    moved = (
        both[both.rep != both.cluster_name].groupby(["rep", "cluster_name"]).kg.agg(["size", "sum"])
    )
    change, moves = read_summary(out)["changes"][0], pd.read_csv(out / "moves.csv")
    assert [change[f"{kind}_rows"] for kind in ("moved", "new", "removed")] == [
        moved["size"].sum(),
        50,
        20,
    ]
    assert moves.groupby("kind").rows.sum().to_dict() == {
        "moved": moved["size"].sum(),
        "new": 50,
        "removed": 20,
    }
    listed = {
        (one["from_name"], one["to_name"]): [one["rows"], one["size_kg"]]
        for one in change["moves"]
        if one["kind"] == "moved"
    }
    assert listed == {pair: values.tolist() for pair, values in moved.iterrows()}
    clusters = {(one["name_before"], one["name_after"]): one for one in change["clusters"]}
    assert clusters.keys() == {*zip(reps[:3], reps[:3], strict=True), ("Gone", None), (None, "New")}
    assert clusters["Kim", "Kim"]["size_kg_before"] == plan.kg[plan.rep == "Kim"].sum()
    assert clusters["Kim", "Kim"]["size_kg_after"] == after.kg[after.cluster_name == "Kim"].sum()
    page = (out / "report.html").read_text()
    assert (
        "&lt;b&gt;Bo" in page
        and "<b>Bo" not in page
        and "'=Ali" in (out / "clusters.csv").read_text()
    )


def test_other_numbers_for_the_same_clusters_are_no_move(fit, run, rows, tmp_path):
    first = fit(save(rows, tmp_path / "rows.csv"), "--features", "x,y", "--k", 5, output="first")
    turned = save(rows.assign(own=4 - first.labels.cluster)[::-1], tmp_path / "turned.csv")
    run("evaluate", turned, "--features", "x,y", "--labels", "own", "--output", tmp_path / "turned")
    run("compare", first.folder, tmp_path / "turned", "--output", tmp_path / "both")
    change = read_summary(tmp_path / "both")["changes"][0]
    assert (change["joined_by"], change["matched_by"], change["moves"]) == (
        "features",
        "overlap",
        [],
    )
    assert [one["cluster_after"] for one in change["clusters"]] == [4, 3, 2, 1, 0]


def test_several_values_of_k_keep_the_most_rows_in_place(fit, run, rows, tmp_path):
    from scipy.optimize import linear_sum_assignment

    source = save(rows.round(1), tmp_path / "rows.csv")
    found = [fit(source, "--features", "x,y", "--k", k, output=f"k{k}") for k in (10, 14, 12)]
    run("compare", *(one.folder for one in found), "--output", tmp_path / "all")
    results = pd.read_csv(tmp_path / "all/results.csv")
    assert results.result.tolist() == ["k10", "k14", "k12"] and results.k.tolist() == [10, 14, 12]
    for before, after, moved in zip(found, found[1:], results.moved_rows[1:], strict=False):
        shared = pd.crosstab(before.labels.cluster, after.labels.cluster).to_numpy()
        assert moved == len(rows) - shared[linear_sum_assignment(shared, maximize=True)].sum()
    assert "at least two" in run("compare", found[0].folder, "--output", tmp_path / "x", status=2)
    assert "no result at" in run(
        "compare", found[0].folder, tmp_path / "y", "--output", tmp_path / "x", status=2
    )
