"""The figures of an independent implementation, reproduced through Spark."""

import numpy as np
import pandas as pd
import pytest

import binshrink_spark as bs

FIVE = pd.DataFrame({"y": [0, 1, 3, 2, 9], "n": [2, 4, 5, 10, 12], "g": [0.2, 0.2, 0.5, 0.3, 0.6]})
GAP = {"successes": "n_seapass", "trials": "n_seatest", "vs_successes": "n_sedpass", "vs_trials": "n_sedtest"}


def figures(result):
    return (*result.summary.linear.lambda_, result.summary.risk["linear"], result.summary.risk["raw"])


def test_five_units(engine):
    result = bs.estimate(FIVE, engine=engine, successes="y", trials="n", method="linear")
    assert figures(result) == pytest.approx((0.6269258, 0, 0.019725999, 0.031464646), rel=1e-7)
    assert list(result.estimates["estimate"][:2]) == pytest.approx([0.16957918, 0.32631063], rel=1e-7)


def test_five_units_with_a_prediction(engine):
    result = bs.estimate(FIVE, engine=engine, successes="y", trials="n", prediction="g", method="linear")
    assert figures(result) == pytest.approx((0, 1.5984161, -0.024149203, 0.031464646), rel=1e-7)
    assert result.summary.linear.lambda_unconstrained == pytest.approx((-3.3011265, 6.8749897), rel=1e-7)
    assert any("below zero" in warning for warning in result.summary.warnings)


@pytest.mark.parametrize(
    ("file", "options", "expected"),
    [
        (
            "upworthy_exploratory.csv",
            {"successes": "clicks", "trials": "impressions"},
            (0.9646883, 0, 5.1546301e-06, 5.3433115e-06),
        ),
        (
            "inventors_college.csv",
            {"successes": "n_inventors", "trials": "count", "covariates": ["total_patents", "total_cites"]},
            (0.98282901, 0.013734908, 3.6333109e-06, 3.6967885e-06),
        ),
        ("AYP_05.csv", GAP, (0.74953202, 0, 0.0037241536, 0.0049686385)),
        ("AYP_05.csv", {**GAP, "covariates": ["type"]}, (0.64231496, -4.4575617, 0.0031914308, 0.0049686385)),
    ],
)
def test_public_data(spark, data, tmp_path, file, options, expected):
    frame = pd.read_csv(data / file)
    frame.assign(fold=np.arange(len(frame)) % 10).to_parquet(tmp_path / "input.parquet")
    result = bs.estimate(tmp_path / "input.parquet", method="linear", fold_column="fold", **options)
    assert figures(result) == pytest.approx(expected, rel=1e-7)


def test_callbacks(spark, data):
    arms = {"successes": "cb_white", "trials": "n_white", "vs_successes": "cb_black", "vs_trials": "n_black"}
    result = bs.estimate(data / "krw_jobs.csv", method="linear", where="n_white = 4 AND n_black = 4", **arms)
    assert result.summary.units == 9821
    assert figures(result) == pytest.approx((0, 0, -0.0013319865, 0.031571378), rel=1e-7)
    assert result.summary.linear.lambda_unconstrained[0] == pytest.approx(-0.044048058, rel=1e-7)
