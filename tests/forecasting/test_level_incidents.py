"""Faults that hit the units of one level of a covariate."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import binshrink_spark as bs
from benchmarks.forecast_disturbances import judge, redrawn
from benchmarks.forecast_panels import LocalPanel, Scenario
from binshrink_spark.forecasting.model.fit import fit_common
from binshrink_spark.forecasting.review import alerts

PANEL = Scenario(units=100, periods=24, size=200, size_spread=0.7)
COLUMNS = {"time": "period", "unit": "unit", "successes": "successes", "trials": "trials"}
NUMBERS = ["estimate", "lower", "upper"]


def with_fault(when, odds, hit="platform == 'ios'", **scenario):
    """Most of a country's units are on one platform, so that it shows the platform's faults too."""
    cells = replace(PANEL, **scenario).draw()
    platform = np.array(["ios", "web", "android", "tv", None])[cells.unit % 5]
    country = np.where(cells.unit % 25 == 0, 1, np.minimum(cells.unit % 5, 2))
    cells = cells.assign(platform=platform, country=country, is_tv=platform == "tv")
    return redrawn(cells, cells.eval(hit) & cells.period.isin(when), odds=odds)


def found_in(cells, covariates=("country", "platform"), period="day"):
    panel = LocalPanel(cells, period, covariates)
    incidents = fit_common(panel, panel.calendar, panel.delayed)[0].level_incidents.found
    names = panel.level_names([(each.category, each.level) for each in incidents])
    return sorted((names[each.category, each.level].text, list(each.periods)) for each in incidents)


@pytest.mark.parametrize(
    ("periods", "odds", "scenario"),
    [
        ([21, 22, 23], 0, {}),
        ([15], 0.3, {}),
        ([20, 21], 4, {}),
        ([21, 22, 23], 0, {"rate": 0.002}),
        ([22, 23], 0.2, {"rate": 0.9}),
        ([22, 23], 0, {"units": 20}),
        ([21, 22], 0, {"shocks": 0.4, "cycle": 0.3}),
        ([8, 9], 0, {"period": "week", "periods": 10}),
        (range(40, 52), 0, {"period": "hour", "periods": 54, "units": 40}),
        (range(12, 22), 0, {}),
        (range(12), 0, {}),
    ],
)
def test_the_level_and_its_periods_are_found(periods, odds, scenario):
    cells = with_fault(periods, odds, **scenario)
    assert found_in(cells, period=scenario.get("period", "day")) == [("ios", list(periods))]


def test_two_levels_at_once_and_one_with_most_of_the_units():
    cells = with_fault([22, 23], 0, "platform in ['ios', 'web']")
    assert found_in(cells, ["platform"]) == [("ios", [22, 23]), ("web", [22, 23])]
    assert found_in(with_fault([22, 23], 0, "~is_tv"), ["is_tv"]) == [("False", [22, 23])]


def test_a_fault_is_found_among_late_successes():
    cells = with_fault([21, 22, 23], 0)
    late = cells.assign(successes=cells.successes // 2, trials=0, arrival=cells.period + 2)
    prompt = cells.assign(successes=cells.successes - late.successes, arrival=cells.period)
    assert found_in(pd.concat([prompt, late.query("arrival < 24")])) == [("ios", [21, 22, 23])]


@pytest.mark.parametrize(
    "cells",
    [
        with_fault([22, 23], 0, "unit >= 0"),
        with_fault([22, 23], 30, "unit == 0", units=25),
        with_fault([22, 23], 0, "unit == 0", units=25, rate=0.9),
        with_fault([day for day in range(24) if day % 7 >= 5], 0.2),
        with_fault([], 1, campaigns=0.5, life=8, wear=0.5),
        with_fault(range(24), 5, "unit % 20 == 0").query("period < 21 or unit % 5 > 0 or unit % 20 == 0"),
    ],
    ids=["all fail", "one soars", "one dies", "weekends", "wear", "the worse are paused"],
)
def test_what_is_no_fault_of_a_level(cells):
    assert found_in(cells, ["platform", "campaign"]) == []


@pytest.mark.parametrize(("periods", "odds"), [([21, 22, 23], 0), ([20, 21, 22], 0), (range(15, 24), 0.3)])
def test_the_forecast_is_right_during_a_fault_after_it_and_once_it_has_lasted(periods, odds):
    cells = with_fault(periods, odds)
    panel, units = LocalPanel(cells, "day", ["country", "platform"]), cells.groupby("unit").last()
    is_hit = units.platform == "ios"
    truth = units.truth * np.where(is_hit, odds or 1, 1)
    levels = panel.forecast().estimate.groupby(is_hit).sum() / truth.groupby(is_hit).sum()
    assert levels.tolist() == pytest.approx([1, 1], abs=0.1)
    [warning] = alerts.warnings(panel.fitted, 1)
    assert "platform = 'ios'" in warning and ("has lasted" in warning) == bool(odds)
    assert len(alerts.stop_reasons(panel.fitted, None)) == (list(periods) == [21, 22, 23])


@pytest.mark.parametrize("odds", [0.5, 0.65])
def test_the_intervals_of_a_level_reach_both_sides_of_a_moderate_change(odds):
    found = judge(with_fault([21, 22, 23], odds, size=500), ("platform",)).query("unit % 5 == 0")
    assert all((found.truth * factor).between(found.lower, found.upper).mean() >= 0.9 for factor in (1, odds))


def test_an_outage_that_came_in_two_lasting_steps_ends_at_once():
    cells = with_fault(range(12, 28), 0.3, periods=30)
    cells = redrawn(cells, (cells.platform == "ios") & cells.period.between(20, 27), odds=0)
    assert found_in(cells) == [("ios", list(range(12, 28)))]


def test_the_summary_the_report_and_the_guard_name_the_level(tmp_path):
    cells = with_fault([10, 11], 0, "platform.isna()", units=30, periods=12)
    summary = bs.forecast(cells, **COLUMNS, covariates="platform", report=tmp_path / "report.html").summary
    assert summary.to_dict()["incidents"] == [10, 11]
    assert summary.to_dict()["incidents_by_level"] == [
        {"covariate": "platform", "level": None, "periods": [10, 11], "ratio": 0, "has_lasted": False}
    ]
    assert any("ends in an incident of platform = (null) in 10 and 11" in text for text in summary.warnings)
    assert "Incidents of some units" in (tmp_path / "report.html").read_text()


def test_a_backfill_leaves_a_fault_out_without_looking_ahead():
    """With so few successes, the fault shows only in its second period."""
    sound = replace(PANEL, units=10, periods=15, size=80, size_spread=0.1).draw().eval("platform = unit < 4")
    whole, cut = (
        bs.backfill(redrawn(cells, cells.eval(fault), odds=0), **COLUMNS, categorical="platform", start=11)
        for cells, fault in [
            (sound, "platform and 11 <= period <= 13"),
            (sound.query("period <= 12"), "platform and period == 11"),
        ]
    )
    [incident] = whole.summary.incidents_by_level
    assert incident.periods == (11, 12, 13) and not cut.summary.incidents_by_level
    rows, early = (
        result.estimates.set_index(["forecast_for", "unit"]).sort_index() for result in (whole, cut)
    )
    pd.testing.assert_frame_equal(rows.loc[:12, NUMBERS], early.loc[:12, NUMBERS], rtol=1e-7)
    level = rows.query("unit < 4").groupby("forecast_for").estimate.sum()
    assert (level / level[11]).between(0.75, 1.25).all()


@pytest.mark.slow
def test_the_engines_agree(spark):
    cells = with_fault([8, 9], 0, units=30, periods=10).eval("price = unit / 7")
    memory, on_spark = (
        bs.forecast(cells, **COLUMNS, covariates=["price", "platform"], engine=name)
        for name in ("memory", "spark")
    )
    assert [each.level for each in on_spark.summary.incidents_by_level] == ["ios"]
    pd.testing.assert_frame_equal(
        *(result.estimates.sort_values("unit", ignore_index=True) for result in (memory, on_spark)), rtol=1e-6
    )
