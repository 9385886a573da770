"""The files under conf/ and jobs/, run as Databricks would run them."""

import re
import sys
from datetime import date, timedelta
from importlib import metadata
from pathlib import Path

import mlflow
import numpy as np
import pandas as pd
import pytest
import yaml

from binshrink_spark import InputError
from binshrink_spark.cli import main
from binshrink_spark.cli.flags import parse_command_line
from binshrink_spark.runs.mlflow.store import Store
from tests.deployment.connect import connect_server
from tests.deployment.limits import refuse_caching, refuse_settings

ROOT = Path(__file__).resolve().parents[1]
BUNDLE = yaml.safe_load((ROOT / "databricks.yml").read_text())
DEFINITIONS = {path: yaml.safe_load(path.read_text()) for path in ROOT.glob("jobs/**/*.yml")}
JOBS = {name: job for file in DEFINITIONS.values() for name, job in file["resources"]["jobs"].items()}
FIRST_DAY = date(2025, 2, 1)
QUICKLY = ["--set=folds=2", "--set=replicates=10"]


def task_words(job, started, target="development", variables=None, task=0, **parameters):
    """The task's parameters once the bundle, and then the scheduler, have filled in theirs."""
    declared = {name: variable.get("default") for name, variable in BUNDLE["variables"].items()}
    values = declared | BUNDLE["targets"][target]["variables"] | (variables or {})
    known = {f"var.{name}": value for name, value in values.items()}
    known |= {"workspace.file_path": str(ROOT), "bundle.target": target, "job.start_time.iso_date": started}

    known["workspace.current_user.userName"] = "me"
    for name, experiment in BUNDLE["resources"]["experiments"].items():
        known[f"resources.experiments.{name}.name"] = experiment["name"]

    def fill(text):
        return re.sub(r"\$\{(.+?)\}|\{\{(.+?)\}\}", lambda found: fill(known[found[1] or found[2]]), text)

    for parameter in job["parameters"]:
        known[f"job.parameters.{parameter['name']}"] = parameters.get(
            parameter["name"], fill(parameter["default"])
        )
    return [fill(word) for word in job["tasks"][task]["python_wheel_task"]["parameters"]]


@pytest.mark.parametrize("name", JOBS)
def test_a_definition_is_a_scheduled_job(name):
    jobs = pytest.importorskip("databricks.bundles.jobs")
    job = jobs.Job.from_dict(JOBS[name])
    assert job.schedule.quartz_cron_expression and job.email_notifications.on_failure
    for task in job.tasks:
        if task.environment_key:
            assert [environment.environment_key for environment in job.environments] == [task.environment_key]
        else:
            assert [cluster.job_cluster_key for cluster in job.job_clusters] == [task.job_cluster_key]
            assert task.libraries[0].whl == "../../dist/*.whl"


def test_the_job_cluster_runs_what_serverless_does():
    serverless, cluster = (
        (job["parameters"], [task["python_wheel_task"] for task in job["tasks"]])
        for job in (JOBS["nightly_ctr"], JOBS["nightly_ctr_cluster"])
    )
    assert serverless == cluster


def test_the_bundle_deploys_where_there_is_only_serverless_compute():
    for name in BUNDLE["include"]:
        assert not any(
            "job_clusters" in job for job in DEFINITIONS[ROOT / name]["resources"]["jobs"].values()
        )


@pytest.mark.parametrize(("name", "task"), [("nightly_ctr", 0), ("nightly_ctr", 1), ("weekly_validation", 0)])
def test_development_shares_no_result_with_production(name, task):
    development, production = (
        parse_command_line(task_words(JOBS[name], "2025-03-01", target, task=task)).options
        for target in BUNDLE["targets"]
    )
    assert development.experiment != production.experiment
    assert not set(development.destinations().values()) & set(production.destinations().values())


def test_production_is_one_deployment_and_its_runs_are_not_shared():
    production = BUNDLE["targets"]["production"]
    assert production["workspace"]["host"] and production["run_as"]["service_principal_name"]
    assert "$" not in production["workspace"]["root_path"]
    assert "@" in production["variables"]["notify"]  # and not the deployer, who has no mailbox
    assert all(experiment["permissions"] for experiment in BUNDLE["resources"]["experiments"].values())
    given = {"scratch": "table:main.private", "log_rows": "false"}
    for job in JOBS.values():
        for task in range(len(job["tasks"])):
            options = parse_command_line(task_words(job, "2025-03-01", "production", given, task)).options
            assert f"/Workspace{options.experiment}".startswith(production["workspace"]["root_path"])
            assert (options.scratch, options.log_rows) == ("table:main.private", False)
    assert not any("/Shared" in path.read_text() for path in ROOT.glob("conf/*"))


@pytest.fixture(scope="module")
def serverless(spark):
    """The jobs run over Spark Connect, with neither a cache nor the session's settings."""
    pytest.importorskip("grpc", reason="this Spark has no Connect")
    from pyspark.sql import SparkSession
    from pyspark.sql.connect.session import SparkSession as RemoteSession

    with connect_server(spark) as url, pytest.MonkeyPatch.context() as patch:
        session = RemoteSession(url)
        patch.setenv("SPARK_CONNECT_MODE_ENABLED", "1")
        for kind in (SparkSession, RemoteSession):
            patch.setattr(kind, "active", lambda: session)
        refuse_caching(patch)
        refuse_settings(patch)
        yield session
        session.client.close()


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("store"))
        uri = Store.find(None).uri
        patch.setenv("MLFLOW_TRACKING_URI", uri)
        yield mlflow.MlflowClient(uri, uri)


