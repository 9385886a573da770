"""Whole columns as periods: what is guessed, what is noted and what is refused."""

import numpy as np
import pandas as pd
import pytest

from binshrink_spark import InputError
from binshrink_spark.io.columns.checks import Checks
from binshrink_spark.io.options import ReadOptions
from binshrink_spark.io.times.column import read_times
from tests.sources import numbers, read, rows_by_code

DAYS = pd.date_range("2025-03-22", periods=14)  # over a month's end, and a change of Europe's clocks
HOURS = pd.date_range("2025-02-28", periods=48, freq=pd.Timedelta(hours=1))
WEEKS = pd.date_range("2024-11-04", periods=14, freq="7D")
MONTHS = pd.date_range("2024-01-01", periods=14, freq="MS")
WINTER = pd.date_range("2025-01-20", periods=14)
EVENTS = HOURS + pd.to_timedelta(np.arange(48) * 61, unit="s")


def since(times, origin, **unit):
    return (times - pd.Timestamp(origin)) // pd.Timedelta(**unit)


def digits(times, pattern):
    return times.strftime(pattern).astype(int)


def spelt(times):
    return [time.isoformat() for time in times]


def opened(columns, spark=None, **options):
    frame = pd.DataFrame(columns if isinstance(columns, dict) else {"t": columns})
    return read(frame, ReadOptions.parse(options), spark)


def labels(columns, period=None, names=None, spark=None, **options):
    """Each row's period, and the notes."""
    source = opened(columns, spark, **options)

    def rows(values):
        return numbers(source, values)

    times = read_times(source, names or source.names, period)
    times = times.revised(*[rows(times.moment)] * 2) or times
    return [None if np.isnan(n) else times.scale.label(n) for n in rows(times.number)], " ".join(source.notes)


def named(times, period):
    return list(times.strftime({"hour": "%Y-%m-%dT%H:00", "month": "%Y-%m"}.get(period, "%Y-%m-%d")))


