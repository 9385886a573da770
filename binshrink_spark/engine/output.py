"""A frame of results, handed to the writers."""

from collections.abc import Collection, Mapping, Sequence

from binshrink_spark.base.expressions import Expression
from binshrink_spark.base.frame import Frame
from binshrink_spark.base.names import output_names
from binshrink_spark.engine.arrow.frame import ArrowFrame
from binshrink_spark.io.reading.numbering import POSITION
from binshrink_spark.io.writing.memory_output import MemoryOutput
from binshrink_spark.io.writing.output import Output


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
