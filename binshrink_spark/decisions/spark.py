"""Calls and the best of several rivals, as columns of a Spark DataFrame."""

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from binshrink_spark.decisions.best import CLEAR, INPUTS, OUTPUTS, Winners, compare
from binshrink_spark.decisions.calls import CALLS, Calls
from binshrink_spark.engine.cache import Cache

LEADER, RIVALS = "leaders_chance", "rivals"


def words(codes: Column) -> Column:
    """As `calls.words`."""
    return F.coalesce(*(F.when(codes == code, word) for code, word in CALLS.items()))


def call(calls: Calls, chance_above: Column) -> Column:
    """The words for `calls.codes`."""
    return F.when(1 - chance_above < calls.cut_above, CALLS[1]).when(
        chance_above < calls.cut_below, CALLS[-1]
    )


def with_best(frame: DataFrame, group: Column, cache: Cache) -> tuple[DataFrame, Winners]:
    """As `best.with_best`, in one shuffle. A group becomes one row, of which only INPUTS go to Python."""
    kept = [name for name in frame.columns if name not in INPUTS]
    # Fields are named by position, so that no column's name needs quoting.
    unit = F.struct(*(frame[_quoted(name)].alias(f"_{i}") for i, name in enumerate(kept)), *INPUTS)
    groups = frame.where(group.isNotNull()).groupBy(group).agg(F.collect_list(unit).alias("units"))
    compared = F.pandas_udf(_compared, ", ".join(f"{name} array<double>" for name in OUTPUTS))  # type: ignore[call-overload]
    groups = groups.select("units", compared(*(F.col(f"units.{name}") for name in INPUTS)).alias("found"))
    groups = groups.select("units", "found.*", F.size("units").alias(RIVALS))
    units = groups.withColumn(LEADER, F.array_max(OUTPUTS[0])).select(
        RIVALS, LEADER, F.posexplode(F.arrays_zip("units", *OUTPUTS)).alias("place", "unit")
    )
    rivals = units.select(
        *(F.col(f"unit.units._{i}").alias(name) for i, name in enumerate(kept)),
        *(F.col(f"unit.{name}").alias(name) for name in OUTPUTS),
        RIVALS,
        F.when((F.col("place") == 0) & (F.col(RIVALS) > 1), F.col(LEADER)).alias(LEADER),
    )
    ungrouped = frame.where(group.isNull()).drop(*INPUTS)
    whole = cache.keep(rivals.unionByName(ungrouped, allowMissingColumns=True))
    (found,) = whole.agg(
        F.count(LEADER),
        F.count_if(F.col(LEADER) >= CLEAR),
        F.coalesce(F.sum(LEADER), F.lit(0.0)),
        F.count_if(F.coalesce(RIVALS, F.lit(1)) == 1),
    ).collect()
    return whole.drop(RIVALS, LEADER), Winners(*found)


def _quoted(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"


def _compared(mean: pd.Series, own_variance: pd.Series, shared_sd: pd.Series) -> pd.DataFrame:
    sizes = np.fromiter(map(len, mean), np.intp, len(mean))
    inputs = (np.concatenate(lists.to_numpy()) for lists in (mean, own_variance, shared_sd))
    found, ends = compare(np.repeat(np.arange(len(sizes)), sizes), *inputs), np.cumsum(sizes).tolist()
    spans = list(zip([0, *ends[:-1]], ends, strict=True))
    return pd.DataFrame(
        {
            name: [values[start:end] for start, end in spans]
            for name, values in zip(OUTPUTS, found, strict=True)
        }
    )
