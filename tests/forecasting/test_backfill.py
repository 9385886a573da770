import json
from datetime import date

import numpy as np
import pandas as pd
import pytest

import binshrink_spark as bs
from benchmarks.forecast_panels import Scenario
from binshrink_spark.cli import main
from binshrink_spark.forecasting.backfill.refits import schedule
from binshrink_spark.forecasting.common.rate import deviance
from tests.forecasting.test_api import COLUMNS as DATED
from tests.forecasting.test_api import awkward_rows, by_key
from tests.forecasting.test_success_time import COLUMNS as DELAYED
from tests.forecasting.test_success_time import clicks

COLUMNS = {"time": "period", "unit": "unit", "successes": "successes", "trials": "trials"}
COVARIATES = {"covariates": "price", "categorical": "campaign"}
NUMBERS = ["estimate", "lower", "upper", "prediction"]


@pytest.fixture(scope="module")
def cells():
    """Units come and go, covariates change, one period has no trial, and an outage becomes the new level."""
    rows = Scenario(units=200, periods=26, campaigns=0.6, drift=0.1, size=150, life=25).draw()
    rows = rows.assign(price=np.log(rows.truth) + rows.period % 3)
    rows.loc[(rows.unit < 30) & (rows.period > 9), "campaign"] = 1
    rows.loc[rows.period == 6, ["successes", "trials"]] = 0
    rows.loc[rows.period >= 16, "successes"] //= 8
    return rows


@pytest.fixture(scope="module")
def filled(cells):
    with pytest.MonkeyPatch.context() as patch:
        sample_some(patch)
        return bs.backfill(cells, **COLUMNS, **COVARIATES)


def sample_some(patch):
    """Otherwise a small panel's sample is all of it, and a leak through the sampling could not show."""
    patch.setattr("binshrink_spark.forecasting.backfill.refits.SAMPLE_CASES", 1200)


def up_to(result, period, key="unit"):
    rows = result.estimates[result.estimates.forecast_for <= period]
    return rows.set_index([key, "forecast_for"]).sort_index()[NUMBERS]


def test_there_is_a_row_for_each_cell_and_for_the_next_period(cells, filled):
    rows = filled.estimates
    assert list(rows) == ["unit", "forecast_for", "successes", "trials", *NUMBERS]
    following = pd.DataFrame({"unit": cells.unit.unique(), "period": 26, "successes": 0, "trials": 0})
    expected = pd.concat([cells[list(following)], following]).sort_values(["unit", "period"])
    np.testing.assert_array_equal(by_key(filled).iloc[:, :4], expected)
    assert (rows.estimate.isna() == (rows.forecast_for == 0)).all()
    assert (filled.summary.rows, filled.summary.periods) == (len(rows), 27)
    assert filled.summary.rows_without_estimate == (cells.period == 0).sum()

    debuts = rows.loc[rows.groupby("unit").forecast_for.idxmin()].query("forecast_for > 8")
    assert len(debuts) > 20 and (debuts.estimate == debuts.prediction).all()


def test_the_last_rows_are_the_forecast(cells, filled):
    served = bs.forecast(cells, **COLUMNS, **COVARIATES).estimates.set_index("unit")
    last = filled.estimates.query("forecast_for == 26").set_index("unit")
    pd.testing.assert_frame_equal(last[NUMBERS], served[NUMBERS], rtol=1e-12)


@pytest.mark.parametrize(("change", "cut"), [("alter and add", 19), ("remove", 17)])
def test_later_data_changes_no_earlier_row(cells, filled, change, cut, monkeypatch):
    """Nor do a period's own counts change its rows."""
    sample_some(monkeypatch)
    rows, later = cells.copy(), cells.period >= cut
    if change == "alter and add":
        rows.loc[later, "trials"] *= 3
        rows.loc[later, "successes"] = rows.trials // 4
        rows.loc[cells.period > cut, ["price", "campaign"]] = 99
        newcomers = cells[later].assign(unit=cells.unit + 1000, period=cells.period + 5)
        rows = pd.concat([rows, newcomers])
    else:
        rows = rows[cells.period <= cut]
    changed = bs.backfill(rows, **COLUMNS, **COVARIATES)
    pd.testing.assert_frame_equal(up_to(changed, cut), up_to(filled, cut), rtol=1e-7)
    assert not up_to(changed, 26).equals(up_to(filled, 26))


