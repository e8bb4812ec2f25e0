"""`transform` on any frame, judged on the rows that are written. It runs on Connect too."""

import os
import random

import numpy as np
import pandas as pd
import pytest
from conftest import REMOTE
from pyspark.ml.feature import VectorAssembler
from pyspark.ml.linalg import Vectors
from pyspark.sql import Window
from pyspark.sql import functions as F

from capclust import InputError
from capclust._compat.spark_internals import is_repeatable
from capclust.spark import CapacitatedKMeans

pytestmark = pytest.mark.spark
XY, K = ["x", "y"], 4
# `make test-slow` asks for more.
PLANS = int(os.environ.get("CAPCLUST_TEST_PLANS", "2"))


@pytest.fixture(scope="module")
def rows(spark, tmp_path_factory):
    """3,000 rows in three files. `tied` has nine values, and `note` is unlike in every row."""
    folder, rng = tmp_path_factory.mktemp("rows"), np.random.default_rng(0)
    frame = pd.DataFrame(rng.lognormal(size=(3000, 2)), columns=XY)
    frame = frame.assign(key=np.arange(3000), tied=rng.integers(0, 9, 3000).astype(float))
    frame = frame.assign(note=[f"row {rng.random()}" for _ in range(3000)])
    for part in range(3):
        frame[part::3].to_parquet(folder / f"{part}.parquet", index=False)
    return spark.read.parquet(str(folder))


@pytest.fixture(scope="module")
def model(rows):
    return CapacitatedKMeans(k=K, featuresCols=XY).fit(rows)


@pytest.fixture
def written(tmp_path):
    def write(frame):
        frame.write.mode("overwrite").parquet(str(tmp_path / "written"))
        return pd.read_parquet(tmp_path / "written")

    return write


def check_balanced(labels):
    sizes = np.bincount(labels.prediction, minlength=K)
    assert sizes.max() - sizes.min() <= 1, sizes


def pairs(labels):
    return sorted(zip(labels.key, labels.prediction, strict=True))


def tied(frame):
    return frame.withColumns({"x": F.col("tied"), "y": F.lit(0.0)})


STEPS = {
    "shuffle": lambda frame, rng: frame.repartition(rng.choice([2, 3, 5])),
    "sample": lambda frame, rng: frame.sample(0.7, seed=rng.randrange(9)),
    "limit": lambda frame, rng: frame.limit(rng.randrange(500, 1500)),
    "distinct": lambda frame, rng: frame.withColumn("key", F.col("key") % 701).dropDuplicates(
        ["key"]
    ),
    "join": lambda frame, rng: frame.join(
        frame.sparkSession.range(0, 3000, rng.choice([1, 2])).toDF("key"), "key"
    ),
    "union": lambda frame, rng: frame.unionByName(frame.where("key % 3 = 0")),
    "ties": lambda frame, rng: tied(frame),
    "random": lambda frame, rng: frame.where(F.rand() < 0.9),
}


@pytest.mark.scalable
@pytest.mark.parametrize("seed", range(PLANS))
def test_generated_plans_keep_the_limits_and_give_each_row_one_label(seed, rows, model, written):
    # Each step leads some plan, and Connect takes the plans that classic Spark does not.
    rng, frame = random.Random(2 * seed + REMOTE), rows
    names = [
        list(STEPS)[(2 * seed + REMOTE) % len(STEPS)],
        *rng.sample(list(STEPS), rng.randint(1, 3)),
    ]
    for name in names:
        frame = STEPS[name](frame, rng)
    out = model.transform(frame)
    labels = written(out)
    check_balanced(labels)
    assert list(labels) == [*frame.columns, "prediction"], names
    assert pairs(written(out.select("key", "prediction"))) == pairs(labels), names
    assert pairs(written(out.where("prediction = 1"))) == pairs(labels[labels.prediction == 1])
    if not {"sample", "limit", "distinct", "random"} & set(names):
        assert sorted(labels.note) == sorted(written(frame).note), names


@pytest.mark.parametrize("step", ["sample", "limit"])
def test_the_sizes_written_are_those_of_the_summary(step, rows, written):
    frame = rows.repartition(4)
    frame = frame.sample(0.5, seed=1) if step == "sample" else frame.limit(1000)
    model = CapacitatedKMeans(k=K, featuresCols=XY).fit(frame)
    out = model.transform(frame)
    labels = written(out)
    check_balanced(labels)
    assert sorted(np.bincount(labels.prediction)) == sorted(model.summary.clusterSizes)
    assert out.select(frame["key"]).columns == ["key"]


def test_tied_rows_have_one_label_with_no_id_a_made_up_id_or_a_large_one(rows, model, written):
    frame = tied(rows).repartition(4)
    large = F.when(F.col("key") > 0, F.col("key") + 2**60)
    for ids in (None, F.monotonically_increasing_id(), large):
        given = frame if ids is None else frame.withColumn("id", ids)
        out = model.transform(given, {} if ids is None else {model.idCol: "id"})
        labels = written(out)
        check_balanced(labels)
        assert pairs(written(out.select("key", "prediction"))) == pairs(labels)


