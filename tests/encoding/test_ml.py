"""The Spark ML stage, against the encoder for scikit-learn."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pyspark.ml import Pipeline, PipelineModel
from pyspark.ml.classification import LogisticRegression
from pyspark.ml.feature import VectorAssembler
from pyspark.sql import functions as F
from sklearn.metrics import roc_auc_score

import binshrink_spark as bs
from binshrink_spark.ml import RateEncoder, RateEncoderModel
from tests.deployment.connect import connect_server
from tests.encoding.events import events

ROWS = events().rename(columns={"site": "web.site"}).reset_index(names="row")
PAIR = ["web.site", "ad"]
NEW = pd.DataFrame({"row": range(4), "web.site": ["s1", "s1", "new", None], "ad": [7, 999, 7, 8]})


def added(model, frame):
    return model.transform(frame).toPandas().sort_values("row").iloc[:, len(frame.columns) :]


def assert_agreement(spark, folder, keywords, **settings):
    """On the training rows, and on new rows once the model is saved and loaded."""
    shared = {"combinations": [PAIR], "uncertainty": True, "seed": 3}
    ours, columns = bs.RateEncoder(**shared, **keywords), [*PAIR, *keywords.values()]
    label, trials = ("ctr", "views") if keywords else ("clicked", None)
    expected = ours.fit_transform(ROWS[columns], ROWS[label], ROWS.get(trials))

    # Without a group or a time, a row's fold follows from its place in its partition.
    frame = spark.createDataFrame(ROWS).repartition(3 if keywords else 1).sortWithinPartitions("row")
    settings |= {f"{name}Col": value for name, value in keywords.items()}
    model = RateEncoder(inputCols=PAIR, labelCol=label, weightCol=trials, **shared, **settings).fit(frame)
    np.testing.assert_allclose(added(model, frame), expected, atol=1e-4)

    model.save(str(folder / "model"))
    found = added(RateEncoderModel.load(str(folder / "model")), spark.createDataFrame(NEW))
    np.testing.assert_allclose(found, ours.transform(NEW.reindex(columns=columns)), atol=1e-4)
    assert list(found)[-3:] == ["ad_encoded_sd", "web.site_ad_encoded", "web.site_ad_encoded_sd"]


@pytest.mark.parametrize("keywords", [{}, {"group": "visitor"}, {"time": "day"}])
def test_the_two_encoders_agree(spark, tmp_path, keywords):
    scratch = str(tmp_path / "scratch") if "time" in keywords else None
    assert_agreement(spark, tmp_path, keywords, scratch=scratch)


def assert_no_leak_in_a_pipeline(spark, folder):
    frame = spark.createDataFrame(ROWS[["row", "noise", "clicked"]]).repartition(3)
    stages = [
        RateEncoder(inputCols=["noise"], outputCols=["rate"], labelCol="clicked"),
        VectorAssembler(inputCols=["rate"], outputCol="features"),
        LogisticRegression(labelCol="clicked", maxIter=3),
    ]
    Pipeline(stages=stages).save(str(folder / "unfitted"))
    model = Pipeline.load(str(folder / "unfitted")).fit(frame)
    assert model.stages[-1].summary.areaUnderROC == pytest.approx(0.5, abs=0.04)
    training = added(model.stages[0].copy(), frame)
    assert roc_auc_score(ROWS.clicked, training) == pytest.approx(0.5, abs=0.04)

    path = str(folder / "fitted")
    model.save(path)
    PipelineModel.load(path).write().overwrite().save(path)
    as_new = (
        PipelineModel.load(path).transform(frame.drop("clicked")).orderBy("row").select("rate").toPandas()
    )
    expected = bs.RateEncoder().fit(ROWS[["noise"]], ROWS.clicked).transform(ROWS[["noise"]])
    np.testing.assert_allclose(as_new, expected, atol=1e-4)
    assert roc_auc_score(ROWS.clicked, as_new) > 0.75  # the leak that the learner was spared


def test_noise_gives_a_pipelines_learner_no_signal(spark, tmp_path):
    assert_no_leak_in_a_pipeline(spark, tmp_path)


def test_one_scan_and_no_levels_on_the_driver(spark, monkeypatch):
    read = spark.sparkContext.accumulator(0)

    def counting(batches):
        for batch in batches:
            read.add(len(batch))
            yield batch

    def collect(frame):
        collected.append(len(rows := real(frame)))
        return rows

    collected, columns = [], {f"x{size}": F.col("id") % size for size in (2, 30, 5000, 20_000)}
    frame = spark.range(20_000).mapInPandas(counting, "id long").withColumns(columns)
    frame = frame.withColumn("label", F.rand(0) < 0.2)
    real = type(frame).collect
    monkeypatch.setattr(type(frame), "collect", collect)
    model = RateEncoder(inputCols=list(columns)).fit(frame)
    model.transform(frame).write.format("noop").mode("overwrite").save()
    assert read.value == 20_000 and len(collected) == 2 and sum(collected) < 100


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"labelCol": "views"}, "must hold 0 or 1"),
        ({"labelCol": "true_rate"}, "weightCol. That fails in 3,000 rows"),
        ({"labelCol": "web.site"}, "numbers or booleans"),
        ({"labelCol": "one"}, "only one class"),
        ({"weightCol": "ad"}, "not negative"),
        ({"timeCol": "ad"}, "none may be missing"),
        ({"timeCol": "web.site"}, "Convert text"),
        ({"groupCol": "one"}, "one fold"),
        ({"inputCols": ["add"]}, "Did you mean 'ad'"),
        ({"inputCols": ["list"]}, "text or numbers"),
        ({"inputCols": None}, "no column"),
        ({"outputCols": ["Views"]}, "already has"),
        ({"outputCols": ["a", "b"]}, "needs 1 name"),
    ],
)
def test_bad_input_is_refused(spark, keywords, message):
    frame = spark.createDataFrame(ROWS).withColumns({"one": F.lit(1), "list": F.array("row")})
    with pytest.raises(bs.InputError, match=message):
        RateEncoder(**{"inputCols": ["ad"], "labelCol": "clicked"} | keywords).fit(frame)


@pytest.mark.deployment
def test_under_spark_connect(spark, tmp_path):
    with connect_server(spark) as url:
        done = subprocess.run(
            [sys.executable, "-m", "tests.encoding.test_ml", tmp_path],
            cwd=Path(__file__).parents[2],
            env={**os.environ, "SPARK_REMOTE": url},
            capture_output=True,
            text=True,
        )
    assert done.returncode == 0, done.stderr[-5000:]


if __name__ == "__main__":  # the client of Spark Connect
    from pyspark.sql import SparkSession

    from tests.deployment.limits import refuse_caching, refuse_settings

    client, place = SparkSession.builder.getOrCreate(), Path(sys.argv[1])
    assert_no_leak_in_a_pipeline(client, place)
    refuse_caching(pytest.MonkeyPatch())
    refuse_settings(pytest.MonkeyPatch())
    assert_agreement(client, place, {"time": "day"}, scratch=str(place / "scratch"))
