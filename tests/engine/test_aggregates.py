"""Variances and distinct values, on both engines."""

import pandas as pd
import pyarrow as pa
import pytest

from binshrink_spark.base.expressions import col
from binshrink_spark.io.options import ReadOptions
from tests.sources import read

ROWS = {
    "key": ["constant"] * 3 + ["far from 0"] * 3 + ["null"],
    "x": [0.1, 0.1, 0.1, 1e9 + 1, None, 1e9 + 4, None],
    "text": ["a", "a", "a", "b", None, "a", None],
}


def test_variances_and_distinct_values(engine, request):
    spark = request.getfixturevalue("spark") if engine == "spark" else None
    frame = read(pd.DataFrame({"any": [1]}), ReadOptions(), spark).frame.beside(pa.table(ROWS))
    figures = {"variance": col("x").variance(), "texts": col("text").distinct()}
    found = {
        key: (variance, sorted(texts)) for key, variance, texts in frame.aggregate(["key"], figures).rows()
    }
    assert found == {
        "constant": (0, ["a"]),
        "far from 0": (pytest.approx(2.25), ["a", "b"]),
        "null": (None, []),
    }
    assert frame.where(col("x") < 0).aggregate([], figures).rows() == [(None, [])]
