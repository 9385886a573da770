"""The job around a command, with a command that only copies its input."""

import errno
import json
import os
import socket
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from threading import Thread

import mlflow
import pandas as pd
import pytest
from mlflow.exceptions import RestException
from mlflow.tracking._model_registry import utils as registry
from pydantic import Field

from binshrink_spark import InputError
from binshrink_spark.base.staging import WriteError
from binshrink_spark.base.summary import Summary
from binshrink_spark.cli.terminal import show
from binshrink_spark.engine.output import output_of
from binshrink_spark.runs import build
from binshrink_spark.runs.job import run_job
from binshrink_spark.runs.mlflow import record
from binshrink_spark.runs.mlflow import store as tracking_store
from binshrink_spark.runs.mlflow.store import Store
from binshrink_spark.runs.options import JobOptions
from binshrink_spark.runs.outcome import Outcome
from binshrink_spark.runs.review import Listing, Plot, Review
from tests.deployment.limits import refuse

ROWS = pd.DataFrame({"ad": ["[bold]a[/]", "=1+1", "\x1b[2Jc"], "id": [2**53 + 1, 2, 3]}, index=[7, 7, 5])
SKIPPED = "2 rows were skipped as invalid: negative (2)."


def copy(input=ROWS, *, units=3, rate=0.1, meanwhile=lambda: None, kind=JobOptions, objections=(), **given):
    """Copy the input."""
    options = kind.parse(given)

    def review(summary):
        plot = Plot("line", "A line", "", lambda figure: None)
        listing = Listing("Methods", ["name"], [["[red]raw"]], on_terminal=True)
        examples = Listing("Examples", ["id"], [["unit seven"]], shows_units=True)
        metrics = {"risk": 0.5, "absent": None, "nan": float("nan")}
        return Review("Copy", ["All *is* well."], metrics, [plot], [listing, examples])

    def compute(job):
        source = job.read(input, options)
        source.notes.append("A guess was made.")
        meanwhile()
        summary = Summary(rows_skipped=2, skipped_by_reason={"negative": 2})
        tables = {"segments": pd.DataFrame({"site": ["a"]})}
        rows, _ = output_of(source.frame, [(name, source.column(name)) for name in source.names], (), {})
        return Outcome(rows, summary, review, [source], units, rate, tables=tables, objections=objections)

    return run_job("copy", options, [input, *options.named_inputs()], compute)


@pytest.fixture(scope="module")
def uri(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("store"))
        store = Store.find(None)
        store.open()
    return store.uri


@pytest.fixture
def client(uri):
    return mlflow.MlflowClient(uri)