@pytest.mark.parametrize("exact", [True, False])
def test_a_filter_on_the_prediction_never_meets_rows_that_a_join_drops(exact, rows, model, spark):
    holes = rows.withColumn("x", F.when(F.col("key") % 2 == 0, F.col("x")))
    out = model.transform(
        holes.join(spark.range(0, 3000, 2).toDF("key"), "key"), {model.exact: exact}
    )
    first = [row.key for row in out.collect() if row.prediction == 0]
    assert sorted(row.key for row in out.where("prediction = 0").collect()) == sorted(first)
    assert out.join(spark.range(1).toDF("prediction"), "prediction").count() == len(first) > 300


def test_stored_vectors_work_as_features_and_as_passengers(spark, model, written, tmp_path):
    vectors = [Vectors.dense(j, 1) if j % 2 else Vectors.sparse(2, {0: j}) for j in range(40)]
    made = [(float(j), 1.0, vector) for j, vector in enumerate(vectors)]
    spark.createDataFrame(made, [*XY, "features"]).write.parquet(str(tmp_path / "vectors"))
    frame = spark.read.parquet(str(tmp_path / "vectors"))
    for fitted in (CapacitatedKMeans(k=K).fit(frame), model):
        out = fitted.transform(frame)
        check_balanced(written(out))
        assert [row.features for row in sorted(out.collect())] == vectors


def test_the_order_of_a_sorted_frame_is_kept(rows, model):
    out = model.transform(rows.orderBy(F.desc("key")))
    assert [row.key for row in out.collect()] == list(range(2999, -1, -1))


def test_settings_of_the_session_change_nothing(rows, model, settings, written):
    frame = tied(rows).selectExpr("*", "timestamp_seconds(1730610000 + key * 60) as id").limit(400)
    settings(
        {
            "spark.sql.ansi.enabled": "false",
            "spark.sql.adaptive.enabled": "false",
            "spark.sql.caseSensitive": "true",
            "spark.sql.execution.arrow.maxRecordsPerBatch": "7",
            "spark.sql.execution.arrow.useLargeVarTypes": "true",
            "spark.sql.parser.quotedRegexColumnNames": "true",
            "spark.sql.session.timeZone": "America/New_York",
        }
    )
    check_balanced(written(model.transform(frame, {model.idCol: "id"})))


def test_only_plans_that_may_vary_are_pinned(rows, spark, tmp_path):
    (tmp_path / "rows.csv").write_text("1,2\n")
    chance = F.udf(lambda _: random.random(), "double")
    steady = [
        rows,
        rows.where("x > 1").selectExpr("key", "abs(x) + cast(y as float) as z").repartition(3),
        rows.join(spark.range(9).toDF("key"), "key").union(rows.select("key", *XY, "tied", "note")),
        *([] if REMOTE else [VectorAssembler(inputCols=XY, outputCol="v").transform(rows)]),
        *([] if REMOTE else [rows.limit(5).localCheckpoint()]),
    ]
    unsteady = [
        rows.withColumn("x", chance("key")),
        rows.where(F.rand(1) < 0.5),
        rows.withColumn("x", F.unix_timestamp()),
        rows.withColumn("x", F.spark_partition_id()),
        rows.groupBy("tied").agg(F.first("x")),
        rows.withColumn("n", F.row_number().over(Window.partitionBy("tied").orderBy("tied"))),
        rows.select(*(F.lit(j).alias(f"c{j}") for j in range(40)), F.rand().alias("x")),
        spark.read.option("mode", "DROPMALFORMED").csv(str(tmp_path / "rows.csv"), "x int, y int"),
    ]
    assert [is_repeatable(frame) for frame in steady] == [True] * len(steady)
    assert [is_repeatable(frame) for frame in unsteady] == [False] * len(unsteady)


def test_a_session_without_checkpoints_refuses_only_what_needs_one(
    rows, model, written, monkeypatch
):
    def forbidden(*_):
        raise RuntimeError("[NOT_SUPPORTED_WITH_SERVERLESS] CHECKPOINT is not supported.")

    monkeypatch.setattr(type(rows), "localCheckpoint", forbidden)
    check_balanced(written(model.transform(tied(rows))))
    with pytest.raises(InputError, match="Write the frame to Parquet"):
        model.transform(rows.repartition(4).limit(1000))
    unsteady = rows.withColumn("x", F.expr("x + unix_micros(current_timestamp()) % 1000003"))
    with pytest.raises(InputError, match="changed between two passes"):
        CapacitatedKMeans(k=2, featuresCols=XY).fit(unsteady)


@pytest.mark.parametrize(("name", "ours"), [("maxIter", "effort"), ("distanceMeasure", "metric")])
def test_a_parameter_of_mllib_points_to_ours(name, ours):
    with pytest.raises(InputError, match=ours):
        CapacitatedKMeans(**{name: 20})
    with pytest.raises(InputError, match=ours):
        getattr(CapacitatedKMeans(), f"set{name[0].upper()}{name[1:]}")(20)
