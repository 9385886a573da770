"""Sums for categories with many levels. Their tables are joined, and never brought to the driver."""

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.labels import Labels
from binshrink_spark.engine.batches import collect
from binshrink_spark.io.frames import to_spark
from binshrink_spark.learning.levels import weight_per_trial
from binshrink_spark.rates import columns
from binshrink_spark.rates.columns import FOLD
from binshrink_spark.rates.spark.arrow_rows import BatchSchema, sums_by_fold

LEVEL, BY_FOLD = "level", "by_fold"


def sum_names(arms: int) -> list[str]:
    return [f"{name}{arm}" for arm in range(arms) for name in ("weight", "weighted_rate")]


def level_sums(cases: DataFrame, covariate: str, correlations: Array, folds: int) -> DataFrame:
    """A row a level: its sums over all folds, and in BY_FOLD each sum's terms, one a fold."""
    names, terms = sum_names(len(correlations)), []
    for arm, correlation in enumerate(correlations.tolist()):
        size = columns.whole(cases.columns)[1]
        weight = weight_per_trial(F.greatest(F.col(size(arm)), F.lit(1)), correlation)
        terms += [F.col(columns.trials(arm)) * weight, F.col(columns.successes(arm)) * weight]
    weighted = cases.select(covariate, FOLD, *terms).toDF(LEVEL, FOLD, *names)
    # A sum for each fold takes one shuffle, where grouping by fold too would take two and a sort.
    parts = {name: [f"sum(IF({FOLD} = {fold}, {name}, 0))" for fold in range(folds)] for name in names}
    return weighted.groupBy(LEVEL).agg(
        F.expr(f"array({', '.join(part for name in names for part in parts[name])}) AS {BY_FOLD}"),
        *(F.sum(name).alias(name) for name in names),
    )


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
    """Each case's level sums outside its own fold; of all folds, if the table is a saved model's."""
    names = sum_names(arms)
    sums = [f"coalesce({name}, 0D)" for name in names]
    if BY_FOLD in levels.columns:
        folds = f"int(size({BY_FOLD}) / {len(names)})"
        sums = [f"{total} - {BY_FOLD}[{place} * {folds} + {FOLD}]" for place, total in enumerate(sums)]
    joined = cases.join(levels, F.col(covariate).eqNullSafe(F.col(LEVEL)), "left")
    rest = {columns.level_rest(index * len(sums) + place): F.expr(text) for place, text in enumerate(sums)}
    return joined.withColumns(rest).drop(*levels.columns)
