"""From an input on Spark to the table that the fit scans, and back to the output."""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from binshrink_spark.corrections.contexts.effects import ContextEffects
from binshrink_spark.corrections.contexts.fit import adjusting
from binshrink_spark.decisions.best import published
from binshrink_spark.decisions.spark import with_best, words
from binshrink_spark.engine.cache import Cache
from binshrink_spark.io.columns.spark_source import SparkSource
from binshrink_spark.io.writing.spark_output import SparkOutput
from binshrink_spark.learning.table import Predictor
from binshrink_spark.rates.model.level_tables import LevelTable
from binshrink_spark.rates.options import MAX_FOLDS, FitOptions, UnitOptions
from binshrink_spark.rates.rule import Rule
from binshrink_spark.rates.spark import levels
from binshrink_spark.rates.spark.cases import Grouping, identity, joined_on
from binshrink_spark.rates.spark.census import (
    Census,
    count_columns,
    find_dominant_visitors,
    take_census,
    with_first_trials,
)
from binshrink_spark.rates.spark.contexts import SparkContexts
from binshrink_spark.rates.spark.scoring import scored
from binshrink_spark.rates.spark.table import SparkTable
from binshrink_spark.rates.units import columns
from binshrink_spark.rates.units.columns import (
    BUCKET,
    CASES,
    CODE,
    FOLD,
    PERIOD,
    ROWS,
    SEGMENT,
    UNIT_HASH,
    VISITOR,
)
from binshrink_spark.rates.units.layout import count_names, shown_columns
from binshrink_spark.rates.units.roles import OTHER_ARM, roles_of
from binshrink_spark.rates.units.units import (
    Scored,
    Units,
    fold_labels,
    needs_squares,
    require_data,
    unit_checks,
    unit_hashes,
)

CONNECT_LEARNER_BYTES = 100_000_000  # a message of Spark Connect holds 128 MB


@dataclass(frozen=True, eq=False, kw_only=True)
class SparkUnits(Units[SparkTable]):
    grouping: Grouping
    rows: DataFrame  # from which `grouping` formed the table

    def predicted_once(self, table: SparkTable, predictor: Predictor) -> SparkTable:
        return table.predicting(predictor)

    def with_stored_levels(self, stored: Mapping[int, LevelTable]) -> SparkTable:
        spark = self.table.frame.sparkSession
        held = {i: levels.on_spark(table, spark, self.table.cache) for i, table in stored.items()}
        return replace(self.table, levels=held)

    def level_tables(self, table: SparkTable, omitted: Collection[int]) -> dict[int, LevelTable]:
        return {
            i: levels.for_model(sums, table.cache) for i, sums in table.levels.items() if i not in omitted
        }

    def median_size(self) -> float | None:
        first, second = (F.col(name).cast("double") for name in columns.trials.first(2))
        size = first if self.options.arms == 1 else F.try_divide(first * second, first + second)
        return self.table.by_unit().frame.where(size > 0).agg(F.median(F.ceil(size))).collect()[0][0]

    def output(self, table: SparkTable, rule: Rule, names: list[str]) -> Scored:
        if rivals := self.options.best_within:
            compute, group = table.on_arrow(rule.apply), self.source.text(rivals)
            frame, winners, ties = with_best(
                table.frame, table.sent, compute, names, group, table.cache, rule.tie_weights
            )
        else:
            frame, winners, ties = scored(table, rule, names), None, None
        own = {name: words(F.col(name)) if name == "call" else F.col(name) for name in published(names)}
        return Scored(
            *SparkOutput.of(frame, self.shown, count_names(self.options).values(), own), winners, ties
        )

    @property
    def shown(self) -> list[tuple[str, Column]]:
        """The output's leading columns."""
        return [
            (name, self.source.column(name) if count is None else F.col(count))
            for name, count in shown_columns(self.options, self.source.names)
        ]


