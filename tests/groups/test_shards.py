import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest
from grouped import XY, make_groups
from nights import read_summary, save

from capclust import CapacitatedKMeans, InputError

SHARDED = *XY, "--id", "id", "--partition-by-cluster", "--effort", "low"


def read_shards(folder):
    table = ds.dataset(folder / "labels", partitioning="hive").to_table()
    return table.to_pandas().sort_values("id", ignore_index=True)


@pytest.fixture
def rows():
    return make_groups(0, {"a": 900, "b": 100})


@pytest.fixture
def source(rows, tmp_path):
    return save(rows, tmp_path / "rows.parquet")


def test_shards_hold_the_same_rows_and_labels(rows, tmp_path, fit, engine, monkeypatch):
    monkeypatch.setattr("capclust._engine.shards.BUCKET_BYTES", 6000)
    rows = rows.assign(x=rows.x.mask(rows.id < 3), depot=rows.depot.astype("category"))
    flags = "--k", 3, "--max-size", "700,200,200", "--bad-rows", "skip", "--engine", engine
    source = save(rows, tmp_path / "rows.parquet")
    plain = fit(source, *SHARDED, *flags, "--no-partition-by-cluster", output="plain").labels
    out = fit(source, *SHARDED, *flags).folder
    pd.testing.assert_frame_equal(read_shards(out), plain)
    names = {path.name for path in (out / "labels").iterdir()}
    assert names == {"_SUCCESS", *(f"cluster={j}" for j in (0, 1, 2, "__HIVE_DEFAULT_PARTITION__"))}
    assert 1 < len(list(out.glob("labels/cluster=0/*"))) < 10


def test_readers_open_only_the_shard_that_they_ask_for(source, fit):
    out = fit(source, *SHARDED, "--k", 5).folder
    dataset = ds.dataset(out / "labels", partitioning="hive")
    assert len(list(dataset.get_fragments(ds.field("cluster") == 3))) == 1
    (out / "labels/cluster=4/part-00000.parquet").write_bytes(b"spoilt")
    query = "select count(*) from read_parquet(?, hive_partitioning = true) where cluster = 3"
    with duckdb.connect() as database:
        assert database.execute(query, [str(out / "labels/*/*.parquet")]).fetchall() == [(200,)]


@pytest.mark.spark
def test_spark_prunes_shards_that_were_written_through_java(spark, through_java, source, run):
    out = source.parent / "out"
    run("fit", through_java(source), *SHARDED, "--k", 5, "--output", through_java(out))
    (out / "labels/cluster=4/part-00000.parquet").write_bytes(b"spoilt")
    frame = spark.read.parquet(str(out / "labels"))
    assert frame.where("cluster = 3").count() == 200 and frame.columns[-1] == "cluster"