IN_BERLIN = EVENTS.tz_localize("UTC").tz_convert("Europe/Berlin")
BERLIN = {"time_zone": "Europe/Berlin"}
# The cells, the options, the times that they stand for and their period, and a word of the note.
CASES = {
    "yyyymmdd": (digits(DAYS, "%Y%m%d"), {}, DAYS, "day", "%Y%m%d"),
    "yyyymmdd as text": (DAYS.strftime("%Y%m%d"), {"period": "month"}, DAYS, "month", "%Y%m%d"),
    "yyyymmdd as a float": (DAYS.strftime("%Y%m%d.0"), {}, DAYS, "day", "%Y%m%d"),
    "ddmmyyyy": (digits(DAYS, "%d%m%Y"), {}, DAYS, "day", "%d%m%Y"),
    "yymmdd": (digits(DAYS, "%y%m%d"), {}, DAYS, "day", "%y%m%d"),
    "yymmddhh": (digits(HOURS, "%y%m%d%H"), {"period": "hour"}, HOURS, "hour", "%y%m%d%H"),
    "yyyymmddhh": (digits(HOURS, "%Y%m%d%H"), {}, HOURS, "day", "%Y%m%d%H"),
    "yyyymm": (digits(MONTHS, "%Y%m"), {}, MONTHS, "month", "%Y%m"),
    "yyyymm of one year": (digits(MONTHS[:9], "%Y%m"), {"period": "month"}, MONTHS[:9], "month", "%Y%m"),
    "yyyyww": (digits(WEEKS, "%G%V"), {}, WEEKS, "week", "%G%V"),
    "yyww": (digits(WEEKS, "%g%V"), {"period": "week"}, WEEKS, "week", "%y%V"),
    "seconds": (since(EVENTS, 0, seconds=1), {"period": "hour"}, HOURS, "hour", "epoch_seconds"),
    "seconds with a fraction": (since(EVENTS, 0, seconds=1) + 0.25, {}, HOURS, "day", "epoch_seconds"),
    "milliseconds as text": (since(EVENTS, 0, milliseconds=1).astype(str), BERLIN, IN_BERLIN, "day", "milli"),
    "microseconds": (since(EVENTS, 0, microseconds=1), BERLIN, IN_BERLIN, "day", "micro"),
    "nanoseconds": (since(HOURS, 0, nanoseconds=1), {"period": "hour"}, HOURS, "hour", "nano"),
    "excel": ({"Date": since(DAYS, "1899-12-30", days=1)}, {}, DAYS, "day", "excel"),
    "excel's hours": (np.round(45716 + np.arange(48) / 24, 3), {"period": "hour"}, HOURS, "hour", "excel"),
    "pandas days": (DAYS.to_period("D").asi8, {"period": "day"}, DAYS, "day", "epoch_days"),
    "pandas weeks": (WEEKS.to_period("W").asi8, {"period": "week"}, WEEKS, "week", "epoch_weeks"),
    "pandas months": (MONTHS.to_period("M").asi8, {"period": "month"}, MONTHS, "month", "epoch_months"),
    "periods": (MONTHS.to_period("M"), {}, MONTHS, "month", ""),
    "iso dates": (DAYS.strftime("%F"), {"period": "month"}, DAYS, "month", ""),
    "year first": (DAYS.strftime("%y/%m/%d"), {}, DAYS, "day", "year first"),
    "year first, as told": (MONTHS.strftime("%y/%m/%d"), {"date_order": "ymd"}, MONTHS, "day", ""),
    "year last": (DAYS.strftime("%d/%m/%y"), {}, DAYS, "day", ""),
    "month first": (DAYS.strftime("%m/%d/%y"), {}, DAYS, "day", ""),
    "bare weeks": (WEEKS.strftime("%G-%V"), {}, WEEKS, "week", "as weeks"),
    "early weeks": (WEEKS[8:].strftime("%G-%V"), {"period": "week"}, WEEKS[8:], "week", "as weeks"),
    "bare months": (MONTHS[:6].strftime("%Y-%m"), {}, MONTHS[:6], "month", ""),
    "short months": (MONTHS.strftime("%b-%y"), {}, MONTHS, "month", ""),
    "a format": (DAYS.strftime("FY%y d%j"), {"time_format": "FY%y d%j"}, DAYS, "day", ""),
    "midnight as text": (spelt(DAYS.tz_localize("Europe/London")), {}, DAYS, "day", ""),
    "midnight elsewhere": (spelt(DAYS.tz_localize("Asia/Tokyo")), BERLIN, DAYS, "day", ""),
    "typed midnight": (WINTER.tz_localize("Asia/Kolkata"), {}, WINTER, "day", ""),
    "midnight in UTC": (DAYS.tz_localize("Europe/London").tz_convert("UTC"), {}, DAYS, "day", "own date"),
    "UTC's midnight": (DAYS.tz_localize("UTC"), {"time_zone": "America/Chicago"}, DAYS, "day", ""),
    "late each day": ((WINTER + pd.Timedelta(hours=23)).tz_localize("UTC"), {}, WINTER, "day", "+01:00"),
    "events": (IN_BERLIN, {}, EVENTS, "day", ""),
    "events as text": (spelt(IN_BERLIN), {}, EVENTS, "day", ""),
    "events in a zone": (IN_BERLIN, BERLIN | {"period": "hour"}, IN_BERLIN, "hour", ""),
    "events without a zone": (EVENTS, BERLIN, EVENTS, "day", "--time-format utc"),
    "events said to be in UTC": (EVENTS, BERLIN | {"time_format": "utc"}, IN_BERLIN, "day", ""),
    "text said to be in UTC": (spelt(EVENTS), BERLIN | {"time_format": "utc"}, IN_BERLIN, "day", ""),
    "parts said to be in UTC": (
        {"date": HOURS.date, "hour": HOURS.hour},
        *(BERLIN | {"time_format": "utc"}, IN_BERLIN, "day", ""),
    ),
    "midnight in New Zealand": (
        since(DAYS.shift(7).tz_localize("Pacific/Auckland"), "1970-01-01T00:00Z", seconds=1),
        *({"time_format": "epoch_seconds"}, DAYS.shift(7), "day", "own date"),
    ),
    "sundays": (WEEKS.shift(-1, "D"), {"period": "week"}, WEEKS.shift(-1, "D"), "week", ""),
    "named parts": ({"day": DAYS.day, "Year": DAYS.year, "month": DAYS.strftime("%b")}, {}, DAYS, "day", ""),
    "parts in order": ({"a": DAYS.year, "b": DAYS.month, "c": DAYS.day}, {}, DAYS, "day", ""),
    "year and week": ({"year": digits(WEEKS, "%G"), "week": digits(WEEKS, "%V")}, {}, WEEKS, "week", ""),
    "date and hour": ({"Day": HOURS.date, "Hour of day": HOURS.hour}, {"period": "hour"}, HOURS, "hour", ""),
    "digits and a range": (
        {"date": digits(HOURS, "%Y%m%d"), "time": HOURS.strftime("%H:00:00 - %H:59:59")},
        *({"period": "hour"}, HOURS, "hour", ""),
    ),
    "parts by a format": (
        {"a": DAYS.strftime("%b %d"), "b": DAYS.year},
        *({"time_format": "%b %d %Y"}, DAYS, "day", ""),
    ),
}
ON_SPARK = [
    "iso dates",
    "yyyymm",
    "seconds with a fraction",
    "microseconds",
    "midnight as text",
    "sundays",
    "date and hour",
]


def check(case, spark=None):
    cells, options, times, period, word = CASES[case]
    found, notes = labels(cells, spark=spark, **options)
    assert found == named(times, period)
    assert word in notes and bool(word) == bool(notes)


@pytest.mark.parametrize("case", CASES)
def test_each_row_falls_in_its_period(case):
    check(case)


@pytest.mark.parametrize("case", ON_SPARK)
def test_spark_finds_the_same_periods(spark, case):
    check(case, spark)


