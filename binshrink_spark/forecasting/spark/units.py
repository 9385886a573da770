"""From checked rows to one row per unit on Spark. `memory/units.py` gives the same table."""

from dataclasses import replace
from functools import reduce
from operator import and_

import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from binshrink_spark.engine import batches
from binshrink_spark.engine.spark.cache import Cache
from binshrink_spark.forecasting.input.census import MAX_DISTINCT_PERIODS, PeriodCensus
from binshrink_spark.forecasting.input.rows import PanelRows
from binshrink_spark.forecasting.panel.panel import PanelSize
from binshrink_spark.forecasting.panel.unit_tables import COUNT_LISTS, LATE_LISTS
from binshrink_spark.forecasting.spark.panel import SparkPanel
from binshrink_spark.io.columns import rules
from binshrink_spark.io.columns.checks import Checks, excess
from binshrink_spark.io.columns.spark_source import SparkSource
from binshrink_spark.io.columns.spark_values import checked_sum

SUMS = ("y", "n", "rows", "undated")
ROWS_PER_CELL = 16  # with fewer, summing before the shuffle by unit costs more than it saves
ROWS_PER_PARTITION = 400_000  # a partition's sums and sort then stay in the processor's cache
PARTITIONS_PER_TASK = 8
SKETCH = 4  # the least of each of so many hashes tells roughly how many units a period has


def spark_panel(rows: PanelRows, cache: Cache, whole_history: bool) -> SparkPanel:
    """Unless the `whole_history` is asked for, periods beyond the calendar's ends are summed into them.

    Stored rows are read twice, first for their periods, and once more for late successes. Others are read
    once, and their sums are held.
    """
    source, options, latest = rows.source, rows.options, list(rows.latest)
    assert isinstance(source, SparkSource)
    keys = [source.header.plain(name) for name in options.unit]
    columns = rows.columns | {"earliest": rows.times.moment, "rows": 1}
    frame = source.frame.withColumns({name: F.lit(value) for name, value in columns.items()})
    if not source.cheap_to_rescan:
        frame = cache.keep(
            _summed(frame, ["code", *keys, "period", *latest, *["arrival"] * bool(rows.arrivals)])
        )
    sums_by_period = _sums_by_period(frame, keys)
    if revised := rows.revised(sums_by_period):
        return spark_panel(revised, cache, whole_history)
    census = PeriodCensus.of(sums_by_period, rows)
    calendar = census.calendar.bounded()
    frame = frame.where((F.col("code") == 0) & F.col("period").between(*census.span))
    first, last = (
        F.lit(int(period)) for period in (census.span if whole_history else calendar.periods[[0, -1]])
    )
    frame = frame.withColumn("period", F.least(F.greatest("period", first), last))
    late = _late_lists(frame, keys) if rows.arrivals else None
    size, cells = census.by_period[["rows", "cells"]].sum()
    if size > ROWS_PER_CELL * cells:
        size = cells
        frame = _summed(frame, [*keys, "period", *latest]) if source.cheap_to_rescan else frame
    units = _histories(frame, keys, latest, int(size / ROWS_PER_PARTITION))
    if late is not None:
        is_same = reduce(and_, (F.col(key).eqNullSafe(F.col(f"late{key}")) for key in keys))
        units = units.join(late, is_same, "left").drop(*(f"late{key}" for key in keys))
        units = units.withColumns({name: F.coalesce(name, F.array()) for name in LATE_LISTS})
    units = cache.keep(units.withColumn("unit_hash", rows.unit_hash(source)))

    impossible = Checks([excess(options.successes, options.trials or "trials", F.col("y"), F.col("n"))])
    sums = (checked_sum(name).alias(name) for name in ("y", "n", "has_excess", "rows"))
    found = units.groupBy(impossible.code.alias("code")).agg(F.count("*").alias("units"), *sums).collect()
    counts = {row.code: row.rows for row in found}
    skipped = impossible.settle(counts, replace(source, frame=units), options.unit, options.invalid)
    count, y, n, with_excess = next((row[1:-1] for row in found if row.code == 0), (0, 0, 0, 0))
    totals = PanelSize(count, y, n, with_excess, census.skipped | skipped)
    return SparkPanel(rows, census, totals, calendar, units.where(impossible.code == 0), cache)


def _summed(rows: DataFrame, by: list[str]) -> DataFrame:
    sums = (checked_sum(name).alias(name) for name in SUMS if name in rows.columns)
    return rows.groupBy(*by).agg(*sums, *_moments())


def _moments() -> list[Column]:
    return [F.min("earliest").alias("earliest"), F.max("moment").alias("moment")]


def _sums_by_period(rows: DataFrame, keys: list[str]) -> pd.DataFrame:
    """What `PeriodCensus.of` takes, and `cells`, the rough number of units in each period."""
    periods = rows.withColumn("period", F.when(F.col("code") == 0, F.col("period")).otherwise(0))
    sums = (F.sum(F.col(name).cast("double")).alias(name) for name in SUMS if name in rows.columns)
    hashes = (F.xxhash64(F.lit(seed), *keys) for seed in range(SKETCH))
    cells = ((SKETCH - 1) / sum((F.min(h) / 2.0**64 + 0.5 for h in hashes), F.lit(1e-12))).alias("cells")
    grouped = periods.groupBy("code", "period").agg(*sums, cells, *_moments())
    return batches.collect(grouped.limit(MAX_DISTINCT_PERIODS)).to_pandas()


def _late_lists(rows: DataFrame, keys: list[str]) -> DataFrame:
    """One row per unit with late successes. Few rows have any, so these are summed apart from the cells."""
    late = rows.where((F.col("y") > 0) & F.col("arrival").isNotNull()).repartition(*keys)
    entries = late.groupBy(*keys, "period", "arrival").agg(F.sum("y").alias("y"))
    units = entries.groupBy(*keys).agg(F.collect_list(F.struct(*LATE_LISTS.values())).alias("entries"))
    lists = (F.col("entries")[column].alias(name) for name, column in LATE_LISTS.items())
    return units.select(*(F.col(key).alias(f"late{key}") for key in keys), *lists)


def _histories(rows: DataFrame, keys: list[str], latest: list[str], partitions: int) -> DataFrame:
    """Of the columns `latest`, each cell keeps the values of its last row; in a tie, of the most trials."""
    is_large = partitions > 4 * PARTITIONS_PER_TASK
    rows = rows.repartition(partitions, *keys) if is_large else rows.repartition(*keys)
    cells = _summed(rows, [*keys, "period", *latest])
    sums = [checked_sum(name).alias(name) for name in ("y", "n", "rows")]
    if latest:
        last = F.max(F.struct("moment", "n", *latest)).alias("last")
        cells = cells.groupBy(*keys, "period").agg(*sums, last)
        cells = cells.withColumns({name: F.col("last")[name] for name in latest})
    listed = F.sort_array(F.collect_list(F.struct("period", "y", "n", *latest))).alias("cells")
    has_excess = F.max(rules.exceeds(F.col("y"), F.col("n")).cast("int")).alias("has_excess")
    units = cells.groupBy(*keys).agg(*sums, has_excess, listed)
    arrays = COUNT_LISTS | {name: name for name in latest}
    columns = {name: F.col("cells")[field] for name, field in arrays.items()}
    if "threshold" in columns:
        columns["threshold"] = F.element_at(columns["threshold"], -1)
    units = units.withColumns(columns).drop("cells")
    return units.coalesce(partitions // PARTITIONS_PER_TASK) if is_large else units
