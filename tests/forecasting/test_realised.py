from datetime import date
from functools import partial

import numpy as np
import pandas as pd
import pytest

import binshrink_spark as bs

COLUMNS = {"time": "date", "unit": "ad_id", "successes": "clicks", "trials": "impressions"}


def test_a_night_scores_the_latest_forecast_whose_period_it_holds(spark):
    days = bs.datasets.daily(60, 12)
    days = days.assign(ad_id=days.ad_id.astype("Int64").where(days.ad_id != 1))

    def published(day, run_day):
        known = days[days.date < date(2025, 3, day)]
        return bs.forecast(known, **COLUMNS).estimates.assign(run_id="", run_date=date(2025, 3, run_day))

    wanted = published(13, 14)[:-5]  # some units are new since
    nights = [
        published(12, 12).assign(forecast_for=None),  # as the release before forecast_for wrote them
        published(11, 11),
        wanted.assign(estimate=0.5, run_date=date(2025, 3, 13)),  # since published again
        wanted,
        published(15, 15),  # this night's own first attempt
    ]
    types = "ad_id long, estimate double, forecast_for date, run_id string, run_date date"
    rows = [
        tuple(None if value is pd.NA else value for value in row)
        for night in nights
        for row in night[["ad_id", "estimate", "forecast_for", "run_id", "run_date"]].astype(object).values
    ]
    spark.createDataFrame(rows, types).write.saveAsTable("realised_nights", partitionBy="run_date")
    try:
        night = partial(bs.forecast, **COLUMNS, history="table:realised_nights")
        # The table has no column of steps until this night adds it.
        ahead = night(days[days.date < date(2025, 3, 12)], horizon=3, run_date="2025-03-10")
        result = night(days[days.date < date(2025, 3, 14)], horizon=3, run_date="2025-03-15")
    finally:
        spark.sql("DROP TABLE realised_nights")

    both = days[days.date == date(2025, 3, 13)].merge(wanted[["ad_id", "estimate"]], on="ad_id")
    found = result.summary.realised
    assert both.ad_id.isna().any()
    assert (found.forecast_for, found.units, found.successes) == ("2025-03-13", len(both), both.clicks.sum())
    assert found.expected_successes == pytest.approx(both.impressions @ both.estimate)
    assert 0.5 < found.deviance_ratio < 1.5
    assert np.isclose(sum(band.successes for band in found.bands), found.successes)
    assert result.review.metrics["realised.expected_successes"] == found.expected_successes
    assert result.plot("realised")

    assert ahead.summary.realised.forecast_for == "2025-03-11"
    in_memory = bs.forecast(days[days.date < date(2025, 3, 12)], **COLUMNS, horizon=3).estimates
    keys = ["ad_id", "periods_ahead"]
    pd.testing.assert_frame_equal(
        *(rows.sort_values(keys, ignore_index=True) for rows in (in_memory, ahead.estimates)), rtol=1e-6
    )
    first, second, third = (step.realised for step in result.summary.horizon)
    both = days[days.date == date(2025, 3, 13)].merge(in_memory.query("periods_ahead == 2"), on="ad_id")
    assert (first, second.forecast_for, third) == (found, "2025-03-13", None)
    assert second.expected_successes == pytest.approx(both.impressions_x @ both.estimate)
