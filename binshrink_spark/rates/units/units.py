"""From an input to the table that a fit scans: the rows are checked, summed, counted and dealt into folds."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace

from binshrink_spark.base.errors import InputError
from binshrink_spark.base.expressions import Expression, col, key_hash, lit, when
from binshrink_spark.base.frame import Frame
from binshrink_spark.base.labels import in_order
from binshrink_spark.corrections.busy_visitors import (
    BusyVisitor,
    find_dominant_visitors,
    placeholder_warnings,
    without_placeholders,
)
from binshrink_spark.corrections.contexts.effects import ContextEffects
from binshrink_spark.corrections.contexts.fit import Adjusting, adjusting
from binshrink_spark.corrections.contexts.sums import ContextSums
from binshrink_spark.engine.inputs import numbered
from binshrink_spark.io.columns.checks import Checks, excess
from binshrink_spark.io.columns.screening import Screen, screened
from binshrink_spark.io.columns.source import Source
from binshrink_spark.io.reading.numbering import POSITION
from binshrink_spark.learning.table import Totals
from binshrink_spark.rates.options import MAX_FOLDS, FitOptions, UnitOptions
from binshrink_spark.rates.units import amounts, columns, over_time, repeats
from binshrink_spark.rates.units.cases import Grouping
from binshrink_spark.rates.units.census import Census, count_columns, take_census, with_first_trials
from binshrink_spark.rates.units.columns import (
    ARRIVAL,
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
from binshrink_spark.rates.units.late import Lateness, SavedDelays, allowing_for_delays
from binshrink_spark.rates.units.layout import attributes, count_names, shown_columns, with_input_spelling
from binshrink_spark.rates.units.roles import OTHER_ARM, Roles, count_pairs, roles_of
from binshrink_spark.rates.units.table import CaseTable
from binshrink_spark.runs.arms import other_arms
from binshrink_spark.runs.outcome import Job
from binshrink_spark.values.amounts import AMOUNT, findings

ALWAYS_SHOWN = ("raw_rate", "estimate", "lower", "upper", "weight", "sure")


@dataclass(frozen=True, eq=False, kw_only=True)
class Units:
    options: UnitOptions  # with the input's spelling, and with every category listed as `categorical`
    grouping: Grouping
    rows: Frame  # from which `grouping` formed the table
    table: CaseTable
    skipped: dict[str, int]  # rows, by reason
    varying: frozenset[int]  # the categories that have several values within some unit
    dominant_visitors: list[BusyVisitor]  # the ids with too many trials for one person
    adjusting: Adjusting | None  # under --adjust-for
    amount_warnings: list[str]
    lateness: Lateness | None  # under --success-time

    @property
    def source(self) -> Source:
        return self.grouping.source

    @property
    def totals(self) -> Totals:
        return self.table.census.totals

    @property
    def warnings(self) -> list[str]:
        return [
            *other_arms(self.options, self.table.census.rows_by_code.get(OTHER_ARM, 0)),
            *placeholder_warnings(self.dominant_visitors, str(self.options.cluster)),
            *self.amount_warnings,
            *repeats.warnings(self.table.census),
            *(self.adjusting.warnings if self.adjusting else ()),
            *(self.lateness.warnings(self.options.success_time) if self.lateness else ()),
        ]

    @property
    def count(self) -> int:
        return int(self.totals.units.sum())

    @property
    def overall_rate(self) -> float:
        return float(self.totals.successes.sum() / max(self.totals.trials.sum(), 1))

    @property
    def column_totals(self) -> dict[str, float]:
        """What each of the output's columns of counts must add up to."""
        census = self.table.census
        by_arm = zip(census.given.successes, census.given.trials, strict=True)
        sums = [float(count.sum()) for pair in by_arm for count in pair]
        totals = dict(zip(columns.counts(self.options.arms), sums, strict=True))
        for arm in range(0 if self.lateness else self.options.arms):
            totals[columns.successes(arm)] += census.further.get(columns.surplus(arm), 0)
        return {name: totals[count] for count, name in count_names(self.options).items()}

    @property
    def shown(self) -> list[tuple[str, Expression]]:
        """The output's leading columns."""
        counts = columns.as_given(self.table.frame.columns, self.options.arms) | {AMOUNT: col(AMOUNT)}
        return [
            (name, self.source.column(name) if count is None else counts[count])
            for name, count in shown_columns(self.options, self.source.names)
        ]

    def check_history(self, job: Job) -> None:
        own = dict.fromkeys(ALWAYS_SHOWN, "double") | (
            {"call": "string"} if self.options.rate_false_discovery else {}
        )
        job.check_columns(self.table.frame, self.shown, own)  # type: ignore[arg-type]


