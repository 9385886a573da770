import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

import binshrink_spark as bs
from benchmarks.forecast_horizon import forecast_steps, on_known_rates
from benchmarks.forecast_panels import LocalPanel, Scenario
from binshrink_spark.base.errors import InputError
from binshrink_spark.forecasting.horizon.pairs import Pairs, samples_of_units
from tests.forecasting.test_success_time import COLUMNS as DELAYED
from tests.forecasting.test_success_time import clicks

COLUMNS = {"time": "period", "unit": "unit", "successes": "successes", "trials": "trials"}
STEP, NUMBERS = "periods_ahead", ["estimate", "lower", "upper", "prediction"]


def test_each_step_has_its_rows_its_calls_and_its_backtest():
    days = bs.datasets.daily(110, 12).astype({"date": "datetime64[ns]"})
    options = {"time": "date", "unit": "ad_id", "successes": "clicks", "trials": "impressions"}
    options |= {"threshold": 0.07, "false_discovery": 0.1, "posterior": True}
    plain, result = bs.forecast(days, **options), bs.forecast(days, **options, horizon=6)
    rows, steps = result.estimates, result.summary.horizon
    assert len(rows) == 6 * len(plain.estimates) and not rows.duplicated(["ad_id", STEP]).any()
    assert (rows.forecast_for == days.date.max() + pd.to_timedelta(rows[STEP], "D")).all()
    first = rows[rows[STEP] == 1].drop(columns=STEP).reset_index(drop=True)
    pd.testing.assert_frame_equal(first, plain.estimates)
    assert steps[0].backtest == plain.summary.backtest and plain.summary.horizon == ()

    variance = 1 / rows.alpha + 1 / rows.beta
    assert (variance.groupby(rows.ad_id).diff().dropna() > 0).all()
    for step, (_, own) in zip(steps, rows.groupby(STEP), strict=True):
        assert step.forecast_for == str(own.forecast_for.iloc[0].date())
        above = own[own.call == "above"]
        assert step.calls.above == len(above) > 0 and above.chance_below.mean() <= 0.1
    # The backtest has four days.
    assert [bool(step.backtest) for step in steps] == [True] * 4 + [False] * 2
    assert result.review.metrics["ahead.4.deviance_ratio"] == steps[3].backtest["forecast"].deviance_ratio
    assert result.plot("horizon")


def test_intervals_widen_with_the_drift():
    moving, steady = (on_known_rates(Scenario(300, 28, size=200, drift=drift), 1) for drift in (0.12, 0))
    assert min(moving.coverage.min(), steady.coverage.min()) > 0.92 and moving.coverage[7] < 0.98
    added = [found.spread[7] ** 2 - found.spread[1] ** 2 for found in (moving, steady)]
    assert added[0] == pytest.approx(6 * 0.12**2, rel=0.3) and added[1] < 0.005


@pytest.mark.slow
def test_intervals_of_a_few_units_hold_at_later_steps():
    found = on_known_rates(Scenario(units=5, size=200, drift=0.08), seeds=40)
    assert found.coverage[4:].min() > 0.9


def test_each_step_follows_the_weekday_of_all_units_and_its_own():
    random = np.random.default_rng(0)
    unit, period = np.indices((120, 42)).reshape(2, -1)
    weekend = period % 7 > 4
    log_odds = -3 + random.normal(0, 0.4, 120)[unit] + weekend * (0.3 + np.where(unit % 2, 0.4, -0.4))
    cells = pd.DataFrame({"unit": unit, "period": period, "trials": 2000, "truth": expit(log_odds)})
    cells["successes"] = random.binomial(2000, cells.truth)
    found = forecast_steps(cells[cells.period < 35], "day", []).merge(cells, on=["unit", "period"])
    errors = (logit(found.estimate) - logit(found.truth)).groupby([found.step, found.unit % 2]).mean()
    assert errors.abs().max() < 0.1


def test_sampled_pairs_stand_for_all_pairs():
    cells = Scenario(units=1500, periods=10).draw()
    panel = LocalPanel(cells, horizon=4)
    [sample] = samples_of_units(panel, panel.calendar, panel.sample().common, [10], size=2000)
    pairs = Pairs(sample.cases, panel.calendar)
    found = pairs.outcomes(*pairs.at(4))
    every = cells.merge(cells[["unit"]].assign(period=cells.period + 3))
    assert len(found) < len(every) / 3
    assert found.weight.sum() == pytest.approx(len(every), rel=0.15)
    assert found.weight @ found.trials == pytest.approx(every.trials.sum(), rel=0.1)


def test_a_backfill_knows_nothing_from_after_each_steps_origin():
    cells = Scenario(units=20, periods=13, size=300, drift=0.1, campaigns=0.5).draw().query("period != 7")
    options = COLUMNS | {"categorical": "campaign", "horizon": 3, "start": 8}
    rows, served = (
        bs.backfill(cells, **options),
        bs.forecast(cells, **COLUMNS, categorical="campaign", horizon=3),
    )
    is_later = cells.period >= 9
    changed = cells.assign(successes=cells.successes.mask(is_later, cells.trials // 9))
    keys = ["unit", "forecast_for", STEP]
    found, other, last = (
        result.estimates.set_index(keys).sort_index()[NUMBERS]
        for result in (rows, bs.backfill(changed, **options), served)
    )
    assert len(found) == rows.summary.rows == 3 * (cells.period >= 8).sum() + len(last)
    pd.testing.assert_frame_equal(found.loc[last.index], last)
    origins = found.eval(f"forecast_for - {STEP} + 1")
    pd.testing.assert_frame_equal(found[origins <= 9], other[origins <= 9], rtol=1e-7)
    assert (found.estimate != other.estimate)[origins > 9].all()


@pytest.mark.slow
def test_late_successes_are_counted_at_every_step():
    log = clicks(days=14, shops=10, per_day=300)
    found, plain = (bs.forecast(log, **DELAYED, horizon=horizon).estimates for horizon in (3, None))
    assert found.groupby(STEP).estimate.sum().tolist() == pytest.approx([plain.estimate.sum()] * 3, rel=0.05)


@pytest.mark.parametrize("horizon", [0, 367, 1.5])
def test_a_horizon_is_a_bounded_whole_number(horizon):
    with pytest.raises(InputError, match="horizon"):
        bs.forecast(Scenario(units=3, periods=5).draw(), **COLUMNS, horizon=horizon)
