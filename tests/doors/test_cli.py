import decimal
import json
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from conftest import ROOT, results
from samples import blobs

from capclust._commands.arguments import parse
from capclust._commands.flags import COMMANDS


@pytest.fixture
def rows(table):
    return table(blobs([40, 20]), note=["a"] * 60)


def test_fit_writes_labels_model_summary_and_report(rows, fit):
    result = fit(rows, "--k", 3)
    assert (
        list(result.labels) == ["x0", "x1", "note", "cluster"]
        and result.labels.cluster.dtype == np.int32
    )
    assert result.summary["sizes"] == [20, 20, 20] and result.summary["limits_hold"] is True
    assert {
        "rows",
        "k",
        "cost",
        "centers",
        "coreset_size",
        "assignment_gap",
        "seconds",
    } <= result.summary.keys()
    assert "Features: x0, x1" in result.log and "\r" not in result.log
    assert "<canvas" in (result.folder / "report.html").read_text()
    assert sorted(path.name for path in result.folder.parent.iterdir()) == ["input", "out"]


def test_assign_labels_new_rows_by_price_or_exactly(table, fit, run, tmp_path):
    x = blobs([400, 200])
    trained = fit(table(x, load=np.ones(600)), "--k", 3, "--weight", "load")
    run(
        "assign",
        trained.folder / "model",
        table(x[:, ::-1], "swapped"),
        "--features",
        "x1,x0",
        "--output",
        tmp_path / "a",
    )
    assert results(tmp_path / "a").labels.cluster.tolist() == trained.labels.cluster.tolist()
    run(
        "assign",
        trained.folder,
        table(x[:90], "new", load=np.ones(90)),
        "--exact",
        "--output",
        tmp_path / "b",
    )
    assert results(tmp_path / "b").summary["sizes"] == [30, 30, 30]


def test_init_keeps_cluster_numbers_and_reports_the_move(table, fit):
    x = blobs([3000, 2000, 1000])
    first = fit(table(x), "--k", 6, "--seed", 3)
    second = fit(table(x + 0.01, "later"), "--init", first.folder / "model")
    assert (first.labels.cluster == second.labels.cluster).mean() > 0.98
    assert 0 < second.summary["moved"]["max"] < 0.2


def test_flags_override_the_config_file(rows, fit, tmp_path):
    (tmp_path / "job.toml").write_text(
        'k = 2\nfeatures = ["x0"]\ntolerance = 0.5\npower = 1\nmedoids = true\n'
    )
    summary = fit(rows, "--config", tmp_path / "job.toml", "--k", 4, "--max-size", 16).summary
    assert (summary["k"], summary["power"], summary["features"], summary["max_sizes"]) == (
        4,
        1,
        ["x0"],
        [16] * 4,
    )


@pytest.mark.parametrize("path", sorted((ROOT / "conf").glob("*.toml")), ids=lambda path: path.name)
def test_the_example_config_files_parse(path):
    assert parse(["fit", "in", "--output", "out", "--config", str(path)]).features


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["--k", 2, "--features", "x0,xx1"], "no column 'xx1'. Did you mean 'x1'?"),
        (["--k", 2, "--features", "note"], "'note' is not numeric"),
        (["--k", 2, "--max-sise", 3], "Did you mean '--max-size'?"),
        (["--k", "two"], "invalid int value"),
        (["--k", 7, "--max-size", 8], "7 × 8 < 60 rows"),
        (["--k", 61], "at least as many rows"),
        (["--k", 2_000_000], "1,000,000 supported"),
        (["--k", 2, "--coreset-size", 10**9], "to 50,000,000"),
        (["--k", 2, "--features", "x0", "--metric", "haversine"], "two features"),
        (["--k", 2, "--init", "nowhere"], "no model at"),
        ([], "number of clusters"),
    ],
)
def test_a_mistake_exits_2_with_one_message(args, message, rows, run, tmp_path):
    logged = run("fit", rows, "--output", tmp_path / "out", "--quiet", *args, status=2)
    assert message in logged and len(logged.splitlines()) == 1
    assert [path.name for path in tmp_path.iterdir()] == ["input"]