def test_a_later_arrival_changes_no_earlier_row():
    log, cut = clicks(days=10, shops=10, per_day=60), pd.Timestamp("2025-03-09")
    in_time = log.sold < cut
    then = log.assign(sold=log.sold.where(in_time), sale=in_time)[log.clicked < cut + pd.Timedelta(days=1)]
    early, late = (bs.backfill(rows, **DELAYED) for rows in (then, log))
    pd.testing.assert_frame_equal(up_to(early, cut, "shop"), up_to(late, cut, "shop"), rtol=1e-7)


def test_start_leaves_rows_out_and_changes_none(cells, filled, monkeypatch):
    sample_some(monkeypatch)
    found = bs.backfill(cells, **COLUMNS, **COVARIATES, start=20)
    expected = by_key(filled).query("forecast_for >= 20").reset_index(drop=True)
    pd.testing.assert_frame_equal(by_key(found), expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ("2025-03-02", "outside the data. Give a day from 2025-03-03 to 2025-03-09"),
        (date(2025, 3, 10), "outside the data"),
        ("spring", "--start cannot be read"),
    ],
)
def test_a_bad_start_is_refused(start, message):
    days = bs.datasets.daily(5, 6)
    with pytest.raises(bs.InputError, match=message):
        bs.backfill(days, time="date", unit="ad_id", successes="clicks", trials="impressions", start=start)


def test_the_schedule_does_not_depend_on_its_bounds():
    assert schedule(0, 60) == [1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 18, 22, 27, 33, 41, 51]
    assert schedule(30, 51) == [27, 33, 41]


def test_a_long_history_ends_in_the_forecast_and_beats_a_lagged_window(monkeypatch):
    monkeypatch.setattr(
        "binshrink_spark.forecasting.input.periods.MAX_PERIODS", 40
    )  # a forecast sums earlier ones
    cells = Scenario(units=12, periods=70, drift=0.15, size=200, size_spread=0.3).draw()
    rows = by_key(bs.backfill(cells, **COLUMNS, start=35))
    served = by_key(bs.forecast(cells, **COLUMNS))
    np.testing.assert_allclose(rows.query("forecast_for == 70")[NUMBERS], served[NUMBERS], rtol=1e-12)

    sums = cells.groupby("unit")[["successes", "trials"]].transform(
        lambda counts: counts.shift().rolling(28).sum()
    )
    past = cells.assign(window=sums.successes / sums.trials).merge(
        rows[["unit", "forecast_for", "estimate"]],
        left_on=["unit", "period"],
        right_on=["unit", "forecast_for"],
    )
    own, window = (
        deviance(past.successes.values, past.trials.values, past[name].values).sum()
        for name in ("estimate", "window")
    )
    assert own < 0.9 * window


def test_the_command_writes_a_file_that_joins_to_its_input(tmp_path):
    days = bs.datasets.daily(20, 9).rename(columns={"ad_id": "estimate"})
    days.to_csv(tmp_path / "days.csv", index=False)
    (tmp_path / "job.yaml").write_text(
        f"command: backfill\ninput: {tmp_path / 'days.csv'}\ntime: date\nunit: estimate\nsuccesses: clicks\n"
        f"trials: impressions\nstart: 2025-03-05\nposterior: true\ntracking: false\n"
        f"output: {tmp_path / 'out.csv'}\nsummary: {tmp_path / 'summary.json'}\n"
        f"report: {tmp_path / 'report.html'}\n"
    )
    assert main(["run", str(tmp_path / "job.yaml")]) == 0
    given, rows = (pd.read_csv(tmp_path / name) for name in ("days.csv", "out.csv"))
    joined = given.merge(rows, left_on=["estimate", "date"], right_on=["estimate_input", "forecast_for"])
    assert len(joined) == (given.date >= "2025-03-05").sum() and (joined.clicks_x == joined.clicks_y).all()
    np.testing.assert_allclose(rows.alpha / (rows.alpha + rows.beta), rows.estimate)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["rows"], summary["periods"], summary["forecast_for"]) == (len(rows), 8, "2025-03-12")
    assert "data:image/png" in (tmp_path / "report.html").read_text()


def test_the_engines_agree(spark):
    rows, _ = awkward_rows()
    arrival = rows.day + pd.to_timedelta(rows.index % 3, "D").to_pytimedelta()
    rows = rows.assign(arrival=arrival.where(rows.index % 50 > 0))
    options = DATED | COVARIATES | {"unit": ["unit", "side"], "success_time": "arrival", "invalid": "skip"}
    memory, on_spark = (bs.backfill(rows, **options, engine=name) for name in ("memory", "spark"))
    assert on_spark.summary.engine == "spark"
    pd.testing.assert_frame_equal(by_key(memory), by_key(on_spark), rtol=1e-5)
    assert repr(memory) == repr(on_spark)