@pytest.mark.parametrize(
    ("columns", "options", "note"),
    [
        ({"t": range(1, 31)}, {}, ""),
        ({"day": range(1, 29), "month": 2}, {}, ""),
        ({"week": range(1, 21)}, {"period": "week"}, ""),
        ({"t": range(2001, 2013)}, {"period": "year"}, ""),
        ({"t": range(2001, 2025)}, {}, ""),
        ({"t": range(45000, 45020)}, {}, ""),
        ({"t": digits(DAYS, "%Y%m%d")}, {"time_format": "number"}, ""),
        ({"t": range(1, 90)}, {"period": "week"}, "--period week has no effect"),
        ({"week": range(1, 53)}, {}, "only the week"),
    ],
)
def test_plain_numbers_count_periods(columns, options, note):
    found, notes = labels(columns, names=list(columns)[:1], **options)
    assert found == list(next(iter(columns.values())))
    assert note in notes and bool(note) == bool(notes)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        (digits(MONTHS[:9], "%Y%m"), {}, "--time-format %Y%m or %G%V"),
        (MONTHS.strftime("%d/%m/%Y"), {}, "day or the month.*--date-order"),
        (["13/01/2025", "01/14/2025"], {}, "day or the month.*'13/01/2025', '01/14/2025'"),
        (MONTHS.strftime("%y/%m/%d"), {}, "first or last.*--date-order ymd"),
        (DAYS.strftime("%b %d"), {}, "without its year"),
        (["soon", "later"], {}, "unreadable time.*--time-format"),
        (DAYS.strftime("%F"), {"time_format": "%d.%m.%Y"}, "does not fit --time-format"),
        ({"month": DAYS.month, "day": DAYS.day}, {}, "must give the year"),
        ({"a": DAYS.day, "b": DAYS.month, "c": DAYS.year}, {}, "which part of the time column 'a'"),
        ({"day": DAYS.day, "month": DAYS.month}, {"names": ["day"]}, "--time month --time day"),
        ({"hr": HOURS.hour, "date": HOURS.date}, {"names": ["hr"]}, "--time date --time hr"),
        ({"t": digits(WEEKS, "%V")}, {"period": "week"}, "nothing between 6 and 45"),
        ([True, False], {}, "does not hold times"),
    ],
)
def test_what_the_values_leave_open_is_refused_with_a_remedy(columns, options, message):
    with pytest.raises(InputError, match=message):
        labels(columns, **options)


def test_odd_values_are_invalid_rows():
    source = opened([*DAYS.strftime("%Y%m%d"), "20250231", "0", "(other)", "NULL", None])
    assert rows_by_code(source, Checks(read_times(source, ["t"], None).problems)) == {0: 14, 1: 2, 2: 3}


def test_a_second_column_takes_the_firsts_scale_and_order_and_may_be_blank():
    late = ["02/04/2025", "", *[None] * 12]
    source = opened({"t": DAYS.strftime("%d/%m/%Y"), "late": late, "n": range(14)})
    times = read_times(source, ["t"], None)
    second = read_times(source, ["late"], None, option="--success-time", like=times)
    delays = numbers(source, second.number - times.number)
    assert delays[0] == 11 and np.isnan(delays[1:]).all()
    assert rows_by_code(source, Checks(second.problems)) == {0: 14}
    with pytest.raises(InputError, match="one holds dates"):
        read_times(source, ["n"], None, option="--success-time", like=times)


def test_iso_dates_say_nothing_of_a_second_columns_order():
    source = opened({"t": DAYS.strftime("%F"), "late": "02/04/2025"})
    with pytest.raises(InputError, match="--date-order"):
        read_times(source, ["late"], None, like=read_times(source, ["t"], None))


def test_spark_sees_the_order_of_day_and_month_in_the_middle_of_a_long_log(spark):
    seconds = "timestamp_seconds(1735819200 + 30 * id)"  # from 2 January to 5 February
    frame = spark.range(100_000).selectExpr(f"date_format({seconds}, 'MM/dd/yyyy HH:mm:ss') AS t")
    source = read(frame, ReadOptions.parse({}), spark)
    assert read_times(source, ["t"], None).column.order == "mdy"
    source.survey(["t"])
    assert source.spelling.notation("t", "covariate").times.order == "mdy"


def test_a_covariate_may_be_spelt_as_the_format_says():
    source = opened({"a": DAYS.strftime("FY%y d%j"), "b": "FY25"}, time_format="FY%y d%j")
    spelt, other = source.covariates(["a", "b"])
    assert list(numbers(source, spelt.value)) == list(since(DAYS, 0, days=1)) and other.kind == "category"


def test_a_covariate_is_read_alike_whatever_rows_stand_beside_it():
    cells = DAYS.strftime("%y/%m/%d")
    with pytest.raises(InputError, match="--date-order ymd"):
        opened(cells).covariates(["t"])
    told = opened(cells, date_order="ymd")
    assert list(numbers(told, told.covariates(["t"])[0].value)) == list(since(DAYS, 0, days=1))
    scored = opened(cells)
    scored.model_zone = "UTC"
    assert numbers(scored, scored.covariates(["t"])[0].value)[0] == since(
        pd.Timestamp("2022-03-25"), 0, days=1
    )
    assert "year was taken to be last" in scored.notes[0]
