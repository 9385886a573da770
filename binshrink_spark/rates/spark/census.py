"""The first scan, which counts the invalid rows and takes the totals of the rest."""

from dataclasses import dataclass

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from binshrink_spark.base.labels import in_order
from binshrink_spark.engine import batches
from binshrink_spark.learning.sampling import Sampling, outcomes
from binshrink_spark.learning.table import Totals
from binshrink_spark.rates import columns
from binshrink_spark.rates.columns import CASES, CODE, ROWS, SEGMENT, VISITOR
from binshrink_spark.rates.units import BUSIEST_VISITORS, MAX_SEGMENTS, check_segments

VISITOR_BUCKETS = 4096
NOTABLE_SHARE = 0.01  # of the trials; no visitor with fewer is ever named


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


def busiest_visitors(rows: DataFrame, arms: int) -> list[tuple[str, float]]:
    """Summing by buckets of visitors needs no large shuffle, and mostly shows that none is notable."""
    trials = sum((F.col(name).cast("double") for name in columns.trials.first(arms)), F.lit(0.0))
    rows = rows.where(F.col(CODE) == 0).select(VISITOR, trials.alias("trials"))
    bucket = F.when(F.col(VISITOR).isNotNull(), F.pmod(F.xxhash64(VISITOR), F.lit(VISITOR_BUCKETS)))
    by_bucket: dict[int | None, float] = dict(rows.groupBy(bucket).sum("trials").collect())  # type: ignore[arg-type]
    least = NOTABLE_SHARE * sum(by_bucket.values())
    if not any(total >= least for key, total in by_bucket.items() if key is not None):
        return []
    visitors = rows.dropna().groupBy(VISITOR).agg(F.sum("trials").alias("trials")).where("trials > 0")
    named = visitors.withColumn(VISITOR, F.col(VISITOR).cast("string"))
    return list(map(tuple, named.orderBy(F.desc("trials"), VISITOR).take(BUSIEST_VISITORS)))
