"""Calls and the best of several rivals, as columns of a Spark DataFrame."""

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from binshrink_spark.base.arrays import Array
from binshrink_spark.decisions.best import CLEAR, INPUTS, LEADER, OUTPUTS, Winners, compared_in_groups
from binshrink_spark.decisions.calls import CALLS, Calls
from binshrink_spark.engine.batches import labels, numbers
from binshrink_spark.engine.cache import Cache
from binshrink_spark.engine.new_columns import with_computed

GROUP = "rivals"


def words(codes: Column) -> Column:
    """As `calls.words`."""
    return F.coalesce(*(F.when(codes == code, word) for code, word in CALLS.items()))


def call(calls: Calls, chance_above: Column) -> Column:
    """The words for `calls.codes`."""
    return F.when(1 - chance_above < calls.cut_above, CALLS[1]).when(
        chance_above < calls.cut_below, CALLS[-1]
    )


def with_best(frame: DataFrame, group: Column, cache: Cache) -> tuple[DataFrame, Winners]:
    """As `best.with_best`, in one shuffle."""
    compared = with_computed(frame.withColumn(GROUP, group), INPUTS, _compared, (*OUTPUTS, LEADER), GROUP)
    whole = cache.keep(compared.drop(GROUP, *INPUTS))
    (found,) = whole.agg(
        F.count_if(F.col(LEADER) > 0),
        F.count_if(F.col(LEADER) >= CLEAR),
        F.coalesce(F.sum(LEADER), F.lit(0.0)),
        F.count_if(F.col(LEADER).isNull()),
    ).collect()
    return whole.drop(LEADER), Winners(*found)


def _compared(batch: pa.Table) -> dict[str, Array]:
    return compared_in_groups({name: numbers(batch[name]) for name in INPUTS}, labels(batch[GROUP]))
