"""Single spellings, beside the standard library's reading of the same times."""

import random
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pytest
from babel.dates import format_date

from binshrink_spark.io.columns.spelling import ShapeCounts
from binshrink_spark.io.times.formats import TimeFormat
from binshrink_spark.io.times.scale import TimeScale
from binshrink_spark.io.times.words import LANGUAGES

SPELLINGS = {
    "2025-03-04": [
        *[
            "Tue, Mar 4, 2025",
            "Tuesday, 4th of March 2025",
            "04-MAR-25",
            "2025.03.04.",
            "2025. 3. 4.",
            "4.3.25",
        ],
        *["4 de mar. de 2025", "mar. 4 mars 2025", "mar, 04/03/2025", "Di., 4. Mrz 2025", "2025年3月4日(火)"],
        *["2025-W10-2", "2025-03-04 - 2025-03-10", "2025-03-04/2025-03-10", "Mar 4 – 10, 2025", "2025_03_04"],
        *[
            "4 Mar - 10 Mar 2025",
            "Week of Mar 4, 2025",
            "04/03/2025 to 10/03/2025",
            "Mar 4, 2025, 12:00\u202fAM",
        ],
    ],
    "2025-03-04T15:00": [
        *["2025-03-04|15", "2025-03-04T15", "2025/03/04/15", "3 PM, 4 March 2025", "20250304T150000Z"],
        *["2025-03-04 07:00:00.000 America/Los_Angeles", "2025-03-04 07:00 PST", "2025-03-04 16:00 UTC+1"],
        *[
            "Tue Mar 04 2025 16:00:00 GMT+0100 (Central European Standard Time)",
            "Tue Mar  4 15:00:00 UTC 2025",
        ],
        *[
            "04/Mar/2025:20:30:00 +0530",
            "2025-03-04T16:00+01:00[Europe/Paris]",
            "04-MAR-25 03.00.00.000000 PM",
        ],
        *["2025. 3. 4. 오후 3:00:00", "2025/3/4 下午3:00", "2025年3月4日 15時00分", "4/3/2025 3:00 p. m."],
        *[
            "2025-03-04 15:00 - 16:00",
            "4/3/2025 4:00 PM +01:00",
            "4 mars 2025 à 15h00",
            "2025-03-04 15:00:00 - 2025-03-04 15:59:59",
        ],
    ],
    "2024-12-30": ["2025-W01", "2025W1", "Week 1, 2025", "KW 01/2025", "Dec 30 - Jan 5, 2025"],
    "2025-04-01": [
        "April 2025",
        "Apr-25",
        "2025-04",
        "4/2025",
        "2025年4月",
        "avr. 2025",
        "2025Q2",
        "Q2 2025",
    ],
    "NaT": [
        *[
            "2025-02-29",
            "2025-13-01",
            "2025-W53",
            "2025-03-04 24:00",
            "2025-03-04 10:61",
            "10:30",
            "March",
            "",
        ],
        *[
            "Spring 2025",
            "ad-12-03-25",
            "2025-03-04 10:00 Mars/Olympus",
            "2025-03-04 10:00 IST",
            "1.2.3",
            None,
        ],
    ],
}


def read(texts, pattern="", zone="UTC"):
    return np.round(TimeFormat(pattern).days(texts, zone) * 86400e6).astype("datetime64[us]")


@pytest.mark.parametrize("time", SPELLINGS)
def test_ordinary_spellings_need_no_format(time):
    found = dict(zip(SPELLINGS[time], read(SPELLINGS[time]).tolist(), strict=True))
    assert found == dict.fromkeys(SPELLINGS[time], np.datetime64(time, "us").item())


def test_the_long_dates_of_each_language_are_read():
    days = [datetime(2025, month, 13 + month) for month in range(1, 13)]
    wrong = [
        text
        for language in LANGUAGES.split()
        for style in ("full", "long", "medium")
        for texts in [[format_date(day, style, language) for day in days]]
        for text, found, day in zip(texts, read(texts).tolist(), days, strict=True)
        if found != day
    ]
    assert wrong == []


def random_times(count):
    rng = random.Random(0)
    return [datetime(1970, 1, 1) + timedelta(seconds=rng.randrange(67 * 365 * 86400)) for _ in range(count)]


