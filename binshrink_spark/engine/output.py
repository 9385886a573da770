"""A frame of results, handed to the writers."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING

from binshrink_spark.base.expressions import Expression
from binshrink_spark.base.frame import Frame
from binshrink_spark.base.names import output_names, plain_names
from binshrink_spark.engine.arrow.frame import ArrowFrame
from binshrink_spark.io.reading.numbering import POSITION
from binshrink_spark.io.writing.memory_output import MemoryOutput
from binshrink_spark.io.writing.output import Output

if TYPE_CHECKING:
    from binshrink_spark.engine.spark.cache import Cache


def output_of(
    frame: Frame,
    inputs: Sequence[tuple[str, Expression]],
    counts: Collection[str],
    own: Mapping[str, Expression],
) -> tuple[Output, list[str]]:
    """The input's columns and then the command's own, with a warning for each that had to be renamed.

    `counts` names the successes and trials among the former. Rows that have a POSITION are written in order.
    """
    given = [name for name, _ in inputs]
    names, warnings = output_names(given, list(own))
    values = [*(value for _, value in inputs), *own.values()]
    order = [POSITION] if POSITION in frame.columns else []
    plain = {f"column{place}": value for place, value in enumerate(values)}
    rows = frame.select(*order, **plain).select(*plain, *order)
    if isinstance(rows, ArrowFrame):
        return MemoryOutput.of(rows.table, [*names, *own], counts, given), warnings
    from binshrink_spark.engine.spark.frame import SparkFrame
    from binshrink_spark.io.writing.spark_output import SparkOutput

    assert isinstance(rows, SparkFrame)
    return SparkOutput(rows.data, [*names, *own], counts, given), warnings


def rows_of(output: Output, cache: Cache | None) -> Frame:
    """An output's columns under plain names. Without a cache, the rows are in memory or are brought there."""
    names = plain_names(len(output.names))
    if cache is None or isinstance(output, MemoryOutput):
        return ArrowFrame(output.to_arrow().select(range(len(names))).rename_columns(names))
    from binshrink_spark.engine.spark.frame import SparkFrame
    from binshrink_spark.io.writing.spark_output import SparkOutput

    assert isinstance(output, SparkOutput)
    return SparkFrame(output.computed_rows().toDF(*names), cache)
