import json

import numpy as np
import pandas as pd
import pytest
from grouped import (
    XY,
    check_clusters_stay_in_groups,
    check_equal_sizes,
    compute_cost,
    is_same_partition,
    make_groups,
    split_groups,
)
from nights import count_moves, read_labels, read_summary, save

from capclust import CapacitatedKMeans

BY = *XY, "--group-by", "depot", "--effort", "low"


@pytest.fixture
def rows():
    return make_groups()


@pytest.fixture
def source(rows, tmp_path):
    return save(rows, tmp_path / "rows.parquet")


@pytest.fixture(params=["small", "large"])
def paths(request, monkeypatch):
    """With `large`, the groups of more than 80 rows are too large for a task."""
    if request.param == "large":
        monkeypatch.setattr("capclust._pipeline.groups.run.MOST_ROWS", 80)


def test_the_command_gives_the_labels_that_memory_gives(rows, source, fit, engine):
    out = fit(source, *BY, "--k", 4, "--engine", engine, "--with-distance")
    model = CapacitatedKMeans(4, effort="low").fit(rows[["x", "y"]], by=rows.depot)
    pd.testing.assert_frame_equal(out.labels[rows.columns], rows)
    assert np.array_equal(out.labels.cluster, model.labels_)
    check_equal_sizes(out.labels, 4)
    assert out.summary["cost"] == pytest.approx(compute_cost(out.labels))
    assert (out.labels.distance**2).sum() == pytest.approx(out.summary["cost"])
    clusters = pd.read_csv(out.folder / "clusters.csv").set_index("cluster")
    assert clusters.depot[out.labels.cluster].fillna("").tolist() == rows.depot.fillna("").tolist()
    assert "The groups" in (out.folder / "report.html").read_text()


def test_a_group_too_large_for_a_task_takes_the_coreset_path(tmp_path, fit, engine, monkeypatch):
    monkeypatch.setattr("capclust._pipeline.groups.run.MOST_ROWS", 5000)
    rows = make_groups(1, {"huge": 8000, "middle": 3000, "tiny": 30})
    source = save(rows, tmp_path / "rows.parquet")
    out = fit(source, *BY, "--k", 5, "--coreset-size", 1000, "--engine", engine)
    check_equal_sizes(out.labels, 5)
    assert out.summary["coreset_size"] <= 2030
    for own in split_groups(out.labels):
        alone = CapacitatedKMeans(5, effort="low").fit(own[["x", "y"]]).inertia_
        assert compute_cost(own) <= 1.1 * alone


@pytest.mark.spark
def test_labels_do_not_depend_on_where_a_group_was_solved(spark, source, fit, monkeypatch):
    flags = *BY, "--demand", "kg", "--max-size", 60, "--engine", "spark"
    on_executors = fit(source, *flags)
    assert spark.getActiveSession().conf.get("spark.sql.caseSensitive") == "false"
    assert not any("on the driver" in note for note in on_executors.summary["notes"])
    monkeypatch.setattr("capclust._engine.spark.shuffles._have_solver", lambda *_: False)
    pd.testing.assert_frame_equal(fit(source, *flags).labels, on_executors.labels)
    pd.testing.assert_frame_equal(fit(source, *flags[:-1], "local").labels, on_executors.labels)


