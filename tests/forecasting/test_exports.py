"""Files that are shaped like real exports, from their times to the period that is forecast."""

import pytest

import binshrink_spark as bs

DAYS = ("2025-02-07", 18, 71489)  # the period that is forecast, the number of periods, and the trials
HOURS = ("2025-03-05T00:00", 48, 57489)
WEEKS = ("2025-01-20", 15, 59706)
MONTHS = ("2025-03", 14, 55742)
EXPORTS = {
    "partitions": (["year", "month", "day"], None, DAYS),
    "pandas_to_json.jsonl": ("date", None, DAYS),
    "midnight_berlin.csv": ("start_time", None, DAYS),
    "year_first_short.csv": ("date", None, DAYS),
    "day_and_hour.csv": (["Day", "Hour of the day"], "hour", HOURS),
    "excel_serial_time.csv": ("Date", "hour", HOURS),
    "ga4_iso_year_week.csv": ("isoYearIsoWeek", "week", WEEKS),
    "meta_week_range.csv": ("Week", "week", WEEKS),
    "pandas_period.parquet": ("date", "month", MONTHS),
    "month_excel.csv": ("Month", None, MONTHS),
    "excel_half_swapped.xlsx": ("date", None, ("2025-03-29", 28, 111214)),
    "ga4_event_date_feb_1.csv": ("event_date", None, ("2025-02-03", 24, 95225)),
    "resumed_late.csv": ("date", None, ("2025-04-17", 31, 122896)),
    "sunday_weeks.csv": ("week_start", "week", ("2025-03-16", 10, 39834)),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_an_export_is_forecast_for_the_period_after_its_last(inputs, name):
    time, period, wanted = EXPORTS[name]
    columns = {"unit": "ad", "successes": "clicks", "trials": "impressions", "time": time}
    summary = bs.forecast(
        inputs / name, engine="memory", **columns, **({"period": period} if period else {})
    ).summary
    assert (summary.forecast_for, summary.periods, summary.trials) == wanted
