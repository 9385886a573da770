"""From an input to the table that the fit scans: checked, summed, counted and dealt into folds."""

from collections import Counter
from dataclasses import dataclass, replace

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from binshrink_spark.base.errors import InputError
from binshrink_spark.base.labels import in_order
from binshrink_spark.engine.cache import Cache
from binshrink_spark.io.arms import is_in_arm
from binshrink_spark.io.checks import Checks, excess
from binshrink_spark.io.source import Source
from binshrink_spark.io.values import key_hash
from binshrink_spark.learning.table import Totals
from binshrink_spark.rates import columns
from binshrink_spark.rates.columns import BUCKET, CASES, CODE, FOLD, SEGMENT, UNIT_HASH, VISITOR
from binshrink_spark.rates.layout import count_names, shown_columns, with_input_spelling
from binshrink_spark.rates.options import MAX_FOLDS, FitOptions, UnitOptions
from binshrink_spark.rates.spark.cases import Grouping
from binshrink_spark.rates.spark.census import Census, take_census
from binshrink_spark.rates.spark.roles import OTHER_ARM, count_pairs, segment_label, with_roles
from binshrink_spark.rates.spark.table import SparkTable
from binshrink_spark.runs.arms import other_arms


@dataclass(frozen=True, eq=False)
class Units:
    table: SparkTable
    options: UnitOptions  # with the input's spelling, and every category listed as `categorical`
    shown: list[tuple[str, Column]]  # the output's leading columns
    skipped: dict[str, int]
    warnings: list[str]
    grouping: Grouping
    rows: DataFrame  # what `grouping` formed the table from

    @property
    def totals(self) -> Totals:
        return self.table.census.totals

    @property
    def count(self) -> int:
        return int(self.totals.units.sum())

    @property
    def overall_rate(self) -> float:
        return float(self.totals.successes.sum() / max(self.totals.trials.sum(), 1))

    @property
    def column_totals(self) -> dict[str, float]:
        """What each of the output's columns of counts must add up to."""
        by_arm = zip(self.totals.successes, self.totals.trials, strict=True)
        sums = [float(count.sum()) for pair in by_arm for count in pair]
        totals = dict(zip(columns.counts(self.table.arms), sums, strict=True))
        return {name: totals[count] for count, name in count_names(self.options).items()}


def prepare_units(
    source: Source, options: UnitOptions, invalid: str, cache: Cache, keep_visitors: bool = False
) -> Units:
    """Check the rows and form units. Plain `UnitOptions` are a saved model's, whose data has no folds.

    With `keep_visitors`, units can be formed again from `Units.rows` without a scan of the input.
    """
    options = with_input_spelling(options, source.resolve)
    is_fit = isinstance(options, FitOptions)
    if not options.unit:
        source = cache.numbered(source)
    roles, grouping = with_roles(source, options, kinds_known=not is_fit), Grouping(source, options)
    rows = cache.keep(grouping.summed(roles.frame, VISITOR)) if keep_visitors else roles.frame
    cases = grouping.cases(rows, cache)

    # A unit's problem takes a code after those of the rows.
    of_rows, of_units = roles.checks, unit_checks(cases, options)
    last = len(of_rows.problems)
    code = F.when((F.col(CODE) == 0) & (of_units.code > 0), last + of_units.code).otherwise(F.col(CODE))
    cases = cases.withColumn(CODE, code)
    census = census_of(cases, grouping)
    found = census.rows_by_code
    skipped = Counter(
        of_rows.settle({c: found[c] for c in found if 0 < c <= last}, source, options.unit, invalid)
    )
    if impossible := {c - last: found[c] for c in found if c > last}:
        examples = replace(source, frame=cases.where(F.col(CODE) > last).dropDuplicates(grouping.key))
        skipped.update(of_units.settle(impossible, examples, options.unit, invalid))
    _require_data(source, options, census, bool(skipped), both_arms=is_fit)

    categories = tuple(covariate.name for covariate in roles.covariates if covariate.kind == "category")
    shown = shown_columns(options, source.names)
    return Units(
        table_of(cases, census, grouping, cache),
        options.model_copy(update={"categorical": categories}),
        [(name, source.column(name) if count is None else F.col(count)) for name, count in shown],
        dict(skipped),
        other_arms(options, found.get(OTHER_ARM, 0)),
        grouping,
        rows,
    )