def units_on_spark(
    source: SparkSource,
    options: UnitOptions,
    invalid: str,
    cache: Cache,
    saved: ContextEffects | None = None,
    keep_rows: bool = False,
) -> SparkUnits:
    """With `keep_rows`, units can be formed again from `SparkUnits.rows` without a scan of the input."""
    if not options.unit:
        source = cache.numbered(source)
    roles = roles_of(source, options)
    grouping = Grouping(source, options, roles.categories)
    added = {ROWS: F.lit(1)}
    if needs_squares(source, options):
        successes = columns.successes.among(roles.values).items()
        added |= {columns.squares(arm): roles.values[name] ** 2 for arm, name in successes}
    if options.cluster:
        added[VISITOR] = identity(source, options.cluster)
    rows = source.frame.withColumns(roles.values | added)
    within = [*[VISITOR] * bool(options.cluster), *[PERIOD] * bool(options.time), *grouping.contexts]
    if is_kept := options.adjust_for or (within and (keep_rows or not source.cheap_to_rescan)):
        rows = cache.keep(grouping.summed(rows, *within))
    dominant = find_dominant_visitors(rows, options.arms) if options.cluster else []
    if unknown := [found.name for found in dominant if found.is_placeholder]:
        rows = rows.withColumn(VISITOR, F.when(~F.col(VISITOR).cast("string").isin(unknown), F.col(VISITOR)))
        rows = grouping.summed(rows, *within) if is_kept else rows
    if options.uses_first_period:
        rows = with_first_trials(rows, options.arms)
    cases, varying = grouping.cases(rows, cache)

    # A unit's problem takes a code after those of the rows.
    of_rows = roles.checks
    of_units = unit_checks(options, *count_columns(options.arms, columns.whole(cases.columns)))
    last, unit_code = len(of_rows.problems), F.lit(of_units.code)
    code = F.when((F.col(CODE) == 0) & (unit_code > 0), last + unit_code).otherwise(F.col(CODE))
    cases = cases.withColumn(CODE, code)
    census = census_of(cases, grouping)
    found = census.rows_by_code
    skipped = Counter(
        of_rows.settle({c: found[c] for c in found if 0 < c <= last}, source, options.unit, invalid)
    )
    if impossible := {c - last: found[c] for c in found if c > last}:
        examples = replace(source, frame=cases.where(F.col(CODE) > last).dropDuplicates(grouping.key))
        skipped.update(of_units.settle(impossible, examples, options.unit, invalid))
    require_data(source, options, census.totals, bool(found), bool(skipped))

    adjusted = None
    if options.adjust_for:
        cells = rows.where(F.col(CODE) == 0)
        if impossible:
            cells = joined_on(cells, examples.frame.select(*grouping.key), grouping.key, "left_anti")
        gathered = SparkContexts(cells, grouping, cache)
        adjusted = adjusting(gathered, saved, census.totals, options)
        cases = cache.keep(joined_on(cases, gathered.unit_sums(adjusted.terms), grouping.key))

    table = table_of(cases, census, grouping, cache)
    return SparkUnits(
        source=source,
        options=options.model_copy(update={"categorical": roles.categories}),
        table=table,
        totals=census.totals,
        folds=table.folds,
        skipped=dict(skipped),
        other_arm_rows=found.get(OTHER_ARM, 0),
        varying=varying,
        adjusting=adjusted,
        dominant_visitors=dominant,
        max_learner_bytes=CONNECT_LEARNER_BYTES if "connect" in type(rows).__module__ else None,
        grouping=grouping,
        rows=rows,
    )


def census_of(cases: DataFrame, grouping: Grouping) -> Census:
    source, options = grouping.source, grouping.options
    return take_census(cases, options.arms, source.joined_text(options.by) if options.by else None)


def table_of(cases: DataFrame, census: Census, grouping: Grouping, cache: Cache) -> SparkTable:
    """The sound cases, with their segments, hashes and folds."""
    source, options = grouping.source, grouping.options
    cases = cases.where(F.col(CODE) == 0)
    split = census.cases > census.totals.units.sum()
    cases = cases.drop(
        CASES,
        *columns.squares.first(options.arms),
        *([] if split else columns.counts(options.arms, columns.WHOLE)),
    )
    added = {SEGMENT: source.joined_text(options.by)} if options.by else {}
    fold, folds = F.lit(0), 1
    added[UNIT_HASH], bucket = unit_hashes(source, options)
    if isinstance(options, FitOptions):
        added |= {} if bucket is None else {BUCKET: bucket}
        fold, folds = F.pmod(added.get(BUCKET, added[UNIT_HASH]), F.lit(options.folds)), options.folds
        if options.fold_column:
            fold, folds = _own_folds(cases, source, options.fold_column)
    cases = cases.withColumns(added | {FOLD: fold.cast("int")})
    return SparkTable(cases, options.arms, len(options.covariates), folds, census, split, cache)


def _own_folds(cases: DataFrame, source: SparkSource, name: str) -> tuple[Column, int]:
    label = source.joined_text([name])
    labels = fold_labels(name, (row[0] for row in cases.select(label).distinct().take(MAX_FOLDS + 1)))
    # Before Spark 4, F.array_position takes no column as its value.
    return F.call_function("array_position", F.array(*map(F.lit, labels)), label) - 1, len(labels)
