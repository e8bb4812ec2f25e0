"""`capclust fit --from` carries a result's settings, centres, names and labels over."""

import io
import json
import shutil

import numpy as np
import pandas as pd
import pytest
from conftest import ROOT
from nights import count_moves, make_rows, read_files, read_summary, save

from capclust._engine import local_join
from capclust._tables import joined


@pytest.fixture
def rows(tmp_path):
    rows = make_rows(np.random.default_rng(0), 600)
    save(rows, tmp_path / "rows.parquet")
    return rows


def read_options(folder):
    return json.loads((folder / "run.json").read_text())["options"]


def test_every_setting_is_carried_and_each_change_is_named(fit, run, rows, tmp_path):
    rows = rows.assign(m3=0.5, kind=rows.index % 2, pin=np.where(rows.index == 0, 2, -1))
    source = save(rows, tmp_path / "more.parquet")
    (tmp_path / "job.toml").write_text('effort = "low"\nmax-size = {kg = 700, m3 = inf}\n')
    first = fit(
        *(source, "--features", "y,x", "--id", "id", "--k", 4, "--demand", "kg,m3", "--power", 1),
        *("--stratify", "kind", "--pinned", "pin", "--max-distance", 3, "--seed", 7),
        *("--bad-rows", "skip", "--config", tmp_path / "job.toml"),
        output="first",
    )
    second = fit(source, "--from", first.folder)
    assert read_options(second.folder) == read_options(first.folder) and not second.summary["notes"]
    for key in ("features", "power", "max_sizes", "max_distance"):
        assert second.summary[key] == first.summary[key]

    third = fit(source, "--from", second.folder, "--max-size", "m3=90", "--without", "pinned,seed")
    assert [one["max_sizes"][0] for one in third.summary["demands"]] == [700, 90]
    assert "--pinned was pin there, and is now not given" in third.summary["notes"][0]
    fourth = fit(source, "--from", third.folder, "--tolerance", 0.1)
    assert "max-size" not in read_options(fourth.folder) and "--max-size was" in fourth.log
    arguments = "fit", source, "--from", first.folder, "--output", tmp_path / "x"
    assert "Did you mean 'pinned'" in run(*arguments, "--without", "pined", status=2)


def test_k_yields_to_the_limits_unless_it_is_given_again(fit, run, rows, tmp_path):
    few, options = save(rows[:350], tmp_path / "few.parquet"), ("--features", "x,y", "--id", "id")
    first = fit(few, *options, "--k", 5, "--max-size", 100, output="first")
    grown = fit(
        tmp_path / "rows.parquet", "--from", first.folder, "--move-cost", 10, output="grown"
    )
    assert grown.summary["k"] == 6 and grown.summary["moved_rows"] == 0
    assert fit(few, "--from", grown.folder).summary["k"] == 5
    assert fit(few, "--from", grown.folder, "--without", "k").summary["k"] == 4
    arguments = "fit", tmp_path / "rows.parquet", "--from", first.folder, "--output", first.folder
    before = read_files(first.folder)
    assert "too little room" in run(*arguments, "--overwrite", "--k", 5, status=2)
    assert read_files(first.folder) == before


def test_sites_keep_their_rows_names_and_numbers(fit, rows, tmp_path, engine):
    sites = rows[:12][["x", "y"]].assign(name=list("ABCDEFGHIJKL"), max_size=range(150, 162))
    options = "--features", "x,y", "--id", "id", "--k", 6, "--engine", engine
    first = fit(
        tmp_path / "rows.parquet", *options, "--sites", save(sites, tmp_path / "s.csv"), output="a"
    )
    (tmp_path / "s.csv").unlink()
    drifted = save(rows.assign(x=rows.x + 0.5)[::-1], tmp_path / "drifted.parquet")
    options = "--from", first.folder, "--move-cost", 1e6, "--engine", engine
    same = fit(drifted, *options)
    assert (
        same.summary["names"] == first.summary["names"]
        and count_moves(first.labels, same.labels) == 0
    )

    closed = first.summary["names"][2]
    others = save(sites[sites.name != closed][::-1], tmp_path / "others.csv")
    found = fit(drifted, *options, "--sites", others)
    kept = [a == b for a, b in zip(first.summary["names"], found.summary["names"], strict=True)]
    assert kept == [True, True, False, True, True, True]
    assert found.summary["moved_rows"] == (first.labels.cluster == 2).sum()
    assert (
        found.summary["max_sizes"]
        == sites.set_index("name").max_size[found.summary["names"]].tolist()
    )


def test_given_centres_are_matched_by_name(fit, rows, tmp_path):
    centers = rows[:4][["x", "y"]].assign(name=list("ABCD"))
    options = tmp_path / "rows.parquet", "--features", "x,y", "--id", "id", "--centers"
    first = fit(*options, save(centers, tmp_path / "c.csv"), output="first")
    assert (
        fit(tmp_path / "rows.parquet", "--from", first.folder).summary["centers"]
        == first.summary["centers"]
    )
    turned = fit(*options, save(centers[::-1], tmp_path / "c.csv"), "--from", first.folder)
    assert turned.summary["moved_rows"] == 0
    assert turned.labels.cluster_name.equals(first.labels.cluster_name)


