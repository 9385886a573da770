"""Each step and each function of a `Frame`, on both engines, against values that are worked out by hand."""

import math
import zlib
from datetime import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from binshrink_spark.base.expressions import (
    array,
    coalesce,
    col,
    concat,
    first_of,
    greatest,
    least,
    lit,
    row_count,
    when,
)
from binshrink_spark.engine.arrow.frame import ArrowFrame
from binshrink_spark.io.options import ReadOptions
from tests.sources import read

BIG = 2**60 + 1
TABLE = pa.table(
    {"id": [0, 1, 2, 3], "i": [-7, 0, None, BIG], "x": [2.5, -0.0, 0.0, None], "t": ["b", None, "añb", "b"]}
)
i, x, t = map(col, "ixt")
FUNCTIONS = [
    (i + 1, [-6, 1, None, BIG + 1]),
    (i * 0.5, [-3.5, 0, None, 2.0**59]),
    (np.float64(1) - x, [-1.5, 1, 1, None]),
    (5 / x, [2, None, None, None]),
    (i % 4, [1, 0, None, 1]),
    (x % 1, [0.5, 0, 0, None]),
    (x**2, [6.25, 0, 0, None]),
    (i > 2.0**59, [False, False, None, True]),
    ((i < 0) | (x == 0), [True, True, True, None]),
    (~((i < 0) & (x > 0)), [False, True, True, True]),
    ((-x).floor(), [-3, 0, 0, None]),
    (np.rint(x), [2, 0, 0, None]),
    (np.log(x + 1) - np.log1p(x) + np.exp(0 * x), [1, 1, 1, None]),
    (abs(i).bits(1, 2), [3, 0, None, 0]),
    (i.bits(60, 4), [15, 0, None, 1]),
    (t.is_in(["b"]), [True, None, False, True]),
    (when(i < 0, x), [2.5, None, None, None]),
    (first_of([(x > 1, "first"), (x >= 0, t)], "else"), ["first", None, "añb", "else"]),
    (coalesce(x, i, 9), [2.5, 0, 0, 2.0**60]),
    (least(i, 1), [-7, 0, 1, 1]),
    (greatest(x, 1), [2.5, 1, 1, 1]),
    (concat("<", t), ["<b", None, "<añb", "<b"]),
    (t.matches(r"^a\u00f1"), [False, None, True, False]),
    (t.crc32(), [text and zlib.crc32(text.encode()) for text in TABLE["t"].to_pylist()]),
    (concat(col("i").cast("string"), ".0").without_point_zero(), ["-7", "0", None, str(BIG)]),
    (concat("0", col("id").cast("string"), ".0").without_point_zero(), ["00.0", "01.0", "02.0", "03.0"]),
    (t.place_among(["c", None, "b"]), [3, 2, 0, 3]),
    (t.place_among(["b"]), [1, 0, 0, 1]),
    (array(x, 7).element(col("id")), [2.5, 7, None, None]),
    ((x * 20 - 1).months(), [1, -1, -1, None]),
    ((x / 5).timestamp_ntz(), [datetime(1970, 1, 1, 12), *[datetime(1970, 1, 1)] * 2, None]),
    (lit(None).cast("double"), [None] * 4),
]


@pytest.fixture
def frame(engine, request):
    spark = request.getfixturevalue("spark") if engine == "spark" else None
    return read(pd.DataFrame({"any": [1]}), ReadOptions(), spark).frame.beside(TABLE)


def in_order(frame):
    return frame.first(100, list(map(col, frame.columns))).rows()


def test_functions(frame):
    computed = frame.select("id", **{f"f{place}": value for place, (value, _) in enumerate(FUNCTIONS)})
    found = computed.collect().sort_by("id").drop_columns("id").to_pydict()
    assert found == {f"f{place}": expected for place, (_, expected) in enumerate(FUNCTIONS)}