@pytest.mark.parametrize(
    "pattern",
    ["%y%m%d%H", "%Y%j", "day %d of %B, %Y", "%m|%d|%y %I.%M %p", "%G-%V-%u", "%a %d%b%Y:%H:%M:%S.%f"],
)
def test_a_format_reads_what_strptime_does(pattern):
    texts = [time.strftime(pattern) for time in random_times(500)]
    assert read(texts, pattern).tolist() == [datetime.strptime(text, pattern) for text in texts]


@pytest.mark.parametrize(("code", "first_day"), [("%U", "0"), ("%W", "1")])
def test_other_numberings_of_weeks(code, first_day):
    texts = [f"{year}{week:02}" for year in range(2019, 2026) for week in (1, 30, 52)]
    wanted = [datetime.strptime(text + first_day, f"%Y{code}%w") for text in texts]
    assert read(texts, f"%Y{code}").tolist() == wanted


@pytest.mark.parametrize(
    ("pattern", "text", "time"),
    [
        ("%y%m%d", "90304", "2009-03-04"),
        ("", "9999-12-31", "9999-12-31"),
        ("", "2020-W53", "2020-12-28"),
        ("%Y%j", "2024366", "2024-12-31"),
        ("%Y %U", "2025 0", "2024-12-29"),
        ("%Y %U %u", "2025 9 2", "2025-03-04"),
        ("", "2025-W00", "NaT"),
        ("", "2025-W10-8", "NaT"),
        ("", "Q5 2025", "NaT"),
        ("%Y%j", "2025366", "NaT"),
        ("%Y %W", "2025 53", "NaT"),
        ("%Y%m%d", "2040124", "NaT"),
    ],
)
def test_the_edges_of_the_calendar(pattern, text, time):
    assert np.datetime_as_string(read([text], pattern), "D").tolist() == [time]


def test_a_named_zone_follows_its_changes_of_clock():
    there, here = ZoneInfo("America/New_York"), ZoneInfo("Australia/Sydney")
    changes = [datetime(2025, 3, 9), datetime(2025, 11, 2)]
    clocks = random_times(300) + [day + timedelta(hours=hour) for day in changes for hour in (1, 3, 4)]
    wanted = [time.replace(tzinfo=there).astimezone(here).replace(tzinfo=None) for time in clocks]
    assert read([f"{time} {there}" for time in clocks], zone=str(here)).tolist() == wanted


def test_the_users_zone_settles_an_abbreviation():
    assert read(["2025-03-04 10:00 CST"], zone="Asia/Shanghai")[0] == np.datetime64("2025-03-04T10:00")
    assert read(["2025-03-04 10:00 CST"])[0] == np.datetime64("2025-03-04T16:00")


def test_a_slice_of_an_array_is_read_from_its_own_start():
    texts = pa.array(["é", "2025-03-04", None, "4 févr. 2025"])[1:]
    assert read(texts).tolist() == [datetime(2025, 3, 4), None, datetime(2025, 2, 4)]


@pytest.mark.parametrize(
    "label", ["1.2.10", "10.11.12.13", "1,2,10", "2019-20", "Jan-25", "ad 3 2024", "55-66-77"]
)
def test_labels_that_resemble_dates_stay_text(label):
    assert ShapeCounts.of([label]).rows == {"text": 1}


def test_a_scale_names_starts_and_finds_its_periods():
    hours, weeks = TimeScale("hour", zone="Europe/Berlin"), TimeScale("week", week_start=3)
    hour = hours.number_of(datetime(2025, 7, 1, 7, 30, tzinfo=UTC))
    assert hours.label(hour) == "2025-07-01T09:00" and hours.number_of("2025-07-01T09:00") == hour
    assert hours.starts(np.array([hour]))[0].as_py() == datetime(2025, 7, 1, 7, tzinfo=UTC)
    assert weeks.label(weeks.number_of("2025-03-22")) == "2025-03-16"
    assert TimeScale("year").label(TimeScale("year").number_of(2025)) == "2025"
    assert TimeScale("month").label(TimeScale("month").number_of("2025-03")) == "2025-03"


def test_a_time_of_day_in_a_column_of_its_own_keeps_its_offset():
    clocks = ["00:30+01:00", "00:30:00-05:00", "10:00-11:00"]
    found = TimeFormat("\t").stamps([f"2025-01-02\t{clock}" for clock in clocks])
    np.testing.assert_array_equal(found.offset / 3600e6, [1, -5, np.nan])
