"""Structs, ordered lists and the hints that go with them, on both engines."""

import numpy as np
import pyarrow as pa
import pytest

from binshrink_spark.base.expressions import col, rough_key_count, row_count, struct
from binshrink_spark.engine.arrow.frame import ArrowFrame

BIG = 2**60 + 1  # a double cannot hold it
ROWS = {
    "key": ["a", None, "a", "a", None, "a", "b"],
    "rank": [2, 5, None, BIG, 4, BIG, 1],
    "value": [0.5, 1.5, 2.5, np.nan, 4.5, 5.5, None],
}


@pytest.fixture
def frame_of(engine, request):
    if engine == "memory":
        yield lambda columns: ArrowFrame(pa.table(columns))
        return
    from binshrink_spark.engine.spark.cache import job_cache
    from binshrink_spark.engine.spark.frame import SparkFrame

    with job_cache() as cache:
        start = SparkFrame(request.getfixturevalue("spark").range(1), cache)
        yield lambda columns: start.beside(pa.table(columns))


def by_key(frame):
    return {key: rest for key, *rest in frame.rows()}


def test_structs_are_ordered_field_by_field_with_nulls_first_and_nan_last(frame_of):
    pair = struct("rank", "value")
    groups = frame_of(ROWS).aggregate(["key"], {"all": pair.sorted_list(), "top": pair.max().field("value")})
    ranks, values = (col("all").field(name) for name in ("rank", "value"))
    np.testing.assert_equal(
        by_key(groups.select("key", "top", ranks=ranks, values=values, last=ranks.last())),
        {
            "a": [np.nan, [None, 2, BIG, BIG], [2.5, 0.5, 5.5, np.nan], BIG],
            None: [1.5, [4, 5], [4.5, 1.5], 5],
            "b": [None, [1], [None], 1],
        },
    )


def test_no_rows_give_an_empty_list_and_no_greatest(frame_of):
    ranks = struct("rank").sorted_list().field("rank")
    figures = {"ranks": ranks, "last": ranks.last(), "top": struct("rank").max().field("rank")}
    assert frame_of(ROWS).where(col("rank") < 0).aggregate([], figures).rows() == [([], None, None)]


def test_lists_reach_python_exactly_and_may_be_null(frame_of):
    rows = frame_of(ROWS).where(col("rank") > 1)
    lists = rows.aggregate(["key"], {"all": struct("rank", "value").sorted_list()})
    joined = frame_of({"key": ["b", "a", None]}).join(lists, ["key"], "left")
    sent = joined.with_columns({name: col("all").field(name) for name in ("rank", "value")})

    def figures(batch):
        ranks, values = (column.to_pylist() for column in batch.columns)
        return {
            "digits": np.array([np.nan if own is None else sum(own) % 100 for own in ranks], float),
            "nans": np.array([np.isnan(own or []).sum() for own in values], float),
        }

    found = sent.with_computed(["rank", "value"], figures, ["digits", "nans"], batch_rows=2)
    expected = {"a": [(2 + 2 * BIG) % 100, 1], None: [9, 0], "b": [None, 0]}
    assert by_key(found.select("key", "digits", "nans")) == expected


@pytest.mark.parametrize("size", [10, 20_000_000])
def test_the_expected_size_changes_no_result(frame_of, size):
    found = frame_of(ROWS).within_keys(
        ["key"], size, lambda rows: rows.aggregate(["key"], {"n": row_count()})
    )
    assert by_key(found) == {"a": [4], None: [2], "b": [1]}


def test_a_rough_count_of_keys_has_the_right_order(frame_of):
    [(count,)] = frame_of({"key": range(5000)}).aggregate([], {"keys": rough_key_count(col("key"))}).rows()
    assert 500 < count < 50_000
