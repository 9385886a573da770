import json
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
from pyspark.sql import functions as F

import binshrink_spark as bs
from benchmarks.forecast_panels import LocalPanel, Scenario
from binshrink_spark.base.errors import InputError
from binshrink_spark.forecasting.periods import label
from binshrink_spark.forecasting.spark.times import read_times
from binshrink_spark.io.options import ReadOptions
from binshrink_spark.io.reading import read

COLUMNS = {"time": "day", "unit": "unit", "successes": "successes", "trials": "trials"}


def dated(cells):
    return cells.assign(day=[date(1970, 1, 1) + timedelta(int(days)) for days in cells.period])


def test_spark_gives_what_one_machine_does_and_keeps_every_unit(spark, tmp_path, monkeypatch):
    monkeypatch.setattr(
        "binshrink_spark.forecasting.spark.units.ROWS_PER_PARTITION", 30
    )  # as a large input is parted
    cells = Scenario(units=120, periods=12, campaigns=0.6, drift=0.1, size=80).draw()
    cells = cells.assign(
        period=cells.period + 20_000, price=(cells.unit % 5 + cells.period).where(cells.unit > 3)
    )
    cells.loc[(cells.unit < 9) & (cells.period > 20_006), "campaign"] = 1
    new = {"unit": [120], "period": 20_012, "successes": 0, "trials": 0, "campaign": 2, "price": 3.0}
    cells = pd.concat([cells, pd.DataFrame(new)]).drop(columns="truth")
    expected = LocalPanel(cells, "day", ["price", "campaign"]).forecast()

    half = cells.assign(successes=cells.successes // 2, trials=cells.trials // 2)
    rest = cells.assign(successes=cells.successes - half.successes, trials=cells.trials - half.trials)
    rows = dated(pd.concat([half, rest, cells[:1].assign(period=376_000)])).sample(frac=1, random_state=0)
    # A null key beside keys that a double cannot hold.
    key = F.when(F.col("unit") > 0, F.col("unit") + 2**60)
    result = bs.forecast(
        spark.createDataFrame(rows).withColumn("unit", key).repartition(3),
        **COLUMNS,
        covariates="price",
        categorical="campaign",
        threshold=0.04,
        false_discovery=0.05,
        invalid="skip",
        summary=tmp_path / "summary.json",
        report=tmp_path / "report.html",
    )
    found = result.estimates.withColumn("unit", F.coalesce(F.col("unit") - 2**60, F.lit(0))).toPandas()
    found = found.set_index("unit").sort_index()
    np.testing.assert_allclose(found.estimate, expected.estimate, rtol=1e-6)
    np.testing.assert_allclose(found.prediction, expected.prediction, rtol=1e-6)
    assert found.trials.tolist() == cells.groupby("unit").trials.sum().tolist()
    assert np.isnan(found.raw_rate[120]) and found.estimate[120] == found.prediction[120]
    assert (found.chance_above[found.lower > 0.04] > 0.975).all()
    assert (found.call[found.upper < 0.04] == "below").all()

    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["units"], summary["periods"], summary["forecast_for"]) == (121, 12, "2024-10-16")
    assert summary["skipped_by_reason"] == {"stray_time": 1}
    assert summary["calls"]["above"] == (found.call == "above").sum() > 0
    assert (
        summary["backtest"]["forecast"]["deviance_ratio"]
        < 1
        < summary["backtest"]["last_period"]["deviance_ratio"]
    )
    assert (tmp_path / "report.html").read_text().count("data:image/png") == 4


def test_a_period_does_not_depend_on_the_sessions_time_zone(spark):
    spellings = {
        "stamp": "timestamp'2025-03-02 23:00:00Z'",
        "clock": "timestamp_ntz'2025-03-02 23:00:00'",
        "text": "'2025-03-02 23:00'",
        "offset": "'2025-03-03T08:00:00+09:00'",
    }
    names = {"hour": "2025-03-02T23:00", "day": "2025-03-02", "week": "2025-02-24", "month": "2025-03"}
    zone = spark.conf.get("spark.sql.session.timeZone")
    spark.conf.set("spark.sql.session.timeZone", "Asia/Tokyo")
    try:
        others = ["'2025-03' AS month", "2025.0 AS whole"]
        frame = spark.range(1).selectExpr(*(f"{sql} AS {name}" for name, sql in spellings.items()), *others)
        source = read(frame, ReadOptions.parse({}), spark)
        source.survey(source.names)
        asked = [(name, period) for name in spellings for period in names] + [
            ("month", "month"),
            ("whole", "day"),
        ]
        times = [read_times(source, *pair) for pair in asked]
        numbers = source.frame.select(*(time.number for time in times)).first()
    finally:
        spark.conf.set("spark.sql.session.timeZone", zone)
    labels = [label(number, time.period) for number, time in zip(numbers, times, strict=True)]
    assert labels == [*names.values()] * len(spellings) + ["2025-03", 2025]


@pytest.mark.parametrize(
    ("days", "message"),
    [
        ([1, 2, 3, 3], r"at least 4 periods, and the input has them in 3 periods.*binshrink estimate"),
        (
            [*pd.date_range("2025-03-01", periods=12).strftime("%F"), "2999-01-01", "soon", None],
            r"(?s)missing time in 1 row.*unreadable time.*soon.*stray time.*2999-01-01.*to 2025-03-12",
        ),
    ],
)
def test_bad_times_are_refused_with_their_cause(spark, days, message):
    with pytest.raises(InputError, match=message):
        bs.forecast(pd.DataFrame({"day": days, "unit": 1, "successes": 1, "trials": 2}), **COLUMNS)
