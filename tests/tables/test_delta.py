"""Delta tables that the deltalake package wrote, as input and as output."""

import datetime as dt
import decimal
import json
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from conftest import results
from lakes import DeltaTable, needs_delta, write_deltalake
from s3_server import LATE_ERROR

from capclust._engine.files import FileEngine

pytestmark = needs_delta
N = 60
ROWS = pa.table(
    {
        "x": np.arange(N, dtype=float),
        "town": ["a b/%ü", None, "01234"] * (N // 3),
        "day": [dt.date(2024, 1, 1 + j % 2) for j in range(N)],
        "at": pa.array([dt.datetime(2024, 1, 1, 9)] * N, pa.timestamp("us", "UTC")),
        "local": [dt.datetime(9999, 12, 31, 9)] * N,
        "money": [decimal.Decimal(j) / 4 for j in range(N)],
        "place": [{"lat": 1.5, "tags": [{"name": "a"}]}] * N,
    }
)
KINDS = {
    "plain": {},
    "partitioned": {"partition_by": ["town", "day", "at"]},
    "mapped": {"partition_by": ["day"], "configuration": {"delta.columnMapping.mode": "name"}},
    "may have vectors": {"configuration": {"delta.enableDeletionVectors": "true"}},
}


def in_order(rows):
    return sorted(rows.to_pylist(), key=lambda row: row["x"])


def labels_of(folder):
    return pa.concat_tables(map(pq.read_table, folder.glob("labels/*.parquet")))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "way", ["local", *(pytest.param(w, marks=pytest.mark.spark) for w in ("spark", "java"))]
)
def test_the_labels_are_the_live_rows_of_one_version(kind, way, request, run, tmp_path):
    write_deltalake(path := tmp_path / "t", ROWS, **KINDS[kind])
    DeltaTable(path).delete("x < 10")
    DeltaTable(path).create_checkpoint()
    if kind == "mapped":  # the library cannot add a column to such a table
        write_deltalake(path, ROWS[:2], mode="append")
    else:
        wider = ROWS[:2].append_column("new", [[1, 2]])
        write_deltalake(path, wider, mode="append", schema_mode="merge")
    expected = in_order(pa.table(DeltaTable(path).scan()))
    if way != "local":
        request.getfixturevalue("spark")
    given = request.getfixturevalue("through_java")(path) if way == "java" else path
    engine = "local" if way == "local" else "spark"
    run("fit", given, "--features", "x", "--k", 4, "--engine", engine, "--output", tmp_path / "out")
    labels = labels_of(tmp_path / "out")
    assert in_order(labels.drop_columns("cluster")) == expected
    assert np.bincount(labels["cluster"]).tolist() == [13] * 4
    assert json.loads((tmp_path / "out/summary.json").read_text())["table_version"] == 2


def test_a_commit_during_the_run_is_not_seen(fit, monkeypatch, tmp_path):
    write_deltalake(tmp_path / "t", ROWS.select(["x"]))
    scan = FileEngine._scan

    def after_a_delete(*args):
        DeltaTable(tmp_path / "t").delete("x < 10")
        return scan(*args)

    monkeypatch.setattr(FileEngine, "_scan", after_a_delete)
    result = fit(tmp_path / "t", "--k", 2)
    assert (len(result.labels), result.summary["table_version"]) == (N, 0)


def test_every_command_takes_a_table(run, fit, tmp_path):
    write_deltalake(path := tmp_path / "t", ROWS.select(["x"]))
    write_deltalake(tmp_path / "centers", ROWS.select(["x"]).take([0, 59]))
    model = fit(path, "--centers", tmp_path / "centers").folder
    run("assign", model, path, "--exact", "--output", tmp_path / "again")
    run("coreset", path, "--output", tmp_path / "coreset.parquet")
    assert results(tmp_path / "again").summary["sizes"] == [30, 30]
    assert pd.read_parquet(tmp_path / "coreset.parquet").weight.sum() == N
    assert "inside the input" in run("fit", path, "--k", 2, "--output", path / "out", status=2)


