"""`--where`: the typed columns that it sees, and the conditions that need no Spark."""

from datetime import UTC, date, datetime
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import binshrink_spark as bs
from binshrink_spark import InputError
from binshrink_spark.base.errors import NeedsSparkError
from binshrink_spark.base.expressions import col
from binshrink_spark.cli import main
from binshrink_spark.engine import inputs
from binshrink_spark.io.columns.filtering import TypedFilter
from binshrink_spark.io.reading import file_reading
from binshrink_spark.io.reading.numbering import POSITION
from tests.sources import columns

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
        "Day LIKE '2025-02%'",
        "substr(Day, 6, 3) = 'Feb'",
        "to_date(short, 'yy/MM/dd') > date('2025-01-31')",
        "date > date_sub(make_date(2025, 2, 1), 1)",
        "date > CAST('2025-01-31' AS DATE)",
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


def test_dates_are_not_ordered_against_other_text(in_memory, saved):
    with pytest.raises(InputError, match="'last week', which is no date"):
        in_memory(saved(FRAME.to_csv(index=False)), where="Day > 'last week'")


def test_a_table_compares_text_as_stored_with_a_warning_and_a_pandas_frame_as_dates(spark, opened):
    where = "date >= '2025-02-01' AND start >= '2025-01-01'"
    table, frame = opened(spark.createDataFrame(FRAME), where=where), opened(FRAME, where=where)
    assert (table.frame.data.count(), frame.frame.data.count()) == (6, 3)
    assert len(table.notes) == 1 and "'20250129' is not spelt like" in table.notes[0]


@pytest.mark.parametrize("day", ["'2025-02-01'", "DATE '2025-02-01'"])
def test_a_day_begins_in_the_zone_that_the_user_names(on_each_engine, day):
    frame = pd.DataFrame({"row": range(6), "time": DAYS.tz_localize("Asia/Tokyo")})
    assert kept(on_each_engine(frame, where=f"time >= {day}", time_zone="Asia/Tokyo")) == "345"


def kept(source):
    return "".join(sorted(text for (text,) in source.frame.select(row=source.text("row")).rows()))


