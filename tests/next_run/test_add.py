"""New rows go into the room that is left, and count once."""

import io
import shutil

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from nights import make_rows, read_files, read_labels, read_summary, save
from scipy.optimize import Bounds, LinearConstraint, milp

from capclust import InfeasibleError, InputError, assign
from capclust._commands import add
from capclust._storage import commits

OPTIONS = "--features", "x,y", "--id", "id", "--k", 4


@pytest.fixture
def rows():
    return make_rows(np.random.default_rng(0), 500)


def solve_program(x, centers, demand, low, high, is_integer=False):
    """Return the least cost by HiGHS, or None if nothing fits."""
    n, k = len(x), len(centers)
    once = LinearConstraint(np.kron(np.eye(n), np.ones(k)), 1, 1)
    sizes = LinearConstraint(np.kron(demand, np.eye(k)), low, high)
    costs = np.square(x[:, None] - centers).sum(axis=2).ravel()
    return milp(
        costs, constraints=[once, sizes], bounds=Bounds(0, 1), integrality=int(is_integer)
    ).fun


@pytest.mark.parametrize("seed", range(30))
def test_assigning_to_the_room_left_matches_a_linear_program(seed):
    rng = np.random.default_rng(seed)
    x, centers, occupied = rng.random((20, 2)), rng.random((4, 2)), rng.integers(10, 22, 4)
    mean = (occupied.sum() + 20) / 4
    limits, low, high = [
        ({"size_min": 17, "size_max": 22}, 17, 22),
        ({"tolerance": 0.1}, np.floor(0.9 * mean), np.ceil(1.1 * mean)),
        ({}, np.floor(mean), np.ceil(mean)),
    ][seed % 3]
    least = solve_program(x, centers, np.ones(20), low - occupied, high - occupied)
    if least is None:
        with pytest.raises(InfeasibleError, match=r"is missing|already has"):
            assign(x, centers, occupied=occupied, **limits)
        return
    found = assign(x, centers, occupied=occupied, **limits)
    sizes = occupied + np.bincount(found.labels, minlength=4)
    assert found.cost == pytest.approx(least) and low <= sizes.min() <= sizes.max() <= high


def test_occupied_is_checked():
    with pytest.raises(InputError, match=r"shape \(2,\)"):
        assign([[0]], [[0], [1]], occupied=[1, 2, 3])
    found = assign(
        [[0]], [[0], [1]], size_max=[[5, 0.3]], demand=[[1, 0.2]], occupied=[[1, 0.2], [1, 0.1]]
    )
    assert found.labels.tolist() == [1]


@pytest.mark.parametrize("demand", [[], ["--demand", "kg"]])
def test_add_matches_a_program_and_reads_no_earlier_row(fit, run, rows, tmp_path, engine, demand):
    amounts = rows.kg if demand else rows.kg * 0 + 1
    most = amounts.sum() // 4 + 3
    first = fit(save(rows[:460], tmp_path / "a.parquet"), *OPTIONS, *demand, "--max-size", most)
    (part,) = (first.folder / "labels").glob("*.parquet")
    part.write_bytes(b"unreadable")
    model = (first.folder / "model/model.json").read_bytes()
    run("add", first.folder, save(rows[460:], tmp_path / "b.csv"), "--engine", engine, "--check")

    summary, centers = read_summary(first.folder), np.array(first.summary["centers"])
    room = most - np.array(first.summary["sizes"])
    least = solve_program(
        rows[460:][["x", "y"]].to_numpy(), centers, amounts[460:], 0, room, bool(demand)
    )
    assert summary["added"]["cost"] == pytest.approx(least, rel=0.01 if demand else 1e-9)
    assert summary["cost"] == pytest.approx(first.summary["cost"] + summary["added"]["cost"])
    assert (
        part.read_bytes() == b"unreadable"
        and (first.folder / "model/model.json").read_bytes() == model
    )


