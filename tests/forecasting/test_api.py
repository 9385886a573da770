import json
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import binshrink_spark as bs
from benchmarks.forecast_panels import Scenario
from binshrink_spark.base.errors import InputError

COLUMNS = {"time": "day", "unit": "unit", "successes": "successes", "trials": "trials"}
LARGE = 2**60  # a double cannot hold the keys above it


def dated(cells):
    return cells.assign(day=[date(1970, 1, 1) + timedelta(int(days)) for days in cells.period])


def awkward_rows():
    """Split cells in any order, covariates that change or are missing, a unit without trials, a stray."""
    cells = Scenario(units=120, periods=12, campaigns=0.6, drift=0.1, size=80).draw().drop(columns="truth")
    cells = cells.assign(
        period=cells.period + 20_000, price=(cells.unit % 5 + cells.period).where(cells.unit > 3)
    )
    cells.loc[(cells.unit < 9) & (cells.period > 20_006), "campaign"] = 1
    new = {"unit": [120], "period": 20_012, "successes": 0, "trials": 0, "campaign": 2, "price": 3.0}
    cells = pd.concat([cells, pd.DataFrame(new)])
    half = cells.assign(successes=cells.successes // 2, trials=cells.trials // 2)
    rest = cells.assign(
        successes=cells.successes - half.successes, trials=cells.trials - half.trials, price=cells.price + 1
    )
    stray = cells[:1].assign(period=376_000)
    rows = dated(pd.concat([half, rest, stray])).sample(frac=1, random_state=0).reset_index(drop=True)
    key = (rows.unit + LARGE).astype("Int64").where(rows.unit > 0)
    return rows.assign(
        unit=key, side=np.where(rows.unit % 2, "é", None), bar=0.03 + rows.unit % 3 / 100
    ), cells


def by_key(result):
    return result.estimates.sort_values(
        ["unit", *result.estimates.filter(["forecast_for"])], ignore_index=True
    )


def test_every_unit_is_kept_and_summed(tmp_path):
    rows, cells = awkward_rows()
    result = bs.forecast(
        rows,
        **COLUMNS,
        covariates="price",
        categorical="campaign",
        threshold=0.04,
        false_discovery=0.05,
        posterior=True,
        invalid="skip",
        summary=tmp_path / "summary.json",
        report=tmp_path / "report.html",
    )
    found = result.estimates.set_index((result.estimates.unit - LARGE).fillna(0).astype(int)).sort_index()
    assert found.trials.tolist() == cells.groupby("unit").trials.sum().tolist()
    assert np.isnan(found.raw_rate[120]) and found.estimate[120] == found.prediction[120]
    assert (found.chance_above[found.lower > 0.04] > 0.975).all()
    assert (found.call[found.upper < 0.04] == "below").all()
    np.testing.assert_allclose(found.alpha / (found.alpha + found.beta), found.estimate)
    assert set(found.forecast_for) == {date(2024, 10, 16)}

    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["units"], summary["periods"], summary["forecast_for"]) == (121, 12, "2024-10-16")
    assert summary["engine"] == "memory"
    assert summary["skipped_by_reason"] == {"stray_time": 1}
    assert summary["calls"]["above"] == (found.call == "above").sum() > 0
    ratios = {method: score["deviance_ratio"] for method, score in summary["backtest"].items()}
    assert ratios["forecast"] < 1 < ratios["last_period"]
    assert (tmp_path / "report.html").read_text().count("data:image/png") == 4


def test_the_engines_agree(spark, monkeypatch):
    # As a large input is partitioned.
    monkeypatch.setattr("binshrink_spark.engine.spark.frame.ROWS_PER_PARTITION", 30)
    rows, _ = awkward_rows()
    rows.loc[rows.unit == LARGE + 7, "successes"] += 10_000  # a unit that is skipped whole
    options = COLUMNS | {"unit": ["unit", "side"], "covariates": "price", "categorical": "campaign"}
    options |= {"threshold": "bar", "false_discovery": 0.05, "posterior": True, "invalid": "skip"}
    memory, on_spark = (bs.forecast(rows, **options, engine=name) for name in ("memory", "spark"))
    assert on_spark.summary.engine == "spark"
    pd.testing.assert_frame_equal(by_key(memory), by_key(on_spark), rtol=1e-6)
    assert repr(memory) == repr(on_spark)
    assert set(memory.summary.skipped_by_reason) == {"stray_time", "more_successes_than_trials"}


def test_a_cell_takes_the_covariates_of_its_last_row():
    cells = Scenario(units=150, periods=8, size=100).draw()
    cells = cells.assign(day=pd.to_datetime(cells.period, unit="D"), quality=cells.truth)
    morning = cells.assign(successes=0, trials=0, quality=0.5)
    evening = cells.assign(day=cells.day + pd.Timedelta(hours=20))
    alone, both = (
        bs.forecast(rows, **COLUMNS, covariates="quality")
        for rows in (evening, pd.concat([evening, morning]))
    )
    pd.testing.assert_frame_equal(alone.estimates, both.estimates)


@pytest.mark.parametrize(
    ("times", "period", "following"),
    [
        (pd.date_range("2025-03-01", periods=6), "day", pd.Timestamp("2025-03-07")),
        (pd.date_range("2025-03-01", periods=6).strftime("%F"), "day", "2025-03-07"),
        (pd.date_range("2025-03-01", periods=6).date, "day", date(2025, 3, 7)),
        (pd.date_range("2025-03-02", periods=6, freq="7D").date, "week", date(2025, 4, 13)),
        (pd.date_range("2025-03-01", periods=6, freq="60min"), "hour", pd.Timestamp("2025-03-01 06:00")),
        (
            pd.date_range("2025-03-27", periods=6, tz="Europe/Berlin"),
            "day",
            pd.Timestamp("2025-04-02", tz="Europe/Berlin"),
        ),
        (pd.period_range("2025-03", periods=6, freq="M"), "month", pd.Period("2025-09")),
        (range(1, 7), "day", 7),
    ],
)
def test_forecast_for_has_the_type_of_a_frames_own_times(times, period, following):
    rows = pd.DataFrame({"day": times, "unit": 1, "successes": 1, "trials": 9})
    found = bs.forecast(rows, **COLUMNS, period=period).estimates.forecast_for
    assert found.tolist() == [following] and found.dtype == rows.day.dtype


def test_a_file_is_written_with_dates(tmp_path):
    rows = pd.DataFrame(
        {"day": pd.date_range("2025-03-01", periods=6), "unit": 1, "successes": 1, "trials": 9}
    )
    bs.forecast(rows, **COLUMNS, output=tmp_path / "out")
    assert pq.read_table(tmp_path / "out").schema.field("forecast_for").type == pa.date32()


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
def test_bad_times_are_refused_with_their_cause(engine, days, message):
    rows = pd.DataFrame({"day": days, "unit": 1, "successes": 1, "trials": 2})
    with pytest.raises(InputError, match=message):
        bs.forecast(rows, **COLUMNS, engine=engine)
