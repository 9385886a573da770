"""From an input in memory to the table that the fit reads, and back to the output."""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.labels import numbered
from binshrink_spark.corrections.contexts.effects import SUMS, ContextEffects, offsets
from binshrink_spark.corrections.contexts.fit import adjusting
from binshrink_spark.corrections.visitors import BusyVisitor
from binshrink_spark.decisions.best import published, with_best
from binshrink_spark.decisions.calls import words
from binshrink_spark.io.columns.memory_source import MemorySource
from binshrink_spark.io.writing.memory_output import MemoryOutput
from binshrink_spark.learning.memory import MemoryTable
from binshrink_spark.learning.table import Batch, Totals, labels_of
from binshrink_spark.rates.memory.cases import Rows, group_sums, groups, without_placeholders
from binshrink_spark.rates.memory.contexts import MemoryContexts
from binshrink_spark.rates.model.level_tables import LevelTable
from binshrink_spark.rates.options import FitOptions, UnitOptions
from binshrink_spark.rates.rule import Rule
from binshrink_spark.rates.units import columns
from binshrink_spark.rates.units.columns import CODE, PERIOD, THRESHOLD
from binshrink_spark.rates.units.layout import attributes, count_names, divided_unit, shown_columns
from binshrink_spark.rates.units.roles import OTHER_ARM, roles_of
from binshrink_spark.rates.units.units import (
    Scored,
    Units,
    check_segments,
    fold_labels,
    needs_squares,
    require_data,
    unit_checks,
    unit_hashes,
)


@dataclass(frozen=True, eq=False, kw_only=True)
class MemoryUnits(Units[MemoryTable]):
    first_rows: MemorySource  # of the units, in their order
    rows: Rows  # from which the table was formed

    def with_stored_levels(self, stored: Mapping[int, LevelTable]) -> MemoryTable:
        found = {i: table.look_up(labels_of(self.table.rows, i).levels) for i, table in stored.items()}
        # New units are all in fold 0, and the fit's units count as another fold.
        return replace(
            self.table, levels={i: np.stack([0 * sums, sums], axis=2) for i, sums in found.items()}
        )

    def level_tables(self, table: MemoryTable, omitted: Collection[int]) -> dict[int, LevelTable]:
        tables = {}
        for index in sorted(table.levels.keys() - omitted):
            labels, sums = labels_of(self.table.rows, index), table.levels[index]
            present = np.unique(labels.codes)
            levels = [labels.levels[code] for code in present]
            tables[index] = LevelTable.of(levels, sums.sum(axis=2)[..., present])
        return tables

    def median_size(self) -> float | None:
        sizes = self.table.with_prediction(None).rows.size
        return float(np.median(np.ceil(sizes[sizes > 0]))) if sizes.any() else None

    def output(self, table: MemoryTable, rule: Rule, names: list[str]) -> Scored:
        rows, source = table.rows, self.first_rows
        found, winners, ties = rule.apply(rows), None, None
        if rivals := self.options.best_within:
            found, winners, ties = with_best(found, source.text(rivals), rule.tie_weights)
        own = {
            name: pa.array(words(found[name]), pa.string()) if name == "call" else found[name]
            for name in published(names)
        }
        successes = rows.successes if source.spelling.options.fractional else rows.successes.astype(np.int64)
        by_arm = (count for arm in zip(successes, rows.trials.astype(np.int64), strict=True) for count in arm)
        counts = dict(zip(columns.counts(self.options.arms), by_arm, strict=True))
        shown = [
            (name, source.column(name) if count is None else pa.array(counts[count]))
            for name, count in shown_columns(self.options, source.names)
        ]
        return Scored(
            *MemoryOutput.of(shown, count_names(self.options).values(), own, source.position), winners, ties
        )