@pytest.mark.parametrize(
    "options",
    [
        [],
        ["--weight", "kg"],
        ["--demand", "kg,m3", "--tolerance", 0.1, "--stratify", "kind"],
        ["--max-size", 115, "--unserved-cost", 1, "--standardize", "--bad-rows", "skip"],
    ],
)
def test_the_summary_is_that_of_all_rows(fit, run, rows, tmp_path, options):
    rows = rows.assign(
        m3=rows.index % 3 / 7, kind=np.where(rows.index > 490, "new", rows.index % 2)
    )
    rows.loc[[3, 470] if "skip" in options else [], "x"] = np.nan
    first = fit(save(rows[:400], tmp_path / "a.parquet"), *OPTIONS, *options)
    for start in (400, 450):
        run("add", first.folder, save(rows[start : start + 50], tmp_path / "b.parquet"))
    labels, summary = read_labels(first.folder), read_summary(first.folder)
    assert labels.id.tolist() == rows.id.tolist() and labels.cluster[:400].equals(
        first.labels.cluster
    )
    judged, given = tmp_path / "judged", ("--labels", "cluster", "--centers", first.folder)
    run(
        "evaluate",
        first.folder / "labels",
        *OPTIONS,
        *options,
        *given,
        "--output",
        judged,
        "--check",
    )
    judged = read_summary(judged)
    keys = ["rows", "skipped_rows", "unserved_rows", "sizes", "row_counts", "total_weight"]
    for key in keys + ["cost", "mean_distances", "largest_distances"] * ("skip" not in options):
        assert summary[key] == pytest.approx(judged[key]), key
    for own, other in zip(summary["strata"] or [], judged["strata"] or [], strict=True):
        assert [own[key] for key in ("name", "sizes", "max_sizes")] == [
            other[key] for key in ("name", "sizes", "max_sizes")
        ]


def test_missing_room_is_named_and_changes_nothing(fit, run, rows, tmp_path):
    first = fit(save(rows[:400], tmp_path / "a.parquet"), *OPTIONS, "--max-size", 120)
    before, log = (
        read_files(first.folder),
        run("add", first.folder, save(rows[400:], tmp_path / "b.parquet"), status=2),
    )
    assert (
        "room for 20 is missing" in log
        and "fit --from" in log
        and read_files(first.folder) == before
    )


def test_a_plan_that_breaks_its_limits_can_be_added_to(run, rows, tmp_path):
    plan, out = (
        rows[:400].assign(rep=np.where(rows.index[:400] < 300, "Kim", "Ali")),
        tmp_path / "out",
    )
    options = "--features", "x,y", "--labels", "rep", "--min-size", 220, "--max-size", 250
    run("evaluate", save(plan, tmp_path / "plan.csv"), *options, "--output", out)
    run("add", out, save(rows[400:], tmp_path / "new.csv"), "--check", status=3)
    assert read_labels(out).cluster_name.value_counts().to_dict() == {"Kim": 300, "Ali": 200}
    assert [one["kind"] for one in read_summary(out)["violations"]] == ["min_size", "max_size"]


def test_no_row_counts_twice(fit, run, rows, tmp_path):
    folder, rows = tmp_path / "incoming", rows.drop(columns="id").assign(order=rows.index)
    folder.mkdir()
    save(rows[:300], folder / "0.csv")
    out = fit(folder, "--features", "x,y", "--k", 4).folder

    def count_after(*arguments, status=0):
        run("add", out, *arguments, status=status)
        assert read_summary(out)["rows"] == len(read_labels(out))
        return len(read_labels(out))

    save(rows[300:350], folder / "1.csv")
    assert count_after(folder) == count_after(folder) == 350
    save(rows[350:400], folder / "2.csv")
    assert count_after(folder) == 400
    assert count_after(save(rows[350:400][::-1], tmp_path / "again.parquet")) == 400
    assert count_after(save(rows[350:420], folder / "2.csv"), status=2) == 400
    assert count_after(save(rows[:0], tmp_path / "empty.csv")) == 400
    same_places = save(rows[350:400].assign(order=-1), tmp_path / "others.csv")
    assert count_after(same_places) == 450
    assert (
        count_after(same_places, "--batch-id", "a")
        == count_after(same_places, "--batch-id", "a")
        == 500
    )
    assert count_after(folder / "1.csv", "--batch-id", "a", status=2) == 500


def test_new_rows_take_the_columns_of_the_earlier(fit, run, rows, tmp_path):
    out = fit(save(rows[:400], tmp_path / "a.parquet"), *OPTIONS).folder
    assert "--output" in run(
        "add", out, save(rows[400:].assign(more=1), tmp_path / "b.parquet"), status=2
    )
    assert "'kg'" in run(
        "add", out, save(rows[400:].assign(kg=0.5), tmp_path / "b.parquet"), status=2
    )
    assert "lack 'kg'" in run(
        "add", out, save(rows[400:][["y", "x", "id"]], tmp_path / "b.parquet")
    )
    assert read_labels(out).x.equals(rows.x) and read_labels(out).kg.isna().sum() == 100