def test_with_no_k_each_group_gets_the_fewest_clusters(source, fit, paths):
    labels = fit(source, *BY, "--max-size", 25).labels
    assert labels.cluster.value_counts().max() <= 25
    for own in split_groups(labels):
        assert own.cluster.nunique() == -(-len(own) // 25)


@pytest.mark.parametrize("has_ids", [False, True])
def test_identical_rows_are_divided(has_ids, rows, tmp_path, fit, engine):
    rows = rows.assign(x=rows.x.round() // 2, y=0.0)
    flags = *BY, "--k", 5, "--engine", engine, *["--id", "id"] * has_ids
    labels = fit(save(rows, tmp_path / "rows.parquet"), *flags).labels
    check_equal_sizes(labels, 5)
    if has_ids:
        backwards = fit(save(rows[::-1], tmp_path / "rows.parquet"), *flags).labels
        assert backwards.cluster[::-1].tolist() == labels.cluster.tolist()


def test_single_groups_have_limits_of_their_own(source, tmp_path, fit, run):
    (limits := tmp_path / "groups.csv").write_text(
        "Depot,k,max_size\nnorth,10,\nsouth,4,40\n,2,\nnorht,3,\n"
    )
    out = fit(source, *BY, "--k", 3, "--id", "id", "--groups", limits)
    limits.unlink()
    later = fit(source, "--from", out.folder, output="later")
    for labels in (out.labels, later.labels):
        counts = labels.groupby(labels.depot.fillna("null")).cluster.nunique().to_dict()
        assert counts == {"east": 3, "isle": 1, "north": 10, "null": 2, "south": 4, "west": 3}
        assert 24 < labels[labels.depot == "south"].cluster.value_counts().max() <= 40
    assert "depot='norht'" in " ".join(out.summary["notes"])
    limits.write_text("depot,k\nnorth,2\nnorth,3\n")
    log = run("fit", source, *BY, "--groups", limits, "--output", tmp_path / "no", status=2)
    assert "line 3" in log and "twice" in log


def test_sites_by_group_keep_their_names_limits_and_pins(tmp_path, fit, paths):
    rows = make_groups(2, {"a": 100, "b": 60})
    rows["pin"] = np.where(rows.id < 6, "far", None)
    sites = pd.DataFrame({"depot": list("aaabbb"), "name": ["low", "high", "far"] * 2})
    sites = sites.assign(x=[0, 2, 5] * 2, y=[0, 2, 5] * 2, max_size=[70, 70, 40, 30, 50, 20])
    flags = *BY, "--k", 2, "--sites", save(sites, tmp_path / "sites.csv"), "--pinned", "pin"
    labels = fit(save(rows, tmp_path / "rows.parquet"), *flags, "--with-distance").labels
    check_clusters_stay_in_groups(labels)
    assert set(labels.cluster_name[rows.id < 6]) == {"far"}
    both = labels.merge(sites, left_on=["depot", "cluster_name"], right_on=["depot", "name"])
    assert (both.groupby("cluster").x_x.transform("size") <= both.max_size).all()
    assert np.allclose(both.distance, np.hypot(both.x_x - both.x_y, both.y_x - both.y_y))


def test_our_table_of_clusters_and_our_model_serve_as_centres(source, fit):
    first = fit(source, *BY, "--k", 4)
    for centers in ("clusters.csv", "model"):
        again = fit(source, *BY, "--centers", first.folder / centers, output="again")
        assert again.labels.cluster.equals(first.labels.cluster)
        assert "not used" not in again.log


def test_bad_groups_fail_by_name_or_get_null(rows, source, tmp_path, fit, run, engine, paths):
    flags = *BY, "--k", 3, "--max-size", 30, "--engine", engine
    log = run("fit", source, *flags, "--output", tmp_path / "no", status=2)
    assert "depot='north' (200 rows)" in log and "--bad-groups" in log
    assert not (tmp_path / "no").exists()
    out = fit(source, *flags, "--bad-groups", "skip")
    assert out.labels.cluster.isna().equals(rows.depot == "north")
    assert out.summary["skipped_groups"][0]["group"] == {"depot": "north"}


def test_unusable_rows_and_a_csv_file_work_with_groups(rows, tmp_path, fit):
    rows = rows.assign(
        depot=rows.depot.map({"north": "007", "south": "7"}), x=rows.x.mask(rows.id < 5)
    )
    out = fit(save(rows, tmp_path / "rows.csv"), *BY, "--k", 2, "--bad-rows", "skip")
    assert out.labels.cluster.isna().sum() == out.summary["skipped_rows"] == 5
    assert out.summary["groups"]["keys"] == [["007"], ["7"], [None]]


@pytest.mark.parametrize("exact", [False, True])
def test_assign_keeps_the_numbers_of_the_model(exact, source, tmp_path, fit, run, engine, paths):
    first = fit(source, *BY, "--k", 4)
    new = make_groups(7, {"south": 100, None: 20, "new": 5})
    command = "assign", first.folder, save(new, tmp_path / "new.parquet"), "--engine", engine
    command += ("--output", tmp_path / "assigned", *["--exact"] * exact)
    assert "depot='new'" in run(*command, status=2)
    run(*command, "--bad-groups", "skip")
    labels = read_labels(tmp_path / "assigned")
    assert labels.cluster.isna().equals(new.depot == "new")
    check_clusters_stay_in_groups(pd.concat([first.labels, labels]))
    known = labels[new.depot != "new"]
    if exact:
        check_equal_sizes(known, 4)
    else:
        model = CapacitatedKMeans.load(first.folder / "model")
        assert np.array_equal(known.cluster, model.predict(known[["x", "y"]], by=known.depot))
    assert read_summary(tmp_path / "assigned")["k"] == first.summary["k"]


def test_evaluate_judges_each_group(source, tmp_path, fit, run, engine, paths, monkeypatch):
    monkeypatch.setattr("capclust._commands.evaluate.MOST_HELD", 0)
    first = fit(source, *BY, "--k", 4)
    flags = *XY, "--group-by", "depot", "--labels", "cluster", "--engine", engine
    command = "evaluate", first.folder / "labels", *flags, "--output", tmp_path / "score"
    run(*command, "--max-size", 40, "--check", status=3)
    summary = read_summary(tmp_path / "score")
    assert summary["cost"] == pytest.approx(first.summary["cost"])
    assert [one["group"] for one in summary["violations"]] == [["north"]] * 4
    assert read_labels(tmp_path / "score").cluster.equals(first.labels.cluster)


@pytest.mark.parametrize("flags", [("--max-size", 200), ("--tolerance", 0.5, "--stratify", "odd")])
def test_add_fills_the_room_of_each_group(flags, tmp_path, fit, run, engine, paths):
    def make(seed, sizes, first):
        rows = make_groups(seed, sizes, first)
        return save(rows.assign(odd=rows.id % 2), tmp_path / f"{seed}.parquet")

    flags = *BY, "--k", 3, "--id", "id", "--demand", "kg", *flags
    first = fit(make(0, {"a": 100, "b": 60, None: 50}, 0), *flags)
    for night, sizes in enumerate([{"a": 85}, {None: 9, "b": 1}], 1):
        run("add", first.folder, make(night, sizes, 1000 * night), "--engine", engine)
    labels, summary = read_labels(first.folder), read_summary(first.folder)
    check_clusters_stay_in_groups(labels)
    sizes = labels.groupby("cluster").kg.sum()
    assert sizes.tolist() == summary["sizes"] and (sizes <= summary["max_sizes"]).all()
    assert summary["rows"] == len(labels) == 305 and summary["added"]["rows"] == 10
    centers = np.array(summary["centers"])[labels.cluster]
    assert summary["cost"] == pytest.approx(((labels[["x", "y"]] - centers) ** 2).sum().sum())
    assert count_moves(first.labels, labels) == 0
    assert "depot='c'" in run("add", first.folder, make(3, {"c": 4}, 5000), status=2)


def test_from_keeps_numbers_while_groups_come_grow_and_go(
    rows, source, tmp_path, fit, engine, paths
):
    first = fit(source, *BY, "--id", "id", "--max-size", 25)
    later = pd.concat([rows[rows.depot != "east"], make_groups(1, {"south": 15, "new": 9}, 1000)])
    later.loc[later.id == rows[rows.depot == "north"].id.iloc[0], "depot"] = "west"
    flags = "--from", first.folder, "--move-cost", 100, "--engine", engine
    out = fit(save(later, tmp_path / "later.parquet"), *flags, output="later")
    check_clusters_stay_in_groups(out.labels)
    assert out.labels.cluster.value_counts().max() <= 25
    assert out.summary["moved_rows"] == count_moves(first.labels, out.labels) == 1
    notes = " ".join(out.summary["notes"])
    assert "from scratch: depot='new'" in notes and "closed: depot='east'" in notes
    clusters = pd.read_csv(out.folder / "clusters.csv")
    assert (
        set(clusters.cluster) == set(out.labels.cluster) and len(clusters) == out.summary["k"] - 1
    )


def test_results_with_groups_can_be_compared(source, tmp_path, fit, run):
    one, other = (fit(source, *BY, "--k", 4, "--seed", seed, output=str(seed)) for seed in (0, 1))
    run("compare", one.folder, other.folder, "--output", tmp_path / "changes")
    (change,) = json.loads((tmp_path / "changes/summary.json").read_text())["changes"]
    assert (change["moved_rows"] == 0) == is_same_partition(
        one.labels.cluster, other.labels.cluster
    )
    assert change["new_rows"] == change["removed_rows"] == 0


def test_travel_costs_work_by_group(tmp_path, fit):
    rows = make_groups(3, {"a": 12, "b": 8})
    pairs = rows.merge(pd.DataFrame({"site": ["s0", "s1", "s2"], "at": [0, 1, 2]}), how="cross")
    costs = pairs.assign(minutes=(pairs.x - pairs["at"]).abs())[["id", "site", "minutes"]]
    flags = "--id", "id", "--costs", save(costs, tmp_path / "costs.csv"), "--group-by", "depot"
    labels = fit(save(rows, tmp_path / "rows.parquet"), *flags, "--k", 2, "--with-distance").labels
    check_equal_sizes(labels, 2)
    both = labels.merge(costs, left_on=["id", "cluster_name"], right_on=["id", "site"])
    assert np.allclose(both.distance, both.minutes)


def test_a_group_column_called_site_is_kept_beside_the_chosen_site(tmp_path, fit):
    rows = make_groups(3, {"a": 4, "b": 4}).rename(columns={"depot": "site"})
    costs = rows[["id"]].assign(to="s0", minutes=1)
    flags = "--id", "id", "--costs", save(costs, tmp_path / "costs.csv"), "--group-by", "site"
    out = fit(save(rows, tmp_path / "rows.parquet"), *flags, "--k", 1)
    assert pd.read_csv(out.folder / "clusters.csv").site_input.tolist() == ["a", "b"]


def test_the_keys_of_groups_stay_text(rows, tmp_path, fit):
    rows = rows.assign(depot=np.where(rows.id % 2, "=1+1", "<script>x</script>"))
    out = fit(save(rows, tmp_path / "rows.parquet"), *BY, "--k", 2)
    assert "<script>x" not in (out.folder / "report.html").read_text()
    assert ",'=1+1," in (out.folder / "clusters.csv").read_text().replace('"', "")
    again = fit(
        tmp_path / "rows.parquet", *BY, "--centers", out.folder / "clusters.csv", output="2"
    )
    assert again.labels.cluster.equals(out.labels.cluster)


def test_add_keeps_the_rows_of_skipped_groups_and_counts_them(source, tmp_path, fit, run):
    first = fit(source, *BY, "--k", 3, "--max-size", 40, "--bad-groups", "skip")
    new = make_groups(1, {"north": 4, "new": 2, "west": 200}, 1000)
    log = run("add", first.folder, save(new, tmp_path / "new.parquet"))
    labels, summary = read_labels(first.folder), read_summary(first.folder)
    assert len(labels) == 606 and labels.cluster.isna().sum() == summary["skipped_rows"] == 406
    skipped = {one["group"]["depot"]: one["rows"] for one in summary["skipped_groups"]}
    assert skipped == {"north": 204, "new": 2, "west": 200} and "unusable" not in log


def test_from_follows_named_centres_into_a_changed_table(tmp_path, fit):
    source = save(make_groups(4, {"a": 40, "b": 40}), tmp_path / "rows.parquet")
    centers = pd.DataFrame({"depot": list("abab"), "name": list("pqrs"), "x": [0, 0, 2, 2], "y": 1})
    first = fit(source, *BY, "--id", "id", "--centers", save(centers, tmp_path / "1.csv"))
    flags = "--from", first.folder, "--centers", save(centers[::-1], tmp_path / "2.csv")
    later = fit(source, *flags, "--move-cost", "inf", output="later")
    assert later.labels.cluster_name.equals(first.labels.cluster_name)
    assert later.summary["moved_rows"] == 0


def test_a_group_that_assign_had_no_rows_for_keeps_its_limits_in_add(tmp_path, fit, run):
    def write(name, **sizes):
        return save(make_groups(len(name), sizes), tmp_path / f"{name}.parquet")

    first, out = fit(write("rows", a=20, b=20), *BY, "--k", 2, "--max-size", 10), tmp_path / "later"
    run("assign", first.folder, write("a", a=20), "--exact", "--output", out)
    assert "depot='b' (21 rows)" in run("add", out, write("many", b=21), status=2)
    run("add", out, write("few", b=20))
    assert read_labels(out).cluster.value_counts().tolist() == [10] * 4


def test_each_group_keeps_the_k_of_labels_that_were_evaluated(tmp_path, fit, run):
    rows = make_groups(5, {"a": 40, "b": 40})
    rows["rep"] = np.array(list("pqrs"))[rows.id % np.where(rows.depot == "a", 4, 2)]
    source = save(rows, tmp_path / "rows.parquet")
    flags = *XY, "--id", "id", "--group-by", "depot", "--labels", "rep"
    run("evaluate", source, *flags, "--output", tmp_path / "plan")
    labels = fit(source, "--from", tmp_path / "plan").labels
    assert labels.groupby("depot").cluster_name.nunique().tolist() == [4, 2]


def test_added_rows_of_several_groups_have_one_largest_distance(fit, run, tmp_path):
    flags = *BY, "--id", "id", "--k", 2, "--min-size", 0, "--power", "inf", "--with-distance"
    first = fit(save(make_groups(), tmp_path / "a.parquet"), *flags)
    new = make_groups(first=10_000).assign(x=lambda rows: rows.x * 0.9)
    run("add", first.folder, save(new, tmp_path / "b.parquet"))
    labels, added = read_labels(first.folder), read_summary(first.folder)["added"]
    assert added["cost"] == pytest.approx(labels.distance[labels.id >= 10_000].max())


def test_closed_clusters_have_no_distance_and_are_not_compared(fit, run, tmp_path):
    rows = make_groups(sizes={"a": 30, "b": 30, "c": 30})
    first = fit(save(rows, tmp_path / "a.parquet"), *BY, "--id", "id", "--k", 2)
    left = rows[rows.depot != "a"]
    second = fit(save(left, tmp_path / "b.parquet"), "--from", first.folder, output="next")
    run("compare", first.folder, second.folder, "--output", tmp_path / "both")
    results = pd.read_csv(tmp_path / "both/results.csv")
    assert results.k.tolist() == [6, 4] and results.smallest_rows.tolist() == [15, 15]
    distances = CapacitatedKMeans.load(second.folder).transform(left[["x", "y"]])
    assert np.isinf(distances).all(axis=0).tolist() == [True] * 2 + [False] * 4
