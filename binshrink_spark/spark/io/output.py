"""A result, and the names under which it is shown."""

from collections.abc import Collection
from dataclasses import dataclass

import pandas as pd
from pyspark.sql import DataFrame

from binshrink_spark.core.names import caseless_names
from binshrink_spark.spark.io import frames
from binshrink_spark.spark.io.numbering import POSITION
from binshrink_spark.spark.io.source import Source


@dataclass(frozen=True, eq=False)
class Output:
    """`names` are those of the frame's columns but POSITION, the place of each row in the input."""

    frame: DataFrame
    names: list[str]
    counts: Collection[str] = ()  # the names of its successes and trials

    @property
    def is_ordered(self) -> bool:
        return POSITION in self.frame.columns

    @property
    def spark_warnings(self) -> list[str]:
        return [
            f"The input's column {old!r} is written as {new!r}, since Spark ignores the case of names."
            for old, new in zip(self.names, caseless_names(self.names, self.counts), strict=True)
            if old != new
        ]

    def to_spark(self) -> DataFrame:
        return self.frame.drop(POSITION).toDF(*caseless_names(self.names, self.counts))

    def to_pandas(self, source: Source | None = None) -> pd.DataFrame:
        """The rows in order, under the index of the pandas frame that they came from."""
        result = frames.to_pandas(self.frame)
        if self.is_ordered:
            result = result.sort_values(POSITION, ignore_index=True)
            positions = result.pop(POSITION).to_numpy()
            if source is not None and source.pandas_index is not None:
                result.index = source.pandas_index[positions]
        return result.set_axis(self.names, axis="columns")
