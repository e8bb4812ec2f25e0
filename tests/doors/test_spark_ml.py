"""The Spark ML door. The same suite runs on classic Spark and on Spark Connect."""

import datetime
import decimal
import doctest
import importlib
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from conftest import REMOTE
from pyspark.ml import Pipeline, PipelineModel
from pyspark.ml.evaluation import ClusteringEvaluator
from pyspark.ml.feature import VectorAssembler
from pyspark.ml.linalg import Vectors
from pyspark.ml.tuning import CrossValidator, ParamGridBuilder
from pyspark.sql import functions as F
from samples import awkward, blobs

import capclust
from capclust.spark import CapacitatedKMeans, CapacitatedKMeansModel, CapacitatedKMedians

pytestmark = pytest.mark.spark
XY = ["x", "y"]


@pytest.fixture(scope="module")
def frame(spark):
    rows = pd.DataFrame(blobs([400, 150, 50]), columns=XY).assign(id=np.arange(600))
    return spark.createDataFrame(rows).coalesce(2)


@pytest.fixture(scope="module")
def model(frame):
    return CapacitatedKMeans(k=3, featuresCols=XY, minSize=150, maxSize=210).fit(frame)


def sizes(labelled):
    return [row[1] for row in sorted(labelled.groupBy("prediction").count().collect())]


def labels(labelled):
    return [row.prediction for row in sorted(labelled.select("id", "prediction").collect())]


def test_fit_then_transform_keeps_the_limits_and_matches_the_summary(model, frame):
    counted = sizes(model.transform(frame))
    assert counted == model.summary.clusterSizes and 150 <= min(counted) <= max(counted) <= 210
    assert (
        model.summary["assignment_gap"] < 1e-9 and len(model.clusterCenters()) == model.getK() == 3
    )
    assert "600" in model._repr_html_() and model.plot().collections


def test_summaries_merged_in_a_tree_give_the_same_model(frame, monkeypatch):
    from capclust._engine.spark import jobs as engine

    estimator = CapacitatedKMeans(k=3, featuresCols=XY)
    flat = estimator.fit(frame).summary
    shuffles, repartition = [], type(frame).repartition
    for name, value in {"FAN_IN": 2, "SHARDS": 1, "VALUES_PER_SUMMARY": 1}.items():
        monkeypatch.setattr(engine, name, value)
    monkeypatch.setattr(engine, "_count_cores", lambda _: 5)
    scattered = frame.repartition(5)
    monkeypatch.setattr(
        type(frame), "repartition", lambda *args: shuffles.append(args[1]) or repartition(*args)
    )
    tree = estimator.fit(scattered).summary
    assert shuffles[:3] == [3, 2, "shard"]
    assert tree["centers"] == flat["centers"] and tree["sizes"] == flat["sizes"]
    assert tree["cost"] == pytest.approx(flat["cost"], rel=1e-12)


def test_transform_scales_the_limits_to_another_frame(model, frame):
    counted = sizes(model.transform(frame.where("id < 101")))
    assert sum(counted) == 101 and 25 <= min(counted) <= max(counted) <= 36
    assert model.transform(frame.where("id < 0")).count() == 0


def test_the_price_rule_starts_no_job_and_works_on_a_stream(model, frame, spark, tmp_path):
    broken = spark.range(1).select(
        *(F.raise_error(F.lit("ran")).cast("double").alias(name) for name in XY)
    )
    assert model.transform(broken, {model.exact: False}).columns == [*XY, "prediction"]

    frame.write.parquet(str(tmp_path / "rows"))
    stream = model.transform(spark.readStream.schema(frame.schema).parquet(str(tmp_path / "rows")))
    writer = stream.writeStream.option("checkpointLocation", str(tmp_path / "checkpoint"))
    writer.trigger(availableNow=True).start(str(tmp_path / "out"), "parquet").awaitTermination()
    streamed = labels(spark.read.parquet(str(tmp_path / "out")))
    assert streamed == labels(model.transform(frame))
    assert model.predict(Vectors.dense(*frame.first()[:2])) == streamed[0]


