"""Opening an input on Spark."""

import pandas as pd
from pyspark.sql import DataFrame, SparkSession

from binshrink_spark.base.errors import InputError
from binshrink_spark.base.redact import redact
from binshrink_spark.io.columns.memory_source import MemorySource
from binshrink_spark.io.columns.spark_source import SparkSource
from binshrink_spark.io.options import ReadOptions
from binshrink_spark.io.places import locations, plans, versions
from binshrink_spark.io.places.files import is_delta
from binshrink_spark.io.places.locations import refusing
from binshrink_spark.io.reading.driver_files import read_pandas
from binshrink_spark.io.reading.file_reading import read_files
from binshrink_spark.io.reading.filtering import filtered


def read_on_spark(
    input: str | pd.DataFrame | DataFrame, options: ReadOptions, spark: SparkSession
) -> SparkSource:
    """The source is `cheap_to_rescan` only if each scan is sure to find the same rows."""
    if isinstance(input, str):
        source = _read_location(input, options, spark)
    elif isinstance(input, pd.DataFrame):
        source = SparkSource.of_memory(read_pandas(input, options), spark)
    else:
        if input.isStreaming:
            raise InputError("A stream cannot be read. Give each batch to foreachBatch, or read its table.")
        is_stored = plans.is_plain_scan(input) and plans.has_fixed_files(input)
        source = SparkSource.of_frame(input, options, is_stored)
        source.identity = {"kind": "spark", "name": "Spark DataFrame"}
    if options.where and options.where.strip():
        source.frame = filtered(source, options.where, retype=source.identity["kind"] in ("csv", "xlsx"))
        source.identity["where"] = redact(options.where)
        source.cheap_to_rescan &= plans.is_plain_filter(options.where)
    return source


def _read_location(location: str, options: ReadOptions, spark: SparkSession) -> SparkSource:
    def opened(kind: str, frame: DataFrame, version: int | None) -> SparkSource:
        source = SparkSource.of_frame(frame, options, stored=version is not None)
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
    if isinstance(source, MemorySource):
        return SparkSource.of_memory(source, spark)
    assert isinstance(source, SparkSource)
    source.cheap_to_rescan &= not plans.is_remote(source.frame)
    return source