def test_a_chain_of_results_can_move_but_not_lose_a_link(fit, run, rows, tmp_path):
    (home := tmp_path / "home").mkdir()
    fit(save(rows[:400], tmp_path / "a.parquet"), *OPTIONS, output="home/0")
    for night, new in enumerate([rows[400:450], rows[:0], rows[450:]]):
        run(
            "add",
            home / str(night),
            save(new, tmp_path / "b.parquet"),
            "--output",
            home / str(night + 1),
        )
    assert pd.read_parquet(home / "2/labels").columns.tolist() == [*rows.columns, "cluster"]
    assert (
        len(pd.read_parquet(home / "3/labels")) == 50
        and read_summary(home / "3")["sizes"] == [125] * 4
    )
    run("add", home / "3", tmp_path / "a.parquet", "--output", home / "0", "--overwrite", status=2)
    moved, source = home.rename(tmp_path / "moved"), save(rows, tmp_path / "all.parquet")
    assert "500 of the 500 rows" in fit(source, "--from", moved / "3").log
    shutil.rmtree(moved / "1")
    assert "replaced or removed" in run(
        "fit", source, "--from", moved / "3", "--output", tmp_path / "x", status=2
    )


@pytest.mark.parametrize("place", ["disk", "objects"])
def test_of_two_runs_at_once_the_later_fails_and_loses_nothing(
    run, rows, tmp_path, s3, monkeypatch, place
):
    out, publish = tmp_path / "out" if place == "disk" else f"{s3.uri}/out", add.publish_appended
    on = "--engine", "local"
    run("fit", save(rows[:400], tmp_path / "a.parquet"), *OPTIONS, "--output", out, *on)
    slow, quick = (
        save(rows[400:450], tmp_path / "b.parquet"),
        save(rows[450:], tmp_path / "c.parquet"),
    )

    def overtake(*arguments):
        monkeypatch.undo()
        run("add", out, quick, *on)
        publish(*arguments)

    monkeypatch.setattr(add, "publish_appended", overtake)
    run("add", out, slow, *on, status=2)
    assert "500 rows in 4 clusters of size 125 to 125" in run("add", out, slow, *on)
    log = run(
        "fit",
        save(rows, tmp_path / "all.parquet"),
        "--from",
        out,
        "--output",
        tmp_path / "next",
        *on,
    )
    assert "500 of the 500 rows" in log


@pytest.mark.parametrize(
    "step", ["_move_in", "write_new", "finish_appending", "clean_up_after_commit"]
)
@pytest.mark.parametrize("form", ["parquet", "delta"])
def test_a_failure_at_any_step_of_a_commit_is_mended_by_running_again(
    run, rows, tmp_path, s3, monkeypatch, step, form
):
    deltalake = pytest.importorskip("deltalake") if form == "delta" else None
    out, on, real = (
        tmp_path / "out" if deltalake else f"{s3.uri}/out",
        ("--engine", "local"),
        getattr(commits, step),
    )
    run(
        "fit",
        save(rows[:400], tmp_path / "a.parquet"),
        *OPTIONS,
        "--format",
        form,
        "--output",
        out,
        *on,
    )
    new, real_begin = save(rows[400:], tmp_path / "b.parquet"), commits.begin

    def fail(*arguments):
        if step == "write_new":
            real(*arguments)
        raise OSError("The power is off.")

    monkeypatch.setattr(
        commits,
        "begin",
        lambda *given: (real_begin(*given), monkeypatch.setattr(commits, step, fail)),
    )
    run("add", out, new, *on, status=1)
    monkeypatch.undo()
    run("add", out, new, *on)
    if deltalake:
        ids = pa.table(deltalake.DeltaTable(out / "labels").scan())["id"].to_pylist()
        assert read_summary(out)["rows"] == 500 and (out / "_SUCCESS").exists()
    else:
        parts = [key for key in s3.sizes() if key.startswith("out/labels/part")]
        ids = pd.concat(pd.read_parquet(io.BytesIO(s3.read(key))) for key in parts).id
        assert {"out/_SUCCESS", "out/labels/_SUCCESS"} <= s3.sizes().keys()
    assert sorted(ids) == sorted(rows.id)


@pytest.mark.parametrize("by", [[], ["--group-by", "day"]])
@pytest.mark.parametrize(("most", "is_noted"), [(12, True), (20, False)])
def test_a_note_says_when_new_rows_go_far(fit, run, tmp_path, by, most, is_noted):
    x = np.concatenate([np.linspace(0, 1, 12), np.linspace(10, 11, 6)])
    earlier = pd.DataFrame({"x": x, "day": 1})
    options = "--features", "x", "--k", 2, "--max-size", most, *by
    first = fit(save(earlier, tmp_path / "a.parquet"), *options)
    new = save(pd.DataFrame({"x": [1.5], "day": 1}), tmp_path / "b.parquet")
    assert ("about 9.0 times as far" in run("add", first.folder, new)) == is_noted
