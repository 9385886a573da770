"""Logs whose traffic follows clicks. No ad's true rate moves in them."""

import pandas as pd
import pytest

from benchmarks import ad_server
from benchmarks.ad_server import ad_log
from benchmarks.forecast_disturbances import last, only_the_luckiest, redrawn
from benchmarks.forecast_panels import LocalPanel, Scenario
from benchmarks.forecast_traffic import judge_backfill, judge_forecast
from binshrink_spark.forecasting.model.forecaster import Forecasts
from binshrink_spark.forecasting.panel.cases import next_cases
from binshrink_spark.forecasting.review import alerts


def cells_of(log):
    cells = log.rename(columns={"ad": "unit", "clicks": "successes", "impressions": "trials"})
    return cells.assign(period=log.day.factorize(sort=True)[0], truth=log.true_rate)


def sample_of(cells):
    return LocalPanel(cells, "day").sample()


def least_coverage(found):
    return min(found[f"coverage {quarter}"] for quarter in (1, 2, 3, 4))


@pytest.mark.parametrize("regime", ["thompson", "leader", "informed"])
def test_moving_traffic_does_not_move_the_common_rate(regime):
    rates = sample_of(cells_of(ad_log(regime))).common.observed
    assert rates[-4:].mean() == pytest.approx(rates[0], rel=0.06)


def test_a_bandit_that_finds_far_better_ads_is_no_incident(monkeypatch):
    monkeypatch.setattr(ad_server, "PRIOR_SD", 1.0)
    sample = sample_of(cells_of(ad_log("thompson", campaigns=60, ads=30)))
    assert sample.calendar.pooled[-1] > 2.5 * sample.calendar.pooled[0]
    assert alerts.warnings(sample, 1) == []


@pytest.mark.parametrize(("odds", "words"), [(0.7, "below its earlier level"), (0.2, "is an incident")])
def test_lost_clicks_are_still_noticed_under_a_bandit(odds, words):
    cells = cells_of(ad_log("thompson"))
    [warning] = alerts.warnings(sample_of(redrawn(cells, cells.period == 15, odds=odds)), 1)
    assert words in warning


def test_lucky_ads_that_fall_back_are_no_sign_of_lost_clicks():
    cells = only_the_luckiest(Scenario(periods=56, size=5, size_spread=0.3, spread=0.05).draw())
    assert alerts.warnings(sample_of(cells), 1) == []
    assert alerts.warnings(sample_of(redrawn(cells, last(cells, 3), odds=0.6)), 1) != []


def test_wear_under_steady_turnover_does_not_lower_the_common_rate():
    rates = sample_of(Scenario(periods=80, size=200, wear=0.5, life=6).draw()).common.observed
    assert rates[-20:].mean() == pytest.approx(rates[10:30].mean(), rel=0.1)


def test_poor_and_good_units_are_covered_alike():
    cells = Scenario(units=4000, periods=10, size=20, size_spread=0.3, spread=0.8).draw()
    found = Forecasts(**LocalPanel(cells, "day").forecast().to_dict("series")).columns(0.95)
    is_covered = cells.groupby("unit").truth.last().between(found.lower, found.upper)
    assert is_covered.groupby(pd.qcut(found.estimate, 4, labels=False)).mean().between(0.92, 0.985).all()


def test_a_case_holds_the_trials_of_its_units_first_period():
    cells = pd.DataFrame({"unit": [0, 0, 1, 1, 1, 2], "period": [0, 3, 0, 1, 2, 3], "successes": 0})
    panel = LocalPanel(cells.assign(trials=[5, 9, 0, 7, 30, 0]), "day")
    sample = panel.sample()
    assert next_cases(panel.histories, panel.calendar, sample.common).first_trials.tolist() == [5, 7, 0]
    assert sample.cases.first_trials.tolist() == [0, 0, 7, 5]


@pytest.mark.parametrize("regime", ["thompson", "leader", "paused", "thompson_earlier"])
def test_forecasts_are_near_the_true_posterior(regime):
    found = judge_forecast(ad_log(regime))
    assert found["error"] < 1.05
    assert found["level"] == pytest.approx(1, abs=0.03)
    assert least_coverage(found) >= 0.9
    assert found["idle coverage"] >= 0.9
    assert found["warnings"] == 0


def test_backfilled_rows_are_near_the_true_posterior():
    found = judge_backfill(ad_log("leader", days=10))
    assert found["error"] < 1.05
    assert found["level"] == pytest.approx(1, abs=0.03)
    assert least_coverage(found) >= 0.92