@pytest.fixture
def tracking(uri, request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return {"tracking_uri": uri, "experiment": request.node.name}


def runs(client, tracking):
    return client.search_runs([client.get_experiment_by_name(tracking["experiment"]).experiment_id])


def artifacts(client, run_id):
    folder = Path(client.get_run(run_id).info.artifact_uri.removeprefix("file://").replace("%20", " "))
    return {path.relative_to(folder).as_posix(): path for path in folder.rglob("*.*") if path.is_file()}


def test_a_python_call_logs_and_writes_nothing_unasked(tracking, engine):
    result = copy(engine=engine)
    assert result.summary.to_dict()["engine"] == engine
    pd.testing.assert_frame_equal(result.estimates, ROWS)
    assert result.summary.run_id is None
    assert repr(result) == f"All *is* well.\nWarning: {SKIPPED}\nWarning: A guess was made."
    assert list(Path().iterdir()) == []


def test_a_run_holds_all_that_a_reviewer_needs(client, tracking, engine):
    before = dict(os.environ)
    places = {"output": "out.csv", "summary": "summary.json", "report": "report.html"}
    given = {"where": "soundex(ad) != 'https://me:hunter2@host/a'"} if engine == "spark" else {}
    result = copy(**places, **given, **tracking)
    run = client.get_run(result.summary.run_id)

    assert run.info.status == "FINISHED"
    if Store(tracking["tracking_uri"]).file:
        assert result.run_address.endswith(f"/#/experiments/{run.info.experiment_id}/runs/{run.info.run_id}")
    assert {"command": "copy", "output": "out.csv", "invalid": "fail"}.items() <= run.data.params.items()
    assert run.data.metrics == {
        **{"units": 3, "overall_rate": 0.1, "warnings": 2, "risk": 0.5},
        **{"rows_skipped": 2, "rows_skipped.negative": 2},
    }
    tags = run.data.tags
    assert (tags["binshrink.version"], tags["binshrink.commit"]) == (build.version(), build.commit())
    assert tags["mlflow.note.content"].endswith(r"All \*is\* well.")
    assert tags["binshrink.input.rows"] == "3"
    assert tags["binshrink.engine"] == run.data.params["engine"] == engine
    assert run.inputs.dataset_inputs[0].dataset.name == "pandas DataFrame"

    files = artifacts(client, run.info.run_id)
    assert set(files) == {"summary.json", "report.html", "plots/line.png", "estimates.csv", "segments.csv"}
    for logged, written in [("estimates.csv", "out.csv"), ("summary.json",) * 2, ("report.html",) * 2]:
        assert files[logged].read_bytes() == Path(written).read_bytes()
    assert json.loads(files["summary.json"].read_text())["run_id"] == run.info.run_id
    assert "hunter2" not in f"{run.data}{run.inputs}{files['report.html'].read_text()}"

    assert mlflow.active_run() is None and not mlflow.is_tracking_uri_set()
    assert {name: text for name, text in os.environ.items() if "MLFLOW" in name}.items() <= before.items()


@pytest.mark.parametrize("output", [None, "out"])
def test_many_estimates_are_logged_as_a_sample(output, client, tracking, engine, monkeypatch):
    monkeypatch.setattr(record, "MAX_LOGGED_UNITS", 2)
    monkeypatch.setattr(record, "SAMPLE_ROWS", 2)
    result = copy(output=output, engine=engine, **tracking)
    files = artifacts(client, result.summary.run_id)
    sample = pd.read_csv(files["estimates_sample.csv"])
    assert sample["id"].tolist() == ROWS["id"].tolist()[:2]
    assert files["estimates_location.txt"].read_text() == (output or "The estimates were not written.")
    assert "estimates.csv" not in files


def test_a_failed_job_writes_nothing_and_its_run_says_why(client, tracking):
    with pytest.raises(InputError):
        copy("absent.csv", engine="memory", output="out.csv", summary="summary.json", **tracking)
    (run,) = runs(client, tracking)
    assert run.info.status == "FAILED"
    assert run.data.params["input"] == "absent.csv" and "absent.csv" in run.data.tags["binshrink.error"]
    assert list(Path().glob("*.*")) == [] and mlflow.active_run() is None


def test_an_existing_result_is_refused_before_any_work(tracking):
    Path("summary.json").write_text("mine")
    with pytest.raises(InputError, match="--overwrite"):
        copy(output="out.csv", summary="summary.json", meanwhile=pytest.fail)
    assert Path("summary.json").read_text() == "mine"


def test_calls_join_the_active_run_and_leave_it_open(client, tracking):
    mlflow.set_tracking_uri(tracking["tracking_uri"])
    try:
        with mlflow.start_run(experiment_id=client.create_experiment("mine")) as mine:
            first = copy(tracking=True, sheet="1")
            second = copy(units=4, sheet="2", **tracking)
            with pytest.raises(InputError):
                copy("absent.csv", engine="memory", tracking=True)
            assert client.get_run(mlflow.active_run().info.run_id).info.status == "RUNNING"
    finally:
        mlflow.set_tracking_uri(None)
    assert first.summary.run_id == second.summary.run_id == mine.info.run_id
    data = client.get_run(mine.info.run_id).data
    assert (data.params["sheet"], data.params["call_2.sheet"]) == ("1", "2")
    assert (data.metrics["units"], data.metrics["call_2.units"]) == (3, 4)
    assert {"summary.json", "call_2/summary.json"} <= set(artifacts(client, mine.info.run_id))
    assert len(first.summary.warnings) == 2 and "joined the active MLflow run" in second.summary.warnings[2]


def test_mlflow_failing_at_the_end_costs_no_result(client, tracking, tmp_path):
    client.create_experiment(tracking["experiment"], str(tmp_path / "blocked"))
    result = copy(
        output="out.csv", summary="summary.json", meanwhile=(tmp_path / "blocked").touch, **tracking
    )
    assert len(pd.read_csv("out.csv")) == len(result.estimates) == 3
    assert "their MLflow run is not" in json.loads(Path("summary.json").read_text())["warnings"][-1]
    assert [run.info.status for run in runs(client, tracking)] == ["FAILED"]


def refusal(port):
    with pytest.raises(InputError, match=rf"MLflow cannot be used at .*:{port}: .*--no-tracking") as caught:
        copy(tracking_uri=f"http://me:hunter2@127.0.0.1:{port}", meanwhile=pytest.fail)
    assert "hunter2" not in str(caught.value)
    return str(caught.value)


def test_a_broken_or_stopped_server_is_reported_before_any_work():
    class Broken(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_error(503)

    with HTTPServer(("127.0.0.1", 0), Broken) as server:
        Thread(target=server.handle_request).start()
        assert "503" in refusal(server.server_port)
    assert "refused" in refusal(server.server_port)


def test_a_silent_server_is_given_up(monkeypatch):
    monkeypatch.setattr(tracking_store, "PATIENCE_SECONDS", 0.2)
    with socket.create_server(("127.0.0.1", 0)) as server:
        assert "timed out" in refusal(server.getsockname()[1])


def test_a_file_that_is_no_database_is_reported(tracking):
    Path("notes.db").write_text("Not a database. " * 100)
    with pytest.raises(InputError, match="MLflow cannot be used"):
        copy(tracking_uri="sqlite:///notes.db", meanwhile=pytest.fail)


def test_the_guard_compares_with_the_last_good_run_up_to_its_date(client, tracking):
    def night(day, **given):
        return copy(guard=2, run_date=f"2025-03-{day:02}", **given, **tracking).summary.warnings

    def stopped(day, reason, **given):
        with pytest.raises(InputError, match=reason):
            night(day, output="out.csv", **given)
        assert not Path("out.csv").exists()

    assert "no earlier good run" in night(10, units=100)[0]
    stopped(11, "units moved from 100 to 49,", units=49)
    stopped(11, r"rate moved from 0\.1 to 0,", units=100, rate=0.0)
    assert night(11, units=200) == (SKIPPED, "A guess was made.")
    # Neither another job's run, nor a later run for an earlier date, becomes tonight's measure.
    night(12, units=5, run_name="other")
    night(1, units=5)
    stopped(12, "units moved from 200 to 5,", units=5)


def test_an_objection_stops_a_guarded_job_even_on_its_first_night_and_warns_any_other(tracking):
    given = {"objections": ["The last day is an outage."], "output": "out.csv", **tracking}
    with pytest.raises(InputError, match=r"stopped the job: the last day is an outage. .*without the guard"):
        copy(guard=2, **given)
    assert not Path("out.csv").exists()
    assert "The last day is an outage." in copy(**given).summary.warnings and Path("out.csv").exists()


def test_mlflow_going_down_before_the_guard_reads_it_is_explained(tracking, monkeypatch):
    def go_down():
        monkeypatch.setattr(mlflow.MlflowClient, "search_runs", refuse)

    with pytest.raises(InputError, match="guard cannot read the last good run, so nothing was published"):
        copy(guard=2, output="out.csv", meanwhile=go_down, **tracking)
    assert not Path("out.csv").exists()


def test_without_log_rows_no_unit_reaches_mlflow(client, tracking):
    result = copy(log_rows=False, report="report.html", **tracking)
    files = artifacts(client, result.summary.run_id)
    assert set(files) == {"summary.json", "report.html", "plots/line.png", "estimates_location.txt"}
    assert "unit seven" in Path("report.html").read_text()
    assert "unit seven" not in files["report.html"].read_text()

    def quote_a_row():
        raise InputError("Row 'unit seven' is invalid.")

    with pytest.raises(InputError):
        copy(log_rows=False, meanwhile=quote_a_row, **tracking)
    assert runs(client, tracking)[0].data.tags["binshrink.error"] == "InputError"


def test_a_failure_in_staging_replaces_nothing_and_a_later_one_says_what_it_replaced(tracking, monkeypatch):
    def disk_full(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    places = {"output": "out", "report": "report.html", "summary": "summary.json"}
    copy(ROWS[:1], **places)
    before = Path("summary.json").stat().st_ino
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", disk_full)
        with pytest.raises(
            WriteError, match=r"the report report.html failed: .*No space.* Nothing was replaced"
        ):
            copy(**places, overwrite=True)
    assert len(pd.read_parquet("out")) == 1

    monkeypatch.setattr(Path, "replace", disk_full)  # of a file
    said = "Already replaced: the output out. Left as before: the summary summary.json."
    with pytest.raises(WriteError, match=said):
        copy(**places, overwrite=True)
    assert len(pd.read_parquet("out")) == 3 and Path("summary.json").stat().st_ino == before
    assert not list(Path().glob(".*"))


def test_an_internal_error_of_databricks_is_retried(client, tracking, monkeypatch):
    failed = set()

    def failing_once(name):
        real = getattr(mlflow.MlflowClient, name)

        def call(*arguments, **keywords):
            if name not in failed:
                failed.add(name)
                raise RestException({"error_code": "INTERNAL_ERROR", "message": "Try again."})
            return real(*arguments, **keywords)

        monkeypatch.setattr(mlflow.MlflowClient, name, call)

    client.create_experiment(f"/{tracking['experiment']}")
    for name in (names := {"create_run", "log_batch", "log_artifacts", "set_terminated"}):
        failing_once(name)
    monkeypatch.setattr(Store, "is_databricks", True)
    monkeypatch.setattr(tracking_store, "RETRY_PAUSES", (0,))
    result = copy(**tracking | {"experiment": f"/{tracking['experiment']}"})
    assert failed == names and client.get_run(result.summary.run_id).info.status == "FINISHED"


def test_the_terminal_shows_data_as_text(engine, capsys, request):
    rows = request.getfixturevalue("spark").createDataFrame(ROWS) if engine == "spark" else ROWS
    show(copy(rows), JobOptions())
    out, err = capsys.readouterr()
    for text in ["All *is* well.", "[red]raw", "[bold]a[/]", r"\x1b[2Jc", str(2**53 + 1)]:
        assert text in out
    assert err == f"Warning: {SKIPPED}\nWarning: A guess was made.\n"


def test_an_input_that_is_an_option_is_shown_once_and_logged_under_both_names(client, tracking):
    class Options(JobOptions):
        strata: str | None = Field(None, title="INPUT")

    result = copy(kind=Options, strata="strata.csv", report="report.html", **tracking)
    assert Path("report.html").read_text().count("strata.csv") == 1
    params = client.get_run(result.summary.run_id).data.params
    assert params["input_2"] == params["strata"] == "strata.csv"


def test_experiments_on_databricks_are_paths(monkeypatch):
    def named(given, uri="databricks://profile"):
        return Store(uri).experiment_name(given, lambda: "me")

    assert named("/Workspace/Shared/ads") == named("/Shared/ads") == "/Shared/ads"
    assert named("/Workspace/ads", "http://server") == "/Workspace/ads"
    with pytest.raises(InputError, match="--experiment /Users/YOU/ads"):
        named("ads")
    monkeypatch.setenv("DATABRICKS_RUNTIME_VERSION", "15.4")
    assert named("ads") == "/Users/me/ads"


def test_a_wheel_task_on_serverless_is_tracked(spark, client, uri, monkeypatch):
    """It has no default experiment, and MLflow 2 cannot find out which registry to use."""

    def start_run(experiment_id, real=mlflow.start_run, **keywords):
        if experiment_id is None:
            raise mlflow.MlflowException("No experiment was found.")
        return real(experiment_id=experiment_id, **keywords)

    monkeypatch.setattr(mlflow, "start_run", start_run)
    monkeypatch.setattr(registry, "_registry_uri", None)
    monkeypatch.setenv("MLFLOW_REGISTRY_URI", "")
    monkeypatch.setattr(registry, "_get_registry_uri_from_spark_session", refuse)
    monkeypatch.setattr(Store, "is_databricks", True)
    monkeypatch.setattr(tracking_store, "_on_databricks", lambda: True)
    run = client.get_run(copy(tracking_uri=uri).summary.run_id).info
    assert run.status == "FINISHED"
    user = spark.sql("SELECT current_user()").first()[0]
    assert client.get_experiment(run.experiment_id).name == f"/Users/{user}/binshrink-runs"
