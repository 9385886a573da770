"""A result, and the names under which it is shown."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd
from pyspark.sql import DataFrame

from binshrink_spark.spark.io import frames
from binshrink_spark.spark.io.header import distinct
from binshrink_spark.spark.io.numbering import POSITION
from binshrink_spark.spark.io.source import Source


@dataclass(frozen=True, eq=False)
class Output:
    """`names` are those of the frame's columns but POSITION, which only orders the rows."""

    frame: DataFrame
    names: list[str]

    @property
    def is_ordered(self) -> bool:
        return POSITION in self.frame.columns

    def to_spark(self) -> DataFrame:
        return self.frame.drop(POSITION).toDF(*self.names)

    def to_pandas(self, source: Source | None = None) -> pd.DataFrame:
        """The rows in order, under the index of the pandas frame that they came from."""
        result = frames.to_pandas(self.frame)
        if self.is_ordered:
            result = result.sort_values(POSITION, ignore_index=True)
            positions = result.pop(POSITION).to_numpy()
            if source is not None and source.pandas_index is not None:
                result.index = source.pandas_index[positions]
        return result.set_axis(self.names, axis="columns")


def output_names(input_names: Sequence[str], own_names: Sequence[str]) -> tuple[list[str], list[str]]:
    """The names under which the input's columns are written, and a warning for each that had to change.

    Spark and most warehouses ignore case, so names that differ only by it collide too.
    """
    own = {name.lower() for name in own_names}
    wanted = [f"{name}_input" if name.lower() in own else name for name in input_names]
    names = distinct(wanted, own, key=str.lower)
    warnings = [
        f"The input's column {old!r} is written as {new!r}, since the output has another of that name."
        for old, new in zip(input_names, names, strict=True)
        if old != new
    ]
    return names, warnings
