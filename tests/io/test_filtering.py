"""`--where` on columns of times."""

import pandas as pd
import pytest

from binshrink_spark import InputError

DAYS = pd.date_range("2025-01-29", periods=6)  # three in each month
FRAME = pd.DataFrame(
    {
        "Day": DAYS.strftime("%a, %b %d, %Y"),
        "short": DAYS.strftime("%y/%m/%d"),
        "date": DAYS.strftime("%Y%m%d"),
        "start": DAYS.strftime("%Y-%m-%dT00:00:00+01:00"),
        "month": DAYS.strftime("%b-%y"),
        "mixed": ["unknown", *DAYS[1:].strftime("%d.%m.%Y")],
    }
)


def test_a_file_compares_times_as_times_and_still_as_text(opened, saved):
    in_february = [
        "Day >= '2025-02-01'",
        "'Jan 31, 2025' < day",
        "month(Day) = 2",
        "Day LIKE '%Feb%'",
        "short BETWEEN '2025-02-01' AND '25/02/28'",
        "date >= DATE '2025-02-01'",
        "date >= 20250201",
        "start >= '2025-02-01'",
        "month > 'Jan-25'",
        "month = 'Feb-25'",
        "(mixed <> 'unknown' AND mixed IN ('01.02.2025', '2025-02-02', '2025-02-03'))",
    ]
    # The filter keeps a row only if every test gives the right answer for it.
    where = " AND ".join(f"({test}) = (clicks > 2)" for test in in_february)
    assert (
        opened(saved(FRAME.assign(clicks=range(6)).to_csv(index=False)), where=where).frame.data.count() == 6
    )


def test_dates_are_not_ordered_against_other_text(opened, saved):
    with pytest.raises(InputError, match="'last week', which is no date"):
        opened(saved(FRAME.to_csv(index=False)), where="Day > 'last week'")


def test_a_table_compares_text_as_stored_with_a_warning_and_a_pandas_frame_as_dates(spark, opened):
    where = "date >= '2025-02-01' AND start >= '2025-01-01'"
    table, frame = opened(spark.createDataFrame(FRAME), where=where), opened(FRAME, where=where)
    assert (table.frame.data.count(), frame.frame.data.count()) == (6, 3)
    assert len(table.notes) == 1 and "'20250129' is not spelt like" in table.notes[0]


def test_a_day_begins_in_the_zone_that_the_user_names(opened):
    frame = pd.DataFrame({"time": DAYS.tz_localize("Asia/Tokyo")})
    assert opened(frame, where="time >= '2025-02-01'", time_zone="Asia/Tokyo").frame.data.count() == 3
