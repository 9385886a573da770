"""What users have stored must keep working. Add a sample for each new version, and change no old one."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import binshrink_spark as bs
from binshrink_spark.cli.config import read_config
from tests.clicks import COUNTS, ads

SAMPLES = Path(__file__).parent / "samples"
MODELS = Path(__file__).parent / "api" / "model" / "samples"


def test_a_config_of_version_1():
    call = read_config(str(SAMPLES / "config-1.yaml"), ["run_date=2025-03-01"])
    assert call.arguments == ["table:ads.ad_events"]
    assert (call.options.where, call.options.guard) == ("event_date >= DATE '2025-02-01'", 2)
    assert call.options.covariates == ("campaign", "placement")


def test_a_config_of_a_later_version_is_refused():
    with pytest.raises(bs.InputError, match=r"version '2'.*upgrade"):
        read_config(str(SAMPLES / "config-1.yaml"), ["version=2"])


def keys(summary, above=""):
    inner = (keys(value, f"{above}{name}.") for name, value in summary.items() if isinstance(value, dict))
    return {above + name for name in summary}.union(*inner)


def test_a_summary_still_has_every_key_of_format_1(spark):
    stored = json.loads((SAMPLES / "summary-1.json").read_text())
    assert keys(stored) <= keys(bs.estimate(ads(), **COUNTS).summary.to_dict())


def test_an_mlflow_model_of_format_1(tmp_path):
    import mlflow.pyfunc

    (tmp_path / "data/binshrink").mkdir(parents=True)
    shutil.copy(SAMPLES / "MLmodel-1", tmp_path / "MLmodel")
    shutil.copy(MODELS / "adaptive-1.json", tmp_path / "data/binshrink/model.json")
    scored = mlflow.pyfunc.load_model(str(tmp_path)).predict(pd.read_json(MODELS / "units.json"))
    expected = json.loads((MODELS / "estimates.json").read_text())["adaptive"]
    assert list(scored["estimate"]) == pytest.approx(expected)