def test_deletion_vectors_and_a_missing_library_are_named(run, monkeypatch, tmp_path):
    write_deltalake(path := tmp_path / "t", ROWS, **KINDS["may have vectors"])
    lines = map(json.loads, next(path.glob("_delta_log/*.json")).read_text().splitlines())
    add = next(line["add"] for line in lines if "add" in line)
    vector = {
        "storageType": "u",
        "pathOrInlineDv": "a" * 20,
        "offset": 1,
        "sizeInBytes": 36,
        "cardinality": 2,
    }
    remove = {"path": add["path"], "dataChange": True, "deletionTimestamp": 1}
    commit = [{"remove": remove}, {"add": add | {"deletionVector": vector}}]
    command = "update", tmp_path / "state", path, "--features", "x"
    run(*command)
    (path / f"_delta_log/{1:020d}.json").write_text("\n".join(map(json.dumps, commit)))
    assert "deletion vectors" in run(*command, status=2)
    assert "deletion vectors" in run("fit", path, "--k", 2, "--output", tmp_path / "out", status=2)
    monkeypatch.setattr("deltalake.__version__", "1.6.6")
    assert "deltalake 1.7 or later" in run(*command, status=2)
    monkeypatch.setitem(sys.modules, "deltalake", None)
    assert "pip install deltalake" in run(*command, status=2)


@pytest.mark.parametrize("store", ["disk", "s3"])
def test_labels_replace_the_last_in_one_commit_and_history_stays(
    store, request, run, fit, tmp_path
):
    out = f"{tmp_path if store == 'disk' else request.getfixturevalue('s3').uri}/zones"
    pd.DataFrame({"x": ROWS["x"]}).to_parquet(tmp_path / "narrow.parquet")
    write_deltalake(tmp_path / "wide", ROWS)
    given = "--features", "x", "--engine", "local", "--output", out, "--overwrite"
    run("fit", tmp_path / "narrow.parquet", "--k", 5, *given)
    for source, k in (("narrow.parquet", 2), ("wide", 3)):
        run("fit", tmp_path / source, "--k", k, *given, "--format", "delta")
    table = DeltaTable(f"{out}/labels", storage_options={"allow_http": "true"})
    labels = pa.table(table.scan())
    assert table.version() == 1 and in_order(labels.drop_columns("cluster")) == in_order(ROWS)
    table.load_as_version(0)
    assert np.bincount(pa.table(table.scan())["cluster"]).tolist() == [30, 30]
    again = fit(f"{out}/labels", "--init", out, "--engine", "local")
    assert again.summary["k"] == 3 and again.summary["table_version"] == 1
    assert "history" in run("fit", tmp_path / "wide", "--k", 2, *given, status=2)


def test_types_that_delta_lacks_are_widened_or_refused(engine, run, tmp_path):
    frame = pd.DataFrame({"x": [0.0, 1.0], "big": np.array([2**64 - 1, 0], "u8")})
    frame = frame.assign(
        at=pd.Timestamp("2024-01-01 09:00").as_unit("ns"), kind=pd.Categorical(["a", "b"])
    )
    given = "--features", "x", "--k", 2, "--format", "delta", "--engine", engine, "--overwrite"
    command = "fit", tmp_path / "in.parquet", *given, "--output", tmp_path / "out"
    frame.to_parquet(tmp_path / "in.parquet")
    run(*command)
    for more in ({"odd": pd.Timestamp(1)}, {"odd": dt.time(9)}, {"odd": pd.Period("2024-01")}):
        frame.assign(**more).to_parquet(tmp_path / "in.parquet")
        assert "'odd'" in run(*command, status=2)
    first = in_order(pa.table(DeltaTable(tmp_path / "out/labels").scan()))[0]
    assert (first["big"], first["at"], first["kind"]) == (2**64 - 1, frame["at"][0], "a")
    assert DeltaTable(tmp_path / "out/labels").version() == 0