def test_every_type_survives_the_shuffle(tmp_path, fit):
    count = 40
    columns = {
        "id": np.arange(count),
        "x": np.arange(count) % 7 * 1.0,
        "y": np.zeros(count),
        "vector": pa.array([[one, 1.0] for one in range(count)], pa.list_(pa.float32(), 2)),
        "tags": pa.array([[("a", one)] for one in range(count)], pa.map_(pa.string(), pa.int8())),
        "at": pa.array(range(count), pa.timestamp("ns", "Asia/Tokyo")),
        "cluster": list("ab") * (count // 2),
    }
    pq.write_table(pa.table(columns), source := tmp_path / "rows.parquet", row_group_size=9)
    out = fit(source, *SHARDED, "--k", 4).folder
    found = pq.read_table(out / "labels").sort_by("id").drop_columns("cluster")
    assert found.rename_columns(list(columns)).equals(pq.read_table(source))


def test_shards_are_added_to_joined_and_replaced(rows, source, tmp_path, fit, run, engine):
    out = fit(source, *SHARDED, "--k", 4, "--with-distance").folder
    new = save(more := make_groups(1, {"a": 40}, 5000), tmp_path / "new.parquet")
    assert "--partition-by-cluster" in run("add", out, new, "--no-partition-by-cluster", status=2)
    run("add", out, new, "--engine", engine)
    before = read_shards(out)
    assert set(before.cluster.value_counts()) == {260} and before.distance.notna().all()

    both = save(pd.concat([rows, more]), tmp_path / "both.parquet")
    fit(both, "--from", out, "--k", 2, "--engine", engine)
    after = read_shards(out)
    assert read_summary(out)["moved_rows"] == (before.cluster != after.cluster).sum()
    assert set(after.cluster.value_counts()) == {520}
    (out / "labels/cluster=1/notes.txt").write_text("mine")
    log = run("fit", both, "--from", out, "--output", out, "--overwrite", status=2)
    assert "cluster=1/notes.txt" in log


def test_an_object_store_holds_only_the_last_shards(source, s3, tmp_path, run):
    out = f"{s3.uri}/out"
    new = save(make_groups(1, {"a": 30}, 5000), tmp_path / "new.parquet")

    def count_files():
        keys = [key for key in s3.sizes("out/labels/") if key.endswith(".parquet")]
        return pd.Series([key.split("/")[2] for key in keys]).value_counts().to_dict()

    for k in (5, 2):
        run("fit", source, *SHARDED, "--k", k, "--output", out, "--overwrite", "--engine", "local")
    assert count_files() == {"cluster=0": 1, "cluster=1": 1}
    run("add", out, new, "--engine", "local")
    assert count_files() == {"cluster=0": 2, "cluster=1": 2}
    run("fit", source, "--from", out, "--output", tmp_path / "later", "--engine", "local")
    assert read_summary(tmp_path / "later")["moved_rows"] < 100


def test_other_formats_are_not_partitioned(source, tmp_path, run):
    flags = *SHARDED, "--k", 2, "--format", "csv", "--output", tmp_path / "out"
    assert "cannot go with --format csv" in run("fit", source, *flags, status=2)


def test_the_distance_is_in_kilometres_and_makes_way(tmp_path, fit):
    rows = pd.DataFrame({"lat": [0.0, 0.0, None], "lon": [-1.0, 1.0, 0.0], "distance": list("abc")})
    flags = "--features", "lat,lon", "--metric", "haversine", "--bad-rows", "skip"
    labels = fit(save(rows, tmp_path / "rows.parquet"), *flags, "--k", 1, "--with-distance").labels
    assert np.allclose(labels.distance, [111.195, 111.195, np.nan], equal_nan=True)
    assert labels.distance_input.tolist() == list("abc")


@pytest.mark.parametrize("width", [2, 40])
def test_the_best_clusters_are_ranked_by_the_price_rule(width):
    rng = np.random.default_rng(width)
    model = CapacitatedKMeans(12, effort="low").fit(rng.normal(size=(1200, width)) ** 3)
    queries = rng.normal(size=(300, width))
    priced = ((queries[:, None] - model.cluster_centers_) ** 2).sum(axis=2) + model.prices_
    top = model.predict_top(queries, 4)
    assert np.array_equal(top, priced.argsort(axis=1)[:, :4])
    assert np.array_equal(top[:, 0], model.predict(queries))
    with pytest.raises(InputError, match="from 1 to 12"):
        model.predict_top(queries, 13)


def test_clusters_out_of_reach_are_not_ranked():
    model = CapacitatedKMeans(2, max_distance=2).fit([[0], [1], [10], [11]])
    assert model.predict_top([[0], [5]], 2).tolist() == [[model.labels_[0], -1], [-1, -1]]


@pytest.mark.spark
def test_parquet_that_spark_wrote_is_sharded(spark, run, tmp_path):
    rows = make_groups().drop(columns="depot")
    spark.createDataFrame(rows).write.parquet(str(source := tmp_path / "rows"))
    run("fit", source, *SHARDED, "--k", 3, "--output", tmp_path / "out")
    assert read_shards(tmp_path / "out").id.tolist() == rows.id.tolist()