def form_units(
    source: Source,
    options: UnitOptions,
    invalid: str,
    saved: ContextEffects | None = None,
    keep_rows: bool = False,
    delays: SavedDelays | None = None,
) -> Units:
    """Plain `UnitOptions` are a saved model's, whose data has no folds.

    Under --adjust-for, the effects of the contexts are measured unless they are `saved`, and likewise the
    `delays`. With `keep_rows`, units can be formed again from `Units.rows` without a scan of the input.
    """
    options = with_input_spelling(options, source.resolve)
    source = source if options.unit else numbered(source)
    source = over_time.differences(source, options) if source.spelling.options.has_running_totals else source
    # A unit's sums over its visitors cannot be capped afterwards.
    may_repeat = bool(options.trials and not options.cluster)
    return _formed(source, options, invalid, saved, delays, keep_rows, may_repeat)


def _formed(
    source: Source,
    options: UnitOptions,
    invalid: str,
    saved: ContextEffects | None,
    delays: SavedDelays | None,
    keep_rows: bool,
    may_repeat: bool,
) -> Units:
    """It begins again if the census shows that the input must be read otherwise."""
    roles = roles_of(source, options, may_repeat)
    grouping = Grouping(source, options, roles.categories)
    keys = [*options.unit, *attributes(options)] if options.unit else []
    screen = Screen(source, keys, roles.counts[0] if options.trials else None)
    rows, dominant = _rows(grouping, roles, screen.terms | over_time.terms(source, options, roles), keep_rows)
    if options.uses_first_period and (delays is None or delays.uses_first_period):
        rows = with_first_trials(rows, options.arms)
    lateness = None
    if options.success_time and roles.scale:
        rows, lateness = allowing_for_delays(rows, grouping, roles.scale, delays)
    cases, varying = grouping.cases(rows)
    rows = rows.drop(*screened(rows.columns))

    # A unit's problem takes a code after those of the rows.
    of_units, last = _unit_checks(options, cases, may_repeat), len(roles.checks.problems)
    if of_units.problems:
        unit_code = of_units.code
        cases = cases.with_columns(
            {CODE: when((col(CODE) == 0) & (unit_code > 0), last + unit_code, col(CODE))}
        )
    further = {name: col(name) for name in screened(cases.columns)} | over_time.votes(cases, options.arms)
    if may_repeat:
        cases = repeats.capped(cases, options.arms)
        further |= repeats.terms(cases)
    census = census_of(cases, grouping, further)
    if repaired := screen.repaired(census.further):
        return _formed(repaired, options, invalid, saved, delays, keep_rows, may_repeat)
    if not repeats.are_credible(census):
        return _formed(source, options, invalid, saved, delays, keep_rows, may_repeat=False)
    if not repeats.units(census):
        cases = cases.drop(*columns.surplus.first(options.arms), repeats.CAPPED)
    found = census.rows_by_code
    skipped = Counter(
        roles.checks.settle({c: found[c] for c in found if 0 < c <= last}, source, options.unit, invalid)
    )
    cells = rows.where(col(CODE) == 0) if options.adjust_for else rows
    if impossible := {c - last: found[c] for c in found if c > last}:
        sums = columns.counts(options.arms, columns.whole(cases.columns))
        refused = cases.where(col(CODE) > last).aggregate([*grouping.key, *sums], {})
        skipped.update(of_units.settle(impossible, replace(source, frame=refused), options.unit, invalid))
        cells = cells.join(refused, grouping.key, "left_anti") if options.adjust_for else rows
    _require_data(source, options, census.totals, bool(found), bool(skipped))
    if lateness and not delays:
        lateness.require_history()
    over_time.check(source, options, roles, census)

    adjusted = None
    if options.adjust_for:
        if repeats.units(census):
            cells = repeats.capped_cells(cells, cases, grouping.key, options.arms)
        y, n = (family.first(options.arms) for family in columns.OWN)
        gathered = ContextSums(cells, source, options.unit, options.adjust_for, _hashes(grouping)[0], y, n)
        adjusted = adjusting(
            gathered, saved, census.totals.units.sum(), getattr(options, "fixed_trials", False)
        )
        names = columns.contexts.first(len(adjusted.terms) * options.arms)
        cases = cases.join(gathered.unit_sums(adjusted.terms, names), grouping.key).keep()
    return Units(
        options=options.model_copy(update={"categorical": roles.categories}),
        grouping=grouping,
        rows=rows,
        table=table_of(cases, census, grouping),
        skipped=dict(skipped),
        varying=varying,
        adjusting=adjusted,
        amount_warnings=findings(options.value, census.further) if options.value else [],
        lateness=lateness,
        dominant_visitors=dominant,
    )


def census_of(cases: Frame, grouping: Grouping, further: Mapping[str, Expression] | None = None) -> Census:
    source, options = grouping.source, grouping.options
    return take_census(cases, options.arms, source.joined_text(options.by) if options.by else None, further)


