"""Real Delta tables, on Sail: a Spark Connect server that needs no jars, and cannot cache."""

import json
from contextvars import copy_context

import mlflow
import numpy as np
import pandas as pd
import pyspark
import pytest

import binshrink_spark as bs
from binshrink_spark.engine.spark.scratch import Schema
from binshrink_spark.io.progress import on_progress
from binshrink_spark.runs.mlflow.store import Store

pytestmark = [
    pytest.mark.deployment,
    pytest.mark.skipif(pyspark.__version__ >= "4.3", reason="Sail 0.7 refuses PySpark 4.3"),
]

COLUMNS = {"successes": "clicks", "trials": "views", "method": "linear", "replicates": 10}
_rng = np.random.default_rng(0)
ADS = pd.DataFrame(
    {
        "ad": range(200),
        "site": ["a", "b"] * 100,
        "views": 20,
        "clicks": _rng.binomial(20, _rng.beta(3, 9, 200)),
    }
)


@pytest.fixture
def sail(tmp_path, monkeypatch):
    from pyspark.sql import SparkSession
    from pyspark.sql.connect.session import SparkSession as RemoteSession

    monkeypatch.chdir(tmp_path)
    server = pytest.importorskip("pysail.spark").SparkConnectServer("127.0.0.1", 0)
    server.start()
    session = RemoteSession(f"sc://127.0.0.1:{server.listening_address[1]}")
    monkeypatch.setenv("SPARK_CONNECT_MODE_ENABLED", "1")
    for kind in (SparkSession, RemoteSession):
        monkeypatch.setattr(kind, "active", lambda: session)
    session.createDataFrame(ADS).write.format("delta").saveAsTable("ads", path=str(tmp_path / "ads"))
    yield session
    session.client.close()
    server.stop()


def estimate(data, meanwhile=lambda stage: None, **options):
    context = copy_context()
    context.run(on_progress.set, meanwhile)
    return context.run(bs.estimate, data, **COLUMNS, **options)


def totals(frame):
    return tuple(frame.selectExpr("count(*)", "sum(views)").first())


@pytest.mark.parametrize("name", ["table:ads", "ads"])
def test_rows_that_arrive_are_in_no_result_and_the_version_is_logged(sail, name):
    sail.sql("INSERT INTO ads VALUES (999, 'a', 5, 1)")
    arrivals = []

    def arrive(stage):
        if arrivals or stage == "Checking the input":
            arrivals.append(stage)
        if len(arrivals) > 1:
            sail.sql("INSERT INTO ads VALUES (1000, 'a', 7, 1)")

    result = estimate(name, arrive, unit="ad", unique_units=True, tracking=True)
    assert sail.table("ads").count() > 201
    assert (result.summary.units, totals(result.estimates)) == (201, (201, 4005))
    run = mlflow.MlflowClient(Store.find(None).uri).get_run(result.summary.run_id)
    assert run.data.tags["binshrink.input.version"] == "1"
    dataset = run.inputs.dataset_inputs[0].dataset
    place = "delta_table_name" if name.startswith("table:") else "path"
    assert dataset.source_type == "delta_table"
    assert json.loads(dataset.source) == {place: "ads", "delta_table_version": 1}


def test_a_keyless_job_replaces_the_rows_of_tables_and_keeps_their_layout(sail, tmp_path):
    frame = estimate("table:ads", output=tmp_path / "first").estimates
    columns = ", ".join(f"{name} {kind} COMMENT 'mine'" for name, kind in frame.dtypes)
    sail.sql(f"CREATE TABLE rates ({columns}) USING delta PARTITIONED BY (site) LOCATION '{tmp_path}/rates'")
    sail.sql(
        f"CREATE TABLE history ({columns}, run_id string, run_date date) USING delta "
        f"PARTITIONED BY (run_date) LOCATION '{tmp_path}/history'"
    )
    targets = {"output": "table:rates", "history": "table:history", "overwrite": True}
    for day, where in [(1, "ad < 150"), (2, None), (1, "site = 'a'")]:
        result = estimate("table:ads", where=where, run_date=f"2025-03-0{day}", **targets)

    assert totals(sail.table("rates")) == totals(result.estimates) == (100, 2000)
    assert sorted(
        (day.day, rows) for day, rows in sail.table("history").groupBy("run_date").count().collect()
    ) == [(1, 100), (2, 200)]
    log = "".join(path.read_text() for path in (tmp_path / "rates/_delta_log").glob("*.json"))
    assert log.count('"metaData"') == 1 and '"partitionColumns":["site"]' in log
    assert {row.tableName for row in sail.sql("SHOW TABLES").collect()} == {"ads", "rates", "history"}


def test_an_unpartitioned_history_gains_and_spares_columns_and_refuses_a_conflict_before_the_fit(
    sail, tmp_path
):
    sail.sql(
        "CREATE TABLE history (ad long NOT NULL, run_date date NOT NULL, estimate double) USING delta "
        f"LOCATION '{tmp_path}/history'"
    )
    night = {"unit": "ad", "history": "table:history", "size_feature": False}
    estimate("table:ads", run_date="2025-03-01", **night)
    estimate("table:ads", run_date="2025-03-02", covariates="site", **night)
    result = estimate("table:ads", run_date="2025-03-03", **night)
    assert "prediction" not in result.estimates.columns
    found = sail.sql("SELECT day(run_date), count(*), count(prediction) FROM history GROUP BY 1")
    assert sorted(map(tuple, found.collect())) == [(1, 200, 0), (2, 200, 200), (3, 200, 0)]

    stages = []
    with pytest.raises(bs.InputError, match="'ad' is bigint in the table and string in this run"):
        estimate(sail.table("ads").selectExpr("string(ad) AS ad", "views", "clicks"), stages.append, **night)
    assert stages == ["Checking the input"]


def test_a_new_table_maps_its_columns_where_a_nested_name_needs_it(sail, tmp_path, monkeypatch):
    from pyspark.sql.connect.readwriter import DataFrameWriter

    def as_delta(writer, name, real=DataFrameWriter.saveAsTable, **keywords):  # Sail's default is Parquet
        real(writer.format("delta").option("path", str(tmp_path / name)), name, **keywords)

    monkeypatch.setattr(DataFrameWriter, "saveAsTable", as_delta)
    for name, field in [("plain", "id"), ("mapped", "ad id")]:
        Schema("", sail).write(sail.range(1).selectExpr(f"array(named_struct('{field}', id)) AS ads"), name)
        log = "".join(path.read_text() for path in (tmp_path / name).glob("_delta_log/*.json"))
        assert ('"delta.columnMapping.mode":"name"' in log) == (name == "mapped")


def test_a_history_gains_a_name_that_needs_column_mapping_only_if_it_has_that(sail, tmp_path):
    for name, mode in [("plain", "none"), ("mapped", "name")]:
        sail.sql(
            f"CREATE TABLE {name} (run_date date) USING delta LOCATION '{tmp_path}/{name}' "
            f"TBLPROPERTIES ('delta.columnMapping.mode' = '{mode}')"
        )
    ads, stages = sail.table("ads").withColumnRenamed("ad", "ad id"), []
    with pytest.raises(bs.InputError, match=r"cannot gain 'ad id'.*ALTER TABLE plain SET TBLPROPERTIES"):
        estimate(ads, stages.append, unit="ad id", history="table:plain")
    assert stages == ["Checking the input"]
    estimate(ads, unit="ad id", history="table:mapped")
    assert sail.table("mapped").select("`ad id`").dropna().count() == 200
