"""The rows of a backfill, in one pass over the units on Spark."""

from collections.abc import Iterable, Iterator

import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from binshrink_spark.engine import batches
from binshrink_spark.forecasting.backfill.scoring import PointInTimeScorer
from binshrink_spark.forecasting.panel import levels
from binshrink_spark.forecasting.spark.panel import UNITS_AT_ONCE, SparkPanel
from binshrink_spark.io.writing.spark_output import SparkOutput

LEVEL_HISTORY = "past_levels"


def backfill_rows(
    panel: SparkPanel, past: SparkPanel, scorer: PointInTimeScorer, leading: list[str]
) -> tuple[SparkOutput, pd.DataFrame]:
    keys, scale = panel.keys, panel.calendar.scale
    units, needed = panel.with_level_sums(panel.units)
    units = units.select(*keys, *needed)
    if past.levels is not None:
        units = units.join(_level_histories(past), "unit_hash", "left")
    numbers = ["period", "y", "n", *scorer.names]

    def rows_of(stream: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for table in batches.tables_of(stream, UNITS_AT_ONCE):
            for rows in scorer(table, _distinct_levels(table)):
                columns = [table[key].take(rows.unit.to_numpy()).combine_chunks() for key in keys]
                columns += [scale.starts(rows.period.to_numpy()), *(pa.array(rows[name]) for name in numbers)]
                yield pa.RecordBatch.from_arrays(columns, [*keys, "forecast_for", *numbers])

    kinds = {"forecast_for": panel.output_types["forecast_for"], "period": "long"}
    schema = panel.units.select(
        *keys,
        *(F.lit(None).cast(kind).alias(name) for name, kind in kinds.items()),
        "y",
        "n",
        *(F.lit(None).cast("double").alias(name) for name in scorer.names),
    ).schema
    frame = panel.cache.keep(units.mapInArrow(rows_of, schema))
    sums = frame.groupBy("period").agg(
        F.count("*").alias("rows"),
        F.count("estimate").alias("estimates"),
        *(F.sum(name).alias(name) for name in ("y", "n")),
        F.coalesce(F.sum(F.col("n") * F.col("estimate")), F.lit(0.0)).alias("expected"),
    )
    shown = list(zip(leading, map(F.col, [*keys, "forecast_for", "y", "n"]), strict=True))
    output, _ = SparkOutput.of(frame, shown, leading[-2:], {name: F.col(name) for name in scorer.names})
    return output, batches.collect(sums).to_pandas().set_index("period").sort_index()


def _level_histories(past: SparkPanel) -> DataFrame:
    """For each unit, the sums of the levels that it has had, over the periods in which it has rows."""
    assert past.levels is not None
    had = (
        F.expr(f"transform(array_distinct({name}), x -> struct({place}L AS category, x AS level))")
        for place, name in enumerate(past.rows.categories)
    )
    lives = past.units.select(
        "unit_hash",
        F.element_at("periods", 1).alias("first"),
        F.element_at("periods", -1).alias("last"),
        F.inline(F.concat(*had)),
    )
    times = F.expr(f"array({', '.join(f'{time}L' for time in past.calendar.times)})")
    begins, ends = (F.get(times, F.col(name).cast("int")) for name in (levels.KEYS[-1], "until"))
    dated = past.levels.withColumns({"begins": begins, "ends": ends})
    needed = lives.join(dated, ["category", "level"]).where("begins < last AND ends >= first")
    entries = F.collect_list(F.struct(*levels.KEYS, *levels.SUMS))
    return needed.groupBy("unit_hash").agg(entries.alias(LEVEL_HISTORY))


def _distinct_levels(units: pa.Table) -> pd.DataFrame | None:
    if LEVEL_HISTORY not in units.column_names:
        return None
    entries = units[LEVEL_HISTORY].combine_chunks().flatten()
    names = [*levels.KEYS, *levels.SUMS]
    columns = {name: values.to_numpy() for name, values in zip(names, entries.flatten(), strict=True)}
    return pd.DataFrame(columns).drop_duplicates(levels.KEYS)
