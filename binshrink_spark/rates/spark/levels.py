"""Sums for categories with many levels. Their tables are joined, and never brought to the driver."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.labels import Labels
from binshrink_spark.engine.batches import collect, stream
from binshrink_spark.engine.cache import Cache
from binshrink_spark.io.frames import to_spark
from binshrink_spark.io.places import locations
from binshrink_spark.io.reading.numbering import POSITION
from binshrink_spark.learning.levels import weight_per_trial
from binshrink_spark.learning.shared_levels import LevelFolds
from binshrink_spark.learning.table import exposure
from binshrink_spark.rates.model import level_tables
from binshrink_spark.rates.model.level_tables import LEVEL, LevelTable, sum_names
from binshrink_spark.rates.spark.arrow_rows import BatchSchema, sums_by_fold
from binshrink_spark.rates.units import columns
from binshrink_spark.rates.units.columns import FOLD

BY_FOLD = "by_fold"


@dataclass(frozen=True, eq=False)
class HeldLevels:
    """A model's level sums that are too many for the driver."""

    frame: DataFrame

    def to_batches(self) -> Iterator[pa.RecordBatch]:
        return stream(self.frame)


def for_model(levels: DataFrame, cache: Cache) -> LevelTable:
    frame = levels.drop(BY_FOLD)
    head = collect(frame.limit(level_tables.MAX_INLINE_LEVELS + 1))
    is_whole = len(head) <= level_tables.MAX_INLINE_LEVELS
    return LevelTable(head.sort_by(LEVEL) if is_whole else HeldLevels(cache.for_caller(frame)))


def on_spark(table: LevelTable, spark: SparkSession, cache: Cache) -> DataFrame:
    if isinstance(table.place, HeldLevels):
        return table.place.frame
    if isinstance(file := table.place, Path):  # a refit may remove it before the scores are computed
        return cache.for_caller(spark.read.parquet(locations.literal(locations.spark_path(file))))
    sums = pa.Table.from_batches(table.rows.to_batches())
    frame = to_spark([column.combine_chunks() for column in sums.columns], spark)
    return frame.drop(POSITION).toDF(*sums.column_names)


def level_sums(cases: DataFrame, covariate: str, correlations: Array, folds: int) -> DataFrame:
    """One row per level, with its sums over all folds, and in BY_FOLD each fold's part of them."""
    names, terms = sum_names(len(correlations)), []
    for arm, correlation in enumerate(correlations.tolist()):
        size = columns.whole(cases.columns)[1]
        weight = weight_per_trial(F.greatest(F.col(size(arm)), F.lit(1)), correlation)
        successes, trials = F.col(columns.successes(arm)), F.col(columns.trials(arm))
        if columns.contexts(0) in cases.columns:  # as `Batch.exposure`, with `contexts.effects.offsets`
            ratio = F.try_divide(columns.contexts(arm), columns.contexts(len(correlations) + arm))
            trials = exposure(successes, trials, F.coalesce(ratio, F.lit(1.0)))
        terms += [trials * weight, successes * weight]
    weighted = cases.select(covariate, FOLD, *terms).toDF(LEVEL, FOLD, *names)
    # A sum for each fold takes one shuffle, where grouping by fold too would take two and a sort.
    parts = {name: [f"sum(IF({FOLD} = {fold}, {name}, 0))" for fold in range(folds)] for name in names}
    return weighted.groupBy(LEVEL).agg(
        F.expr(f"array({', '.join(part for name in names for part in parts[name])}) AS {BY_FOLD}"),
        *(F.sum(name).alias(name) for name in names),
    )


def level_fold(covariate: str, folds: LevelFolds) -> Column:
    """As `LevelFolds.of`, so that the levels' names need not go to Python."""
    text = F.concat(F.lit(f"{folds.salt}:"), F.coalesce(covariate, F.lit(str(None))))
    return F.crc32(text.cast("binary")) % folds.folds


def with_fold_sums(cases: DataFrame, covariate: str, levels: DataFrame, index: int) -> DataFrame:
    attached = levels.select(LEVEL, F.col(BY_FOLD).alias(columns.level_folds(index)))
    return cases.join(attached, F.col(covariate).eqNullSafe(F.col(LEVEL))).drop(LEVEL)


def looked_up(levels: DataFrame, labels: Labels, schema: BatchSchema) -> Array:
    """The sums by fold for a sample's cases. Sending its levels to their sums saves a scan of the cases."""
    wanted = to_spark([pa.array(labels.levels, pa.string())], levels.sparkSession).toDF("wanted", "code")
    joined = levels.join(wanted.hint("broadcast"), F.col("wanted").eqNullSafe(F.col(LEVEL)))
    found = collect(joined.select("code", BY_FOLD))
    sums = np.zeros((schema.arms, 2, schema.folds, len(labels.levels)))
    sums[..., found["code"].to_numpy()] = sums_by_fold(found[BY_FOLD], schema)
    return sums.take(labels.codes, axis=-1)


def with_other_folds(cases: DataFrame, covariate: str, levels: DataFrame, index: int, arms: int) -> DataFrame:
    """Each case's level sums outside its own fold, or over all folds if `levels` has no BY_FOLD."""
    names = sum_names(arms)
    sums = [f"coalesce({name}, 0D)" for name in names]
    if BY_FOLD in levels.columns:
        folds = f"int(size({BY_FOLD}) / {len(names)})"
        sums = [f"{total} - {BY_FOLD}[{place} * {folds} + {FOLD}]" for place, total in enumerate(sums)]
    joined = cases.join(levels, F.col(covariate).eqNullSafe(F.col(LEVEL)), "left")
    rest = {columns.level_rest(index * len(sums) + place): F.expr(text) for place, text in enumerate(sums)}
    return joined.withColumns(rest).drop(*levels.columns)