def units_in_memory(
    source: MemorySource, options: UnitOptions, invalid: str, saved: ContextEffects | None = None
) -> MemoryUnits:
    roles = roles_of(source, options)
    code = roles.values[CODE].astype(np.intp)
    found = dict(enumerate(np.bincount(code - OTHER_ARM).tolist(), OTHER_ARM))
    other_rows, sound = found.pop(OTHER_ARM, 0), np.flatnonzero(code == 0)
    is_summed = bool(options.unit) and not options.unique_units
    unit = source.groups(options.unit)[0] if is_summed else np.arange(len(source))
    if len(sound):
        unit, first = groups([unit[sound]])
        _check_attributes(source, options, sound, sound[first][unit])
    skipped = Counter(roles.checks.settle(found, source, options.unit, invalid))

    visitor, first_period = None, None
    dominant: list[BusyVisitor] = []
    if len(sound):
        successes, trials = (_stacked(roles.values, family, sound) for family in columns.OWN)
        if options.cluster:
            visitor, dominant = without_placeholders(source.text(options.cluster)[sound], successes, trials)
        if options.uses_first_period:
            first_period = roles.values[PERIOD][sound][trials.any(axis=0)].min(initial=np.inf)
        checks = unit_checks(options, *(list(group_sums(counts, unit)) for counts in (successes, trials)))
        if np.any(checks.code):
            impossible = dict(enumerate(np.bincount(checks.code[unit]).tolist()))
            skipped.update(checks.settle(impossible, source.take(sound[first]), options.unit, invalid))
            possible = checks.code[unit] == 0
            sound, unit, visitor = sound[possible], unit[possible], visitor and visitor[possible]
    if not len(sound):
        no_counts = np.zeros((options.arms, 0))
        require_data(
            source, options, Totals(np.zeros(0), no_counts, no_counts), len(source) > 0, bool(skipped)
        )

    unit, first = groups([unit])
    first_rows = source if len(first) == len(source) else source.take(sound[first])
    batch, folds = _batch(first_rows, options, roles.values, sound, unit)
    period = roles.values[PERIOD][sound] if options.time else None
    rows = Rows(batch, unit, visitor, folds, period, first_period)
    table = rows.table()
    totals = table.totals()
    if needs_squares(source, options):
        totals = replace(totals, squared_successes=(rows.batch.successes**2).sum(axis=1))
    check_segments(len(totals.units))
    require_data(source, options, totals, True, bool(skipped))
    adjusted = None
    if options.adjust_for:
        gathered = MemoryContexts(rows, options.adjust_for, source.joined_text(options.adjust_for)[sound])
        adjusted = adjusting(gathered, saved, totals, options)
        sums = gathered.unit_sums(adjusted.terms)[..., slice(None) if table.unit is None else table.unit]
        table = replace(
            table, rows=replace(table.rows, offset=offsets(sums), extra={**table.rows.extra, SUMS: sums})
        )
    return MemoryUnits(
        source=source,
        options=options.model_copy(update={"categorical": roles.categories}),
        table=table,
        totals=totals,
        folds=rows.folds,
        skipped=dict(skipped),
        adjusting=adjusted,
        other_arm_rows=other_rows,
        varying=frozenset() if table.unit is None else rows.varying(),
        dominant_visitors=dominant,
        first_rows=first_rows,
        rows=rows,
    )


def _check_attributes(source: MemorySource, options: UnitOptions, rows: Array, first_of_unit: Array) -> None:
    for name, option in attributes(options).items():
        codes = source.text(name).codes
        if len(differing := rows[codes[rows] != codes[first_of_unit]]):
            example = source.take(differing[:1])
            raise divided_unit(name, option, {key: example.text(key).levels[0] for key in options.unit})


def _stacked(values: Mapping[str, Any], family: columns.Family, rows: Array) -> Array:
    return np.array([values[name][rows] for name in family.among(values).values()], float)


def _batch(
    first_rows: MemorySource, options: UnitOptions, values: Mapping[str, Any], sound: Array, unit: Array
) -> tuple[Batch, int]:
    """With the number of folds."""
    unit_hash, bucket, fold, folds = _hashes_and_folds(first_rows, options)
    segment = first_rows.joined_text(options.by)[unit] if options.by else None
    covariates = [values[name][sound] for name in columns.covariate.among(values).values()]
    batch = Batch(
        successes=_stacked(values, columns.successes, sound),
        trials=_stacked(values, columns.trials, sound),
        fold=fold[unit],
        unit_hash=unit_hash[unit],
        bucket=bucket[unit],
        covariates=covariates if segment is None else [*covariates, segment],
        segment=segment,
        prediction=_stacked(values, columns.prediction, sound) if options.prediction else None,
        extra={THRESHOLD: values[THRESHOLD][sound]} if THRESHOLD in values else {},
    )
    return batch, folds


def _hashes_and_folds(units: MemorySource, options: UnitOptions) -> tuple[Array, Array, Array, int]:
    unit_hash, bucket = unit_hashes(units, options)
    bucket = unit_hash if bucket is None else bucket
    if not isinstance(options, FitOptions):
        return unit_hash, bucket, np.zeros(len(units), np.intp), 1
    if not options.fold_column:
        return unit_hash, bucket, bucket % options.folds, options.folds
    labels = units.joined_text([options.fold_column])
    known = fold_labels(options.fold_column, labels.present())
    return unit_hash, bucket, labels.positions(numbered(known)), len(known)
