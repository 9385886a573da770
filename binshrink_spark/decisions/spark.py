"""Calls and the best of several rivals, as columns of a Spark DataFrame."""

from collections.abc import Callable, Mapping, Sequence

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from binshrink_spark.base.arrays import Array
from binshrink_spark.decisions.best import CLEAR, LEADER, Winners, compared_in_groups, published
from binshrink_spark.decisions.calls import CALLS, Calls
from binshrink_spark.engine.batches import labels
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


def with_best(
    frame: DataFrame,
    sent: Sequence[str],
    compute: Callable[[pa.Table], Mapping[str, Array]],
    names: Sequence[str],
    group: Column,
    cache: Cache,
) -> tuple[DataFrame, Winners]:
    """`with_computed` and then `best.with_best`, in one shuffle and one trip through Python."""

    def compared(batch: pa.Table) -> dict[str, Array]:
        found = compute(batch)
        return {**found, **compared_in_groups(found, labels(batch[GROUP]))}

    scored = with_computed(frame.withColumn(GROUP, group), sent, compared, [*published(names), LEADER], GROUP)
    whole = cache.keep(scored.drop(GROUP))
    (found,) = whole.agg(
        F.count_if(F.col(LEADER) > 0),
        F.count_if(F.col(LEADER) >= CLEAR),
        F.coalesce(F.sum(LEADER), F.lit(0.0)),
        F.count_if(F.col(LEADER).isNull()),
    ).collect()
    return whole.drop(LEADER), Winners(*found)
