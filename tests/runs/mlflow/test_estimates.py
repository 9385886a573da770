"""Which rows and columns of the estimates a run logs."""

from io import StringIO
from pathlib import Path

import mlflow
import numpy as np
import pandas as pd
import pytest
from pydantic import Field

import binshrink_spark as bs
from binshrink_spark.cli import main
from binshrink_spark.rates.options import EstimateOptions
from binshrink_spark.runs import publish
from binshrink_spark.runs.mlflow import record
from binshrink_spark.runs.mlflow.estimates import named_columns
from binshrink_spark.runs.options import Columns, JobOptions

_rng = np.random.default_rng(0)
ADS = pd.DataFrame(
    {
        "email": [f"person{number}@example.com" for number in range(60)],
        "Site": _rng.choice(["a", "b"], 60),
        "team": np.arange(60) % 10,
        "n": 20 + np.arange(60),
        "y": _rng.binomial(20, _rng.beta(3, 9, 60)),
    }
)
COUNTS = {"successes": "y", "trials": "n"}
QUICKLY = {"method": "linear", "folds": 2, "replicates": 10}


@pytest.fixture(scope="module")
def uri(tmp_path_factory):
    return (tmp_path_factory.mktemp("store") / "mlruns").as_uri()


@pytest.fixture
def logged(uri, tmp_path, monkeypatch):
    """Runs a command, and gives its result and the estimates of its run, which must hold no address."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MLFLOW_ALLOW_FILE_STORE", "true")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)

    def run(command, *arguments, **options):
        result = command(*arguments, **options, tracking=True)
        (last,) = mlflow.MlflowClient(uri).search_runs(["0"], max_results=1)
        assert last.info.status == "FINISHED", last.data.tags
        folder = Path(mlflow.artifacts.download_artifacts(last.info.artifact_uri))
        assert not any(b"@example.com" in path.read_bytes() for path in folder.glob("*.*"))
        (file,) = folder.glob("estimates*.csv")
        return result, pd.read_csv(StringIO(file.read_text()), float_precision="round_trip")

    return run


def test_without_a_key_only_the_named_columns_and_the_rows_number_are_logged(logged, engine):
    ads = ADS.assign(y=ADS["y"].mask(ADS.index == 1, -1), linear="x", row=1, estimate="mine")
    options = {"covariates": ["site"], "group": "team", "run_name": "email", "invalid": "skip"}
    result, rows = logged(bs.estimate, ads, **COUNTS, **QUICKLY, **options, output="out.csv", engine=engine)
    own = list(result.estimates.columns[len(ads.columns) :])
    assert list(rows) == ["row", "Site", "team", "n", "y", *own]
    assert rows["row"].tolist() == [1, *range(3, 61)]
    assert rows["estimate"].tolist() == result.estimates["estimate"].tolist()
    assert "email" in pd.read_csv("out.csv")


def test_score_logs_the_columns_that_its_model_reads(logged):
    model = bs.estimate(ADS, **COUNTS, **QUICKLY, covariates=["Site"]).model
    _, rows = logged(model.score, ADS.rename(columns={"y": "clicks"}), successes="clicks")
    assert list(rows)[:5] == ["row", "Site", "n", "clicks", "raw_rate"]
    _, rows = logged(model.score, ADS, unit="team")
    assert list(rows)[:4] == ["team", "y", "n", "raw_rate"]


def test_a_column_is_not_logged_for_sharing_its_name_with_the_trials_that_the_job_counts(logged):
    model = bs.estimate(ADS.assign(y=ADS["y"] > 4), successes="y", unit="team", **QUICKLY).model
    _, rows = logged(model.score, pd.DataFrame({"trials": ADS["email"], "y": 1}), unit=[])
    assert rows.iloc[0, :3].tolist() == [1, 1, 1]


def test_population_logs_no_other_column_either(logged, spark):
    _, rows = logged(bs.population_mean, spark.createDataFrame(ADS).repartition(1), **COUNTS, share="team")
    assert list(rows) == ["row", "team", "n", "y", "raw_rate", "estimate"]
    assert rows["row"].tolist() == list(range(1, 61))


def test_a_sample_is_the_first_rows_numbered_through_the_files(logged, engine, monkeypatch):
    monkeypatch.setattr(record, "MAX_LOGGED_UNITS", 50)
    monkeypatch.setattr(record, "SAMPLE_ROWS", 30)
    Path("ads").mkdir()
    ADS[:10].to_parquet("ads/a.parquet", index=False)
    ADS[10:].to_parquet("ads/b.parquet", index=False)
    words = ["estimate", "ads", "--successes=y", "--trials=n", "--method=linear", f"--engine={engine}"]
    _, rows = logged(lambda tracking: main([*words, "--folds=2", "--replicates=10"]))
    assert rows["row"].tolist() == list(range(1, 31)) == (rows["n"] - 19).tolist()


@pytest.mark.parametrize("output", ["out.csv", "out"])
def test_a_run_logs_its_own_estimates_although_another_has_replaced_the_output(
    output, logged, engine, monkeypatch
):
    def after_another_run(*arguments, real=publish.log_results):
        bs.estimate(ADS[:20].assign(y=1), **COUNTS, **QUICKLY, output=output, overwrite=True)
        real(*arguments)

    monkeypatch.setattr(publish, "log_results", after_another_run)
    result, rows = logged(bs.estimate, ADS, **COUNTS, **QUICKLY, unit="n", output=output, engine=engine)
    assert sorted(rows["estimate"]) == sorted(result.estimates["estimate"]) and len(rows) == 60


def test_a_failed_run_quotes_no_row(logged, uri):
    with pytest.raises(bs.InputError, match=r"person0@example\.com"):
        logged(bs.estimate, ADS.assign(y=-1), **COUNTS)
    (last,) = mlflow.MlflowClient(uri).search_runs(["0"], max_results=1)
    assert last.data.tags["binshrink.error"].startswith(
        "InputError: Column 'y': negative count in 60 rows. A"
    )
    assert "@" not in last.data.tags["binshrink.error"]


def test_any_new_option_that_names_columns_is_recognised():
    class Options(JobOptions):
        when: Columns = ()
        weight: str | None = Field(None, title="X|COL")

    assert list(named_columns(Options(when=["day", "hour"], weight="w", sheet="email"))) == [
        "day",
        "hour",
        "w",
    ]
    options = EstimateOptions(successes="y", register="email", model="email", method="linear")
    assert list(named_columns(options)) == ["y"]
