"""Thins a table on Spark."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial, reduce
from itertools import chain
from operator import and_

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from binshrink_spark.base.arrays import Array
from binshrink_spark.engine.batches import collect, numbers
from binshrink_spark.engine.cache import Cache
from binshrink_spark.engine.new_columns import with_computed
from binshrink_spark.io.columns.spark_source import SparkSource
from binshrink_spark.io.columns.spark_values import key_hash
from binshrink_spark.learning.memory import MemoryTable
from binshrink_spark.learning.sampling import SAMPLE_CASES
from binshrink_spark.learning.table import Table, Totals
from binshrink_spark.rates.spark.cases import Grouping
from binshrink_spark.rates.spark.census import take_census
from binshrink_spark.rates.spark.table import SparkTable
from binshrink_spark.rates.spark.units import SparkUnits, census_of, table_of, units_on_spark
from binshrink_spark.rates.units import columns
from binshrink_spark.rates.units.columns import CODE, PERIOD, ROWS, SEGMENT, UNIT_HASH, VISITOR
from binshrink_spark.validation import memory
from binshrink_spark.validation.options import ValidateOptions
from binshrink_spark.validation.periods import MAX_PERIODS, held_out_spans
from binshrink_spark.validation.thinning import TRAINING_TRIALS, Thinning, dealt, held_visitors


def without_keys(table: SparkTable) -> SparkTable:
    """No row is output, so a unit's hash can stand in for its key."""
    return replace(table, frame=table.frame.select(*columns.for_batch(table.frame.columns), CODE, ROWS))


def whole_and_parts(
    source: SparkSource, options: ValidateOptions, splits: Sequence[Thinning], cache: Cache
) -> tuple[SparkUnits, Table, Iterator[tuple[Table, Totals]]]:
    """The units, their table, and the training part of each split, which lasts until the next."""
    units = units_on_spark(source, options, options.invalid, cache, keep_rows=True)
    table = without_keys(units.table)
    if options.time:
        return units, _nearest(table), training_periods(units, options, cache)
    if _is_small(table) and not options.cluster:
        on_driver = MemoryTable(table.sample()[0], table.folds)
        return units, on_driver, (memory.training_part(on_driver, thinning) for thinning in splits)

    def on_executors() -> Iterator[tuple[Table, Totals]]:
        for thinning in splits:
            with cache.nested() as nested:
                if options.cluster:
                    part, totals = training_visitors(units, thinning, options.seed, nested)
                    yield _nearest(part), totals
                else:
                    yield training_part(table, thinning, nested)

    return units, _nearest(table), on_executors()


def _is_small(table: SparkTable) -> bool:
    """A table that fits in the learner's sample comes to the driver anyway, where a repeat costs no job."""
    return not table.split and table.census.cases <= SAMPLE_CASES


def _nearest(table: SparkTable) -> Table:
    return MemoryTable(table.sample()[0], table.folds) if _is_small(table) else table


def training_part(table: SparkTable, thinning: Thinning, cache: Cache) -> tuple[SparkTable, Totals]:
    """`Thinning.training` on Spark. `cache` keeps the part."""
    whole = columns.WHOLE if table.split else columns.OWN
    counts, held = columns.counts(table.arms, whole), columns.counts(table.arms, columns.HELD)
    frame = with_computed(
        table.frame, [UNIT_HASH, *counts], partial(_held_out, thinning, table.arms, whole), held
    )
    if table.split:
        frame = _dealt_to_cases(frame, table, thinning.repeat)
    frame = _less(frame, counts, held)
    # A filter on a Python function's result is kept after the cache, lest Spark call the function twice.
    frame = cache.keep(frame).where(reduce(and_, (F.col(name) >= TRAINING_TRIALS for name in counts[1::2])))

    segment = F.col(SEGMENT) if SEGMENT in frame.columns else None
    part = replace(table, frame=frame, census=take_census(frame, table.arms, segment), cache=cache)
    if not table.split:
        return part, part.census.totals
    units = part.by_unit().frame.withColumns({CODE: F.lit(0), ROWS: F.lit(1)})
    return part, take_census(units, table.arms, segment).totals


def training_visitors(
    units: SparkUnits, thinning: Thinning, seed: int, cache: Cache
) -> tuple[SparkTable, Totals]:
    """The units formed again without a share of the visitors, the same ones in every unit and arm."""
    grouping, arms = units.grouping, units.table.arms
    visitor = F.col(VISITOR).cast("string")
    place = [*map(grouping.source.text, units.options.unit), *map(F.col, grouping.covariates)]
    hashed = F.when(visitor.isNotNull(), key_hash([visitor], seed)).otherwise(key_hash(place, seed))
    counts, held = columns.counts(arms), columns.counts(arms, columns.HELD)
    # One for a known visitor, and one for each of the counts that unknown visitors make up.
    uniforms = {
        f"uniform{stream}": (
            F.shiftrightunsigned(F.xxhash64(hashed, F.lit(thinning.repeat), F.lit(stream)), 12) + 0.5
        )
        / 2**52
        for stream in range(2 * arms)
    }
    rows = units.rows.where(F.col(CODE) == 0).withColumns(uniforms | {"known": visitor.isNotNull()})
    sent = ["known", *uniforms, *counts]
    rows = with_computed(rows, sent, partial(_held_visitors, thinning.share, arms), held).drop(
        "known", *uniforms
    )
    return _without(rows, grouping, cache, TRAINING_TRIALS, 1)