def table_of(cases: Frame, census: Census, grouping: Grouping) -> CaseTable:
    """The sound cases, with their segments, hashes and folds."""
    source, options = grouping.source, grouping.options
    split = census.cases > census.totals.units.sum()
    unused = [
        CASES,
        repeats.CAPPED,
        *screened(cases.columns),
        *columns.squares.first(options.arms),
        *columns.counts(options.arms, columns.WHOLE) * (not split),
    ]
    cases = cases.where(col(CODE) == 0).drop(*unused)
    added = {SEGMENT: source.joined_text(options.by)} if options.by else {}
    fold, folds = lit(0), 1
    added[UNIT_HASH], bucket = _hashes(grouping)
    if isinstance(options, FitOptions):
        added |= {} if bucket is None else {BUCKET: bucket}
        fold, folds = added.get(BUCKET, added[UNIT_HASH]) % options.folds, options.folds
        if options.fold_column:
            fold, folds = _own_folds(cases, source, options.fold_column)
    cases = cases.with_columns(added | {FOLD: fold.cast("int")} | amounts.copied_covariates(options))
    return CaseTable(cases, options.arms, len(options.covariates), folds, census, bool(split))


def _rows(
    grouping: Grouping, roles: Roles, terms: dict[str, Expression], keep_rows: bool
) -> tuple[Frame, list[BusyVisitor]]:
    """The rows with their values. If they must be read again, they are summed as far as they can be."""
    source, options = grouping.source, grouping.options
    added = {ROWS: lit(1), **terms}
    # From single events, the fit can measure the dispersion of fractional successes.
    if source.spelling.options.fractional and not options.trials and isinstance(options, FitOptions):
        successes = columns.successes.among(roles.values).items()
        added |= {columns.squares(arm): roles.values[name] ** 2 for arm, name in successes}
    if options.cluster:
        added[VISITOR] = source.comparable(options.cluster)
    rows, dominant = source.frame.with_columns(roles.values | added), []
    within = [*[VISITOR] * bool(options.cluster), *[PERIOD] * bool(options.time), *grouping.contexts]
    within += [ARRIVAL] * bool(options.success_time)
    is_reread = within and (keep_rows or not source.cheap_to_rescan)
    if is_kept := options.adjust_for or options.success_time or is_reread:
        rows = grouping.summed(rows, *within).keep()
    if options.cluster:
        y, n = (sum(by_arm, lit(0.0)) for by_arm in count_columns(options.arms))
        dominant = find_dominant_visitors(rows.where(col(CODE) == 0), col(VISITOR), y, n)
    if any(found.is_placeholder for found in dominant):
        rows = rows.with_columns({VISITOR: without_placeholders(col(VISITOR), dominant)})
        rows = grouping.summed(rows, *within) if is_kept else rows
    return rows, dominant


def _unit_checks(options: UnitOptions, cases: Frame, may_repeat: bool) -> Checks:
    """With a key, successes may come in other rows than their trials. Only a unit's sums must be possible."""
    sums = count_columns(options.arms, columns.whole(cases.columns))
    by_arm = zip(count_pairs(options) * (2 if options.arm else 1), *sums, strict=True)
    return Checks(
        [
            excess(y_name, n_name, y, n, may_repeat)
            for (y_name, n_name), y, n in by_arm
            if options.unit and n_name
        ]
    )


def _hashes(grouping: Grouping) -> tuple[Expression, Expression | None]:
    """Of the unit and of its --group. They come from the key or the position, never from an outcome."""
    source, options = grouping.source, grouping.options
    key = list(map(source.text, options.unit)) or [col(POSITION)]
    if not isinstance(options, FitOptions):
        return key_hash(key, 0), None
    return key_hash(key, options.seed), key_hash(
        [source.text(options.group)], options.seed
    ) if options.group else None


def _own_folds(cases: Frame, source: Source, name: str) -> tuple[Expression, int]:
    """The values of --fold-column number the folds, in their order."""
    label = source.joined_text([name])
    labels = in_order(
        text for (text,) in cases.select(label=label).aggregate(["label"], {}).first(MAX_FOLDS + 1).rows()
    )
    if not 2 <= len(labels) <= MAX_FOLDS:
        count = "one value" if len(labels) < 2 else f"more than {MAX_FOLDS} values"
        raise InputError(
            f"Column {name!r} (--fold-column) has {count}, and there must be 2 to {MAX_FOLDS} folds. "
            "To keep units that share a value in one fold, use --group."
        )
    return label.place_among(labels) - 1, len(labels)


def _require_data(
    source: Source, options: UnitOptions, totals: Totals, has_rows: bool, skipped: bool
) -> None:
    """A fit needs both arms. A saved model scores units that have only one."""
    has_units = totals.units.any()
    if options.arm and has_rows and (isinstance(options, FitOptions) or not has_units):
        for value, trials in zip((options.first, options.second), totals.trials, strict=True):
            in_arm = source.is_in_arm(options.arm, str(value))
            if not trials.any() and not source.examples([in_arm], in_arm, 1, sort=False):
                seen = ", ".join(map(repr, source.distinct_texts(options.arm, 8)))
                raise InputError(
                    f"No row has {value!r} in column {options.arm!r}. Its values include "
                    f"{seen}; give two of them as --first and --second."
                )
    if not has_units:
        cause = "Every row was skipped as invalid" if skipped else "The input has no rows"
        raise InputError(f"{cause}, so there is nothing to estimate. Check the input, and --where if given.")
