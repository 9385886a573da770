"""The training part of each split: the units without the counts that are held out."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial, reduce
from itertools import chain
from operator import and_

import numpy as np
import pyarrow as pa

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.expressions import col, greatest, hash_of, key_hash, lit, when
from binshrink_spark.base.frame import Frame
from binshrink_spark.engine.arrow.frame import ArrowFrame
from binshrink_spark.engine.batches import numbers
from binshrink_spark.learning.sampling import SAMPLE_CASES
from binshrink_spark.learning.table import Totals
from binshrink_spark.rates.units import columns
from binshrink_spark.rates.units.cases import Grouping
from binshrink_spark.rates.units.census import take_census
from binshrink_spark.rates.units.columns import CODE, PERIOD, ROWS, SEGMENT, UNIT_HASH, VISITOR
from binshrink_spark.rates.units.table import CaseTable
from binshrink_spark.rates.units.units import Units, census_of, table_of
from binshrink_spark.validation.options import ValidateOptions
from binshrink_spark.validation.periods import MAX_PERIODS, held_out_spans
from binshrink_spark.validation.thinning import TRAINING_TRIALS, Thinning, dealt, held_visitors

Part = tuple[CaseTable, Totals]
SHUFFLE = "shuffle"  # a random order of a unit's cases


def without_keys(table: CaseTable) -> CaseTable:
    """No row is output, so a unit's hash can stand in for its key.

    A table that fits in the learner's sample comes to the driver anyway, where a repeat costs no Spark job.
    """
    frame = table.frame.select(*columns.for_batch(table.frame.columns), CODE, ROWS)
    is_small = table.census.cases <= SAMPLE_CASES
    return replace(table, frame=ArrowFrame(frame.collect().sort_by(UNIT_HASH)) if is_small else frame)


def training_parts(units: Units, table: CaseTable, options: ValidateOptions) -> Iterator[Part]:
    """Each lasts until the next. `table` is the units', without their keys."""
    if options.time:
        yield from training_periods(units, options)
        return
    for thinning in (Thinning(options.holdout, repeat) for repeat in range(options.repeats)):
        with (units.rows if options.cluster else table.frame).scope() as frame:
            if options.cluster:
                yield training_visitors(frame, units.grouping, thinning, options.seed)
            else:
                yield training_part(replace(table, frame=frame), thinning)


def training_part(table: CaseTable, thinning: Thinning) -> Part:
    """The units that keep enough trials, less their held-out part."""
    whole = columns.WHOLE if table.split else columns.OWN
    counts, held = columns.counts(table.arms, whole), columns.counts(table.arms, columns.HELD)
    frame = table.frame.with_computed(
        [UNIT_HASH, *counts], partial(_held_out, thinning, table.arms, whole), held
    )
    if table.split:
        frame = _dealt_to_cases(frame, table, thinning.repeat)
    # A filter on a Python function's result is kept after the cache, lest Spark call the function twice.
    frame = (
        _less(frame, counts, held)
        .keep()
        .where(reduce(and_, (col(n) >= TRAINING_TRIALS for n in counts[1::2])))
    )

    segment = col(SEGMENT) if SEGMENT in frame.columns else None
    part = replace(table, frame=frame, census=take_census(frame, table.arms, segment))
    if not table.split:
        return part, part.census.totals
    return part, take_census(
        part.by_unit().frame.with_columns({CODE: 0, ROWS: 1}), table.arms, segment
    ).totals


def training_visitors(rows: Frame, grouping: Grouping, thinning: Thinning, seed: int) -> Part:
    """The units formed again without a share of the visitors, the same ones in every unit and arm."""
    arms, visitor = grouping.options.arms, col(VISITOR).cast("string")
    place = [*map(grouping.source.text, grouping.options.unit), *map(col, grouping.covariates)]
    hashed = when(visitor.is_null(), key_hash(place, seed), key_hash([visitor], seed))
    counts, held = columns.counts(arms), columns.counts(arms, columns.HELD)
    # One for a known visitor, and one for each of the counts that unknown visitors make up.
    uniforms = {
        f"uniform{stream}": (hash_of(hashed, thinning.repeat, stream).bits(12, 52) + 0.5) / 2**52
        for stream in range(2 * arms)
    }
    rows = rows.where(col(CODE) == 0).with_columns(uniforms | {"known": ~visitor.is_null()})
    rows = rows.with_computed(
        ["known", *uniforms, *counts], partial(_held_visitors, thinning.share, arms), held
    )
    return _without(rows.drop("known", *uniforms), grouping, TRAINING_TRIALS, 1)


