import numpy as np
import pandas as pd
import pytest

import binshrink_spark as bs
from benchmarks.forecast_delays import as_it_stood, criteo, with_arrivals, with_fixed_delays
from benchmarks.forecast_disturbances import redrawn
from benchmarks.forecast_panels import LocalPanel, Scenario
from binshrink_spark.base.errors import InputError
from binshrink_spark.corrections.delays import DatedSuccesses, DelayCurve, DelaySums, LateSuccesses
from binshrink_spark.forecasting.model.forecaster import Forecasts
from binshrink_spark.forecasting.review import alerts
from binshrink_spark.forecasting.review.backtest import Backtest
from binshrink_spark.forecasting.review.summary import delay_of

CELLS = Scenario(units=120, periods=30, size=150, size_spread=1, campaigns=0.3).draw()
ROWS = with_arrivals(CELLS, 0)


def sample_of(rows, covariates=()):
    return LocalPanel(rows, "day", covariates).sample()


def warnings(sample):
    return " ".join(alerts.warnings(sample, 1))


def test_each_origins_curve_is_the_chain_ladder_of_what_had_arrived():
    delay = sample_of(ROWS).common.delay
    for origin in (9, 20):
        known = as_it_stood(ROWS, origin).assign(delay=lambda rows: rows.arrival - rows.period)
        share = 1.0
        for age in reversed(range(origin)):
            assert delay.arrived[origin, origin - 1 - age] == pytest.approx(share, rel=0.002)
            old = known[known.period + age < origin]
            share *= 1 - old.successes[old.delay == age].sum() / old.successes[old.delay <= age].sum()


def test_the_level_is_that_of_the_end_for_quick_and_slow_units_alike():
    cells = Scenario(units=600, periods=30, size=150, size_spread=1, drift=0.05).draw()
    rows = with_arrivals(cells, 0)
    panel = LocalPanel(as_it_stood(rows, 29), "day")
    found = cells.query("period == 29").join(
        Forecasts(**panel.forecast()).columns(0.95), on="unit", how="inner"
    )
    prompt = (
        rows.query("arrival == period").groupby("unit").successes.sum() / rows.groupby("unit").successes.sum()
    )
    sums = found.groupby(found.unit.map(prompt > 0.5))[["estimate", "truth"]].sum()
    assert (sums.estimate / sums.truth).tolist() == pytest.approx([1, 1], abs=0.03)
    assert 0.92 <= found.truth.between(found.lower, found.upper).mean() <= 0.98
    to_come = rows.query("period < 29 <= arrival").successes.sum()
    assert delay_of(panel.fitted).still_expected == pytest.approx(to_come, rel=0.05)
    assert warnings(panel.fitted) == ""


@pytest.mark.parametrize("shares", [{7: 1}, {1: 1}, {0: 0.002, 7: 0.6, 9: 0.398}, {0: 0.3, 7: 0.7}], ids=str)
def test_a_fixed_delay_leaves_the_level_and_the_backtest_right(shares):
    cells = Scenario(units=120, periods=24, size=300, size_spread=1).draw()
    panel = LocalPanel(as_it_stood(with_fixed_delays(cells, 0, shares), 23), "day")
    found = Forecasts(**panel.forecast()).columns(0.95)
    found = cells.query("period == 23").join(found, on="unit", how="inner")
    assert found.estimate.sum() / found.truth.sum() == pytest.approx(1, abs=0.05)
    assert found.truth.between(found.lower, found.upper).mean() > 0.9
    backtest = Backtest.run(panel.fitted)
    expected = backtest.cases.trials @ backtest.forecasts["forecast"]
    assert expected == pytest.approx(backtest.cases.successes.sum(), rel=0.05)
    assert backtest.cases.trials @ backtest.forecasts["last_period"] == pytest.approx(expected, rel=0.1)
    assert backtest.score("last_period").deviance_ratio < 10
    assert warnings(panel.fitted) == ""


@pytest.mark.parametrize(("days", "message"), [(6, "No success has arrived"), (15, "needs about 16 days")])
def test_a_history_that_is_too_short_for_the_delay_is_refused(days, message):
    with pytest.raises(InputError, match=message):
        sample_of(as_it_stood(with_fixed_delays(CELLS, 0, {7: 1}), days))


def test_a_backfill_begins_once_a_fixed_delay_has_passed():
    cells = Scenario(units=60, periods=24, size=600, size_spread=1).draw()
    rows = as_it_stood(with_fixed_delays(cells, 0, {7: 1}), 24)
    columns = {"unit": "unit", "time": "period", "successes": "successes", "trials": "trials"}
    filled = bs.backfill(rows, **columns, success_time="arrival").estimates
    filled = filled.join(cells.groupby("unit").truth.first(), on="unit").groupby("forecast_for")
    levels = filled.estimate.mean() / filled.truth.mean()
    assert levels.loc[:7].isna().all() and levels.loc[8:].between(0.95, 1.05).all()


