import pytest
from pyspark.sql import functions as F

from binshrink_spark.engine.spark.keys import any_repeat


@pytest.mark.parametrize(
    ("key", "repeats"),
    [("id", False), ("IF(id = 1, 0, id)", True), ("IF(id = 4999, 0, id)", True), ("0", True)],
    ids=["unique", "within a task", "across tasks", "all alike"],
)
def test_one_repeat_is_found_wherever_it_lies(spark, key, repeats):
    assert any_repeat(spark.range(5000, numPartitions=3), F.xxhash64(F.expr(key))) is repeats


def test_no_rows_have_no_repeat(spark):
    assert not any_repeat(spark.range(0), F.col("id"))
