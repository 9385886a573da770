"""What users have stored must keep working. Add a sample for each new version, and change no old one.

Commit 3ffd48a wrote all of `samples/format_1`, and the scores in it. Commit bd0f1d8 wrote the options
and summaries of `samples/format_2`, whose models `rates/model/test_format_2.py` scores.
"""

import json

import numpy as np
import pandas as pd
import pytest

import binshrink_spark as bs
from binshrink_spark.cli.commands import COMMANDS
from binshrink_spark.cli.config import read_config
from binshrink_spark.rates.model.migration import migrate
from tests.clicks import COUNTS, FORMAT_1, ads, events, in_long_form

SCORES = json.loads((FORMAT_1 / "scores.json").read_text())
SHAPES = {"linear_arms_in_rows": in_long_form, "events": events}


def new_units(name):
    return SHAPES.get(name, pd.DataFrame)(pd.read_csv(FORMAT_1 / "units.csv"))


def assert_scores_as_stored(scored, name):
    for column, expected in SCORES[name].items():
        np.testing.assert_allclose(scored[column], np.array(expected, float), 1e-8, 1e-12, err_msg=column)


@pytest.mark.parametrize("name", sorted(path.stem for path in FORMAT_1.glob("models/*.json")))
@pytest.mark.filterwarnings("ignore")
def test_a_saved_model_scores_as_it_did_and_survives_saving_again(name, tmp_path):
    if name == "pickled" and np.__version__ < "2":
        pytest.skip("NumPy 1 cannot open a pickle that NumPy 2 wrote")
    model = bs.load_model(FORMAT_1 / f"models/{name}.json", allow_code=name == "pickled")
    assert_scores_as_stored(model.score(new_units(name)), name)
    model.save(tmp_path / "again.json", allow_code=True)
    again = bs.load_model(tmp_path / "again.json", allow_code=True)
    assert_scores_as_stored(again.score(new_units(name)), name)


@pytest.mark.parametrize("name", ["segments", "level_file", "linear_arms_in_rows"])
def test_a_saved_model_scores_as_it_did_on_spark(spark, name):
    model = bs.load_model(FORMAT_1 / f"models/{name}.json")
    assert_scores_as_stored(model.score(new_units(name), invalid="fail"), name)


def test_a_logged_model_scores_as_it_did():
    import mlflow.pyfunc

    if not hasattr(mlflow.types.schema, "AnyType"):
        pytest.skip("this MLflow is older than the one that logged the sample")
    scored = mlflow.pyfunc.load_model(str(FORMAT_1 / "mlflow_model")).predict(new_units("mlflow_model"))
    assert list(scored) == ["ad", "clicks", "views", *SCORES["mlflow_model"]]
    assert_scores_as_stored(scored, "mlflow_model")


@pytest.mark.parametrize("path", sorted(FORMAT_1.glob("configs/*")), ids=lambda path: path.stem)
def test_a_config_opens(path):
    call = read_config(str(path))
    assert call.arguments[0].startswith("table:ads.") and call.options.unit == ("ad_id",)


def test_a_config_keeps_its_meaning():
    options = read_config(str(FORMAT_1 / "configs/short.yaml"), ["run_date=2025-03-01"]).options
    assert (options.where, options.guard) == ("event_date >= DATE '2025-02-01'", 2)
    assert options.covariates == ("campaign", "placement")


def test_a_config_of_a_later_version_is_refused():
    with pytest.raises(bs.InputError, match=r"version '2'.*upgrade"):
        read_config(str(FORMAT_1 / "configs/short.yaml"), ["version=2"])


@pytest.mark.parametrize(
    "path", sorted(FORMAT_1.parent.glob("*/options.json")), ids=lambda path: path.parent.name
)
def test_every_option_is_still_there(path):
    for command, names in json.loads(path.read_text()).items():
        assert set(names) <= set(COMMANDS[command].options.model_fields)


def keys(summary, above=""):
    inner = (keys(value, f"{above}{name}.") for name, value in summary.items() if isinstance(value, dict))
    return {above + name for name in summary}.union(*inner)


def run(command, with_calls):
    calls = {"threshold": 0.2, "false_discovery": 0.1} if with_calls else {}
    if command == "forecast":
        columns = {"time": "date", "unit": "ad_id", "successes": "clicks", "trials": "impressions"}
        return bs.forecast(bs.datasets.daily(60, 21), **columns, **calls)
    if command == "fuse":
        effects = {"experiment": np.arange(8) / 10, "experiment_variance": 0.01, "observed": np.arange(8) / 9}
        return bs.fuse(effects=pd.DataFrame({"stratum": range(8), **effects}))
    return getattr(bs, {"population": "population_mean"}.get(command, command))(ads(), **COUNTS, **calls)


@pytest.mark.parametrize(
    "path", sorted(FORMAT_1.parent.glob("*/summaries/*")), ids=lambda path: f"{path.parts[-3]}-{path.stem}"
)
def test_a_command_keeps_its_columns_summary_keys_and_metrics(path):
    stored = json.loads(path.read_text(encoding="utf-8"))
    result = run(path.stem, with_calls="call" in stored["columns"])
    assert [name for name in result.estimates if name in stored["columns"]] == stored["columns"]
    assert keys(stored["summary"]) <= keys(result.summary.to_dict())
    assert set(stored["metrics"]) <= set(result.review.metrics)


def test_a_new_model_is_in_the_form_that_migration_gives(tmp_path):
    bs.estimate(ads(), **COUNTS, covariates="price", learner="boosted", folds=2, model=tmp_path / "new.json")
    document = json.loads((tmp_path / "new.json").read_text())
    assert migrate(document, "new.json") == document