@pytest.mark.parametrize("form", ["csv", "delta", "geoparquet", "geojson", "gpkg"])
def test_labels_of_every_format_are_joined_and_added_to(fit, run, rows, tmp_path, form):
    if form == "delta":
        pytest.importorskip("deltalake")
    rows["id"] = ["=" * (at % 2) + f"{at:04d}" for at in range(len(rows))]
    options = "--features", "y,x", "--metric", "haversine", "--id", "id", "--k", 4, "--format", form
    out = tmp_path / "out"
    run("fit", save(rows[:500], tmp_path / "a.parquet"), *options, "--output", out)
    run("add", out, save(rows[500:], tmp_path / "b.parquet"))
    source = save(rows[::-1], tmp_path / "all.parquet")
    log = run("fit", source, "--from", out, "--move-cost", "inf", "--output", tmp_path / "next")
    assert "600 of the 600 rows are in" in log and "warning" not in log.replace(
        "warning: These", ""
    )
    assert read_summary(tmp_path / "next")["moved_rows"] == 0
    assert read_options(tmp_path / "next")["format"] == form
    run("compare", out, tmp_path / "next", "--output", tmp_path / "both")
    change = read_summary(tmp_path / "both")["changes"][0]
    assert change["moved_rows"] == change["new_rows"] == change["removed_rows"] == 0


def test_travel_costs_are_read_again(fit, run, rows, tmp_path):
    depots = rows[:5].set_index(pd.Index(list("ABCDE")))
    costs = pd.DataFrame(
        [
            (row.id, name, abs(row.x - depot.x) + abs(row.y - depot.y))
            for row in rows.itertuples()
            for name, depot in depots.iterrows()
        ],
        columns=["id", "depot", "minutes"],
    )
    options = "--costs", save(costs, tmp_path / "costs.csv"), "--k", 3, "--max-size", 220
    first = fit(save(rows[:500], tmp_path / "a.parquet"), *options, output="first")
    save(costs[::-1], tmp_path / "costs.csv")
    assert "warning" not in run("add", first.folder, save(rows[500:], tmp_path / "b.parquet"))
    before = pd.read_parquet(first.folder / "labels")
    paid = before.merge(costs, left_on=["id", "cluster_name"], right_on=["id", "depot"]).minutes
    assert read_summary(first.folder)["cost"] == pytest.approx(np.square(paid).sum())
    second = fit(tmp_path / "rows.parquet", "--from", first.folder, "--move-cost", 100)
    assert second.labels.equals(before) and second.summary["moved_rows"] == 0


