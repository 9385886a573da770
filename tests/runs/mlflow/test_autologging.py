"""`mlflow.autolog()` records the user's fits, and none of a job's."""

import mlflow
import pytest
from mlflow.utils import autologging_utils
from sklearn.linear_model import Ridge

import binshrink_spark as bs
from binshrink_spark.runs.mlflow.autologging import without_autologging


@pytest.fixture
def fits(tmp_path, monkeypatch):
    """Gives the classes of the estimators that have been logged."""
    monkeypatch.setenv("MLFLOW_ALLOW_FILE_STORE", "true")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri := (tmp_path / "mlruns").as_uri())
    mlflow.sklearn.autolog(log_models=False, log_datasets=False, silent=True)
    yield lambda: [run.data.tags.get("estimator_name") for run in mlflow.MlflowClient(uri).search_runs(["0"])]
    mlflow.sklearn.autolog(disable=True)


def test_only_the_users_own_fit_is_logged(fits):
    ads = bs.datasets.ads(200)
    options = {"successes": "clicks", "trials": "impressions", "covariates": ["campaign"], "folds": 2}
    bs.estimate(ads, **options, method="linear", learner="boosted", replicates=10)
    with pytest.raises(bs.InputError):
        bs.estimate(ads, successes="absent")
    assert fits() == []
    Ridge().fit([[0], [1]], [0, 1])
    assert fits() == ["Ridge"]


def test_it_stays_off_until_the_last_job_ends_and_where_the_caller_has_turned_it_off():
    def is_off():
        return autologging_utils._AUTOLOGGING_GLOBALLY_DISABLED

    first, second = without_autologging(), without_autologging()
    first.__enter__()
    with second:
        first.__exit__(None, None, None)
        assert is_off()
    assert not is_off()
    with autologging_utils.disable_autologging():
        with without_autologging():
            pass
        assert is_off()
