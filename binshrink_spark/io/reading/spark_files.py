"""Files that Spark's executors read."""

import json
from contextlib import suppress

import pyarrow as pa
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from binshrink_spark.base.errors import InputError
from binshrink_spark.base.names import Header, plain_names
from binshrink_spark.io.arrow import steps_per_day
from binshrink_spark.io.columns.spelling import Spelling
from binshrink_spark.io.exports.large_csv import read_large_csv
from binshrink_spark.io.options import ReadOptions
from binshrink_spark.io.places.files import HEAD_BYTES, File, Files
from binshrink_spark.io.places.locations import quoted
from binshrink_spark.io.reading.nested import MAX_DEPTH, check_keys, count_paths
from binshrink_spark.io.reading.opened import SparkInput
from binshrink_spark.io.reading.parquet import noted_types


def read_on_executors(files: Files, kind: str, options: ReadOptions, spark: SparkSession) -> SparkInput:
    if kind in ("xlsx", "feather"):
        raise InputError(f"{files.label} is too large a {'workbook' if kind == 'xlsx' else 'Feather file'}.")
    if kind == "csv":
        return read_large_csv(files, options, spark)
    if kind == "json" and options.encoding not in (None, "utf-8"):
        raise InputError(f"{files.label} is not in UTF-8.")
    if kind == "json":
        _check_fields(files.members[0], spark)
    texts = {field.name for field in files.partition_schema if field.type == pa.string()}

    def load(paths: list[str], settings: dict[str, str]) -> DataFrame:
        # By default Spark passes over the columns that only later files have.
        reader = spark.read.format(kind).options(
            mode="FAILFAST", mergeSchema=len(files.members) > 1, **settings
        )
        frame = reader.load(paths)
        fields = [
            T.StructField(old.name, T.StringType()) if old.name in texts else old for old in frame.schema
        ]
        return frame if fields == frame.schema.fields else reader.schema(T.StructType(fields)).load(paths)

    frame = files.load(load)
    for name, noted in noted_types(files.members[0]).items() if kind == "parquet" else ():
        if pa.types.is_duration(noted):
            frame = frame.withColumn(name, F.col(quoted(name)) / steps_per_day(noted))
    return input_of(frame, options, stored=kind == "parquet")


def input_of(frame: DataFrame, options: ReadOptions, stored: bool) -> SparkInput:
    """`stored` says that the rows are those of a table or of Parquet files, at most filtered."""
    names = frame.columns
    plain = frame.toDF(*plain_names(len(names)))
    nested: dict[str, Column] = {}
    for name, column in zip(names, plain.schema, strict=True):
        nested |= _fields(name, F.col(column.name), column.dataType)
    if nested:
        plain = plain.select("*", *nested.values()).toDF(*plain_names(len(names) + len(nested)))
    return SparkInput(
        plain, header=Header(names, list(nested)), spelling=Spelling(options), cheap_to_rescan=stored
    )


def _fields(name: str, column: Column, kind: T.DataType) -> dict[str, Column]:
    """A struct's fields, at any depth, named as in ad.id. Spark reads only those that are used."""
    fields: dict[str, Column] = {}
    for inner in kind if isinstance(kind, T.StructType) else ():
        path, value = f"{name}.{inner.name}", column.getField(inner.name)
        fields |= {path: value, **_fields(path, value, inner.dataType)}
    return fields


def _check_fields(file: File, spark: SparkSession) -> None:
    """Spark makes a field of every key at every depth. The first lines show whether it could hold them."""
    head, records = file.head(spark), []
    if head.startswith(b"{") and len(head) >= HEAD_BYTES and b"\n" not in head[:HEAD_BYTES]:
        raise InputError(f"{file.label} begins with an object of more than {HEAD_BYTES >> 20} MiB.")
    for line in head.splitlines():
        with suppress(ValueError):  # the last may be cut short, and Spark reports any other
            records.append(json.loads(line))
    counts = count_paths(records, MAX_DEPTH + 1)
    check_keys(counts, len(records), file.label)
    if any(len(path) > MAX_DEPTH for path in counts):
        raise InputError(f"{file.label} nests objects more than {MAX_DEPTH} deep.")