ZONE = "America/Sao_Paulo"  # it had no midnight on 4 November 2018, and 23:30 twice on 16 February 2019
TIMES = [datetime(2018, 11, 4, 2, 30), datetime(2018, 11, 4, 3), datetime(2019, 2, 17, 1, 45)]
TIMES += [datetime(2019, 2, 17, 2, 15), datetime(2025, 2, 1), None]
TYPED = pa.table(
    {
        "row": range(6),
        "id": [2**53, 2**53 + 1, -1, 2, 7, None],
        "small": pa.array([1, 2, 3, 4, 5, None], pa.int8()),
        "x": [np.nan, -0.0, 0.1, np.inf, -2.5, None],
        "single": pa.array([np.nan, 0.1, 0.5, 2**24, -1, None], pa.float32()),
        "price": pa.array([*map(Decimal, ["0.10", "0.11", "2.00", "-3.50", "9999999999999999.99"]), None]),
        "fine": pa.array([Decimal("0.1")] * 6, pa.decimal128(38, 18)),
        "paid": [True, False, True, False, True, None],
        "word": ["a.b", "axb", "", "É\n😀", "50%", None],
        "day": [*(date(2025, 1, day) for day in range(1, 6)), None],
        "iso": [*(f"2025-01-0{day}" for day in range(1, 6)), None],
        "clock": pa.array(TIMES, pa.timestamp("us")),
        "instant": pa.array([time and time.replace(tzinfo=UTC) for time in TIMES], pa.timestamp("us", "UTC")),
        "ad": [{"site": site} for site in "aabbc"] + [None],
    }
)
OF_TYPED = {
    "id = 9007199254740993": "1",
    "id > 1.5 AND 7 >= id": "34",
    "id NOT IN (9007199254740992, -1, '7')": "13",
    "id <= small": "23",
    "small < 300 AND NOT small BETWEEN 2 AND 4.5": "04",
    "x > 100": "03",
    "x <> 0.1": "0134",
    "x IN (0, -2.5)": "14",
    "x IS NULL OR x < 0": "45",
    "single > 0.1": "0123",
    "single IN (0.1, 0.5, -1)": "24",
    "price > 0.1": "124",
    "price IN (0.1, 2)": "02",
    "price < 0.105": "03",
    "paid": "024",
    "NOT paid OR id IS NULL": "135",
    "NOT (paid = true AND id < 0)": "0134",
    "word > 'z'": "3",
    "word LIKE 'a.b' OR word = \"\"": "02",
    "word NOT LIKE '_x%' AND word LIKE '___'": "034",
    "word NOT IN ('', 'AXB') AND word IS NOT NULL": "0134",
    "day >= DATE '2025-01-02' AND day < '2025-01-04'": "12",
    "day IN ('2025-01-01', DATE '2025-01-05')": "04",
    "iso BETWEEN DATE '2025-01-02' AND DATE '2025-01-03'": "12",
    "clock > '2018-11-04 02:30' AND clock < DATE '2025-02-01'": "123",
    "clock IN (DATE '2025-02-01', TIMESTAMP_NTZ '2018-11-04T03:00:00')": "14",
    "clock = '2025-02-01T00:00:00+09:00'": "4",
    "instant >= '2018-11-04'": "1234",
    "instant < DATE '2018-11-04'": "0",
    "instant > TIMESTAMP '2019-02-16 23:30:00'": "234",
    "instant = '2025-02-01T09:00:00+09:00'": "4",
    "AD.site = 'b' -- a comment": "23",
}
SPELT = (
    "row,id,views,share,Was paid,day,iso,code,show\n"
    '0,900719925474099301,"1,200",12%,yes,13/01/2024,2024-01-13,007,1.5\n'
    "1,900719925474099302,9,0.5,no,01/02/2024,2024-02-01,7,-2e1\n"
    "2,NA,NA,,,unknown,-,x,NaN\n"
)
OF_SPELT = {
    "id = 900719925474099302": "1",
    "views > 10 OR share IS NULL": "02",
    "share BETWEEN 0.12 AND 0.2": "0",
    "NOT was_paid": "1",
    "day IN ('2024-02-01', '13/01/2024')": "01",
    "day = 'unknown' OR day LIKE '13/%'": "02",
    "iso >= DATE '2024-02-01'": "1",
    "iso < TIMESTAMP '2024-01-13 00:00:01'": "0",
    "iso LIKE '2024-01%'": "0",
    "code = '7'": "1",
    "show < 2": "01",
}


@pytest.fixture
def cases(tmp_path, saved):
    pq.write_table(TYPED, tmp_path / "typed.parquet")
    return [(tmp_path / "typed.parquet", OF_TYPED), (saved(SPELT), OF_SPELT)]


@pytest.mark.parametrize("streamed_rows", [1, 100])
def test_ordinary_conditions_need_no_spark(in_memory, cases, monkeypatch, streamed_rows):
    monkeypatch.setattr(inputs, "default_zone", lambda: ZONE)
    monkeypatch.setattr(file_reading, "STREAMED_ROWS", streamed_rows)
    for path, expected in cases:
        assert {where: kept(in_memory(path, where=where)) for where in expected} == expected


def test_spark_keeps_the_same_rows(spark, opened, cases, either_ansi_mode):
    before = spark.conf.get("spark.sql.session.timeZone")
    spark.conf.set("spark.sql.session.timeZone", ZONE)
    try:
        for path, expected in cases:
            source = opened(path)
            filters = [TypedFilter(source, where) for where in expected]
            named = source.frame.select(**{name: x for typed in filters for name, x in typed.columns.items()})
            holds = np.array(named.data.selectExpr(*(typed.sql for typed in filters)).collect(), bool)
            found = ["".join(map(str, np.flatnonzero(rows))) for rows in holds.T]
            assert dict(zip(expected, found, strict=True)) == expected
    finally:
        spark.conf.set("spark.sql.session.timeZone", before)