def test_vectors_dense_or_sparse_and_arrays_give_the_result_of_plain_columns(spark):
    x = blobs([40, 20], d=4) * (np.random.default_rng(0).random((60, 4)) < 0.6)
    rows = [
        (
            j,
            Vectors.sparse(4, {i: v for i, v in enumerate(row) if v})
            if j % 2
            else Vectors.dense(row),
            row,
            *row,
        )
        for j, row in enumerate(x.tolist())
    ]
    frame = spark.createDataFrame(rows, ["id", "features", "array", *"abcd"])
    plain, *others = (
        labels(CapacitatedKMedians(k=3, idCol="id", **where).fit(frame).transform(frame))
        for where in ({"featuresCols": list("abcd")}, {}, {"featuresCol": "array"})
    )
    assert others == [plain, plain] and np.bincount(plain).tolist() == [20, 20, 20]


def test_other_columns_pass_through_whatever_their_types_and_names(spark):
    schema = "`a.b` decimal(9, 2), `c ``d``` float, m map<string, int>, t timestamp, "
    schema += "i interval day to second, s struct<u: array<binary>>, x0 string"
    rows = [
        (
            decimal.Decimal(j),
            float(j),
            {"k": j},
            datetime.datetime(1500 + j, 3, 1),
            datetime.timedelta(j),
            ([b"\0"],),
            None,
        )
        for j in range(6)
    ]
    frame = spark.createDataFrame(rows, schema).selectExpr("*", "1 as twin", "2 as twin")
    result = CapacitatedKMeans(k=2, featuresCols=["a.b", "c `d`"]).fit(frame).transform(frame)
    assert result.schema.fields[:-1] == frame.schema.fields
    assert [row[:-1] for row in result.collect()] == [row[:] for row in frame.collect()]


def test_identical_rows_without_an_id_are_divided_exactly_on_a_shuffled_frame(spark):
    rows = pd.DataFrame(awkward("origin", 6000), columns=XY).assign(note=np.arange(6000) % 7)
    frame = spark.createDataFrame(rows).repartition(3)
    model = CapacitatedKMeans(k=6, featuresCols=XY, coresetSize=300).fit(frame)
    assert sizes(model.transform(frame)) == [1000] * 6


def test_the_options_of_the_batch_job_work(frame, spark):
    more = frame.withColumn("need", F.col("id") % 5).unionByName(
        spark.createDataFrame([(None, 0.0, 600, 1)], "x double, y double, id long, need long")
    )
    estimator = CapacitatedKMeans(
        featuresCols=XY, demandCol="need", maxSize=250, metric="haversine", medoids=True
    )
    with pytest.raises(ValueError, match="'x' has 1 value that is null"):
        estimator.fit(more)
    result = estimator.setBadRows("skip").fit(more).transform(more).toPandas()
    load = result.groupby("prediction").need.sum()
    assert len(load) == 5 and load.max() <= 250 and result.prediction.isna().sum() == 1


@pytest.mark.slow
def test_a_pipeline_is_cross_validated_saved_over_itself_and_loaded(frame, tmp_path):
    cluster = CapacitatedKMeans(tolerance=0.5)
    pipeline = Pipeline(stages=[VectorAssembler(inputCols=XY, outputCol="features"), cluster])
    grid = ParamGridBuilder().addGrid(cluster.k, [2, 6]).build()
    tuned = CrossValidator(
        estimator=pipeline,
        estimatorParamMaps=grid,
        evaluator=ClusteringEvaluator(),
        numFolds=2,
        seed=0,
    ).fit(frame)
    best, path = tuned.bestModel, str(tmp_path / "pipeline")
    assert best.stages[1].getK() == [2, 6][np.argmax(tuned.avgMetrics)]
    best.save(path)
    assert labels(PipelineModel.load(path).transform(frame)) == labels(best.transform(frame))

    for _ in range(2):
        cluster.write().overwrite().save(str(tmp_path / "estimator"))
    assert CapacitatedKMeans.load(str(tmp_path / "estimator")).getTolerance() == 0.5


def test_one_stored_model_serves_spark_ml_the_command_line_and_memory(model, frame, tmp_path, run):
    path, expected = str(tmp_path / "model"), labels(model.transform(frame))
    model.save(path)
    with pytest.raises(ValueError, match="already exists"):
        model.save(path)
    model.write().overwrite().save(path)
    rows = pd.DataFrame(frame.collect(), columns=frame.columns)
    rows.to_parquet(tmp_path / "rows.parquet")

    assert capclust.CapacitatedKMeans.load(path).predict(rows[XY]).tolist() == expected
    run("assign", path, tmp_path / "rows.parquet", "--output", tmp_path / "out")
    assert pd.read_parquet(tmp_path / "out/labels").cluster.tolist() == expected
    assert (
        labels(CapacitatedKMeansModel.load(str(tmp_path / "out/model")).transform(frame))
        == expected
    )


