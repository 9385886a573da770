"""Files that Spark's executors read."""

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import types as T

from binshrink_spark.base.errors import InputError
from binshrink_spark.io.files import Files
from binshrink_spark.io.options import ReadOptions
from binshrink_spark.io.spark.source import SparkSource
from binshrink_spark.io.text.large_csv import read_large_csv


def read_on_executors(files: Files, kind: str, options: ReadOptions, spark: SparkSession) -> SparkSource:
    if kind == "xlsx":
        raise InputError(f"{files.label} is too large a workbook.")
    if kind == "csv":
        return read_large_csv(files, options, spark)
    if kind == "json" and options.encoding not in (None, "utf-8"):
        raise InputError(f"{files.label} is not in UTF-8.")
    texts = set(filter(files.is_text_partition, files.partition_names))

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

    return SparkSource.of_frame(files.load(load), options, stored=kind == "parquet")