def unit_checks(cases: DataFrame, options: UnitOptions) -> Checks:
    """With a key, successes may come in other rows than their trials. Only a unit's sums must be possible."""
    y, n = columns.whole(cases.columns)
    pairs = enumerate(count_pairs(options) * (2 if options.arm else 1))
    return Checks(
        [excess(*names, F.col(y(arm)), F.col(n(arm))) for arm, names in pairs if options.unit and names[1]]  # type: ignore[arg-type]
    )


def census_of(cases: DataFrame, grouping: Grouping) -> Census:
    source, options = grouping.source, grouping.options
    return take_census(cases, options.arms, segment_label(source, options.by) if options.by else None)


def table_of(cases: DataFrame, census: Census, grouping: Grouping, cache: Cache) -> SparkTable:
    """The sound cases. Folds and buckets come from the key or the row's position, never from an outcome."""
    source, options = grouping.source, grouping.options
    cases = cases.where(F.col(CODE) == 0)
    split = census.cases > census.totals.units.sum()
    cases = cases.drop(CASES, *([] if split else columns.counts(options.arms, columns.WHOLE)))
    added = {SEGMENT: segment_label(source, options.by)} if options.by else {}
    fold, folds = F.lit(0), 1
    if isinstance(options, FitOptions):
        added[UNIT_HASH] = key_hash(list(map(source.text, options.unit)) or [source.position], options.seed)
        if options.group:
            added[BUCKET] = key_hash([source.text(options.group)], options.seed)
        fold, folds = F.pmod(added.get(BUCKET, added[UNIT_HASH]), F.lit(options.folds)), options.folds
        if options.fold_column:
            fold, folds = _own_folds(cases, source, options.fold_column)
    cases = cases.withColumns(added | {FOLD: fold.cast("int")})
    return SparkTable(cases, options.arms, len(options.covariates), folds, census, split, cache)


def _own_folds(cases: DataFrame, source: Source, name: str) -> tuple[Column, int]:
    label = segment_label(source, [name])
    labels = in_order(row[0] for row in cases.select(label).distinct().take(MAX_FOLDS + 1))
    if not 2 <= len(labels) <= MAX_FOLDS:
        found = "one value" if len(labels) < 2 else f"more than {MAX_FOLDS} values"
        raise InputError(
            f"Column {name!r} (--fold-column) has {found}, and there must be 2 to {MAX_FOLDS} folds. "
            "To keep units that share a value in one fold, use --group."
        )
    # Before Spark 4, F.array_position takes no column as its value.
    return F.call_function("array_position", F.array(*map(F.lit, labels)), label) - 1, len(labels)


def _require_data(
    source: Source, options: UnitOptions, census: Census, skipped: bool, both_arms: bool
) -> None:
    if options.arm and census.rows_by_code and (both_arms or not census.cases):
        for value, trials in zip((options.first, options.second), census.totals.trials, strict=True):
            if not trials.any() and source.frame.where(is_in_arm(source, options.arm, str(value))).isEmpty():
                seen = in_order(
                    row[0] for row in source.frame.select(source.text(options.arm)).distinct().take(8)
                )
                raise InputError(
                    f"No row has {value!r} in column {options.arm!r}. Its values include "
                    f"{', '.join(map(repr, seen))}; give two of them as --first and --second."
                )
    if not census.cases:
        cause = "Every row was skipped as invalid" if skipped else "The input has no rows"
        raise InputError(f"{cause}, so there is nothing to estimate. Check the input, and --where if given.")
