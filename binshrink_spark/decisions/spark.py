"""Calls and the best of several rivals, as columns of a Spark DataFrame."""

from collections.abc import Callable, Mapping, Sequence

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from binshrink_spark.base.arrays import Array
from binshrink_spark.decisions import ties
from binshrink_spark.decisions.best import (
    CLEAR,
    LEADER,
    OF_GROUP,
    Winners,
    compared_in_groups,
    published,
    with_ties,
)
from binshrink_spark.decisions.calls import CALLS, CHANCES, Calls
from binshrink_spark.engine.batches import collect, labels, numbers
from binshrink_spark.engine.cache import Cache
from binshrink_spark.engine.new_columns import with_computed

GROUP = "rivals"
ON_COLUMNS = ties.Arithmetic(F.exp, F.log1p, lambda column, most: F.least(column, F.lit(most)))


def words(codes: Column) -> Column:
    """As `calls.words`."""
    return F.coalesce(*(F.when(codes == code, word) for code, word in CALLS.items()))


def call(calls: Calls) -> Column:
    """The words for `calls.codes`."""
    above, below = map(F.col, CHANCES)
    return F.when(1 - above < calls.cut_above, CALLS[1]).when(1 - below < calls.cut_below, CALLS[-1])


def with_best(
    frame: DataFrame,
    sent: Sequence[str],
    compute: Callable[[pa.Table], Mapping[str, Array]],
    names: Sequence[str],
    group: Column,
    cache: Cache,
    tie_weights: Array | None = None,
) -> tuple[DataFrame, Winners, Array]:
    """`with_computed` and then `best.with_best`, in one shuffle and one trip through Python."""

    def compared(batch: pa.Table) -> dict[str, Array]:
        found = compute(batch)
        return {**found, **compared_in_groups(found, labels(batch[GROUP]))}

    scored = with_computed(
        frame.withColumn(GROUP, group), sent, compared, [*published(names), *OF_GROUP], GROUP
    )
    whole = cache.keep(scored.withColumn(GROUP, F.xxhash64(GROUP)))
    if tie_weights is None:
        firsts = whole.where(F.col(LEADER) > 0).select(GROUP, *ties.STATISTICS)
        fitted = collect(firsts.orderBy(GROUP).limit(ties.FITTED_GROUPS))
        tie_weights = ties.fit_weights({name: numbers(fitted[name]) for name in ties.STATISTICS})
    values = {name: F.col(name) for name in whole.columns}
    whole = whole.withColumns(with_ties(values, tie_weights, ON_COLUMNS))
    (found,) = whole.agg(
        F.count_if(F.col(LEADER) > 0),
        F.count_if(F.col(LEADER) >= CLEAR),
        F.coalesce(F.sum(LEADER), F.lit(0.0)),
        F.count_if(F.col(LEADER).isNull()),
    ).collect()
    return whole.drop(GROUP, *OF_GROUP), Winners(*found), tie_weights
