"""The first scan, which counts the invalid rows and takes the totals of the rest."""

from dataclasses import dataclass

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from binshrink_spark.base.labels import in_order
from binshrink_spark.corrections.visitors import PLACEHOLDER_SHARE, BusyVisitor, dominant_visitors
from binshrink_spark.engine import batches
from binshrink_spark.learning.sampling import Sampling, outcomes
from binshrink_spark.learning.table import Totals
from binshrink_spark.rates.units import columns
from binshrink_spark.rates.units.columns import CASES, CODE, PERIOD, ROWS, SEGMENT, VISITOR
from binshrink_spark.rates.units.units import BUSIEST_VISITORS, MAX_SEGMENTS, check_segments

VISITOR_BUCKETS = 4096


@dataclass(frozen=True)
class Census:
    rows_by_code: dict[int, int]
    totals: Totals
    cases: int
    sampling: Sampling


def count_columns(arms: int, pair: columns.Pair = columns.OWN) -> list[list[Column]]:
    """The successes by arm, and the trials."""
    return [list(map(F.col, family.first(arms))) for family in pair]


def take_census(frame: DataFrame, arms: int, segment: Column | None) -> Census:
    by = [] if segment is None else [F.when(F.col(CODE) == 0, segment).alias(SEGMENT)]
    has_success, has_failure = outcomes(*count_columns(arms))
    squares = list(columns.squares.among(frame.columns).values())
    grouped = frame.groupBy(CODE, *by).agg(
        F.sum(ROWS).alias(ROWS),
        F.count("*").alias(CASES),
        F.round(F.sum(1 / F.col(CASES) if CASES in frame.columns else F.lit(1))).cast("long").alias("units"),
        F.count_if(has_success).alias("with_success"),
        F.count_if(has_failure).alias("with_failure"),
        *(F.sum(F.col(name).cast("double")).alias(name) for name in [*columns.counts(arms), *squares]),
    )
    found = batches.collect(grouped.limit(2 * MAX_SEGMENTS) if by else grouped).to_pandas()
    sound, labels = found[found[CODE] == 0], None
    check_segments(len(sound))
    if by:
        labels = tuple(in_order(sound[SEGMENT]))
        sound = sound.set_index(SEGMENT).loc[list(labels)]
    successes, trials = (np.array(sound[family.first(arms)], float).T for family in columns.OWN)
    return Census(
        found.groupby(CODE)[ROWS].sum().to_dict(),
        Totals(
            sound["units"].to_numpy(),
            successes,
            trials,
            labels,
            np.array(sound[squares].sum(), float) if squares else None,
        ),
        int(sound[CASES].sum()),
        Sampling.of(*(int(sound[name].sum()) for name in (CASES, "with_success", "with_failure"))),
    )


def with_first_trials(rows: DataFrame, arms: int) -> DataFrame:
    """The rows with the trials that lie in the input's first period."""
    trials = count_columns(arms)[1]
    tried = rows.where((F.col(CODE) == 0) & (F.greatest(F.lit(0), *trials) > 0))
    ((first,),) = tried.agg(F.min(PERIOD)).collect()
    in_first = [F.when(F.col(PERIOD) == F.lit(first), n).otherwise(0) for n in trials]
    return rows.withColumns(dict(zip(columns.first_trials.first(arms), in_first, strict=True)))


def find_dominant_visitors(rows: DataFrame, arms: int) -> list[BusyVisitor]:
    """Summing by buckets of visitors needs no large shuffle, and mostly shows that none is notable."""
    y, n = (sum((count.cast("double") for count in by_arm), F.lit(0.0)) for by_arm in count_columns(arms))
    rows = rows.where(F.col(CODE) == 0).select(VISITOR, y.alias("y"), n.alias("n"))
    bucket = F.when(F.col(VISITOR).isNotNull(), F.pmod(F.xxhash64(VISITOR), F.lit(VISITOR_BUCKETS)))
    by_bucket = rows.groupBy(bucket).sum("y", "n").collect()
    totals = [sum(row[place] for row in by_bucket) for place in (1, 2)]
    if not any(trials >= PLACEHOLDER_SHARE * totals[1] for key, _, trials in by_bucket if key is not None):
        return []
    visitors = rows.dropna().groupBy(VISITOR).agg(F.sum("y"), F.sum("n").alias("n")).where("n > 0")
    named = visitors.withColumn(VISITOR, F.col(VISITOR).cast("string"))
    return dominant_visitors(
        list(map(tuple, named.orderBy(F.desc("n"), VISITOR).take(BUSIEST_VISITORS))), totals
    )
