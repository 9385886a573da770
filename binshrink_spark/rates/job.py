"""`estimate`, from its input to its outcome."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.labels import Labels, parts_of
from binshrink_spark.base.names import output_names
from binshrink_spark.corrections.contexts.review import contexts_table, with_contexts
from binshrink_spark.io.columns.similar_levels import similar_levels
from binshrink_spark.io.columns.source import Source
from binshrink_spark.io.columns.spelling import DATES
from binshrink_spark.io.options import ReadOptions
from binshrink_spark.rates.fit import Fit, FitSettings, fit
from binshrink_spark.rates.model.fitted import Fitted
from binshrink_spark.rates.model.model import Model
from binshrink_spark.rates.options import EstimateOptions, FitOptions, UnitOptions
from binshrink_spark.rates.review.lifts import with_lifts
from binshrink_spark.rates.review.opening import opening_of
from binshrink_spark.rates.review.report import review
from binshrink_spark.rates.review.summary import (
    EstimateSummary,
    TrafficSummary,
    output_columns,
    segment_figures,
    summarise,
)
from binshrink_spark.rates.roll_ups.rates import rolled_up
from binshrink_spark.rates.roll_ups.review import with_roll_ups
from binshrink_spark.rates.roll_ups.values import with_rolled_up_values
from binshrink_spark.rates.units.layout import column_names, roll_up_columns
from binshrink_spark.rates.units.scoring import scored
from binshrink_spark.rates.units.table import CaseTable
from binshrink_spark.rates.units.units import Units, form_units
from binshrink_spark.rates.values import ValueRule, fit_values
from binshrink_spark.runs.outcome import Job, Outcome
from binshrink_spark.runs.review import Review

STORED_TYPES = {"date": "time", "timestamp": "time", "other": "text"}  # where a model's name differs


def settings_of(units: Units) -> FitSettings:
    assert isinstance(units.options, FitOptions)
    contexts = units.adjusting and units.adjusting.fit
    return FitSettings.of(
        units.options,
        folds=units.table.folds,
        varying=units.varying,
        contexts=contexts and contexts.effects,
        max_learner_bytes=units.table.frame.max_function_bytes,
    )


def compute(data: object, options: EstimateOptions, job: Job) -> Outcome:
    job.progress("Checking the input")
    source = job.read(data, options)
    units = form_units(source, options, options.invalid)
    units.check_history(job)
    settings = settings_of(units)
    fitted, roll_ups = fit(units.table, units.totals, settings, job.progress), None
    if options.roll_up:
        job.progress("Rolling up")
        fitted, roll_ups = rolled_up(units, fitted)
    names = output_columns(fitted.rule, predicted="prediction" in fitted.shown)
    assert isinstance(fitted.table, CaseTable)
    valued = partial(fit_values, units=units, level=options.level, alone=fitted.reconciled_alone)
    if roll_ups:
        valued = partial(with_rolled_up_values, valued, roll_ups, units.options.categorical, options.level)
    estimates, renamed, winners, tie_weights, values = scored(
        units, fitted.table, fitted.rule, names, valued if options.value else None
    )
    if roll_ups and values and values.levels:
        roll_ups = replace(roll_ups, frame=values.levels)
    summary = replace(
        summarise(fitted, options.status_quo),
        traffic=TrafficSummary.of(fitted, settings),
        winners=winners,
        value=values.summary if values else None,
        adjusted_for=units.options.adjust_for,
        delay=units.lateness.summary if units.lateness else None,
        rows_skipped=sum(units.skipped.values()),
        skipped_by_reason=units.skipped,
    )
    tables = {"segments": _segments(fitted, units.options)} if options.by else {}
    contexts = units.adjusting and units.adjusting.fit
    if contexts:
        tables["contexts"] = contexts_table(contexts)

    def reviewed(final: EstimateSummary) -> Review:
        found = with_lifts(review(fitted, final, options.status_quo), fitted, options.level)
        if units.lateness:
            found = units.lateness.summary.added_to(found, units.lateness.noun)
        found = final.value.reviewed(found, final.units) if final.value else found
        found = with_roll_ups(found, roll_ups, options.arms, options.level) if roll_ups else found
        remedy = "If none did, add --fixed-trials."
        return with_contexts(found, contexts, options.level, remedy) if contexts else found

    return Outcome(
        estimates,
        summary,
        reviewed,
        [source],
        units.count,
        units.overall_rate,
        Model(_for_scoring(fitted, units, tie_weights, values.rule if values else None)),
        tables,
        totals=units.column_totals,
        large_tables={"roll_ups": roll_ups.as_table(units)} if roll_ups else {},
        opening=opening_of(estimates, units, summary, options.level),
    ).warned(
        [
            *units.warnings,
            *_idle_covariates(fitted, options, units.options),
            *_similar_levels(units),
            *(values.warnings if values else ()),
            *renamed,
        ]
    )


def _idle_covariates(fitted: Fit, options: FitOptions, spelt: UnitOptions) -> list[str]:
    used = fitted.learner.features.used if fitted.learner else set()
    cautions = []
    for index, name in enumerate(spelt.covariates):
        if name in roll_up_columns(spelt):  # which has its use even if it predicts nothing
            continue
        if index not in used and index != spelt.rivals:
            cautions.append(f"Covariate {name!r} is constant, and is left out.")
        elif index in fitted.unseen and (options.group or options.fold_column):
            cautions.append(
                f"Each level of covariate {name!r} lies within one fold, as it is nested in "
                f"{options.fold_column or options.group!r}. It is always unseen, and so predicts nothing."
            )
    return cautions


def _similar_levels(units: Units) -> list[str]:
    """In the sample that the fit has drawn, since the reader never sees the cells of a table."""
    if not units.options.categorical or units.options.prediction:
        return []
    named = zip(units.options.covariates, units.table.sample()[0].covariates, strict=False)
    return [text for name, x in named if isinstance(x, Labels) for text in similar_levels(name, x.levels)]


def _for_scoring(fitted: Fit, units: Units, tie_weights: Array | None, values: ValueRule | None) -> Fitted:
    assert isinstance(fitted.table, CaseTable)
    columns, source = units.options, units.source
    learner = fitted.learner and fitted.learner.for_new_data()
    sizes, shares = fitted.shown["size"], (0.05, 0.25, 0.5, 0.75, 0.95)
    quantiles = np.quantile(sizes[sizes > 0] if sizes.any() else [1.0], shares)
    unused = {"unique_units", *(() if columns.uses_first_period or units.lateness else ("time", "period"))}
    return Fitted(
        UnitOptions(**columns.model_dump(include=set(UnitOptions.model_fields) - unused)),
        {name: _kind(source, name, columns) for name in column_names(columns)},
        fitted.rule.for_new_data(tie_weights),
        learner,
        fitted.table.level_tables(learner.whole_levels if learner else ()),
        dict(zip(map(str, shares), quantiles.tolist(), strict=True)),
        _reading_options(source.spelling.options),
        source.time_zone,
        values=values,
        delays=units.lateness.saved if units.lateness else None,
    )


def _reading_options(options: ReadOptions) -> dict[str, object]:
    """Those that new rows cannot show by themselves. They do show whether the day or the month is first."""
    kept = {"blank", "fractional", "time_format", *(["date_order"] if options.date_order == "ymd" else [])}
    return options.model_dump(include=kept, exclude_defaults=True)


def _kind(source: Source, name: str, columns: UnitOptions) -> str:
    """The type that a caller would give this column in pandas."""
    found = STORED_TYPES.get(source.value_type(name), source.value_type(name))
    is_fraction = source.spelling.options.fractional and name in (columns.successes, columns.vs_successes)
    if name in (columns.successes, columns.trials, columns.vs_successes, columns.vs_trials):
        return found if found == "boolean" else "number" if is_fraction else "integer"
    if name in (
        columns.prediction,
        columns.vs_prediction,
        columns.threshold,
        columns.value,
        columns.value_threshold,
    ):
        return "number"
    if found == "text" and name in columns.covariates and name not in columns.categorical:
        return "date text" if source.shapes(name).mostly(DATES) else "number"
    return found


def _segments(fitted: Fit, columns: UnitOptions) -> pd.DataFrame:
    figures = segment_figures(fitted)
    names, _ = output_names(columns.by, list(figures))
    return pd.DataFrame(map(parts_of, figures.index), columns=names).join(figures.reset_index(drop=True))