def test_one_wrong_date_does_not_end_a_fixed_delay():
    rows = as_it_stood(with_fixed_delays(CELLS, 0, {7: 1}), 20)
    assert sample_of(pd.concat([rows, rows.head(1).assign(arrival=900, successes=1)])).common.delay.now == 19


def test_a_later_arrival_changes_no_earlier_forecast():
    known = as_it_stood(ROWS, 30)
    is_later = (known.arrival >= 25) & (known.arrival > known.period)
    changed = known.assign(successes=known.successes.mask(is_later & (known.unit % 3 == 0), 0))
    before, after = (Backtest.run(sample_of(rows, ["campaign"])) for rows in (known, changed))
    for method in before.forecasts:
        np.testing.assert_allclose(
            *(run.forecasts[method][run.cases.period_index <= 25] for run in (before, after)), rtol=1e-6
        )
    assert not np.allclose(before.forecasts["forecast"], after.forecasts["forecast"], rtol=0.01)


def test_without_any_delay_the_forecast_is_the_plain_one():
    plain, prompt = (LocalPanel(rows, "day") for rows in (CELLS, CELLS.assign(arrival=CELLS.period)))
    pd.testing.assert_frame_equal(plain.forecast(), prompt.forecast())
    assert delay_of(prompt.fitted).arrived == (1.0,) and delay_of(plain.fitted) is None


@pytest.mark.parametrize("now", [24, 27])
def test_now_is_where_the_arrivals_end_and_one_wrong_date_does_not_move_it(now):
    rows = as_it_stood(ROWS, now + 1).query("period < 25")
    wrong = rows.tail(1).assign(arrival=3_000_000, successes=1)
    sample = sample_of(pd.concat([rows, wrong]))
    assert delay_of(sample).as_of == sample.calendar.scale.label(now)
    assert "1 success dated later" in warnings(sample)


def test_late_successes_look_like_a_sag_only_without_their_times():
    known = as_it_stood(ROWS, 30)
    assert "--success-time" in warnings(sample_of(known.drop(columns="arrival")))
    assert warnings(sample_of(known)) == ""
    assert "shorter than the delays" in warnings(sample_of(as_it_stood(ROWS, 7)))


def test_a_gentle_shortfall_is_noticed_and_the_intervals_reach_the_rates_of_the_end():
    """As in real logs, a quarter of the successes trickle in over a month, and days differ anyway."""
    cells = Scenario(units=120, periods=57, size=1500, size_spread=1, shocks=0.03, cycle=0.08).draw()
    shares = np.diff(0.75 + 0.25 * np.log1p(np.arange(31)) / np.log(31), prepend=0)
    known = as_it_stood(with_fixed_delays(cells, 0, dict(enumerate(shares))), 56)
    panel = LocalPanel(known.drop(columns="arrival"), "day")
    found = cells.query("period == 56").join(Forecasts(**panel.forecast()).columns(0.95), on="unit")
    assert "--success-time" in warnings(panel.fitted)
    assert found.truth.between(found.lower, found.upper).mean() > 0.92
    assert warnings(sample_of(cells)) == ""


@pytest.mark.parametrize(
    "fall", [lambda days: 0.7 ** (days > 40), lambda days: 0.99**days], ids=["step", "trend"]
)
def test_a_real_fall_is_no_shortfall(fall):
    cells = Scenario(units=60, periods=56, size=1000, size_spread=1).draw()
    assert sample_of(redrawn(cells, cells.period >= 0, odds=fall(cells.period))).common.shortfall == 0


@pytest.mark.slow
@pytest.mark.parametrize("night", [33, 60, 66])
def test_real_late_conversions_are_noticed_and_complete_ones_are_not(data, night):
    rows = criteo(data)
    origin = rows.period.min() + night
    assert "--success-time" in warnings(sample_of(as_it_stood(rows, origin).drop(columns="arrival")))
    assert "--success-time" not in warnings(sample_of(rows[rows.period < origin].drop(columns="arrival")))


def test_an_outage_is_an_incident_among_late_successes_too():
    rows = with_arrivals(redrawn(CELLS, CELLS.period >= 28, odds=0.03), 0)
    assert np.flatnonzero(sample_of(as_it_stood(rows, 30)).common.incidents).tolist() == [28, 29]


def test_plain_arrays_give_the_rate_in_the_end():
    """Of one unit's 200 successes in each period, 100 come at once, 60 a period later and 40 after two."""
    periods, trials = np.arange(100, 110), np.full(10, 1000)
    cells = np.append(np.arange(9), np.arange(8))
    delays, counts = np.repeat([[1, 2], [60, 40]], [9, 8], axis=1)
    late = LateSuccesses(cells, periods[cells] + delays, counts)
    dated = DatedSuccesses(np.zeros(10, int), np.arange(10), np.array([200] * 8 + [160, 100]), late)
    curve = DelayCurve.fit(DelaySums.of(dated, periods), periods, trials)
    successes, counted, _ = curve.as_known(dated, trials, np.array([len(periods)]))
    np.testing.assert_allclose(successes / counted, 0.2, rtol=0.01)