def test_a_mistyped_config_key_gets_a_suggestion(rows, run, tmp_path):
    (tmp_path / "job.toml").write_text("tolerence = 0.1")
    assert "Did you mean 'tolerance'?" in run(
        "fit", rows, "--config", tmp_path / "job.toml", status=2
    )


def test_missing_and_empty_inputs_are_named(engine, table, run, tmp_path):
    args = "--k", 2, "--output", tmp_path / "out", "--engine", engine
    assert "does not exist" in run("fit", tmp_path / "nothing", *args, status=2)
    assert "no rows" in run("fit", table(np.zeros((0, 2))), *args, status=2)


def test_a_problem_too_large_for_memory_is_refused_at_once(rows, run, tmp_path, monkeypatch):
    monkeypatch.setattr("capclust._engine.files.FileEngine._count", lambda _: (10**10,) * 3)
    monkeypatch.setattr("psutil.virtual_memory", lambda: type("Memory", (), {"total": 2e9}))
    logged = run("fit", rows, "--k", 900_000, "--output", tmp_path / "out", status=2)
    assert "Lower --coreset-size" in logged and "survey" not in logged


def test_swapped_latitude_and_longitude_get_a_warning(fit, tmp_path):
    pd.DataFrame({"lng": [0.0, 1], "lat": [51.0, 52]}).to_parquet(tmp_path / "places.parquet")
    assert (
        "Use --features lat,lng"
        in fit(tmp_path / "places.parquet", "--k", 1, "--metric", "haversine").log
    )


def test_bad_rows_are_an_error_or_are_kept_without_a_cluster(engine, table, fit, run, tmp_path):
    x, weight = blobs([30]), np.ones(30)
    x[[3, 4], 1], x[5, 1], weight[6] = np.nan, np.inf, -1
    args = (
        table(x, w=weight, id=np.arange(30)),
        "--k",
        2,
        "--weight",
        "w",
        "--id",
        "id",
        "--engine",
        engine,
    )
    logged = run("fit", *args, "--output", tmp_path / "out", status=2)
    assert "'x1' has 3 values that are null, NaN or infinite" in logged and "for example" in logged
    result = fit(*args, "--bad-rows", "skip")
    assert sorted(result.labels.id[result.labels.cluster.isna()]) == [3, 4, 5, 6]
    assert (result.summary["rows"], result.summary["skipped_rows"], result.summary["sizes"]) == (
        30,
        4,
        [13, 13],
    )


def test_parquet_as_people_have_it(engine, fit, tmp_path):
    def part(first, count, **more):
        j = np.arange(first, first + count)
        columns = {
            "a.b": pa.array(j, pa.int16()),
            "c `d`": pa.array(j / 4, pa.float32()),
            "price": pa.array([decimal.Decimal(int(v)) / 10 for v in j], pa.decimal128(9, 1)),
            "place": pa.array([{"lat": float(v)} for v in j], pa.struct([("lat", pa.float64())])),
            "Cluster": pa.array(["old"] * count, pa.string()),
        }
        return pa.table(columns | more)

    root = tmp_path / "odd [name] 100%"
    for name, rows in {
        "zip=01234/year=2025/a": part(0, 4),
        "zip=98765/year=2026/b": part(4, 4, extra=[1.5] * 4),
        "zip=98765/year=2026/c": part(0, 0),
    }.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        pq.write_table(rows, root / f"{name}.parquet")
    (root / "zip=01234/year=2025/empty.parquet").touch()
    (root / "_SUCCESS").touch()

    result = fit(
        root, "--k", 2, "--features", "a.b,C `d` ,price,place.lat,year", "--engine", engine
    )
    labels = result.labels.sort_values("a.b")
    assert sorted(result.summary["centers"]) == [
        pytest.approx([1.5, 0.375, 0.15, 1.5, 2025]),
        pytest.approx([5.5, 1.375, 0.55, 5.5, 2026]),
    ]
    assert labels.zip.tolist() == ["01234"] * 4 + ["98765"] * 4 and labels.extra.count() == 4
    assert set(labels.Cluster_input) == {"old"} and labels.place.iloc[1] == {"lat": 1}


