"""Opening an input of any kind."""

import os
import re
from collections.abc import Sequence
from pathlib import PurePosixPath
from typing import Any

import pandas as pd
from pyspark.sql import DataFrame, SparkSession

from binshrink_spark.core.errors import InputError
from binshrink_spark.core.redact import redact
from binshrink_spark.options.reading import Format, ReadOptions
from binshrink_spark.spark.io import driver_files, locations
from binshrink_spark.spark.io.decoding import unpacked
from binshrink_spark.spark.io.driver_files import Content
from binshrink_spark.spark.io.filtering import filtered
from binshrink_spark.spark.io.header import Header, plain_names
from binshrink_spark.spark.io.locations import File, refusing
from binshrink_spark.spark.io.source import Source
from binshrink_spark.spark.io.spelling import Spelling

# Up to here the driver reads text sooner than Spark can check it.
SMALL_BYTES = 4 * 2**20
# The driver reads this much text that Spark's reader would get wrong.
MAX_DRIVER_BYTES = 128 * 2**20
SUFFIXES: dict[str, Format] = {
    **dict.fromkeys([".csv", ".tsv", ".tab"], "csv"),
    **dict.fromkeys([".json", ".jsonl", ".ndjson"], "json"),
    **dict.fromkeys([".parquet", ".pq"], "parquet"),
    **dict.fromkeys([".xlsx", ".xlsm", ".xls", ".ods"], "xlsx"),
}


def read(input: Any, options: ReadOptions, spark: SparkSession) -> Source:
    """Open a path, folder, glob, "table:NAME", Spark DataFrame or pandas DataFrame, and apply `where`."""
    if isinstance(input, str | os.PathLike):
        source = _read_location(os.fspath(input), options, spark)
    elif isinstance(input, pd.DataFrame):
        source = driver_files.read_pandas(input, options, spark)
        source.identity = {"kind": "pandas", "name": "pandas DataFrame", "rows": str(len(input))}
    elif is_spark_frame(input):
        source = _typed(input, options)
        source.identity = {"kind": "spark", "name": "Spark DataFrame"}
    else:
        raise InputError(
            f"A {type(input).__name__} cannot be read. Give a path, 'table:NAME', or a Spark or pandas DataFrame."
        )
    if options.where and options.where.strip():
        source.frame = filtered(source, options.where, retype=source.identity["kind"] in ("csv", "xlsx"))
        source.identity["where"] = redact(options.where)
    return source


def is_spark_frame(value: Any) -> bool:
    # Before Spark 4, a Connect frame is no DataFrame.
    return hasattr(type(value), "inputFiles")


def _typed(frame: DataFrame, options: ReadOptions, stored: bool = False) -> Source:
    if frame.isStreaming:
        raise InputError("A stream cannot be read. Give each batch to foreachBatch, or read its table.")
    names = frame.columns
    return Source(
        frame.toDF(*plain_names(len(names))), Header(names), Spelling(options), cheap_to_rescan=stored
    )


def _read_location(location: str, options: ReadOptions, spark: SparkSession) -> Source:
    if not location.strip():
        raise InputError("The input's name is empty. Give a path or table:NAME.")
    identity = {"kind": "table", "name": redact(location)}
    if (table := locations.table_name(location)) is not None:
        with refusing(f"Table {table!r} cannot be read"):
            source = _typed(spark.table(table), options, stored=True)
    elif options.format == "delta" or _is_delta(location, spark):
        with refusing(f"The Delta table at {location} cannot be read"):
            source = _typed(spark.read.format("delta").load(_for_spark(location)[0]), options, stored=True)
        identity["kind"] = "delta"
    else:
        try:
            files = _data_files(location, spark)
            identity["kind"] = options.format or _format_of(files, location, spark)
            source = _read_files(location, files, identity["kind"], options, spark)
        except OSError as error:
            raise InputError(f"{error.filename} cannot be read: {error.strerror}.") from None
        identity |= {"files": str(len(files)), "bytes": str(sum(file.size for file in files))}
    source.identity = identity
    return source


def _is_delta(location: str, spark: SparkSession) -> bool:
    """Read as Parquet, a Delta folder would also give the rows that were deleted from it."""
    if found := locations.matches(location):
        return (found[0] / "_delta_log").is_dir()
    if PurePosixPath(location).suffix.lower() in SUFFIXES or locations.GLOB.search(location):
        return False
    return locations.store_listing(f"{location.rstrip('/')}/_delta_log", spark) is not None


def _for_spark(location: str) -> list[str]:
    return [locations.literal(locations.spark_path(path)) for path in locations.matches(location)] or [
        location
    ]


def _data_files(location: str, spark: SparkSession) -> list[File]:
    files = [file for file in locations.list_files(location, spark) if file.size]
    if not files:
        raise InputError(f"{redact(location)} is empty. It needs a row of column names, and data below it.")
    return files


def _format_of(files: Sequence[File], location: str, spark: SparkSession) -> Format:
    by_format = {SUFFIXES.get(_suffix(file)): file for file in files}
    if len(by_format) > 1:
        examples = " and ".join(file.label for file in by_format.values())
        raise InputError(f"{redact(location)} mixes kinds of file: {examples}. Pick one kind with a glob.")
    named, file = by_format.popitem()
    if named and not file.local:
        return named
    start = locations.head(file, spark)
    if start.startswith(b"PAR1"):
        return "parquet"
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return "xlsx"
    return named or ("json" if re.match(rb'\W*\{\s*"', start) else "csv")


def _suffix(file: File) -> str:
    return PurePosixPath(re.sub(r"\.(gz|bz2)$", "", file.uri.lower())).suffix


def _read_files(
    location: str, files: list[File], kind: str, options: ReadOptions, spark: SparkSession
) -> Source:
    if kind == "parquet":
        with refusing(f"{location} cannot be read as Parquet"):
            frame = spark.read.option("mergeSchema", len(files) > 1).parquet(*_for_spark(location))
            return _typed(frame, options, stored=True)
    contents = _contents(location, files, MAX_DRIVER_BYTES, spark)
    if contents is None:
        raise InputError("too large")
    if kind == "json":
        return driver_files.read_json(contents, options, spark)
    return driver_files.read_grids(contents, kind == "xlsx", options, spark)


def _contents(location: str, files: list[File], limit: int, spark: SparkSession) -> list[Content] | None:
    """The files' unpacked bytes; None if there are more than `limit`."""
    if sum(file.size for file in files) > limit:
        return None
    contents = []
    for file in files:
        data = unpacked(file.content(spark), file.label, limit + 1)
        limit -= len(data)
        if limit < 0:
            return None
        contents.append((file.label, data, locations.partition_values(file.uri)))
    return contents
