"""An output that Spark computes as it is written, and so must be checked against the summary."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from binshrink_spark.base.errors import InputError
from binshrink_spark.base.names import plain_names
from binshrink_spark.io import frames
from binshrink_spark.io.columns.spark_values import text_sql
from binshrink_spark.io.places import locations
from binshrink_spark.io.reading.numbering import POSITION
from binshrink_spark.io.writing.cells import FORMULA, NEEDS_QUOTES
from binshrink_spark.io.writing.output import Output


def input_changed(sign: str) -> InputError:
    return InputError(
        f"The input changed while the job ran: {sign}. Nothing was published. "
        "Run the job again, or give it a Delta table, which is read at one version."
    )


@dataclass(frozen=True)
class Expected:
    """What the summary says of an output."""

    rows: int
    totals: Mapping[str, float]  # of some leading columns, by the input's names for them


@dataclass(frozen=True, eq=False)
class SparkOutput(Output):
    """`names` are those of the frame's columns but POSITION, the place of each row in the input."""

    frame: DataFrame
    names: list[str]
    counts: Collection[str] = ()
    inputs: Sequence[str] = ()
    expected: Expected | None = None
    checked: list[DataFrame] = field(default_factory=list)  # the copies that have passed `check`

    def row_count(self) -> int:
        return self.expected.rows if self.expected else self.frame.count()

    def to_spark(self) -> DataFrame:
        return self.frame.drop(POSITION).toDF(*self.stored_names)

    def to_arrow(self, limit: int | None = None) -> pa.Table:
        table = self._collected if limit is None else frames.to_arrow(self.frame.limit(limit))
        return table.select(sorted(table.column_names, key=lambda name: name == POSITION))

    @cached_property
    def _collected(self) -> pa.Table:
        return frames.to_arrow(self.frame)

    def computed_rows(self) -> DataFrame:
        """From a staged copy where there is one, which is there only until it is published."""
        return (self.checked[-1] if self.checked else self.frame).drop(POSITION)

    def csv_rows(self) -> Iterator[str]:
        """The executors format the lines, and the driver takes them a partition at a time."""

        def join_lines(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            for batch in batches:
                lines, *summands = batch.columns
                text = "\n".join([*lines.to_pylist(), ""])
                sums = [summand.sum().as_py() or 0.0 for summand in summands]
                yield pa.RecordBatch.from_pydict({"text": [text], "sums": [sums]})

        rows = (self.frame.orderBy(POSITION) if POSITION in self.frame.columns else self.frame).drop(POSITION)
        columns = [F.expr(_csv_line_sql(rows.schema)), *self._summands(rows)]
        lines = rows.select(*columns).toDF(*plain_names(len(columns)))
        totals = np.zeros(len(columns) - 1)
        for text, sums in lines.mapInArrow(join_lines, "text string, sums array<double>").toLocalIterator():
            totals += sums
            yield text
        self._compare(totals)

    def write_parquet(self, folder: Path) -> None:
        rows = self.stored_at(locations.spark_path(folder))
        if not any(folder.glob("part-*")):
            raise InputError(
                f"The executors do not share {folder.parents[1]} with the driver. Write to shared storage."
            )
        self.check(rows)

    def stored_at(self, uri: str) -> DataFrame:
        """Write a Parquet folder, and return its rows."""
        frame = self.to_spark()
        frame.write.parquet(uri, mode="overwrite")
        return frame.sparkSession.read.schema(frame.schema).parquet(locations.literal(uri))

    def check(self, rows: DataFrame) -> None:
        """Raise unless the rows, which are the frame or a stored copy of it, add up to the summary."""
        if self.expected:
            self._compare([total or 0 for total in rows.agg(*map(F.sum, self._summands(rows))).collect()[0]])
        self.checked.append(rows)

    def _summands(self, rows: DataFrame) -> list[Column]:
        by_input = dict(zip(self.inputs, rows.drop(POSITION).columns, strict=False))
        totals = self.expected.totals if self.expected else {}
        return [F.lit(1.0), *(F.col(locations.quoted(by_input[name])).cast("double") for name in totals)]

    def _compare(self, sums: Iterable[float]) -> None:
        if self.expected is None:
            return
        figures = [("units", self.expected.rows), *self.expected.totals.items()]
        for (name, expected), found in zip(figures, sums, strict=True):
            if not math.isclose(found, expected, rel_tol=1e-10):
                raise input_changed(f"the summary has {expected:,.15g} {name}, and the output {found:,.15g}")


def on_spark(output: Output, spark: SparkSession) -> SparkOutput:
    """The output itself, or a copy of rows that were built on the driver."""
    if isinstance(output, SparkOutput):
        return output
    columns = [column.combine_chunks() for column in output.to_arrow().columns[: len(output.names)]]
    return SparkOutput(frames.to_spark(columns, spark), output.names, output.counts)


def _csv_line_sql(schema: T.StructType) -> str:
    """`csv_line` of a row, for the executors."""
    cells = ", ".join(f"coalesce({_csv_cell_sql(field)}, '')" for field in schema)
    return f"concat_ws(',', {cells})"


def _csv_cell_sql(field: T.StructField) -> str:
    text = text_sql(f"`{field.name}`", field.dataType)
    if isinstance(field.dataType, T.NumericType | T.BooleanType):
        return text
    text = f"IF({text} RLIKE r'^{FORMULA}', concat(chr(39), {text}), {text})"
    return f"""IF({text} RLIKE r'{NEEDS_QUOTES}', concat('"', replace({text}, '"', '""'), '"'), {text})"""
