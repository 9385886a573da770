"""Moving rows between the driver and Spark, with exact values whatever the session's Arrow settings."""

from collections.abc import Sequence
from datetime import UTC

import numpy as np
import pyarrow as pa
import pyspark
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.pandas.types import from_arrow_schema, to_arrow_schema
from pyspark.sql.types import TimestampType

from binshrink_spark.base.names import plain_names
from binshrink_spark.io.reading.numbering import POSITION

ROWS_PER_TASK = 50_000
# Spark 3.5 has no way to pass Arrow tables that does not depend on a session setting. Databricks' 3.5 has
# `toArrow`, but refuses a table in `createDataFrame`.
_PASSES_ARROW = int(pyspark.__version__.partition(".")[0]) >= 4


def to_spark(columns: Sequence[pa.Array], spark: SparkSession) -> DataFrame:
    """The columns under plain names, with each row's position."""
    positions = pa.array(np.arange(len(columns[0]), dtype=np.int64))
    table = pa.table([*columns, positions], names=[*plain_names(len(columns)), POSITION])
    schema = from_arrow_schema(table.schema, prefer_timestamp_ntz=True)
    if _PASSES_ARROW and table.num_rows:
        frame = spark.createDataFrame(table, schema)
    else:
        frame = spark.createDataFrame(list(zip(*table.to_pydict().values(), strict=True)), schema)
    # Without this step Spark evaluates every later expression on the driver, uncompiled, in each pass.
    return frame.coalesce(1 + table.num_rows // ROWS_PER_TASK)


def to_arrow(frame: DataFrame) -> pa.Table:
    """A frame of bounded size, brought to the driver with its types exact."""
    if hasattr(type(frame), "toArrow"):
        return frame.toArrow()
    rows = [row.asDict(recursive=True) for row in frame.collect()]
    for name in (field.name for field in frame.schema if isinstance(field.dataType, TimestampType)):
        # Collected times are in the driver's zone, and do not say so.
        rows = [row | {name: row[name] and row[name].astimezone(UTC)} for row in rows]
    return pa.Table.from_pylist(rows, to_arrow_schema(frame.schema))
