"""Wherever Spark runs, the results are those of a classic local session."""

import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import mlflow
import pandas as pd
import pyspark
import pytest
import yaml

from tests.deployment.connect import connect_server
from tests.deployment.every_command import RUNS, assert_same_results, run_all, write_inputs

pytestmark = pytest.mark.deployment

ROOT = Path(__file__).resolve().parents[2]
ENVIRONMENT = {
    **os.environ,
    "PYTHONPATH": str(ROOT),
    "PYSPARK_PYTHON": sys.executable,
    "SPARK_HOME": pyspark.__path__[0],
    "SPARK_LOCAL_IP": "127.0.0.1",
}
SUBMIT = [
    Path(pyspark.__path__[0], "bin", "spark-submit"),
    *("--master", "local-cluster[2,1,1024]"),
    *("--conf", "spark.ui.enabled=false", "--conf", "spark.sql.shuffle.partitions=3"),
]


def run(words, folder, status=0, **environment):
    done = subprocess.run(words, cwd=folder, env=ENVIRONMENT | environment, capture_output=True, text=True)
    assert done.returncode == status, done.stderr[-5000:]
    return done


@pytest.fixture(scope="module")
def classic(spark, tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder := tmp_path_factory.mktemp("classic"))
        run_all()
    return folder


@pytest.fixture
def connect_url(spark):
    with connect_server(spark) as url:
        yield url


def test_every_command_in_the_callers_session(classic):
    rows = {name: len(pd.read_parquet(classic / f"{name}.out")) for name in RUNS}
    fewer = {"arms": 54, "rivals": 60, "validate": 13, "forecast": 50, "backfill": 150, "fuse": 6}
    assert rows == dict.fromkeys(RUNS, 400) | fewer
    tracked = [name for name in RUNS if json.loads((classic / f"{name}.json").read_text())["run_id"]]
    assert tracked == ["estimate"]


def test_connect_with_the_limits_of_serverless(connect_url, tmp_path, request):
    with ThreadPoolExecutor(1) as beside:
        client = beside.submit(
            run, [sys.executable, "-m", "tests.deployment.serverless"], tmp_path, SPARK_REMOTE=connect_url
        )
        classic = request.getfixturevalue("classic")
    client.result()
    assert not list(tmp_path.glob("*binshrink*"))
    for name in RUNS:
        assert_same_results(name, tmp_path, classic)


def test_killed_workers_on_separate_executors(classic, tmp_path):
    run([*SUBMIT, ROOT / "tests/deployment/dying_workers.py"], tmp_path)
    assert len(list(tmp_path.glob("killed-arrow-*"))) >= len(RUNS)
    assert len(list(tmp_path.glob("killed-pandas-*"))) >= 2
    for name in RUNS:
        assert_same_results(name, tmp_path, classic)


def test_the_submit_script(classic, tmp_path):
    write_inputs(tmp_path)
    config = {
        **{"command": "estimate", "input": "ads.parquet", "successes": "clicks", "trials": "views"},
        **{"unit": "ad", "covariates": ["site", "bid"], "by": "site", "replicates": 50},
        **{"output": "estimate.out", "summary": "estimate.json"},
    }
    (tmp_path / "job.yaml").write_text(yaml.safe_dump(config))
    words = [*SUBMIT, ROOT / "jobs/submit.py", "run", "job.yaml"]
    assert "Granted executor ID" in run(words, tmp_path).stderr
    assert_same_results("estimate", tmp_path, classic)
    run([*words, "--set", "sede=1"], tmp_path, status=2)


def test_a_cancelled_job_leaves_a_failed_run_and_no_output(tmp_path):
    write_inputs(tmp_path)
    command = [sys.executable, "-m", "binshrink_spark", *RUNS["estimate"].split(), "--output", "out"]
    command.append("--engine=spark")
    with subprocess.Popen(command, cwd=tmp_path, env=ENVIRONMENT, stderr=subprocess.PIPE, text=True) as job:
        next(line for line in job.stderr if "Checking the input" in line)
        job.terminate()
        assert (job.stderr.read(), job.wait()) == ("Interrupted.\n", 1)
    (logged,) = mlflow.MlflowClient(f"sqlite:///{tmp_path}/mlflow.db").search_runs(["0"])
    assert logged.info.status == "FAILED" and not (tmp_path / "out").exists()
