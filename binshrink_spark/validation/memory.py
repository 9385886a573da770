"""Thins a table in memory, with the same draws as on Spark."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.hashing import xxhash64
from binshrink_spark.io.columns.memory_source import MemorySource
from binshrink_spark.learning.memory import MemoryTable
from binshrink_spark.learning.table import Totals
from binshrink_spark.rates.memory.cases import Rows, codes_of, groups, hashable, summed
from binshrink_spark.rates.memory.units import MemoryUnits, units_in_memory
from binshrink_spark.validation.options import ValidateOptions
from binshrink_spark.validation.periods import held_out_spans
from binshrink_spark.validation.thinning import TRAINING_TRIALS, Thinning, dealt, held_visitors

Part = tuple[MemoryTable, Totals]


def whole_and_parts(
    source: MemorySource, options: ValidateOptions, splits: Sequence[Thinning]
) -> tuple[MemoryUnits, MemoryTable, Iterator[Part]]:
    """The units, their table, and the training part of each split."""
    units = units_in_memory(source, options, options.invalid)
    if options.time:
        return units, units.table, training_periods(units.rows, options)
    if options.cluster:
        return units, units.table, (training_visitors(units, split, options.seed) for split in splits)
    return units, units.table, (training_part(units.table, split) for split in splits)


def training_part(table: MemoryTable, thinning: Thinning) -> Part:
    rows = table.rows
    if table.unit is None:
        part = replace(table, rows=thinning.training(rows))
        return part, part.totals()
    held, whole = thinning.held_by_arm(rows), np.array(rows.unit_counts)
    covariates = rows.covariates[: -1 if rows.segment is not None else None]
    shuffle = xxhash64(rows.unit_hash, np.int32(thinning.repeat), *map(hashable, covariates))
    own, out, of_unit = (_successes_and_failures(*x) for x in ((rows.successes, rows.trials), held, whole))
    taken = dealt(own, _running_totals(own, table.unit, shuffle), out / np.maximum(of_unit, 1))
    (successes, failures), left = own - taken, whole - held
    rows = replace(
        rows,
        successes=successes,
        trials=successes + failures,
        whole=(left[0], left[1]),
        extra={**rows.extra, "held": held},
    )
    part = replace(table, rows=rows).where(rows.trials.any(axis=0) & (left[1] >= TRAINING_TRIALS).all(axis=0))
    return part, part.totals()


def training_visitors(units: MemoryUnits, thinning: Thinning, seed: int) -> Part:
    """The units formed again without a share of the visitors, the same ones in every unit and arm."""
    rows, source = units.rows, units.first_rows
    assert rows.visitor is not None
    group, first = groups([rows.unit, rows.visitor.codes, *map(codes_of, rows.covariates)])
    batch, visitor = summed(rows.batch, group, first), rows.visitor[first]
    rows, known = replace(rows, batch=batch, unit=rows.unit[first], visitor=visitor), ~source.is_null(visitor)
    place = [*(source.text(name)[rows.unit] for name in units.options.unit), *map(hashable, rows.covariates)]
    hashed = np.where(known, source.key_hash([visitor], seed), source.key_hash(place, seed))
    counts = np.stack([batch.successes, batch.trials], axis=1)
    streams = [xxhash64(hashed, np.int32(thinning.repeat), np.int32(i)) for i in range(2 * len(counts))]
    uniforms = ((np.array(streams).view(np.uint64) >> np.uint64(12)) + 0.5) / 2**52
    held = held_visitors(thinning.share, known, uniforms.reshape(counts.shape), counts).swapaxes(0, 1)
    return _without(rows, held, TRAINING_TRIALS, 1)


def training_periods(rows: Rows, options: ValidateOptions) -> Iterator[Part]:
    """Units without later trials stay in, since leaving out the paused ones would bias every prior."""
    assert rows.period is not None
    periods, index = np.unique(rows.period, return_inverse=True)
    counts = np.array([rows.batch.successes, rows.batch.trials])
    trials = np.bincount(index, counts[1].sum(axis=0))
    for start, end in held_out_spans(periods, trials, options.holdout, options.time_splits):
        known = counts * (rows.period < end)
        until_end = replace(rows, batch=replace(rows.batch, successes=known[0], trials=known[1]))
        yield _without(until_end, known * (rows.period >= start), 1, 0)


def _without(rows: Rows, held: Array, least_left: int, least_held: int) -> Part:
    """The units formed again without each row's `held` counts, if both parts have so many trials."""
    batch = rows.batch
    rows = replace(
        rows, batch=replace(batch, successes=batch.successes - held[0], trials=batch.trials - held[1])
    )
    held, left = rows.unit_sums(held), rows.unit_sums(np.array([rows.batch.successes, rows.batch.trials]))
    enough = [
        ((n >= least) & (y <= n)).all(axis=0) for (y, n), least in ((left, least_left), (held, least_held))
    ]
    table = rows.table(held=held)
    part = table.where((enough[0] & enough[1])[slice(None) if table.unit is None else table.unit])
    return part, part.totals()


def _successes_and_failures(successes: Array, trials: Array) -> Array:
    return np.array([successes, trials - successes])


def _running_totals(values: Array, unit: Array, rank: Array) -> Array:
    """Each case's sum with the cases of its unit that rank before it."""
    order = np.lexsort((rank, unit))
    ordered = values[..., order]
    totals, starts = ordered.cumsum(axis=-1), np.searchsorted(unit[order], unit[order])
    return (totals - (totals - ordered)[..., starts])[..., np.argsort(order)]
