"""The fused strata as a table."""

from collections.abc import Sequence

import pyarrow as pa
from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

from binshrink_spark.fusion.combine import Fusion
from binshrink_spark.io.columns.spark_source import SparkSource
from binshrink_spark.io.frames import to_spark
from binshrink_spark.io.reading.numbering import POSITION
from binshrink_spark.io.writing.spark_output import SparkOutput

# Their text reads back as the same value.
RESTORABLE = (T.NumericType, T.BooleanType, T.DateType)


def fusion_output(
    fusion: Fusion, sources: list[SparkSource], names: list[list[str]]
) -> tuple[SparkOutput, list[str]]:
    """`names` are each source's stratum columns. Returns a warning for any that had to be renamed."""
    keys = [pa.array(texts, pa.string()) for texts in zip(*fusion.strata, strict=True)]
    kinds = {"flag": pa.string()}  # which may be all null
    figures = [pa.array(values, kinds.get(name), from_pandas=True) for name, values in fusion.columns.items()]
    frame = to_spark([*keys, *figures], sources[0].frame.sparkSession).drop(POSITION).coalesce(1)
    inputs = [
        (spellings[0], F.col(key).cast(_shared_type(sources, spellings)))
        for key, spellings in zip(frame.columns, zip(*names, strict=True), strict=False)
    ]
    own = dict(zip(fusion.columns, map(F.col, frame.columns[len(inputs) :]), strict=True))
    return SparkOutput.of(frame, inputs, (), own)


def key_columns(sources: list[SparkSource], names: list[list[str]]) -> list[tuple[str, Column]]:
    """The output's leading columns, with their types but no values."""
    return [(each[0], F.lit(None).cast(_shared_type(sources, each))) for each in zip(*names, strict=True)]


def _shared_type(sources: list[SparkSource], names: Sequence[str]) -> T.DataType:
    """Strata are matched as text. Where the sources agree on a type, the output has it too."""
    first, *others = (source.type_of(name) for source, name in zip(sources, names, strict=True))
    return first if isinstance(first, RESTORABLE) and others.count(first) == len(others) else T.StringType()
