from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

import binshrink_spark as bs
from benchmarks.forecast_disturbances import (
    DAYS,
    DISTURBANCES,
    STEADY,
    giant_triples,
    judge,
    last,
    one_click_ahead,
    redrawn,
    with_giant,
)
from benchmarks.forecast_intervals import changed, new_ad, varying
from benchmarks.forecast_panels import LocalPanel, Scenario
from benchmarks.fractional import judge_forecast
from binshrink_spark.forecasting.panel.cases import next_cases
from binshrink_spark.forecasting.review import alerts

CLEAN = replace(STEADY, units=110).draw()
TODAY = date(1970, 1, 1) + timedelta(DAYS)


def sample_of(cells, period="day"):
    return LocalPanel(cells, period).sample()


def said(sample, run_date=None):
    return " ".join(alerts.warnings(sample, 1)), " ".join(alerts.stop_reasons(sample, run_date))


@pytest.mark.parametrize(
    ("days", "odds"),
    [([54, 55], 0.03), ([55], 3), ([46], 0), ([0, 1], 0), ([20, 25, 48, 55], 0.2), (range(41, 51), 0)],
)
def test_incidents_are_named_and_leave_the_common_forecast_as_it_was(days, odds):
    clean, sample = sample_of(CLEAN), sample_of(redrawn(CLEAN, CLEAN.period.isin(days), odds=odds))
    assert np.flatnonzero(sample.common.incidents).tolist() == list(days)
    assert sample.common.forecast[-1] == pytest.approx(clean.common.forecast[-1], rel=0.03)
    assert sample.common.variance[-1] < 0.03**2
    warnings, reasons = said(sample)
    assert str(sample.calendar.label(days[0])) in warnings
    assert ("ends in an incident" in reasons) == (55 in days)


def test_an_incident_enters_no_units_counts():
    panels = [
        LocalPanel(redrawn(CLEAN, last(CLEAN, 2), odds=0.03), "day"),
        LocalPanel(CLEAN[~last(CLEAN, 2)], "day"),
    ]
    outage, without = (next_cases(p.histories, p.calendar, p.sample().common) for p in panels)
    np.testing.assert_allclose(outage.decayed_counts, without.decayed_counts)
    np.testing.assert_allclose(outage.traffic, without.traffic)


def test_a_change_that_lasts_is_the_new_level_but_was_an_incident_at_the_time():
    cells = redrawn(CLEAN, last(CLEAN, 9), odds=1 / 3, is_real=True)
    whole, then = sample_of(cells), sample_of(cells[~last(cells, 4)])
    assert not whole.common.incidents.any() and "new level" in said(whole)[0]
    assert whole.common.forecast[-1] == pytest.approx(whole.common.forecast[47] / 3, rel=0.1)
    assert np.flatnonzero(then.common.incidents).tolist() == list(range(47, 52))
    np.testing.assert_allclose(whole.common.forecast[:53], then.common.forecast)
    np.testing.assert_allclose(whole.part(0, 52)[0].decayed_counts, then.cases.decayed_counts)


@pytest.mark.parametrize(
    "cells",
    [
        CLEAN,
        redrawn(CLEAN, CLEAN.period % 7 >= 5, odds=0.3),
        redrawn(CLEAN, CLEAN.period % 7 == 2, odds=0),
        Scenario(units=60, periods=80, shocks=0.6, size=200).draw(),
        pd.concat(
            [CLEAN, replace(STEADY, rate=0.15).draw().query("period >= 54").eval("unit = unit + 1000")]
        ),
    ],
    ids=[
        "steady",
        "poor weekends",
        "a weekday without successes",
        "large shocks",
        "a launch of better units",
    ],
)
def test_sound_panels_get_no_warning(cells):
    assert said(sample_of(cells)) == ("", "")


def test_a_smaller_drop_stays_in_the_fit_with_a_warning():
    sample = sample_of(redrawn(CLEAN, last(CLEAN, 3), odds=0.75))
    warnings, reasons = said(sample)
    assert not sample.common.incidents.any() and not reasons
    assert "below its earlier level" in warnings and "--success-time" in warnings


def test_large_units_that_lose_their_successes_are_warned_of():
    cells = with_giant(CLEAN)
    assert (
        "brought next to none"
        in said(sample_of(redrawn(cells, last(cells, 2) & (cells.unit == 0), odds=0)))[0]
    )


def test_a_stale_input_is_one_with_three_working_days_missing():
    sample = sample_of(CLEAN)
    assert not said(sample, TODAY + timedelta(2))[1]
    assert "end with 1970-02-25, and 3 days are missing" in said(sample, TODAY + timedelta(3))[1]
    assert "stale" in said(sample_of(one_click_ahead(CLEAN)), TODAY + timedelta(10))[1]
    until_friday = CLEAN[~(CLEAN.period % 7).isin([2, 3]) & (CLEAN.period <= 50)]
    assert not said(sample_of(until_friday), date(1970, 2, 24))[1]
    assert not said(sample_of(CLEAN, None), date(2025, 1, 1))[1]