@pytest.fixture(scope="module")
def events(serverless, store):
    rng = np.random.default_rng(0)
    ad = rng.integers(150, size=6000)
    log = pd.DataFrame(
        {
            "event_date": [FIRST_DAY + timedelta(int(day)) for day in rng.integers(30, size=len(ad))],
            "ad_id": ad,
            "campaign": [f"c{number % 5}" for number in ad],
            "placement": np.where(ad % 2, "feed", "search"),
            "variant": rng.choice(["treatment", "control"], len(ad)),
            "clicked": rng.random(len(ad)) < rng.beta(4, 16, 150)[ad],
        }
    )
    counts = log.groupby(["ad_id", "placement", "variant"])["clicked"].agg(clicks="sum", impressions="size")
    serverless.sql("CREATE SCHEMA ads")
    serverless.createDataFrame(log).write.saveAsTable("ads.ad_events")
    serverless.createDataFrame(counts.reset_index()).write.saveAsTable("ads.experiment_counts")
    yield log
    serverless.sql("DROP SCHEMA ads CASCADE")


@pytest.fixture
def run_task(events, monkeypatch):
    def run(name, started, *quicker, **parameters):
        task = JOBS[name]["tasks"][0]["python_wheel_task"]
        (entry,) = metadata.distribution(task["package_name"]).entry_points.select(name=task["entry_point"])
        words = task_words(
            JOBS[name],
            started,
            variables={"events": "ads.ad_events", "schema": "ads", "model": "main.ads.rates"},
            **parameters,
        )
        monkeypatch.setattr(sys, "argv", [task["package_name"], *words, *quicker])
        assert entry.load()() is None

    return run


def impressions_before(events, day):
    return events["event_date"].between(day - timedelta(28), day - timedelta(1)).sum()


@pytest.mark.slow
def test_nights_a_rerun_and_a_night_that_the_guard_stops(run_task, events, serverless, store):
    def history():
        query = "SELECT run_date, run_id, count(*), sum(trials) FROM ads.ad_rates_history GROUP BY 1, 2"
        return sorted(map(tuple, serverless.sql(query).collect()))

    days = [date(2025, 3, 1), date(2025, 3, 2)]
    run_task("nightly_ctr", "2025-03-01")
    run_task("nightly_ctr", "2025-03-02", *QUICKLY)
    before = history()
    assert [(day, ads, trials) for day, _, ads, trials in before] == [
        (day, 150, impressions_before(events, day)) for day in days
    ]

    run_task("nightly_ctr", "2025-03-09", *QUICKLY, run_date="2025-03-01", output="null", register="null")
    after = history()
    assert after[1] == before[1] and after[0][2:] == before[0][2:] and len(after) == 2
    assert after[0][1] != before[0][1]
    assert store.get_run(after[0][1]).data.tags["binshrink.run_date"] == "2025-03-01"

    serverless.sql(
        "INSERT INTO ads.ad_events SELECT DATE '2025-03-02', id, 'c0', 'feed', '', false FROM range(400)"
    )
    with pytest.raises(InputError, match="units moved from 150 to 400"):
        run_task("nightly_ctr", "2025-03-03", *QUICKLY)
    with pytest.raises(InputError, match="The input has no rows"):
        run_task("nightly_ctr", "2026-01-01")
    assert history() == after
    assert store.get_model_version_by_alias("main.ads.rates", "champion").run_id == before[1][1]
    assert serverless.sql("SELECT sum(trials) FROM ads.ad_rates").first()[0] == impressions_before(
        events, days[1]
    )
    run_task("nightly_ctr", "2025-03-03", *QUICKLY, guard="null")
    assert serverless.table("ads.ad_rates").count() == 400
    assert serverless.sql("SHOW TABLES IN ads LIKE '*scratch*|*staging*|*previous*'").isEmpty()


def test_the_nightly_forecast(run_task, events, serverless):
    run_task("nightly_ctr", "2025-03-01", task=1)
    for table in ("ad_forecasts", "ad_forecasts_history"):
        totals = serverless.sql(f"SELECT count(*), sum(trials) FROM ads.{table}").first()
        assert tuple(totals) == (150, impressions_before(events, date(2025, 3, 1)))


def test_the_weekly_validation(run_task, serverless):
    run_task("weekly_validation", "2025-03-01", "--set=repeats=1")
    assert (
        serverless.table("ads.validation").count() == serverless.table("ads.validation_history").count() == 13
    )


def test_the_two_arm_experiment(events, serverless):
    assert main(["run", str(ROOT / "conf/two_arm_experiment.yaml")]) == 0
    effects = serverless.table("ads.experiment_effects").toPandas().set_index("ad_id").sort_index()
    rates = events.pivot_table("clicked", "ad_id", "variant")
    assert effects["raw_rate"].to_numpy() == pytest.approx(rates["treatment"] - rates["control"])
    assert effects["estimate"].std() < effects["raw_rate"].std() / 2
