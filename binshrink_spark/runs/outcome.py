"""What a command computes with, and what it has computed."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal

from binshrink_spark.base.expressions import Expression, SqlType, lit
from binshrink_spark.base.options import Options
from binshrink_spark.base.redact import redact
from binshrink_spark.base.summary import Summary
from binshrink_spark.runs.mlflow.model import Saveable
from binshrink_spark.runs.review import Opening, Review

if TYPE_CHECKING:
    import pandas as pd
    from pyspark.sql import SparkSession

    from binshrink_spark.base.frame import Frame
    from binshrink_spark.engine.spark.cache import Cache
    from binshrink_spark.io.columns.source import Source
    from binshrink_spark.io.options import ReadOptions
    from binshrink_spark.io.writing.output import Output


@dataclass(frozen=True)
class Job:
    """What a command computes with. In memory it has neither a session nor a cache."""

    progress: Callable[[str], None]
    spark: SparkSession | None = None
    _cache: Cache | None = None
    _history_table: str | None = None

    @property
    def engine(self) -> Literal["spark", "memory"]:
        return "memory" if self.spark is None else "spark"

    @property
    def cache(self) -> Cache:
        assert self._cache, "only a job on Spark has a cache"
        return self._cache

    def read(self, data: object, options: ReadOptions) -> Source:
        """Open an input on the job's engine, and apply `where`."""
        from binshrink_spark.engine.inputs import open_in_memory, open_on_spark

        return (
            open_on_spark(data, options, self.spark, self.cache)
            if self.spark
            else open_in_memory(data, options)
        )

    def history(self) -> Frame | None:
        """The history table before this run writes to it; None if there is none yet."""
        if not (self.spark and self._history_table):
            return None
        from binshrink_spark.engine.spark.frame import SparkFrame
        from binshrink_spark.io.writing.history import read_history

        rows = read_history(self._history_table, self.spark)
        return None if rows is None else SparkFrame(rows, self.cache)

    def check_columns(
        self, frame: Frame, inputs: Sequence[tuple[str, Expression]], own: Mapping[str, SqlType]
    ) -> None:
        """Before the fit, refuse an output that the history cannot hold."""
        if self.spark and self._history_table:
            from binshrink_spark.engine.output import output_of
            from binshrink_spark.io.writing.history import check_columns
            from binshrink_spark.io.writing.spark_output import on_spark

            output, _ = output_of(
                frame, inputs, (), {name: lit(None).cast(kind) for name, kind in own.items()}
            )
            check_columns(on_spark(output, self.spark), self._history_table)


@dataclass(frozen=True)
class LargeTable:
    """A further result that may be too large for the driver. On Spark its rows are already held."""

    output: Output
    rows: int
    totals: Mapping[str, float]  # what some of its columns must add up to


@dataclass(frozen=True)
class Outcome:
    """What a command has computed, before any of it is published."""

    estimates: Output
    summary: Summary
    review: Callable[[Any], Review]
    sources: Sequence[Source]
    units: int
    pooled_rate: float | None = None
    model: Saveable | None = None
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    # The sums of the estimates' count columns, by the input's names. With these, both they and the number of
    # rows are checked. None for estimates that were built on the driver.
    totals: Mapping[str, float] | None = None
    rows: int | None = None  # of the estimates, where that is not one for each of the `units`
    # Sentences that say why the estimates should not be used. They stop a guarded job, and warn any other.
    objections: Sequence[str] = ()
    incident: Sequence[str | int] = ()  # the first and the last period of the latest one
    column_options: Options | None = None  # that name the input's columns, where the job's own do not
    opening: Callable[[Frame], Opening] | None = None  # searches the estimates, once they are computed
    large_tables: Mapping[str, LargeTable] = field(default_factory=dict)

    @property
    def row_count(self) -> int:
        return self.units if self.rows is None else self.rows

    def warned(self, warnings: Sequence[str]) -> Outcome:
        distinct = dict.fromkeys(map(redact, [*self.summary.warnings, *warnings]))
        return replace(self, summary=replace(self.summary, warnings=tuple(distinct)))