def training_periods(units: Units, options: ValidateOptions) -> Iterator[Part]:
    """Units without later trials stay in, since leaving out the paused ones would bias every prior."""
    rows, arms = units.rows.where(col(CODE) == 0), units.table.arms
    trials = sum(map(col, columns.trials.first(arms)), lit(0.0))
    found = rows.aggregate([PERIOD], {"n": trials.sum()}).where(col("n") > 0).first(MAX_PERIODS + 1).collect()
    periods, trials_of_period = map(numbers, found.sort_by(PERIOD).columns)
    for start, end in held_out_spans(periods, trials_of_period, options.holdout, options.time_splits):
        known = {name: when(col(PERIOD) < end, col(name), 0) for name in columns.counts(arms)}
        pairs = zip(columns.counts(arms, columns.HELD), known.values(), strict=True)
        held = {name: when(col(PERIOD) >= start, count, 0) for name, count in pairs}
        with rows.scope() as scoped:
            yield _without(scoped.with_columns(known | held), units.grouping, 1, 0)


def _without(rows: Frame, grouping: Grouping, least_left: int, least_held: int) -> Part:
    """The units formed again without each row's held-out counts, if both parts have so many trials."""
    arms = grouping.options.arms
    cases = grouping.cases(_less(rows, columns.counts(arms), columns.counts(arms, columns.HELD))).frame
    enough = [
        (col(n(arm)) >= least) & (col(y(arm)) <= col(n(arm)))
        for (y, n), least in ((columns.whole(cases.columns), least_left), (columns.HELD, least_held))
        for arm in range(arms)
    ]
    cases = cases.where(reduce(and_, enough))
    census = census_of(cases, grouping)
    return without_keys(table_of(cases, census, grouping)), census.totals


def _held_visitors(share: float, arms: int, batch: pa.Table) -> dict[str, Array]:
    known, *rest = map(numbers, batch.columns)
    held = held_visitors(share, known > 0, *np.array(rest).reshape(2, arms, 2, -1))
    return dict(zip(columns.counts(arms, columns.HELD), held.reshape(2 * arms, -1), strict=True))


def _less(frame: Frame, counts: Sequence[str], held: Sequence[str]) -> Frame:
    return frame.with_columns({name: col(name) - col(out) for name, out in zip(counts, held, strict=True)})


def _held_out(thinning: Thinning, arms: int, whole: columns.Pair, batch: pa.Table) -> dict[str, Array]:
    found = [
        thinning.held_out(batch[UNIT_HASH].to_numpy(), numbers(batch[y]), numbers(batch[n]), arm)
        for arm, (y, n) in enumerate(zip(*(family.first(arms) for family in whole), strict=True))
    ]
    return dict(zip(columns.counts(arms, columns.HELD), chain(*found), strict=True))


def _dealt_to_cases(frame: Frame, table: CaseTable, repeat: int) -> Frame:
    """Take a unit's held-out successes and failures from its cases, so that no learner sees them."""
    covariates, arms = map(col, columns.covariate.first(table.covariates)), table.arms
    sent = [
        name for pair in (columns.OWN, columns.WHOLE, columns.HELD) for name in columns.counts(arms, pair)
    ]
    shuffled = frame.with_columns({SHUFFLE: hash_of(col(UNIT_HASH), repeat, *covariates)})
    left = shuffled.with_computed(
        [*sent, SHUFFLE], partial(_left_in_cases, arms), columns.counts(arms), UNIT_HASH
    )
    return left.drop(SHUFFLE).where(greatest(*map(col, columns.trials.first(arms))) > 0)


def _left_in_cases(arms: int, batch: pa.Table) -> dict[str, Array]:
    *counts, shuffle, unit = batch.columns
    # By own, whole or held out; by arm; by successes or failures; and by case.
    outcomes = np.diff(np.array(list(map(numbers, counts))).reshape(3, arms, 2, -1), axis=2, prepend=0)
    own, whole, held = outcomes
    left = own - dealt(own, held / np.maximum(whole, 1), unit.to_numpy(), shuffle.to_numpy())
    return dict(zip(columns.counts(arms), left.cumsum(axis=1).reshape(2 * arms, -1), strict=True))
