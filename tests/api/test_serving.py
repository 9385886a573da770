"""What clients send to a logged model, and what they get back."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import mlflow
import numpy as np
import pandas as pd
import pytest
import requests

import binshrink_spark as bs
from binshrink_spark.cli import main
from binshrink_spark.runs.mlflow.store import Store

_rng = np.random.default_rng(0)
_site, _age = _rng.integers(3, size=200), _rng.integers(60, size=200)
ADS = pd.DataFrame(
    {
        "ad": range(200),
        "site": np.array(["007", "7", "310"])[_site],
        "launched": pd.Timestamp("2025-01-01") + pd.to_timedelta(_age, "D"),
        "slot": _rng.integers(1, 5, 200),
        "bid": _rng.uniform(size=200).round(2),
        "n": 500,
        "y": _rng.binomial(500, 0.02 * (3 - _site) + 0.001 * _age),
    }
)
NEW = ADS[:3].assign(site=["007", "7", "310"], bid=[1.0, 2.0, 0.0], n=[100, 100, 0], y=[7, 7, 0])
AS_TEXT = NEW.assign(launched=NEW["launched"].dt.strftime("%Y-%m-%d"), bid=[1, 2, 0])
RECORDS = AS_TEXT.to_dict("records")
COUNTS = ["--successes=y", "--trials=n", "--unit=ad", "--folds=2", "--replicates=10"]


def fit_on_file(file, *words, method="linear"):
    words = (*words, f"--method={method}")
    main(["estimate", str(file), *COUNTS, *words, "--overwrite", "--summary=s.json", "--model=model.json"])
    run_id = json.loads(Path("s.json").read_text())["run_id"]
    return bs.load_model("model.json"), mlflow.artifacts.download_artifacts(f"runs:/{run_id}/model")


@pytest.fixture(scope="module", autouse=True)
def store(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("store"))
        patch.setenv("MLFLOW_TRACKING_URI", Store.find(None).uri)
        yield


@pytest.fixture(scope="module")
def models(store):
    """One was fitted on dates in text, and one on timestamps."""
    covariates = ["site", "launched", "slot", "bid"]
    ADS.to_csv("ads.csv", index=False)
    ADS.to_parquet("ads.parquet")
    words = [*(f"--covariate={name}" for name in covariates), "--categorical=site"]
    return {kind: fit_on_file(f"ads.{kind}", *words) for kind in ("csv", "parquet")}


@contextmanager
def in_process(folder):
    server = pytest.importorskip("mlflow.pyfunc.scoring_server", reason="this MLflow has no web framework")
    model = mlflow.pyfunc.load_model(folder)

    def post(body, kind):
        try:
            reply = server.invocations(body, kind, model, model.metadata.get_input_schema())
        except mlflow.MlflowException as error:
            return error.get_http_status_code(), error.message
        return reply.status, reply.response

    yield post


@contextmanager
def on_loopback(folder):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    words = ["models", "serve", "-m", folder, "--env-manager=local", "--host=127.0.0.1", f"--port={port}"]
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    server = subprocess.Popen(
        [sys.executable, "-m", "mlflow", *words], env=os.environ | {"PATH": path}, start_new_session=True
    )

    def post(body, kind):
        url = f"http://127.0.0.1:{port}/invocations"
        reply = requests.post(url, body, headers={"Content-Type": kind}, timeout=60)
        return reply.status_code, reply.text

    try:
        deadline = time.monotonic() + 180
        while True:
            assert server.poll() is None and time.monotonic() < deadline, "the server did not start"
            with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                break
            time.sleep(0.2)
        yield post
    finally:
        with suppress(ProcessLookupError):
            os.killpg(server.pid, signal.SIGTERM)
        server.wait()


@pytest.fixture(scope="module", params=[in_process, pytest.param(on_loopback, marks=pytest.mark.slow)])
def servers(request, models):
    with ExitStack() as cleanup:
        yield {kind: cleanup.enter_context(request.param(folder)) for kind, (_, folder) in models.items()}


def predictions(post, body, kind="application/json"):
    status, text = post(body if isinstance(body, str) else json.dumps(body), kind)
    assert status == 200, text
    return json.loads(text, parse_constant=pytest.fail)["predictions"]


REQUESTS = {
    "csv": (AS_TEXT.to_csv(index=False), "text/csv"),
    "records": ({"dataframe_records": RECORDS},),
    "split": ({"dataframe_split": AS_TEXT.to_dict("split")},),
    "instances": ({"instances": RECORDS},),
    "inputs": ({"inputs": AS_TEXT.to_dict("list")},),
    "numbers as text": ({"dataframe_records": AS_TEXT.astype(str).to_dict("records")},),
}


@pytest.mark.parametrize("form", REQUESTS)
@pytest.mark.parametrize("fitted_on", ["csv", "parquet"])
def test_every_form_of_request_gets_the_scores_of_the_model_in_strict_json(form, fitted_on, models, servers):
    if form == "csv" and fitted_on == "parquet" and mlflow.__version__ < "3":
        pytest.skip("this MLflow refuses a CSV request that has timestamps")
    rows = predictions(servers[fitted_on], *REQUESTS[form])
    assert [row["estimate"] for row in rows] == models[fitted_on][0].score(NEW)["estimate"].tolist()
    assert [(row["ad"], row["raw_rate"]) for row in rows] == [(0, 0.07), (1, 0.07), (2, None)]


@pytest.mark.parametrize("unit", ["s", "ms", "us"])
@pytest.mark.parametrize("fitted_on", ["csv", "parquet"])
def test_a_date_that_is_sent_as_a_number_is_refused_by_name(unit, fitted_on, servers):
    counted = NEW.assign(launched=(NEW["launched"] - pd.Timestamp(0)) // pd.Timedelta(1, unit))
    body = json.dumps({"dataframe_records": counted.to_dict("records")})
    status, text = servers[fitted_on](body, "application/json")
    assert status == 400 and "Column 'launched'" in text and "date_format='iso'" in text


def test_a_missing_covariate_is_scored_as_missing(models, servers):
    blank = ["site", "launched", "bid", *(["slot"] if mlflow.__version__ > "3" else [])]
    rows = [RECORDS[0] | dict.fromkeys(blank), RECORDS[1]]
    expected = models["csv"][0].score(pd.DataFrame(rows))["estimate"].tolist()
    assert [row["estimate"] for row in predictions(servers["csv"], {"dataframe_records": rows})] == expected


def test_the_client_learns_why_its_rows_are_refused(servers):
    for row, reason in [
        (RECORDS[0] | {"y": -1}, "negative count"),
        ({name: cell for name, cell in RECORDS[0].items() if name != "n"}, "--trials names 'n'"),
    ]:
        status, text = servers["csv"](json.dumps({"dataframe_records": [row]}), "application/json")
        assert status == 400 and reason in text


@pytest.mark.parametrize(
    "engine", ["memory", pytest.param("spark", marks=[pytest.mark.spark, pytest.mark.slow])], indirect=True
)
def test_a_model_that_was_fitted_on_a_text_file_takes_it_as_pandas_reads_it(engine):
    cells = {
        "campaign": (["11", "12"], "long"),
        "site": (["007", "x7"], "string"),
        "slot": (["1", "2"], "long"),
        "age": (["3", ""], "double"),
        "bid": (["0.5", "2"], "double"),
        "price": (["$5", "$1,200"], "string"),
        "video": (["True", "False"], "boolean"),
    }
    columns = {name: values * 100 for name, (values, _) in cells.items()}
    ADS[["ad", "n", "y"]].assign(**columns).to_csv("spelt.csv", index=False)
    words = [*(f"--covariate={name}" for name in cells), "--categorical=campaign", f"--engine={engine}"]
    model, folder = fit_on_file("spelt.csv", *words)
    loaded, frame = mlflow.pyfunc.load_model(folder), pd.read_csv("spelt.csv")
    types = {column.name: column.type.name for column in loaded.metadata.get_input_schema()}
    assert types == dict.fromkeys(["ad", "n", "y"], "long") | {
        name: kind for name, (_, kind) in cells.items()
    }
    assert loaded.predict(frame)["estimate"].tolist() == model.score(frame.astype(str))["estimate"].tolist()


def test_a_served_model_gives_each_rows_value():
    ADS.assign(revenue=ADS["y"] * (20.5 + ADS["slot"])).to_parquet("sales.parquet")
    model, folder = fit_on_file("sales.parquet", "--value=revenue", "--value-threshold=2", method="adaptive")
    rows = NEW.assign(revenue=[150.0, 900.0, 0.0])[["ad", "y", "n", "revenue"]]
    with in_process(folder) as post:
        served = pd.DataFrame(predictions(post, {"dataframe_records": rows.to_dict("records")}))
    names = ["value", "value_lower", "value_upper", "value_chance_above"]
    assert served[names].to_numpy() == pytest.approx(model.score(rows)[names].to_numpy())


def test_text_that_pandas_would_misread_stays_text():
    spelt = ADS[["ad", "y"]].assign(
        n="1.200", bid="0,5", size=["1.50", "1.5"] * 100, on=["TRUE", "FALSE"] * 100
    )
    spelt.to_csv("german.csv", index=False, sep=";")
    _, folder = fit_on_file("german.csv", "--covariate=bid", "--categorical=size", "--categorical=on")
    inputs = mlflow.models.Model.load(folder).get_input_schema()
    assert {column.name for column in inputs if column.type.name == "string"} == {"n", "bid", "size", "on"}


@pytest.mark.parametrize("fitted_on", ["csv", "parquet"])
def test_score_refuses_numbers_for_dates_and_dates_for_numbers(fitted_on, models, engine):
    model = models[fitted_on][0]
    for launched in (1738281600000, "1738281600000"):
        with pytest.raises(bs.InputError, match=r"'launched' held dates or times .* '1738281600000'"):
            model.score(NEW.assign(launched=launched), engine=engine)
    if engine == "memory":
        assert model.score(NEW.assign(launched=np.nan))["estimate"].notna().all()
    if fitted_on == "parquet":
        with pytest.raises(bs.InputError, match="'slot' held whole numbers"):
            model.score(NEW.assign(slot=NEW["launched"]), engine=engine)


def test_the_sample_requests(inputs):
    folder = inputs / "joins-and-totals"
    words = ["--successes=clicks", "--trials=impressions", "--unit=ad", "--covariate=launched"]
    main(["estimate", str(folder / "serving_fit.csv"), *words, "--categorical=site", "--summary=sample.json"])
    with in_process(f"runs:/{json.loads(Path('sample.json').read_text())['run_id']}/model") as post:
        payload = (folder / "serving_payload.csv").read_text()
        records = pd.read_csv(folder / "serving_payload.csv", dtype={"site": str}).to_dict("records")
        assert predictions(post, payload, "text/csv") == predictions(post, {"dataframe_records": records})
        epochs = {"dataframe_records": json.loads((folder / "serving_epoch.json").read_text())}
        assert "Column 'launched'" in post(json.dumps(epochs), "application/json")[1]