@pytest.mark.parametrize("words", ["97%", "12 days ahead", "28 days: the paused", "resumed", "500 others"])
def test_the_level_and_the_intervals_survive(words):
    [case] = (case for name, case in DISTURBANCES.items() if words in name)
    # Only a tenth of the resumed panel is judged, and 20 units are too few to measure coverage.
    found = replace(case, units=600 if words == "resumed" else 200).measure(0)
    assert found["level"] == pytest.approx(1, abs=0.1) and found["coverage"] >= 0.9
    assert found["width"] <= 1.5 or "the paused" in words


def test_a_giant_that_jumps_is_followed_and_steers_nobody():
    found = judge(giant_triples(with_giant(replace(STEADY, units=31).draw())))
    assert found.estimate[0] == pytest.approx(found.truth[0], rel=0.1)
    assert found.estimate[1:].sum() == pytest.approx(found.truth[1:].sum(), rel=0.1)


@pytest.mark.parametrize("traffic", [0.2, 5])
def test_four_ads_are_followed_whatever_the_last_days_traffic(traffic):
    rates = np.tile([0.02, 0.08, 0.04, 0.01], (14, 1))
    rates[-4:, :2] = 0.08, 0.02
    trials = np.full((14, 4), 1000)
    trials[-1] = 1000 * traffic
    day, ad = np.indices(trials.shape).reshape(2, -1)
    clicks = np.random.default_rng(0).binomial(trials, rates)
    cells = pd.DataFrame({"day": day, "ad": ad, "clicks": clicks.ravel(), "views": trials.ravel()})
    found = bs.forecast(cells, time="day", unit="ad", successes="clicks", trials="views").estimates
    assert found.sort_values("ad").estimate.tolist() == pytest.approx(rates[-1], rel=0.2)


def test_a_few_drifting_units_are_covered():
    covered = []
    for seed in range(12):
        cells = Scenario(units=10, periods=15, drift=0.05, size=500, size_spread=0.7).draw(seed)
        found = judge(cells.query("period < 14")).set_index("unit")
        covered += (
            cells.query("period == 14").set_index("unit").truth.between(found.lower, found.upper).tolist()
        )
    assert np.mean(covered) >= 0.9


def test_modest_units_that_vary_are_covered():
    assert np.mean([varying(seed, size=30, jitter=0.15)["coverage"] for seed in range(3)]) >= 0.92


@pytest.mark.parametrize(
    ("odds", "hit"), [(0.6, "unit >= 0"), (0.5, "unit >= 0"), (1.5, "unit >= 0"), (0, "unit < 10")]
)
def test_after_a_sudden_change_the_intervals_reach_both_levels(odds, hit):
    assert min(changed(0, 3, odds, hit, units=110, size=500).values()) >= 0.9


def test_the_intervals_narrow_once_a_change_has_lasted_or_passed():
    for days in (range(DAYS - 9, DAYS), range(DAYS - 5, DAYS - 2)):
        sample = sample_of(redrawn(CLEAN, CLEAN.period.isin(days), odds=0.65))
        assert sample.common.variance[-1] < 0.25 * sample.common.variance[days[2]]


def test_a_new_ad_is_forecast_by_what_new_ads_achieved():
    """The older ads have worn out to a third of that, which a few ads cannot teach the models."""
    found = pd.DataFrame(new_ad(seed, units=11, life=15, wear=0.5) for seed in range(6)).mean()
    assert found["level"] == pytest.approx(1, abs=0.3) and found["coverage"] >= 0.88


@pytest.mark.parametrize("jitter", [0, 0.2])
@pytest.mark.parametrize("credits", [(0.25,), (0.1, 0.2, 0.5)])
def test_fractional_successes_are_covered(credits, jitter):
    found = judge_forecast(Scenario(units=1000, periods=15, size=100, jitter=jitter), credits, seed=0)
    assert 0.92 <= found["coverage"] <= 0.98


def test_the_summary_and_the_report_name_an_incident(tmp_path):
    cells = redrawn(CLEAN, last(CLEAN, 1), odds=0.03).assign(day=pd.to_datetime(CLEAN.period, unit="D"))
    names = {"time": "day", "unit": "unit", "successes": "successes", "trials": "trials"}
    summary = bs.forecast(cells, **names, report=tmp_path / "report.html").summary
    assert summary.to_dict()["incidents"] == ["1970-02-25"]
    assert any("ends in an incident" in warning for warning in summary.warnings)
    assert "Incidents, left out of the fit" in (tmp_path / "report.html").read_text()
