"""Opening an input on Spark."""

import pandas as pd
from pyspark.sql import DataFrame, SparkSession

from binshrink_spark.base.errors import InputError
from binshrink_spark.base.redact import redact
from binshrink_spark.io import frames
from binshrink_spark.io.options import ReadOptions
from binshrink_spark.io.places import locations, plans, versions
from binshrink_spark.io.places.files import is_delta
from binshrink_spark.io.places.locations import refusing
from binshrink_spark.io.reading.driver_files import read_pandas
from binshrink_spark.io.reading.file_reading import read_files
from binshrink_spark.io.reading.opened import ArrowInput, SparkInput
from binshrink_spark.io.reading.spark_files import input_of


def read_on_spark(
    input: str | pd.DataFrame | DataFrame, options: ReadOptions, spark: SparkSession
) -> SparkInput:
    """The source is `cheap_to_rescan` only if each scan is sure to find the same rows."""
    if isinstance(input, str):
        source = _read_location(input, options, spark)
    elif isinstance(input, pd.DataFrame):
        source = _handed_to_spark(read_pandas(input, options), spark)
    else:
        if input.isStreaming:
            raise InputError("A stream cannot be read. Give each batch to foreachBatch, or read its table.")
        is_stored = plans.is_plain_scan(input) and plans.has_fixed_files(input)
        source = input_of(input, options, is_stored)
        source.identity = {"kind": "spark", "name": "Spark DataFrame"}
    return source


def _read_location(location: str, options: ReadOptions, spark: SparkSession) -> SparkInput:
    def opened(kind: str, frame: DataFrame, version: int | None) -> SparkInput:
        source = input_of(frame, options, stored=version is not None)
        pinned = {} if version is None else {"version": str(version)}
        source.identity = {"kind": kind, "name": redact(location), **pinned}
        return source

    if (table := locations.table_name(location)) is not None:
        with refusing(f"Table {table!r} cannot be read"):
            return opened("table", *versions.pinned_table(table, spark))
    if options.format == "delta" or is_delta(location, spark):
        with refusing(f"The Delta table at {location} cannot be read"):
            return opened("delta", *versions.pinned_path(",".join(locations.spark_paths(location)), spark))
    source = read_files(location, options, spark)
    if isinstance(source, ArrowInput):
        return _handed_to_spark(source, spark)
    assert isinstance(source, SparkInput)
    source.cheap_to_rescan &= not plans.is_remote(source.frame)
    return source


def _handed_to_spark(read: ArrowInput, spark: SparkSession) -> SparkInput:
    return SparkInput(frames.to_spark(list(map(read.column, read.header.known)), spark), **read.description())
