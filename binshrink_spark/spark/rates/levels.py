"""Sums for categories with many levels. Their tables are joined, and never brought to the driver."""

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from binshrink_spark.core.arrays import Array
from binshrink_spark.core.learning.levels import weight_per_trial


def sum_names(arms: int) -> list[str]:
    return [f"{name}{arm}" for arm in range(arms) for name in ("weight", "weighted_rate")]


def level_sums(cases: DataFrame, covariate: str, correlations: Array) -> DataFrame:
    """A row a `level`: its sums over all folds, and in `entries` those of each fold that holds it."""
    names, terms = sum_names(len(correlations)), []
    for arm, correlation in enumerate(correlations.tolist()):
        unit_trials = f"un{arm}" if "un0" in cases.columns else f"n{arm}"
        weight = weight_per_trial(F.greatest(F.col(unit_trials), F.lit(1)), correlation)
        terms += [F.col(f"n{arm}") * weight, F.col(f"y{arm}") * weight]
    by_fold = cases.groupBy(F.col(covariate).alias("level"), "fold").agg(
        *(F.sum(term).alias(name) for name, term in zip(names, terms, strict=True))
    )
    entries = F.collect_list(F.array(F.col("fold").cast("double"), *names)).alias("entries")
    return by_fold.groupBy("level").agg(entries, *(F.sum(name).alias(name) for name in names))


def with_fold_sums(cases: DataFrame, covariate: str, levels: DataFrame, index: int) -> DataFrame:
    attached = levels.select("level", F.flatten("entries").alias(f"level_folds{index}"))
    return cases.join(attached, F.col(covariate).eqNullSafe(F.col("level"))).drop("level")


def with_other_folds(cases: DataFrame, covariate: str, levels: DataFrame, index: int, arms: int) -> DataFrame:
    """Each case's level sums outside its own fold; of all folds, if the table is a saved model's."""
    names, name = sum_names(arms), f"level_rest{index}"
    same_level = F.col(covariate).eqNullSafe(F.col("level"))
    if "entries" not in levels.columns:
        sums = F.array(*(F.coalesce(total, F.lit(0.0)) for total in names))
        return cases.join(levels, same_level, "left").withColumn(name, sums).drop("level", *names)
    own = F.col("entry")
    rest = F.array(*(F.col(total) - own[place] for place, total in enumerate(names, 1)))
    attached = levels.withColumn("entry", F.explode("entries"))
    attached = attached.select("level", own[0].cast("int").alias("its_fold"), rest.alias(name))
    return cases.join(attached, same_level & (F.col("fold") == F.col("its_fold"))).drop("level", "its_fold")
