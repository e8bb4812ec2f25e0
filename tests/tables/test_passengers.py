"""Columns that only pass through, in files that other tools wrote.

Each input is labelled in process, on Spark from a mounted disk, and on Spark through Java. The
three `labels/` must be equal, and open in the tool that wrote the input as the input does.
"""

import datetime as dt
import decimal
import json
import uuid

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

N = 24
ROW = np.arange(N)
X = np.random.default_rng(0).random(N)
ARGS = "--k", 3, "--features", "x"


@pytest.fixture(params=["local", pytest.param("all", marks=pytest.mark.spark)])
def labelled(request, run, tmp_path):
    """The `labels/` folders of an input: from the local engine alone, or from all three ways."""

    def label(source, *args):
        if int(pa.__version__.split(".")[0]) < 26:
            skip_if_pyarrow_cannot_read(source)
        ways = {"local": (source, tmp_path / "local")}
        if request.param == "all":
            remote = request.getfixturevalue("through_java")
            ways["spark"] = source, tmp_path / "spark"
            ways["java"] = remote(source), remote(tmp_path / "java")
        for way, (given, output) in ways.items():
            engine = "local" if way == "local" else "spark"
            run("fit", given, *(args or ARGS), "--output", output, "--engine", engine)
        folders = [tmp_path / way / "labels" for way in ways]
        first, *others = map(contents, folders)
        for other in others:
            assert other == first
        return folders

    return label


def skip_if_pyarrow_cannot_read(source):
    try:
        for path in [source] if source.is_file() else source.rglob("*.parquet"):
            pq.ParquetFile(path).read()
    except (pa.ArrowException, OSError) as error:
        pytest.skip(f"this PyArrow cannot read the input: {error}")


def contents(folder):
    """The schemas of Arrow and of Parquet, the metadata, and the rows in any order."""
    files = [pq.ParquetFile(p, coerce_int96_timestamp_unit="us") for p in folder.glob("*.parquet")]
    assert len({str(file.schema).partition("\n")[2] for file in files}) == 1
    rows = [repr(row) for file in files for row in file.read().to_pylist()]
    schema = files[0].schema_arrow
    return schema, schema.metadata, str(files[0].schema).partition("\n")[2], sorted(rows)


def ordered(frame):
    return frame.drop(columns="cluster", errors="ignore").sort_values("x")