def test_a_lost_reply_to_the_commit_of_labels_is_no_failure(s3, table, run):
    source, hit = table(np.arange(6.0)[:, None]), set()

    def once(request):
        if request.method == "PUT" and "_delta_log" in request.path and request.path not in hit:
            hit.add(request.path)
            return LATE_ERROR

    s3.fault = once
    for k in (2, 3):
        given = "--format", "delta", "--engine", "local", "--overwrite"
        run("fit", source, "--k", k, "--output", f"{s3.uri}/out", *given)
    delta = DeltaTable(f"{s3.uri}/out/labels", storage_options={"allow_http": "true"})
    assert np.bincount(pa.table(delta.scan())["cluster"]).tolist() == [2, 2, 2]


@pytest.mark.parametrize("name", ["t#2", "t%41", "t[1]"])
def test_a_path_that_is_no_plain_url_is_read_and_never_written_elsewhere(name, run, fit, tmp_path):
    write_deltalake(tmp_path / "t", ROWS.select(["x"]))
    source = (tmp_path / "t").rename(tmp_path / name)
    assert len(fit(source, "--k", 2).labels) == N
    given = "--k", 2, "--format", "delta", "--output", f"{source}-labels"
    assert "as a URL" in run("fit", source, *given, status=2)


def test_without_column_mapping_a_physical_name_means_nothing(fit, tmp_path):
    write_deltalake(tmp_path / "t", ROWS.select(["x", "town", "day"]), partition_by=["day"])
    commit = tmp_path / f"t/_delta_log/{0:020d}.json"
    lines = [json.loads(line) for line in commit.read_text().splitlines()]
    metadata = next(line["metaData"] for line in lines if "metaData" in line)
    schema = json.loads(metadata["schemaString"])
    for field in schema["fields"]:
        field["metadata"] = {"delta.columnMapping.physicalName": f"col-{field['name']}"}
    metadata["schemaString"] = json.dumps(schema)
    commit.write_text("\n".join(map(json.dumps, lines)))
    labels = labels_of(fit(tmp_path / "t", "--k", 2).folder).drop_columns("cluster")
    assert in_order(labels) == in_order(ROWS.select(labels.column_names))


@pytest.mark.parametrize("content", [b"", b'{"vers', b"[]"])
def test_a_damaged_hint_at_the_last_checkpoint_is_ignored(content, fit, tmp_path):
    write_deltalake(tmp_path / "t", ROWS.select(["x"]))
    DeltaTable(tmp_path / "t").create_checkpoint()
    (tmp_path / "t/_delta_log/_last_checkpoint").write_bytes(content)
    assert fit(tmp_path / "t", "--k", 2).summary["rows"] == N


@pytest.mark.spark
def test_java_reads_each_file_with_its_own_partition_value(through_java, run, tmp_path):
    rows = pa.table({"x": np.arange(N, dtype=float), "part": np.arange(N) % 2 * 1000})
    write_deltalake(path := tmp_path / "t", rows, partition_by=["part"])
    # Some writers also store the partition's value in its files.
    log = path / "_delta_log/00000000000000000000.json"
    actions = [json.loads(line) for line in log.read_text().splitlines()]
    for added in (one["add"] for one in actions if "add" in one):
        file, value = path / added["path"], int(added["partitionValues"]["part"])
        own = pq.ParquetFile(file).read()
        pq.write_table(own.append_column("part", pa.repeat(value, len(own))), file)
        added["size"] = file.stat().st_size
    log.write_text("\n".join(map(json.dumps, actions)))
    flags = "--features", "x,part", "--k", 2, "--engine", "spark", "--output", tmp_path / "out"
    run("fit", through_java(path), *flags)
    assert sorted(part for _, part in results(tmp_path / "out").summary["centers"]) == [0, 1000]
