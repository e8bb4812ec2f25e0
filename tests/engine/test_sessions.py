"""The commands in a user's session: its catalog, and object stores. They run on Connect too."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from conftest import REMOTE, results
from lakes import DeltaTable, needs_delta, write_deltalake

from capclust._engine.spark.catalog import quote_name

pytestmark = pytest.mark.spark
SPARK = "--engine", "spark"


@pytest.fixture
def orders(spark):
    rows = spark.range(600).selectExpr(
        "id", "id * id as x", "id % 3 as day", "timestamp'2024-01-01 09:00:00Z' as at"
    )
    rows.write.mode("overwrite").partitionBy("day").format("orc").saveAsTable("orders")
    yield "table:default.orders"
    spark.sql("drop table orders")


def test_files_give_the_same_labels_as_in_process(spark, table, fit):
    source = table(np.random.default_rng(0).random((3000, 2)), files=3)
    here, there = (
        fit(source, "--k", 4, "--coreset-size", 200, "--engine", engine, output=engine)
        for engine in ("local", "spark")
    )
    pd.testing.assert_frame_equal(there.labels, here.labels)
    assert there.summary["engine"] == "spark"


def test_any_table_of_the_catalog_is_read(orders, spark, fit, run, tmp_path):
    result = fit(orders, "--features", "x", "--k", 3)
    assert sorted(result.labels.id) == list(range(600)) and result.summary["sizes"] == [200] * 3
    assert set(result.labels["at"]) == {pd.Timestamp("2024-01-01 09:00")}  # INT96, as Spark writes
    spark.sql("select rand() as x from orders limit 90").createOrReplaceTempView("drawn")
    assert fit("table:drawn", "--k", 3).labels.cluster.value_counts().tolist() == [30] * 3
    assert not list(tmp_path.glob(".*capclust*"))
    more = "--k", 2, "--output", tmp_path / "other"
    assert "cannot read table:none" in run("fit", "table:none", *more, status=2)
    assert "cannot read" in run("fit", "table:orders; drop table orders", *more, status=2)
    assert "--engine spark" in run("fit", orders, *more, "--engine", "local", status=2)


def test_a_table_without_versions_is_one_set_of_changes(orders, spark, run, tmp_path):
    command = "update", tmp_path / "state", orders, "--features", "x", "--k", 2
    assert "600 inserts" in run(*command) and "not applied again" in run(*command)
    assert "not applied again" in run(*command[:2], "table:ORDERS")
    spark.sql("insert overwrite orders select id, id * id, null, 0 from range(300, 700)")
    assert "might count twice" in run(*command, status=2)
    stream = "stream", *command[1:], "--output", tmp_path / "out"
    assert "not a Delta table" in run(*stream, status=2)


@needs_delta
def test_executors_reach_s3_and_delta_without_a_connector(spark, s3, run):
    path, http = f"{s3.uri}/t", {"allow_http": "true"}
    feed = {"delta.enableChangeDataFeed": "true"}
    write_deltalake(
        path, pa.table({"x": np.arange(90.0)}), configuration=feed, storage_options=http
    )
    run("update", f"{s3.uri}/state", path, "--k", 2, *SPARK)
    DeltaTable(path, storage_options=http).delete("x < 30")
    assert "30 deletes" in run("update", f"{s3.uri}/state", path, *SPARK)
    run("fit", path, "--k", 3, "--output", f"{s3.uri}/out", *SPARK)
    summary, _, labels = s3.result("out")
    assert labels.cluster.value_counts().tolist() == [20] * 3 and summary["engine"] == "spark"


@pytest.mark.skipif(not REMOTE, reason="only Connect hides them")
def test_hadoops_file_systems_are_refused_on_connect(spark, run, tmp_path):
    given = "viewfs://none/rows", "--k", 2, "--output", tmp_path / "out"
    assert "Connect, hides the file system" in run("fit", *given, status=2)


def test_a_name_stays_a_name():
    assert quote_name("a.`b.``c`.d e") == "`a`.`b.``c`.`d e`"


class WithDelta:
    """A stand-in for Delta's jar: it answers as Delta documents, and deltalake has the rows."""

    def __init__(self, spark, path):
        self.spark, self.path, self.given = spark, path, {}
        self.read = self

    def sql(self, query):
        table = DeltaTable(self.path)
        about = table.metadata()
        rows = {
            "TABLE": [("# Detailed Table Information", ""), ("Provider", "delta")],
            "DETAIL": [{"id": about.id, "properties": about.configuration}],
            "HISTORY": [{"version": table.version()}],
        }[query.split()[1]]
        return type("Frame", (), {"collect": lambda: rows})

    def option(self, key, value):
        return self.options(**{key: value})

    def options(self, **given):
        self.given = given
        return self

    def table(self, name):
        given, self.given = self.given, {}
        table = DeltaTable(self.path, version=given.get("versionAsOf"))
        if given.get("readChangeFeed"):
            rows = table.load_cdf(given["startingVersion"], given["endingVersion"])
        else:
            rows = table.scan()
        return self.spark.createDataFrame(pd.DataFrame(pa.table(rows).to_pylist()))

    def __getattr__(self, name):
        return getattr(self.spark, name)


@pytest.mark.skipif(REMOTE, reason="the stand-in would be taken for a classic session")
@needs_delta
def test_a_delta_table_of_the_catalog_is_pinned_and_followed(spark, run, monkeypatch, tmp_path):
    from capclust._engine.spark import catalog

    path, original = tmp_path / "t", catalog.SessionTable
    feed = {"delta.enableChangeDataFeed": "true"}
    write_deltalake(path, pa.table({"x": np.arange(90.0)}), configuration=feed)
    monkeypatch.setattr(
        catalog, "SessionTable", lambda s, *names: original(WithDelta(s, path), *names)
    )
    run("update", tmp_path / "state", "table:t", "--k", 2)
    DeltaTable(path).delete("x < 30")
    assert "0 inserts and 30 deletes" in run("update", tmp_path / "state", "table:t")
    run("solve", tmp_path / "state", "--output", tmp_path / "out")
    summary = results(tmp_path / "out").summary
    assert (summary["rows"], summary["table_version"]) == (60, 1)