def test_ids_that_match_nothing_or_too_much_get_a_note(fit, rows, tmp_path, engine):
    on, twice = (
        ("--engine", engine),
        save(rows.assign(id=rows.index // 2), tmp_path / "twice.parquet"),
    )
    first = fit(twice, "--features", "x,y", "--k", 3, *on, output="first")
    assert "no --id" in fit(twice, "--from", first.folder, *on).log
    unclear = 2 * (first.labels.groupby("id").cluster.nunique() > 1).sum()
    assert (
        f"{unclear} rows have an id that"
        in fit(twice, "--from", first.folder, "--id", "id", *on).log
    )
    found = fit(tmp_path / "rows.parquet", "--from", first.folder, "--id", "id", *on)
    assert "all rows count as new" in found.log and found.summary["moved_rows"] == 0


def test_the_join_in_many_buckets_and_blocks(fit, rows, tmp_path, monkeypatch):
    monkeypatch.setattr(local_join, "BUCKET_ROWS", 100)
    for module in (local_join, joined):
        monkeypatch.setattr(module, "BLOCK_ROWS", 64)
    first = fit(
        tmp_path / "rows.parquet", "--features", "x,y", "--id", "id", "--k", 4, output="first"
    )
    changed = rows.sample(500, random_state=0).assign(x=lambda some: some.x**2)
    second = fit(save(changed, tmp_path / "changed.csv"), "--from", first.folder)
    assert second.summary["moved_rows"] == count_moves(first.labels, second.labels) > 0
    assert second.labels.id.tolist() == changed.id.tolist()


@pytest.mark.spark
@pytest.mark.parametrize("place", ["hadoop", pytest.param("objects", marks=pytest.mark.slow)])
def test_spark_joins_and_appends_on_any_store(run, table, tmp_path, request, spark, place):
    count = joined.BLOCK_ROWS + 30_000
    x = np.random.default_rng(0).random((count, 2))
    first = table(x[:-10_000], "first", files=2, id=np.arange(count - 10_000))
    new = table(x[-10_000:], "new", id=np.arange(count - 10_000, count))
    later = table(x[:4999:-1] ** 1.1, "later", files=3, id=np.arange(count)[:4999:-1] * 1.0)
    if place == "hadoop":
        name = request.getfixturevalue("through_java")
        read = lambda path: pd.read_parquet(tmp_path / path / "labels")  # noqa: E731
        first, later, one, two = map(name, (first, later, tmp_path / "one", tmp_path / "two"))
    else:
        s3 = request.getfixturevalue("s3")
        one, two = f"{s3.uri}/one", f"{s3.uri}/two"

        def read(path):
            parts = [key for key in s3.sizes() if key.startswith(f"{path}/labels/part")]
            return pd.concat(pd.read_parquet(io.BytesIO(s3.read(key))) for key in parts)

    on = "--engine", "spark"
    run("fit", first, "--id", "id", "--k", 4, "--effort", "low", "--output", one, *on)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("capclust._commands.add.MOST_BYTES_FOR_DRIVER", 0)
        run("add", one, new, *on)
    assert "already" in run("add", one, new, *on)
    log = run("fit", later, "--from", one, "--output", two, *on)
    before, after = read("one"), read("two")
    assert before.cluster.value_counts().tolist() == [count // 4] * 4 and before.id.is_unique
    assert f"{count_moves(before, after):,} rows have left" in log and len(after) == count - 5000
    log = run("compare", one, two, "--output", f"{two}-changes", *on)
    assert f"{count_moves(before, after):,} rows moved, 0 are new and 5,000 are gone" in log


@pytest.mark.parametrize("stored", ["result-65a61df", "result-de9d49d", "result-run-v1"])
def test_a_result_of_any_release_is_built_on(fit, run, tmp_path, stored):
    result = shutil.copytree(ROOT / "tests/golden" / stored, tmp_path / "stored")
    before = pd.read_parquet(result / "labels")
    source = save(before[["id", "x", "y", "kg"]][::-1], tmp_path / "rows.parquet")
    found = fit(source, "--from", result, "--id", "id", "--move-cost", 1e3)
    assert found.summary["moved_rows"] == count_moves(before, found.labels) == 0
    assert found.summary["max_sizes"] == read_summary(result)["max_sizes"]
    assert found.summary["names"] == read_summary(result).get("names")
    assert ("It lacks --effort" in found.log) == (stored != "result-run-v1")
    run("compare", result, found.folder, "--output", tmp_path / "both")

    new = save(make_rows(np.random.default_rng(1), 3, 100), tmp_path / "new.parquet")
    if stored == "result-65a61df":
        assert "first release" in run("add", result, new, status=2)
    else:
        run("add", result, new)
        sizes = pd.read_parquet(result / "labels").groupby("cluster").kg.sum()
        assert sizes.tolist() == read_summary(result)["sizes"] and sizes.sum() > before.kg.sum()


def test_a_tolerance_of_zero_replaces_the_stored_sizes(fit, rows, tmp_path):
    first = fit(tmp_path / "rows.parquet", "--features", "x,y", "--k", 4, "--max-size", 300)
    second = fit(tmp_path / "rows.parquet", "--from", first.folder, "--tolerance", 0, output="next")
    assert second.labels.cluster.value_counts().tolist() == [150] * 4


def test_columns_that_are_called_like_ours_are_found_again(fit, run, rows, tmp_path):
    rows = rows.rename(columns={"id": "cluster", "kg": "distance"})
    source = save(rows, tmp_path / "clashing.parquet")
    flags = "--features", "x,y", "--id", "cluster", "--demand", "distance", "--with-distance"
    first = fit(source, *flags, "--k", 4)
    second = fit(source, "--from", first.folder, "--k", 5, output="next")
    assert "600 of the 600 rows are in" in second.log
    has_moved = first.labels.cluster != second.labels.cluster
    assert second.summary["moved_rows"] == has_moved.sum()
    run("compare", first.folder, second.folder, "--output", tmp_path / "both")
    (change,) = read_summary(tmp_path / "both")["changes"]
    moves = pd.read_csv(tmp_path / "both/moves.csv")
    assert change["new_rows"] == 0 and moves.rows.sum() == change["moved_rows"]
    assert (moves.size_distance % 1 == 0).all() and (moves.size_distance >= moves.rows).all()


def test_the_report_numbers_the_sites_that_rows_have_left(fit, rows, tmp_path):
    sites = save(pd.DataFrame({"x": [0, 0, 2, 2], "y": [0, 2, 0, 2]}), tmp_path / "sites.csv")
    flags = "--features", "x,y", "--id", "id", "--sites", sites
    first = fit(tmp_path / "rows.parquet", *flags, "--k", 3)
    second = fit(tmp_path / "rows.parquet", "--from", first.folder, "--k", 4, output="next")
    page = (second.folder / "report.html").read_text()
    assert second.summary["moved_rows"] and "a closed site" not in page
