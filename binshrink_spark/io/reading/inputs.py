"""Opening an input of any kind, for either engine."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any, overload

import pandas as pd

from binshrink_spark.base.errors import InputError
from binshrink_spark.io.arrow import as_pandas
from binshrink_spark.io.options import ReadOptions
from binshrink_spark.io.places.locations import is_spark_frame
from binshrink_spark.io.reading.decoded import frame_bytes
from binshrink_spark.io.reading.driver_files import read_pandas
from binshrink_spark.io.reading.file_reading import read_files
from binshrink_spark.io.reading.opened import ArrowInput, Input, StreamedInput
from binshrink_spark.io.reading.sizes import InputSize, check_fits

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

    from binshrink_spark.io.reading.opened import SparkInput


@overload
def read(input: Any, options: ReadOptions, spark: SparkSession) -> SparkInput: ...
@overload
def read(input: Any, options: ReadOptions, spark: None = None) -> ArrowInput | StreamedInput: ...
def read(input: Any, options: ReadOptions, spark: SparkSession | None = None) -> Input:
    """Open a path, folder, glob, "table:NAME", Spark DataFrame or pandas DataFrame.

    Without a session the input is read into memory. `engine.choice` says which inputs can be.
    """
    input = as_pandas(input)
    if isinstance(input, str | os.PathLike):
        if not (input := os.fspath(input)).strip():
            raise InputError("The input's name is empty. Give a path or table:NAME.")
    elif not (isinstance(input, pd.DataFrame) or is_spark_frame(input)):
        kinds = "a path, 'table:NAME', an Arrow table, or a DataFrame of Spark, pandas or Polars"
        raise InputError(f"A {type(input).__name__} cannot be read. Give {kinds}.")
    try:
        return _opened(input, options, spark)
    except RecursionError:
        raise InputError(
            "The input nests lists or objects hundreds of levels deep, which cannot be read. "
            "Export only the fields that the job needs."
        ) from None


def _opened(input: Any, options: ReadOptions, spark: SparkSession | None) -> Input:
    if spark:
        from binshrink_spark.io.reading.spark_inputs import read_on_spark

        return read_on_spark(input, options, spark)
    if is_spark_frame(input):
        raise InputError("A Spark DataFrame needs Spark. Use --engine spark.")
    if isinstance(input, str):
        return read_files(input, options, None)
    check_fits(InputSize(len(input), frame_bytes(input)))
    return read_pandas(input, options)