def pandas_frame():
    return pd.DataFrame(
        {
            "x": X,
            "nanos": pd.Timestamp("2024-01-01 09:00:00.123456789") + pd.to_timedelta(ROW, "D"),
            "zoned": pd.date_range("2024-03-09", periods=N, freq="6h", tz="America/New_York"),
            "far": pd.Series(np.full(N, "9999-12-31", "M8[us]")).dt.tz_localize("UTC"),
            "maybe": pd.array([None, 2**60 + 1] * (N // 2), "Int64"),
            "flag": pd.array([None, True] * (N // 2), "boolean"),
            "byte": ROW.astype("u1"),
            "huge": np.full(N, 2**64 - 1, "u8"),
            "size": pd.Categorical(["S", "L"] * (N // 2), ["XS", "S", "M", "L"], ordered=True),
            "month": pd.period_range("2020-01", periods=N, freq="M"),
            "band": pd.interval_range(0, N),
            "wait": pd.to_timedelta(ROW, "ns"),
            "day": [dt.date(1500 + j, 3, 1) for j in range(N)],
            "money": [decimal.Decimal(int(j)) / 100 for j in ROW],
            "tags": [["a", None][: j % 3] for j in range(N)],
            "nothing": [None] * N,
            "raw": [bytes([j, 255]) for j in range(N)],
            "a.b c": pd.array(["é", None] * (N // 2), "string"),
        }
    ).set_index(pd.Index(ROW**2, name="customer"))


@pytest.mark.parametrize("files", [1, 3])
def test_pandas(files, labelled, tmp_path):
    frame = pandas_frame()
    (source := tmp_path / "in").mkdir()
    for part, rows in enumerate(np.array_split(ROW, files)):
        frame.iloc[rows].to_parquet(source / f"{part}.parquet", row_group_size=5)
    for folder in labelled(source):
        pd.testing.assert_frame_equal(ordered(pd.read_parquet(folder)), ordered(frame))


@pytest.mark.parametrize(
    "change",
    [
        lambda frame: frame.set_index(pd.RangeIndex(100, 100 + 2 * N, 2, name="customer")),
        lambda frame: frame.assign(a=ROW % 2, b=ROW).set_index(["a", "b"]),
        lambda frame: frame.assign(clock=dt.time(9, 30), half=np.float16(0.5)),
    ],
    ids=["range", "two levels", "types that Java lacks"],
)
def test_pandas_indexes_and_rare_types(change, labelled, tmp_path):
    frame = change(pd.DataFrame({"x": X}))
    frame.attrs = {"unit": "km"}
    frame.to_parquet(tmp_path / "in.parquet")
    for folder in labelled(tmp_path / "in.parquet"):
        back = pd.read_parquet(folder)
        pd.testing.assert_frame_equal(back.drop(columns="cluster"), frame)
        assert back.attrs == pd.read_parquet(tmp_path / "in.parquet").attrs


def test_a_pandas_index_is_a_feature_only_on_request(fit, tmp_path):
    pd.DataFrame({"x": X}, pd.Index(ROW**2, name="customer")).to_parquet(tmp_path / "in.parquet")
    assert fit(tmp_path / "in.parquet", "--k", 2).summary["features"] == ["x"]
    named = fit(tmp_path / "in.parquet", "--k", 2, "--features", "customer")
    assert named.summary["features"] == ["customer"]


def test_labels_open_when_pandas_columns_are_numbered_or_one_is_called_cluster(fit, tmp_path):
    pd.DataFrame(np.c_[X, X]).to_parquet(tmp_path / "numbered.parquet")
    assert list(fit(tmp_path / "numbered.parquet", "--k", 2).labels) == ["0", "1", "cluster"]
    old = pd.array([None, 7] * (N // 2), "Int8")
    pd.DataFrame({"x": X, "cluster": old}).to_parquet(tmp_path / "again.parquet")
    labels = fit(tmp_path / "again.parquet", "--k", 2).labels
    assert labels.cluster_input.array.equals(old) and labels.cluster.dtype == np.int32


def test_many_categories_across_files(labelled, tmp_path):
    (source := tmp_path / "in").mkdir()
    for part in "ab":
        shops = pd.Categorical([f"{part}{j}" for j in range(100)])
        x = np.arange(100) + ord(part) / 1000
        pd.DataFrame({"x": x, "shop": shops}).to_parquet(source / f"{part}.parquet")
    for folder in labelled(source):
        shops = ordered(pd.read_parquet(folder)).shop
        assert shops.tolist() == [f"{part}{j}" for j in range(100) for part in "ab"]
        assert len(shops.cat.categories) == 200


def test_files_that_differ_in_width_and_in_columns(labelled, tmp_path):
    (source := tmp_path / "in").mkdir()
    narrow = {
        "x": pa.array([1, 2], "i4"),
        "s": [{"a": 1}, None],
        "t": pa.array(["a", "b"]).dictionary_encode(),
    }
    wide = {
        "x": [2**40],
        "s": [{"a": 2, "b": "c"}],
        "t": pa.array(["c"], pa.large_string()),
        "new": [1.5],
    }
    pq.write_table(pa.table(narrow), source / "a.parquet")
    pq.write_table(pa.table(wide), source / "b.parquet")
    for folder in labelled(source):
        assert pq.read_table(folder).sort_by("x").drop_columns("cluster").to_pydict() == {
            "x": [1, 2, 2**40],
            "s": [{"a": 1, "b": None}, None, {"a": 2, "b": "c"}],
            "t": ["a", "b", "c"],
            "new": [None, None, 1.5],
        }


def test_values_that_no_common_type_holds_are_refused(engine, run, tmp_path):
    (source := tmp_path / "in").mkdir()
    pq.write_table(pa.table({"x": [1.0, 2], "n": [2**60 + 1, 0]}), source / "a.parquet")
    pq.write_table(pa.table({"x": [3.0], "n": [0.5]}), source / "b.parquet")
    logged = run("fit", source, *ARGS, "--output", tmp_path / "out", "--engine", engine, status=2)
    assert "'n'" in logged and "one type" in logged and not (tmp_path / "out").exists()


def test_files_that_differ_in_periods_or_in_ordered_categories(fit, run, tmp_path):
    (source := tmp_path / "in").mkdir()
    for name, sizes in {"a": ["lo", "hi"], "b": ["lo", "mid", "hi"]}.items():
        size = pd.Categorical(["hi", "lo"], sizes, ordered=True)
        pd.DataFrame({"x": X[:2], "size": size}).to_parquet(source / f"{name}.parquet")
    assert fit(source, *ARGS).labels["size"].cat.categories.tolist() == ["lo", "mid", "hi"]
    for length in "MD":
        when = pd.period_range("2020-01", periods=2, freq=length)
        pd.DataFrame({"x": X[:2], "when": when}).to_parquet(source / f"{length}.parquet")
    assert "length of a period" in run("fit", source, *ARGS, "--output", tmp_path / "o", status=2)


@pytest.mark.parametrize("blank", [[np.nan] * 2, pd.Categorical([None] * 2)])
def test_categories_may_be_blank_in_one_file(blank, labelled, tmp_path):
    (source := tmp_path / "in").mkdir()
    pd.DataFrame({"x": [0.0, 1], "kind": pd.Categorical(["a", "b"])}).to_parquet(
        source / "a.parquet"
    )
    pd.DataFrame({"x": [2.0, 3], "kind": blank}).to_parquet(source / "b.parquet")
    for folder in labelled(source):
        assert ordered(pq.read_table(folder).to_pandas()).kind.dropna().tolist() == ["a", "b"]


def test_ordered_categories_are_merged_unless_they_contradict(fit, run, tmp_path):
    (source := tmp_path / "in").mkdir()

    def write(order):
        size = pd.Categorical(list(order), list(order), ordered=True)
        pd.DataFrame({"x": X[: len(order)], "size": size}).to_parquet(source / f"{order}.parquet")

    for order in ("abd", "acd", "cb"):
        write(order)
    assert "".join(fit(source, *ARGS).labels["size"].cat.categories) == "acbd"
    write("da")
    assert "differently" in run("fit", source, *ARGS, "--output", tmp_path / "o", status=2)


def test_a_date_that_csv_cannot_hold_is_named(run, tmp_path):
    days = pa.array([[2**31 - 1]] * N, pa.list_(pa.int32())).cast(pa.list_(pa.date32()))
    pq.write_table(pa.table({"x": X, "days": days}), source := tmp_path / "a.parquet")
    assert "'days'" in run(
        "fit", source, *ARGS, "--format", "csv", "--output", tmp_path / "o", status=2
    )


def test_folders_give_the_same_values_everywhere(labelled, tmp_path):
    for j, folder in enumerate(
        [
            "eu/city=Z%C3%BCrich/zip=01234/day=1",
            "us/city=a%2Fb c+d/zip=98765/day=1",
            "city=__HIVE_DEFAULT_PARTITION__/Day=2",
            ".",
        ]
    ):
        (tmp_path / "in" / folder).mkdir(parents=True, exist_ok=True)
        own = {"zip": ["in file"]} if j == 1 else {}
        pq.write_table(pa.table({"x": [j]} | own), tmp_path / "in" / folder / "part.parquet")
    for folder in labelled(tmp_path / "in"):
        assert pq.read_table(folder).sort_by("x").drop_columns("cluster").to_pydict() == {
            "x": [0, 1, 2, 3],
            "zip": ["01234", "in file", None, None],
            "city": ["Zürich", "a/b c+d", None, None],
            "Day": [1, 1, 2, None],
        }


def test_identical_rows_without_an_id_get_the_same_labels_everywhere(labelled, table):
    source = table(np.zeros((90, 1)), files=3, n=np.arange(90))
    for folder in labelled(source, "--k", 3, "--features", "x0"):
        assert pd.read_parquet(folder).cluster.value_counts().tolist() == [30] * 3


def test_pandas_partitions(labelled, tmp_path):
    frame = pd.DataFrame({"x": X, "year": pd.array(2024 + ROW % 2, "Int64"), "open": ROW % 3 == 0})
    frame.to_parquet(tmp_path / "in", partition_cols=["year", "open"])
    for folder in labelled(tmp_path / "in"):
        back = ordered(pd.read_parquet(folder))
        assert back.year.tolist() == ordered(frame).year.tolist()
        assert (back.open.str.lower() == "true").tolist() == ordered(frame).open.tolist()


@pytest.mark.parametrize("partitioned", [False, True])
def test_polars(partitioned, labelled, tmp_path):
    pl = pytest.importorskip("polars")
    frame = pl.DataFrame(
        {
            "x": X,
            "part": ROW % 2,
            "size": pl.Series(["S", "L"] * (N // 2), dtype=pl.Enum(["S", "M", "L"])),
            "kind": pl.Series(["a", None] * (N // 2), dtype=pl.Categorical),
            "pair": pl.Series(
                [[1, 2], None if partitioned else [3, 4]] * (N // 2), dtype=pl.Array(pl.Float32, 2)
            ),
            "deep": [{"u": [dt.datetime(2024, 1, 1)], "v": "w"}, None] * (N // 2),
            "milli": pl.Series([dt.datetime(1, 1, 2)] * N, dtype=pl.Datetime("ms", "UTC")),
            "wait": [dt.timedelta(seconds=1.5)] * N,
            "count": pl.Series(ROW, dtype=pl.UInt32),
            "money": pl.Series([decimal.Decimal("1.50")] * N, dtype=pl.Decimal(9, 2)),
        }
    )
    frame.write_parquet(tmp_path / "in", partition_by="part" if partitioned else None)
    for folder in labelled(tmp_path / "in"):
        back = pl.read_parquet(folder / "*.parquet").drop("cluster").sort("x")
        assert back.schema == frame.schema and back.equals(frame.sort("x"))


DUCKDB_COLUMNS = {
    "plain": """j::utinyint a, j::ubigint b, j::hugeint c, (j / 7)::decimal(4, 2) d, 'x' || j e,
        timestamptz '9999-12-31 00:00:00+00' f, timestamp_ns '2020-01-01 00:00:00.000000001' g,
        timestamp_ms '2020-01-01' h, map {'k': [j]} i, {'n': j::usmallint, 'b': 'a'::blob} k,
        'b'::enum('a', 'b') l, json_object('a', j) m, [j, 1]::int[2] n""",
    "annotated": """interval (j) month + interval 3 second a, md5(j::text)::uuid b,
        time '09:30:01' c, timetz '09:30:00+00' d, [{'every': interval 1 day}] e""",
    "geometry": "('POINT(' || j || ' 1)')::geometry a, j::variant b",
}


@pytest.mark.parametrize("columns", DUCKDB_COLUMNS)
def test_duckdb(columns, labelled, tmp_path):
    duckdb = pytest.importorskip("duckdb")
    database = duckdb.connect(config={"autoinstall_known_extensions": False})
    query = f"select j / 3 x, j % 2 part, {DUCKDB_COLUMNS[columns]} from range({N}) t(j)"
    database.sql(f"copy ({query}) to '{tmp_path}/in' (format parquet, partition_by (part))")

    def read(pattern, without=""):
        rows = database.sql(f"select * {without} from '{pattern}' order by x")
        return rows.columns, list(map(str, rows.types)), rows.select("columns(*)::text").fetchall()

    for folder in labelled(tmp_path / "in"):
        assert read(f"{folder}/*.parquet", "exclude cluster") == read(f"{tmp_path}/in/*/*.parquet")


@pytest.mark.parametrize("encoding", ["WKB", "geoarrow"])
def test_geopandas(encoding, labelled, tmp_path):
    gpd = pytest.importorskip("geopandas")
    frame = gpd.GeoDataFrame({"x": X}, geometry=gpd.points_from_xy(ROW, 2 * ROW), crs=25832)
    (source := tmp_path / "in").mkdir()
    for part, rows in enumerate(np.array_split(ROW, 2)):
        frame.iloc[rows].to_parquet(
            source / f"{part}.parquet", geometry_encoding=encoding, write_covering_bbox=True
        )
    for folder in labelled(source):
        back = gpd.read_parquet(folder)
        assert back.crs == frame.crs and list(back) == ["x", "geometry", "cluster"]
        assert ordered(back).geometry.tolist() == ordered(frame).geometry.tolist()
        geo = json.loads(pq.read_schema(next(folder.glob("*.parquet"))).metadata[b"geo"])
        assert geo["columns"]["geometry"]["bbox"] == frame.total_bounds.tolist()


def test_geometries_in_two_coordinate_systems_are_refused(run, tmp_path):
    gpd = pytest.importorskip("geopandas")
    (source := tmp_path / "in").mkdir()
    for crs in (4326, 25832):
        frame = gpd.GeoDataFrame({"x": X}, geometry=gpd.points_from_xy(X, X), crs=crs)
        frame.to_parquet(source / f"{crs}.parquet")
    assert "coordinate systems" in run("fit", source, *ARGS, "--output", tmp_path / "o", status=2)


@pytest.mark.spark
@pytest.mark.parametrize("labelled", ["all"], indirect=True)
@pytest.mark.parametrize("local_times", [False, True])
def test_spark(local_times, labelled, spark, settings, tmp_path):
    from pyspark.ml.linalg import Vectors

    vectors = [Vectors.dense(1, 2), Vectors.sparse(2, {1: 3}), None]
    rows = [(x, j % 2, vectors[j % 3], "a") for j, x in enumerate(X.tolist())]
    columns = [
        "timestamp'1969-12-31 23:00:00.000005' early",
        "array(struct(timestamp'9999-12-30 01:00:00')) late",
        "interval '1-2' year to month months",
        "interval '1 02' day to hour hours",
        "map(1, 1.50) money",
        *["timestamp_ntz'2024-01-01 09:00:00' opens"] * local_times,
    ]
    frame = spark.createDataFrame(rows, ["x", "day", "features", "cluster"])
    frame = frame.selectExpr("*", *columns).withMetadata("x", {"comment": "km"})
    frame.coalesce(1).write.partitionBy("day").parquet(str(tmp_path / "in"))
    settings({"spark.sql.session.timeZone": "America/New_York"})

    def read(folder):
        frame = spark.read.parquet(str(folder)).withColumnRenamed("day", "part").orderBy("x")
        if "cluster_input" in frame.columns:
            frame = frame.drop("cluster").withColumnRenamed("cluster_input", "cluster")
        texts = frame.select(*(frame[name].cast("string") for name in frame.columns))
        return frame.drop("part").schema, texts.collect()

    for folder in labelled(tmp_path / "in"):
        assert read(folder) == read(tmp_path / "in")


@pytest.mark.spark
def test_variants_that_each_file_shreds_in_its_own_way(engine, spark, run, tmp_path):
    if spark.version < "4":
        pytest.skip("there is no such type yet")
    texts = ['{"a":1,"b":"c"}', '{"a":"text"}', "[1.5]"]
    for j, text in enumerate(texts):
        frame = spark.range(j, j + 1).selectExpr("id as x", f"parse_json('{text}') as loose")
        frame.write.mode("append").parquet(str(tmp_path / "in"))
    folder = tmp_path / "out/labels"
    run("fit", tmp_path / "in", *ARGS, "--output", folder.parent, "--engine", engine)
    back = spark.read.parquet(str(folder)).orderBy("x")
    assert [row[0] for row in back.selectExpr("to_json(loose)").collect()] == texts


def test_nanoseconds_in_int96_are_kept(labelled, tmp_path):
    times = pa.array(1_700_000_000_123_456_789 + ROW, pa.timestamp("ns"))
    table = pa.table({"x": X, "t": times})
    pq.write_table(table, tmp_path / "in.parquet", use_deprecated_int96_timestamps=True)
    for folder in labelled(tmp_path / "in.parquet"):
        assert pq.read_table(folder).drop_columns("cluster") == table


def test_csv_labels_show_values_as_people_know_them(fit, tmp_path):
    frame = pandas_frame()[["x", "month", "band", "size"]]
    frame.to_parquet(tmp_path / "in.parquet")
    folder = fit(tmp_path / "in.parquet", *ARGS, "--format", "csv").folder
    first = pd.read_csv(folder / "labels/labels.csv").iloc[0]
    assert first[["month", "band", "size", "customer"]].tolist() == ["2020-01", "(0, 1]", "S", 0]


def test_csv_labels_show_infinite_dates_and_intervals(fit, tmp_path):
    duckdb = pytest.importorskip("duckdb")
    duckdb.sql(
        "select range x, 'infinity'::date a, '-infinity'::timestamp b, date '2024-01-31' c, "
        "interval '1 month 2 days 3500 milliseconds' d from range(3)"
    ).write_parquet(str(tmp_path / "in.parquet"))
    folder = fit(tmp_path / "in.parquet", *ARGS, "--format", "csv").folder
    first = pd.read_csv(folder / "labels/labels.csv", dtype=str).iloc[0]
    assert first[list("abcd")].tolist() == ["infinity", "'-infinity", "2024-01-31", "P1M2DT3.5S"]


def test_a_named_range_index_survives_several_files_and_csv(labelled, fit, tmp_path):
    frame = pd.DataFrame({"x": X}, pd.RangeIndex(100, 100 + 2 * N, 2, name="customer"))
    (source := tmp_path / "in").mkdir()
    frame[:5].to_parquet(source / "a.parquet")
    frame[5:].to_parquet(source / "b.parquet")
    for folder in labelled(source, "--k", 3):
        pd.testing.assert_frame_equal(ordered(pd.read_parquet(folder)), ordered(frame))
    result = fit(source / "b.parquet", "--k", 3, "--format", "csv")
    assert list(pd.read_csv(result.folder / "labels/labels.csv").customer) == list(frame.index[5:])
    assert result.summary["features"] == ["x"]


def test_a_column_without_values_takes_the_type_that_other_files_give_it(labelled, tmp_path):
    (source := tmp_path / "in").mkdir()
    pd.DataFrame({"x": X[:5], "note": np.nan}).to_parquet(source / "a.parquet")
    pd.DataFrame({"x": X[5:], "note": "text"}).to_parquet(source / "b.parquet")
    for folder in labelled(source):
        assert pd.read_parquet(folder).note.value_counts().to_dict() == {"text": N - 5}


def test_an_index_without_a_name_in_a_later_file_is_a_column(fit, tmp_path):
    (source := tmp_path / "in").mkdir()
    pd.DataFrame({"x": X[:5]}).to_parquet(source / "a.parquet")
    pd.DataFrame({"x": X[5:]}, ROW[5:] ** 2).to_parquet(source / "b.parquet")
    assert fit(source, *ARGS).labels["__index_level_0__"].dropna().tolist() == list(ROW[5:] ** 2)


ID_TYPES = {
    "nanoseconds": pa.array(ROW, pa.timestamp("ns", "Europe/Berlin")),
    "date": pa.array(ROW.astype("i4"), pa.date32()),
    "time": pa.array(ROW, pa.time64("us")),
    "duration": pa.array(ROW, pa.duration("ms")),
    "decimal": pa.array([decimal.Decimal(int(j)) / 10 for j in ROW]),
    "unsigned": pa.array(np.uint64(2**64 - 1) - ROW.astype("u8")),
    "uuid": pa.array([uuid.UUID(int=int(j)).bytes for j in ROW], pa.binary(16)),
    "category": pa.array([f"c{j}" for j in ROW]).dictionary_encode(),
    "struct": pa.array([{"shop": int(j) // 5, "till": str(j % 5)} for j in ROW]),
    "list": pa.array([[0] * int(j) for j in ROW]),
    "map": pa.array([[("k", int(j))] for j in ROW], pa.map_(pa.string(), pa.int8())),
}


@pytest.mark.parametrize(
    ("labelled", "kind"),
    [
        *(("local", kind) for kind in ID_TYPES),
        *(pytest.param("all", kind, marks=pytest.mark.spark) for kind in ("nanoseconds", "map")),
    ],
    indirect=["labelled"],
)
def test_any_common_type_can_be_an_id(kind, labelled, tmp_path):
    pq.write_table(pa.table({"x": np.zeros(N), "id": ID_TYPES[kind]}), tmp_path / "in.parquet")
    for folder in labelled(tmp_path / "in.parquet", *ARGS, "--id", "id"):
        labels = pq.read_table(folder)
        assert np.bincount(labels["cluster"]).tolist() == [8, 8, 8]
        assert labels["id"].to_pylist() == pq.read_table(tmp_path / "in.parquet")["id"].to_pylist()