def test_aggregates_pass_over_nulls_and_keys_do_not(frame):
    figures = {
        "rows": row_count(),
        "sum": i.checked_sum(),
        "mean": x.sum() / x.count(),
        "span": i.max() - i.min(),
        "last": col("id").max_by(x),
        "positive": (x > 0).count_true(),
    }
    assert in_order(frame.aggregate(["t"], figures)) == [
        (None, 1, 0, 0, 0, 1, 0),
        ("añb", 1, None, 0, None, 2, 0),
        ("b", 2, BIG - 7, 2.5, BIG + 7, 0, 1),
    ]
    assert in_order(frame.aggregate(["x"], {})) == [(None,), (0,), (2.5,)]
    nothing = frame.where(i == 1)
    assert nothing.aggregate([], figures).rows() == [(0, None, None, None, None, 0)]
    assert nothing.aggregate(["t"], figures).rows() == []


def test_a_sum_that_would_overflow_fails(frame):
    with pytest.raises(Exception, match=r"overflow|limit for a total"):
        frame.aggregate([], {"sum": (col("id") + 2**62).checked_sum()}).rows()


@pytest.mark.parametrize(
    ("how", "expected"),
    [
        ("inner", [("b", 0, 1), ("b", 0, 3), (None, 1, 2), ("b", 3, 1), ("b", 3, 3)]),
        ("left", [("b", 0, 1), ("b", 0, 3), (None, 1, 2), ("añb", 2, None), ("b", 3, 1), ("b", 3, 3)]),
        ("left_anti", [("añb", 2)]),
    ],
)
def test_a_join_matches_null_with_null(frame, how, expected):
    other = frame.beside(pa.table({"t": ["b", None, "b", "z"], "v": [1, 2, 3, 4]}))
    assert sorted(frame.select("t", "id").join(other, ["t"], how).rows(), key=lambda row: row[1:]) == expected


def test_rows_are_added_repeated_and_mapped(frame):
    two = frame.select("id").where(col("id") < 2)
    assert in_order(two.union(two.select(v=col("id") + 5))) == [(None, 5), (None, 6), (0, None), (1, None)]
    assert in_order(two.with_columns({"v": array(8, 9)}).explode("v")) == [(0, 8), (0, 9), (1, 8), (1, 9)]
    assert in_order(two.map_batches(lambda table: [table, table], two)) == [(0,), (0,), (1,), (1,)]
    assert frame.has_repeats([t]) and not frame.has_repeats([t, i])
    assert frame.select("id").reduce(lambda table: {"rows": len(table)}, lambda _, rows: -rows) == {
        "rows": -4
    }

    def sharing(table):
        texts = table["t"].to_pylist()
        return {"n": np.array([texts.count(text) if text else math.nan for text in texts])}

    assert in_order(frame.with_computed(["id"], sharing, ["n"], "t").select("id", "n")) == [
        (0, 2),
        (1, None),
        (2, 1),
        (3, 2),
    ]


@pytest.mark.parametrize("key", [["a"], ["a", "b"], ["b", "c", "a"], ["a", "of_a"]])
def test_sums_and_joins_in_memory_are_those_of_pandas(key):
    random = np.random.default_rng(1)
    cells = {"a": ["x", "y", None], "b": [0.0, -0.0, 1.5, math.nan], "c": [1, 2]}
    rows = pd.DataFrame({name: random.choice(np.array(values), 60) for name, values in cells.items()})
    rows = rows.assign(of_a=rows.a == "x", v=range(60))
    frame = ArrowFrame(pa.Table.from_pandas(rows))
    joined = frame.join(frame.aggregate(key, {"total": col("v").sum()}), key)
    filled = rows.fillna({"a": "", "b": 9})
    assert joined.collect()["total"].to_pylist() == filled.groupby(key).v.transform("sum").tolist()
    pairs = frame.select(*key, "v").join(frame.select(*key, w=col("v")), key).select("v", "w").rows()
    assert sorted(pairs) == sorted(filled.merge(filled, on=key)[["v_x", "v_y"]].itertuples(index=False))
