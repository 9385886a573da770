"""The command as a process of its own, whose MLflow run is kept by a second one."""

import json
import subprocess
import sys

import mlflow
import pytest

import binshrink_spark as bs

WITHOUT_SPARK = (
    "import sys; sys.modules['pyspark'] = None; from binshrink_spark.cli import process; process()"
)


@pytest.fixture
def estimate(tmp_path):
    bs.datasets.ads(200).to_csv(tmp_path / "ads.csv", index=False)

    def run(words):
        command = [sys.executable, "-c", WITHOUT_SPARK, "estimate", "ads.csv", "--trials=impressions"]
        return subprocess.run([*command, *words.split()], cwd=tmp_path, capture_output=True, text=True)

    return run


def test_a_good_run_and_a_failed_one_are_tracked_without_spark(estimate, tmp_path):
    good = estimate("--successes clicks --summary summary.json --guard 2 --register rates")
    assert good.returncode == 0 and "The first rows" in good.stdout, good.stderr
    assert estimate("--successes absent").returncode == 2

    client = mlflow.MlflowClient(*[f"sqlite:///{tmp_path}/mlflow.db"] * 2)
    failed, finished = client.search_runs(["0"])
    assert (failed.info.status, finished.info.status) == ("FAILED", "FINISHED")
    assert "'absent'" in failed.data.tags["binshrink.error"]
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["engine"], summary["run_id"]) == ("memory", finished.info.run_id)
    assert finished.data.metrics["units"] == 200
    assert client.get_model_version_by_alias("rates", "champion").run_id == finished.info.run_id


def test_a_store_that_cannot_be_opened_stops_the_job_before_it_writes(estimate, tmp_path):
    (tmp_path / "mlflow.db").write_text("Not a database. " * 100)
    done = estimate("--successes clicks --output rates.csv")
    assert done.returncode == 2 and "Error: MLflow cannot be used" in done.stderr
    assert "Traceback" not in done.stderr and not (tmp_path / "rates.csv").exists()
