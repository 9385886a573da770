"""Columns as text, counts, numbers and covariates."""

from datetime import UTC, date, datetime
from decimal import Decimal

import pandas as pd
import pytest

from binshrink_spark import InputError
from binshrink_spark.base.expressions import key_hash
from binshrink_spark.io.columns.checks import Checks, count_pair
from binshrink_spark.io.columns.spelling import SHAPES, ShapeCounts, Spelling
from binshrink_spark.io.options import ReadOptions
from tests.io.cases import SPELLINGS
from tests.sources import columns, rows_by_code


def side_by_side(lists):
    return pd.DataFrame({f"c{place}": pd.Series(cells, dtype=object) for place, cells in enumerate(lists)})


def test_spark_and_python_see_the_same_shapes(spark, opened):
    cells = [cell for cells, _ in SPELLINGS for cell in cells] + [
        "007",
        "1/13/2024",
        "word",
        "Y",
        "< 5",
        "1.2.3",
        "１２",
    ]
    shapes = opened(spark.createDataFrame([(cell,) for cell in cells], "c string")).shapes("c")
    assert shapes.rows == ShapeCounts.of(cells).rows
    assert set(shapes.rows) == {*SHAPES, "text", "date"} - {"missing"}


@pytest.mark.parametrize(
    ("cells", "numbers", "is_cast"),
    [
        ([" -12 ", "-", "."], [-12, None, None], True),
        (["+1.5", ".5e1\t", "007", "2.", "NaN", "."], [1.5, 5, 7, 2, None, None], True),
        (["1970-01-03", "1970-02-30", "NA"], [2, None, None], True),
        (["Yes", " false", "NA"], [1, 0, None], True),
        (["0.5", "12%", "1 200"], [0.5, 0.12, 1200], False),
        (["0.5", "0.7\u00a0"], [0.5, 0.7], False),
        (["0.5", "1d", "yes"], [0.5, None, 1], False),
    ],
)
def test_only_plain_values_are_left_to_a_cast(on_each_engine, cells, numbers, is_cast):
    source = on_each_engine(side_by_side([cells]))
    value = source.as_number("c0").value
    assert columns(source, value) == [numbers]
    assert any(part.function == "parse" for part in value.parts()) == is_cast


def spelling(cells, others=(), delimiter=",", **options):
    return Spelling(
        ReadOptions.parse(options), delimiter, {"x": ShapeCounts.of(cells), "y": ShapeCounts.of(others)}
    )


@pytest.mark.parametrize(
    ("known", "whole", "mark"),
    [
        (spelling(["1,200", "35"]), True, "point"),
        (spelling(["1.200", "35"], delimiter=";"), True, "comma"),
        (spelling(["1.200"], others=["0,5"]), True, "comma"),
        (spelling(["12.000", "0.000"]), True, "point"),
        (spelling(["1.200"], decimal="comma"), True, "comma"),
        (spelling(["1.200"]), False, "point"),
    ],
)
def test_the_decimal_mark_follows_the_evidence(known, whole, mark):
    assert known.decimal_mark("x", whole) == mark


@pytest.mark.parametrize(
    ("known", "whole"),
    [
        (spelling(["1.200", "35"]), True),
        (spelling(["1,000", "35"], others=["1,2"]), True),
        (spelling(["1,200"], delimiter=";"), False),
        (spelling(["0,5", "0.5"]), False),
    ],
)
def test_an_ambiguous_mark_is_refused(known, whole):
    with pytest.raises(InputError, match="--decimal"):
        known.decimal_mark("x", whole)


def test_the_order_of_day_and_month_needs_evidence_or_an_option(in_memory):
    def days(*cells, **options):
        source = in_memory(side_by_side(cells), **options)
        return columns(source, source.number("c0").value)[0]

    assert days(["02/01/1970"], ["01/13/1970"]) == [31]
    assert days(["02/01/1970", "1970-01-03"], date_order="mdy") == [31, 2]
    for cells in (["01/02/2024"], ["13/01/2024", "01/13/2024"]):
        with pytest.raises(InputError, match="--date-order"):
            days(cells)


def test_text_is_the_same_for_each_type(spark, opened, texts, either_ansi_mode):
    rows = [
        (30, 30.0, Decimal("30.00"), "30", True, date(2024, 1, 2)),
        (2**53 + 1, float("nan"), Decimal("0.50"), "007", None, None),
        (None, 1e300, Decimal(0), "NA", False, None),
        (None, None, Decimal("-0.00000012"), None, None, None),
    ]
    source = opened(
        spark.createDataFrame(rows, "a long, b double, c decimal(38,10), d string, e boolean, f date")
    )
    assert texts(source) == [
        ("30", "30", "30", "30", "true", "2024-01-02"),
        ("9007199254740993", None, "0.5", "007", None, None),
        (None, "1.0E300", "0", "NA", "false", None),
        (None, None, "-0.00000012", None, None, None),
    ]


