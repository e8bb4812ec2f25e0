"""Labelling a few rows with a model that was fitted on many."""

import re

import numpy as np
import pandas as pd
import pytest
from conftest import ROOT, results


@pytest.mark.spark
@pytest.mark.slow
def test_the_recipes_for_mlflow_run(spark, tmp_path, monkeypatch, capsys):
    pytest.importorskip("mlflow")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", (tmp_path / "runs").as_uri())
    monkeypatch.setenv("MLFLOW_ALLOW_FILE_STORE", "true")
    monkeypatch.setenv("MLFLOW_DFS_TMP", str(tmp_path / "models"))
    page, names = (ROOT / "docs/next-run.md").read_text(), {}
    for code in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(code, names)
        assert capsys.readouterr().out.splitlines()[-1] == "True"
    names["mlflow"].end_run()
    neighbours = pd.DataFrame(np.random.default_rng(0).random((12, 2)) / 100, columns=["x", "y"])
    assert len(set(names["served"].predict(neighbours))) == 1


@pytest.mark.spark
def test_transform_warns_of_scattering_a_few_rows(spark, caplog):
    from capclust.spark import CapacitatedKMeans

    rows = pd.DataFrame(np.random.default_rng(0).random((400, 2)), columns=["x", "y"])
    model = CapacitatedKMeans(k=4, featuresCols=["x", "y"], maxSize=100).fit(
        spark.createDataFrame(rows)
    )
    few = spark.createDataFrame(rows[:12] / 100)
    assert model.transform(few).toPandas().prediction.nunique() == 4
    assert re.search("exact=False.*scaleLimits=False", caplog.text)
    caplog.clear()
    assert model.setScaleLimits(False).transform(few).toPandas().prediction.nunique() == 1
    assert "balanced among themselves" not in caplog.text


def test_assign_can_keep_the_limits_as_they_were_given(fit, run, table, tmp_path, engine):
    x = np.random.default_rng(0).random((400, 2))
    model, few = fit(table(x), "--k", 4, "--max-size", 100).folder, table(x[:120] / 100, "few")
    arguments = "assign", model, few, "--exact", "--output", tmp_path / "new", "--engine", engine
    assert "--no-scale-limits" in run(*arguments)
    run(*arguments, "--overwrite", "--no-scale-limits")
    assert results(tmp_path / "new").labels.cluster.value_counts().tolist() == [100, 20]