def training_periods(
    units: SparkUnits, options: ValidateOptions, cache: Cache
) -> Iterator[tuple[Table, Totals]]:
    """As `memory.training_periods`."""
    rows, arms = units.rows.where(F.col(CODE) == 0), units.table.arms
    trials = sum((F.col(name).cast("double") for name in columns.trials.first(arms)), F.lit(0.0))
    found = collect(rows.groupBy(PERIOD).agg(F.sum(trials).alias("n")).where("n > 0").limit(MAX_PERIODS + 1))
    periods, trials_of_period = map(numbers, found.sort_by(PERIOD).columns)
    for start, end in held_out_spans(periods, trials_of_period, options.holdout, options.time_splits):
        known = {name: F.when(F.col(PERIOD) < end, F.col(name)).otherwise(0) for name in columns.counts(arms)}
        pairs = zip(columns.counts(arms, columns.HELD), known.values(), strict=True)
        held = {name: F.when(F.col(PERIOD) >= start, count).otherwise(0) for name, count in pairs}
        with cache.nested() as nested:
            part, totals = _without(rows.withColumns(known | held), units.grouping, nested, 1, 0)
            yield _nearest(part), totals


def _without(
    rows: DataFrame, grouping: Grouping, cache: Cache, least_left: int, least_held: int
) -> tuple[SparkTable, Totals]:
    """The units formed again without each row's held-out counts, if both parts have so many trials."""
    arms = grouping.options.arms
    cases = grouping.cases(_less(rows, columns.counts(arms), columns.counts(arms, columns.HELD)), cache).frame
    enough = [
        (F.col(n(arm)) >= least) & (F.col(y(arm)) <= F.col(n(arm)))
        for (y, n), least in ((columns.whole(cases.columns), least_left), (columns.HELD, least_held))
        for arm in range(arms)
    ]
    cases = cases.where(reduce(and_, enough))
    census = census_of(cases, grouping)
    return without_keys(table_of(cases, census, grouping, cache)), census.totals


def _held_visitors(share: float, arms: int, batch: pa.Table) -> dict[str, Array]:
    known, *rest = map(numbers, batch.columns)
    held = held_visitors(share, known > 0, *np.array(rest).reshape(2, arms, 2, -1))
    return dict(zip(columns.counts(arms, columns.HELD), held.reshape(2 * arms, -1), strict=True))


def _less(frame: DataFrame, counts: list[str], held: list[str]) -> DataFrame:
    return frame.withColumns({name: F.col(name) - F.col(out) for name, out in zip(counts, held, strict=True)})


def _held_out(thinning: Thinning, arms: int, whole: columns.Pair, batch: pa.Table) -> dict[str, Array]:
    found = [
        thinning.held_out(batch[UNIT_HASH].to_numpy(), numbers(batch[y]), numbers(batch[n]), arm)
        for arm, (y, n) in enumerate(zip(*(family.first(arms) for family in whole), strict=True))
    ]
    return dict(zip(columns.counts(arms, columns.HELD), chain(*found), strict=True))


def _dealt_to_cases(frame: DataFrame, table: SparkTable, repeat: int) -> DataFrame:
    """Take a unit's held-out successes and failures from its cases, so that no learner sees them."""
    covariates = columns.covariate.first(table.covariates)
    order = Window.partitionBy(UNIT_HASH).orderBy(
        F.xxhash64(UNIT_HASH, F.lit(repeat), *covariates), *covariates
    )
    so_far = order.rowsBetween(Window.unboundedPreceding, Window.currentRow)

    def taken(own: Column, of_unit: Column, held: Column) -> Column:
        return dealt(own, F.sum(own).over(so_far), held / F.greatest(of_unit, F.lit(1)), F.floor)

    left: dict[str, Column] = {}
    for arm in range(table.arms):
        pairs = [(F.col(y(arm)), F.col(n(arm))) for y, n in (columns.OWN, columns.WHOLE, columns.HELD)]
        successes, failures = taken(*(y for y, _ in pairs)), taken(*(n - y for y, n in pairs))
        y, n = pairs[0]
        left |= {columns.successes(arm): y - successes, columns.trials(arm): n - successes - failures}
    return frame.withColumns(left).where(F.greatest(F.lit(0), *columns.trials.first(table.arms)) > 0)