def test_counts_of_each_type_are_longs_that_do_not_overflow(spark, opened, either_ansi_mode):
    rows = [(2**31 - 1, Decimal(3_000_000), True, "1,200", "yes", 50_000.0)] * 2
    source = opened(
        spark.createDataFrame(rows, "a int, b decimal(38,0), c boolean, d string, e string, f float")
    )
    source.survey(source.names)
    counts = [source.count(name).value for name in source.names]
    figures = [*(count.sum() for count in counts), (counts[-1] * counts[-1]).max(), (1 / counts[1]).max()]
    totals = source.frame.aggregate([], {str(place): figure for place, figure in enumerate(figures)})
    assert totals.rows()[0] == (2**32 - 2, 6_000_000, 2, 2400, 2, 100_000, 25 * 10**8, 1 / 3_000_000)


def settle(source, successes, trials, invalid):
    checks = Checks(count_pair(source, successes, trials)[2])
    return checks.settle(rows_by_code(source, checks), source, ["ad"], invalid)


def test_impossible_counts_are_counted_by_reason(spark, opened, either_ansi_mode):
    ys = [1.0, None, float("nan"), -1.0, 0.5, 2.5, float("inf"), 1e30, 11.0, 1.0, 1.0]
    ns = ["10"] * 9 + ["ten", "1,20"]
    frame = spark.createDataFrame(
        [("a", y, n) for y, n in zip(ys, ns, strict=True)], "ad string, y double, n string"
    )
    assert settle(opened(frame.coalesce(1), decimal="point"), "y", "n", "skip") == {
        "missing_count": 2,
        "negative_count": 1,
        "fractional_count": 2,
        "count_too_large": 2,
        "more_successes_than_trials": 1,
        "not_a_number": 2,
    }


@pytest.mark.parametrize(
    ("successes", "trials", "message"),
    [
        ("rate", "n", r"'rate': fractional count in 2 rows \(ad=b, rate=0.2; .*--fractional.*rates"),
        ("n", "y", r"'n': more successes than trials in 3 rows .*swapped"),
        ("y", None, r"'y': outcome not 0 or 1 in 2 rows \(ad=b, y=2; ad=c, y=5\).*--trials"),
        ("y", "y", "both the successes and the trials"),
    ],
)
def test_mistakes_get_a_remedy(on_each_engine, successes, trials, message):
    source = on_each_engine(pd.DataFrame({"ad": list("abc"), "y": [0, 2, 5], "n": 10, "rate": [0, 0.2, 0.5]}))
    with pytest.raises(InputError, match=message):
        settle(source, successes, trials, "fail")


def test_typed_covariates(spark, opened):
    noon = datetime(1970, 1, 2, 12)
    rows = [
        (float("inf"), True, date(1970, 1, 3), noon.replace(tzinfo=UTC), noon, 7),
        (float("nan"), *[None] * 5),
    ]
    source = opened(
        spark.createDataFrame(rows, "x double, b boolean, d date, t timestamp, u timestamp_ntz, k int")
    )
    covariates = source.covariates(source.names, ["k"])
    found = columns(source, Checks(covariates[0].problems).code, *(item.value for item in covariates))
    assert list(zip(*found, strict=True)) == [(1, None, 1, 2, 1.5, 1.5, "7"), (0, *[None] * 6)]


def test_text_covariates_are_typed_by_all_their_rows(spark, opened):
    late_word = "IF(id = 4999, 'unknown', string(id)) AS late_word"
    frame = spark.range(5000).selectExpr(
        "'site' || id AS site", "string(id / 4) AS price", late_word, "'02134' AS zip"
    )
    source = opened(frame)
    assert [item.kind for item in source.covariates(source.names)] == [
        "category",
        "number",
        "category",
        "category",
    ]
    assert "'unknown'" in source.notes[0]
    assert (
        source.covariates(["late_word"], kinds={"late_word": "number"})[0].problems[0].reason
        == "not a number"
    )


def test_a_key_hashes_alike_in_any_type_and_partitioning_but_nulls_have_a_place(spark, opened):
    frame = spark.createDataFrame([(7, 7, None, "a"), (7, 7, "a", None)], "i int, l long, p string, q string")
    source = opened(frame.repartition(3))
    i, long, p, q = map(source.text, source.names)
    by_int, by_long, reseeded, pairs = columns(
        source, key_hash([i], 0), key_hash([long], 0), key_hash([i], 1), key_hash([p, q], 0)
    )
    assert by_int == by_long == by_int[::-1] != reseeded
    assert pairs[0] != pairs[1]
