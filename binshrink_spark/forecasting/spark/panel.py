"""Passes over the units' histories on Spark, and the sums by level that are joined to them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from binshrink_spark.base.sums import Sums, merge
from binshrink_spark.decisions.calls import CHANCES, Calls, histogram
from binshrink_spark.decisions.rivals import call
from binshrink_spark.engine import batches
from binshrink_spark.engine.spark.cache import Cache
from binshrink_spark.engine.spark.passes import MAX_TASKS, reduce_to_sums
from binshrink_spark.forecasting.common.rate import CommonRate
from binshrink_spark.forecasting.panel import levels
from binshrink_spark.forecasting.panel.cases import Cases
from binshrink_spark.forecasting.panel.histories import Histories
from binshrink_spark.forecasting.panel.panel import UnitPanel
from binshrink_spark.forecasting.panel.unit_tables import (
    COUNT_LISTS,
    LATE_LISTS,
    UnitScorer,
    histories_in,
    level_columns,
)
from binshrink_spark.io.writing.spark_output import SparkOutput

UNITS_AT_ONCE = 1  # each batch as it comes, since a row holds a whole history


@dataclass(eq=False)
class SparkPanel(UnitPanel):
    units: DataFrame  # as `unit_tables` describes it, with the key and the sums `y` and `n`
    cache: Cache
    levels: DataFrame | None = None

    @property
    def history_columns(self) -> list[str]:
        late = LATE_LISTS if self.rows.arrivals else ()
        return ["unit_hash", *COUNT_LISTS, *self.rows.numbers, *self.rows.categories, *late]

    def totals(self, *measures: Callable[[Histories], Any]) -> list[Any]:
        periods = self.calendar.periods

        def summed(units: pa.Table) -> Sums:
            parts = histories_in(units, periods)
            return merge({place: of(part) for place, of in enumerate(measures)} for part in parts)

        found = reduce_to_sums(self.units.select(*self.history_columns), summed, batch_rows=UNITS_AT_ONCE)
        return [found[place] for place in range(len(measures))]

    def level_sums(self, cases: Cases, common: CommonRate) -> list[pd.DataFrame]:
        """Only the cases' own levels come to the driver."""
        if not self.rows.categories:
            return []
        self.levels = self.cache.keep(self._level_history(common))
        wanted = [
            pd.DataFrame({"category": category, "level": hashes, "before": cases.period_index})
            for category, hashes in enumerate(cases.levels.T)
        ]
        asked = self.levels.sparkSession.createDataFrame(pd.concat(wanted).drop_duplicates(ignore_index=True))
        joined = self.levels.join(asked, ["category", "level"]).where("slot < before AND before <= until")
        found = batches.collect(joined.drop("slot", "until")).to_pandas()
        return [part.merge(found, how="left")[list(levels.SUMS)].fillna(0.0) for part in wanted]

    def _level_history(self, common: CommonRate) -> DataFrame:
        """One row per level and period, with the sums that hold `until` the level's next period."""
        periods = self.calendar.periods

        def changes(stream: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            for units in batches.tables_of(stream, UNITS_AT_ONCE):
                for part in histories_in(units, periods):
                    yield pa.RecordBatch.from_pandas(levels.level_changes(part, common), preserve_index=False)

        schema = [*(f"{name} long" for name in levels.KEYS), *(f"{name} double" for name in levels.CHANGES)]
        units = self.units.select(*self.history_columns).coalesce(MAX_TASKS)
        summed = units.mapInArrow(changes, ", ".join(schema)).groupBy(*levels.KEYS).sum(*levels.CHANGES)
        past = Window.partitionBy("category", "level").orderBy("slot")
        sums = (
            F.sum(f"sum({change})").over(past.rangeBetween(1 - span, 0) if span else past).alias(name)
            for name, (change, span) in levels.SUMS.items()
        )
        return summed.select(*levels.KEYS, F.lead("slot", 1, len(periods)).over(past).alias("until"), *sums)

    def units_with(self, hashes: Sequence[int]) -> tuple[list[list[str | None]], pa.Table]:
        units, needed = self.with_level_sums(self.units.where(F.col("unit_hash").isin(list(hashes))))
        key = F.array(*map(self.rows.source.text, self.rows.options.unit)).alias("key")
        found = batches.collect(units.select(key, *needed))
        return found["key"].to_pylist(), found

    def forecasts(self, scorer: UnitScorer) -> tuple[SparkOutput, list[str], Calls | None]:
        options, calls = self.rows.options, None
        frame = self._scored(scorer)
        own = {"raw_rate": F.try_divide("y", "n")} | {name: F.col(name) for name in scorer.names}
        if options.false_discovery:
            frame = self.cache.keep(frame)
            sums = reduce_to_sums(
                frame.select(*CHANCES),
                lambda table: {0: histogram(np.array([*map(batches.numbers, table.columns)]))},
            )
            calls = Calls.of(sums[0], options.false_discovery)
            own["call"] = call(calls)
        following = self.calendar.scale.starts(self.calendar.times[-1:])[0].as_py()
        own["forecast_for"] = F.lit(following).cast(self.output_types["forecast_for"])
        return *SparkOutput.of(
            frame, self.shown, self.rows.counts, {name: own[name] for name in self.output_types}
        ), calls

    @property
    def shown(self) -> list[tuple[str, Any]]:
        """The output's leading columns: the key and the counts."""
        keys = [(name, self.rows.source.column(name)) for name in self.rows.options.unit]
        return keys + [(name, F.col(count)) for name, count in self.rows.counts.items()]

    def _scored(self, scorer: UnitScorer) -> DataFrame:
        """Each unit's key, sums and forecast. Only counts and covariates go to Python."""
        units, sent = self.with_level_sums(self.units)
        schema = ", ".join(f"{name} double" for name in scorer.names)

        @F.pandas_udf(schema)  # type: ignore[call-overload,untyped-decorator]
        def forecast(stream: Iterator[tuple[pd.Series, ...]]) -> Iterator[pd.DataFrame]:
            for columns in stream:
                yield scorer(pa.table(list(map(_in_arrow, columns)), names=sent))

        return units.withColumn("forecast", forecast(*sent)).select(*self.keys, "y", "n", "forecast.*")

    @property
    def keys(self) -> list[str]:
        return [self.rows.source.header.plain(name) for name in self.rows.options.unit]

    def with_level_sums(self, units: DataFrame) -> tuple[DataFrame, list[str]]:
        """The units with the sums of their present levels, and the columns that a `UnitScorer` reads."""
        needed = [*self.history_columns, *["threshold"] * (self.rows.threshold is not None)]
        for category, name in enumerate(self.rows.categories):
            assert self.levels is not None
            columns = level_columns(category)
            now = self.levels.where(f"category = {category} AND until = {len(self.calendar)}")
            now = now.select("level", *(F.col(old).alias(new) for old, new in columns.items()))
            units = units.join(now, F.element_at(name, -1) == F.col("level"), "left").drop("level")
            needed += columns.values()
        return units, needed


def _in_arrow(column: pd.Series) -> pa.Array:
    """A column of numbers or of arrays. Arrow's own conversion would visit each array in Python."""
    if column.dtype != object:
        return pa.array(column.to_numpy())
    offsets = np.append(0, np.fromiter(map(len, column), np.int32).cumsum()).astype(np.int32)
    return pa.ListArray.from_arrays(offsets, np.concatenate(column.to_list()))
