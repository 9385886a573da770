import numpy as np
import pandas as pd
import pytest

import binshrink_spark as bs
from benchmarks.forecast_panels import Scenario
from binshrink_spark.forecasting.input.periods import MAX_PERIODS, Calendar, dated_ahead, usual_range
from binshrink_spark.io.times.scale import TimeScale

MONTH = list(range(20_000, 20_028))


@pytest.mark.parametrize(
    ("others", "rows", "kept"),
    [
        ([0], 1, (20_000, 20_027)),
        ([0, 376_000], 50, (20_000, 20_027)),
        ([20_040], 1, (20_000, 20_040)),  # near enough to be real, and warned of as incomplete
        ([20_100, 20_101, 20_102], 100, (20_000, 20_102)),  # resumed after ten weeks
        ([20_100], 2, (20_000, 20_027)),
        (list(range(19_600, 19_628)), 100, (19_600, 20_027)),  # last year's season
    ],
)
def test_strays_are_few_and_far(others, rows, kept):
    counts = dict(sorted((dict.fromkeys(MONTH, 100) | dict.fromkeys(others, rows)).items()))
    assert usual_range(np.array(list(counts)), np.array(list(counts.values()))) == kept


@pytest.mark.parametrize(
    ("usual", "later", "ahead"),
    [
        ([100], {5: 1}, 1),
        ([100], {1: 1}, 1),
        ([4], {5: 1}, 1),
        ([100], {2: 3, 5: 1, 6: 2, 20: 1}, 4),
        ([100], {1: 8, 5: 1}, 1),  # a slow day, and then a stray
        ([100], {1: 2, 2: 2}, 0),  # most ads were paused
        ([100], {5: 40}, 0),  # resumed after a pause
        ([100], {5: 1, 6: 1, 7: 1, 8: 1}, 0),  # one ad was resumed
        ([2, 100, 100, 100, 100, 100, 100], {1: 2}, 0),  # a quiet Sunday
        ([1, 2, 3, 5], {3: 1}, 0),  # a sparse log
    ],
)
def test_rows_dated_ahead_are_told_from_quiet_periods(usual, later, ahead):
    periods = np.append(MONTH, MONTH[-1] + np.array(list(later)))
    rows = np.append(np.resize(usual, len(MONTH)), list(later.values()))
    assert dated_ahead(periods, rows, 10 * rows) == ahead


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize("command", [bs.forecast, bs.backfill])
def test_rows_dated_ahead_are_counted_and_named_but_move_no_forecast(command, late):
    cells = Scenario(units=10, periods=8, size=200, cycle=0.4).draw()
    strays = cells.tail(2).assign(period=[10, 12], successes=5, trials=9)
    names = {"time": "period", "unit": "unit", "successes": "successes", "trials": "trials"}
    clean, found = (
        command(rows.eval("sold = period + unit % 2"), **names, success_time="sold" if late else None)
        for rows in (cells, pd.concat([cells, strays]))
    )
    served = [result.estimates.query("forecast_for == 8").set_index("unit") for result in (clean, found)]
    pd.testing.assert_frame_equal(*(rows[["estimate", "lower", "upper"]] for rows in served))
    assert found.summary.forecast_for == 8 and len(served[1]) == 10
    assert found.estimates.trials.sum() == cells.trials.sum() + 18
    [warning] = set(found.summary.warnings) - set(clean.summary.warnings)
    assert "2 rows with 18 trials, dated 10 to 12" in warning


def warnings(periods, trials, period="day", last_share=1):
    trials = np.broadcast_to(trials, len(periods))
    return " ".join(Calendar(TimeScale(period), np.array(periods), 0 * trials, trials).warnings(last_share))


def test_a_short_last_day_is_warned_of_but_a_quiet_weekday_is_not():
    assert "2024-10-31, looks incomplete" in warnings(MONTH, [100] * 27 + [40])
    assert warnings(MONTH, ([100] * 6 + [40]) * 4) == ""
    assert "incomplete" in warnings(range(4), [70, 70, 70, 50], "week", last_share=5 / 7)
    assert warnings(range(4), [70, 70, 70, 50], "week") == ""


def test_times_that_do_not_suit_the_period_are_warned_of():
    assert "usually 7 days apart" in warnings(MONTH[::7], 100)


def test_a_long_pause_and_a_weekday_without_trials_are_noted():
    assert "no trials between 2024-10-31 and 2025-01-12" in warnings([*MONTH, 20_100, 20_101], 100)
    weekdays = [day for day in range(20_003, 20_029) if day % 7 not in (2, 3)]
    assert "2024-11-02, but no Saturday" in warnings(weekdays, 100)
    assert warnings(weekdays[:-1], 100) == ""


def test_a_nearly_empty_period_takes_nearly_no_time():
    calendar = Calendar(TimeScale("day"), np.array([1, 2, 9, 21]), np.zeros(4), np.array([1e4, 1e4, 1e4, 1]))
    assert calendar.durations == pytest.approx([0, 1, 7, 0], abs=0.03)


def test_the_oldest_periods_are_summed_as_one():
    ones = np.ones(MAX_PERIODS + 9)
    bounded = Calendar(TimeScale("day"), np.arange(len(ones)), ones, 2 * ones).bounded()
    assert (len(bounded), bounded.periods[0], bounded.trials[0], bounded.trials[1]) == (MAX_PERIODS, 9, 20, 2)