@pytest.mark.skipif(REMOTE, reason="a second Connect server would want the same port")
@pytest.mark.slow
def test_a_model_loads_in_a_new_process(model, tmp_path):
    model.save(str(tmp_path / "model"))
    script = (
        "import sys; from pyspark.sql import SparkSession; from capclust.spark import "
        "CapacitatedKMeansModel as M\n"
        "SparkSession.builder.master('local[1]').config('spark.ui.enabled', False).getOrCreate()\n"
        "model = M.load(sys.argv[1]); print([model.getMaxSize(), *model.prices.tolist()])"
    )
    printed = subprocess.run(
        [sys.executable, "-c", script, tmp_path / "model"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert json.loads(printed.stdout.splitlines()[-1]) == [210, *model.prices]


def test_the_session_is_left_as_it_was(frame, spark):
    before = sorted(spark.sql("set").collect())
    kept = None if REMOTE else set(spark.sparkContext._jsc.getPersistentRDDs())
    CapacitatedKMeans(k=2, featuresCols=XY).fit(frame)
    assert sorted(spark.sql("set").collect()) == before and not frame.storageLevel.useMemory
    if not REMOTE:
        assert set(spark.sparkContext._jsc.getPersistentRDDs()) <= kept
        assert spark.sparkContext.getLocalProperty("spark.job.description") is None
        jobs = spark.sparkContext._jsc.sc().statusStore().jobsList(None)
        assert jobs.head().description().get() == "capclust: shapes"


def test_a_frame_that_would_change_between_passes_is_held_still_and_freed(frame, spark):
    unsteady = frame.withColumn("x", F.expr("x + unix_micros(current_timestamp()) % 1000003"))
    kept = None if REMOTE else set(spark.sparkContext._jsc.getPersistentRDDs())
    assert CapacitatedKMeans(k=2, featuresCols=XY).fit(unsteady).summary.clusterSizes == [300, 300]
    assert REMOTE or set(spark.sparkContext._jsc.getPersistentRDDs()) <= kept


def test_a_mistyped_parameter_gets_a_suggestion():
    with pytest.raises(ValueError, match="Did you mean 'maxSize'"):
        CapacitatedKMeans(max_size=3)


def test_a_saved_model_is_found_and_kept_whatever_its_name(model, tmp_path):
    model.save(path := str(tmp_path / "m[1]"))
    with pytest.raises(capclust.StorageError, match="already exists"):
        model.save(path)
    with pytest.raises(capclust.StorageError, match="Spark ML saved"):
        capclust.CapacitatedKMeans.load(path).save(path)
    np.testing.assert_array_equal(CapacitatedKMeansModel.load(path).prices, model.prices)


def test_a_table_is_not_taken_for_its_column_names():
    with pytest.raises(capclust.InputError, match="to_numpy"):
        CapacitatedKMeans(centers=pd.DataFrame([[5, 6], [7, 8]]))


def test_a_model_of_columns_can_be_turned_to_a_vector(model, frame):
    arrays = frame.select("id", F.array(*XY).alias("v"))
    assert labels(model.copy().setFeaturesCol("v").transform(arrays)) == labels(
        model.transform(frame)
    )


def test_a_frame_of_only_bad_rows_is_refused_or_skipped(model, frame):
    bad = frame.withColumn("x", F.lit(None).cast("double"))
    with pytest.raises(capclust.InputError, match='badRows="skip"'):
        model.transform(bad)
    assert labels(model.copy().setBadRows("skip").transform(bad)) == [None] * 600


@pytest.mark.skipif(bool(REMOTE), reason="Connect has no checkpoint folder")
def test_fit_leaves_nothing_in_the_checkpoint_folder(spark, frame, tmp_path):
    context = spark.sparkContext
    context.setCheckpointDir(str(tmp_path))
    try:
        CapacitatedKMeans(k=2, featuresCols=XY).fit(frame.limit(50))
    finally:
        context._jsc.sc().setCheckpointDir(None)
    assert [list(folder.iterdir()) for folder in tmp_path.iterdir()] == [[]]


def test_the_docstring_example_runs(spark):
    module = importlib.import_module("capclust.spark._estimators")
    names = {"spark": spark, "CapacitatedKMeans": module.CapacitatedKMeans}
    example = doctest.DocTestParser().get_doctest(
        module.CapacitatedKMeans.__doc__, names, "", "", 0
    )
    result = doctest.DocTestRunner().run(example)
    assert result.attempted and not result.failed
