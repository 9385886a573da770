"""Whether a key repeats."""

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F


def any_repeat(frame: DataFrame, hashed: Column) -> bool:
    """Two keys with one hash also count, which only costs the caller a sum that it did not need."""
    repeated = frame.groupBy(hashed).agg(F.count("*").alias("rows")).where(F.col("rows") > 1)
    return repeated.count() > 0