def test_a_glob_and_an_array_column(engine, fit, tmp_path):
    (tmp_path / "in").mkdir()
    for name, vectors in {
        "a1": [[0, 0], [0, 1]],
        "a2": [[9, 9], None, [1], [9, 8]],
        "b": [[5, 5]],
    }.items():
        pq.write_table(
            pa.table({"v": pa.array(vectors, pa.list_(pa.float32()))}),
            tmp_path / f"in/{name}.parquet",
        )
    summary = fit(
        tmp_path / "in/a*.parquet", "--k", 2, "--bad-rows", "skip", "--engine", engine
    ).summary
    assert sorted(summary["centers"]) == [[0, 0.5], [9, 8.5]] and summary["skipped_rows"] == 2


def test_a_spreadsheets_csv_goes_in_and_a_safe_one_comes_out(engine, fit, tmp_path):
    text = 'Depots 2026\r\nName; PLZ ;X;Y\r\n"Köln\r\nSüd";01234;0,5;1\r\n'
    text += "=1+1;02345;1,5;1\r\n;;;\r\nc;03456;-10,5;1\r\nd;04567;-11,5;1\r\n"
    (tmp_path / "in.csv").write_bytes(text.encode("utf-16"))
    result = fit(
        tmp_path / "in.csv", "--k", 2, "--features", "x,y", "--format", "csv", "--engine", engine
    )
    assert [path.name for path in (result.folder / "labels").iterdir()] == ["labels.csv"]
    labels = pd.read_csv(result.folder / "labels/labels.csv", dtype={"PLZ": str})
    assert sorted(result.summary["centers"]) == [[-11, 1], [1, 1]]
    assert labels.PLZ.tolist()[0] == "01234" and labels.Name.tolist()[:2] == [
        "Köln\r\nSüd",
        "'=1+1",
    ]


def test_a_delta_table_is_not_read_as_plain_parquet(rows, run, tmp_path):
    (rows / "_delta_log").mkdir()
    assert "Delta table" in run("fit", rows, "--k", 2, "--output", tmp_path / "out", status=2)


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_help_gives_examples_without_importing_anything_heavy(command):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "capclust", *command.split(), "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "examples:" in done.stdout and "numpy" not in done.stderr


def test_the_local_engine_needs_no_spark(rows, tmp_path):
    script = (
        "import sys; sys.modules['pyspark'] = None\n"
        "from capclust.cli import main; sys.exit(main(sys.argv[1:]))"
    )
    subprocess.run(
        [sys.executable, "-c", script, "fit", rows, "--k", "2", "--output", tmp_path / "out"],
        check=True,
    )
    assert json.loads((tmp_path / "out/summary.json").read_text())["engine"] == "local"


def test_kernels_run_from_a_zip_with_no_writable_home(tmp_path):
    archive = shutil.make_archive(tmp_path / "capclust", "zip", ROOT, "capclust")
    (home := tmp_path / "home").touch()  # not even root can make a folder below a file
    script = (
        "import capclust; sketch = capclust.Sketch([0], [1], k=1, size=10); sketch.insert([[1]])\n"
        "assert '.zip' in capclust.__file__ and sketch.rows == 1"
    )
    environment = {"PYTHONPATH": archive, "HOME": str(home), "XDG_CACHE_HOME": str(home)}
    subprocess.run([sys.executable, "-c", script], env=environment, cwd=tmp_path, check=True)