@pytest.mark.parametrize(
    "where",
    [
        *(
            "id % 2 = 0",
            "id IN (1, NULL)",
            "id = '1.5'",
            "id > 1e3",
            "id LIKE '7%'",
            "x < single",
            "paid = 1",
        ),
        *("single = 16777217", "fine > 0.1", "word > 5", "word > DATE '2025-01-01'", "word = 'it''s'"),
        *(r"word LIKE '50\%'", "day = '2025-02-30'", "day < '2025-01-02 12:00'", "clock IN ('2025-02-01')"),
        *("clock > TIMESTAMP '2025-01-01'", "day < current_date", "id"),
    ],
)
def test_what_could_keep_other_rows_is_left_to_spark(in_memory, cases, where):
    with pytest.raises(NeedsSparkError, match=r"Only Spark can apply .* --engine spark"):
        in_memory(cases[0][0], where=where)


def test_a_stray_word_is_named_and_an_empty_file_needs_no_spark(in_memory, saved):
    with pytest.raises(NeedsSparkError, match="it holds 'ten'"):
        in_memory(saved("row,n\n0,1\n1,2\n2,ten\n"), where="n > 1")
    assert kept(in_memory(saved("row,n\n"), where="n > 1")) == ""


def test_the_nightly_config_runs_on_local_files_without_spark(tmp_path):
    events = bs.datasets.events(100)
    days = pd.Timestamp("2025-01-20") + pd.to_timedelta(events.index % 50, "D")
    events.assign(event_date=days.date).to_parquet(tmp_path / "events.parquet")
    settings = [f"input={tmp_path}/events.parquet", f"output={tmp_path}/rates.csv", "run_date=2025-03-01"]
    settings += ["history=null", "guard=null", "experiment=null", "tracking=false"]
    config = Path(__file__).parents[2] / "conf" / "nightly_ctr.yaml"
    assert not main(["run", str(config), *(f"--set={setting}" for setting in settings)])
    assert pd.read_csv(tmp_path / "rates.csv").trials.sum() == (days.month == 2).sum()


def test_an_unknown_column_needs_no_spark_to_be_named(in_memory):
    with pytest.raises(InputError, match="Did you mean 'month'"):
        in_memory(FRAME, where="mont = 'Feb-25'")


def test_auto_goes_over_to_spark_only_for_a_condition_that_needs_it(spark):
    ads, roles = (
        bs.datasets.ads(60, seed=1).assign(n=range(60)),
        {"successes": "clicks", "trials": "impressions"},
    )
    plain, other = (bs.estimate(ads, where=where, **roles) for where in ("n >= 20", "n + 1 > 20"))
    assert (plain.summary.engine, other.summary.engine) == ("memory", "spark")
    assert list(plain.estimates.index) == list(range(20, 60))
    pd.testing.assert_frame_equal(plain.estimates, other.estimates)


def test_kept_rows_have_the_same_numbers_on_both_engines(opened, in_memory, tmp_path, monkeypatch):
    for module in (file_reading, inputs):
        monkeypatch.setattr(module, "SMALL_BYTES", 0)
    rows = pd.DataFrame({"part": np.repeat([1, 2, 3], 3), "n": range(9)})
    rows.to_parquet(tmp_path / "parts", partition_cols=["part"])
    rows.to_csv(tmp_path / "rows.csv", index=False)
    for path in (tmp_path / "parts", tmp_path / "rows.csv"):
        sources = (inputs.numbered(read(path, where="n > 3")) for read in (opened, in_memory))
        on_spark, here = (sorted(columns(source, col(POSITION))[0]) for source in sources)
        assert on_spark == here


def test_a_word_of_sql_may_name_a_column(on_each_engine, texts):
    frame = pd.DataFrame({"from": ["from", "b", "from"], "values": [1, 2, 3]})
    assert texts(on_each_engine(frame, where="from = 'from' AND values > 1")) == [("from", "3")]
