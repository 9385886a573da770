"""Scoring the latest forecast in a history table whose period the input now holds."""

from functools import reduce
from operator import and_

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from binshrink_spark.base.sums import Sums, merge
from binshrink_spark.engine import batches
from binshrink_spark.engine.spark.passes import reduce_to_sums
from binshrink_spark.forecasting.model.fit import Sample
from binshrink_spark.forecasting.panel.unit_tables import slices_with_histories
from binshrink_spark.forecasting.review.realised import Realised, RealisedScorer
from binshrink_spark.forecasting.spark.panel import UNITS_AT_ONCE, SparkPanel
from binshrink_spark.io.places.locations import quoted
from binshrink_spark.io.writing.history import history_names
from binshrink_spark.io.writing.spark_output import SparkOutput


def score_published(
    history: DataFrame, output: SparkOutput, panel: SparkPanel, sample: Sample
) -> Realised | None:
    """None where the history has no such forecast for these units. `output` is this run's."""
    keys = history_names(output)[: len(panel.keys)]
    if not {"forecast_for", "estimate", *map(str.lower, keys)} <= set(map(str.lower, history.columns)):
        return None
    calendar = sample.calendar
    starts = calendar.scale.starts(calendar.periods).to_pylist()
    # Nothing is known before the first period, so it has no reference to be compared with.
    held = history.where(F.col("forecast_for").isin(starts[1:]))
    latest = held.agg(F.max(F.struct("forecast_for", "run_date")).alias("latest")).select("latest.*")
    period, run_date = (column[0].as_py() for column in batches.collect(latest).columns)
    if period is None:
        return None

    rows = history.where((F.col("forecast_for") == F.lit(period)) & (F.col("run_date") == F.lit(run_date)))
    by_key = rows.groupBy(*(F.col(quoted(name)).alias(f"key{place}") for place, name in enumerate(keys)))
    # A key repeats only if that night's --unit had more columns, and its forecasts are then for other units.
    published = by_key.agg(F.when(F.count("*") == 1, F.max("estimate")).alias("published"))
    is_same = reduce(
        and_, (F.col(key).eqNullSafe(F.col(f"key{place}")) for place, key in enumerate(panel.keys))
    )
    units = panel.units.join(published.where(F.col("published").isNotNull()), is_same)
    scorer = RealisedScorer.of(sample, starts.index(period))

    def summed(table: pa.Table) -> Sums:
        parts = slices_with_histories(table, scorer.calendar.periods)
        return merge(
            {0: scorer.sums(histories, batches.numbers(part["published"]))} for part, histories in parts
        )

    sums = reduce_to_sums(units.select(*panel.history_columns, "published"), summed, batch_rows=UNITS_AT_ONCE)
    return scorer.result(sums[0]) if sums else None
