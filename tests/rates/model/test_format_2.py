"""Models of format 2 as they were released, with their scores. Change neither."""

import json

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import binshrink_spark as bs
from tests.clicks import FORMAT_1, events, in_long_form

FORMAT_2 = FORMAT_1.with_name("format_2")
SCORES = json.loads((FORMAT_2 / "scores.json").read_text())


def visits(frame):
    """An event log with three impressions a visitor, some unknown visitors, and a bot."""
    log = events(frame).reset_index(drop=True)
    log["visitor"] = (log.index.to_series() // 3).where(log.index % 11 > 0)
    return pd.concat([log, log.iloc[[0] * 60].assign(clicks=1, visitor=-1)], ignore_index=True)


def new_units(name):
    frame = pd.read_csv(FORMAT_1 / "units.csv")
    if name == "fractional":
        return frame.assign(clicks=frame["clicks"] * 0.5)
    return visits(frame) if "visitors" in name else in_long_form(frame) if name == "arms_in_rows" else frame


def assert_scores_as_stored(scored, name):
    expected = dict(SCORES[name])
    # The stored calls bounded both sides together. Now each side has the bound, given the same chances.
    if expected.pop("call", None):
        assert scored["call"].notna().any()
        for side, called in scored.groupby("call"):
            assert 1 - called[f"chance_{side}"].mean() <= (0.3 if name == "visitors" else 0.1)
    for column, values in expected.items():
        np.testing.assert_allclose(scored[column], np.array(values, float), 1e-8, 1e-12, err_msg=column)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", sorted(SCORES.keys() - {"mlflow_model"}))
def test_a_saved_model_scores_as_it_did_and_survives_saving_again(name, tmp_path):
    if name == "pickled" and np.__version__ < "2":
        pytest.skip("NumPy 1 cannot open a pickle that NumPy 2 wrote")
    model = bs.load_model(FORMAT_2 / f"{name}.json", allow_code=name == "pickled")
    assert_scores_as_stored(scored := model.score(new_units(name)), name)
    model.save(tmp_path / "again.json", allow_code=True)
    assert_frame_equal(bs.load_model(tmp_path / "again.json", allow_code=True).score(new_units(name)), scored)


@pytest.mark.filterwarnings("ignore")
def test_a_logged_model_scores_as_it_did():
    import mlflow.pyfunc

    if not hasattr(mlflow.types.schema, "AnyType"):
        pytest.skip("this MLflow is older than the one that logged the sample")
    model = mlflow.pyfunc.load_model(str(FORMAT_2 / "mlflow_model"))
    assert_scores_as_stored(model.predict(new_units("mlflow_model")), "mlflow_model")


@pytest.mark.filterwarnings("ignore")
def test_visitors_and_calls_are_the_same_on_pandas_and_spark(spark):
    model, frame = bs.load_model(FORMAT_2 / "visitors.json"), new_units("visitors")
    on_pandas, on_spark = model.score(frame), model.score(frame, engine="spark")
    assert_frame_equal(on_pandas, on_spark)


@pytest.mark.filterwarnings("ignore")
def test_scoring_takes_another_threshold():
    model, frame = bs.load_model(FORMAT_2 / "crossed.json"), new_units("crossed")
    low, high = (model.score(frame, threshold=rate, false_discovery=0.01) for rate in (0.001, 0.95))
    assert set(low["call"]) == {"above"} and set(high["call"]) == {"below"}
    with pytest.raises(bs.InputError, match="threshold outside 0 to 1"):
        model.score(frame.assign(cost=3), threshold="cost")
    with pytest.raises(bs.InputError, match="fitted without --cluster"):
        model.score(frame, cluster="site")


def test_a_model_without_a_prior_refuses_a_threshold():
    with pytest.raises(bs.InputError, match="Fit the model again"):
        bs.load_model(FORMAT_1 / "models/adaptive.json").score(new_units("any"), threshold=0.1)
