import os
import subprocess
import sys

import mlflow
import numpy as np
import pandas as pd
import pytest
from pyspark.sql import functions as F
from sklearn.linear_model import Ridge

import binshrink_spark as bs
from binshrink_spark.runs.mlflow.store import Store
from tests.deployment.limits import refuse

FRESH_PROCESS = """
import sys, mlflow, pandas
sys.modules.update(dict.fromkeys(["pyspark", "sklearn", "matplotlib", "rich", "python_calamine"]))
mlflow.pyfunc.load_model(sys.argv[1]).predict(pandas.read_pickle("new.pickle")).to_pickle("scored.pickle")
assert "/code/binshrink_spark/" in sys.modules["binshrink_spark"].__file__
"""
# A missing and an unseen category, and no trials.
NEW = pd.DataFrame(
    {"ad": [2**53 + 1, 7, 8], "site": ["a", None, "new"], "bid": [1.0, 0, 2], "n": [10, 0, 3], "y": [3, 0, 0]}
)
_rng = np.random.default_rng(0)
ADS = pd.DataFrame({"ad": range(200), "site": _rng.choice(["a", "b"], 200), "bid": _rng.normal(size=200)})
ADS = ADS.assign(n=20, y=_rng.binomial(20, _rng.beta(3, 9, 200)))
_days = pd.Timestamp("2025-01-01") + pd.to_timedelta(ADS["ad"], "D")
DATED = ADS.assign(day=_days.dt.date, moment=_days, text=_days.dt.strftime("%Y-%m-%d"))


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    def logged(ads=ADS, **options):
        columns = {"successes": "y", "trials": "n", "unit": "ad", "covariates": ["site", "bid"]}
        result = bs.estimate(
            ads, **(columns | options), method="linear", folds=2, replicates=10, tracking=True
        )
        return result.model, f"runs:/{result.summary.run_id}/model"

    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("store"))
        patch.setenv("MLFLOW_TRACKING_URI", Store.find(None).uri)
        yield logged


@pytest.fixture(scope="module")
def logged(fit):
    return fit()


def test_a_logged_model_predicts_with_its_own_code_and_without_spark(logged):
    model, uri = logged
    signature = mlflow.models.get_model_info(uri).signature
    assert set(signature.inputs.input_names()) == set(NEW)
    NEW.to_pickle("new.pickle")
    subprocess.run(
        [sys.executable, "-c", FRESH_PROCESS, uri], env=os.environ | {"JAVA_HOME": "none"}, check=True
    )
    scored = pd.read_pickle("scored.pickle")
    pd.testing.assert_frame_equal(scored, model.score(NEW), check_like=True, check_dtype=False)
    assert signature.outputs.input_names() == list(scored)


@pytest.mark.deployment
def test_a_logged_model_scores_in_an_environment_built_from_its_requirements(logged, tmp_path):
    model, uri = logged
    folder, python = mlflow.artifacts.download_artifacts(uri), tmp_path / "venv/bin/python"
    NEW.to_pickle(tmp_path / "new.pickle")
    settings = {name: text for name, text in os.environ.items() if name != "PYTHONPATH"} | {
        "JAVA_HOME": "none"
    }
    for words in (
        [sys.executable, "-m", "venv", "venv"],
        [python, "-m", "pip", "install", "--quiet", "--no-compile", "-r", f"{folder}/requirements.txt"],
        [python, "-c", FRESH_PROCESS, folder],
    ):
        subprocess.run(words, cwd=tmp_path, env=settings, check=True)
    assert not list(tmp_path.glob("venv/lib/*/site-packages/*spark*"))
    scored = pd.read_pickle(tmp_path / "scored.pickle")
    assert scored["estimate"].tolist() == model.score(NEW)["estimate"].tolist()


