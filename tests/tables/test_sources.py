"""Which files are the table."""

import json
import shutil

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from conftest import results

from capclust._compat.spark_internals import find_hadoop
from capclust._storage.store import LocalStore
from capclust._support.errors import InputError
from capclust._tables.sources import find_source


def write(path, rows=1):
    path.parent.mkdir(parents=True, exist_ok=True)
    pd.DataFrame({"x": np.random.default_rng(rows).random(rows)}).to_parquet(path)


@pytest.fixture(params=["local", pytest.param("hadoop", marks=pytest.mark.spark)])
def found(request, tmp_path):
    """The names of the files that a path below `tmp_path` stands for, on either kind of store."""
    store, top = LocalStore(), str(tmp_path)
    if request.param == "hadoop":
        from capclust._storage.hadoop import HadoopStore

        top = request.getfixturevalue("through_java")(tmp_path / "_").removesuffix("/_")
        store = HadoopStore(find_hadoop(request.getfixturevalue("spark")), f"{top}/")
    return lambda given: [
        f.path[len(top) + 1 :] for f in find_source(store, f"{top}/{given}").files
    ]


def test_files_beside_partition_folders_are_rows(engine, fit, tmp_path):
    for name, rows in {"day=1/a": 100, "day=2/a": 100, "late": 50}.items():
        write(tmp_path / f"in/{name}.parquet", rows)
    labels = fit(tmp_path / "in", "--k", 5, "--features", "x", "--engine", engine).labels
    assert labels.day.fillna(0).value_counts().to_dict() == {1: 100, 2: 100, 0: 50}


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ("in[1]", ["_k=1/c.parquet", "a.parquet", "b/b.parquet", "license-plates.parquet"]),
        ("in[1]/**/?.parquet", ["_k=1/c.parquet", "a.parquet", "b/b.parquet"]),
        ("in[1]/*/*.parquet", ["_k=1/c.parquet", "b/b.parquet"]),
        ("in*/{a,b/b}.parquet", ["a.parquet", "b/b.parquet"]),
        ("in[1]/[^b-z_]*", ["a.parquet"]),
        ("in[1]/_temporary/*/*", ["_temporary/0/d.parquet"]),
    ],
)
def test_hidden_and_unfinished_files_are_never_rows(given, expected, found, tmp_path):
    for name in (
        *("a.parquet", "b/b.parquet", "_k=1/c.parquet", "license-plates.parquet"),
        *("_temporary/0/d.parquet", "b/.spark-staging-1/e.parquet", "_metadata", "README"),
        *("f.parquet._COPYING_", "g.parquet.tmp", "a.parquet.bak"),
    ):
        write(tmp_path / "in[1]" / name)
    assert found(given) == [f"in[1]/{name}" for name in expected]


@pytest.mark.parametrize("given", ["t", "t/day=1", "t/*/*.parquet", "t/day=1/a.parquet", "*"])
@pytest.mark.parametrize(
    ("mark", "name"),
    [
        ("_delta_log/00000000000000000000.json", "Delta"),
        ("metadata/00001-abc.metadata.json", "Iceberg"),
        (".hoodie/hoodie.properties", "Hudi"),
    ],
)
def test_a_table_with_a_log_is_refused_by_name_however_it_is_given(
    given, mark, name, found, tmp_path
):
    write(tmp_path / "t/day=1/a.parquet")
    (tmp_path / "t" / mark).parent.mkdir()
    (tmp_path / "t" / mark).write_text("{}")
    with pytest.raises(InputError, match=f"{name} table"):
        found(given)


def test_part_of_a_delta_table_is_refused_by_every_command_but_its_change_files_are_read(
    run, tmp_path
):
    deltalake = pytest.importorskip("deltalake")
    frame = pd.DataFrame({"x": np.arange(200.0), "day": 1})
    feed = {"delta.enableChangeDataFeed": "true"}
    deltalake.write_deltalake(
        tmp_path / "t", pa.Table.from_pandas(frame), partition_by=["day"], configuration=feed
    )
    deltalake.DeltaTable(tmp_path / "t").delete("x < 90")
    state, more = tmp_path / "state", ("--k", 2, "--output", tmp_path / "out")
    for command in (
        ("fit", tmp_path / "t/day=1", *more),
        ("coreset", tmp_path / "t/*/*.parquet", *more),
        ("update", state, tmp_path / "t/day=1"),
        ("stream", state, tmp_path / "t/day=1", *more, "--available-now", "--engine", "local"),
    ):
        assert "Delta table" in run(*command, status=2)
    changes = tmp_path / "t/_change_data"
    assert "90 deletes" in run("update", state, changes, "--features", "x", "--op", "_change_type")


@pytest.mark.spark
def test_only_what_a_streaming_sink_committed_is_read(spark, settings, fit, tmp_path):
    settings({"spark.sql.streaming.fileSink.log.compactInterval": "2"})
    for part in range(3):
        write(tmp_path / f"in/{part}.parquet", 10 + part)
    stream = spark.readStream.schema("x double").option("maxFilesPerTrigger", 1)
    writer = stream.parquet(str(tmp_path / "in")).writeStream.trigger(availableNow=True)
    writer = writer.option("checkpointLocation", str(tmp_path / "checkpoint"))
    writer.start(str(tmp_path / "sink"), "parquet").awaitTermination()
    write(tmp_path / "sink/part-00000-of-a-failed-task.parquet", 7)
    assert spark.read.parquet(str(tmp_path / "sink")).count() == 33
    moved = shutil.move(tmp_path / "sink", tmp_path / "moved")
    for given in (moved, moved / "*.parquet"):
        assert len(fit(given, "--k", 2).labels) == 33


def test_only_what_databricks_committed_is_read(found, tmp_path):
    old, new, failed = (f"part-00000-tid-{tid}-abc.c000.parquet" for tid in (11, 22, 33))
    for name in (old, new, failed):
        write(tmp_path / "in" / name)
    for name, content in {
        "_committed_11": {"added": [old], "removed": []},
        "_committed_22": {"added": [new], "removed": [old]},
        "_started_33": {},
    }.items():
        (tmp_path / "in" / name).write_text(json.dumps(content))
    assert found("in") == found("in/*.parquet") == [f"in/{new}"]


@pytest.mark.spark
def test_a_session_that_skips_broken_files_loses_no_row(through_java, settings, run, tmp_path):
    settings({"spark.sql.files.ignoreCorruptFiles": "true"})
    for name in "ab":
        write(tmp_path / f"in/{name}.parquet", 500)
    with (tmp_path / "in/b.parquet").open("r+b") as file:
        file.seek(4)
        file.write(bytes(200))
    run("fit", through_java(tmp_path / "in"), "--k", 2, "--output", tmp_path / "out", status=1)
    assert not (tmp_path / "out").exists()


@pytest.mark.spark
def test_an_output_may_lie_at_the_root_of_a_file_system(spark, through_java, run, tmp_path):
    from capclust._storage.hadoop import HadoopStore

    write(tmp_path / "in.parquet", 10)
    output = through_java(tmp_path / "zones")
    run("fit", through_java(tmp_path / "in.parquet"), "--k", 2, "--output", output)
    assert results(tmp_path / "zones").summary["sizes"] == [5, 5]
    # HDFS, unlike a view, rejects a path that is empty.
    store = HadoopStore(find_hadoop(spark), output)
    assert {
        store._to_java_path(root).toUri().getPath() for root in ("hdfs://host:8020", "hdfs:")
    } == {"/"}