def test_only_a_published_model_becomes_the_champion(fit, tmp_path, monkeypatch):
    def champion():
        return mlflow.MlflowClient().get_model_version_by_alias("main.ads.rates", "champion")

    night = {"register": "main.ads.rates", "guard": 2, "run_name": "nightly", "overwrite": True}
    fit(**night)
    model, uri = fit(ADS[:150], **night)
    with pytest.raises(bs.InputError, match="guard stopped"):
        fit(ADS[:50], **night)
    with monkeypatch.context() as patch, pytest.raises(RuntimeError, match="Writing the output"):
        patch.setattr("binshrink_spark.io.writing.staged.move_into_place", refuse)
        fit(**night, output=tmp_path / "out.csv")
    assert (int(champion().version), f"runs:/{champion().run_id}/model") == (2, uri)
    served = mlflow.pyfunc.load_model("models:/main.ads.rates@champion").predict(ADS)
    assert served["estimate"].tolist() == model.score(ADS)["estimate"].tolist()


def test_a_name_that_cannot_be_registered_is_refused_before_the_fit(fit, monkeypatch):
    with pytest.raises(bs.InputError, match="Give a name without"):
        fit(register="ads/rates", successes="absent")
    monkeypatch.setattr(mlflow, "get_registry_uri", lambda: "databricks")
    with pytest.raises(bs.InputError, match=r"CATALOG\.SCHEMA\.NAME"):
        fit(register="rates", successes="absent")


def test_without_log_rows_the_model_and_its_levels_stay_out_of_mlflow(fit):
    run_id = fit(log_rows=False)[1].split("/")[1]
    assert "binshrink.model_uri" not in mlflow.get_run(run_id).data.tags


@pytest.fixture(scope="module")
def unusual(fit):
    """Arms in separate rows, dates of each kind, and a learner that is saved as a pickle."""
    arms = pd.concat([DATED.assign(arm="new"), DATED.assign(arm="old")])
    options = {"arm": "arm", "first": "new", "second": "old", "covariates": ["day", "moment", "text"]}
    return fit(arms, **options, learner=Ridge())


@pytest.fixture
def loaded(unusual, monkeypatch):
    monkeypatch.setenv("BINSHRINK_ALLOW_CODE", "true")
    return mlflow.pyfunc.load_model(unusual[1])


def test_a_model_that_holds_code_loads_only_with_consent(unusual):
    with pytest.raises(bs.InputError, match="BINSHRINK_ALLOW_CODE"):
        mlflow.pyfunc.load_model(unusual[1])


def test_the_signature_takes_the_dates_that_were_fitted(unusual, loaded):
    rows = DATED.assign(arm="new")
    assert loaded.predict(rows)["estimate"].tolist() == unusual[0].score(rows)["estimate"].tolist()


def test_a_row_of_neither_arm_keeps_its_place(loaded):
    with pytest.warns(UserWarning, match="neither"):
        rows = DATED[:3].assign(arm=["new", "other", "old"], ad=[2**53 + 1, 1, 2])
        scored = loaded.predict(rows.set_axis([7, 7, 5]))
    assert scored["ad"].tolist()[0] == 2**53 + 1
    assert list(scored.index) == [7, 7, 5] and list(scored["estimate"].isna()) == [False, True, False]


@pytest.mark.slow
def test_spark_udf_gives_each_row_its_own_estimate(spark, logged):
    pytest.importorskip("flask", reason="spark_udf needs it, and mlflow-skinny does not bring it")
    model, uri = logged
    rows = pd.concat([NEW, NEW.assign(y=0)], ignore_index=True)
    score = mlflow.pyfunc.spark_udf(spark, uri, result_type="double")
    scored = spark.createDataFrame(rows).coalesce(1).select(score(F.struct(*rows)))
    alone = [model.score(rows[row : row + 1])["estimate"].item() for row in rows.index]
    assert [estimate for (estimate,) in scored.collect()] == pytest.approx(alone)
    summed = mlflow.pyfunc.load_model(uri).predict(rows, params={"by_unit": True})
    pd.testing.assert_frame_equal(summed, model.score(rows), check_like=True, check_dtype=False)
